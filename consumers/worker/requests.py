"""Reading the request topic, and committing only past requests that have been answered."""

import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from queue import SimpleQueue
from threading import Event, Thread

from confluent_kafka import OFFSET_BEGINNING, OFFSET_STORED, TopicPartition

from ...errors import NotReadyError
from ...kafka.connection import QUIET, Connection
from ...kafka.envelope import headers_of
from ...kafka.metadata import KafkaMetadata
from ...kafka.topics import ensure_topics, prompt_fetches
from ..runtime.notices import WaitLog
from ..runtime.process import close_consumer
from .responder import Request

_WATCH_SECONDS = 2.0
_DRAIN_SECONDS = 3.0
_RETRY_SECONDS = 0.2


@dataclass(frozen=True)
class Layout:
    """What a feed is built on. A change calls for a new feed."""

    topic_id: str
    leaders: tuple[int | None, ...]  # a consumer may never hear that the broker which it reads has lost its place

    @property
    def partitions(self) -> int:
        return len(self.leaders)


@dataclass
class _Track:
    """The requests of one partition, since it was added."""

    partition: int
    start: int
    unanswered: set[int] = field(default_factory=set)
    end: int = 0


class RequestFeed:
    """Takes partitions by `assign`: a group would make a killed worker's successor wait out its session."""

    def __init__(self, connection: Connection, catalog: KafkaMetadata, layout: Layout, *, is_new_topic: bool) -> None:
        self._topic, self.layout = connection.requests_topic, layout
        self._consumer = catalog.connection.consumer(
            {
                **QUIET,
                **prompt_fetches(on_mock=catalog.is_mock),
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
        # The group's offsets may be those of the topic that this one replaced.
        self._from_beginning = set(range(layout.partitions) if is_new_topic else ())
        self._tracks: dict[int, _Track] = {}
        self._answered: SimpleQueue[tuple[_Track, int]] = SimpleQueue()
        self._wait_log = WaitLog()
        self.outdated = False

    def add(self, partition: int) -> None:
        """Reads on from the first request that the group has not answered."""
        start = OFFSET_BEGINNING if partition in self._from_beginning else OFFSET_STORED
        self._from_beginning.discard(partition)
        self._consumer.incremental_assign([TopicPartition(self._topic, partition, start)])
        self._tracks[partition] = _Track(partition, start)

    def remove(self, partition: int) -> None:
        """Commits what has been answered. The partition's next reader answers the rest."""
        self._store_progress()
        self._consumer.incremental_unassign([TopicPartition(self._topic, partition)])
        del self._tracks[partition]

    def poll(self, timeout: float) -> tuple[Request, Callable[[], None]] | None:
        """A request, and what to call, from any thread, once Kafka has its reply."""
        self._store_progress()
        record = self._consumer.poll(timeout)
        if record is None:
            return None
        if (error := record.error()) is not None:
            self._wait_log.warn(f"cannot read {self._topic}: {error.str()}")
            self._start_again()
            return None
        track, offset = self._tracks[record.partition() or 0], record.offset() or 0
        track.unanswered.add(offset)
        track.end = offset + 1
        return Request(record.value() or b"", headers_of(record)), partial(self._answered.put, (track, offset))

    def close(self) -> None:
        """Commits what has been answered, after a short wait for the rest, which would else be answered twice."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        while any(track.unanswered for track in self._tracks.values()) and time.monotonic() < deadline:
            time.sleep(0.01)
            self._store_progress()
        close_consumer(self._consumer)

    def _start_again(self) -> None:
        """librdkafka asks for the group's offsets only once, and without them a partition stands still for good."""
        time.sleep(_RETRY_SECONDS)
        if waiting := [
            TopicPartition(self._topic, n, track.start) for n, track in self._tracks.items() if not track.end
        ]:
            self._consumer.incremental_unassign(waiting)
            self._consumer.incremental_assign(waiting)

    def _store_progress(self) -> None:
        """On the polling thread only: in confluent-kafka, polls can lock another thread's call out for good."""
        while not self._answered.empty():
            track, offset = self._answered.get()
            track.unanswered.discard(offset)
            if self._tracks.get(track.partition) is track:
                resume_at = min(track.unanswered, default=track.end)
                self._consumer.store_offsets(offsets=[TopicPartition(self._topic, track.partition, resume_at)])


def request_feeds(connection: Connection, stop: Event) -> Generator[RequestFeed, None, None]:
    """Feeds with no partition added, each to be used until it is `outdated`. Ends once `stop` is set.

    The worker's topics are created if need be.
    """
    previous = catalog = None
    while ensure_topics(connection, [connection.requests_topic, connection.replies_topic], stop):
        layout = None
        with suppress(NotReadyError):
            catalog = catalog or KafkaMetadata(connection, stop)
            layout = _layout(connection, catalog)
        if catalog is None or layout is None:
            stop.wait(_RETRY_SECONDS)
            continue
        is_new_topic = previous is not None and previous.topic_id != layout.topic_id
        previous, done = layout, Event()
        with closing(RequestFeed(connection, catalog, layout, is_new_topic=is_new_topic)) as feed:
            watcher = Thread(target=_watch, args=(connection, catalog, feed, done), name="zoomsvd-topics")
            watcher.start()
            try:
                yield feed
            finally:
                done.set()
                watcher.join()


def _watch(connection: Connection, catalog: KafkaMetadata, feed: RequestFeed, done: Event) -> None:
    wait_log = WaitLog()
    while not feed.outdated and not done.wait(_WATCH_SECONDS):
        try:
            feed.outdated = _layout(connection, catalog) != feed.layout
        except NotReadyError as error:
            if not catalog.stop.is_set():
                wait_log.warn(str(error))
        else:
            if None in feed.layout.leaders:
                wait_log.warn(f"a partition of {connection.requests_topic} has no leader")
            else:
                wait_log.all_clear()


def _layout(connection: Connection, catalog: KafkaMetadata) -> Layout | None:
    """None if one of the worker's topics is missing."""
    found = catalog.partitions([connection.requests_topic, connection.replies_topic])
    requests = sorted(source for source in found if source.topic == connection.requests_topic)
    if not requests or len(requests) == len(found):
        return None
    return Layout(requests[0].topic_id, tuple(found[source].leader for source in requests))
