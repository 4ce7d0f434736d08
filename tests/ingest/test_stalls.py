"""A consumer that stalls in silence is replaced, and /health says so for as long as work is held up."""

import pytest

from tests.ingest.memory_kafka import MemorySite
from tests.kafka.ingesting import numbered, use_small_batches
from zoomsvd_stream.consumers.ingest.reader import REFRESH_SECONDS, STALL_SECONDS
from zoomsvd_stream.consumers.runtime import metrics

# A stall takes two checks, and each comes with the first metadata refresh after it is due.
DETECTION_SECONDS = 2 * (STALL_SECONDS + REFRESH_SECONDS)


@pytest.fixture
def ingester(site):
    """It has stored one row."""
    site.send(numbered([1]))
    with site.ingester() as ingester:
        site.run_for(ingester, 1)
        yield ingester


@pytest.fixture
def complaints(site, monkeypatch):
    monkeypatch.setattr(metrics, "time", site.clock)
    monkeypatch.setattr(metrics, "_heartbeats", {})
    monkeypatch.setattr(metrics, "_last_wait", ("", float("-inf")))
    monkeypatch.setattr(metrics, "_dead_threads", [])

    def now():
        metrics.heartbeat("ingester")
        return metrics.report("ingester").complaints

    return now


def test_neither_an_idle_consumer_nor_one_that_keeps_up_is_replaced(site, ingester, complaints, caplog):
    site.run_for(ingester, 100)
    for number in range(2, 30):
        site.send(numbered([number]))
        site.run_for(ingester, 1)
    assert (ingester.totals.rows, site.consumer.n_reconnects, complaints(), caplog.text) == (29, 0, [], "")


def test_a_hung_consumer_is_replaced_once_and_nothing_is_doubled(site, ingester, caplog):
    site.consumer.is_hung = True
    site.send(numbered([2]))
    site.run_for(ingester, STALL_SECONDS)
    assert (ingester.totals.rows, site.consumer.n_reconnects) == (1, 0)
    site.run_for(ingester, DETECTION_SECONDS - STALL_SECONDS)
    assert ingester.totals.rows == 2
    site.run_for(ingester, 100)
    assert (site.numbers(), site.consumer.n_reconnects, caplog.text.count("connecting again")) == ([1, 2], 1, 1)


def test_a_consumer_that_keeps_asking_a_stale_leader_is_replaced(site, ingester):
    """That broker's log is shorter, so it calls every fetch out of range, though the real leader has the offset."""
    site.consumer.is_at_a_stale_leader = True
    site.send(numbered([2]))
    site.run_for(ingester, DETECTION_SECONDS)
    assert (site.numbers(), site.consumer.n_reconnects) == ([1, 2], 1)


def test_a_stall_that_lasts_is_unhealthy_throughout_and_is_retried_ever_more_slowly(site, ingester, complaints):
    site.consumer.fetch = lambda timeout: site.clock.sleep(timeout) or []
    site.send(numbered([2]))
    site.run_for(ingester, DETECTION_SECONDS)
    for _ in range(100):
        assert ["Kafka gives nothing of sensors partition 0" in each for each in complaints()] == [True]
        site.run_for(ingester, 1)
    assert 3 <= site.consumer.n_reconnects <= 4  # after about 12, 24, 48 and 96 s
    del site.consumer.fetch
    site.run_for(ingester, 20)
    assert (site.numbers(), complaints()) == ([1, 2], [])


def test_a_leader_that_falls_silent_under_a_running_ingester_is_unhealthy(site, ingester, complaints):
    site.log.is_silent = True
    site.run_for(ingester, STALL_SECONDS + REFRESH_SECONDS)
    for _ in range(60):
        assert complaints() == ["the ingester is waiting: the leader of sensors partition 0 does not answer"]
        site.run_for(ingester, 1)
    site.log.is_silent = False
    site.run_for(ingester, 20)
    assert complaints() == []


def test_a_refusing_dead_letter_topic_is_unhealthy_and_shows_as_lag(site, ingester, complaints):
    site.kafka.refusing.add(site.connection.dead_topic)
    site.send([b"bad", *numbered([2])])
    site.run_for(ingester, 60)
    assert ["does not take a rejected message" in each for each in complaints()] == [True]
    assert ingester.lag == {site.topic: 2}
    site.kafka.refusing.clear()
    site.run_for(ingester, 20)
    assert (site.numbers(), complaints(), ingester.lag) == ([1, 2], [], {site.topic: 0})


def test_a_stall_is_noticed_while_another_partition_keeps_the_ingester_busy(tmp_path, caplog, monkeypatch):
    use_small_batches(monkeypatch.setattr)
    site = MemorySite(tmp_path / "busy", partitions=2)
    with site.ingester() as ingester:
        site.run_for(ingester, 1)
        site.consumer.stop(next(each for each in site.metadata.partitions([site.topic]) if each.partition == 0))
        site.consumer.stop = lambda partition: site.consumer._positions.pop(partition[:2], None)
        site.send(numbered([0]))
        for number in range(1, 150):
            site.send(numbered([number]), partition=1)
            ingester.step()
            assert ingester.reader.batcher.is_busy
            site.clock.sleep(1)
    assert "Kafka gives nothing of sensors partition 0" in caplog.text
    assert site.numbers()[0] == 0
