"""`trend` against numpy on the original rows."""

import gzip
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.analysis.asking import as_request, on_partitions
from tests.formats.sample import FOLDER, original_rows
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.cluster.routing.spread_trend import spread_trend
from zoomsvd_stream.errors import BadRequestError, EmptyRangeError, TooLargeError
from zoomsvd_stream.maintenance.pruning import prune
from zoomsvd_stream.queries.context import QueryContext
from zoomsvd_stream.storage import catalog
from zoomsvd_stream.storage.lane import Lane

SENSORS = ["flow", "head", "temp"]
SECOND = 10**9
START = 1_700_000_000 * SECOND


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store") as opened:
        yield opened


def walk(n_rows, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(size=(n_rows, 1)).cumsum(axis=0) + 0.1 * random.normal(size=(n_rows, 3))


def seconds(n_rows):
    return START + SECOND * np.arange(n_rows)


def assert_matches(trend, times, rows):
    """Each bucket has the rows from its time up to the next bucket's, and their statistics within `error`."""
    starts = trend.times.view(np.int64)
    assert (np.diff(starts) > 0).all()
    places = starts.searchsorted(times, "right") - 1
    assert trend.n_rows.tolist() == np.bincount(places, minlength=len(starts)).tolist()
    for place in range(len(starts)):
        own = rows[places == place]
        found = np.array([trend.min[place], trend.mean[place], trend.max[place]])
        if len(own):
            assert trend.last_times.view(np.int64)[place] == times[places == place].max()
            assert (np.abs(found - [own.min(0), own.mean(0), own.max(0)]) <= trend.error + 1e-9).all()
        else:
            assert np.isnan(found).all()


@settings(max_examples=40)
@given(
    n_rows=st.integers(1, 1500),
    points=st.integers(1, 120),
    block_size=st.sampled_from([4, 16, 100]),
    energy=st.sampled_from([1, 0.9]),
    pace=st.sampled_from(["even", "random", "bursts", "ties"]),
    late=st.sampled_from([0, 0.3]),
    cuts=st.tuples(st.floats(0, 0.4), st.floats(0.6, 1)),
)
def test_buckets_match_numpy(n_rows, points, block_size, energy, pace, late, cuts):
    random, rows = np.random.default_rng(n_rows), walk(n_rows, points)
    steps = {
        "even": np.ones(n_rows),
        "random": random.exponential(size=n_rows) + 1e-3,
        "bursts": np.where(random.random(n_rows) < 0.02, 500, 0.01),
        "ties": random.random(n_rows) < 0.5,
    }[pace]
    times, is_late = START + (steps.cumsum() * SECOND).astype(np.int64), random.random(n_rows) < late
    start, end = int(times[int(cuts[0] * (n_rows - 1))]), int(times[int(cuts[1] * (n_rows - 1))]) + 1
    with tempfile.TemporaryDirectory() as folder, Store(Path(folder, "store")) as store:
        pump = store.stream("pump", SENSORS, block_size=block_size, energy=energy)
        for chosen in filter(np.any, (~is_late, is_late)):
            pump.append(rows[chosen], times[chosen])
        trend, stored = pump.trend(start, end, points), pump.reconstruct(start, end)
    inside = (times >= start) & (times < end)
    if inside.sum() <= points:
        assert trend.times.tolist() == stored.times.tolist()
        assert trend.min.tolist() == trend.mean.tolist() == trend.max.tolist() == stored.rows.tolist()
    else:
        assert min(points, len(set(times[inside]))) / 4 <= len(trend.times) <= points
        assert_matches(trend, times[inside], rows[inside])
        assert energy < 1 or not trend.error.any()


@pytest.mark.parametrize("points", [1, 7, 100, 1000, 5000])
def test_no_spike_is_lost_to_compression(store, points):
    """With 20 blocks, the larger numbers of points cut every block, and the smaller ones none."""
    rows = walk(20_000)
    rows[12_345, 1] = rows[:, 1].max() + 0.5
    pump = store.stream("pump", SENSORS, energy=0.9)
    pump.append(rows)
    trend = pump.trend(points=points)
    assert trend.max.max(axis=0).tolist() == rows.max(axis=0).tolist()
    assert trend.min.min(axis=0).tolist() == rows.min(axis=0).tolist()
    assert trend.times.searchsorted(12_345, "right") - 1 == trend.max[:, 1].argmax()


def test_a_long_range_is_exact_and_opens_no_block(store, monkeypatch):
    rows = walk(64_000)
    pump = store.stream("pump", SENSORS, block_size=100, energy=0.9)
    pump.append(rows)
    monkeypatch.delattr(Lane, "block")
    trend = pump.trend(points=50)
    assert not trend.error.any()
    assert_matches(trend, np.arange(len(rows)), rows)


@pytest.mark.parametrize("points", [20, 400])
def test_gaps_pauses_and_a_new_sensor_are_nan(store, points):
    rows, times = walk(4000), seconds(4000)
    rows[1000:2000, 0], rows[:3000, 2] = np.nan, np.nan
    times[2000:] += 4000 * SECOND
    pump = store.stream("pump", SENSORS[:2], block_size=50, energy=1)
    pump.append(rows[:3000, :2], times[:3000])
    pump.append(rows[3000:], times[3000:], sensors=SENSORS)
    trend = pump.trend(points=points)
    places = trend.times.view(np.int64).searchsorted(times, "right") - 1
    with warnings.catch_warnings(action="ignore"):
        expected = np.array([np.nanmean(rows[places == place], axis=0) for place in range(len(trend.times))])
    for values in (trend.min, trend.mean, trend.max):
        assert np.isnan(values).tolist() == np.isnan(expected).tolist()
    assert (trend.n_rows == 0).sum() >= points // 4


def test_uneven_rows_leave_no_false_gaps(store):
    times = START + (np.random.default_rng(0).uniform(0.01, 2, 1100).cumsum() * SECOND).astype(np.int64)
    store.stream("pump", SENSORS).append(walk(1100), times)
    assert store["pump"].trend().n_rows.all()


@pytest.mark.parametrize("points", [10, 100, 10_000])
def test_pruned_history_still_shows(store, points):
    rows, times = walk(5000), seconds(5000)
    pump = store.stream("pump", SENSORS, block_size=100)
    pump.append(rows, times)
    store._database.write(lambda transaction: prune(transaction, "pump", int(times[3000])))
    assert_matches(pump.trend(points=points), times, rows)
    cut = pump.trend(int(times[150]), int(times[250]), points)
    assert cut.widened
    assert_matches(cut, times[100:300], rows[100:300])


def test_2048_sensors(store):
    rows = np.random.default_rng(0).normal(size=(200, 2048))
    pump = store.stream("pump", [f"s{number}" for number in range(2048)], block_size=16, energy=0.9)
    pump.append(rows)
    for points in (2, 100):
        assert_matches(pump.trend(points=points, sensors=["s2047", "s5"]), np.arange(200), rows[:, [2047, 5]])
    assert pump.trend(points=5).max.max(axis=0).tolist() == rows.max(axis=0).tolist()


def test_on_two_partitions(tmp_path):
    rows, times = walk(3000), seconds(3000)
    with on_partitions(tmp_path, SENSORS, rows, times, block_size=20) as ask:
        assert_matches(ask("trend", points=30, sensors=SENSORS), times, rows)


def test_as_a_request_and_as_a_frame(store):
    store.stream("pump", SENSORS).append(walk(500), seconds(500))
    trend = store["pump"].trend(points=10)
    assert as_request(store, "trend", points=10)["result"]["max"] == trend.max.tolist()
    assert trend.to_frame()["mean"]["head"].tolist() == trend.mean[:, 1].tolist()


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"points": 0}, BadRequestError),
        ({"points": "many"}, BadRequestError),
        ({"points": 10**7}, TooLargeError),
        ({"sensors": ["speed"]}, BadRequestError),
        ({"start": 50}, EmptyRangeError),
    ],
)
def test_bad_arguments(store, arguments, error):
    store.stream("pump", SENSORS).append(walk(10))
    with pytest.raises(error):
        as_request(store, "trend", **arguments)


