"""An append-only run of bytes, cut into values that fill LMDB's pages exactly.

A value of its own for each block would waste half a page on average, a third of a narrow stream's size.
"""

from collections.abc import Iterable
from typing import NamedTuple

from .keys import NUMBER
from .records import CHECKSUM_BYTES, Snapshot, Transaction, damaged

_PAGE_HEADER_BYTES = 16
SEGMENT_BYTES = 16384 - _PAGE_HEADER_BYTES - CHECKSUM_BYTES


class Extent(NamedTuple):
    offset: int
    size: int


NOWHERE = Extent(0, 0)


def read(snapshot: Snapshot, prefix: bytes, offset: int, size: int) -> bytes:
    segment, skip = divmod(offset, SEGMENT_BYTES)
    parts = []
    while size:
        part = snapshot.require(prefix + NUMBER.pack(segment))[skip : skip + size]
        if not part:
            raise damaged(f"the record {prefix.hex()} {segment} is too short")
        parts.append(part)
        segment, skip, size = segment + 1, 0, size - len(part)
    return b"".join(parts)


def append(transaction: Transaction, prefix: bytes, length: int, data: bytes) -> Extent:
    """Add to a tape that is `length` bytes long."""
    segment, used = divmod(length, SEGMENT_BYTES)
    joined = read(transaction, prefix, length - used, used) + data
    for number, start in enumerate(range(0, len(joined), SEGMENT_BYTES), segment):
        transaction.put(prefix + NUMBER.pack(number), joined[start : start + SEGMENT_BYTES])
    return Extent(length, len(data))


def keep_only(transaction: Transaction, prefix: bytes, length: int, extents: Iterable[Extent]) -> int:
    """Delete the full segments that no extent touches. Returns how many bytes that freed."""
    needed = {length // SEGMENT_BYTES}
    for offset, size in extents:
        needed.update(range(offset // SEGMENT_BYTES, (offset + size - 1) // SEGMENT_BYTES + 1))
    unused = [
        key for key, _ in transaction.scan_unchecked(prefix) if NUMBER.unpack(key[len(prefix) :])[0] not in needed
    ]
    for key in unused:
        transaction.delete(key)
    return len(unused) * SEGMENT_BYTES
