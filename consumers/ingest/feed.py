"""Reads, in batches of spans, every offset of some topics that the store has not passed."""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

from confluent_kafka import KafkaError, KafkaException

from ..._ext.fetch import Stretch
from ..._ext.records import Records
from ...errors import NotReadyError
from ...kafka.connection import Connection
from ...kafka.metadata import KafkaMetadata, Replicas
from ...storage.database import Database
from ...storage.offsets import NO_END, NO_EPOCH, InputPartition, PartitionProgress
from ..runtime.notices import WaitLog
from .apply import CommitResult, OffsetSpan, Totals
from .fetching import Inbox
from .reconcile import open_partitions

SURVEY_SECONDS = 3.0
STALL_SECONDS = 6.0
_RETRY_SECONDS = 0.5

log = logging.getLogger("zoomsvd")


@dataclass
class Cursor:
    """Our place in one partition. All of [start, position) is in the store or in the batch in hand."""

    source: InputPartition
    start: int
    position: int
    stop: int
    epoch: int = NO_EPOCH  # the log was checked up to this leader; a later one's message calls for another check
    assigned: bool = False
    behind_at: int | None = None  # the position, if the log ended elsewhere at the last look

    def fall_back(self, known: PartitionProgress) -> None:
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
        catalog: KafkaMetadata,
        *,
        group: str,
        since: int | None,
        until: int | None,
        bounded: bool,
    ) -> None:
        self._topics, self._database, self._catalog = sorted(set(topics)), database, catalog
        self._since, self._until, self._bounded = since, until, bounded
        # Kafka answers a waiting fetch as soon as a message comes; the mock, only when the wait is over.
        self._inbox = Inbox(connection, group, fetch_wait=0.01 if catalog.is_mock or bounded else 0.5)
        self._cursors: dict[tuple[str, int], Cursor] = {}
        self._batch: list[OffsetSpan] = []
        self._surveyed = self._survey_due = float("-inf")
        self._looked_at, self._patience = time.monotonic(), STALL_SECONDS
        self._has_every_partition = self._has_outlived_a_topic = False
        self._leaders: dict[InputPartition, int | None] = {}
        self._stalled: dict[InputPartition, int] = {}  # the positions at which partitions stand still
        self._read_trouble, self._survey_trouble = WaitLog(), WaitLog()
        self._unfetched = Totals()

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

    def read(self, timeout: float) -> list[OffsetSpan]:
        """Waits up to `timeout` seconds for a first message. Raises NotReadyError while Kafka does not answer."""
        if not self._batch and time.monotonic() >= self._survey_due:
            self._try_survey()
        if not self._batch:
            for stretch in self._inbox.batch(timeout, self._all_passed):
                self._take(stretch)
        if self._batch:
            # Messages do not say which life of a topic they are from, so that is asked after they were fetched.
            lives = {source.topic: source.topic_id for source in self._catalog.partitions(self._topics)}
            for source in {span.source for span in self._batch}:
                if lives.get(source.topic, source.topic_id) != source.topic_id:
                    self._batch = [span for span in self._batch if span.source != source]
                    self._forget(source)
        return self._batch

    def reading_ahead(self) -> AbstractContextManager[None]:
        """For the time that the batch is being committed. Nothing else may be asked of the feed meanwhile."""
        return self._inbox.filling()

    def stored(self, result: CommitResult) -> Totals:
        """The batch is committed. Counts the offsets that no span had: the store's already, or gone with their log."""
        refused = {span.source for span in self._batch if span.epoch != result.progress[span.source].epoch}
        self._batch = []
        self._inbox.fit(result.n_streams)
        for source, known in result.progress.items():
            cursor = self._cursors[source.topic, source.partition]
            if source in refused:  # another reader has met a new leader
                cursor.fall_back(known)
                self._suspend(cursor)
            elif cursor.assigned and (cursor.position in known.scanned or cursor.position >= cursor.stop):
                self._unassign(cursor)
                self._assign(cursor, known)
        unfetched, self._unfetched = self._unfetched, Totals()
        return unfetched

    def close(self) -> None:
        self._inbox.close()

    def _all_passed(self) -> bool:
        return all(cursor.position >= cursor.stop for cursor in self._cursors.values())

    def _take(self, stretch: Stretch) -> None:
        cursor, error = self._cursors.get((stretch.topic, stretch.partition)), stretch.error
        if error is not None and error.code() != KafkaError._PARTITION_EOF:
            self._recover(cursor, error)
        elif cursor is None or not cursor.assigned:
            return
        elif stretch.epoch > cursor.epoch:
            cursor.epoch = stretch.epoch
            self._suspend(cursor, pause=0)
        elif (end := min(stretch.end, cursor.stop)) > cursor.position:
            high = self._high(cursor)
            self._batch.append(
                OffsetSpan(cursor.source, cursor.position, end, stretch.records, high, epoch=cursor.epoch)
            )
            cursor.position = end

    def _high(self, cursor: Cursor) -> int:
        return self._inbox.high(cursor.source) if cursor.assigned else cursor.position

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
        everything = self._catalog.partitions(self._topics)
        existing = {source: replicas for source, replicas in everything.items() if self._catalog.is_ours(source)}
        for source in {cursor.source for cursor in self._cursors.values()} - existing.keys():
            self._forget(source)
        self._has_every_partition = False
        # The consumer can take a minute to notice that its broker hangs, and may never hear that it no longer leads.
        has_new_leader = any(self._leaders.get(each, now.leader) != now.leader for each, now in existing.items())
        self._leaders = {source: replicas.leader for source, replicas in existing.items()}
        if has_new_leader or self._has_outlived_a_topic or self._is_stalled(existing):
            self._renew()
        settled = {each.source for each in self._cursors.values() if each.assigned or each.position >= each.stop}
        unsettled = {source: replicas for source, replicas in existing.items() if source not in settled}
        obstacles = self._open(unsettled) if unsettled else []
        if missing := set(self._topics) - {source.topic for source in everything}:
            raise NotReadyError(f"the topic {min(missing)} does not exist, or this user may not see it")
        if obstacles:
            raise NotReadyError(obstacles[0])
        self._has_every_partition = len(self._cursors) == len(existing)
        for cursor in self._cursors.values():
            if cursor.position < cursor.stop and existing[cursor.source].leader is None:
                raise NotReadyError(f"{cursor.source} has no leader")
            if self._stalled.get(cursor.source) == cursor.position:
                raise NotReadyError(f"Kafka gives nothing of {cursor.source}, though it has more; connecting again")

    def _is_stalled(self, replicas: Mapping[InputPartition, Replicas]) -> bool:
        """Whether a partition has stood still between two looks, away from its log's end, while we had time for it."""
        if self._inbox.is_busy or time.monotonic() < self._looked_at + self._patience:
            return False
        self._looked_at = time.monotonic()
        reading = [each for each in self._cursors.values() if each.assigned]
        cursors = {each.source: each for each in reading if replicas[each.source].leader is not None}
        self._stalled = {}
        try:
            ends = self._catalog.ends(cursors)
        except NotReadyError as error:  # this must not keep other partitions from being opened
            if not self._catalog.stop.is_set():
                self._read_trouble.warn(str(error))
            return False
        for source, end in ends.items():
            cursor = cursors[source]
            if cursor.behind_at == cursor.position:
                self._stalled[source] = cursor.position
            cursor.behind_at = None if cursor.position == end.offset else cursor.position
        if self._stalled:
            self._patience *= 2  # it may only be slow, as amid a long aborted transaction
        elif all(cursor.behind_at is None for cursor in cursors.values()):
            self._patience = STALL_SECONDS
        return bool(self._stalled)

    def _renew(self) -> None:
        """librdkafka never goes back to an earlier leader epoch, as a new or restored log has: it waits in silence."""
        for cursor in self._cursors.values():
            self._unassign(cursor)
        self._inbox.renew(self._catalog.connection.brokers)
        self._has_outlived_a_topic = False

    def _open(self, replicas: Mapping[InputPartition, Replicas]) -> list[str]:
        """Starts to read these partitions. Gives the reasons why some have to wait."""
        epochs = {cursor.source: cursor.epoch for cursor in self._cursors.values()}
        opened, n_lost, obstacles = open_partitions(
            self._database, self._catalog, replicas, epochs, self._since, self._until
        )
        self._unfetched = self._unfetched.plus(Totals(lost=n_lost))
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
            self._batch.append(
                OffsetSpan(source, cursor.position, retained, Records(), high, lost=True, epoch=cursor.epoch)
            )
            cursor.position = retained
            self._assign(cursor, known)
        if n_left and not self._bounded:
            log.warning("the store lacks %d offsets from before --since; `zoomsvd backfill` reads them", n_left)
        return obstacles

    def _assign(self, cursor: Cursor, known: PartitionProgress) -> None:
        position = min(known.scanned.next_outside(cursor.position), cursor.stop)
        self._unfetched = self._unfetched.plus(Totals(skipped=position - cursor.position))
        cursor.position = position
        if position < cursor.stop:
            self._inbox.start(cursor.source, position)
            cursor.assigned = True

    def _unassign(self, cursor: Cursor) -> None:
        if cursor.assigned:
            self._inbox.stop(cursor.source)
            cursor.assigned = False

    def _forget(self, source: InputPartition) -> None:
        self._suspend(self._cursors.pop((source.topic, source.partition)))
        self._has_every_partition, self._has_outlived_a_topic = False, True
