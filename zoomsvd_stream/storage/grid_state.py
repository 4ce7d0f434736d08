"""Where a stream's grid stands, and its arithmetic.

A *tick* is a time divided by the interval, rounded down. A *window* is `block_size` ticks, and becomes one block.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .._ext.grid.layouts import LATEST, NEVER
from . import schema
from .catalog import Definition, State
from .transaction import Snapshot, Transaction


@dataclass(slots=True)
class GridState:
    """What the grid of a stream with an interval carries from one commit to the next. Times are in nanoseconds."""

    interval: int
    window_ticks: int
    front: int = NEVER  # the time of the latest reading. No row is later
    complete_to: int = NEVER  # the rows before this tick have been offered for alerts
    n_readings: int = 0
    patience: int = 0  # a window is sealed only once this many readings have come for others
    patient_until: int = 0  # by the wall clock; then the patience is 0 again
    # The first and the last of the rows that the stream had before this grid. It makes no row among those.
    older_first: int = 0
    older_last: int = -1
    reach: int = 0  # in ticks: the longest hold that it has had
    latest: bytearray = field(default_factory=bytearray)

    @classmethod
    def load(cls, snapshot: Snapshot, definition: Definition) -> "GridState":
        interval, window_ticks = definition.settings.interval, definition.settings.block_size
        assert interval is not None
        if (record := snapshot.get(definition.prefix + schema.GRID)) is not None:
            latest = bytearray(record[schema.GRID_VALUE.size :])
            return cls(interval, window_ticks, *schema.GRID_VALUE.unpack_from(record), latest=latest)  # type: ignore[misc]
        grid = cls(interval, window_ticks)
        if (state := State.load(snapshot, definition)).n_rows:
            grid.older_first, grid.older_last = state.first_time, state.last_time
        return grid

    def save(self, transaction: Transaction, definition: Definition) -> None:
        pace = self.n_readings, self.patience, self.patient_until
        head = schema.GRID_VALUE.pack(
            self.front, self.complete_to, *pace, self.older_first, self.older_last, self.reach
        )
        transaction.put(definition.prefix + schema.GRID, head + self.latest)

    def sensors(self) -> NDArray[np.void]:
        """A copy of each sensor's Latest. Sensors that were added since the last reading have none."""
        return np.frombuffer(bytes(self.latest), LATEST)

    @property
    def front_tick(self) -> int:
        return self.front // self.interval

    def window_of(self, time: int) -> int:
        return time // self.interval // self.window_ticks

    def start(self, window: int) -> int:
        """The window's first tick."""
        return window * self.window_ticks

    def end_time(self, window: int) -> int:
        return self.start(window + 1) * self.interval

    def row_runs(self, window: int, edges: list[int]) -> list[range]:
        """The ticks that have rows, given the runs of the window's ticks that have a value."""
        start, end = self.start(window), self.front_tick + 1
        runs = [range(start + a, min(start + b, end)) for a, b in zip(edges[::2], edges[1::2], strict=True)]
        if self.older_first <= self.older_last:
            first, last = self.older_first // self.interval, self.older_last // self.interval
            before = [range(run.start, min(run.stop, first)) for run in runs]
            runs = before + [range(max(run.start, last + 1), run.stop) for run in runs]
        return [run for run in runs if run]


def window_key(definition: Definition, kind: bytes, window: int) -> bytes:
    return definition.prefix + kind + schema.WINDOW_KEY.pack(window + 2**63)


def window_in(key: bytes, definition: Definition) -> int:
    """The number of the window that a key from `window_key` is about."""
    return int(schema.WINDOW_KEY.unpack_from(key, len(definition.prefix) + 1)[0]) - 2**63
