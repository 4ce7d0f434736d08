"""Compresses a block's centred rows into integer scores and loadings, losing no more than the stream allows."""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fmax, fmin, hypot, log2, pow, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from blas cimport Matrix, aligned, column, empty, product, shaped, some_rows, vector, view, zeros
from packing cimport pack_into, packed, packing_room
from summary_table cimport HIGH, LOW, MEAN, TABLE_COLUMNS
from vector_loops cimport ZS_TILE, zs_round, zs_squared_distance, zs_tally

from .linalg import column_norms, gesdd, gram_eigen

cnp.import_array()

include "quantising.pxi"
include "quiet_stretches.pxi"

cdef double SENSOR_ALLOWANCE = 5  # no sensor may lose more than this many times its even share
cdef double LOADING_SHARE = 0.02  # the part of the budget that goes on rounding the loadings
cdef double MIN_BUDGET = 1e-14  # a smaller one needs more bits than the packed integers have
cdef int ATTEMPTS = 8
# For estimating sizes: 32 normal values span about 4.1 deviations; a score also pays for its tile's header and for
# the width being rounded up; a loading takes about 7 bits.
cdef double TILE_SPAN = 4.1, SCORE_OVERHEAD = 0.9, LOADING_BITS = 7


def compress(
    cnp.ndarray centred, cnp.ndarray table, cnp.ndarray factor, cnp.ndarray runs, double allowed, bint standardise,
    double negligible,
):
    """Returns (rank, scores, loadings, per_sensor), or None if the rows cannot be compressed.

    `centred` is n x c, `table` and `factor` are its summary, and every sensor varies. All are column-major, and none is
    overwritten. The scores are n x rank and the loadings c x rank, both packed as c/bitpack.h says. `per_sensor` is
    c x 4: offset, unit, loss and peak error. The first row, the last row and the `runs` (see screening.pyx) are stored
    exactly, so they count as no loss.

    The rows may lose the share `allowed` of their standardised variance, or without `standardise` of their raw energy.
    A sensor that varies by less than `negligible` cannot be standardised, and makes the result None.
    """
    cdef Matrix x = view(centred), t = shaped(table, x.columns, TABLE_COLUMNS)
    cdef Matrix r = shaped(factor, len(factor), x.columns), exact = shaped(runs, len(runs), 4)
    deviations, scales, per_sensor = column_norms(factor), vector(x.columns), empty(x.columns, MEASURES)
    cdef double *deviation = view(deviations).data
    cdef double *scale = view(scales).data
    cdef int i, j, rank
    if allowed < MIN_BUDGET or not x.columns:
        return None
    for j in range(x.columns):
        scale[j] = deviation[j] = deviation[j] / sqrt(x.rows)
        if deviation[j] < negligible:
            return None
    # The squared error, in these scales, that a row and one value may have on average.
    cdef double budget = allowed * x.columns, sensor_budget = SENSOR_ALLOWANCE * allowed
    if standardise:
        suit_quiet_rows(x, t, scale)
    else:
        budget, sensor_budget = allowed * share_one_scale(t, scale), INFINITY

    if (found := principal_axes(r, scale, x.rows)) is None:
        return None
    cdef Matrix variances = view(found[0]), axes = view(found[1]), measured = view(per_sensor)
    cdef double total = 0, excess, step, loading_step, longest = longest_row(t, scale)
    for i in range(variances.rows):
        total += variances.data[i]
    # The choice of rank and step assumes uniform rounding errors. So measure the real loss, and retry if it is over.
    cdef double aim = 1 - LOADING_SHARE - fmin(0.3, 2 / sqrt(<double> x.rows * x.columns))
    cdef Quantiser quantiser = Quantiser.__new__(Quantiser)
    for i in range(ATTEMPTS):
        rank, step = choose_rank_and_step(variances.data, axes, x.rows, aim * budget, aim * sensor_budget)
        if not step:
            break
        loading_step = fmin(0.02, sqrt(12 * LOADING_SHARE * aim * budget / (x.columns * total)))
        quantiser.prepare(Matrix(axes.data, x.columns, rank, axes.stride), scale, longest, step, loading_step)
        scores = quantiser.quantise(x, exact, deviation, measured)
        excess = share_of_budget(measured, scale, x.rows, budget, sensor_budget)
        if excess <= 1:
            for j in range(x.columns):
                column(measured, OFFSET)[j] += column(t, MEAN)[j]
            return rank, scores, packed(quantiser.loadings), per_sensor
        aim *= pow(0.95, 1 << i) / excess  # in growing steps: a small one does not help a sensor of few values
    return None


cdef double share_one_scale(Matrix table, double *scale) noexcept:
    """Raises the scales, which are the deviations, to the largest. Returns a row's raw energy in that scale."""
    cdef double largest = 0, raw = 0
    cdef int j
    for j in range(table.rows):
        raw, largest = hypot(raw, hypot(scale[j], column(table, MEAN)[j])), fmax(largest, scale[j])
    for j in range(table.rows):
        scale[j] = largest
    return pow(fmin(raw / largest, 1e100), 2)


