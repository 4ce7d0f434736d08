"""Reading and writing records inside one LMDB transaction. Checksums are added on writing and checked on reading."""

from collections.abc import Callable
from typing import Any

from .._ext.tree.checksums import CheckedRecords, intact
from ..errors import CorruptStoreError


def damaged(what: str) -> CorruptStoreError:
    return CorruptStoreError(f"the store is damaged: {what}. Run `zoomsvd verify`, and restore a backup")


class Snapshot(CheckedRecords):
    """The store at one moment. A value is a view of LMDB's memory, valid until the transaction ends or writes."""

    _damaged = staticmethod(damaged)

    def keep(self, value: memoryview) -> memoryview:
        """The value in a form that stays valid until the transaction ends, even if it writes."""
        return value


class Transaction(Snapshot):
    """A snapshot that can write. Every change goes through `put` or `delete`, where a cluster's node records it."""

    put = CheckedRecords._put

    def keep(self, value: memoryview) -> memoryview:
        return memoryview(value.tobytes())

    def delete(self, key: bytes) -> None:
        self._lmdb.delete(key)

    def delete_all(self, prefix: bytes) -> None:
        """Delete every record whose key starts with `prefix`."""
        for key in [key for key, _ in self.scan_unchecked(prefix)]:
            self.delete(key)

    def observed(self, before_change: Callable[[bytes, bytes | None], None]) -> "Transaction":
        """The same transaction, which first tells each key that it changes, and the new value or None."""
        return _ObservedTransaction(self._lmdb, before_change)


class _ObservedTransaction(Transaction):
    def __init__(self, transaction: Any, before_change: Callable[[bytes, bytes | None], None]) -> None:
        super().__init__(transaction)
        self._before_change = before_change

    def put(self, key: bytes, value: bytes) -> None:
        self._before_change(key, value)
        super().put(key, value)

    def delete(self, key: bytes) -> None:
        self._before_change(key, None)
        super().delete(key)


def checked(key: bytes, stored: memoryview) -> memoryview:
    """The value without its checksum, or CorruptStoreError if that is wrong."""
    if (value := intact(key, stored)) is None:
        raise damaged(f"the record {key.hex()} fails its checksum")
    return value
