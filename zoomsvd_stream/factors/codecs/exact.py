"""Format 1's codec that loses nothing. It is only read now.

NUMBERS is the first row, as float64, and then a byte for each sensor that says whether it varies. BODY is the columns
that vary, as float64. RUNS and LOADINGS are empty.
"""

import numpy as np

from ..block import ExactBlock
from .sections import BODY, NUMBERS, read_gaps, read_header, read_times

TAG = -1


def decode(record: bytes) -> ExactBlock:
    n_rows, width, _, starts = read_header(record)
    values = np.empty((n_rows, width), order="F")
    values[:] = np.frombuffer(record, np.float64, width, starts[NUMBERS])
    varies = np.frombuffer(record, np.bool_, width, starts[NUMBERS] + 8 * width)
    values[:, varies] = np.frombuffer(record[starts[BODY] :]).reshape(-1, n_rows).T
    return ExactBlock(read_times(record, starts, n_rows), values, read_gaps(record, starts, n_rows, width))
