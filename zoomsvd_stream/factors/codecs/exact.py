"""The codec that loses nothing. It is used at `energy=1`, and where the svd codec would be no smaller.

NUMBERS is the first row, as float64, and then a byte for each sensor that says whether it varies. BODY is the columns
that vary, as float64. RUNS and LOADINGS are empty.
"""

import numpy as np

from ..block import ExactBlock
from ..summary import Summary
from .sections import BODY, HEADER, NUMBERS, join, read_gaps, read_times

TAG = -1


def encode(block: ExactBlock, summary: Summary) -> bytes:
    values, varies = block.rows(0, block.n_rows), summary.varies
    return join(block, TAG, 0, values[0].tobytes() + varies.tobytes(), b"", b"", values[:, varies].tobytes("F"))


def decode(record: bytes) -> ExactBlock:
    n_rows, width, _, _, *starts = HEADER.unpack_from(record)
    values = np.empty((n_rows, width), order="F")
    values[:] = np.frombuffer(record, np.float64, width, starts[NUMBERS])
    varies = np.frombuffer(record, np.bool_, width, starts[NUMBERS] + 8 * width)
    values[:, varies] = np.frombuffer(record[starts[BODY] :]).reshape(-1, n_rows).T
    return ExactBlock(read_times(record, starts, n_rows), values, read_gaps(record, starts, n_rows, width))
