"""How much compression has changed a range, for the warning `blurred`."""

from collections.abc import Iterable

import numpy as np

from ..storage.ranges import SummaryPart
from ..types import Floats, Ints

# A block's largest error is about this many times its usual one. If it is more, the loss is not spread evenly.
_PEAK = 3
# A cut block's bound is the lesser of its whole loss, and of its largest error in every row. Even for evenly spread
# errors the largest is the root of 3 times the usual one, so from this share of the rows on, it is the whole loss.
_BOUND_IS_WHOLE = 1 / 3
_SAMPLED_ROWS = 64


def likely_loss(parts: Iterable[SummaryPart], columns: Ints) -> Floats:
    """What the parts are likely to have lost, as each sensor's 2-norm.

    The bound of a cut block must allow that all the block's loss lies in the rows that were taken, and so it is too
    high to warn by. They are likely to have their share of it, and more if the block has a few large errors.
    """
    total = np.zeros(columns.max() + 1)
    for summary, _, _, piece in parts:
        loss = summary.loss
        if piece is not None and loss.any():
            share = summary.n_rows / piece.block.n_rows
            whole = loss if share >= _BOUND_IS_WHOLE else piece.block.summary(0, piece.block.n_rows).loss
            loss = np.minimum(np.maximum(whole * share**0.5, loss / _PEAK), loss)
        width = min(len(total), len(loss))
        total[:width] = np.hypot(total[:width], loss[:width])
    return total[columns]


def blurred_rows(rows: Floats, error: Floats) -> list[int]:
    """The positions of the sensors in which one value's error may be over half of all the movement that is shown."""
    found = error.nonzero()[0]
    for step in (len(rows) // _SAMPLED_ROWS + 1, 1):  # a few rows clear most sensors
        if len(found):
            values = rows[::step, found]
            found = found[2 * error[found] > np.fmax.reduce(values) - np.fmin.reduce(values)]
    positions: list[int] = found.tolist()
    return positions
