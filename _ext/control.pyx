"""Scores rows against a baseline, a tile at a time: standardised, their gaps filled, projected and charted."""

from zoomsvd_stream.limits import MAX_VALUE

cimport cython
cimport numpy as cnp
from libc.math cimport isnan, sqrt
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memchr, memcmp, memcpy, memset
from scipy.linalg.cython_lapack cimport dpotrf

from blas cimport Matrix, column, copy, empty, product, shaped, some_rows, view
from loops cimport zs_transpose

cnp.import_array()

cdef extern from "control.h" nogil:
    int64_t zs_standardise(double *x, int n, double mean, double gain, double cap, double limit)
    void zs_add_squares(const double *x, int n, double *sums)
    void zs_scale(double *x, int n, const double *factors)
    void zs_add_moving_squares(const double *x, int n, double weight, double *sums)

cdef enum:
    TILE = 64
    LINE = 8  # values in a cache line
    PAST = 4  # rows before the present one that a verdict looks at
    MOST_GAPS = 256  # solving for more would hold up the ingester, so such a row counts as normal
    MEAN = 0  # the columns of the table of sensors
    GAIN = 1
    CAP = 2
    HOLDS = 3


@cython.final
cdef class Kernel:
    """`table` has a row for each sensor: its mean, gain and cap, and whether a gap in it holds the last value.

    Standardised rows times `weights` are scores. The squares of the first len(`shift_weights`) add up to T², and the
    rest to SPE. `past` and `last` are changed in place: the last four rows' capped scores with their T² and SPE, and
    each sensor's last standardised value.
    """

    cdef list _arrays  # that the pointers are into
    cdef Matrix _table, _weights, _precision, _past, _tile, _scores, _cholesky
    cdef double *_shift_weights
    cdef double *_last
    cdef double *_pulls
    cdef double _t2_limit, _spe_limit, _shift_limit, _largest
    cdef int _width, _rank, _n_factored
    cdef int[MOST_GAPS] _factored  # the gaps that _cholesky is for

    def __cinit__(self, table, weights, precision, shift_weights, limits, past, last):
        self._table = view(table)
        self._width, self._rank = self._table.rows, len(shift_weights)
        if self._rank > self._width:
            raise ValueError("there are more components than sensors")
        cdef int most_gaps = min(self._width, <int>MOST_GAPS)
        tiles = empty(LINE + TILE, 2 * self._width + 3)
        cholesky, pulls = empty(most_gaps, most_gaps), empty(most_gaps, 1)
        self._arrays = [table, weights, precision, shift_weights, past, last, tiles, cholesky, pulls]
        # Each column starts on a cache line, with room for the past before it.
        cdef double *first = <double *> ((<size_t> (view(tiles).data + 2 * LINE)) & ~(<size_t> 8 * LINE - 1))
        self._tile = Matrix(first, TILE, self._width, LINE + TILE)
        self._scores = Matrix(column(self._tile, self._width), TILE, self._width, LINE + TILE)
        self._table = shaped(table, self._width, 4)
        self._weights = shaped(weights, self._width, self._width)
        self._precision = shaped(precision, self._width, self._width)
        self._shift_weights = shaped(shift_weights, self._rank, 1).data
        self._past = shaped(past, PAST, self._rank + 2)
        self._last = shaped(last, self._width, 1).data
        self._cholesky, self._pulls = view(cholesky), view(pulls).data
        self._t2_limit, self._spe_limit, self._shift_limit = limits
        self._largest = MAX_VALUE

    def score(self, const double[:, ::1] rows not None, bint keep_all):
        """T², SPE and shift as three columns, the alarms, and the standardised rows with their gaps filled.

        Without `keep_all`, only those of the standardised rows that are in alarm are sure to be set.
        """
        if rows.shape[1] != self._width:
            raise ValueError(f"need rows of {self._width} values")
        cdef cnp.npy_intp n_rows = rows.shape[0]
        statistics, standardised = empty(n_rows, 3), empty(n_rows, self._width)
        cdef cnp.ndarray alarms = cnp.PyArray_EMPTY(1, &n_rows, cnp.NPY_BOOL, False)
        cdef Matrix out = view(statistics), kept = view(standardised), z
        cdef uint8_t *flags = <uint8_t *> cnp.PyArray_DATA(alarms)
        cdef int start = 0
        with nogil:
            while start < n_rows:
                z = some_rows(self._tile, 0, min(<int>TILE, out.rows - start))
                zs_transpose(&rows[start, 0], self._width, z.rows, z.columns, z.data, z.stride)
                self._standardise(z)
                self._chart(z, some_rows(out, start, z.rows), flags + start)
                if keep_all or memchr(flags + start, 1, z.rows):
                    copy(z, some_rows(kept, start, z.rows))
                start += z.rows
        return statistics, alarms, standardised

    cdef void _standardise(self, Matrix z) noexcept nogil:
        cdef bint gaps = False
        cdef double *x
        cdef int i, j
        for j in range(self._width):
            x = column(z, j)
            if zs_standardise(
                x, z.rows, column(self._table, MEAN)[j], column(self._table, GAIN)[j], column(self._table, CAP)[j],
                self._largest,
            ):
                if not column(self._table, HOLDS)[j]:
                    gaps = True
                    continue
                for i in range(z.rows):
                    if isnan(x[i]):
                        x[i] = x[i - 1] if i else self._last[j]
                gaps |= isnan(x[0])
            self._last[j] = x[z.rows - 1]
        if gaps:
            for i in range(z.rows):
                self._fill(z.data + i, z.stride)

    cdef void _fill(self, double *row, Py_ssize_t stride) noexcept nogil:
        """Gives the gaps the values that the rest of the row makes most likely: P[gaps, gaps] x = -P[gaps] row."""
        cdef int[MOST_GAPS] gaps
        cdef int count = 0, a, b, j
        cdef double total
        cdef double *x = self._pulls
        cdef double *entries
        for j in range(self._width):
            if isnan(row[j * stride]):
                row[j * stride] = 0
                if count < MOST_GAPS:
                    gaps[count] = j
                count += 1
        if not count:
            return
        if count > MOST_GAPS or not self._factor(gaps, count):
            for j in range(self._width):
                row[j * stride] = 0
            return
        for a in range(count):
            entries, total = column(self._precision, gaps[a]), 0
            for j in range(self._width):
                total -= entries[j] * row[j * stride]
            entries = column(self._cholesky, a)
            for b in range(a):
                total -= entries[b] * x[b]
            x[a] = total / entries[a]
        for a in reversed(range(count)):
            entries = column(self._cholesky, a)
            x[a] /= entries[a]
            row[gaps[a] * stride] = x[a]
            for b in range(a):
                x[b] -= entries[b] * x[a]

    cdef bint _factor(self, int *gaps, int count) noexcept nogil:
        cdef int a, b, failed = 0
        if count == self._n_factored and not memcmp(gaps, self._factored, count * sizeof(int)):
            return True
        for a in range(count):
            for b in range(a + 1):
                column(self._cholesky, a)[b] = column(self._precision, gaps[a])[gaps[b]]
        dpotrf(b"U", &count, self._cholesky.data, &self._cholesky.stride, &failed)
        memcpy(self._factored, gaps, count * sizeof(int))
        self._n_factored = 0 if failed else count
        return not failed

    cdef void _chart(self, Matrix z, Matrix out, uint8_t *alarms) noexcept nogil:
        cdef int n = z.rows, i, j
        cdef Matrix scores = some_rows(self._scores, 0, n)  # with two more columns after it
        cdef double *t2 = column(scores, self._width)
        cdef double *spe = column(scores, self._width + 1)
        cdef double *shift = column(out, 2)
        cdef double[TILE] shrink
        cdef bint outliers = False
        product(z, self._weights, False, NULL, scores)
        memset(t2, 0, n * sizeof(double))
        memset(spe, 0, n * sizeof(double))
        memset(shift, 0, n * sizeof(double))
        for j in range(self._width):
            zs_add_squares(column(scores, j), n, t2 if j < self._rank else spe)
        # A row is pulled in to the limit of T², so that one wild row cannot shift the mean of five.
        for i in range(n):
            shrink[i] = 1
            if t2[i] > self._t2_limit:
                shrink[i], outliers = sqrt(self._t2_limit / t2[i]), True
        for j in range(self._rank):
            if outliers:
                zs_scale(column(scores, j), n, shrink)
            self._join_past(column(scores, j), n, j)
            zs_add_moving_squares(column(scores, j), n, self._shift_weights[j], shift)
        self._join_past(t2, n, self._rank)
        self._join_past(spe, n, self._rank + 1)
        for i in range(n):
            alarms[i] = (
                median_above(t2 + i, self._t2_limit) | median_above(spe + i, self._spe_limit)
                | (shift[i] > self._shift_limit)
            )
        memcpy(column(out, 0), t2, n * sizeof(double))
        memcpy(column(out, 1), spe, n * sizeof(double))

    cdef inline void _join_past(self, double *x, int n, int which) noexcept nogil:
        """Puts the remembered values before x, and remembers the last of them all."""
        memcpy(x - PAST, column(self._past, which), PAST * sizeof(double))
        memcpy(column(self._past, which), x + n - PAST, PAST * sizeof(double))


cdef inline bint median_above(const double *x, double limit) noexcept nogil:
    """Of the five values that end at x."""
    cdef int above = 0, i
    for i in range(PAST + 1):
        above += x[-i] > limit
    return above >= 3
