"""A mixed block's part of U, beside the product of the rows that it never builds."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.datasets import generated
from tests.factors.nasty import nasty_rows
from tests.factors.test_stored_values import stream_of
from zoomsvd_stream.factors.block import Projection
from zoomsvd_stream.factors.codecs.mixed import project_together
from zoomsvd_stream.storage import catalog
from zoomsvd_stream.storage.ranges import Span, StreamReader

N_ROWS = 300
KINDS = ["stuck", "pump", "constant", "rain", "counter"]


@pytest.fixture(scope="module", params=[5, 90], ids=["narrow", "wider than our own kernels"])
def block(request):
    factored = generated(N_ROWS, request.param) + np.random.default_rng(0).normal(size=(N_ROWS, request.param))
    factored[[1, 31, 32, 200], [0, 1, 1, 2]] = 9999
    rows = np.column_stack([factored, nasty_rows(KINDS, N_ROWS, 0), np.full(N_ROWS, np.nan)])
    with stream_of(rows, block_size=N_ROWS) as stream, stream._database.read() as snapshot:
        (piece,) = StreamReader(snapshot, catalog.require(snapshot, "s")).pieces(Span(0, N_ROWS))
    lengths = {run.stop - run.start for run in piece.block.runs()}
    assert min(lengths) == 1 < max(lengths)
    return piece.block


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(0, 20), st.lists(st.integers(1, N_ROWS - 1), max_size=5, unique=True))
def test_pieces_are_their_centred_rows_times_the_basis(block, seed, k, cuts):
    rng, width = np.random.default_rng(seed), block.width + 1  # the stream has gained a sensor since
    basis, mean, centre = np.asfortranarray(rng.normal(size=(width, k))), *rng.normal(size=(2, width))
    edges, out = [0, *sorted(cuts), N_ROWS], np.full((N_ROWS + 1, k), 7.0, order="F")
    pieces = [(block, start, stop, out[start:stop]) for start, stop in pairwise(edges)]
    project_together(pieces, Projection(basis, mean, centre))

    rows = np.column_stack([block.rows(0, N_ROWS), np.full(N_ROWS, np.nan)])
    np.testing.assert_allclose(out[:-1], (np.where(np.isnan(rows), mean, rows) - centre) @ basis, rtol=0, atol=1e-9)
    assert (out[-1] == 7).all()
