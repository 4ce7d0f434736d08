"""Which columns give the time, judged by their names and first cells."""

import re

from ...errors import BadRequestError, BadRowError
from ..plan import TimeRule
from . import time_rule
from .candidates import Candidate, named_parts
from .choices import find_columns
from .head import Head
from .pairs import find_pairs

_TIME_INSIDE = re.compile(r"\d:\d\d|\d([-/])\d\d?\1\d")
_UTC = re.compile("utc|gmt", re.IGNORECASE)
_OR_NO_TIME = "or --no-time to number the rows"


def find_time(head: Head, barred: set[int]) -> tuple[TimeRule, set[int], dict[int, tuple[int, ...]]]:
    """The time rule; the other columns that tell a time; and, if each sensor has times of its own, their columns.

    `barred` columns have a role by some flag.
    """
    choices, account = head.choices, head.account
    chosen = find_columns("--time-column", choices.time_column, [column.full_name for column in head.columns])
    free = [column for column in head.columns if column.cells and column.index not in barred.union(chosen)]
    groups = [] if choices.no_time else _groups(free, head)
    looks_for_pairs = choices.time_per_sensor or not chosen
    used = [head.columns[index] for index in chosen] or next(iter(groups), [])
    # Under a name such as `FT2 Time`, rising numbers are taken for a time only if the next sensor has such a one too.
    if looks_for_pairs and not (groups or choices.no_time) and (counts := [[c] for c in free if c.may_be_own_time]):
        groups = counts if find_pairs(used or counts[0], counts, head) else []
        used = used or next(iter(groups), [])
    if not used:
        if not choices.no_time:
            _refuse_hidden_time(free, head)
        return TimeRule(), set(), {}
    rule, others = time_rule.draft(used, head), [column for group in groups for column in group if column not in used]
    if choices.rate or (choices.start is not None and rule.origin is None):
        raise BadRequestError(f"it has times in {used[0].label!r}; leave out --start and --rate, or give --no-time")
    pairs = find_pairs(used, groups, head) if looks_for_pairs else {}
    units = {head.columns[own[0]].unit for own in pairs.values()} - {None}
    if len(units) > 1 and rule.parts[0][1] == "count" and not choices.time_unit:
        raise BadRowError("its columns of time differ in their units; read each alone, with --time-column and --sensor")
    if others and not chosen and not pairs:
        account.notes.append(
            "Several columns tell the time, and the first was taken; --time-column names one, and --time-per-sensor "
            "gives each sensor the one beside it."
        )
    return rule, {column.index for column in others}, pairs


def _groups(columns: list[Candidate], head: Head) -> list[list[Candidate]]:
    """Each set of columns that gives a time, the best first."""
    parts, guessing = named_parts(columns), not head.choices.time_column
    groups: list[list[Candidate]] = []

    def is_free(column: Candidate) -> bool:
        return not any(column in group for group in groups)

    for column in filter(is_free, columns):
        if column.is_date:
            groups.append([column, *_completion(column, columns, parts)])
        elif column is parts.get("year") and {"month", "day of year"} & set(parts):
            dated = [parts[name] for name in ("month", "day", "day of year") if name in parts]
            groups.append([column, *dated, *_completion(column, columns, parts)])
        elif column.is_epoch:
            groups.append([column, *(c for c in columns if c.index == column.index + 1 and c.part_of_second)])
    # A day that many rows share is not the whole of their time, and a moment that all share is the export's.
    groups.sort(key=lambda group: (all(len(set(c.cells)) == 1 for c in group), _is_coarse(group)))
    if groups and guessing:
        if not _is_coarse(groups[0]):
            return groups + [[column] for column in columns if column.is_elapsed and column.rises]
        _refuse_unread_time(list(filter(is_free, columns)), head)
    for column in filter(is_free, columns):
        if (column.is_elapsed or column.is_time_of_day) and (guessing or column.rises):
            if groups and guessing and _is_coarse(groups[0]) and groups[0][0].is_date:
                raise BadRowError(
                    f"{groups[0][0].label!r} has days, and it is not clear what {column.label!r} adds to them; "
                    "give --time-column, and --time-format or --start"
                )
            groups.append([column, *_completion(column, columns, {})] if column.may_be_days else [column])
    named = [column for column in columns if column.named_time]
    return groups or ([named] if named and head.choices.time_format else [])


