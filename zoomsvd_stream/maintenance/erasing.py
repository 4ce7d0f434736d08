"""Erasing a range: its rows, or some sensors' readings in it, and every gap that was filled from those.

An erasure is a job of bounded transactions, each of which leaves a sound store. The job is stored with its progress, so
after a kill the stream's next erasure finishes it first.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import NotReadyError, PrunedError
from ..factors.block import Block, ExactBlock
from ..factors.filling import Carry, fill
from ..monitoring import watching
from ..queries.context import QueryContext
from ..storage import catalog, schema
from ..storage.catalog import Definition, State
from ..storage.database import Transactional
from ..storage.erasures import Erasure
from ..storage.lane import RawRows, TreeNode
from ..storage.ranges import Span
from ..storage.rates import Rates
from ..storage.rewriting import LaneRewriter, recount, rewriters
from ..storage.transaction import Snapshot, Transaction
from ..times import EARLIEST, TimeLike
from ..types import Floats, Ints, Mask
from .grid_erasing import GridEraser

# One transaction must fit in one of Kafka's, and must not hold up the ingester for long.
_STEP_CELLS = 2**21  # values that it decodes
_CELLS_PER_NODE = 2**11  # what a block counts as at least, even if it is removed unread
_FUTURE_ROWS = 10_000


class Erased(NamedTuple):
    n_rows: int  # in the range: they were removed, or their values of the sensors made gaps


def erase(
    database: Transactional,
    stream: str,
    start: TimeLike | None,
    end: TimeLike | None,
    sensors: Iterable[str] | None = None,
    dry_run: bool = False,
    *,
    now: int | None = None,
    is_share: bool = False,
) -> Erased:
    """Remove the rows from `start` up to `end`, or with `sensors` make their values gaps. None leaves a side open.

    Raises PrunedError, and changes nothing, if the range takes only part of a pruned block. `now` is in nanoseconds.
    With `is_share`, other stores have other sensors of the same rows, so the range counts also past this store's last.
    """
    with database.read() as snapshot:
        context = QueryContext(snapshot, catalog.require(snapshot, stream))
        span = context.span(start, end)
        columns = None if sensors is None else context.columns(sensors).tolist()
        erased = _count(context, span)
    if dry_run:
        return erased
    now = time.time_ns() if now is None else now
    begin = partial(_begin, stream, context.definition.number, span, columns, now, is_share)
    while True:
        begun, has_more = database.write(begin)
        while has_more:
            has_more = _next_step(database, stream)
        if begun is not None:
            return begun


@dataclass
class ErasureProgress:
    """An erasure, and how far it has come."""

    start: int
    end: int
    columns: list[int] | None  # None for whole rows
    lane: int
    block: int  # the lane's blocks before this one are done
    stale: Mask  # the sensors whose last value before that block came from an erased reading

    @classmethod
    def load(cls, snapshot: Snapshot, definition: Definition) -> "ErasureProgress | None":
        record = snapshot.get(definition.prefix + schema.ERASE_JOB)
        return None if record is None else cls(**schema.ERASE_JOB_VALUE.unpack(record))

    def touches(self, node: TreeNode) -> bool:
        return node.first_time < self.end and node.last_time >= self.start

    def chosen(self, width: int) -> Mask:
        return np.full(width, True) if self.columns is None else np.isin(np.arange(width), self.columns)

    def takes(self, node: TreeNode) -> bool:
        return self.start <= node.first_time and node.last_time < self.end


def _count(context: QueryContext, span: Span) -> Erased:
    """What erasing the range would take, or its refusal."""
    for lane in context.lanes:
        waiting = lane.roots()
        while waiting:
            node = waiting.pop()
            is_cut = node.first_time < span.start <= node.last_time or node.first_time < span.end <= node.last_time
            if is_cut and node.indivisible:
                raise _cannot_cut(context, node)
            if is_cut and node.level:
                waiting += lane.children(node)
    return Erased(context.count(span))


def _cannot_cut(context: QueryContext, node: TreeNode) -> PrunedError:
    return PrunedError(
        f"the rows of {context.definition.name!r:.200} from {context.show(node.first_time)} to "
        f"{context.show(node.last_time)} were pruned, and only their summary is left: erase all of them, or none"
    )


def _begin(
    stream: str, number: int, span: Span, columns: list[int] | None, now: int, is_share: bool, transaction: Transaction
) -> tuple[Erased | None, bool]:
    """Take the first step, unless another job is unfinished. Returns what is erased, and whether steps remain."""
    context = QueryContext(transaction, definition := catalog.require(transaction, stream))
    if definition.number != number:
        raise NotReadyError(f"the stream {stream!r:.200} was replaced just now, and nothing was erased; try again")
    if ErasureProgress.load(transaction, definition):
        return None, True
    erased = _count(context, span)
    latest = max(context.state.last_time, now) if is_share else context.state.last_time
    span = Span(span.start, min(span.end, latest + 1))  # rows that are yet to come are not erased
    if not context.state.n_rows or span.start >= span.end:
        return erased, False
    names = None if columns is None else tuple(definition.sensors[column] for column in columns)
    Erasure(_edges(context, span, now), names).save(transaction, definition)
    catalog.drop_hidden(transaction, stream)  # a rebuild may have read these rows already
    return erased, _step(transaction, definition, ErasureProgress(*span, columns, schema.LIVE, 0, np.zeros(0, bool)))


def _edges(context: QueryContext, span: Span, now: int) -> Ints:
    """The ranges to remember. Of times to come, only those of the rows: a wrong clock must not cost years of rows."""
    future = Span(max(span.start, now), span.end)
    if context.row_clock or now >= span.end or context.count(future) > _FUTURE_ROWS:
        return np.array(span)
    try:
        found = [block.times()[start:stop] for block, start, stop in context.pieces(future)]
    except PrunedError:
        return np.array(span)
    times = np.unique(np.concatenate([np.zeros(0, np.int64), *found]))
    past = np.array([span.start, now] if span.start < now else [], np.int64)
    return np.concatenate([past, np.column_stack([times, times + 1]).ravel()])


def _next_step(database: Transactional, stream: str) -> bool:
    """Take the next step of the stream's job, and say whether steps remain."""

    def step(transaction: Transaction) -> bool:
        definition = catalog.require(transaction, stream)
        job = ErasureProgress.load(transaction, definition)
        return job is not None and _step(transaction, definition, job)

    try:
        return database.write(step)
    except PrunedError as error:  # the job can never be finished, and must not hold up the next
        database.write(
            lambda transaction: transaction.delete(catalog.require(transaction, stream).prefix + schema.ERASE_JOB)
        )
        raise PrunedError(f"an erasure was only partly done, because meanwhile {error}") from None


