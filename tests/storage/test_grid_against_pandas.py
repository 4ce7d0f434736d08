"""However readings arrive, a grid's rows are those of pandas, bit for bit."""

import os
from itertools import chain, count

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import problems
from tests.storage.grid_reference import BAD, SECOND, START, assert_rows, by_pandas, send
from zoomsvd_stream import Store
from zoomsvd_stream.storage.regridding import settle

SENSORS = list("abcd")
NAMES = (f"stream-{number}" for number in count())
# ZOOMSVD_GRID_EXAMPLES=500 makes a longer search.
EXAMPLES = settings(max_examples=int(os.environ.get("ZOOMSVD_GRID_EXAMPLES", "20")))

shapes = st.tuples(st.sampled_from([1, 2, 5, 16]), st.sampled_from([0, 1, 3, 12, 40]))  # block size, and hold
seeds = st.integers(0, 2**32)
origins = st.sampled_from([START, -30 * SECOND])


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    with Store(tmp_path_factory.mktemp("grid") / "plant.zsvd") as store:
        yield store
        assert problems(store) == []


def new_stream(store, shape, **more):
    name = next(NAMES)
    store.stream(name, block_size=shape[0], interval="1s", hold=f"{shape[1]}s", **({"tolerance": 0} | more))
    return name


def tags(rng, origin, n_seconds=70):
    """Each sensor's readings in order of time: some dense and some rare, with ties, nulls and bad quality."""
    found = []
    for sensor in SENSORS:
        n, start = rng.choice([1, 4, 15, 60]), rng.integers(n_seconds * 2)
        times = origin + np.sort(rng.integers(start, n_seconds * 4, n)) * SECOND // 4
        values = rng.normal(size=n)
        odd = rng.random(n) < rng.choice([0, 0.3])
        values[odd] = rng.choice([BAD, np.nan, -0.0], odd.sum())
        values[0] = 1.5
        found.append([(time, sensor, value) for time, value in zip(times.tolist(), values.tolist(), strict=True)])
    return found


def interleaved(rng, sequences):
    """In order of time, one whole sequence after another, or at random. Each keeps its own order."""
    readings = [reading for sequence in sequences for reading in sequence]
    if (way := rng.integers(3)) == 0:
        return sorted(readings, key=lambda reading: reading[0])
    if way == 1:
        return readings
    turns = rng.permutation(np.repeat(np.arange(len(sequences)), list(map(len, sequences))))
    iterators = list(map(iter, sequences))
    return [next(iterators[turn]) for turn in turns]


def commit_in_parts(rng, store, name, readings, observer=None):
    """The wall clock jumps between some commits, so that windows go quiet and are sealed."""
    now = START + 10**6 * SECOND
    cuts = sorted(rng.integers(0, len(readings) + 1, rng.choice([0, 2, 8])))
    for start, stop in zip([0, *cuts], [*cuts, len(readings)], strict=True):
        if start < stop:
            now += int(rng.choice([1, 100])) * SECOND
            send(store, name, readings[start:stop], now, observer)
            if rng.random() < 0.3:
                settle(store._database, name)


@EXAMPLES
@given(shapes, seeds, origins)
def test_any_interleaving_and_any_commits(plant, shape, seed, origin):
    rng, name = np.random.default_rng(seed), new_stream(plant, shape)
    readings = interleaved(rng, tags(rng, origin))
    commit_in_parts(rng, plant, name, readings)
    assert_rows(plant, name, by_pandas(readings, hold=shape[1]))


@EXAMPLES
@given(shapes, seeds)
def test_a_backfill_beside_live_readings(plant, shape, seed):
    rng, name = np.random.default_rng(seed), new_stream(plant, shape)
    whole, joint = tags(rng, START), START + 40 * SECOND + SECOND // 2
    first_live = [(joint, sensor, 7.0) for sensor in SENSORS]
    backfill = [[reading for reading in tag if reading[0] < joint] for tag in whole]
    live = [[reading for reading in tag if reading[0] >= joint] for tag in whole]
    send(plant, name, first_live)
    commit_in_parts(rng, plant, name, interleaved(rng, [*live, *backfill]))
    assert_rows(plant, name, by_pandas([*first_live, *chain(*whole)], hold=shape[1]))


