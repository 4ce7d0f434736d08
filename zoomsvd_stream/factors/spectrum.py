"""Singular values and right vectors of a small factor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._ext.kernels import components, linalg
from ..errors import ZoomSVDError
from ..types import NEGLIGIBLE, Floats

EPSILON = float(np.finfo(np.float64).eps)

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
    return Spectrum(*components.leading(factor, k, energy, most, NEGLIGIBLE, thin_svd))
