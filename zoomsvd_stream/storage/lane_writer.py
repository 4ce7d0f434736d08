"""Writing one lane: rows gather, seal into blocks, and roll up into the tree."""

import numpy as np

from ..factors.blocks import ExactBlock
from ..factors.filling import carry_from
from ..factors.sealing import seal
from ..factors.summary import Summary, lack_the_same_sensors, merge
from . import keys, tape
from .catalog import Definition, LaneState
from .lane import CHUNK_KEY, ENTRY, INDEX_KEY, Lane, Node, Rows, spread
from .records import Transaction

_WIDE_SENSORS = 256


class LaneWriter(Lane):
    """Lives for one transaction, and updates the lane's state in place."""

    def __init__(self, transaction: Transaction, definition: Definition, which: int, state: LaneState) -> None:
        super().__init__(transaction, definition, which, state)
        self._transaction = transaction
        self._waiting: list[Rows] = []
        self._n_waiting = 0

    @property
    def room(self) -> int:
        """How many more rows the open block takes."""
        return self.definition.settings.block_size - self.state.n_open - self._n_waiting

    def add(self, rows: Rows) -> int | None:
        """Take at most `room` rows. If they seal the block, returns its last time."""
        self._waiting.append(rows)
        self._n_waiting += len(rows.times)
        if self.room:
            return None
        block = self.assemble([*self.open_rows(), *self._waiting])
        if self.state.n_open:
            self._transaction.delete_all(self.key(keys.OPEN_ROWS))
        self._waiting, self._n_waiting, self.state.n_open = [], 0, 0
        return self._seal(block)

    def flush(self) -> None:
        """Store the rows that still wait, raw, as one chunk."""
        if not self._n_waiting:
            return
        state, width = self.state, len(self.definition.sensors)
        cells = np.empty((self._n_waiting, 1 + width))
        times = cells[:, 0].view(np.int64)
        np.concatenate([rows.times for rows in self._waiting], out=times)
        spread(self._waiting, cells[:, 1:])
        self._transaction.put(self.key(keys.OPEN_ROWS) + CHUNK_KEY.pack(state.n_open, width), cells.tobytes())
        first, last = int(times[times.argmin()]), int(times[times.argmax()])
        state.open_first = min(state.open_first, first) if state.n_open else first
        state.open_last = max(state.open_last, last) if state.n_open else last
        state.n_open += self._n_waiting
        self._waiting, self._n_waiting = [], 0

    def write_group(self, nodes: list[Node]) -> None:
        key = self.key(keys.INDEX) + INDEX_KEY.pack(nodes[0].level, nodes[0].number // self.definition.fan_out)
        self._transaction.put(key, b"".join([ENTRY.pack(*node[2:]) for node in nodes]))

    def _seal(self, block: ExactBlock) -> int:
        settings, number = self.definition.settings, self.state.n_blocks
        summary, record = seal(block, settings)
        carry = carry_from(block)
        self._transaction.put(self.key(keys.CARRY), np.int64(carry.time).tobytes() + carry.values.tobytes())
        # A wide block's R is nearly as large as its rows, so it is kept only until a parent holds it.
        if block.width >= max(_WIDE_SENSORS, settings.block_size // 4):
            self._transaction.put(self.loose_key(number), summary.to_bytes())
            exact = tape.NOWHERE
        else:
            exact = self._append_summary(summary)
        span = int(block.times()[0]), carry.time
        self.state.n_blocks += 1
        self._link(Node(0, number, *span, block.n_rows, *exact, *self._append_factors(record), False))
        return carry.time

    def _link(self, node: Node) -> None:
        group, position = divmod(node.number, self.definition.fan_out)
        siblings = [*(self.group(node.level, group) if position else ()), node]
        self.write_group(siblings)
        if len(siblings) == self.definition.fan_out:
            self._link(self._parent(siblings, group))

    def _parent(self, children: list[Node], number: int) -> Node:
        exact = stored = tape.NOWHERE
        if summary := _merged([self.exact_summary(child) for child in children]):
            exact = self._append_summary(summary)
            for child in children:
                if not child.summary_size and not child.indivisible:  # a pruned block has nothing to stand in
                    self._transaction.delete(self.loose_key(child.number))
            if summary := _merged([self.stored_summary(child) for child in children]):
                stored = self._append_factors(summary.to_bytes())
        span = min(child.first_time for child in children), max(child.last_time for child in children)
        n_rows = sum(child.n_rows for child in children)
        return Node(children[0].level + 1, number, *span, n_rows, *exact, *stored, False)

    def _append_summary(self, summary: Summary) -> tape.Extent:
        extent = tape.append(self._transaction, self._summary_tape, self.state.summary_bytes, summary.to_bytes())
        self.state.summary_bytes += extent.size
        return extent

    def _append_factors(self, record: bytes) -> tape.Extent:
        extent = tape.append(self._transaction, self._factor_tape, self.state.factor_bytes, record)
        self.state.factor_bytes += extent.size
        return extent


def _merged(summaries: list[Summary | None]) -> Summary | None:
    parts = [part for part in summaries if part is not None]
    if len(parts) < len(summaries) or not lack_the_same_sensors(parts):
        return None
    return merge(parts, max(len(part.table) for part in parts))
