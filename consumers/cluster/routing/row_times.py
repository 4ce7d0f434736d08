"""The times of a stream's rows on its grid. They are kept as runs, so a year without a break takes two numbers."""

import heapq
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...._ext.grid.layouts import NEVER
from ....budget import Budget
from ....queries.operation import Scope, declare
from ....storage import catalog, schema
from ....storage.grid_state import GridState, window_in
from ....storage.lane import Lane
from ....storage.open_windows import Windows
from ....storage.ranges import Span, StreamReader
from ....storage.transaction import Snapshot
from ....storage.window_marks import SealedWindow
from ....times import EARLIEST, LATEST
from ....types import Ints

NO_TICK = -(2**62)  # before any


class RowTimes:
    """Made from runs of ticks, each as its first and one past its last. They may overlap.

    >>> times = RowTimes([(7, 9), (1, 3), (2, 4)], interval=10)
    >>> times.of_rows(np.arange(times.n_rows)).tolist(), times.last_before(70)
    ([10, 20, 30, 70, 80], 30)
    """

    def __init__(self, runs: Iterable[Iterable[int]], interval: int) -> None:
        self.interval = interval
        self.runs: list[list[int]] = []
        for start, stop in sorted(map(tuple, runs)):
            if self.runs and start <= self.runs[-1][1]:
                self.runs[-1][1] = max(self.runs[-1][1], stop)
            elif start < stop:
                self.runs.append([start, stop])
        self._starts, self._stops = np.array(self.runs, np.int64).reshape(-1, 2).T
        self._first_rows = np.append(0, np.cumsum(self._stops - self._starts))
        self.n_rows = int(self._first_rows[-1])

    def of_rows(self, rows: Ints) -> Ints:
        run = self._first_rows.searchsorted(rows, side="right") - 1
        times: Ints = (self._starts[run] + rows - self._first_rows[run]) * self.interval
        return times

    def count_before(self, time: int) -> int:
        tick = -(-time // self.interval)
        return int((np.clip(tick, self._starts, self._stops) - self._starts).sum())

    def last_before(self, time: int) -> int | None:
        count = self.count_before(time)
        return int(self.of_rows(np.array([count - 1]))[0]) if count else None

    def around(self, span: Span, n_rows: int) -> Span:
        """The span, widened by so many rows on each side."""
        first, stop = self.count_before(span.start) - n_rows, self.count_before(span.end) + n_rows
        return Span(
            int(self.of_rows(np.array([first]))[0]) if first > 0 else EARLIEST,
            int(self.of_rows(np.array([stop]))[0]) if stop < self.n_rows else LATEST + 1,
        )


class GridExtent(NamedTuple):
    """Where one partition's rows of a stream are, and how its sensors' holds go on past them. Times are in ticks."""

    interval: int
    n_rows: int
    runs: list[list[int]]  # of the rows from `usable_from` on
    usable_from: int  # earlier rows were pruned, or are older than the grid
    is_pruned: bool
    kept_from: int  # earlier rows were deleted for their age
    front: int  # of the latest reading
    first_read: list[int]  # for each sensor, of its earliest reading, good or bad
    last_read: list[int]
    held_to: list[int]  # the last tick in which that reading is held
    held: list[float]

    def times(self) -> RowTimes:
        return RowTimes(self.runs, self.interval)


def grid_extent(reader: StreamReader) -> GridExtent | None:
    """None for a stream without an interval. It reads the index, and opens only blocks that have a break in time."""
    definition, state = reader.definition, reader.state
    if not (interval := definition.settings.interval):
        return None
    grid = GridState.load(reader.snapshot, definition)
    older_end = grid.older_last // interval + 1 if grid.older_first <= grid.older_last else NO_TICK
    pruned_end, runs = NO_TICK, []
    for lane in reader.lanes:
        waiting = lane.roots()
        while waiting:
            reader.budget.check()
            node = waiting.pop()
            start, stop = node.first_time // interval, node.last_time // interval + 1
            if not node.n_rows or stop <= older_end:
                continue
            if node.is_all_pruned:
                pruned_end = max(pruned_end, stop)
            elif stop - start == node.n_rows and node.factor_size:
                runs.append((start, stop))
            elif node.level:
                waiting += lane.children(node)
            else:
                runs += _runs_of(lane.block(node).times() // interval)
        if lane.state.n_open:
            runs += _open_runs(lane, interval)

    usable_from = max(older_end, pruned_end)
    has_aged = definition.settings.keep_summaries and state.n_removed
    latest, width = grid.sensors(), len(definition.sensors)
    unread = [NO_TICK] * (width - len(latest))
    read_ticks = np.where(latest["time"] == NEVER, NO_TICK, latest["time"] // interval)
    last_read = np.array([*read_ticks, *unread], np.int64)
    return GridExtent(
        interval=interval,
        n_rows=state.n_rows,
        runs=RowTimes(((max(start, usable_from), stop) for start, stop in runs), interval).runs,
        usable_from=usable_from,
        is_pruned=pruned_end > older_end,
        kept_from=min(state.first_time, state.retained_to) // interval if has_aged else NO_TICK,
        front=grid.front_tick,
        first_read=_first_read(reader, grid, last_read).tolist(),
        last_read=last_read.tolist(),
        held_to=np.where(np.isnan(latest["value"]), NO_TICK, latest["until"]).tolist() + unread,
        held=latest["value"].tolist() + [np.nan] * len(unread),
    )


def _first_read(reader: StreamReader, grid: GridState, last_read: Ints) -> Ints:
    """From the windows' marks, oldest first. As a rule the first window has every sensor, and the search ends there."""
    definition, first = reader.definition, last_read.copy()
    windows = Windows(reader.snapshot, definition, grid)
    sealed = (window_in(key, definition) for key, _ in reader.snapshot.scan(definition.prefix + schema.MARKS))
    for number in heapq.merge(sealed, sorted(windows.open)):
        reader.budget.check()
        start = grid.start(number)
        if not len(unknown := (first > start).nonzero()[0]):
            break
        if number in windows.open:
            marks = windows.paint(windows.open[number]).marks
        elif (window := SealedWindow.load(reader.snapshot, definition, number)) and window.width > unknown[0]:
            marks = window.marks(definition)
        else:  # it is pruned, or older than the sensors in question
            continue
        is_read = marks.cells[:, 1:] > 0
        first = np.where(is_read.any(axis=1), np.minimum(first, start + is_read.argmax(axis=1)), first)
    return first


def grid_extents(snapshot: Snapshot, budget: Budget, streams: list[str]) -> list[GridExtent | None]:
    found = (catalog.find(snapshot, name) for name in streams)
    return [None if each is None else grid_extent(StreamReader(snapshot, each, budget)) for each in found]


GRID_EXTENTS = declare(Scope.STORE, grid_extents)


def joined_times(extents: Sequence[GridExtent]) -> RowTimes:
    """The stream's rows that can be joined. A partition's own end at its latest reading, but its holds outlast that."""
    first = max(max(extent.usable_from, extent.kept_from) for extent in extents)
    front = max(extent.front for extent in extents)
    runs = [run for extent in extents for run in extent.runs]
    runs += [[each.front + 1, min(max(each.held_to, default=NO_TICK), front) + 1] for each in extents]
    return RowTimes(((max(start, first), stop) for start, stop in runs), extents[0].interval)


def count_unusable(extents: Sequence[GridExtent]) -> int:
    """The rows before those. Of pruned ones only the number is known, so the partition with most counts."""
    first = max(extent.usable_from for extent in extents)
    counts = [each.n_rows - sum(max(stop - max(start, first), 0) for start, stop in each.runs) for each in extents]
    return max(counts) if any(extent.is_pruned for extent in extents) else sum(counts)


def _open_runs(lane: Lane, interval: int) -> Iterable[tuple[int, int]]:
    start, stop = lane.state.open_first // interval, lane.state.open_last // interval + 1
    return [(start, stop)] if stop - start == lane.state.n_open else _runs_of(lane.open_block().times() // interval)


def _runs_of(ticks: Ints) -> Iterable[tuple[int, int]]:
    breaks = (np.diff(ticks) > 1).nonzero()[0]
    return zip(ticks[np.append(0, breaks + 1)].tolist(), (ticks[np.append(breaks, -1)] + 1).tolist(), strict=True)