cdef inline double reach(Matrix table, int sensor) noexcept:
    """How far the sensor goes from its mean."""
    cdef double mean = column(table, MEAN)[sensor]
    return max(column(table, HIGH)[sensor] - mean, mean - column(table, LOW)[sensor])


cdef double longest_row(Matrix table, double *scale) noexcept:
    """A bound on the 2-norm of any one centred and scaled row."""
    cdef double squares = 0
    cdef int j
    for j in range(table.rows):
        squares += (reach(table, j) / scale[j]) ** 2
    return sqrt(squares)


cdef double share_of_budget(Matrix measured, double *scale, int n_rows, double budget, double sensor_budget) noexcept:
    """How much the measured losses take of the budget that they strain more. Over 1 is too much."""
    cdef double share, lost = 0, worst_share = 0
    cdef int j
    for j in range(measured.rows):
        share = (column(measured, LOST)[j] / scale[j]) ** 2 / n_rows
        lost, worst_share = lost + share, max(worst_share, share)
    return fmax(lost / budget, worst_share / sensor_budget)


cdef tuple principal_axes(Matrix r, double *scale, int n_rows):
    """The scaled rows' variances in descending order, and their directions as columns; None without convergence."""
    scaled = aligned(r.rows, r.columns)
    cdef Matrix a = view(scaled)
    cdef double inverse_scale
    cdef int i, j, last = r.columns - 1
    for j in range(r.columns):
        inverse_scale = 1 / (scale[j] * sqrt(n_rows))
        for i in range(r.rows):
            column(a, j)[i] = column(r, j)[i] * inverse_scale
    if a.rows < a.columns:
        found = gesdd(scaled)
        return found and (found[1] * found[1], found[2].T.copy("F"))
    if (found := gram_eigen(scaled)) is None:
        return None
    variances, axes = vector(r.columns), empty(r.columns, r.columns)
    cdef Matrix ascending = view(found[0]), vectors = view(found[1]), values = view(variances), v = view(axes)
    for j in range(r.columns):
        values.data[j] = max(ascending.data[last - j], 0)
        memcpy(column(v, j), column(vectors, last - j), r.columns * sizeof(double))
    return variances, axes


cdef (int, double) choose_rank_and_step(
    double *variance, Matrix v, int n_rows, double budget, double sensor_budget
) except *:
    """The rank and rounding step that should take fewest bits within both budgets, which are losses for one row.

    Variances descend, and v holds their directions. A dropped component loses its variance, and a kept one
    step^2 / 12. If no rank can meet the budgets, the step is 0.
    """
    held = zeros(v.rows, 4)
    cdef double *dropped = column(view(held), 0)  # for each sensor, the variance of the dropped components
    cdef double *kept = column(view(held), 1)  # and the share of it that the others have
    cdef double *spans = column(view(held), 2)  # for each component, the span of a tile's scores
    cdef double *levels = column(view(held), 3)  # and how many whole numbers that is
    cdef double noise, step, per_step, bits, weight, total_dropped = 0, best_bits = INFINITY, best_step = 0
    cdef int i, j, rank, best_rank = 0
    for i in range(v.columns):
        spans[i] = TILE_SPAN * sqrt(variance[i])
        for j in range(v.rows):
            kept[j] += column(v, i)[j] * column(v, i)[j]
    for rank in range(v.columns, -1, -1):
        noise = (budget - total_dropped) / max(rank, 1)
        for j in range(v.rows):
            weight = max(kept[j], 1e-9)
            if noise * weight > sensor_budget - dropped[j]:
                noise = (sensor_budget - dropped[j]) / weight
        if not noise > 0:
            break
        step = sqrt(12 * noise)
        per_step = 1 / step
        for i in range(rank):
            levels[i] = 1 + spans[i] * per_step
        bits = rank * (SCORE_OVERHEAD + LOADING_BITS * v.rows / n_rows) + log2_of_product(levels, rank)
        if bits < best_bits:
            best_bits, best_rank, best_step = bits, rank, step if rank else 1
        if rank:
            total_dropped += variance[rank - 1]
            for j in range(v.rows):
                weight = column(v, rank - 1)[j] * column(v, rank - 1)[j]
                dropped[j] += variance[rank - 1] * weight
                kept[j] -= weight
    return best_rank, best_step


cdef double log2_of_product(double *factors, int count) noexcept nogil:
    """Of factors from 1e-100 to 1e100. It takes a logarithm only when the product is about to leave float64."""
    cdef double bits = 0, running = 1
    cdef int i
    for i in range(count):
        running *= factors[i]
        if not 1e-200 < running < 1e200:
            bits, running = bits + log2(running), 1
    return bits + log2(running)
