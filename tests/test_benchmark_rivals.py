"""The benchmarks' rivals must be right, or beating them means nothing."""

import numpy as np
import pytest

from benchmarks.paper.rivals import LiteralZoomSVD, lapack, tall_and_skinny
from benchmarks.query_rivals import DuckDBTable, PrefixSums
from tests import reference
from tests.datasets import generated

ROWS = generated(330, 6)


@pytest.mark.parametrize("cut_each_row", [False, True])
@pytest.mark.parametrize(("start", "end"), [(17, 311), (120, 180), (100, 300)])
def test_without_truncation_the_literal_zoom_svd_is_an_svd(cut_each_row, start, end):
    left, values, right = LiteralZoomSVD(ROWS, 1 - 1e-15, 100, cut_each_row=cut_each_row).svd(start, end)
    reference.assert_orthonormal(left)
    np.testing.assert_allclose(left * values @ right, ROWS[start:end], atol=1e-10)


@pytest.mark.parametrize("method", [lapack, tall_and_skinny])
def test_the_rank_is_the_least_that_keeps_the_threshold(method):
    left, values, right = method(ROWS, 0.999)
    lost = ((ROWS - left * values @ right) ** 2).sum()
    assert lost <= 0.001 * (ROWS**2).sum() < lost + values[-1] ** 2


@pytest.mark.parametrize(("start", "end"), [(17, 311), (100, 300), (90, 110)])
def test_prefix_sums_and_duckdb_give_the_pca(start, end):
    _, values, right = np.linalg.svd(ROWS[start:end] - ROWS[start:end].mean(axis=0))
    table = DuckDBTable(ROWS)
    for method in (PrefixSums(ROWS, 100).pca, table.pca_in_sql, table.pca_in_numpy):
        found, vectors = method(start, end)
        np.testing.assert_allclose(found, values, rtol=1e-7)
        np.testing.assert_allclose(np.abs(right @ vectors), np.eye(6), atol=1e-6)
