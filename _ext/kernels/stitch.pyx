"""Partial-SVD and Stitched-SVD: what a range needs of one block's factors, found without building its rows.

A block's stored rows are offset + scores @ (unit * loadings).T, where scores and loadings are packed integers.
StoredRows reads the blocks of format 1; mixed_rows.pyx does the same for later ones.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport fmin, isnan, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from blas cimport SKINNY, Matrix, aligned, column, empty, gemm, product, shaped, some_rows, vector, view
from flat_columns cimport clear_if_flat
from sensor_kinds cimport error_bound
from summary_table cimport HIGH, LOSS, LOW, MEAN, OBSERVED, TABLE_COLUMNS
from vector_loops cimport ZS_TILE, zs_mean_and_extent, zs_subtract, zs_unpack_tile

from .linalg import multiply, triangular

cnp.import_array()


# What a block holds for each sensor. LOST is the 2-norm of its error, and PEAK its largest error in one row.
cdef enum:
    OFFSET, UNIT, LOST, PEAK, MINIMUM, MAXIMUM, NUMBERS


@cython.final
cdef class PackedMatrix:
    """An integer matrix in the format of c/bitpack.h, read from `record[offset:offset + size]` without a copy."""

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
        """Rows `start` to `stop`, as column-major float64. Raises ValueError if the bytes are malformed."""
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
    """A compressed block. The `..._at` arguments are the offsets of its sections in `record`.

    Each method works on the rows `start` to `stop`, and raises IndexError if the block does not have them.
    """

    cdef PackedMatrix scores, loadings, runs
    cdef const char *numbers  # the columns above, and then each run's value

    def __init__(
        self, bytes record not None, int n_rows, int width, int rank, int n_runs, Py_ssize_t numbers_at,
        Py_ssize_t runs_at, Py_ssize_t loadings_at, Py_ssize_t scores_at,
    ):
        self.runs = PackedMatrix(record, runs_at, loadings_at - runs_at, n_runs, 3)
        self.loadings = PackedMatrix(record, loadings_at, scores_at - loadings_at, width, rank)
        self.scores = PackedMatrix(record, scores_at, len(record) - scores_at, n_rows, rank)
        if not 0 <= numbers_at <= runs_at - 8 * (<Py_ssize_t> NUMBERS * width + n_runs):
            raise ValueError("a block's numbers lie outside its record")
        self.numbers = <const char *> record + numbers_at

    def rows(self, int start, int stop, bint clip):
        """The rows as stored, with NaN for an absent sensor. `clip` keeps each sensor within its true extremes.

        They are always a slice of the whole block's, so runs are not used.
        """
        self.scores.check(start, stop)
        numbers = self.per_sensor(0, self.scores.rows)
        # The last bits of a product by BLAS depend on its shape.
        cdef bint is_wide = self.scores.columns > SKINNY
        cdef int first = 0 if is_wide else start, last = self.scores.rows if is_wide else stop
        rows = multiply(self.scores.unpack(first, last), self.weights(view(numbers)), True)[start - first:stop - first]
        rows += numbers[:, OFFSET]
        return rows.clip(numbers[:, MINIMUM], numbers[:, MAXIMUM], out=rows) if clip else rows

    def errors(self):
        """A bound on the error of any one of those values, for each sensor, with room for floating-point rounding."""
        errors, numbers = vector(self.loadings.rows), self.per_sensor(0, self.scores.rows)
        cdef Matrix stored = view(numbers)
        cdef double *error = view(errors).data
        cdef int j
        for j in range(stored.rows):
            error[j] = error_bound(column(stored, PEAK)[j], column(stored, MINIMUM)[j], column(stored, MAXIMUM)[j])
        return errors

    def partial(self, int start, int stop):
        """Partial-SVD: the rows' summary table, and a matrix F for which F'F is their scatter.

        The table counts every value as observed, and has the extremes of the whole block.
        """
        if start >= stop:
            raise ValueError("no rows")
        numbers, kept = self.per_sensor(start, stop), self.scores.unpack(start, stop)
        mean_scores, table = empty(self.scores.columns, 1), empty(self.loadings.rows, TABLE_COLUMNS)
        cdef Matrix stored = view(numbers), q = view(kept), mean = view(mean_scores), t = view(table)
        weighted = self.weights(stored)
        cdef Matrix w = view(weighted)
        cdef double low, high
        cdef int j
        for j in range(q.columns):
            mean.data[j] = zs_mean_and_extent(column(q, j), q.rows, &low, &high)
            zs_subtract(column(q, j), q.rows, mean.data[j], column(q, j))
        product(w, mean, False, NULL, Matrix(column(t, MEAN), t.rows, 1, t.stride))
        for j in range(t.rows):
            column(t, MEAN)[j] += column(stored, OFFSET)[j]
            column(t, LOW)[j], column(t, HIGH)[j] = column(stored, MINIMUM)[j], column(stored, MAXIMUM)[j]
            column(t, OBSERVED)[j] = q.rows
            column(t, LOSS)[j] = fmin(column(stored, LOST)[j], column(stored, PEAK)[j] * sqrt(q.rows))
        factor = multiply(triangular(kept), weighted, True)
        cdef Matrix f = view(factor)
        for j in range(f.columns if f.rows else 0):
            clear_if_flat(f, j, column(stored, UNIT)[j])
        return table, factor

    def stitch(self, int start, int stop, cnp.ndarray basis, cnp.ndarray mean, cnp.ndarray centre, cnp.ndarray out):
        """One block's part of Stitched-SVD: overwrites `out` with (stored rows - centre) @ basis.

        `basis` is sensors x k and `out` is rows x k, both column-major. The basis, mean and centre cover every sensor
        of the stream. A sensor that the block lacks takes its entry in `mean`.
        """
        cdef Matrix b = view(basis)
        cdef const uint8_t *data = self.scores.data
        cdef int i, row, skipped, taken, rank = self.scores.columns, width = self.loadings.rows
        if width > b.rows:
            raise ValueError("the factors do not fit the basis")
        numbers = self.per_sensor(start, stop)
        tile, weighted = aligned(ZS_TILE, rank + 1), self.weights(view(numbers))
        shifts, mixing = empty(b.rows, 1), empty(rank + 1, b.columns)
        cdef Matrix q = view(tile), w = view(weighted), shift = view(shifts), mix = view(mixing)
        cdef Matrix u = shaped(out, stop - start, b.columns)
        cdef double *stored = column(view(numbers), OFFSET)
        cdef double *fill = shaped(mean, b.rows, 1).data
        cdef double *origin = shaped(centre, b.rows, 1).data
        with nogil:
            for i in range(b.rows):
                shift.data[i] = (stored[i] if i < width and not isnan(stored[i]) else fill[i]) - origin[i]
            for i in range(q.rows):  # a column of ones, so that the product also adds the shift
                column(q, rank)[i] = 1
            gemm(1, w, True, some_rows(b, 0, width), False, 0, some_rows(mix, 0, rank))
            gemm(1, shift, True, b, False, 0, some_rows(mix, rank, 1))
            for i in range((stop + ZS_TILE - 1) // ZS_TILE):  # a tile is multiplied while it is in the nearest cache
                row = i * ZS_TILE
                skipped = max(start - row, 0)
                taken = min(stop - row, <int> ZS_TILE) - skipped
                data = self.scores.read_tile(data, row, q.data if taken > 0 else NULL, q.stride)
                if taken > 0:
                    product(some_rows(q, skipped, taken), mix, False, NULL, some_rows(u, row + skipped - start, taken))

    cdef cnp.ndarray per_sensor(self, int start, int stop):
        """A copy of the block's numbers for each sensor. One that is constant in these rows gets its exact value."""
        self.scores.check(start, stop)
        numbers = empty(self.loadings.rows, NUMBERS)
        cdef Matrix stored = view(numbers)
        cdef Py_ssize_t size = 8 * <Py_ssize_t> NUMBERS * stored.rows
        memcpy(stored.data, self.numbers, size)
        if stop - start == self.scores.rows:
            return numbers
        unpacked = self.runs.unpack(0, self.runs.rows)
        cdef Matrix runs = view(unpacked)
        cdef double value
        cdef int i, j
        for i in range(runs.rows):
            if column(runs, 1)[i] <= start and column(runs, 2)[i] >= stop and 0 <= column(runs, 0)[i] < stored.rows:
                j = <int> column(runs, 0)[i]
                memcpy(&value, self.numbers + size + 8 * i, 8)
                column(stored, OFFSET)[j] = column(stored, MINIMUM)[j] = column(stored, MAXIMUM)[j] = value
                column(stored, UNIT)[j] = column(stored, LOST)[j] = column(stored, PEAK)[j] = 0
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
