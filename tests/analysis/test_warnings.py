"""Warnings fire on planted faults and not on clean rows. Without one, the answer means what numpy's does."""

import copy
import json
import pickle

import msgpack
import numpy as np
import pandas as pd
import pytest

from tests.cli.running import in_process
from tests.datasets import generated
from zoomsvd_stream import Store
from zoomsvd_stream.protocol.messages import pack_result, unpack_reply
from zoomsvd_stream.protocol.operations import OPERATIONS
from zoomsvd_stream.queries.caveats import caveats

CLEAN = generated(9600, 6)
# Whole blocks, one node of the tree, cut blocks, part of one block, the open rows, and everything.
RANGES = [(1000, 2000), (0, 8000), (1500, 4500), (2300, 2600), (9100, 9500), (0, 9600)]


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store") as opened:
        yield opened


def filled(store, rows, name="pump", **settings):
    stream = store.stream(name, **settings)
    stream.append(rows)
    return stream


def found(result):
    return {warning.code: warning.sensors for warning in result.warnings}


def wild_rows():
    rows = CLEAN.copy()
    rows[2400, 2] = 9999
    return rows


def quiet_rows():
    """The first sensor swings widely in each block, but hardly moves in the rows 1,000 to 1,400."""
    rows = CLEAN.copy()
    rows[1000:1400, 0] = rows[:, 0].mean() + (rows[1000:1400, 1] - rows[:, 1].mean()) * 1e-3 * rows[:, 0].std()
    return rows


def answers(store, start, end):
    pump = store["pump"]
    return {
        "svd": pump.svd(start, end),
        "centred svd": pump.svd(start, end, center=True, scale=True),
        "pca": pump.pca(start, end),
        "scaled pca": pump.pca(start, end, scale=True),
        "pool": store.pool(["pump"]).pca(start, end, scale=True),
        "describe": pump.describe(start, end),
        "timeline": pump.timeline(start, end, window=200),
        "similar": pump.similar(start, end),
        "baseline": pump.fit_baseline("here", start, end),
        "saved baseline": pump.baseline("here"),
        "baselines": pump.baselines(),
        "scores": pump.baseline("here").score(CLEAN[:50]),
        "check": pump.check("here", start, end),
    }


@pytest.mark.parametrize("span", RANGES)
def test_a_clean_stream_has_none(store, span):
    pump = filled(store, CLEAN)
    results = answers(store, *span) | {"rows": pump.reconstruct(*span)}
    results |= {"streams": store.streams(), "partitions": store.partitions()}
    assert {name: result.warnings for name, result in results.items()} == {name: [] for name in results}


def test_every_answer_names_a_wild_reading(store):
    filled(store, wild_rows())
    for name, result in answers(store, 1500, 4500).items():
        assert found(result).get("outlier") == ["s2"], name
    assert "s2" in store["pump"].pca().warnings[0].message
    assert "warnings: outlier" in repr(store["pump"].pca())


@pytest.mark.parametrize("span", RANGES)
@pytest.mark.parametrize(
    "values", [[9999], [-9999], [9999] * 5, [9999, 5000, 7300.5], [9999, -9999] * 2, [3.4e38]], ids=str
)
def test_wild_readings_are_found_wherever_they_lie(store, span, values):
    rows = CLEAN.copy()
    rows[span[0] + 7 + 41 * np.arange(len(values)), 4] = values
    assert found(filled(store, rows).describe(*span)).get("outlier") == ["s4"]


@pytest.mark.parametrize("n_rows", [5, 12, 40, 300_000])
def test_one_is_found_in_a_range_of_any_length(store, n_rows):
    rows = np.random.default_rng(0).normal(20, 1, (n_rows, 2)).round()
    rows[3, 1] = 9999
    assert found(filled(store, rows).pca()) == {"outlier": ["s1"]}


def test_only_the_range_and_the_sensors_asked_for_count(store):
    pump = filled(store, wild_rows())
    assert "outlier" not in found(pump.pca(2401, 6000))  # though the block that it cuts has the limit 9999
    assert found(pump.pca(sensors=["s3", "s0"])) == {}
    assert found(pump.pca(sensors=["s3", "s2"])) == {"outlier": ["s2"]}
    assert found(pump.similar(5000, 6000)) == {"outlier": ["s2"]}  # it measures in the whole stream's deviations


def test_a_reading_that_holds_little_of_the_variance_is_not_wild(store):
    rows = np.random.default_rng(0).normal(size=(20_000, 2))
    rows[777] = 80, 200  # a quarter of the variance, and two thirds
    assert found(filled(store, rows).pca()) == {"outlier": ["s1"]}


