"""A rebuild beside a live ingester, held to a naive model."""

import json
import random
from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.helpers import refused
from tests.ingest.marks import on_both
from tests.ingest.rebuilds import _letters_in_memory, drop, planned, rebuild  # noqa: F401
from tests.kafka.ingesting import causes, numbered, step_until
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest import rereading
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.consumers.ingest.rebuild import lost_rows, rebuilding
from zoomsvd_stream.errors import BadRequestError
from zoomsvd_stream.maintenance import removing
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage import catalog, imports

SMALL_BLOCKS = MessageMapping(Settings(block_size=10, energy=1.0))


class KilledError(Exception):
    pass


def hidden(site):
    with Store(site.path) as store, store._database.read() as snapshot:
        return catalog.hidden_definitions(snapshot)


@on_both
def test_a_rebuild_takes_new_settings_and_leaves_the_rest_alone(site):
    rows = np.random.default_rng(0).normal(size=(45, 3))
    site.send([{"time": time, "values": row} for time, row in enumerate(rows.tolist())] + [b"junk"])
    site.send(numbered(range(7)), "other")
    site.backfill(mapping=MessageMapping(Settings(block_size=20, energy=0.5)))
    others, scanned = site.streams()["other"], site.scanned()
    plan = rebuild(site, tolerance=0)
    assert (plan.n_stored, plan.n_found, plan.n_lost, plan.n_unreadable) == (45, 45, 0, 1)
    assert site.backfill().rows == 0
    with Store(site.path) as store:
        assert_array_equal(store["s"].reconstruct().rows, rows)
        assert store["s"].configure()["block_size"] == 20
    assert (site.streams()["other"], site.scanned(), len(site.dead_letters())) == (others, scanned, 1)
    assert (site.streams()["s"].topics, hidden(site), verify(site.path).problems) == ([site.topic], [], [])


def test_a_rebuild_keeps_the_units_that_files_have_named(site):
    site.send(numbered(range(7)))
    site.backfill()
    with Store(site.path) as store:
        units = {store["s"].sensors[0]: "W"}
        store._database.write(lambda writing: imports.add_units(writing, catalog.require(writing, "s"), units))
    rebuild(site, tolerance=0)
    with Store(site.path) as store, store._database.read() as snapshot:
        assert imports.load_units(snapshot, catalog.require(snapshot, "s")) == units


def test_the_plan_counts_what_cannot_come_back_and_changes_nothing(site, monkeypatch):
    monkeypatch.setattr(lost_rows, "_PAGE_ROWS", 15)
    site.send(numbered([*range(100), 50, 50]))
    site.backfill(mapping=SMALL_BLOCKS)
    site.delete_before(25)
    with Store(site.path) as store:
        store["s"].append([[1], [2]], [50, 200], ["note"])
        removing.prune_streams(store._database, ["s"], 40, dry_run=False)
    site.send(numbered([300]))
    with planned(site) as (plan, carry_out):
        assert (plan.n_stored, plan.n_lost, plan.lost_extent) == (104, 27, (0, 200 * 10**9))
        assert (plan.lost_sensors, plan.n_unread) == (["note"], 1)
        assert site.streams()["s"].n_rows == 104
        assert carry_out() == 77
    site.backfill()
    assert site.numbers() == sorted([*range(25, 100), 50, 50, 300])


@pytest.mark.parametrize("n_corrected", [3, 14])  # open rows alone, and a sealed block too
@pytest.mark.parametrize("sensors", [None, ["b"]])
def test_the_plan_counts_corrections_in_an_erased_range_as_lost(site, sensors, n_corrected):
    site.send([{"time": time, "a": time, "b": 1} for time in range(45)])
    site.backfill(mapping=SMALL_BLOCKS)
    with Store(site.path) as store:
        store["s"].erase(5, 43, sensors)
    with planned(site) as (plan, _):
        assert (plan.n_lost, plan.n_erased) == (0, 0 if sensors else 38)
    site.send([{"time": 10 + time, "b": 2} for time in range(n_corrected)])
    site.backfill()
    with planned(site) as (plan, _):
        assert (plan.n_lost, plan.n_corrected) == (n_corrected, n_corrected)
        assert plan.lost_extent == (10 * 10**9, (9 + n_corrected) * 10**9)


def test_erased_values_of_rows_without_names_stay_erased_after_a_drop(site):
    with Store(site.path) as store:
        store.stream("s", ["flow"])
    site.send(numbered(range(4)))
    site.backfill()
    with Store(site.path) as store:
        store["s"].erase(1, 3, ["flow"])
    drop(site)
    rebuild(site)
    assert_array_equal(site.numbers(), [0, np.nan, np.nan, 3])


