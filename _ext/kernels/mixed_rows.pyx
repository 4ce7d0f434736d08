"""Reads some rows of a mixed block. This file finds the record's parts, and the three that it includes use them:

    mixed_values.pxi    the rows' values
    mixed_summary.pxi   their summary (Partial-SVD)
    mixed_stitch.pxi    their part of U (Stitched-SVD)

The last two never build the rows. They work on *terms*, the few columns of which every sensor is a linear mix:

    patches               one for each factored sensor that has runs here: what the SVD misses in them, and else 0
    first row, last row   1 in that row of the block, which is stored exactly and has no scores; else 0
    scores                of the truncated SVD
    coded                 one for each coded sensor: its values

The first two kinds are *sparse*: they are 0 but in a few *special* rows, and cost nothing in the others.
"""

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.math cimport INFINITY, fmax, fmin, isnan, sqrt
from libc.stdint cimport int32_t, uint8_t, uint32_t
from libc.string cimport memchr, memcpy, memset

from blas cimport SKINNY, Matrix, aligned, column, empty, product, shaped, some_rows, vector, view, zeros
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


# The start of a record: `sections.HEADER`, whose last six fields are the sections' offsets.
cdef struct SectionOffsets:
    uint32_t numbers, times, gaps, runs, loadings, body

cdef struct MixedHeader:
    int32_t n_rows, width, tag, n_runs
    SectionOffsets at

# The start of the section NUMBERS.
cdef struct MixedCounts:
    int32_t rank
    uint32_t scores_size, n_errors


cdef struct Sensor:
    int kind
    int index  # among the sensors of its kind
    int term  # its patch or its coded column, or -1


cdef struct Run:
    int sensor, index, start, stop
    double value


