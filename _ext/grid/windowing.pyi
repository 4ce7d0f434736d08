from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..updater.updater import LaneState, State

# The classes of `storage`, which is above this module.
_Definition: TypeAlias = Any
_Snapshot: TypeAlias = Any
_Transaction: TypeAlias = Any

_Ints: TypeAlias = NDArray[np.int64]
_Floats: TypeAlias = NDArray[np.float64]

GRACE: int
QUIET: int

class GridState:
    interval: int
    window_ticks: int
    front: int
    complete_to: int
    n_readings: int
    patience: int
    patient_until: int
    older_first: int
    older_last: int
    reach: int
    latest: bytearray
    @staticmethod
    def load(snapshot: _Snapshot, definition: _Definition) -> GridState: ...
    def save(self, transaction: _Transaction, definition: _Definition) -> None: ...
    def sensors(self) -> NDArray[np.void]: ...
    @property
    def front_tick(self) -> int: ...
    def window_of(self, time: int) -> int: ...
    def start(self, window: int) -> int: ...
    def end_time(self, window: int) -> int: ...
    def row_runs(self, window: OpenWindow) -> list[tuple[int, int]]: ...
    def extent(self, window: OpenWindow) -> LaneState: ...

def window_key(definition: _Definition, kind: bytes, window: int) -> bytes: ...
def window_in(key: bytes, definition: _Definition) -> int: ...

class OpenWindow:
    number: int
    touched_at: int
    touched_after: int
    n_chunks: int
    n_bytes: int
    hold: int
    is_reopened: bool
    has_stops: bool
    edges: NDArray[np.int32]
    unsaved: bytes
    def __init__(self, number: int) -> None: ...
    def save(self, transaction: _Transaction, definition: _Definition, usage: LaneState) -> None: ...

def load_windows(snapshot: _Snapshot, definition: _Definition) -> dict[int, OpenWindow]: ...

class GridUpdater:
    transaction: _Transaction
    definition: _Definition
    state: State
    grid: GridState
    open: dict[int, OpenWindow]
    n_sealed: int
    has_single_readings: bool
    refused: set[int]
    def __init__(self, transaction: _Transaction, definition: _Definition, state: State) -> None: ...
    def add(self, times: _Ints, columns: _Ints, values: _Floats) -> None: ...
    def flush(self, now: int, take: Callable[[_Ints, _Floats], None] | None = None) -> None: ...
    def first_window_in_use(self, time: int) -> int: ...
