"""Reads, in batches, every offset of some topics that the store has not read yet."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException

from ..._ext.kafka.batch import RecordBatch
from ..._ext.kafka.native_fetch import FetchResult
from ...errors import NotReadyError
from ...kafka.metadata import KafkaMetadata, Replicas
from ...storage.database import Transactional
from ...storage.offsets import NO_END, NO_EPOCH, InputPartition, LogEnd, PartitionProgress
from ..runtime.clock import SystemClock
from ..runtime.notices import WaitLog
from .apply import CommitResult, OffsetSpan, Totals
from .batching import Batcher
from .fetching import PartitionConsumer
from .reconcile import reconcile_partitions

REFRESH_SECONDS = 3.0  # between metadata refreshes
STALL_SECONDS = 6.0  # between checks for a stalled partition
_BUSY_PATIENCE = 10
_RETRY_SECONDS = 0.5

log = logging.getLogger("zoomsvd")


@dataclass
class Cursor:
    """Our place in one partition. All of [start, position) is in the store or in the batch in hand."""

    partition: InputPartition
    start: int
    position: int
    stop: int  # where a bounded reader ends; NO_END for any other
    epoch: int = NO_EPOCH  # the leader epoch at the last check of the log; a later one calls for another check
    assigned: bool = False
    behind_at: int | None = None  # the position at the last stall check, unless that was the log's end

    def advance(self, end: int, messages: RecordBatch, high: int, *, lost: bool = False) -> OffsetSpan:
        """Move on to `end`. Returns the span that was passed."""
        start, self.position = self.position, end
        return OffsetSpan(self.partition, start, end, messages, high, lost, self.epoch)

    def rewind(self, progress: PartitionProgress) -> None:
        """Go back to the first offset that this cursor has passed and the store does not have, if there is one."""
        self.position = min(progress.scanned.next_outside(self.start), self.position)


class Selection(NamedTuple):
    """What to read."""

    topics: Sequence[str]
    partition: int | None = None  # if given, only the partition of this number in each topic
    since: int | None = None  # Kafka timestamps, in nanoseconds
    until: int | None = None
    bounded: bool = False  # whether to end where the logs ended when reading began


class BatchReader:
    """`read` gives a batch, and the same batch again until `mark_committed` is called.

    Every few seconds it refreshes the metadata, and follows topics, partitions and leaders as they change.
    """

    def __init__(
        self,
        wanted: Selection,
        database: Transactional,
        consumer: PartitionConsumer,
        metadata: KafkaMetadata,
        clock: SystemClock,
    ) -> None:
        self._wanted, self._topics, self._database = wanted, sorted(set(wanted.topics)), database
        self._consumer, self._metadata, self._clock = consumer, metadata, clock
        self.batcher = Batcher(consumer, clock)
        self._cursors: dict[tuple[str, int], Cursor] = {}
        self._batch: list[OffsetSpan] = []
        self._refreshed_at = self._refresh_due = float("-inf")
        self._stall_checked_at, self._stall_seconds = self._clock.monotonic(), STALL_SECONDS
        self._has_every_partition = self._needs_new_consumer = False
        self._leaders: dict[InputPartition, int | None] = {}
        self._stalled: dict[InputPartition, int] = {}  # the positions at which partitions stand still
        self._read_waits, self._refresh_waits = WaitLog(clock), WaitLog(clock)
        self._unfetched = Totals()

    @property
    def offsets_passed(self) -> tuple[int, int]:
        """For a bounded reader: how many offsets it has passed, and how many there are in all."""
        cursors = self._cursors.values()
        return sum(each.position - each.start for each in cursors), sum(each.stop - each.start for each in cursors)

    @property
    def finished(self) -> bool:
        """Whether a bounded reader has passed every offset, and all of them are committed."""
        return self._has_every_partition and not self._batch and self._all_passed()

    def lag(self) -> dict[str, int]:
        """For each topic, the offsets that the store has yet to read, by the ends that fetches last reported."""
        lags = dict.fromkeys(self._topics, 0)
        for cursor in self._cursors.values():
            lags[cursor.partition.topic] += max(min(self._high(cursor), cursor.stop) - cursor.position, 0)
        for span in self._batch:
            lags[span.partition.topic] += span.end - span.start
        return lags

    def read(self, timeout: float) -> list[OffsetSpan]:
        """Wait up to `timeout` seconds for a first message. Raises NotReadyError while Kafka does not answer."""
        if not self._batch and self._clock.monotonic() >= self._refresh_due:
            self._try_refresh()
        if not self._batch:
            for result in self.batcher.batch(timeout, self._all_passed):
                self._take(result)
        if self._batch:
            # Messages carry no topic id. Asking for it after the fetch shows if they came from a recreated topic.
            topic_ids = {partition.topic: partition.topic_id for partition in self._metadata.partitions(self._topics)}
            for partition in {span.partition for span in self._batch}:
                if topic_ids.get(partition.topic, partition.topic_id) != partition.topic_id:
                    self._batch = [span for span in self._batch if span.partition != partition]
                    self._forget(partition)
        return self._batch

    def mark_committed(self, result: CommitResult) -> Totals:
        """Move on from the batch. Returns the offsets passed unfetched: already stored, or gone with their log."""
        refused = {span.partition for span in self._batch if span.epoch != result.progress[span.partition].epoch}
        self._batch = []
        self.batcher.resize(result.n_streams, result.n_grids)
        for partition, progress in result.progress.items():
            cursor = self._cursors[partition.topic, partition.partition]
            if partition in refused:  # another reader has met a new leader
                cursor.rewind(progress)
                self._suspend(cursor)
            elif cursor.assigned and (cursor.position in progress.scanned or cursor.position >= cursor.stop):
                self._unassign(cursor)
                self._assign(cursor, progress)
        unfetched, self._unfetched = self._unfetched, Totals()
        return unfetched

    def _all_passed(self) -> bool:
        return all(cursor.position >= cursor.stop for cursor in self._cursors.values())

    def _take(self, result: FetchResult) -> None:
        """Add a fetch result to the batch. An error, or a new leader's message, suspends its partition instead."""
        cursor, error = self._cursors.get((result.topic, result.partition)), result.error
        if error is not None and error.code() != KafkaError._PARTITION_EOF:
            self._recover(cursor, error)
        elif cursor is None or not cursor.assigned:
            return
        elif result.epoch > cursor.epoch:
            cursor.epoch = result.epoch
            self._suspend(cursor, pause=0)
        elif (end := min(result.end, cursor.stop)) > cursor.position:
            self._batch.append(cursor.advance(end, result.records, self._high(cursor)))

    def _high(self, cursor: Cursor) -> int:
        return self._consumer.high(cursor.partition) if cursor.assigned else cursor.position

    def _recover(self, cursor: Cursor | None, error: KafkaError) -> None:
        if error.fatal():
            raise KafkaException(error)
        if error.code() == KafkaError._AUTO_OFFSET_RESET:
            # The metadata refresh says what became of those offsets. They may well be there: a stale leader gives this
            # error too, and the consumer would go on asking it.
            self._needs_new_consumer = True
        else:
            self._read_waits.warn(f"cannot read {cursor.partition if cursor else 'from Kafka'} ({error.str()})")
        if cursor is not None:  # librdkafka steps over what it cannot read, and a span must not
            self._suspend(cursor)

    def _suspend(self, cursor: Cursor, pause: float = _RETRY_SECONDS) -> None:
        """Stop fetching a partition until a metadata refresh, at most `pause` seconds away, has checked its log."""
        self._unassign(cursor)
        self._refresh_due = min(self._refresh_due, self._refreshed_at + pause)

    def _try_refresh(self) -> None:
        """Refresh the metadata. A failure is only logged: one partition must not keep the others from being read."""
        began = self._clock.monotonic()
        try:
            self._refresh()
        except NotReadyError as error:
            if not self._metadata.stop.is_set():
                self._refresh_waits.warn(str(error))
        else:
            self._refresh_waits.all_clear()
        self._refreshed_at = self._clock.monotonic()
        pause = REFRESH_SECONDS if self._has_every_partition else _RETRY_SECONDS
        # Waiting for a silent broker takes seconds, and the other partitions get at least as long.
        self._refresh_due = self._refreshed_at + max(pause, self._refreshed_at - began)

    def _refresh(self) -> None:
        """Follow topics and leaders as they change, and start each partition that is not being fetched.

        Raises NotReadyError, after doing what it can, if a partition has to wait.
        """
        everything = self._metadata.partitions(self._topics)
        existing = {each: everything[each] for each in everything if self._wanted.partition in (None, each.partition)}
        for partition in {cursor.partition for cursor in self._cursors.values()} - existing.keys():
            self._forget(partition)
        self._has_every_partition = False
        # The consumer can take a minute to notice that its broker hangs, and may never hear that it no longer leads.
        has_new_leader = any(self._leaders.get(each, now.leader) != now.leader for each, now in existing.items())
        self._leaders = {partition: replicas.leader for partition, replicas in existing.items()}
        if has_new_leader or self._needs_new_consumer or self._is_stalled(existing):
            self._reconnect()
        settled = {each.partition for each in self._cursors.values() if each.assigned or each.position >= each.stop}
        unsettled = {each: replicas for each, replicas in existing.items() if each not in settled}
        delays = []
        for group in _by_leader(unsettled):
            try:
                delays += self._open(group)
            except NotReadyError as error:
                delays.append(str(error))
        if missing := set(self._topics) - {partition.topic for partition in everything}:
            raise NotReadyError(f"the topic {min(missing)} does not exist, or this user may not see it")
        if delays:
            raise NotReadyError(delays[0])
        self._has_every_partition = len(self._cursors) == len(existing)
        for cursor in self._cursors.values():
            if cursor.position < cursor.stop and existing[cursor.partition].leader is None:
                raise NotReadyError(f"{cursor.partition} has no leader")
            if self._stalled.get(cursor.partition) == cursor.position:
                raise NotReadyError(f"Kafka gives nothing of {cursor.partition}, though it has more; connecting again")

    def _is_stalled(self, replicas: Mapping[InputPartition, Replicas]) -> bool:
        """Whether a partition has not moved between two checks, though it is not at its log's end."""
        # Amid a backlog, a healthy partition may wait long for its turn.
        patience = self._stall_seconds * (_BUSY_PATIENCE if self.batcher.is_busy else 1)
        if self._clock.monotonic() < self._stall_checked_at + patience:
            return False
        self._stall_checked_at = self._clock.monotonic()
        reading = [each for each in self._cursors.values() if each.assigned]
        cursors = {each.partition: each for each in reading if replicas[each.partition].leader is not None}
        self._stalled = {}
        ends: dict[InputPartition, LogEnd] = {}
        for group in _by_leader({partition: replicas[partition] for partition in cursors}):
            try:
                ends |= self._metadata.ends(group)
            except NotReadyError as error:
                if not self._metadata.stop.is_set():
                    self._read_waits.warn(str(error))
        for partition, end in ends.items():
            cursor = cursors[partition]
            if cursor.behind_at == cursor.position:
                self._stalled[partition] = cursor.position
            cursor.behind_at = None if cursor.position == end.offset else cursor.position
        if self._stalled:
            self._stall_seconds *= 2  # it may only be slow, as amid a long aborted transaction
        elif all(cursor.behind_at is None for cursor in cursors.values()):
            self._stall_seconds = STALL_SECONDS
        return bool(self._stalled)

    def _reconnect(self) -> None:
        """Fetch with a new client. The old one would wait in silence if a new or restored log has an earlier epoch."""
        for cursor in self._cursors.values():
            self._unassign(cursor)
        self._consumer.reconnect(self._metadata.connection.brokers)
        self._needs_new_consumer = False

    def _open(self, replicas: Mapping[InputPartition, Replicas]) -> list[str]:
        """Check these partitions against the store, and start them. Returns the reasons why some have to wait."""
        epochs = {cursor.partition: cursor.epoch for cursor in self._cursors.values()}
        bounds, n_lost, delays = reconcile_partitions(
            self._database, self._metadata, replicas, epochs, self._wanted.since, self._wanted.until
        )
        self._unfetched = self._unfetched.plus(Totals(lost=n_lost))
        n_before_since = 0
        for partition, (progress, low, high, start, stop) in bounds.items():
            if (cursor := self._cursors.get((partition.topic, partition.partition))) is None:
                cursor = Cursor(partition, start, start, stop if self._wanted.bounded else NO_END)
                self._cursors[partition.topic, partition.partition] = cursor
                n_before_since += progress.scanned.count_outside(low, start)
            else:  # the log may have lost its tail
                cursor.start = min(cursor.start, progress.reached)
                cursor.stop = min(cursor.stop, high) if self._wanted.bounded else NO_END
                cursor.rewind(progress)
            cursor.epoch = progress.epoch
            # What retention has deleted is committed as a span without messages, so that it counts as lost once.
            retained = max(cursor.position, min(low, cursor.stop))
            self._batch.append(cursor.advance(retained, RecordBatch(), high, lost=True))
            self._assign(cursor, progress)
        if n_before_since and not self._wanted.bounded:
            log.warning("the store lacks %d offsets from before --since; `zoomsvd backfill` reads them", n_before_since)
        return delays

    def _assign(self, cursor: Cursor, progress: PartitionProgress) -> None:
        """Fetch from the first offset that the store does not have, unless the cursor has reached its stop."""
        position = min(progress.scanned.next_outside(cursor.position), cursor.stop)
        self._unfetched = self._unfetched.plus(Totals(skipped=position - cursor.position))
        cursor.position = position
        if position < cursor.stop:
            self._consumer.start(cursor.partition, position)
            cursor.assigned = True

    def _unassign(self, cursor: Cursor) -> None:
        if cursor.assigned:
            self._consumer.stop(cursor.partition)
            self.batcher.discard(cursor.partition)
            cursor.assigned = False

    def _forget(self, partition: InputPartition) -> None:
        """Drop the cursor of a partition whose topic was deleted or recreated."""
        self._suspend(self._cursors.pop((partition.topic, partition.partition)))
        self._has_every_partition, self._needs_new_consumer = False, True


def _by_leader(replicas: Mapping[InputPartition, Replicas]) -> list[dict[InputPartition, Replicas]]:
    """The partitions of each leader. Each leader is asked apart, so that one that is silent holds up only its own."""
    groups: dict[int | None, dict[InputPartition, Replicas]] = {}
    for partition, each in replicas.items():
        groups.setdefault(each.leader, {})[partition] = each
    return list(groups.values())
