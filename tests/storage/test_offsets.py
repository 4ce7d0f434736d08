"""Interval sets beside Python's sets, and the record of each partition in a real store."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from zoomsvd_stream import Store
from zoomsvd_stream.storage import offsets
from zoomsvd_stream.storage.offsets import Intervals, Progress, Source, SourceInfo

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


def saved(database, topic_id):
    """Offsets 0-9 and 20-29 of 35 have been read."""
    progress = Progress("t", 0, topic_id, Intervals([0, 10, 20, 30]), reached=30, high=35, rejected=2, lost=1)
    database.write(lambda transaction: offsets.save(transaction, progress))
    return progress


def reconciled(database, before, topic_id, high):
    return database.write(lambda transaction: offsets.reconcile(transaction, before, Source("t", 0, topic_id), high))


def test_sources_lists_each_partition_with_its_counts(database):
    saved(database, "a")
    database.write(lambda transaction: offsets.save(transaction, Progress("s", 300, "")))
    with database.read() as snapshot:
        assert offsets.sources(snapshot) == [
            SourceInfo("s", 300, [], lag=0, unread=0, rejected=0, lost=0),
            SourceInfo("t", 0, [(0, 10), (20, 30)], lag=5, unread=15, rejected=2, lost=1),
        ]


@pytest.mark.parametrize(
    ("stored_id", "seen_id", "high", "edges", "lost", "news"),
    [
        ("a", "a", 30, [0, 10, 20, 30], 1, None),
        ("", "a", 99, [0, 10, 20, 30], 1, None),  # the broker was upgraded
        ("a", "", 99, [0, 10, 20, 30], 1, None),
        ("a", "b", 99, [], 6, "made anew, with at least 5 offsets unread"),
        ("", "", 25, [], 6, "made anew"),
        ("a", "a", 25, [0, 10, 20, 25], 6, "lost its offsets from 25 on"),
    ],
)
def test_offsets_that_the_log_will_use_again_leave_the_set(database, stored_id, seen_id, high, edges, lost, news):
    progress, told = reconciled(database, saved(database, stored_id), seen_id, high)
    with database.read() as snapshot:
        assert offsets.load(snapshot, "t", 0).scanned.edges == edges
    assert (progress.topic_id, progress.lost, progress.rejected) == (seen_id or stored_id, lost, 2)
    assert told is None if news is None else news in told


def test_a_reader_with_old_news_does_not_undo_anothers_work(database):
    before = Progress("t", 0, "")
    saved(database, "new")
    progress, told = reconciled(database, before, "old", 3)
    assert (progress.topic_id, progress.scanned.edges, told) == ("new", [0, 10, 20, 30], None)
