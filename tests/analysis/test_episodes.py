import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from zoomsvd_stream.monitoring.episodes import Episodes, Rules

MINUTE = 60 * 10**9


def events(lengths, cuts=(), period=MINUTE):
    """Rows are calm and in alarm by turns, for these lengths. Events are given by row numbers."""
    alarm = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
    episodes, found = Episodes(), []
    for rows in np.split(np.arange(len(alarm)), sorted(cuts)):
        found += episodes.advance(rows * period, alarm[rows], lambda chosen, rows=rows: rows[chosen].sum() * np.ones(1))
    return [(one.kind, one.start // period, one.last // period, one.n_rows, *one.suspicion) for one in found]


def test_ten_rows_start_an_alert_and_thirty_calm_ones_end_it():
    assert events([5, 9, 30, 9, 100]) == []
    assert events([5, 9, 29, 3, 29]) == [("start", 5, 43, 10, 12.4)]
    assert events([5, 9, 29, 3, 30])[1] == ("end", 5, 45, 12, 17.75)


@given(st.lists(st.integers(0, 70), min_size=1, max_size=30), st.lists(st.integers(0, 1000), max_size=20))
def test_events_do_not_depend_on_the_batches(lengths, cuts):
    assert events(lengths, cuts) == events(lengths)


def test_a_flapping_sensor_makes_few_alerts():
    assert len(events([200, 20] * 1000)) < 10
    assert len(events([5000, 20] * 200, period=10**6)) < 20


def test_faults_far_apart_are_each_told_and_soon_ended():
    assert [event[0] for event in events([1000, 20] * 50 + [30])] == ["start", "end"] * 50


def test_alerts_that_start_at_one_time_are_told_apart():
    alarm = np.repeat([True, False, True], [20, 40, 20])
    found = Episodes().advance(np.zeros(80, np.int64), alarm, lambda chosen: np.ones(1))
    assert [(event.kind, event.repeat) for event in found] == [("start", 0), ("end", 0), ("start", 1)]


def by_the_clock(alarm, times, rules):
    """The timed rules, one row at a time."""
    found, start, last, is_on = [], None, None, False
    for time, is_alarm in zip(times.tolist(), alarm, strict=True):
        if is_alarm:
            start, last = time if start is None else start, time
            if not is_on and time - start >= rules.delay:
                found.append(("start", start, last))
                is_on = True
        elif start is not None and time - last >= (rules.recovery if is_on else rules.delay // 10):
            found += [("end", start, last)] * is_on
            start, is_on = None, False
    return found


@given(
    st.lists(st.integers(0, 40), min_size=1, max_size=30),
    st.lists(st.integers(0, 600), max_size=10),
    st.builds(Rules, st.integers(1, 200), st.integers(1, 100)),
)
def test_timed_rules_equal_a_plain_loop_however_the_rows_are_batched(lengths, cuts, rules):
    alarm = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
    times, episodes, found = np.random.default_rng(0).integers(0, 6, len(alarm)).cumsum(), Episodes(), []
    for rows in np.split(np.arange(len(alarm)), sorted(cuts)):
        found += episodes.advance(times[rows], alarm[rows], lambda chosen: np.ones(1), rules)
    assert [(one.kind, one.start, one.last) for one in found] == by_the_clock(alarm, times, rules)
