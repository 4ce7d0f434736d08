import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import reference
from zoomsvd_stream import IncrementalSVD, ZoomSVDError
from zoomsvd_stream.factors.spectrum import thin_svd


@given(st.integers(0, 99), st.integers(1, 9), st.integers(1, 9), st.lists(st.integers(1, 300), min_size=1, max_size=6))
def test_the_svd_is_there_after_any_batch(seed, width, rank, batches):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(sum(batches), rank)) @ rng.normal(size=(rank, width)) * 10.0 ** rng.integers(-9, 9, width)
    updater = IncrementalSVD(width)
    for count, batch in zip(np.cumsum(batches), batches, strict=True):
        updater.update(rows[count - batch : count])
        U, s, Vt = updater.svd()
        assert len(s) == min(count, width)
        reference.assert_orthonormal(U)
        reference.assert_orthonormal(Vt.T)
        assert np.linalg.norm(U * s @ Vt - rows[:count]) <= reference.rounding(rows[:count])
        assert (Vt[np.arange(len(s)), np.abs(Vt).argmax(axis=1)] > 0).all()


@given(st.lists(st.integers(0, 700), max_size=6))
def test_neither_batching_nor_pickling_changes_a_bit(cuts):
    rows, whole, batched = np.random.default_rng(0).normal(size=(700, 4)), IncrementalSVD(4), IncrementalSVD(4)
    whole.update(rows)
    for batch in np.split(rows, sorted(cuts)):
        batched.update(batch)
        batched = pickle.loads(pickle.dumps(batched))
    for mine, theirs in zip(batched.svd(), whole.svd(), strict=True):
        np.testing.assert_array_equal(mine, theirs)


@pytest.mark.parametrize("rows", [[[1, 2, 3], [np.inf, 5, 6]], [np.nan, 1, 2], [1e200, 1, 2], [1, 2], ["1", "2", "3"]])
def test_bad_rows_are_refused_and_none_is_kept(rows):
    updater = IncrementalSVD(3)
    updater.update([0, 3, 4])
    with pytest.raises(ZoomSVDError) as caught:
        updater.update(rows)
    assert caught.value.code == "bad_row"
    assert updater.svd()[1] == pytest.approx([5])


def test_no_rows_is_an_empty_range():
    with pytest.raises(ZoomSVDError) as caught:
        IncrementalSVD(2).svd()
    assert caught.value.code == "empty_range"


def test_the_slow_driver_takes_over_when_the_fast_one_does_not_converge():
    matrix = np.asfortranarray([[3.0, 0, 3], [0, 2, 0], [4, 0, 4], [0, 0, 0]])
    U, s, Vt = thin_svd(matrix, _driver=lambda matrix: None)
    np.testing.assert_allclose(s, [50**0.5, 2, 0], atol=1e-14)
    np.testing.assert_allclose(U * s @ Vt, matrix, atol=1e-14)
