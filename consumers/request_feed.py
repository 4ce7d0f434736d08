"""Reading the request topic, and committing only past requests that have been answered."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from threading import Event, Thread

from confluent_kafka import OFFSET_BEGINNING, OFFSET_STORED, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient

from ..kafka.envelope import headers_of
from ..kafka.settings import Connection
from ..kafka.topics import ensure_topics, is_mock, prompt_fetches
from .notices import Reminders
from .responder import Request

_WATCH_SECONDS = 2.0


@dataclass(frozen=True)
class Layout:
    """What a feed is built on. A change calls for a new feed."""

    topic_id: str | None  # the mock has none
    partitions: int


def wait_for_layout(connection: Connection, stop: Event) -> Layout | None:
    """Create the worker's topics if need be. None means that `stop` was set first."""
    while ensure_topics(connection, [connection.requests_topic, connection.replies_topic], stop):
        with suppress(KafkaException):
            if layout := _layout(connection, connection.admin({"log_level": 2})):
                return layout
        stop.wait(0.2)
    return None


class RequestFeed:
    """Takes every partition by `assign`: a group would make a killed worker's successor wait out its session."""

    def __init__(self, connection: Connection, layout: Layout, *, from_beginning: bool) -> None:
        self._topic = connection.requests_topic
        self._consumer = connection.consumer(
            {
                **prompt_fetches(on_mock=layout.topic_id is None),
                "auto.commit.interval.ms": 200,
                "session.timeout.ms": 3000,  # here only how long the last commit waits for a broker that is away
            },
            **{
                "group.id": f"{connection.prefix}.worker",
                "group.protocol": "classic",
                "enable.auto.commit": True,
                "enable.auto.offset.store": False,
                "auto.offset.reset": "earliest",
                "enable.partition.eof": False,
            },
        )
        start = OFFSET_BEGINNING if from_beginning else OFFSET_STORED
        self._consumer.assign([TopicPartition(self._topic, index, start) for index in range(layout.partitions)])
        self._answered: SimpleQueue[tuple[int, int]] = SimpleQueue()
        self._unanswered: list[set[int]] = [set() for _ in range(layout.partitions)]
        self._ends = [0] * layout.partitions
        self._reminders = Reminders()
        self._closed = Event()
        self.outdated = False
        self._watcher = Thread(target=self._watch, args=(connection, layout), name="zoomsvd-topics")
        self._watcher.start()

    def poll(self, timeout: float) -> tuple[Request, Callable[[], None]] | None:
        """A request, and what to call, from any thread, once Kafka has its reply."""
        self._store_progress()
        record = self._consumer.poll(timeout)
        if record is None:
            return None
        if (error := record.error()) is not None:
            self._reminders.warn(f"cannot read {self._topic}: {error.str()}")
            return None
        partition, offset = record.partition() or 0, record.offset() or 0
        self._unanswered[partition].add(offset)
        self._ends[partition] = offset + 1
        return Request(record.value() or b"", headers_of(record)), partial(self._answered.put, (partition, offset))

    def close(self) -> None:
        """Commit what has been answered."""
        self._closed.set()
        self._store_progress()
        self._consumer.close()
        self._watcher.join()

    def _store_progress(self) -> None:
        """On the polling thread only: in confluent-kafka, polls can lock another thread's call out for good."""
        while not self._answered.empty():
            partition, offset = self._answered.get()
            self._unanswered[partition].discard(offset)
            resume_at = min(self._unanswered[partition], default=self._ends[partition])
            self._consumer.store_offsets(offsets=[TopicPartition(self._topic, partition, resume_at)])

    def _watch(self, connection: Connection, layout: Layout) -> None:
        admin = connection.admin({"log_level": 2})
        while not self.outdated and not self._closed.wait(_WATCH_SECONDS):
            with suppress(KafkaException):  # the broker is away, which the consumer reports
                self.outdated = _layout(connection, admin) != layout
            admin.poll(0)


def _layout(connection: Connection, admin: AdminClient) -> Layout | None:
    """None if one of the worker's topics is missing."""
    for topic in (connection.replies_topic, connection.requests_topic):
        cluster = admin.list_topics(topic, _WATCH_SECONDS)
        if not (partitions := len(cluster.topics[topic].partitions)):
            return None
    if is_mock(cluster):
        return Layout(None, partitions)
    described = admin.describe_topics(TopicCollection([topic]), request_timeout=_WATCH_SECONDS)[topic].result()
    return Layout(str(described.topic_id), partitions)
