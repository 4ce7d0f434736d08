"""Writing the records that `mixed` describes and reads."""

import math
from typing import NamedTuple

import numpy as np

from ..._ext.kernels.seal import pack_factored
from ...types import Floats
from ..block import ExactBlock
from .mixed import CONSTANT, COUNTS, FULL_LOSS, TAG, Error
from .sections import join


class TruncatedSVD(NamedTuple):
    """The factored sensors: offset + scores @ (unit * loadings).T, with whole numbers for scores and loadings."""

    rank: int
    scores: bytes  # packed, as are the loadings
    loadings: bytes
    per_sensor: Floats  # offset, unit, the 2-norm of its error, and its largest error in one row
    table: Floats  # the summary table of these sensors, without their wild readings
    runs: Floats  # sensor, start, stop and value


def encode(block: ExactBlock, kinds: bytes, svd: TruncatedSVD | None, columns: bytes, error: Error | None) -> bytes:
    """`columns` is what the column codec made of the coded sensors."""
    rows = block.values
    rank, n_runs, scores, loadings, factored, run_values, runs = 0, 0, b"", b"", b"", b"", b""
    if svd:
        rank, n_runs, scores, loadings = svd.rank, len(svd.runs), svd.scores, svd.loadings
        factored, run_values, runs = pack_factored(rows, kinds, svd.per_sensor, svd.table, svd.runs)
    constants = rows[0, np.frombuffer(kinds, np.uint8) == CONSTANT].tobytes() if CONSTANT in kinds else b""
    n_errors, errors = _pack_error(error, block.n_rows) if error else (0, b"")
    numbers = b"".join((COUNTS.pack(rank, len(scores), n_errors), kinds, factored, constants, run_values, errors))
    return join(block, TAG, n_runs, numbers, runs, loadings, scores + columns)


def _pack_error(error: Error, n_rows: int) -> tuple[int, bytes]:
    """How many sensors have an error, and its bytes."""
    lossy, shares = error.peak > 0, np.zeros(len(error.peak), np.uint8)
    peaks = error.peak[lossy]
    shares[lossy] = np.ceil(error.loss[lossy] / peaks * (FULL_LOSS / math.sqrt(n_rows))).clip(1, FULL_LOSS)
    return len(peaks), peaks.tobytes() + shares.tobytes() if len(peaks) else b""
