"""Partial-SVD: the summary of a part of a block is that of the rows which the block gives back."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.datasets import generated
from tests.factors.test_sealing import sealed


def held(rows, rng):
    """Overlapping stretches of one value, which are stored as runs."""
    for sensor in rng.integers(0, rows.shape[1], 4):
        start = rng.integers(len(rows))
        rows[start : start + rng.integers(1, 90), sensor] = rows[start, sensor]
    return rows


SHAPES = {
    "smooth": lambda rows, rng: rows,
    "far from zero": lambda rows, rng: rows + 1e6,
    "two levels": lambda rows, rng: rows + 30 * rows.std(axis=0) * (np.arange(len(rows)) > len(rows) // 2)[:, None],
    "wild readings": lambda rows, rng: rows + 1e4 * (rng.random(rows.shape) < 0.003),
    "runs": held,
    "runs and a switch": lambda rows, rng: np.c_[held(rows, rng), rng.random(len(rows)) < 0.5],
}


@given(
    st.integers(0, 999),
    st.sampled_from([70, 320, 1000, 2500]),
    st.sampled_from([1, 2, 7, 45, 70]),
    st.sampled_from(list(SHAPES)),
    st.sampled_from([0.9, 0.98, 0.9999, 1 - 1e-8]),  # from a few bits a score to more than sixteen
)
def test_it_has_their_means_and_scatter(seed, n_rows, width, shape, energy):
    rng = np.random.default_rng(seed)
    block = sealed(SHAPES[shape](generated(n_rows, width, seed), rng), energy=energy)
    early, late = sorted(rng.choice(np.arange(1, n_rows), 2, replace=False).tolist())
    for start, stop in [(0, n_rows), (0, early), (early, late), (late, n_rows), (early, early + 1)]:
        rows, summary = block.rows(start, stop), block.summary(start, stop)
        rounding = 1e-14 * np.abs(block.rows(0, n_rows)).max(axis=0)  # of one value, as the rows are made
        centred = rows - rows[0] - (rows - rows[0]).mean(axis=0)
        norms = np.linalg.norm(centred, axis=0)
        slack = 1e-13 * norms + rounding * np.sqrt(len(rows))
        assert (np.abs(summary.mean - rows[0] - (rows - rows[0]).mean(axis=0)) <= rounding).all()
        error = np.abs(summary.factor.T @ summary.factor - centred.T @ centred)
        assert (error <= np.outer(norms + slack, norms + slack) - np.outer(norms, norms)).all()
