"""Users' rows as a matrix of float64, or a refusal that says which value is wrong."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from ..errors import BadRowError
from .arrays import Floats


def as_rows(rows: Any) -> Floats:
    """A flat sequence is one row. None, pandas' NA and masked values become NaN; text is never read as a number."""
    try:
        array = np.asarray(rows)
    except ValueError:
        raise BadRowError("the rows differ in length") from None
    if array.ndim not in (1, 2):
        raise BadRowError(f"need a row or a table of rows, found {array.ndim} dimensions")
    if array.dtype.kind in "mM":
        raise BadRowError("need numbers, found times")
    if array.dtype.kind not in "biuf":
        cells = np.atleast_2d(np.asarray(rows, dtype=object))
        array = np.array([_number(cell, place) for place, cell in np.ndenumerate(cells)]).reshape(array.shape)
    with np.errstate(over="ignore"):
        values = array.astype(np.float64, copy=False)
    if any(isinstance(part, np.ma.MaskedArray) for part in (rows if isinstance(rows, list | tuple) else [rows])):
        values = np.where(np.ma.getmaskarray(np.ma.array(rows)), np.nan, values)
    return values if values.ndim == 2 else values.reshape(min(1, len(values)), len(values))


def _number(cell: object, place: tuple[int, ...]) -> float:
    if cell is None or type(cell).__name__ == "NAType":
        return np.nan
    if isinstance(cell, Real | Decimal | np.bool_):
        try:
            return float(cell)
        except OverflowError:
            return np.inf
    found = "text" if isinstance(cell, str | bytes) else type(cell).__name__
    raise BadRowError(f"rows[{place[0]}][{place[1]}]: need a number, found {found}")
