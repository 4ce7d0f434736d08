from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..decode.decoder import RowRun
from ..kernels.linalg import Floats

# The classes of `storage`, which is above this module.
_Definition: TypeAlias = Any
_GridWriter: TypeAlias = Any
_RawRows: TypeAlias = Any
_Snapshot: TypeAlias = Any
_StreamWriter: TypeAlias = Any
_Transaction: TypeAlias = Any

_Ints: TypeAlias = NDArray[np.int64]
_Columns: TypeAlias = slice | _Ints
_Sensors: TypeAlias = tuple[str, ...] | None

SPARE_ROWS: int

@dataclass
class LaneState:
    n_blocks: int = 0
    summary_bytes: int = 0
    factor_bytes: int = 0
    freed_bytes: int = 0
    n_open: int = 0
    open_first: int = 0
    open_last: int = 0

@dataclass
class State:
    n_rows: int = 0
    first_time: int = 0
    last_time: int = 0
    live_from: int = 0
    lanes: tuple[LaneState, LaneState] = ...
    n_removed: int = 0
    retained_to: int = 0
    @property
    def next_row(self) -> int: ...
    @staticmethod
    def load(snapshot: _Snapshot, definition: _Definition) -> State: ...
    def save(self, transaction: _Transaction, definition: _Definition) -> None: ...
    def is_retention_due(self, age: int, now: int) -> bool: ...

def read_chunks(
    snapshot: _Snapshot, prefix: bytes, row: int, end: int, width: int
) -> tuple[list[int], list[bytes | memoryview]] | None: ...

class NewRows:
    count: int
    def __init__(self, lane: LaneState, prefix: bytes) -> None: ...
    def add(self, piece: tuple[_Ints, Floats, _Columns]) -> None: ...
    def take(self) -> list[_RawRows]: ...
    def store(self, transaction: _Transaction, width: int) -> None: ...

def as_readings(times: _Ints, values: Floats, columns: _Columns) -> tuple[_Ints, _Ints, Floats]: ...

class StreamUpdater:
    transaction: _Transaction
    definition: _Definition
    state: State
    new_rows: NewRows
    grid: _GridWriter | None
    derives_rows: bool
    has_split: bool
    def __init__(self, transaction: _Transaction, definition: _Definition) -> None: ...
    def append(self, times: _Ints, values: Floats, columns: _Columns) -> None: ...
    def add_rows(self, times: _Ints, values: Floats, columns: _Columns) -> None: ...

class Slot:
    stream: _StreamWriter
    columns: _Columns
    to_merge: _Sensors
    def __init__(self, stream: _StreamWriter, columns: _Columns | None, to_merge: _Sensors = None) -> None: ...

def columns_of(definition: _Definition, sensors: _Sensors, width: int) -> _Columns | None: ...
def rows_made(settings: Any, times: _Ints) -> int: ...
def sift(
    runs: list[RowRun], find: Callable[[str], _Definition | None], reserved: Iterable[str]
) -> tuple[list[RowRun], int]: ...

class Updater:
    transaction: _Transaction
    found: dict[str, _Definition | None]
    streams: dict[str, _StreamWriter]
    deriving: list[_StreamWriter]
    def __init__(
        self,
        transaction: _Transaction,
        find_stored: Callable[[_Snapshot, str], _Definition | None],
        new_stream: type[StreamUpdater],
    ) -> None: ...
    def find(self, name: str) -> _Definition | None: ...
    def stream_of(self, definition: _Definition) -> _StreamWriter: ...
    def admit(self, name: str, sensors: _Sensors, width: int, defaults: Any, timed: bool | None = True) -> Slot: ...
    def append(self, slot: Slot, times: _Ints, values: Floats) -> None: ...
    def append_readings(self, slot: Slot, times: _Ints, columns: _Ints, values: Floats) -> None: ...
    def append_runs(self, runs: list[RowRun], settings_of: Callable[[str], Any]) -> set[int]: ...
    def flush_streams(self, now: int, observer: Any) -> None: ...
