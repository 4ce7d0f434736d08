"""The time rule: what the columns of the time mean, the order of day and month, and times from a rate."""

import re
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from time import time_ns

import numpy as np

from ...errors import BadRequestError, BadRowError
from ...types import Ints
from .. import words
from ..arranging import count_steps
from ..plan import TimeRule
from ..scan import Scan
from ..time import NO_TIME
from ..time.moments import CALENDAR, CLOCK_DIGITS, LENGTHS
from ..time.stamps import DAY, read_stamps
from ..time.zones import unclear_zone
from .anchor import find_start, with_origin, with_zone
from .candidates import Candidate, named_parts
from .head import Head

_RESTARTED = "its header starts again further down"
_YEAR_2000 = 946_684_800
_CLOCK_MEANINGS = {digits: meaning for meaning, digits in CLOCK_DIGITS.items()}
ORDER_FLAGS = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}


def draft(columns: list[Candidate], head: Head) -> TimeRule:
    """The rule by which these columns give the time, judged by their names and first cells."""
    choices, first, pattern = head.choices, columns[0], head.choices.time_format
    rule = TimeRule(columns=tuple(column.index for column in columns), date_order=choices.date_order)
    if pattern and pattern != "excel":
        if not re.search("%[YyFDcxG]", pattern):
            raise BadRequestError("--time-format needs a year, as in '%d.%m.%Y %H:%M', or must be 'excel'")
        return replace(rule, description=f"dates as {pattern}", parts=((first.index, "format"),), format=pattern)
    named = named_parts(columns)
    if len(columns) > 1 and first.numbers and max(first.numbers) < 3000:
        if "year" not in named or not {"month", "day of year"} & set(named):
            named = dict(zip(("year", "month", "day", "hour", "minute", "second"), columns, strict=False))
        description, parts = "parts of a date", {named[name].index: name for name in CALENDAR if name in named}
    elif pattern or (first.may_be_days and not choices.time_unit and choices.start is None):
        if not pattern and not re.search("(?i)dat|fecha", first.name):
            raise BadRowError(
                f"{first.cells[0]} in {first.label!r} may be a spreadsheet's day or a count of seconds; give "
                "--time-format excel or --time-unit s"
            )
        description, parts = "a spreadsheet's days", {first.index: "spreadsheet day"}
    elif len(columns) == 2 and first.numbers and not first.is_date and (unit := columns[1].part_of_second):
        return _counting(replace(rule, parts=((first.index, "count"), (columns[1].index, unit))), first, head)
    elif len(columns) == 1 and first.numbers and (choices.time_unit or not (first.is_date or first.is_time_of_day)):
        return _counting(replace(rule, parts=((first.index, "count"),)), first, head)
    elif len(columns) == 1 and first.is_time_of_day and not first.is_date:
        return _times_of_day(rule, first, head)
    else:
        description, parts = "dates", {next((c for c in columns if c.is_date), first).index: "date"}
    # The other columns add the time of day. One without a telling name is known by its place.
    names = {column.index: name for name, column in named.items()}
    rest = [column for column in columns if column.index not in parts]
    for column, by_place in zip(rest, ("hour", "minute", "second", "millisecond", "", ""), strict=False):
        name = names.get(column.index, by_place)
        parts[column.index] = meaning = _further_meaning(column, name)
        if meaning in ("hhmm", "hhmmss"):
            description += f" and {meaning}"
        elif (description, name, meaning) == ("dates", "hour", "hour"):
            description += " and hours"
    return replace(rule, description=description, parts=tuple(parts.items()))


def _further_meaning(column: Candidate, name: str) -> str:
    if column.is_zone:
        return "zone"
    if column.is_half_of_day:
        return "am/pm"
    if column.is_part_of_day:
        return "part of day"
    if not column.numbers:
        return "time of day"
    if name == "hour" and column.clock_digits:
        return _CLOCK_MEANINGS[column.clock_digits]
    return name if name in LENGTHS else "hour"


def _counting(rule: TimeRule, column: Candidate, head: Head) -> TimeRule:
    """For a column of numbers that count from 1970, or from the recording's start."""
    choices = head.choices
    unit, factor = (choices.time_unit, 1) if choices.time_unit else column.unit or (None, 1)
    rule = replace(rule, description="numbers since 1970", unit=unit, factor=factor)
    if column.is_epoch and choices.start is None:
        if not unit and not column.is_since(_YEAR_2000):
            head.account.warnings.append(
                f"{column.label!r} was taken to count from 1970, which puts it before 2000; if it counts from "
                "another moment, such as a device's start, give --start and --time-unit."
            )
        return rule
    if not unit and choices.start is None and words.is_named(column.name, words.DATE):
        raise BadRowError(
            f"{column.cells[0]} in {column.label!r} is not a known form of date; give --time-format or --time-unit"
        )
    steps = np.diff(column.numbers)
    if not choices.time_column and 3 * min(np.sum(steps < 0), np.sum(steps > 0)) > len(steps) > 5:
        raise BadRowError(
            f"the numbers in {column.label!r} go up and down; give --time-column if they are the rows' times, or "
            "--no-time if they are a sensor's"
        )
    rule = with_origin(rule, head)
    if rule.origin is not None:
        return replace(rule, description="numbers since the start")
    if max(column.numbers) < 1e8:
        head.account.notes.append(
            f"{column.label!r} counts {'time' if unit else 'seconds'} from an unknown moment, taken as "
            "1970-01-01; --start gives the moment, and --time-unit the unit."
        )
    return rule


