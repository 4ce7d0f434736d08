"""Baselines and checks that storage, wild readings, resting sensors and stopped machines must not spoil."""

import numpy as np
import pandas as pd
import pytest

from tests import quality
from tests.analysis.test_baselines import steady, with_bias
from zoomsvd_stream import ZoomSVDError
from zoomsvd_stream.factors.block import ExactBlock
from zoomsvd_stream.factors.codecs import decode_block
from zoomsvd_stream.factors.sealing import seal
from zoomsvd_stream.monitoring.restoring import restore
from zoomsvd_stream.settings import Settings


@pytest.mark.parametrize(("n_rows", "n_sensors"), [(1000, 10), (30, 60)])
def test_a_restored_block_has_the_exact_covariance_and_keeps_what_was_exact(n_rows, n_sensors):
    rows = np.asfortranarray(np.c_[steady(n_rows, n_sensors, noise=0.05), np.arange(n_rows) % 3, np.ones(n_rows)])
    names = [str(column) for column in range(rows.shape[1])]
    sealed = seal(ExactBlock(np.arange(n_rows), rows, None), Settings(), names)
    block = decode_block(sealed.record)
    stored, restored = block.rows(0, n_rows), restore(block, sealed.summary).rows(0, n_rows)

    def correlation_error(values):
        return np.abs(np.corrcoef(values[:, :-1].T) - np.corrcoef(rows[:, :-1].T)).max()

    assert correlation_error(restored) < 1e-3 < correlation_error(stored)
    np.testing.assert_array_equal(restored[:, -2:], rows[:, -2:])
    assert np.linalg.norm((restored - rows)[:, :-1] / rows[:, :-1].std(axis=0)) < 0.3 * np.sqrt(rows.size)


@pytest.mark.parametrize("n_rows", [500, 960])
def test_a_cut_block_costs_under_three_points_and_raises_no_more_false_alarms(store, n_rows):
    alone, *cut = quality.tep_cuts(store, n_rows, (0, 250, 600, 900))
    assert alone.found > 0.5
    assert min(each.found for each in cut) > alone.found - 0.03
    assert max(each.false_alarms for each in cut) <= alone.false_alarms + 0.002


def test_rows_that_share_a_block_with_a_large_fault_do_not_blunt_a_baseline(store):
    rows = steady(3500, noise=0.05)
    stored = rows[:3000].copy()
    stored[1700:] += np.random.default_rng(0).normal(size=(1300, 10)) * 30 * rows.std(axis=0)
    baseline = quality.baseline_of(store, "s", stored, 1700)
    assert baseline.score(rows[3000:]).alarm.mean() < 0.005
    assert baseline.score(with_bias(rows[3000:], 4, 0.5)).alarm.mean() > 0.95


@pytest.mark.parametrize(("first", "end"), [(0, 500), (600, 1000)])
def test_a_baseline_within_the_block_of_a_large_fault_is_as_sharp_as_one_stored_alone(store, first, end):
    rows = steady(2000, noise=0.05)
    stored = rows[:1000] + np.random.default_rng(0).normal(size=10) * 30 * rows.std(axis=0)
    stored[first:end] = rows[first:end]
    store.stream("s").append(stored)
    cut, alone = store["s"].fit_baseline("normal", first, end), quality.baseline_of(store, "alone", rows[first:end])
    assert cut.score(rows[1000:]).alarm.mean() <= alone.score(rows[1000:]).alarm.mean() + 0.002
    faulty = with_bias(rows[1000:], 4, 1)
    assert cut.score(faulty).alarm.mean() > alone.score(faulty).alarm.mean() - 0.03 > 0.9


@pytest.mark.parametrize("swing", [25, 100])
@pytest.mark.parametrize(("n_running", "n_stopped"), [(700, 300), (300, 700), (150, 100)])
def test_check_sees_a_small_fault_in_a_block_in_which_the_machine_stops(store, swing, n_running, n_stopped):
    rows = steady(7000, 8)
    deviation, is_running = rows.std(axis=0), (np.arange(7000) + 37) % (n_running + n_stopped) < n_running
    rows[5000:5500, 2] += 3 * deviation[2]
    rows[~is_running] = (np.random.default_rng(1).normal(0, 0.05, (7000, 8))[~is_running] - swing) * deviation
    pump = store.stream("pump")
    pump.append(np.c_[rows, is_running])
    pump.fit_baseline("normal", 0, 4000, sensors=pump.sensors[:8], where={"s8": 1})
    checked = pump.check("normal", 4000, window=500)
    assert (checked.start[checked.alarm].tolist(), checked.blame[0]) == ([5000], "s2")


