"""What ties a file's times to UTC: a zone, and a start for rows without dates. Flags come before the file."""

import re
from collections.abc import Iterator
from datetime import UTC, tzinfo

import numpy as np

from ..errors import BadRequestError, BadRowError
from ..times import to_nanoseconds
from . import words
from .choices import Choices
from .numbers import read_number
from .preamble import Preamble
from .sheet import Sheet
from .stamps import NO_TIME, fields_of, read_stamps
from .table import Account
from .zones import given_zone, to_utc, unclear_zone, zone_in

_UTC = re.compile(r"(Etc/)?(UTC|GMT|Z)?[-+]?[0:.]*")


class Anchor:
    def __init__(self, sheet: Sheet, choices: Choices, account: Account) -> None:
        self._sheet, self._choices, self._account = sheet, choices, account
        self.preamble = Preamble(sheet.preamble)

    def start(self) -> tuple[int, bool] | None:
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
        if (found := self.start()) is None:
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
                raise unclear_zone(f"the preamble's {text!r:.60}")
            yield "preamble", zone
        for name, cells in zip(self._sheet.names, self._sheet.head, strict=False):
            torque = words.plain(name) == "tz" and any(read_number(cell, ".") for cell in cells)
            if words.is_named(name, words.ZONE) and not torque and not all(map(_UTC.fullmatch, cells)):
                raise BadRowError(f"{name!r:.60} says {cells[0]!r:.60}; give the zone of the times with --timezone")
