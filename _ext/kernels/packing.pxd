# Packs matrices of whole numbers, held as float64, in the format of c/bitpack.h.

cimport numpy as cnp
from libc.stdint cimport uint8_t

from blas cimport Matrix, column, empty
from vector_loops cimport ZS_GROUP_BYTES, ZS_TILE, zs_count_beyond, zs_pack_tile


cdef inline cnp.ndarray packing_room(int rows, int columns):
    """Memory that any matrix of this shape can be packed in."""
    return empty(<Py_ssize_t> ((rows + ZS_TILE - 1) // ZS_TILE) * columns * ZS_GROUP_BYTES // 8 + 2, 1)


cdef inline uint8_t *pack_into(Matrix a, uint8_t *out) except NULL nogil:
    """Returns the end of what it wrote. Raises OverflowError beyond 2^46."""
    cdef int j, row = 0
    for j in range(a.columns):
        if zs_count_beyond(column(a, j), a.rows, 2.0 ** 46):
            with gil:
                raise OverflowError("a value is too large to pack")
    while row < a.rows:
        out = zs_pack_tile(a.data + row, min(<int> ZS_TILE, a.rows - row), a.columns, a.stride, out)
        row += ZS_TILE
    return out


cdef inline bytes packed(Matrix a):
    room = packing_room(a.rows, a.columns)
    cdef uint8_t *start = <uint8_t *> cnp.PyArray_DATA(room)
    return start[:pack_into(a, start) - start]
