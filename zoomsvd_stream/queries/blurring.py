"""When compression may change what an answer means. A loss here is each sensor's 2-norm, as in a summary."""

from collections.abc import Iterable

import numpy as np

from ..factors.spectrum import Spectrum
from ..storage.ranges import SummaryPart
from ..types import Floats, Ints

# A block's largest error is about this many times its usual one. If it is more, the loss is not spread evenly.
_PEAK = 3
_LEAST_LOADING = 0.05
_SAMPLED_ROWS = 64


def likely_loss(parts: Iterable[SummaryPart], columns: Ints) -> Floats:
    """What the parts are likely to have lost.

    The bound of a cut block must allow that all the block's loss lies in the rows that were taken, and so it is too
    high to warn by. They are likely to have their share of it, and more if the block has a few large errors.
    """
    total = np.zeros(columns.max() + 1)
    for summary, _, _, piece in parts:
        loss = summary.loss
        if piece is not None and loss.any():
            block = piece.block
            share = block.summary(0, block.n_rows).loss * (summary.n_rows / block.n_rows) ** 0.5
            loss = np.clip(share, loss / _PEAK, loss)
        width = min(len(total), len(loss))
        total[:width] = np.hypot(total[:width], loss[:width])
    return total[columns]


def blurred(loss: Floats, spread: Floats, spectrum: Spectrum | None = None, scale: Floats | None = None) -> list[int]:
    """The positions of the sensors that lost over a quarter of their variance, which can move a correlation as much.

    In an answer with components, a sensor counts only if it is large enough to show in them. It also counts if it is
    among those most to blame for a component that is smaller than the loss in its direction.
    """
    found = 2 * loss > spread
    if spectrum is not None and scale is not None and len(spectrum.values):
        if (scale == 1).all():
            found &= spread + loss > _LEAST_LOADING * spectrum.values[-1]
        along = np.abs(spectrum.vectors) * (loss / scale)
        if len(lost := along[np.hypot.reduce(along, axis=1) > spectrum.values]):
            found |= (2 * lost > lost.max(axis=1, keepdims=True)).any(axis=0)
    positions: list[int] = found.nonzero()[0].tolist()
    return positions


def blurred_rows(rows: Floats, error: Floats) -> list[int]:
    """The positions of the sensors in which one value's error may be over half of all the movement that is shown."""
    found = error.nonzero()[0]
    for step in (len(rows) // _SAMPLED_ROWS + 1, 1):  # a few rows clear most sensors
        if len(found):
            values = rows[::step, found]
            found = found[2 * error[found] > np.fmax.reduce(values) - np.fmin.reduce(values)]
    positions: list[int] = found.tolist()
    return positions
