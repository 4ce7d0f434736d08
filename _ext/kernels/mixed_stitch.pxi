# Stitched-SVD: mixed blocks' rows of U, from their terms. Part of mixed_rows.pyx.


# As `block.Projection`. The basis is transposed, and rows of zeros make its columns a whole number of vectors long.
cdef struct Projecting:
    Matrix basis
    double *mean
    double *centre


cdef struct StitchTask:
    void *block  # a MixedRows
    Matrix out


def stitch(list pieces, cnp.ndarray basis, cnp.ndarray mean, cnp.ndarray centre):
    """For each pair of MixedRows and `out`, overwrites `out` with (stored rows - centre) @ basis.

    `basis` is sensors x k and `out` is rows x k, both column-major. The basis, mean and centre cover every sensor of
    the stream. A sensor that a block lacks takes its entry in `mean`.

    The GIL is given up once for all the pieces, as taking it back can take longer than one piece does.
    """
    cdef int i, n_sensors = view(basis).rows, k = view(basis).columns
    transposed = zeros((k + 7) // 8 * 8, n_sensors)
    transposed[:k] = basis.T
    cdef Projecting projection = Projecting(
        view(transposed), shaped(mean, n_sensors, 1).data, shaped(centre, n_sensors, 1).data
    )
    held = tuple(pieces)
    cdef int n_tasks = len(held)
    room = bytearray(n_tasks * sizeof(StitchTask))
    cdef StitchTask *tasks = <StitchTask *> <char *> room
    cdef MixedRows block
    for i, (block, out) in enumerate(held):
        if block is None:
            raise TypeError("need MixedRows")
        if block.width > n_sensors:
            raise ValueError("the factors do not fit the basis")
        tasks[i] = StitchTask(<void *> block, shaped(out, block.stop - block.start, k))
    with nogil:
        for i in range(n_tasks):
            stitch_block(<MixedRows> tasks[i].block, projection, tasks[i].out)


cdef int stitch_block(MixedRows block, Projecting projection, Matrix out) except -1 nogil:
    """out = terms @ mix', one tile at a time, so that the terms never leave the nearest cache."""
    cdef void **mark = block.memory
    block.load()
    # One more term, of ones, makes the product add what is the same in every row.
    cdef int tile, row, skipped, taken, n_columns = block.n_terms + 1
    cdef Matrix terms, mix, wanted, part
    block.make(&terms, ZS_TILE, n_columns)
    block.make(&mix, projection.basis.rows, n_columns)
    cdef double *coded_centre = <double *> block.allocate(block.counts[CODED] * sizeof(double))
    fill(column(terms, block.n_terms), ZS_TILE, 1)
    find_mix(block, projection, mix, coded_centre)
    mix = some_rows(mix, 0, out.columns)
    for tile in range(block.n_tiles()):
        block.read_dense(tile, terms, coded_centre)
        row = max(tile * ZS_TILE, block.start)
        skipped, taken = row - tile * ZS_TILE, min((tile + 1) * ZS_TILE, block.stop) - row
        if taken > 0:
            wanted, part = some_rows(terms, skipped, taken), some_rows(out, row - block.start, taken)
            product(from_column(wanted, block.n_sparse), from_column(mix, block.n_sparse), True, NULL, part)
            if block.has_special(tile * ZS_TILE):
                add_sparse(block, row, wanted, mix, part)
    block.unload(mark)  # the next block then gets the same memory, which is in the cache
    return 0


cdef int find_mix(MixedRows block, Projecting projection, Matrix mix, double *coded_centre) except -1 nogil:
    """Sets each column of `mix` to what a term adds to a row of U, and says what to take off each coded term."""
    cdef Matrix basis = projection.basis, factored_basis, shift
    block.make(&factored_basis, basis.rows, block.counts[FACTORED])
    block.make(&shift, basis.columns, 1)
    cdef size_t column_bytes = basis.rows * sizeof(double)
    cdef Sensor sensor
    cdef double level
    cdef int j
    for j in range(basis.columns):
        level = projection.mean[j]
        if j < block.width:
            sensor = block.sensors[j]
            if sensor.kind == FACTORED:
                level = column(block.numbers, OFFSET)[sensor.index]
                memcpy(column(factored_basis, sensor.index), column(basis, j), column_bytes)
            elif sensor.kind == CODED:  # its term is centred instead, which keeps the digits of a large counter
                level = coded_centre[sensor.index] = projection.centre[j]
            elif not isnan(block.constants[sensor.index]):
                level = block.constants[sensor.index]
            if sensor.term >= 0:
                memcpy(column(mix, sensor.term), column(basis, j), column_bytes)
        shift.data[j] = level - projection.centre[j]
    cdef Matrix weighted = Matrix(column(mix, block.n_patches), mix.rows, block.weights.columns, mix.stride)
    product(factored_basis, block.weights, False, NULL, weighted)
    product(basis, shift, False, NULL, from_column(mix, block.n_terms))
    return 0


cdef void add_sparse(MixedRows block, int row, Matrix terms, Matrix mix, Matrix out) noexcept nogil:
    """Adds the sparse terms' part of terms @ mix' to `out`, for the rows from `row` on, and only where it is not 0."""
    cdef int j, k, n, start, term
    for k in range(out.columns if row == 0 else 0):
        column(out, k)[0] += column(mix, block.n_patches)[k]
    for k in range(out.columns if row + out.rows == block.n_rows else 0):
        column(out, k)[out.rows - 1] += column(mix, block.n_patches + 1)[k]
    for j in range(block.n_runs):
        if block.runs[j].start < row + out.rows and block.runs[j].stop > row:
            n, term = block.put_patch(block.runs + j, row, terms, &start), block.sensors[block.runs[j].sensor].term
            if n:
                add_outer(column(terms, term) + start, column(mix, term), some_rows(out, start, n))


cdef inline void add_outer(const double *x, const double *y, Matrix out) noexcept nogil:
    """out += x y'"""
    cdef int i, k
    if out.rows == 1:  # a wild reading, as most runs are
        for k in range(out.columns):
            column(out, k)[0] += x[0] * y[k]
        return
    for k in range(out.columns):
        for i in range(out.rows):
            column(out, k)[i] += x[i] * y[k]
