"""The routes of a merge and of a decomposition that only many rows or many sensors take, beside numpy."""

import numpy as np
import pytest

from zoomsvd_stream._ext.kernels.centring import centre
from zoomsvd_stream._ext.kernels.linalg import gram_eigen, triangular
from zoomsvd_stream.factors.spectrum import leading
from zoomsvd_stream.factors.summary import Summary, merge

SPOILERS = {
    "clean": lambda rows: None,
    "a few constant": lambda rows: rows[:, 1::7].fill(2.5),
    "most constant": lambda rows: rows[:, 2:].fill(2.5),
    "two alike": lambda rows: np.copyto(rows[:, -1], rows[:, 0] + 1e-9 * rows[:, -1]),
    "too small to square": lambda rows: np.multiply(rows[:, 0], 1e-170, out=rows[:, 0]),
}


@pytest.mark.parametrize("spoiler", SPOILERS)
@pytest.mark.parametrize("width", [3, 16, 17, 45, 64, 65, 140])
def test_a_merge_keeps_even_the_smallest_singular_value(width, spoiler):
    rows = np.random.default_rng(width).normal(size=(900, width))
    SPOILERS[spoiler](rows)
    parts = []
    for number, some in enumerate(np.split(rows, [1, 3, 40, 300, 600, 700])):
        table, centred = centre(np.asfortranarray(some))
        part = Summary(len(some), table, centred)
        parts.append(Summary.from_bytes(part.to_bytes()) if number % 3 else part)
    factor, centred = merge(parts, width).factor, rows - rows.mean(axis=0)
    assert not np.tril(factor, -1).any()
    sizes = np.abs(centred).max(axis=0)
    assert not factor[:, sizes == 0].any()
    factor, centred = (each[:, sizes > 0] / sizes[sizes > 0] for each in (factor, centred))
    np.testing.assert_allclose(factor.T @ factor, centred.T @ centred, rtol=0, atol=1e-11)
    np.testing.assert_allclose(*(np.linalg.svd(each, compute_uv=False) for each in (factor, centred)), 0, 1e-12)


@pytest.mark.parametrize("k", [1, 5, 12])
@pytest.mark.parametrize("values", [np.geomspace(9, 1, 100), np.repeat([3.0, 1.0], [8, 92])], ids=["apart", "tied"])
def test_only_k_components_of_many_sensors_are_found(values, k):
    rotation = np.linalg.qr(np.random.default_rng(k).normal(size=(100, 100)))[0]
    factor = triangular(np.asfortranarray(values[:, None] * rotation))
    assert len(gram_eigen(factor, k)[0]) < 100 or values[k - 1] == values[k]
    found, vectors, shares = leading(factor, k, 1, 1000)
    np.testing.assert_allclose(found, values[:k], rtol=1e-13)
    np.testing.assert_allclose(shares, values[:k] ** 2 / (values**2).sum(), rtol=1e-13)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(k), atol=1e-13)
    np.testing.assert_allclose(vectors @ factor.T @ factor, found[:, None] ** 2 * vectors, atol=1e-12)
