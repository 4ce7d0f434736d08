"""Writing one lane: open rows are sealed into a block once there are enough, and the block joins the tree."""

from functools import cached_property

from .._ext.kernels.raw_rows import as_chunk, extent
from ..factors.block import ExactBlock
from ..factors.filling import carry_from
from ..factors.sealing import Sealed, seal
from ..factors.summary import Summary, lack_the_same_sensors, merge
from . import schema, tape
from .catalog import Definition, LaneState
from .lane import Lane, RawRows, TreeNode
from .transaction import Transaction

_WIDE_SENSORS = 256
_SMALL_SUMMARY_BYTES = 4096  # always worth keeping, as it lets its block be pruned alone
_QUICKLY_DECODED_VALUES = 2**21


class LaneWriter(Lane):
    """Writes within one transaction. It updates the lane's state in place, and the caller saves that after `flush`."""

    def __init__(self, transaction: Transaction, definition: Definition, which: int, state: LaneState) -> None:
        super().__init__(transaction, definition, which, state)
        self._transaction = transaction
        self._waiting: list[RawRows] = []
        self._n_waiting = 0
        self._has_sealed = False

    @cached_property
    def _summary_tape(self) -> tape.TapeWriter:
        return tape.TapeWriter(self._transaction, self.key(schema.SUMMARY_TAPE))

    @cached_property
    def _factor_tape(self) -> tape.TapeWriter:
        return tape.TapeWriter(self._transaction, self.key(schema.FACTOR_TAPE))

    @property
    def room(self) -> int:
        """How many more rows the open block takes."""
        return self.definition.settings.block_size - self.state.n_open - self._n_waiting

    def add(self, rows: RawRows) -> int | None:
        """Take at most `room` rows. If they seal the block, returns its last time."""
        if not len(rows.times):
            return None
        self._waiting.append(rows)
        self._n_waiting += len(rows.times)
        if self.room:
            return None
        block = self.assemble([*self.open_rows(), *self._waiting])
        if self.state.n_open:
            self._transaction.delete_all(self.key(schema.OPEN_ROWS))
        self._waiting, self._n_waiting, self.state.n_open = [], 0, 0
        return self._seal(block)

    def flush(self) -> None:
        """Store the tapes' last segments, and this transaction's open rows as one record."""
        if self._has_sealed:
            self._summary_tape.flush()
            self._factor_tape.flush()
        if not self._n_waiting:
            return
        state, width = self.state, len(self.definition.sensors)
        key = self.key(schema.OPEN_ROWS) + schema.OPEN_ROWS_KEY.pack(state.n_open, width)
        self._transaction.put(key, schema.pack_rows(as_chunk(self._waiting, width), width))
        for rows in self._waiting:
            first, last = extent(rows.times)
            if not state.n_open or first < state.open_first:
                state.open_first = first
            if not state.n_open or last > state.open_last:
                state.open_last = last
            state.n_open += len(rows.times)
        self._waiting, self._n_waiting = [], 0

    def write_group(self, nodes: list[TreeNode]) -> None:
        """Replace the index entries of a whole group of siblings."""
        key = self.group_key(nodes[0].level, nodes[0].number // self.definition.fan_out)
        self._transaction.put(key, b"".join([node.entry() for node in nodes]))

    def _seal(self, block: ExactBlock) -> int:
        """Store a full block with its summary, and return its last time."""
        settings, number = self.definition.settings, self.state.n_blocks
        sealed = seal(block, settings, self.definition.sensors)
        carry = carry_from(block)
        self._transaction.put(self.key(schema.CARRY), schema.pack_carry(carry.time, carry.values))
        exact = self._store_summary(number, sealed)
        span = int(block.times()[0]), carry.time
        self.state.n_blocks += 1
        self._has_sealed = True
        self._link(TreeNode(0, number, *span, block.n_rows, *exact, *self._append_factors(sealed.record), False))
        return carry.time

    def _store_summary(self, number: int, sealed: Sealed) -> tape.Extent:
        """Store a block's exact summary, if it needs one, and say where it is on the tape."""
        record, width = sealed.summary.to_bytes(), len(sealed.summary.table)
        is_quick_to_compute = sealed.is_lossless and sealed.summary.n_rows * width <= _QUICKLY_DECODED_VALUES
        if is_quick_to_compute and len(record) > max(len(sealed.record), _SMALL_SUMMARY_BYTES):
            return tape.NOWHERE
        # A wide block's summary is nearly as large as its rows, so it is kept only until its parent has one.
        if width >= max(_WIDE_SENSORS, self.definition.settings.block_size // 4):
            self._transaction.put(self.loose_key(number), record)
            return tape.NOWHERE
        return self._append_summary(record)

    def _link(self, node: TreeNode) -> None:
        """Add a node to the index. If it completes its group, add their parent too, and so on upwards."""
        group, position = divmod(node.number, self.definition.fan_out)
        key = self.group_key(node.level, group)
        siblings = self.snapshot.require(key).tobytes() if position else b""
        self._transaction.put(key, siblings + node.entry())
        if position + 1 == self.definition.fan_out:
            self._link(self._parent(self.group(node.level, group), group))

    def _parent(self, children: list[TreeNode], number: int) -> TreeNode:
        """Merge and store the children's summaries, where they can be merged, and return their parent."""
        exact = stored = tape.NOWHERE
        if summary := _merged([self.exact_summary(child) or self._computed_summary(child) for child in children]):
            exact = self._append_summary(summary.to_bytes())
            for child in children:
                if not child.summary_size and not child.indivisible:  # a pruned block has only this summary
                    self._transaction.delete(self.loose_key(child.number))
            if all(map(self.is_lossless, children)):
                stored = self._append_factors(schema.SAME_AS_EXACT)
            elif summary := _merged([self.stored_summary(child) for child in children]):
                stored = self._append_factors(summary.to_bytes())
        span = min(child.first_time for child in children), max(child.last_time for child in children)
        n_rows = sum(child.n_rows for child in children)
        return TreeNode(children[0].level + 1, number, *span, n_rows, *exact, *stored, False)

    def _computed_summary(self, node: TreeNode) -> Summary | None:
        """The exact summary of a lossless block that stores none, from its rows."""
        return self.stored_summary(node) if not node.level and self.is_lossless(node) else None

    def _append_summary(self, record: bytes) -> tape.Extent:
        place = self._summary_tape.append(self.state.summary_bytes, record)
        self.state.summary_bytes += place.size
        return place

    def _append_factors(self, record: bytes) -> tape.Extent:
        place = self._factor_tape.append(self.state.factor_bytes, record)
        self.state.factor_bytes += place.size
        return place


def _merged(summaries: list[Summary | None]) -> Summary | None:
    """None if a summary is missing, or if they lack different sensors: such a merge would not suit every range."""
    parts = [part for part in summaries if part is not None]
    if len(parts) < len(summaries) or not lack_the_same_sensors(parts):
        return None
    return merge(parts, max(len(part.table) for part in parts))
