"""Scores rows against a baseline, 64 at a time: standardises them, fills their gaps, and computes the statistics."""

cimport cython
cimport numpy as cnp
from libc.math cimport isnan, sqrt
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memchr, memcmp, memcpy, memset
from scipy.linalg.cython_lapack cimport dpotrf

from blas cimport Matrix, column, copy, empty, product, shaped, some_rows, view
from vector_loops cimport zs_transpose

cnp.import_array()

cdef extern from "scoring_loops.h" nogil:
    int64_t zs_standardise(double *x, int n, double mean, double gain, double cap, double limit)
    void zs_add_squares(const double *x, int n, double *sums)
    void zs_scale(double *x, int n, const double *factors)
    void zs_add_moving_squares(const double *x, int n, double weight, double *sums)

cdef enum:
    TILE = 64
    LINE = 8  # values in a cache line
    PAST = 4  # rows before the present one that an alarm depends on
    MAX_GAPS = 256  # solving for more would hold up the ingester, so such a row counts as normal

cdef enum:  # the columns of the table of sensors
    MEAN, GAIN, CAP, HOLDS


@cython.final
cdef class ScoringKernel:
    """Scores one stream's rows in order, remembering what the next rows need. Matrices are column-major.

    `table` has a row for each sensor: its mean, gain and cap, and whether a gap in it repeats the last value.
    Standardised rows times `weights` are the scores. The squares of the first len(`shift_weights`) scores add up to T²,
    and those of the rest to SPE. `precision` is the inverse covariance, from which gaps are estimated. `limits` are the
    alarm limits of T², SPE and the shift. A value larger in size than `max_value` is a gap.

    `past` and `last` are overwritten as rows are scored. They hold the last four rows' capped scores with their T² and
    SPE, and each sensor's last standardised value.
    """

    cdef list _arrays  # that the pointers are into
    cdef Matrix _table, _weights, _precision, _past, _tile, _scores, _cholesky
    cdef double *_shift_weights
    cdef double *_last
    cdef double *_estimates
    cdef double _t2_limit, _spe_limit, _shift_limit, _max_value
    cdef int _width, _rank, _n_factored
    cdef int[MAX_GAPS] _factored  # the gaps that _cholesky is for

    def __cinit__(self, table, weights, precision, shift_weights, limits, past, last, double max_value):
        self._width, self._rank = len(table), len(shift_weights)
        if self._rank > self._width:
            raise ValueError("there are more components than sensors")
        cdef int max_gaps = min(self._width, <int>MAX_GAPS)
        tiles = empty(LINE + TILE, 2 * self._width + 3)
        cholesky, estimates = empty(max_gaps, max_gaps), empty(max_gaps, 1)
        self._arrays = [table, weights, precision, shift_weights, past, last, tiles, cholesky, estimates]
        # Each column starts on a cache line, with room for the past before it.
        cdef double *first = <double *> ((<size_t> (view(tiles).data + 2 * LINE)) & ~(<size_t> 8 * LINE - 1))
        self._tile = Matrix(first, TILE, self._width, LINE + TILE)
        self._scores = Matrix(first + self._width * (LINE + TILE), TILE, self._width + 2, LINE + TILE)  # and T², SPE
        self._table = shaped(table, self._width, 4)
        self._weights = shaped(weights, self._width, self._width)
        self._precision = shaped(precision, self._width, self._width)
        self._shift_weights = shaped(shift_weights, self._rank, 1).data
        self._past = shaped(past, PAST, self._rank + 2)
        self._last = shaped(last, self._width, 1).data
        self._cholesky, self._estimates = view(cholesky), view(estimates).data
        self._t2_limit, self._spe_limit, self._shift_limit = limits
        self._max_value = max_value

    def score(self, const double[:, ::1] rows not None, bint keep_all):
        """Returns an n x 3 matrix of T², SPE and shift, each row's alarm, and the standardised rows with gaps filled.

        `rows` is row-major. Without `keep_all`, the standardised rows are defined only where there is an alarm.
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
                self._statistics(z, some_rows(out, start, z.rows), flags + start)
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
                self._max_value,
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
                self._estimate_gaps(z.data + i, z.stride)

    cdef void _estimate_gaps(self, double *row, Py_ssize_t stride) noexcept nogil:
        """Gives the gaps the values that the rest of the row makes most likely: P[gaps, gaps] x = -P[gaps] row."""
        cdef int[MAX_GAPS] gaps
        cdef int count = 0, a, b, j
        cdef double total
        cdef double *x = self._estimates
        cdef double *entries
        for j in range(self._width):
            if isnan(row[j * stride]):
                row[j * stride] = 0
                if count < MAX_GAPS:
                    gaps[count] = j
                count += 1
        if not count:
            return
        if count > MAX_GAPS or not self._factor(gaps, count):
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
        """Puts the Cholesky factor of P[gaps, gaps] in `_cholesky`, unless it is there already. False if that fails."""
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

    cdef void _statistics(self, Matrix z, Matrix out, uint8_t *alarms) noexcept nogil:
        """Writes the T², SPE and shift of a tile of standardised rows to `out`, and sets their alarms."""
        cdef int n = z.rows, i, j
        cdef Matrix scores = Matrix(self._scores.data, n, self._width, self._scores.stride)
        cdef double *t2 = column(self._scores, self._width)
        cdef double *spe = column(self._scores, self._width + 1)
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
        """Copies the remembered values to just before x, and remembers the last four for the next tile."""
        memcpy(x - PAST, column(self._past, which), PAST * sizeof(double))
        memcpy(column(self._past, which), x + n - PAST, PAST * sizeof(double))


cdef inline bint median_above(const double *x, double limit) noexcept nogil:
    """Whether the median of the five values that end at x is above the limit."""
    cdef int above = 0, i
    for i in range(PAST + 1):
        above += x[-i] > limit
    return above >= 3
