"""Single tags from Kafka to rows, against pandas: over partitions and commits, restarts, kills and a backfill."""

import signal
import tempfile
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.ingest.memory_kafka import MemorySite
from tests.kafka.ingesting import Site, step_until
from tests.kafka.victims import victim
from tests.storage.grid_reference import BAD, SECOND, START, assert_rows, by_pandas
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.ingester import run_ingester
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage.regridding import unsettled

N_TAGS, N_PARTITIONS = 5, 3


def mapping(hold):
    defaults = Settings.checked(interval="1s", hold=f"{hold}s", block_size=16, tolerance=0)
    return MessageMapping(defaults, "pump", sensor_from=("@key",), value_field="v", quality_field="q", good=("192",))


def readings_of(rng, count, seconds=300):
    """In order of time. Some share an interval or a time, and some are of bad quality."""
    times = START + np.sort(rng.integers(4 * seconds, size=count)) * SECOND // 4
    values = np.where(rng.random(count) < 0.1, BAD, rng.normal(size=count))
    return list(
        zip(times.tolist(), (f"t{tag}" for tag in rng.integers(N_TAGS, size=count)), values.tolist(), strict=True)
    )


def partition_of(reading):
    return int(reading[1][1:]) % N_PARTITIONS


def produce(site, readings, **options):
    producer = site.connection.producer({"linger.ms": 0})
    for (tag, partition), alike in groupby(readings, lambda reading: (reading[1], partition_of(reading))):
        messages = [
            {"ts": time, "v": 0 if value == BAD else value, "q": 0 if value == BAD else 192} for time, _, value in alike
        ]
        site.send(messages, tag, partition=partition, producer=producer, **options)


def assert_as_pandas(site, readings, hold):
    with Store(site.path) as store:
        assert_rows(store, "pump", by_pandas(readings, hold=hold))


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([0, 4, 50]), st.sampled_from([0, 30, 1000]))
def test_partitions_that_lag_and_restarts_change_nothing(seed, hold, most_lag):
    rng = np.random.default_rng(seed)
    readings, lags = readings_of(rng, 150), rng.integers(most_lag + 1, size=N_PARTITIONS) * SECOND
    arrivals = sorted(readings, key=lambda reading: reading[0] + lags[partition_of(reading)])
    with tempfile.TemporaryDirectory() as folder:
        site = MemorySite(Path(folder), N_PARTITIONS)
        for life in np.split(np.arange(len(arrivals)), np.sort(rng.integers(len(arrivals), size=2))):
            with site.ingester(mapping(hold)) as ingester:
                for commit in np.array_split(life, 4):
                    wanted = ingester.totals.messages + len(commit)
                    produce(site, [arrivals[position] for position in commit])
                    step_until(ingester, lambda: ingester.totals.messages >= wanted)  # noqa: B023
                    site.clock.sleep(rng.choice([0, 600]))  # long enough for quiet windows to be sealed
        assert_as_pandas(site, readings, hold)


@pytest.mark.parametrize("seed", range(3))
def test_a_backfill_beside_live_readings(tmp_path, seed):
    site, readings = MemorySite(tmp_path / "store", N_PARTITIONS), readings_of(np.random.default_rng(seed), 300)
    joint = START + 170 * SECOND
    old, live = ([each for each in readings if (each[0] < joint) == is_old] for is_old in (True, False))
    produce(site, old, timestamp=1000)
    with site.ingester(mapping(20), since=2 * SECOND) as ingester:
        produce(site, live[:60])
        step_until(ingester, lambda: ingester.totals.messages >= 60)
        assert site.backfill(mapping=mapping(20), until=2 * SECOND).messages == len(old)
        produce(site, live[60:])
        step_until(ingester, lambda: ingester.totals.messages >= len(live))
    assert_as_pandas(site, readings, 20)


@pytest.mark.parametrize("is_restarted", [False, True])
def test_the_windows_of_a_replay_are_sealed_though_no_more_readings_come(tmp_path, is_restarted):
    site, readings = MemorySite(tmp_path / "store", N_PARTITIONS), readings_of(np.random.default_rng(0), 300)

    def is_settled_after(ingester, seconds):
        ingester.step()
        site.clock.sleep(seconds)
        ingester.step()
        with Store(site.path) as store, store._database.read() as snapshot:
            return not unsettled(snapshot)

    with site.ingester(mapping(20)) as ingester:
        for tag in range(N_TAGS):
            alike = [reading for reading in readings if reading[1] == f"t{tag}"]
            wanted = ingester.totals.messages + len(alike)
            produce(site, alike)
            step_until(ingester, lambda: ingester.totals.messages >= wanted)  # noqa: B023
        assert not is_settled_after(ingester, 30)
        assert is_restarted or is_settled_after(ingester, 35)
    with site.ingester(mapping(20)) as ingester:
        assert is_settled_after(ingester, 65)
    assert_as_pandas(site, readings, 20)


@pytest.mark.real_broker
def test_kills_in_the_middle_of_a_commit_change_nothing(connection, new_topic, tmp_path):
    site, readings = (
        Site(connection, new_topic(N_PARTITIONS), tmp_path / "store"),
        readings_of(np.random.default_rng(0), 400),
    )
    steps = [
        "storage.writer:Writer.append_readings",
        "storage.writer:Writer.flush",
        "consumers.ingest.ingester:Ingester.step",
    ]
    for number, (step, nth) in enumerate(zip([*steps, steps[1]], [1, 1, 12, 1], strict=True)):
        produce(site, sorted(readings[100 * number : 100 * number + 100], key=lambda reading: reading[1]))
        arguments = connection, [site.topic], site.path
        with victim(run_ingester, *arguments, mapping=mapping(20), dies_at=(f"zoomsvd_stream.{step}", nth)) as process:
            process.join(60)
            assert process.exitcode == -signal.SIGKILL
    site.backfill(mapping=mapping(20))
    assert_as_pandas(site, readings, 20)
