"""The correlations of a range, with what compression took from them put back where it shows.

Compression drops first what two sensors do not share, so in a cut block a correlation of 0.99 may become 1. The
block's exact summary says what all its rows lost, and the rows that were taken are given their share of that.
"""

import math

import numpy as np

from ..factors.summary import Summary, merge
from ..storage.ranges import Span, SummaryPart
from ..types import Floats, Mask
from .context import QueryContext
from .narrowing import ChosenBlock
from .overview import Overview

_TIED = 0.02  # two sensors that have a smaller share of their variance unshared look like copies of each other
_MOST_RESTORED = 0.25  # of a sensor's variance
_MOST_LIVELIER = 10  # a block with this many times the range's variance has lost most in its other rows
_VISIBLE = 0.004  # a pair that has lost this share of its variance may be off by 0.002 in its correlation
_MOST_MOVED = 0.2  # a correlation that compression is likely to have moved further is blurred
_BY_CHANCE = 3  # over the root of the number of rows: how much a loss may happen to correlate with another sensor


def correlations(context: QueryContext, seen: Overview) -> tuple[Floats, list[int]]:
    """The correlations, with NaN for a sensor that does not vary; and the positions of the blurred sensors."""
    spread, loss = np.where(seen.varies, seen.spread, np.nan), seen.summary.loss
    unit = seen.summary.factor / spread
    found = _normalised(unit.T @ unit)
    if not loss.any():
        return found, []
    blurred, n_rows, bound = seen.blurred(), seen.summary.n_rows, loss / spread
    if not (_overstated(bound, found).any() or _moved(bound, found, n_rows, blurred)):
        return found, blurred  # the bound is at hand, and clears most answers
    likely = seen.likely_loss() / spread
    blurred = sorted(blurred + _moved(likely, found, n_rows, blurred))
    if not (tied := _overstated(likely, found)).any():
        return found, blurred
    lost = np.sum([_lost(context, part, seen, spread) for part in seen.parts() if part.summary.loss.any()], axis=0)
    is_known = tied & (np.abs(lost.diagonal()) <= _MOST_RESTORED)
    pairs = np.ix_(is_known, is_known)
    found[pairs] = _normalised(found[pairs] + lost[pairs])
    return found, sorted({*blurred, *np.flatnonzero(tied & ~is_known).tolist()})


def _normalised(scatter: Floats) -> Floats:
    roots = np.sqrt(scatter.diagonal())
    found: Floats = np.clip(scatter / np.outer(roots, roots), -1, 1)
    np.fill_diagonal(found, roots / roots)  # 1, or NaN for a sensor that does not vary
    return found


def _overstated(loss: Floats, correlation: Floats) -> Mask:
    """The sensors of the pairs that have lost more than they have left unshared. `loss` is a share of the spread."""
    lost = np.square(np.nan_to_num(loss).clip(max=1))
    if 2 * lost.max() <= _VISIBLE:
        return np.zeros(len(loss), bool)
    unshared = 1 - np.square(correlation)
    pairs = (np.add.outer(lost, lost) > np.maximum(unshared, _VISIBLE)) & (unshared < _TIED)
    np.fill_diagonal(pairs, False)
    return np.asarray(pairs.any(axis=0))


def _moved(loss: Floats, correlation: Floats, n_rows: int, blurred: list[int]) -> list[int]:
    """Of each pair whose correlation may be far off, the sensor that lost more, unless one is `blurred` already.

    Three errors add up. The two losses may go together. Each shrinks its sensor's spread, which divides the
    correlation. And in a few rows, each happens to correlate with the other sensor, as it does not in its whole block.
    """
    loss, chance = np.nan_to_num(loss).clip(max=1), _BY_CHANCE / math.sqrt(n_rows)
    loss[blurred] = 0
    if 2 * loss.max() * (loss.max() + chance) <= _MOST_MOVED:
        return []
    size = np.abs(correlation)
    moved = np.outer(loss, loss) + size * np.add.outer(loss**2, loss**2) / 2
    moved += chance * np.add.outer(loss, loss) * np.sqrt(1 - size**2)
    np.fill_diagonal(moved, 0)
    moved[:, blurred] = 0
    is_to_blame = (moved > _MOST_MOVED) & np.greater_equal.outer(loss, loss)
    positions: list[int] = np.flatnonzero(is_to_blame.any(axis=1)).tolist()
    return positions


def _lost(context: QueryContext, part: SummaryPart, seen: Overview, spread: Floats) -> Floats:
    """The part's share of the scatter that its block lost, in units of `spread`; NaN if that is not known."""
    unknown = np.full((len(spread), len(spread)), np.nan)
    if part.piece is None or isinstance(block := part.piece.block, ChosenBlock):
        return unknown
    touching = context.block_summaries(Span(part.first_time, part.first_time + 1))
    exact = [whole for whole in touching if whole.n_rows == block.n_rows]
    if len(exact) != 1 or exact[0].loss.any():
        return unknown

    def scatter(summary: Summary) -> Floats:
        factor = merge([summary], len(context.definition.sensors)).select(seen.columns).factor
        unit: Floats = (factor / spread).clip(-1e100, 1e100)
        return unit.T @ unit

    before, after = scatter(exact[0]), scatter(block.summary(0, block.n_rows))
    share = part.summary.n_rows / block.n_rows
    return np.where(share * before.diagonal() > _MOST_LIVELIER, np.nan, share * (before - after))
