"""Cutting a range into buckets of time, and finding each sensor's minimum, mean and maximum in each.

Buckets are equally long, but an edge that would cut a short node of the tree moves back to that node's start. So most
buckets are made of whole nodes, whose summaries are exact, and the cost follows the buckets and not the rows.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..factors.summary import HIGH, LOSS, LOW, MEAN, OBSERVED
from ..storage.lane import Lane, TreeNode
from ..storage.ranges import Piece, Span, cut, touches_open
from ..times import EARLIEST, LATEST
from ..types import Floats, Ints
from .columns import stored_rows
from .context import QueryContext

# A node is short if it lasts up to so many buckets. It is under 4, so that a quarter of the edges stay apart.
_SHORT_NODE = 3.9
_BATCH_VALUES = 2**16  # summaries are added this many sensors' worth at a time


class Reach(NamedTuple):
    """The rows of a range. A pruned block that the range cuts counts whole."""

    n_rows: int
    first: int
    last: int
    may_be_pruned: bool = False


@dataclass
class Buckets:
    """Running totals, with an entry for each bucket. The last five have a column for each sensor."""

    n_rows: Ints
    first: Ints
    last: Ints
    low: Floats
    high: Floats
    total: Floats
    observed: Floats
    error: Floats  # one for each sensor: a bound on the error of its minima, means and maxima

    @classmethod
    def empty(cls, count: int, width: int) -> "Buckets":
        times = (np.full(count, time, np.int64) for time in (0, LATEST, EARLIEST))
        values = (np.full((count, width), value) for value in (np.nan, np.nan, 0.0, 0.0))
        return cls(*times, *values, np.zeros(width))  # type: ignore[call-arg,arg-type,unused-ignore]

    def add(self, places: Ints, parts: "Buckets") -> None:
        """Merge each entry of `parts` into the bucket at its place. `places` must be ascending."""
        starts = np.flatnonzero(np.diff(places, prepend=-1))
        own = places[starts]
        for name, merge in _MERGES.items():
            totals = getattr(self, name)
            totals[own] = merge(totals[own], merge.reduceat(getattr(parts, name), starts))
        np.maximum(self.error, parts.error, out=self.error)


_MERGES: dict[str, np.ufunc] = {
    "n_rows": np.add,
    "first": np.minimum,
    "last": np.maximum,
    "low": np.fmin,
    "high": np.fmax,
    "total": np.add,
    "observed": np.add,
}


def reach(context: QueryContext, span: Span) -> Reach | None:
    """None if the range has no rows. It reads no summary, as those of a wide stream are large."""
    found = []
    for lane in context.lanes:
        for part in _walk(context, lane, span, lambda node: True):
            if isinstance(part, TreeNode):
                found.append(Reach(part.n_rows, part.first_time, part.last_time, not part.factor_size))
            else:
                times = part.block.times()
                found.append(Reach(part.stop - part.start, int(times[part.start]), int(times[part.stop - 1])))
    return joint_reach(found)


def joint_reach(parts: list[Reach]) -> Reach | None:
    if not parts:
        return None
    counts, firsts, lasts, pruned = zip(*parts, strict=True)
    return Reach(sum(counts), min(firsts), max(lasts), any(pruned))


def even_edges(first: int, last: int, count: int) -> list[int]:
    """The starts of up to `count` buckets of equal length.

    >>> even_edges(10, 19, 4), even_edges(10, 11, 4)
    ([10, 12, 15, 17], [10, 11])
    """
    length = last + 1 - first
    count = min(count, length)
    return [first + length * number // count for number in range(count)]


def snapped(context: QueryContext, span: Span, edges: list[int], last: int) -> list[int]:
    """The edges, moved so that they cut no short or pruned node of the longest lane. Other lanes are cut."""
    lane = max(context.lanes, key=lambda lane: lane.state.n_blocks)
    short = _SHORT_NODE * (last + 1 - edges[0]) / len(edges)
    moved, waiting = list(edges), lane.roots()
    while waiting:
        node = waiting.pop()
        first, last = node.first_time, node.last_time
        cutting = range(bisect_right(edges, first), bisect_right(edges, last))
        if not cutting:
            continue
        if node.indivisible or (last - first <= short and span.start <= first and last < span.end):
            moved[cutting.start : cutting.stop] = [first] * len(cutting)
        elif node.level:
            waiting += lane.children(node)
    return sorted(set(moved))


def fill_buckets(context: QueryContext, span: Span, edges: list[int], columns: Ints) -> Buckets:
    """The totals of the buckets that start at `edges`. A pruned node goes whole to the bucket of its first row."""
    buckets, starts = Buckets.empty(len(edges), len(columns)), np.array(edges, np.int64)
    batch: list[tuple[TreeNode, Floats]] = []

    def in_one_bucket(node: TreeNode) -> bool:
        return bisect_right(edges, node.first_time) == bisect_right(edges, node.last_time)

    def add(parts: Buckets) -> None:
        buckets.add(np.maximum(starts.searchsorted(parts.first, "right") - 1, 0), parts)

    for lane in context.lanes:
        for part in _walk(context, lane, span, in_one_bucket):
            if isinstance(part, Piece):
                add(_of_rows(part, starts, columns))
                continue
            for entry in _tables(context, lane, part):
                batch.append(entry)
                if len(batch) * len(context.definition.sensors) >= _BATCH_VALUES:
                    add(_of_summaries(batch, columns))
                    batch.clear()
    if batch:
        add(_of_summaries(batch, columns))
    return buckets


def _walk(
    context: QueryContext, lane: Lane, span: Span, is_whole: Callable[[TreeNode], bool]
) -> Iterator[TreeNode | Piece]:
    """The lane's part of the range: pruned nodes, nodes inside it that `is_whole` accepts, and the other rows."""
    start, end = span
    waiting = lane.roots()
    while waiting:
        node = waiting.pop()
        first, last = node.first_time, node.last_time
        if first >= end or last < start:
            continue
        if node.indivisible or (start <= first and last < end and is_whole(node)):
            yield node
            continue
        context.budget.check()
        if node.level:
            waiting += lane.children(node)
        else:
            yield from cut(lane.block(node), span)
    if touches_open(lane, span):
        yield from cut(lane.open_block(), span)


