"""Following a time rule: from the cells of its columns to each line's time.

The rule's first part gives the day or the whole time. Its meaning is one of
  "date"             a date as `stamps` reads it, with or without a time of day
  "format"           text in the rule's format
  "count"            a number of the rule's units since its origin
  "spreadsheet day"  days since 1900
  in CALENDAR        one of several columns that make a date together
  in CLOCK_DIGITS    a time of day, which runs on from the rule's origin over midnight
Each further part adds to that. Its meaning is in CLOCK_DIGITS or LENGTHS, or is "am/pm", "zone", or a count's unit.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import BadRequestError, BadRowError
from ...lengths import TIME_UNITS
from ...times import LATEST, all_to_nanoseconds
from ...types import Floats, Ints
from ..cells import Cells, as_text
from ..plan import TimeRule
from . import NO_TIME
from .stamps import DAY, Moments, Stamps, add, day_start, full_year, month_named, read_stamps

CALENDAR = ("year", "month", "day", "day of year")
CLOCK_DIGITS = {"time of day": 0, "hhmm": 4, "hhmmss": 6}
# How long each is in microseconds, and how many there can be.
LENGTHS = {
    "part of day": (86_400e6, 1), "hour": (3600e6, 24), "minute": (60e6, 60), "second": (1e6, 61),
    "millisecond": (1e3, 1000),
}  # fmt: skip
SPREADSHEET_EPOCH = -25_569  # 1899-12-30, in days


class TimeReader:
    """Reads the times of one file. Its frames must come in order, as times of day are counted on over midnight."""

    def __init__(self, rule: TimeRule) -> None:
        self._rule = rule
        self._last_clock = self._days_passed = 0

    def read(self, frame: pd.DataFrame) -> Moments:
        dates, clock, offset = self._first_part(frame)
        for column, meaning in self._rule.parts[1:]:
            if meaning not in CALENDAR:
                if meaning == "am/pm":
                    clock = np.where(clock == NO_TIME, NO_TIME, clock % (DAY // 2))
                added, zone = _further_part(frame[column], meaning)
                clock, offset = add(clock, added), np.where(offset == NO_TIME, zone, offset)
        return Stamps(dates, clock, offset).moments()

    def _first_part(self, frame: pd.DataFrame) -> Stamps:
        rule = self._rule
        cells, meaning = frame[rule.parts[0][0]], rule.parts[0][1]
        if meaning == "date":
            return _from_pandas(cells) if cells.dtype.kind == "M" else read_stamps(_texts(cells))
        if meaning == "format":
            return _formatted([frame[column] for column in rule.columns], str(rule.format))
        if meaning == "count":
            return _whole(_counted(cells, rule.unit, rule.factor, rule.origin or 0), zoned=True)
        if meaning == "spreadsheet day":
            return _whole(_spreadsheet_days(_numbers(cells)), zoned=False)
        if meaning in CALENDAR:
            return _whole(_calendar({name: frame[column] for column, name in rule.parts}), zoned=False)
        return self._over_midnight(_times_of_day(cells, meaning))

    def _over_midnight(self, stamps: Stamps) -> Stamps:
        """Give dates to times of day. A step back of over half a day is midnight."""
        dates, clock, offset = stamps
        if (valid := clock != NO_TIME).any():
            passed = self._days_passed + np.cumsum(np.diff(clock[valid], prepend=self._last_clock) < -DAY // 2)
            self._last_clock, self._days_passed = int(clock[valid][-1]), int(passed[-1])
            dates[:, valid] = self._rule.origin + passed * DAY
        return Stamps(dates, clock, np.zeros_like(offset) if self._rule.origin_in_utc else offset)


def _further_part(cells: Cells, meaning: str) -> tuple[Ints, Any]:
    """The nanoseconds that the cells add to the time of day, and the zones' offsets that they name."""
    if meaning == "zone":
        return read_stamps("00:00 " + _texts(cells), dated=False)[1:]
    if meaning == "am/pm":
        return np.where(cells.isna(), NO_TIME, read_stamps("12:00 " + _texts(cells), dated=False).clock), NO_TIME
    if meaning in CLOCK_DIGITS:
        _, clock, offset = _times_of_day(cells, meaning)
        return np.where(clock <= DAY, clock, NO_TIME), offset
    if meaning in TIME_UNITS:
        return _counted(cells, meaning), NO_TIME
    numbers, (length, most) = _numbers(cells), LENGTHS[meaning]
    valid = (numbers >= 0) & (numbers <= most)
    microseconds = np.round(np.where(valid, numbers, 0) * length, -3 if meaning == "part of day" else 0)
    return np.where(valid, microseconds.astype(np.int64) * 1000, NO_TIME), NO_TIME


