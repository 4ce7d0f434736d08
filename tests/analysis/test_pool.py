import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA

from tests import datasets
from zoomsvd_stream import ZoomSVDError


@pytest.mark.parametrize("scale", [False, True])
def test_twelve_stations_equal_scikit_learn_on_the_stacked_rows(store, scale):
    frames = [datasets.beijing(station) for station in range(12)]
    for station, frame in enumerate(frames):  # every other one has its sensors in reverse
        store.stream(f"station-{station}").append(frame.iloc[:, :: -1 if station % 2 else 1])
    stacked = pd.concat(frame.ffill().bfill() for frame in frames)
    expected = PCA(5, svd_solver="full").fit(stacked / stacked.std(ddof=0) if scale else stacked)

    pooled = store.pool(info.name for info in store.streams()).pca(k=5, scale=scale)

    assert (pooled.n_rows, pooled.sensors, pooled.error_bound) == (len(stacked), list(stacked), 0)
    np.testing.assert_allclose(pooled.explained_variance_, expected.explained_variance_, rtol=1e-10)
    np.testing.assert_allclose(pooled.components_, expected.components_, atol=1e-9)
    np.testing.assert_allclose(pooled.mean_, stacked.mean(), rtol=1e-11)


def test_a_sensor_that_some_streams_lack_takes_the_mean_of_the_others(store):
    frames = [
        pd.DataFrame(datasets.generated(30, 3, seed), columns=["a", "b", "c"] if seed % 8 else ["d", "b", "a"])
        for seed in range(40)
    ]
    for number, frame in enumerate(frames):
        store.stream(str(number), block_size=7, energy=1).append(frame)
    store.stream("idle", sensors=["e"])
    stacked = pd.concat(frame[5:] for frame in frames)[["c", "d", "a"]]

    pooled = store.pool(["idle", *map(str, range(40))]).pca(5, k=3, sensors=["c", "e", "d", "a"])

    assert (pooled.sensors, pooled.left_out, pooled.first_time, pooled.last_time) == (["c", "d", "a"], ["e"], 5, 29)
    np.testing.assert_allclose(pooled.coverage, stacked.notna().mean())
    np.testing.assert_allclose(pooled.singular_values_, PCA().fit(stacked.fillna(stacked.mean())).singular_values_)


@pytest.mark.parametrize(
    ("streams", "arguments", "code", "words"),
    [
        ("a", {}, "bad_request", "list of one or more names"),
        (["a", "a"], {}, "bad_request", "named twice"),
        (["a", "c"], {}, "unknown_stream", "no stream 'c'"),
        (["a", "timed"], {}, "bad_request", "cannot be pooled"),
        (["a"], {"start": 9}, "empty_range", "none of the streams"),
        (["a"], {"sensors": ["s9"]}, "bad_request", "no stream has a sensor 's9'"),
        (["a"], {"k": 0}, "bad_request", "k must be"),
    ],
)
def test_refusals(store, streams, arguments, code, words):
    store.stream("a").append([[1, 2], [3, 5]])
    store.stream("timed").append([[1, 2]], ["2026-03-01"])
    with pytest.raises(ZoomSVDError, match=words) as refusal:
        store.pool(streams).pca(**arguments)
    assert refusal.value.code == code
