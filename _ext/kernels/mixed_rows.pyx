"""Reads some rows of a mixed block: their values, their summary (Partial-SVD) and their part of U (Stitched-SVD).

The last two never build the rows. They work on *terms*, the few columns of which every sensor is a linear mix:

    patches               one for each factored sensor that has runs here: what the SVD misses in them, and else 0
    first row, last row   1 in that row of the block, which is stored exactly and has no scores; else 0
    scores                of the truncated SVD
    coded                 one for each coded sensor: its values

The first two kinds are *sparse*: they are 0 but in a few *special* rows, and cost nothing in the others.
"""

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, fmax, fmin, isnan, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memchr, memcpy, memset

from blas cimport SKINNY, Matrix, aligned, column, empty, gemm, product, shaped, some_rows, vector, view, zeros
from sensor_kinds cimport CODED, CONSTANT, FACTORED, error_bound
from summary_table cimport HIGH, LOSS, LOW, MEAN, OBSERVED, TABLE_COLUMNS
from vector_loops cimport ZS_TILE, zs_count_beyond, zs_mean_and_extent, zs_subtract, zs_unpack_tile

from ..columns.codec import decode_columns
from .linalg import triangular

cnp.import_array()


# What a block holds for each factored sensor. LOST is the 2-norm of its error, and PEAK its largest error in one row.
# The limits are those of its readings that are not wild.
cdef enum:
    OFFSET, UNIT, LOST, PEAK, MINIMUM, MAXIMUM, FIRST, LAST, NUMBERS

cdef enum:
    EDGES = 2  # the terms of the first and the last row


cdef struct Sensor:
    int kind
    int index  # among the sensors of its kind
    int term  # its patch or its coded column, or -1


cdef struct Run:
    int sensor, index, start, stop
    double value


