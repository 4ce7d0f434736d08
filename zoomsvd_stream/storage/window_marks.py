"""Which values of a sealed window were read, and which only held. A late reading needs to know."""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._ext.grid.layouts import IN_ORDER, LATE, NO_TICK
from ..types import Mask
from . import schema
from .catalog import Definition, LaneState
from .grid_state import window_key
from .lane import TreeNode
from .transaction import Snapshot, Transaction, damaged

NO_BLOCK = -1


class Marks(NamedTuple):
    """A window's marks, as `_ext.grid.painting` describes them."""

    cells: NDArray[np.uint8]
    entering: NDArray[np.int32]

    @classmethod
    def none(cls, width: int, n_ticks: int) -> "Marks":
        return cls(np.zeros((width, 1 + n_ticks), np.uint8), np.full(width, NO_TICK, np.int32))

    def to_bytes(self) -> bytes:
        planes = np.packbits(self.cells), np.packbits(self.cells == LATE)
        return zlib.compress(b"".join(part.tobytes() for part in (self.entering, *planes)), wbits=-zlib.MAX_WBITS)

    def erase(self, start: int, end: int, sensors: Mask) -> Mask:
        """Forget these sensors' readings in some ticks, which count from the window's start and may lie outside it.

        Returns the values that become gaps: those in the ticks, and those that are held into or across their end.
        """
        read = self.cells[:, 1:]
        first, after = max(start, 0), max(end, 0)
        gone = np.zeros(read.shape, bool)
        gone[:, first:after] = True
        gone[:, after:] = ~np.logical_or.accumulate(read[:, after:], axis=1) & (self.entering < end)[:, None]
        read[sensors, first:after] = 0
        entered = sensors & (start <= self.entering) & (self.entering < end)
        self.cells[entered, 0], self.entering[entered] = 0, NO_TICK
        return gone & sensors[:, None]


@dataclass
class SealedWindow:
    """What is kept of a window besides its block. `hold` and `has_stops` are as in `OpenWindow`."""

    lane: int
    block: int  # NO_BLOCK if it has no rows, or is open again
    touched_after: int
    hold: int
    has_stops: bool
    width: int  # 0 once its rows are pruned
    packed: bytes

    @classmethod
    def load(cls, snapshot: Snapshot, definition: Definition, window: int) -> "SealedWindow | None":
        if (record := snapshot.get(window_key(definition, schema.MARKS, window))) is None:
            return None
        return cls(*schema.MARKS_VALUE.unpack_from(record), packed=bytes(record[schema.MARKS_VALUE.size :]))  # type: ignore[misc]

    def save(self, transaction: Transaction, definition: Definition, window: int, usage: LaneState) -> None:
        head = schema.MARKS_VALUE.pack(self.lane, self.block, self.touched_after, self.hold, self.has_stops, self.width)
        write_counted(transaction, window_key(definition, schema.MARKS, window), head + self.packed, usage)

    def marks(self, definition: Definition) -> Marks:
        """Its marks, with none for the sensors that have been added since."""
        width, n_ticks = self.width, definition.settings.block_size
        try:
            data = zlib.decompress(self.packed, wbits=-zlib.MAX_WBITS)
        except zlib.error as error:
            raise damaged(f"a window's marks cannot be read ({error})") from None
        planes = np.frombuffer(data, np.uint8, offset=4 * width).reshape(2, -1)
        is_read, is_late = np.unpackbits(planes, axis=1, count=width * (1 + n_ticks)).reshape(2, width, -1)
        marks = Marks.none(len(definition.sensors), n_ticks)
        marks.cells[:width] = is_read * IN_ORDER - is_late * (IN_ORDER - LATE)
        marks.entering[:width] = np.frombuffer(data, np.int32, width)
        return marks


def window_of_block(
    snapshot: Snapshot, definition: Definition, lane: int, block: TreeNode
) -> tuple[int, SealedWindow] | None:
    """The window that a block was sealed from, or None if the stream's grid did not make it."""
    settings = definition.settings
    if not settings.interval or not block.n_rows:
        return None
    window = block.first_time // settings.interval // settings.block_size
    sealed = SealedWindow.load(snapshot, definition, window)
    return (window, sealed) if sealed and (sealed.lane, sealed.block) == (lane, block.number) else None


def write_counted(transaction: Transaction, key: bytes, record: bytes | None, usage: LaneState) -> None:
    """Put or delete a record of the grid, and count its bytes among those that a lane stores off its tapes."""
    usage.freed_bytes += len(transaction.get(key) or b"") - len(record or b"")
    if record is None:
        transaction.delete(key)
    else:
        transaction.put(key, record)
