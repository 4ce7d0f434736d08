"""A stream as a query sees it. The context also checks users' arguments, and converts their times and sensors."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..budget import Cost
from ..errors import BadRequestError, EmptyRangeError
from ..factors.summary import Summary
from ..settings import is_number, share, whole_number
from ..storage.catalog import unknown_sensor
from ..storage.lane import Lane, TreeNode
from ..storage.ranges import Span, StreamReader, SummaryPart
from ..times import EARLIEST, LATEST, Time, Times, anchored, format_time, to_nanoseconds
from ..types import Ints


class Doubt(NamedTuple):
    """Rows that may or may not meet a condition, because they were compressed or pruned."""

    summary: Summary
    is_taken: bool  # they are among the range's parts
    sensors: list[str]  # those of the condition that are in doubt
    is_pruned: bool = False


class QueryContext(StreamReader):
    """The stream that a query runs on. Inside a query a time is an int: nanoseconds, or a row number."""

    @property
    def row_clock(self) -> bool:
        """Whether the stream numbers its rows, and has no times."""
        return self.definition.clock == "row"

    def parts_and_doubts(self, span: Span, stored: bool = False) -> Iterator[SummaryPart | Doubt]:
        """`parts`. Only under a condition are there doubts among them."""
        return self.parts(span, stored)

    def of_node(self, lane: Lane, node: TreeNode) -> "QueryContext":
        """The stream with only the rows under one node of a lane's tree."""
        alone, branch = copy(self), copy(lane)
        vars(branch).update(roots=lambda: [node], state=replace(lane.state, n_open=0))
        alone.lanes = [branch]
        return alone

    def span(self, start: object, end: object) -> Span:
        """The range from `start` up to `end`, as the user gave them. None leaves that side open."""
        span = Span(
            EARLIEST if start is None else self.moment("start", start),
            LATEST + 1 if end is None else self.moment("end", end),
        )
        if span.start > span.end:
            raise BadRequestError(f"start ({self.show(span.start)}) is after end ({self.show(span.end)})")
        if span.start == span.end:
            raise self.empty(span)
        return span

    def moment(self, name: str, value: object) -> int:
        """The argument `name` as nanoseconds, or as a row number if the stream counts rows."""
        if not self.row_clock:
            try:
                return to_nanoseconds(anchored(value, time.time_ns()), self.definition.settings.time_unit)
            except ValueError as error:
                raise BadRequestError(f"{name}: {error}") from None
        if is_number(value) and value == value:
            if value < 0:
                raise BadRequestError(f"{name}: row numbers count from 0, and cannot be {value}")
            return LATEST if not value < LATEST else math.ceil(value)
        raise BadRequestError(f"{name}: this stream has no times, so give a row number, not {value!r:.60}")

    def columns(self, sensors: Iterable[str] | None) -> Ints:
        """The positions of the named sensors, in the order given. None means all of them."""
        if sensors is None:
            return np.arange(len(self.definition.sensors))
        names, known = distinct_names("sensors", sensors), self.definition.columns
        for name in names:
            if name not in known:
                raise unknown_sensor(name, list(known), self.definition.aliases)
        return np.array([known[name] for name in names])

    def rank(self, k: object, energy: object) -> tuple[int | None, float]:
        """The arguments `k` and `energy`, checked. The default energy is the stream's own."""
        return (
            None if k is None else whole_number("k", k, 1),
            self.definition.settings.energy if energy is None else share("energy", energy),
        )

    def reserve(self, n_values: int) -> None:
        """Refuse an answer of so many float64 values if it could not be sent, before the work of making it."""
        self.budget.admit(Cost(answer=8 * n_values))

    def time_out(self, moment: int) -> Time:
        """A time as users get it in a result."""
        return moment if self.row_clock else np.datetime64(moment, "ns")

    def times_out(self, moments: Ints) -> Times:
        return moments if self.row_clock else moments.view("datetime64[ns]")

    def show(self, moment: int) -> str:
        """A time as users read it in an error message."""
        return f"row {moment:,}" if self.row_clock else format_time(moment)

    def empty(self, span: Span) -> EmptyRangeError:
        """The error for a range without rows. It says where the stream's rows are."""
        state, name = self.state, f"{self.definition.name!r:.200}"
        if not state.n_rows:
            return EmptyRangeError(f"the stream {name} has no rows yet")
        since = f" from {self.show(span.start)}" if span.start > EARLIEST else ""
        until = f" before {self.show(span.end)}" if span.end <= LATEST else ""
        return EmptyRangeError(
            f"the stream {name} has no rows{since}{until}; "
            f"its rows run from {self.show(state.first_time)} to {self.show(state.last_time)}"
        )


def distinct_names(kind: str, given: object) -> list[str]:
    """The argument as a list of names. It must have at least one, and none twice."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise BadRequestError(f"{kind} must be a list of one or more names, not {given!r:.60}")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise BadRequestError(f"{name!r:.200} is named twice among the {kind}")
    return [str(name) for name in names]


def flag(name: str, value: object) -> bool:
    """The argument as a bool. Other values, such as 1 or "no", are refused."""
    if not isinstance(value, bool | np.bool_):
        raise BadRequestError(f"{name} must be true or false, not {value!r:.60}")
    return bool(value)
