import numpy as np
from numpy.typing import NDArray

from ..kernels.linalg import Floats

def group_size(width: int) -> int: ...

class RunningFactor:
    width: int
    n_rows: int
    triangle: Floats
    table: Floats  # once rows have been folded into a summary
    rotations: list[tuple[Floats, int]]
    def __init__(
        self, width: int, rotations: list[tuple[Floats, int]] | None = None, triangle: Floats | None = None
    ) -> None: ...
    def fold(self, rows: Floats, gaps: NDArray[np.bool_] | None = None, spare: int = 0) -> int: ...
    def summary_with(
        self, rows: Floats, gaps: NDArray[np.bool_] | None, start: int, stop: int
    ) -> tuple[int, Floats, Floats]: ...
    def rotation_with(self, rows: Floats) -> tuple[Floats, Floats]: ...
    def to_bytes(self) -> bytes: ...
    @staticmethod
    def from_bytes(record: bytes, n_rows: int, height: int, width: int) -> RunningFactor: ...
