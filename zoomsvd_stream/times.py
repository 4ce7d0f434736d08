"""Any time that a user gives, as int64 nanoseconds since 1970 in UTC."""

import re
import time
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .errors import BadRequestError
from .lengths import TIME_UNITS, duration

TimeLike: TypeAlias = np.datetime64 | date | str | int | float | np.integer[Any] | np.floating[Any]
Time: TypeAlias = np.datetime64 | int
Times: TypeAlias = NDArray[np.datetime64] | NDArray[np.int64]

# The lowest int64 is numpy's NaT, and the highest is kept free as the open end of a range.
EARLIEST = -(2**63) + 1
LATEST = 2**63 - 2

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNIT_THRESHOLDS = (1e11, 1e14, 1e17)
_FRACTION = re.compile(r"(\d\d:?\d\d:?\d\d)[.,](\d+)")
_FROM_NOW = re.compile(r"now(?:([-+])(.*))?")
_TIME_ARGUMENT = re.compile(r"(?:\w+_)?(?:start|end|before)")
_OUT_OF_RANGE = "is outside the years 1678 to 2261; check the time unit"


def to_nanoseconds(value: object, unit: str | None = None) -> int:
    """Convert one time. Raises ValueError, with a message for the user, if the value is not a time.

    >>> to_nanoseconds("1970-01-01T01:00:00.000000005+01:00"), to_nanoseconds(1.5), to_nanoseconds(7, "ms")
    (5, 1500000000, 7000000)
    """
    if isinstance(value, str):
        nanoseconds = _parse_iso(value)
    elif isinstance(value, date):
        nanoseconds = _from_date(value)
    elif isinstance(value, int | np.integer) and not isinstance(value, bool | np.timedelta64):
        nanoseconds = int(value) * (TIME_UNITS[unit] if unit else _guessed_scale(int(value)))
    elif isinstance(value, float | np.floating | np.datetime64):
        return int(all_to_nanoseconds(np.array([value]), unit)[0])
    else:
        raise ValueError(f"{value!r:.60} is not a time: give ISO 8601 text, a datetime or a number")
    if not EARLIEST <= nanoseconds <= LATEST:
        raise ValueError(f"the time {value!s:.60} {_OUT_OF_RANGE}")
    return nanoseconds


def all_to_nanoseconds(values: Any, unit: str | None = None) -> NDArray[np.int64]:
    """Convert a sequence of times, by the rules of `to_nanoseconds`."""
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:  # pandas, with a zone
        values = values.to_numpy(dtype=f"datetime64[{values.dtype.unit}]")
    if np.ma.is_masked(values):
        raise ValueError("a time is missing (masked)")
    # numpy would give a mixed list one type, and so turn exact integers into floats or text.
    mixed = isinstance(values, list | tuple) and len(set(map(type, values))) > 1
    array = np.asarray(values, dtype=object if mixed else None)
    if array.ndim != 1:
        raise ValueError(f"times must be a flat sequence, not of shape {array.shape}")
    if array.dtype.kind == "M":
        return _from_datetime64(array)
    if array.dtype.kind in "iuf":
        return _from_numbers(array, unit)
    return np.array([to_nanoseconds(value, unit) for value in array], dtype=np.int64)


def anchored(value: Any, now: int) -> Any:
    """`now` or `now-2h` as ISO 8601, and any other value as it is. Raises ValueError if the length is wrong.

    `to_nanoseconds` does not read these, because in a message or a file they would mean another time at each reading.

    >>> anchored("now-2h", now=0), anchored(7, now=0)
    ('1969-12-31T22:00:00Z', 7)
    """
    if not (isinstance(value, str) and (found := _FROM_NOW.fullmatch(value))):
        return value
    sign, length = found.groups()
    moment = now + (int(f"{sign}1") * duration(length) if sign else 0)
    if not EARLIEST <= moment <= LATEST:
        raise ValueError(f"{value:.60} is outside the years 1678 to 2261")
    return format_time(moment)


