"""The ingest loop: every offset is stored once, or accounted for."""

import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Event

import numpy as np
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions, NewTopic
from numpy.testing import assert_allclose, assert_array_equal

from tests.ext.messages import packed
from tests.ingest.marks import on_both, on_broker
from tests.kafka.harness import wait_until
from tests.kafka.ingesting import Site, numbered, step_until
from zoomsvd_stream import Store
from zoomsvd_stream._ext.kafka.batch import RecordBatch
from zoomsvd_stream._ext.kafka.native_fetch import FetchResult
from zoomsvd_stream.consumers.ingest import batching, reader
from zoomsvd_stream.consumers.ingest.ingester import run_ingester
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.consumers.runtime import metrics
from zoomsvd_stream.errors import BadRequestError
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.embedded import embedded_broker
from zoomsvd_stream.kafka.topics import ensure_topics, wait_for_topics
from zoomsvd_stream.storage import offsets


@on_both
def test_all_four_forms_reach_one_stream(site):
    site.send(
        [
            {"time": "1970-01-01T00:00:01Z", "values": {"a": 1, "b": 2.5}},
            {"times": [2, 3], "rows": [[3, None], [True, 4]]},
            {"times": packed([4 * 10**9], "<i8"), "rows": packed([[5, 6]], "<f4"), "sensors": ["b", "c"]},
        ]
    )
    stamp = time.time_ns() // 10**6
    site.send([[7, 8]], timestamp=stamp)
    with site.ingester() as ingester:
        step_until(ingester, lambda: ingester.totals.rows == 5)
    with Store(site.path) as store:
        times, rows = store["s"].reconstruct()
        assert list(store["s"].sensors) == ["a", "b", "c"]
    assert_array_equal(times.view(np.int64), [10**9, 2 * 10**9, 3 * 10**9, 4 * 10**9, stamp * 10**6])
    assert_allclose(rows, np.array([[1, 2.5, None], [3, None, None], [1, 4, None], [None, 5, 6], [7, 8, None]], float))


def test_a_stream_keeps_its_own_time_unit(site):
    with Store(site.path) as store:
        store.stream("s", time_unit="ms")
    site.send(numbered([5]))
    site.send(numbered([5]), "new")
    site.backfill()
    firsts = {name: info.first_time for name, info in site.streams().items()}
    assert firsts == {"s": np.datetime64(5, "ms"), "new": np.datetime64(5, "s")}


@on_broker
def test_a_tombstone_is_passed_and_the_offset_reaches_kafka(site):
    site.send([[1], None, [2]])
    with site.ingester() as ingester:
        step_until(ingester, lambda: ingester.totals.messages == 3)
        watcher = site.connection.consumer({"group.id": ingester.group})
        step_until(ingester, lambda: watcher.committed([TopicPartition(site.topic, 0)], 30)[0].offset == 3)
        watcher.close()
    assert site.numbers() == [1, 2]
    assert (site.scanned(), site.partition_info().rejected, site.partition_info().lag) == ([(0, 3)], 0, 0)


def test_a_restart_goes_on_where_the_store_stopped(site):
    for numbers in ([1, 2, 3], [4]):
        site.send(numbered(numbers))
        with site.ingester() as ingester:
            step_until(ingester, lambda: ingester.totals.rows >= len(numbers))  # noqa: B023
            assert ingester.totals.rows == len(numbers)
    assert site.numbers() == [1, 2, 3, 4]


def test_two_ingesters_store_each_row_and_dead_letter_once(site):
    with site.ingester() as first, site.ingester() as second:
        first.step(0)
        second.step(0)
        for turn, leader in enumerate([first, second, first, second]):
            site.send([*numbered(range(50 * turn, 50 * turn + 50)), b"bad"])
            step_until(leader, lambda: site.scanned() == [(0, 51 * turn + 51)])  # noqa: B023
        step_until(first, lambda: first.totals.skipped == 102)
    assert site.numbers() == list(range(200))
    assert len(site.dead_letters()) == site.partition_info().rejected == 4


