"""Interval sets beside Python's sets, and the record of each partition in a real store."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from zoomsvd_stream import Store
from zoomsvd_stream.storage import offsets
from zoomsvd_stream.storage.offsets import InputPartition, Intervals, LogEnd, PartitionInfo, PartitionProgress

ends = st.integers(0, 20)


@given(st.lists(st.tuples(st.booleans(), ends, ends)), ends, ends)
def test_intervals_behave_as_a_set(changes, start, end):
    intervals, model = Intervals(), set()
    for adding, first, last in changes:
        (intervals.add if adding else intervals.remove)(first, last)
        (model.update if adding else model.difference_update)(range(first, last))
    assert intervals.edges == sorted(set(intervals.edges)), "intervals that touch are joined"
    assert {offset for offset in range(22) if offset in intervals} == model
    outside = [offset for offset in range(start, end) if offset not in model]
    assert [offset for gap in intervals.gaps(start, end) for offset in range(*gap)] == outside
    assert all(first < last for first, last in intervals.gaps(start, end))
    assert intervals.count_outside(start, end) == len(outside)
    assert intervals.next_outside(start) == min(set(range(start, 22)) - model)


@pytest.fixture
def database(tmp_path):
    with Store(tmp_path / "store") as store:
        yield store._database


def saved(database, topic_id, partition=0):
    """Offsets 0-9 and 20-29 of 35 have been read."""
    scanned = Intervals([0, 10, 20, 30])
    progress = PartitionProgress("t", partition, topic_id, 0, scanned, reached=30, high=35, rejected=2, lost=1, epoch=3)
    database.write(lambda transaction: offsets.save(transaction, progress))
    return progress


def reconciled(database, topic_id, end, rewritten_from=None, before=None):
    source = InputPartition("t", 0, topic_id)

    def work(transaction):
        return offsets.reconcile(transaction, before or offsets.load(transaction, source), source, end, rewritten_from)

    return database.write(work)


def listed(database):
    with database.read() as snapshot:
        return offsets.partitions(snapshot)


def test_each_partition_is_listed_with_its_counts(database):
    saved(database, "a")
    database.write(lambda transaction: offsets.save(transaction, PartitionProgress("s", 300, "")))
    assert listed(database) == [
        PartitionInfo("s", 300, lag=0, unread=0, rejected=0, lost=0),
        PartitionInfo("t", 0, lag=5, unread=10, rejected=2, lost=1),
    ]


@pytest.mark.parametrize(
    ("stored_id", "seen_id", "high", "rewritten_from", "edges", "lost", "news"),
    [
        ("a", "a", 30, None, [0, 10, 20, 30], 1, None),
        ("", "a", 99, None, [0, 10, 20, 30], 1, None),  # the broker was upgraded
        ("a", "", 99, None, [0, 10, 20, 30], 1, None),
        ("a", "b", 99, None, [], 6, "made anew, or is on another cluster, with at least 5 offsets unread"),
        ("", "", 25, None, [0, 10, 20, 25], 6, "lost its offsets from 25 on"),  # says a later leader
        ("a", "a", 25, None, [0, 10, 20, 25], 6, "lost its offsets from 25 on"),
        ("a", "a", 25, 22, [0, 10, 20, 22], 6, "lost its offsets from 22 on"),
        ("a", "a", 99, 7, [0, 7], 6, "lost its offsets from 7 on"),
    ],
)
def test_offsets_that_the_log_uses_again_leave_the_set(
    database, stored_id, seen_id, high, rewritten_from, edges, lost, news
):
    saved(database, stored_id)
    progress, told = reconciled(database, seen_id, LogEnd(high, 4), rewritten_from)
    with database.read() as snapshot:
        assert offsets.load(snapshot, InputPartition("t", 0, seen_id)) == progress
    assert (progress.topic_id, progress.scanned.edges, progress.epoch) == (seen_id or stored_id, edges, 4)
    assert [(info.lost, info.rejected) for info in listed(database)] == [(lost, 2)]
    assert told is None if news is None else news in told


def test_without_a_topic_id_or_a_later_leader_a_shorter_log_is_a_new_topic(database):
    saved(database, "")
    progress, told = reconciled(database, "", LogEnd(25, 0), None)
    assert (progress.scanned.edges, "made anew" in told) == ([], True)
    assert [(info.lost, info.rejected) for info in listed(database)] == [(6, 2)]


def test_a_topic_made_anew_with_fewer_partitions_has_lost_the_lag_of_all(database):
    for partition in range(2):
        saved(database, "old", partition)
    reconciled(database, "new", LogEnd(0))
    assert [(info.lag, info.unread, info.lost) for info in listed(database)] == [(0, 0, 6)] * 2


def test_a_reader_with_old_news_does_not_undo_anothers_work(database):
    before = saved(database, "a")
    reconciled(database, "a", LogEnd(99, 4), 25)
    progress, told = reconciled(database, "a", LogEnd(99, 4), 5, before)
    assert (progress.scanned.edges, told) == ([0, 10, 20, 25], None)
