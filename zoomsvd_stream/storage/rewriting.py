"""Changing sealed history: replacing, removing or pruning blocks, and mending the tree above them.

A node keeps its place in the tree for ever. What is rewritten is stored off the tapes, and a node that has lost all its
rows stays as an empty entry, until its siblings are empty too. So each change costs O(log n).
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from ..factors.block import Block, ExactBlock
from ..factors.sealing import reseal
from ..factors.summary import Summary
from . import schema, tape
from .catalog import Definition, LaneState, State
from .grid_state import window_key
from .lane import Lane, TreeNode
from .lane_writer import LaneWriter
from .open_windows import window_lanes
from .transaction import Transaction
from .window_marks import window_of_block, write_counted


class LaneRewriter(LaneWriter):
    """Changes one lane's sealed blocks within one transaction: any number of changes, and then `finish`.

    No other writer of the lane may have work that it has not flushed.
    """

    def __init__(self, transaction: Transaction, definition: Definition, which: int, state: LaneState) -> None:
        super().__init__(transaction, definition, which, state)
        self._unmended: defaultdict[int, set[int]] = defaultdict(set)  # by level, the groups whose rows have changed

    def replace(self, node: TreeNode, old: Block, rows: ExactBlock | None, exact: Summary | None = None) -> None:
        """Put other rows, or none, in the place of the block `old`. They are some of its stored rows, or new ones.

        The stored rows' loss then counts in the block's summary, unless the caller still knows the `exact` one.
        """
        if rows is None:
            self.remove(node)
            return
        settings, sensors = self.definition.settings, self.definition.sensors[: rows.width]
        sealed = reseal(old, rows.times(), rows.rows(0, rows.n_rows), rows.gaps(), settings, sensors)
        self._free(node)
        self._change(self._leaf(node.number, rows, sealed._replace(summary=exact or sealed.summary)))

    def remove(self, node: TreeNode) -> None:
        """Delete a block, or the blocks of a node of level 1, without reading them."""
        for block in self.children(node) if node.level else [node]:
            if found := window_of_block(self.snapshot, self.definition, self.which, block):
                write_counted(self._transaction, window_key(self.definition, schema.MARKS, found[0]), None, self.state)
            self._free(block)
            self._change(TreeNode.empty(0, block.number))

    def replace_summary(self, node: TreeNode, summary: Summary) -> None:
        """Change what is left of pruned rows."""
        self._free(node)
        for block in self.children(node) if node.level else []:  # the node stands in for them, and they may not differ
            self._write(self._without_summary(block))
        offset, size = self._store_summary(node.level, node.number, summary.to_bytes())
        self._change(node._replace(summary_offset=offset, summary_size=size))

    def prune(self, node: TreeNode) -> int:
        """Delete the rows of a node and keep its summary. Returns how many were not pruned before.

        Unless the node stands in for its blocks, its children must have been pruned first.
        """
        if node.level and not self.stands_in(node):
            self._write(self._without_factors(self.node(node.level, node.number))._replace(factor_offset=schema.PRUNED))
            return 0
        if node.indivisible and not node.level:
            return 0
        if not node.level and not self.has_summary(node):
            summary = self.stored_summary(node)
            assert summary is not None
            offset, size = self._store_summary(0, node.number, summary.to_bytes())
            node = node._replace(summary_offset=offset, summary_size=size)
        blocks = [block for block in (self.children(node) if node.level else [node]) if block.factor_size]
        for block in blocks:
            if found := window_of_block(self.snapshot, self.definition, self.which, block):
                window, sealed = found
                sealed.width, sealed.packed = 0, b""
                sealed.save(self._transaction, self.definition, window, self.state)
            self._write(self._without_factors(block)._replace(indivisible=True))
        if node.level:
            self._write(self._without_factors(node)._replace(factor_offset=schema.PRUNED, indivisible=True))
        while (parent := self._parent_of(node.level, node.number)) and parent.factor_size:
            self._write(node := self._without_factors(parent))
        return sum(block.n_rows for block in blocks)

    def finish(self, summarise: bool = True) -> None:
        """Mend the ancestors of what has changed, and free the old bytes.

        Without `summarise` they get no summaries, and queries use their children. That saves merging the same few
        nodes again and again, where the oldest blocks are removed one after another.
        """
        for level in range(self.state.n_blocks.bit_length()):
            for number in sorted(self._unmended.pop(level, ())):
                if old := self._parent_of(level, number * self.definition.fan_out):
                    self._free(old)
                    self._change(self._parent(self.group(level, number), number, summarise))
        self.flush()

    def has_summary(self, block: TreeNode) -> bool:
        return bool(block.summary_size) or self.snapshot.get(self.loose_key(block.number)) is not None

    def stands_in(self, node: TreeNode) -> bool:
        """Whether the node has the only exact summary of some of its blocks, which can then be pruned only together."""
        if node.level != 1 or not node.summary_size:
            return False
        return node.indivisible or not all(self.has_summary(block) for block in self.children(node) if block.n_rows)

    def leaves(self, wanted: Callable[[TreeNode], bool], backwards: bool = False) -> Iterator[TreeNode]:
        """The blocks that have rows, in the order of sealing, with a pruned node that stands in instead of its blocks.

        A node that is not `wanted` is skipped, with all below it. Each is asked about only when its turn comes.
        """
        step = 1 if backwards else -1
        waiting = self.roots()[::step]
        while waiting:
            node = waiting.pop()
            if node.n_rows and wanted(node):
                if node.level and not node.indivisible:
                    waiting += self.children(node)[::step]
                else:
                    yield node

    def numbers(self, node: TreeNode) -> range:
        """The numbers of the node's blocks."""
        count = self.definition.fan_out**node.level
        return range(node.number * count, (node.number + 1) * count)

    def node(self, level: int, number: int) -> TreeNode:
        group, position = divmod(number, self.definition.fan_out)
        return self.group(level, group)[position]

    def _parent_of(self, level: int, number: int) -> TreeNode | None:
        fan_out = self.definition.fan_out
        has_parent = (number // fan_out + 1) * fan_out ** (level + 1) <= self.state.n_blocks
        return self.node(level + 1, number // fan_out) if has_parent else None

    def _write(self, node: TreeNode) -> None:
        group, position = divmod(node.number, self.definition.fan_out)
        siblings = self.group(node.level, group)
        siblings[position] = node
        self.write_group(siblings)

    def _change(self, node: TreeNode) -> None:
        """Write a node whose rows have changed."""
        self._write(node)
        self._unmended[node.level].add(node.number // self.definition.fan_out)

    def _free(self, node: TreeNode) -> None:
        self._without_factors(self._without_summary(node))

    def _without_factors(self, node: TreeNode) -> TreeNode:
        self._factor_tape.free(tape.Extent(node.factor_offset, node.factor_size))
        return node._replace(factor_offset=0, factor_size=0)

    def _store_summary(self, level: int, number: int, record: bytes) -> tape.Extent:
        return self._summary_tape.put_aside(level, number, record)

    def _store_factors(self, level: int, number: int, record: bytes) -> tape.Extent:
        return self._factor_tape.put_aside(level, number, record)


def rewriters(transaction: Transaction, definition: Definition, state: State) -> list[LaneRewriter]:
    """One for each lane. They update `state` in place."""
    return [LaneRewriter(transaction, definition, which, lane) for which, lane in enumerate(state.lanes)]


def recount(state: State, lanes: Sequence[Lane], windows: list[LaneState] | None = None) -> None:
    """Bring a stream's rows and times up to date with its lanes, which must have finished, and its open windows."""
    if windows is None:
        windows = [lane.state for lane in window_lanes(lanes[0].snapshot, lanes[0].definition, state)]
    sealed = [
        [(root.first_time, root.last_time, root.n_rows) for root in lane.roots() if root.n_rows] for lane in lanes
    ]
    unsealed = [(lane.open_first, lane.open_last, lane.n_open) for lane in (*state.lanes, *windows) if lane.n_open]
    firsts, lasts, counts = zip(*[*sealed[schema.LIVE], *sealed[schema.LATE], *unsealed] or [(0, 0, 0)], strict=True)
    state.n_removed += max(state.n_rows - sum(counts), 0)
    state.n_rows, state.first_time, state.last_time = sum(counts), min(firsts), max(lasts)
    # Once rows with a time far ahead are erased, those that follow are no longer late.
    state.live_from = min(state.live_from, sealed[schema.LIVE][-1][1] if sealed[schema.LIVE] else state.last_time)
