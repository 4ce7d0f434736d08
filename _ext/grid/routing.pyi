import numpy as np
from numpy.typing import NDArray

MIXED: int
NO_HOLD: int

class Arrivals:
    hold: int
    has_stops: bool
    def record(self) -> bytes: ...

class Router:
    front: int
    last_arrived: int
    n_readings: int
    def __init__(
        self, latest: bytearray, front: int, interval: int, window_ticks: int, hold: int, reach: int, largest: float
    ) -> None: ...
    def widen(self, width: int) -> None: ...
    def add(
        self,
        times: NDArray[np.int64],
        columns: NDArray[np.int64],
        values: NDArray[np.float64],
        ends: NDArray[np.int64] | None = None,
    ) -> None: ...
    def finish(self) -> dict[int, Arrivals]: ...

def to_rates(
    times: NDArray[np.int64],
    columns: NDArray[np.int64],
    values: NDArray[np.float64],
    is_counter: bytes,
    counts: bytearray,
    largest: float,
) -> None: ...
