"""The `check` query: compares a stored range with a baseline, window by window."""

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..budget import Cost
from ..errors import PrunedError
from ..factors.summary import merge
from ..queries.columns import aligned, stored_rows
from ..queries.context import QueryContext
from ..queries.costs import size_of
from ..queries.operation import query
from ..queries.overview import overview
from ..queries.results import frame
from ..queries.windows import Length, count_tiles, edges, summary_of, tiles, were_widened
from ..storage.ranges import Span
from ..times import TimeLike, Times
from ..types import Floats, Ints, Mask
from .baseline import Baseline, inherited, load
from .fitting import standardised
from .model import LEAST_VARIANCE, SMOOTHED_ROWS, Limits, Model, Scorer, blame_order
from .scores import Blame, blame_fields

if TYPE_CHECKING:
    from pandas import DataFrame

# A window is in alarm if its share of rows in alarm is this many times what the baseline's confidence allows.
_TOLERANCE = 10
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


def _cost(context: QueryContext, start: Any = None, end: Any = None, window: Any = None, **_: Any) -> Cost:
    """Scoring a row takes a product with the baseline's weights, which are taken to be as wide as the stream."""
    size = size_of(context, start, end)
    n_windows = count_tiles(context, size, window, (start, end))
    each = size.window(size.n_rows / n_windows)
    scoring = Cost(size.n_rows * size.width * (5e-9 + 5e-11 * size.width), 24 * size.width**2)
    return size.merging() + size.reading_rows() + scoring + (each.merging() * 2 + Cost(500e-6)) * n_windows


def _check(
    context: QueryContext,
    name: str,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    window: Length | None = None,
) -> Check:
    """Compare the stored rows from `start` up to `end` with the baseline `name`, a `window` at a time.

    >>> import numpy as np
    >>> rows = np.random.default_rng(0).normal(size=(900, 2))
    >>> rows[700:, 1] += 8
    >>> pump.append(rows)
    >>> pump.fit_baseline("normal", 3, 503).n_rows
    500
    >>> pump.check("normal", 503, window=200).suspects
    [[], ['pressure', 'flow']]
    """
    baseline, span = load(context.snapshot, context.definition, name), context.span(start, end)
    columns = context.columns(baseline.sensors)
    range_overview, windows = overview(context, span, columns), tiles(context, span, window, (start, end))
    context.reserve(len(windows) * (4 * len(columns) + 16))
    verdicts = [_judge(context, window_span, baseline, columns) for window_span in windows]
    counts = np.array([verdict.n_rows for verdict in verdicts])
    t2, spe = np.array([verdict.means for verdict in verdicts]).T.copy()
    blamed = [verdict for verdict in verdicts if verdict.suspects] or verdicts
    evidence = np.sum([verdict.evidence for verdict in blamed], axis=0) / sum(verdict.n_weighed for verdict in blamed)
    blurred = {baseline.sensors[column] for verdict in verdicts for column in verdict.blurred}
    own = range_overview.warnings([place for place, name in enumerate(range_overview.sensors) if name in blurred])
    return Check(
        **edges(context, windows),
        n_rows=counts,
        t2=t2,
        spe=spe,
        alarm_share=np.array([verdict.alarm_share for verdict in verdicts]),
        alarm=np.array([bool(verdict.suspects) for verdict in verdicts]),
        suspects=[verdict.suspects for verdict in verdicts],
        limits=baseline.limits,
        absent=range_overview.left_out,
        widened=were_widened(range_overview, counts),
        warnings=own + inherited(baseline),
        **blame_fields(baseline.sensors, evidence),
    )


check = query(_check, _cost)


class _Verdict(NamedTuple):
    """What was found in one window. It is in alarm if it has suspects."""

    n_rows: int
    means: Floats  # of T² and SPE
    alarm_share: float
    suspects: list[str]
    evidence: Floats
    n_weighed: int  # the rows that the evidence is summed over
    blurred: list[int]  # the sensors in which compression may have hidden an alarm


class _RowAlarms(NamedTuple):
    n_alarms: int
    evidence: Floats  # `Model.evidence` of the rows in alarm
    noise: Floats  # what compression may have taken from the sums of T² and SPE, in the blocks that are cut
    widening: Floats  # the largest factors by which the limits of T² and SPE were raised, to allow for compression


def _judge(context: QueryContext, window_span: Span, baseline: Baseline, columns: Ints) -> _Verdict:
    """Judge one window twice: its summary shows a small fault that lasts, and its rows show a large, brief one."""
    model, summary = baseline.model, summary_of(context, window_span, columns)
    n_rows, absent = summary.n_rows, summary.observed == 0
    z, lost = standardised(model, summary)
    z = model.completed(z, absent)
    means, share = model.sums(z) / n_rows, np.nan
    alarm = n_rows >= SMOOTHED_ROWS and bool((means > _limits_with_noise(model, lost)[:2]).any())
    evidence, n_weighed = model.evidence(z, absent), n_rows
    blurred: list[int] = []
    with suppress(PrunedError):
        rows = _row_alarms(context, window_span, model, columns)
        means, share = np.maximum(means, rows.noise / n_rows), rows.n_alarms / n_rows
        if rows.n_alarms >= SMOOTHED_ROWS and share >= min(_TOLERANCE * (1 - baseline.confidence), 0.5):
            alarm, evidence, n_weighed = True, rows.evidence, rows.n_alarms
        elif ((summary.observed < n_rows) & ~absent & ~model.holds).any():
            alarm = False  # a summary fills a gap with the last value, which alone can look like a fault
        if not alarm and (is_wide := rows.widening > _MUCH_WIDER).any():
            blurred = _hidden(context, window_span, model, columns, is_wide)
    suspects = blame_order(evidence[:2] / n_weighed)[:_BLAMED] if alarm else ()
    names = [baseline.sensors[column] for column in suspects]
    return _Verdict(n_rows, means, share, names, evidence, n_weighed, blurred)


def _hidden(context: QueryContext, window_span: Span, model: Model, columns: Ints, is_wide: Mask) -> list[int]:
    """The sensors to blame if a block of the window is unusual in a statistic whose limit was widened.

    A block's exact summary shows that it has a fault, though not in which rows. If it shows none, wide limits hid none.
    """
    usual = np.maximum([model.rank, model.variances[model.rank :].sum()], LEAST_VARIANCE)
    usual = np.maximum(usual, np.array(model.limits[:2]) / 10)  # limits that the fit raised mean that more is usual
    found: list[int] = []
    for whole in context.block_summaries(window_span):
        summary = merge([whole], len(context.definition.sensors)).select(columns)
        absent = summary.observed == 0
        z = model.completed(standardised(model, summary)[0], absent)
        if (model.sums(z) / summary.n_rows > _UNUSUAL * usual)[is_wide].any():
            found += blame_order(model.suspicion(z, absent) / summary.n_rows)[:_BLAMED].tolist()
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
                evidence += model.evidence(z[alarm], scorer.missing(rows[first : first + len(z)][alarm]))
        memory = scorer.memory
    return _RowAlarms(count, evidence, noise, widening)


def _limits_with_noise(model: Model, lost: Floats) -> Limits:
    """The limits, raised so that compression errors of the variances `lost` cause no alarm."""
    t2, spe = _NOISE_MARGIN * model.noise(lost)
    return Limits(*np.add(model.limits, [t2, spe, t2 / model.shift_variances.min()]).tolist())