@pytest.mark.parametrize("span", RANGES)
def test_rare_states_and_rain_are_not_wild(store, span):
    rng, n_rows = np.random.default_rng(1), len(CLEAN)
    rare = rng.random((5, n_rows)) < 0.002
    columns = {
        "trip": rare[0],
        "setpoint": np.where(rare[1], 72.5, 20.5),
        "mode": 1 + rare[2] * rng.integers(1, 4, n_rows),
        "valve": rare[3] * rng.choice([-1, 1], n_rows),
        "steady": 20.1 + rare[4] * rng.choice([-0.1, 0.1, 0.2], n_rows),
        "rain": (rng.random(n_rows) < 0.02) * rng.exponential(2, n_rows).round(1),
    }
    assert "outlier" not in found(filled(store, pd.DataFrame(columns, dtype=float)).describe(*span))


def test_a_rain_gauge_or_a_constant_can_still_have_a_wild_reading(store):
    rng = np.random.default_rng(1)
    rain = (rng.random((8000, 1)) < 0.02) * rng.exponential(2, (8000, 1)).round(1)
    rows = np.hstack([rain, 0 * rain])
    rows[5000] = 4000, 9999
    assert found(filled(store, rows).describe()) == {"outlier": ["s0", "s1"]}


@pytest.mark.parametrize("n_readings", [3, 8, 60, 400])
@pytest.mark.parametrize("end", [9000, 9600])
def test_a_sensor_that_has_few_readings_is_not_wild(store, n_readings, end):
    rows = np.full((end, 20), np.nan)
    rows[:, 0] = CLEAN[:end, 0]
    rows[-n_readings:, 1:] = np.random.default_rng(0).normal(size=(n_readings, 19))
    assert found(filled(store, rows).describe()) == {}


def test_a_pool_goes_by_all_its_rows(store):
    filled(store, wild_rows())
    filled(store, CLEAN[:, ::-1], "reversed", sensors=[f"s{column}" for column in range(6)][::-1])
    filled(store, CLEAN * 1e4, "large")
    assert found(store.pool(["reversed", "pump"]).pca()) == {"outlier": ["s2"]}
    assert found(store.pool(["large", "pump"]).pca()) == {}


def test_a_quiet_sensor_in_a_swinging_block_is_blurred_and_the_cures_work(store):
    rows = quiet_rows()
    pump = filled(store, rows)
    assert np.corrcoef(rows[1000:1400, :2].T)[0, 1] - pump.describe(1000, 1400).correlation[0, 1] > 0.25
    results = answers(store, 1000, 1400) | {"rows": pump.reconstruct(1000, 1400)}
    for name in ("centred svd", "scaled pca", "pool", "describe", "similar", "saved baseline", "scores", "rows"):
        assert found(results[name]) == {"blurred": ["s0"]}, name
    assert found(pump.timeline(window=200, sensors=["s0"])) == {"blurred": ["s0"]}
    assert found(pump.describe(1000, 2000)) == found(pump.describe(1000, 5400)) == {}
    assert found(filled(store, rows, "exact", energy=1).describe(1000, 1400)) == {}


def test_a_component_that_compression_dropped_is_blurred(store):
    rng = np.random.default_rng(0)
    pump = filled(store, rng.normal(size=(2000, 1)) + 0.01 * rng.normal(size=(2000, 3)))
    assert found(pump.pca(100, 900, k=1)) == found(pump.pca(0, 1000, k=3)) == {}
    assert "blurred" in found(pump.pca(100, 900, k=3))


def test_check_says_when_compression_may_have_hidden_an_alarm(store):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(6000, 1)) + 0.02 * rng.normal(size=(6000, 4))
    rows[4200:4300, 2] += 0.25
    pump = filled(store, rows)
    assert pump.fit_baseline("normal", 0, 3000).score(rows[4200:4300]).alarm.mean() > 0.9
    checked = pump.check("normal", 4000, 5000, window=100)
    assert not checked.alarm.any()
    assert found(checked)["blurred"].count("s2") == 1
    assert found(pump.check("normal", 3000, 4000, window=100)) == {}


@pytest.mark.parametrize("seed", range(3))
def test_without_a_warning_the_answer_holds(store, seed):
    """On sensors whose swings grow and shrink, and that have spikes of all sizes."""
    rng = np.random.default_rng(seed)
    rows = generated(9600, 6, seed)
    rows = (rows - rows.mean(axis=0)) * np.repeat(10 ** rng.uniform(-1, 0, (24, 6)), 400, axis=0)
    spiky = rows[:, 5]
    spiky[rng.integers(0, 9600, 6)] += spiky.std() * 10 ** rng.uniform(0, 3, 6)
    pump, seen, worst = filled(store, rows), [], []
    for start, length in zip(rng.integers(0, 6000, 150), 10 ** rng.uniform(2, 3.5, 150), strict=True):
        raw = rows[start : start + int(length)]
        described = pump.describe(start, start + len(raw))
        blurred, wild = (np.isin(described.sensors, found(described).get(code, [])) for code in ("blurred", "outlier"))
        errors = np.abs(described.correlation - np.corrcoef(raw.T))[~blurred][:, ~blurred]
        worst.append(errors.max(initial=0))
        by_distance = np.take_along_axis(raw, np.argsort(np.abs(raw - np.median(raw, axis=0)), axis=0), axis=0)
        assert (by_distance[:-1].var(axis=0) > 0.2 * raw.var(axis=0))[~wild & ~blurred].all()
        assert (by_distance[:-10].var(axis=0) < 0.6 * raw.var(axis=0))[wild & ~blurred].all()
        seen.append([blurred.any(), wild.any(), not described.warnings])
    assert (np.sum(seen, axis=0) >= 5).all()
    assert max(worst) < 0.5  # each sensor of a pair may have lost a quarter of its variance
    assert np.quantile(worst, 0.9) < 0.25


