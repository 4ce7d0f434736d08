"""The checksum that follows every value in LMDB, and reading and writing records with it."""

from cpython.memoryview cimport PyMemoryView_Check, PyMemoryView_FromObject, PyMemoryView_GET_BUFFER
from libc.string cimport memcmp

cdef object xxh3_64_digest, xxh3_64_intdigest
from xxhash import xxh3_64_digest, xxh3_64_intdigest


cpdef bytes checksum(key, value):
    """It is seeded with the key, so a value under the wrong key fails too."""
    return xxh3_64_digest(value, xxh3_64_intdigest(key))


cpdef intact(key, stored):
    """The value without its checksum, or None if that is wrong."""
    if not PyMemoryView_Check(stored):
        stored = PyMemoryView_FromObject(stored)
    cdef Py_buffer *whole = PyMemoryView_GET_BUFFER(stored)
    cdef Py_ssize_t size = whole.len - 8
    if size < 0:
        return None
    value = stored[:size]
    expected = checksum(key, value)
    return None if memcmp(<const char *> expected, <const char *> whole.buf + size, 8) else value


cdef class CheckedRecords:
    """The methods of a Snapshot and a Transaction that run for every record. A subclass has `_damaged(what)`."""

    cdef public object _lmdb

    def __init__(self, transaction):
        self._lmdb = transaction

    def get(self, key):
        stored = self._lmdb.get(key)
        return None if stored is None else self.checked(key, stored)

    def require(self, key):
        """Like `get`, for a record that must exist: if it does not, the store is damaged."""
        stored = self._lmdb.get(key)
        if stored is None:
            raise self._damaged(f"the record {key.hex()} is missing")
        return self.checked(key, stored)

    def scan(self, bytes prefix not None):
        """Every record whose key starts with `prefix`, in the order of the keys."""
        for key, stored in self.scan_unchecked(prefix):
            yield key, self.checked(key, stored)

    def scan_unchecked(self, bytes prefix not None):
        """Like `scan`, but each value still ends in its checksum, which is not checked."""
        cdef bytes key
        with self._lmdb.cursor() as cursor:
            if cursor.set_range(prefix):
                for found, stored in cursor:
                    key = bytes(found)
                    if not key.startswith(prefix):
                        return
                    yield key, stored

    def _put(self, key, value):
        self._lmdb.put(key, value + checksum(key, value))

    cdef checked(self, key, stored):
        if (value := intact(key, stored)) is None:
            raise self._damaged(f"the record {key.hex()} fails its checksum")
        return value
