"""What is left out of a store to save space changes no answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests import reference
from tests.datasets import generated
from zoomsvd_stream import Store
from zoomsvd_stream._ext.kernels.sparse_rows import expand, shorter_form
from zoomsvd_stream.maintenance.pruning import prune
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.storage import catalog, schema
from zoomsvd_stream.storage.ranges import StreamReader


def stored_bytes(store, letter):
    with store._database.read() as snapshot:
        return sum(len(value) for _, value in snapshot.scan(catalog.require(snapshot, "s").prefix + letter))


def held(n_rows, n_sensors):
    """Each sensor takes a new value every 50 rows, at its own time."""
    steps = (np.arange(n_rows)[:, None] + np.arange(n_sensors)) // 50
    return np.take_along_axis(generated(n_rows, n_sensors).round(1), steps, axis=0)


def test_a_node_over_lossless_blocks_has_one_summary(tmp_path):
    rows = generated(700, 4)
    with Store(tmp_path) as store:
        store.stream("s", block_size=10, energy=1).append(rows)
        with store._database.read() as snapshot:
            (lane,) = StreamReader(snapshot, catalog.require(snapshot, "s")).lanes
            top = lane.roots()[0]
            assert (top.level, top.factor_size, lane.children(top)[0].factor_size) == (2, 1, 1)
        answer = store["s"].svd(k=4)
    np.testing.assert_allclose(answer.U * answer.s @ answer.Vt, rows, atol=1e-11)


@pytest.mark.parametrize("sensor_is_added", [False, True])
def test_lossless_blocks_smaller_than_their_summaries_store_none_and_pruning_loses_nothing(tmp_path, sensor_is_added):
    rows = held(1000, 120)
    with Store(tmp_path) as store:
        stream = store.stream("s", block_size=100, energy=1)
        stream.append(rows[:700])
        assert stored_bytes(store, schema.SUMMARY_TAPE) == 0
        names = stream.sensors
        if sensor_is_added:  # so the blocks' parent has no summary either
            stream.append(np.c_[rows[700:], np.ones(300)], sensors=[*names, "added"])
        else:
            stream.append(rows[700:])
        cut = stream.pca(150, 950, k=5, sensors=names)
        assert cut.error_bound == 0
        reference.assert_within_bound(cut.singular_values_, 0, rows[150:950], center=True)
        assert store._database.write(lambda writing: prune(writing, "s", 1000)).n_rows == 1000
        reference.assert_within_bound(stream.pca(k=5, sensors=names).singular_values_, 0, rows, center=True)
    assert verify(tmp_path).problems == []


@pytest.mark.parametrize("rows_a_commit", [1, 150])
def test_open_rows_that_are_mostly_gaps_are_small(tmp_path, rows_a_commit):
    rows = np.where(np.eye(150, 400, dtype=bool) | np.eye(150, 400, 250, dtype=bool), generated(150, 400), np.nan)
    with Store(tmp_path) as store:
        for start in range(0, 150, rows_a_commit):
            store.stream("s").append(rows[start : start + rows_a_commit])
        assert stored_bytes(store, schema.OPEN_ROWS) < rows.nbytes / 50
        store["s"].append(generated(2, 400))  # a dense record among the sparse ones
        found = store["s"].reconstruct()
        expected = np.vstack([rows, generated(2, 400)])
        np.testing.assert_array_equal(found.rows[~np.isnan(expected)], expected[~np.isnan(expected)])
        np.testing.assert_array_equal(store["s"].pca(k=1).coverage, np.isfinite(expected).mean(axis=0))


@given(arrays(np.uint64, st.tuples(st.integers(1, 9), st.integers(1, 30)), fill=st.just(0x7FF8 << 48)))
def test_any_open_rows_come_back_bit_for_bit(cells):
    chunk, width = cells.tobytes(), cells.shape[1]
    record = shorter_form(chunk, width)
    if record != chunk:
        assert len(record) % 2
        assert len(record) <= len(chunk) / 2
        assert expand(record, width) == chunk


@pytest.mark.parametrize("record", [b"", b"\2\0" + bytes(11), b"\1\0\3\0" + bytes(9)])
def test_damaged_open_rows_are_refused(record):
    with pytest.raises(ValueError, match="open rows have"):
        expand(record, 3)
