"""`health`, on faults that were put into generated rows."""

import numpy as np
import pandas as pd
import pytest

from tests.analysis.asking import as_request, on_partitions
from tests.datasets import generated
from tests.helpers import refused
from zoomsvd_stream.factors.codecs.mixed import MixedBlock
from zoomsvd_stream.maintenance.pruning import prune

SETTINGS = [{}, {"tolerance": 0}, {"block_size": 50}]


def found(stream, *span, **arguments):
    return [(fault.sensor, fault.kind, fault.start, fault.end) for fault in stream.health(*span, **arguments)]


def faulty(n_rows=4500):
    rows = generated(n_rows, 4)
    rows[999:1100, 0] = rows[999, 0]
    rows[1500:2700, 1] = np.nan
    rows[3000, 2] = 9999
    rows[3800:, 3] = 0
    faults = [("s0", "stuck", 999, 1100), ("s1", "silent", 1500, 2700), ("s2", "spike", 3000, 3001)]
    return rows, [*faults, ("s3", "stuck", 3800, n_rows)]


@pytest.mark.parametrize("settings", SETTINGS)
def test_each_kind_is_found_to_the_row(store, settings):
    rows, faults = faulty()
    stream = store.stream("pump", **settings)
    stream.append(rows)
    assert found(stream) == faults
    assert [fault.value for fault in stream.health()] == [rows[999, 0], None, 9999, 0]
    assert found(stream, sensors=["s1"]) == faults[1:2]
    # A range that lies wholly in a fault is judged by the sensor's other rows.
    assert found(stream, 4100, 4110) == [("s3", "stuck", 4100, 4110)]
    assert found(stream, 2000, 2010) == [("s1", "silent", 2000, 2010)]
    assert found(stream, 0, 999) == []


@pytest.mark.parametrize("settings", SETTINGS)
def test_freezes_at_any_place_beside_a_blocks_edge(store, settings):
    rows = generated(6000, 6, seed=1)
    spans = [(960, 1000), (1000, 1040), (1961, 2001), (2999, 4001), (4980, 5020), (5100, 5133)]
    for column, (start, end) in enumerate(spans):
        rows[start:end, column] = rows[start, column]
    stream = store.stream("pump", **settings)
    stream.append(rows)
    assert found(stream) == [(f"s{column}", "stuck", *span) for column, span in enumerate(spans)]


@pytest.mark.parametrize("settings", SETTINGS[:2])
def test_healthy_sensors_of_every_habit_are_left_alone(store, settings):
    n_rows, rng = 30_000, np.random.default_rng(0)

    def steps(values, usual):
        return np.repeat(values, 1 + rng.exponential(usual, len(values)).astype(int))[:n_rows]

    noise = generated(n_rows, 3)
    frame = pd.DataFrame(
        {
            "state": steps(rng.integers(0, 4, 999), 500),
            "set point": steps(rng.normal(50, 5, 999), 800),
            "rain": steps(rng.random(999) < 0.1, 100) * rng.lognormal(size=n_rows).round(1),
            "speed": (np.arange(n_rows) % 3000 < 2000) * rng.normal(1500, 5, n_rows),
            "coarse": (noise[:, 0] / noise[:, 0].std() * 2).round(),
            "slow": np.where(np.arange(n_rows) % 60, np.nan, noise[:, 1]),
            "patchy": np.where(rng.random(n_rows) < 0.7, np.nan, noise[:, 2]),
            "added": np.where(np.arange(n_rows) < 12_345, np.nan, noise[:, 2]),
            "counter": np.cumsum(steps(rng.integers(0, 2, 999), 300)),
            "constant": 7.0,
        }
    )
    stream = store.stream("pump", **settings)
    stream.append(frame)
    assert found(stream) == []
    assert found(stream, 2100, 2900) == []


def test_modest_and_repeated_spikes(store):
    rows = np.random.default_rng(0).normal(size=(8000, 2))
    rows[4321, 0] = -15
    rows[100::400, 1] = 9999
    stream = store.stream("pump")
    stream.append(rows)
    assert found(stream, sensors=["s0"]) == [("s0", "spike", 4321, 4322)]
    assert [fault.start for fault in stream.health(sensors=["s1"])] == list(range(100, 8000, 400))


@pytest.mark.parametrize("settings", SETTINGS[:2])
@pytest.mark.parametrize(("start", "end"), [(1400, 1411), (1400, 1431), (1998, 2003), (5001, 5002)])
def test_a_wild_value_is_one_spike_however_long_and_wherever(store, settings, start, end):
    rows = np.random.default_rng(0).normal(size=(5002, 2))
    rows[start:end, 1] = 9999
    stream = store.stream("pump", **settings)
    stream.append(rows)
    assert found(stream) == [("s1", "spike", start, end)]
    assert stream.health()[0].n_rows == end - start