@cython.final
cdef class MixedRows:
    """The rows `start` to `stop` of a record that `factors.codecs.mixed` wrote. Damage raises ValueError."""

    cdef bytes record
    cdef const uint8_t *data  # the record's bytes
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

    def __init__(self, bytes record not None, int start, int stop):
        cdef MixedHeader header
        cdef MixedCounts counts
        read_struct(record, 0, &header, sizeof(header))
        read_struct(record, header.at.numbers, &counts, sizeof(counts))
        cdef int n_rows = header.n_rows, width = header.width, n_runs = header.n_runs, rank = counts.rank
        cdef Py_ssize_t kinds_at = header.at.numbers + sizeof(counts), runs_at = header.at.runs
        self.loadings_at, self.scores_at = header.at.loadings, header.at.body
        self.columns_at = self.scores_at + counts.scores_size
        if not 0 <= start < stop <= n_rows:
            raise IndexError("the rows are outside the block")
        if min(width, rank, n_runs) < 0 or not (
            kinds_at + width <= runs_at <= self.loadings_at <= self.scores_at <= self.columns_at <= len(record)
        ):
            raise ValueError("a block's parts are out of order")
        self.record, self.n_rows, self.width, self.rank = record, n_rows, width, rank
        self.data, self.start, self.stop = record, start, stop
        self.read_kinds(self.data + kinds_at)
        cdef double *run_values = self.read_floats(kinds_at + width, runs_at, n_runs)
        if n_runs:
            runs = some_rows(self.matrix(whole_tiles(n_runs), 3), 0, n_runs)
            self.unpack(runs_at, self.loadings_at, runs)
            self.take_runs(runs, run_values)
        if stop - start == 1:
            self.take_edge_row()
        self.number_terms()

    def __dealloc__(self):
        self.free_since(NULL)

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

    cdef void *allocate(self, size_t size) except NULL nogil:
        """Memory that starts on a cache line, and lasts as long as this object. Small arrays would cost far more."""
        cdef char *start = <char *> PyMem_RawMalloc(sizeof(void *) + 63 + size)
        if not start:
            with gil:
                raise MemoryError
        (<void **> start)[0], self.memory = self.memory, <void **> start
        start += sizeof(void *)
        return start + (-<size_t> start & 63)

    cdef void free_since(self, void **mark) noexcept nogil:
        """Frees what was allocated since `memory` was `mark`."""
        cdef void **link
        while self.memory != mark:
            link, self.memory = self.memory, <void **> self.memory[0]
            PyMem_RawFree(link)

    cdef int make(self, Matrix *out, int rows, int columns) except -1 nogil:
        """Allocates a matrix. Cython would need the GIL to check for an error if this returned it."""
        out[0] = Matrix(<double *> self.allocate(sizeof(double) * rows * columns), rows, columns, max(rows, 1))
        return 0

    cdef Matrix matrix(self, int rows, int columns) except *:
        cdef Matrix out
        self.make(&out, rows, columns)
        return out

    cdef int unpack(self, Py_ssize_t start, Py_ssize_t end, Matrix out) except -1 nogil:
        """Reads the packed matrix that lies from `start` to `end` in the record. `out` has room for whole tiles."""
        cdef const uint8_t *data = self.data + start
        cdef int row = 0
        while row < out.rows and out.columns:
            data = zs_unpack_tile(data, self.data + end, min(<int> ZS_TILE, out.rows - row), out.columns,
                                  out.data + row, out.stride)
            if data == NULL:
                with gil:
                    raise ValueError("a packed matrix is malformed")
            row += ZS_TILE
        return 0

    cdef inline int n_tiles(self) noexcept nogil:
        """How many tiles there are from the block's start to the last of these rows."""
        return (self.stop - 1) // ZS_TILE + 1

    cdef int read_kinds(self, const uint8_t *kinds) except -1:
        self.sensors = <Sensor *> self.allocate(self.width * sizeof(Sensor))
        cdef int j
        for j in range(self.width):
            if kinds[j] > FACTORED:
                raise ValueError("a block has a sensor of an unknown kind")
            self.sensors[j] = Sensor(kinds[j], self.counts[kinds[j]], -1)
            self.counts[kinds[j]] += 1
        return 0

    cdef double *read_floats(self, Py_ssize_t start, Py_ssize_t end, int n_runs) except NULL:
        """Copies the factored sensors' numbers, the constants and the runs' values, and returns the last of these."""
        cdef int n_factored = self.counts[FACTORED]
        cdef Py_ssize_t n_floats = <Py_ssize_t> NUMBERS * n_factored + self.counts[CONSTANT] + n_runs
        if start + 8 * n_floats > end or self.rank > n_factored:
            raise ValueError("a block's numbers do not fit it")
        cdef double *floats = <double *> memcpy(self.allocate(8 * n_floats), self.data + start, 8 * n_floats)
        self.numbers = Matrix(floats, n_factored, NUMBERS, n_factored)
        self.constants = floats + NUMBERS * n_factored
        return self.constants + self.counts[CONSTANT]

    cdef void number_terms(self) noexcept:
        """Counts the terms, and gives the coded sensors theirs. `take_runs` has given out the patches."""
        self.n_sparse = self.n_patches + EDGES
        self.n_terms = self.n_sparse + self.rank
        cdef int j
        for j in range(self.width):
            if self.sensors[j].kind == CODED:
                self.sensors[j].term = self.n_terms
                self.n_terms += 1

    cdef void take_edge_row(self) noexcept:
        """If the only row is the block's first or last, makes every factored sensor exactly its value there."""
        cdef int i
        for i in range(self.counts[FACTORED]):
            self.take_exact(i, 0, 1, column(self.numbers, FIRST)[i])
            self.take_exact(i, self.n_rows - 1, self.n_rows, column(self.numbers, LAST)[i])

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

    cdef int load(self) except -1 nogil:
        """Finds the factored sensors' weights, marks the special rows, and decodes the coded sensors."""
        cdef int i
        self.scores, self.scores_end = self.data + self.scores_at, self.data + self.columns_at
        self.load_weights()
        self.special = <uint8_t *> memset(self.allocate(self.n_rows + ZS_TILE), 0, self.n_rows + ZS_TILE)
        self.special[0] = self.special[self.n_rows - 1] = self.counts[FACTORED] > 0
        for i in range(self.n_runs):
            memset(self.special + self.runs[i].start, True, self.runs[i].stop - self.runs[i].start)
        if self.counts[CODED]:
            with gil:
                self.decode()
        return 0

    cdef int decode(self) except -1:
        self.decoded = decode_columns(memoryview(self.record)[self.columns_at:], self.n_rows, self.counts[CODED])
        self.coded = view(self.decoded)
        return 0

    cdef void unload(self, void **mark) noexcept nogil:
        """Undoes a `load` that came after `memory` was `mark`."""
        self.free_since(mark)
        if self.counts[CODED]:
            with gil:
                self.decoded = None

    cdef int load_weights(self) except -1 nogil:
        cdef Matrix numbers = self.numbers, weights
        self.make(&weights, whole_tiles(numbers.rows), EDGES + self.rank)
        self.weights = weights = some_rows(weights, 0, numbers.rows)
        cdef int i, j
        cdef double offset
        if self.rank:
            self.unpack(self.loadings_at, self.scores_at, from_column(weights, EDGES))
        for j in range(EDGES, weights.columns):
            for i in range(weights.rows):
                column(weights, j)[i] *= column(numbers, UNIT)[i]
        for i in range(weights.rows):  # a row outside the range weighs nothing, lest a wild one overflow
            offset = column(numbers, OFFSET)[i]
            column(weights, 0)[i] = column(numbers, FIRST)[i] - offset if self.start == 0 else 0
            column(weights, 1)[i] = column(numbers, LAST)[i] - offset if self.stop == self.n_rows else 0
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
        cdef double missed = run.value - column(self.numbers, OFFSET)[run.index]
        if n == 1:  # a wild reading, as most runs are
            for k in range(self.rank):
                missed -= column(self.weights, EDGES + k)[run.index] * column(q, self.n_sparse + k)[start[0]]
            patch[0] = missed
            return 1
        fill(patch, n, missed)
        for k in range(self.rank):
            weight, scores = column(self.weights, EDGES + k)[run.index], column(q, self.n_sparse + k) + start[0]
            for i in range(n):
                patch[i] -= weight * scores[i]
        return n


cdef int read_struct(bytes record, size_t offset, void *out, size_t size) except -1:
    if offset + size > <size_t> len(record):
        raise ValueError("a block is cut short")
    memcpy(out, <const char *> record + offset, size)
    return 0


cdef inline int whole_tiles(int n_rows) noexcept nogil:
    return (n_rows + ZS_TILE - 1) // ZS_TILE * ZS_TILE


cdef inline Matrix from_column(Matrix a, int first) noexcept nogil:
    return Matrix(column(a, first), a.rows, a.columns - first, a.stride)


cdef inline void fill(double *x, int n, double value) noexcept nogil:
    cdef int i
    for i in range(n):
        x[i] = value


include "mixed_values.pxi"
include "mixed_summary.pxi"
include "mixed_stitch.pxi"