def anchor_times(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments, with `now-2h` anchored in `start`, `end`, `before` and those whose names end in one of these.

    The clock is read once, so every step of a query and every partition of a cluster sees the same range.
    """
    now, result = time.time_ns(), dict(arguments)
    for name, value in arguments.items():
        if isinstance(value, str) and value.startswith("now") and _TIME_ARGUMENT.fullmatch(name):
            try:
                result[name] = anchored(value, now)
            except ValueError as error:
                raise BadRequestError(f"{name}: {error}") from None
    return result


def format_time(nanoseconds: int) -> str:
    """ISO 8601 in UTC, with as many decimals as it takes.

    >>> format_time(1_500_000_000)
    '1970-01-01T00:00:01.5Z'
    """
    return str(np.datetime64(int(nanoseconds), "ns")).rstrip("0").rstrip(".") + "Z"


def _guessed_scale(number: int) -> int:
    """The nanoseconds in the unit of a time since 1970. Its size tells whether that is s, ms, us or ns."""
    return int(10 ** (9 - 3 * sum(abs(number) >= int(threshold) for threshold in _UNIT_THRESHOLDS)))


def _parse_iso(text: str) -> int:
    # datetime drops the digits past microseconds, so the fraction is read separately.
    fraction = _FRACTION.search(text)
    try:
        moment = datetime.fromisoformat(_FRACTION.sub(r"\1", text.strip().upper(), count=1))
    except ValueError:
        raise ValueError(f"{text!r:.60} is not an ISO 8601 time such as 2026-03-01T02:00:00Z") from None
    return _from_date(moment) + (int(fraction[2][:9].ljust(9, "0")) if fraction else 0)


def _from_date(day: date) -> int:
    if day != day:  # pandas' NaT
        raise ValueError("a time is missing (NaT)")
    moment = day if isinstance(day, datetime) else datetime(day.year, day.month, day.day)
    if moment.utcoffset() is None:
        moment = moment.replace(tzinfo=UTC)
    microseconds = datetime.__sub__(moment, _EPOCH) // timedelta(microseconds=1)
    return microseconds * 1000 + int(getattr(moment, "nanosecond", 0))


def _from_datetime64(array: NDArray[np.datetime64]) -> NDArray[np.int64]:
    if np.isnat(array).any():
        raise ValueError("a time is missing (NaT)")
    may_wrap = len(array) and np.datetime_data(array.dtype)[0] not in ("ns", "ps", "fs", "as")  # in the cast, silently
    if may_wrap and _are_out_of_range(array[[array.argmin(), array.argmax()]]).any():  # finding years is slow
        _refuse(array, _are_out_of_range(array), _OUT_OF_RANGE)
    return np.require(array, "datetime64[ns]", "A").view(np.int64)


def _are_out_of_range(array: NDArray[np.datetime64]) -> NDArray[np.bool_]:
    years = array.astype("datetime64[Y]").view(np.int64) + 1970
    return (years < 1678) | (years > 2261)


def _from_numbers(array: NDArray[Any], unit: str | None) -> NDArray[np.int64]:
    """Numbers of `unit` since 1970, as nanoseconds. Floats are rounded to whole microseconds."""
    if array.dtype.kind == "f":
        array = array.astype(np.float64)
        _refuse(array, ~np.isfinite(array), "is not a finite number")
        _refuse(array, np.abs(array) >= 2.0**63, _OUT_OF_RANGE)
    else:
        _refuse(array, (array > LATEST) | (array < EARLIEST), _OUT_OF_RANGE)
    whole = array.astype(np.int64)
    scale: Any = (
        TIME_UNITS[unit]
        if unit
        else 10 ** (9 - 3 * np.searchsorted(np.array(_UNIT_THRESHOLDS, np.int64), np.abs(whole), side="right"))
    )
    _refuse(array, np.abs(whole) >= LATEST // scale, _OUT_OF_RANGE)
    nanoseconds: NDArray[np.int64] = whole * scale
    if array.dtype.kind != "f":
        return nanoseconds
    # The whole part is exact; only the fraction is multiplied in floating point.
    microseconds, rest = np.divmod(nanoseconds, 1000)
    microseconds += np.floor((rest + (array - whole) * scale) / 1000 + 0.5).astype(np.int64)
    _refuse(array, np.abs(microseconds) > LATEST // 1000, _OUT_OF_RANGE)
    return microseconds * 1000


def _refuse(array: NDArray[Any], wrong: NDArray[np.bool_], cause: str) -> None:
    """Raise ValueError for the first time that is `wrong`, if any is."""
    if wrong.any():
        raise ValueError(f"the time {array[wrong.argmax()]} {cause}")
