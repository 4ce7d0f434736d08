"""Which Kafka offsets the store has read, for each topic and partition. They are committed with the rows."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import msgpack
import numpy as np

from . import schema
from .transaction import Snapshot, Transaction

NO_END = 2**63 - 1
NO_EPOCH = -1


@dataclass
class Intervals:
    """A set of offsets, kept as half-open intervals.

    >>> scanned = Intervals([0, 10, 20, 30])
    >>> scanned.gaps(5, 40), 10 in scanned
    ([(10, 20), (30, 40)], False)
    """

    edges: list[int] = field(default_factory=list)  # ascending: start, end, start, end, ...

    def __contains__(self, offset: int) -> bool:
        return bisect_right(self.edges, offset) % 2 == 1

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self.edges[::2], self.edges[1::2], strict=True)

    @property
    def size(self) -> int:
        return sum(end - start for start, end in self)

    def add(self, start: int, end: int) -> None:
        self._set(start, end, True)

    def remove(self, start: int, end: int) -> None:
        self._set(start, end, False)

    def _set(self, start: int, end: int, inside: bool) -> None:
        if start >= end:
            return
        # An odd number of edges before a point means that it is in the set. Each end of the range becomes an edge only
        # if its neighbour outside the range differs from what the range becomes.
        first, last = bisect_left(self.edges, start), bisect_right(self.edges, end)
        before, after = first % 2 == 1, last % 2 == 1
        self.edges[first:last] = [edge for edge, neighbour in ((start, before), (end, after)) if neighbour != inside]

    def gaps(self, start: int, end: int) -> list[tuple[int, int]]:
        """The parts of [start, end) that are not in the set."""
        if start >= end:
            return []
        edges = self.edges[bisect_right(self.edges, start) : bisect_left(self.edges, end)]
        if start not in self:
            edges.insert(0, start)
        if end - 1 not in self:
            edges.append(end)
        return list(Intervals(edges))

    def count_outside(self, start: int, end: int) -> int:
        return sum(stop - begin for begin, stop in self.gaps(start, end))

    def next_outside(self, offset: int) -> int:
        """The first offset from this one on that is not in the set."""
        index = bisect_right(self.edges, offset)
        return self.edges[index] if index % 2 else offset


class InputPartition(NamedTuple):
    """A partition of an input topic. `topic_id` changes if the topic is recreated; it is empty on an old broker."""

    topic: str
    partition: int
    topic_id: str

    def __str__(self) -> str:
        return f"{self.topic} partition {self.partition}"


class LogEnd(NamedTuple):
    """Where a partition's log ends, and the epoch of the leader that said so."""

    offset: int
    epoch: int = NO_EPOCH


@dataclass
class PartitionProgress:
    """How far the store has read a partition, in one life of its topic: a topic that is recreated begins a new life.

    Earlier lives are kept, because a topic of the same name on another Kafka cluster looks like a new life too.
    """

    topic: str
    partition: int
    topic_id: str
    life: int = 0
    scanned: Intervals = field(default_factory=Intervals)  # the offsets that must not be applied again
    reached: int = 0  # the furthest position of any reader, which can be past `scanned` after --since
    high: int = 0  # the highest end of the log that any reader saw
    rejected: int = 0  # messages that were not stored
    lost: int = 0  # offsets that Kafka deleted before they were read
    epoch: int = NO_EPOCH  # of the leader whose log `scanned` was last checked against; no message in it is later

    @property
    def lag(self) -> int:
        return max(self.high - self.reached, 0)


@dataclass(frozen=True)
class PartitionInfo:
    """A partition that a store reads. The figures count offsets: messages, and any markers and holes among them."""

    topic: str
    partition: int
    lag: int  # between the furthest reader and the end of the log, when a reader last committed
    unread: int  # behind that reader, left by --since for a backfill
    rejected: int
    lost: int


def load(snapshot: Snapshot, input_partition: InputPartition) -> PartitionProgress:
    """The progress in the topic's current life, which is empty if that is new to the store."""
    return _current_life(_lives(snapshot, input_partition), input_partition)


def save(transaction: Transaction, progress: PartitionProgress) -> None:
    record = schema.PROGRESS_VALUE.pack(progress, scanned=progress.scanned.edges)
    transaction.put(_key(progress.topic, progress.partition) + schema.UINT32.pack(progress.life), record)


