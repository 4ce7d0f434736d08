"""A store forgets offsets only on the word of a later leader, or of a partition's only replica."""

import pytest

from tests.ingest.memory_kafka import MemorySite
from tests.kafka.ingesting import numbered
from zoomsvd_stream.storage.offsets import NO_EPOCH, LogEnd

EPOCH = 2


def site_with_20_stored(path, replicas):
    """They were written, and read, under the leader of EPOCH."""
    site = MemorySite(path, replicas=replicas)
    site.log.epoch = EPOCH
    site.send(numbered(range(20)))
    site.backfill()
    return site


@pytest.fixture
def site(tmp_path):
    return site_with_20_stored(tmp_path / "store", replicas=3)


@pytest.mark.parametrize(
    "answer",
    [
        pytest.param(LogEnd(10, EPOCH - 1), id="shorter, from an earlier leader"),
        pytest.param(LogEnd(10, EPOCH), id="shorter, from the same leader"),
        pytest.param(LogEnd(10, NO_EPOCH), id="shorter, from a leader that gives no epoch"),
        pytest.param(LogEnd(0, EPOCH), id="empty"),
        pytest.param(LogEnd(22, EPOCH - 1), id="longer, from an earlier leader"),
    ],
)
def test_a_stale_leader_is_waited_out(site, caplog, answer):
    site.log.stale_end = answer
    site.send(numbered(range(20, 25)))
    with site.ingester() as ingester:
        site.run_for(ingester, 50)
        assert (ingester.totals.rows, site.scanned()) == (0, [(0, 20)])
        assert caplog.text.count("seems out of date") == 1
        assert site.metadata.n_reconnects > 0
        site.log.stale_end = None
        site.run_for(ingester, 1)
    assert (site.numbers(), site.partition_info().lost) == (list(range(25)), 0)


def test_a_leader_that_is_later_than_the_store_but_earlier_than_a_fetched_message_is_stale(site, caplog):
    with site.ingester() as ingester:
        site.run_for(ingester, 1)
        site.log.epoch, site.log.stale_end = EPOCH + 2, LogEnd(10, EPOCH + 1)
        site.send(numbered([20]))
        site.run_for(ingester, 10)
        assert (site.scanned(), "seems out of date" in caplog.text) == ([(0, 20)], True)
        site.log.stale_end = None
        site.run_for(ingester, 1)
    assert site.numbers() == list(range(21))


@pytest.mark.parametrize(
    ("fault", "value", "cause"), [("is_silent", True, "not answer"), ("leader", None, "no leader")]
)
def test_a_silent_or_missing_leader_is_waited_out(site, caplog, fault, value, cause):
    site.send(numbered([20]))
    with site.ingester() as ingester:
        setattr(site.log, fault, value)
        site.run_for(ingester, 50)
        assert (site.scanned(), caplog.text.count(cause)) == ([(0, 20)], 1)
        site.log.is_silent = False
        site.log.elect(2)
        site.run_for(ingester, 1)
    assert site.numbers() == list(range(21))


@pytest.mark.parametrize("running", [False, True])
@pytest.mark.parametrize("n_new", [0, 3, 10, 30])
def test_a_later_leader_that_lacks_the_tail_is_read_on_from_the_cut(site, caplog, n_new, running):
    with site.ingester() as ingester:
        if running:
            site.run_for(ingester, 1)
        site.log.truncate(10)
        site.log.elect(2)
        site.send(numbered(range(20, 20 + n_new)))
        site.run_for(ingester, 5)
    assert (site.numbers(), site.scanned()) == (list(range(20 + n_new)), [(0, 10 + n_new)])
    assert caplog.text.count("lost its offsets from 10 on") == 1


def test_a_clean_election_forgets_nothing_and_takes_a_new_client(site, caplog):
    with site.ingester() as ingester:
        site.run_for(ingester, 1)
        site.log.elect(2)
        site.send(numbered([20]))
        site.run_for(ingester, 5)
    assert (site.numbers(), site.consumer.n_reconnects, caplog.text) == (list(range(21)), 1, "")


@pytest.mark.parametrize("epoch", [EPOCH - 1, EPOCH])
def test_a_sole_replica_is_believed_without_a_later_epoch(tmp_path, caplog, epoch):
    site = site_with_20_stored(tmp_path / "store", replicas=1)
    site.log.truncate(10)
    site.log.epoch = epoch
    with site.ingester() as ingester:
        site.run_for(ingester, 1)
        assert (site.scanned(), "lost its offsets from 10 on" in caplog.text) == ([(0, 10)], True)
        site.send(numbered([20, 21]))
        site.run_for(ingester, 1)
    assert site.numbers() == list(range(22))


def test_one_stale_partition_does_not_hold_up_another(tmp_path):
    site = MemorySite(tmp_path / "store", partitions=2, replicas=3)
    site.send(numbered([1]))
    site.backfill()
    site.log.stale_end = LogEnd(0, 0)
    site.send(numbered([2]), partition=1)
    with site.ingester() as ingester:
        site.run_for(ingester, 1)
    assert site.numbers() == [1, 2]


@pytest.mark.parametrize("n_new", [0, 5])
def test_an_unclean_election_doubles_nothing_on_brokers_without_topic_ids(tmp_path, n_new):
    site = MemorySite(tmp_path, replicas=3)
    site.log.topic_id = ""
    site.send(numbered(range(20)))
    with site.ingester() as ingester:
        site.run_for(ingester, 1)
        site.log.truncate(18)
        site.log.elect(2)
        site.send(numbered(range(20, 20 + n_new)))
        site.run_for(ingester, 5)
    assert (site.numbers(), site.scanned()) == (list(range(20 + n_new)), [(0, 18 + n_new)])


def test_a_silent_leader_holds_up_only_its_own_partitions(tmp_path):
    site = MemorySite(tmp_path, partitions=3, replicas=3)
    site.log.leader = 3
    with site.ingester() as ingester:
        site.run_for(ingester, 1)
        site.log.is_silent = True
        site.kafka.logs[site.topic, 2].elect(2)  # which has every partition checked again
        site.run_for(ingester, 4)
        for partition in (1, 2):
            site.send(numbered([partition]), partition=partition)
        site.run_for(ingester, 2)
    assert site.numbers() == [1, 2]