def _completion(date: Candidate, columns: list[Candidate], parts: dict[str, Candidate]) -> list[Candidate]:
    """The columns that add the time of day to a date."""
    # Nearest first, and at equal distances the column to the right.
    nearby = sorted((c for c in columns if c is not date), key=lambda column: abs(column.index - date.index - 0.4))
    found: list[Candidate] = []
    if not (date.is_date and date.has_clock):
        found = [column for column in nearby if column.is_time_of_day or column.is_part_of_day][:1]
        if not found and "hour" in parts:
            found = [parts["hour"]]
            for part in ("minute", "second"):
                if part not in parts or parts[part].index != found[-1].index + 1:
                    break
                found.append(parts[part])
        found = found or [c for c in nearby if c.named_time and not c.unit and c.numbers and c.clock_digits][:1]
    last = max(column.index for column in [date, *found])
    milliseconds = parts.get("millisecond")
    if milliseconds and milliseconds.index == last + 1 and all(0 <= value < 1000 for value in milliseconds.numbers):
        found.append(milliseconds)
    for column in columns:
        # A zone beside a time in UTC is where the logger stands.
        if column.index == last + 1 and (column.is_half_of_day or (column.is_zone and not _UTC.search(date.heading))):
            found.append(column)
            last += 1
    return found


def _is_coarse(group: list[Candidate]) -> bool:
    """Whether the columns give only a day or an hour, which several rows share."""
    if any(column.is_time_of_day or column.is_epoch or (column.is_date and column.has_clock) for column in group):
        return False
    rows = list(zip(*(column.cells for column in group), strict=False))
    return len(set(rows)) < len(rows)


def _refuse_unread_time(columns: list[Candidate], head: Head) -> None:
    """Refuse text that looks like a time, but is in no known spelling."""
    for column in columns:
        timelike = column.named_time or (len(set(column.cells)) > 1 and _TIME_INSIDE.search(column.cells[0]))
        if timelike and column.is_text and not column.is_time_of_day and not head.choices.time_format:
            raise BadRowError(
                f"{column.cells[0]!r:.60} in {column.label!r} is not a known form of time; give --time-column and "
                f"--time-format, {_OR_NO_TIME}"
            )


def _refuse_hidden_time(columns: list[Candidate], head: Head) -> None:
    """For a file in which no time was found: one that cannot be read must not pass for sensors."""
    _refuse_unread_time(columns, head)
    parts = named_parts(columns)
    if {"month", "day"} <= set(parts) or {"hour", "minute"} <= set(parts):
        raise BadRowError(
            f"it has parts of a time ({', '.join(parts)}) but no whole date; give --time-column, {_OR_NO_TIME}"
        )
    for column in columns:
        if column.rises and column.since_1970:
            head.account.warnings.append(f"{column.label!r} may be a time since 1970; if so, give --time-column.")
    for year, *rest in (columns[place : place + 7] for place in range(min(4, len(columns) - 2))):
        if not year.full_name and _within(year, 1900, 2100) and _within(rest[0], 1, 366):
            # A day of the year may stand between the year and the month.
            found = max(_date_parts(rest[1:]), _date_parts(rest), key=len)
            numbers = ",".join(str(column.index + 1) for column in (year, *found))
            how = f"--time-column {numbers}" if len(found) > 1 else "--names, as year, doy and hhmm"
            raise BadRowError(
                f"it has no names, and a date seems to be spread over its columns; say which, perhaps with {how}, "
                f"and choose the sensors with --sensor; {_OR_NO_TIME}"
            )


def _within(column: Candidate, least: int, most: int) -> bool:
    return bool(column.numbers) and all(least <= value <= most and value % 1 == 0 for value in column.numbers)


def _date_parts(columns: list[Candidate]) -> list[Candidate]:
    """The first columns, as far as they could be a month, a day, an hour and a minute."""
    fits = list(map(_within, columns, (1, 1, 0, 0), (12, 31, 24, 59)))
    return columns[: [*fits, False].index(False)]
