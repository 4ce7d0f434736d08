"""Writing readings to a stream's grid: each goes to its windows, and a window is sealed once it has gone quiet.

A reading for a sealed window takes that window's block out of the tree, and opens it again, to be sealed anew.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._ext.grid import painting
from .._ext.grid.layouts import READING
from .._ext.grid.windowing import GRACE as GRACE
from .._ext.grid.windowing import QUIET as QUIET
from .._ext.grid.windowing import GridUpdater
from ..factors.block import Block, ExactBlock
from ..factors.filling import NO_CARRY, fill
from ..factors.sealing import Sealed, reseal, seal
from ..limits import MAX_VALUE
from ..times import LATEST
from ..types import Floats, Ints, Mask
from . import schema
from .catalog import Definition
from .erasures import erasures_ever, load_erasures
from .lane import Lane
from .lane_writer import LaneWriter
from .open_windows import OpenWindow, WindowWriter
from .rewriting import LaneRewriter, recount, rewriters
from .transaction import Transaction
from .window_marks import NO_BLOCK, Marks, SealedWindow

# Takes some rows: their times, ascending, and a column for each of the stream's sensors, with NaN for a gap.
RowTaker: TypeAlias = Callable[[Ints, Floats], None]

USUALLY_OPEN = 2  # windows, in a live stream
_CELLS_PER_COMMIT = 2**22  # of windows that a commit seals although it has brought them nothing
_ROWS_PER_READING = 8  # a sensor with fewer readings than one in so many rows is mostly held


class GridWriter(GridUpdater):
    """What the compiled grid leaves to Python: erasures, opening and sealing windows, and rows for alerts."""

    transaction: Transaction
    definition: Definition

    _MAX_VALUE = MAX_VALUE
    _MOST_CHUNKS = 1024  # of a window's readings; then they are joined, and those that were replaced go

    def settle(self, now: int, quiet_for: int | None = None) -> bool:
        """Seal some of the windows that only wait for more readings, and say whether others remain."""
        in_use = self.first_window_in_use(min(self.grid.front, now))
        waiting = [window for window in self.open.values() if window.number < in_use]
        if quiet_for is not None:
            waiting = [window for window in waiting if now - window.touched_at > quiet_for]
        self.seal(waiting[: self._windows_per_commit])
        self.finish()
        return len(waiting) > self._windows_per_commit

    def seal(self, windows: Iterable[OpenWindow]) -> None:
        if not (ordered := sorted(windows, key=lambda window: window.number)):
            return
        lanes = [LaneWriter(self.transaction, self.definition, *lane) for lane in enumerate(self.state.lanes)]
        for window in ordered:
            self._seal_window(window, lanes)
        for lane in lanes:
            lane.flush()
            self.n_sealed += lane.n_sealed

    def finish(self) -> None:
        """Save the grid, and count the stream's rows. The caller saves the stream's state."""
        self.grid.save(self.transaction, self.definition)
        lanes = [Lane(self.transaction, self.definition, *lane) for lane in enumerate(self.state.lanes)]
        recount(self.state, lanes, [self.grid.extent(window) for window in self.open.values()])

    @cached_property
    def windows(self) -> WindowWriter:
        """Not before the last `add`, as the stream may gain sensors until then."""
        return WindowWriter(self.transaction, self.definition, self.grid, self.state.lanes[schema.LIVE], self.open)

    # ---- Taking readings in

    @cached_property
    def _erased(self) -> list[tuple[Ints, tuple[str, ...] | None]]:
        """For each erasure, the ticks at which it starts, and its sensors."""
        definition, found = self.definition, []
        if definition.is_hidden:
            erasures = erasures_ever(self.transaction, definition.name)
        else:
            erasures = load_erasures(self.transaction, definition)
        for edges, sensors in erasures:
            starts, ends = -(-edges.reshape(-1, 2).T // self.grid.interval)
            starts, ends = starts[starts < ends], ends[starts < ends]
            found.append((starts[~np.isin(starts, ends)], sensors and definition.current_names(sensors)))
        return found

    def _hold_ends(self, times: Ints, columns: Ints) -> Ints:
        """For each reading, the first tick after its own at which its sensor was erased."""
        ticks, ends = times // self.grid.interval, np.full(len(times), LATEST)
        earliest = ticks.min(initial=LATEST)
        for starts, sensors in self._erased:
            if len(starts) and starts[-1] > earliest:
                next_start = np.append(starts, LATEST)[starts.searchsorted(ticks, "right")]
                applies = sensors is None or np.isin(self.definition.sensors, sensors)[columns]
                np.minimum(ends, next_start, out=ends, where=applies)
        return ends

    def _join_chunks(self, window: OpenWindow) -> None:
        self.windows.replace_readings(window, self.windows.readings(window))

    @cached_property
    def _rewriters(self) -> list[LaneRewriter]:
        return rewriters(self.transaction, self.definition, self.state)

    def _open(self, number: int, readings: bytes) -> OpenWindow | None:
        """Open a window for these readings. None if it is sealed and has them already, or if its rows are pruned."""
        window, sealed = OpenWindow(number), SealedWindow.load(self.transaction, self.definition, number)
        if sealed is not None:
            if not sealed.width:
                lost = np.frombuffer(readings, READING)
                self.refused.update(np.unique(lost["column"][lost["tick"] >= 0]).tolist())
                return None
            if not painting.changes(readings, *sealed.marks(self.definition)):
                return None
            window.touched_after, window.hold, window.has_stops = sealed.touched_after, sealed.hold, sealed.has_stops
            if sealed.block != NO_BLOCK:
                self._reopen(window, sealed, self._rewriters[sealed.lane])
        self.open[number] = window
        return window

    def _reopen(self, window: OpenWindow, sealed: SealedWindow, lane: LaneRewriter) -> None:
        node = lane.node(0, sealed.block)
        ticks = lane.block(node).times() // self.grid.interval - self.grid.start(window.number)
        runs = np.column_stack([ticks, ticks + 1]).astype(np.int32).ravel()
        window.edges = painting.covered(b"", runs, self.grid.window_ticks)
        self.windows.replace_base(window, lane.block_record(node))
        replace(sealed, block=NO_BLOCK).save(self.transaction, self.definition, window.number, self.windows.usage)
        lane.remove(node)

    def _finish_reopening(self) -> None:
        for lane in vars(self).get("_rewriters", ()):
            lane.finish()

    def _offer(self, start: int, end: int, take: RowTaker) -> None:
        """Give `take` the rows from one tick up to another."""
        grid = self.grid
        for number, window in sorted(self.open.items()):
            if start < grid.start(number + 1) and grid.start(number) < end:
                times, rows = self.windows.rows(window, self.windows.paint(window).values)
                first, stop = (times // grid.interval).searchsorted([start, end])
                if first < stop:
                    take(times[first:stop], rows[first:stop].copy("F"))

    # ---- Sealing

    def _seal_quiet(self, now: int, touched: set[int], in_use: int, in_backfill: int) -> None:
        """Live readings may still come for the windows from `in_use` on, and a backfill's from `in_backfill` on."""
        quiet = [window for window in self.open.values() if window.number < in_use and self._is_quiet(window, now)]
        due = [window for window in quiet if window.number in touched and window.number < in_backfill]
        due += [window for window in quiet if window.number not in touched][: self._windows_per_commit]
        self.seal(due)

    def _is_quiet(self, window: OpenWindow, now: int) -> bool:
        return self.grid.n_readings - window.touched_after >= self.grid.patience or now - window.touched_at > QUIET

    @property
    def _windows_per_commit(self) -> int:
        return max(1, min(_CELLS_PER_COMMIT // (self.grid.window_ticks * len(self.definition.sensors)), 1024))

    def _seal_window(self, window: OpenWindow, lanes: list[LaneWriter]) -> None:
        values, marks, base = self.windows.paint(window)
        times, rows = self.windows.rows(window, values)
        which, number = schema.LIVE, NO_BLOCK
        if len(times):
            carry = lanes[schema.LIVE].carry()
            if lanes[schema.LIVE].state.n_blocks and times[0] <= carry.time:
                # Late windows come in any order, and only the one just before may fill this one's gaps.
                which, carry = schema.LATE, lanes[schema.LATE].carry()
                carry = carry if self.grid.window_of(carry.time) == window.number - 1 else NO_CARRY
            else:
                self.state.live_from = int(times[-1])
            block, number = fill(times, rows, carry, ()), lanes[which].state.n_blocks
            counters = lanes[which].tally(block)
            lanes[which].append_block(block, sealed_rows(self.definition, block, marks, base, counters))
        kept = SealedWindow(
            which, number, window.touched_after, window.hold, window.has_stops, len(values), marks.to_bytes()
        )
        kept.save(self.transaction, self.definition, window.number, self.windows.usage)
        self.windows.delete(window)


def sealed_rows(
    definition: Definition, block: ExactBlock, marks: Marks, base: Block | None, counters: Mask | None = None
) -> Sealed:
    """Compress a window's rows. If some of their values came from a `base` that had lost something, that is counted."""
    settings, sensors = definition.settings, definition.sensors
    if base is not None and base.errors(0, base.n_rows).any():
        return reseal(base, block.times(), block.rows(0, block.n_rows), block.gaps(), settings, sensors)
    if _may_grow(marks, base):
        return seal(block, settings, sensors, np.ones(block.width, bool))
    # A sensor that is mostly held is a few steps. Those take less room exactly than their share of the factors would.
    is_mostly_held: Mask = np.count_nonzero(marks.cells, axis=1) * _ROWS_PER_READING < block.n_rows
    return seal(block, settings, sensors, is_mostly_held if counters is None else is_mostly_held | counters)


def _may_grow(marks: Marks, base: Block | None) -> bool:
    """Whether the window looks like one that is being filled a few sensors at a time, by one job after another.

    It is then stored without loss, since reopening a lossy block would cost it its exact summary.
    """
    n_before = 0 if base is None else np.count_nonzero(~np.isnan(base.rows(0, 1)))
    return bool(np.count_nonzero(marks.cells.any(axis=1)) <= max(1, 2 * int(n_before)))