@cython.final
cdef class MixedRows:
    """The rows `start` to `stop` of a record that `factors.codecs.mixed` wrote. Damage raises ValueError.

    The `..._at` arguments are the offsets of the record's parts. The coded columns are its last.
    """

    cdef bytes record
    cdef cnp.ndarray decoded  # the coded sensors, in all the block's rows
    cdef void **memory  # a linked list of what `allocate` gave
    cdef int n_rows, width, rank, start, stop, n_runs
    cdef int n_patches, n_sparse, n_terms
    cdef int[3] counts  # of each kind of sensor
    cdef Py_ssize_t loadings_at, scores_at, columns_at
    cdef const uint8_t *scores  # the next tile
    cdef const uint8_t *scores_end
    cdef Sensor *sensors
    cdef Run *runs  # those that reach into these rows
    cdef uint8_t *special  # for each row of the block
    cdef double *constants
    cdef Matrix numbers, coded
    cdef Matrix weights  # of the first row, the last row and the scores, in each factored sensor
    cdef Matrix tile, mix, u  # for stitching: the terms of a tile, what each term adds to U, and these rows of U
    cdef Matrix factored_basis
    cdef double *coded_origin

    def __init__(
        self, bytes record not None, int n_rows, int width, int rank, int n_runs, Py_ssize_t kinds_at,
        Py_ssize_t runs_at, Py_ssize_t loadings_at, Py_ssize_t scores_at, Py_ssize_t columns_at, int start, int stop,
    ):
        if not 0 <= start < stop <= n_rows:
            raise IndexError("the rows are outside the block")
        if min(width, rank, n_runs, kinds_at) < 0 or not (
            kinds_at + width <= runs_at <= loadings_at <= scores_at <= columns_at <= len(record)
        ):
            raise ValueError("a block's parts are out of order")
        self.record, self.n_rows, self.width, self.rank = record, n_rows, width, rank
        self.start, self.stop = start, stop
        self.loadings_at, self.scores_at, self.columns_at = loadings_at, scores_at, columns_at
        cdef const uint8_t *kinds = <const uint8_t *> record + kinds_at
        cdef int j
        self.sensors = <Sensor *> self.allocate(width * sizeof(Sensor))
        for j in range(width):
            if kinds[j] > FACTORED:
                raise ValueError("a block has a sensor of an unknown kind")
            self.sensors[j] = Sensor(kinds[j], self.counts[kinds[j]], -1)
            self.counts[kinds[j]] += 1
        cdef int n_factored = self.counts[FACTORED]
        cdef Py_ssize_t n_floats = <Py_ssize_t> NUMBERS * n_factored + self.counts[CONSTANT] + n_runs
        if kinds_at + width + 8 * n_floats > runs_at or rank > n_factored:
            raise ValueError("a block's numbers do not fit it")
        cdef double *floats = <double *> self.allocate(8 * n_floats)
        memcpy(floats, kinds + width, 8 * n_floats)
        self.numbers = Matrix(floats, n_factored, NUMBERS, n_factored)
        self.constants = floats + NUMBERS * n_factored
        if n_runs:
            self.take_runs(self.unpack(runs_at, loadings_at, n_runs, 3), self.constants + self.counts[CONSTANT])
        self.n_sparse = self.n_patches + EDGES
        self.n_terms = self.n_sparse + rank
        for j in range(width):
            if self.sensors[j].kind == CODED:
                self.sensors[j].term = self.n_terms
                self.n_terms += 1
            elif self.sensors[j].kind == FACTORED:
                if start == 0:
                    self.take_exact(self.sensors[j].index, 0, 1, column(self.numbers, FIRST)[self.sensors[j].index])
                if stop == n_rows:
                    self.take_exact(self.sensors[j].index, stop - 1, stop,
                                    column(self.numbers, LAST)[self.sensors[j].index])

    def __dealloc__(self):
        cdef void **link
        while self.memory:
            link, self.memory = self.memory, <void **> self.memory[0]
            PyMem_Free(link)

    def errors(self):
        """A bound on what the SVD changed in any one value of each sensor."""
        errors = vector(self.width)
        cdef double *error = view(errors).data
        cdef Matrix numbers = self.numbers
        cdef int i, j
        for j in range(self.width):
            if self.sensors[j].kind == FACTORED:
                i = self.sensors[j].index
                error[j] = error_bound(column(numbers, PEAK)[i], column(numbers, MINIMUM)[i],
                                       column(numbers, MAXIMUM)[i])
        return errors

    def exact_runs(self):
        """The sensor, start, stop and value of each run, but for one that covers all these rows."""
        cdef int i
        return [
            (self.runs[i].sensor, self.runs[i].start, self.runs[i].stop, self.runs[i].value) for i in range(self.n_runs)
        ]

    def rows(self, bint clip, list sensors=None):
        """The rows as stored, with NaN for an absent sensor. `clip` keeps factored sensors within their limits.

        With `sensors`, which must differ from each other, it makes only their columns.
        """
        self.load()
        if self.counts[CODED] == self.width > 0:
            rows = self.decoded[self.start:self.stop]
            return rows if sensors is None else rows[:, sensors]
        cdef int *places = <int *> self.allocate(self.width * sizeof(int))  # each sensor's column, or -1
        cdef int i, j
        for j in range(self.width):
            places[j] = j if sensors is None else -1
        for i, j in enumerate(sensors or ()):
            if not 0 <= j < self.width or places[j] >= 0:
                raise IndexError("a sensor is outside the block, or is asked for twice")
            places[j] = i
        rows = empty(self.stop - self.start, self.width if sensors is None else len(sensors))
        cdef Matrix out = view(rows)
        cdef Sensor sensor
        cdef Run run
        cdef double *values
        if self.counts[FACTORED]:
            self.put_factored(out, places, clip)
        for j in range(self.width):
            if places[j] < 0:
                continue
            sensor, values = self.sensors[j], column(out, places[j])
            if sensor.kind == CODED:
                memcpy(values, column(self.coded, sensor.index) + self.start, out.rows * sizeof(double))
            elif sensor.kind == CONSTANT:
                fill(values, out.rows, self.constants[sensor.index])
            else:
                if self.start == 0:
                    values[0] = column(self.numbers, FIRST)[sensor.index]
                if self.stop == self.n_rows:
                    values[out.rows - 1] = column(self.numbers, LAST)[sensor.index]
        for i in range(self.n_runs):
            run = self.runs[i]
            if places[run.sensor] >= 0:
                fill(column(out, places[run.sensor]) + run.start - self.start, run.stop - run.start, run.value)
        return rows

    def partial(self):
        """The rows' summary table, and a matrix F for which F'F is their scatter.

        The table counts every value as observed. A factored sensor's limits may be those of the whole block.
        """
        self.load()
        cdef int i, j, index, term, tile, first = self.start // ZS_TILE, n = self.stop - self.start
        tiles = aligned((self.n_tiles() - first) * ZS_TILE, self.n_terms)
        cdef Matrix whole = view(tiles), stats = self.matrix(self.n_terms, TABLE_COLUMNS)
        for tile in range(self.n_tiles()):
            self.read_dense(tile, some_rows(whole, max(tile - first, 0) * ZS_TILE, ZS_TILE), NULL)
        terms = tiles[self.start - first * ZS_TILE:self.stop - first * ZS_TILE]
        cdef Matrix a = view(terms)
        cdef double *mean = column(stats, MEAN)
        self.put_sparse(a)
        for j in range(self.n_sparse, a.columns):
            mean[j] = zs_mean_and_extent(column(a, j), n, column(stats, LOW) + j, column(stats, HIGH) + j)
            zs_subtract(column(a, j), n, mean[j], column(a, j))
        cdef Matrix r = self.fold(terms, mean)
        cdef Matrix mixed = self.matrix(r.rows, self.weights.rows)
        if mixed.columns:
            self.weigh(Matrix(column(r, self.n_patches), r.rows, self.weights.columns, r.stride), mixed)
        table, factor = zeros(self.width, TABLE_COLUMNS), zeros(r.rows, self.width)
        cdef Matrix t = view(table), f = view(factor), numbers = self.numbers
        cdef double centre, low, high
        for j in range(self.width):
            index, term = self.sensors[j].index, self.sensors[j].term
            if self.sensors[j].kind == CONSTANT:
                centre = low = high = self.constants[index]
            elif self.sensors[j].kind == CODED:
                centre, low, high = 0, column(stats, LOW)[term], column(stats, HIGH)[term]
            else:
                centre = 0
                for i in range(self.weights.columns):
                    centre += column(self.weights, i)[index] * mean[self.n_patches + i]
                centre += column(numbers, OFFSET)[index]
                low, high = column(numbers, MINIMUM)[index], column(numbers, MAXIMUM)[index]
                column(t, LOSS)[j] = fmin(column(numbers, LOST)[index], column(numbers, PEAK)[index] * sqrt(n))
                memcpy(column(f, j), column(mixed, index), r.rows * sizeof(double))
            if term >= 0:
                centre += mean[term]
                for i in range(r.rows):
                    column(f, j)[i] += column(r, term)[i]
            column(t, MEAN)[j], column(t, LOW)[j], column(t, HIGH)[j] = centre, low, high
            column(t, OBSERVED)[j] = 0 if isnan(centre) else n
        for i in range(self.n_runs):
            widen(t, self.runs[i].sensor, self.runs[i].value)
        for j in range(self.width):
            if self.sensors[j].kind == FACTORED and self.start == 0:
                widen(t, j, column(numbers, FIRST)[self.sensors[j].index])
            if self.sensors[j].kind == FACTORED and self.stop == self.n_rows:
                widen(t, j, column(numbers, LAST)[self.sensors[j].index])
        return table, factor

    cdef int prepare_stitch(self, Matrix b, double *absent, double *origin, cnp.ndarray out) except -1:
        """Finds what each term adds to U. For the arguments, see `stitch`."""
        self.u = shaped(out, self.stop - self.start, b.columns)
        if self.width > b.rows:
            raise ValueError("the factors do not fit the basis")
        self.load()
        # One more term, of ones, makes the product add the shift.
        cdef Matrix q = self.matrix(ZS_TILE, self.n_terms + 1), mix = self.matrix(q.columns, b.columns)
        cdef Matrix factored = self.matrix(self.weights.rows, b.columns), shift = self.matrix(b.rows, 1)
        cdef int i, j
        cdef Sensor sensor
        cdef double level
        self.tile, self.mix, self.coded_origin = q, mix, self.matrix(self.counts[CODED], 1).data
        for j in range(b.rows):
            sensor = self.sensors[j] if j < self.width else Sensor(-1, 0, -1)
            level = absent[j]
            if sensor.kind == CONSTANT and not isnan(self.constants[sensor.index]):
                level = self.constants[sensor.index]
            elif sensor.kind == CODED:  # its term is centred instead, which keeps the digits of a large counter
                level = self.coded_origin[sensor.index] = origin[j]
            elif sensor.kind == FACTORED:
                level = column(self.numbers, OFFSET)[sensor.index]
                for i in range(b.columns):
                    column(factored, i)[sensor.index] = column(b, i)[j]
            shift.data[j] = level - origin[j]
            if sensor.term >= 0:
                for i in range(b.columns):
                    column(mix, i)[sensor.term] = column(b, i)[j]
        fill(column(q, self.n_terms), ZS_TILE, 1)
        gemm(1, shift, True, b, False, 0, some_rows(mix, self.n_terms, 1))
        self.factored_basis = factored
        return 0

    cdef int run_stitch(self) except -1 nogil:
        cdef Matrix q = self.tile, mix = self.mix, part
        cdef int i, row, skipped, taken, n_dense = q.columns - self.n_sparse
        gemm(1, self.weights, True, self.factored_basis, False, 0, some_rows(mix, self.n_patches, self.weights.columns))
        for i in range(self.n_tiles()):  # a tile is multiplied while it is in the nearest cache
            row = i * ZS_TILE
            self.read_dense(i, q, self.coded_origin)
            skipped = max(self.start - row, 0)
            taken = min(self.stop - row, <int> ZS_TILE) - skipped
            if taken > 0:
                part = some_rows(self.u, row + skipped - self.start, taken)
                product(Matrix(column(q, self.n_sparse) + skipped, taken, n_dense, q.stride),
                        some_rows(mix, self.n_sparse, n_dense), False, NULL, part)
                if self.has_special(row):
                    self.add_sparse(row + skipped, some_rows(q, skipped, taken), mix, part)
        return 0

    cdef void *allocate(self, size_t size) except NULL:
        """Memory that starts on a cache line, and lasts as long as this object. Small arrays would cost far more."""
        cdef char *start = <char *> PyMem_Malloc(sizeof(void *) + 63 + size)
        if not start:
            raise MemoryError
        (<void **> start)[0], self.memory = self.memory, <void **> start
        start += sizeof(void *)
        return start + (-<size_t> start & 63)

    cdef Matrix matrix(self, int rows, int columns) except *:
        return Matrix(<double *> self.allocate(sizeof(double) * rows * columns), rows, columns, max(rows, 1))

    cdef Matrix unpack(self, Py_ssize_t start, Py_ssize_t end, int rows, int columns) except *:
        """The packed matrix that lies from `start` to `end` in the record."""
        cdef Matrix out = self.matrix((rows + ZS_TILE - 1) // ZS_TILE * ZS_TILE, columns)
        cdef const uint8_t *record = <const uint8_t *> self.record
        cdef const uint8_t *data = record + start
        cdef int tile, row
        for tile in range(out.rows // ZS_TILE if columns else 0):
            row = tile * ZS_TILE
            data = zs_unpack_tile(data, record + end, min(<int> ZS_TILE, rows - row), columns, out.data + row,
                                  out.stride)
            if data == NULL:
                raise ValueError("a packed matrix is malformed")
        return some_rows(out, 0, rows)

    cdef inline int n_tiles(self) noexcept nogil:
        """How many tiles there are from the block's start to the last of these rows."""
        return (self.stop - 1) // ZS_TILE + 1

    cdef int take_runs(self, Matrix stored, double *values) except -1:
        """Keeps the runs that reach into these rows, cut to them, and gives their sensors a patch."""
        self.runs = <Run *> self.allocate(stored.rows * sizeof(Run))
        cdef int i, j = 0, start, stop
        cdef double index
        for i in range(stored.rows):
            index = column(stored, 0)[i]
            while j < self.width and (self.sensors[j].kind != FACTORED or self.sensors[j].index != index):
                j += 1  # runs are in the order of their sensors
            if j == self.width or not 0 <= column(stored, 1)[i] < column(stored, 2)[i] <= self.n_rows:
                raise ValueError("a run lies outside its block")
            start, stop = max(<int> column(stored, 1)[i], self.start), min(<int> column(stored, 2)[i], self.stop)
            if start < stop and not self.take_exact(self.sensors[j].index, start, stop, values[i]):
                self.runs[self.n_runs] = Run(j, self.sensors[j].index, start, stop, values[i])
                self.n_runs += 1
                if self.sensors[j].term < 0:
                    self.sensors[j].term = self.n_patches
                    self.n_patches += 1
        return 0

    cdef bint take_exact(self, int index, int start, int stop, double value) noexcept:
        """If a factored sensor has this value in all of these rows, makes it exactly constant, and says so."""
        if start > self.start or stop < self.stop:
            return False
        cdef Matrix numbers = self.numbers
        column(numbers, OFFSET)[index] = column(numbers, MINIMUM)[index] = column(numbers, MAXIMUM)[index] = value
        column(numbers, UNIT)[index] = column(numbers, LOST)[index] = column(numbers, PEAK)[index] = 0
        return True

    cdef int load(self) except -1:
        """Finds the factored sensors' weights, marks the special rows, and decodes the coded sensors."""
        cdef Matrix numbers = self.numbers, loadings
        cdef int i, j
        cdef double offset
        self.scores = <const uint8_t *> self.record + self.scores_at
        self.scores_end = <const uint8_t *> self.record + self.columns_at
        self.weights = self.matrix(numbers.rows, EDGES + self.rank)
        if numbers.rows:
            loadings = self.unpack(self.loadings_at, self.scores_at, numbers.rows, self.rank)
            for j in range(self.rank):
                for i in range(numbers.rows):
                    column(self.weights, EDGES + j)[i] = column(loadings, j)[i] * column(numbers, UNIT)[i]
            for i in range(numbers.rows):  # a row outside the range weighs nothing, lest a wild one overflow
                offset = column(numbers, OFFSET)[i]
                column(self.weights, 0)[i] = column(numbers, FIRST)[i] - offset if self.start == 0 else 0
                column(self.weights, 1)[i] = column(numbers, LAST)[i] - offset if self.stop == self.n_rows else 0
        self.special = <uint8_t *> memset(self.allocate(self.n_rows + ZS_TILE), 0, self.n_rows + ZS_TILE)
        self.special[0] = self.special[self.n_rows - 1] = numbers.rows > 0
        for i in range(self.n_runs):
            memset(self.special + self.runs[i].start, True, self.runs[i].stop - self.runs[i].start)
        if self.counts[CODED]:
            columns = memoryview(self.record)[self.columns_at:]
            self.decoded = decode_columns(columns, self.n_rows, self.counts[CODED])
            self.coded = view(self.decoded)
        return 0

    cdef int read_scores(self, int tile, double *out, int stride) except -1 nogil:
        """Unpacks the next tile of scores, or skips it if `out` is NULL."""
        cdef int n = min(<int> ZS_TILE, self.n_rows - tile * ZS_TILE)
        self.scores = zs_unpack_tile(self.scores, self.scores_end, n, self.rank, out, stride)
        if self.scores == NULL:
            with gil:
                raise ValueError("a block's scores are malformed")
        return 0

    cdef inline bint has_special(self, int row) noexcept nogil:
        """Whether the tile that starts at this row has a special one."""
        return memchr(self.special + row, True, ZS_TILE) != NULL

    cdef int read_dense(self, int tile, Matrix q, double *origin) except -1 nogil:
        """Writes the next tile's scores and coded terms, less any `origin`, unless it ends before these rows."""
        cdef int j, row = tile * ZS_TILE, n = min(<int> ZS_TILE, self.n_rows - row)
        cdef bint is_wanted = row + n > self.start
        if self.rank:
            self.read_scores(tile, column(q, self.n_sparse) if is_wanted else NULL, q.stride)
        if not is_wanted:
            return 0
        for j in range(self.rank if row == 0 else 0):
            column(q, self.n_sparse + j)[0] = 0
        for j in range(self.rank if row + n == self.n_rows else 0):
            column(q, self.n_sparse + j)[n - 1] = 0
        for j in range(self.counts[CODED]):
            zs_subtract(column(self.coded, j) + row, n, origin[j] if origin else 0,
                        column(q, self.n_sparse + self.rank + j))
        return 0

    cdef inline int put_patch(self, Run *run, int row, Matrix q, int *start) noexcept nogil:
        """Sets a run's patch in the terms `q` of the rows from `row` on. Says where in them, and returns how many."""
        start[0] = max(run.start, row, 1) - row
        cdef int i, k, n = min(run.stop, row + q.rows, self.n_rows - 1) - row - start[0]
        if n <= 0:
            return 0
        cdef double *patch = column(q, self.sensors[run.sensor].term) + start[0]
        cdef double *scores
        cdef double weight
        fill(patch, n, run.value - column(self.numbers, OFFSET)[run.index])
        for k in range(self.rank):
            weight, scores = column(self.weights, EDGES + k)[run.index], column(q, self.n_sparse + k) + start[0]
            for i in range(n):
                patch[i] -= weight * scores[i]
        return n

    cdef void put_sparse(self, Matrix q) noexcept nogil:
        """Sets the sparse terms of these rows, whose other terms `q` has."""
        cdef int j, start
        for j in range(self.n_sparse):
            fill(column(q, j), q.rows, 0)
        column(q, self.n_patches)[0] = self.start == 0 and self.special[0]
        column(q, self.n_patches + 1)[q.rows - 1] = self.stop == self.n_rows and self.special[0]
        for j in range(self.n_runs):
            self.put_patch(self.runs + j, self.start, q, &start)

    cdef void add_sparse(self, int row, Matrix q, Matrix mix, Matrix out) noexcept nogil:
        """Adds the sparse terms' part of q @ mix to `out`, for the rows from `row` on, and only where it is not 0."""
        cdef int i, j, k, n, start, term
        cdef double weight
        cdef double *patch
        cdef double *target
        for k in range(out.columns if row == 0 else 0):
            column(out, k)[0] += column(mix, k)[self.n_patches]
        for k in range(out.columns if row + out.rows == self.n_rows else 0):
            column(out, k)[out.rows - 1] += column(mix, k)[self.n_patches + 1]
        for j in range(self.n_runs):
            if self.runs[j].start >= row + out.rows or self.runs[j].stop <= row:
                continue
            n, term = self.put_patch(self.runs + j, row, q, &start), self.sensors[self.runs[j].sensor].term
            for k in range(out.columns):
                weight, patch, target = column(mix, k)[term], column(q, term) + start, column(out, k) + start
                for i in range(n):
                    target[i] += weight * patch[i]

    cdef Matrix fold(self, cnp.ndarray terms, double *mean) except *:
        """A short F for which F'F is the scatter of the terms, which are overwritten.

        All but the sparse terms must be centred. This sets the `mean` of those.

        Special rows go into it as they are, because sparse terms are often proportional, and Cholesky would fail. In
        the other rows each sparse term is just its negated mean, so one column of ones stands for them all.
        """
        cdef Matrix a = view(terms)
        cdef int *places = <int *> self.allocate(a.rows * sizeof(int))
        cdef int i, j, count = 0, ones = self.n_sparse - 1
        for i in range(a.rows):
            if self.special[self.start + i]:
                places[count] = i
                count += 1
        cdef Matrix out = self.matrix(count + a.columns, a.columns)
        for j in range(a.columns):
            for i in range(count):
                column(out, j)[i] = column(a, j)[places[i]]
            if j < self.n_sparse:
                mean[j] = 0
                for i in range(count):
                    mean[j] += column(out, j)[i] / a.rows
                zs_subtract(column(out, j), count, mean[j], column(out, j))
            if j == ones:
                fill(column(a, j), a.rows, self.counts[FACTORED] > 0)
            for i in range(count if j >= ones else 0):
                column(a, j)[places[i]] = 0
        folded = triangular(terms[:, ones:])
        cdef Matrix r = view(folded)
        for j in range(a.columns):
            for i in range(r.rows):
                column(out, j)[count + i] = column(r, j - ones)[i] if j > ones else -mean[j] * column(r, 0)[i]
        return some_rows(out, 0, count + r.rows)

    cdef void weigh(self, Matrix terms, Matrix out) noexcept:
        """out = terms @ weights'. Most of `terms` is a triangle, so each band of rows skips its leading zeros."""
        cdef Matrix band, weights = self.weights
        cdef int row = 0, skipped, height = SKINNY if terms.columns > SKINNY else terms.rows
        while row < terms.rows:
            band, skipped = some_rows(terms, row, min(height, terms.rows - row)), 0
            while skipped < band.columns - 1 and not zs_count_beyond(column(band, skipped), band.rows, 0):
                skipped += 1
            product(from_column(band, skipped), from_column(weights, skipped), True, NULL,
                    some_rows(out, row, band.rows))
            row += height

    cdef int put_factored(self, Matrix out, int *places, bint clip) except -1:
        """Writes what the SVD gives. Whole tiles are multiplied, so that a value's bits never depend on the range."""
        cdef Matrix numbers = self.numbers, q = self.matrix(ZS_TILE, self.rank)
        cdef int i, j, k, tile, index, skipped, row, n, count = 0
        cdef int *wanted = <int *> self.allocate(numbers.rows * sizeof(int))
        for j in range(self.width):
            if self.sensors[j].kind == FACTORED and places[j] >= 0:
                wanted[count] = j
                count += 1
        cdef Matrix made = self.matrix(ZS_TILE, count), weights = self.matrix(count, self.rank)
        for k in range(self.rank):
            for i in range(count):
                column(weights, k)[i] = column(self.weights, EDGES + k)[self.sensors[wanted[i]].index]
        cdef double offset, low, high, value
        cdef double *source
        cdef double *target
        for tile in range(self.n_tiles() if count else 0):
            row = tile * ZS_TILE
            skipped = max(self.start - row, 0)
            n = min(self.stop - row, <int> ZS_TILE) - skipped
            q.rows = made.rows = min(<int> ZS_TILE, self.n_rows - row)
            self.read_scores(tile, q.data if n > 0 else NULL, q.stride)
            if n <= 0:
                continue
            product(q, weights, True, NULL, made)
            for k in range(count):
                j = wanted[k]
                index = self.sensors[j].index
                source, target = column(made, k) + skipped, column(out, places[j]) + row + skipped - self.start
                offset = column(numbers, OFFSET)[index]
                low = column(numbers, MINIMUM)[index] if clip else -INFINITY
                high = column(numbers, MAXIMUM)[index] if clip else INFINITY
                for i in range(n):
                    value = source[i] + offset
                    value = low if value < low else value
                    target[i] = high if value > high else value
        return 0


def stitch(list pieces, cnp.ndarray basis, cnp.ndarray mean, cnp.ndarray centre):
    """For each pair of MixedRows and `out`, overwrites `out` with (stored rows - centre) @ basis.

    `basis` is sensors x k and `out` is rows x k, both column-major. The basis, mean and centre cover every sensor of
    the stream. A sensor that a block lacks takes its entry in `mean`.

    The GIL is given up once for all the pieces, as taking it back can take longer than one piece does.
    """
    cdef Matrix b = view(basis)
    cdef double *absent = shaped(mean, b.rows, 1).data
    cdef double *origin = shaped(centre, b.rows, 1).data
    cdef MixedRows rows
    held = tuple(pieces)
    cdef void **waiting = <void **> PyMem_Malloc((len(held) + 1) * sizeof(void *))
    cdef int i, n_waiting = 0
    if not waiting:
        raise MemoryError
    try:
        for rows, out in held:
            if rows is None:
                raise TypeError("need MixedRows")
            rows.prepare_stitch(b, absent, origin, out)
            if rows.counts[CODED]:  # decoded columns are large, so they are used while they are in the cache
                with nogil:
                    rows.run_stitch()
                rows.decoded = None
            else:
                waiting[n_waiting] = <void *> rows
                n_waiting += 1
        with nogil:
            for i in range(n_waiting):
                (<MixedRows> waiting[i]).run_stitch()
    finally:
        PyMem_Free(waiting)


cdef inline Matrix from_column(Matrix a, int first) noexcept nogil:
    return Matrix(column(a, first), a.rows, a.columns - first, a.stride)


cdef inline void fill(double *x, int n, double value) noexcept nogil:
    cdef int i
    for i in range(n):
        x[i] = value


cdef inline void widen(Matrix table, int sensor, double value) noexcept:
    column(table, LOW)[sensor] = fmin(column(table, LOW)[sensor], value)
    column(table, HIGH)[sensor] = fmax(column(table, HIGH)[sensor], value)
