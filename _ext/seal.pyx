"""The kernels that turn a block's rows into what is stored: gaps filled, runs found, scores rounded and packed."""

cimport numpy as cnp
from libc.math cimport INFINITY, NAN, fabs, fmax, fmin, isnan, log2, sqrt
from libc.stdint cimport uint8_t

from blas cimport Matrix, aligned, column, empty, product, shaped, some_rows, view, zeros
from loops cimport ZS_GROUP_BYTES, ZS_TILE, zs_count_beyond, zs_pack_tile, zs_round, zs_tally

cnp.import_array()

cdef int CHUNK_ROWS = 256  # the residual is made and measured this much at a time, while it is in the cache
cdef double MAX_PACKED = 2.0 ** 46
# For estimating sizes: 32 normal values span about 4.1 deviations; a score also pays for its tile's header and for
# the width being rounded up; a loading takes about 7 bits.
cdef double TILE_SPAN = 4.1, SCORE_OVERHEAD = 0.9, LOADING_BITS = 7


def fill_gaps(cnp.ndarray rows, double limit, cnp.ndarray carried, int carried_from):
    """Fill, in place, what is NaN or beyond the limit. Returns where that was, a row for each sensor, or None.

    A gap takes the value before it; else, from row `carried_from` on, the sensor's entry in `carried`; else the
    column's first value. A sensor that has none of these becomes all NaN.
    """
    cdef Matrix x = view(rows), carry = view(carried)
    cdef cnp.npy_intp[2] shape = [x.columns, x.rows]
    cdef int j
    for j in range(x.columns):
        if zs_count_beyond(column(x, j), x.rows, limit):
            break
    else:
        return None
    gaps = cnp.PyArray_ZEROS(2, shape, cnp.NPY_BOOL, False)
    cdef uint8_t *marks = <uint8_t *> cnp.PyArray_DATA(gaps)
    with nogil:
        for j in range(j, x.columns):
            fill_column(column(x, j), x.rows, limit, carry.data[j] if j < carry.rows else NAN, carried_from,
                        marks + <Py_ssize_t> j * x.rows)
    return gaps


cdef void fill_column(double *x, int n, double limit, double carried, int carried_from, uint8_t *marks) noexcept nogil:
    cdef int i, first = 0
    while first < n and not fabs(x[first]) <= limit:
        first += 1
    cdef double value = x[first] if first < n else carried if carried_from < n else NAN
    for i in range(n):
        if fabs(x[i]) <= limit:
            value = x[i]
            continue
        if i == carried_from and i < first and not isnan(carried):
            value = carried
        x[i] = value
        marks[i] = True


