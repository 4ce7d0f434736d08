"""Singular values and right vectors of a small factor, by the cheapest route that is accurate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._ext.kernels import linalg
from ..errors import ZoomSVDError
from ..types import NEGLIGIBLE, Floats

EPSILON = float(np.finfo(np.float64).eps)
# Through the Gram matrix, a singular value s is off by about eps * largest^2 / s. Down to this share of the largest
# that is under 1e-13 of it.
_GRAM_REACH = 1 / 300
_SIGN_TIE = 1e-9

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
    sizes = np.abs(vectors)
    leading = (sizes >= sizes.max(axis=1, keepdims=True) - _SIGN_TIE).argmax(axis=1)
    result: Floats = np.sign(vectors[np.arange(len(vectors)), leading])
    return result


def leading(factor: Floats, k: int | None, energy: float, most: int) -> Spectrum:
    """The first k components, or without k the fewest that keep `energy`. At most `most`, and one for each column."""
    width = factor.shape[1]
    most = min(most, width)
    norms = linalg.column_norms(factor)
    size = float(norms.max())
    # Columns of zeros stay out of the decomposition, so that they are exactly zero in its vectors.
    used = np.flatnonzero(norms if size > NEGLIGIBLE else 0 * norms)
    count = min(k or 1, most)
    values, vectors = np.zeros(0), np.zeros((0, 0))
    if len(used):
        scaled = np.asfortranarray((factor if len(used) == width else factor[:, used]) / size)
        values, vectors, count = _decompose(scaled, k, energy, most)
    total = float(values @ values) or 1.0
    values, vectors = values[:count], vectors[:count]
    if len(used) < width:
        full = np.zeros((count, width))
        full[: len(values), used] = vectors
        spare = count - len(values)
        full[np.arange(len(values), count), np.delete(np.arange(width), used)[:spare]] = 1
        values, vectors = np.append(values, np.zeros(spare)), full
    return Spectrum(values * size, vectors * signs(vectors)[:, None] + 0.0, values * values / total)


def gram_spectrum(matrix: Floats) -> tuple[Floats, Floats] | None:
    """All singular values, of which only the large are accurate, and right vectors as rows. Entries must be near 1."""
    if len(matrix) < matrix.shape[1] or (eigen := linalg.gram_eigen(matrix)) is None:
        return None
    squares, vectors = eigen
    return np.sqrt(np.maximum(squares[::-1], 0)), vectors.T[::-1]


def _decompose(matrix: Floats, k: int | None, energy: float, most: int) -> tuple[Floats, Floats, int]:
    """Singular values, right vectors, and how many to keep. The Gram matrix is used if it is accurate for those."""
    if (k or 1 - energy > _GRAM_REACH**2) and (quick := gram_spectrum(matrix)):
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
