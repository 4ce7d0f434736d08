"""The grid through the public calls: its settings, its costs, and its life beside the other changes to a stream."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import problems, records, refused, stored_bytes
from tests.storage.grid_reference import BAD, SECOND, START, assert_rows, by_pandas, send, stored
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.cluster.replication.deletions import sweep
from zoomsvd_stream.maintenance import erasing
from zoomsvd_stream.maintenance.backup import back_up
from zoomsvd_stream.maintenance.pruning import prune
from zoomsvd_stream.maintenance.removing import prune_streams
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage import catalog, schema
from zoomsvd_stream.storage.grid_writer import GridWriter
from zoomsvd_stream.storage.lane_writer import LaneWriter
from zoomsvd_stream.storage.readings import BAD_QUALITY, most_rows
from zoomsvd_stream.storage.regridding import settle


def at(*seconds):
    return np.array([START + round(second * SECOND) for second in seconds], "M8[ns]")


def readings(sensor, seconds, values=None):
    values = list(seconds) if values is None else values
    return [(START + round(second * SECOND), sensor, float(x)) for second, x in zip(seconds, values, strict=True)]


def n_open_windows(store):
    return sum(key[:1] == schema.STREAM_DATA and key[5:6] == schema.WINDOW for key in records(store))


@pytest.fixture
def grid(store):
    yield lambda **settings: store.stream("plant", **{"interval": "1s", "tolerance": 0, "block_size": 10} | settings)
    assert problems(store) == []


@pytest.mark.parametrize(("interval", "held"), [("1ms", 10_000), ("1s", 3600), ("1m", 60), ("1h", 10), ("none", 0)])
def test_the_default_hold(interval, held):
    assert Settings.checked(interval=interval).held_intervals == held


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"interval": 1}, "length of time such as 100ms"),
        ({"interval": "0s"}, "from 1us to 1y"),
        ({"interval": "1s", "hold": "soon"}, "hold must be a length"),
        ({"interval": "1s", "hold": timedelta(seconds=-1)}, "hold must be a length"),
        ({"interval": "1ms", "hold": "1d"}, "the limit is 10,000,000"),
        ({"counters": [3]}, "pattern in counters"),
        ({"counters": True}, "list of patterns"),
    ],
)
def test_bad_settings_are_refused(store, given, cause):
    with refused("bad_request", cause):
        store.stream("plant", **given)
    assert "plant" not in store


def test_a_stream_opens_with_its_own_settings_however_they_are_spelt(store, grid):
    grid(counters=["b*", "a"])
    grid(interval=pd.Timedelta("1s"), hold="60m", counters=("a", "b*"))
    with refused("bad_request", "interval='1s', which cannot become '2s'"):
        grid(interval="2s")


@pytest.mark.parametrize("setting", [{"interval": "1s"}, {"hold": "1m"}, {"counters": ["a"]}])
def test_a_stream_without_times_refuses_them(store, setting):
    with refused("bad_row", "have no times"):
        store.stream("new", **setting).append([[1.0]])
    (counted := store.stream("counted")).append([[1.0]])
    with refused("bad_request", "have no times"):
        counted.configure(**setting)


def test_the_hold_times_the_sensors_is_limited(grid):
    stream = grid(hold="100d")
    stream.append([np.ones(31)], at(0))
    with refused("too_large", "8,640,000 intervals times 32 sensors"):
        stream.append([[1.0]], at(1), ["more"])


def test_a_table_in_any_order_and_a_restart(tmp_path):
    rng = np.random.default_rng(0)
    index = pd.DatetimeIndex(at(*rng.permutation(4000)[:500] / 7))
    frame = pd.DataFrame(rng.normal(size=(500, 3)), index, list("abc")).mask(rng.random((500, 3)) < 0.8)
    for columns in (["a"], ["b", "c"]):
        with Store(tmp_path / "store") as store:
            store.stream("plant", interval="2s", hold="9s", tolerance=0, block_size=50).append(frame[columns])
    with Store(tmp_path / "store") as store:
        back_up(store._database, tmp_path / "copy")
    with Store(tmp_path / "copy", readonly=True) as copy:
        assert_rows(copy, "plant", frame.resample("2s", origin="epoch").last().ffill(limit=4).dropna(how="all"))


def test_statistics_are_weighted_by_time(store, grid):
    pump = grid(tolerance=None, block_size=100)
    send(store, "plant", readings("running", [*range(0, 500, 5), 500, 999], [1] * 100 + [0, 0]))
    pca = pump.pca()
    assert (pca.n_rows, pca.mean_[0], pca.coverage[0], pca.warnings) == (1000, 0.5, 1, [])


def test_gaps_are_filled_as_in_a_stream_without_a_grid(store, grid):
    sent = readings("a", range(92)) + readings("b", [0, 3, 41, 83])
    grid(hold="2s")
    send(store, "plant", sorted(sent))
    store.stream("plain", tolerance=0, block_size=10).append(by_pandas(sent, hold=2))
    assert_array_equal(store["plant"].reconstruct(fill=True).rows, store["plain"].reconstruct(fill=True).rows)


def test_what_is_no_reading_and_what_ends_a_hold(store, grid):
    values = [1, np.nan, -9999, np.inf, BAD_QUALITY, np.nan, 2]
    grid(missing=[-9999]).append(np.column_stack([values, np.zeros(7)]), at(*range(7)))
    assert_array_equal(stored(store["plant"])["s0"], [1, 1, 1, 1, np.nan, np.nan, 2])
    (plain := store.stream("plain")).append([[1], [BAD_QUALITY]], at(0, 1))
    assert_array_equal(stored(plain)["s0"], [1, np.nan])


def test_a_stream_that_has_had_only_nulls_has_no_rows(store, grid):
    grid().append([[np.nan]], at(0))
    assert store.streams()[0].n_rows == 0
    store["plant"].append([[1.0]], at(5))
    assert stored(store["plant"]).index.tolist() == [at(5)[0]]


def test_a_silence_costs_only_the_rows_that_are_held(store, grid):
    grid(block_size=1000)
    for time in (START, 0, START + 365 * 86_400 * SECOND):
        send(store, "plant", [(time, "a", 1.0)])
    assert store.streams()[0].n_rows == 2 * 3601 + 1
    assert stored_bytes(store) < 10_000
    assert most_rows(Settings.checked(interval="1s"), np.array([START, 0, START + SECOND])) == 3603


def test_a_replay_of_whole_tags_seals_each_window_twice(store, grid, monkeypatch):
    sealed, append_block = [], LaneWriter.append_block
    monkeypatch.setattr(LaneWriter, "append_block", lambda *given: sealed.append(1) or append_block(*given))
    grid()
    tags = [readings(f"tag{number}", range(number % 3, 210, 3)) for number in range(20)]
    for tag in tags:
        send(store, "plant", tag)
    settle(store._database)
    assert len(sealed) <= 2 * 20
    assert n_open_windows(store) <= 2
    assert_rows(store, "plant", by_pandas([reading for tag in tags for reading in tag]))


@pytest.mark.parametrize("n_jobs", [1, 6])
def test_tags_appended_in_turn_are_sealed_on_closing_and_keep_their_exact_summaries(tmp_path, n_jobs):
    rows = np.random.default_rng(0).normal(size=(2000, 6)).cumsum(axis=0)
    for tags in np.split(np.arange(6), n_jobs):
        with Store(tmp_path) as store:
            plant = store.stream("plant", interval="1s", block_size=200)
            for tag in tags:
                plant.append(rows[:, [tag]], START + SECOND * np.arange(2000), [f"tag{tag}"])
    with Store(tmp_path) as store:
        pca = store["plant"].pca(k=6)
        assert n_open_windows(store) == 1
        assert store["plant"].reconstruct().error.any() == (n_jobs == 1)  # compressed as usual, if it came at once
    assert pca.error_bound == 0
    assert_allclose(pca.singular_values_, np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False), rtol=1e-9)


def test_readings_that_are_sent_again_rewrite_nothing(store, grid):
    grid()
    send(store, "plant", readings("a", range(100)))
    before = n_open_windows(store)
    send(store, "plant", readings("a", range(60)))
    assert n_open_windows(store) == before


def test_many_commits_to_one_interval_do_not_pile_up(store, grid, monkeypatch):
    monkeypatch.setattr(GridWriter, "_MOST_CHUNKS", 4)
    grid(interval="1m")
    for second in range(70):
        send(store, "plant", readings("a", [second]))
    assert sum(key[5:6] == schema.READINGS for key in records(store)) <= 4
    assert_rows(store, "plant", by_pandas(readings("a", range(70)), 60 * SECOND))


def test_the_compiled_grid_has_the_bytes_that_the_schema_gives(store, grid):
    grid(hold="3s")
    send(store, "plant", readings("a", [1, 2]), now=START + 50 * SECOND)
    found = {key[5:6]: value for key, value in records(store).items() if key[:1] == schema.STREAM_DATA}
    front = START + 2 * SECOND
    assert schema.GRID_VALUE.unpack_from(found[schema.GRID]) == (front, front // SECOND, 2, 0, 0, 0, -1, 3)
    head = schema.WINDOW_VALUE.pack(START + 50 * SECOND, 2, 1, len(found[schema.READINGS]), 3, False, False)
    assert found[schema.WINDOW] == head + np.array([1, 6], np.int32).tobytes()


def test_a_renamed_sensor_keeps_its_hold_and_stays_a_counter(store, grid):
    plant = grid(counters=["bytes"])
    send(store, "plant", readings("bytes", [0, 1], [0, 10]) + readings("level", [0], [5]))
    plant.rename_sensor("bytes", "traffic")
    plant.rename_sensor("level", "depth")
    send(store, "plant", readings("traffic", [2], [30]) + readings("bytes", [4], [90]))
    assert_array_equal(stored(plant), [[np.nan, 5], [10, 5], [20, 5], [20, 5], [30, 5]])


@pytest.mark.parametrize("at_first", [{"missing": [0], "counters": ["m"]}, {"missing": [0]}, {"counters": ["m"]}])
def test_a_rate_is_not_taken_for_a_value_that_marks_a_gap(store, at_first):
    """The meter sends 0 when it cannot be read, and its rate is 0 while it stands still."""
    meter = store.stream("meter", ["m", "p"], time_unit="s", tolerance=0, **at_first)
    meter.append([[np.nan, 0 if "missing" in at_first else np.nan]], [0])
    meter.configure(missing=[0], counters=["m"])
    meter.append([[10, 1], [20, 1], [20, 1], [0, 0], [20, 1]], [1, 2, 3, 4, 5])
    expected = [[np.nan, np.nan], [np.nan, 1], [10, 1], [0, 1], [np.nan, np.nan], [0, 1]]
    np.testing.assert_array_equal(meter.reconstruct().rows, expected)
    meter.configure(counters=None)
    np.testing.assert_array_equal(meter.reconstruct().rows, expected)


def test_counters_need_no_interval(store):
    host, taken = store.stream("host", counters=["bytes_*"], tolerance=0), []
    host.append([[100, 1], [300, 2]], at(0, 2), ["bytes_in", "load"])
    host.append([[20, 4], [5, 3]], at(4, 3))
    send(store, "host", readings("bytes_in", [4.5], [30]), observer=lambda _: lambda _, rows: taken.append(rows))
    assert_array_equal(stored(host), [[np.nan, 1], [100, 2], [np.nan, 3], [15, 4], [20, np.nan]])
    assert_array_equal(taken, [[[20, np.nan]]])


def test_a_backfill_of_a_counter_has_rates_of_its_own(store, grid):
    grid(counters=["n"])
    for live, late in ((50, 0), (51, 1), (52, 2)):
        send(store, "plant", readings("n", [live, late], [3 * live, 2 * late]))
    rates = stored(store["plant"])["n"]
    assert rates.tolist() == [2] * 49 + [3, 3]
    assert at(50)[0] not in rates.index


def test_an_interval_applies_from_now_on(store, caplog):
    (plant := store.stream("plant", tolerance=0)).append([[1], [2]], at(0.25, 3.5), ["a"])
    assert plant.configure(interval="1s")["interval"] == "1s"
    assert "older rows stay as they are" in caplog.text
    send(store, "plant", readings("a", [3.75, 6.5, 1.5, -2], [3, 4, 5, 6]))
    plant.configure(interval="2s")
    send(store, "plant", readings("a", [12.5], [7]))
    plant.configure(interval=None)
    send(store, "plant", readings("a", [20.5], [8]))
    rows = stored(plant)["a"]
    assert_array_equal(rows.index, at(-2, -1, 0.25, 1.5, 3.5, 4, 5, 6, 8, 10, 12, 20.5))
    assert rows.tolist() == [6, 6, 1, 5, 2, 3, 3, 4, 4, 4, 7, 8]
    assert problems(store) == []


def test_a_reading_keeps_the_hold_that_it_came_under(store, grid):
    plant = grid(hold="25s")
    send(store, "plant", readings("a", [0]) + readings("b", [0, 30]))
    plant.configure(hold="2s")
    send(store, "plant", readings("a", [5, 60]))
    rows = stored(plant)
    assert_array_equal(rows["a"].dropna().index, at(*range(8), 60))
    assert_array_equal(rows["b"].dropna().index, at(*range(26), *range(30, 56)))


def test_erasing_a_reading_from_a_clock_that_is_ahead(store, grid):
    now = pd.Timestamp.now("UTC").floor("s").tz_localize(None)
    plant, sent = grid(block_size=100), [(now.value - 60 * SECOND, "a", 1.0)]
    send(store, "plant", [*sent, (now.value + 20 * 3600 * SECOND, "a", 9.0)])
    plant.erase(now + pd.Timedelta("19h"), None)
    sent.append((now.value + 600 * SECOND, "a", 2.0))
    send(store, "plant", sent[1:])
    assert_rows(store, "plant", by_pandas(sent))


def test_an_erased_reading_fills_no_gap_and_can_be_corrected(store, grid, monkeypatch):
    monkeypatch.setattr(erasing, "_STEP_CELLS", 1)
    plant = grid(hold="15s")
    send(store, "plant", sorted(readings("a", range(200)) + readings("b", [0, 18], [1, 9999])))
    send(store, "plant", readings("c", [2]))
    plant.erase(*at(18, 19), sensors=["b"])
    assert plant.reconstruct(fill=True, sensors=["b"]).rows.max() == 1
    send(store, "plant", readings("b", [18], [2]))
    assert stored(plant)["b"].dropna().tolist() == [1] * 16 + [2] * 16


def test_erasing_the_latest_rows_ends_every_hold(store, grid):
    plant = grid()
    send(store, "plant", sorted(readings("a", range(60)) + readings("b", [0])))
    assert plant.erase(at(25)[0], None) == 35
    send(store, "plant", readings("a", [30, 70]))
    sent = readings("a", [*range(25), 30, 70]) + readings("b", [0]) + [(START + 25 * SECOND, x, BAD) for x in "ab"]
    assert_rows(store, "plant", by_pandas(sent))


def test_a_reading_for_pruned_rows_is_reported(store, grid):
    plant = grid()
    send(store, "plant", readings("a", range(100)))
    store._database.write(lambda transaction: prune(transaction, "plant", START + 50 * SECOND))
    send(store, "plant", readings("b", [45, 70]))
    pca = plant.pca()
    assert (pca.n_rows, pca.coverage[1]) == (100, 0.5)
    assert [warning.sensors for warning in pca.warnings if warning.code == "skipped"] == [["b"]]


@pytest.mark.parametrize(("before", "n_pruned"), [(49, 40), (50, 50), (1000, 90)])
def test_prune_takes_the_windows_that_a_replay_has_left_open(store, grid, before, n_pruned):
    plant = grid()
    for sensor in "abc":
        send(store, "plant", readings(sensor, range(100)))
    assert n_open_windows(store) == 10
    planned, done = (prune_streams(store._database, ["plant"], at(before)[0], dry_run) for dry_run in (True, False))
    assert (planned, done[0].n_rows) == (done, n_pruned)
    assert_allclose(plant.pca().mean_, 49.5)
    with refused("pruned"):
        plant.reconstruct()
    send(store, "plant", readings("a", [100]))
    assert plant.reconstruct(at(n_pruned)[0]).rows[:, 0].tolist() == list(range(n_pruned, 101))


@pytest.mark.parametrize("is_appended", [False, True])
def test_a_replay_that_is_older_than_keep_is_whole_before_it_is_pruned(store, grid, is_appended):
    plant = grid(keep="30s", keep_summaries="150s")
    for sensor in "abc":
        if is_appended:
            plant.append(np.arange(200)[:, None], at(*range(200)), [sensor])
        else:
            send(store, "plant", readings(sensor, range(200)))
    settle(store._database)
    pca = plant.pca()
    assert (pca.n_rows, pca.coverage.tolist()) == (160, [1, 1, 1])
    assert_allclose(pca.mean_, 119.5)
    with refused("pruned"):
        plant.reconstruct()


def test_a_dropped_stream_leaves_nothing(store, grid):
    grid(counters=["a"])
    for sensor in "ab":
        send(store, "plant", readings(sensor, range(100)))
    store._database.write(lambda transaction: catalog.drop(transaction, "plant"))
    assert not [key for key in records(store) if key.startswith(schema.STREAM_DATA)]


def test_a_restore_sweeps_out_the_readings_of_sealed_windows(store, grid):
    grid()
    for second in (0, 1):
        send(store, "plant", readings("a", [second]))
    deleted = {key: value for key, value in records(store).items() if key[5:6] == schema.READINGS}
    send(store, "plant", readings("a", [50]))
    expected = records(store)
    assert deleted.keys() - expected.keys()
    store._database.write(lambda transaction: [transaction.put(*record) for record in deleted.items()])
    store._database.write(sweep)
    assert records(store) == expected


def test_sensors_that_are_mostly_held_and_decimal_counters_are_exact_at_the_default(store, grid):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(3000, 4))
    rows[:, 0] = rng.random(3000).cumsum().round(2)
    rows[1:, 1][rng.random(2999) > 0.03] = np.nan
    grid(tolerance=None, block_size=1000).append(rows, at(*range(3000)))
    assert_array_equal(stored(store["plant"]).to_numpy()[:, :2], pd.DataFrame(rows).ffill().to_numpy()[:, :2])