def _tables(context: QueryContext, lane: Lane, node: TreeNode) -> Iterator[tuple[TreeNode, Floats]]:
    """The table of the node's summary. If it has none, those of its children or of its block."""
    if not node.n_rows:  # erased or reopened; it has no children either
        return
    if (table := lane.exact_table(node)) is not None:
        yield node, table
    elif node.level:
        for child in lane.children(node):
            yield from _tables(context, lane, child)
    else:
        context.budget.check()
        yield node, lane.block(node).summary(0, node.n_rows).table


def _of_summaries(batch: list[tuple[TreeNode, Floats]], columns: Ints) -> Buckets:
    """An entry for each node, in order of time."""
    batch = sorted(batch, key=lambda entry: entry[0].first_time)
    n_rows, first, last = np.array([(node.n_rows, node.first_time, node.last_time) for node, _ in batch]).T
    # A table lacks the sensors that came after it. They stay zeros, and so have no observed value.
    tables = np.zeros((len(batch), max(columns.max() + 1, *(len(table) for _, table in batch)), LOSS + 1))
    for padded, (_, table) in zip(tables, batch, strict=True):
        padded[: len(table)] = table
    tables = tables[:, columns]
    observed = tables[..., OBSERVED]
    low, high = (np.where(observed > 0, tables[..., limit], np.nan) for limit in (LOW, HIGH))
    total = np.where(observed > 0, tables[..., MEAN] * observed, 0)
    error = (tables[..., LOSS] / np.sqrt(n_rows)[:, None]).max(axis=0)
    return Buckets(n_rows, first, last, low, high, total, observed, error)


def _of_rows(piece: Piece, edges: Ints, columns: Ints) -> Buckets:
    """An entry for each bucket that has some of the piece's rows."""
    block, start, stop = piece
    times, rows = block.times()[start:stop], stored_rows(piece, columns, filled=False)
    starts = np.flatnonzero(np.diff(edges.searchsorted(times, "right"), prepend=-1))
    ends, is_observed = np.append(starts[1:], len(times)), ~np.isnan(rows)
    parts = Buckets(
        ends - starts,
        times[starts],
        times[ends - 1],
        np.fmin.reduceat(rows, starts),
        np.fmax.reduceat(rows, starts),
        np.add.reduceat(np.where(is_observed, rows, 0), starts),
        np.add.reduceat(is_observed, starts, dtype=float),
        _select(block.errors(start, stop), columns, 0),
    )
    if stop - start == block.n_rows and parts.error.any():
        whole = block.summary(start, stop)
        _restore_extremes(parts, *(_select(limits, columns, math.nan) for limits in (whole.low, whole.high)))
    return parts


def _restore_extremes(parts: Buckets, low: Floats, high: Floats) -> None:
    """Compression flattens spikes. So a block's true limits go to the entries whose stored values come nearest."""
    sensors, most_moved = np.arange(len(low)), np.zeros(len(low))
    for values, limits in ((parts.low, low), (parts.high, high)):
        distances = np.nan_to_num(np.abs(values - limits), nan=math.inf)
        nearest = distances.argmin(axis=0)
        moved = distances[nearest, sensors]
        is_own = moved <= parts.error  # a limit that is further off only filled a gap, and was read in another block
        values[nearest[is_own], sensors[is_own]] = limits[is_own]
        np.maximum(most_moved, moved, out=most_moved, where=is_own)
    parts.error += most_moved


def _select(values: Floats, columns: Ints, lacking: float) -> Floats:
    """A block's values for these columns, some of which may be newer than the block."""
    return np.append(values, lacking)[np.minimum(columns, len(values))]
