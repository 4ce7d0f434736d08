"""Stored rows with what compression took from them put back, as far as a fit needs it.

Compression removes a block's smallest directions, which are just those that SPE measures. The block's exact summary
still has their sizes. So a block is *restored* to rows that are near the stored ones and have exactly that summary.
Its single values are no truer than before, but any part of it now has about the right covariance.

That works less well if the rest of the block is much *louder* than the part that is wanted, as it is in a fault: the
summary then says little about the part. It fails if the block was also stored too *coarsely* for that part, as when the
part is under a quarter of it, or in format 1. Such parts are left out, if enough other rows remain.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, NamedTuple, cast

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
_COARSE, _COARSE_ON_AVERAGE = 1, 0.3
_LOUD = 2  # the root mean square of a block's deviations, in those of the range
# What must remain for coarse parts to be left out.
_LEAST_SHARE, _LEAST_ROWS, _ROWS_PER_SENSOR = 0.25, 100, 4
_AMPLE_ROWS_PER_SENSOR = 10  # for the parts of loud blocks, so many must remain, and half of all
_LOUD_SEED = 0.1  # the share of its loss that a loud block gets as noise, since restoring cannot take that out again
# The first blocks that are read are restored, up to the larger of these. Others matter little beside so many rows.
_MOST_VALUES, _LEAST_BLOCKS = 2**19, 4

_NO_ROWS = ExactBlock(np.zeros(0, np.int64), np.zeros((0, 0)), None)


class _Doubtful(NamedTuple):
    """The range's part of a block that is loud or coarse."""

    errors: float  # their sum, in deviations
    n_rows: int
    place: tuple[Lane, int]  # the lane and the block's number
    is_coarse: bool


def restored(stream: QueryContext, span: Span, where: Where | None, seen: Overview) -> QueryContext:
    """The stream as a fit should read it. `seen` is the overview of the range's rows that meet `where`."""
    deviation = np.full(len(stream.definition.sensors), np.inf)
    deviation[seen.columns] = np.where(seen.spread > NEGLIGIBLE, seen.spread / np.sqrt(seen.summary.n_rows), np.inf)
    parts = _doubtful_parts(stream, span, where, seen)
    coarse = [part for part in parts if part.is_coarse]
    least = max(_LEAST_SHARE * seen.summary.n_rows, _LEAST_ROWS, _ROWS_PER_SENSOR * len(seen.columns))
    ample = max(least, seen.summary.n_rows / 2, _AMPLE_ROWS_PER_SENSOR * len(seen.columns))
    blocks: dict[tuple[Lane, int], Block] = {}
    n_left = seen.summary.n_rows
    if n_left - sum(part.n_rows for part in parts) >= ample:
        coarse = parts
    for part in sorted(coarse, key=lambda part: -part.errors):
        if n_left - part.n_rows >= least:
            blocks[part.place], n_left = _NO_ROWS, n_left - part.n_rows
    n_cells = stream.definition.settings.block_size * len(deviation)
    most = len(blocks) + max(_MOST_VALUES // n_cells, _LEAST_BLOCKS)
    doubted = {part.place for part in parts}

    def read(lane: Lane, node: TreeNode) -> Block:
        if (place := (lane, node.number)) not in blocks and len(blocks) < most:
            blocks[place] = restore(lane.block(node), lane.exact_summary(node), deviation if place in doubted else None)
        return blocks.get(place) or lane.block(node)

    return _reading_by(stream, read)


def restore(block: Block, exact: Summary | None, deviation: Floats | None = None) -> Block:
    """The block with the summary `exact`, and rows that are near its own: the orthogonal Procrustes problem.

    A loud or coarse block comes with the range's `deviation`. A sensor that is coarse beside that also gets its error
    as noise, so that it raises no false alarms.
    """
    loss = block.summary(0, block.n_rows).loss
    if exact is None or exact.loss.any() or not loss.any():  # the summary of a rewritten block knows no more than it
        return block
    rows, spread, root = block.rows(0, block.n_rows), exact.spread(), np.sqrt(block.n_rows)
    random = np.random.default_rng(0)  # the same rows must give the same fit
    # The noise gives every row a part in the directions that were dropped.
    seed = loss / root * (1 if deviation is None else _LOUD_SEED)
    result = np.asfortranarray(rows + random.normal(size=rows.shape) * seed)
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


def _doubtful_parts(stream: QueryContext, span: Span, where: Where | None, seen: Overview) -> list[_Doubtful]:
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
            whole = merge([lane.exact_summary(node) or part.summary], len(stream.definition.sensors)).select(columns)
            is_loud = np.linalg.norm(whole.spread() / size) > _LOUD * np.sqrt(whole.n_rows * len(columns))
            if (is_coarse or is_loud) and n_rows < node.n_rows:
                found.append(_Doubtful(float(shares.sum()), n_rows, (lane, node.number), bool(is_coarse)))
    return found


def _reading_by(stream: QueryContext, read: Callable[[Lane, TreeNode], Block]) -> QueryContext:
    """The stream, with its blocks as `read` gives them."""
    changed = copy(stream)
    changed.lanes = [copy(lane) for lane in stream.lanes]
    for lane, original in zip(changed.lanes, stream.lanes, strict=True):
        cast(Any, lane).block = partial(read, original)
    return changed
