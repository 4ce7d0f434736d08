"""A few rows in which a sensor's stored values are all the same, although its scores are not."""

import numpy as np
import pytest

from tests.old_blocks import svd_record
from zoomsvd_stream.factors.block import ExactBlock
from zoomsvd_stream.factors.codecs import decode_block


@pytest.mark.parametrize("scale", [False, True])
def test_rounding_is_not_taken_for_a_component(store, scale):
    stream = store.stream("s", sensors=["a", "b"], block_size=2000, energy=0.9)
    stream.append(np.random.default_rng(0).normal(size=(2000, 2)))
    windows = np.lib.stride_tricks.sliding_window_view(stream.reconstruct(fill=True).rows[:, 0], 3)
    is_flat = np.ptp(windows, axis=1) < 1e-12
    assert is_flat.sum() > 20
    for start, window in enumerate(windows[:600]):
        found = stream.svd(start, start + 3, center=True, scale=scale, sensors=["a"])
        expected = [] if is_flat[start] else [np.sqrt(3) * (1 if scale else window.std())]
        np.testing.assert_allclose(found.s, expected, rtol=1e-12)


def test_in_a_block_of_format_1():
    moves = np.random.default_rng(0).integers(-9, 9, 40)
    scores, loadings = np.c_[moves, 2 - moves], np.array([[7, 7], [7, -7]])
    block = ExactBlock(np.arange(40), np.asfortranarray(0.013 * scores @ loadings.T), None)
    record = svd_record(block, scores, loadings, np.array([[0, 0.013, 0, 0]] * 2), np.empty((0, 4)))
    spread = decode_block(record).summary(3, 30).spread()
    np.testing.assert_allclose(spread, [0, block.summary(3, 30).spread()[1]], rtol=1e-12)
