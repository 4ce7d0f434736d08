"""Sealing a full block: its exact summary, and its rows compressed within the stream's loss budget."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._ext.kernels.compress import compress
from .._ext.kernels.linalg import triangular
from .._ext.kernels.seal import find_runs
from ..settings import Settings
from ..types import NEGLIGIBLE, Floats, Ints, Mask
from .block import Block, ExactBlock
from .codecs import exact, truncated_svd
from .summary import Summary

SHORTEST_RUN = 32  # a sensor that keeps one value for this many rows is stored exactly there


class Sealed(NamedTuple):
    summary: Summary
    record: bytes
    is_lossless: bool  # the record gives back every value exactly


def seal(block: ExactBlock, settings: Settings, sensors: Sequence[str]) -> Sealed:
    """Chooses the codec: svd, unless it cannot keep the stream's `energy` in fewer bytes than the exact rows take."""
    n_rows, table, centred = block.summary(0, block.n_rows)
    summary = Summary(n_rows, table, triangular(centred))
    factors = compress(centred, table, summary.factor, 1 - settings.energy, settings.normalize == "zscore", NEGLIGIBLE)
    if factors is not None:
        record = truncated_svd.encode(
            block, summary, truncated_svd.Factors(*factors), find_runs(block.rows(0, n_rows), SHORTEST_RUN)
        )
        if len(record) < 8 * n_rows * np.count_nonzero(summary.varies):
            return Sealed(summary, record, False)
    return Sealed(summary, exact.encode(block, summary), True)


def reseal(
    old: Block, times: Ints, values: Floats, gaps: Mask | None, settings: Settings, sensors: Sequence[str]
) -> Sealed:
    """Seal rows that replace the block `old`: some of its stored rows, perhaps with new ones among them.

    The times ascend. `values` has its gaps filled, with NaN throughout for an absent sensor, and `gaps` is as
    `Block.gaps` gives it. The new block carries the old one's errors, and its summary's `loss` says so.
    """
    return seal(ExactBlock(times, np.asfortranarray(values), gaps), settings, sensors)
