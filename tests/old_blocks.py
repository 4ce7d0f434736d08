"""Writes the blocks of format 1, which the product only reads."""

import numpy as np

from zoomsvd_stream._ext.kernels.seal import pack
from zoomsvd_stream.factors.codecs.sections import join
from zoomsvd_stream.factors.summary import HIGH, LOW


def svd_record(block, scores, loadings, numbers, runs):
    """`numbers` has each sensor's offset, unit, loss and peak error, and `runs` has sensor, start, stop and value."""
    scores, loadings, runs = (np.asfortranarray(part, dtype=float) for part in (scores, loadings, runs))
    limits = block.summary(0, block.n_rows).table[:, LOW : HIGH + 1]
    floats = numbers.tobytes("F") + limits.tobytes("F") + runs[:, 3].tobytes()
    return join(block, scores.shape[1], len(runs), floats, pack(runs[:, :3]), pack(loadings), pack(scores))


def exact_record(block):
    values, varies = block.rows(0, block.n_rows), block.summary(0, block.n_rows).varies
    return join(block, -1, 0, values[0].tobytes() + varies.tobytes(), b"", b"", values[:, varies].tobytes("F"))
