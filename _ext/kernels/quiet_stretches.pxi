# Part of compress.pyx: finds the stretch of a block in which the machine is far quieter than in the rest.

# A block is cut into PARTS, of which a few that are alike make up a stretch.
cdef enum:
    PARTS = 16
    STRETCH_PARTS = 4
cdef int LEAST_PART_ROWS = 4
cdef double QUIET = 1.0 / 7  # a stretch is far quieter than its block if a sensor has this share of its deviation there
cdef double SPIKY = 5  # deviations. A sensor that goes further owes its deviation to brief spikes, which do not count
cdef double QUIETER = 0.5  # then each sensor that has less than this share gets a finer scale
cdef double HELD = 1e-12  # a sensor with less than this share of its variance holds one value, which is stored exactly
cdef double FINEST = 1.0 / 64  # of a deviation. A finer scale would spend bits on the noise of a machine at rest


cdef void suit_quiet_rows(Matrix x, double *scale):
    """Lowers the scales, which are the block's deviations, to those of its quietest stretch, if that is far quieter.

    A large fault, or a machine's start, widens a block's deviations. Errors in proportion to those would drown the
    block's ordinary rows, which are what a baseline learns and what `check` must judge.
    """
    cdef int i, j, width = x.columns, length = x.rows // PARTS
    if length < LEAST_PART_ROWS:
        return
    held = empty(2 * width, PARTS), zeros(width, 3)
    cdef Matrix parts = view(held[0])  # for each part, its sensors' standardised means and then their deviations
    cdef double *tried = column(view(held[1]), 0)
    cdef double *best = column(view(held[1]), 1)
    cdef double *peak = column(view(held[1]), 2)
    cdef double[4] tally
    cdef double mean, variance, volume, least_volume = INFINITY
    cdef bint has_quiet_part = False
    for j in range(width):
        for i in range(PARTS):
            tally[:] = [0, 0, 0, 0]
            zs_tally(column(x, j) + i * length, length, 1 / scale[j], tally)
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