def test_compression_does_not_make_a_slow_sensor_stuck(store):
    days, rng = np.arange(100_000)[:, None] / 1440, np.random.default_rng(3)
    rows = (20 + 5 * np.sin(2 * np.pi * days + np.arange(4)) + rng.normal(0, 0.03, (100_000, 4))).round(1)
    rows[50_100:50_200, 2] = 19.55
    stream = store.stream("pump")
    stream.append(rows)
    assert found(stream) == [("s2", "stuck", 50_100, 50_200)]


@pytest.mark.parametrize("settings", SETTINGS[:2])
def test_rests_at_one_value_excuse_no_other_fault(store, settings):
    rows = np.random.default_rng(0).uniform(10, 20, size=(10_000, 3))
    for start in range(100, 6000, 300):
        rows[start : start + 80, 0] = 2  # its detection limit
        rows[start : start + 8, 1] = 0
        rows[start : start + 80, 2] = 0  # it often stops, so a long stop is no fault
    rows[6500:6600, 0] = 15
    rows[7000:, 1] = rows[4000:, 2] = 0
    stream = store.stream("pump", **settings)
    stream.append(rows)
    assert found(stream) == [("s0", "stuck", 6500, 6600), ("s1", "stuck", 7000, 10_000)]


def test_a_healthy_compressed_block_is_not_decoded(store, monkeypatch):
    stream = store.stream("pump", block_size=200)
    stream.append(generated(100_000, 4))
    decoded, rows = [], MixedBlock.rows
    monkeypatch.setattr(MixedBlock, "rows", lambda *given, **named: decoded.append(1) or rows(*given, **named))
    assert found(stream) == []
    assert len(decoded) < 50  # the sample, of 500 blocks


def test_on_a_grid_a_held_value_is_not_stuck_and_a_repeated_one_is(store):
    rows = generated(5500, 3)
    rows[2000:2500, 0] = rows[2000, 0]
    rows[2000:2500, 1] = np.nan  # sent on change
    rows[3000:, 2] = np.nan
    times = np.datetime64("2026-03-01", "ns") + np.arange(5500) * np.timedelta64(1, "s")
    stream = store.stream("pump", interval="1s", hold="10m")
    stream.append(rows, times)
    end = times[-1] + np.timedelta64(1, "s")
    assert found(stream) == [("s0", "stuck", times[2000], times[2500]), ("s2", "silent", times[3600], end)]


def test_late_rows_and_partitions(store, tmp_path):
    rows, faults = faulty()
    times = np.arange(4501).astype("datetime64[s]").astype("datetime64[ns]")
    stream = store.stream("pump", block_size=300)
    for part in (slice(1050), slice(2000, 4500), slice(1050, 2000)):
        stream.append(rows[part], times[part])
    expected = [(sensor, kind, times[start], times[end]) for sensor, kind, start, end in faults]
    assert found(stream) == expected
    with on_partitions(tmp_path, ["s0", "s1", "s2", "s3"], rows, times[:-1], block_size=300) as ask:
        spread = ask("health")
    assert [(fault.sensor, fault.kind, fault.start) for fault in spread] == [fault[:3] for fault in expected]
    assert all(
        abs(fault.end - end) <= np.timedelta64(1, "s") for fault, (*_, end) in zip(spread, expected, strict=True)
    )


def test_pruned_history_shows_what_fills_whole_blocks(store):
    rows, _ = faulty(6000)
    stream = store.stream("pump", block_size=100)
    stream.append(rows)
    store._database.write(lambda transaction: prune(transaction, "pump", 3500))
    assert found(stream) == [
        ("s0", "stuck", 1000, 1100),
        ("s1", "silent", 1500, 2700),
        ("s2", "spike", 3000, 3100),
        ("s3", "stuck", 3800, 6000),
    ]


def test_as_a_request_a_frame_and_a_plot(store, tmp_path):
    rows, faults = faulty()
    stream = store.stream("pump")
    stream.append(rows)
    assert [tuple(fault.values())[:4] for fault in as_request(store, "health")["result"]] == faults
    assert stream.health().to_frame()["n_rows"].tolist() == [101, 1200, 1, 700]
    assert len(stream.health().plot(tmp_path / "health.png").axes) == 5
    assert len(stream.health(0, 900).plot(tmp_path / "none.png").axes) == 1
    with refused("empty_range"):
        stream.health(9000)
