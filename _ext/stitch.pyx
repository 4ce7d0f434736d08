"""Partial-SVD and Stitched-SVD: what a range needs of one block's factors, found without building its rows.

A block's stored rows are offset + scores @ (unit * loadings).T, where scores and loadings are packed integers.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport fmin, isnan, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from blas cimport Matrix, aligned, column, empty, gemm, product, shaped, some_rows, view
from loops cimport ZS_TILE, zs_mean_and_extent, zs_subtract, zs_unpack_tile
from table cimport HIGH, LOSS, LOW, MEAN, OBSERVED, TABLE_COLUMNS

from .linalg import multiply, triangular

cnp.import_array()


# What a block holds for each sensor. LOST is the 2-norm of its error, and PEAK its largest error in one row.
cdef enum:
    OFFSET, UNIT, LOST, PEAK, LEAST, MOST, NUMBERS


@cython.final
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


@cython.final
cdef class StoredRows:
    """A compressed block, whose sections begin at the given places of its record. Methods take some of its rows."""

    cdef Packed scores, loadings, runs
    cdef const char *numbers  # the columns above, and then each run's value

    def __init__(
        self, bytes record not None, int n_rows, int width, int rank, int n_runs, Py_ssize_t numbers_at,
        Py_ssize_t runs_at, Py_ssize_t loadings_at, Py_ssize_t scores_at,
    ):
        self.runs = Packed(record, runs_at, loadings_at - runs_at, n_runs, 3)
        self.loadings = Packed(record, loadings_at, scores_at - loadings_at, width, rank)
        self.scores = Packed(record, scores_at, len(record) - scores_at, n_rows, rank)
        if not 0 <= numbers_at <= runs_at - 8 * (<Py_ssize_t> NUMBERS * width + n_runs):
            raise ValueError("a block's numbers lie outside its record")
        self.numbers = <const char *> record + numbers_at

    def rows(self, int start, int stop, bint clip):
        """NaN for a sensor that is absent. `clip` keeps values within the block's true limits."""
        numbers = self.per_sensor(start, stop)
        rows = multiply(self.scores.unpack(start, stop), self.weights(view(numbers)), True)
        rows += numbers[:, OFFSET]
        return rows.clip(numbers[:, LEAST], numbers[:, MOST], out=rows) if clip else rows

    def partial(self, int start, int stop):
        """Partial-SVD: the rows' table, in which every value counts as observed, and a factor of their scatter."""
        if start >= stop:
            raise ValueError("no rows")
        numbers, kept = self.per_sensor(start, stop), self.scores.unpack(start, stop)
        mean_scores, table = empty(self.scores.columns, 1), empty(self.loadings.rows, TABLE_COLUMNS)
        cdef Matrix own = view(numbers), q = view(kept), mean = view(mean_scores), t = view(table)
        weighted = self.weights(own)
        cdef Matrix w = view(weighted)
        cdef double low, high
        cdef int j
        for j in range(q.columns):
            mean.data[j] = zs_mean_and_extent(column(q, j), q.rows, &low, &high)
            zs_subtract(column(q, j), q.rows, mean.data[j], column(q, j))
        product(w, mean, False, NULL, Matrix(column(t, MEAN), t.rows, 1, t.stride))
        for j in range(t.rows):
            column(t, MEAN)[j] += column(own, OFFSET)[j]
            column(t, LOW)[j], column(t, HIGH)[j] = column(own, LEAST)[j], column(own, MOST)[j]
            column(t, OBSERVED)[j] = q.rows
            column(t, LOSS)[j] = fmin(column(own, LOST)[j], column(own, PEAK)[j] * sqrt(q.rows))
        return table, multiply(triangular(kept), weighted, True)

    def stitch(self, int start, int stop, cnp.ndarray basis, cnp.ndarray mean, cnp.ndarray centre, cnp.ndarray out):
        """Stitched-SVD, one block of it: out = (stored rows - centre) @ basis.

        The basis, mean and centre cover every sensor of the stream; one that the block lacks takes its mean.
        """
        cdef Matrix b = view(basis)
        cdef const uint8_t *data = self.scores.data
        cdef int i, first, skipped, taken, rank = self.scores.columns, width = self.loadings.rows
        if width > b.rows:
            raise ValueError("the factors do not fit the basis")
        numbers = self.per_sensor(start, stop)
        tile, weighted = aligned(ZS_TILE, rank + 1), self.weights(view(numbers))
        shifts, mixing = empty(b.rows, 1), empty(rank + 1, b.columns)
        cdef Matrix q = view(tile), w = view(weighted), shift = view(shifts), mix = view(mixing)
        cdef Matrix u = shaped(out, stop - start, b.columns)
        cdef double *own = column(view(numbers), OFFSET)
        cdef double *fill = shaped(mean, b.rows, 1).data
        cdef double *origin = shaped(centre, b.rows, 1).data
        with nogil:
            for i in range(b.rows):
                shift.data[i] = (own[i] if i < width and not isnan(own[i]) else fill[i]) - origin[i]
            for i in range(q.rows):  # the shift rides along as one more component
                column(q, rank)[i] = 1
            gemm(1, w, True, some_rows(b, 0, width), False, 0, some_rows(mix, 0, rank))
            gemm(1, shift, True, b, False, 0, some_rows(mix, rank, 1))
            for i in range((stop + ZS_TILE - 1) // ZS_TILE):  # a tile is multiplied while it is in the nearest cache
                first = i * ZS_TILE
                skipped = max(start - first, 0)
                taken = min(stop - first, <int> ZS_TILE) - skipped
                data = self.scores.read_tile(data, first, q.data if taken > 0 else NULL, q.stride)
                if taken > 0:
                    product(some_rows(q, skipped, taken), mix, False, NULL, some_rows(u, first + skipped - start, taken))

    cdef cnp.ndarray per_sensor(self, int start, int stop):
        """A sensor that is known to keep one value in these rows has exactly that."""
        self.scores.check(start, stop)
        numbers = empty(self.loadings.rows, NUMBERS)
        cdef Matrix own = view(numbers)
        cdef Py_ssize_t size = 8 * <Py_ssize_t> NUMBERS * own.rows
        memcpy(own.data, self.numbers, size)
        if stop - start == self.scores.rows:
            return numbers
        unpacked = self.runs.unpack(0, self.runs.rows)
        cdef Matrix runs = view(unpacked)
        cdef double value
        cdef int i, j
        for i in range(runs.rows):
            if column(runs, 1)[i] <= start and column(runs, 2)[i] >= stop and 0 <= column(runs, 0)[i] < own.rows:
                j = <int> column(runs, 0)[i]
                memcpy(&value, self.numbers + size + 8 * i, 8)
                column(own, OFFSET)[j] = column(own, LEAST)[j] = column(own, MOST)[j] = value
                column(own, UNIT)[j] = column(own, LOST)[j] = column(own, PEAK)[j] = 0
        return numbers

    cdef cnp.ndarray weights(self, Matrix numbers):
        """unit * loadings: a row for each sensor, a column for each component."""
        result = self.loadings.unpack(0, self.loadings.rows)
        cdef Matrix w = view(result)
        cdef double *unit = column(numbers, UNIT)
        cdef int i, j
        for j in range(w.columns):
            for i in range(w.rows):
                column(w, j)[i] *= unit[i]
        return result
