"""Compresses a block's centred rows into integer scores and loadings, losing no more than the stream allows."""

cimport numpy as cnp
from libc.math cimport INFINITY, fmax, fmin, hypot, isnan, log2, pow, sqrt

from blas cimport Matrix, aligned, column, empty, product, shaped, some_rows, vector, view, zeros
from summary_table cimport HIGH, LOW, MEAN, TABLE_COLUMNS
from vector_loops cimport zs_round, zs_tally

from .linalg import column_norms, gesdd, gram_eigen

cnp.import_array()

cdef double SENSOR_ALLOWANCE = 5  # no sensor may lose more than this many times its even share
cdef double LOADING_SHARE = 0.02  # the part of the budget that goes on rounding the loadings
cdef double MIN_BUDGET = 1e-14  # a smaller one needs more bits than the packed integers have
cdef int ATTEMPTS = 8
cdef int CHUNK_ROWS = 256  # the residual is made and measured this much at a time, while it is in the cache
# For estimating sizes: 32 normal values span about 4.1 deviations; a score also pays for its tile's header and for
# the width being rounded up; a loading takes about 7 bits.
cdef double TILE_SPAN = 4.1, SCORE_OVERHEAD = 0.9, LOADING_BITS = 7
# A block is cut into PARTS, of which a few that are alike make up a stretch. See `suit_quiet_rows`.
cdef enum:
    PARTS = 16
    STRETCH_PARTS = 4
cdef int LEAST_PART_ROWS = 4
cdef double QUIET = 1.0 / 7  # a stretch is far quieter than its block if a sensor has this share of its deviation there
cdef double SPIKY = 5  # deviations. A sensor that goes further owes its deviation to brief spikes, which do not count
cdef double QUIETER = 0.5  # then each sensor that has less than this share gets a finer scale
cdef double HELD = 1e-12  # a sensor with less than this share of its variance holds one value, which is stored exactly
cdef double FINEST = 1.0 / 64  # of a deviation. A finer scale would spend bits on the noise of a machine at rest


def compress(
    cnp.ndarray centred, cnp.ndarray table, cnp.ndarray factor, cnp.ndarray runs, double allowed, bint standardise,
    double negligible,
):
    """Returns (scores, loadings, per_sensor), or None if the rows cannot be compressed and must be kept as they are.

    `centred` is n x c, and `table` and `factor` are its summary. All are column-major, and none is overwritten.
    The scores are n x rank and the loadings c x rank. `per_sensor` is c x 4: offset, unit, loss and peak error.
    The first row, the last row and the `runs` (see screening.pyx) are stored exactly, so they count as no loss.

    The rows may lose the share `allowed` of their standardised variance, or without `standardise` of their raw energy.
    A sensor that varies by less than `negligible` cannot be standardised, and makes the result None.
    """
    cdef Matrix x = view(centred), t = shaped(table, x.columns, TABLE_COLUMNS)
    cdef Matrix r = shaped(factor, len(factor), x.columns)
    scales = column_norms(factor)
    cdef double *scale = view(scales).data
    cdef double largest = 0, raw = 0, budget, sensor_budget
    cdef int i, j
    cdef list varying = []
    for j in range(x.columns):
        scale[j] /= sqrt(x.rows)
        if not isnan(column(t, MEAN)[j]) and not standardise:
            raw = hypot(raw, hypot(scale[j], column(t, MEAN)[j]))
        if column(t, LOW)[j] < column(t, HIGH)[j]:
            if scale[j] < negligible:
                return None
            varying.append(j)
            largest = fmax(largest, scale[j])
        else:
            scale[j] = 1
    if allowed < MIN_BUDGET or not varying:
        return None
    deviations = scales.copy()
    cdef double *deviation = view(deviations).data
    # The squared error, in these scales, that a row and one value may have on average.
    if standardise:
        budget, sensor_budget = allowed * len(varying), SENSOR_ALLOWANCE * allowed
        if x.rows >= PARTS * LEAST_PART_ROWS:
            suit_quiet_rows(x, varying, scale)
    else:
        budget, sensor_budget = allowed * pow(fmin(raw / largest, 1e100), 2), INFINITY
        for j in varying:
            scale[j] = largest

    axes = principal_axes(r, varying, scale, x.rows)
    if axes is None:
        return None
    cdef Matrix variances = view(axes[0]), directions = view(axes[1]), kept, out
    cdef double total = 0, excess, lost, worst_share, share, step, loading_step
    for i in range(variances.rows):
        total += variances.data[i]
    # The choice of rank and step assumes uniform rounding errors. So measure the real loss, and retry if it is over.
    cdef double aim = 1 - LOADING_SHARE - fmin(0.3, 2 / sqrt(<double> x.rows * len(varying)))
    for i in range(ATTEMPTS):
        rank, step = choose_rank_and_step(variances.data, directions, x.rows, aim * budget, aim * sensor_budget)
        if not step:
            break
        loading_step = fmin(0.02, sqrt(12 * LOADING_SHARE * aim * budget / (len(varying) * total)))
        kept = Matrix(directions.data, x.columns, rank, directions.stride)
        factors = quantise(x, shaped(runs, len(runs), 4), kept, scale, deviation, step, loading_step)
        out, lost, worst_share = view(factors[2]), 0, 0
        for j in range(x.columns):
            column(out, 0)[j] += column(t, MEAN)[j]
            share = pow(column(out, 2)[j] / scale[j], 2) / x.rows
            lost, worst_share = lost + share, fmax(worst_share, share)
        excess = fmax(lost / budget, worst_share / sensor_budget)
        if excess <= 1:
            return factors
        aim *= pow(0.95, 1 << i) / excess  # in growing steps: a small one does not help a sensor of few values
    return None


