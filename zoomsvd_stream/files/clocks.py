"""The ways in which columns give a row's time. `timing` finds which one a file uses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import BadRequestError, BadRowError
from ..times import LATEST, all_to_nanoseconds
from ..types import Floats, Ints
from .arrays import as_text
from .stamps import DAY, NO_TIME, SECOND, UNCLEAR, Stamps, day_start, full_year, month_named, read_stamps

Cells: TypeAlias = "pd.Series[Any]"
Read: TypeAlias = Callable[[pd.DataFrame], Stamps]

PARTS_OF_A_DAY = ("hour", "minute", "second", "millisecond")
# How long each is in microseconds, and how many there can be.
_LENGTHS = {
    "day": (86_400e6, 1), "hour": (3600e6, 24), "minute": (60e6, 60), "second": (1e6, 61), "millisecond": (1e3, 1000),
}  # fmt: skip
_NANOSECONDS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_SPREADSHEET_EPOCH = -25_569  # 1899-12-30, in days


class Moments(NamedTuple):
    times: NDArray[Any]  # for each order of day and month; NO_TIME where that gives none
    zoned: NDArray[np.bool_]  # these are in UTC already, and the rest as on the wall
    unclear: NDArray[np.bool_]  # these name a zone, but not one that is known


@dataclass(frozen=True)
class Clock:
    columns: tuple[int, ...]
    kind: str
    stamps: Read
    complete: bool = True  # it needs no --start

    def read(self, frame: pd.DataFrame) -> Moments:
        dates, clock, offset = self.stamps(frame)
        zoned = offset > UNCLEAR
        valid = (dates != NO_TIME) & (clock != NO_TIME)
        return Moments(np.where(valid, dates + (clock - np.where(zoned, offset, 0)), NO_TIME), zoned, offset == UNCLEAR)


def _whole(times: Ints, zoned: bool) -> Stamps:
    return Stamps(np.tile(times, (3, 1)), np.zeros_like(times), np.full_like(times, 0 if zoned else NO_TIME))


def _from_pandas(cells: Cells) -> Stamps:
    zoned = cells.dt.tz is not None
    cells = cells.dt.tz_convert(None) if zoned else cells
    cells = cells.where(cells.dt.year.between(1678, 2261))
    return _whole(cells.to_numpy("datetime64[ns]").view(np.int64), zoned)


def _texts(cells: Cells) -> NDArray[Any]:
    return as_text(cells).to_numpy(object, na_value="")


def _numbers(cells: Cells) -> Floats:
    if cells.dtype.kind not in "iuf":
        try:
            return cells.to_numpy(np.float64, na_value=np.nan)
        except (ValueError, TypeError):
            cells = pd.to_numeric(as_text(cells).str.replace(",", "."), errors="coerce")
    return cells.to_numpy(np.float64, na_value=np.nan)


def written(column: int) -> Read:
    """A date, with or without a time of day."""
    return lambda frame: (
        _from_pandas(frame[column]) if frame[column].dtype.kind == "M" else read_stamps(_texts(frame[column]))
    )


def formatted(columns: list[int], pattern: str) -> Read:
    def read(frame: pd.DataFrame) -> Stamps:
        texts = [" ".join(map(str.strip, cells)) for cells in zip(*(_texts(frame[c]) for c in columns), strict=True)]
        try:
            zoned = "%z" in pattern.lower()
            return _from_pandas(pd.to_datetime(pd.Series(texts), format=pattern, errors="coerce", utc=zoned))
        except ValueError as error:
            raise BadRequestError(f"--time-format: {error}") from None

    return read


def counted(column: int, unit: str | None, factor: int, origin: int) -> Read:
    """Numbers of `factor` units since the origin. Without a unit, their size gives one."""

    def read(frame: pd.DataFrame) -> Stamps:
        numbers: NDArray[Any] = _numbers(frame[column])
        valid = np.isfinite(numbers)
        numbers = numbers[valid]
        if np.abs(numbers).max(initial=0) > 2**53 and frame[column].dtype.kind != "f":  # a float drops nanoseconds
            exact = pd.to_numeric(frame[column][valid], errors="coerce").to_numpy()
            numbers = exact if exact.dtype.kind in "iu" else numbers
        times = np.full(len(frame), NO_TIME)
        try:
            times[valid] = all_to_nanoseconds(numbers * factor, unit)
        except ValueError as error:
            raise BadRowError(f"{str(error).partition(';')[0]}; give --time-unit") from None
        # Microseconds would not tell an oscilloscope's samples apart, and small floats hold nanoseconds well.
        length = float(factor * _NANOSECONDS[unit or "s"])
        if numbers.dtype.kind == "f" and np.abs(numbers).max(initial=0) < 1e15 / length:
            times[valid] = np.rint(numbers * length)
        if origin and int(times.max(initial=0)) + origin > LATEST:
            raise BadRowError("its times lie beyond the year 2261; check --start and --time-unit")
        return _whole(np.where(valid, times + origin, NO_TIME), zoned=True)

    return read


def spreadsheet_days(column: int) -> Read:
    def read(frame: pd.DataFrame) -> Stamps:
        days = _numbers(frame[column])
        valid = (days >= 0) & (days < 100_000)
        milliseconds = np.rint(np.where(valid, days + _SPREADSHEET_EPOCH, 0) * 86_400_000).astype(np.int64)
        return _whole(np.where(valid, milliseconds * 10**6, NO_TIME), zoned=False)

    return read


def calendar(parts: dict[str, int]) -> Read:
    """A year, and either a day of the year or a month and perhaps a day."""

    def read(frame: pd.DataFrame) -> Stamps:
        def part(name: str) -> Ints:
            numbers = _numbers(frame[parts[name]]) if name in parts else np.ones(len(frame))
            if name == "month" and np.isnan(numbers).any():
                codes, texts = pd.factorize(_texts(frame[parts[name]]))
                numbers = np.where(np.isnan(numbers), np.array(list(map(month_named, texts)))[codes], numbers)
            return np.where((numbers >= 0) & (numbers < 1e4) & (numbers == np.floor(numbers)), numbers, -1).astype(int)

        year = np.where(part("year") < 0, 0, full_year(part("year")))
        if "month" in parts and ("day" in parts or "day of year" not in parts):
            return _whole(day_start(year, part("month"), part("day")), zoned=False)
        day, one = part("day of year"), np.ones_like(year)
        start = day_start(year, one, one)
        times = start + (day - 1) * DAY
        valid = (start != NO_TIME) & (day >= 1) & (times < day_start(year + 1, one, one))
        return _whole(np.where(valid, times, NO_TIME), zoned=False)

    return read


def _plus(read: Read, more: Callable[[pd.DataFrame], tuple[Ints, Ints | None]]) -> Read:
    def both(frame: pd.DataFrame) -> Stamps:
        (dates, clock, offset), (added, zone) = read(frame), more(frame)
        clock = np.where((clock != NO_TIME) & (added != NO_TIME), clock + added, NO_TIME)
        return Stamps(dates, clock, offset if zone is None else np.where(offset != NO_TIME, offset, zone))

    return both


def plus_part(read: Read, column: int, part: str) -> Read:
    def more(frame: pd.DataFrame) -> tuple[Ints, None]:
        numbers = _numbers(frame[column])
        length, most = _LENGTHS[part]
        valid = (numbers >= 0) & (numbers <= most)
        rounded = np.round(np.where(valid, numbers, 0) * length, -3 if part == "day" else 0)
        return np.where(valid, rounded.astype(np.int64) * 1000, NO_TIME), None

    return _plus(read, more)


def plus_count(read: Read, column: int, unit: str) -> Read:
    count = counted(column, unit, 1, 0)
    return _plus(read, lambda frame: (count(frame).dates[0], None))


def plus_time_of_day(read: Read, column: int, digits: int = 0) -> Read:
    def more(frame: pd.DataFrame) -> tuple[Ints, Ints]:
        _, clock, offset = _times_of_day(frame[column], digits)
        return np.where(clock <= DAY, clock, NO_TIME), offset

    return _plus(read, more)


def plus_zone(read: Read, column: int) -> Read:
    def more(frame: pd.DataFrame) -> tuple[Ints, Ints]:
        return read_stamps("00:00 " + _texts(frame[column]), dated=False)[1:]

    return _plus(read, more)


def in_halves(read: Read, column: int) -> Read:
    """The hours count to 12, and the column says AM or PM."""

    def both(frame: pd.DataFrame) -> Stamps:
        dates, clock, offset = read(frame)
        half = read_stamps("12:00 " + _texts(frame[column]), dated=False).clock
        valid = (clock != NO_TIME) & (half != NO_TIME) & frame[column].notna().to_numpy()
        return Stamps(dates, np.where(valid, clock % (DAY // 2) + half, NO_TIME), offset)

    return both


def _times_of_day(cells: Cells, digits: int) -> Stamps:
    """With `digits`, they are numbers such as 930 that may have lost their leading zeros."""
    texts = _texts(cells)
    return read_stamps([_padded(text.strip(), digits) for text in texts] if digits else texts, dated=False)


def _padded(text: str, digits: int) -> str:
    whole, point, fraction = text.partition(".")
    return whole.zfill(digits) + point + fraction if 0 < len(whole) <= digits else ""


def times_of_day(column: int, digits: int, origin: int, zoned: bool) -> Read:
    """Times without a date. A step back of over half a day is midnight."""
    previous, days = 0, 0

    def read(frame: pd.DataFrame) -> Stamps:
        nonlocal previous, days
        _, clock, offset = _times_of_day(frame[column], digits)
        valid = clock != NO_TIME
        dates = np.full(len(frame), NO_TIME)
        if valid.any():
            passed = days + np.cumsum(np.diff(clock[valid], prepend=previous) < -DAY // 2)
            previous, days = int(clock[valid][-1]), int(passed[-1])
            dates[valid] = origin + passed * DAY
        return Stamps(np.tile(dates, (3, 1)), clock, np.zeros_like(offset) if zoned else offset)

    return read
