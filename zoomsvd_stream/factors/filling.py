"""Making raw rows into a block: sorting them by time and filling their gaps."""

from typing import NamedTuple

import numpy as np

from .._ext.kernels.gaps import fill_gaps
from .._ext.kernels.raw_rows import is_sorted
from ..limits import MAX_VALUE
from ..types import Floats, Ints
from .block import ExactBlock


class Carry(NamedTuple):
    """The last row of a lane's last block, which fills the gaps at the start of the next."""

    time: int
    values: Floats


NO_CARRY = Carry(0, np.zeros(0))


def fill(times: Ints, values: Floats, carry: Carry, sentinels: tuple[float, ...]) -> ExactBlock:
    """Sort the rows and fill their gaps. `values` must be stored by columns, and may be overwritten."""
    if not is_sorted(times):
        order = np.argsort(times, kind="stable")
        times, values = times[order], values.T.take(order, axis=1).T
    blank(values, sentinels)
    # Only late rows can be older than the carry, so there is seldom need to search.
    n_older = int(times.searchsorted(carry.time)) if len(times) and times.item(0) < carry.time else 0
    return ExactBlock(times, values, fill_gaps(values, MAX_VALUE, carry.values, n_older))


def blank(values: Floats, sentinels: tuple[float, ...]) -> None:
    """Put NaN in place of the values that mark a gap."""
    for sentinel in sentinels:
        # A sender of float32 turns -999.9 into -999.900024.
        with np.errstate(over="ignore"):
            narrowed = float(np.float32(sentinel)) or sentinel
        values[(values == sentinel) | (values == narrowed)] = np.nan


def carry_from(block: ExactBlock) -> Carry:
    return Carry(block.times().item(-1), block.values[-1].copy())
