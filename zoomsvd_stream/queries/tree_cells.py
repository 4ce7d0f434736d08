"""A range cut into cells along the tree's nodes, so that their summaries are exact and few blocks are opened."""

import math
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..errors import PrunedError
from ..factors.summary import Summary, merge
from ..storage.ranges import Span
from ..types import Floats, Ints
from .blurring import likely_loss
from .context import QueryContext

_MOST_CELLS, _FEWEST_CELLS, _MOST_MOMENTS = 1024, 8, 2**22
# A range of few blocks is cut into about this many cells by its rows. A cell needs enough rows for a covariance.
_CUT_CELLS, _FEW_BLOCKS, _LEAST_ROWS, _ROWS_PER_SENSOR = 48, 16, 20, 3
_LATEST_ROWS = 32  # the fewest in the last part of a cell that is halved


class Cell(NamedTuple):
    span: Span  # from its first row to just after its last. Cells never overlap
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
            first, last = min(part.first_time for part in parts), max(part.last_time for part in parts)
            held = Span(max(first, start), min(last + 1, end))  # a pruned block is taken whole, and may reach beyond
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
    firsts = [node.first_time for node in nodes]
    if lane.state.n_open >= _LEAST_ROWS:
        firsts.append(lane.state.open_first)
    return sorted({span.start, *(first for first in firsts if span.start < first < span.end)})
