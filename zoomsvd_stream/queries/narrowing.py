"""A stream with only the rows that meet a condition. Any query runs on it as on the whole stream.

A node whose limits lie wholly inside the condition is taken by its summary, and one wholly outside is skipped. Only a
block in which the condition switches is opened. A gap counts as the value that fills it, as it does in every statistic.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._ext.tree.walking import rows_within
from ..errors import EmptyRangeError
from ..factors.block import Block, ExactBlock, Projection
from ..factors.summary import HIGH, LOSS, LOW, Summary
from ..storage.lane import Lane, TreeNode
from ..storage.ranges import Piece, Span, SummaryPart, is_inside, pruned, touches_open
from ..types import Floats, Ints, Mask
from .condition import Allowed, Where, allowed_values, in_words
from .context import Doubt, QueryContext

Tests = dict[int, Allowed]  # by column: the parts of a condition that the limits have not yet settled


def narrowed(context: QueryContext, where: Where | None) -> QueryContext:
    """The stream with only the rows that meet `where`; the stream itself if there is no condition."""
    allowed = allowed_values(where)
    return NarrowedContext(context, allowed) if allowed else context


class _Reached(NamedTuple):
    """A node at which a walk stops: all its rows meet the condition, or it cannot be divided further."""

    node: TreeNode
    tests: Tests
    summary: Summary | None  # its exact one


class NarrowedContext(QueryContext):
    """`count_roughly` and `block_summaries` still count the other rows, so the first stays an upper bound."""

    def __init__(self, whole: QueryContext, allowed: dict[str, Allowed]) -> None:
        vars(self).update(vars(whole))  # not read again, because a cluster's context is joined from several stores
        self._whole, self._allowed = whole, allowed
        self._tests: Tests = dict(zip(whole.columns(list(allowed)).tolist(), allowed.values(), strict=True))
        self._counts: dict[tuple[int, int, int], int] = {}  # by node: cutting a range into windows counts often

    def parts(self, span: Span, stored: bool = False) -> Iterator[SummaryPart]:
        return (part for part in self.parts_and_doubts(span, stored) if isinstance(part, SummaryPart))

    def parts_and_doubts(self, span: Span, stored: bool = False) -> Iterator[SummaryPart | Doubt]:
        for lane in self.lanes:
            for node, tests, summary in self._walk(lane, lane.roots(), span, self._tests):
                if not tests:
                    yield from self._parts_under(lane, node, span, stored, summary)
                elif node.level or not node.factor_size:
                    if stored or summary is None:
                        raise pruned(lane)
                    yield Doubt(summary, False, self._names(tests), is_pruned=True)
                else:
                    yield from self._summarised(_choose(lane.block(node), span, tests, summary))
            if touches_open(lane, span):
                yield from self._summarised(_choose(lane.open_block(), span, self._tests, None))

    def pieces(self, span: Span) -> Iterator[Piece]:
        for lane in self.lanes:
            for node, tests, summary in self._walk(lane, lane.roots(), span, self._tests):
                if not tests:
                    yield from self._under(lane, node).pieces(span)
                elif node.level or not node.factor_size:
                    raise pruned(lane)
                else:
                    yield from _choose(lane.block(node), span, tests, summary).pieces()
            if touches_open(lane, span):
                yield from _choose(lane.open_block(), span, self._tests, None).pieces()

    def count(self, span: Span) -> int:
        total = 0
        for number, lane in enumerate(self.lanes):
            total += self._count(number, lane.roots(), span, self._tests)
            if touches_open(lane, span):
                total += int(_choose(lane.open_block(), span, self._tests, None).meets.sum())
        return total

    def empty(self, span: Span) -> EmptyRangeError:
        if not (n_rows := self._whole.count(span)):
            return super().empty(span)
        is_in_doubt = any(isinstance(part, Doubt) for part in self.parts_and_doubts(span))
        doubt = "; some may have before they were compressed or pruned, so try a wider pair" if is_in_doubt else ""
        return EmptyRangeError(f"none of the range's {n_rows:,} rows has {in_words(self._allowed):.300}{doubt}")

    def _walk(self, lane: Lane, nodes: list[TreeNode], span: Span, tests: Tests) -> Iterator[_Reached]:
        for reached in self._sift(lane, nodes, span, tests):
            if reached.tests and _has_children(reached):
                yield from self._walk(lane, lane.children(reached.node), span, reached.tests)
            else:
                yield reached

    def _sift(self, lane: Lane, nodes: list[TreeNode], span: Span, tests: Tests) -> Iterator[_Reached]:
        """Those of the nodes that touch the range and may have rows that meet the condition."""
        for node in nodes:
            if node.first_time < span.end and node.last_time >= span.start:
                self.budget.check()
                summary = lane.exact_summary(node)
                if (left := tests if summary is None else _unsettled(tests, summary)) is not None:
                    yield _Reached(node, left, summary)

    def _count(self, number: int, nodes: list[TreeNode], span: Span, tests: Tests) -> int:
        lane, total, unknown = self.lanes[number], 0, []
        for node in nodes:
            if is_inside(node, span) and (known := self._counts.get((number, node.level, node.number))) is not None:
                total += known
            else:
                unknown.append(node)
        for reached in self._sift(lane, unknown, span, tests):
            node, count = reached.node, 0
            if not reached.tests:
                count = self._under(lane, node).count(span)
            elif _has_children(reached):
                count = self._count(number, lane.children(node), span, reached.tests)
            elif not node.level and node.factor_size:
                count = int(_choose(lane.block(node), span, reached.tests, reached.summary).meets.sum())
            if is_inside(node, span):
                self._counts[number, node.level, node.number] = count
            total += count
        return total

    def _parts_under(
        self, lane: Lane, node: TreeNode, span: Span, stored: bool, summary: Summary | None
    ) -> Iterator[SummaryPart]:
        if summary is not None and not stored and is_inside(node, span):  # the usual case: it has just been read
            return iter([SummaryPart(summary, node.first_time, node.last_time)])
        return self._under(lane, node).parts(span, stored)

    def _under(self, lane: Lane, node: TreeNode) -> QueryContext:
        """The stream with only this node's rows, all of them."""
        return self._whole.of_node(lane, node)

    def _summarised(self, choice: "_Choice") -> Iterator[SummaryPart | Doubt]:
        for piece in choice.pieces():
            block, start, stop = piece
            times = block.times()
            yield SummaryPart(block.summary(start, stop), int(times[start]), int(times[stop - 1]), piece)
        for is_taken in (True, False) if choice.uncertain else ():
            doubtful = np.logical_or.reduce(list(choice.uncertain.values())) & (choice.meets == is_taken)
            if len(rows := choice.start + np.flatnonzero(doubtful)):
                summary = ChosenBlock(choice.block, rows).summary(0, len(rows))
                yield Doubt(summary, is_taken, self._names(choice.uncertain))

    def _names(self, columns: dict[int, Allowed] | dict[int, Mask]) -> list[str]:
        return [self.definition.sensors[column] for column in columns]


