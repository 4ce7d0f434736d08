"""Reading and writing values inside one transaction. Each value ends in a checksum of itself and its key."""

from collections.abc import Iterator
from typing import Any

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from ..errors import CorruptStoreError

CHECKSUM_BYTES = 8


def damaged(what: str) -> CorruptStoreError:
    return CorruptStoreError(f"the store is damaged: {what}. Run `zoomsvd verify`, and restore a backup")


class Snapshot:
    """The store at one moment. The views that it returns die with the transaction, or with its next write."""

    def __init__(self, transaction: Any) -> None:
        self._lmdb = transaction

    def get(self, key: bytes) -> memoryview | None:
        stored = self._lmdb.get(key)
        return None if stored is None else checked(key, stored)

    def require(self, key: bytes) -> memoryview:
        """A value that other records say is there."""
        stored = self._lmdb.get(key)
        if stored is None:
            raise damaged(f"the record {key.hex()} is missing")
        return checked(key, stored)

    def keep(self, value: memoryview) -> memoryview:
        """The same, good for as long as the snapshot is."""
        return value

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, memoryview]]:
        """Every record whose key starts so, in order."""
        for key, stored in self.scan_unchecked(prefix):
            yield key, checked(key, stored)

    def scan_unchecked(self, prefix: bytes) -> Iterator[tuple[bytes, memoryview]]:
        """The same with checksums still attached, and unread."""
        with self._lmdb.cursor() as cursor:
            if cursor.set_range(prefix):
                for found, stored in cursor:
                    key = bytes(found)
                    if not key.startswith(prefix):
                        return
                    yield key, stored


class Transaction(Snapshot):
    """Every change to a store goes through `put` and `delete`."""

    def keep(self, value: memoryview) -> memoryview:
        return memoryview(value.tobytes())

    def put(self, key: bytes, value: bytes) -> None:
        self._lmdb.put(key, value + xxh3_64_digest(value, xxh3_64_intdigest(key)))

    def delete(self, key: bytes) -> None:
        self._lmdb.delete(key)

    def delete_all(self, prefix: bytes) -> None:
        for key in [key for key, _ in self.scan_unchecked(prefix)]:
            self.delete(key)


def checked(key: bytes, stored: memoryview) -> memoryview:
    value = stored[:-CHECKSUM_BYTES]
    if xxh3_64_digest(value, xxh3_64_intdigest(key)) != stored[-CHECKSUM_BYTES:].tobytes():
        raise damaged(f"the record {key.hex()} fails its checksum")
    return value
