"""What the model of test_history_against_model.py leaves out: costs, odd blocks, kills and what is remembered."""

import gzip
import signal
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests import reference
from tests.datasets import generated
from tests.formats import sample
from tests.helpers import problems, records, refused, stored_bytes
from zoomsvd_stream import Store
from zoomsvd_stream.maintenance import erasing
from zoomsvd_stream.maintenance.pruning import prune
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.monitoring import watching
from zoomsvd_stream.storage import catalog, lane, schema
from zoomsvd_stream.storage.erasures import load_erasures, without_erased


def erase(store, start, end, sensors=None, name="s", **options):
    return erasing.erase(store._database, name, start, end, sensors, **options).n_rows


def prune_before(store, before, name="s"):
    return store._database.write(lambda transaction: prune(transaction, name, before)).n_rows


def assert_sound(store):
    assert problems(store) == []


def assert_pca_of(stream, rows):
    answer = stream.pca(k=3)
    reference.assert_within_bound(answer.singular_values_, answer.error_bound, rows, center=True)
    return answer.error_bound


def test_row_numbers_neither_shift_nor_come_again(store):
    stream, rows = store.stream("s", block_size=10, energy=1), generated(100, 3)
    stream.append(rows[:45])
    assert (erase(store, 5, 25), erase(store, 38, None), erase(store, 38, None)) == (20, 7, 0)
    stream.append(rows[45:50])
    numbers = np.r_[0:5, 25:38, 45:50]
    assert_array_equal(stream.reconstruct().times, numbers)
    assert_array_equal(stream.reconstruct().rows, rows[numbers])
    assert erase(store, None, None) == 23
    assert (store.streams()[0].n_rows, store.streams()[0].last_time) == (0, None)
    stream.append(rows[50:])
    assert_array_equal(stream.reconstruct().times, np.arange(50, 100))
    assert_sound(store)


@pytest.mark.parametrize("settings", [{}, {"energy": 1}, {"tolerance": 0.01}])
@pytest.mark.parametrize("sensors", [None, ["s1"]])
def test_a_wild_reading_leaves_no_trace_in_the_gaps_that_it_filled(store, settings, sensors):
    rows = generated(1050, 6)
    rows[198, 1], rows[199:, 1] = 9999, np.nan
    stream = store.stream("s", block_size=100, **settings)
    stream.append(rows)
    before = stream.reconstruct(197, 198).rows[0, 1]
    assert erase(store, 198, 199, sensors) == 1
    stream.append(rows[-60:])
    assert_allclose(stream.reconstruct(199, fill=True).rows[:, 1], before, atol=0.02)
    assert stream.describe().max[1] < np.nanmax(rows[:198, 1]) + 1
    assert_sound(store)


def test_only_a_factored_block_that_is_cut_adds_to_the_bound(store):
    stream, rows = store.stream("s", block_size=100), generated(2000, 8)
    stream.append(rows)
    erase(store, 100, 300)
    assert assert_pca_of(stream, np.delete(rows, np.r_[100:300], 0)) == 0
    erase(store, 1000, 1200, ["s2"])
    rows[1000:1200, 2] = rows[999, 2]
    assert assert_pca_of(stream, np.delete(rows, np.r_[100:300], 0)) == 0
    erase(store, 450, 460)
    rows = np.delete(rows, np.r_[100:300, 450:460], 0)
    assert assert_pca_of(stream, rows) > 0
    assert prune_before(store, 900) == 690
    assert assert_pca_of(stream, rows) > 0
    assert stream.describe(400, 500).count == 90


def test_rewriting_again_and_again_adds_no_error_and_no_bytes(store):
    stream, rows = store.stream("s", block_size=500, tolerance=0.05), generated(5000, 8)
    stream.append(rows)
    before = stream.reconstruct(700, 1000)
    erase(store, 500, 501)
    size = stored_bytes(store)
    for row in range(501, 560):
        erase(store, row, row + 1)
    after = stream.reconstruct(700, 1000)
    assert_array_equal(after.rows, before.rows)
    assert (after.error <= 0.05).all()
    assert stored_bytes(store) < size + 60 * 100  # the erasures that are remembered
    assert_sound(store)