def _unsettled(tests: Tests, summary: Summary) -> Tests | None:
    """The tests that some of these rows pass and some may not; None if there is one that no row passes."""
    left = {}
    for column, allowed in tests.items():
        if column >= len(summary.table):
            return None
        # The summary of a rewritten block is of stored values, which are within its loss of the readings.
        low, high, loss = summary.table[column, [LOW, HIGH, LOSS]].tolist()
        if not (low - loss < allowed.high and high + loss >= allowed.low):  # also for an absent sensor's NaN
            return None
        if low - loss < allowed.low or high + loss >= allowed.high:
            left[column] = allowed
    return left


def _has_children(reached: _Reached) -> bool:
    return reached.node.level > 0 and not (reached.node.indivisible and reached.summary is not None)


class _Choice(NamedTuple):
    """Which of a block's rows, from `start` on, meet the condition by their stored values."""

    block: Block
    start: int
    meets: Mask
    uncertain: dict[int, Mask]  # by column: the rows whose reading of it may have decided otherwise

    def pieces(self) -> list[Piece]:
        rows = self.start + np.flatnonzero(self.meets)
        return [Piece(ChosenBlock(self.block, rows), 0, len(rows))] if len(rows) else []


def _choose(block: Block, span: Span, tests: Tests, summary: Summary | None) -> _Choice:
    start, stop = rows_within(block.times(), *span)
    if start == stop or max(tests) >= block.width:
        return _Choice(block, start, np.zeros(0, bool), {})
    rows, errors = block.rows(start, stop, clip=True), block.errors(start, stop)
    meets, may_meet, uncertain = np.ones(stop - start, bool), np.ones(stop - start, bool), {}
    for column, allowed in tests.items():
        values = rows[:, column]
        meets &= allowed.holds(values)
        error = _value_errors(block, column, errors[column])[start:stop] if errors[column] else 0
        low, high = values - error, values + error
        if summary is not None and not summary.loss[column]:
            low, high = np.maximum(low, summary.low[column]), np.minimum(high, summary.high[column])
        may_meet &= (low < allowed.high) & (high >= allowed.low)
        if errors[column]:
            uncertain[column] = ~(allowed.holds(low) & allowed.holds(high) & allowed.holds(values))
    may_meet |= meets
    uncertain = {column: mask & may_meet for column, mask in uncertain.items()}
    return _Choice(block, start, meets, {column: mask for column, mask in uncertain.items() if mask.any()})