def _whole(times: Ints, zoned: bool) -> Stamps:
    """Stamps for times that do not depend on the order of day and month."""
    return Stamps(times[np.newaxis], np.zeros_like(times), np.full_like(times, 0 if zoned else NO_TIME))


def _from_pandas(cells: Cells) -> Stamps:
    in_range = cells.dt.year.between(1678, 2261)
    return _whole(cells.where(in_range).to_numpy("datetime64[ns]").view(np.int64), zoned=cells.dt.tz is not None)


def _texts(cells: Cells) -> NDArray[Any]:
    return as_text(cells).to_numpy(object, na_value="")


def _numbers(cells: Cells) -> Floats:
    """The cells as numbers with either decimal mark, and NaN for anything else."""
    try:
        return np.asarray(cells, np.float64)
    except (ValueError, TypeError):
        return np.asarray(pd.to_numeric(as_text(cells).str.replace(",", "."), errors="coerce"), np.float64)


def _formatted(columns: list[Cells], pattern: str) -> Stamps:
    texts = pd.Series([" ".join(map(str.strip, cells)) for cells in zip(*map(_texts, columns), strict=True)])
    try:
        return _from_pandas(pd.to_datetime(texts, format=pattern, errors="coerce", utc="%z" in pattern.lower()))
    except ValueError as error:
        raise BadRequestError(f"--time-format: {error}") from None


def _counted(cells: Cells, unit: str | None, factor: int = 1, origin: int = 0) -> Ints:
    """Read numbers of `factor` units since the origin. Without a unit, their size gives one."""
    numbers: NDArray[Any] = _numbers(cells)
    valid = np.isfinite(numbers)
    numbers = numbers[valid]
    if np.abs(numbers).max(initial=0) > 2**53 and cells.dtype.kind != "f":  # a float drops nanoseconds
        exact = pd.to_numeric(cells[valid], errors="coerce").to_numpy()
        numbers = exact if exact.dtype.kind in "iu" else numbers
    times = np.full(len(cells), NO_TIME)
    try:
        times[valid] = all_to_nanoseconds(numbers * factor, unit)
    except ValueError as error:
        raise BadRowError(f"{str(error).partition(';')[0]}; give --time-unit") from None
    # That rounds floats to microseconds, too coarse for an oscilloscope. Small floats hold nanoseconds well.
    length = float(factor * TIME_UNITS[unit or "s"])
    if numbers.dtype.kind == "f" and np.abs(numbers).max(initial=0) < 1e15 / length:
        times[valid] = np.rint(numbers * length)
    if origin and int(times.max(initial=0)) + origin > LATEST:
        raise BadRowError("its times lie beyond the year 2261; check --start and --time-unit")
    return np.where(valid, times + origin, NO_TIME)


def _spreadsheet_days(days: Floats) -> Ints:
    valid = (days >= 0) & (days < 100_000)
    milliseconds = np.rint(np.where(valid, days + SPREADSHEET_EPOCH, 0) * 86_400_000).astype(np.int64)
    return np.where(valid, milliseconds * 10**6, NO_TIME)


def _calendar(parts: dict[str, Cells]) -> Ints:
    """Read a year, and either a day of the year or a month and perhaps a day."""

    def part(name: str) -> Ints:
        numbers = _numbers(parts[name]) if name in parts else np.ones(len(parts["year"]))
        if name == "month" and np.isnan(numbers).any():
            codes, texts = pd.factorize(_texts(parts[name]))
            numbers = np.where(np.isnan(numbers), np.array(list(map(month_named, texts)))[codes], numbers)
        return np.where((numbers >= 0) & (numbers < 1e4) & (numbers == np.floor(numbers)), numbers, -1).astype(int)

    year = np.where(part("year") < 0, 0, full_year(part("year")))
    if "month" in parts and ("day" in parts or "day of year" not in parts):
        return day_start(year, part("month"), part("day"))
    day, one = part("day of year"), np.ones_like(year)
    times = add(day_start(year, one, one), (day - 1) * DAY)
    return np.where((day >= 1) & (times < day_start(year + 1, one, one)), times, NO_TIME)


def _times_of_day(cells: Cells, meaning: str) -> Stamps:
    """Read times of day. Numbers such as 930 for "hhmm" may have lost their leading zeros."""
    digits = CLOCK_DIGITS[meaning]

    def padded(text: str) -> str:
        whole, point, fraction = text.strip().partition(".")
        return whole.zfill(digits) + point + fraction if 0 < len(whole) <= digits else ""

    return read_stamps(list(map(padded, _texts(cells))) if digits else _texts(cells), dated=False)