def test_a_long_range_is_erased_unread_and_its_bytes_are_freed(store, monkeypatch):
    store.stream("s", block_size=50).append(generated(30_000, 8))
    monkeypatch.setattr(erasing, "_STEP_CELLS", 100_000)
    size, decoded, decode = stored_bytes(store), [], lane.decode_block
    monkeypatch.setattr(lane, "decode_block", lambda record: decoded.append(decode(record)) or decoded[-1])
    assert erase(store, 25, 29_975) == 29_950
    assert {int(block.times()[0]) // 50 for block in decoded} == {0, 599}
    assert stored_bytes(store) < size / 10
    assert_sound(store)


def test_one_block_is_rewritten_with_only_its_ancestors(store):
    store.stream("s", block_size=2, energy=1).append(generated(2 * 8**3, 3))
    before = records(store)
    erase(store, 500, 501)
    changed = [key[5:6] for key, value in records(store).items() if before.get(key) != value]
    assert changed.count(schema.INDEX) == 4
    assert len(changed) <= 2 + 4 * 5  # at each level: the index, and for each tape a record and a count of freed bytes


def test_pruned_blocks_go_whole_or_not_at_all(store):
    stream, rows = store.stream("s", block_size=100), generated(1500, 4)
    stream.append(rows)
    prune_before(store, 1000)
    before = records(store)
    for sensors in (None, ["s0"]):
        for dry_run in (False, True):
            with refused("pruned", "from row 200 to row 299 were pruned.*erase all of them, or none"):
                erase(store, 250, 1400, sensors, dry_run=dry_run)
    assert erase(store, 200, 1450, dry_run=True) == 1250
    assert records(store) == before
    assert erase(store, 200, 900) == 700
    assert assert_pca_of(stream, np.delete(rows, np.r_[200:900], 0)) == 0
    erase(store, 0, 200, ["s0"])
    assert stream.describe(0, 200).left_out == ["s0"]
    assert_sound(store)


@pytest.mark.parametrize("energy", [0.98, 1])
def test_wide_blocks(store, energy):
    stream, rows = store.stream("s", block_size=40, energy=energy), generated(1100, 256)
    stream.append(rows)
    assert prune_before(store, 320) == 320
    with refused("pruned", "from row 0 to row 319"):
        erase(store, 0, 40)
    erase(store, 400, 450)
    erase(store, 1000, 1010)
    kept = np.delete(rows, np.r_[400:450, 1000:1010], 0)
    assert (assert_pca_of(stream, kept) == 0) == (energy == 1)
    assert prune_before(store, 640) == 270
    assert_pca_of(stream, kept)
    erase(store, 0, 320, ["s0"])
    assert stream.describe(0, 320).left_out == ["s0"]
    assert erase(store, 0, 640) == 590
    assert_pca_of(stream, kept[590:])
    assert_sound(store)


def test_every_stream_of_format_1_can_be_erased(tmp_path):
    (tmp_path / "data.mdb").write_bytes(gzip.decompress((sample.FOLDER / "v1.mdb.gz").read_bytes()))
    with Store(tmp_path) as store:
        erase(store, 100, 1050, name="counted")
        assert_pca_of(store["counted"], np.delete(sample.original_rows(), np.r_[100:1050], 0))
        for info in store.streams():
            stream, start = store[info.name], 1050 if info.name == "counted" else None
            times = stream.reconstruct(start).times
            first, last = times[len(times) // 3], times[-2]
            erase(store, first, last, name=info.name)
            assert_array_equal(stream.reconstruct(start).times, times[(times < first) | (times >= last)])
        assert_sound(store)
        for info in store.streams():
            assert erase(store, None, None, name=info.name) == info.n_rows
        assert_sound(store)


def test_rows_are_live_again_once_a_wrong_clocks_rows_are_erased(store):
    stream = store.stream("s", block_size=10, time_unit="ns")
    stream.append(generated(20, 2), np.r_[0:18, 5000, 9000])
    erase(store, 15, None, now=100)
    stream.append(generated(10, 2), np.arange(20, 30))
    with store._database.read() as snapshot:
        definition = catalog.require(snapshot, "s")
        assert catalog.State.load(snapshot, definition).lanes[schema.LATE].n_blocks == 0
        erasures = load_erasures(snapshot, definition)
    times = np.array([14, 15, 99, 100, 4999, 5000, 5001, 9000, 9001])
    assert without_erased(erasures, times, np.ones((9, 2)), ["s0", "s1"])[0].tolist() == [14, 100, 4999, 5001, 9001]


def test_corrected_rows_can_be_appended(store):
    stream = store.stream("s", block_size=10, energy=1)
    stream.append(np.ones((30, 1)), np.arange(30))
    erase(store, 5, 8)
    stream.append([[2.0]] * 3, [5, 6, 7])
    assert stream.reconstruct(4, 9).rows.ravel().tolist() == [1, 2, 2, 2, 1]


def test_a_watch_forgets_the_latest_values_only_if_they_are_erased(store):
    stream = store.stream("s", time_unit="ns")
    stream.append(generated(2500, 3), np.arange(2500))
    stream.fit_baseline("normal")
    stream.watch("normal")

    def watch(transaction, *scored):
        definition = catalog.require(transaction, "s")
        (found,) = watching.watches(transaction, definition)
        if scored:
            watching.observe(transaction, definition, found, *scored)
        return found.memory

    store._database.write(lambda transaction: watch(transaction, np.array([2499]), np.full((1, 3), 9999.0)))
    erase(store, 0, 10)
    assert store._database.write(watch) is not None
    erase(store, 2499, None)
    assert store._database.write(watch) is None


KILLED = """
import os, signal, sys
from zoomsvd_stream import Store
from zoomsvd_stream.maintenance import erasing
from zoomsvd_stream.storage.database import Database

path, work, commits = sys.argv[1], sys.argv[2], iter(range(int(sys.argv[3])))
write, erasing._STEP_CELLS = Database.write, 10_000

def work_and_die(work, transaction):
    result = work(transaction)
    if next(commits, None) is None:
        os.kill(os.getpid(), signal.SIGKILL)
    return result

store = Store(path)
Database.write = lambda database, work: write(database, lambda transaction: work_and_die(work, transaction))
exec(work)
"""


def kill_in_commit(store, number, work):
    """Another process does some work on the store, and is killed just before it commits for that time."""
    child = subprocess.run([sys.executable, "-c", KILLED, store._database.path, work, str(number)], check=False)
    assert child.returncode == -signal.SIGKILL
    assert verify(store._database.path).problems == []


@pytest.mark.parametrize(("commit", "again"), [(0, (150, 900)), (2, (150, 900)), (5, (5000, 6000))])
def test_a_killed_erasure_is_finished_by_the_next(store, commit, again):
    rows = generated(2050, 3)
    rows[900:, 1] = np.nan
    stream = store.stream("s", block_size=50, energy=1)
    stream.append(rows)
    kill_in_commit(store, commit, "erasing.erase(store._database, 's', 150, 900)")
    assert store.streams()[0].n_rows == {0: 2050, 2: 1400, 5: 1300}[commit]
    stream.append(rows[-120:])
    erase(store, *again)
    rows[900:, 1] = rows[149, 1]
    assert_array_equal(stream.reconstruct(fill=True).rows, np.vstack([rows[:150], rows[900:], rows[-120:]]))
    assert_sound(store)


def test_an_unfinished_erasure_that_pruning_has_overtaken_says_so_once(store):
    store.stream("s", block_size=50).append(generated(2000, 3))
    kill_in_commit(store, 1, "erasing.erase(store._database, 's', 100, 925)")
    prune_before(store, 1000)
    with refused("pruned", "only partly done"):
        erase(store, 100, 950)
    assert erase(store, 100, 950) == 550


def test_pruning_behind_an_unfinished_erasure_does_not_stop_it(store):
    store.stream("s", block_size=50).append(generated(2000, 3))
    kill_in_commit(store, 1, "erasing.erase(store._database, 's', 125, 925, ['s0'])")
    prune_before(store, 200)
    erase(store, 5000, None)
    assert store["s"].describe(200, 925).left_out == ["s0"]


def test_a_kill_during_retention_keeps_nothing_of_its_commit(store):
    store.stream("s", block_size=50, keep="200s", keep_summaries="400s").append(generated(500, 3), np.arange(500))
    before = records(store)
    kill_in_commit(store, 0, "store['s'].append([[1, 2, 3]] * 500, range(500, 1000))")
    assert records(store) == before


@pytest.mark.parametrize("kind", [schema.FACTOR_TAPE, schema.INDEX, schema.ERASURE, schema.ERASE_JOB, schema.FREED])
def test_verify_finds_a_record_that_is_wrong_or_unused(store, kind):
    store.stream("s", block_size=50).append(generated(500, 3))
    erase(store, 10, 20)
    key = schema.stream_prefix(0) + kind + bytes([0] + [9] * 9) * (kind != schema.ERASE_JOB)
    if kind == schema.FREED:
        key = next(key for key in records(store) if key[5:6] == schema.FACTOR_TAPE and key.endswith(kind))
    store._database.write(lambda transaction: transaction.put(key, b"\0\0\0\1"))
    assert len(problems(store)) == 1
