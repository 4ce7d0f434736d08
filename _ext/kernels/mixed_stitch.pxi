# Stitched-SVD: mixed blocks' rows of U, from their terms. Part of mixed_rows.pyx.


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
            prepare_stitch(rows, b, absent, origin, out)
            if rows.counts[CODED]:  # decoded columns are large, so they are used while they are in the cache
                with nogil:
                    run_stitch(rows)
                rows.decoded = None
            else:
                waiting[n_waiting] = <void *> rows
                n_waiting += 1
        with nogil:
            for i in range(n_waiting):
                run_stitch(<MixedRows> waiting[i])
    finally:
        PyMem_Free(waiting)


cdef int prepare_stitch(MixedRows block, Matrix b, double *absent, double *origin, cnp.ndarray out) except -1:
    """Finds what each term adds to U. For the arguments, see `stitch`."""
    block.u = shaped(out, block.stop - block.start, b.columns)
    if block.width > b.rows:
        raise ValueError("the factors do not fit the basis")
    block.load()
    # One more term, of ones, makes the product add the shift.
    cdef Matrix q = block.matrix(ZS_TILE, block.n_terms + 1), mix = block.matrix(q.columns, b.columns)
    cdef Matrix factored = block.matrix(block.weights.rows, b.columns), shift = block.matrix(b.rows, 1)
    cdef int i, j
    cdef Sensor sensor
    cdef double level
    block.tile, block.mix, block.coded_origin = q, mix, block.matrix(block.counts[CODED], 1).data
    for j in range(b.rows):
        sensor = block.sensors[j] if j < block.width else Sensor(-1, 0, -1)
        level = absent[j]
        if sensor.kind == CONSTANT and not isnan(block.constants[sensor.index]):
            level = block.constants[sensor.index]
        elif sensor.kind == CODED:  # its term is centred instead, which keeps the digits of a large counter
            level = block.coded_origin[sensor.index] = origin[j]
        elif sensor.kind == FACTORED:
            level = column(block.numbers, OFFSET)[sensor.index]
            for i in range(b.columns):
                column(factored, i)[sensor.index] = column(b, i)[j]
        shift.data[j] = level - origin[j]
        if sensor.term >= 0:
            for i in range(b.columns):
                column(mix, i)[sensor.term] = column(b, i)[j]
    fill(column(q, block.n_terms), ZS_TILE, 1)
    gemm(1, shift, True, b, False, 0, some_rows(mix, block.n_terms, 1))
    block.factored_basis = factored
    return 0


cdef int run_stitch(MixedRows block) except -1 nogil:
    cdef Matrix q = block.tile, mix = block.mix, part
    cdef int i, row, skipped, taken, n_dense = q.columns - block.n_sparse
    gemm(1, block.weights, True, block.factored_basis, False, 0, some_rows(mix, block.n_patches, block.weights.columns))
    for i in range(block.n_tiles()):  # a tile is multiplied while it is in the nearest cache
        row = i * ZS_TILE
        block.read_dense(i, q, block.coded_origin)
        skipped = max(block.start - row, 0)
        taken = min(block.stop - row, <int> ZS_TILE) - skipped
        if taken > 0:
            part = some_rows(block.u, row + skipped - block.start, taken)
            product(Matrix(column(q, block.n_sparse) + skipped, taken, n_dense, q.stride),
                    some_rows(mix, block.n_sparse, n_dense), False, NULL, part)
            if block.has_special(row):
                add_sparse(block, row + skipped, some_rows(q, skipped, taken), mix, part)
    return 0


cdef void add_sparse(MixedRows block, int row, Matrix q, Matrix mix, Matrix out) noexcept nogil:
    """Adds the sparse terms' part of q @ mix to `out`, for the rows from `row` on, and only where it is not 0."""
    cdef int i, j, k, n, start, term
    cdef double weight
    cdef double *patch
    cdef double *target
    for k in range(out.columns if row == 0 else 0):
        column(out, k)[0] += column(mix, k)[block.n_patches]
    for k in range(out.columns if row + out.rows == block.n_rows else 0):
        column(out, k)[out.rows - 1] += column(mix, k)[block.n_patches + 1]
    for j in range(block.n_runs):
        if block.runs[j].start >= row + out.rows or block.runs[j].stop <= row:
            continue
        n, term = block.put_patch(block.runs + j, row, q, &start), block.sensors[block.runs[j].sensor].term
        for k in range(out.columns):
            weight, patch, target = column(mix, k)[term], column(q, term) + start, column(out, k) + start
            for i in range(n):
                target[i] += weight * patch[i]
