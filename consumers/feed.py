"""Reads, in batches of spans, every offset of some topics that the store has not passed."""

import logging
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from .._ext.decode import stretches
from ..errors import NotReadyError
from ..kafka.settings import Connection
from ..storage.database import Database
from ..storage.offsets import NO_END, NO_EPOCH, Progress, Source
from .apply import Span, epoch_of, offset_of
from .catalog import READING, Catalog
from .notices import QUIET, Reminders
from .opening import open_partitions

# A batch ends at whichever comes first. Its rows take at most 16 times its bytes, and usually about as many.
BATCH_BYTES = 8 * 2**20
BATCH_MESSAGES = 100_000
_STRETCH_BYTES = 2**20
_MESSAGES_A_CALL = 5000
# A batch that has this share of its room filled is a busy one, and worth a short wait to fill the rest.
_BUSY_SHARE = 0.02
_BUSY_SECONDS = 0.1
SURVEY_SECONDS = 3.0
_RETRY_SECONDS = 0.5

TUNING = {
    "fetch.queue.backoff.ms": 5,
    "queued.max.messages.kbytes": 32 * 1024,
    "fetch.max.bytes": 16 * 2**20,
    "fetch.message.max.bytes": 4 * 2**20,
    **QUIET,
}

log = logging.getLogger("zoomsvd")


@dataclass
class Cursor:
    """Our place in one partition. All of [start, position) is in the store or in the batch in hand."""

    source: Source
    start: int
    position: int
    stop: int
    epoch: int = NO_EPOCH  # the log was checked up to this leader; a later one's message calls for another check
    assigned: bool = False

    def fall_back(self, known: Progress) -> None:
        """To the first offset that we passed and the store does not have."""
        self.position = min(known.scanned.next_outside(self.start), self.position)