@EXAMPLES
@given(shapes, seeds)
def test_readings_in_no_order_and_sent_twice(plant, shape, seed):
    rng, name = np.random.default_rng(seed), new_stream(plant, shape)
    readings = list(
        {(time // SECOND, sensor): (time, sensor, x) for tag in tags(rng, START) for time, sensor, x in tag}.values()
    )
    readings.append((START, "e", 1.0))
    for _ in range(2):
        commit_in_parts(rng, plant, name, [readings[at] for at in rng.permutation(len(readings))])
        assert_rows(plant, name, by_pandas(readings, hold=shape[1]))


@EXAMPLES
@given(shapes, seeds)
def test_a_late_reading_leaves_an_interval_that_has_one(plant, shape, seed):
    rng, name = np.random.default_rng(seed), new_stream(plant, shape)
    readings = [*interleaved(rng, tags(rng, START)), *((START + 90 * SECOND, sensor, 0.0) for sensor in SENSORS)]
    late = [(START + int(second) * SECOND + SECOND - 1, "a", 99.0) for second in rng.choice(80, 20, replace=False)]
    commit_in_parts(rng, plant, name, readings + late)
    taken = {time // SECOND for time, sensor, value in readings if sensor == "a" and not np.isnan(value)}
    kept = [reading for reading in late if reading[0] // SECOND not in taken]
    assert_rows(plant, name, by_pandas(readings + kept, hold=shape[1]))


@EXAMPLES
@given(shapes, seeds, st.integers(-5, 70), st.integers(1, 40), st.sampled_from([None, ["a"], ["b", "c"], SENSORS]))
def test_an_erasure_ends_the_hold(plant, shape, seed, first, length, sensors):
    rng, name = np.random.default_rng(seed), new_stream(plant, shape, sensors=SENSORS)
    start, end = START + first * SECOND, START + (first + length) * SECOND
    readings = [(START + 120 * SECOND, "e", 1.0), *interleaved(rng, tags(rng, START))]
    if rng.random() < 0.5:
        readings.append(readings.pop(0))
    is_erased = [start <= time < end and (not sensors or sensor in sensors) for time, sensor, _ in readings]
    # What is to be erased has come by then. Other readings may come later, even from before the range.
    cut = max([at for at, reading in enumerate(readings) if is_erased[at] or reading[1] == "e"]) + 1
    commit_in_parts(rng, plant, name, readings[:cut])
    plant[name].erase(np.datetime64(start, "ns"), np.datetime64(end, "ns"), sensors)
    commit_in_parts(rng, plant, name, readings[cut:])
    kept = [reading for reading, gone in zip(readings, is_erased, strict=True) if not gone]
    assert_rows(plant, name, by_pandas(kept + [(start, sensor, BAD) for sensor in sensors or SENSORS], hold=shape[1]))


@EXAMPLES
@given(shapes, seeds)
def test_counters_become_rates(plant, shape, seed):
    rng, name = np.random.default_rng(seed), new_stream(plant, shape, counters=["a", "b*"])
    sent, expected = [], []
    for tag in tags(rng, START):
        times, sensor = [time for time, _, _ in tag], tag[0][1]
        totals = (rng.integers(0, 50, len(tag)).cumsum() % 400).astype(float)
        sent.append([(time, sensor, total) for time, total in zip(times, totals, strict=True)])
        series = pd.Series(totals, times).groupby(level=0).last()
        if sensor in "ab":
            rise = series.diff()
            series = (rise / (series.index.to_series().diff() / 1e9)).where(rise >= 0, BAD)
        expected += [(time, sensor, value) for time, value in series.items()]
    commit_in_parts(rng, plant, name, interleaved(rng, sent))
    assert_rows(plant, name, by_pandas(expected, hold=shape[1]))


@EXAMPLES
@given(shapes, seeds)
def test_alerts_get_each_row_once_and_whole(plant, shape, seed):
    rng, name = np.random.default_rng(seed), new_stream(plant, shape, sensors=SENSORS)
    # Each sensor lags by up to 4 s.
    lags = dict(zip(SENSORS, rng.integers(0, 4 * SECOND, 4), strict=True))
    readings = sorted(chain(*tags(rng, START)), key=lambda reading: reading[0] + lags[reading[1]])
    readings.append((START + 200 * SECOND, "a", BAD))
    taken = []
    commit_in_parts(rng, plant, name, readings, lambda _: lambda times, rows: taken.append((times, rows)))
    expected = by_pandas(readings, hold=shape[1])
    times, rows = map(np.concatenate, zip(*taken, strict=True))
    assert times.tolist() == expected.index.asi8.tolist()
    np.testing.assert_array_equal(rows, expected[SENSORS].to_numpy())


@settings(max_examples=8)
@given(seeds)
def test_the_bounds_hold_when_compressed_windows_are_reopened(plant, seed):
    rng, name = np.random.default_rng(seed), new_stream(plant, (64, 600), tolerance=None)
    values = rng.normal(size=(300, 1)).cumsum(axis=0) * rng.normal(size=6) + 0.05 * rng.normal(size=(300, 6))
    cells = [(START + row * SECOND, f"s{column}", value) for (row, column), value in np.ndenumerate(values)]
    is_late = (rng.random(len(cells)) < 0.05) & (np.arange(len(cells)) >= 6)
    send(plant, name, [cell for cell, late in zip(cells, is_late, strict=True) if not late])
    send(plant, name, [cell for cell, late in zip(cells, is_late, strict=True) if late])
    if rng.random() < 0.5:
        plant[name].erase(None, np.datetime64(START + 30 * SECOND, "ns"))
        values = values[30:]
    exact = np.linalg.svd(values - values.mean(axis=0), compute_uv=False)
    for _ in ("open", "sealed"):
        result, pca = plant[name].reconstruct(), plant[name].pca(k=6)
        assert np.abs(result.rows - values).max() > 0
        assert (np.abs(result.rows - values).max(axis=0) <= result.error).all()
        found = pca.singular_values_
        assert np.linalg.norm(found - exact[: len(found)]) <= pca.error_bound + 1e-9
        settle(plant._database, name)
