import gzip

import numpy as np
import pytest

from tests import reference
from tests.datasets import generated
from tests.formats import sample
from tests.helpers import problems, records, refused, stored_bytes
from zoomsvd_stream import Store
from zoomsvd_stream.maintenance.pruning import prune
from zoomsvd_stream.storage import retention
from zoomsvd_stream.storage.lane import Lane
from zoomsvd_stream.storage.writer import Writer

SECOND = 10**9


def feed(store, start, end, width=4, step=1, commits=10):
    """Rows `step` seconds apart."""
    for times in np.array_split(np.arange(start, end, step), commits):
        store["s"].append(generated(len(times), width, seed=int(times[0])), times)


def first_time(store):
    return store.streams()[0].first_time.astype(int) // SECOND


def assert_rows_start_at(stream, time):
    assert stream.reconstruct(time).times[0] == np.datetime64(time, "s")
    with refused("pruned"):
        stream.reconstruct(time - 10**4)


def test_rows_are_pruned_and_then_their_summaries_deleted(store):
    stream, rows = store.stream("s", block_size=100, keep="1000s", keep_summaries="3000s"), generated(8000, 5)
    for start in range(0, 8000, 250):
        stream.append(rows[start : start + 250], start + np.arange(250))
    assert_rows_start_at(stream, 6900)
    assert (first_time(store), store.streams()[0].n_rows) == (4900, 3100)
    reference.assert_within_bound(stream.pca().singular_values_, 0, rows[4900:], center=True)
    assert problems(store) == []


@pytest.mark.parametrize(("width", "block_size", "length"), [(12, 100, 8000), (256, 8, 320)])
def test_a_store_that_is_fed_ten_times_as_long_stops_growing(store, width, block_size, length):
    store.stream("s", block_size=block_size, keep=f"{length // 8}s", keep_summaries=f"{length // 2}s")
    sizes = []
    for start in range(0, 10 * length, length):
        feed(store, start, start + length, width, commits=5)
        sizes.append((stored_bytes(store), len(records(store)), store._database.size_bytes()))
    assert (np.max(sizes[5:], axis=0) <= 1.2 * np.max(sizes[:3], axis=0)).all()
    assert store.streams()[0].n_bytes == pytest.approx(sizes[-1][0], rel=0.1)
    assert problems(store) == []


@pytest.mark.parametrize("settings", [{"keep": "20s"}, {"keep": "20s", "keep_summaries": "40s"}])
def test_a_commit_reads_little_however_long_the_history(store, monkeypatch, settings):
    stream = store.stream("s", block_size=2, **settings)
    feed(store, 0, 2400, width=1)
    groups, group = [], Lane.group
    monkeypatch.setattr(Lane, "group", lambda *arguments: groups.append(arguments) or group(*arguments))
    stream.append([[1.0]], [2399])
    assert groups == []
    stream.append([[1.0]], [2402])
    assert 0 < len(groups) < 60  # of more than 170


def test_age_counts_from_now_if_the_latest_row_is_ahead(store):
    stream = store.stream("s", block_size=10, keep="30s")

    def write(transaction):
        writer = Writer(transaction)
        slot = writer.admit("s", None, 2, None)
        writer.append(slot, np.r_[0:100, 10**6] * SECOND, generated(101, 2))
        writer.flush(now=75 * SECOND)

    store._database.write(write)
    assert_rows_start_at(stream, 40)


def test_a_stream_that_never_fills_a_block(store):
    stream = store.stream("s", keep="1000s", keep_summaries="5000s")
    feed(store, 0, 20_000, step=100, commits=100)
    assert_rows_start_at(stream, 18_900)
    assert first_time(store) == 14_900
    assert problems(store) == []


def test_late_rows_that_are_already_old_do_not_pile_up(store):
    stream = store.stream("s", block_size=50, keep="1000s", keep_summaries="5000s")
    feed(store, 19_900, 20_000)
    feed(store, 0, 3020)
    assert store.streams()[0].n_rows == 120
    feed(store, 16_000, 16_010)
    feed(store, 20_000, 20_100)
    assert (first_time(store), store.streams()[0].n_rows) == (16_000, 210)
    assert_rows_start_at(stream, 19_900)


def test_a_backlog_is_spread_over_commits(store, monkeypatch):
    stream = store.stream("s", block_size=10)
    feed(store, 0, 1005)
    stream.configure(keep_summaries="100s")
    monkeypatch.setattr(retention, "_NODES_PER_PASS", 40)
    firsts = []
    for _ in range(4):
        stream.append(np.ones((1, 4)), [1004])
        firsts.append(first_time(store))
    assert firsts == [400, 800, 900, 900]


def test_a_baseline_outlives_its_rows(store):
    stream = store.stream("s", block_size=100, keep="2000s", keep_summaries="3000s")
    feed(store, 0, 2000)
    stream.fit_baseline("normal")
    stream.watch("normal")
    feed(store, 2000, 9000)
    assert first_time(store) > 2000
    assert len(stream.check("normal", 8000, window=100).alarm_share) == 10
    assert [baseline.watching for baseline in stream.baselines()] == [True]
    assert problems(store) == []


def test_it_goes_on_from_what_format_1_had_pruned(tmp_path):
    (tmp_path / "data.mdb").write_bytes(gzip.decompress((sample.FOLDER / "v1.mdb.gz").read_bytes()))
    with Store(tmp_path) as store:
        store["counted"].append(np.tile(sample.original_rows(), (5, 1)))
        assert store._database.write(lambda transaction: prune(transaction, "counted", 12_900)).n_rows == 12_000
        assert sum(key.startswith(b"S\0\0\0\1f") and len(value) > 4 for key, value in records(store).items()) <= 1
        plant = store["plant °C"]
        plant.configure(keep="1000s", keep_summaries="3000s")
        plant.append(np.ones((1, 5)), [sample.START + 5000])
        assert plant.pca().first_time > np.datetime64(sample.START + 1500, "s")
        assert problems(store) == []
