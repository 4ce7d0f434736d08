# Partial-SVD: the summary of some rows of a mixed block, from their terms. Part of mixed_rows.pyx.


def summarise(MixedRows block not None):
    """The rows' summary table, and a matrix F for which F'F is their scatter.

    The table counts every value as observed. A factored sensor's limits may be those of the whole block.
    """
    block.load()
    cdef int i, j, index, term, tile, first = block.start // ZS_TILE, n = block.stop - block.start
    tiles = aligned((block.n_tiles() - first) * ZS_TILE, block.n_terms)
    cdef Matrix whole = view(tiles), stats = block.matrix(block.n_terms, TABLE_COLUMNS)
    for tile in range(block.n_tiles()):
        block.read_dense(tile, some_rows(whole, max(tile - first, 0) * ZS_TILE, ZS_TILE), NULL)
    terms = tiles[block.start - first * ZS_TILE:block.stop - first * ZS_TILE]
    cdef Matrix a = view(terms)
    cdef double *mean = column(stats, MEAN)
    put_sparse(block, a)
    for j in range(block.n_sparse, a.columns):
        mean[j] = zs_mean_and_extent(column(a, j), n, column(stats, LOW) + j, column(stats, HIGH) + j)
        zs_subtract(column(a, j), n, mean[j], column(a, j))
    cdef Matrix r = fold(block, terms, mean)
    cdef Matrix mixed = block.matrix(r.rows, block.weights.rows)
    if mixed.columns:
        weigh(block, Matrix(column(r, block.n_patches), r.rows, block.weights.columns, r.stride), mixed)
    table, factor = zeros(block.width, TABLE_COLUMNS), zeros(r.rows, block.width)
    cdef Matrix t = view(table), f = view(factor), numbers = block.numbers
    cdef double centre, low, high
    for j in range(block.width):
        index, term = block.sensors[j].index, block.sensors[j].term
        if block.sensors[j].kind == CONSTANT:
            centre = low = high = block.constants[index]
        elif block.sensors[j].kind == CODED:
            centre, low, high = 0, column(stats, LOW)[term], column(stats, HIGH)[term]
        else:
            centre = 0
            for i in range(block.weights.columns):
                centre += column(block.weights, i)[index] * mean[block.n_patches + i]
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
    for i in range(block.n_runs):
        widen(t, block.runs[i].sensor, block.runs[i].value)
    for j in range(block.width):
        if block.sensors[j].kind == FACTORED and block.start == 0:
            widen(t, j, column(numbers, FIRST)[block.sensors[j].index])
        if block.sensors[j].kind == FACTORED and block.stop == block.n_rows:
            widen(t, j, column(numbers, LAST)[block.sensors[j].index])
    return table, factor


cdef void put_sparse(MixedRows block, Matrix q) noexcept nogil:
    """Sets the sparse terms of these rows, whose other terms `q` has."""
    cdef int j, start
    for j in range(block.n_sparse):
        fill(column(q, j), q.rows, 0)
    column(q, block.n_patches)[0] = block.start == 0 and block.special[0]
    column(q, block.n_patches + 1)[q.rows - 1] = block.stop == block.n_rows and block.special[0]
    for j in range(block.n_runs):
        block.put_patch(block.runs + j, block.start, q, &start)


cdef Matrix fold(MixedRows block, cnp.ndarray terms, double *mean) except *:
    """A short F for which F'F is the scatter of the terms, which are overwritten.

    All but the sparse terms must be centred. This sets the `mean` of those.

    Special rows go into it as they are, because sparse terms are often proportional, and Cholesky would fail. In
    the other rows each sparse term is just its negated mean, so one column of ones stands for them all.
    """
    cdef Matrix a = view(terms)
    cdef int *places = <int *> block.allocate(a.rows * sizeof(int))
    cdef int i, j, count = 0, ones = block.n_sparse - 1
    for i in range(a.rows):
        if block.special[block.start + i]:
            places[count] = i
            count += 1
    cdef Matrix out = block.matrix(count + a.columns, a.columns)
    for j in range(a.columns):
        for i in range(count):
            column(out, j)[i] = column(a, j)[places[i]]
        if j < block.n_sparse:
            mean[j] = 0
            for i in range(count):
                mean[j] += column(out, j)[i] / a.rows
            zs_subtract(column(out, j), count, mean[j], column(out, j))
        if j == ones:
            fill(column(a, j), a.rows, block.counts[FACTORED] > 0)
        for i in range(count if j >= ones else 0):
            column(a, j)[places[i]] = 0
    folded = triangular(terms[:, ones:])
    cdef Matrix r = view(folded)
    for j in range(a.columns):
        for i in range(r.rows):
            column(out, j)[count + i] = column(r, j - ones)[i] if j > ones else -mean[j] * column(r, 0)[i]
    return some_rows(out, 0, count + r.rows)


cdef void weigh(MixedRows block, Matrix terms, Matrix out) noexcept:
    """out = terms @ weights'. Most of `terms` is a triangle, so each band of rows skips its leading zeros."""
    cdef Matrix band, weights = block.weights
    cdef int row = 0, skipped, height = SKINNY if terms.columns > SKINNY else terms.rows
    while row < terms.rows:
        band, skipped = some_rows(terms, row, min(height, terms.rows - row)), 0
        while skipped < band.columns - 1 and not zs_count_beyond(column(band, skipped), band.rows, 0):
            skipped += 1
        product(from_column(band, skipped), from_column(weights, skipped), True, NULL,
                some_rows(out, row, band.rows))
        row += height


cdef inline Matrix from_column(Matrix a, int first) noexcept nogil:
    return Matrix(column(a, first), a.rows, a.columns - first, a.stride)


cdef inline void widen(Matrix table, int sensor, double value) noexcept:
    column(table, LOW)[sensor] = fmin(column(table, LOW)[sensor], value)
    column(table, HIGH)[sensor] = fmax(column(table, HIGH)[sensor], value)