def test_a_baselines_warnings_follow_a_renamed_sensor(store):
    pump = filled(store, wild_rows())
    pump.fit_baseline("normal")
    pump.rename_sensor("s2", "flow")
    assert found(pump.baseline("normal")) == {"outlier": ["flow"]}


def test_a_tolerance_above_a_sensors_movement_blurs_it(store):
    pump = filled(store, CLEAN, tolerance={"s1": 5 * CLEAN[:, 1].std(), "*": 0.01 * CLEAN.std(axis=0).min()})
    for end in 1150, 1700:
        assert found(pump.describe(1100, end)) == found(pump.reconstruct(1100, end)) == {"blurred": ["s1"]}
    assert found(pump.describe(1000, 2000)) == {}


def test_pruned_history_still_warns(store, tmp_path, capsys):
    pump = filled(store, wild_rows())
    assert in_process(capsys, ["prune", "pump", "--before", 9000, "--store", tmp_path / "store"]).status == 0
    assert found(pump.pca(1500, 4500)) == {"outlier": ["s2"]}


def test_a_wide_stream_has_one_entry_for_each_code(store):
    rows = np.random.default_rng(0).normal(size=(40, 2048))
    rows[7] = 9999
    ((code, sensors),) = found(filled(store, rows).pca(k=1)).items()
    assert (code, len(sensors)) == ("outlier", 2048)


def test_their_size_is_bounded():
    names = [f"{number}{'x' * 200}" for number in range(2048)]
    for warning in caveats(outlier=names, blurred=names):
        assert (warning.sensors, len(warning.message) < 700, "and 2,043 more" in warning.message) == (names, True, True)


def test_a_list_stays_a_list(store):
    pump = filled(store, wild_rows())
    pump.fit_baseline("normal")
    for op, result in {"similar": pump.similar(0, 1000), "baselines": pump.baselines()}.items():
        assert isinstance(result, list)
        assert result == list(result)
        reply = b"".join(pack_result(result, as_json=False))
        for same in (
            pickle.loads(pickle.dumps(result)),
            copy.copy(result),
            unpack_reply(reply, OPERATIONS[op].result_type),
        ):
            assert (same, found(same)) == (result, {"outlier": ["s2"]})
        as_json = json.loads(b"".join(pack_result(result, as_json=True)))
        assert (len(as_json["result"]), list(as_json["warnings"][0])) == (len(result), ["code", "message", "sensors"])


def test_rows_stay_a_pair(store):
    rows = pickle.loads(pickle.dumps(filled(store, quiet_rows()).reconstruct(1000, 1400)))
    times, values = rows
    assert (len(times), values.shape, found(rows)) == (400, (400, 6), {"blurred": ["s0"]})


def test_an_older_workers_reply_has_none(store):
    pump = filled(store, wild_rows())
    for op, result in {"pca": pump.pca(), "similar": pump.similar(0, 1000)}.items():
        reply = msgpack.unpackb(b"".join(pack_result(result, as_json=False)))
        del (reply if op == "similar" else reply["result"])["warnings"]
        assert unpack_reply(msgpack.packb(reply), OPERATIONS[op].result_type).warnings == []


def test_the_command_shows_them_and_names_stay_text(store, tmp_path, capsys):
    def run(*arguments):
        return in_process(capsys, arguments)

    name = "[red]\x1b[2J{0}"
    filled(store, wild_rows()[:, 1:3], sensors=["flow", name]).fit_baseline("normal")
    where = "--store", tmp_path / "store"
    for command in ["pca", "pump"], ["timeline", "pump"], ["check", "pump", "normal"], ["baseline", "list", "pump"]:
        shown = " ".join(run(*command, *where).out.split())
        assert ("warning (outlier): " in shown, "[red]\\x1b[2J{0}" in shown, "\x1b" in shown) == (True, True, False)
    in_result = run("pca", "pump", "--json", *where)
    assert (json.loads(in_result.out)["warnings"][0]["sensors"], in_result.err) == ([name], "")
    beside = run("similar", "pump", "--start", 0, "--end", 1000, "--json", *where)
    assert (type(json.loads(beside.out)), beside.err.startswith("warning (outlier): ")) == (list, True)