def _times_of_day(rule: TimeRule, column: Candidate, head: Head) -> TimeRule:
    if head.choices.start is None:
        raise BadRowError(f"{column.label!r} has times of day but no date; give the first row's date with --start")
    origin, in_utc = find_start(head)
    digits = 0 if column.is_text else column.clock_digits
    first = int(read_stamps([column.cells[0].zfill(digits)], dated=False).clock[0])
    # A start with a time of day is the first row's own time, as for a stopwatch.
    if origin and origin % DAY and first != NO_TIME:
        origin -= first
    parts = ((column.index, _CLOCK_MEANINGS[digits]),)
    return replace(rule, description="times of day", parts=parts, origin=origin, origin_in_utc=in_utc)


def with_date_order(scan: Scan, head: Head) -> TimeRule:
    """The scan's rule with the one order of day and month that fits the whole file. Several are refused."""
    rule, possible = scan.plan.time, list(scan.orders)
    if not scan.ambiguous_date:
        return replace(rule, date_order=None)
    heading = " ".join(head.columns[index].heading for index in rule.columns).lower()
    spelled = re.search(r"\b([dmytj])\1*[-/.]([dmt])\2*[-/.]([dytja])\3*\b", heading)  # DD/MM/YYYY, or TT.MM.JJ
    if spelled and (order := "".join(spelled.groups()).translate(str.maketrans("tja", "dyy"))) in possible:
        possible = [order]
    if "ymd" in possible and len(possible) > 1:
        # Days that are read as years spread the rows over decades.
        ends = {order: [int(end(part)) for part in scan.times(order) for end in (np.min, np.max)] for order in possible}
        lengths = {order: max(times) - min(times) for order, times in ends.items()}
        if lengths["ymd"] > min(lengths.values()) or max(ends["ymd"]) > time_ns():
            possible.remove("ymd")
    first, *others = possible
    if not all(all(map(np.array_equal, scan.times(first), scan.times(other))) for other in others):
        flags = " or ".join(f"--{ORDER_FLAGS[order]}" for order in possible)
        raise BadRowError(f"no date tells the order of day and month, as in {scan.ambiguous_date}; give {flags}")
    return replace(rule, date_order=None if others else first)


def complete(rule: TimeRule, scan: Scan, head: Head) -> TimeRule:
    """Add the zone to a rule that has columns. A file without any may get its times from a start and a rate."""
    if not rule.parts:
        return _by_rate(head)
    is_elapsed = rule.parts[0][1] == "count" and not head.columns[rule.columns[0]].is_epoch and not scan.plan.pairs
    if is_elapsed and head.account.skipped_lines["repeated header"] and count_steps(scan.times(None)).down:
        raise BadRowError(f"{_RESTARTED}, and so does its count of time; cut the file there, or give --no-time")
    if scan.unclear_zone and not head.choices.timezone:
        raise unclear_zone(scan.unclear_zone)
    if not rule.format and (not scan.all_zoned or rule.parts[0][1] in CLOCK_DIGITS):
        _refuse_half_day_clock(scan.times(rule.date_order))
    if scan.all_zoned:
        return replace(rule, zone_from=rule.zone_from or "values")
    return with_zone(rule, head, scan.times(rule.date_order))


def _refuse_half_day_clock(parts: Iterator[Ints]) -> None:
    """Refuse times whose hours are all from 1 to 12, and go from 12 to 1 within a day."""
    last, wraps = np.empty(0, np.int64), False
    for times in parts:
        days, hours = np.divmod(np.r_[last, times] // (DAY // 24), 24)
        if ((hours == 0) | (hours > 12)).any():
            return
        last, wraps = times[-1:], wraps or bool(((np.diff(days) == 0) & (np.abs(np.diff(hours)) >= 10)).any())
    if wraps:
        raise BadRowError(
            "its hours go from 12 back to 1, as on a 12-hour clock, but it does not say AM or PM; export it with those "
            "or with 24 hours, or, if all its times are before 13:00, give their --time-format with %H"
        )


def _by_rate(head: Head) -> TimeRule:
    choices = head.choices
    step = None if choices.no_time else head.preamble.step()
    if choices.rate:
        step = 1 / Fraction(str(choices.rate))
    rule = with_origin(TimeRule(), head) if step else TimeRule()
    if step is None or rule.origin is None:
        if choices.rate or choices.start is not None:
            raise BadRequestError("it has no times, so give --start and --rate together, or neither")
        if step:
            head.account.notes.append(
                f"The preamble gives {float(1 / step):g} rows a second; --start makes times of it."
            )
        return rule
    if not choices.rate and head.preamble.varies("Delta_X"):
        raise BadRowError("its channels differ in Delta_X; take those of one rate with --sensor, --start and --rate")
    if not choices.rate and head.account.skipped_lines["repeated header"]:
        raise BadRowError(f"{_RESTARTED}; cut the file there, or, if there was no pause, give --start and --rate")
    description = f"{float(1 / step):g} rows a second{'' if choices.rate else ', as the preamble says'}"
    passed = 0 if choices.start is None else int(choices.rows_before * step * 10**9)
    return replace(rule, description=description, origin=rule.origin + passed, step=step)
