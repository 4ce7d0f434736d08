"""Reading a time range from a stream's two trees.

A node inside the range is used whole, and one outside it is skipped. Only a node that the range cuts is opened, so a
range's summaries take O(log n) reads.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ..budget import UNLIMITED, Budget
from ..errors import PrunedError
from ..factors.block import Block
from ..factors.summary import Summary
from .catalog import Definition, State
from .lane import Lane, TreeNode
from .open_windows import window_lanes
from .transaction import Snapshot


class Span(NamedTuple):
    """A range of times, or of row numbers: from `start` up to, but without, `end`."""

    start: int
    end: int


class Piece(NamedTuple):
    """The rows of one block that lie in a range."""

    block: Block
    start: int
    stop: int


class SummaryPart(NamedTuple):
    """The summary of some of a range's rows, and their first and last time."""

    summary: Summary
    first_time: int
    last_time: int
    # The rows, if the summary was made from them. If they are part of a block, their limits may be the whole block's.
    piece: Piece | None = None


class StreamReader:
    """A stream as of one snapshot. The live lane is read before the late one, so equal times come in order of arrival.

    Every walk checks the budget as it goes, so a query that loops over ranges or blocks can be stopped.
    """

    def __init__(self, snapshot: Snapshot, definition: Definition, budget: Budget = UNLIMITED) -> None:
        self.snapshot, self.definition, self.budget = snapshot, definition, budget
        self.state = State.load(snapshot, definition)
        self.lanes = [
            Lane(snapshot, definition, which, state)
            for which, state in enumerate(self.state.lanes)
            if state.n_blocks or state.n_open
        ]
        self.lanes += window_lanes(snapshot, definition, self.state)

    def parts(self, span: Span, stored: bool = False) -> Iterator[SummaryPart]:
        """Summaries that together cover the range, each row once.

        They are of the original rows wherever the tree has such a summary. With `stored`, all are of the rows as the
        blocks give them back. A pruned block that the range cuts is taken whole.
        """
        for lane in self.lanes:
            for part in _parts(lane, lane.roots(), span, stored):
                self.budget.check()
                yield part
            yield from map(_summarise, _open_piece(lane, span))

    def pieces(self, span: Span) -> Iterator[Piece]:
        """The range's rows, block by block. Raises PrunedError on reaching a block that was pruned."""
        for lane in self.lanes:
            for node in _blocks(lane, lane.roots(), span):
                self.budget.check()
                yield from _sealed_piece(lane, node, span)
            yield from _open_piece(lane, span)

    def block_summaries(self, span: Span) -> Iterator[Summary]:
        """The exact summary of each block that the range touches and that has one, whole."""
        for lane in self.lanes:
            yield from filter(None, map(lane.exact_summary, _blocks(lane, lane.roots(), span)))

    def count(self, span: Span) -> int:
        """How many rows the range has. A pruned block that it cuts counts whole."""
        self.budget.check()
        return sum(
            _count(lane, lane.roots(), span) + sum(stop - start for _, start, stop in _open_piece(lane, span))
            for lane in self.lanes
        )

    def count_roughly(self, span: Span) -> int:
        """At least the rows in the range, from the index alone: every block that it cuts counts whole."""
        return sum(
            _count(lane, lane.roots(), span, whole_blocks=True) + lane.state.n_open * _touches_open(lane, span)
            for lane in self.lanes
        )


def _touching(nodes: list[TreeNode], span: Span) -> list[TreeNode]:
    start, end = span
    return [node for node in nodes if node.first_time < end and node.last_time >= start]


def _inside(node: TreeNode, span: Span) -> bool:
    return span.start <= node.first_time and node.last_time < span.end


def _parts(lane: Lane, roots: list[TreeNode], span: Span, stored: bool) -> Iterator[SummaryPart]:
    summary_of = lane.stored_summary if stored else lane.exact_summary
    start, end = span
    waiting = roots[::-1]
    while waiting:
        node = waiting.pop()
        first, last = node.first_time, node.last_time
        if first >= end or last < start:
            continue
        if ((start <= first and last < end) or node.indivisible) and (summary := summary_of(node)) is not None:
            yield SummaryPart(summary, first, last)
        elif node.level:
            waiting += lane.children(node)[::-1]
        else:
            yield from map(_summarise, _sealed_piece(lane, node, span))


def _blocks(lane: Lane, nodes: list[TreeNode], span: Span) -> Iterator[TreeNode]:
    for node in _touching(nodes, span):
        if node.level:
            yield from _blocks(lane, lane.children(node), span)
        else:
            yield node


def _count(lane: Lane, nodes: list[TreeNode], span: Span, whole_blocks: bool = False) -> int:
    total = 0
    for node in _touching(nodes, span):
        if node.indivisible or _inside(node, span) or (whole_blocks and not node.level):
            total += node.n_rows
        elif node.level:
            total += _count(lane, lane.children(node), span, whole_blocks)
        else:
            total += sum(stop - start for _, start, stop in _sealed_piece(lane, node, span))
    return total


def _sealed_piece(lane: Lane, node: TreeNode, span: Span) -> list[Piece]:
    if not node.factor_size:
        raise PrunedError(
            f"rows of {lane.definition.name!r:.200} in this range were pruned, and only their summaries are left: "
            "start later, or ask for pca, or for svd without U"
        )
    block = lane.block(node)
    return [Piece(block, 0, node.n_rows)] if _inside(node, span) else _cut(block, span)


def _touches_open(lane: Lane, span: Span) -> bool:
    state = lane.state
    return state.n_open > 0 and state.open_first < span.end and state.open_last >= span.start


def _open_piece(lane: Lane, span: Span) -> list[Piece]:
    return _cut(lane.open_block(), span) if _touches_open(lane, span) else []


def _cut(block: Block, span: Span) -> list[Piece]:
    """The block's rows in the range: one piece, or none."""
    start, stop = block.times().searchsorted(span).tolist()
    return [Piece(block, start, stop)] if start < stop else []


def _summarise(piece: Piece) -> SummaryPart:
    block, start, stop = piece
    times = block.times()
    return SummaryPart(block.summary(start, stop), int(times[start]), int(times[stop - 1]), piece)
