"""A baseline's model of normal rows, and how it scores other rows: their statistics, alarms and suspects."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._ext.kernels.scoring import ScoringKernel
from ..factors.spectrum import thin_svd
from ..factors.summary import Summary
from ..limits import MAX_VALUE
from ..types import Floats, Ints, Mask

SMOOTHED_ROWS = 5  # the statistics are smoothed over this many rows; the compiled kernel has the same number
# No direction counts as steadier than a hundredth of a standard deviation.
LEAST_VARIANCE = 1e-4
_STANDS_OUT = 3**2  # a squared z-score
_LARGEST_Z = 1e12
_EXCUSED_MOVE = 3  # a resting sensor, such as a rain gauge, may move this many times as far as it did in the baseline
_DWARFS = 10  # a row in alarm dwarfs the others if its z-score is this many times what nine in ten stay under
_CHUNK_VALUES = 2**17


class Limits(NamedTuple):
    """The control limit of each statistic."""

    t2: float
    spe: float
    shift: float


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Standardised rows times `weights` are scores: the squares of the first `rank` add up to T², the rest to SPE."""

    mean: Floats
    scale: Floats  # each sensor's standard deviation; for a constant one, the size of a rounding error
    constant: Mask
    holds: Mask  # sensors that report less often than the rows come, and so keep their value through a gap
    weights: Floats
    variances: Floats  # of the scores
    shift_variances: Floats  # of the first `rank` scores' means over five rows
    limits: Limits
    # Each sensor's longest ordinary run of one value, infinite for a state. A second row is for runs of zeros.
    # None from format 1
    longest_runs: Floats | None = None
    resting: Floats | None = None  # for a sensor that nearly always has one value, its largest z-score; else 0

    @property
    def rank(self) -> int:
        return len(self.shift_variances)

    @cached_property
    def precision(self) -> Floats:
        """The inverse covariance of the standardised rows."""
        whitening = self.weights / np.sqrt(np.maximum(self.variances, LEAST_VARIANCE))
        return np.asfortranarray(whitening @ whitening.T)

    @cached_property
    def caps(self) -> Floats:
        """The largest z-score that each sensor is given.

        A constant sensor has no deviation to measure by, so any change in it counts as just enough for an alarm.
        """
        return np.where(self.constant, max(10, np.sqrt(2 * self.limits.spe)), _LARGEST_Z)

    @cached_property
    def excused(self) -> Floats:
        """The squared z-score up to which a move of a constant or resting sensor is taken for an ordinary one."""
        return np.where(self.constant, np.inf, 0 if self.resting is None else np.square(_EXCUSED_MOVE * self.resting))

    @cached_property
    def kernel_arrays(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The model in the form that the compiled kernel takes."""
        table = np.array([self.mean, 1 / self.scale, self.caps, self.holds]).T
        shift_weights = 1 / (SMOOTHED_ROWS**2 * self.shift_variances)
        return table, np.asfortranarray(self.weights), self.precision, shift_weights

    def sums(self, z: Floats) -> Floats:
        """T² and SPE, summed over standardised rows."""
        squares = np.square(z @ self.weights).sum(axis=0)
        return np.array([squares[: self.rank].sum(), squares[self.rank :].sum()])

    def noise(self, variances: Floats) -> Floats:
        """What independent errors of these variances, in standardised values, add to T² and SPE on average."""
        added = variances @ np.square(self.weights)
        return np.array([added[: self.rank].sum(), added[self.rank :].sum()])

    def suspicion(self, z: Floats, missing: Mask) -> Floats:
        """For each sensor, summed over the rows: how far it is from its mean, and from what the others imply.

        Both are squared z-scores. The second finds a sensor that is in its usual range but no longer follows
        the others.
        """
        alone = np.square(np.where(missing, 0, z)).sum(axis=0) / self._sensor_variances
        given_others = np.square(z @ self.precision).sum(axis=0) / self.precision.diagonal()
        return np.array([alone, given_others])

    def evidence(self, z: Floats, missing: Mask) -> Floats:
        """Four values for each sensor: the two of `suspicion`, and its contributions to T² and to SPE."""
        return np.vstack([self.suspicion(z, missing), *(np.square(z @ root).sum(axis=0) for root in self._roots)])

    def completed(self, z: Floats, missing: Mask) -> Floats:
        """The standardised rows, with the most likely values filled in for the `missing` sensors."""
        if missing.any():
            z = np.where(missing, 0, z)
            z[:, missing] = -np.linalg.solve(self.precision[missing][:, missing], self.precision[missing] @ z.T).T
        return z

    @cached_property
    def _sensor_variances(self) -> Floats:
        """Each standardised sensor's variance: 1, and more for one that drifts."""
        variances: Floats = np.maximum(np.linalg.inv(self.precision).diagonal(), 1)
        return variances

    @cached_property
    def _roots(self) -> list[Floats]:
        """The square root of M, for T² and for SPE, each of which is z M z' for some matrix M.

        The squares of z times that root add up to the statistic, and each is one sensor's contribution.
        """
        roots = []
        for part in np.hsplit(self.weights, [self.rank]):
            left, values = thin_svd(np.asfortranarray(part))[:2] if part.size else (part, np.zeros(0))
            roots.append((left * values) @ left.T)
        return roots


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


def usual_statistics(model: Model) -> Floats:
    """The mean T² and SPE of normal rows."""
    usual: Floats = np.maximum([model.rank, model.variances[model.rank :].sum()], LEAST_VARIANCE)
    return usual


def tamed(z: Floats) -> Floats:
    """Standardised rows in alarm, with the few that dwarf the others scaled down, or they would decide the blame."""
    if len(z) < SMOOTHED_ROWS:
        return z
    sizes = np.abs(z).max(axis=1)
    usual = np.sort(sizes)[(len(sizes) - 1) * 9 // 10]
    if not usual:
        return z
    factors: Floats = np.divide(usual, sizes, out=np.ones(len(z)), where=sizes > _DWARFS * usual)
    return z * factors[:, None]


def blame_order(suspicion: Floats, excused: Floats | None = None) -> Ints:
    """The sensors, worst first, from the mean of `Model.suspicion`, and `Model.excused`."""
    order = _worst_first(suspicion)
    if excused is None or not suspicion[0, order[0]] < excused[order[0]]:
        return order
    # For a resting sensor, any move is many deviations. So it comes first only if no other is clearly at fault.
    others = np.flatnonzero(suspicion[0] >= excused)
    if not len(others) or suspicion[:, others].max() < _STANDS_OUT:
        return order
    first = others[_worst_first(suspicion[:, others])[0]]
    return np.append(first, order[order != first])


def _worst_first(suspicion: Floats) -> Ints:
    alone, given_others = suspicion
    # A faulty sensor also makes its neighbours look wrong given the others. So that measure is used only if no sensor
    # stands out by itself.
    return np.argsort(-alone if alone.max() >= _STANDS_OUT else -alone - given_others, kind="stable")


class Scored(NamedTuple):
    """The scores of one chunk of rows."""

    start: int  # the number of its first row, among those given to `Scorer.score`
    statistics: Floats  # the columns are T², SPE and shift
    alarm: Mask
    z: Floats  # the standardised rows: those in alarm are set, and the others only with `keep_all`


class Scorer:
    """Scores rows in order of time. `memory` is its whole state: a new scorer that is given it carries on."""

    def __init__(self, model: Model, memory: Floats | None = None, limits: Limits | None = None) -> None:
        self.model = model
        n_past = (SMOOTHED_ROWS - 1) * (model.rank + 2)
        self.memory = np.zeros(n_past + len(model.mean)) if memory is None else memory.copy()
        past, last = self.memory[:n_past].reshape(-1, SMOOTHED_ROWS - 1).T, self.memory[n_past:]
        if memory is None:
            past[::2, -2:] = np.inf  # as many above any limit as below, so the first medians are of the rows so far
            last[:] = np.nan
        self._kernel = ScoringKernel(*model.kernel_arrays, limits or model.limits, past, last, MAX_VALUE)

    def score(self, rows: Floats, keep_all: bool = False) -> Iterator[Scored]:
        """Score rows that have a column for each of the model's sensors, one chunk at a time."""
        step = max(_CHUNK_VALUES // rows.shape[1], 96)
        for start in range(0, len(rows), step):
            yield Scored(start, *self._kernel.score(np.ascontiguousarray(rows[start : start + step]), keep_all))

    def missing(self, rows: Floats) -> Mask:
        """The values that were filled in from other sensors, and so are no evidence against their own."""
        return ~((np.abs(rows) <= MAX_VALUE) | self.model.holds)
