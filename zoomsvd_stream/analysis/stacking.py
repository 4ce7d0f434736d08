"""Something for each row of a range, made block by block and put in time order."""

from collections.abc import Callable

import numpy as np

from ..factors.arrays import Floats, Ints
from ..storage.ranges import Piece, Span
from .source import Source


def stack(
    source: Source, span: Span, shape: tuple[int, int], make: Callable[[Piece, Floats], None]
) -> tuple[Ints, Floats]:
    """The range's times, and the matrix of which `make` has written each piece's rows."""
    source.reserve(shape[0] * (shape[1] + 1))
    times, matrix = np.empty(shape[0], np.int64), np.empty(shape, order="F")
    row, ordered = 0, True
    for piece in source.pieces(span):
        block, start, stop = piece
        rows = slice(row, row + stop - start)
        times[rows] = block.times()[start:stop]
        ordered = ordered and not (row and times[row] < times[row - 1])
        make(piece, matrix[rows])
        row = rows.stop
    if not ordered:
        order = np.argsort(times, kind="stable")
        for column in (times, *matrix.T):  # one at a time, so that there is never a second matrix
            column[:] = column[order]
    return times, matrix
