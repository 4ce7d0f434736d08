"""Singular values and right vectors of a small factor, by the cheapest route that is accurate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._ext.kernels import components, linalg
from ..errors import ZoomSVDError
from ..types import NEGLIGIBLE, Floats

EPSILON = float(np.finfo(np.float64).eps)
# Through the Gram matrix, a singular value s is off by about eps * largest^2 / s. Down to this share of the largest
# that is under 1e-13 of it.
_GRAM_REACH = 1 / 300

Driver = Callable[[Floats], tuple[Floats, Floats, Floats] | None]


class Spectrum(NamedTuple):
    values: Floats  # singular values, largest first
    vectors: Floats  # right singular vectors, a row for each value
    shares: Floats  # each value's part of the matrix's squared norm


def thin_svd(matrix: Floats, _driver: Driver = linalg.gesdd) -> tuple[Floats, Floats, Floats]:
    """U, s and Vt. LAPACK's fast driver now and then fails to converge where its slow one does not."""
    factors = _driver(matrix) or linalg.gesvd(matrix)
    if factors is None:
        raise ZoomSVDError("neither of LAPACK's SVD drivers converged")
    return factors


def signs(vectors: Floats) -> Floats:
    """The signs that make each row's largest entry positive; of entries that tie, the first."""
    return components.signs(vectors)


def leading(factor: Floats, k: int | None, energy: float, most: int) -> Spectrum:
    """The first k components, or without k the fewest that keep `energy`. At most `most`, and one for each column."""
    width = factor.shape[1]
    most = min(most, width)
    # Columns of zeros stay out of the decomposition, so that they are exactly zero in its vectors.
    size, used, scaled = components.normalised(factor, NEGLIGIBLE)
    if used:
        values, vectors, count = _decompose(scaled, k, energy, most)
    else:
        values, vectors, count = np.zeros(0), np.zeros((0, 0)), min(k or 1, most)
    norms = values if len(values) >= min(scaled.shape) else linalg.column_norms(scaled)  # if only some were found
    return Spectrum(*components.presented(values, vectors, count, used, width, size, norms.dot(norms) or 1.0))


def gram_spectrum(matrix: Floats, k: int | None = None) -> tuple[Floats, Floats] | None:
    """Singular values, of which only the large are accurate, and right vectors as rows. Entries must be near 1.

    With `k`, it may give only the first k.
    """
    if len(matrix) < matrix.shape[1] or (eigen := linalg.gram_eigen(matrix, min(k or 0, len(matrix)))) is None:
        return None
    squares, vectors = eigen
    return components.roots(squares), vectors.T[::-1]


def _decompose(matrix: Floats, k: int | None, energy: float, most: int) -> tuple[Floats, Floats, int]:
    """Singular values, right vectors, and how many to keep. The Gram matrix is used if it is accurate for those."""
    if (k or 1 - energy > _GRAM_REACH**2) and (quick := gram_spectrum(matrix, k)):
        values, vectors = quick
        count = min(k or _rank_keeping(values, energy), most)
        if values[:count][-1] >= _GRAM_REACH * values[0]:
            return values, vectors, count
    lacking = min(k or 1, most, matrix.shape[1]) - len(matrix)
    if lacking > 0:  # rows of zeros make LAPACK complete the basis
        matrix = np.asfortranarray(np.vstack([matrix, np.zeros((lacking, matrix.shape[1]))]))
    _, values, vectors = thin_svd(matrix)
    return values, vectors, min(k or _rank_keeping(values, energy), most)


def _rank_keeping(values: Floats, energy: float) -> int:
    """The fewest components that keep this share of the squared norm. What is only rounding is never kept."""
    tails = np.cumsum(values[::-1] ** 2)
    allowed = max((1 - energy) * (1 + 1e-12), (16 * EPSILON) ** 2 * len(values)) * tails[-1]
    return max(1, int(np.count_nonzero(tails > allowed)))
