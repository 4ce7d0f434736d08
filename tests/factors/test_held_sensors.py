"""Many sensors that seldom change. Their blocks have no stored summary, and a query merges their rows unfolded."""

import numpy as np
import pytest

from tests.datasets import generated
from tests.factors.test_stored_values import stream_of

N_ROWS, N_HELD = 2500, 100


@pytest.mark.parametrize("n_moving", [0, 4])
@pytest.mark.parametrize("has_twins", [False, True])
def test_every_singular_value_is_that_of_the_stored_rows(n_moving, has_twins):
    rng = np.random.default_rng(0)
    held = (rng.integers(-9, 9, (N_ROWS, N_HELD)) * (rng.random((N_ROWS, N_HELD)) < 0.015)).cumsum(axis=0) + 50.0
    if has_twins:  # so that Cholesky fails
        held[:, 1] = held[:, 0]
    moving = generated(N_ROWS, 4)[:, :n_moving]
    moving[[200, 1234]] = 9999
    with stream_of(np.hstack([held, moving]), block_size=130) as stream:
        for start, end in [(0, N_ROWS), (7, 2400), (131, 900), (140, 250), (129, 131)]:
            rows = stream.reconstruct(start, end, fill=True).rows
            np.testing.assert_array_equal(rows[:, :N_HELD], held[start:end])
            expected = np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False)
            found = stream.svd(start, end, k=rows.shape[1], center=True).s
            padded = np.pad(found, (0, len(expected) - len(found)))  # `svd` leaves out what is only rounding
            np.testing.assert_allclose(padded, expected, rtol=0, atol=1e-12 * expected[0])
