"""A store's changes as records of a compacted topic, and back.

A record's key is the store's key and a piece's number; its value is the number of pieces, and that piece. Every
transaction ends with the head, which holds a fingerprint of the whole store. A copy with that fingerprint lacks no
record and has kept none too many, whatever compaction did while it was being made.
"""

from collections.abc import Iterator
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from ....errors import BadRequestError
from ....storage import schema
from ....storage.transaction import Snapshot, Transaction

PIECE_BYTES = 2**19
_MOST_KEY_BYTES, _MOST_PIECES = 511, 2**32 // PIECE_BYTES  # LMDB's limits
_ABSENT = 0, 0


class Position(NamedTuple):
    """A copy has applied the changelog below `offset`, and the XOR of its records' hashes is `fingerprint`."""

    offset: int = 0
    fingerprint: int = 0

    @classmethod
    def load(cls, snapshot: Snapshot) -> "Position":
        record = snapshot.get(schema.POSITION)
        return cls() if record is None else cls(*schema.POSITION_VALUE.unpack(record))

    def save(self, transaction: Transaction) -> None:
        transaction.put(schema.POSITION, schema.POSITION_VALUE.pack(self.offset, self.fingerprint))


def head(fingerprint: int) -> bytes:
    return schema.CHANGELOG_HEAD_VALUE.pack(schema.FORMAT_VERSION, fingerprint)


def expected_fingerprint(snapshot: Snapshot) -> int | None:
    """The fingerprint that a whole copy has, or None if nothing was ever committed."""
    record = snapshot.get(schema.CHANGELOG_HEAD)
    if record is None:
        return None
    if schema.version_in(record) > schema.FORMAT_VERSION:
        raise BadRequestError("the changelog was written by a later release; upgrade zoomsvd-stream on this node")
    return int(schema.CHANGELOG_HEAD_VALUE.unpack(record)[1])


class KeyChange(NamedTuple):
    """A key's new value, or None if it was deleted."""

    key: bytes
    value: bytes | None
    n_pieces_before: int

    def records(self) -> Iterator[tuple[bytes, bytes | None]]:
        """The value's pieces, and a tombstone for each piece that it no longer has."""
        key, value, n_pieces_before = self
        count = _n_pieces(value)
        if value is not None:
            for number in range(count):
                piece = value[number * PIECE_BYTES : (number + 1) * PIECE_BYTES]
                yield key + schema.UINT32.pack(number), schema.UINT32.pack(count) + piece
        for number in range(count, n_pieces_before):
            yield key + schema.UINT32.pack(number), None


class Recorder:
    """Remembers what is written through its `transaction`, so that it can be sent to the changelog."""

    def __init__(self, transaction: Transaction) -> None:
        self.transaction = transaction.observed(self._note)
        self._before: dict[bytes, tuple[int, int]] = {}  # the hash and the number of pieces
        self._after: dict[bytes, bytes | None] = {}

    def changes(self, fingerprint: int) -> tuple[list[KeyChange], int]:
        """The last value of each key that has really changed, and what the store's `fingerprint` has become."""
        found = []
        for key, value in self._after.items():
            before, n_pieces = self._before[key]
            if difference := before ^ _hash(key, value):
                found.append(KeyChange(key, value, n_pieces))
                fingerprint ^= 0 if key == schema.CHANGELOG_HEAD else difference
        return found, fingerprint

    def gained_and_lost(self) -> list[tuple[bytes, bool]]:
        """The keys that the store has gained or lost, each with whether it was lost."""
        existed = {key for key, (_, n_pieces) in self._before.items() if n_pieces}
        return [(key, value is None) for key, value in self._after.items() if (value is None) == (key in existed)]

    def _note(self, key: bytes, value: bytes | None) -> None:
        if key not in self._before:
            before = self.transaction.get(key)
            self._before[key] = _ABSENT if before is None else (_hash(key, before), _n_pieces(before))
        self._after[key] = value


def assign(transaction: Transaction, key: bytes, value: bytes | None) -> None:
    if value is None:
        transaction.delete(key)
    else:
        transaction.put(key, value)


def is_stray(record_key: bytes, record_value: bytes | None) -> bool:
    """Whether no node can have written this record."""
    key, number = record_key[: -schema.UINT32.size], int.from_bytes(record_key[-schema.UINT32.size :])
    if not 0 < len(key) <= _MOST_KEY_BYTES or number >= _MOST_PIECES:
        return True
    if record_value is None:
        return False
    count = int.from_bytes(record_value[: schema.UINT32.size])
    return len(record_value) < schema.UINT32.size or not number < count <= _MOST_PIECES


class Assembler:
    """Joins pieces. Compaction may have taken some of an old value's, but then a whole newer value follows."""

    def __init__(self) -> None:
        self._key = b""
        self._pieces: list[bytes] = []

    def add(self, record_key: bytes, record_value: bytes | None) -> tuple[bytes, bytes | None] | None:
        """The key and its value, if this record completes one. A value of None is a deletion."""
        key, number = record_key[: -schema.UINT32.size], int.from_bytes(record_key[-schema.UINT32.size :])
        if number and (key != self._key or number != len(self._pieces) or record_value is None):
            self._pieces = []
            return None
        if record_value is None:
            self._pieces = []
            return key, None
        self._key = key
        self._pieces[number:] = [record_value[schema.UINT32.size :]]
        if len(self._pieces) < int.from_bytes(record_value[: schema.UINT32.size]):
            return None
        pieces, self._pieces = self._pieces, []
        return key, b"".join(pieces)


def _n_pieces(value: bytes | memoryview | None) -> int:
    return 0 if value is None else max(-(-len(value) // PIECE_BYTES), 1)


def _hash(key: bytes, value: bytes | memoryview | None) -> int:
    return 0 if value is None else xxh3_64_intdigest(value, xxh3_64_intdigest(key))
