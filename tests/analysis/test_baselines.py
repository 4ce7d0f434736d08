"""Fitting, scoring and checking, beside textbook formulas and on labelled data."""

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA

from tests import datasets, quality
from tests.kafka.harness import assert_same
from zoomsvd_stream import Store, ZoomSVDError
from zoomsvd_stream.maintenance.pruning import prune
from zoomsvd_stream.monitoring.model import Scorer


def steady(n_rows, n_sensors=10, noise=0.3, causes=None):
    rng = np.random.default_rng(3)
    causes = rng.normal(size=(n_rows, 3)) if causes is None else causes
    rows = causes @ rng.normal(size=(3, n_sensors)) + noise * rng.normal(size=(n_rows, n_sensors))
    return (rows + 50) * 10.0 ** (np.arange(n_sensors) % 5 - 2)


def with_bias(rows, column, deviations):
    return rows + deviations * rows.std(axis=0) * (np.arange(rows.shape[1]) == column)


def test_on_steady_rows_the_statistics_are_the_textbooks(store):
    normal, rows = np.split(steady(3500), [3000])
    baseline = quality.baseline_of(store, "s", normal)
    scores = baseline.score(rows)

    z, normal_z = ((part - normal.mean(axis=0)) / normal.std(axis=0, ddof=1) for part in (rows, normal))
    model = PCA(3).fit(normal_z)
    residual = z - model.inverse_transform(model.transform(z))
    assert (baseline.n_components, baseline.raised, baseline.new_state, scores.alarm.any()) == (3, 1, False, False)
    np.testing.assert_allclose(scores.t2, (model.transform(z) ** 2 / model.explained_variance_).sum(axis=1))
    np.testing.assert_allclose(scores.spe, (residual**2).sum(axis=1))
    blame = scores.blame_frame().loc[baseline.sensors]
    np.testing.assert_allclose(blame["z2"], (z**2).mean(axis=0))
    np.testing.assert_allclose(blame["spe_contribution"], (residual**2).mean(axis=0))
    assert blame["t2_contribution"].sum() == pytest.approx(scores.t2.mean())


@pytest.mark.parametrize("n_sensors", [1, 7, 70])
def test_the_kernel_equals_numpy_however_the_rows_are_batched(store, n_sensors):
    rows = datasets.generated(2600, n_sensors)
    model = quality.baseline_of(store, "s", rows[:2000]).model
    rng = np.random.default_rng(0)
    rows = model.mean + (rows[2000:] - model.mean) * rng.choice([1, 8], (600, 1))
    rows[rng.random(rows.shape) < 0.1] = np.nan

    z, covariance = (rows - model.mean) / model.scale, np.linalg.inv(model.precision)
    for row, gaps in zip(z, np.isnan(z), strict=True):
        row[gaps] = covariance[gaps][:, ~gaps] @ np.linalg.solve(covariance[~gaps][:, ~gaps], row[~gaps])
    kept, rest = np.hsplit(z @ model.weights, [model.rank])
    t2, spe = (kept**2).sum(axis=1), (rest**2).sum(axis=1)
    pulled_in = pd.DataFrame(kept / np.sqrt(np.maximum(t2 / model.limits.t2, 1))[:, None])
    shift = ((pulled_in.rolling(5, min_periods=1).sum() / 5) ** 2 / model.shift_variances).sum(axis=1)
    medians = pd.DataFrame({0: t2, 1: spe}).rolling(5, min_periods=1).quantile(0.5, interpolation="lower")
    alarm = (np.c_[medians, shift] > model.limits).any(axis=1)

    parts, memory = [], None
    for batch in np.split(rows, [1, 2, 5, 101, 400]):
        scorer = Scorer(model, memory)
        parts += scorer.score(batch)
        memory = scorer.memory
    np.testing.assert_allclose(np.vstack([part.statistics for part in parts]), np.c_[t2, spe, shift], 1e-7, 1e-9)
    np.testing.assert_array_equal(np.concatenate([part.alarm for part in parts]), alarm)
    assert 0 < alarm.mean() < 1


