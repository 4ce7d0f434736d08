"""A stream with an interval whose sensors are on several partitions. Its rows are theirs side by side, matched by time.

No stored summary covers sensors of two partitions, so a query reads the range's rows. They are joined a block at a
time, when a query asks for that block, so memory does not grow with the range.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ....errors import BadRequestError, PrunedError
from ....factors.block import Block, ExactBlock
from ....factors.filling import Carry, fill
from ....factors.summary import HIGH, LOSS, LOW, Summary
from ....storage.catalog import Definition, LaneState
from ....storage.lane import TreeNode
from ....storage.ranges import Span, StreamReader
from ....times import format_time
from ....types import Floats, Ints
from .row_times import NO_TICK, GridExtent, RowTimes, count_unusable, joined_times

ONE_PARTITION = "give all of a machine's messages one key, such as its name, or use a topic with one partition"
_BLOCKS_KEPT = 4
_UNUSABLE = -1  # the number of a node that stands for all the rows that cannot be joined


def unwatchable(stream: str) -> str:
    return (
        f"the sensors of {stream!r:.200} are on several partitions, so no node has whole rows to watch. `check` works; "
        f"for live alerts, {ONE_PARTITION}"
    )


class GridPart(NamedTuple):
    """One partition's part of the stream."""

    reader: StreamReader
    extent: GridExtent
    times: RowTimes  # its own
    places: Ints  # of its sensors, among the stream's


class _OwnSensors(NamedTuple):
    """A partition's sensors at the times of a block. Each field has an entry, or a column, for each sensor."""

    values: Floats  # NaN for a gap
    before: Floats  # the values that fill gaps at the block's start
    errors: Floats
    loss: Floats
    low: Floats
    high: Floats


