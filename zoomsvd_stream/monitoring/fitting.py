"""Fitting a baseline's model to a range.

The components come from the range's summary, and the control limits from theory. Then the limits are validated: a model
of the first half scores the second half, and each limit is raised by the factor that this needs to avoid false alarms.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from ..budget import Cost
from ..errors import BadRequestError, EmptyRangeError
from ..factors.summary import Summary
from ..queries.condition import Where, allowed_values
from ..queries.context import QueryContext
from ..queries.costs import Size, decomposing
from ..queries.narrowing import narrowed
from ..queries.overview import overview
from ..queries.windows import equal_shares, extent, summary_of
from ..storage.ranges import Span
from ..types import NEGLIGIBLE, Floats, Ints, Mask
from .baseline import Baseline, own_warnings, stream_fields
from .gating import as_given
from .model import LEAST_VARIANCE, SMOOTHED_ROWS, Limits, Model, Scorer, standardised, usual_statistics
from .restoring import restored
from .sampling import RangeSample, sample_of, without_wild_rows

LEAST_ROWS = 20
_CHARTS = len(Limits._fields)
_KEPT_VARIANCE = 0.9
_CLEAR_GAP = 0.7  # there is a gap where an eigenvalue is at most this share of the one before
_LEAST_SHARE = 0.01
_LEAST_WIDENING = 1.5  # of a direction's variance; less than this comes by chance in steady rows
_SLOW_RIDGE = 1e-3
_NEW_STATE = 3  # standard deviations, beyond which later rows count as another operating state
_ROUNDING = 1e-6  # a constant that is sent as float32 still counts as unchanged
_ROUNDING_ALONE = 1e-14  # values that differ by no more than this share are one value, worked out in different ways


def fitting_cost(size: Size, where: object) -> Cost:
    """A fit models the range and its first half, restores a few blocks, and scores a sample of rows."""
    sample = size.window(min(size.n_rows, 2e6 / max(size.n_columns, 1)))
    models = decomposing(size.n_columns, size.n_columns) * 8 + Cost(answer=8 * size.n_columns**2)
    restoring = decomposing(min(size.n_rows, size.block_size), size.width) * min(size.n_rows // size.block_size, 4)
    return Cost(0.02) + size.merging(where) * 4 + sample.reading_rows() * 20 + models + restoring


def fit(stream: QueryContext, name: str, span: Span, columns: Ints, confidence: float, where: Where | None) -> Baseline:
    """A baseline of the range's rows that meet `where`. It is not saved."""
    condition = allowed_values(where)
    seen = overview(narrowed(stream, condition), span, columns)
    if (n_rows := seen.summary.n_rows) < LEAST_ROWS:
        raise BadRequestError(
            f"a baseline needs at least {LEAST_ROWS} rows, and better hundreds; this range has {n_rows}"
        )
    if not _varying(seen.summary).any():
        raise EmptyRangeError("no sensor varies in this range, so it cannot show what is normal; take a longer one")
    if not (seen.spread > NEGLIGIBLE).any():
        raise EmptyRangeError(
            "compression kept none of the movement in this range, so it cannot show what is normal; take a longer one, "
            "or give the stream a tolerance for the rows to come"
        )
    stream = restored(stream, span, condition, seen)
    context = narrowed(stream, condition)
    for half in equal_shares(context, extent(context, span), 2):  # so that the blocks that they cut are restored
        summary_of(context, half, seen.columns)
    sample = sample_of(context, span, seen.columns)
    if (tame := without_wild_rows(stream, span, condition, seen, sample)) != condition:
        context = narrowed(stream, tame)
        sample = sample_of(context, span, seen.columns)
    if not _varying(sample.summary).any():
        raise EmptyRangeError("no sensor varies in most of this range, so it cannot show what is normal")
    model, raised, new_state = _validated_model(context, span, seen.columns, sample, confidence)
    definition, set_aside = stream.definition, max(n_rows - sample.summary.n_rows, 0)
    reach = np.fmax(sample.summary.high - model.mean, model.mean - sample.summary.low) / model.scale
    return Baseline(
        name=name,
        watching=False,
        n_components=model.rank,
        limits=model.limits,
        raised=raised,
        new_state=new_state,
        confidence=confidence,
        error_bound=seen.error_bound(seen.scale(True)),
        stream_sensors=list(definition.sensors),
        missing=definition.settings.missing,
        time_unit=definition.settings.time_unit,
        model=replace(model, longest_runs=sample.longest_runs(), resting=np.where(sample.resting(), reach, 0)),
        set_aside=set_aside,
        where=as_given(condition),
        warnings=own_warnings({warning.code: warning.sensors for warning in seen.warnings()}, set_aside),
        **seen.range_fields(),
        **stream_fields(stream.snapshot, definition),
    )


