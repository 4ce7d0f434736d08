"""Reading the request topic, and committing only past requests that have been answered."""

import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from queue import SimpleQueue
from threading import Event, Thread
from typing import NamedTuple

from confluent_kafka import OFFSET_BEGINNING, OFFSET_STORED, TopicPartition

from ...errors import NotReadyError
from ...kafka.connection import QUIET, Connection
from ...kafka.envelope import headers_of
from ...kafka.metadata import KafkaMetadata
from ...kafka.topics import ensure_topics, prompt_fetches
from ..runtime.notices import WaitLog
from ..runtime.process import close_consumer
from .responder import Request

_TOPIC_CHECK_SECONDS = 2.0
_DRAIN_SECONDS = 3.0
_RETRY_SECONDS = 0.2


class PendingRequest(NamedTuple):
    request: Request
    mark_answered: Callable[[], None]  # to be called, from any thread, once Kafka has the reply


class _TopicState(NamedTuple):
    """The request topic as a feed found it. If this changes, a new feed is needed."""

    topic_id: str
    # A consumer may never hear that its partition's leader, or its group's coordinator, has been replaced.
    leaders: tuple[int | None, ...]  # by partition
    brokers_in_sync: str


@dataclass
class _Track:
    """The requests of one partition, since the feed began to follow it."""

    partition: int
    start: int  # OFFSET_BEGINNING or OFFSET_STORED
    unanswered: set[int] = field(default_factory=set)  # offsets
    end: int = 0  # one past the last offset read; 0 until a request has come


class RequestFeed:
    """Reads the request topic, and commits offsets only up to the first request that has no reply yet.

    It takes partitions by `assign`. As a group's member, a killed worker's successor would wait for its session to end.
    """

    def __init__(
        self, connection: Connection, metadata: KafkaMetadata, state: _TopicState, *, is_new_topic: bool
    ) -> None:
        self._topic, self.state = connection.requests_topic, state
        self._consumer = metadata.connection.consumer(
            {
                **QUIET,
                **prompt_fetches(on_mock=metadata.is_mock),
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
        self.partitions = set(range(len(state.leaders)))  # all that the topic has
        # The group's offsets may be those of the topic that this one replaced.
        self._from_beginning = set(self.partitions if is_new_topic else ())
        self._tracks: dict[int, _Track] = {}
        self._answered: SimpleQueue[tuple[_Track, int]] = SimpleQueue()
        self._wait_log = WaitLog()
        self.outdated = False

    def follow(self, partitions: set[int]) -> None:
        """Read just these partitions. A new one is read from the first request that the group has not answered."""
        for partition in self._tracks.keys() - partitions:
            self._store_progress()  # commits what has been answered; the partition's next reader answers the rest
            self._consumer.incremental_unassign([TopicPartition(self._topic, partition)])
            del self._tracks[partition]
        for partition in partitions - self._tracks.keys():
            start = OFFSET_BEGINNING if partition in self._from_beginning else OFFSET_STORED
            self._from_beginning.discard(partition)
            self._consumer.incremental_assign([TopicPartition(self._topic, partition, start)])
            self._tracks[partition] = _Track(partition, start)

    def poll(self, timeout: float) -> PendingRequest | None:
        """The next request, or None if none comes within `timeout` seconds."""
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
        request = Request(record.value() or b"", headers_of(record), self._topic)
        return PendingRequest(request, partial(self._answered.put, (track, offset)))

    def close(self) -> None:
        """Commit what has been answered. It first waits briefly for the rest, or the next worker would repeat them."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        while any(track.unanswered for track in self._tracks.values()) and time.monotonic() < deadline:
            time.sleep(0.01)
            self._store_progress()
        close_consumer(self._consumer)

    def _start_again(self) -> None:
        """After an error, assign anew the partitions that have given nothing yet.

        librdkafka asks for the group's offsets only once, and without them a partition stands still for good.
        """
        time.sleep(_RETRY_SECONDS)
        unread = [track for track in self._tracks.values() if not track.end]
        if waiting := [TopicPartition(self._topic, track.partition, track.start) for track in unread]:
            self._consumer.incremental_unassign(waiting)
            self._consumer.incremental_assign(waiting)

    def _store_progress(self) -> None:
        """Give the consumer the offsets to commit: in each partition, that of the first unanswered request.

        Call it on the polling thread only: in confluent-kafka, polls can lock another thread's call out for good.
        """
        while not self._answered.empty():
            track, offset = self._answered.get()
            track.unanswered.discard(offset)
            if self._tracks.get(track.partition) is track:
                resume_at = min(track.unanswered, default=track.end)
                self._consumer.store_offsets(offsets=[TopicPartition(self._topic, track.partition, resume_at)])


def request_feeds(connection: Connection, stop: Event) -> Generator[RequestFeed, None, None]:
    """Feeds that follow no partition yet, each to be used until it is `outdated`. Ends once `stop` is set.

    The worker's topics are created if need be.
    """
    previous = metadata = None
    while ensure_topics(connection, [connection.requests_topic, connection.replies_topic], stop):
        state = None
        with suppress(NotReadyError):
            metadata = metadata or KafkaMetadata(connection, stop)
            state = _topic_state(connection, metadata)
        if metadata is None or state is None:
            stop.wait(_RETRY_SECONDS)
            continue
        is_new_topic = previous is not None and previous.topic_id != state.topic_id
        previous, done = state, Event()
        with closing(RequestFeed(connection, metadata, state, is_new_topic=is_new_topic)) as feed:
            checker = Thread(target=_check_topic, args=(connection, metadata, feed, done), name="zoomsvd-topics")
            checker.start()
            try:
                yield feed
            finally:
                done.set()
                checker.join()


def _check_topic(connection: Connection, metadata: KafkaMetadata, feed: RequestFeed, done: Event) -> None:
    """Mark the feed as outdated once the request topic is re-created or grows, or its brokers change."""
    wait_log = WaitLog()
    while not feed.outdated and not done.wait(_TOPIC_CHECK_SECONDS):
        try:
            feed.outdated = _topic_state(connection, metadata) != feed.state
        except NotReadyError as error:
            if not metadata.stop.is_set():
                wait_log.warn(str(error))
        else:
            if None in feed.state.leaders:
                wait_log.warn(f"a partition of {connection.requests_topic} has no leader")
            else:
                wait_log.all_clear()


def _topic_state(connection: Connection, metadata: KafkaMetadata) -> _TopicState | None:
    """None if one of the worker's topics is missing."""
    found = metadata.partitions([connection.requests_topic, connection.replies_topic])
    requests = sorted(each for each in found if each.topic == connection.requests_topic)
    if not requests or len(requests) == len(found):
        return None
    leaders = tuple(found[each].leader for each in requests)
    is_replicated = any(replicas.how_many > 1 for replicas in found.values())
    return _TopicState(requests[0].topic_id, leaders, metadata.connection.brokers if is_replicated else "")
