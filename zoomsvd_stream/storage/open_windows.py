"""The windows of a grid that are not sealed. They are stored as readings, and made into rows when these are needed."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._ext.grid import painting
from .._ext.grid.windowing import OpenWindow as OpenWindow
from .._ext.grid.windowing import load_windows
from ..factors.block import Block, ExactBlock
from ..factors.codecs import decode_block
from ..factors.filling import NO_CARRY, Carry, carry_from, fill
from ..factors.summary import LOSS, Summary
from ..types import Floats, Ints
from . import schema
from .catalog import Definition, LaneState, State
from .grid_state import GridState, window_key
from .lane import Lane, RawRows
from .transaction import Snapshot, Transaction, damaged
from .window_marks import Marks, SealedWindow, write_counted

_CARRIED_WINDOWS = 8  # gaps are filled across this many open windows, as each must be made to fill the next


class Painted(NamedTuple):
    """A window's first ticks."""

    values: Floats  # a row for each sensor, with NaN for a gap
    marks: Marks
    base: Block | None  # the block that it was before it was reopened


class Windows:
    """Reads a stream's open windows as of one snapshot."""

    def __init__(
        self,
        snapshot: Snapshot,
        definition: Definition,
        grid: GridState | None = None,
        loaded: dict[int, OpenWindow] | None = None,
    ) -> None:
        self.snapshot, self.definition = snapshot, definition
        self.grid = grid or GridState.load(snapshot, definition)
        self.open = load_windows(snapshot, definition) if loaded is None else loaded

    def readings(self, window: OpenWindow) -> bytes:
        """Those that count, sorted by sensor and tick."""
        chunks = self.snapshot.scan(self.key(schema.READINGS, window)) if window.n_chunks else ()
        joined = b"".join([*(chunk for _, chunk in chunks), window.unsaved])
        if len(joined) != window.n_bytes + len(window.unsaved):
            raise damaged(f"an open window of the stream {self.definition.name!r:.200} lacks readings")
        return painting.resolve(joined, len(self.definition.sensors), self._n_ticks(window, 0))

    def paint(self, window: OpenWindow, ahead: int = 0) -> Painted:
        """The window's values, up to so many ticks `ahead` of the stream's latest reading."""
        painted = self.base(window, self._n_ticks(window, ahead))
        painting.paint(self.readings(window), painted.values, *painted.marks)
        return painted

    def base(self, window: OpenWindow, n_ticks: int) -> Painted:
        """What the window had when it was last sealed."""
        definition, grid = self.definition, self.grid
        values = np.full((len(definition.sensors), n_ticks), np.nan)
        sealed = SealedWindow.load(self.snapshot, definition, window.number)
        marks = sealed.marks(definition) if sealed else Marks.none(len(values), grid.window_ticks)
        if not window.is_reopened:
            return Painted(values, marks, None)
        block = decode_block(self.snapshot.require(self.key(schema.REOPENED, window)).tobytes())
        stored = block.rows(0, block.n_rows, clip=True).T
        ticks = block.times() // grid.interval - grid.start(window.number)
        values[: block.width, ticks] = stored if (gaps := block.gaps()) is None else np.where(gaps, np.nan, stored)
        return Painted(values, marks, block)

    def rows(self, window: OpenWindow, values: Floats) -> tuple[Ints, Floats]:
        """The times and the rows among a window's painted values, with NaN for a gap."""
        ticks = np.concatenate([np.zeros(0, np.int64), *(np.arange(*run) for run in self.grid.row_runs(window))])
        return ticks * self.grid.interval, values.take(ticks - self.grid.start(window.number), axis=1).T

    def key(self, kind: bytes, window: OpenWindow) -> bytes:
        return window_key(self.definition, kind, window.number)

    def _n_ticks(self, window: OpenWindow, ahead: int) -> int:
        """A window can be long, and nothing has to be worked out beyond the latest reading."""
        return min(self.grid.window_ticks, self.grid.front_tick - self.grid.start(window.number) + 1 + ahead)


