"""The open block's factor, against the open rows themselves."""

import tempfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zoomsvd_stream import Store
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage import catalog, schema
from zoomsvd_stream.storage.lane import Lane
from zoomsvd_stream.storage.open_factor import folded_summary
from zoomsvd_stream.storage.ranges import StreamReader
from zoomsvd_stream.storage.writer import Writer

BLOCK_SIZE = 450
FACTOR_KEY = schema.stream_prefix(0) + schema.OPEN_FACTOR + bytes([schema.LIVE])


def awkward(seed, n_rows, jitter, n_late, gap_share, silent_until):
    """Times, and rows with a large mean. The third sensor is silent at first, and -1 marks a gap."""
    rng = np.random.default_rng(seed)
    times = np.arange(n_rows) + rng.integers(0, jitter + 1, n_rows)
    times[rng.integers(0, n_rows, n_late)] -= 200
    rows = rng.normal(size=(n_rows, 3)) + 1e6
    rows[rng.random(rows.shape) < gap_share] = rng.choice([np.nan, -1])
    rows[:silent_until, 2] = np.nan
    return times, rows


def live_lane(snapshot):
    return StreamReader(snapshot, catalog.require(snapshot, "s")).lanes[0]


def checked_summary(snapshot):
    """The summary by the stored factor, once it is known to be that of a fold from the start, and that of numpy."""
    lane = live_lane(snapshot)
    summary, block = folded_summary(lane), lane.open_block()
    for stored, refolded in zip(summary, folded_summary(lane, from_start=True), strict=True):
        np.testing.assert_array_equal(stored, refolded)
    rows, gaps = block.rows(0, block.n_rows), block.gaps()
    centred = np.nan_to_num(rows - rows.mean(axis=0))
    assert summary.n_rows == len(rows)
    np.testing.assert_allclose(summary.factor.T @ summary.factor, centred.T @ centred, atol=1e-6)
    np.testing.assert_allclose(summary.mean, rows.mean(axis=0), rtol=1e-14)
    np.testing.assert_array_equal([summary.low, summary.high], [rows.min(axis=0), rows.max(axis=0)])
    assert summary.observed.tolist() == (len(rows) - (np.zeros(3) if gaps is None else gaps.sum(axis=1))).tolist()
    return summary


def write(transaction, times, rows, widths=3):
    """As a commit does. Several may share a transaction, which saves syncing the disk for each."""
    writer = Writer(transaction)
    sensors = ("a", "b", "c")[:widths]
    writer.append(writer.admit("s", sensors, widths, Settings(BLOCK_SIZE, missing=(-1,))), times, rows[:, :widths])
    writer.flush()


@settings(max_examples=30)
@given(
    st.integers(0, 999),
    st.sampled_from([0, 3, 40]),
    st.sampled_from([0, 1, 4]),
    st.sampled_from([0, 0.1, 0.9]),
    st.sampled_from([0, 170, 700]),
    st.booleans(),
    st.lists(st.sampled_from([1, 2, 7, 30, 150]), min_size=1, max_size=5),
)
def test_no_batching_changes_the_summary(seed, jitter, n_late, gap_share, silent_until, starts_narrow, sizes):
    times, rows = awkward(seed, 800, jitter, n_late, gap_share, silent_until)

    def in_batches(sizes, transaction):
        ends = np.minimum(np.cumsum(np.resize(sizes, 800)), 800)
        for start, end in zip([0, *ends], np.unique(ends), strict=False):
            write(transaction, times[start:end], rows[start:end], 2 if starts_narrow and end <= silent_until else 3)
            lane = live_lane(transaction)
            if lane.state.n_open > 140 and len(lane.definition.sensors) == 3 and (end - start > 2 or not end % 23):
                checked_summary(transaction)
        return checked_summary(transaction)

    found = []
    for batching in (sizes, [800]):
        with tempfile.TemporaryDirectory() as folder, Store(folder) as store:
            found.append(store._database.write(lambda transaction, sizes=batching: in_batches(sizes, transaction)))
    for batched, whole in zip(*found, strict=True):
        np.testing.assert_array_equal(batched, whole)


def test_a_late_first_value_fills_the_folded_rows_anew(store):
    """The first 128 rows are folded, and the third sensor's first value comes in the 141st."""
    times, rows = awkward(0, 150, 0, 0, 0, 140)
    store._database.write(lambda transaction: write(transaction, times, rows))
    store._database.write(lambda transaction: write(transaction, np.array([135]), np.full((1, 3), 1e6 + 9)))
    with store._database.read() as snapshot:
        assert checked_summary(snapshot).mean[2] > 1e6 + 8


@pytest.fixture
def stream(store):
    """Two sealed blocks, and 300 open rows that came ten at a time. In those, the last sensor is held."""
    times, rows = awkward(0, 2 * BLOCK_SIZE + 300, 0, 0, 0, 0)
    rows[2 * BLOCK_SIZE :, 2] = np.nan
    stream = store.stream("s", ["a", "b", "c"], block_size=BLOCK_SIZE, time_unit="ns", tolerance=0)
    stream.append(rows[:900], times[:900])
    for start in range(900, len(rows), 10):
        stream.append(rows[start : start + 10], times[start : start + 10])
    return stream


def test_a_query_of_the_open_block_does_not_read_the_folded_rows(stream):
    rows = stream.reconstruct().rows[:, :2]
    first_chunk = schema.stream_prefix(0) + schema.OPEN_ROWS + b"\0" + schema.OPEN_ROWS_KEY.pack(0, 3)
    stream._database.write(lambda transaction: (transaction.require(first_chunk), transaction.delete(first_chunk)))
    expected = np.linalg.svd(rows, compute_uv=False)
    np.testing.assert_allclose(stream.svd(k=2, sensors=["a", "b"], compute_u=False).s, expected, rtol=1e-8)


def test_a_query_of_many_windows_reads_the_open_rows_once(stream, monkeypatch):
    read, open_rows = [], Lane.open_rows
    monkeypatch.setattr(Lane, "open_rows", lambda lane: read.append(lane) or open_rows(lane))
    assert len(stream.similar(1000, 1040, top=3)) == 3
    assert len(read) == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda stream: stream.erase(950, 960),
        lambda stream: stream.erase(950, 960, ["a"]),
        lambda stream: stream.erase(890, 900, ["c"]),  # the value that the open rows hold
        lambda stream: stream.configure(missing=[5.0]),
        lambda stream: stream.append(np.ones((150, 3)), range(1200, 1350)),  # seals the block
    ],
)
def test_the_factor_goes_with_the_rows_that_it_was_made_of(stream, change):
    with stream._database.read() as snapshot:
        assert snapshot.get(FACTOR_KEY)
    change(stream)
    with stream._database.read() as snapshot:
        assert snapshot.get(FACTOR_KEY) is None


def test_verify_finds_a_factor_that_is_not_of_the_open_rows(stream):
    def spoil(transaction):
        transaction.put(FACTOR_KEY, transaction.require(FACTOR_KEY)[:-24].tobytes() + np.full(3, 9.0).tobytes())

    stream._database.write(spoil)
    (problem,) = verify(stream._database.path).problems
    assert "factor of its open rows" in problem