@pytest.mark.parametrize("wandering", [False, True])
def test_a_bias_of_three_deviations_in_any_sensor_is_seen_and_blamed(store, wandering):
    causes = np.sin(np.outer(np.arange(4600), [0.004, 0.011, 0.017])) if wandering else None
    rows = steady(4600, causes=causes, noise=0.2)
    baseline = quality.baseline_of(store, "s", rows, 4000)
    assert baseline.score(rows[4000:]).alarm.mean() < 0.005
    for column in range(10):
        scores = baseline.score(with_bias(rows, column, 3)[4000:])
        assert (scores.alarm.mean() > 0.95, scores.blame[0]) == (True, f"s{column}")


def test_a_sensor_that_leaves_its_fellows_but_not_its_range_is_blamed(store):
    rows = steady(3000, noise=0.05)
    baseline = quality.baseline_of(store, "s", rows[:2000])
    for column in range(10):
        faulty = rows[2000:].copy()
        faulty[:, column] = rows[:1000, column]
        assert baseline.score(faulty).blame[0] == f"s{column}"


def test_a_sensor_that_drifts_on_neither_alarms_nor_takes_the_blame(store):
    rows = np.c_[steady(1600), np.linspace(0, 1, 1600) + np.random.default_rng(0).normal(0, 0.01, 1600)]
    baseline = quality.baseline_of(store, "s", rows[:800])
    assert baseline.score(rows[800:]).alarm.mean() < 0.01
    assert baseline.score(with_bias(rows, 2, 4)[1400:]).blame[0] == "s2"


def test_one_wild_row_is_no_alarm_unless_it_is_all_there_is(store):
    rows = steady(2100)
    baseline = quality.baseline_of(store, "s", rows[:2000])
    rows[2050] *= 1e140
    scores = baseline.score(rows[2000:])
    assert (np.isfinite(scores.t2).all(), scores.t2.argmax(), scores.alarm.any()) == (True, 50, False)
    assert baseline.score(rows[2050]).alarm.tolist() == [True]


def test_gaps_raise_no_alarm_hide_none_and_take_no_blame(store):
    rows = steady(3000, noise=0.05)
    stream = store.stream("s", missing=-999)
    stream.append(rows[:2000])
    baseline = stream.fit_baseline("normal")
    for faulty in (False, True):
        given = with_bias(rows, 4, 5 * faulty)[2000:]
        given[np.random.default_rng(0).random(given.shape) < 0.05] = -999
        given[:, 0], given[7], given[9, 1] = np.nan, np.nan, np.inf
        scores = baseline.score(given)
        assert scores.alarm.mean() == pytest.approx(int(faulty), abs=0.01)
        assert (scores.absent, scores.blame[-1]) == (["s0"], "s0")
    assert scores.blame[0] == "s4"


def test_a_sensor_that_reports_seldom_keeps_its_value(store):
    rows = np.c_[steady(4000), np.random.default_rng(0).normal(size=4000)]
    rows[np.arange(4000) % 10 > 0, -1] = np.nan
    baseline = quality.baseline_of(store, "s", rows[:3000])
    scores = baseline.score(rows[3000:] + 12 * (np.arange(11) == 10))
    assert (scores.alarm.all(), scores.blame[0]) == (True, "s10")


@pytest.mark.parametrize(("value", "changed"), [(0.1, 0.1001), (0, 1e-9), (1e6, 0)])
def test_any_change_of_a_constant_is_an_alarm_but_rounding_is_not(store, value, changed):
    rows = np.c_[steady(1100), np.full(1100, value)]
    baseline = quality.baseline_of(store, "s", rows[:1000])
    assert not baseline.score(rows[1000:].astype(np.float32)).alarm.any()
    rows[:, -1] = changed
    scores = baseline.score(rows[1000:])
    assert (scores.alarm.all(), scores.blame[0]) == (True, "s10")


