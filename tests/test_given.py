import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from zoomsvd_stream import ZoomSVDError

FRAME = pd.DataFrame({"b": [2.0, 4.0], "a": [1, 3]}, pd.date_range("2026-03-01", periods=2, tz="UTC"))
TIMES = np.array(["2026-03-01", "2026-03-02"], "datetime64[ns]")


@pytest.mark.parametrize(
    ("series", "times", "rows"),
    [
        (pd.Series({"b": 2, "a": 1}), [0], [[1, 2]]),
        (pd.Series({"b": None, "a": True}), [0], [[1, np.nan]]),
        (pd.Series([1, 2]), [0], [[1, 2]]),
        (FRAME.iloc[1], TIMES[1:], [[3, 4]]),
        (FRAME["b"], TIMES, [[np.nan, 2], [np.nan, 4]]),
    ],
)
def test_a_series_keeps_what_its_labels_say(store, series, times, rows):
    stream = store.stream("s", sensors=["a", "b"])
    stream.append(series)
    assert_array_equal(stream.reconstruct().times, times)
    assert_array_equal(stream.reconstruct().rows, rows)


def test_a_column_without_a_name_is_a_sensor_without_one(store):
    store.stream("s").append(FRAME["a"].rename(None))
    assert (store["s"].sensors, store["s"].reconstruct().rows.tolist()) == (["s0"], [[1], [3]])


@pytest.mark.parametrize(
    ("sensors", "words"), [({"a"}, "a list of names"), ([["a"]], "must be text"), ([b"a"], "must be text")]
)
def test_names_must_be_text_and_in_an_order(store, sensors, words):
    with pytest.raises(ZoomSVDError, match=words):
        store.stream("s").append([1], sensors=sensors)
    with pytest.raises(ZoomSVDError, match=words):
        store.stream("t", sensors=sensors)
    assert (store["s"].sensors, "t" in store) == ([], False)
