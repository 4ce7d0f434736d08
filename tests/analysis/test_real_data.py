"""Answers through Store beside numpy and scikit-learn, on whole data sets."""

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA

from tests import datasets, reference
from zoomsvd_stream import Store


def dsads():
    names, rows = datasets.dsads()
    return pd.DataFrame(rows[:100_000], pd.date_range("2020", periods=100_000, freq="40ms"), names)


@pytest.fixture(scope="module", params=[dsads, datasets.beijing, datasets.london])
def stored(request, tmp_path_factory):
    frame = request.param()
    with Store(tmp_path_factory.mktemp("store")) as store:
        stream = store.stream("s")
        stream.append(frame)
        yield stream, frame


def test_random_ranges_are_within_their_bound(stored):
    stream, frame = stored
    filled, rng = frame.ffill().bfill(), np.random.default_rng(0)
    for length in (1, 20, 500, 3000, 30_000):
        for center, scale in ((False, False), (True, False), (True, True)):
            first = int(rng.integers(len(frame) - length))
            span = frame.index[first], frame.index[first + length]
            svd, pca = stream.svd(*span, 5, center, scale), stream.pca(*span, 5, scale)
            rows = filled[svd.sensors].to_numpy()[first : first + length]
            reference.assert_within_bound(svd.s, svd.error_bound, rows, center, svd.scale)
            reference.assert_within_bound(pca.singular_values_, pca.error_bound, rows, True, pca.scale_)
            reference.assert_true_svd(svd, stream.reconstruct(*span, fill=True, sensors=svd.sensors).rows)
            if length >= 30_000:
                assert pca.error_bound < 0.1 * pca.singular_values_[0]


@pytest.mark.parametrize("scale", [False, True])
def test_on_whole_blocks_pca_is_scikit_learns(stored, scale):
    stream, frame = stored
    rows = frame.ffill().bfill().to_numpy()[3000:29_000]
    deviation = rows.std(axis=0) if scale else 1
    ours = stream.pca(frame.index[3000], frame.index[29_000], k=6, scale=scale)
    theirs = PCA(6, svd_solver="full").fit(rows / deviation)
    assert ours.error_bound == 0
    for name in ("singular_values_", "explained_variance_", "explained_variance_ratio_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-10)
    np.testing.assert_allclose(ours.components_, theirs.components_, atol=1e-9)
    np.testing.assert_allclose(ours.mean_, rows.mean(axis=0), rtol=1e-11)
    scores = theirs.transform(rows[:9] / deviation)
    np.testing.assert_allclose(ours.transform(rows[:9]), scores, atol=1e-6)
    np.testing.assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores) * deviation, atol=1e-6)


def test_reconstruction_keeps_times_gaps_and_limits(stored):
    stream, frame = stored
    times, rows = stream.reconstruct()
    np.testing.assert_array_equal(times, frame.index.to_numpy("datetime64[ns]"))
    np.testing.assert_array_equal(np.isnan(rows), frame.isna())
    assert (np.nanmin(rows, axis=0) >= frame.min()).all()
    assert (np.nanmax(rows, axis=0) <= frame.max()).all()
    assert (np.nanmean((rows - frame.to_numpy()) ** 2, axis=0) <= 0.1 * frame.var()).all()


def test_answers_do_not_depend_on_batching(stored, tmp_path):
    stream, frame = stored
    with Store(tmp_path) as store:
        for rows in np.split(np.arange(12_000), [1, 2, 999, 1000, 1001, 4500, 4501, 9000]):
            store.stream("s").append(frame.iloc[rows])
        ours, theirs = (each.svd(frame.index[500], frame.index[11_500], k=4) for each in (store["s"], stream))
    np.testing.assert_allclose(ours.s, theirs.s, rtol=1e-12)
    np.testing.assert_allclose(ours.U, theirs.U, atol=1e-12)
