"""The `check` query: compares a stored range with a baseline, window by window."""

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..budget import Cost
from ..errors import BadRequestError, PrunedError
from ..factors.summary import merge
from ..queries.caveats import Caveat, merged
from ..queries.columns import aligned, stored_rows
from ..queries.condition import Where
from ..queries.context import QueryContext
from ..queries.costs import size_of
from ..queries.narrowing import narrowed
from ..queries.operation import query
from ..queries.overview import overview
from ..queries.results import frame
from ..queries.windows import Length, count_tiles, edges, summary_of, tiles, were_widened
from ..storage.ranges import Span
from ..times import TimeLike, Times
from ..types import Floats, Ints, Mask
from .baseline import Baseline, inherited, load
from .fitting import fitting_cost
from .gating import intersection
from .model import (
    SMOOTHED_ROWS,
    Limits,
    Model,
    Scorer,
    blame_order,
    standardised,
    tamed,
    usual_statistics,
)
from .rolling import STEPS, Schedule, StepFits
from .scores import Blame, blame_fields

if TYPE_CHECKING:
    from pandas import DataFrame

# A window is in alarm if its share of rows in alarm is this many times what the baseline's confidence allows.
_ALARM_EXCESS = 10
_NOISE_MARGIN = 3  # few rows have more than this many times their block's average error
_MUCH_WIDER = 2  # limits that allow for compression are this many times the baseline's
_UNUSUAL = 1.5  # a block's mean T² or SPE is this many times what the baseline expects
_BLAMED = 3  # suspects listed for a window


@dataclass(frozen=True, eq=False, repr=False)
class Check(Blame):
    """The result of `check`. Each array has an entry for each window that has rows."""

    start: Times
    end: Times
    n_rows: Ints
    t2: Floats  # the rows' mean, from the summaries
    spe: Floats
    alarm_share: Floats  # the share of the stored rows that are in alarm; NaN where they were pruned
    alarm: Mask
    suspects: list[list[str]]  # the sensors most to blame for each window; empty unless it is in alarm
    widened: bool  # a window cut a pruned block, and so includes all of that block's rows

    def to_frame(self) -> "DataFrame":
        """The windows as a DataFrame, indexed by their start."""
        names = ("end", "n_rows", "t2", "spe", "alarm_share", "alarm", "suspects")
        return frame({name: getattr(self, name) for name in names}, self.start, "start")

    def __repr__(self) -> str:
        return (
            f"<Check of {len(self.alarm):,} windows: {self.alarm.sum():,} in alarm{self._codes()}>\n{self.to_frame()}"
        )


def _cost(context: QueryContext, name: Any, start: Any, end: Any, window: Any, where: Any) -> Cost:
    """Scoring a row takes a product with the baseline's weights, which are taken to be as wide as the stream."""
    size, baseline = size_of(context, start, end), None
    with suppress(BadRequestError):
        baseline = load(context.snapshot, context.definition, name)
        where = where or baseline.where
    n_windows = count_tiles(context, size, window, (start, end))
    each = size.window(size.n_rows / n_windows)
    scoring = Cost(size.n_rows * size.width * (5e-9 + 5e-11 * size.width), 24 * size.width**2)
    cost = size.merging(where) + size.reading_rows() + scoring + (each.merging(where) * 2 + Cost(500e-6)) * n_windows
    if baseline is None or not baseline.rolling:
        return cost
    n_steps = 1 + min(size.duration / Schedule.of(baseline).step, STEPS * size.n_rows / baseline.n_rows)
    return cost + Cost(fitting_cost(size.window(baseline.n_rows), where).work * n_steps)


