"""Streams and topics as they really are, through a broker, beside the numpy reference."""

import time
from functools import partial

import numpy as np
import pytest
from confluent_kafka import Producer, TopicPartition
from numpy.testing import assert_allclose, assert_array_equal

from tests import reference
from tests.datasets import generated
from tests.kafka.harness import running, running_worker, wait_until
from tests.kafka.ingesting import Site, numbered, step_until, use_small_batches
from tests.kafka.load import SMALL_BLOCKS, Load
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.apply import Totals
from zoomsvd_stream.consumers.ingest.ingester import run_ingester
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.embedded import embedded_broker
from zoomsvd_stream.settings import Settings

pytestmark = pytest.mark.real_broker

N_ROWS = 450
BLOCK_SIZE = 40


def messy_streams():
    """Each one's times, in seconds and in order of arrival, and its rows, with NaN for what a message leaves out."""
    random, hours, rows = np.random.default_rng(0), 3600 * np.arange(N_ROWS), generated(N_ROWS, 6)
    row, column = np.indices(rows.shape)

    def without(cells):
        return np.where(cells, np.nan, rows)

    return {
        "gaps": (hours, without(random.random(rows.shape) < 0.2)),
        "silent for days": (hours, without((column == 1) & (row > 100) & (row < 300))),
        "a sensor is added": (hours, without((column == 5) & (row < 210))),
        "one sensor a message": (hours, without(column != row % 6)),
        "late": (hours + 3600 * 150 * (random.random(N_ROWS) < 0.9), rows),
        "shuffled": (random.permutation(hours), rows),
        "newest first": (hours[::-1], rows),
        "equal times": (hours // 36_000 * 36_000, rows),
        "flat": (hours, np.where(column == 2, 0.1, rows)),
        "spike": (hours, np.where((column == 3) & (row == 200), 1e9, rows)),
        "sizes": (hours, rows * np.logspace(-9, 9, 6)),
        "one sensor": (hours, rows[:, :1]),
        "fewer rows than sensors": (hours[:7], generated(7, 2048)),
    }


@pytest.mark.parametrize("energy", [1.0, 0.98])
def test_messy_streams_are_answered_as_the_reference_has_them(connection, new_topic, client, tmp_path, energy):
    site, models = Site(connection, new_topic(), tmp_path / "store"), {}
    messages = []
    for name, (times, rows) in messy_streams().items():
        models[name] = reference.Model(BLOCK_SIZE)
        for turn, (second, row) in enumerate(zip(times.tolist(), rows.tolist(), strict=True)):
            values = {f"n{column}": value for column, value in enumerate(row) if not np.isnan(value)}
            if values:
                models[name].append([list(values.values())], [second * 10**9], list(values))
                messages.append((turn, name, {"stream": name, "time": second, "values": values}))
    messages = [message for _, _, message in sorted(messages)]
    with site.ingester(mapping=MessageMapping(Settings(block_size=BLOCK_SIZE, energy=energy))) as ingester:
        for start, end in [(0, 500), (500, 501), (501, len(messages))]:
            site.send(messages[start:end])
            step_until(ingester, lambda: ingester.totals.messages == end)  # noqa: B023

    with running_worker(connection, site.path):
        for name, model in models.items():
            for start, end in [(0, 10**7), (3 * 3600, 333 * 3600)]:
                times, raw, filled = model.between(start * 10**9, end * 10**9)
                back = client[name].reconstruct(start, end)
                assert_array_equal(back.times.view(np.int64), times, name)
                assert_array_equal(np.isnan(back.rows), np.isnan(raw), name)
                assert energy < 1 or np.array_equal(back.rows, raw, equal_nan=True), name
                for scale in (False, True):
                    pca = client[name].pca(start, end, k=6, scale=scale)
                    assert (pca.n_rows, pca.sensors) == (len(times), model.sensors)
                    reference.assert_within_bound(pca.singular_values_, pca.error_bound, filled, True, pca.scale_)


def test_history_is_backfilled_while_live_rows_arrive(connection, new_topic, tmp_path, monkeypatch):
    """Each stream is on all three partitions, so that its rows come out of order from both."""
    use_small_batches(monkeypatch.setattr)
    site = Site(connection, new_topic(3), tmp_path / "store")
    load = Load(site, partitions=3)
    load.send(3000)
    load.flush()
    n_old, since = load.sent["a"], time.time_ns() + 10**6
    time.sleep(0.01)
    with running(partial(run_ingester, mapping=SMALL_BLOCKS, since=since), connection, [site.topic], site.path):
        load.send_until(lambda: "a" in site.streams())
        assert site.streams()["a"].first_time >= np.datetime64(n_old, "s")
        assert sum(site.partition_info(partition).unread for partition in range(3)) == 3000
        totals = site.backfill(mapping=SMALL_BLOCKS, on_progress=lambda *_: load.send(30))
        assert totals.messages >= 3000
        load.flush()
        wait_until(load.is_stored)
    load.assert_stored_once()


def test_a_compacted_topic_gives_what_is_left_and_nothing_counts_as_lost(connection, new_topic, tmp_path):
    topic = new_topic(cleanup_policy="compact", segment_ms=1000, min_cleanable_dirty_ratio=0)
    site, early = Site(connection, topic, tmp_path / "store"), Site(connection, topic, tmp_path / "early")
    mapping, stamp = MessageMapping(Settings(energy=1.0), stream="s"), time.time_ns() // 10**6 - 60_000
    producer = connection.producer({"linger.ms": 0})

    def send(numbers, seconds):
        for number in numbers:  # the last of each key stays: 7, 8, 9, 17, 18, 19 and 20
            key = f"{number // 10} {number % 3}"
            site.send(numbered([number]), key, timestamp=stamp + 1000 * seconds, producer=producer)

    def first_offset():
        consumer.assign([TopicPartition(topic, 0, 0)])
        return consumer.poll(30).offset()

    send(range(13), 0)
    early.backfill(mapping=mapping)  # it stops where there will be a hole
    send(range(13, 20), 0)
    send([20], 10)  # closes the segment, which the cleaner waits for
    consumer = connection.consumer({"fetch.wait.max.ms": 10})
    wait_until(lambda: first_offset() == 7, 120)
    consumer.close()

    assert site.backfill(mapping=mapping) == Totals(messages=7, rows=7)
    assert site.numbers() == [7, 8, 9, 17, 18, 19, 20]
    assert early.backfill(mapping=mapping) == Totals(messages=4, rows=4, skipped=13)
    assert early.numbers() == [*range(13), 17, 18, 19, 20]
    assert site.scanned() == early.scanned() == [(0, 21)]
    assert (site.partition_info().lag, site.partition_info().unread, site.partition_info().lost) == (0, 0, 0)


def test_a_backfill_ends_on_a_transactions_marker(connection, new_topic, tmp_path):
    site = Site(connection, new_topic(), tmp_path / "store")
    producer = Producer({"bootstrap.servers": connection.brokers, "transactional.id": site.topic})
    producer.init_transactions(60)
    producer.begin_transaction()
    site.send(numbered([1, 2, 3]), producer=producer)
    producer.commit_transaction(30)
    consumer = connection.consumer()
    wait_until(lambda: consumer.get_watermark_offsets(TopicPartition(site.topic, 0), 30) == (0, 4))
    consumer.close()
    assert site.backfill() == Totals(messages=3, rows=3)
    assert (site.streams()["s"].lag, site.scanned()) == (0, [(0, 4)])


def test_a_topic_of_the_same_name_on_another_cluster_is_read_once(connection, new_topic, tmp_path):
    with embedded_broker() as address:
        sites = [
            Site(each, topic, tmp_path / "store")
            for topic in [new_topic()]
            for each in (connection, Connection(address))
        ]
        for turn in range(4):
            sites[turn % 2].send(numbered([turn]))
            assert sites[turn % 2].backfill().rows == 1
    with Store(tmp_path / "store") as store:
        assert_allclose(store["s"].reconstruct().rows[:, 0], range(4))
        assert store.streams()[0].lost == 0
