"""Which columns give the time, judged by their names and first cells."""

import re
import time
from collections.abc import Iterator
from datetime import UTC, tzinfo
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..errors import BadRequestError, BadRowError
from ..times import to_nanoseconds
from . import clocks, words
from .choices import Choices, find_columns
from .clocks import Clock
from .numbers import read_number
from .preamble import Preamble
from .sheet import Sheet
from .stamps import DAY, NO_TIME, fields_of, read_stamps
from .table import Account
from .zones import ABBREVIATIONS, given_zone, to_utc, unclear_zone, zone_in

_SAMPLE = 200
_UNITS = {
    "s|secs?|seconds?": ("s", 1), "ms|msec|millis(econds?)?": ("ms", 1), "[uµμ]s|usec|micros(econds?)?": ("us", 1),
    "ns|nanos(econds?)?": ("ns", 1), "min|minutes?": ("s", 60), "h|hrs?|hours?": ("s", 3600), "d|days": ("s", 86_400),
}  # fmt: skip
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


class _Column:
    def __init__(self, sheet: Sheet, index: int) -> None:
        self.index, self.label, self.heading = index, sheet.label(index), sheet.heading(index)
        self.cells = sheet.head[index]
        tokens = re.findall(r"[A-Z]?[a-zµμ]+|[A-Z]+", self.heading)
        self.unit = next(
            (unit for word in tokens for key, unit in _UNITS.items() if re.fullmatch(key, word.lower())), None
        )
        # Without the zone or the unit that may follow it.
        self.name = re.sub(
            r"(?i)\W*(GMT|UTC)\s*[-+].*|(?<=\w)[_ /,]+([mnuµ]?s|sec|seconds|min|h)$", "", sheet.names[index]
        )
        self.name = " ".join(w for w in re.split(r"[ _]", self.name) if w not in ABBREVIATIONS) or self.name
        self.named_time = words.is_named(self.name, words.TIME) or self.name in ABBREVIATIONS.keys() - {"Z"}

    def _most(self, found: list[bool]) -> bool:
        return 2 * sum(found) > len(found)

    @cached_property
    def numbers(self) -> list[float]:
        """Empty unless most cells are numbers."""
        found = [read_number(cell, ",") if "," in cell else read_number(cell, ".") for cell in self.cells]
        return [number.value for number in found if number] if self._most(list(map(bool, found))) else []

    @cached_property
    def is_text(self) -> bool:
        return self._most([not read_number(cell, ".") for cell in self.cells[:9]])

    @property
    def rises(self) -> bool:
        values = self.numbers
        return bool(values) and all(one <= other for one, other in pairwise(values)) and values[0] < values[-1]

    @cached_property
    def is_date(self) -> bool:
        if not self.is_text and not (
            self.hinted and self._most([bool(re.match(r"(19|20)\d{6}", c)) for c in self.cells])
        ):
            return False
        dates, clock, _ = read_stamps(self.cells[:_SAMPLE])
        valid = (dates != NO_TIME).any(axis=0) & (clock != NO_TIME)
        return self._most(valid.tolist()) if self.is_text else bool(valid.mean() > 0.9)

    @property
    def hinted(self) -> bool:
        """Digits can only be taken for a time by the column's name or place."""
        return self.named_time or self.index == 0 or words.is_named(self.name, words.ABOUT_TIME, words.MAYBE_TIME)

    @cached_property
    def has_clock(self) -> bool:
        return bool((read_stamps(self.cells).clock > 0).any())

    @cached_property
    def is_time_of_day(self) -> bool:
        def fits(cell: str) -> bool:
            return (":" in cell or self.named_time) and bool(fields_of(cell, dated=False))

        return self.is_text and self._most(list(map(fits, self.cells[:_SAMPLE])))

    @cached_property
    def is_epoch(self) -> bool:
        if not self.hinted or not self.numbers:
            return False
        by_name = self.named_time or words.is_named(self.name, words.ABOUT_TIME)
        since, now = (1e8 if self.named_time else 9e8), time.time() + 86_400
        middle = float(np.median(self.numbers))
        return (by_name or self.rises) and any(since <= middle / 1000**power <= now for power in range(4))

    @property
    def is_elapsed(self) -> bool:
        if self.name in ("T", "DT", "dT", "Ts", "TS", "Data", "data", "temps") or not self.numbers:
            return self.name in ("T", "temps") and self.unit is not None and self.rises
        if self.named_time:
            return True
        steps = np.diff(self.numbers)
        steady = self.numbers[0] == 0 or (len(steps) >= 10 and np.mean(steps > 0) > 0.9)
        return words.is_named(self.name, words.MAYBE_TIME) and self.rises and bool(steady)


