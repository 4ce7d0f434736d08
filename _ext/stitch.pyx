"""Partial-SVD and Stitched-SVD: what a range needs of one block's factors, found without building its rows.

A block's stored rows are offset + scores @ (unit * loadings).T, where scores and loadings are packed integers.
"""

cimport numpy as cnp
from libc.math cimport isnan
from libc.stdint cimport uint8_t

from blas cimport Matrix, aligned, column, empty, gemm, product, shaped, some_rows, view
from loops cimport ZS_TILE, zs_mean_and_extent, zs_subtract, zs_unpack_tile

from .linalg import multiply, triangular

cnp.import_array()


cdef class Packed:
    """A packed matrix of integers that lies in `record[offset:offset + size]`."""

    cdef bytes record
    cdef const uint8_t *data
    cdef const uint8_t *end
    cdef readonly int rows, columns

    def __init__(self, bytes record not None, Py_ssize_t offset, Py_ssize_t size, int rows, int columns):
        if min(offset, size, rows, columns) < 0 or offset + size > len(record):
            raise ValueError("a packed matrix lies outside its record")
        self.record, self.rows, self.columns = record, rows, columns
        self.data = <const uint8_t *> record + offset
        self.end = self.data + size

    cpdef cnp.ndarray unpack(self, int start, int stop):
        """Rows `start` to `stop`."""
        self.check(start, stop)
        cdef int first = start // ZS_TILE, last = (stop + ZS_TILE - 1) // ZS_TILE, tile
        tiles = aligned((last - first) * ZS_TILE, self.columns)
        cdef Matrix out = view(tiles)
        cdef const uint8_t *data = self.data
        for tile in range(last):
            data = self.read_tile(data, tile * ZS_TILE, out.data + (tile - first) * ZS_TILE if tile >= first else NULL,
                                  out.stride)
        return tiles[start - first * ZS_TILE:stop - first * ZS_TILE]

    cdef int check(self, int start, int stop) except -1:
        if not 0 <= start <= stop <= self.rows:
            raise IndexError("the rows are outside the matrix")
        return 0

    cdef const uint8_t *read_tile(self, const uint8_t *data, int row, double *out, int stride) except NULL nogil:
        """Unpack the tile at `data`, which begins with this row, or skip it. Returns where the next one is."""
        data = zs_unpack_tile(data, self.end, min(<int> ZS_TILE, self.rows - row), self.columns, out, stride)
        if data == NULL:
            with gil:
                raise ValueError("a packed matrix is malformed")
        return data


cpdef cnp.ndarray weights(Packed loadings, cnp.ndarray unit):
    """unit * loadings: a row for each sensor, a column for each component."""
    result = loadings.unpack(0, loadings.rows)
    cdef Matrix w = view(result)
    cdef double *scale = shaped(unit, w.rows, 1).data
    cdef int i, j
    for j in range(w.columns):
        for i in range(w.rows):
            column(w, j)[i] *= scale[i]
    return result


def partial(Packed scores, int start, int stop, Packed loadings, cnp.ndarray unit):
    """Partial-SVD: the mean, less the offset, of some of the stored rows, and a factor of their scatter about it."""
    if start >= stop:
        raise ValueError("no rows")
    kept, mean_scores = scores.unpack(start, stop), empty(1, scores.columns)
    cdef Matrix q = view(kept)
    cdef double *mean = view(mean_scores).data
    cdef double low, high
    cdef int j
    with nogil:
        for j in range(q.columns):
            mean[j] = zs_mean_and_extent(column(q, j), q.rows, &low, &high)
            zs_subtract(column(q, j), q.rows, mean[j], column(q, j))
    w = weights(loadings, unit)
    return multiply(mean_scores, w, True)[0], multiply(triangular(kept), w, True)


def stitch(
    Packed scores, int start, int stop, Packed loadings, cnp.ndarray unit, cnp.ndarray offset,
    cnp.ndarray basis, cnp.ndarray mean, cnp.ndarray centre, cnp.ndarray out,
):
    """Stitched-SVD, one block of it: out = (stored rows - centre) @ basis.

    The basis, mean and centre cover every sensor of the stream; one that the block lacks takes its mean.
    """
    cdef Matrix b = view(basis)
    cdef const uint8_t *data = scores.data
    cdef int i, first, skipped, taken, rank = scores.columns, width = loadings.rows
    if width > b.rows or loadings.columns != rank:
        raise ValueError("the factors do not fit the basis")
    scores.check(start, stop)
    tile, weighted = aligned(ZS_TILE, rank + 1), weights(loadings, unit)
    shifts, mixing = empty(b.rows, 1), empty(rank + 1, b.columns)
    cdef Matrix q = view(tile), w = view(weighted), shift = view(shifts), mix = view(mixing)
    cdef Matrix u = shaped(out, stop - start, b.columns)
    cdef double *own = shaped(offset, width, 1).data
    cdef double *fill = shaped(mean, b.rows, 1).data
    cdef double *origin = shaped(centre, b.rows, 1).data
    with nogil:
        for i in range(b.rows):
            shift.data[i] = (own[i] if i < width and not isnan(own[i]) else fill[i]) - origin[i]
        for i in range(q.rows):  # the shift rides along as one more component
            column(q, rank)[i] = 1
        gemm(1, w, True, some_rows(b, 0, width), False, 0, some_rows(mix, 0, rank))
        gemm(1, shift, True, b, False, 0, some_rows(mix, rank, 1))
        for i in range((stop + ZS_TILE - 1) // ZS_TILE):  # a tile is multiplied while it is still in the nearest cache
            first = i * ZS_TILE
            skipped = max(start - first, 0)
            taken = min(stop - first, <int> ZS_TILE) - skipped
            data = scores.read_tile(data, first, q.data if taken > 0 else NULL, q.stride)
            if taken > 0:
                product(some_rows(q, skipped, taken), mix, False, NULL, some_rows(u, first + skipped - start, taken))
