"""A tape: an append-only sequence of bytes, stored in segments that fill LMDB's pages exactly.

A value of its own for each block would waste half a page on average, a third of a narrow stream's size.

A segment is deleted once all of its bytes have been freed. What is likely to be replaced or deleted soon does not go on
the tape, where it would leave a hole, but beside it as a record of its own.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from .._ext.tree.walking import SegmentReader
from ..errors import CorruptStoreError
from .schema import FREED, OFF_TAPE, SEGMENT_BYTES, UINT32, UINT64
from .transaction import Snapshot, Transaction, damaged


class Extent(NamedTuple):
    """Where a block or a summary lies on a tape."""

    offset: int
    size: int


NOWHERE = Extent(0, 0)
_RECENT_RECORDS = 8  # a parent is made from the records of its children, which are usually the last appended


class Tape(SegmentReader):
    """Reads a tape as of one snapshot."""

    def __init__(self, snapshot: Snapshot, prefix: bytes) -> None:
        super().__init__(snapshot, prefix, SEGMENT_BYTES, OFF_TAPE)

    def _too_short(self, number: int) -> CorruptStoreError:
        return damaged(f"the record {self._prefix.hex()} {number} is too short")


class TapeWriter(Tape):
    """Appends to a tape. The unfinished last segment stays in memory until `flush`."""

    def __init__(self, transaction: Transaction, prefix: bytes) -> None:
        super().__init__(transaction, prefix)
        self._transaction = transaction
        self._tail_number, self._tail = -1, b""
        self._recent: dict[tuple[int, int], bytes] = {}  # the last records appended, by their extents
        self._freed: list[Extent] = []
        self._n_bytes_freed = 0

    def append(self, length: int, data: bytes) -> Extent:
        """Add `data` to the tape, which is `length` bytes long so far, and say where it went."""
        number, used = divmod(length, SEGMENT_BYTES)
        joined = (self._tail if number == self._tail_number else self.read(length - used, used)) + data
        whole = len(joined) - len(joined) % SEGMENT_BYTES
        for start in range(0, whole, SEGMENT_BYTES):
            self._transaction.put(self._prefix + UINT64.pack(number), joined[start : start + SEGMENT_BYTES])
            number += 1
        self._tail_number, self._tail = number, joined[whole:]
        self._forget_segment()
        self._recent[length, len(data)] = data
        if len(self._recent) > _RECENT_RECORDS:
            del self._recent[next(iter(self._recent))]
        return Extent(length, len(data))

    def read(self, offset: int, size: int) -> bytes:
        return self._recent.get((offset, size)) or super().read(offset, size)

    def put_aside(self, level: int, number: int, data: bytes) -> Extent:
        """Store a tree node's data off the tape. Any that it had there must have been freed first."""
        offset = OFF_TAPE + (level << 56) + number
        self._transaction.put(self._prefix + UINT64.pack(offset), data)
        self._n_bytes_freed -= len(data)
        return Extent(offset, len(data))

    def free(self, extent: Extent) -> None:
        """Give up an extent. Each may be freed only once."""
        if extent.offset >= OFF_TAPE:
            self._transaction.delete(self._prefix + UINT64.pack(extent.offset))
            self._n_bytes_freed += extent.size
        elif extent.size:
            self._freed.append(extent)

    def flush(self) -> int:
        """Returns the bytes that were deleted since the last flush, less those that were put aside."""
        if self._tail:
            self._transaction.put(self._prefix + UINT64.pack(self._tail_number), self._tail)
        for number, count in _bytes_by_segment(self._freed).items():
            key = self._prefix + UINT64.pack(number)
            count += int.from_bytes(self._transaction.get(key + FREED) or b"")
            if count < SEGMENT_BYTES:
                self._transaction.put(key + FREED, UINT32.pack(count))
            else:
                self._transaction.delete(key)
                self._transaction.delete(key + FREED)
                self._n_bytes_freed += SEGMENT_BYTES
        n_bytes, self._freed, self._n_bytes_freed = self._n_bytes_freed, [], 0
        return n_bytes

    def _load(self, number: int) -> memoryview:
        return memoryview(self._tail) if number == self._tail_number else super()._load(number)


def unused_keys(snapshot: Snapshot, prefix: bytes, length: int, extents: list[Extent]) -> list[bytes]:
    """The keys of the tape's records that it does not need, if only these extents are in use."""
    needed = {length // SEGMENT_BYTES, *_bytes_by_segment(extents), *(at for at, _ in extents if at >= OFF_TAPE)}
    return [key for key, _ in snapshot.scan_unchecked(prefix) if UINT64.unpack_from(key, len(prefix))[0] not in needed]


def freed_counts(prefix: bytes, length: int, extents: list[Extent]) -> dict[bytes, bytes]:
    """The records of freed bytes that the tape should have, if only these extents are in use."""
    used = _bytes_by_segment(extents)
    written = {
        number: min(length - number * SEGMENT_BYTES, SEGMENT_BYTES) for number in [*used, length // SEGMENT_BYTES]
    }
    freed = {number: count - used[number] for number, count in written.items()}
    return {prefix + UINT64.pack(number) + FREED: UINT32.pack(count) for number, count in freed.items() if count}


def _bytes_by_segment(extents: Iterable[Extent]) -> Counter[int]:
    """How many bytes of each segment the extents on the tape take."""
    counts: Counter[int] = Counter()
    for offset, size in extents:
        if offset < OFF_TAPE:
            for number in range(offset // SEGMENT_BYTES, (offset + size - 1) // SEGMENT_BYTES + 1):
                counts[number] += min(offset + size, (number + 1) * SEGMENT_BYTES) - max(offset, number * SEGMENT_BYTES)
    return counts