class AlignedLane:
    """The joined rows as a lane, whose nodes have no summaries. It has all that a range walk reads of a Lane."""

    def __init__(self, definition: Definition, parts: Sequence[GridPart]) -> None:
        self.definition, self._parts = definition, parts
        extents = [part.extent for part in parts]
        self._times, self._n_unusable = joined_times(extents), count_unusable(extents)
        self._limiting = max(extents, key=lambda extent: extent.usable_from)
        self._scattered = _scattered(parts, definition.settings.held_intervals)
        self._takeovers = _takeovers(parts, len(definition.sensors))
        self._size = definition.settings.block_size
        self.state = LaneState(n_blocks=-(-self._times.n_rows // self._size))
        self._block = lru_cache(_BLOCKS_KEPT)(self._join)

    def roots(self) -> list[TreeNode]:
        level = 0
        while self.definition.fan_out**level < self.state.n_blocks:
            level += 1
        roots = self._nodes(level, range(1))
        if self._n_unusable:
            first = min(part.reader.state.first_time for part in self._parts if part.extent.n_rows)
            last = (self._limiting.usable_from - 1) * self._times.interval
            roots.insert(0, TreeNode(0, _UNUSABLE, first, max(first, last), self._n_unusable, 0, 0, 0, 1, False))
        return roots

    def children(self, node: TreeNode) -> list[TreeNode]:
        fan_out = self.definition.fan_out
        return self._nodes(node.level - 1, range(node.number * fan_out, (node.number + 1) * fan_out))

    def exact_summary(self, node: TreeNode) -> Summary | None:
        return None

    def exact_table(self, node: TreeNode) -> Floats | None:
        return None

    def stored_summary(self, node: TreeNode) -> Summary | None:
        return None if node.level else self.block(node).summary(0, node.n_rows)

    def block(self, node: TreeNode) -> Block:
        if node.number != _UNUSABLE:
            return self._block(node.number)
        start = format_time(self._limiting.usable_from * self._times.interval)
        rows = f"the sensors of {self.definition.name!r:.200} are on several partitions, and its rows before {start}"
        if self._limiting.is_pruned:
            raise PrunedError(
                f"{rows} were pruned, so nothing is left that covers them all; start there. To keep such history, "
                f"{ONE_PARTITION}"
            )
        raise BadRequestError(f"{rows} are older than its interval; start there, or use `zoomsvd cluster rebuild`")

    def _nodes(self, level: int, numbers: range) -> list[TreeNode]:
        size = self._size * self.definition.fan_out**level
        nodes = []
        for number in numbers:
            if rows := range(number * size, min((number + 1) * size, self._times.n_rows)):
                first, last = self._times.of_rows(np.array([rows[0], rows[-1]])).tolist()
                nodes.append(TreeNode(level, number, first, last, len(rows), 0, 0, 0, 1, False))
        return nodes

    def _join(self, number: int) -> Block:
        times = self._times.of_rows(np.arange(number * self._size, min((number + 1) * self._size, self._times.n_rows)))
        width = len(self.definition.sensors)
        values, before = np.full((len(times), width), np.nan, order="F"), np.full(width, np.nan)
        errors, loss, low, high = np.zeros(width), np.zeros(width), np.full(width, np.nan), np.full(width, np.nan)
        ticks = times // self._times.interval
        self._refuse_scattered(int(ticks[0]), int(ticks[-1]))
        # A sensor may have moved. Each value comes from the partition on which it began last before that row.
        began, began_before = np.full(values.shape, NO_TICK), np.full(width, NO_TICK)
        for part, first_read in zip(self._parts, self._takeovers, strict=True):
            own, places = self._own_sensors(part, times), part.places
            takes_over = (ticks[:, None] >= first_read) & (first_read > began[:, places])
            values[:, places] = np.where(takes_over, own.values, values[:, places])
            began[:, places] = np.where(takes_over, first_read, began[:, places])
            fills = (ticks[0] > first_read) & (first_read > began_before[places]) & ~np.isnan(own.before)
            before[places[fills]], began_before[places[fills]] = own.before[fills], first_read[fills]
            errors[places], loss[places] = np.maximum(errors[places], own.errors), np.hypot(loss[places], own.loss)
            low[places], high[places] = np.fmin(low[places], own.low), np.fmax(high[places], own.high)
        filled = fill(times, values, Carry(int(times[0]) - 1, before), ())
        return _AlignedBlock(filled, errors, loss, low, high)

    def _refuse_scattered(self, first: int, last: int) -> None:
        for place, ticks in self._scattered:
            if ticks.start <= last and first < ticks.end:
                raise BadRequestError(
                    f"the sensor {self.definition.sensors[place]!r:.200} of {self.definition.name!r:.200} has readings "
                    f"on several partitions from {format_time(ticks.start * self._times.interval)}, and a cluster "
                    f"cannot put them in order; give each tag a key that does not change, or {ONE_PARTITION}"
                )

    def _own_sensors(self, part: GridPart, times: Ints) -> _OwnSensors:
        width, extent = len(part.places), part.extent
        values, before = np.full((len(times), width), np.nan), np.full(width, np.nan)
        errors, loss, low, high = np.zeros(width), np.zeros(width), np.full(width, np.nan), np.full(width, np.nan)
        first, end = int(times[0]), int(times[-1]) + 1
        previous = part.times.last_before(first)
        for block, start, stop in part.reader.pieces(Span(first if previous is None else previous, end)):
            own_times, rows, gaps = block.times()[start:stop], block.rows(start, stop, clip=True), block.gaps()
            columns, is_inside = slice(block.width), own_times >= first
            if not is_inside[0]:
                before[columns] = rows[0]
            observed = rows if gaps is None else np.where(gaps[:, start:stop].T, np.nan, rows)
            values[times.searchsorted(own_times[is_inside]), columns] = observed[is_inside]
            if (bounds := block.errors(start, stop)).any():
                summary = block.summary(start, stop)
                errors[columns] = np.maximum(errors[columns], bounds)
                loss[columns] = np.hypot(loss[columns], summary.loss)
                low[columns], high[columns] = np.fmin(low[columns], summary.low), np.fmax(high[columns], summary.high)
        ticks = times // extent.interval
        later = ticks > extent.front
        values[later] = np.where(ticks[later, None] <= np.array(extent.held_to), extent.held, np.nan)
        # A value that fills gaps repeats its error in each.
        loss = np.hypot(loss, errors * np.sqrt(np.isnan(values).sum(axis=0)))
        return _OwnSensors(values, before, errors, loss, low, high)


def _takeovers(parts: Sequence[GridPart], width: int) -> list[Ints]:
    """For each partition's sensors, the tick from which its values count.

    The first partition to read a sensor has it from the beginning, since its earliest readings may have been pruned.
    """
    own = [np.array(part.extent.first_read, np.int64) for part in parts]
    earliest = np.full(width, -NO_TICK)
    for part, first in zip(parts, own, strict=True):
        np.minimum.at(earliest, part.places[first != NO_TICK], first[first != NO_TICK])
    return [
        np.where(first == earliest[part.places], NO_TICK + 1, first) for part, first in zip(parts, own, strict=True)
    ]


def _scattered(parts: Sequence[GridPart], hold: int) -> list[tuple[int, Span]]:
    """The sensors that two partitions have read at once, each with the ticks in which that leaves its value unknown."""
    read: dict[int, list[tuple[int, int]]] = {}
    for part in parts:
        for place, first, last in zip(part.places.tolist(), part.extent.first_read, part.extent.last_read, strict=True):
            if last != NO_TICK:
                read.setdefault(place, []).append((first, last))
    return [
        (place, Span(later_first, last + hold + 1))
        for place, spans in read.items()
        for (first, last), (later_first, _) in combinations(sorted(spans), 2)
        if last > later_first or first == later_first
    ]


class _AlignedBlock(ExactBlock):
    """Stored rows, which bring with them what their own blocks had lost."""

    def __init__(self, filled: ExactBlock, errors: Floats, loss: Floats, low: Floats, high: Floats) -> None:
        super().__init__(filled.times(), filled.rows(0, filled.n_rows), filled.gaps())
        self._errors, self._loss, self._low, self._high = errors, loss, low, high

    def errors(self, start: int, stop: int) -> Floats:
        return self._errors

    def summary(self, start: int, stop: int) -> Summary:
        summary = super().summary(start, stop)
        table, lossy = summary.table, (self._errors > 0) & ~np.isnan(summary.mean)
        table[lossy, LOSS] = np.minimum(self._loss, self._errors * np.sqrt(stop - start))[lossy]
        table[lossy, LOW] = np.fmax(summary.low - self._errors, np.fmin(self._low, summary.low))[lossy]
        table[lossy, HIGH] = np.fmin(summary.high + self._errors, np.fmax(self._high, summary.high))[lossy]
        return summary
