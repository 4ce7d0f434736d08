"""The warnings about a stream's settings and messages: unaligned, counter, superseded, skipped and unmapped."""

import numpy as np
import pytest

from tests.helpers import records
from zoomsvd_stream.storage.writer import Writer

N_ROWS = 600
TIMES = np.datetime64("2026-03-01", "ns") + np.arange(N_ROWS) * np.timedelta64(1, "s")


def noise(width=4):
    return np.random.default_rng(0).normal(10, size=(N_ROWS, width))


def warned(store, rows, times=TIMES, **settings):
    stream = store.stream("plant", **{"tolerance": 0, "block_size": 100} | settings)
    stream.append(rows, times)
    return {warning.code: warning.sensors for warning in stream.pca().warnings}


def one_a_row(width):
    return np.where(np.arange(N_ROWS)[:, None] % width == np.arange(width), noise(width), np.nan)


@pytest.mark.parametrize("width", [2, 5])
def test_sensors_that_take_turns_are_unaligned(store, width):
    assert warned(store, one_a_row(width)) == {"unaligned": [f"s{column}" for column in range(width)]}
    assert [warning.sensors for warning in store["plant"].describe(sensors=["s1"]).warnings] == [["s1"]]
    assert [warning.code for warning in store.pool(["plant"]).pca().warnings] == ["unaligned"]


def test_an_interval_cures_that(store):
    assert warned(store, one_a_row(5), interval="1s") == {}


@pytest.mark.parametrize("case", ["gaps", "added later", "slow beside fast"])
def test_ordinary_gaps_are_not_unaligned(store, case):
    rows = noise(6)
    if case == "gaps":
        rows[np.random.default_rng(1).random(rows.shape) < 0.2] = np.nan
    elif case == "added later":
        rows[:500, 1:] = np.nan
    else:
        rows[np.arange(N_ROWS) % 10 > 0, 2:] = np.nan
    assert warned(store, rows) == {}


@pytest.mark.parametrize("block_size", [100, 1000])
def test_totals_are_counters_even_with_resets(store, block_size):
    rows = noise()
    rows[:, 1] = rows[:, 1].cumsum().round()
    rows[:, 2] = rows[:, 2].cumsum() % 2500
    assert warned(store, rows, block_size=block_size) == {"counter": ["s1", "s2"]}


def test_a_counter_is_seen_though_the_first_window_has_few_rows(store):
    times = TIMES[0] + np.arange(-5, N_ROWS - 5) * np.timedelta64(1, "s")
    rows = np.c_[noise(1), noise(1).cumsum()]
    assert warned(store, rows, times, interval="1s", block_size=3600) == {"counter": ["s1"]}


def test_a_counter_that_was_added_since_the_last_block_is_seen(store):
    assert warned(store, noise(2), block_size=200) == {}
    store["plant"].append(np.c_[noise(2), noise(1).cumsum()][:100], TIMES[:100] + 10**12, ["s0", "s1", "total"])
    assert [(warning.code, warning.sensors) for warning in store["plant"].pca().warnings] == [("counter", ["total"])]


def test_rates_states_waves_and_walks_are_no_counters(store):
    steps = np.arange(N_ROWS)
    rows = [
        noise(1)[:, 0].cumsum(),
        steps // 7 % 2,
        5 + np.sin(steps / 60),
        99 + (noise(1)[:, 0] - 9.7).cumsum(),
        steps % 24,
    ]
    assert warned(store, np.column_stack(rows), counters=["s0"]) == {}


def test_readings_that_are_faster_than_the_interval_are_superseded(store):
    rows = noise(2)
    rows[np.arange(N_ROWS) % 5 > 0, 1] = np.nan
    assert warned(store, rows, interval="5s") == {"superseded": ["s0"]}


def test_jitter_and_duplicates_are_not(store):
    times = TIMES + np.random.default_rng(0).integers(-50, 50, N_ROWS).astype("m8[ms]")
    assert warned(store, noise().repeat(2, axis=0), times.repeat(2), interval="1s") == {}


def test_every_answer_carries_a_notice_until_it_is_cleared(store):
    warned(store, noise())
    plant = store["plant"]

    def note(*notice):
        store._database.write(lambda transaction: Writer(transaction).note("plant", *notice))

    note("skipped", ["a.b"], "Give --values-from a.")
    note("skipped", ["c"], "Give {more}.")
    note("unmapped", [], "Give --key-format int.")
    before = records(store)
    note("skipped", ["a.b"], "Give --values-from a.")
    assert records(store) == before

    expected = [
        ("unmapped", "Give --key-format int.", []),
        ("skipped", "Give --values-from a. Give {more}.", ["a.b", "c"]),
    ]
    answers = [plant.pca(), plant.svd(), plant.describe(), plant.reconstruct(), plant.fit_baseline("normal")]
    for answer in [*answers, plant.check("normal"), plant.baselines(), plant.alerts(), store.pool(["plant"]).pca()]:
        assert [(each.code, each.message, each.sensors) for each in answer.warnings] == expected
    plant.configure(clear_warnings=True)
    assert plant.pca().warnings == []


def test_notices_are_bounded(store):
    warned(store, noise())

    def note(transaction):
        writer = Writer(transaction)
        for number in range(100):
            writer.note("plant", "skipped", [f"{number}.{field}" * 200 for field in range(100)], f"Advice {number}.")

    store._database.write(note)
    (warning,) = store["plant"].pca().warnings
    assert len(warning.message) + sum(map(len, warning.sensors)) < 60_000
