"""A cache for decoded records, with a limit in bytes, because a record can be tiny or take megabytes."""

from typing import TypeVar

T = TypeVar("T")


class RecordCache(dict[bytes, T]):
    """Read it as a dict, and fill it with `add`. A key is a record's bytes or their digest, so it cannot go stale.

    When it is full it starts again from empty, so a hit needs no bookkeeping and no lock.

    >>> cache = RecordCache(max_bytes=100)
    >>> for key in (b"a", b"b", b"c", b"d"):
    ...     cache.add(key, key.decode(), n_bytes=40)
    >>> cache
    {b'c': 'c', b'd': 'd'}
    """

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes, self._n_bytes = max_bytes, 0

    def add(self, key: bytes, value: T, n_bytes: int) -> None:
        """Keep a value that takes about `n_bytes` of memory."""
        self._n_bytes += n_bytes
        if self._n_bytes > self._max_bytes:
            self._n_bytes = n_bytes
            self.clear()
        self[key] = value
