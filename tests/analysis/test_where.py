"""`where`, beside numpy on the rows that meet the condition."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.analysis.asking import as_request, on_partitions
from tests.cli.running import in_process
from tests.datasets import generated
from tests.helpers import refused
from zoomsvd_stream.cli.where_option import _comparison
from zoomsvd_stream.maintenance.pruning import prune
from zoomsvd_stream.queries.condition import in_words
from zoomsvd_stream.storage.lane import Lane

SENSORS = ["running", "speed", "a", "b", "c"]


def pump_rows(n_rows, seed=0):
    """It runs in stretches of 5 to 400 rows. Its speed is 0 when stopped, and else wanders about 100."""
    rng = np.random.default_rng(seed)
    running = np.repeat(np.arange(n_rows) % 2, rng.integers(5, 400, n_rows))[:n_rows]
    rows = generated(n_rows, 4, seed)
    rows[:, 0] = running * (100 + 10 * (rows[:, 0] - rows[:, 0].mean()) / rows[:, 0].std())
    return np.column_stack([running, rows + 3 * np.outer(running, [0, 1, -1, 0])])


def singular_values(rows, center=True):
    values = np.linalg.svd(rows - center * rows.mean(axis=0), compute_uv=False)
    return np.append(values, np.zeros(rows.shape[1] - len(values)))


def blurred(result):
    return [warning for warning in result.warnings if warning.code == "blurred"]


CONDITIONS = [
    ({"running": 1}, lambda rows: rows[:, 0] == 1),
    ({"running": False}, lambda rows: rows[:, 0] == 0),
    ({"speed": (100, None)}, lambda rows: rows[:, 1] >= 100),
    ({"running": 1, "speed": [None, 95]}, lambda rows: (rows[:, 0] == 1) & (rows[:, 1] < 95)),
]


@pytest.mark.parametrize("seed", range(3))
def test_lossless_rows_with_gaps_and_late_ones_equal_numpy(store, seed):
    rows, rng = pump_rows(3030, seed), np.random.default_rng(seed)
    rows[1:1500][rng.random((1499, 5)) < 0.02] = np.nan
    times = np.arange(len(rows)).astype("datetime64[s]")
    stream = store.stream("pump", SENSORS, block_size=20, tolerance=0)
    for part in (slice(1500), slice(2000, None), slice(1500, 2000)):
        stream.append(rows[part], times[part])
    rows = pd.DataFrame(rows).ffill().to_numpy()
    for where, meets in CONDITIONS:
        start, end = rng.integers(1000), rng.integers(2000, 3030)
        span, taken = (times[start], times[end]), meets(rows[start:end])
        expected = rows[start:end][taken]
        found = stream.describe(*span, where=where)
        assert (found.count, found.error_bound, blurred(found)) == (len(expected), 0, [])
        assert (found.first_time, found.last_time) == tuple(times[start:end][taken][[0, -1]])
        np.testing.assert_allclose(found.covariance, np.cov(expected.T), atol=1e-9)
        np.testing.assert_array_equal([found.min, found.max], [expected.min(axis=0), expected.max(axis=0)])
        values = stream.pca(*span, k=5, where=where).singular_values_
        np.testing.assert_allclose(values, singular_values(expected), atol=1e-8)
        svd = stream.svd(*span, k=5, where=where)
        np.testing.assert_array_equal(svd.times, times[start:end][taken])
        np.testing.assert_allclose(svd.U * svd.s @ svd.Vt, expected, atol=1e-8)


@pytest.mark.parametrize("settings", [{}, {"energy": 0.6}, {"tolerance": {"speed": 2}}])
def test_compressed_rows_are_within_the_bound(store, settings):
    rows, rng = pump_rows(6100), np.random.default_rng(0)
    stream = store.stream("pump", SENSORS, block_size=200, **settings)
    stream.append(rows)
    n_misplaced = 0
    for where, meets in CONDITIONS * 4:
        start = rng.integers(4000)
        end = start + rng.integers(1000, 2100)
        expected = rows[start:end][meets(rows[start:end])]
        pca, found = stream.pca(start, end, k=5, where=where), stream.describe(start, end, where=where)
        assert np.linalg.norm(pca.singular_values_ - singular_values(expected)) <= pca.error_bound + 1e-8
        svd = stream.svd(start, end, k=5, compute_u=False, where=where)
        assert np.linalg.norm(svd.s - singular_values(expected, False)) <= svd.error_bound + 1e-8
        assert np.linalg.norm(found.mean - expected.mean(axis=0)) <= found.error_bound + 1e-10
        assert np.linalg.norm(found.std - expected.std(axis=0, ddof=1)) <= found.error_bound + 1e-10
        with_u = stream.svd(start, end, k=2, where=where)
        np.testing.assert_allclose(with_u.U.T @ with_u.U, np.eye(2), atol=1e-9)
        if not np.array_equal(with_u.times, start + np.flatnonzero(meets(rows[start:end]))):
            n_misplaced += 1
            assert all(blurred(result)[0].sensors[0] == "speed" for result in (pca, found, with_u))
    assert n_misplaced


def test_a_limit_far_from_every_reading_or_beside_exact_zeros_leaves_no_doubt(store):
    rows = generated(4000, 4)
    rows[:, 0] = 1500 + 5 * rows[:, 0] / rows[:, 0].std()
    rows[1200:1400, 0] = 0
    stream = store.stream("pump")
    stream.append(rows)
    for low in (1e-9, 700):
        found = stream.describe(where={"s0": (low, None)})
        assert found.count == 3800
        assert not any("wrong side" in warning.message for warning in found.warnings)
    assert stream.describe(where={"s0": 0}).count == 200


def test_only_blocks_that_switch_are_opened(store, monkeypatch):
    rows = generated(64_000, 3)
    rows[:, 0] = (np.arange(64_000) >= 10_050) & (np.arange(64_000) < 50_050)
    stream = store.stream("pump", block_size=100)
    stream.append(rows)
    opened, block = [], Lane.block
    monkeypatch.setattr(Lane, "block", lambda lane, node: opened.append(node.number) or block(lane, node))
    assert stream.describe(where={"s0": 1}).count == 40_000
    assert opened == [100, 500]


def test_a_sensor_that_came_later_meets_nothing_before(store):
    stream = store.stream("pump", block_size=10, tolerance=0)
    stream.append(pd.DataFrame({"a": np.arange(100.0)}))
    stream.append(pd.DataFrame({"a": np.arange(100.0, 205), "running": 1.0}))
    found = stream.describe(where={"running": (None, None)}, sensors=["a"])
    assert (found.count, found.min[0]) == (105, 100)


def test_pruned_blocks_that_switch_are_left_out_and_said_to_be(store):
    rows = pump_rows(5000)
    stream = store.stream("pump", SENSORS, block_size=100)
    stream.append(rows)
    store._database.write(lambda transaction: prune(transaction, "pump", 3000))
    pca = stream.pca(k=5, where={"running": 1})
    expected = rows[rows[:, 0] == 1]
    assert pca.n_rows < len(expected)
    assert pca.mean_[0] == 1
    assert "Pruned" in blurred(pca)[0].message
    assert np.linalg.norm(pca.singular_values_ - singular_values(expected)) <= pca.error_bound
    with refused("pruned"):
        stream.svd(where={"running": 1})
    assert stream.svd(3000, where={"running": 1}).n_rows == rows[3000:, 0].sum()


def test_as_json_and_on_two_partitions(store, tmp_path):
    rows = pump_rows(2050)
    times = np.arange(len(rows)).astype("datetime64[s]")
    store.stream("pump", SENSORS, block_size=50, tolerance=0).append(rows, times)
    where, expected = {"running": True, "speed": [100, None]}, rows[rows[:, 1] >= 100]
    np.testing.assert_allclose(as_request(store, "describe", where=where)["result"]["mean"], expected.mean(axis=0))
    with on_partitions(tmp_path, SENSORS, rows, times, block_size=50, tolerance=0) as ask:
        svd = ask("svd", k=5, where=where)
    np.testing.assert_allclose(svd.U * svd.s @ svd.Vt, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("running=1", "must be a map"),
        ({1: 1}, "must be a map"),
        ({"runing": 1}, "running"),
        ({"running": "1"}, "needs a number"),
        ({"running": None}, "needs a number"),
        ({"running": float("nan")}, "needs a number"),
        ({"running": 10**400}, "needs a number"),
        ({"running": [0, 1, 2]}, "needs a number"),
        ({"running": (0, "x")}, "needs a number"),
        ({"running": (1, 1)}, "no value"),
    ],
)
def test_a_bad_condition_is_refused(store, where, cause):
    store.stream("pump", SENSORS).append(pump_rows(10))
    with refused("bad_request", cause):
        store["pump"].pca(where=where)


def test_an_empty_choice_names_the_condition(store):
    store.stream("pump", SENSORS).append(pump_rows(1010))
    with refused("empty_range", "none of the range's 1,010 rows has running = 2"):
        store["pump"].pca(where={"running": 2})
    assert store["pump"].pca(where={}).n_rows == 1010


@pytest.mark.parametrize("text", ["x > 0", "x > 0.1", "x >= 5", "x <= 0", "x <= 1500", "x < -2.5", "x = 0"])
def test_a_condition_is_shown_as_it_was_typed(text):
    sensor, *pair = _comparison(text)
    assert in_words({sensor: pair}) == text


def test_the_flag(store, tmp_path, capsys):
    store.stream("pump", ["a=b", "speed"]).append(np.column_stack([np.arange(10) % 2, np.arange(10)]))

    def describe(*conditions):
        flags = [f"--where={condition}" for condition in conditions]
        return in_process(capsys, ["describe", "pump", "--store", tmp_path / "new/plant.zsvd", "--json", *flags])

    assert json.loads(describe("a=b=1", "speed > 1", "speed<=7").out)["mean"] == [1, 5]
    assert json.loads(describe("a=b==false", "speed>=2", "speed<8").out)["mean"] == [0, 4]
    for bad, cause in [(["speed"], "in quotes"), (["speed!=1"], "not with !="), (["speed>3", "speed<2"], "no value")]:
        outcome = describe(*bad)
        assert outcome.status == 2
        assert cause in outcome.err
