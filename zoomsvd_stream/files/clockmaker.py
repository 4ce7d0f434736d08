"""The clock that some columns make, once it is known that they are the time."""

import re
from dataclasses import replace

import numpy as np

from ..errors import BadRequestError, BadRowError
from . import clocks, words
from .anchor import Anchor
from .candidates import Candidate, clock_digits, may_be_days, named_parts
from .choices import Choices
from .clocks import Clock
from .stamps import DAY, NO_TIME, read_stamps
from .table import Account

_YEAR_2000 = 946_684_800
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


class Clockmaker:
    def __init__(self, anchor: Anchor, choices: Choices, account: Account) -> None:
        self._anchor, self._choices, self._account = anchor, choices, account

    def make(self, columns: list[Candidate]) -> Clock:
        first, indices = columns[0], tuple(column.index for column in columns)
        pattern = self._choices.time_format
        if pattern and pattern != "excel":
            if not re.search("%[YyFDcxG]", pattern):
                raise BadRequestError("--time-format needs a year, as in '%d.%m.%Y %H:%M', or must be 'excel'")
            return Clock(indices, f"dates as {pattern}", clocks.formatted(list(indices), pattern))
        parts = named_parts(columns)
        if len(columns) > 1 and first.numbers and max(first.numbers) < 3000:
            if "year" not in parts or not {"month", "day of year"} & set(parts):
                parts = dict(zip(_CALENDAR, columns, strict=False))
            dated = {name: column.index for name, column in parts.items() if name not in clocks.PARTS_OF_A_DAY}
            read, kind = clocks.calendar(dated), "parts of a date"
            rest = [column for column in columns if column.index not in dated.values()]
        elif pattern or (may_be_days(first) and not self._choices.time_unit and self._choices.start is None):
            if not pattern and not re.search("(?i)dat|fecha", first.name):
                raise BadRowError(
                    f"{first.cells[0]} in {first.label!r} may be a spreadsheet's day or a count of seconds; give "
                    "--time-format excel or --time-unit s"
                )
            read, kind, rest = clocks.spreadsheet_days(first.index), "a spreadsheet's days", columns[1:]
        elif len(columns) == 2 and first.numbers and not first.is_date and (unit := columns[1].part_of_second):
            whole = self._counted(first)
            return replace(whole, columns=indices, stamps=clocks.plus_count(whole.stamps, columns[1].index, unit))
        elif len(columns) == 1 and first.numbers and self._choices.time_unit:
            return self._counted(first)
        elif len(columns) == 1 and first.is_time_of_day and not first.is_date:
            return self._times_of_day(first)
        elif len(columns) == 1 and first.numbers and not first.is_date:
            return self._counted(first)
        else:
            dates, *rest = sorted(columns, key=lambda column: not column.is_date)
            read, kind = clocks.written(dates.index), "dates"
        roles = {column.index: name for name, column in parts.items()}
        for column, role in zip(rest, [*clocks.PARTS_OF_A_DAY, "half", "zone"], strict=False):
            role = roles.get(column.index, role)
            if column.is_zone:
                read = clocks.plus_zone(read, column.index)
            elif column.is_half_of_day:
                read = clocks.in_halves(read, column.index)
            elif column.is_part_of_day:
                read = clocks.plus_part(read, column.index, "day")
            elif not column.numbers:
                read = clocks.plus_time_of_day(read, column.index)
            elif role == "hour" and (digits := clock_digits(column)):
                read, kind = clocks.plus_time_of_day(read, column.index, digits), f"{kind} and {'hhmmss'[:digits]}"
            else:
                read = clocks.plus_part(read, column.index, role if role in clocks.PARTS_OF_A_DAY else "hour")
                kind = f"{kind} and hours" if (kind, role) == ("dates", "hour") else kind
        return Clock(indices, kind, read)

    def _counted(self, column: Candidate) -> Clock:
        unit, factor = (self._choices.time_unit, 1) if self._choices.time_unit else column.unit or (None, 1)
        if column.is_epoch and self._choices.start is None:
            if not unit and not column.is_since(_YEAR_2000):
                self._account.warnings.append(
                    f"{column.label!r} was taken to count from 1970, which puts it before 2000; if it counts from "
                    "another moment, such as a device's start, give --start and --time-unit."
                )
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
        origin = self._anchor.origin((column.index,))
        if origin is None and max(column.numbers) < 1e8:
            self._account.notes.append(
                f"{column.label!r} counts {'seconds' if not unit else 'time'} from an unknown moment, taken as "
                "1970-01-01; --start gives the moment, and --time-unit the unit."
            )
        read = clocks.counted(column.index, unit, factor, origin or 0)
        return Clock((column.index,), f"numbers since {'1970' if origin is None else 'the start'}", read, False)

    def _times_of_day(self, column: Candidate) -> Clock:
        if self._choices.start is None:
            raise BadRowError(f"{column.label!r} has times of day but no date; give the first row's date with --start")
        start, zoned = self._anchor.start() or (0, False)
        digits = 0 if column.is_text else clock_digits(column)
        first = int(read_stamps([column.cells[0].zfill(digits)], dated=False).clock[0])
        # A start with a time of day is the first row's own time, as for a stopwatch.
        origin = start - first if start % DAY and first != NO_TIME else start
        return Clock((column.index,), "times of day", clocks.times_of_day(column.index, digits, origin, zoned), False)
