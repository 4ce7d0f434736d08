"""The open block's factor, which writers keep up to date so that a query need not read all the open rows.

The summary of a live lane's open rows is that of folding them in order of time, a group at a time. A writer stores how
far it has got, and a reader goes on from there. Where that record is missing, or a later row has changed the rows that
it holds, the reader folds from the start. So the record saves time, and never changes an answer.
"""

from bisect import bisect_right
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._ext.kernels.raw_rows import as_block, is_sorted
from .._ext.updater.folding import RunningFactor, group_size
from .._ext.updater.updater import SPARE_ROWS, read_chunks
from ..factors.block import ExactBlock
from ..factors.filling import Carry, fill
from ..factors.summary import LOW, OBSERVED, Summary
from ..types import NEGLIGIBLE, Floats, Ints, Mask
from . import schema
from .lane import Lane, RawRows
from .transaction import Transaction


class _Progress(NamedTuple):
    """How far the folding of a lane's open rows has got. Rows are numbered in order of arrival."""

    factor: RunningFactor
    last: Carry  # the last row that is folded, or else the lane's carry
    first_needed: int = 0  # the first row of the first chunk that has a row which is not folded
    n_seen: int = 0  # how many open rows there were


class _Unfolded(NamedTuple):
    """The rows that follow those in a factor."""

    block: ExactBlock
    arrivals: Ints  # their numbers
    chunk_starts: list[int]


def save_factor(transaction: Transaction, lane: Lane) -> None:
    """Fold the live lane's whole groups of open rows, and store the factor. Its new rows must have been stored."""
    progress, unfolded = _resume(lane)
    # A row before the carry fills its gaps from the rows after it, so a later commit could change it.
    if unfolded is None or (lane.state.n_blocks and lane.state.open_first < lane.carry().time):
        return
    factor, block = progress.factor, unfolded.block
    if n_folded := factor.fold(block.rows(0, block.n_rows), block.gaps(), SPARE_ROWS):
        last_row = block.rows(n_folded - 1, n_folded)[0]
        if _is_filled_backwards(factor, last_row, lane.carry()):
            return
        starts = unfolded.chunk_starts
        first_needed = starts[bisect_right(starts, unfolded.arrivals[n_folded:].min()) - 1]
        sizes = factor.n_rows, first_needed, lane.state.n_open, len(factor.triangle), factor.width
        last = schema.pack_carry(block.times()[n_folded - 1], last_row)
        record = schema.OPEN_FACTOR_VALUE.pack(*sizes) + last + factor.to_bytes()
        transaction.put(lane.key(schema.OPEN_FACTOR), record)


def has_factor(lane: Lane) -> bool:
    """Whether the lane's open rows are summarised by folding. A grid's window, or a joined lane, is no plain Lane."""
    return (
        type(lane) is Lane
        and lane.which == schema.LIVE
        and lane.state.n_open >= group_size(len(lane.definition.sensors))
    )


def folded_summary(lane: Lane, from_start: bool = False) -> Summary:
    """The summary of all the lane's open rows. `from_start` ignores the stored factor."""
    progress, unfolded = (_start(lane), None) if from_start else _resume(lane)
    block = lane.open_block() if unfolded is None else unfolded.block
    rows, gaps = block.rows(0, block.n_rows), block.gaps()
    return Summary(*progress.factor.summary_with(rows, gaps, progress.factor.fold(rows, gaps), block.n_rows))


def is_sound(lane: Lane) -> bool:
    """Whether the stored factor, if any, gives what the rows do. Another processor may have rounded differently."""
    if lane.snapshot.get(lane.key(schema.OPEN_FACTOR)) is None:
        return True
    if not lane.state.n_open:
        return False
    stored, refolded = folded_summary(lane), folded_summary(lane, from_start=True)
    # A mean is rounded in units of its size, and a fold passes that on to the factor.
    sizes = np.fmax(np.abs(refolded.low), np.abs(refolded.high))
    scale = np.fmax(refolded.spread() + 1e-3 * sizes, NEGLIGIBLE)
    ours, theirs = stored.factor / scale, refolded.factor / scale
    return (
        stored.n_rows == refolded.n_rows
        and np.array_equal(stored.table[:, LOW:], refolded.table[:, LOW:], equal_nan=True)
        and np.allclose(stored.mean / scale, refolded.mean / scale, rtol=0, atol=1e-9, equal_nan=True)
        and np.allclose(ours.T @ ours, theirs.T @ theirs, rtol=0, atol=1e-9)
    )


