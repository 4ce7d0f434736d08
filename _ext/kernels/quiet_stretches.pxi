# Part of compress.pyx: finds the stretch of a block in which the machine is far quieter than in the rest.

cdef extern from "quiet_loops.h" nogil:
    enum: PARTS "ZS_PARTS"
    void zs_part_moments(const double *x, int length, double scale, double *means, double *variances)


# A block is cut into PARTS, of which a few that are alike make up a stretch.
cdef enum:
    STRETCH_PARTS = 4
cdef int LEAST_PART_ROWS = 4
cdef double QUIET = 1.0 / 7  # a stretch is far quieter than its block if a sensor has this share of its deviation there
cdef double SPIKY = 5  # deviations. A sensor that goes further owes its deviation to brief spikes, which do not count
cdef double QUIETER = 0.5  # then each sensor that has less than this share gets a finer scale
cdef double HELD = 1e-12  # a sensor with less than this share of its variance holds one value, which is stored exactly
cdef double FINEST = 1.0 / 64  # of a deviation. A finer scale would spend bits on the noise of a machine at rest


cdef void suit_quiet_rows(Matrix x, Matrix table, double *scale):
    """Lowers the scales, which are the block's deviations, to those of its quietest stretch, if that is far quieter.

    A large fault, or a machine's start, widens a block's deviations. Errors in proportion to those would drown the
    block's ordinary rows, which are what a baseline learns and what `check` must judge.
    """
    cdef int i, j, width = x.columns, length = x.rows // PARTS
    if length < LEAST_PART_ROWS:
        return
    held = empty(2 * width, PARTS), empty(width, 2)
    cdef Matrix parts = view(held[0])  # for each part, its sensors' standardised means and then their deviations
    cdef double *tried = column(view(held[1]), 0)
    cdef double *best = column(view(held[1]), 1)
    cdef double[PARTS] means, variances
    cdef double volume, least_volume = INFINITY
    cdef bint has_quiet_part = False
    for j in range(width):
        zs_part_moments(column(x, j), length, 1 / scale[j], means, variances)
        for i in range(PARTS):
            column(parts, i)[j], column(parts, i)[width + j] = means[i], sqrt(variances[i])
            has_quiet_part |= HELD < variances[i] < QUIET * QUIET
    if not has_quiet_part:  # and so no quiet stretch
        return
    for i in range(PARTS):
        volume = stretch_variances(parts, i, tried)
        if volume < least_volume:
            least_volume, best, tried = volume, tried, best
    cdef int n_quieter = 0, n_quiet = 0
    for j in range(width):
        if reach(table, j) < SPIKY * scale[j]:
            n_quieter += best[j] < QUIETER * QUIETER
            n_quiet += best[j] < QUIET * QUIET
    if 2 * n_quieter < width or not n_quiet:
        return  # a few sensors' own swings are ordinary: the machine as a whole is no quieter there
    for j in range(width):
        if best[j] < QUIETER * QUIETER:
            scale[j] *= sqrt(best[j])


cdef double stretch_variances(Matrix parts, int part, double *variances) noexcept nogil:
    """Sets each sensor's variance in the parts that are most like this one. Returns the sum of their logarithms."""
    cdef double[PARTS] distances
    cdef int[STRETCH_PARTS] nearest
    cdef double mean, variance
    cdef int i, j, width = parts.rows // 2
    for i in range(PARTS):
        distances[i] = zs_squared_distance(column(parts, i), column(parts, part), parts.rows)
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
    return log2_of_product(variances, width)