def _check(
    context: QueryContext,
    name: str,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    window: Length | None = None,
    *,
    where: Where | None = None,
) -> Check:
    """Compare the stored rows from `start` up to `end` with the baseline `name`, a `window` at a time.

    Only rows that meet the baseline's own condition, and `where`, are judged.

    >>> import numpy as np
    >>> rows = np.random.default_rng(0).normal(size=(900, 2))
    >>> rows[700:, 1] += 8
    >>> pump.append(rows)
    >>> pump.fit_baseline("normal", 3, 503).n_rows
    500
    >>> pump.check("normal", 503, window=200).suspects
    [[], ['pressure', 'flow']]
    """
    saved, span = load(context.snapshot, context.definition, name), context.span(start, end)
    fits, context = StepFits(context, saved), narrowed(context, intersection(saved.where, where))
    known = context.definition.columns
    sensors = saved.sensors + [name for name in saved.left_out if saved.rolling and name in known]
    range_overview = overview(context, span, context.columns(sensors))
    windows = tiles(context, span, window, (start, end))
    context.reserve(len(windows) * (4 * len(sensors) + 16))
    verdicts = [_judge(context, list(fits.over(each, context)), sensors) for each in windows]
    counts, limits = np.array([verdict.n_rows for verdict in verdicts]), verdicts[-1].limits
    t2, spe = (np.array([verdict.means for verdict in verdicts]) * limits[:2]).T.copy()
    blamed = [verdict for verdict in verdicts if verdict.suspects] or verdicts
    evidence = np.sum([verdict.evidence for verdict in blamed], axis=0) / sum(verdict.n_weighed for verdict in blamed)
    blurred = {name for verdict in verdicts for name in verdict.blurred}
    own = range_overview.warnings([place for place, name in enumerate(range_overview.sensors) if name in blurred])
    of_fits = merged(*(verdict.warnings for verdict in verdicts)) if saved.rolling else saved.warnings
    return Check(
        **edges(context, windows),
        n_rows=counts,
        t2=t2,
        spe=spe,
        alarm_share=np.array([verdict.alarm_share for verdict in verdicts]),
        alarm=np.array([bool(verdict.suspects) for verdict in verdicts]),
        suspects=[verdict.suspects for verdict in verdicts],
        limits=limits,
        absent=range_overview.left_out,
        widened=were_widened(range_overview, counts),
        warnings=own + inherited(of_fits),
        **blame_fields(sensors, evidence, np.min([verdict.excused for verdict in blamed], axis=0)),
    )


check = query(_check, _cost)


class _Verdict(NamedTuple):
    """What was found in one window. It is in alarm if it has suspects."""

    n_rows: int
    means: Floats  # of T² and SPE, as shares of their limits, which differ between a rolling baseline's fits
    alarm_share: float
    suspects: list[str]
    evidence: Floats
    n_weighed: int  # the rows that the evidence is summed over
    blurred: list[str]  # the sensors in which compression may have hidden an alarm
    # Of the fits that judged it
    limits: Limits
    excused: Floats
    warnings: list[Caveat]


class _RowAlarms(NamedTuple):
    n_alarms: int
    evidence: Floats  # `Model.evidence` of the rows in alarm
    noise: Floats  # what compression may have taken from the sums of T² and SPE, in the blocks that are cut
    widening: Floats  # the largest factors by which the limits of T² and SPE were raised, to allow for compression


class _Measured(NamedTuple):
    """What one fit finds in its part of a window. The sums are over the rows, as shares of the limits of T² and SPE."""

    n_rows: int
    sums: Floats
    allowed: Floats  # the sums at which the mean is at its limit, allowing for compression
    shown: Floats  # the sums, but no less than what compression may have taken from them
    evidence: Floats
    has_gaps: bool
    rows: _RowAlarms | None  # None if they were pruned


def _judge(context: QueryContext, parts: list[tuple[Span, Baseline]], sensors: list[str]) -> _Verdict:
    """Judge one window twice: its summary shows a small fault that lasts, and its rows show a large, brief one."""
    found, last = [_measure(context, *part) for part in parts], parts[-1][1]
    n_rows, share = sum(each.n_rows for each in found), np.nan
    alarm = n_rows >= SMOOTHED_ROWS and bool(np.sum([each.sums - each.allowed for each in found], axis=0).max() > 0)
    weighed, n_weighed = [each.evidence for each in found], n_rows
    blurred: list[str] = []
    if len(scored := [each.rows for each in found if each.rows]) == len(found):
        n_alarms = sum(rows.n_alarms for rows in scored)
        share = n_alarms / n_rows
        if n_alarms >= SMOOTHED_ROWS and share >= min(_ALARM_EXCESS * (1 - last.confidence), 0.5):
            alarm, weighed, n_weighed = True, [rows.evidence for rows in scored], n_alarms
        elif any(each.has_gaps for each in found):
            alarm = False  # a summary fills a gap with the last value, which alone can look like a fault
        for (span, baseline), rows in zip(parts, scored, strict=True):
            if not alarm and (is_wide := rows.widening > _MUCH_WIDER).any():
                hidden = _hidden_suspects(context, span, baseline.model, context.columns(baseline.sensors), is_wide)
                blurred += [baseline.sensors[column] for column in hidden]
    places = {name: place for place, name in enumerate(sensors)}
    evidence, excused = np.zeros((4, len(sensors))), np.full(len(sensors), np.inf)
    for (_, baseline), own in zip(parts, weighed, strict=True):
        columns = [places[name] for name in baseline.sensors]
        evidence[:, columns] += own
        excused[columns] = np.minimum(excused[columns], baseline.model.excused)
    names = [sensors[column] for column in blame_order(evidence[:2] / n_weighed, excused)[:_BLAMED]] if alarm else []
    means = np.sum([each.shown for each in found], axis=0) / n_rows
    warnings = [warning for _, baseline in parts for warning in baseline.warnings]
    return _Verdict(n_rows, means, share, names, evidence, n_weighed, blurred, last.limits, excused, warnings)


