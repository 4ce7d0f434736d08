"""Which columns give the time, judged by their names and first cells."""

import re

from ..errors import BadRequestError, BadRowError
from .anchor import Anchor
from .candidates import Candidate, completion, is_coarse, may_be_days, named_parts, unnamed_date
from .choices import Choices, find_columns
from .clockmaker import Clockmaker
from .clocks import Clock
from .sheet import Sheet
from .table import Account

_TIME_INSIDE = re.compile(r"\d:\d\d|\d([-/])\d\d?\1\d")


class Timing:
    """A sheet's clock, if it has one."""

    def __init__(self, sheet: Sheet, choices: Choices, account: Account, barred: set[int]) -> None:
        self._sheet, self._choices, self._account = sheet, choices, account
        self.anchor = Anchor(sheet, choices, account)
        maker = Clockmaker(self.anchor, choices, account)
        self.others: set[int] = set()  # columns that tell the time too
        self.clock: Clock | None = None
        if choices.time_column:
            chosen = find_columns("--time-column", choices.time_column, sheet.names)
            self.clock = maker.make([Candidate(sheet, index) for index in chosen])
        columns = [Candidate(sheet, index) for index, cells in enumerate(sheet.head) if cells and index not in barred]
        rest = [column for column in columns if not self.clock or column.index not in self.clock.columns]
        if not choices.no_time:
            found = self._found(rest)
            self.clock = self.clock or (maker.make(found[0]) if found else None)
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
            if f"{account.time_columns[0]}_2" in map(sheet.label, self.others):
                account.warnings.append(
                    f"{account.time_columns[0]!r} comes more than once. If each sensor has times of its own, import "
                    "them apart, with --time-column and --sensor."
                )

    def _found(self, columns: list[Candidate]) -> list[list[Candidate]]:
        """Each set of columns that gives a time, the best first."""
        parts = named_parts(columns)
        groups: list[list[Candidate]] = []
        for column in columns:
            if any(column in group for group in groups):
                continue
            if column.is_date:
                groups.append([column, *completion(column, columns, parts)])
            elif column is parts.get("year") and {"month", "day of year"} & set(parts):
                dated = [parts[name] for name in ("month", "day", "day of year") if name in parts]
                groups.append([column, *dated, *completion(column, columns, parts)])
            elif column.is_epoch:
                groups.append([column, *(c for c in columns if c.index == column.index + 1 and c.part_of_second)])
        # A day that many rows share is not the whole of their time, and a moment that all share is the export's.
        groups.sort(key=lambda group: (all(len(set(c.cells)) == 1 for c in group), is_coarse(group)))
        if groups and not self.clock and not is_coarse(groups[0]):
            return groups + [[column] for column in columns if column.is_elapsed and column.rises]
        if groups and not self.clock:
            self._refuse_unread_time([column for column in columns if not any(column in group for group in groups)])
        loose = [column for column in columns if column.is_elapsed or column.is_time_of_day]
        for column in loose:
            if self.clock and not column.rises:
                continue
            if not any(column in group for group in groups):
                if groups and not self.clock and is_coarse(groups[0]) and groups[0][0].is_date:
                    raise BadRowError(
                        f"{groups[0][0].label!r} has days, and it is not clear what {column.label!r} adds to them; "
                        "give --time-column, and --time-format or --start"
                    )
                groups.append([column, *completion(column, columns, {})] if may_be_days(column) else [column])
        named = [column for column in columns if column.named_time]
        return groups or ([named] if named and self._choices.time_format else [])

    def _refuse_unread_time(self, columns: list[Candidate]) -> None:
        for column in columns:
            timelike = column.named_time or (len(set(column.cells)) > 1 and _TIME_INSIDE.search(column.cells[0]))
            if timelike and column.is_text and not column.is_time_of_day and not self._choices.time_format:
                raise BadRowError(
                    f"{column.cells[0]!r:.60} in {column.label!r} is no time that is known; give --time-column and "
                    "--time-format, or --no-time to number the rows"
                )

    def _refuse_hidden_time(self, columns: list[Candidate]) -> None:
        """A time that cannot be read must not pass for sensors, or for no time at all."""
        cure = "or --no-time to number the rows"
        self._refuse_unread_time(columns)
        parts = named_parts(columns)
        if {"month", "day"} <= set(parts) or {"hour", "minute"} <= set(parts):
            raise BadRowError(
                f"it has parts of a time ({', '.join(parts)}) but no whole date; give --time-column, {cure}"
            )
        for column in columns:
            if column.rises and column.since_1970:
                self._account.warnings.append(f"{column.label!r} may be a time since 1970; if so, give --time-column.")
        for place, column in enumerate(columns[:4]):
            if not self._sheet.names[column.index] and (found := unnamed_date(columns[place : place + 7])):
                how = f"--time-column {found}" if found.count(",") > 1 else "--names, as year, doy and hhmm"
                raise BadRowError(
                    f"it has no names, and a date seems to be spread over its columns; say which, perhaps with {how}, "
                    f"and choose the sensors with --sensor; {cure}"
                )
