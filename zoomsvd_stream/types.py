"""Names for the array types in use. The kernels want every matrix stored by columns (Fortran order)."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

# A spread below this counts as none, because its reciprocal could overflow.
NEGLIGIBLE = 1e-280
