"""The one pass over a file: every cell is parsed, checked, tallied and spooled."""

from collections.abc import Callable
from dataclasses import dataclass
from time import time_ns
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import BadRowError
from .choices import Choices
from .clocks import Clock, Moments
from .columns import NO_LABEL, Column
from .sheet import Sheet
from .spool import Spool, Spooled
from .stamps import NO_TIME, ORDERS
from .table import Account
from .zones import unclear_zone


class Part(NamedTuple):
    """Some consecutive lines, parsed."""

    times: dict[str, Spooled]  # for each order of day and month that was still possible
    zoned: Spooled | None
    values: Spooled  # a row for each of the scan's columns
    labels: dict[int, Spooled]  # by position among those columns

    def codes(self, position: int) -> NDArray[Any]:
        found = self.labels.get(position)
        return np.full(self.values.shape[1], NO_LABEL, np.int16) if found is None else found.get()


@dataclass
class _Order:
    """The evidence for one order of day, month and year."""

    refuted: str | None = None  # the first line that only another order can read
    earliest: int = 2**63
    latest: int = -(2**63)


class Scan:
    def __init__(
        self, sheet: Sheet, clock: Clock | None, columns: list[Column], choices: Choices, account: Account, spool: Spool
    ) -> None:
        self._sheet, self._clock, self._choices, self._account, self._spool = sheet, clock, choices, account, spool
        self.columns = columns
        self.parts: list[Part] = []
        self.n_lines = 0
        self.all_zoned = True
        self.any_unclear = False  # some times name a zone such as CST
        self._orders = {order: _Order() for order in ORDERS if choices.date_order in (None, order)}
        self._doubt: str | None = None  # the first date that the orders read differently

    def run(self, advance: Callable[[], None], max_values: int | None) -> None:
        texts = {*(self._clock.columns if self._clock else ()), *(c.index for c in self.columns if c.labelled)}
        for frame in self._sheet.frames(texts):
            moments = None
            if self._clock and len(frame):
                frame, moments = self._timed(frame, self._clock)
            if len(frame):
                self._add(frame, moments)
            advance()
            if max_values and sum(column.n_numbers for column in self.columns) > 2 * max_values:
                break
        if not self.n_lines:
            raise BadRowError("it has no rows")

    def _timed(self, frame: pd.DataFrame, clock: Clock) -> tuple[pd.DataFrame, Moments]:
        times, zoned, unclear = clock.read(frame)
        self.any_unclear |= bool(unclear.any())
        if self.any_unclear and not self._choices.timezone:
            raise unclear_zone(self._quote(frame, clock, int(unclear.argmax())))
        readable = (times[[ORDERS.index(order) for order in self._orders]] != NO_TIME).any(axis=0)
        if not readable.all():
            self._pass_over(frame[~readable], clock)
            frame, times, zoned = frame[readable], times[:, readable], zoned[readable]
        for order, evidence in self._orders.items():
            read = times[ORDERS.index(order)]
            if not evidence.refuted and len(read):
                if (read == NO_TIME).any():
                    evidence.refuted = self._quote(frame, clock, int((read == NO_TIME).argmax()))
                evidence.earliest = min(evidence.earliest, int(read.min()))
                evidence.latest = max(evidence.latest, int(read.max()))
        if not self._possible():
            one, other = (self._orders[order].refuted for order in ("mdy", "dmy"))
            raise BadRowError(
                f"its dates are in no one order: see {one} and {other}; mend them, or give --day-first or "
                "--month-first with --bad-lines skip"
            )
        if not self._doubt and (differ := (times != times[0]).any(axis=0)).any():
            self._doubt = self._quote(frame, clock, int(differ.argmax()))
        return frame, Moments(times, zoned, unclear)

    def _quote(self, frame: pd.DataFrame, clock: Clock, row: int) -> str:
        cells = frame[list(clock.columns)].iloc[row].dropna()
        return f"{' '.join(map(str, cells))!r:.60} ({self._sheet.place} {frame.index[row]})"

    def _pass_over(self, frame: pd.DataFrame, clock: Clock) -> None:
        """Lines without a time may go only if they have no values either."""
        has_values = np.zeros(len(frame), bool)
        for column in self.columns:
            has_values |= ~np.isnan(Column(self._sheet, column.index, False).read(frame[column.index])[0])
        if has_values.any() and self._choices.bad_lines != "skip":
            row = int(has_values.argmax())
            cells = " ".join(map(str, frame[list(clock.columns)].iloc[row].dropna()))
            cause = f"{cells!r:.60} is not a time; check --time-format" if cells else "the time is missing; fill it in"
            raise self._sheet.fault(frame.index[row], f"{cause}, or leave such lines out with --bad-lines skip")
        self._account.skipped_lines.update({"bad": int(has_values.sum()), "text": int((~has_values).sum())})

    def _add(self, frame: pd.DataFrame, moments: Moments | None) -> None:
        values = np.empty((len(self.columns), len(frame)))
        labels = {}
        for position, column in enumerate(self.columns):
            values[position], codes = column.read(frame[column.index])
            column.n_numbers += len(frame) - int(np.count_nonzero(np.isnan(values[position])))
            if column.may_count:
                column.note_steps(values[position])
            if codes is not None:
                labels[position] = self._spool.put(codes)
        times: dict[str, Spooled] = {}
        if moments:
            self.all_zoned &= bool(moments.zoned.all())
            for order in self._possible():
                alike = times and not self._doubt
                times[order] = (
                    next(iter(times.values())) if alike else self._spool.put(moments.times[ORDERS.index(order)])
                )
        self.parts.append(Part(times, moments and self._spool.put(moments.zoned), self._spool.put(values), labels))
        self.n_lines += len(frame)

    def _possible(self) -> list[str]:
        return [order for order, evidence in self._orders.items() if not evidence.refuted]

    def date_order(self, hint: str | None) -> str:
        """The one order that fits the whole file."""
        possible = self._possible()
        if hint in possible:
            possible = [hint]
        if "ymd" in possible and len(possible) > 1 and self._doubt:
            # Days read as years spread the rows over decades.
            spans = {order: self._orders[order].latest - self._orders[order].earliest for order in possible}
            if spans["ymd"] > min(spans.values()) or self._orders["ymd"].latest > time_ns():
                possible.remove("ymd")
        first, *others = possible
        if any((part.times[first].get() != part.times[order].get()).any() for order in others for part in self.parts):
            flags = {"dmy": "--day-first", "mdy": "--month-first", "ymd": "--year-first"}
            raise BadRowError(
                f"no date tells the order of day and month, as in {self._doubt}; give "
                f"{' or '.join(flags[order] for order in possible)}"
            )
        self._account.date_order = first if self._doubt and not others else None
        return first