class UnreadBlock(ExactBlock):
    """A lane's open rows, which are read only if they are asked for."""

    def __init__(self, lane: Lane) -> None:
        self._lane, self.n_rows, self.width = lane, lane.state.n_open, len(lane.definition.sensors)

    @cached_property
    def _block(self) -> ExactBlock:
        return self._lane.open_block()

    @cached_property
    def _times(self) -> Ints:  # type: ignore[override]
        return self._block.times()

    @cached_property
    def _values(self) -> Floats:  # type: ignore[override]
        return self._block.rows(0, self.n_rows)

    @cached_property
    def _gaps(self) -> Mask | None:  # type: ignore[override]
        return self._block.gaps()


def _is_filled_backwards(factor: RunningFactor, last_row: Floats, carry: Carry) -> bool:
    """Whether a sensor has only the value of a row that is not folded. A late row may yet bring it an earlier one."""
    is_borrowed = (factor.table[:, OBSERVED] == 0) & ~np.isnan(last_row)
    is_borrowed[: len(carry.values)] &= np.isnan(carry.values)
    return bool(is_borrowed.any())


def _resume(lane: Lane) -> tuple[_Progress, _Unfolded | None]:
    """The stored progress if it still holds, or else the start; and the rows that follow.

    Those are None if the stream has gained sensors since the block was opened.
    """
    if (stored := _load(lane)) is not None and (unfolded := _unfolded(lane, stored)) is not None:
        return stored, unfolded
    start = _start(lane)
    return start, _unfolded(lane, start)


def _start(lane: Lane) -> _Progress:
    return _Progress(RunningFactor(len(lane.definition.sensors)), lane.carry())


def _load(lane: Lane) -> _Progress | None:
    if (record := lane.snapshot.get(lane.key(schema.OPEN_FACTOR))) is None:
        return None
    n_folded, first_needed, n_seen, height, width = schema.OPEN_FACTOR_VALUE.unpack_from(record)
    if width != len(lane.definition.sensors):
        return None
    body, row_bytes = record[schema.OPEN_FACTOR_VALUE.size :], 8 * (1 + width)
    factor = RunningFactor.from_bytes(body[row_bytes:].tobytes(), n_folded, height, width)
    return _Progress(factor, Carry(*schema.unpack_carry(body[:row_bytes].tobytes())), first_needed, n_seen)


def _unfolded(lane: Lane, progress: _Progress) -> _Unfolded | None:
    """None if one of the rows is narrower than the stream, or changes what has been folded."""
    factor, last, first, n_seen = progress
    found = read_chunks(lane.snapshot, lane.key(schema.OPEN_ROWS), first, lane.state.n_open, factor.width)
    if found is None:
        return None
    starts, chunks = found
    times, values = schema.unpack_rows(chunks, factor.width)
    if factor.n_rows and times[n_seen - first :].min(initial=last.time) < last.time:  # a late row goes among them
        return None
    # The chunks start with rows that are folded already, once they are in order of time.
    n_folded = factor.n_rows - first
    chosen = slice(n_folded, None) if is_sorted(times) else times.argsort(kind="stable")[n_folded:]
    rows = RawRows(times[chosen], values[chosen], slice(factor.width))
    block = fill(*as_block([rows], factor.width), last, lane.definition.open_sentinels)
    if factor.n_rows and (np.isnan(last.values) != np.isnan(block.rows(0, 1)[0])).any():
        return None  # a sensor's first value fills the gaps before it
    return _Unfolded(block, np.arange(first, lane.state.n_open)[chosen], starts)
