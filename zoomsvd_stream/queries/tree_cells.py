"""A range cut into cells along the tree's nodes, and a scale for its sensors that a wild reading cannot spoil."""

import math
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..errors import PrunedError
from ..factors.summary import Summary, merge
from ..storage.ranges import Span
from ..types import NEGLIGIBLE, Floats, Ints, Mask
from .blurring import likely_loss
from .context import QueryContext

_MOST_CELLS, _FEWEST_CELLS, _MOST_MOMENTS = 1024, 8, 2**22
# A range of few blocks is cut into about this many cells by its rows. A cell needs enough rows for a covariance.
_CUT_CELLS, _FEW_BLOCKS, _LEAST_ROWS, _ROWS_PER_SENSOR = 48, 16, 20, 3
_LATEST_ROWS = 32  # the fewest in the last part of a cell that is halved
# Added to each variance, as a share of the usual one, so that no relation between sensors is taken to be exact.
_RIDGE = 0.1
# A wild reading is so many deviations out in its own cell, and so many times as far out as any in those beside it.
_WILD_DEVIATIONS, _WILD_REACH = 7, 5
_FEW_DEVIATIONS = 6  # a cell with a reading this far out owes much of its variance to it
_WIDEST = 1e5  # no two cells are more units apart than this, so that sums of moments keep enough digits


class Cell(NamedTuple):
    span: Span  # from its first row to just after its last
    summary: Summary
    loss: Floats  # what compression has likely taken from each sensor, as a 2-norm


def most_cells(width: int) -> int:
    """How many cells there may be, so that their moments fit in memory."""
    return min(max(_MOST_MOMENTS // (width + 1) ** 2, _FEWEST_CELLS), _MOST_CELLS)


def cells_of(context: QueryContext, span: Span, columns: Ints, most: int, may_cut: bool = True) -> list[Cell]:
    """Up to `most` cells, in order of time. They cut blocks only if the range has few, and `may_cut`."""
    edges, least_rows = _node_edges(context, span, most), max(_LEAST_ROWS, _ROWS_PER_SENSOR * len(columns))
    stride = math.ceil(len(edges) / most)
    if may_cut and len(edges) < min(_FEW_BLOCKS, most):
        with suppress(PrunedError):
            times = np.sort(np.concatenate([block.times()[a:b] for block, a, b in context.pieces(span)]))
            n_cells = max(min(len(times) // least_rows, _CUT_CELLS, most), 1)
            edges = np.unique(times[np.arange(n_cells) * len(times) // n_cells]).tolist()
    elif may_cut:  # blocks may be very small
        stride = max(stride, least_rows * len(edges) // max(context.count_roughly(span), 1))
    return cells_between(context, [span.start, *edges[:: max(stride, 1)][1:], span.end], columns)


def halved(context: QueryContext, cell: Cell, columns: Ints) -> list[Cell]:
    """The cell cut into its first half, its next quarter and so on; none if it cannot be cut."""
    (start, end), n_rows = cell.span, cell.summary.n_rows
    halvings = range((n_rows // _LATEST_ROWS).bit_length())
    finer = cells_between(context, [*(end - ((end - start) >> times) for times in halvings), end], columns)
    counts = [each.summary.n_rows for each in finer]
    # A pruned block would count in each part. Uneven times may leave a part with a stray row.
    return finer if len(finer) > 1 and sum(counts) == n_rows and counts[-1] >= _LATEST_ROWS // 4 else []


def cells_between(context: QueryContext, edges: list[int], columns: Ints) -> list[Cell]:
    cells, width = [], len(context.definition.sensors)
    for start, end in pairwise(edges):
        if parts := list(context.parts(Span(start, end))):
            summary = parts[0].summary
            if len(parts) > 1 or len(summary.table) < width:
                summary = merge([part.summary for part in parts], width)
            loss = likely_loss(parts, columns) if summary.loss.any() else np.zeros(len(columns))
            held = Span(min(part.first_time for part in parts), max(part.last_time for part in parts) + 1)
            cells.append(Cell(held, summary.select(columns), loss))
    return cells


def _node_edges(context: QueryContext, span: Span, most: int) -> list[int]:
    """Where the fullest lane's nodes begin in the range, at a level that has enough of them."""
    lane = max(context.lanes, key=lambda lane: lane.state.n_blocks)
    nodes = lane.roots()
    while True:
        nodes = [node for node in nodes if node.first_time < span.end and node.last_time >= span.start]
        level = max((node.level for node in nodes if not node.indivisible), default=0)
        if not level or 2 * len(nodes) >= most:
            break
        context.budget.check()
        nodes = [
            child
            for node in nodes
            for child in (lane.children(node) if node.level == level and not node.indivisible else [node])
        ]
    firsts = [node.first_time for node in nodes] + [lane.state.open_first] * (lane.state.n_open >= _LEAST_ROWS)
    return sorted({span.start, *(first for first in firsts if span.start < first < span.end)})


def wild_in(summaries: list[Summary]) -> Mask:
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
        wild = wild_in([cell.summary for cell in cells])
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