def test_a_batch_fetched_before_another_reader_met_a_new_leader_is_fetched_again(site):
    def meet_a_new_leader(transaction):
        known = offsets.load(transaction, offsets.InputPartition(site.topic, 0, ""))
        offsets.save(transaction, replace(known, epoch=known.epoch + 1))

    with site.ingester() as ingester, Store(site.path) as store:
        site.send(numbered([1, 2]))
        step_until(ingester, lambda: ingester.totals.rows == 2)
        site.send(numbered([3, 4]))
        wait_until(lambda: ingester.reader.read(0.1))
        store._database.write(meet_a_new_leader)
        ingester.step()
        assert ingester.totals.rows == 2
        step_until(ingester, lambda: ingester.totals.rows == 4)
    assert (site.numbers(), site.scanned()) == ([1, 2, 3, 4], [(0, 4)])


def test_a_backfill_does_not_end_on_a_batch_that_was_refused_for_a_new_leader(site):
    site.send(numbered([1, 2]))
    with site.ingester(bounded=True) as ingester, Store(site.path) as store:
        commit = ingester._committer.commit

        def meet_a_new_leader_first(spans):
            if any(span.messages for span in spans):
                ingester._committer.commit = commit
                source, epoch = spans[-1].partition, spans[-1].epoch + 1
                ingester.reader._take(FetchResult(site.topic, 0, RecordBatch(), 0, 3, epoch, None))
                store._database.write(lambda to: offsets.save(to, replace(offsets.load(to, source), epoch=epoch)))
            return commit(spans)

        ingester._committer.commit = meet_a_new_leader_first
        step_until(ingester, lambda: ingester.reader.finished)
    assert site.numbers() == [1, 2]


@pytest.mark.real_broker
@on_broker
def test_a_client_that_stalls_in_silence_is_replaced_and_an_idle_one_is_not(site, caplog, monkeypatch):
    monkeypatch.setattr(reader, "STALL_SECONDS", 0.5)
    site.send(numbered([1]))
    with site.ingester() as ingester:
        step_until(ingester, lambda: ingester.totals.rows == 1)
        idle_until = time.monotonic() + 2
        step_until(ingester, lambda: time.monotonic() > idle_until)
        assert "connecting again" not in caplog.text
        ingester.reader._consumer._fetcher.consumer.pause([TopicPartition(site.topic, 0)])
        site.send(numbered([2]))
        step_until(ingester, lambda: ingester.totals.rows == 2)
    assert (site.numbers(), caplog.text.count("connecting again")) == ([1, 2], 1)


@on_broker
def test_properties_for_large_messages_suit_the_ingester_too(site):
    site.send(numbered([1]))
    site.connection = replace(site.connection, properties={"message.max.bytes": 50_000_000})
    assert site.backfill().rows == 1


@on_both
def test_a_long_log_is_committed_in_bounded_batches(site, monkeypatch):
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**20)
    rows = packed(np.zeros((1000, 16)), "<f8")
    site.send([{"rows": rows}] * 30)
    seen = [0]
    with site.ingester() as ingester:
        step_until(ingester, lambda: seen.append(ingester.totals.messages) or seen[-1] == 30)
    assert np.diff(seen).max() * len(rows["data"]) < 2.2 * 2**20


@on_both
@pytest.mark.parametrize("running", [False, True])
def test_what_retention_took_is_reported_and_reading_goes_on(site, caplog, running):
    site.send(numbered(range(10)))
    with site.ingester() as ingester:
        step_until(ingester, lambda: ingester.totals.rows == 10)
        with site.held_back(ingester):
            site.send(numbered(range(10, 30)))
            site.delete_before(20)
        if running:
            step_until(ingester, lambda: ingester.totals.rows == 20)
    site.backfill()
    assert site.numbers() == [*range(10), *range(20, 30)]
    assert (site.partition_info().lost, site.scanned()) == (10, [(0, 30)])
    assert caplog.text.count(f"lost offsets 10 to 19 of {site.topic} partition 0") == 1


