"""The checksum that follows every value in LMDB."""

from cpython.memoryview cimport PyMemoryView_Check, PyMemoryView_FromObject, PyMemoryView_GET_BUFFER
from libc.string cimport memcmp

cdef object xxh3_64_digest, xxh3_64_intdigest
from xxhash import xxh3_64_digest, xxh3_64_intdigest


cpdef bytes checksum(key, value):
    """It is seeded with the key, so a value under the wrong key fails too."""
    return xxh3_64_digest(value, xxh3_64_intdigest(key))


def intact(key, stored):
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
