"""Which Kafka offsets the store has passed, for each topic and partition, and what became of them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import msgpack

from . import keys
from .records import Snapshot, Transaction

NO_END = 2**63 - 1
NO_EPOCH = -1

_PROGRESS = keys.SOURCES + b"p"  # + digest of the topic's name + partition + life
_FED = keys.SOURCES + b"s"  # + digest of the topic's name: the numbers of the streams that it has fed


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


class LogEnd(NamedTuple):
    """Where a partition's log ends, and the epoch of the leader that said so."""

    offset: int
    epoch: int = NO_EPOCH


@dataclass
class Progress:
    """How far the store has come in one life of a partition.

    Earlier lives are kept, because a topic of the same name on another cluster looks like a new life too.
    """

    topic: str
    partition: int
    topic_id: str
    life: int = 0
    scanned: Intervals = field(default_factory=Intervals)
    reached: int = 0  # the furthest position of any reader, which can be past `scanned` after --since
    high: int = 0  # the highest end of the log that any reader saw
    rejected: int = 0
    lost: int = 0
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


def load(snapshot: Snapshot, source: Source) -> Progress:
    return _choose(_lives(snapshot, source), source)


def save(transaction: Transaction, progress: Progress) -> None:
    key = _key(progress.topic, progress.partition) + progress.life.to_bytes(4, "big")
    transaction.put(key, msgpack.packb({**vars(progress), "scanned": progress.scanned.edges}))


def reconcile(
    transaction: Transaction, before: Progress, source: Source, end: LogEnd, rewritten_from: int | None = None
) -> tuple[Progress, str | None]:
    """Brings the record in line with the log. Also gives the bad news, if there is any.

    `before` is the record as it was before Kafka was asked, and `rewritten_from` the first of its offsets that a later
    leader has used again. If another reader has been here since, that reader knows better.
    """
    lives = _lives(transaction, source)
    progress, news = _choose(lives, source), None
    if progress.epoch != before.epoch or progress.reached < before.reached:
        return progress, None
    if lives and progress.life == len(lives):
        news = f"was deleted and made anew, or is on another cluster, with at least {lives[-1].lag:,} offsets unread"
    elif rewritten_from is not None or end.offset < before.reached:
        cut = end.offset if rewritten_from is None else rewritten_from
        # Without an id, a log that has shrunk is far more likely to be a new topic than a truncated one.
        cut = cut if source.topic_id else 0
        cause = f"lost its offsets from {cut:,} on" if source.topic_id else "was deleted and made anew"
        news = f"{cause}, with at least {progress.lag:,} offsets unread"
        progress.lost += progress.lag
        progress.scanned.remove(cut, NO_END)
        progress.reached = progress.high = cut
    progress.topic_id = source.topic_id or progress.topic_id
    progress.epoch = max(progress.epoch, end.epoch)
    save(transaction, progress)
    return progress, news and f"{source} {news}; its rows in the store stay"


def partitions(snapshot: Snapshot) -> list[PartitionInfo]:
    """Every partition that has been read. What a replaced topic still had for us counts as lost."""
    records = sorted((_parse(stored) for _, stored in snapshot.scan(_PROGRESS)), key=lambda each: each.topic)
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
    own = [(key, stored) for key, stored in snapshot.scan(_PROGRESS) if _parse(stored).partition == partition]
    return [(key, bytes(stored)) for key, stored in (*own, *snapshot.scan(_FED))]


def streams_fed(snapshot: Snapshot, topic: str) -> Intervals:
    """The numbers of the streams that have had rows from a topic."""
    stored = snapshot.get(_FED + keys.digest(topic))
    return Intervals([] if stored is None else msgpack.unpackb(stored))


def add_streams_fed(transaction: Transaction, topic: str, numbers: Iterable[int]) -> None:
    fed = streams_fed(transaction, topic)
    if added := sorted(number for number in numbers if number not in fed):
        for number in added:
            fed.add(number, number + 1)
        transaction.put(_FED + keys.digest(topic), msgpack.packb(fed.edges))


def _lives(snapshot: Snapshot, source: Source) -> list[Progress]:
    return [_parse(stored) for _, stored in snapshot.scan(_key(source.topic, source.partition))]


def _choose(lives: list[Progress], source: Source) -> Progress:
    for life in reversed(lives):
        if source.topic_id in (life.topic_id, ""):
            return life
    if lives and not lives[-1].topic_id:  # the broker was upgraded
        return lives[-1]
    return Progress(*source, life=len(lives))


def _key(topic: str, partition: int) -> bytes:
    return _PROGRESS + keys.digest(topic) + partition.to_bytes(4, "big")


def _parse(stored: memoryview) -> Progress:
    record = msgpack.unpackb(stored)
    return Progress(**{**record, "scanned": Intervals(record["scanned"])})