def find_runs(cnp.ndarray rows, int shortest):
    """Sensor, start, stop and value of the first, the last and the long runs of one value in columns that vary."""
    cdef Matrix x = view(rows)
    found = empty(x.columns * (2 + x.rows // shortest), 4)
    cdef Matrix runs = view(found)
    cdef int i, j, kind, start, count = 0
    cdef double *values
    with nogil:
        for kind in range(3):  # like runs side by side pack smaller
            for j in range(x.columns):
                values = column(x, j)
                i = run_stop(values, 0, x.rows)
                if i == x.rows or isnan(values[0]):
                    continue
                if kind == 0:
                    count = note_run(runs, count, j, 0, i, values)
                elif kind == 1:
                    count = note_run(runs, count, j, run_start(values, x.rows - 1), x.rows, values)
                while kind == 2 and i + shortest <= x.rows:
                    # A long run that starts at row i or in the rows up to the probe must cover the probe.
                    start = run_start(values, i + shortest - 1)
                    i = run_stop(values, i + shortest - 1, x.rows)
                    if i - start >= shortest and i < x.rows:
                        count = note_run(runs, count, j, start, i, values)
    return found[:count]


cdef inline int run_start(double *x, int i) noexcept nogil:
    while i > 0 and x[i - 1] == x[i]:
        i -= 1
    return i


cdef inline int run_stop(double *x, int i, int n) noexcept nogil:
    while i + 1 < n and x[i + 1] == x[i]:
        i += 1
    return i + 1


cdef inline int note_run(Matrix runs, int count, int sensor, int start, int stop, double *x) noexcept nogil:
    column(runs, 0)[count] = sensor
    column(runs, 1)[count] = start
    column(runs, 2)[count] = stop
    column(runs, 3)[count] = x[start]
    return count + 1


def plan(cnp.ndarray variances, cnp.ndarray directions, int n_rows, double budget, double sensor_budget):
    """The rank and rounding step that should take fewest bits within both budgets, which are losses for one row.

    Variances fall, and directions are their unit columns. A dropped component loses its variance, and a kept one
    step^2 / 12. If no rank can meet the budgets, the step is 0.
    """
    cdef Matrix v = view(directions)
    cdef double *variance = shaped(variances, v.columns, 1).data
    held = zeros(v.rows, 2)
    cdef double *dropped = column(view(held), 0)
    cdef double *kept = column(view(held), 1)
    cdef double noise, step, bits, weight, total_dropped = 0, best_bits = INFINITY, best_step = 0
    cdef int i, j, rank, best_rank = 0
    with nogil:
        for i in range(v.columns):
            for j in range(v.rows):
                kept[j] += column(v, i)[j] * column(v, i)[j]
        for rank in range(v.columns, -1, -1):
            noise = (budget - total_dropped) / max(rank, 1)
            for j in range(v.rows):
                noise = fmin(noise, (sensor_budget - dropped[j]) / fmax(kept[j], 1e-9))
            if not noise > 0:
                break
            step = sqrt(12 * noise)
            bits = rank * (SCORE_OVERHEAD + LOADING_BITS * v.rows / n_rows)
            for i in range(rank):
                bits += log2(1 + TILE_SPAN * sqrt(variance[i]) / step)
            if bits < best_bits:
                best_bits, best_rank, best_step = bits, rank, step if rank else 1
            if rank:
                total_dropped += variance[rank - 1]
                for j in range(v.rows):
                    weight = column(v, rank - 1)[j] * column(v, rank - 1)[j]
                    dropped[j] += variance[rank - 1] * weight
                    kept[j] -= weight
    return best_rank, best_step


def quantise(cnp.ndarray centred, cnp.ndarray directions, cnp.ndarray scales, double step, double loading_step):
    """Whole numbers for which scores @ (unit * loadings).T is near `centred`, and what that misses.

    Returns the scores, the loadings, and for each sensor: the unit, the residual's mean, and bounds on the residual's
    2-norm and largest size about that mean.
    """
    cdef Matrix x = view(centred), v = view(directions)
    shaped(directions, x.columns, v.columns)
    cdef double *scale = shaped(scales, x.columns, 1).data
    scores, loadings, measured = aligned(x.rows, v.columns), empty(v.rows, v.columns), empty(x.columns, 4)
    held = empty(v.rows, v.columns), empty(v.rows, v.columns), aligned(CHUNK_ROWS, x.columns), zeros(4, x.columns)
    cdef Matrix projection = view(held[0]), negated = view(held[1]), residual = view(held[2]), tallies = view(held[3])
    cdef Matrix q = view(scores), whole = view(loadings), out = view(measured), part, rounded
    cdef double *unit = column(out, 0)
    cdef double *tally
    cdef double mean
    cdef int i, j, start = 0
    with nogil:
        for i in range(v.rows):
            unit[i] = scale[i] * (step * loading_step)
            column(tallies, i)[2], column(tallies, i)[3] = INFINITY, -INFINITY
        for j in range(v.columns):
            for i in range(v.rows):
                column(whole, j)[i] = column(v, j)[i] / loading_step
            zs_round(column(whole, j), v.rows)
            for i in range(v.rows):
                column(projection, j)[i] = column(v, j)[i] / (scale[i] * step)
                column(negated, j)[i] = -column(whole, j)[i] * unit[i]
        while start < x.rows:
            part = some_rows(x, start, min(CHUNK_ROWS, x.rows - start))
            rounded, residual.rows = some_rows(q, start, part.rows), part.rows
            product(part, projection, False, NULL, rounded)
            for j in range(q.columns):
                zs_round(column(rounded, j), part.rows)
            product(rounded, negated, True, &part, residual)
            for j in range(x.columns):
                zs_tally(column(residual, j), part.rows, 1 / scale[j], column(tallies, j))
            start += part.rows
        for j in range(x.columns):
            tally = column(tallies, j)
            mean = tally[0] / x.rows
            column(out, 1)[j] = mean * scale[j]
            # The difference of squares may have lost digits, and must not come out too small.
            column(out, 2)[j] = sqrt(fmax(tally[1] - tally[0] * mean, 0) + 1e-12 * tally[0] * mean) * scale[j]
            column(out, 3)[j] = fmax(tally[3] - mean, mean - tally[2]) * scale[j]
    return scores, loadings, measured


def pack(cnp.ndarray integers):
    """A matrix of whole numbers as bytes, in the form that bitpack.h gives."""
    cdef Matrix a = view(integers)
    cdef int j, tile, tiles = (a.rows + ZS_TILE - 1) // ZS_TILE
    for j in range(a.columns):
        if zs_count_beyond(column(a, j), a.rows, MAX_PACKED):
            raise OverflowError("a value is too large to pack")
    held = empty(<Py_ssize_t> tiles * a.columns * ZS_GROUP_BYTES // 8 + 2, 1)
    cdef uint8_t *start = <uint8_t *> cnp.PyArray_DATA(held)
    cdef uint8_t *out = start
    with nogil:
        for tile in range(tiles):
            out = zs_pack_tile(a.data + tile * ZS_TILE, min(<int> ZS_TILE, a.rows - tile * ZS_TILE), a.columns,
                               a.stride, out)
    return start[:out - start]
