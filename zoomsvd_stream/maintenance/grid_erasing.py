"""What an erasure does to a grid besides removing values: it ends their hold, and the readings are forgotten."""

import time
from dataclasses import replace

import numpy as np

from .._ext.grid.layouts import READING
from .._ext.grid.routing import MIXED
from ..factors.filling import NO_CARRY, fill
from ..storage import schema
from ..storage.catalog import Definition, State
from ..storage.grid_state import GridState, window_in
from ..storage.grid_writer import sealed_rows
from ..storage.lane import TreeNode
from ..storage.open_windows import OpenWindow, WindowWriter
from ..storage.transaction import Transaction
from ..storage.window_marks import NO_BLOCK, Marks, SealedWindow, window_of_block, write_counted
from ..types import Ints, Mask


class GridEraser:
    """Erases the `chosen` sensors in the rows from `start` up to `end`, within one transaction."""

    def __init__(
        self, transaction: Transaction, definition: Definition, state: State, start: int, end: int, chosen: Mask
    ) -> None:
        self._transaction, self._definition, self._usage = transaction, definition, state.lanes[schema.LIVE]
        self._grid, self._chosen = GridState.load(transaction, definition), chosen
        self._start, self._end = -(-start // self._grid.interval), -(-end // self._grid.interval)  # in ticks

    def reaches(self, node: TreeNode) -> bool:
        """Whether the node may have erased values, values that are held from those, or gaps filled from either."""
        grid = self._grid
        end = self._end + grid.reach + grid.window_ticks
        return node.first_time < end * grid.interval and node.last_time >= self._start * grid.interval

    def erase_marks(self, lane: int, block: TreeNode, times: Ints) -> Mask | None:
        """Returns which values of a block become gaps, with a row for each time. None unless the grid made it."""
        if self._start == self._end or not (found := window_of_block(self._transaction, self._definition, lane, block)):
            return None
        window, sealed = found
        gone = self._erase_in(window, sealed, sealed.marks(self._definition))
        return gone[:, times // self._grid.interval - self._grid.start(window)].T

    def erase_open_windows(self) -> None:
        """Also ends the holds that are running. It is safe to repeat."""
        if self._start == self._end:
            return
        grid = self._grid
        windows = WindowWriter(self._transaction, self._definition, grid, self._usage)
        for window in list(windows.open.values()):
            if self._reaches_window(window.number):
                self._erase_in_window(windows, window)
        self._erase_in_empty_windows()
        if self._chosen.all() and self._start <= grid.front_tick < self._end:
            self._turn_back_front(windows)
        latest = grid.sensors().copy()
        ticks = latest["time"] // grid.interval
        ended = self._chosen[: len(latest)] & (ticks < self._end)
        latest["until"][ended] = np.minimum(latest["until"][ended], self._start - 1)
        # In place of an erased reading comes the end of a hold, early enough for its successors to count as in order.
        erased = ended & (ticks >= min(self._start, grid.front_tick + 1))
        latest["time"][erased], latest["value"][erased] = min(self._start * grid.interval - 1, grid.front), np.nan
        latest["until"][erased] = latest["time"][erased] // grid.interval
        if grid.front_tick < self._start - 1 and (newest := windows.open.get(grid.window_of(grid.front))):
            # The erasure lies ahead of the front, so the readings before it are the latest again, and are still held.
            readings, start = np.frombuffer(windows.readings(newest), READING), grid.start(newest.number)
            last = readings[np.diff(readings["column"], append=-1) != 0]
            last = last[erased[last["column"]]]
            latest["time"][last["column"]] = (start + last["tick"].astype(np.int64)) * grid.interval
            latest["until"][last["column"]] = start + last["until"].astype(np.int64)
            latest["value"][last["column"]] = last["value"]
        grid.latest = bytearray(latest.tobytes())
        grid.save(self._transaction, self._definition)

    def _reaches_window(self, window: int) -> bool:
        return self._start < self._grid.start(window + 1) and self._grid.start(window) < self._end + self._grid.reach

    def _erase_in_empty_windows(self) -> None:
        """A window that was sealed without rows has marks, and no block by which the erasure would find it."""
        transaction, definition = self._transaction, self._definition
        numbers = [
            window_in(key, definition) for key, _ in transaction.scan_unchecked(definition.prefix + schema.MARKS)
        ]
        for window in filter(self._reaches_window, numbers):
            if (sealed := SealedWindow.load(transaction, definition, window)) and sealed.block == NO_BLOCK:
                self._erase_in(window, sealed, sealed.marks(definition))

    def _erase_in(self, window: int, sealed: SealedWindow, marks: Marks) -> Mask:
        gone = marks.erase(*self._ticks_in(window), self._chosen)
        sealed = replace(sealed, hold=MIXED, width=len(gone), packed=marks.to_bytes())
        sealed.save(self._transaction, self._definition, window, self._usage)
        return gone

    def _erase_in_window(self, windows: WindowWriter, window: OpenWindow) -> None:
        start, end = self._ticks_in(window.number)
        readings = np.frombuffer(windows.readings(window), READING).copy()
        ended = self._chosen[readings["column"]] & (readings["tick"] < end)
        readings["until"][ended] = np.minimum(readings["until"][ended], start - 1)
        windows.replace_readings(window, readings[~ended | (readings["tick"] < start)].tobytes())
        if sealed := SealedWindow.load(self._transaction, self._definition, window.number):
            values, marks, base = windows.base(window, self._grid.window_ticks)
            values[self._erase_in(window.number, sealed, marks)] = np.nan
            record = None
            if len(ticks := np.flatnonzero(~np.isnan(values).all(axis=0))):
                times = (self._grid.start(window.number) + ticks) * self._grid.interval
                block = fill(times, values.take(ticks, axis=1).T, NO_CARRY, ())
                record = sealed_rows(self._definition, block, marks, base).record
            windows.replace_base(window, record)
        window.hold = MIXED
        windows.find_edges(window)
        windows.save(window)

    def _turn_back_front(self, windows: WindowWriter) -> None:
        """The latest readings are gone. If they came from a clock that is ahead, so are the rows held up to them."""
        grid = self._grid
        front = min(self._start * grid.interval - 1, time.time_ns())
        for window in windows.open.values():
            if grid.end_time(window.number) > front:
                ticks = np.frombuffer(windows.readings(window), READING)["tick"]
                if (last := int(ticks.max(initial=-1))) >= 0:
                    front = max(front, (grid.start(window.number) + last + 1) * grid.interval - 1)
        for window in list(windows.open.values()):
            if window.number > grid.window_of(front):
                write_counted(self._transaction, windows.key(schema.MARKS, window), None, self._usage)
                windows.delete(window)
        grid.front = min(grid.front, front)
        grid.complete_to = min(grid.complete_to, grid.front_tick + 1)

    def _ticks_in(self, window: int) -> tuple[int, int]:
        """The erased ticks, counted from a window's start. Those far outside it are cut off, to fit in 32 bits."""
        start, limit = self._grid.start(window), 2**30
        return min(max(self._start - start, -limit), limit), min(max(self._end - start, -limit), limit)
