"""Dates and times of day in their usual spellings.

A column has few shapes, such as 99/99/9999 9:99 PM. Each shape is parsed once, and numpy takes the digits out of all
the cells that have it. That is faster than strptime, and cells of one column need not be spelled alike.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...types import Ints
from . import NO_TIME
from .zones import ABBREVIATIONS, SEASONAL, out_of_season

UNCLEAR = NO_TIME + 1  # the offset of a zone such as CST
SECOND = 10**9
DAY = 86_400 * SECOND
ORDERS = ("dmy", "mdy", "ymd")

_LONGEST = 64
_MONTHS = (
    "jan|ene|gen|jän", "feb|f[eé]v", "mar|mär|mrz|mrt", "apr|avr|abr", "ma[yi]|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ago|ao[uû]", "sep|set", "o[ck]t|ott|out", "nov", "d[eé][cz]|dic",
)  # fmt: skip
_NAME = rf"(?P<name>(?:{'|'.join(_MONTHS)})[^\W\d_]{{0,7}})\.?"
_ZONE = (
    r"(?: ?(?:(?:utc|gmt)? ?(?P<sign>[-+])(?P<zh>99?)(?::?(?P<zm>99))?(?: [a-z]{3,4})?"
    r"|(?P<zone>z|[a-z]{2,4}t|utc|mes?z))(?: ?[\[(].*[\])])?)?"
)
_HALF = r"(?: ?(?P<half>[ap])(?:\.? ?m\.?)?)?"
_UNTIL = r"(?: (?:-|to|bis) 9[-9/.: t]+)?"  # an interval is known by its start
_CLOCKS = (
    rf"(?P<H>99?9?):(?P<M>99?)(?::(?P<S>99?)(?:[.,:](?P<f>9+))?)?{_HALF}",
    rf"(?P<H>99?)(?P<by>[-._h])(?P<M>99)(?:(?:(?P=by)|m)(?P<S>99)s?(?:[.,](?P<f>9+))?)?{_HALF}",
    rf"(?P<H>99)(?:(?P<M>99)(?:(?P<S>99)(?:[.,]?(?P<f>9+))?)?)?{_HALF}",
    r"(?P<H>9) ?(?P<half>[ap])m",
)
_DATES = (
    r"(?P<y>9999)[-/._ 年] ?(?P<m>99?)[-/._ 月] ?(?P<d>99?)[日.]?",
    r"(?P<a>99?)(?P<dot>[-/.])(?P<b>99?)(?P=dot)(?P<c>9999|99)",
    r"(?P<a>99?)\. (?P<b>99?)\. (?P<c>9999)",
    rf"(?P<y>9999)[-/. ]{_NAME}[-/. ](?P<d>99?)",
    rf"(?P<d>99?)(?:st|nd|rd|th)?[-/. ]*{_NAME}[-/, ]*(?P<y>9999|99)",
    rf"{_NAME}[-/ ]*(?P<d>99?)(?:st|nd|rd|th)?[-/, ]+(?P<y>9999|99)",
)
_COMPACT = r"(?P<y>9999)(?P<m>99)(?P<d>99)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_WITH_DATE = (
    *(
        rf"{_WEEKDAY}{date}(?:(?:t|,? |[_:-]| - | at | @ ){clock})?{_UNTIL}{_ZONE}"
        for date in _DATES
        for clock in _CLOCKS
    ),
    *(rf"{_COMPACT}(?:[t _:-]?{clock})?{_ZONE}" for clock in _CLOCKS),
    *(rf"{_CLOCKS[0]},? {date}" for date in _DATES),
    rf"{_WEEKDAY}{_NAME} (?P<d>99?) {_CLOCKS[0]}{_ZONE} (?P<y>9999)",
    r"(?P<y>9999)[-/](?P<m>99)",
    rf"{_NAME}[- ](?P<y>9999)",
)
# Without a date, 10:00-11:00 is an interval and not a time with its offset.
_WITHOUT_DATE = (r"(?P<H>99?):(?P<M>99)-99?:99", *(clock + _UNTIL + _ZONE for clock in _CLOCKS))
_NINES = str.maketrans("012345678", "9" * 9)


class Moments(NamedTuple):
    """The times of some lines, in nanoseconds."""

    times: NDArray[Any]  # a row for each of ORDERS, or just one if they agree; NO_TIME where an order gives none
    zoned: NDArray[np.bool_]  # these are in UTC already, and the rest are local times
    unclear: NDArray[np.bool_]  # these name a zone that has several meanings, or none that is known

    def read_as(self, order: str) -> Ints:
        return self.times[ORDERS.index(order) if len(self.times) > 1 else 0, :]


class Stamps(NamedTuple):
    """What a column's cells say."""

    dates: NDArray[Any]  # the day's start, in rows like those of `Moments.times`
    clock: Ints  # since the day's start, or NO_TIME if the cell is unreadable
    offset: Ints  # ahead of UTC, or NO_TIME if the cell names no zone

    def moments(self) -> Moments:
        """Add the times of day to the dates, and take off the zones' offsets."""
        dates = self.dates[:1] if (self.dates == self.dates[0]).all() else self.dates
        zoned = self.offset > UNCLEAR
        return Moments(add(dates, add(self.clock, -np.where(zoned, self.offset, 0))), zoned, self.offset == UNCLEAR)


def add(one: Ints, other: Ints) -> Ints:
    """The sums, with NO_TIME where either has it."""
    return np.where((one == NO_TIME) | (other == NO_TIME), NO_TIME, one + other)