def test_a_store_of_format_1(tmp_path):
    (tmp_path / "data.mdb").write_bytes(gzip.decompress((FOLDER / "v1.mdb.gz").read_bytes()))
    rows = original_rows()
    with Store(tmp_path, readonly=True) as store:
        for points in (1, 5, len(rows) // 2):
            assert_matches(store["counted"].trend(points=points), np.arange(len(rows)), rows)


def test_a_pruned_grid_whose_sensors_are_on_two_partitions(tmp_path):
    rows, times = walk(3000), seconds(3000)
    with Store(tmp_path / "a") as first, Store(tmp_path / "b") as second, Store(tmp_path / "joined") as joined:
        for store, columns in ((first, slice(1)), (second, slice(1, 3))):
            store.stream("pump", SENSORS[columns], interval="1s", block_size=100).append(rows[:, columns], times)
        joined.stream("pump", SENSORS, interval="1s")

        def ask_each(operation, arguments):
            return [store._backend.run(operation, arguments) for store in (first, second)]

        with joined._database.read() as snapshot:
            context = QueryContext(snapshot, catalog.require(snapshot, "pump"))
            assert spread_trend(context, ask_each, {"points": 70}) is None  # so few rows are joined instead
            first._database.write(lambda transaction: prune(transaction, "pump", int(times[1000])))
            second._database.write(lambda transaction: prune(transaction, "pump", int(times[1000])))
            assert_matches(spread_trend(context, ask_each, {"points": 70}), times, rows)


def test_an_emptied_node_under_one_that_has_no_summary(store):
    pump, rows, times = store.stream("pump", block_size=2, tolerance=0), walk(200), seconds(200)
    rows[:16, 2] = np.nan  # blocks that lack different sensors have no summary in common
    pump.append(rows, times)
    pump.erase(int(times[32]), int(times[48]))
    kept = np.r_[:32, 48:200]
    assert_matches(pump.trend(points=1, sensors=["s0", "s1"]), times[kept], rows[kept, :2])
