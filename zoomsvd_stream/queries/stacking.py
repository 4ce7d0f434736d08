"""Something for each row of a range, made block by block and put in time order."""

from collections.abc import Callable

import numpy as np

from ..storage.ranges import Piece, Span
from ..types import Floats, Ints
from .context import QueryContext


def stack(
    context: QueryContext,
    span: Span,
    shape: tuple[int, int],
    make: Callable[[Piece, Floats], None],
    finish: Callable[[], None] = lambda: None,
) -> tuple[Ints, Floats]:
    """The range's times and a matrix of `shape`, both in time order.

    `make` writes each piece's rows of the matrix, at once or by the time that `finish` returns.
    """
    context.reserve(shape[0] * (shape[1] + 1))
    times, matrix = np.empty(shape[0], np.int64), np.empty(shape, order="F")
    first_rows, row = [], 0
    for piece in context.pieces(span):
        block, start, stop = piece
        rows = slice(row, row + stop - start)
        times[rows] = block.times()[start:stop]
        make(piece, matrix[rows])
        first_rows.append(row)
        row = rows.stop
    finish()
    joins = np.array(first_rows[1:], np.intp)
    if (times[joins] < times[joins - 1]).any():  # each piece is in order, but blocks overlap if rows came late
        order = np.argsort(times, kind="stable")
        for column in (times, *matrix.T):  # one at a time, so that there is never a second matrix
            column[:] = column[order]
    return times, matrix