@lru_cache(maxsize=4096)
def _match(shape: str, dated: bool) -> re.Match[str] | None:
    for pattern in (_WITH_DATE if dated else _WITHOUT_DATE) if "9" in shape else ():
        if found := _compiled(pattern).fullmatch(shape):
            return found
    return None


@lru_cache
def _compiled(pattern: str) -> re.Pattern[str]:
    """Compile one of the patterns above, where a space stands for any run of them."""
    spaced = re.sub(r"\[[^]]*\]| (\??)", _spaces, pattern)
    return re.compile(rf"[\s'#]*{spaced}[\s'#]*", re.IGNORECASE)


def _spaces(found: re.Match[str]) -> str:
    return found[0] if found[1] is None else r"\s*" if found[1] else r"\s+"


def fields_of(text: str, dated: bool = True) -> set[str]:
    """The fields that a cell's shape has: none if it is no time, and "H" among them if it has a time of day."""
    found = _match(text.translate(_NINES), dated) if len(text) <= _LONGEST else None
    return {name for name, digits in found.groupdict().items() if digits} if found else set()


def read_stamps(cells: Sequence[str] | NDArray[Any], dated: bool = True) -> Stamps:
    """Read cells as dates, each with or without a time of day; or, unless `dated`, as times of day alone."""
    texts = np.asarray(cells, dtype=f"U{min(max(map(len, cells), default=0), _LONGEST) + 1}")
    letters = texts.view(np.uint32).reshape(len(texts), texts.itemsize // 4)
    shapes = np.where(letters - ord("0") < 10, np.uint32(ord("9")), letters)
    alike = (shapes == shapes[:1]).all()
    codes = np.zeros(len(texts), int) if alike else pd.factorize(shapes.view(texts.dtype).ravel().astype(object))[0]
    dates, (clock, offset) = np.full((3, len(texts)), NO_TIME), np.full((2, len(texts)), NO_TIME)
    for rows in pd.Series(codes).groupby(codes).indices.values():
        shape = str(texts[rows[0]]).translate(_NINES)
        if len(shape) <= _LONGEST and (found := _match(shape, dated)):
            dates[:, rows], clock[rows], offset[rows] = _read_shape(found, letters if alike else letters[rows], dated)
    return Stamps(dates, clock, offset)


def _read_shape(found: re.Match[str], letters: NDArray[np.uint32], dated: bool) -> tuple[Any, Any, Any]:
    """The fields of `Stamps`, for cells of one shape. `letters` has a row of code points for each cell."""
    written = {name: text for name, text in found.groupdict().items() if text}

    def number(name: str, default: int = 0) -> Ints:
        value = np.full(len(letters), 0 if name in written else default)
        for position in range(*found.span(name))[:9] if name in written else ():
            value = value * 10 + letters[:, position] - ord("0")
        return value

    def year(name: str) -> Ints:
        return full_year(number(name)) if len(written[name]) == 2 else number(name)

    dates: Any = NO_TIME
    if "a" in written:
        a, b, last = number("a"), number("b"), year("c")
        year_first = day_start(year("a") if len(written["a"] + written["c"]) == 4 else 0 * a, b, number("c"))
        dates = [day_start(last, b, a), day_start(last, a, b), year_first]
    elif dated:
        dates = day_start(year("y"), number("m", month_named(written.get("name", ""))), number("d", 1))

    hour, minute, second = number("H"), number("M"), number("S")
    valid = (minute < 60) & (second <= 60)
    if "half" in written:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (written["half"].lower() == "p")
    fraction = number("f") * 10 ** max(9 - len(written.get("f", "")), 0)
    clock = ((hour * 60 + minute) * 60 + second) * SECOND + fraction
    if dated:
        valid &= clock <= DAY

    offset: Any = NO_TIME
    if "sign" in written:
        valid &= (number("zh") <= 14) & (number("zm") < 60)
        minutes = number("zh") * 60 + number("zm")
        offset = (-minutes if written["sign"] == "-" else minutes) * 60 * SECOND
    elif "zone" in written:
        hours = ABBREVIATIONS.get(written["zone"].upper())
        offset = UNCLEAR if hours is None else int(hours * 3600) * SECOND
        if dated and (name := written["zone"].upper()) in SEASONAL:
            days = np.atleast_2d(dates)
            in_use = [(day != NO_TIME) & ~out_of_season(name, np.where(day == NO_TIME, 0, day + clock)) for day in days]
            offset = np.where(np.any(in_use, axis=0), offset, UNCLEAR)
    return dates, np.where(valid, clock, NO_TIME), offset


def month_named(text: str) -> int:
    """The month's number from 1, or 0 if it is no month's name."""
    return next((number for number, name in enumerate(_MONTHS, 1) if re.match(name, text.strip().lower())), 0)


def full_year(year: Ints) -> Ints:
    """The years with their century. Two digits stand for 1969 to 2068, as in POSIX."""
    return np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))


def day_start(year: Ints, month: Ints, day: Ints) -> Ints:
    """Nanoseconds from 1970 to the start of each day, or NO_TIME where there is no such day."""
    valid = (year >= 1678) & (year <= 2261) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0)
    earliest = int(months.min(initial=0))
    starts = np.arange(earliest, months.max(initial=0) + 2).astype("datetime64[M]").astype("datetime64[D]").view(int)
    days = starts[months - earliest] + day - 1
    return np.where(valid & (days < starts[months - earliest + 1]), days * DAY, NO_TIME)
