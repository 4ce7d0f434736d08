"""Rolling baselines: time is cut into steps of a seventh of the baseline's length, and each step has its own fit.

A step's fit is of the rows just before it, and so never saw the rows that it judges. It depends only on the stored
rows, and is made when it is asked for. So no writer has to keep it up to date, and it does not matter how rows arrived.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from numpy.linalg import LinAlgError
from xxhash import xxh3_128_digest

from ..errors import BadRequestError, EmptyRangeError, PrunedError
from ..queries.context import QueryContext
from ..queries.narrowing import narrowed
from ..queries.windows import extent, summary_of
from ..storage.cache import RecordCache
from ..storage.ranges import Span
from ..times import EARLIEST, LATEST
from .baseline import Baseline, encode, load_all
from .fitting import fit

STEPS = 7  # so a baseline of a week is fitted again each day
_FITS: RecordCache[Baseline] = RecordCache(64 * 2**20)


class Schedule(NamedTuple):
    """When a rolling baseline is fitted again, and on how much."""

    end: int  # of the range of this fit. Steps start whole steps from here
    length: int
    n_rows: int  # of the first fit

    @classmethod
    def starting(cls, context: QueryContext, span: Span, n_rows: int) -> "Schedule":
        """That of a first fit. The part of its range that is before or after all the stream's rows does not count."""
        end = extent(context, span).end if span.end > context.state.last_time else span.end
        return cls(end, end - max(span.start, context.state.first_time), n_rows)

    @classmethod
    def of(cls, baseline: Baseline) -> "Schedule":
        assert baseline.schedule is not None
        return cls(*baseline.schedule)

    @property
    def step(self) -> int:
        return max(self.length // STEPS, 1)

    def step_at(self, moment: int) -> Span:
        """The step that a time is in."""
        start = moment - (moment - self.end) % self.step
        return Span(max(start, EARLIEST), min(start + self.step, LATEST + 1))


def current(context: QueryContext, saved: Baseline) -> Baseline:
    """The fit that will judge the stream's next row. For a baseline that does not roll, that is the saved one."""
    if not saved.rolling or not context.state.n_rows:
        return saved
    return fit_before(context, saved, _next_step(context, Schedule.of(saved)).start)


def fit_before(context: QueryContext, saved: Baseline, end: int) -> Baseline:
    """The fit for the step that starts at `end`. If the rows before it allow none, the saved fit goes on."""
    schedule, found = Schedule.of(saved), saved
    with suppress(BadRequestError):  # a rebuilt stream, or one partition's part, may lack a sensor of the condition
        found = _fit_on(context, saved, _range_before(narrowed(context, saved.where), schedule, end)) or saved
    return replace(
        found,
        rolling=True,
        schedule=list(schedule._replace(end=end)),
        # The fit may come from the cache: these can have changed since, and the caller may add to the warnings.
        watching=saved.watching,
        grid=saved.grid,
        units=saved.units,
        warnings=list(found.warnings),
    )


class StepFits:
    """The fits that judge stored rows. Ask in order of time, since it keeps only the last one."""

    def __init__(self, context: QueryContext, saved: Baseline) -> None:
        self._context, self._saved = context, saved
        self._last: tuple[Span, Baseline] | None = None

    def over(self, window: Span, judged: QueryContext) -> Iterator[tuple[Span, Baseline]]:
        """The window cut at each step, with that step's fit. Parts in which `judged` has no rows are left out."""
        if not self._saved.rolling:
            yield window, self._saved
            return
        start = window.start
        while start < window.end and judged.count(rest := Span(start, window.end)):
            step = Schedule.of(self._saved).step_at(start)
            if not judged.count(Span(start, min(step.end, window.end))):  # a pause may be millions of steps long
                step = Schedule.of(self._saved).step_at(extent(judged, rest).start)
            if self._last is None or self._last[0] != step:
                self._last = step, self._unseen_fit(step)
            yield Span(max(start, step.start), min(step.end, window.end)), self._last[1]
            start = step.end

    def _unseen_fit(self, step: Span) -> Baseline:
        """Near the stream's beginning, where too few rows come before a step, it is of the rows after it."""
        context, saved, schedule = self._context, self._saved, Schedule.of(self._saved)
        rows = narrowed(context, saved.where)
        ranges = [_range_before(rows, schedule, step.start), Span(step.end, min(step.end + schedule.length, LATEST))]
        if 2 * rows.count(ranges[0]) < schedule.n_rows:
            ranges.sort(key=rows.count, reverse=True)
        for span in ranges:
            if found := _fit_on(context, saved, span):
                return found
        first, last = (context.moment("time", moment) for moment in (saved.first_time, saved.last_time))
        if last < step.start or first >= step.end:
            return saved
        raise BadRequestError(
            f"the rolling baseline {saved.name!r:.200} cannot judge the rows from {context.show(step.start)}: too few "
            "rows before or after them vary. Check a later range, or fit a longer baseline"
        )


def reach(context: QueryContext, operation: str, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
    """An operation's arguments, with a `start` that takes in the rows on which its rolling baselines are fitted.

    A cluster sends so much of a stream that is on several partitions to the node that answers.
    """
    if operation not in ("baseline", "baselines", "check"):
        return arguments
    starts = []
    for saved in load_all(context.snapshot, context.definition):
        if saved.rolling and arguments.get("name", saved.name) == saved.name:
            schedule, first = Schedule.of(saved), context.span(arguments.get("start"), None).start
            step = schedule.step_at(first) if operation == "check" else _next_step(context, schedule)
            starts.append(max(step.start - schedule.length, context.state.first_time))
    return {**arguments, "start": context.time_out(min(starts))} if starts else arguments


def _next_step(context: QueryContext, schedule: Schedule) -> Span:
    """The step in which the stream's next row is due. A row from a clock that is ahead does not move it."""
    latest = context.state.last_time if context.row_clock else min(context.state.last_time, time.time_ns())
    return schedule.step_at(min(latest + max(schedule.length // schedule.n_rows, 1), LATEST))


def _range_before(rows: QueryContext, schedule: Schedule, end: int) -> Span:
    """The baseline's length before a time. After a pause it reaches further back, for half of the first fit's rows."""
    length = schedule.length
    while end - length > rows.state.first_time and 2 * rows.count(Span(end - length, end)) < schedule.n_rows:
        length += max(schedule.step, length // STEPS)
    return Span(max(end - length, EARLIEST), end)


def _fit_on(context: QueryContext, saved: Baseline, span: Span) -> Baseline | None:
    """A fit like the saved one, of another range; None if that has too few rows, or none that vary."""
    known, rows = context.definition.columns, narrowed(context, saved.where)
    names = [name for name in saved.sensors + saved.left_out if name in known]
    if saved.left_out:  # once they have values, they take their usual places among rows that have no names
        names.sort(key=known.__getitem__)
    with suppress(BadRequestError, EmptyRangeError, PrunedError, LinAlgError):
        columns, held = context.columns(names), extent(rows, span)
        # The summary is exact, so it changes with any row of the range.
        summary = summary_of(rows, span, columns)
        key = xxh3_128_digest(b"".join([encode(saved), repr(held).encode(), summary.table.tobytes()]))
        if (found := _FITS.get(key)) is None:
            found = fit(context, saved.name, span, columns, saved.confidence, saved.where)
            _FITS.add(key, found, 4 * found.model.weights.nbytes + 8192)
        return found
    return None