class Timing:
    """A sheet's clock, if it has one, and what is needed to put its times in UTC."""

    def __init__(self, sheet: Sheet, choices: Choices, account: Account, barred: set[int]) -> None:
        self._sheet, self._choices, self._account = sheet, choices, account
        self.preamble = Preamble(sheet.preamble)
        self.others: set[int] = set()  # columns that tell the time too
        self.clock: Clock | None = None
        if choices.time_column:
            chosen = find_columns("--time-column", choices.time_column, sheet.names)
            self.clock = self._given([_Column(sheet, index) for index in chosen])
        columns = [_Column(sheet, index) for index, cells in enumerate(sheet.head) if cells and index not in barred]
        rest = [column for column in columns if not self.clock or column.index not in self.clock.columns]
        if not choices.no_time:
            found = self._found(rest)
            self.clock = self.clock or (self._given(found[0]) if found else None)
            self.others = {column.index for group in found for column in group}
            if self.clock is None:
                self._refuse_hidden_time(columns)
        if self.clock:
            self.others -= set(self.clock.columns)
            account.time_columns, account.time_kind = list(map(sheet.label, self.clock.columns)), self.clock.kind
            if self.others and not choices.time_column:
                account.notes.append("Several columns tell the time, and the first was taken; --time-column names one.")
            if choices.rate or (choices.start is not None and self.clock.complete):
                raise BadRequestError(
                    f"it has times in {account.time_columns[0]!r}; leave out --start and --rate, or give --no-time"
                )
            if self.clock.kind != "dates" or not any(map(str.isalpha, sheet.head[self.clock.columns[0]][0][-1:])):
                return
            cell = sheet.head[self.clock.columns[0]][0]
            if "zone" in fields_of(cell) and read_stamps([cell]).offset[0] == NO_TIME and not choices.timezone:
                raise unclear_zone(cell)

    def _found(self, columns: list[_Column]) -> list[list[_Column]]:
        """Each set of columns that gives a time, the best first."""
        parts = _named_parts(columns)
        groups: list[list[_Column]] = []
        for column in columns:
            if any(column in group for group in groups):
                continue
            if column.is_date:
                groups.append([column, *_completion(column, columns, parts)])
            elif column is parts.get("year") and {"month", "day of year"} & set(parts):
                dated = [parts[name] for name in ("month", "day", "day of year") if name in parts]
                groups.append([column, *dated, *_completion(column, columns, parts)])
            elif column.is_epoch:
                groups.append([column])
        # A day that many rows share is not the whole of their time.
        groups.sort(key=_is_coarse)
        if groups and self._choices.time_column == () and not _is_coarse(groups[0]):
            return groups + [[column] for column in columns if column.is_elapsed and column.rises]
        loose = [column for column in columns if column.is_elapsed or column.is_time_of_day]
        for column in loose:
            if self.clock and not column.rises:
                continue
            if not any(column in group for group in groups):
                if groups and not self.clock and _is_coarse(groups[0]) and groups[0][0].is_date:
                    raise BadRowError(
                        f"{groups[0][0].label!r} has days, and it is not clear what {column.label!r} adds to them; "
                        "give --time-column, and --time-format or --start"
                    )
                groups.append([column, *_completion(column, columns, {})] if _may_be_days(column) else [column])
        named = [column for column in columns if column.named_time]
        return groups or ([named] if named and self._choices.time_format else [])

    def _given(self, columns: list[_Column]) -> Clock:
        first, indices = columns[0], tuple(column.index for column in columns)
        pattern = self._choices.time_format
        if pattern and pattern != "excel":
            if not re.search("%[YyFDcxG]", pattern):
                raise BadRequestError("--time-format needs a year, as in '%d.%m.%Y %H:%M', or must be 'excel'")
            return Clock(indices, f"dates as {pattern}", clocks.formatted(list(indices), pattern))
        parts = _named_parts(columns)
        if len(columns) > 1 and first.numbers and max(first.numbers) < 3000:
            if "year" not in parts or not {"month", "day of year"} & set(parts):
                parts = dict(zip(_CALENDAR, columns, strict=False))
            dated = {name: column.index for name, column in parts.items() if name not in clocks.LENGTHS}
            read, kind = clocks.calendar(dated), "parts of a date"
            rest = [column for column in columns if column.index not in dated.values()]
        elif pattern or (_may_be_days(first) and not self._choices.time_unit and self._choices.start is None):
            if not pattern and not re.search("(?i)dat|fecha", first.name):
                raise BadRowError(
                    f"{first.cells[0]} in {first.label!r} may be a spreadsheet's day or a count of seconds; give "
                    "--time-format excel or --time-unit s"
                )
            read, kind, rest = clocks.spreadsheet_days(first.index), "a spreadsheet's days", columns[1:]
        elif len(columns) == 1 and first.numbers and (self._choices.time_unit or not first.is_date):
            return self._counted(first)
        elif len(columns) == 1 and first.is_time_of_day and not first.is_date:
            return self._times_of_day(first)
        else:
            dates, *rest = sorted(columns, key=lambda column: not column.is_date)
            read, kind = clocks.written(dates.index), "dates"
        roles = {column.index: name for name, column in parts.items()}
        for column, role in zip(rest, clocks.LENGTHS, strict=False):
            role = roles.get(column.index, role)
            if not column.numbers:
                read = clocks.plus_time_of_day(read, column.index)
            elif role == "hour" and (digits := _digits(column)):
                read, kind = clocks.plus_time_of_day(read, column.index, digits), f"{kind} and {'hhmmss'[:digits]}"
            else:
                read = clocks.plus_part(read, column.index, role if role in clocks.LENGTHS else "hour")
        return Clock(indices, kind, read)

    def _counted(self, column: _Column) -> Clock:
        unit, factor = (self._choices.time_unit, 1) if self._choices.time_unit else column.unit or (None, 1)
        if column.is_epoch and self._choices.start is None:
            return Clock((column.index,), "numbers since 1970", clocks.counted(column.index, unit, factor, 0))
        if not unit and self._choices.start is None and words.is_named(column.name, words.DATE):
            raise BadRowError(
                f"{column.cells[0]} in {column.label!r} is no date that is known; give --time-format or --time-unit"
            )
        steps = np.diff(column.numbers)
        if not self._choices.time_column and 3 * min(np.sum(steps < 0), np.sum(steps > 0)) > len(steps) > 5:
            raise BadRowError(
                f"the numbers in {column.label!r} go up and down; give --time-column if they are the rows' times, or "
                "--no-time if they are a sensor's"
            )
        origin = self.origin((column.index,))
        if origin is None and max(column.numbers) < 1e8:
            self._account.notes.append(
                f"{column.label!r} counts {'seconds' if not unit else 'time'} from an unknown moment, taken as "
                "1970-01-01; --start gives the moment, and --time-unit the unit."
            )
        read = clocks.counted(column.index, unit, factor, origin or 0)
        return Clock((column.index,), f"numbers since {'1970' if origin is None else 'the start'}", read, False)

    def _times_of_day(self, column: _Column) -> Clock:
        if self._choices.start is None:
            raise BadRowError(f"{column.label!r} has times of day but no date; give the first row's date with --start")
        start, zoned = self._start() or (0, False)
        first = int(read_stamps(column.cells[:1], dated=False).clock[0])
        # A start with a time of day is the first row's own time, as for a stopwatch.
        origin = start - first if start % DAY and first != NO_TIME else start
        return Clock((column.index,), "times of day", clocks.times_of_day(column.index, origin, zoned), False)

    def _start(self) -> tuple[int, bool] | None:
        """By --start or the preamble, and whether it is in UTC already."""
        start = self._choices.start
        if start is not None:
            try:
                return to_nanoseconds(start), not isinstance(start, str) or bool({"zone", "sign"} & fields_of(start))
            except ValueError as error:
                raise BadRequestError(f"--start: {error}") from None
        text = self.preamble.start()
        if "H" not in fields_of(text):
            return None
        dates, (clock,), (offset,) = read_stamps([text])
        days = dict(zip(("dmy", "mdy", "ymd"), dates[:, 0].tolist(), strict=True))
        possible = {day for order, day in days.items() if day != NO_TIME and self._choices.date_order in (None, order)}
        if len(possible) != 1 or clock == NO_TIME:
            raise BadRowError(f"its start, {text!r}, is not one clear time; give --day-first, --month-first or --start")
        return int(possible.pop() + clock - (0 if offset == NO_TIME else offset)), bool(offset != NO_TIME)

    def origin(self, columns: tuple[int, ...] = ()) -> int | None:
        """The moment from which rows without dates count, in UTC."""
        if (found := self._start()) is None:
            return None
        start, zoned = found
        return start if zoned else int(to_utc(np.array([start]), self.zone(columns))[0][0])

    def zone(self, columns: tuple[int, ...]) -> tzinfo:
        """For times that do not name their own."""
        source, zone = next(((source, zone) for source, zone in self._zones(columns) if zone), ("default", UTC))
        self._account.timezone, self._account.timezone_from = str(zone), source
        return zone

    def _zones(self, columns: tuple[int, ...]) -> Iterator[tuple[str, tzinfo | None]]:
        if self._choices.timezone:
            yield "flag", given_zone(self._choices.timezone)
        for column in columns:
            yield "header", zone_in(self._sheet.heading(column))
        if text := self.preamble.zone():
            if not (zone := zone_in(text)):
                raise unclear_zone(text)
            yield "preamble", zone

    def _refuse_hidden_time(self, columns: list[_Column]) -> None:
        """A time that cannot be read must not pass for sensors, or for no time at all."""
        cure = "or --no-time to number the rows"
        for column in columns:
            if column.named_time and column.is_text:
                raise BadRowError(
                    f"{column.cells[0]!r:.60} in {column.label!r} is no time that is known; give --time-format, {cure}"
                )
        if {"month", "day"} <= set(_named_parts(columns)):
            raise BadRowError(f"it has months and days but no year; give --time-column, {cure}")
        for place, column in enumerate(columns[:4]):
            if not self._sheet.names[column.index] and (found := _unnamed_date(columns[place : place + 7])):
                raise BadRowError(
                    f"it has no names, and a date seems to be spread over its columns; give the year's, month's and so "
                    f"on, perhaps --time-column {found}, and the sensors' with --sensor; {cure}"
                )


