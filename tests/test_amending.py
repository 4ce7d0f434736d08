"""Renaming a sensor, changing settings and erasing, on a Store."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.helpers import refused
from zoomsvd_stream import Client
from zoomsvd_stream.maintenance import amending
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.protocol.operations import OPERATIONS, StreamQueries

AMENDING = ("erase", "rename", "configure", "rebuild", "advance", "follow")
ROWS = np.random.default_rng(0).normal(size=(600, 3))


@pytest.fixture
def pump(store):
    stream = store.stream("pump", ["a", "b", "c"], block_size=100, energy=1)
    stream.append(ROWS[:250], np.arange(250))
    return stream


def test_a_renamed_sensor_keeps_its_history_and_takes_readings_under_every_name(store, pump):
    pump.rename_sensor("a", "x")
    pump.rename_sensor("x", "y")
    for time, name in enumerate("axy", 250):
        pump.append(ROWS[time, ::-1], time, ["c", "b", name])
    pump.append(ROWS[253], 253)
    assert pump.sensors == store.stream("pump", ["a", "b"]).sensors == ["y", "b", "c"]
    assert_array_equal(pump.reconstruct().rows, ROWS[:254])
    with refused("bad_request", "'a' was renamed to 'y'"):
        pump.pca(sensors=["a"])


def test_a_rename_can_be_repeated_and_undone(pump):
    for old, new in ["ax", "ax", "xx", "xa"]:
        pump.rename_sensor(old, new)
    pump.append([7.0], 300, ["x"])
    assert (pump.sensors, pump.reconstruct(300).rows[0, 0]) == (["a", "b", "c"], 7)


@pytest.mark.parametrize(
    ("old", "new", "code", "cause"),
    [
        ("b", "c", "bad_request", "'c' already"),
        ("b", "a", "bad_request", "'a' is a former name of 'x'"),
        ("a", "z", "bad_request", "'a' was renamed to 'x'; rename that"),
        ("bb", "z", "bad_request", "no sensor 'bb'; did you mean 'b'"),
        ("bb", "bb", "bad_request", "no sensor 'bb'"),
        ("b", "", "bad_request", "must be text"),
        (None, "z", "bad_request", "must be text"),
        ("b", "z" * 1025, "too_large", "1,024 bytes"),
    ],
)
def test_a_bad_rename_changes_nothing(pump, old, new, code, cause):
    pump.rename_sensor("a", "x")
    with refused(code, cause):
        pump.rename_sensor(old, new)
    assert pump.sensors == ["x", "b", "c"]


def test_former_names_are_limited(pump, monkeypatch):
    monkeypatch.setattr(amending, "MAX_FORMER_NAMES", 1)
    pump.rename_sensor("a", "x")
    with refused("too_large", "former names"):
        pump.rename_sensor("b", "y")


def test_both_names_may_come_together_unless_their_readings_differ(pump):
    pump.rename_sensor("a", "x")
    pump.configure(missing=-1)
    pump.append([[1, 9, None], [None, 9, 2], [3, 9, 3], [-1, 9, -4], [None, 9, None]], range(300, 305), ["x", "b", "a"])
    with refused("bad_row", "'x' was renamed, and a row has different readings"):
        pump.append([1, 2, 3], 305, ["x", "b", "a"])
    assert_array_equal(pump.reconstruct(300).rows[:, 0], [1, 2, 3, -4, np.nan])


def test_a_renamed_sensor_keeps_its_tolerance_until_that_is_set_again(store):
    stream = store.stream("s", ["temp", "flow", "c"], block_size=100, tolerance={"temp*": 0, "*": 0.5})
    stream.rename_sensor("temp", "inlet")
    stream.rename_sensor("flow", "temp2")
    stream.append(ROWS[:200])
    stream.configure(tolerance={"temp*": 0, "*": 0.5})
    stream.append(ROWS[200:400])
    is_exact = stream.reconstruct().rows == ROWS[:400]
    assert is_exact[:200].all(axis=0).tolist() == [True, False, False]
    assert is_exact[200:].all(axis=0).tolist() == [False, True, False]


def test_baselines_and_watches_follow_a_rename(store, pump):
    before = pump.fit_baseline("normal").score(np.add(ROWS, [9, 0, 0]))
    pump.watch("normal")
    pump.rename_sensor("a", "x")
    baseline = pump.baseline("normal")
    after = baseline.score(np.add(ROWS, [9, 0, 0]), sensors=["x", "b", "c"])
    assert (baseline.sensors, baseline.watching, after.blame[0]) == (["x", "b", "c"], True, "x")
    assert_array_equal(after.t2, before.t2)
    pump.check("normal")
    assert verify(store._database.path).problems == []


@pytest.mark.parametrize("n_more", [0, 20])  # the rows are still open, or have been sealed
def test_a_change_of_missing_leaves_older_rows_their_meaning(store, n_more):
    stream = store.stream("s", block_size=20, energy=1, missing=-1)
    given, expected = np.array([[-1.0, -2.0], [-3.0, 5.0]]), []
    for step, missing in enumerate([-1, -2, [], [-1, -3]]):
        stream.configure(missing=missing)
        for time in (1000 + step, 500 + step):  # both lanes
            stream.append(given, [time, time])
        expected += np.where(np.isin(given, missing), np.nan, given).tolist()
    for start in (0, 2000):
        stream.append(np.ones((n_more, 2)), start + np.arange(n_more))
    assert_array_equal(stream.reconstruct(500, 2000).rows, expected * 2)
    assert given.tolist() == [[-1, -2], [-3, 5]]


def test_settings_change_from_now_on(store):
    stream = store.stream("s", block_size=100, energy=0.5)
    stream.append(ROWS[:200])
    blurred = stream.reconstruct().rows
    assert stream.configure(tolerance=0)["tolerance"] == {"*": 0}
    stream.append(ROWS[200:])
    assert not np.allclose(blurred, ROWS[:200])
    assert_array_equal(stream.reconstruct().rows, np.vstack([blurred, ROWS[200:]]))
    assert stream.configure(energy=None, tolerance=None) == store.stream("new", block_size=100).configure()


def test_a_shorter_keep_prunes_at_the_next_write(pump):
    pump.configure(keep="1m")
    pump.append(ROWS[250], 250)
    with refused("pruned"):
        pump.reconstruct()
    assert pump.pca().n_rows == 251


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"block_size": 5}, "block_size is fixed"),
        ({"colour": 5}, "no setting 'colour'"),
        ({"matched_as": ()}, "no setting"),
        ({"energy": 2, "missing": 1}, "energy must be"),
        ({"keep": "90"}, "length of time"),
        ({"keep_summaries": "1d"}, "shorter than keep"),
    ],
)
def test_bad_settings_change_nothing(pump, settings, cause):
    before = pump.configure(keep="2d")
    with refused("bad_request", cause):
        pump.configure(**settings)
    assert pump.configure() == before


def test_a_stream_without_times_takes_no_age(store):
    store.stream("s").append(ROWS)
    with refused("bad_request", "no times"):
        store["s"].configure(keep="1d")


def test_a_pattern_that_matches_no_sensor_is_reported(pump):
    with pytest.warns(UserWarning, match="'tmep.'"):
        pump.configure(tolerance={"a": 1, "tmep*": 1})


def test_erase(pump):
    assert (pump.erase(50, 120), pump.erase(200, None, ["b"])) == (70, 50)
    expected = ROWS[:250].copy()
    expected[200:, 1] = np.nan
    assert_array_equal(pump.reconstruct().rows, np.delete(expected, slice(50, 120), axis=0))


def test_a_client_cannot_amend():
    assert [name for name in [*OPERATIONS, *dir(StreamQueries), *dir(Client)] if name.startswith(AMENDING)] == []