def test_a_dropped_stream_comes_back_without_what_was_erased(site):
    site.send([{"time": time, "a": time, "b": 1} for time in range(30)])
    site.backfill(mapping=SMALL_BLOCKS)
    with Store(site.path) as store:
        store["s"].rename_sensor("a", "x")
        store["s"].erase(0, 25)
        store["s"].erase(28, None, ["x"])
    drop(site)
    rebuild(site)
    assert_array_equal(site.numbers(), [25, 26, 27, np.nan, np.nan])


def test_new_flags_bring_a_stream_that_was_never_stored(site):
    site.send([{"device": name, "at": time, "flow": time} for time in range(1, 6) for name in "pq"], key=None)
    site.backfill()
    with refused("bad_request", "give no row of 'p'; the streams in them are 'sensors'"):
        rebuild(site, "p")
    plan = rebuild(site, "p", MessageMapping(stream_from=("device",), time_field="at"))
    assert (plan.old, site.numbers("p"), site.streams()["p"].sensors) == ({}, [1, 2, 3, 4, 5], ["flow"])
    assert list(site.streams()) == ["p", "sensors"]
    assert rebuild(site, "sensors", MessageMapping(time_field="at")).lost_sensors == ["at"]


def test_renames_baselines_and_watches_stay_and_no_alert_is_repeated(site):
    rows = np.random.default_rng(0).normal(size=(330, 2)) + np.where(np.arange(330) >= 300, 50, 0)[:, None] * [1, 0]
    messages = [{"time": time, "a": a, "b": b} for time, (a, b) in enumerate(rows.tolist())]
    site.kafka.add_partitions(site.connection.alerts_topic, 1)
    with site.ingester() as ingester, Store(site.path) as store:
        site.send(messages[:300])
        step_until(ingester, lambda: ingester.totals.rows == 300)
        store["s"].fit_baseline("normal")
        store["s"].watch("normal")
        store["s"].rename_sensor("a", "x")
        site.clock.sleep(60)
        site.send([*messages[300:], {"time": 400, "a": 1, "x": 2}])
        site.run_for(ingester, 1)
        rebuild(site, block_size=50)
        site.run_for(ingester, 1)
        assert (store["s"].sensors, store["s"].baseline("normal").watching) == (["x", "b"], True)
        assert_array_equal(store["s"].reconstruct().rows, rows)
    alerts = [json.loads(each.value()) for each in site.messages_of(site.connection.alerts_topic)]
    assert [(alert["event"], alert["blame"][0]) for alert in alerts] == [("start", "x")]
    assert ["under two names" in cause for cause in causes(site)] == [True]
    assert verify(site.path).problems == []


def test_past_alerts_outlive_a_rebuild_and_an_open_one_ends_after_it(site):
    rows = np.random.default_rng(0).normal(size=(550, 2))
    rows[300:330, 0] = rows[450:480, 1] = 50
    messages = [{"time": time, "a": a, "b": b} for time, (a, b) in enumerate(rows.tolist())]
    site.kafka.add_partitions(site.connection.alerts_topic, 1)
    with site.ingester() as ingester, Store(site.path) as store:
        site.send(messages[:300])
        step_until(ingester, lambda: ingester.totals.rows == 300)
        store["s"].fit_baseline("normal")
        store["s"].watch("normal", recovery="20s")
        site.clock.sleep(60)
        site.send(messages[300:480])
        site.run_for(ingester, 1)
        before = store["s"].alerts()
        rebuild(site, block_size=50)
        assert store["s"].alerts() == before
        site.send(messages[480:])
        site.run_for(ingester, 1)
        history = store["s"].alerts()
    assert [(one.event, one.blame[0]) for one in history] == [
        ("start", "a"),
        ("end", "a"),
        ("start", "b"),
        ("end", "b"),
    ]
    assert (history[:3], history[3].id) == (before, before[2].id)
    assert history == [json.loads(each.value()) for each in site.messages_of(site.connection.alerts_topic)]


def test_an_ingester_follows_a_change_of_settings(site):
    with site.ingester() as ingester, Store(site.path) as store:
        for count, missing in enumerate([7, []], 1):
            site.send([{"time": count, "values": [7]}])
            step_until(ingester, lambda: ingester.totals.rows == count)  # noqa: B023
            store["s"].configure(missing=missing)
    assert_array_equal(site.numbers(), [7, np.nan])


