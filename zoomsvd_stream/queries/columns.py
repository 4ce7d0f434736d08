"""Given or stored rows, with the columns that a query or a baseline wants."""

import numpy as np

from ..factors.filling import blank
from ..storage.ranges import Piece
from ..types import Floats, Ints


def aligned(values: Floats, columns: list[int], sentinels: tuple[float, ...] = ()) -> Floats:
    """The values' `columns`, with NaN for a column of -1 and for a value that marks a gap."""
    if sentinels or columns != list(range(values.shape[1])):
        values = values.take(columns, axis=1)
        values[:, np.less(columns, 0)] = np.nan
        blank(values, sentinels)
    return values


def stored_rows(piece: Piece, columns: Ints, filled: bool) -> Floats:
    """A piece's rows, with NaN for a sensor that its block lacks.

    Unless `filled`, gaps are NaN too, and the values are clipped to the block's true minimum and maximum.
    """
    block, start, stop = piece
    rows = block.rows(start, stop, clip=not filled)
    if not filled and (gaps := block.gaps()) is not None:
        rows = np.where(gaps[:, start:stop].T, np.nan, rows)
    return aligned(rows, np.where(columns < block.width, columns, -1).tolist())
