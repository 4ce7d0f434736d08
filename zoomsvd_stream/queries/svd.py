"""The `svd` query."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._ext.kernels.linalg import multiply, triangular
from ..blas_threads import allowed_threads
from ..budget import Cost
from ..factors.block import Projection
from ..factors.projecting import Projector
from ..factors.spectrum import EPSILON, Spectrum, leading
from ..storage.ranges import Span
from ..times import TimeLike
from ..types import NEGLIGIBLE, Floats, Ints
from .condition import Where
from .context import QueryContext, flag
from .costs import size_of
from .narrowing import narrowed
from .operation import query
from .overview import Overview, overview
from .results import SVDResult
from .stacking import stack

# U is made orthonormal in a second pass if rounding could leave it further off than this.
_ORTHONORMAL_WITHIN = 1e-11
_PASS_ROWS = 4096
_CLEAR_OF_NOISE = 16


def _cost(context: QueryContext, start: Any, end: Any, sensors: Any, compute_u: Any, where: Any, **_: Any) -> Cost:
    """The size of U is known only with the rank, so `stack` reserves that."""
    size = size_of(context, start, end, sensors)
    spectrum = size.merging(where) + size.decomposing()
    return spectrum * 2 + size.reading_rows() if compute_u else spectrum


def _svd(
    context: QueryContext,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    k: int | None = None,
    center: bool = False,
    scale: bool = False,
    compute_u: bool = True,
    *,
    energy: float | None = None,
    sensors: Iterable[str] | None = None,
    where: Where | None = None,
) -> SVDResult:
    """The SVD of the rows from `start` up to `end`.

    `k` components, or the fewest that keep `energy`. `center` takes away each sensor's mean first, and `scale`
    divides by its deviation. With U this is a true SVD of the stored rows; without, it comes from the summaries.
    `where` takes only some rows, as for `pca`.

    >>> r = pump.svd(0, 2)
    >>> r.U.round(6).tolist(), r.s.round(6).tolist(), r.Vt.round(6).tolist()
    ([[0.6], [0.8]], [25.0], [[0.6, 0.8]])
    """
    k, energy = context.rank(k, energy)
    center, scale, compute_u = flag("center", center), flag("scale", scale), flag("compute_u", compute_u)
    span, columns, context = context.span(start, end), context.columns(sensors), narrowed(context, where)

    def decompose(stored: bool, k: int | None) -> tuple[Overview, Floats, Spectrum]:
        seen = overview(context, span, columns, stored)
        divisors = seen.scale(scale)
        return seen, divisors, leading(seen.factor(center, divisors), k, energy, seen.summary.n_rows)

    if compute_u and k is None:
        k = len(decompose(False, None)[2].values)
    seen, divisors, spectrum = decompose(compute_u, k)
    mean = seen.summary.mean.copy() if center else np.zeros(len(divisors))
    left = times = None
    if compute_u:
        noise, floor = _rounding_noise(seen, divisors, spectrum, center)
        rank = int(np.cumprod(spectrum.values > np.maximum(floor, NEGLIGIBLE)).sum())
        spectrum = Spectrum(*(part[:rank] for part in spectrum))
        moments, left = _left_vectors(context, span, seen, (spectrum.vectors / divisors).T / spectrum.values, mean)
        if (noise[:rank] > _ORTHONORMAL_WITHIN * spectrum.values).any():
            _orthonormalise(context, left)
        times = context.times_out(moments)
    return SVDResult(
        U=left,
        s=spectrum.values,
        Vt=spectrum.vectors,
        times=times,
        mean=mean,
        scale=divisors,
        energy_ratio=spectrum.shares,
        error_bound=seen.error_bound(divisors, center),
        warnings=seen.warnings(seen.blurred(spectrum, divisors)),
        **seen.range_fields(),
    )


svd = query(_svd, _cost)


def _rounding_noise(seen: Overview, divisors: Floats, spectrum: Spectrum, center: bool) -> tuple[Floats, Floats]:
    """About how far rounding moves each column of U * s, and the singular value below which a column is only that."""
    summary = seen.summary
    errors = EPSILON * math.sqrt(summary.n_rows) * np.maximum(np.abs(summary.low), np.abs(summary.high))
    if center:
        errors = np.where(summary.varies, errors, 0)
    # A sensor that varies only in its last digits still varies, and must not condemn every component that it is in.
    capped = np.minimum(errors, seen.spread / (2 * _CLEAR_OF_NOISE)) if center else errors
    decomposing = EPSILON * math.sqrt(len(errors)) * spectrum.values[0]
    noise, floor = (
        (np.abs(spectrum.vectors) * (each / divisors)).max(axis=1) + decomposing for each in (errors, capped)
    )
    return noise, _CLEAR_OF_NOISE * floor


def _left_vectors(
    context: QueryContext, span: Span, seen: Overview, basis: Floats, centre: Floats
) -> tuple[Ints, Floats]:
    """(stored rows - centre) @ basis, from each block's factors."""
    width = len(context.definition.sensors)
    projection = Projection(np.zeros((width, basis.shape[1]), order="F"), np.zeros(width), np.zeros(width))
    for whole, used in zip(projection, (basis, seen.summary.mean, centre), strict=True):
        whole[seen.columns] = used

    with Projector(projection, allowed_threads()) as projector:
        shape = seen.summary.n_rows, basis.shape[1]
        return stack(context, span, shape, lambda piece, out: projector.add(*piece, out), projector.finish)


def _orthonormalise(context: QueryContext, left: Floats) -> None:
    """Gram-Schmidt in place, as U R^-1. The columns are nearly orthonormal, so R is close to the identity."""
    rank = left.shape[1]
    chunks = [left[row : row + _PASS_ROWS] for row in range(0, len(left), _PASS_ROWS)]
    factor = np.zeros((0, rank), order="F")
    for chunk in chunks:
        context.budget.check()
        factor = triangular(np.asfortranarray(np.vstack([factor, triangular(chunk)])))
    correction = np.asfortranarray(np.linalg.inv(factor * np.sign(factor.diagonal())[:, None]))
    for chunk in chunks:
        chunk[:] = multiply(chunk, correction)
