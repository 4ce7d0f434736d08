"""Decides how a block will hold each sensor, and sets aside the values that a truncated SVD must not blur."""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, fmax, fmin, isnan, sqrt
from libc.string cimport memcpy

from blas cimport Matrix, column, empty, shaped, some_rows, view
from sensor_kinds cimport CODED, CONSTANT, FACTORED
from summary_table cimport HIGH, LOW, MEAN, TABLE_COLUMNS
from vector_loops cimport zs_mean_and_extent, zs_subtract

from .linalg import column_norms

cnp.import_array()


cdef extern from "screening_loops.h" nogil:
    bint zs_is_uniform(const double *x, int n)
    bint zs_is_mostly_still(const double *x, int n, double low)
    bint zs_is_state_or_counter(const double *x, int n)
    int zs_trimmed_spread(const double *x, int n, double low, double high, double *mean, double *deviation)


cdef int SHORTEST_RUN = 32  # a sensor that keeps one value for this many rows is stored exactly there
# Readings are wild if they are few, lie this many deviations out, and leave only a part of the deviation behind.
cdef double WILD_DEVIATIONS = 4, DEVIATION_LEFT = 0.5
cdef int ROWS_PER_WILD = 32, SPARE_WILD = 3
cdef double STUCK_SPANS = 20  # a long run is of a wild value if that is so many spans of the other values away


cdef struct Band:  # readings outside it are wild
    double low, high


