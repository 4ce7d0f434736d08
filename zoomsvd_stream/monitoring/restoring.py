"""Stored rows with what compression took from them put back, as far as a fit needs it.

Compression removes a block's smallest directions, which are just those that SPE measures. The block's exact summary
still has their sizes. So a block is *restored* to rows that are near the stored ones and have exactly that summary.
Its single values are no truer than before, but any part of it now has about the right covariance.

That fails if the rest of the block swung much more than the part that is wanted, as it does in a fault: the block was
then stored too *coarsely* for that part. Such a part is left out, if enough other rows remain.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, cast

import numpy as np

from .._ext.kernels.linalg import triangular
from ..factors.block import Block, ExactBlock
from ..factors.spectrum import thin_svd
from ..factors.summary import Summary, merge
from ..queries.blurring import likely_loss
from ..queries.condition import Where
from ..queries.context import QueryContext
from ..queries.narrowing import narrowed
from ..queries.overview import Overview
from ..storage.lane import Lane, TreeNode
from ..storage.ranges import Span
from ..types import NEGLIGIBLE, Floats

_FINEST_ERROR = 1e-3  # an exact sensor counts as having lost this share of its spread
_WIDEST_SPREAD = 1e5  # times its loss. Beyond that, a wild reading has left a sensor's other rows too few digits
# Errors, in the range's deviations. By default a block of rows like the range's has at most 0.32, and 0.14 on average.
_COARSE, _COARSE_ON_AVERAGE = 0.5, 0.18
# What must remain for coarse parts to be left out.
_LEAST_SHARE, _LEAST_ROWS, _ROWS_PER_SENSOR = 0.25, 100, 4
# The first blocks that are read are restored, up to the larger of these. Others matter little beside so many rows.
_MOST_VALUES, _LEAST_BLOCKS = 2**19, 4

_NO_ROWS = ExactBlock(np.zeros(0, np.int64), np.zeros((0, 0)), None)


def restored(stream: QueryContext, span: Span, where: Where | None, seen: Overview) -> QueryContext:
    """The stream as a fit should read it. `seen` is the overview of the range's rows that meet `where`."""
    deviation = np.full(len(stream.definition.sensors), np.inf)
    deviation[seen.columns] = np.where(seen.spread > NEGLIGIBLE, seen.spread / np.sqrt(seen.summary.n_rows), np.inf)
    coarse = _coarse_parts(stream, span, where, seen)
    least = max(_LEAST_SHARE * seen.summary.n_rows, _LEAST_ROWS, _ROWS_PER_SENSOR * len(seen.columns))
    blocks: dict[tuple[Lane, int], Block] = {}
    n_left = seen.summary.n_rows
    for _, n_rows, place in sorted(coarse, key=lambda part: -part[0]):
        if n_left - n_rows >= least:
            blocks[place], n_left = _NO_ROWS, n_left - n_rows
    n_cells = stream.definition.settings.block_size * len(deviation)
    most = len(blocks) + max(_MOST_VALUES // n_cells, _LEAST_BLOCKS)
    doubted = {place for *_, place in coarse}

    def read(lane: Lane, node: TreeNode) -> Block:
        if (place := (lane, node.number)) not in blocks and len(blocks) < most:
            blocks[place] = restore(lane.block(node), lane.exact_summary(node), deviation if place in doubted else None)
        return blocks.get(place) or lane.block(node)

    return _reading_by(stream, read)


def restore(block: Block, exact: Summary | None, deviation: Floats | None = None) -> Block:
    """The block with the summary `exact`, and rows that are near its own: the orthogonal Procrustes problem.

    A sensor that is coarse beside its `deviation` also gets its error as noise, so that it raises no false alarms.
    """
    loss = block.summary(0, block.n_rows).loss
    if exact is None or exact.loss.any() or not loss.any():  # the summary of a rewritten block knows no more than it
        return block
    rows, spread, root = block.rows(0, block.n_rows), exact.spread(), np.sqrt(block.n_rows)
    random = np.random.default_rng(0)  # the same rows must give the same fit
    # The noise gives every row a part in the directions that were dropped.
    result = np.asfortranarray(rows + random.normal(size=rows.shape) * (loss / root))
    if (used := (spread > 0) & ((loss == 0) | (spread < _WIDEST_SPREAD * loss))).any():
        unit = np.where(loss > 0, loss, _FINEST_ERROR * spread)[used]
        factor = triangular(np.asfortranarray(exact.factor[:, used] / unit))
        near = (result[:, used] - result[:, used].mean(axis=0)) / unit
        left, _, right = thin_svd(np.asfortranarray(near @ factor.T))
        result[:, used] = exact.mean[used] + left @ (right @ factor) * unit
    if deviation is not None:
        is_coarse = loss / root > _COARSE * deviation[: block.width]
        result += random.normal(size=rows.shape) * (is_coarse * loss / root)
    result[:, loss == 0] = rows[:, loss == 0]
    for run in block.runs():
        result[run.start : run.stop, run.sensor] = run.value
    return ExactBlock(block.times(), result, block.gaps())


def _coarse_parts(
    stream: QueryContext, span: Span, where: Where | None, seen: Overview
) -> list[tuple[float, int, tuple[Lane, int]]]:
    """For each coarse part of a block: its errors' sum in deviations, its rows, and its lane and block's number."""
    opened: list[tuple[Lane, TreeNode]] = []

    def note(lane: Lane, node: TreeNode) -> Block:
        opened[:] = [(lane, node)]
        return lane.block(node)

    found, counted = [], seen.spread > NEGLIGIBLE
    columns, deviation = seen.columns[counted], seen.spread[counted] / np.sqrt(seen.summary.n_rows)
    for part in narrowed(_reading_by(stream, note), where).parts(span):
        if part.piece is not None and part.summary.loss.any():  # so it is of the block that was opened last
            (lane, node), n_rows = opened[0], part.summary.n_rows
            # A part that is itself far from the range's mean is another state, and its errors are small beside that.
            own = merge([part.summary], len(stream.definition.sensors)).select(columns)
            size = np.fmax(deviation, np.abs(own.mean - seen.summary.mean[counted]))
            shares = np.minimum(likely_loss([part], columns) / np.sqrt(n_rows), size) / size
            is_coarse = shares.max() > _COARSE or np.sqrt(np.mean(shares**2)) > _COARSE_ON_AVERAGE
            if is_coarse and n_rows < node.n_rows:
                found.append((float(shares.sum()), n_rows, (lane, node.number)))
    return found


def _reading_by(stream: QueryContext, read: Callable[[Lane, TreeNode], Block]) -> QueryContext:
    """The stream, with its blocks as `read` gives them."""
    changed = copy(stream)
    changed.lanes = [copy(lane) for lane in stream.lanes]
    for lane, original in zip(changed.lanes, stream.lanes, strict=True):
        cast(Any, lane).block = partial(read, original)
    return changed
