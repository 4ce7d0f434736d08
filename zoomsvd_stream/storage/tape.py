"""A tape: an append-only sequence of bytes, stored in segments that fill LMDB's pages exactly.

A value of its own for each block would waste half a page on average, a third of a narrow stream's size.
"""

from collections.abc import Iterable
from typing import NamedTuple

from .schema import SEGMENT_BYTES, UINT64
from .transaction import Snapshot, Transaction, damaged


class Extent(NamedTuple):
    """Where a block or a summary lies on a tape."""

    offset: int
    size: int


NOWHERE = Extent(0, 0)


class Tape:
    """Reads a tape as of one snapshot. Neighbouring extents share a segment, so the last one read is cached."""

    def __init__(self, snapshot: Snapshot, prefix: bytes) -> None:
        self._snapshot, self._prefix = snapshot, prefix
        self._number, self._segment = -1, memoryview(b"")

    def read(self, offset: int, size: int) -> bytes:
        number, skip = divmod(offset, SEGMENT_BYTES)
        parts = []
        while size:
            if number != self._number:
                self._segment, self._number = self._load(number), number
            part = self._segment[skip : skip + size]
            if not part:
                raise damaged(f"the record {self._prefix.hex()} {number} is too short")
            parts.append(part)
            number, skip, size = number + 1, 0, size - len(part)
        return b"".join(parts)

    def _load(self, number: int) -> memoryview:
        return self._snapshot.keep(self._snapshot.require(self._prefix + UINT64.pack(number)))


class TapeWriter(Tape):
    """Appends to a tape. The unfinished last segment stays in memory until `flush`."""

    def __init__(self, transaction: Transaction, prefix: bytes) -> None:
        super().__init__(transaction, prefix)
        self._transaction = transaction
        self._tail_number, self._tail = -1, b""

    def append(self, length: int, data: bytes) -> Extent:
        """Add `data` to the tape, which is `length` bytes long so far, and say where it went."""
        number, used = divmod(length, SEGMENT_BYTES)
        joined = (self._tail if number == self._tail_number else self.read(length - used, used)) + data
        whole = len(joined) - len(joined) % SEGMENT_BYTES
        for start in range(0, whole, SEGMENT_BYTES):
            self._transaction.put(self._prefix + UINT64.pack(number), joined[start : start + SEGMENT_BYTES])
            number += 1
        self._tail_number, self._tail, self._number = number, joined[whole:], -1
        return Extent(length, len(data))

    def flush(self) -> None:
        if self._tail:
            self._transaction.put(self._prefix + UINT64.pack(self._tail_number), self._tail)

    def _load(self, number: int) -> memoryview:
        return memoryview(self._tail) if number == self._tail_number else super()._load(number)


def keep_only(transaction: Transaction, prefix: bytes, length: int, extents: Iterable[Extent]) -> int:
    """Delete the full segments that no extent touches. Returns how many bytes that freed."""
    needed = {length // SEGMENT_BYTES}
    for offset, size in extents:
        needed.update(range(offset // SEGMENT_BYTES, (offset + size - 1) // SEGMENT_BYTES + 1))
    unused = [
        key for key, _ in transaction.scan_unchecked(prefix) if UINT64.unpack(key[len(prefix) :])[0] not in needed
    ]
    for key in unused:
        transaction.delete(key)
    return len(unused) * SEGMENT_BYTES
