"""The `check` query: a stored range beside a baseline, window by window."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..errors import PrunedError
from ..factors.arrays import Floats, Ints, Mask
from ..factors.summary import merge
from ..storage.ranges import Span
from ..times import TimeLike, Times
from .baseline import load
from .control import SMOOTHED_ROWS, Limits, Model, Scorer, aligned, blame_order
from .fitting import standardised
from .overview import overview
from .query import query
from .results import frame
from .scores import Blame, blame_fields
from .source import Source
from .windows import Length, edges, tiles

if TYPE_CHECKING:
    from pandas import DataFrame

# A window is in alarm if ten times as many rows are as the baseline's confidence allows.
_TOLERANCE = 10
_NOISE_MARGIN = 3  # few rows have more than this many times their block's average error
_BLAMED = 3


@dataclass(frozen=True, eq=False, repr=False)
class Check(Blame):
    """An entry for each window that has rows."""

    start: Times
    end: Times
    n_rows: Ints
    t2: Floats  # the rows' mean, from the summaries
    spe: Floats
    alarm_share: Floats  # of the stored rows; NaN where they were pruned
    alarm: Mask
    suspects: list[list[str]]  # the first few to blame for each window; none unless it is in alarm

    def to_frame(self) -> "DataFrame":
        """A row for each window."""
        names = ("end", "n_rows", "t2", "spe", "alarm_share", "alarm", "suspects")
        return frame({name: getattr(self, name) for name in names}, self.start, "start")

    def __repr__(self) -> str:
        return f"<Check of {len(self.alarm):,} windows: {self.alarm.sum():,} in alarm>\n{self.to_frame()}"


@query
def check(
    source: Source, name: str, start: TimeLike | None = None, end: TimeLike | None = None, window: Length | None = None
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
    baseline, span = load(source.snapshot, source.definition, name), source.span(start, end)
    model, sensors, columns = baseline.model, baseline.sensors, source.columns(baseline.sensors)
    absent, windows = overview(source, span, columns).left_out, tiles(source, span, window)
    source.reserve(16 * len(windows))
    means, shares = np.zeros((len(windows), 2)), np.full(len(windows), np.nan)
    counts, alarm = np.zeros(len(windows), np.int64), np.zeros(len(windows), bool)
    suspects: list[list[str]] = []
    evidence = {True: np.zeros((4, len(sensors))), False: np.zeros((4, len(sensors)))}
    weights = {True: 0, False: 0}
    for number, tile in enumerate(windows):
        summary = merge([part.summary for part in source.parts(tile)], len(source.definition.sensors)).select(columns)
        z, lost = standardised(model, summary)
        z = model.completed(z, summary.observed == 0)
        n_rows = n_weighed = counts[number] = summary.n_rows
        means[number] = model.sums(z) / n_rows
        raised = n_rows >= SMOOTHED_ROWS and bool((means[number] > _widened(model, lost)[:2]).any())
        found = _alarms(source, tile, model, columns)
        if found is not None:
            shares[number] = found[0] / n_rows
        if found and found[0] >= max(SMOOTHED_ROWS, min(_TOLERANCE * (1 - baseline.confidence), 0.5) * n_rows):
            raised, (n_weighed, weighed) = True, found
        else:
            weighed = model.evidence(z, summary.observed == 0)
        alarm[number] = raised
        suspects.append([sensors[column] for column in blame_order(weighed[:2] / n_weighed)[: _BLAMED * raised]])
        evidence[raised] += weighed
        weights[raised] += n_weighed
    overall = evidence[bool(alarm.any())] / weights[bool(alarm.any())]
    return Check(
        **edges(source, windows),
        n_rows=counts,
        t2=means[:, 0].copy(),
        spe=means[:, 1].copy(),
        alarm_share=shares,
        alarm=alarm,
        suspects=suspects,
        limits=model.limits,
        absent=absent,
        **blame_fields(sensors, overall),
    )


def _alarms(source: Source, tile: Span, model: Model, columns: Ints) -> tuple[int, Floats] | None:
    """How many stored rows are in alarm, and the evidence in those; None if rows were pruned."""
    count, evidence, memory = 0, np.zeros((4, len(columns))), None
    try:
        for block, start, stop in source.pieces(tile):
            places = np.where(columns < block.width, columns, -1).tolist()
            rows, summary = block.rows(start, stop, clip=True), block.summary(start, stop)
            if (gaps := block.gaps()) is not None:
                rows = np.where(gaps[:, start:stop].T, np.nan, rows)
            rows, loss = aligned(rows, places, ()), np.nan_to_num(aligned(summary.loss[None], places, ())[0])
            lost = np.square(np.minimum(loss / np.sqrt(stop - start) / model.scale, model.caps))
            scorer = Scorer(model, memory, _widened(model, lost))
            for first, _, alarm, z in scorer.score(rows):
                if alarm.any():
                    count += int(alarm.sum())
                    evidence += model.evidence(z[alarm], scorer.missing(rows[first : first + len(z)][alarm]))
            memory = scorer.memory
    except PrunedError:
        return None
    return count, evidence


def _widened(model: Model, lost: Floats) -> Limits:
    """Limits that what compression did to the rows does not pass."""
    t2, spe = _NOISE_MARGIN * model.noise(lost)
    return Limits(*np.add(model.limits, [t2, spe, t2 / model.shift_variances.min()]).tolist())