def screen(cnp.ndarray rows, cnp.ndarray table, cnp.ndarray factor, cnp.ndarray centred, cnp.ndarray tolerances):
    """Returns each sensor's kind, as bytes, and then of the factored sensors: centred rows, table, factor and runs.

    `table`, `factor` and `centred` are of `rows`, and `centred` is overwritten. A sensor is factored only if its
    tolerance is NaN. In what is returned, a wild reading has the value of the reading before it. Runs are what must be
    stored exactly, as rows of (factored sensor, start, stop, value): see `add_runs`.
    """
    cdef Matrix x = view(rows), t = shaped(table, x.columns, TABLE_COLUMNS), r = shaped(factor, len(factor), x.columns)
    cdef Matrix out = shaped(centred, x.rows, x.columns)
    cdef double *tolerance = shaped(tolerances, x.columns, 1).data
    cdef int i, j, n = x.rows, n_factored = 0, n_runs = 0, n_after, most_wild = SPARE_WILD + n // ROWS_PER_WILD
    kinds, spreads = bytearray(x.columns), column_norms(factor)
    new_table, new_factor = empty(t.rows, t.columns), empty(r.rows, r.columns)
    runs = empty(<Py_ssize_t> x.columns * (2 + n // SHORTEST_RUN + most_wild), 4)
    cdef Matrix kept = view(new_table), kept_factor = view(new_factor), found = view(runs)
    cdef double *spread = view(spreads).data
    cdef char *kind = kinds
    cdef double *values
    cdef double *target
    cdef double low, high, mean
    cdef bint any_wild = False
    cdef Band band
    with nogil:
        for j in range(x.columns):
            values, target = column(x, j), column(out, n_factored)
            mean, low, high = column(t, MEAN)[j], column(t, LOW)[j], column(t, HIGH)[j]
            kind[j] = CONSTANT if isnan(mean) or (low == high and zs_is_uniform(values, n)) else CODED
            if kind[j] == CONSTANT or not isnan(tolerance[j]) or must_be_exact(values, n, low):
                continue
            band = tame_band(values, n, most_wild, mean, spread[j] / sqrt(n), low, high)
            if band.high < INFINITY:
                tame(values, n, band, target)
                mean = zs_mean_and_extent(target, n, &low, &high)
                if must_be_exact(target, n, low):
                    continue
                zs_subtract(target, n, mean, target)
            elif j > n_factored:
                memcpy(target, column(out, j), n * sizeof(double))
            n_after = add_runs(found, n_runs, n_factored, values, n, band)
            if is_stuck(some_rows(found, n_runs, n_after - n_runs), target, n, low, high):
                continue
            kind[j], n_runs = FACTORED, n_after
            any_wild |= band.high < INFINITY
            for i in range(TABLE_COLUMNS):
                column(kept, i)[n_factored] = column(t, i)[j]
            column(kept, MEAN)[n_factored] = mean
            column(kept, LOW)[n_factored], column(kept, HIGH)[n_factored] = low, high
            memcpy(column(kept_factor, n_factored), column(r, j), r.rows * sizeof(double))
            n_factored += 1
    centred = centred[:, :n_factored]
    new_factor = centred if any_wild else new_factor[:, :n_factored]  # any F whose F'F is their scatter will do
    return bytes(kinds), centred, new_table[:n_factored], new_factor, runs[:n_runs]


cdef inline bint must_be_exact(double *x, int n, double low) noexcept nogil:
    return zs_is_mostly_still(x, n, low) or zs_is_state_or_counter(x, n)


cdef Band tame_band(double *x, int n, int most_wild, double mean, double deviation, double low,
                    double high) noexcept nogil:
    """The band outside which at most `most_wild` readings lie, and hold most of the variance; else an infinite one.

    A clean column is known by its limits and deviation alone. Each round takes off the wildest that are left.
    """
    # Equal wild readings, as many as are allowed, are only sqrt(n / most_wild - 1) deviations out.
    cdef double reach = fmin(WILD_DEVIATIONS, 0.8 * sqrt(fmax(<double> n / most_wild - 1, 1))), left = 0
    cdef Band band = Band(-INFINITY, INFINITY), tried
    cdef int count, inside = n
    while True:
        tried = Band(fmax(band.low, mean - reach * deviation), fmin(band.high, mean + reach * deviation))
        if tried.low <= low and high <= tried.high:
            return band
        count = zs_trimmed_spread(x, n, tried.low, tried.high, &mean, &left)
        if count == inside or count < n - most_wild or not left <= DEVIATION_LEFT * deviation:
            return band
        band, deviation, inside = tried, left, count


cdef inline bint is_wild(double value, Band band) noexcept nogil:
    return value < band.low or value > band.high


cdef void tame(double *x, int n, Band band, double *out) noexcept nogil:
    """Copies the column. A wild reading takes the last tame one before it, or else the first."""
    cdef int i = 0
    while is_wild(x[i], band):
        i += 1
    cdef double value = x[i]
    for i in range(n):
        value = value if is_wild(x[i], band) else x[i]
        out[i] = value


cdef int add_runs(Matrix runs, int count, int sensor, double *x, int n, Band band) noexcept nogil:
    """Adds the runs of one value that are first, last, long or wild, and returns the new count.

    A run that is only the first row or only the last is left out, because a block holds those two rows exactly.
    """
    # Without wild readings only long runs matter, and a look at one row in SHORTEST_RUN finds them all.
    cdef int stride = 1 if band.high < INFINITY else SHORTEST_RUN, probe = 0, start, stop = 0
    while stop < n:
        start, stop = probe, probe + 1
        while start > 0 and x[start - 1] == x[probe]:
            start -= 1
        while stop < n and x[stop] == x[probe]:
            stop += 1
        if stop > 1 and start < n - 1 and (
            start == 0 or stop == n or stop - start >= SHORTEST_RUN or is_wild(x[probe], band)
        ):
            column(runs, 0)[count], column(runs, 1)[count], column(runs, 2)[count] = sensor, start, stop
            column(runs, 3)[count] = x[probe]
            count += 1
        probe = min(stop + stride - 1, n - 1)
    return count


cdef bint is_stuck(Matrix runs, double *centred, int n, double low, double high) noexcept nogil:
    """Whether a sensor repeats a wild value for too long to set it aside. That value is then one of its limits."""
    cdef int run, start
    cdef bint has_tried_low = False, has_tried_high = False
    for run in range(runs.rows):
        start = <int> column(runs, 1)[run]
        if column(runs, 2)[run] - start < SHORTEST_RUN:
            continue
        if column(runs, 3)[run] == low and not has_tried_low:
            has_tried_low = True
        elif column(runs, 3)[run] == high and not has_tried_high:
            has_tried_high = True
        else:
            continue
        if is_far_from_the_rest(centred, n, centred[start]):
            return True
    return False


cdef bint is_far_from_the_rest(double *x, int n, double limit) noexcept nogil:
    cdef double distance, nearest = INFINITY, farthest = 0
    cdef int i
    for i in range(n):
        distance = fabs(x[i] - limit)
        if distance:
            nearest, farthest = min(nearest, distance), max(farthest, distance)
    return farthest > 0 and STUCK_SPANS * (farthest - nearest) < farthest