def _named_parts(columns: list[_Column]) -> dict[str, _Column]:
    parts: dict[str, _Column] = {}
    for column in columns:
        for part, pattern in words.PARTS.items():
            if part not in parts and words.is_named(column.name, pattern) and column.numbers:
                parts[part] = column
                break
    if "day" in parts and "month" not in parts and "year" in parts:
        parts.setdefault("day of year", parts.pop("day"))
    return parts


def _completion(date: _Column, columns: list[_Column], parts: dict[str, _Column]) -> list[_Column]:
    """The columns that add the time of day to a date."""
    nearby = sorted((c for c in columns if c is not date), key=lambda column: abs(column.index - date.index - 0.4))
    found: list[_Column] = []
    if not (date.is_date and date.has_clock):
        found = [column for column in nearby if column.is_time_of_day][:1]
        if not found and "hour" in parts:
            found = [parts["hour"]]
            for part in ("minute", "second"):
                if part not in parts or parts[part].index != found[-1].index + 1:
                    break
                found.append(parts[part])
        found = found or [c for c in nearby if c.named_time and not c.unit and c.numbers and _digits(c)][:1]
    last = max(column.index for column in [date, *found])
    milliseconds = parts.get("millisecond")
    if milliseconds and milliseconds.index == last + 1 and all(0 <= value < 1000 for value in milliseconds.numbers):
        found.append(milliseconds)
    return found