def test_an_interrupted_rebuild_goes_on_from_where_it_was(site, monkeypatch):
    monkeypatch.setattr(rereading, "BATCH_MESSAGES", 10)
    site.send(numbered(range(100)))
    site.backfill()
    writes = []

    def die_at_the_eighth():
        writes.append(None)
        if len(writes) == 8:
            raise KilledError

    with pytest.raises(KilledError):
        rebuild(site, block_size=7, before_write=die_at_the_eighth)
    assert (len(hidden(site)), site.numbers(), verify(site.path).problems) == (1, list(range(100)), [])
    site.delete_before(30)  # which the hidden stream has already
    rebuild(site, block_size=7)
    assert (hidden(site), site.numbers()) == ([], list(range(100)))


@pytest.mark.parametrize("at", [0, 3])
@pytest.mark.parametrize("change", ["append", "erase", "rename", "configure", "retention", "truncation"])
def test_a_rebuild_gives_up_rather_than_undo_a_change_or_lose_more_than_it_said(site, monkeypatch, change, at):
    monkeypatch.setattr(rereading, "BATCH_MESSAGES", 10)
    monkeypatch.setattr(rebuilding, "STEP_SECONDS", -1)
    site.send(numbered(range(50)))
    site.backfill()
    writes = []
    with Store(site.path) as store:
        changes = {
            "append": lambda: store["s"].append([50], 50),
            "erase": lambda: store["s"].erase(49, 50),
            "rename": lambda: store["s"].rename_sensor("s0", "x"),
            "configure": lambda: store["s"].configure(energy=0.5),
            "retention": lambda: site.delete_before(40),
            "truncation": lambda: site.log.truncate(40),
        }

        def meddle():
            writes.append(None)
            if len(writes) == at + 1:
                changes[change]()

        with refused("bad_request", "Run the command again"):
            rebuild(site, before_write=meddle)
    assert site.numbers() == list(range(50 + (change == "append") - (change == "erase")))


@pytest.mark.parametrize("seed", range(3))
def test_any_mix_with_kills_matches_a_naive_model(new_site, monkeypatch, seed):
    monkeypatch.setattr(rereading, "BATCH_MESSAGES", 25)
    site, chance = new_site(partitions=3), random.Random(seed)
    in_kafka, model, names, times = {}, {}, ["a"], iter(range(1, 10**6))  # the first two map a time to a value

    def feed():
        for _ in range(chance.randrange(4)):
            time = next(times)
            site.send([{"time": time, chance.choice(names): time}], partition=chance.randrange(3))
            site.send(numbered([time]), "other", partition=chance.randrange(3))
            others.append(time)
            in_kafka[time] = model[time] = time
        site.run_for(ingester, 0.5)

    def append():
        time = next(times)
        store["s"].append([time], time, [chance.choice(names)])
        model[time] = time

    def erase():
        start, sensors = chance.choice(list(model)), chance.choice([None, names[-1:]])
        store["s"].erase(start, start + 3, sensors)
        for rows in (in_kafka, model):
            for time in rows.keys() & range(start, start + 3):
                rows.update({time: np.nan}) if sensors else rows.pop(time)

    def rename():
        names.append(f"name{len(names)}")
        store["s"].rename_sensor(*names[-2:])

    def meddle():
        if chance.random() < 0.5:
            chance.choices([feed, append, erase, rename, kill, check], [30, 1, 1, 1, 2, 5])[0]()

    def kill():
        raise KilledError

    def rebuild_now():
        with (
            suppress(KilledError, BadRequestError),
            planned(site, before_write=meddle, block_size=chance.choice([4, 9])) as (plan, carry_out),
        ):
            assert plan.n_lost == len(model.keys() - in_kafka.keys())
            carry_out()
            model.clear()
            model.update(in_kafka)
            finished.append(plan)

    def check():
        found = store["s"].reconstruct()
        assert (found.sensors, (found.times.view(np.int64) // 10**9).tolist()) == (names[-1:], sorted(model))
        assert_array_equal(found.rows[:, 0], [model[time] for time in sorted(model)])

    finished, others = [], []
    with site.ingester(SMALL_BLOCKS) as ingester, Store(site.path) as store:
        while len(model) < 25:
            feed()
        for _ in range(25):
            chance.choice([feed, append, erase, rename, rebuild_now, rebuild_now])()
            check()
        assert finished
    assert (site.backfill().rows, verify(site.path).problems) == (0, [])
    assert site.numbers("other") == others