def _step(transaction: Transaction, definition: Definition, job: ErasureProgress) -> bool:
    """Do one transaction's share of the job, and say whether more remains."""
    state = State.load(transaction, definition)
    lanes = rewriters(transaction, definition, state)
    chosen, grid = job.chosen(len(definition.sensors)), None
    if definition.settings.interval:
        grid = GridEraser(transaction, definition, state, job.start, job.end, chosen)
    is_first_step = (job.lane, job.block) == (schema.LIVE, 0)
    while job.lane < len(lanes):
        eraser = _LaneEraser(lanes[job.lane], job, grid)
        is_done = eraser.erase_blocks()
        if is_done and eraser.erase_end() and job.lane == schema.LIVE:
            for watch in watching.watches(transaction, definition):
                watch.memory = None  # it has the latest rows' scores, and each sensor's last value
                watch.save(transaction, definition)
        lanes[job.lane].finish()
        if not is_done:
            break
        job.lane, job.block, job.stale = job.lane + 1, 0, np.zeros(0, bool)
    # Between the steps a writer may seal an open window, or open a block that has not had its turn.
    if grid and (is_first_step or job.lane == len(lanes)):
        grid.erase_open_windows()
    if is_first_step and definition.settings.counters:
        rates = Rates(transaction, definition)
        rates.forget(chosen, job.start, job.end)
        rates.save()
    recount(state, lanes)
    state.save(transaction, definition)
    if job.lane < len(lanes):
        transaction.put(definition.prefix + schema.ERASE_JOB, schema.ERASE_JOB_VALUE.pack(job))
    else:
        transaction.delete(definition.prefix + schema.ERASE_JOB)
    return job.lane < len(lanes)


