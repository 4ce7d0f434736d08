"""Writing one lane: open rows are sealed into a block once there are enough, and the block joins the tree."""

from functools import cached_property

import numpy as np

from .._ext.grid.tallies import rising, tallied
from .._ext.kernels.raw_rows import as_block
from .._ext.updater.updater import NewRows
from ..factors.block import ExactBlock
from ..factors.filling import Carry, carry_from
from ..factors.sealing import Sealed, seal
from ..factors.summary import Summary, lack_the_same_sensors, merge
from ..types import Mask
from . import schema, tape
from .catalog import Definition, LaneState
from .lane import Lane, RawRows, TreeNode
from .transaction import Transaction

_COUNTER_DECIMALS = 6
_WIDE_SENSORS = 256
_SMALL_SUMMARY_BYTES = 4096  # always worth keeping, as it lets its block be pruned alone
_QUICKLY_DECODED_VALUES = 2**21


class LaneWriter(Lane):
    """Writes within one transaction. It updates the lane's state in place, and the caller saves that after `flush`."""

    def __init__(
        self, transaction: Transaction, definition: Definition, which: int, state: LaneState, new: NewRows | None = None
    ) -> None:
        """`new` has the rows that the transaction has already added to the lane, if there may be any."""
        super().__init__(transaction, definition, which, state)
        self._transaction = transaction
        self._new = new or NewRows(state, self.key(schema.OPEN_ROWS))
        self._saved_carry: Carry | None = None
        self._lossless: dict[TreeNode, bool] = {}  # of the blocks sealed here, so that a parent need not decode them
        self.n_sealed = 0

    @cached_property
    def _summary_tape(self) -> tape.TapeWriter:
        return tape.TapeWriter(self._transaction, self.key(schema.SUMMARY_TAPE))

    @cached_property
    def _factor_tape(self) -> tape.TapeWriter:
        return tape.TapeWriter(self._transaction, self.key(schema.FACTOR_TAPE))

    @property
    def room(self) -> int:
        """How many more rows the open block takes."""
        return self.definition.settings.block_size - self.state.n_open - self._new.count

    def add(self, rows: RawRows) -> int | None:
        """Take at most `room` rows. If they seal the block, returns its last time."""
        if not len(rows.times):
            return None
        self._new.add(rows)
        if self.room:
            return None
        block = self.assemble([*self.open_rows(), *self._new.take()])
        if self.state.n_open:
            self._transaction.delete_all(self.key(schema.OPEN_ROWS))
        self.state.n_open = 0
        return self._seal(block)

    def take_open_rows(self) -> RawRows:
        """Delete the stored open rows and return them, so that the caller can `add` some of them again."""
        width = len(self.definition.sensors)
        times, values = as_block(list(self.open_rows()), width)
        self._transaction.delete_all(self.key(schema.OPEN_ROWS))
        self._transaction.delete(self.key(schema.OPEN_FACTOR))
        self.state.n_open = 0
        return RawRows(times, values, slice(width))

    def seal_before(self, before: int) -> int:
        """Seal the stored open rows before a time, of which there must be some. Returns the block's last time."""
        times, values, columns = self.take_open_rows()
        old = times < before
        self.add(RawRows(times[~old], values[~old], columns))
        return self._seal(self.assemble([RawRows(times[old], values[old], columns)]))

    def tally(self, block: ExactBlock) -> Mask | None:
        """Add a new block to the stream's tallies of rises and falls, and say which sensors are decimal counters.

        Those are stored exactly, as a counter of whole numbers is: a total that fell would be taken for a reset.
        """
        key, rows = self.definition.prefix + schema.RISING, block.values
        before = bytes(self.snapshot.get(key) or b"")
        if (tallies := tallied(before, rows)) != before:
            self._transaction.put(key, tallies)
        if not (columns := rising(tallies)):
            return None
        is_counter, totals = np.zeros(block.width, bool), rows[:, columns]
        is_counter[columns] = (totals.round(_COUNTER_DECIMALS) == totals).all(axis=0)
        return is_counter

    def append_block(self, block: ExactBlock, sealed: Sealed) -> int:
        """Store a block with its summary, and return its last time."""
        carry = carry_from(block)
        self.save_carry(carry)
        leaf = self._leaf(self.state.n_blocks, block, sealed)
        self._lossless[leaf] = sealed.is_lossless
        self._link(leaf)
        self.state.n_blocks += 1
        self.n_sealed += 1
        return carry.time

    def is_lossless(self, node: TreeNode) -> bool:
        return self._lossless[node] if node in self._lossless else super().is_lossless(node)

    def carry(self) -> Carry:
        return self._saved_carry or super().carry()

    def save_carry(self, carry: Carry) -> None:
        """The open rows' factor goes, as their gaps were filled from the carry before."""
        self._saved_carry = carry
        self._transaction.delete(self.key(schema.OPEN_FACTOR))
        self._transaction.put(self.key(schema.CARRY), schema.pack_carry(carry.time, carry.values))

    def flush(self) -> None:
        """Store the tapes' last segments, and this transaction's open rows as one record."""
        for name in ("_summary_tape", "_factor_tape"):
            if (opened := vars(self).get(name)) is not None:
                self.state.freed_bytes += opened.flush()
        self._new.store(self._transaction, len(self.definition.sensors))

    def write_group(self, nodes: list[TreeNode]) -> None:
        """Replace the index entries of a whole group of siblings."""
        key = self.group_key(nodes[0].level, nodes[0].number // self.definition.fan_out)
        self._transaction.put(key, b"".join([node.entry() for node in nodes]))

    def _seal(self, block: ExactBlock) -> int:
        counters = self.tally(block)
        return self.append_block(block, seal(block, self.definition.settings, self.definition.sensors, counters))

    def _leaf(self, number: int, block: ExactBlock, sealed: Sealed) -> TreeNode:
        """Store a block's record, and its summary if it needs one, and return its node."""
        summary = sealed.summary.to_bytes()
        is_quick_to_compute = sealed.is_lossless and block.n_rows * block.width <= _QUICKLY_DECODED_VALUES
        if is_quick_to_compute and len(summary) > max(len(sealed.record), _SMALL_SUMMARY_BYTES):
            exact = tape.NOWHERE
        elif self._is_wide(sealed.summary):
            exact = self._summary_tape.put_aside(0, number, summary)
        else:
            exact = self._store_summary(0, number, summary)
        times, factors = block.times(), self._store_factors(0, number, sealed.record)
        return TreeNode(0, number, times.item(0), times.item(-1), block.n_rows, *exact, *factors, False)

    def _is_wide(self, summary: Summary) -> bool:
        """A wide block's summary is nearly as large as its rows, so it is kept only until its parent has one."""
        return len(summary.table) >= max(_WIDE_SENSORS, self.definition.settings.block_size // 4)

    def _link(self, node: TreeNode) -> None:
        """Add a node to the index. If it completes its group, add their parent too, and so on upwards."""
        group, position = divmod(node.number, self.definition.fan_out)
        key = self.group_key(node.level, group)
        siblings = self.snapshot.require(key).tobytes() if position else b""
        self._transaction.put(key, siblings + node.entry())
        if position + 1 == self.definition.fan_out:
            self._link(self._parent(self.group(node.level, group), group))

    def _parent(self, children: list[TreeNode], number: int, summarise: bool = True) -> TreeNode:
        """Merge and store the children's summaries, where they can be merged, and return their parent."""
        level, filled = children[0].level + 1, [child for child in children if child.n_rows]
        if not filled:
            self._transaction.delete(self.group_key(level - 1, number))
            return TreeNode.empty(level, number)
        exact = stored = tape.NOWHERE
        parts = [self._best_summary(child) if summarise else None for child in filled]
        if summary := _merged(parts):
            exact = self._store_summary(level, number, summary.to_bytes())
            # A pruned block has only its summary, and keeps it.
            wide = [node for node, part in zip(filled, parts, strict=True) if part and self._is_wide(part)]
            if spent := [node for node in wide if not node.level and not node.indivisible]:
                self.write_group([self._without_summary(child) if child in spent else child for child in children])
            if all(map(self.is_lossless, filled)):
                stored = self._store_factors(level, number, schema.SAME_AS_EXACT)
            elif summary := _merged([self.stored_summary(child) for child in filled]):
                stored = self._store_factors(level, number, summary.to_bytes())
        span = min(child.first_time for child in filled), max(child.last_time for child in filled)
        return TreeNode(level, number, *span, sum(child.n_rows for child in filled), *exact, *stored, False)

    def _best_summary(self, node: TreeNode) -> Summary | None:
        """The exact summary. For a block that has none, that of its stored rows, with any loss."""
        return self.exact_summary(node) or (None if node.level else self.stored_summary(node))

    def _without_summary(self, node: TreeNode) -> TreeNode:
        """Free the node's exact summary, and return the node as it then is."""
        self._summary_tape.free(tape.Extent(node.summary_offset, node.summary_size))
        if not node.level and not node.summary_size:
            self._transaction.delete(self.loose_key(node.number))
        return node._replace(summary_offset=0, summary_size=0)

    def _store_summary(self, level: int, number: int, record: bytes) -> tape.Extent:
        place = self._summary_tape.append(self.state.summary_bytes, record)
        self.state.summary_bytes += place.size
        return place

    def _store_factors(self, level: int, number: int, record: bytes) -> tape.Extent:
        place = self._factor_tape.append(self.state.factor_bytes, record)
        self.state.factor_bytes += place.size
        return place


def _merged(summaries: list[Summary | None]) -> Summary | None:
    """None if a summary is missing, or if they lack different sensors: such a merge would not suit every range."""
    parts = [part for part in summaries if part is not None]
    if len(parts) < len(summaries) or not lack_the_same_sensors(parts):
        return None
    return merge(parts, max(len(part.table) for part in parts))