def _measure(context: QueryContext, span: Span, baseline: Baseline) -> _Measured:
    model, columns = baseline.model, context.columns(baseline.sensors)
    summary, limits = summary_of(context, span, columns), np.array(model.limits[:2])
    n_rows, absent = summary.n_rows, summary.observed == 0
    z, lost = standardised(model, summary)
    z = model.completed(z, absent)
    sums, allowed = model.sums(z) / limits, n_rows * np.divide(_limits_with_noise(model, lost)[:2], limits)
    rows = None
    with suppress(PrunedError):
        rows = _row_alarms(context, span, model, columns)
    shown = sums if rows is None else np.maximum(sums, rows.noise / limits)
    has_gaps = bool(((summary.observed < n_rows) & ~absent & ~model.holds).any())
    return _Measured(n_rows, sums, allowed, shown, model.evidence(z, absent), has_gaps, rows)


def _hidden_suspects(context: QueryContext, window_span: Span, model: Model, columns: Ints, is_wide: Mask) -> list[int]:
    """The sensors to blame if a block of the window is unusual in a statistic whose limit was widened.

    A block's exact summary shows that it has a fault, though not in which rows. If it shows none, wide limits hid none.
    """
    # Where the fit raised the limits, more is usual than theory says.
    usual = np.maximum(usual_statistics(model), np.array(model.limits[:2]) / 10)
    found: list[int] = []
    for whole in context.block_summaries(window_span):
        summary = merge([whole], len(context.definition.sensors)).select(columns)
        absent = summary.observed == 0
        z = model.completed(standardised(model, summary)[0], absent)
        if (model.sums(z) / summary.n_rows > _UNUSUAL * usual)[is_wide].any():
            found += blame_order(model.suspicion(z, absent) / summary.n_rows, model.excused)[:_BLAMED].tolist()
    return found


def _row_alarms(context: QueryContext, window_span: Span, model: Model, columns: Ints) -> _RowAlarms:
    """Score the window's stored rows, allowing for each block's compression error. Raises PrunedError."""
    count, evidence, noise, memory = 0, np.zeros((4, len(columns))), np.zeros(2), None
    widening = np.ones(2)
    for piece in context.pieces(window_span):
        block, rows = piece.block, stored_rows(piece, columns, filled=False)
        places = np.where(columns < block.width, columns, -1).tolist()
        loss = np.nan_to_num(aligned(block.summary(0, block.n_rows).loss[None], places)[0])
        lost = np.square(np.minimum(loss / np.sqrt(block.n_rows) / model.scale, model.caps))
        if len(rows) < block.n_rows:
            noise += len(rows) * model.noise(lost)
        limits = _limits_with_noise(model, lost)
        widening = np.maximum(widening, np.divide(limits[:2], model.limits[:2]))
        scorer = Scorer(model, memory, limits)
        for first, _, alarm, z in scorer.score(rows):
            if alarm.any():
                count += int(alarm.sum())
                evidence += model.evidence(tamed(z[alarm]), scorer.missing(rows[first : first + len(z)][alarm]))
        memory = scorer.memory
    return _RowAlarms(count, evidence, noise, widening)


def _limits_with_noise(model: Model, lost: Floats) -> Limits:
    """The limits, raised so that compression errors of the variances `lost` cause no alarm."""
    t2, spe = _NOISE_MARGIN * model.noise(lost)
    return Limits(*np.add(model.limits, [t2, spe, t2 / model.shift_variances.min()]).tolist())
