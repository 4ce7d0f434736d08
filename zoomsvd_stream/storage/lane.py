"""Reading one lane of a stream: its sealed blocks, the tree of summaries over them, and its open rows."""

from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

from .._ext.kernels.raw_rows import as_block
from .._ext.tree.walking import NodeFields, unpack_nodes
from ..factors.block import Block, ExactBlock
from ..factors.codecs import decode_block
from ..factors.filling import NO_CARRY, Carry, fill
from ..factors.summary import Summary, most_table_bytes, table_from_bytes
from ..types import Floats, Ints
from . import schema
from .catalog import Definition, LaneState
from .tape import Tape
from .transaction import Snapshot, damaged


class TreeNode(NodeFields):
    """A block (level 0), or `fan_out` nodes of the level below. It cannot be changed.

    level, number
        Its place in the tree.
    first_time, last_time, n_rows
        Of its rows.
    summary_offset, summary_size
        Where its exact summary is on the summary tape. The size is 0 if its children lack different sensors, for a
        wide block once its parent has one, and for a lossless block that is smaller than its summary would be.
        In format 1, a wide block's is a record of its own (a loose summary).
    factor_offset, factor_size
        Where the block is on the factor tape; above level 0, the summary of the stored rows. The size is 0 once pruned.
    indivisible
        It was pruned, so that a range can only take it whole, by its exact summary.
    """

    __slots__ = ()

    @classmethod
    def empty(cls, level: int, number: int) -> "TreeNode":
        """A node whose rows are all gone. No range touches it."""
        return cls(level, number, 2**63 - 1, -(2**63), 0, 0, 0, 0, 0, False)

    @property
    def is_all_pruned(self) -> bool:
        """Whether it is known that no block under it has rows left to prune."""
        return not self.factor_size and (not self.level or self.factor_offset == schema.PRUNED)

    def entry(self) -> bytes:
        """Its entry in the index."""
        places = self.summary_offset, self.summary_size, self.factor_offset, self.factor_size
        return schema.INDEX_ENTRY.pack(self.first_time, self.last_time, self.n_rows, *places, self.indivisible)


class RawRows(NamedTuple):
    """Rows as they came, unsorted and with their gaps, and the stream's columns that they belong in."""

    times: Ints
    values: Floats
    columns: slice | Ints


class Lane:
    """One of a stream's two sequences of blocks, as of one snapshot. `which` is LIVE or LATE."""

    def __init__(self, snapshot: Snapshot, definition: Definition, which: int, state: LaneState) -> None:
        self.snapshot, self.definition, self.state = snapshot, definition, state
        self.which, self._which = which, which.to_bytes()
        self._open_block: ExactBlock | None = None

    @cached_property
    def _summary_tape(self) -> Tape:
        return Tape(self.snapshot, self.key(schema.SUMMARY_TAPE))

    @cached_property
    def _factor_tape(self) -> Tape:
        return Tape(self.snapshot, self.key(schema.FACTOR_TAPE))

    def key(self, part: bytes) -> bytes:
        """The start of the keys of this lane's records of one kind."""
        return self.definition.prefix + part + self._which

    def roots(self) -> list[TreeNode]:
        """The nodes that have no parent yet, oldest first."""
        found: list[TreeNode] = []
        count, level = self.state.n_blocks, 0
        while count:
            count, unparented = divmod(count, self.definition.fan_out)
            if unparented:
                found[:0] = self.group(level, count)
            level += 1
        return found

    def children(self, node: TreeNode) -> list[TreeNode]:
        return self.group(node.level - 1, node.number)

    def group(self, level: int, group: int) -> list[TreeNode]:
        """The siblings at `level` whose parent has, or will have, the number `group`."""
        record = self.snapshot.require(self.group_key(level, group))
        return unpack_nodes(TreeNode, record, level, group * self.definition.fan_out)

    def group_key(self, level: int, group: int) -> bytes:
        return self.definition.prefix + schema.INDEX + self._which + schema.INDEX_KEY.pack(level, group)

    def exact_summary(self, node: TreeNode) -> Summary | None:
        """The summary of the node's original rows, or None if it has none: then use its children, or its block."""
        if node.summary_size:
            return Summary.from_bytes(self._summary_tape.read(node.summary_offset, node.summary_size))
        loose = None if node.level else self.snapshot.get(self.loose_key(node.number))
        return None if loose is None else Summary.from_bytes(loose.tobytes())

    def exact_table(self, node: TreeNode) -> Floats | None:
        """The table of `exact_summary`. For a wide stream, that is a small part of it."""
        if size := min(node.summary_size, most_table_bytes(len(self.definition.sensors))):
            return table_from_bytes(self._summary_tape.read(node.summary_offset, size))
        return None if (summary := self.exact_summary(node)) is None else summary.table

    def stored_summary(self, node: TreeNode) -> Summary | None:
        """The summary of the node's rows as its blocks give them back, with their loss; None if it has none."""
        if not node.factor_size:
            return None
        if not node.level:
            return self.block(node).summary(0, node.n_rows)
        record = self._factors(node)
        return self.exact_summary(node) if record == schema.SAME_AS_EXACT else Summary.from_bytes(record)

    def is_lossless(self, node: TreeNode) -> bool:
        """Whether the node's rows are known to be stored, and exactly."""
        if node.level or not node.factor_size:
            return node.factor_size == len(schema.SAME_AS_EXACT)
        return not any(self.block(node).errors(0, node.n_rows).tolist())

    def block(self, node: TreeNode) -> Block:
        """The rows of a node of level 0 that has not been pruned."""
        return decode_block(self._factors(node))

    def block_record(self, node: TreeNode) -> bytes:
        return self._factors(node)

    def loose_key(self, number: int) -> bytes:
        return self.key(schema.LOOSE_SUMMARY) + schema.UINT64.pack(number)

    def open_block(self) -> ExactBlock:
        """The open rows, filled as if sealed now.

        They are read once, as a query may cut thousands of windows there. So callers must not change them, and after
        a write they need a new Lane.
        """
        if self._open_block is None:
            self._open_block = self.assemble(list(self.open_rows()))
        return self._open_block

    def open_rows(self) -> Iterator[RawRows]:
        """The rows that are not yet sealed, in order of arrival. A new part starts wherever sensors were added."""
        prefix = self.key(schema.OPEN_ROWS)
        count = 0
        chunks = self.snapshot.scan(prefix) if self.state.n_open else ()
        for width, alike in groupby(chunks, lambda chunk: schema.OPEN_ROWS_KEY.unpack_from(chunk[0], len(prefix))[1]):
            times, values = schema.unpack_rows((record for _, record in alike), width)
            count += len(times)
            yield RawRows(times, values, slice(width))
        if count != self.state.n_open:
            raise damaged(f"the stream {self.definition.name!r} has {count} open rows instead of {self.state.n_open}")

    def assemble(self, parts: list[RawRows]) -> ExactBlock:
        """The block that these rows make after the lane's last one: sorted by time, with their gaps filled."""
        times, values = as_block(parts, len(self.definition.sensors))
        return fill(times, values, self.carry(), self.definition.open_sentinels)

    def carry(self) -> Carry:
        """The last row of the last sealed block, which fills gaps at the start of the next."""
        if not self.state.n_blocks:
            return NO_CARRY
        return Carry(*schema.unpack_carry(self.snapshot.require(self.key(schema.CARRY)).tobytes()))

    def _factors(self, node: TreeNode) -> bytes:
        return self._factor_tape.read(node.factor_offset, node.factor_size)