def _validated_model(
    context: QueryContext, span: Span, columns: Ints, sample: RangeSample, confidence: float
) -> tuple[Model, float, bool]:
    """The model, the largest factor by which a limit was raised, and whether the second half has a new state."""
    # The three charts share the false alarms that are allowed.
    level = 1 - (1 - confidence) / _CHARTS
    model = _gaussian_model(sample, level)
    halves = [sample_of(context, half, columns) for half in equal_shares(context, extent(context, span), 2)]
    if len(halves) < 2 or halves[0].summary.n_rows < LEAST_ROWS // 2 or not _varying(halves[0].summary).any():
        return model, 1.0, False
    early = _gaussian_model(halves[0], level)
    # A sensor that only began to vary later would make any limit look too low.
    early = replace(early, scale=np.where(early.constant, np.inf, early.scale), constant=np.zeros_like(early.constant))
    widened = _widened_for_new_state(early, halves[1].summary)
    factors = _limit_factors(widened or early, halves[1], confidence)
    return replace(model, limits=Limits(*(factors * model.limits).tolist())), float(factors.max()), widened is not None


def _gaussian_model(sample: RangeSample, level: float) -> Model:
    """The standardised PCA, with limits for Gaussian rows."""
    summary, n = sample.summary, sample.summary.n_rows
    mean = np.nan_to_num(summary.mean)
    # What compression took from a cut block that was not restored is put back, as noise.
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
    limits = Limits(t2, max(spe * _spe_inflation(variances, rank, n), LEAST_VARIANCE), t2)
    variances[:rank] = 1
    return Model(mean, scale, ~varies, 2 * summary.observed <= n, weights, variances, shift_variances, limits)


def _spe_inflation(variances: Floats, rank: int, n_rows: int) -> float:
    """The ratio of the SPE of new rows to that of the rows that were fitted. It is large if those were few.

    It is estimated by leaving out one row that has a typical score in each component.
    """
    typical = np.sqrt(variances)
    without = np.linalg.eigh(np.diag(variances) - np.outer(typical, typical) / (n_rows - 1))[1]
    unseen = np.square(typical @ without[:, : len(variances) - rank]).sum()
    return max(float(unseen / max(variances[rank:].sum(), NEGLIGIBLE)), 1)


def _varying(summary: Summary) -> Mask:
    """The sensors that change by enough to be standardised."""
    moves = summary.high - summary.low > _ROUNDING_ALONE * np.abs(summary.mean)
    return moves & (np.hypot(summary.spread(), summary.loss) > NEGLIGIBLE)


def _rank(variances: Floats, n_rows: int) -> int:
    """How many components to keep: enough for 90% of the variance, and then more up to a clear gap in the variances.

    A cut between equal variances would be arbitrary. A component that outweighs all the later ones is kept too, because
    it would dominate SPE. A gap that is only just clear is passed over for a clearer one right after it, or else the
    rank would hang on a few rows more or less.
    """
    rank = int(np.searchsorted(np.cumsum(variances), _KEPT_VARIANCE * variances.sum())) + 1
    while rank < len(variances) and variances[rank] > LEAST_VARIANCE:
        outweighs = variances[rank] > max(variances[rank + 1 :].sum(), _LEAST_SHARE * variances.sum())
        gap = variances[rank] / variances[rank - 1]
        is_next_clearer = rank + 1 < len(variances) and variances[rank + 1] / variances[rank] < gap * _CLEAR_GAP
        if gap <= _CLEAR_GAP and not outweighs and not (gap > _CLEAR_GAP**2 and is_next_clearer):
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


def _limit_factors(model: Model, later: RangeSample, confidence: float) -> Floats:
    """The factor by which each of a model's limits must rise for it to accept the later rows."""
    z, lost = standardised(model, later.summary)
    exact = model.sums(z) / later.summary.n_rows + model.noise(lost)
    if not later.runs:
        return np.maximum(exact / usual_statistics(model), 1)[[0, 1, 0]]  # shift takes the factor of T²
    runs = [np.vstack([part.statistics for part in Scorer(model).score(run)]) for run in later.runs]
    stored = np.vstack(runs)[:, :2].mean(axis=0)
    medians = np.vstack([np.median(sliding_window_view(run[:, :2], SMOOTHED_ROWS, axis=0), axis=2) for run in runs])
    # Stored rows carry rounding noise and lack the smallest components; the summaries have the true averages.
    observed = np.quantile(medians, confidence, axis=0) * np.minimum(exact / np.maximum(stored, NEGLIGIBLE), 1)
    t2, spe = np.maximum((observed + np.maximum(exact - stored, 0)) / model.limits[:2], 1)
    raised_limits = model.limits._replace(t2=t2 * model.limits.t2)
    shifts = [part.statistics[:, 2] for run in later.runs for part in Scorer(model, None, raised_limits).score(run)]
    return np.array([t2, spe, max(np.quantile(np.concatenate(shifts), confidence) / model.limits.shift, 1)])
