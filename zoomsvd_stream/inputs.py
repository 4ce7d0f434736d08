"""Checking and converting the rows, times and names that a caller gives to `Stream.append` or `Publisher.publish`."""

import time
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from .errors import BadRequestError, BadRowError
from .limits import MAX_FUTURE_NANOSECONDS
from .times import all_to_nanoseconds, anchored, format_time
from .types import Floats, Ints


def as_rows(rows: Any) -> Floats:
    """The rows as a float64 matrix, or BadRowError. A flat sequence is one row.

    None, pandas' NA and masked values become NaN. Text is never read as a number.
    """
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


def given_rows(rows: Any, times: Any, sensors: Iterable[str] | None) -> tuple[Floats, Any, tuple[str, ...] | None]:
    """The values, the times as they were given, and the names. A DataFrame or a Series may bring all three."""
    if hasattr(rows, "to_frame") and hasattr(rows, "iloc") and not hasattr(rows, "columns"):
        rows = _from_series(rows)
    if hasattr(rows, "columns") and hasattr(rows, "index"):
        rows, times, sensors = _from_frame(rows, times, sensors)
    return as_rows(rows), times, None if sensors is None else sensor_names(sensors)


def sensor_names(sensors: Iterable[str]) -> tuple[str, ...]:
    """The names as a tuple, or BadRequestError unless they are an ordered collection of strings."""
    if isinstance(sensors, str | bytes | set | frozenset) or not isinstance(sensors, Iterable):  # a set has no order
        raise BadRequestError(f"sensors must be a list of names, not {sensors!r:.60}")
    names = list(sensors)
    for name in names:
        if not isinstance(name, str):
            raise BadRequestError(f"a sensor's name must be text, not {name!r:.60}")
    return tuple(map(str, names))  # numpy has its own kind of str


def _from_series(series: Any) -> Any:
    """A Series indexed by times is one sensor's column. One indexed by names is a row, whose name may be its time."""
    import pandas as pd

    if isinstance(series.index, pd.DatetimeIndex | pd.PeriodIndex):
        return series.to_frame()
    return series if series.index.dtype.kind in "iu" else series.to_frame().T


def _from_frame(frame: Any, times: Any, sensors: Iterable[str] | None) -> tuple[Floats, Any, Iterable[str] | None]:
    """A DataFrame's values. Its index gives the times, and its columns the names, unless the caller gave them."""
    import pandas as pd

    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if times is None and isinstance(index, pd.DatetimeIndex):
        times = index
    # Columns that pandas numbered itself are not names.
    if sensors is None and not frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        sensors = [str(name) for name in frame.columns]
    return _frame_values(frame), times, sensors


def _frame_values(frame: Any) -> Any:
    if set(frame.dtypes) == {np.dtype(np.float64)}:
        return frame.to_numpy()  # which seldom needs a copy
    values = np.empty(frame.shape, order="F")
    for position, (name, column) in enumerate(frame.items()):
        try:
            numeric = column.dtype.kind in "biuf"
            values[:, position] = column.to_numpy(np.float64, na_value=np.nan) if numeric else as_rows(column.array)
        except BadRowError:
            raise BadRowError(
                f"the column {name!r:.200} holds {column.dtype}, not numbers; drop it, or make it the index if it "
                "is the time"
            ) from None
    return values


def time_sequence(times: Any) -> Any:
    """The times as a sequence. A single row's time may be given alone."""
    return times if np.iterable(times) and not isinstance(times, str) else [times]


def checked_times(times: Any, n_rows: int, unit: str | None) -> Ints:
    """A time in nanoseconds for each row, or BadRowError. A time more than a day ahead is refused."""
    times, now = time_sequence(times), time.time_ns()
    try:
        if isinstance(times, list | tuple) and str in set(map(type, times)):
            times = [anchored(moment, now) for moment in times]
        moments = all_to_nanoseconds(times, unit)
    except ValueError as error:
        raise BadRowError(f"times: {error}") from None
    if len(moments) != n_rows:
        raise BadRowError(f"there are {n_rows:,} rows but {len(moments):,} times")
    if n_rows and (latest := int(moments.max())) > now + MAX_FUTURE_NANOSECONDS:
        raise BadRowError(f"times: {format_time(latest)} is more than a day ahead; check the clock and the time unit")
    return moments
