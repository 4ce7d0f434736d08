"""Fitting a baseline's model to a range.

The components come from the range's summary, and the control limits from theory. Then the limits are validated: a model
of the first half scores the second half, and each limit is raised by the factor that this needs to avoid false alarms.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from ..errors import BadRequestError, EmptyRangeError, PrunedError
from ..factors.summary import Summary
from ..queries.columns import stored_rows
from ..queries.context import QueryContext
from ..queries.overview import Overview
from ..queries.windows import equal_shares, extent, summary_of
from ..storage.ranges import Piece, Span
from ..types import NEGLIGIBLE, Floats, Ints, Mask
from .model import LEAST_VARIANCE, SMOOTHED_ROWS, Limits, Model, Scorer

LEAST_ROWS = 20
_CHARTS = len(Limits._fields)
_KEPT_VARIANCE = 0.9
_CLEAR_GAP = 0.7  # there is a gap where an eigenvalue is at most this share of the one before
_LEAST_SHARE = 0.01
_STRETCHES = 32
_LEAST_WIDENING = 1.5  # of a direction's variance; less than this comes by chance in steady rows
_SLOW_RIDGE = 1e-3
_NEW_STATE = 3  # standard deviations, beyond which later rows count as another operating state
_ROUNDING = 1e-6  # a constant that is sent as float32 still counts as unchanged
_SAMPLE_VALUES = 2_000_000


class _Sample(NamedTuple):
    """What the fit reads of a range."""

    summary: Summary
    stretch_means: Floats  # the mean of each of several equal parts, which shows slow drift
    runs: list[Floats]  # runs of consecutive stored rows; none if they were pruned


def fit(context: QueryContext, span: Span, range_overview: Overview, confidence: float) -> tuple[Model, float, bool]:
    """The model, the largest factor by which a limit was raised, and whether the second half has a new state."""
    if (n_rows := range_overview.summary.n_rows) < LEAST_ROWS:
        raise BadRequestError(
            f"a baseline needs at least {LEAST_ROWS} rows, and better hundreds; this range has {n_rows}"
        )
    if not _varying(range_overview.summary).any():
        raise EmptyRangeError("no sensor varies in this range, so it cannot show what is normal; take a longer one")
    rows = extent(context, span)
    # The three charts share the false alarms that are allowed.
    level = 1 - (1 - confidence) / _CHARTS
    model = _gaussian_model(_sample(context, Span(rows.start, rows.end), range_overview.columns), level)
    halves = [_sample(context, half, range_overview.columns) for half in equal_shares(context, rows, 2)]
    if len(halves) < 2 or halves[0].summary.n_rows < LEAST_ROWS // 2 or not _varying(halves[0].summary).any():
        return model, 1.0, False
    early = _gaussian_model(halves[0], level)
    # A sensor that only began to vary later would make any limit look too low.
    early = replace(early, scale=np.where(early.constant, np.inf, early.scale), constant=early.constant & False)
    widened = _widened_for_new_state(early, halves[1].summary)
    factors = _limit_factors(widened or early, halves[1], confidence)
    return replace(model, limits=Limits(*(factors * model.limits).tolist())), float(factors.max()), widened is not None


def standardised(model: Model, summary: Summary) -> tuple[Floats, Floats]:
    """A few rows that stand in for the summary's standardised rows, and the variances lost to compression.

    They have the same sums of squares and of products, so they give the same sums of T² and SPE.
    """
    root = math.sqrt(summary.n_rows)
    offset = np.nan_to_num(summary.mean - model.mean)
    with np.errstate(over="ignore"):
        z = np.clip(np.vstack([summary.factor, root * offset]) / model.scale, -1e100, 1e100)
        lost = np.minimum(summary.loss / root / model.scale, model.caps)
    z /= np.maximum(np.linalg.norm(z, axis=0) / (root * model.caps), 1)
    return z, lost * lost


def _sample(context: QueryContext, span: Span, columns: Ints) -> _Sample:
    """Read a range's summary, the means of its stretches, and at most about `_SAMPLE_VALUES` of its stored values."""
    width = len(context.definition.sensors)
    summary = summary_of(context, span, columns)
    rows = extent(context, span)
    stretches = equal_shares(context, rows, min(_STRETCHES, max(rows.n_rows // SMOOTHED_ROWS, 1)))
    means = []
    for stretch in stretches:
        total, counts = np.zeros(width), np.zeros(width)
        for part, *_ in context.parts(stretch):
            total[: len(part.mean)] += part.n_rows * np.nan_to_num(part.mean)
            counts[: len(part.mean)] += part.n_rows * ~np.isnan(part.mean)
        means.append(np.where(counts[columns], total[columns] / np.maximum(counts[columns], 1), summary.mean))
    wanted = max(_SAMPLE_VALUES // len(columns) // len(stretches), 8 * SMOOTHED_ROWS)
    if rows.n_rows <= wanted * len(stretches):
        stretches, wanted = [span], rows.n_rows
    runs = [_first_rows(context, stretch, columns, wanted) for stretch in stretches]
    return _Sample(summary, np.array(means), [run for run in runs if len(run) >= SMOOTHED_ROWS])


def _first_rows(context: QueryContext, span: Span, columns: Ints, wanted: int) -> Floats:
    """Up to `wanted` stored rows from the start of the range. It stops at a pruned block."""
    found = [np.zeros((0, len(columns)))]
    try:
        for block, start, stop in context.pieces(span):
            found.append(stored_rows(Piece(block, start, min(stop, start + wanted)), columns, filled=True))
            if not (wanted := wanted - len(found[-1])):
                break
    except PrunedError:
        pass
    return np.vstack(found)


def _gaussian_model(sample: _Sample, level: float) -> Model:
    """The standardised PCA, with limits for Gaussian rows."""
    summary, n = sample.summary, sample.summary.n_rows
    mean = np.nan_to_num(summary.mean)
    # What compression took from the blocks that the range cuts is put back, as noise.
    deviation = np.hypot(summary.spread(), summary.loss) / math.sqrt(n - 1)
    varies = _varying(summary)
    scale = np.where(varies, deviation, np.maximum(_ROUNDING * np.abs(mean), 1e-100))
    z, lost = (np.where(varies, part, 0) / scale / math.sqrt(n - 1) for part in (summary.factor, summary.loss))
    variances, vectors = np.linalg.eigh(z.T @ z + np.diag(lost * lost))
    variances, vectors = np.maximum(variances[::-1], 0), vectors[:, ::-1]
    rank = _rank(variances, n)

    means = np.nan_to_num(sample.stretch_means - mean) * varies / scale
    weights = _weights_allowing_drift(vectors, variances, means, n, level)
    whitening = vectors[:, :rank] / np.sqrt(variances[:rank])
    runs = [np.nan_to_num(run - mean) * varies / scale @ whitening for run in sample.runs]
    shift_variances, rotation = _shift_directions(runs, rank)
    weights[:, :rank] = weights[:, :rank] / np.sqrt(variances[:rank]) @ rotation

    t2 = rank * (n * n - 1) / (n * (n - rank)) * float(special.fdtri(rank, n - rank, level))
    total, squares = float(variances[rank:].sum()), float(variances[rank:] @ variances[rank:])
    # Box's approximation to a weighted sum of chi-squares
    spe = squares / total * float(special.chdtri(total * total / squares, 1 - level)) if squares > 1e-30 else 0.0
    limits = Limits(t2, max(spe * _optimism(variances, rank, n), LEAST_VARIANCE), t2)
    variances[:rank] = 1
    return Model(mean, scale, ~varies, 2 * summary.observed <= n, weights, variances, shift_variances, limits)


def _optimism(variances: Floats, rank: int, n_rows: int) -> float:
    """The ratio of the SPE of new rows to that of the rows that were fitted. It is large if those were few.

    It is estimated by leaving out one row that has a typical score in each component.
    """
    typical = np.sqrt(variances)
    without = np.linalg.eigh(np.diag(variances) - np.outer(typical, typical) / (n_rows - 1))[1]
    unseen = np.square(typical @ without[:, : len(variances) - rank]).sum()
    return max(float(unseen / max(variances[rank:].sum(), NEGLIGIBLE)), 1)


def _varying(summary: Summary) -> Mask:
    """The sensors that change by enough to be standardised."""
    return summary.varies & (np.hypot(summary.spread(), summary.loss) > NEGLIGIBLE)


def _rank(variances: Floats, n_rows: int) -> int:
    """How many components to keep: enough for 90% of the variance, and then more up to a clear gap in the variances.

    A cut between equal variances would be arbitrary. A component that outweighs all the later ones is kept too, because
    it would dominate SPE.
    """
    rank = int(np.searchsorted(np.cumsum(variances), _KEPT_VARIANCE * variances.sum())) + 1
    while rank < len(variances) and variances[rank] > LEAST_VARIANCE:
        outweighs = variances[rank] > max(variances[rank + 1 :].sum(), _LEAST_SHARE * variances.sum())
        if variances[rank] <= _CLEAR_GAP * variances[rank - 1] and not outweighs:
            break
        rank += 1
    return min(rank, n_rows // 4)


def _weights_allowing_drift(vectors: Floats, variances: Floats, means: Floats, n_rows: int, level: float) -> Floats:
    """The weights: the vectors, scaled down in each direction in which the range drifts slowly.

    In such a direction the rows count as only a few independent ones, and Student's t says how much wider later rows
    may spread.
    The directions tried are those in which the stretches' means differ most, and each sensor's against the others.
    """
    deviations = np.sqrt(variances + _SLOW_RIDGE)
    whitening = vectors / deviations
    whitened = (means - means.mean(axis=0)) @ whitening
    slowest = np.linalg.svd(whitened, full_matrices=False)[2]
    directions = np.vstack([slowest, whitening / np.linalg.norm(whitening, axis=1, keepdims=True)])
    trends = whitened @ directions.T
    squares = np.maximum(np.square(trends).sum(axis=0), NEGLIGIBLE)
    persistence = np.clip((trends[1:] * trends[:-1]).sum(axis=0) / squares, 0, 0.99)
    variance_of_mean = squares / len(means) ** 2 * (1 + persistence) / (1 - persistence)
    independent = 1 / np.clip(variance_of_mean, 1 / n_rows, 1)
    quantile = (1 + level) / 2
    widening = (special.stdtrit(independent, quantile) / special.ndtri(quantile)) ** 2 * (1 + 1 / independent)
    excess = np.where(widening > _LEAST_WIDENING, widening - 1, 0)
    added, rotation = np.linalg.eigh((directions.T * excess) @ directions)
    weights: Floats = whitening @ (rotation / np.sqrt(1 + added)) @ rotation.T * deviations
    return weights


def _shift_directions(runs: list[Floats], rank: int) -> tuple[Floats, Floats]:
    """The variances and directions of five-row means of scores that have unit variance.

    It measures the variance that averaging removes from the stored rows. What compression lost is assumed to remain.
    """
    removed, count = np.zeros((rank, rank)), 0
    for run in runs:
        groups = run[: len(run) - len(run) % SMOOTHED_ROWS].reshape(-1, SMOOTHED_ROWS, rank)
        within = (groups - groups.mean(axis=1, keepdims=True)).reshape(-1, rank)
        removed, count = removed + within.T @ within, count + len(within)
    variances, directions = np.linalg.eigh(np.eye(rank) - removed / max(count, 1))
    return np.clip(variances, 1 / SMOOTHED_ROWS, 1), directions


def _widened_for_new_state(model: Model, later: Summary) -> Model | None:
    """If later rows are in another operating state, the model widened in that one direction; else None.

    The whole range's model includes that state. Raising the limits for it would hide faults in all other directions.
    """
    deviations = np.sqrt(model.variances + _SLOW_RIDGE)
    whitening = model.weights / deviations
    whitened = standardised(model, later)[0] @ whitening / math.sqrt(later.n_rows)
    _, spreads, directions = np.linalg.svd(whitened, full_matrices=False)
    if spreads[0] <= _NEW_STATE:
        return None
    removed = np.outer(whitening @ directions[0], directions[0]) * (1 - 1 / spreads[0])
    return replace(model, weights=(whitening - removed) * deviations)


def _limit_factors(model: Model, later: _Sample, confidence: float) -> Floats:
    """The factor by which each of a model's limits must rise for it to accept the later rows."""
    z, lost = standardised(model, later.summary)
    exact = model.sums(z) / later.summary.n_rows + model.noise(lost)
    if not later.runs:
        usual = np.maximum([model.rank, model.variances[model.rank :].sum()], LEAST_VARIANCE)
        return np.maximum(exact / usual, 1)[[0, 1, 0]]
    runs = [np.vstack([part.statistics for part in Scorer(model).score(run)]) for run in later.runs]
    stored = np.vstack(runs)[:, :2].mean(axis=0)
    medians = np.vstack([np.median(sliding_window_view(run[:, :2], SMOOTHED_ROWS, axis=0), axis=2) for run in runs])
    # Stored rows carry rounding noise and lack the smallest components; the summaries have the true averages.
    observed = np.quantile(medians, confidence, axis=0) * np.minimum(exact / np.maximum(stored, NEGLIGIBLE), 1)
    t2, spe = np.maximum((observed + np.maximum(exact - stored, 0)) / model.limits[:2], 1)
    raised_limits = model.limits._replace(t2=t2 * model.limits.t2)
    shifts = [part.statistics[:, 2] for run in later.runs for part in Scorer(model, None, raised_limits).score(run)]
    return np.array([t2, spe, max(np.quantile(np.concatenate(shifts), confidence) / model.limits.shift, 1)])
