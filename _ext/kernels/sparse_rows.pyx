"""A short form for open rows that are mostly gaps, or mostly repeat the row before.

A chunk has `width` cells of 8 bytes in each row. In the sparse form, a row is a uint16 count of the cells that differ
from the row before, and for each a uint16 position and its bytes. The row before the first is all NaN. A last byte of 0
makes the length odd, which tells the two forms apart.
"""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport uint16_t, uint64_t
from libc.string cimport memcmp, memcpy

cdef uint64_t GAP = 0x7FF8000000000000  # NaN
cdef Py_ssize_t CHANGE_BYTES = 2 + 8


def shorter_form(bytes chunk not None, uint16_t width):
    """The sparse form if it takes at most half the space, or else the chunk itself."""
    if not width or len(chunk) % (8 * width):
        raise ValueError("the rows do not fit their width")
    cdef const char *cells = chunk
    cdef Py_ssize_t row, size = 0, room = len(chunk) // 2 - 1
    sparse = PyBytes_FromStringAndSize(NULL, room + 3 + CHANGE_BYTES * width)
    cdef char *out = sparse
    cdef uint16_t j, count
    for row in range(len(chunk) // (8 * width)):
        count = 0
        for j in range(width):
            if memcmp(cells, cells - 8 * width if row else <const char *> &GAP, 8):
                memcpy(out + size + 2 + CHANGE_BYTES * count, &j, 2)
                memcpy(out + size + 4 + CHANGE_BYTES * count, cells, 8)
                count += 1
            cells += 8
        memcpy(out + size, &count, 2)
        size += 2 + CHANGE_BYTES * count
        if size > room:
            return chunk
    out[size] = 0
    return out[:size + 1]


def expand(const unsigned char[::1] sparse not None, uint16_t width):
    """The chunk that has this sparse form. Raises ValueError if there is none."""
    cdef Py_ssize_t row, n_rows = 0, position = 0, row_bytes = 8 * width
    cdef uint16_t j, count
    while position + 2 < len(sparse):
        memcpy(&count, &sparse[position], 2)
        position, n_rows = position + 2 + CHANGE_BYTES * count, n_rows + 1
    if position + 1 != len(sparse):
        raise ValueError("open rows have the wrong size")
    chunk = PyBytes_FromStringAndSize(NULL, n_rows * row_bytes)
    cdef char *cells = chunk
    cdef const unsigned char *source = &sparse[0]
    for row in range(n_rows):
        if row:
            memcpy(cells, cells - row_bytes, row_bytes)
        else:
            for j in range(width):
                memcpy(cells + 8 * j, &GAP, 8)
        memcpy(&count, source, 2)
        source += 2
        for _ in range(count):
            memcpy(&j, source, 2)
            if j >= width:
                raise ValueError("open rows have a value outside their stream")
            memcpy(cells + 8 * j, source + 2, 8)
            source += CHANGE_BYTES
        cells += row_bytes
    return chunk