def test_columns_are_found_by_name(store):
    frame = pd.DataFrame(steady(600, 4), pd.date_range("2026-03-01", periods=600, freq="s"), list("abcd"))
    stream = store.stream("s")
    stream.append(frame)
    baseline = stream.fit_baseline("normal", sensors=["d", "a", "b"])
    expected = baseline.score(frame[["d", "a", "b"]].to_numpy()).t2
    for given in (frame, frame.iloc[:, ::-1].assign(note="text"), frame.to_numpy()):
        np.testing.assert_array_equal(baseline.score(given).t2, expected)
    assert baseline.score(frame).to_frame().index.equals(frame.index)
    for given, words in ((frame.add_prefix("x"), "nothing to score"), ([[1, 2]], "of 4 values"), ([], "no rows")):
        with pytest.raises(ZoomSVDError, match=words):
            baseline.score(given)


def test_a_baseline_is_saved_replaced_and_dropped(tmp_path):
    with Store(tmp_path) as store:
        stream = store.stream("s")
        stream.append(steady(500), np.arange(500))
        stream.fit_baseline("b/1", end=100)
        saved = stream.fit_baseline("b/1")
    with Store(tmp_path, readonly=True) as store:
        assert_same(store["s"].baseline("b/1"), saved)
        assert [(info.name, info.n_rows, info.watching) for info in store["s"].baselines()] == [("b/1", 500, False)]
        with pytest.raises(ZoomSVDError, match="did you mean 'b/1'"):
            store["s"].baseline("b1")
        with pytest.raises(ZoomSVDError, match="readonly"):
            store["s"].fit_baseline("other")
    with Store(tmp_path) as store:
        assert [store["s"].drop_baseline("b/1") for _ in range(2)] == [True, False]
        assert store["s"].baselines() == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"name": ""}, "name must be text"),
        ({"name": 5}, "name must be text"),
        ({"name": "b", "start": 190}, "at least 20 rows"),
        ({"name": "b", "end": 100}, "no sensor varies"),
        ({"name": "b", "confidence": 1}, "below 1"),
    ],
)
def test_refusals(store, arguments, words):
    stream = store.stream("s")
    stream.append(np.r_[steady(100) * 1e-310, steady(100)])
    with pytest.raises(ZoomSVDError, match=words):
        stream.fit_baseline(**arguments)
    assert stream.baselines() == []


def test_a_range_that_compression_left_flat_is_refused(store):
    stream = store.stream("s", normalize="none", block_size=200)
    stream.append(steady(200) + 1e6)  # beside the offset, all the movement is within what `energy` lets go
    with pytest.raises(ZoomSVDError, match="compression kept none of the movement") as refusal:
        stream.fit_baseline("b", 50, 150)
    assert refusal.value.code == "empty_range"


def test_a_sensor_that_joins_late_or_wakes_up_does_not_blind_the_baseline(store):
    rows = steady(4500)
    rows[:2500, 8], rows[:2500, 9] = np.nan, rows[:, 9].mean()
    baseline = quality.baseline_of(store, "s", rows, 4000)
    assert baseline.score(rows[4000:]).alarm.mean() < 0.05
    assert baseline.score(with_bias(rows[4000:], 2, 4)).alarm.mean() > 0.95


@pytest.mark.parametrize("noise", [0.3, 0.01])
@pytest.mark.parametrize("pruned", [False, True])
def test_check_finds_the_faulty_windows_and_takes_no_compression_for_a_fault(store, noise, pruned):
    rows = steady(12_000, noise=noise)
    rows[7000:8000] = with_bias(rows, 3, 4)[7000:8000]
    rows[10_100:10_150] = with_bias(rows, 6, 30)[10_100:10_150]
    stream = store.stream("s")
    stream.append(rows)
    store._database.write(lambda transaction: prune(transaction, "s", 9000 * pruned))
    baseline = stream.fit_baseline("normal", end=4000)

    found = stream.check("normal", 4000, window=1000 if pruned else 500)

    blamed = {int(start): suspects[0] for start, suspects in zip(found.start, found.suspects, strict=True) if suspects}
    assert blamed == {7000: "s3", 10_000: "s6"} | ({} if pruned else {7500: "s3"})
    assert np.isnan(found.alarm_share[0]) == pruned
    exact = stream.check("normal", 7000, 8000, 1000)
    scores = baseline.score(rows[7000:8000])
    assert [*exact.t2, *exact.spe] == pytest.approx([scores.t2.mean(), scores.spe.mean()])


