"""`compress` beside numpy: what it says it lost is what its packed numbers lose, in float32 and in float64."""

import numpy as np
import pytest

from tests import datasets
from zoomsvd_stream._ext.kernels.centring import centre
from zoomsvd_stream._ext.kernels.compress import compress
from zoomsvd_stream._ext.kernels.linalg import triangular
from zoomsvd_stream._ext.kernels.seal import pack
from zoomsvd_stream._ext.kernels.stitch import PackedMatrix


def unpacked(data, n_rows, n_columns):
    return PackedMatrix(data, 0, len(data), n_rows, n_columns).unpack(0, n_rows)


# Scores of a few bits, of over 8, on both sides of the limit of float32, and far beyond it.
@pytest.mark.parametrize("allowed", [0.02, 1e-4, 1e-5, 3e-6, 1e-6, 1e-7, 1e-12])
@pytest.mark.parametrize("shape", [(1000, 45), (257, 1), (31, 2), (300, 70), (20, 40)])
def test_the_measured_loss_is_that_of_the_packed_scores_and_loadings(shape, allowed):
    rows = np.asfortranarray(datasets.generated(*shape, seed=shape[0]))
    table, centred = centre(rows)
    runs = np.array([[0, 5, 12, 0.0]], order="F")
    rank, scores, loadings, per_sensor = compress(centred, table, triangular(centred), runs, allowed, True, 1e-280)

    offset, unit, lost, peak = per_sensor.T
    whole = unpacked(scores, shape[0], rank)
    assert pack(whole) == scores
    residual = rows - offset - whole @ unpacked(loadings, shape[1], rank).T * unit
    residual[[0, -1]] = residual[5:12, 0] = 0  # these are stored exactly
    rounding = 1e-13 * np.abs(rows).max(axis=0)
    assert (np.abs(np.linalg.norm(residual, axis=0) - lost) <= 1e-9 * lost + rounding).all()
    assert (np.abs(residual).max(axis=0) <= peak + rounding).all()
    assert (peak <= np.abs(residual).max(axis=0) + np.abs(offset - table[:, 0]) + rounding).all()
    assert (residual**2 / rows.var(axis=0)).mean() <= allowed