cdef void suit_quiet_rows(Matrix x, list varying, double *scale):
    """Lowers the scales, which are the block's deviations, to those of its quietest stretch, if that is far quieter.

    A large fault, or a machine's start, widens a block's deviations. Errors in proportion to those would drown the
    block's ordinary rows, which are what a baseline learns and what `check` must judge.
    """
    cdef int i, j, sensor, width = len(varying), length = x.rows // PARTS
    held = empty(2 * width, PARTS), zeros(width, 3)
    cdef Matrix parts = view(held[0])  # for each part, its sensors' standardised means and then their deviations
    cdef double *tried = column(view(held[1]), 0)
    cdef double *best = column(view(held[1]), 1)
    cdef double *peak = column(view(held[1]), 2)
    cdef double[4] tally
    cdef double mean, variance, volume, least_volume = INFINITY
    cdef bint has_quiet_part = False
    for j, sensor in enumerate(varying):
        for i in range(PARTS):
            tally[:] = [0, 0, 0, 0]
            zs_tally(column(x, sensor) + i * length, length, 1 / scale[sensor], tally)
            mean = tally[0] / length
            variance = max(tally[1] / length - mean * mean, 0)
            column(parts, i)[j], column(parts, i)[width + j] = mean, sqrt(variance)
            peak[j] = max(peak[j], -tally[2], tally[3])
            has_quiet_part |= HELD < variance < QUIET * QUIET
    if not has_quiet_part:  # and so no quiet stretch
        return
    for i in range(PARTS):
        volume = stretch_variances(parts, i, tried)
        if volume < least_volume:
            least_volume, best, tried = volume, tried, best
    if 2 * sum([best[j] < QUIETER * QUIETER and peak[j] < SPIKY for j in range(width)]) < width:
        return  # a few sensors' own swings are ordinary: the machine as a whole is no quieter there
    if any([best[j] < QUIET * QUIET and peak[j] < SPIKY for j in range(width)]):
        for j, sensor in enumerate(varying):
            if best[j] < QUIETER * QUIETER:
                scale[sensor] *= sqrt(best[j])


cdef double stretch_variances(Matrix parts, int part, double *variances) noexcept nogil:
    """Sets each sensor's variance in the parts that are most like this one. Returns the sum of their logarithms."""
    cdef double[PARTS] distances
    cdef int[STRETCH_PARTS] nearest
    cdef double mean, variance, volume = 0
    cdef int i, j, width = parts.rows // 2
    for i in range(PARTS):
        distances[i] = 0
    for j in range(parts.rows):
        for i in range(PARTS):
            distances[i] += (column(parts, i)[j] - column(parts, part)[j]) ** 2
    for j in range(STRETCH_PARTS):
        nearest[j] = 0
        for i in range(PARTS):
            if distances[i] < distances[nearest[j]]:
                nearest[j] = i
        distances[nearest[j]] = INFINITY
    for j in range(width):
        mean = variance = 0
        for i in range(STRETCH_PARTS):
            mean += column(parts, nearest[i])[j]
            variance += column(parts, nearest[i])[j] ** 2 + column(parts, nearest[i])[width + j] ** 2
        variance = variance / STRETCH_PARTS - (mean / STRETCH_PARTS) ** 2
        variances[j] = 1 if variance < HELD else min(max(variance, FINEST * FINEST), 1)
        volume += log2(variances[j])
    return volume


