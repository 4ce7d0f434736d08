import numpy as np
from numpy.typing import NDArray

from .linalg import Floats

def fill_gaps(rows: Floats, limit: float, carried: Floats, carried_from: int) -> NDArray[np.bool_] | None: ...
def count_gaps(gaps: NDArray[np.bool_], start: int, stop: int) -> Floats: ...
