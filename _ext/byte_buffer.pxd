# A slice of bytes and a growing buffer, both usable without the GIL.

from cpython.mem cimport PyMem_RawFree, PyMem_RawRealloc
from libc.stdint cimport uint8_t
from libc.string cimport memcmp, memcpy, memset, strlen

cdef struct Bytes:
    const uint8_t* at  # NULL stands for "not given"
    size_t size

cdef struct Buffer:  # starts zeroed
    uint8_t* at
    size_t used
    size_t size


cdef inline bint same(Bytes a, Bytes b) noexcept nogil:
    return a.size == b.size and (a.size == 0 or memcmp(a.at, b.at, a.size) == 0)


cdef inline bint spells(Bytes string, const char* word) noexcept nogil:
    return same(string, Bytes(<const uint8_t*>word, strlen(word)))


cdef inline int reserve(Buffer* buffer, size_t size) except -1 nogil:
    cdef void* moved = PyMem_RawRealloc(buffer.at, size + 1)
    if moved == NULL:
        with gil:
            raise MemoryError
    buffer.at, buffer.size = <uint8_t*>moved, size + 1
    return 0


cdef inline uint8_t* extend(Buffer* buffer, size_t size) except NULL nogil:
    """Adds `size` uninitialised bytes, and returns where they start. Older pointers into the buffer become invalid."""
    if buffer.used + size >= buffer.size:
        reserve(buffer, max(2 * buffer.size, buffer.used + size + 256))
    buffer.used += size
    return buffer.at + buffer.used - size


cdef inline uint8_t* extend_zeroed(Buffer* buffer, size_t size) except NULL nogil:
    return <uint8_t*>memset(extend(buffer, size), 0, size)


cdef inline int append(Buffer* buffer, Bytes data) except -1 nogil:
    memcpy(extend(buffer, data.size), data.at, data.size)
    return 0


cdef inline void release(Buffer* buffer) noexcept nogil:
    PyMem_RawFree(buffer.at)
