"""Store and Stream as their users call them."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from tests.datasets import generated
from tests.helpers import refused
from zoomsvd_stream import Store


def test_only_stream_creates(store):
    with refused("unknown_stream", "no streams yet"):
        store["pump-1"]
    assert store.stream("pump-1").sensors == []
    assert "pump-1" in store
    with refused("unknown_stream", "did you mean 'pump-1'"):
        store["pump1"]
    with refused("empty_range", "no rows yet"):
        store["pump-1"].pca()


@pytest.mark.parametrize(
    "change", [{"block_size": 9}, {"energy": 0.5}, {"normalize": "none"}, {"time_unit": "s"}, {"missing": [1]}]
)
def test_settings_are_fixed(store, change):
    store.stream("s", block_size=10, missing=[-200, -1])
    store.stream("s", block_size=10, energy=0.98, missing=(-1.0, -200))
    with refused("bad_request", f"created with {next(iter(change))}="):
        store.stream("s", **change)


@pytest.mark.parametrize(
    "given",
    [
        {"block_size": 0},
        {"block_size": 1.5},
        {"energy": 0},
        {"energy": 98},
        {"energy": np.nan},
        {"normalize": "minmax"},
        {"time_unit": "days"},
        {"missing": "NA"},
        {"sensors": "flow"},
        {"sensors": ["a", "a"]},
        {"sensors": ["a", 3]},
    ],
)
def test_bad_settings_create_nothing(store, given):
    with refused("bad_request"):
        store.stream("s", **given)
    assert store.streams() == []


def test_sensors_only_grow_and_unnamed_rows_keep_their_width(store):
    stream = store.stream("s", sensors=["a", "b"])
    stream.append([[1, 2]])
    stream.append([[30, 10]], sensors=["c", "a"])
    stream.append([3, 4])
    with refused("bad_row", "rows of 2 values without names, found 3"):
        stream.append([[1, 2, 3]])
    with refused("bad_request", "'a' at position 0"):
        store.stream("s", sensors=["b", "a"])
    assert store.stream("s", sensors=["a", "b"]).sensors == ["a", "b", "c"]
    np.testing.assert_array_equal(stream.reconstruct().rows, [[1, 2, np.nan], [10, np.nan, 30], [3, 4, np.nan]])


@pytest.mark.parametrize(
    ("rows", "times", "cause"),
    [
        ([[1, 2], [3, "4"]], [5, 6], r"rows\[1\]\[1\]: need a number, found text"),
        ([[1, 2], [3]], [5, 6], "differ in length"),
        ([[1, 2j]], [5], "found complex"),
        ([[1, 2]], [5, 6], "1 rows but 2 times"),
        ([[1, 2]], ["yesterday"], "not an ISO 8601 time"),
        ([[1, 2]], [np.nan], "not a finite number"),
        ([[1, 2]], [np.datetime64("NaT")], "NaT"),
        ([[1, 2]], [np.datetime64("1500-01-01")], "outside the years"),
        ([[1, 2]], [datetime.now(UTC) + timedelta(hours=25)], "more than a day ahead"),
        ([[1, 2]], None, "has times, but these rows do not"),
        (pd.DataFrame({"new": [1.0], "state": ["on"]}), [5], "the column 'state'"),
    ],
)
def test_a_refused_append_keeps_nothing(store, rows, times, cause):
    stream = store.stream("s", block_size=2)
    stream.append([[0, 0]], [1])
    before = store.streams()
    with refused("bad_row", cause):
        stream.append(rows, times)
    assert store.streams() == before


def test_a_frame_names_its_sensors_and_times(store):
    index = pd.date_range("2026-03-01 01:00", periods=3, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"flow": pd.array([1, None, 3], "Int64"), "on": [True, False, True]}, index)
    stream = store.stream("s")
    stream.append(frame)
    times, rows = stream.reconstruct("2026-03-01T01:00Z")
    np.testing.assert_array_equal(times, np.array(["2026-03-01T01", "2026-03-01T02"], "datetime64[ns]"))
    np.testing.assert_array_equal(rows, [[np.nan, 0], [3, 1]])
    pca = stream.pca(k=2)
    np.testing.assert_array_equal(pca.transform(frame[["on", "flow"]].iloc[[0]]), pca.transform([[1, 1]]))


def test_append_leaves_the_callers_rows_alone(store):
    rows = np.asfortranarray([[1, np.nan], [np.inf, 2], [-1, 3]])
    store.stream("s", block_size=3, missing=-1).append(rows, [3, 2, 1])
    np.testing.assert_array_equal(rows, [[1, np.nan], [np.inf, 2], [-1, 3]])


def test_a_sentinel_is_found_after_float32_rounded_it(store):
    store.stream("s", missing=[-999.9]).append(np.array([[1], [-999.9]], np.float32))
    assert store["s"].pca().coverage == [0.5]


def test_a_row_clock_counts_on_and_takes_no_times(store):
    stream = store.stream("s", block_size=4)
    stream.append(np.ones((6, 1)))
    stream.append(np.ones((3, 1)))
    assert stream.svd(2, 7.5).times.tolist() == [2, 3, 4, 5, 6, 7]
    with refused("bad_row", "counts rows"):
        stream.append([[1]], [9])
    with refused("bad_request", "give a row number"):
        stream.pca("2026-01-01")
    with refused("empty_range", "from row 0 to row 8"):
        stream.pca(9)


@pytest.mark.parametrize(
    "arguments",
    [
        {"k": 0},
        {"k": 1.5},
        {"k": True},
        {"energy": 2},
        {"scale": "no"},
        {"sensors": "s0"},
        {"sensors": []},
        {"sensors": ["s0", "s0"]},
        {"sensors": ["s9"]},
        {"start": 2, "end": 1},
        {"start": "noon"},
        {"end": [1]},
    ],
)
def test_bad_arguments_are_named(store, arguments):
    store.stream("s").append([[1, 2], [3, 4]], [1, 2])
    with refused("bad_request"):
        store["s"].pca(**arguments)


def test_sensors_picks_and_orders_the_columns(store):
    rows = generated(2500, 5)
    stream = store.stream("s", energy=1)
    stream.append(rows)
    result = stream.svd(100, 2400, k=2, sensors=["s3", "s0"])
    assert result.sensors == ["s3", "s0"]
    np.testing.assert_allclose(result.U * result.s @ result.Vt, rows[100:2400, [3, 0]], atol=1e-10)
    assert stream.pca(sensors=["s4", "s3", "s2", "s1", "s0"]).mean_ == pytest.approx(rows.mean(axis=0)[::-1])


@pytest.mark.parametrize(("energy", "rank"), [(0.5, 1), (0.9, 2), (None, 3), (1, 4)])
def test_without_k_the_rank_keeps_the_energy(store, energy, rank):
    stream = store.stream("s", block_size=5)
    axes = np.diag(np.sqrt([60, 30, 9, 1, 0]))
    stream.append(np.vstack([axes, -axes]))
    assert len(stream.pca(energy=energy).components_) == rank
    assert stream.svd(energy=energy).U.shape == (10, rank)


def test_k_is_clipped_to_the_rows_and_with_u_to_their_rank(store):
    stream = store.stream("s")
    stream.append([[1, 2, 3, 4], [2, 4, 6, 8], [3, 6, 9, 12]])
    assert len(stream.svd(k=9, compute_u=False).s) == 3
    assert stream.svd(k=9).U.shape == (3, 1)
    assert stream.svd(0, 1, k=9, center=True).U.shape == (1, 0)


def test_a_reader_sees_each_commit_and_cannot_write(store):
    store.stream("s").append([[1.0]])
    with Store(store._database.path, readonly=True) as reader:
        stream = reader["s"]
        store["s"].append([[3.0]])
        assert stream.pca().mean_ == [2]
        with refused("bad_request", "readonly"):
            stream.append([[1.0]])
        with refused("unknown_stream"):
            reader.stream("other")
    with refused("bad_request", "closed"):
        stream.pca()
    assert store["s"].pca().n_rows == 2


def test_a_reader_creates_no_store(tmp_path):
    with refused("bad_request", "no store at"):
        Store(tmp_path / "typo", readonly=True)
    assert not any(tmp_path.iterdir())