cdef tuple principal_axes(Matrix r, list varying, double *scale, int n_rows):
    """The scaled rows' variances in descending order, and their directions as columns; None without convergence."""
    cdef int i, j, sensor, count = min(r.rows, <int> len(varying))
    scaled = aligned(r.rows, len(varying))
    cdef Matrix a = view(scaled)
    cdef double inverse_scale
    for j, sensor in enumerate(varying):
        inverse_scale = 1 / (scale[sensor] * sqrt(n_rows))
        for i in range(r.rows):
            column(a, j)[i] = column(r, sensor)[i] * inverse_scale
    if a.rows >= a.columns:
        found = gram_eigen(scaled)
        if found is None:
            return None
        squares, vectors = found[0][::-1], found[1][:, ::-1]
    else:
        found = gesdd(scaled)
        if found is None:
            return None
        squares, vectors = found[1] * found[1], found[2].T
    variances, directions = vector(count), zeros(r.columns, count)
    cdef Matrix values = view(variances), v = view(directions)
    for i in range(count):
        values.data[i] = fmax((<double *> cnp.PyArray_GETPTR1(squares, i))[0], 0)
    for j, sensor in enumerate(varying):
        for i in range(count):
            column(v, i)[sensor] = (<double *> cnp.PyArray_GETPTR2(vectors, j, i))[0]
    return variances, directions


cdef tuple choose_rank_and_step(double *variance, Matrix v, int n_rows, double budget, double sensor_budget):
    """The rank and rounding step that should take fewest bits within both budgets, which are losses for one row.

    Variances descend, and v holds their directions. A dropped component loses its variance, and a kept one
    step^2 / 12. If no rank can meet the budgets, the step is 0.
    """
    held = zeros(v.rows, 2)
    cdef double *dropped = column(view(held), 0)
    cdef double *kept = column(view(held), 1)
    cdef double noise, step, bits, weight, total_dropped = 0, best_bits = INFINITY, best_step = 0
    cdef int i, j, rank, best_rank = 0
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


cdef tuple quantise(
    Matrix x, Matrix runs, Matrix v, double *scale, double *deviation, double step, double loading_step
):
    """Whole numbers for which scores @ (unit * loadings).T is near x, and what that misses.

    Returns the scores, the loadings, and for each sensor: the residual's mean, the unit, and bounds on the residual's
    2-norm and largest size about that mean. It is measured in the sensor's own deviation, where no square underflows.
    """
    scores, loadings, measured = aligned(x.rows, v.columns), empty(v.rows, v.columns), empty(x.columns, 4)
    held = empty(v.rows, v.columns), empty(v.rows, v.columns), aligned(CHUNK_ROWS, x.columns), zeros(5, x.columns)
    cdef Matrix projection = view(held[0]), negated = view(held[1]), residual = view(held[2]), tallies = view(held[3])
    cdef Matrix q = view(scores), whole = view(loadings), out = view(measured), part, rounded
    cdef double *unit = column(out, 1)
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
                forgive(residual, tallies, j, -start, 1 - start)
                forgive(residual, tallies, j, x.rows - 1 - start, x.rows - start)
            for i in range(runs.rows):
                forgive(residual, tallies, <int> column(runs, 0)[i], max(<int> column(runs, 1)[i], 1) - start,
                        min(<int> column(runs, 2)[i], x.rows - 1) - start)
            for j in range(x.columns):
                zs_tally(column(residual, j), part.rows, 1 / deviation[j], column(tallies, j))
            start += part.rows
        for j in range(x.columns):
            tally = column(tallies, j)
            mean = tally[0] / fmax(x.rows - tally[4], 1)
            column(out, 0)[j] = mean * deviation[j]
            # The difference of squares may have lost digits, and must not come out too small.
            column(out, 2)[j] = sqrt(fmax(tally[1] - tally[0] * mean, 0) + 1e-12 * tally[0] * mean) * deviation[j]
            column(out, 3)[j] = fmax(tally[3] - mean, mean - tally[2]) * deviation[j]
    return scores, loadings, measured


cdef inline void forgive(Matrix residual, Matrix tallies, int sensor, int start, int stop) noexcept nogil:
    """Clears those of a sensor's rows `start` to `stop` that the residual has, and counts them in its last tally."""
    cdef int i
    for i in range(max(start, 0), min(stop, residual.rows)):
        column(residual, sensor)[i] = 0
        column(tallies, sensor)[4] += 1
