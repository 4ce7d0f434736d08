"""The hand-written eigensolvers beside numpy's. They are called directly, lest a fallback to LAPACK hide a fault."""

import numpy as np
import pytest

from zoomsvd_stream._ext.kernels.linalg import gram_eigen, small_eigen

EPS = np.finfo(float).eps
SIZES = [*range(1, 10), 16, 17, 21, 31, 45, 63, 64]
SPECTRA = {
    "spread": lambda rng, n: rng.normal(size=n),
    "one cluster": lambda rng, n: 1 + EPS * rng.integers(0, 8, n),
    "clusters": lambda rng, n: rng.integers(1, 4, n) + 10.0 ** rng.integers(-15, -6) * rng.normal(size=n),
    "all equal": lambda rng, n: np.ones(n),
    "repeated": lambda rng, n: rng.choice([-1.0, 1.0, 2.0], n),
    "tiny beside one": lambda rng, n: np.r_[1, 10.0 ** rng.integers(-320, -14) * rng.random(n - 1)],
    "all tiny": lambda rng, n: 1e-97 * rng.uniform(1, 2, n),
    "all huge": lambda rng, n: 1e99 * rng.uniform(1, 2, n),
    "graded": lambda rng, n: np.logspace(0, -rng.choice([8, 16, 40, 300]), n),
    "mostly zero": lambda rng, n: np.r_[1, rng.random(n - 1) * (rng.random(n - 1) < 0.2)],
}


def assert_solved(matrix):
    """Eigenvalues, residual and orthogonality are all within a small multiple of n roundings."""
    n, expected = len(matrix), np.linalg.eigvalsh(matrix)
    roundings, norm = (2 * n + 8) * EPS, np.abs(expected).max()
    for n_wanted in (0, 1, 3, 16):
        values, vectors = small_eigen(np.asfortranarray(np.triu(matrix)), n_wanted)
        assert len(values) in (n_wanted or n, n)
        assert (np.diff(values) >= 0).all()
        assert np.abs(values - expected[-len(values) :]).max() <= roundings * norm
        assert np.abs(matrix @ vectors - vectors * values).max() <= roundings * norm
        assert np.abs(vectors.T @ vectors - np.eye(len(values))).max() <= roundings


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("off_diagonal", [1e9, 1e-8, 1e-150, 0], ids=["dense", "1e-8", "1e-150", "diagonal"])
def test_hard_spectra(spectrum, off_diagonal):
    rng = np.random.default_rng(0)
    for n in SIZES * 3:
        basis = np.linalg.qr(np.eye(n) + off_diagonal * rng.normal(size=(n, n)))[0]
        matrix = basis * rng.permutation(SPECTRA[spectrum](rng, n)) @ basis.T
        assert_solved((matrix + matrix.T) / 2)


@pytest.mark.parametrize("order", [np.sort, lambda sizes: np.sort(sizes)[::-1], np.asarray], ids=["up", "down", "any"])
def test_entries_graded_down_to_underflow(order):
    rng = np.random.default_rng(0)
    for n in SIZES * 3:
        sizes, matrix = order(10.0 ** np.r_[0, rng.uniform(-170, 0, n - 1)]), rng.normal(size=(n, n))
        assert_solved((matrix + matrix.T) * np.outer(sizes, sizes))


@pytest.mark.parametrize("n", SIZES[1:])
def test_matrices_known_to_be_hard(n):
    beside, index = np.eye(n, k=1) + np.eye(n, k=-1), np.arange(n)
    assert_solved(np.diag(np.abs(index - n // 2)) + beside)  # Wilkinson's, whose eigenvalues come in close pairs
    assert_solved(beside)  # a zero diagonal, on which unshifted steps make no progress
    assert_solved(np.eye(n)[::-1])
    assert_solved(np.ones((n, n)))
    assert_solved(1 / (1 + index + index[:, None]))  # Hilbert's


@pytest.mark.parametrize("n", [17, 31, 45, 64])
@pytest.mark.parametrize("smallest", [0.5, 1e-2, 1e-5])
def test_only_the_wanted_values_are_found_if_they_lie_apart(n, smallest):
    rng = np.random.default_rng(n)
    for n_wanted in range(1, 17):
        basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
        matrix = basis * np.geomspace(1, smallest, n) @ basis.T
        assert len(small_eigen(np.asfortranarray(matrix), n_wanted)[0]) == n_wanted


@pytest.mark.parametrize(("n", "size"), [(3, 0), (3, 1e-60), (3, 1e60), (65, 1)])
def test_what_it_declines_goes_to_lapack(n, size):
    rows = np.asfortranarray(size * np.random.default_rng(0).normal(size=(n, n)))
    gram = np.asfortranarray(rows.T @ rows)
    assert small_eigen(gram) is None
    values, vectors = gram_eigen(rows)
    np.testing.assert_allclose(vectors * values @ vectors.T, gram, rtol=0, atol=1e-13 * np.abs(gram).max())
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(n), rtol=0, atol=1e-13)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_it_declines_what_is_not_finite(value):
    assert small_eigen(np.asfortranarray([[1, value], [value, 1]])) is None
