"""Writing readings to a stream's grid: each goes to its windows, and a window is sealed once it has gone quiet.

A reading for a sealed window takes that window's block out of the tree, and opens it again, to be sealed anew.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._ext.grid import painting
from .._ext.grid.layouts import NEVER, READING
from .._ext.grid.routing import MIXED, NO_HOLD, Arrivals, Router
from ..factors.block import Block, ExactBlock
from ..factors.filling import NO_CARRY, fill
from ..factors.sealing import Sealed, reseal, seal
from ..limits import MAX_VALUE
from ..times import LATEST
from ..types import Floats, Ints, Mask
from . import schema
from .catalog import Definition, State
from .erasures import erasures_ever, load_erasures
from .grid_state import GridState
from .lane import Lane
from .lane_writer import LaneWriter
from .open_windows import OpenWindow, WindowWriter
from .rewriting import LaneRewriter, recount, rewriters
from .transaction import Transaction
from .window_marks import NO_BLOCK, Marks, SealedWindow

# Takes some rows: their times, ascending, and a column for each of the stream's sensors, with NaN for a gap.
RowTaker: TypeAlias = Callable[[Ints, Floats], None]

_SECOND = 10**9
GRACE = 5 * _SECOND  # a row is complete enough for alerts once there is a reading this long after its interval
_MARGIN = 60 * _SECOND  # a window stays open this long after its end, by the readings' times, or for its own length
QUIET = 60 * _SECOND  # by the wall clock: a window that has had no reading so long is sealed, whatever the patience
USUALLY_OPEN = 2  # windows, in a live stream
_PATIENCE_FACTOR = 4  # times the most readings that have lately come between two visits to one window
_MOST_PATIENCE = 2**25  # readings, which is what open windows that are being left behind may hold
_CELLS_PER_COMMIT = 2**22  # of windows that a commit seals although it has brought them nothing
_ROWS_PER_READING = 8  # a sensor with fewer readings than one in so many rows is mostly held


class GridWriter:
    """Takes one transaction's readings for a stream that has an interval. It updates `state` in place."""

    def __init__(self, transaction: Transaction, definition: Definition, state: State) -> None:
        self._transaction, self.definition, self._state = transaction, definition, state
        self.grid = grid = GridState.load(transaction, definition)
        hold = definition.settings.held_intervals
        grid.reach = max(grid.reach, hold)
        self._router = Router(grid.latest, grid.front, grid.interval, grid.window_ticks, hold, grid.reach, MAX_VALUE)
        self.n_sealed = 0
        self.has_single_readings = False  # and not whole rows, so other sensors may yet come for the same times
        self.refused: set[int] = set()  # the columns that had readings for rows that are pruned

    def add(self, times: Ints, columns: Ints, values: Floats) -> None:
        width = len(self.definition.sensors)
        if self.definition.settings.keep and not self.has_single_readings:  # nothing else asks
            self.has_single_readings = int(np.count_nonzero(np.bincount(columns))) < max(width, 2)
        self._router.widen(width)
        self._router.add(times, columns, values, self._hold_ends(times, columns) if self._erased else None)

    def flush(self, now: int, take: RowTaker | None = None) -> None:
        """Store the readings, give `take` the rows that are now complete, and seal the windows that are quiet.

        The lanes' own writers must have been flushed.
        """
        grid, router = self.grid, self._router
        was_behind = self._first_window_in_use(min(grid.front, now))
        grid.front, grid.n_readings = router.front, grid.n_readings + router.n_readings
        if now > grid.patient_until:
            grid.patience = 0
        touched = self._take_arrivals(was_behind, now)
        self._offer_complete_rows(now, take)

        # A backfill has a front of its own, which is wherever the last reading went.
        in_use, in_backfill = (self._first_window_in_use(min(time, now)) for time in (grid.front, router.last_arrived))
        quiet = [
            window for window in self.windows.open.values() if window.number < in_use and self._is_quiet(window, now)
        ]
        due = [window for window in quiet if window.number in touched and window.number < in_backfill]
        due += [window for window in quiet if window.number not in touched][: self._windows_per_commit]
        self.seal(due)
        for number in touched & self.windows.open.keys():
            self.windows.save(self.windows.open[number])
        self.finish()

    def settle(self, now: int, quiet_for: int | None = None) -> bool:
        """Seal some of the windows that only wait for more readings, and say whether others remain."""
        in_use = self._first_window_in_use(min(self.grid.front, now))
        waiting = [window for window in self.windows.open.values() if window.number < in_use]
        if quiet_for is not None:
            waiting = [window for window in waiting if now - window.touched_at > quiet_for]
        self.seal(waiting[: self._windows_per_commit])
        self.finish()
        return len(waiting) > self._windows_per_commit

    def seal(self, windows: Iterable[OpenWindow]) -> None:
        if not (ordered := sorted(windows, key=lambda window: window.number)):
            return
        lanes = [LaneWriter(self._transaction, self.definition, *lane) for lane in enumerate(self._state.lanes)]
        for window in ordered:
            self._seal_window(window, lanes)
        for lane in lanes:
            lane.flush()
            self.n_sealed += lane.n_sealed

    def finish(self) -> None:
        """Save the grid, and count the stream's rows. The caller saves the stream's state."""
        self.grid.save(self._transaction, self.definition)
        lanes = [Lane(self._transaction, self.definition, *lane) for lane in enumerate(self._state.lanes)]
        recount(self._state, lanes, [self.windows.extent(window) for window in self.windows.open.values()])

    @cached_property
    def windows(self) -> WindowWriter:
        """Not before the last `add`, as the stream may gain sensors until then."""
        return WindowWriter(self._transaction, self.definition, self.grid, self._state.lanes[schema.LIVE])

    # ---- Taking readings in

    @cached_property
    def _erased(self) -> list[tuple[Ints, tuple[str, ...] | None]]:
        """For each erasure, the ticks at which it starts, and its sensors."""
        definition, found = self.definition, []
        if definition.is_hidden:
            erasures = erasures_ever(self._transaction, definition.name)
        else:
            erasures = load_erasures(self._transaction, definition)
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

    def _take_arrivals(self, was_behind: int, now: int) -> set[int]:
        """Give each window its new readings, in memory. Returns the numbers of those that took any."""
        grid, touched, by_window = self.grid, set(), self._router.finish()
        keep, latest = self.definition.settings.keep, min(grid.front, now)
        for number in sorted(by_window):
            arrivals = by_window.pop(number)
            readings = arrivals.record()
            if (window := self.windows.open.get(number) or self._open(number, readings)) is None:
                continue
            # Readings keep coming back to windows that were left behind, as when whole tags are replayed in turn.
            if number < was_behind and window.touched_after:
                wanted = _PATIENCE_FACTOR * (grid.n_readings - window.touched_after)
                grid.patience, grid.patient_until = min(max(grid.patience, wanted), _MOST_PATIENCE), now + QUIET
            # Retention prunes so old a window as soon as it is sealed, and then it can take no more readings.
            if (self.has_single_readings or number < was_behind) and keep and grid.end_time(number) < latest - keep:
                grid.patience, grid.patient_until = _MOST_PATIENCE, now + QUIET
            window.touched_at, window.touched_after, window.unsaved = now, grid.n_readings, readings
            self._extend_edges(window, arrivals)
            touched.add(number)
        for lane in vars(self).get("_rewriters", ()):
            lane.finish()
        return touched

    @cached_property
    def _rewriters(self) -> list[LaneRewriter]:
        return rewriters(self._transaction, self.definition, self._state)

    def _open(self, number: int, readings: bytes) -> OpenWindow | None:
        """Open a window for these readings. None if it is sealed and has them already, or if its rows are pruned."""
        window, sealed = OpenWindow(number), SealedWindow.load(self._transaction, self.definition, number)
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
        self.windows.open[number] = window
        return window

    def _reopen(self, window: OpenWindow, sealed: SealedWindow, lane: LaneRewriter) -> None:
        node = lane.node(0, sealed.block)
        ticks = lane.block(node).times() // self.grid.interval - self.grid.start(window.number)
        runs = np.column_stack([ticks, ticks + 1]).astype(np.int32).ravel()
        window.edges = painting.covered(b"", runs, self.grid.window_ticks)
        self.windows.replace_base(window, lane.block_record(node))
        replace(sealed, block=NO_BLOCK).save(self._transaction, self.definition, window.number, self.windows.usage)
        lane.remove(node)

    def _extend_edges(self, window: OpenWindow, arrivals: Arrivals) -> None:
        """Work out which ticks have rows now. While no hold is cut short, that needs only the new readings."""
        if window.hold == NO_HOLD:
            window.hold = arrivals.hold
        elif arrivals.hold not in (NO_HOLD, window.hold):
            window.hold = MIXED
        edges = painting.covered(window.unsaved, window.edges, self.grid.window_ticks)
        window.has_stops |= arrivals.has_stops
        may_be_fewer = window.has_stops and (arrivals.has_stops or not np.array_equal(edges, window.edges))
        if may_be_fewer or window.hold == MIXED:
            self.windows.find_edges(window)
        else:
            window.edges = edges

    def _offer_complete_rows(self, now: int, take: RowTaker | None) -> None:
        """Times are capped at `now`, so that one reading from a clock that is ahead does not complete all rows."""
        grid, times = self.grid, self.grid.sensors()["time"]
        all_passed = int(times.min()) if len(times) == len(self.definition.sensors) else NEVER
        start, end = grid.complete_to, max(min(grid.front, now) - GRACE, min(all_passed, now)) // grid.interval
        grid.complete_to = max(start, end)
        if take is None or start >= end:
            return
        for number, window in sorted(self.windows.open.items()):
            if start < grid.start(number + 1) and grid.start(number) < end:
                times, rows = self.windows.rows(window, self.windows.paint(window).values)
                first, stop = (times // grid.interval).searchsorted([start, end])
                if first < stop:
                    take(times[first:stop], rows[first:stop].copy("F"))

    # ---- Sealing

    def _first_window_in_use(self, time: int) -> int:
        """The first window that a sender which has come to this time may still have readings for."""
        length = self.grid.interval * self.grid.window_ticks
        return self.grid.window_of(time - max(GRACE, min(_MARGIN, length)))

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
                self._state.live_from = int(times[-1])
            block, number = fill(times, rows, carry, ()), lanes[which].state.n_blocks
            counters = lanes[which].tally(block)
            lanes[which].append_block(block, sealed_rows(self.definition, block, marks, base, counters))
        kept = SealedWindow(
            which, number, window.touched_after, window.hold, window.has_stops, len(values), marks.to_bytes()
        )
        kept.save(self._transaction, self.definition, window.number, self.windows.usage)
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
