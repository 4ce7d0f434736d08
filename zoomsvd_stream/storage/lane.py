"""Reading one lane of a stream: its sealed blocks, the tree of summaries over them, and its open rows."""

from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from struct import Struct
from typing import NamedTuple

import numpy as np

from .._ext.gather import as_block
from ..factors.arrays import Floats, Ints
from ..factors.blocks import Block, ExactBlock, decode_block
from ..factors.filling import NO_CARRY, Carry, fill
from ..factors.summary import Summary
from . import keys
from .catalog import Definition, LaneState
from .records import Snapshot, damaged
from .tape import Tape

ENTRY = Struct("<3q4Q?")
INDEX_KEY = Struct(">BQ")  # level, group
CHUNK_KEY = Struct(">IH")  # open rows before the chunk, its width


class Node(NamedTuple):
    """A block (level 0), or `fan_out` nodes of the level below. All but the first two fields are its index entry."""

    level: int
    number: int
    first_time: int
    last_time: int
    n_rows: int
    # The exact summary. A node has none if its children lack different sensors; a wide block's is kept loose.
    summary_offset: int
    summary_size: int
    # A block's factors; above level 0, the summary of the stored rows. Pruning removes these.
    factor_offset: int
    factor_size: int
    indivisible: bool  # pruned so far that only its exact summary is left


class Rows(NamedTuple):
    """Raw rows, and the stream's columns that they fill."""

    times: Ints
    values: Floats
    columns: slice | Ints


class Lane:
    def __init__(self, snapshot: Snapshot, definition: Definition, which: int, state: LaneState) -> None:
        self.snapshot, self.definition, self.state = snapshot, definition, state
        self._which = which.to_bytes()

    @cached_property
    def _summary_tape(self) -> Tape:
        return Tape(self.snapshot, self.key(keys.SUMMARY_TAPE))

    @cached_property
    def _factor_tape(self) -> Tape:
        return Tape(self.snapshot, self.key(keys.FACTOR_TAPE))

    def key(self, part: bytes) -> bytes:
        return self.definition.prefix + part + self._which

    def roots(self) -> list[Node]:
        """The nodes that have no parent yet, oldest first."""
        found: list[Node] = []
        count, level = self.state.n_blocks, 0
        while count:
            count, unparented = divmod(count, self.definition.fan_out)
            if unparented:
                found[:0] = self.group(level, count)
            level += 1
        return found

    def children(self, node: Node) -> list[Node]:
        return self.group(node.level - 1, node.number)

    def group(self, level: int, group: int) -> list[Node]:
        record = self.snapshot.require(self.group_key(level, group))
        entries = enumerate(ENTRY.iter_unpack(record), group * self.definition.fan_out)
        return [tuple.__new__(Node, (level, number, *entry)) for number, entry in entries]

    def group_key(self, level: int, group: int) -> bytes:
        return self.key(keys.INDEX) + INDEX_KEY.pack(level, group)

    def exact_summary(self, node: Node) -> Summary | None:
        if node.summary_size:
            return Summary.from_bytes(self._summary_tape.read(node.summary_offset, node.summary_size))
        loose = None if node.level else self.snapshot.get(self.loose_key(node.number))
        return None if loose is None else Summary.from_bytes(loose.tobytes())

    def stored_summary(self, node: Node) -> Summary | None:
        """The summary of the rows as the factors give them, with what they lost."""
        if not node.factor_size:
            return None
        return Summary.from_bytes(self._factors(node)) if node.level else self.block(node).summary(0, node.n_rows)

    def block(self, node: Node) -> Block:
        return decode_block(self._factors(node))

    def loose_key(self, number: int) -> bytes:
        return self.key(keys.LOOSE_SUMMARY) + keys.NUMBER.pack(number)

    def open_block(self) -> ExactBlock:
        """The open rows, filled as if they were sealed now."""
        return self.assemble(list(self.open_rows()))

    def open_rows(self) -> Iterator[Rows]:
        prefix = self.key(keys.OPEN_ROWS)
        count = 0
        chunks = self.snapshot.scan(prefix) if self.state.n_open else ()
        for _, alike in groupby(chunks, lambda chunk: chunk[0][-2:]):
            chunk_keys, records = zip(*alike, strict=True)
            _, width = CHUNK_KEY.unpack_from(chunk_keys[0], len(prefix))
            cells = np.frombuffer(b"".join(records)).reshape(-1, 1 + width)
            count += len(cells)
            yield Rows(cells[:, 0].view(np.int64), cells[:, 1:], slice(width))
        if count != self.state.n_open:
            raise damaged(f"the stream {self.definition.name!r} has {count} open rows instead of {self.state.n_open}")

    def assemble(self, parts: list[Rows]) -> ExactBlock:
        times, values = as_block(parts, len(self.definition.sensors))
        return fill(times, values, self._carry(), self.definition.settings.missing)

    def _carry(self) -> Carry:
        if not self.state.n_blocks:
            return NO_CARRY
        cells = np.frombuffer(self.snapshot.require(self.key(keys.CARRY)).tobytes())
        return Carry(int(cells.view(np.int64)[0]), cells[1:])

    def _factors(self, node: Node) -> bytes:
        return self._factor_tape.read(node.factor_offset, node.factor_size)