def _digits(column: _Column) -> int:
    """4 or 6 if the column holds times such as 0930 or 93000, else 0."""
    longest = max(len(cell.partition(".")[0]) for cell in column.cells)
    digits = 0 if longest <= 2 or longest > 6 else longest + longest % 2
    cells = [cell.partition(".")[0].zfill(digits) for cell in column.cells]
    return digits if digits and (read_stamps(cells, dated=False).clock != NO_TIME).all() else 0


def _is_coarse(group: list[_Column]) -> bool:
    if any(column.is_time_of_day or column.is_epoch or (column.is_date and column.has_clock) for column in group):
        return False
    rows = list(zip(*(column.cells for column in group), strict=False))
    return len(set(rows)) < len(rows)


def _may_be_days(column: _Column) -> bool:
    """Spreadsheets count days from 1900, so these would be 1970 to 2036."""
    return not column.unit and bool(column.numbers) and all(25_569 <= value < 50_000 for value in column.numbers)


def _unnamed_date(columns: list[_Column]) -> str:
    """The numbers of the columns that could be a year, month, day and so on, if the first can be the year."""

    def within(column: _Column, least: int, most: int) -> bool:
        return bool(column.numbers) and all(least <= value <= most and value % 1 == 0 for value in column.numbers)

    if len(columns) < 3 or not within(columns[0], 1900, 2100) or not within(columns[1], 1, 366):
        return ""
    limits = [(1, 12), (1, 31), (0, 24), (0, 59), (0, 60)]
    # A day of the year may stand between the year and the month.
    readings = []
    for rest in (columns[1:], columns[2:]):
        fits = [within(column, *limit) for column, limit in zip(rest, limits, strict=False)]
        readings.append([columns[0], *rest[: [*fits, False].index(False)]])
    skips = len(readings[1]) > 2 and (len(readings[0]) < 3 or _is_day_of_year(columns[1], *readings[1][1:3]))
    return ",".join(str(column.index + 1) for column in readings[skips])


def _is_day_of_year(column: _Column, month: _Column, day: _Column) -> bool:
    rows = zip(column.numbers, month.numbers, day.numbers, strict=False)
    return all(abs(30.4 * (months - 1) + days - number) < 3 for number, months, days in rows)
