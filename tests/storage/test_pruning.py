import numpy as np
import pytest

from tests import reference
from tests.datasets import generated
from tests.helpers import refused
from zoomsvd_stream.maintenance.pruning import prune
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.storage import catalog


def pruned(store, before, name="s"):
    return store._database.write(lambda transaction: prune(transaction, name, before))


def test_pca_still_answers_widened_to_whole_blocks_and_u_does_not(store):
    rows = generated(9050, 30)
    stream = store.stream("s", block_size=100)
    stream.append(rows[:7050])
    recent = stream.svd(6700, 7000, k=3)
    assert pruned(store, 6750).n_rows == 6700
    assert pruned(store, 6750) == (0, 0)
    stream.append(rows[7050:])  # gives parents to pruned blocks

    for answer in (stream.pca(150, 6420), stream.svd(150, 6420, compute_u=False)):
        assert (answer.widened, answer.first_time, answer.last_time, answer.error_bound) == (True, 100, 6499, 0)
    reference.assert_within_bound(stream.pca(150, 6420).singular_values_, 0, rows[100:6500], center=True)
    reference.assert_within_bound(stream.pca().singular_values_, 0, rows, center=True)
    assert not stream.pca(100, 6750).widened
    for ask in (stream.svd, stream.reconstruct):
        for span in ((None, None), (6699, 7000), (10, 20)):
            with refused("pruned"):
                ask(*span)
    np.testing.assert_array_equal(stream.svd(6700, 7000, k=3).U, recent.U)
    assert verify(store._database.path).problems == []


def test_late_blocks_are_pruned_by_their_times(store):
    stream = store.stream("s", block_size=50, time_unit="ns")
    for first in (1000, 500, 0, 700):
        stream.append(generated(100, 4), first + np.arange(100))
    assert pruned(store, 600).n_rows == 200
    assert stream.svd(700).n_rows == 200
    stream.append(generated(100, 4), 200 + np.arange(100))
    assert stream.svd(200, 300).n_rows == 100


@pytest.mark.parametrize("first_prune", [0, 130])
def test_wide_blocks_are_pruned_a_parent_at_a_time(store, first_prune):
    rows = generated(1100, 256)
    stream = store.stream("s", block_size=40)
    stream.append(rows[:200])
    assert pruned(store, first_prune).n_rows == first_prune // 40 * 40
    stream.append(rows[200:])
    assert stream.pca(10, 50).widened == bool(first_prune)
    assert pruned(store, 900).n_rows + first_prune // 40 * 40 == 640
    answer = stream.pca(330, 350, k=5)
    assert (answer.first_time, answer.last_time) == (320, 639)
    reference.assert_within_bound(answer.singular_values_, 0, rows[320:640], center=True)
    assert stream.svd(640, k=2).n_rows == 460
    assert verify(store._database.path).problems == []


def test_pruned_space_is_reused(store):
    stream, rows = store.stream("s", energy=1), generated(20_000, 10)
    for count in range(1, 13):
        before = store.streams()[0].n_bytes
        stream.append(rows)
        added = store.streams()[0].n_bytes - before
        assert pruned(store, count * len(rows)).n_bytes > 0.95 * added > rows.nbytes / 2
    assert store._database.size_bytes() < 3 * rows.nbytes
    assert store.streams()[0].n_bytes < rows.nbytes / 4


def test_a_dropped_stream_leaves_nothing_and_its_name_is_free(store):
    for name in ("kept", "s"):
        store.stream(name, block_size=10).append(generated(95, 3))
    store._database.write(lambda transaction: catalog.drop(transaction, "s"))
    assert [info.name for info in store.streams()] == ["kept"]
    with store._database.read() as snapshot:
        assert not any(snapshot.scan(b"S\0\0\0\1"))
    store.stream("s", block_size=7).append([[1.0]])
    report = verify(store._database.path)
    assert (report.problems, report.n_rows) == ([], 96)