class Feed:
    """`read` gives a batch, and the same batch again until `stored` is called.

    `since` and `until` are Kafka timestamps, in nanoseconds. A `bounded` feed ends where the logs did when it began.
    """

    def __init__(
        self,
        connection: Connection,
        topics: Sequence[str],
        database: Database,
        catalog: Catalog,
        *,
        group: str,
        since: int | None,
        until: int | None,
        bounded: bool,
    ) -> None:
        self._topics, self._database, self._catalog = sorted(set(topics)), database, catalog
        self._since, self._until, self._bounded = since, until, bounded
        # Kafka answers a waiting fetch as soon as a message comes; the mock, only when the wait is over.
        wait = {"fetch.wait.max.ms": 10 if catalog.is_mock or bounded else 500}
        self._consumer = connection.consumer(TUNING | wait, **READING, **{"group.id": group})
        self._cursors: dict[tuple[str, int], Cursor] = {}
        self._waiting: deque[tuple[list[Message], int]] = deque()
        self._batch: list[Span] = []
        self._surveyed = self._survey_due = float("-inf")
        self._has_every_partition = False
        self._read_trouble, self._survey_trouble = Reminders(), Reminders()
        self.n_jumped = 0  # offsets that were not even fetched, because the store had them

    @property
    def extent(self) -> tuple[int, int]:
        """Of a bounded feed, the offsets passed so far, and those to pass in all."""
        cursors = self._cursors.values()
        return sum(each.position - each.start for each in cursors), sum(each.stop - each.start for each in cursors)

    @property
    def finished(self) -> bool:
        return self._has_every_partition and not self._batch and self._all_passed()

    def lag(self) -> dict[str, int]:
        """For each topic, the offsets that the store has yet to pass, by the ends that fetches last reported."""
        lags = dict.fromkeys(self._topics, 0)
        for cursor in self._cursors.values():
            lags[cursor.source.topic] += max(min(self._high(cursor), cursor.stop) - cursor.position, 0)
        for span in self._batch:
            lags[span.source.topic] += span.end - span.start
        return lags

    def read(self, timeout: float) -> list[Span]:
        """Waits up to `timeout` seconds for a first message. Raises NotReadyError while Kafka does not answer."""
        if not self._batch and time.monotonic() >= self._survey_due:
            self._try_survey()
        if not self._batch:
            self._gather(timeout)
        if self._batch:
            # Messages do not say which life of a topic they are from, so that is asked after they were fetched.
            lives = {source.topic: source.topic_id for source in self._catalog.sources(self._topics)}
            for source in {span.source for span in self._batch}:
                if lives.get(source.topic, source.topic_id) != source.topic_id:
                    self._batch = [span for span in self._batch if span.source != source]
                    self._forget(source)
        return self._batch

    def stored(self, progress: Mapping[Source, Progress]) -> None:
        """The batch is committed, and has left the store at `progress`."""
        self._batch = []
        for source, known in progress.items():
            cursor = self._cursors[source.topic, source.partition]
            if known.epoch > cursor.epoch:  # our spans were not taken
                cursor.fall_back(known)
                self._suspend(cursor)
            elif cursor.assigned and (cursor.position in known.scanned or cursor.position >= cursor.stop):
                self._unassign(cursor)
                self._assign(cursor, known)

    def close(self) -> None:
        self._consumer.close()

    def _gather(self, timeout: float) -> None:
        n_bytes = n_messages = 0
        busy_until = time.monotonic() + _BUSY_SECONDS
        while (share := max(n_bytes / BATCH_BYTES, n_messages / BATCH_MESSAGES)) < 1:
            if not self._waiting:
                is_busy = share >= _BUSY_SHARE and time.monotonic() < busy_until and not self._all_passed()
                if not self._fetch(_BUSY_SECONDS / 5 if is_busy else 0 if n_messages else timeout):
                    return
            messages, size = self._waiting.popleft()
            n_bytes, n_messages = n_bytes + size, n_messages + len(messages)
            self._take(messages)

    def _all_passed(self) -> bool:
        return all(cursor.position >= cursor.stop for cursor in self._cursors.values())

    def _fetch(self, timeout: float) -> bool:
        messages = self._consumer.consume(_MESSAGES_A_CALL, 0)
        if not messages and timeout and (first := self._consumer.poll(timeout)) is not None:
            messages = [first]  # `consume` would wait for all of the timeout
        self._waiting.extend(stretches(messages, _STRETCH_BYTES))
        return bool(messages)

    def _take(self, messages: list[Message]) -> None:
        cursor, error = self._cursors.get(_place_of(messages[0])), messages[0].error()
        if error is not None and error.code() != KafkaError._PARTITION_EOF:
            self._recover(cursor, error)
        elif cursor is None or not cursor.assigned:
            return
        elif error is None and epoch_of(messages[-1]) > cursor.epoch:
            cursor.epoch = epoch_of(messages[-1])
            self._suspend(cursor, pause=0)
        else:
            end = min(offset_of(messages[-1]) + (error is None), cursor.stop)
            if end > cursor.position:
                kept = [] if error is not None else messages[: bisect_left(messages, end, key=offset_of)]
                self._batch.append(
                    Span(cursor.source, cursor.position, end, kept, self._high(cursor), epoch=cursor.epoch)
                )
                cursor.position = end

    def _high(self, cursor: Cursor) -> int:
        partition = TopicPartition(cursor.source.topic, cursor.source.partition)
        return self._consumer.get_watermark_offsets(partition, cached=True)[1] if cursor.assigned else cursor.position

    def _recover(self, cursor: Cursor | None, error: KafkaError) -> None:
        if error.fatal():
            raise KafkaException(error)
        if error.code() != KafkaError._AUTO_OFFSET_RESET:  # the survey says what became of those offsets
            self._read_trouble.warn(f"cannot read {cursor.source if cursor else 'from Kafka'} ({error.str()})")
        if cursor is not None:  # librdkafka steps over what it cannot read, and a span must not
            self._suspend(cursor)

    def _suspend(self, cursor: Cursor, pause: float = _RETRY_SECONDS) -> None:
        """Until the next survey has checked the partition."""
        self._unassign(cursor)
        self._survey_due = min(self._survey_due, self._surveyed + pause)

    def _try_survey(self) -> None:
        """Trouble with one topic or partition must not stop the others from being read."""
        try:
            self._survey()
        except NotReadyError as error:
            if not self._catalog.stop.is_set():
                self._survey_trouble.warn(str(error))
        else:
            self._survey_trouble.all_clear()
        self._surveyed = time.monotonic()
        self._survey_due = self._surveyed + (SURVEY_SECONDS if self._has_every_partition else _RETRY_SECONDS)

    def _survey(self) -> None:
        """Follows the topics as they come, go and grow, and starts each partition that is not being read."""
        everything = self._catalog.sources(self._topics)
        existing = set(filter(self._catalog.is_ours, everything))
        for source in {cursor.source for cursor in self._cursors.values()} - existing:
            self._forget(source)
        self._has_every_partition = False
        settled = {each.source for each in self._cursors.values() if each.assigned or each.position >= each.stop}
        if existing - settled:
            self._open(existing - settled)
        if missing := set(self._topics) - {source.topic for source in everything}:
            raise NotReadyError(f"the topic {min(missing)} does not exist, or this user may not see it")
        self._has_every_partition = len(self._cursors) == len(existing)

    def _open(self, sources: set[Source]) -> None:
        seen = {cursor.source: cursor.epoch for cursor in self._cursors.values()}
        epochs = {source: seen.get(source, NO_EPOCH) for source in sources}
        opened = open_partitions(self._database, self._catalog, epochs, self._since, self._until)
        n_left = 0
        for source, (known, low, high, start, stop) in opened.items():
            if (cursor := self._cursors.get((source.topic, source.partition))) is None:
                cursor = Cursor(source, start, start, stop if self._bounded else NO_END)
                self._cursors[source.topic, source.partition] = cursor
                n_left += known.scanned.count_outside(low, start)
            else:  # the log may have lost its tail
                cursor.start = min(cursor.start, known.reached)
                cursor.stop = min(cursor.stop, high) if self._bounded else NO_END
                cursor.fall_back(known)
            cursor.epoch = known.epoch
            retained = max(cursor.position, min(low, cursor.stop))
            self._batch.append(Span(source, cursor.position, retained, [], high, lost=True, epoch=cursor.epoch))
            cursor.position = retained
            self._assign(cursor, known)
        if n_left and not self._bounded:
            log.warning("the store lacks %d offsets from before --since; `zoomsvd backfill` reads them", n_left)

    def _assign(self, cursor: Cursor, known: Progress) -> None:
        position = min(known.scanned.next_outside(cursor.position), cursor.stop)
        self.n_jumped += position - cursor.position
        cursor.position = position
        if position < cursor.stop:
            self._consumer.incremental_assign([TopicPartition(cursor.source.topic, cursor.source.partition, position)])
            cursor.assigned = True

    def _unassign(self, cursor: Cursor) -> None:
        if cursor.assigned:
            place = cursor.source.topic, cursor.source.partition
            self._consumer.incremental_unassign([TopicPartition(*place)])
            self._waiting = deque(stretch for stretch in self._waiting if _place_of(stretch[0][0]) != place)
            cursor.assigned = False

    def _forget(self, source: Source) -> None:
        self._suspend(self._cursors.pop((source.topic, source.partition)))
        self._has_every_partition = False


def _place_of(message: Message) -> tuple[str, int]:
    return cast(str, message.topic()), cast(int, message.partition())
