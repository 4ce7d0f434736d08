# Part of compress.pyx: rounds a block's rows to whole scores on given axes, and measures what that loses.

cdef extern from "quantising.h" nogil:
    ctypedef struct ZsQuantiser:
        int n_sensors, rank
        double *per_step
        double *units
        float *axes
        float *loadings
        float *work
    uint8_t *zs_quantise_tile(const ZsQuantiser *how, const double *x, size_t stride, int rows, double *residual,
                              size_t residual_stride, uint8_t *out)


cdef enum:  # what is known of each sensor once it is quantised, as a record holds it
    OFFSET, UNIT, LOST, PEAK, MEASURES

cdef enum:  # the totals of `zs_tally`, and how many rows `forgive` has cleared
    SUM, SQUARES, LEAST, MOST, FORGIVEN, TALLIES

cdef int CHUNK_ROWS = 8 * ZS_TILE  # the residual is made and measured this much at a time, while it is in the cache
cdef double EXACT_IN_FLOAT32 = 2.0 ** 23  # half of the limit in quantising.h


@cython.final
@cython.auto_pickle(False)
cdef class Quantiser:
    """Finds the whole numbers for which scores @ (units * loadings).T is near the rows."""

    cdef object held
    cdef Matrix loadings
    cdef double *units
    cdef bint fits_float32
    cdef ZsQuantiser in_float32
    cdef Matrix projection, negated, scores  # for numbers that do not fit

    cdef prepare(self, Matrix axes, double *scale, double longest_row, double step, double loading_step):
        """`longest_row` bounds the 2-norm of a row, once each sensor is divided by its `scale`."""
        cdef int i, j, width = axes.rows, rank = axes.columns
        self.held = [empty(width, rank), empty(width, 2)]
        self.loadings, self.units = view(self.held[0]), view(self.held[1]).data
        cdef double *per_step = self.units + width
        for i in range(width):
            self.units[i], per_step[i] = scale[i] * (step * loading_step), 1 / (scale[i] * step)
        for j in range(rank):
            for i in range(width):
                column(self.loadings, j)[i] = column(axes, j)[i] / loading_step
            zs_round(column(self.loadings, j), width)
        cdef double rounding = sqrt(rank) / 2  # the most that it adds to the norm of a row's scores, or of loadings
        self.fits_float32 = (longest_row / step + rounding) * (1 / loading_step + rounding) < EXACT_IN_FLOAT32
        if self.fits_float32:
            self.prepare_float32(axes, per_step)
        else:
            self.prepare_float64(axes, per_step)

    cdef prepare_float32(self, Matrix axes, double *per_step):
        cdef Py_ssize_t i, j, width = axes.rows, rank = axes.columns
        self.held.append(aligned(ZS_TILE * (width + rank) // 2 + width * rank, 1))
        cdef float *work = <float *> view(self.held[2]).data
        cdef float *narrow_axes = work + ZS_TILE * (width + rank)
        cdef float *loadings = narrow_axes + width * rank
        for j in range(rank):
            for i in range(width):
                narrow_axes[j * width + i] = column(axes, j)[i]
                loadings[i * rank + j] = column(self.loadings, j)[i]
        self.in_float32 = ZsQuantiser(width, rank, per_step, self.units, narrow_axes, loadings, work)

    cdef prepare_float64(self, Matrix axes, double *per_step):
        cdef int i, j, width = axes.rows, rank = axes.columns
        self.held += [empty(width, rank), empty(width, rank), aligned(CHUNK_ROWS, rank)]
        self.projection, self.negated, self.scores = view(self.held[2]), view(self.held[3]), view(self.held[4])
        for j in range(rank):
            for i in range(width):
                column(self.projection, j)[i] = column(axes, j)[i] * per_step[i]
                column(self.negated, j)[i] = -column(self.loadings, j)[i] * self.units[i]

    cdef uint8_t *quantise_chunk(self, Matrix x, Matrix residual, uint8_t *out) except NULL nogil:
        """Packs the scores of these rows, sets `residual` to what they miss, and returns the end of the bytes."""
        cdef int j, row = 0
        if self.fits_float32:
            while row < x.rows:
                out = zs_quantise_tile(&self.in_float32, x.data + row, x.stride, min(<int> ZS_TILE, x.rows - row),
                                       residual.data + row, residual.stride, out)
                row += ZS_TILE
            return out
        cdef Matrix scores = some_rows(self.scores, 0, x.rows)
        product(x, self.projection, False, NULL, scores)
        for j in range(scores.columns):
            zs_round(column(scores, j), x.rows)
        product(scores, self.negated, True, &x, residual)
        return pack_into(scores, out)

    cdef bytes quantise(self, Matrix x, Matrix runs, double *deviation, Matrix measured):
        """Returns the packed scores, and sets each sensor's MEASURES.

        OFFSET is the residual's mean, and LOST and PEAK bound its 2-norm and its largest size about that mean. It is
        measured in the sensor's own deviation, where no square underflows.
        """
        held = aligned(CHUNK_ROWS, x.columns), zeros(TALLIES, x.columns), packing_room(x.rows, self.loadings.columns)
        cdef Matrix residual = view(held[0]), tallies = view(held[1])
        cdef uint8_t *first = <uint8_t *> view(held[2]).data
        cdef uint8_t *out = first
        cdef int j, start = 0
        with nogil:
            for j in range(x.columns):
                column(tallies, j)[LEAST], column(tallies, j)[MOST] = INFINITY, -INFINITY
            while start < x.rows:
                residual.rows = min(CHUNK_ROWS, x.rows - start)
                out = self.quantise_chunk(some_rows(x, start, residual.rows), residual, out)
                forgive_exact_rows(residual, tallies, runs, start, x.rows)
                for j in range(x.columns):
                    zs_tally(column(residual, j), residual.rows, 1 / deviation[j], column(tallies, j))
                start += residual.rows
            for j in range(x.columns):
                column(measured, UNIT)[j] = self.units[j]
                measure(column(tallies, j), x.rows, deviation[j], measured, j)
        return first[:out - first]


cdef void forgive_exact_rows(Matrix residual, Matrix tallies, Matrix runs, int start, int n_rows) noexcept nogil:
    """The block's first row, its last and its runs are stored exactly. `residual` begins at the row `start`."""
    cdef int i, j
    for j in range(residual.columns):
        forgive(residual, tallies, j, -start, 1 - start)
        forgive(residual, tallies, j, n_rows - 1 - start, n_rows - start)
    for i in range(runs.rows):
        forgive(residual, tallies, <int> column(runs, 0)[i], max(<int> column(runs, 1)[i], 1) - start,
                min(<int> column(runs, 2)[i], n_rows - 1) - start)


cdef inline void forgive(Matrix residual, Matrix tallies, int sensor, int start, int stop) noexcept nogil:
    """Clears those of a sensor's rows `start` to `stop` that the residual has, and counts them."""
    cdef int i
    for i in range(max(start, 0), min(stop, residual.rows)):
        column(residual, sensor)[i] = 0
        column(tallies, sensor)[FORGIVEN] += 1


cdef inline void measure(double *tally, int n_rows, double deviation, Matrix measured, int sensor) noexcept nogil:
    cdef double mean = tally[SUM] / max(n_rows - tally[FORGIVEN], 1), of_mean = tally[SUM] * mean
    column(measured, OFFSET)[sensor] = mean * deviation
    # The difference of squares may have lost digits, and must not come out too small.
    column(measured, LOST)[sensor] = sqrt(max(tally[SQUARES] - of_mean, 0) + 1e-12 * of_mean) * deviation
    column(measured, PEAK)[sensor] = max(tally[MOST] - mean, mean - tally[LEAST]) * deviation