@on_both
def test_a_new_partition_is_picked_up(site):
    with site.ingester() as ingester:
        ingester.step(0)
        admin = site.connection.admin()
        admin.create_partitions([NewPartitions(site.topic, 2)])[site.topic].result(30)
        step_until(ingester, lambda: len(admin.list_topics(timeout=30).topics[site.topic].partitions) == 2)
        site.send(numbered([1]), partition=1)
        step_until(ingester, lambda: ingester.totals.rows == 1)


@on_both
@pytest.mark.parametrize("n_new", [2, 20])
@pytest.mark.parametrize("running", [False, True])
def test_a_topic_made_anew_is_read_from_its_start(site, caplog, n_new, running):
    site.send(numbered(range(5)))
    with site.ingester() as ingester:
        step_until(ingester, lambda: ingester.totals.rows == 5)
        admin = site.connection.admin()
        admin.delete_topics([site.topic])[site.topic].result(30)
        admin.create_topics([NewTopic(site.topic, 1)])[site.topic].result(30)
        wait_for_topics(site.connection, [site.topic], Event(), timeout=30)
        site.send(numbered(range(5, 5 + n_new)))
        if running:
            step_until(ingester, lambda: ingester.totals.rows >= 5 + n_new)
    site.backfill()
    assert site.numbers() == list(range(5 + n_new))
    assert site.scanned() == [(0, n_new)]
    assert "was deleted and made anew" in caplog.text


def test_the_lag_that_goes_with_a_topic_counts_as_lost_everywhere(new_site):
    def metric():
        return next(each for each in metrics.report("").families if "lost" in each.name).samples[0].value

    site, before = new_site(2), metric()
    site.send(numbered(range(5)))
    site.send(numbered(range(3)), partition=1)
    site.backfill(until=1)
    admin = site.connection.admin()
    admin.delete_topics([site.topic])[site.topic].result(30)
    admin.create_topics([NewTopic(site.topic, 1)])[site.topic].result(30)
    wait_until(lambda: len(admin.list_topics(site.topic, 30).topics[site.topic].partitions) == 1)
    site.send(numbered([9]))
    assert [site.backfill().lost, site.backfill().lost] == [8, 0]
    assert (metric() - before, site.streams()["s"].lost) == (8, 8)


def test_each_embedded_broker_has_offsets_of_its_own(tmp_path):
    for numbers in ([1, 2], [3, 4, 5]):
        with embedded_broker() as address:
            site = Site(Connection(address), "rows", tmp_path / "store")
            ensure_topics(site.connection, ["rows"], Event(), timeout=30)
            site.send(numbered(numbers))
            site.backfill()
    assert site.numbers() == [1, 2, 3, 4, 5]


def test_a_full_disk_is_waited_out(site, caplog):
    with site.ingester() as ingester:
        ingester.step(0)
        site.send([{"rows": packed(np.random.default_rng(0).normal(size=(900, 64)), "<f8")}])
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
        try:
            step_until(ingester, lambda: "waiting: there is no room" in caplog.text)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
        assert (site.streams(), site.scanned()) == ({}, [])
        step_until(ingester, lambda: ingester.totals.rows)
    assert site.streams()["s"].n_rows == 900


def test_it_waits_for_its_topic_and_stops_when_told(connection, tmp_path, caplog):
    site, stop = Site(connection, f"{connection.prefix}.later", tmp_path / "store"), Event()

    def wait_for(condition):
        deadline = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline
            assert not running.done(), running.result()
            time.sleep(0.02)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(
            run_ingester, connection, [site.topic], site.path, stop, mapping=MessageMapping(stream="named")
        )
        try:
            wait_for(lambda: f"waiting: the topic {site.topic} does not exist" in caplog.text)
            ensure_topics(connection, [site.topic], stop, timeout=30)
            site.send([[1]])
            wait_for(lambda: list(site.streams()) == ["named"])
        finally:
            stop.set()
        running.result(30)


def test_the_dead_letter_topic_is_refused_as_a_source(site):
    with pytest.raises(BadRequestError, match="would feed on itself"):
        run_ingester(site.connection, [site.connection.dead_topic], site.path, Event())
