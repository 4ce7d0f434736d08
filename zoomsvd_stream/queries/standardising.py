"""Measuring the sensors of a range's cells in units that a wild reading cannot spoil."""

import math

import numpy as np

from ..factors.summary import Summary, merge
from ..storage.ranges import Span
from ..types import NEGLIGIBLE, Floats, Ints, Mask
from .context import QueryContext
from .tree_cells import Cell, cells_of, most_cells

# Added to each variance, as a share of the usual one, so that no relation between sensors is taken to be exact.
_RIDGE = 0.1
# A wild reading is so many deviations out in its own cell, and so many times as far out as any in those beside it.
_WILD_DEVIATIONS, _WILD_REACH = 7, 5
_FEW_DEVIATIONS = 6  # a cell with a reading this far out owes much of its variance to it
_WIDEST = 1e5  # no two cells are more units apart than this, so that sums of moments keep enough digits


def _wild_in(summaries: list[Summary]) -> Mask:
    """For each summary and sensor, whether a few readings there lie far beyond those of the summaries beside it."""
    tables = np.array([(each.mean, each.low, each.high, each.spread()) for each in summaries])
    mean, low, high, spread = np.nan_to_num(tables).transpose(1, 0, 2)
    counts = np.array([[each.n_rows] for each in summaries])
    reach = np.maximum(high - mean, mean - low)
    is_few = reach > spread * np.sqrt(np.minimum(0.8, _WILD_DEVIATIONS**2 / counts))
    # The second farthest reach of the four summaries around it, as one of them may be wild too.
    padded = np.pad(reach, ((2, 2), (0, 0)), "reflect")
    beside = np.sort([padded[shift : shift + len(reach)] for shift in (0, 1, 3, 4)], axis=0)[2]
    wild: Mask = is_few & (reach > _WILD_REACH * beside) & (beside > 0)
    return wild


def _chance_variance(cells: list[Cell], unit: Floats) -> Floats:
    """A variance to add to each sensor that moves only in a few readings a cell, as a rain gauge does.

    One such reading more or less multiplies the cell's variance. Beside this variance, that counts as noise.
    """
    tables = np.array([(each.mean, each.low, each.high, each.spread(), each.loss) for _, each, _ in cells]) / unit
    mean, low, high, spread, loss = np.nan_to_num(tables).transpose(1, 0, 2)
    counts = np.array([[cell.summary.n_rows] for cell in cells])
    reach = np.maximum(high - mean, mean - low)
    is_few = reach > spread * np.sqrt(np.minimum(0.5, _FEW_DEVIATIONS**2 / counts))
    # Where a cell cuts a compressed block, its limits are only bounds, and may be as wide as the block's.
    tells = (reach > 0) & (loss == 0)
    is_sparse = 2 * (is_few & tells).sum(axis=0) > tells.sum(axis=0)
    return np.where(is_sparse, np.square(reach.max(axis=0)) / math.sqrt(np.median(counts)) / 2, 0)


def tame_deviations(context: QueryContext, span: Span, columns: Ints) -> Floats:
    """Each sensor's standard deviation in the range, without the cells in which it has a wild reading."""
    cells = [cell.summary for cell in cells_of(context, span, columns, most_cells(len(columns)))]
    deviations = np.zeros(len(columns))
    for place in range(len(columns)):
        own = [each.select(np.array([place])) for each in cells if each.observed[place]]
        centre = np.median([each.mean for each in own])
        farthest = [max(each.high[0] - centre, centre - each.low[0]) for each in own]
        usual = np.quantile(farthest, 0.5, method="lower")
        # A cell whose mean is far out too has another level, and no wild reading.
        tame = [
            each
            for each, far in zip(own, farthest, strict=True)
            if far <= _WILD_REACH * max(usual, abs(each.mean[0] - centre))
        ]
        total = merge(tame, 1)
        deviations[place] = total.spread()[0] / math.sqrt(total.n_rows)
    return deviations


class Standard:
    """Measures the sensors from their usual level, in their usual deviation within a cell."""

    def __init__(self, cells: list[Cell], columns: Ints) -> None:
        self.columns = columns
        counts = np.array([[cell.summary.n_rows] for cell in cells])
        means = np.array([cell.summary.mean for cell in cells])
        deviations = np.array([cell.summary.spread() for cell in cells]) / np.sqrt(counts)
        self._centre = np.nanmedian(means, axis=0)
        wild = _wild_in([cell.summary for cell in cells])
        # A sensor that is wild in many cells behaves so. Otherwise those cells are left out: a spike is no change.
        is_spoilt = np.asarray(wild[:, wild.mean(axis=0) <= 0.2].any(axis=1))
        self._is_tame: Mask = ~is_spoilt if is_spoilt.mean() < 0.5 else np.ones(len(cells), bool)
        means, deviations = np.nan_to_num(means - self._centre)[self._is_tame], deviations[self._is_tame]
        usual = [np.median(moving) if len(moving := each[each > NEGLIGIBLE]) else 0 for each in deviations.T]
        farthest = np.maximum(np.abs(means), deviations).max(axis=0)
        self.unit = np.where(np.array(usual) > 0, np.maximum(usual, farthest / _WIDEST), farthest / 2)
        self.unit[self.unit < NEGLIGIBLE] = np.inf
        # Compression takes different directions from each block, and that must not pass for a change.
        lost = np.square(np.array([cell.loss for cell in cells])[self._is_tame] / self.unit).sum(axis=0)
        self._ridge = _RIDGE + 2 * lost / counts.sum() + _chance_variance(self.tame(cells), self.unit)

    def tame(self, cells: list[Cell]) -> list[Cell]:
        """Those of the cells that it was made from that have no wild reading."""
        return [cell for cell, is_tame in zip(cells, self._is_tame, strict=True) if is_tame]

    def moments(self, cells: list[Cell]) -> Floats:
        """Z'Z for each cell, where Z is its `rows`. A sensor that a cell lacks moves as usual, and by itself."""
        width = len(self.columns)
        found, diagonal = np.empty((len(cells), width + 1, width + 1)), np.arange(1, width + 1)
        for moments, (_, summary, loss) in zip(found, cells, strict=True):
            mean, factor = self.rows(summary.mean[None])[0], (summary.factor / self.unit).clip(-1e9, 1e9)
            np.outer(mean, summary.n_rows * mean, out=moments)
            moments[1:, 1:] += factor.T @ factor
            added = summary.n_rows * (self._ridge + np.isnan(summary.mean)) + np.square(loss / self.unit)
            moments[diagonal, diagonal] += added
        return found

    def rows(self, values: Floats) -> Floats:
        """The values in this standard, after a column of ones."""
        rows = np.ones((len(values), len(self.columns) + 1))
        rows[:, 1:] = ((values - self._centre) / self.unit).clip(-_WIDEST * 100, _WIDEST * 100)
        rows[np.isnan(rows)] = 0
        return rows