@pytest.mark.parametrize(("place", "column"), [(4100, 2), (4500, 2), (4500, 6)])
def test_one_reading_of_9999_neither_hides_a_fault_in_its_block_nor_takes_the_blame(store, place, column):
    rows = steady(6000)
    rows[4400:4800] = with_bias(rows, 2, 10)[4400:4800]
    rows[place, column] = 9999
    baseline = quality.baseline_of(store, "s", rows, 3000)
    assert [names[0] for names in store["s"].check("normal", 4400, 4800, 100).suspects] == ["s2"] * 4
    assert baseline.score(rows[4000:5000]).blame[0] == "s2"
    assert not store["s"].check("normal", 4200, 4400, 100).alarm.any()


@pytest.mark.parametrize("wild", [9999, -1e30])
@pytest.mark.parametrize("places", [[700], [2500, 2501, 2502, 2503, 2504], range(2200, 2240), [10, 1500, 3200]])
def test_wild_rows_in_the_range_are_left_out(store, wild, places):
    rows = steady(4500)
    spoilt = rows[:4000].copy()
    spoilt[list(places), 1:3] = wild
    baseline, clean = quality.baseline_of(store, "s", spoilt, 3300), quality.baseline_of(store, "clean", rows, 3300)
    assert (baseline.set_aside, clean.set_aside, baseline.n_rows) == (len(places), 0, 3300)
    assert baseline.score(rows[4000:]).alarm.mean() < 0.005
    for column in (1, 5):
        scores = baseline.score(with_bias(rows, column, 3)[4000:])
        assert (scores.alarm.mean() > 0.95, scores.blame[0]) == (True, f"s{column}")


def test_a_sensor_that_varies_only_by_rounding_is_constant(store):
    rows = np.c_[steady(1600), np.where(np.arange(1600) % 7, 0.3, 0.1 + 0.2)]
    baseline = quality.baseline_of(store, "s", rows, 1100)
    assert (baseline.n_components, baseline.to_frame()["std"]["s10"]) == (3, 0)
    rows[:, -1] = np.nextafter(0.3, 0)
    assert baseline.score(rows[1100:]).alarm.mean() < 0.005


@pytest.mark.parametrize("showers", [0, 0.01])
@pytest.mark.parametrize("fault", ["bias", "disagreement"])
def test_a_rain_gauge_does_not_take_the_blame_for_another_sensor(store, showers, fault):
    rng = np.random.default_rng(0)
    rows = np.c_[steady(4000, noise=0.05), rng.exponential(2, 4000) * (rng.random(4000) < showers)]
    rows[3000:3200, -1] = rng.exponential(3, 200)
    rain_alone = rows[3000:3200].copy()
    rows[3000:3200, 4] = with_bias(rows, 4, 4)[3000:3200, 4] if fault == "bias" else rows[:200, 4]
    baseline = quality.baseline_of(store, "s", rows, 3000)
    assert baseline.score(rows[3000:3200]).blame[0] == store["s"].check("normal", 3000, 3200, 200).blame[0] == "s4"
    assert baseline.score(rain_alone).blame[0] == "s10"
    if showers:
        rows[:, -1] = 9999
        assert baseline.score(rows[3000:3200]).blame[0] == "s10"


def pump_rows():
    """It runs for 700 rows and stops for 300. Its state is sent only when it changes."""
    rows = pd.DataFrame(steady(8000, 5)).add_prefix("s")
    is_running = (np.arange(8000) + 150) % 1000 < 700
    rows[~is_running] = 0
    return rows.assign(running=np.where(np.diff(is_running, prepend=False), is_running, np.nan)), is_running


def test_a_baseline_remembers_its_condition(store, tmp_path):
    rows, is_running = pump_rows()
    rows.loc[7000:7199, "s2"] += 20 * rows["s2"][is_running].std()
    pump = store.stream("pump")
    pump.append(rows)
    pump.fit_baseline("normal", 0, 5000, sensors=list(rows)[:5], where={"running": 1})
    pump.rename_sensor("running", "on")
    baseline, rows = pump.baseline("normal"), rows.rename(columns={"running": "on"})
    assert (baseline.n_rows, baseline.where, pump.baselines()[0].where) == (3500, {"on": 1}, {"on": 1})

    scores = baseline.score(rows)
    np.testing.assert_array_equal(np.isnan(scores.t2), ~is_running)
    assert (scores.alarm[:7000].mean() < 0.002, scores.alarm[7005:7200].all(), scores.blame[0]) == (True, True, "s2")
    checked = pump.check("normal", 5000, window=500)
    assert (checked.n_rows.sum(), checked.start[checked.alarm].tolist()) == (2100, [7000])
    assert 0 < pump.check("normal", 5000, where={"s0": (None, 0.5)}).n_rows.sum() < 2100
    stopped = baseline.score(rows[550:850])
    assert (stopped.alarm.any(), stopped.plot(tmp_path / "a.png").get_suptitle()) == (False, "0 of 300 rows in alarm")
    with pytest.raises(ZoomSVDError, match="no value of 'on'"):
        baseline.score(rows.drop(columns="on"))
    with pytest.raises(ZoomSVDError, match="none of the range's 300 rows has on = 1"):
        pump.check("normal", 550, 850)