class _LaneEraser:
    """Goes through a lane in the order of sealing, which is the order in which values are carried into gaps."""

    def __init__(self, lane: LaneRewriter, job: ErasureProgress, grid: GridEraser | None) -> None:
        self._lane, self._job, self._grid = lane, job, grid
        width = len(lane.definition.sensors)
        job.stale = np.pad(job.stale, (0, width - len(job.stale)))  # sensors may have been added since the last step
        self._chosen = job.chosen(width)

    def erase_blocks(self) -> bool:
        """Go on for one step, and say whether that has reached the end."""
        lane, job, n_cells = self._lane, self._job, 0

        def is_in_reach(node: TreeNode) -> bool:
            return self._grid is not None and self._grid.reaches(node)

        def is_affected(node: TreeNode) -> bool:
            is_due = lane.numbers(node).stop > job.block
            return is_due and (job.touches(node) or is_in_reach(node) or bool(job.stale.any()))

        for node in lane.leaves(is_affected):
            is_removed = job.columns is None and job.takes(node)
            # A step that ended among siblings would read the rest of them, to mend their parent.
            if n_cells >= _STEP_CELLS and not (is_removed and lane.numbers(node).start % lane.definition.fan_out):
                return False
            if is_in_reach(node) and node.first_time > job.start:
                job.stale |= self._chosen  # the window that filled its first gaps may have left this lane
            if is_removed:
                self._remove(node)
            elif node.indivisible:
                self._erase_in_summary(node)
                n_cells += len(job.stale) ** 2
            else:
                self._erase_in_block(node)
                n_cells += node.n_rows * len(job.stale)
            job.block, n_cells = lane.numbers(node).stop, n_cells + _CELLS_PER_NODE
        return True

    def erase_end(self) -> bool:
        """Mend the carry, and erase in the open rows. Says whether the latest value of a sensor may have gone."""
        lane, job, state = self._lane, self._job, self._lane.state
        if state.n_blocks:
            old, new = lane.carry(), self._carry(state.n_blocks, len(job.stale))
            width = len(old.values)
            lane.save_carry(Carry(new.time, np.where(job.stale[:width], new.values[:width], old.values)))
        if not (state.n_open and state.open_first < job.end and state.open_last >= job.start):
            return bool(job.stale.any())
        times, values, columns = lane.take_open_rows()
        hit = (job.start <= times) & (times < job.end)
        values[np.outer(hit, self._chosen)] = np.nan
        kept = ~hit if job.columns is None else slice(None)
        lane.add(RawRows(times[kept], values[kept], columns))
        return True

    def _remove(self, node: TreeNode) -> None:
        stale = self._job.stale
        if not stale.all():
            summary = self._lane.exact_summary(node) if node.summary_size else None
            observed = np.ones(len(stale)) if summary is None else summary.observed
            stale[: len(observed)] |= observed > 0
        self._lane.remove(node)

    def _erase_in_summary(self, node: TreeNode) -> None:
        """In pruned rows, only a sensor that has no readings left can be changed: it holds the carried value."""
        job, summary = self._job, self._lane.exact_summary(node)
        assert summary is not None
        if job.touches(node) and not job.takes(node):  # it was pruned since the job began
            raise _cannot_cut(QueryContext(self._lane.snapshot, self._lane.definition), node)
        width = len(summary.table)
        held = job.stale[:width] & (summary.observed == 0)
        if job.takes(node):
            held |= self._chosen[:width] & (summary.observed > 0)
        if held.any():
            carry = self._carry(self._lane.numbers(node).start, width)
            values = carry.values if carry.time <= node.last_time else np.full(width, np.nan)
            self._lane.replace_summary(node, summary.with_held(held, values))
        job.stale[:width] = held

    def _erase_in_block(self, node: TreeNode) -> None:
        lane, job, block = self._lane, self._job, self._lane.block(node)
        times, old, width = block.times(), block.rows(0, block.n_rows, clip=True), block.width
        gaps = np.zeros(old.shape, bool) if (marks := block.gaps()) is None else marks.T
        hit = (job.start <= times) & (times < job.end)
        erased = np.outer(hit, self._chosen[:width]) & ~gaps
        kept = ~hit if job.columns is None else np.full(len(times), True)
        grid = self._grid
        if grid and grid.reaches(node) and (gone := grid.erase_marks(lane.which, node, times)) is not None:
            erased |= gone[:, :width] & ~gaps
            kept = ~np.asarray((gaps | erased).all(axis=1))  # a grid has no row of gaps alone
        tainted = _tainted(block, old, gaps, erased, job.stale[:width])
        job.stale[:width] = tainted[-1]
        if not kept.any():
            lane.remove(node)
            return
        if kept.all() and not tainted.any():
            return
        gaps, values = (gaps | erased)[kept], old[kept]
        if tainted[kept].any():
            raw = np.asfortranarray(np.where(gaps, np.nan, values))
            refilled = fill(times[kept], raw, self._carry(node.number, width), ()).rows(0, len(raw))
            values = np.where(tainted[kept], refilled, values)
        if not erased.any() and np.array_equal(values, old, equal_nan=True):
            return
        # The exact summary survives if no row has gone, and each sensor that has changed now holds one value.
        changed = np.asarray(tainted.any(axis=0))
        exact = lane.exact_summary(node) if kept.all() and gaps[:, changed].all() else None
        rows = ExactBlock(times[kept], np.asfortranarray(values), np.ascontiguousarray(gaps.T) if gaps.any() else None)
        lane.replace(node, block, rows, exact and exact.with_held(changed, values[0]))

    def _carry(self, number: int, width: int) -> Carry:
        """The last stored row before the block with this number. Of pruned rows, only constant sensors are known."""
        lane, values = self._lane, np.full(width, np.nan)
        last = next(lane.leaves(lambda node: lane.numbers(node).start < number, backwards=True), None)
        if last is None:
            return Carry(EARLIEST, values)
        if last.indivisible:
            summary = lane.exact_summary(last)
            assert summary is not None
            known = np.where(summary.varies, np.nan, summary.low)
        else:
            known = lane.block(last).rows(last.n_rows - 1, last.n_rows, clip=True)[0]
        values[: len(known)] = known[:width]
        return Carry(last.last_time, values)


def _tainted(block: Block, values: Floats, gaps: Mask, erased: Mask, stale: Mask) -> Mask:
    """Which of a block's values are erased readings, or gaps that were filled from one. Each mask is like `values`."""
    if not gaps.any():
        return erased
    sensors, first = np.arange(block.width), gaps.argmin(axis=0)
    sources = np.maximum.accumulate(np.where(gaps, -1, np.arange(block.n_rows)[:, None]), axis=0)
    # A gap before the sensor's first reading was filled from the carry, or else from that reading.
    is_from_first = np.abs(values[0] - values[first, sensors]) <= 2 * block.errors(0, block.n_rows)
    return np.where(sources >= 0, erased[sources, sensors], stale | (erased[first, sensors] & is_from_first))
