"""Folds rows into a triangular factor, a group at a time.

The groups depend only on the rows' order, so the factor is the same, bit for bit, however the rows were batched.
Matrices are float64 and column-major.
"""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.string cimport memcpy

cimport numpy as cnp

from blas cimport Matrix, column, copy, empty, shaped, some_rows, view, zeros
from summary_table cimport OBSERVED, TABLE_COLUMNS

from ..kernels.centring import centre
from ..kernels.gaps import count_gaps
from ..kernels.linalg import qr
from ..kernels.merging import merge

cnp.import_array()

cdef enum:
    FEWEST_ROWS = 128
    ROWS_PER_SENSOR = 4  # with fewer, a fold would spend more on the factor than on the rows


cpdef int group_size(int width) noexcept:
    return max(<int> FEWEST_ROWS, ROWS_PER_SENSOR * width)


@cython.final
@cython.auto_pickle(False)
cdef class RunningFactor:
    """The upper trapezoid `triangle`, R, of the `n_rows` rows that have been folded.

    If `rotations` is None, R'R is the rows' scatter about their mean, and with `table` that is their summary. If it is
    a list, the rows are not centred, and each fold adds its Q to the list, with the height that R had before.
    """

    cdef readonly int width
    cdef readonly Py_ssize_t n_rows
    cdef readonly object triangle, table
    cdef readonly list rotations

    def __init__(self, int width, list rotations=None, triangle=None):
        self.width, self.rotations = width, rotations
        self.triangle, self.table = zeros(0, width) if triangle is None else triangle, None

    def fold(self, cnp.ndarray rows, gaps=None, Py_ssize_t spare=0):
        """Fold the whole groups that the rows start with, leaving at least `spare` rows. Returns how many were folded.

        The rows' gaps must have been filled, and `gaps` says where they were, with a row for each sensor.
        """
        cdef Py_ssize_t start = 0, size = group_size(self.width)
        while start + size + spare <= len(rows):
            if self.rotations is None:
                self.n_rows, self.table, self.triangle = self.summary_with(rows, gaps, start, start + size)
            else:
                rotation, triangle = self.rotation_with(rows[start:start + size])
                self.rotations.append((rotation, len(self.triangle)))
                self.n_rows, self.triangle = self.n_rows + size, triangle
            start += size
        return start

    cpdef tuple summary_with(self, cnp.ndarray rows, gaps, Py_ssize_t start, Py_ssize_t stop):
        """The summary of the folded rows and of `rows[start:stop]`. It changes nothing."""
        parts = [(self.n_rows, self.table, self.triangle)] if self.n_rows else []
        if start < stop:
            table, centred = centre(rows[start:stop])
            if gaps is not None:
                table[:, OBSERVED] = stop - start - count_gaps(gaps, start, stop)
            parts.append((stop - start, table, centred))
        return merge(parts, self.width)

    cpdef tuple rotation_with(self, cnp.ndarray rows):
        """Q and R of the triangle with these rows below it. It changes nothing."""
        cdef Matrix above = view(self.triangle), below = shaped(rows, len(rows), self.width)
        stacked = empty(above.rows + below.rows, self.width)
        copy(above, view(stacked))
        copy(below, some_rows(view(stacked), above.rows, below.rows))
        return qr(stacked)

    def to_bytes(self):
        """A summary's table, and then each column of the triangle down to its diagonal."""
        cdef Matrix table = shaped(self.table, self.width, TABLE_COLUMNS), r = view(self.triangle)
        record = PyBytes_FromStringAndSize(NULL, n_bytes(r.rows, self.width))
        transfer(<char *> record, table, r, True)
        return record

    @staticmethod
    def from_bytes(bytes record not None, Py_ssize_t n_rows, int height, int width):
        """`height` is that of the triangle."""
        if not 0 <= height <= width or len(record) != n_bytes(height, width):
            raise ValueError("an open block's factor has the wrong size")
        cdef RunningFactor factor = RunningFactor(width, None, zeros(height, width))
        factor.n_rows, factor.table = n_rows, empty(width, TABLE_COLUMNS)
        transfer(<char *> record, view(factor.table), view(factor.triangle), False)
        return factor


cdef Py_ssize_t n_bytes(Py_ssize_t height, Py_ssize_t width) noexcept:
    return 8 * (width * (TABLE_COLUMNS + height) - height * (height - 1) // 2)


cdef void transfer(char *record, Matrix table, Matrix r, bint to_record) noexcept:
    cdef int j
    for j in range(table.columns):
        record = move(record, column(table, j), table.rows, to_record)
    for j in range(r.columns):
        record = move(record, column(r, j), min(j + 1, r.rows), to_record)


cdef inline char *move(char *record, double *values, int count, bint to_record) noexcept:
    if to_record:
        memcpy(record, values, 8 * count)
    else:
        memcpy(values, record, 8 * count)
    return record + 8 * count
