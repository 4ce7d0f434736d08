"""Reading a time range from a stream's two trees.

A node inside the range is used whole, and one outside it is skipped. Only a node that the range cuts is opened, so a
range's summaries take O(log n) reads.
"""

from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

from .._ext.tree.walking import cover, rows_within, summary_parts
from ..budget import UNLIMITED, Budget
from ..errors import PrunedError
from ..factors.block import Block
from ..factors.summary import Summary
from .catalog import Definition, State
from .lane import Lane, TreeNode
from .open_factor import UnreadBlock, folded_summary, has_factor
from .open_windows import window_lanes
from .transaction import Snapshot

_N_ROWS = attrgetter("n_rows")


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
            summary_of = lane.stored_summary if stored else lane.exact_summary
            yield from summary_parts(lane, span, summary_of, _sealed_parts, self.budget, SummaryPart)
            if touches_open(lane, span):
                yield from _open_parts(lane, span)

    def pieces(self, span: Span) -> Iterator[Piece]:
        """The range's rows, block by block. Raises PrunedError on reaching a block that was pruned."""
        for lane in self.lanes:
            for node in _blocks(lane, span):
                self.budget.check()
                yield from _sealed_piece(lane, node, span)
            yield from _open_piece(lane, span)

    def block_summaries(self, span: Span) -> Iterator[Summary]:
        """The exact summary of each block that the range touches and that has one, whole."""
        for lane in self.lanes:
            yield from filter(None, map(lane.exact_summary, _blocks(lane, span)))

    def count(self, span: Span) -> int:
        """How many rows the range has. A pruned block that it cuts counts whole."""
        self.budget.check()
        total = 0
        for lane in self.lanes:
            for node, n_rows in cover(lane, *span, _N_ROWS):
                total += _n_rows_in(_sealed_piece(lane, node, span)) if n_rows is None else n_rows
            total += _n_rows_in(_open_piece(lane, span))
        return total

    def count_roughly(self, span: Span) -> int:
        """At least the rows in the range, from the index alone: every block that it cuts counts whole."""
        return sum(
            sum(node.n_rows for node, _ in cover(lane, *span, _N_ROWS)) + lane.state.n_open * touches_open(lane, span)
            for lane in self.lanes
        )


def is_inside(node: TreeNode, span: Span) -> bool:
    return span.start <= node.first_time and node.last_time < span.end


def _blocks(lane: Lane, span: Span) -> Iterator[TreeNode]:
    return (node for node, _ in cover(lane, *span, None))


def _n_rows_in(pieces: list[Piece]) -> int:
    return sum(stop - start for _, start, stop in pieces)


def pruned(lane: Lane) -> PrunedError:
    """The error for a query that needs the rows of a pruned block."""
    return PrunedError(
        f"rows of {lane.definition.name!r:.200} in this range were pruned, and only their summaries are left: "
        "start later, or ask for pca, or for svd without U"
    )


def _sealed_piece(lane: Lane, node: TreeNode, span: Span) -> list[Piece]:
    if not node.factor_size:
        raise pruned(lane)
    block = lane.block(node)
    return [Piece(block, 0, node.n_rows)] if is_inside(node, span) else cut(block, span)


def _sealed_parts(lane: Lane, node: TreeNode, span: Span) -> Iterator[SummaryPart]:
    return map(_summarise, _sealed_piece(lane, node, span))


def touches_open(lane: Lane, span: Span) -> bool:
    state = lane.state
    return state.n_open > 0 and state.open_first < span.end and state.open_last >= span.start


def _open_piece(lane: Lane, span: Span) -> list[Piece]:
    return cut(lane.open_block(), span) if touches_open(lane, span) else []


def _open_parts(lane: Lane, span: Span) -> list[SummaryPart]:
    """For a range that `touches_open`. If it takes all the open rows, their folded factor spares reading them."""
    state = lane.state
    if span.start <= state.open_first and state.open_last < span.end and has_factor(lane):
        rows = Piece(UnreadBlock(lane), 0, state.n_open)
        return [SummaryPart(folded_summary(lane), state.open_first, state.open_last, rows)]
    return [_summarise(piece) for piece in _open_piece(lane, span)]


def cut(block: Block, span: Span) -> list[Piece]:
    """The block's rows in the range: one piece, or none."""
    start, stop = rows_within(block.times(), *span)
    return [Piece(block, start, stop)] if start < stop else []


def _summarise(piece: Piece) -> SummaryPart:
    block, start, stop = piece
    times = block.times()
    return SummaryPart(block.summary(start, stop), times.item(start), times.item(stop - 1), piece)
