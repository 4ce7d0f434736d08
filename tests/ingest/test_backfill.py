"""Backfill: its bounds, and that any replay changes nothing."""

import time

import numpy as np
import pytest
from confluent_kafka import Producer
from numpy.testing import assert_allclose, assert_array_equal

from tests.ingest.marks import on_broker
from tests.kafka.ingesting import numbered, step_until
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.apply import Totals
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.errors import BadRequestError
from zoomsvd_stream.settings import Settings


def contents(path):
    with Store(path) as store, store._database.read() as snapshot:
        return {bytes(key): bytes(value) for key, value in snapshot.scan(b"")}


def send_a_minute_apart(site, count):
    """Gives the Kafka timestamp of each, in nanoseconds."""
    stamps = [time.time_ns() // 10**6 - 60_000 * (count - number) for number in range(count)]
    producer = site.connection.producer({"linger.ms": 0})
    for number, stamp in enumerate(stamps):
        site.send(numbered([number]), timestamp=stamp, producer=producer)
    return [stamp * 10**6 for stamp in stamps]


def test_a_backfill_gives_the_live_stores_answers_and_a_second_changes_nothing(site, tmp_path):
    random = np.random.default_rng(0)
    rows = random.normal(size=(2350, 3)) @ random.normal(size=(3, 8)) + 0.05 * random.normal(size=(2350, 8))
    rows[random.random(rows.shape) < 0.02] = np.nan
    times = np.arange(2350) - 400 * (random.random(2350) < 0.1)  # some come late
    messages = [{"time": time, "values": row} for time, row in zip(times.tolist(), rows.tolist(), strict=True)]
    settings = Settings(block_size=100)
    with site.ingester(mapping=MessageMapping(settings)) as ingester:
        for start, end in [(0, 1), (1, 130), (130, 999), (999, 2350)]:
            site.send(messages[start:end])
            step_until(ingester, lambda: ingester.totals.rows == end)  # noqa: B023

    again, reports = tmp_path / "again", []
    totals = site.backfill(again, mapping=MessageMapping(settings), on_progress=lambda *report: reports.append(report))
    assert totals == Totals(2350, 2350, 0, 0, 0)
    assert reports == sorted(reports)
    assert reports[-1] == (2350, 2350)
    with Store(site.path) as live, Store(again) as filled:
        for start, end in [(None, None), (155, 1777)]:
            first, second = live["s"].svd(start, end, k=3), filled["s"].svd(start, end, k=3)
            assert_array_equal(first.times, second.times)
            assert_allclose(first.U * first.s @ first.Vt, second.U * second.s @ second.Vt, atol=1e-9)
            assert_allclose(live["s"].pca(start, end).components_, filled["s"].pca(start, end).components_, atol=1e-9)

    before = contents(again)
    assert site.backfill(again) == Totals(0, 0, 0, 2350, 0)
    assert contents(again) == before


def test_an_empty_topic_ends_at_once(site):
    assert site.backfill() == Totals(0, 0, 0, 0, 0)


def test_all_partitions_are_read(new_site):
    site = new_site(3)
    for partition in range(3):
        site.send([*numbered(range(partition, 30, 3)), *[b"bad"] * partition], partition=partition)
    site.backfill()
    assert site.numbers() == list(range(30))
    assert [site.partition_info(partition).rejected for partition in range(3)] == [0, 1, 2]


@pytest.mark.parametrize("where", ["memory", "broker"])  # also librdkafka's mock, where times are looked up by hand
def test_bounds_are_half_open_and_an_ingester_reads_the_gaps_that_they_leave(site):
    stamps = send_a_minute_apart(site, 10)
    assert site.backfill(since=stamps[2], until=stamps[4]).rows == 2
    assert site.backfill(since=stamps[5] + 1, until=stamps[7] + 1).rows == 2
    assert site.backfill(since=stamps[9] + 1).rows == site.backfill(until=stamps[0]).rows == 0
    assert site.scanned() == [(2, 4), (6, 8)]
    with site.ingester() as ingester:
        step_until(ingester, lambda: ingester.totals.rows == 6)
    assert site.numbers() == list(range(10))
    assert site.scanned() == [(0, 10)]
    with pytest.raises(BadRequestError, match="later than since"):
        site.backfill(since=stamps[1], until=stamps[1])


def test_history_is_backfilled_beside_an_ingester_that_began_now(site, caplog):
    stamps = send_a_minute_apart(site, 5)
    with site.ingester(since=stamps[-1] + 1) as ingester:
        ingester.step(0)
        assert (site.partition_info().lag, site.partition_info().unread) == (0, 5)
        assert "lacks 5 offsets from before --since" in caplog.text
        site.send(numbered([5, 6]))
        step_until(ingester, lambda: ingester.totals.rows == 2)
        assert site.backfill() == Totals(5, 5, 0, 2, 0)
        site.send(numbered([7]))
        step_until(ingester, lambda: ingester.totals.rows == 3)
    assert site.numbers() == list(range(8))


def test_deleted_offsets_count_as_lost_only_for_a_reader_that_wanted_them(site):
    stamps = send_a_minute_apart(site, 6)
    site.delete_before(2)
    assert site.backfill(since=stamps[4]) == Totals(2, 2, 0, 0, 0)
    assert site.backfill() == Totals(2, 2, 0, 2, 2)


@pytest.mark.real_broker
@on_broker
def test_markers_and_aborted_rows_are_passed_and_an_open_transaction_is_left(site):
    producer = Producer({"bootstrap.servers": site.connection.brokers, "transactional.id": site.topic})
    producer.init_transactions(60)
    for numbers, finish in [([8, 9], producer.abort_transaction), ([1, 2, 3], producer.commit_transaction)]:
        producer.begin_transaction()
        site.send(numbered(numbers), producer=producer)
        finish(30)
    producer.begin_transaction()
    site.send(numbered([4]), producer=producer)  # which also waits until the last marker is in the log
    assert site.backfill() == Totals(3, 3, 0, 0, 0)
    assert site.scanned() == [(0, 7)]

    producer.commit_transaction(30)
    with site.ingester() as ingester:
        step_until(ingester, lambda: site.scanned() == [(0, 9)])
    assert site.numbers() == [1, 2, 3, 4]
    assert site.partition_info().lag == 0
