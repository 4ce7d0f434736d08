"""Baselines that follow their stream."""

import numpy as np
import pytest

from tests.analysis.test_baselines import steady, with_bias
from zoomsvd_stream import ZoomSVDError

DAY, MINUTE = 200, np.timedelta64(60, "s")
ROWS = steady(30 * DAY, 6)
DRIFTING = ROWS + np.outer(np.maximum(np.arange(len(ROWS)) - 7 * DAY, 0) / DAY * 0.1, ROWS.std(axis=0) * np.eye(6)[2])
TIMES = np.datetime64("2026-03-01", "ns") + np.arange(len(ROWS)) * MINUTE


@pytest.fixture
def pump(store):
    stream = store.stream("pump", energy=1)
    stream.append(DRIFTING[: 7 * DAY], TIMES[: 7 * DAY])
    stream.fit_baseline("week", rolling=True)
    stream.fit_baseline("fixed")
    return stream


def test_the_current_fit_is_that_of_the_last_whole_steps(pump):
    for first, end, last_day in ((7 * DAY, 8 * DAY - 1, 7), (8 * DAY - 1, 8 * DAY, 8), (8 * DAY, 20 * DAY + 50, 20)):
        pump.append(DRIFTING[first:end], TIMES[first:end])
        found, plain = pump.baseline("week"), pump.fit_baseline("plain", *TIMES[[(last_day - 7) * DAY, last_day * DAY]])
        assert (found.rolling, found.n_rows, found.last_time) == (True, 7 * DAY, TIMES[last_day * DAY - 1])
        np.testing.assert_array_equal(found.score(ROWS).t2, plain.score(ROWS).t2)
    assert [(info.rolling, info.last_time) for info in pump.baselines()][::2] == [
        (False, TIMES[7 * DAY - 1]),
        (True, TIMES[20 * DAY - 1]),
    ]


def test_late_rows_and_erasures_reach_the_current_fit(pump):
    pump.append(DRIFTING[10 * DAY : 14 * DAY], TIMES[10 * DAY : 14 * DAY])
    assert pump.baseline("week").n_rows == 4 * DAY
    pump.append(DRIFTING[7 * DAY : 10 * DAY], TIMES[7 * DAY : 10 * DAY])
    assert pump.baseline("week").n_rows == 7 * DAY
    pump.erase(TIMES[9 * DAY], TIMES[10 * DAY])
    pump.rename_sensor("s1", "flow")
    assert (pump.baseline("week").n_rows, pump.baseline("week").sensors[1]) == (6 * DAY, "flow")


def test_after_a_pause_it_reaches_back_and_a_frozen_week_leaves_the_saved_fit(pump):
    pump.append(ROWS[:DAY], TIMES[20 * DAY : 21 * DAY])
    assert 3.5 * DAY <= pump.baseline("week").n_rows <= 6 * DAY
    assert not pump.check("week", TIMES[7 * DAY], window="1000d").alarm.any()
    pump.append(np.ones((8 * DAY, 6)), TIMES[21 * DAY : 29 * DAY])
    assert pump.baseline("week").last_time == TIMES[7 * DAY - 1]


def test_check_follows_a_drift_and_judges_each_step_by_a_fit_that_never_saw_it(pump):
    rows = DRIFTING.copy()
    rows[25 * DAY : 26 * DAY] = with_bias(rows, 4, 3)[25 * DAY : 26 * DAY]
    pump.append(rows[7 * DAY :], TIMES[7 * DAY :])
    by_day = pump.check("week", window=DAY * MINUTE)
    assert (np.flatnonzero(by_day.alarm_share > 0.1).tolist(), by_day.suspects[25][0]) == ([25], "s4")
    assert pump.check("fixed", TIMES[27 * DAY], window=DAY * MINUTE).alarm_share.min() > 0.5

    for day, fitted in ((25, (18, 25)), (1, (2, 9))):
        scores = pump.fit_baseline("plain", *TIMES[np.multiply(fitted, DAY)]).score(rows[day * DAY :][:DAY])
        assert by_day.alarm_share[day] == scores.alarm.mean()
        assert by_day.spe[day] / by_day.limits.spe == pytest.approx(scores.spe.mean() / scores.limits.spe)
    whole = pump.check("week", window="1000d")
    assert whole.alarm_share == pytest.approx([by_day.alarm_share.mean()])


def test_a_lasting_fault_is_normal_from_the_next_step_on(pump):
    pump.append(with_bias(ROWS, 4, 3)[7 * DAY : 10 * DAY], TIMES[7 * DAY : 10 * DAY])
    first, second, third = pump.check("week", TIMES[7 * DAY], window=DAY * MINUTE).alarm_share
    assert (first > 0.95, second < 0.05, third < 0.05) == (True, True, True)


def test_rows_that_only_a_fit_of_themselves_could_judge_are_refused(store):
    stream = store.stream("short")
    stream.append(ROWS[:21])
    stream.fit_baseline("all", rolling=True)
    with pytest.raises(ZoomSVDError, match="cannot judge the rows from row 0"):
        stream.check("all")
    with pytest.raises(ZoomSVDError, match="rolling must be true or false"):
        stream.fit_baseline("all", rolling="7d")
