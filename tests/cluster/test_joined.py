"""A compressed stream in two stores, answered from excerpts of both, beside numpy on the original rows."""

from contextlib import ExitStack

import numpy as np
import pytest

from tests.cluster.nodes import SENSORS, rows_of
from zoomsvd_stream import Store
from zoomsvd_stream.budget import UNLIMITED
from zoomsvd_stream.consumers.cluster.routing.excerpt import Depth, Replay, TooShallowError, excerpt
from zoomsvd_stream.consumers.cluster.routing.joined import join
from zoomsvd_stream.errors import TooLargeError
from zoomsvd_stream.protocol.operations import OPERATIONS

TIMES, ROWS = rows_of("pump", 0, 200_050)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """They have the rows in turn, and the sensors in opposite orders."""
    with ExitStack() as stack:
        stores = [stack.enter_context(Store(tmp_path_factory.mktemp("partition"))) for _ in range(2)]
        stores[0].stream("pump", SENSORS, block_size=100).append(ROWS[::2], TIMES[::2])
        stores[1].stream("pump", SENSORS[::-1], block_size=100).append(ROWS[1::2, ::-1], TIMES[1::2])
        yield stores


def ask(stores, depth, op, start, end, *, max_bytes=2**28, **arguments):
    parts = []
    for store in stores:
        with store._database.read() as snapshot:
            parts.append(Replay(excerpt(snapshot, UNLIMITED, "pump", depth, start, end, max_bytes)))
    context = join("pump", parts, UNLIMITED)
    return OPERATIONS[op].compute(context, start=start, end=end, **arguments)


@pytest.mark.parametrize(("start", "stop"), [(0, 200_049), (1234, 98_765), (5010, 5050)])
def test_answers_are_within_their_bounds(stores, start, stop):
    rows, span = ROWS[start:stop], (TIMES[start], TIMES[stop])
    expected = np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False)
    pca = ask(stores, Depth.SUMMARIES, "pca", *span, k=4)
    assert (pca.n_rows, pca.sensors) == (len(rows), SENSORS)
    assert np.linalg.norm(pca.singular_values_ - expected) <= pca.error_bound + 1e-7
    svd = ask(stores, Depth.RANGE, "svd", *span, k=4, center=True)
    assert 0 < np.linalg.norm(svd.U * svd.s @ svd.Vt + svd.mean - rows) <= svd.error_bound * (1 + 1e-9)
    np.testing.assert_array_equal(svd.times, TIMES[start:stop])


def test_only_what_a_query_needs_is_sent(stores):
    span = TIMES[1234], TIMES[198_765]
    assert ask(stores, Depth.SUMMARIES, "pca", *span, max_bytes=500_000).n_rows == 198_765 - 1234
    with pytest.raises(TooShallowError):
        ask(stores, Depth.SUMMARIES, "reconstruct", *span)
    with pytest.raises(TooLargeError, match="on several partitions"):
        ask(stores, Depth.RANGE, "reconstruct", *span, max_bytes=500_000)
    windows = ask(stores, Depth.RANGE, "timeline", TIMES[1000], TIMES[5000], window="1000s", max_bytes=500_000)
    assert windows.n_rows.tolist() == [1000] * 4


def test_a_wild_reading_is_found_from_the_summaries_alone(tmp_path):
    rows = ROWS[:5000].copy()
    rows[1001, 0] = 1e6
    with Store(tmp_path / "first") as first, Store(tmp_path / "second") as second:
        first.stream("pump", SENSORS, block_size=100).append(rows[::2], TIMES[:5000:2])
        second.stream("pump", SENSORS[::-1], block_size=100).append(rows[1::2, ::-1], TIMES[1:5000:2])
        for start, expected in [(0, [SENSORS[:1]]), (1001, [SENSORS[:1]]), (1002, [])]:
            warnings = ask([first, second], Depth.SUMMARIES, "pca", TIMES[start], TIMES[4950]).warnings
            assert [warning.sensors for warning in warnings if warning.code == "outlier"] == expected


def test_open_rows_that_have_a_factor_are_sent_with_the_summaries(tmp_path):
    rows = ROWS[:4800]
    with Store(tmp_path / "first") as first, Store(tmp_path / "second") as second:
        for store, order, turn in [(first, 1, 0), (second, -1, 1)]:
            stream = store.stream("pump", SENSORS[::order])
            for some in np.split(np.arange(turn, len(rows), 2), 24):
                stream.append(rows[some, ::order], TIMES[some])
        pca = ask([first, second], Depth.SUMMARIES, "pca", None, None, k=4)
    np.testing.assert_allclose(pca.singular_values_, np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False))
