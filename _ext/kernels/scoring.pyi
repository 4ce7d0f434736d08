import numpy as np
from numpy.typing import NDArray

from .linalg import Floats

class ScoringKernel:
    def __init__(
        self,
        table: Floats,
        weights: Floats,
        precision: Floats,
        shift_weights: Floats,
        limits: tuple[float, float, float],
        past: Floats,
        last: Floats,
        max_value: float,
    ) -> None: ...
    def score(self, rows: Floats, keep_all: bool) -> tuple[Floats, NDArray[np.bool_], Floats]: ...
