import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.datasets import generated
from zoomsvd_stream.factors.block import ExactBlock
from zoomsvd_stream.factors.codecs import decode_block
from zoomsvd_stream.factors.sealing import seal
from zoomsvd_stream.factors.summary import Summary
from zoomsvd_stream.settings import Settings


def sealed(rows, **settings):
    block = ExactBlock(np.arange(len(rows)), np.asfortranarray(rows), None)
    return decode_block(seal(block, Settings(**settings), ["s"] * block.width).record)


SHAPES = {
    "smooth": lambda rows, rng: rows,
    "switches": lambda rows, rng: (rows > rows.mean(axis=0)) * 1.0,
    "spike": lambda rows, rng: rows + 1e9 * (rng.random(rows.shape) < 0.002),
    "sizes": lambda rows, rng: rows * 10.0 ** rng.integers(-9, 10, rows.shape[1]),
    "heavy tails": lambda rows, rng: rng.standard_cauchy(rows.shape),
    "copies": lambda rows, rng: rows[:, rng.integers(0, 2, rows.shape[1]) % rows.shape[1]],
}


@given(
    st.integers(0, 999),
    st.integers(60, 400),
    st.integers(1, 80),
    st.sampled_from(list(SHAPES)),
    st.sampled_from([0.5, 0.9, 0.98, 0.999, 1 - 1e-8]),
    st.sampled_from(["zscore", "none"]),
)
def test_the_loss_is_within_its_budget_and_is_what_the_block_says(seed, n, c, shape, energy, normalize):
    rows = SHAPES[shape](generated(n, c, seed), np.random.default_rng(seed))
    block = sealed(rows, energy=energy, normalize=normalize)
    assert block.factored().all() or (shape == "switches" and not block.factored().any())
    lost = ((block.rows(0, n) - rows) ** 2).sum(axis=0)
    np.testing.assert_allclose(block.summary(0, n).loss, np.sqrt(lost), rtol=1e-6, atol=1e-13 * np.abs(rows).max())
    if normalize == "none":
        assert lost.sum() <= (1 - energy) * (rows**2).sum()
    else:
        shares = lost / (n * rows.var(axis=0))
        assert shares.mean() <= 1 - energy
        assert shares.max() <= 5 * (1 - energy)


def test_an_independent_sensor_among_sixty_is_not_erased():
    rng = np.random.default_rng(0)
    rows = np.outer(rng.normal(size=1000), rng.uniform(1, 2, 60))
    rows[:, 7] = rng.normal(size=1000)
    assert np.var(sealed(rows).rows(0, 1000)[:, 7] - rows[:, 7]) <= 0.1 * np.var(rows[:, 7])


@pytest.mark.parametrize(("size", "energy"), [(1, 1.0), (1e-300, 0.98)])
def test_rows_that_cannot_be_rounded_are_kept_exactly(size, energy):
    rows = generated(100, 5) * size
    rows[:, 2] = 0.1
    np.testing.assert_array_equal(sealed(rows, energy=energy).rows(0, 100), rows)


@pytest.mark.parametrize("n_varying", [0, 1, 30, 150])
def test_sensors_that_are_constant_or_absent_add_no_row_to_a_wide_summary(n_varying):
    rng = np.random.default_rng(0)
    rows = np.tile(rng.normal(size=300), (100, 1))
    rows[:, ::7] = np.nan
    rows[:, rng.permutation(300)[:n_varying]] = rng.normal(size=(100, n_varying))
    summary = seal(ExactBlock(np.arange(100), np.asfortranarray(rows), None), Settings(), ["s"] * 300).summary
    factor = Summary.from_bytes(summary.to_bytes()).factor
    centred = np.nan_to_num(rows - rows.mean(axis=0))
    assert len(factor) == np.clip(n_varying, 1, 100)
    np.testing.assert_allclose(factor.T @ factor, centred.T @ centred, atol=1e-11)
