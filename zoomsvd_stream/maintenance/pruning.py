"""Pruning: deleting old blocks' rows, while their exact summaries stay and still answer pca."""

from typing import NamedTuple

from ..storage import catalog, schema, tape
from ..storage.catalog import State
from ..storage.lane import TreeNode
from ..storage.lane_writer import LaneWriter
from ..storage.transaction import Snapshot, Transaction


class Pruned(NamedTuple):
    n_rows: int
    n_bytes: int  # now free for new rows; the file does not shrink


class DryRun(Transaction):
    """Reads a snapshot and discards all writes. `prune` gives the same outcome on it, as it reads none of its own."""

    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__(snapshot._lmdb)

    def put(self, key: bytes, value: bytes) -> None:
        pass

    def delete(self, key: bytes) -> None:
        pass


def prune(transaction: Transaction, name: str, before: int) -> Pruned:
    """Prune the stream's sealed blocks that end before a time, or before a row number."""
    definition = catalog.require(transaction, name)
    state = State.load(transaction, definition)
    n_rows = n_bytes = 0
    for which, lane_state in enumerate(state.lanes):
        lane = LaneWriter(transaction, definition, which, lane_state)
        pruner = _Pruner(lane, before)
        roots = lane.roots()
        for level in {root.level for root in roots}:
            pruner.prune_group([root for root in roots if root.level == level], False)
        freed = tape.keep_only(transaction, lane.key(schema.FACTOR_TAPE), lane_state.factor_bytes, pruner.kept)
        lane_state.pruned_bytes += freed
        n_rows, n_bytes = n_rows + pruner.n_rows, n_bytes + freed
    state.save(transaction, definition)
    return Pruned(n_rows, n_bytes)


class _Pruner:
    """Prunes one lane's index, and collects in `kept` the parts of the factor tape that are still in use."""

    def __init__(self, lane: LaneWriter, before: int) -> None:
        self._lane, self._before = lane, before
        self.kept: list[tape.Extent] = []
        self.n_rows = 0

    def prune_group(self, siblings: list[TreeNode], parent_stands_in: bool) -> list[TreeNode]:
        """The siblings after pruning. `parent_stands_in` lets blocks go that have no summary but their parent's."""
        pruned = [self._parent(node) if node.level else self._block(node, parent_stands_in) for node in siblings]
        if pruned != siblings:
            self._lane.write_group(pruned)
        self.kept += [tape.Extent(node.factor_offset, node.factor_size) for node in pruned if node.factor_size]
        return pruned

    def _parent(self, node: TreeNode) -> TreeNode:
        children = self._lane.children(node)
        # Blocks that have no summaries of their own can be pruned only with all their siblings, if the parent has one.
        can_stand_in = node.level == 1 and node.summary_size > 0 and node.last_time < self._before
        whole = can_stand_in and not all(map(self._has_summary, children))
        if all(child.factor_size for child in self.prune_group(children, whole)):
            return node
        return node._replace(factor_offset=0, factor_size=0, indivisible=node.indivisible or whole)

    def _block(self, node: TreeNode, parent_stands_in: bool) -> TreeNode:
        if node.indivisible or node.last_time >= self._before or not (parent_stands_in or self._has_summary(node)):
            return node
        self.n_rows += node.n_rows
        return node._replace(factor_offset=0, factor_size=0, indivisible=True)

    def _has_summary(self, block: TreeNode) -> bool:
        return bool(block.summary_size) or self._lane.snapshot.get(self._lane.loose_key(block.number)) is not None
