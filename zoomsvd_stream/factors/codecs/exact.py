"""Format 1's codec that loses nothing. It is only read now.

NUMBERS is the first row, as float64, and then a byte for each sensor that says whether it varies. BODY is the columns
that vary, as float64. RUNS and LOADINGS are empty.
"""

import numpy as np

from ..block import ExactBlock
from .sections import BODY, NUMBERS, Sections

TAG = -1


def decode(record: bytes) -> ExactBlock:
    sections = Sections(record)
    n_rows, width, starts = sections.n_rows, sections.width, sections.starts
    values = np.empty((n_rows, width), order="F")
    values[:] = np.frombuffer(record, np.float64, width, starts[NUMBERS])
    varies = np.frombuffer(record, np.bool_, width, starts[NUMBERS] + 8 * width)
    values[:, varies] = np.frombuffer(record[starts[BODY] :]).reshape(-1, n_rows).T
    return ExactBlock(sections.times(), values, sections.gaps())