class WindowWriter(Windows):
    """Changes open windows within one transaction. Their bytes are counted in `usage`, which the caller saves."""

    def __init__(
        self,
        transaction: Transaction,
        definition: Definition,
        grid: GridState,
        usage: LaneState,
        loaded: dict[int, OpenWindow] | None = None,
    ) -> None:
        super().__init__(transaction, definition, grid, loaded)
        self._transaction, self.usage = transaction, usage

    def find_edges(self, window: OpenWindow) -> None:
        """Work out from all its readings which ticks have a value, or will once a later reading comes."""
        window.edges = edges_of(self.paint(window, self.grid.reach).values)

    def save(self, window: OpenWindow) -> None:
        window.save(self._transaction, self.definition, self.usage)

    def replace_readings(self, window: OpenWindow, readings: bytes) -> None:
        """The caller must save or delete the window."""
        if window.n_chunks:
            self._transaction.delete_all(self.key(schema.READINGS, window))
        self.usage.freed_bytes += window.n_bytes
        window.n_chunks, window.n_bytes, window.unsaved = 0, 0, readings

    def replace_base(self, window: OpenWindow, block: bytes | None) -> None:
        if block or window.is_reopened:
            write_counted(self._transaction, self.key(schema.REOPENED, window), block, self.usage)
        window.is_reopened = block is not None

    def delete(self, window: OpenWindow) -> None:
        self.replace_readings(window, b"")
        self.replace_base(window, None)
        self._transaction.delete(self.key(schema.WINDOW, window))
        del self.open[window.number]


def edges_of(values: Floats) -> NDArray[np.int32]:
    """The start and the end of each run of ticks at which some sensor has a value."""
    has_value = ~np.isnan(values).all(axis=0)
    return np.flatnonzero(np.diff(has_value, prepend=False, append=False)).astype(np.int32)


class WindowLane(Lane):
    """An open window as queries see it: a lane that has open rows and nothing else."""

    def __init__(self, windows: Windows, window: OpenWindow, before: Lane | None) -> None:
        super().__init__(windows.snapshot, windows.definition, schema.LIVE, windows.grid.extent(window))
        self._windows, self._window, self._before = windows, window, before

    def open_block(self) -> ExactBlock:
        values, _, base = self._windows.paint(self._window)
        times, rows = self._windows.rows(self._window, values)
        block = fill(times, rows, self.carry() if np.isnan(rows[0]).any() else NO_CARRY, ())
        return block if base is None else _Reopened(block, base)

    def open_rows(self) -> Iterator[RawRows]:
        times, rows = self._windows.rows(self._window, self._windows.paint(self._window).values)
        yield RawRows(times, rows, slice(rows.shape[1]))

    def carry(self) -> Carry:
        if isinstance(self._before, WindowLane):
            return self._before.last_row
        return self._before.carry() if self._before else NO_CARRY

    @cached_property
    def last_row(self) -> Carry:
        return carry_from(self.open_block())


def window_lanes(snapshot: Snapshot, definition: Definition, state: State) -> list[Lane]:
    """A lane for each open window that has rows, in order of time."""
    if not definition.settings.interval:
        return []
    windows = Windows(snapshot, definition)
    lanes: list[Lane] = []
    newest = [Lane(snapshot, definition, schema.LIVE, state.lanes[schema.LIVE])]  # and the windows that follow it
    for window in windows.open.values():
        is_next = len(newest) <= _CARRIED_WINDOWS and not window.is_reopened
        is_next &= not newest[0].state.n_blocks or windows.grid.end_time(window.number) > state.live_from
        if (lane := WindowLane(windows, window, newest[-1] if is_next else None)).state.n_open:
            lanes.append(lane)
            if is_next:
                newest.append(lane)
    return lanes


class _Reopened(ExactBlock):
    """Rows of which some values come from a block, and so have that block's errors."""

    def __init__(self, block: ExactBlock, base: Block) -> None:
        super().__init__(block.times(), block.rows(0, block.n_rows), block.gaps())
        self._peak, self._loss = np.zeros((2, self.width))
        self._peak[: base.width] = base.errors(0, base.n_rows)
        if self._peak.any():
            self._loss[: base.width] = base.summary(0, base.n_rows).loss
        if (gaps := block.gaps()) is not None:  # a filled gap repeats the error of the value before it
            self._loss[gaps.any(axis=1)] = np.inf

    def summary(self, start: int, stop: int) -> Summary:
        summary = super().summary(start, stop)
        summary.table[:, LOSS] = np.minimum(self._loss, self._peak * math.sqrt(stop - start))
        return summary

    def errors(self, start: int, stop: int) -> Floats:
        return self._peak.copy()
