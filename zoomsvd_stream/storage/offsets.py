"""Which Kafka offsets the store has passed, for each topic and partition, and what became of them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import msgpack

from . import keys
from .records import Snapshot, Transaction

NO_END = 2**63 - 1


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

    def add(self, start: int, end: int) -> None:
        self._set(start, end, True)

    def remove(self, start: int, end: int) -> None:
        self._set(start, end, False)

    def _set(self, start: int, end: int, inside: bool) -> None:
        if start < end:
            first, last = bisect_left(self.edges, start), bisect_right(self.edges, end)
            self.edges[first:last] = [start] * (first % 2 != inside) + [end] * (last % 2 != inside)

    def gaps(self, start: int, end: int) -> list[tuple[int, int]]:
        """The parts of [start, end) that are not in the set."""
        if start >= end:
            return []
        first, last = bisect_right(self.edges, start), bisect_left(self.edges, end)
        return list(Intervals([start] * (1 - first % 2) + self.edges[first:last] + [end] * (1 - last % 2)))

    def count_outside(self, start: int, end: int) -> int:
        return sum(stop - begin for begin, stop in self.gaps(start, end))

    def next_outside(self, offset: int) -> int:
        """The first offset from this one on that is not in the set."""
        index = bisect_right(self.edges, offset)
        return self.edges[index] if index % 2 else offset


class Source(NamedTuple):
    """A partition of one life of a topic. `topic_id` is empty where the broker gives none."""

    topic: str
    partition: int
    topic_id: str

    def __str__(self) -> str:
        return f"{self.topic} partition {self.partition}"


@dataclass
class Progress:
    """How far the store has come in one partition. The counts outlive a re-creation of the topic."""

    topic: str
    partition: int
    topic_id: str
    scanned: Intervals = field(default_factory=Intervals)
    reached: int = 0  # the furthest position of any reader, which can be past `scanned` after --since
    high: int = 0  # the highest end of the log that any reader saw
    rejected: int = 0
    lost: int = 0
    epoch: int = -1  # the highest leader epoch of any message read

    def is_of(self, source: Source) -> bool:
        return source.topic_id in (self.topic_id, "")


class SourceInfo(NamedTuple):
    """For display. The figures count offsets, which are messages and also any markers and holes among them."""

    topic: str
    partition: int
    scanned: list[tuple[int, int]]
    lag: int  # between the furthest reader and the end of the log, when last seen
    unread: int  # the lag, and what --since left for a backfill
    rejected: int
    lost: int


def load(snapshot: Snapshot, topic: str, partition: int) -> Progress:
    stored = snapshot.get(_key(topic, partition))
    return Progress(topic, partition, "") if stored is None else _parse(stored)


def save(transaction: Transaction, progress: Progress) -> None:
    record = {**vars(progress), "scanned": progress.scanned.edges}
    transaction.put(_key(progress.topic, progress.partition), msgpack.packb(record))


def reconcile(transaction: Transaction, before: Progress, source: Source, high: int) -> tuple[Progress, str | None]:
    """Brings the record in line with a log that ends at `high`. Also gives the bad news, if there is any.

    `before` is the record as it was before Kafka was asked. If another reader has changed it since, that reader knows
    better, and it is left alone.
    """
    progress = load(transaction, source.topic, source.partition)
    if (progress.topic_id, progress.reached) != (before.topic_id, before.reached):
        return progress, None
    news = None
    is_new_life = bool(progress.topic_id) and not progress.is_of(source)
    if is_new_life or high < progress.reached:
        # Without an id, a log that has shrunk is far more likely to be a new topic than a truncated one.
        reused = high if source.topic_id and not is_new_life else 0
        lost = progress.scanned.count_outside(progress.reached, progress.high)
        cause = f"lost its offsets from {high:,} on" if reused else "was deleted and made anew"
        news = f"{source} {cause}, with at least {lost:,} offsets unread; its rows in the store stay"
        progress.scanned.remove(reused, NO_END)
        progress.reached = progress.high = reused
        progress.lost += lost
    progress.topic_id = source.topic_id or progress.topic_id
    save(transaction, progress)
    return progress, news


def sources(snapshot: Snapshot) -> list[SourceInfo]:
    """Every partition that has fed the store."""
    return sorted(_describe(_parse(stored)) for _, stored in snapshot.scan(keys.SOURCES))


def _describe(progress: Progress) -> SourceInfo:
    lag, unread = max(progress.high - progress.reached, 0), progress.scanned.count_outside(0, progress.high)
    return SourceInfo(
        progress.topic, progress.partition, list(progress.scanned), lag, unread, progress.rejected, progress.lost
    )


def _key(topic: str, partition: int) -> bytes:
    return keys.SOURCES + keys.digest(topic) + partition.to_bytes(4, "big")


def _parse(stored: memoryview) -> Progress:
    record = msgpack.unpackb(stored)
    return Progress(**{**record, "scanned": Intervals(record["scanned"])})
