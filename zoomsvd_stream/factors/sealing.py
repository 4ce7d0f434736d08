"""Sealing a full block: its exact summary, and its rows compressed within the stream's loss budget."""

import math
from typing import NamedTuple

import numpy as np

from .._ext.linalg import triangular
from .._ext.seal import find_runs, plan, quantise
from ..settings import Settings
from .arrays import NEGLIGIBLE, Floats
from .blocks import ExactBlock, Factors, encode_compressed, encode_exact
from .spectrum import gram_spectrum, thin_svd
from .summary import Summary

SHORTEST_RUN = 32
# No sensor may lose more than this many times its even share.
SENSOR_ALLOWANCE = 5
# The part of the budget that goes on rounding the loadings.
_LOADING_SHARE = 0.02
# Below this a budget needs more bits than the packed integers have, and the rows are kept exactly.
_LEAST_BUDGET = 1e-14
_ATTEMPTS = 8


class Sealed(NamedTuple):
    summary: Summary
    record: bytes


def seal(block: ExactBlock, settings: Settings) -> Sealed:
    n_rows, table, centred = block.summary(0, block.n_rows)
    summary = Summary(n_rows, table, triangular(centred))
    factors = _compress(summary, centred, settings)
    if factors is not None:
        record = encode_compressed(block, summary, factors, find_runs(block.rows(0, n_rows), SHORTEST_RUN))
        if len(record) < 8 * n_rows * np.count_nonzero(summary.varies):
            return Sealed(summary, record)
    return Sealed(summary, encode_exact(block, summary))


def _compress(summary: Summary, centred: Floats, settings: Settings) -> Factors | None:
    """None if the rows are better kept as they are."""
    n_rows, width = centred.shape
    varying = summary.varies.nonzero()[0]
    deviation = summary.spread()[varying] / math.sqrt(n_rows)
    if 1 - settings.energy < _LEAST_BUDGET or not len(varying) or deviation.min() < NEGLIGIBLE:
        return None
    scale, budget, sensor_budget = _budgets(summary, deviation, settings)
    standard = np.asfortranarray(summary.factor[:, varying] / (scale * math.sqrt(n_rows)))
    values, vectors = gram_spectrum(standard) or thin_svd(standard)[1:]
    variances = values * values
    directions = np.zeros((width, len(values)), order="F")
    directions[varying] = vectors.T
    scales = np.ones(width)
    scales[varying] = scale

    # The plan takes rounding errors to be uniform. What is really lost is measured, and decides.
    aim = 1 - _LOADING_SHARE - min(0.3, 2 / math.sqrt(n_rows * len(varying)))
    for attempt in range(_ATTEMPTS):
        rank, step = plan(variances, directions, n_rows, aim * budget, aim * sensor_budget)
        if not step:
            break
        loading_step = min(0.02, math.sqrt(12 * _LOADING_SHARE * aim * budget / (len(varying) * variances.sum())))
        scores, loadings, measured = quantise(centred, directions[:, :rank], scales, step, loading_step)
        unit, bias, loss, peak = measured.T
        lost = (loss / scales) ** 2 / n_rows
        excess = max(lost.sum() / budget, lost.max() / sensor_budget)
        if excess <= 1:
            return Factors(scores, loadings, summary.mean + bias, unit, loss, peak)
        aim *= 0.95**2**attempt / excess  # ever faster: a sensor of few values gains nothing from a small change
    return None


def _budgets(summary: Summary, deviation: Floats, settings: Settings) -> tuple[Floats, float, float]:
    """What divides each varying sensor, and the squared error that a row and one value may then have on average."""
    allowed = 1 - settings.energy
    if settings.normalize == "zscore":
        return deviation, allowed * len(deviation), SENSOR_ALLOWANCE * allowed
    size = float(deviation.max())
    raw = math.hypot(*deviation, *np.nan_to_num(summary.mean)) / size
    return np.full_like(deviation, size), allowed * min(raw, 1e100) ** 2, math.inf