def test_check_of_a_range_that_lacks_a_sensor(store):
    rows = steady(3000, noise=0.05)
    stream = store.stream("s")
    stream.append(rows[:2000])
    stream.fit_baseline("normal")
    stream.append(np.where(np.arange(10) == 4, np.nan, rows[2000:]))
    found = stream.check("normal", 2000, window=250)
    assert (found.absent, found.alarm.any()) == (["s4"], False)
    assert not stream.check("normal", 1500, window=1000).alarm.any()


@pytest.mark.parametrize("sealed", [False, True])
def test_skab(store, sealed):
    f1, false_alarms = quality.detection(*quality.skab_alarms(store, sealed))
    assert f1 >= 0.725
    assert false_alarms <= 0.35


def test_smd_blame(store):
    hits = []
    for machine in ("1-6", "2-2"):
        train, test, _, events = datasets.smd(machine)
        hits += quality.blamed(quality.baseline_of(store, machine, train), test, events)
    assert np.mean(hits) >= 0.85


def test_steady_gaussian_rows_seldom_alarm(store):
    assert max(quality.gaussian_alarms(store)) <= 0.005


@pytest.mark.parametrize(("n_rows", "n_sensors"), [(60, 45), (100, 45), (200, 200)])
def test_few_rows_of_many_sensors_raise_no_false_alarms(store, n_rows, n_sensors):
    normal, rows = np.split(np.random.default_rng(1).normal(size=(n_rows + 2000, n_sensors)), [n_rows])
    baseline = quality.baseline_of(store, "s", normal)
    assert baseline.score(rows).alarm.mean() <= 0.005
    assert baseline.score(with_bias(rows, 7, 20)).alarm.all()


@pytest.mark.parametrize(("gain", "offset"), [(1, 10), (10, 0)])
def test_a_second_state_of_one_sensor_hides_no_fault_in_another(store, gain, offset):
    rows = np.random.default_rng(1).normal(size=(4000, 4))
    rows[1500:, 0] = gain * rows[1500:, 0] + offset
    baseline = quality.baseline_of(store, "s", rows[:3000])
    scores = baseline.score(with_bias(rows[3000:], 2, 4))
    assert baseline.score(rows[3000:]).alarm.mean() <= 0.005
    assert (baseline.new_state, scores.alarm.mean() > 0.95, scores.blame[0]) == (True, True, "s2")


def test_scoring_leaves_the_callers_gap_markers_alone(store):
    normal, rows = np.split(steady(600), [500])
    stream = store.stream("s", missing=[-999.9])
    stream.append(normal)
    rows[:, 2] = -999.9
    scores = stream.fit_baseline("normal").score(rows)
    assert (scores.absent, scores.alarm.any(), set(rows[:, 2])) == (["s2"], False, {-999.9})


@pytest.mark.parametrize("rolling", [False, True])
def test_a_rate_that_equals_a_missing_value_is_no_gap(store, rolling):
    stream = store.stream("s", sensors=["flow", "litres"], missing=[0], counters=["litres"])
    flow = np.random.default_rng(0).normal(50, 1, 300)
    stream.append(np.column_stack([flow, np.cumsum(flow)]), 1.7e9 + np.arange(300))
    stream.fit_baseline("b", rolling=rolling)

    stopped = stream.baseline("b").score([[50, 0]] * 10)
    assert (stopped.absent, stopped.blame[0], stopped.alarm.all()) == ([], "litres", True)
    assert stream.baseline("b").score([[0, 50]] * 10).absent == ["flow"]

    stream.configure(counters=None)
    assert stream.baseline("b").score([[50, 0]] * 10).absent == ["litres"]