def _value_errors(block: Block, column: int, error: float) -> Floats:
    """A bound on the error of each of a sensor's values. A stopped machine's long run of zeros has none."""
    errors = np.full(block.n_rows, error)
    for run in block.runs():
        if run.sensor == column:
            errors[run.start : run.stop] = run.error
    return errors


class ChosenBlock(Block):
    """Some of the rows of another block, given by their ascending positions."""

    def __init__(self, block: Block, chosen: Ints) -> None:
        self._block, self._chosen = block, chosen
        self.n_rows, self.width = len(chosen), block.width

    def times(self) -> Ints:
        return self._block.times()[self._chosen]

    def gaps(self) -> Mask | None:
        gaps = self._block.gaps()
        return None if gaps is None else gaps[:, self._chosen]

    def rows(self, start: int, stop: int, clip: bool = False) -> Floats:
        first, end = self._reach(start, stop)
        return self._block.rows(first, end, clip).T.take(self._chosen[start:stop] - first, axis=1).T

    def summary(self, start: int, stop: int) -> Summary:
        summary = self._exact(start, stop).summary(0, stop - start)
        if (errors := self.errors(start, stop)).any():
            around, table = self._block.summary(*self._reach(start, stop)), summary.table
            table[:, LOSS] = np.minimum(around.loss, errors * np.sqrt(stop - start))
            table[:, LOW] = np.clip(summary.low - errors, around.low, around.high)
            table[:, HIGH] = np.clip(summary.high + errors, around.low, around.high)
        return self._summary(start, stop, summary.table, summary.factor)

    def errors(self, start: int, stop: int) -> Floats:
        errors, chosen = self._block.errors(*self._reach(start, stop)), self._chosen[start:stop]
        for column in {run.sensor for run in self._block.runs()}:
            errors[column] = _value_errors(self._block, column, errors[column])[chosen].max()
        return errors

    def project(self, start: int, stop: int, projection: Projection, out: Floats) -> None:
        self._exact(start, stop).project(0, stop - start, projection, out)

    def factored(self) -> Mask:
        return self._block.factored()

    def _reach(self, start: int, stop: int) -> tuple[int, int]:
        """Where these rows begin and end in the other block."""
        return int(self._chosen[start]), int(self._chosen[stop - 1]) + 1

    def _exact(self, start: int, stop: int) -> ExactBlock:
        return ExactBlock(self.times()[start:stop], self.rows(start, stop), None)