def reconcile(
    transaction: Transaction,
    before: PartitionProgress,
    input_partition: InputPartition,
    end: LogEnd,
    rewritten_from: int | None = None,
) -> tuple[PartitionProgress, str | None]:
    """Update the stored progress if the log was truncated or recreated. Returns it, and a warning if it was.

    `before` is the record as it was before Kafka was asked, and `rewritten_from` the first of its offsets that a later
    leader has used again. If another reader has reconciled it since, nothing changes.
    """
    lives = _lives(transaction, input_partition)
    progress, warning = _current_life(lives, input_partition), None
    if progress.epoch != before.epoch or progress.reached < before.reached:
        return progress, None
    if lives and progress.life == len(lives):
        warning = f"was deleted and made anew, or is on another cluster, with at least {lives[-1].lag:,} offsets unread"
    elif rewritten_from is not None or end.offset < before.reached:
        cut = end.offset if rewritten_from is None else rewritten_from
        cause = f"lost its offsets from {cut:,} on"
        # Without an id, a log that has shrunk with no election is far more likely to be a new topic.
        if not input_partition.topic_id and not NO_EPOCH < before.epoch < end.epoch:
            cut, cause = 0, "was deleted and made anew"
        warning = f"{cause}, with at least {progress.lag:,} offsets unread"
        progress.lost += progress.lag
        progress.scanned.remove(cut, NO_END)
        progress.reached = progress.high = cut
    progress.topic_id = input_partition.topic_id or progress.topic_id
    progress.epoch = max(progress.epoch, end.epoch)
    save(transaction, progress)
    return progress, warning and f"{input_partition} {warning}; its rows in the store stay"


def partitions(snapshot: Snapshot) -> list[PartitionInfo]:
    """Every partition that has been read. What was still unread in a topic's earlier lives counts as lost."""
    records = sorted((_parse(stored) for _, stored in snapshot.scan(schema.PROGRESS)), key=lambda each: each.topic)
    found = []
    current_ids: dict[str, str] = {}
    for (topic, partition), group in groupby(records, lambda each: (each.topic, each.partition)):
        lives = list(group)
        lost, lag, unread = sum(each.lost + each.lag for each in lives), 0, 0
        # A topic that was made anew may have fewer partitions, but it has the first.
        if current_ids.setdefault(topic, lives[-1].topic_id) == lives[-1].topic_id:
            lag, unread = lives[-1].lag, lives[-1].scanned.count_outside(0, lives[-1].reached)
        found.append(PartitionInfo(topic, partition, lag, unread, sum(each.rejected for each in lives), lost - lag))
    return found


def records_of(snapshot: Snapshot, partition: int) -> list[tuple[bytes, bytes]]:
    """The keys and values that a store of only this partition of each topic would have."""
    own = [(key, stored) for key, stored in snapshot.scan(schema.PROGRESS) if _parse(stored).partition == partition]
    return [(key, bytes(stored)) for key, stored in (*own, *snapshot.scan(schema.STREAMS_FED))]


def streams_fed(snapshot: Snapshot, topic: str) -> Intervals:
    """The numbers of the streams that have had rows from a topic."""
    stored = snapshot.get(schema.STREAMS_FED + schema.digest(topic))
    return Intervals([] if stored is None else msgpack.unpackb(stored))


def add_streams_fed(transaction: Transaction, topic: str, numbers: Iterable[int]) -> None:
    fed = streams_fed(transaction, topic)
    given = np.fromiter(numbers, np.int64)
    if added := np.sort(given[np.searchsorted(fed.edges, given, "right") % 2 == 0]).tolist():
        for number in added:
            fed.add(number, number + 1)
        transaction.put(schema.STREAMS_FED + schema.digest(topic), msgpack.packb(fed.edges))


def _lives(snapshot: Snapshot, input_partition: InputPartition) -> list[PartitionProgress]:
    return [_parse(stored) for _, stored in snapshot.scan(_key(input_partition.topic, input_partition.partition))]


def _current_life(lives: list[PartitionProgress], input_partition: InputPartition) -> PartitionProgress:
    """The life that has the topic's id, or else a new one."""
    for life in reversed(lives):
        if input_partition.topic_id in (life.topic_id, ""):
            return life
    if lives and not lives[-1].topic_id:  # the broker was upgraded
        return lives[-1]
    return PartitionProgress(*input_partition, life=len(lives))


def _key(topic: str, partition: int) -> bytes:
    return schema.PROGRESS + schema.digest(topic) + schema.UINT32.pack(partition)


def _parse(record: memoryview) -> PartitionProgress:
    stored = schema.PROGRESS_VALUE.unpack(record)
    stored["scanned"] = Intervals(stored["scanned"])
    return PartitionProgress(**stored)
