# Partial-SVD: the summary of some rows of a mixed block, from their terms. Part of mixed_rows.pyx.
#
# The terms' scatter is F'F. Special rows go into F as they are, because sparse terms are often proportional, and
# Cholesky would fail. The other, *plain*, rows are folded into a triangle. In those each sparse term is just its
# negated mean, so one column of ones stands for them all.

from libc.stdint cimport int16_t, int64_t

from blas cimport copy
from cholesky cimport checked_cholesky, is_worth_gram
from flat_columns cimport clear_if_flat


cdef extern from "whole_scores.h" nogil:
    const uint8_t *zs_unpack_short_tile(
        const uint8_t *data, const uint8_t *end, int rows, int columns, int16_t *tile, size_t stride
    )
    void zs_add_short_gram(const int16_t *a, size_t stride, int rows, int columns, int64_t *out)


cdef int MOST_WHOLE_ROWS = 2 ** 20  # so that the count times a sum of the scores' products fits 64 bits


# What F is made from. The dense terms are the scores and the coded sensors.
cdef struct Folded:
    int *special_rows  # their places in the block
    Matrix special  # their terms. Only the dense ones are set at first, and none is centred
    Matrix plain  # the triangle of a column of ones and the centred dense terms
    Matrix table  # each dense term's mean, and a coded one's limits


def summarise(MixedRows block not None):
    """The rows' summary table, and a matrix F for which F'F is their scatter.

    The table counts every value as observed. A factored sensor's limits may be those of the whole block.
    """
    block.load()
    cdef Folded folded
    cdef int n_special = find_special_rows(block, &folded)
    cdef int n_plain = block.stop - block.start if is_left_unfolded(block) else 1 + block.n_terms - block.n_sparse
    cdef Matrix terms = block.matrix(n_special + n_plain, block.n_terms)
    folded.special, folded.table = some_rows(terms, 0, n_special), block.matrix(block.n_terms, TABLE_COLUMNS)
    if not fold_whole_scores(block, &folded):
        fold_dense_terms(block, &folded)
    put_sparse(block, &folded)
    return table_of_sensors(block, folded.table), factor_of_sensors(block, stacked(block, &folded, terms))


cdef int find_special_rows(MixedRows block, Folded *folded) except -1:
    """Lists them, and returns their number."""
    cdef int count = 0, row = block.start
    cdef uint8_t *found
    folded.special_rows = <int *> block.allocate((block.stop - block.start) * sizeof(int))
    while (found := <uint8_t *> memchr(block.special + row, True, block.stop - row)) != NULL:
        folded.special_rows[count] = found - block.special
        row, count = folded.special_rows[count] + 1, count + 1
    return count


cdef cnp.ndarray table_of_sensors(MixedRows block, Matrix of_terms):
    table = zeros(block.width, TABLE_COLUMNS)
    cdef Matrix t = view(table), numbers = block.numbers, shifts = block.matrix(block.weights.rows, 1)
    cdef double *mean = column(of_terms, MEAN)
    cdef double centre, low, high
    cdef int i, j, index, term, n = block.stop - block.start
    if shifts.rows:
        product(block.weights, Matrix(mean + block.n_patches, block.weights.columns, 1, of_terms.stride), False, NULL,
                shifts)
    for j in range(block.width):
        index, term = block.sensors[j].index, block.sensors[j].term
        if block.sensors[j].kind == CONSTANT:
            centre = low = high = block.constants[index]
        elif block.sensors[j].kind == CODED:
            centre, low, high = 0, column(of_terms, LOW)[term], column(of_terms, HIGH)[term]
        else:
            centre = shifts.data[index] + column(numbers, OFFSET)[index]
            low, high = column(numbers, MINIMUM)[index], column(numbers, MAXIMUM)[index]
            column(t, LOSS)[j] = fmin(column(numbers, LOST)[index], column(numbers, PEAK)[index] * sqrt(n))
        if term >= 0:
            centre += mean[term]
        column(t, MEAN)[j], column(t, LOW)[j], column(t, HIGH)[j] = centre, low, high
        column(t, OBSERVED)[j] = 0 if isnan(centre) else n
        if block.sensors[j].kind == FACTORED and block.start == 0:
            widen(t, j, column(numbers, FIRST)[index])
        if block.sensors[j].kind == FACTORED and block.stop == block.n_rows:
            widen(t, j, column(numbers, LAST)[index])
    for i in range(block.n_runs):
        widen(t, block.runs[i].sensor, block.runs[i].value)
    return table


cdef cnp.ndarray factor_of_sensors(MixedRows block, Matrix of_terms):
    factor = zeros(of_terms.rows, block.width)
    cdef Matrix f = view(factor), mixed = block.matrix(f.rows, block.weights.rows)
    cdef Sensor sensor
    cdef int i, j
    if mixed.columns:
        weigh(block, Matrix(column(of_terms, block.n_patches), f.rows, block.weights.columns, of_terms.stride), mixed)
    for j in range(block.width):
        sensor = block.sensors[j]
        if sensor.kind == FACTORED:
            memcpy(column(f, j), column(mixed, sensor.index), f.rows * sizeof(double))
        if sensor.term >= 0:
            for i in range(f.rows):
                column(f, j)[i] += column(of_terms, sensor.term)[i]
        elif sensor.kind == FACTORED and 0 < block.start and block.stop < block.n_rows:  # so all come from scores
            clear_if_flat(f, j, column(block.numbers, UNIT)[sensor.index])
    return factor


cdef bint is_left_unfolded(MixedRows block) noexcept:
    """Whether the plain rows go into F as they are, because their triangle would be nearly as tall.

    Coded sensors that seldom change are close to dependent in one block, so that only the slow QR could fold them.
    `merge` folds several blocks' rows together, which is far better conditioned.
    """
    cdef int n_coded = block.counts[CODED]
    return n_coded > max(<int> SKINNY, 4 * block.rank) and block.stop - block.start <= 2 * n_coded


cdef bint fold_whole_scores(MixedRows block, Folded *folded) except -1:
    """Does the work of `fold_dense_terms` in integers, and says whether it could. That is several times quicker."""
    cdef int i, j, n = block.stop - block.start, n_plain = n - folded.special.rows, width = 1 + block.rank
    if block.counts[CODED] or n > MOST_WHOLE_ROWS or not is_worth_gram(n_plain, block.rank):
        return False
    cdef int64_t *sums = plain_sums(block, folded)
    if not sums:
        return False
    cdef Matrix plain = block.matrix(width, width)
    cdef int64_t *products
    cdef double *mean = column(folded.table, MEAN) + block.n_sparse - 1
    cdef double total
    memset(plain.data, 0, <size_t> plain.stride * width * sizeof(double))
    plain.data[0] = sqrt(n_plain)
    for j in range(1, width):
        products = sums + <size_t> j * width  # with the ones, which is its sum, and then with the scores before it
        total = products[0]
        for i in range(folded.special.rows):
            total += column(folded.special, block.n_sparse + j - 1)[i]
        mean[j] = total / n
        column(plain, j)[0] = (products[0] * n - <int64_t> total * n_plain) / (n * sqrt(n_plain))
        for i in range(1, j + 1):
            column(plain, j)[i] = (products[i] * n_plain - products[0] * sums[<size_t> i * width]) / <double> n_plain
    folded.plain = plain
    return checked_cholesky(from_column(some_rows(plain, 1, block.rank), 1), block.matrix(block.rank, width))


cdef int64_t *plain_sums(MixedRows block, Folded *folded) except? NULL:
    """The Gram matrix of a column of ones and the scores, over the plain rows. It also sets the special rows' scores.

    NULL if the scores are too large for 16 bits, or malformed.
    """
    cdef int first = block.start // ZS_TILE * ZS_TILE, height = block.n_tiles() * ZS_TILE - first
    cdef int i, j, row, width = 1 + block.rank
    cdef size_t stride = height | ZS_TILE  # an odd number of cache lines
    cdef int16_t *scores = <int16_t *> block.allocate(stride * width * sizeof(int16_t))
    cdef const uint8_t *tile = block.scores
    for i in range(block.n_tiles()):
        row = i * ZS_TILE
        tile = zs_unpack_short_tile(tile, block.scores_end, min(<int> ZS_TILE, block.n_rows - row), block.rank,
                                    scores + stride + row - first if row >= first else NULL, stride)
        if not tile:
            return NULL
    for i in range(height):
        scores[i] = 1
    cdef int16_t *values
    for j in range(width):
        values = scores + j * stride
        memset(values, 0, (block.start - first) * sizeof(int16_t))
        memset(values + block.stop - first, 0, (first + height - block.stop) * sizeof(int16_t))
        for i in range(folded.special.rows):
            row = folded.special_rows[i]
            if j:
                column(folded.special, block.n_sparse + j - 1)[i] = values[row - first] * (0 < row < block.n_rows - 1)
            values[row - first] = 0
    cdef size_t n_bytes = <size_t> width * width * sizeof(int64_t)
    cdef int64_t *sums = <int64_t *> memset(block.allocate(n_bytes), 0, n_bytes)
    with nogil:
        zs_add_short_gram(scores, stride, height, width, sums)
    return sums


cdef int fold_dense_terms(MixedRows block, Folded *folded) except -1:
    """Sets all of `folded` but the sparse terms."""
    cdef int i, j, tile, first = block.start // ZS_TILE, n = block.stop - block.start, ones = block.n_sparse - 1
    tiles = aligned((block.n_tiles() - first) * ZS_TILE, block.n_terms)
    cdef Matrix whole = view(tiles), stats = folded.table
    for tile in range(block.n_tiles()):
        block.read_dense(tile, some_rows(whole, max(tile - first, 0) * ZS_TILE, ZS_TILE), NULL)
    terms = tiles[block.start - first * ZS_TILE:block.stop - first * ZS_TILE]
    cdef Matrix a = view(terms)
    cdef double *mean = column(stats, MEAN)
    fill(column(a, ones), n, block.counts[FACTORED] > 0)
    for j in range(block.n_sparse, a.columns):
        for i in range(folded.special.rows):
            column(folded.special, j)[i] = column(a, j)[folded.special_rows[i] - block.start]
        mean[j] = zs_mean_and_extent(column(a, j), n, column(stats, LOW) + j, column(stats, HIGH) + j)
        zs_subtract(column(a, j), n, mean[j], column(a, j))
    for j in range(ones, a.columns):
        for i in range(folded.special.rows):
            column(a, j)[folded.special_rows[i] - block.start] = 0
    triangle = terms[:, ones:] if is_left_unfolded(block) else triangular(terms[:, ones:])
    cdef Matrix r = view(triangle)
    folded.plain = block.matrix(r.rows, r.columns)
    copy(r, folded.plain)
    return 0


cdef void put_sparse(MixedRows block, Folded *folded) noexcept:
    """Sets the special rows' sparse terms, and their means over all the rows."""
    cdef Matrix q = folded.special
    cdef double *mean = column(folded.table, MEAN)
    cdef int i, j, place, start
    cdef Run *run
    for j in range(block.n_sparse):
        fill(column(q, j), q.rows, 0)
    if q.rows:
        column(q, block.n_patches)[0] = block.start == 0
        column(q, block.n_patches + 1)[q.rows - 1] = block.stop == block.n_rows
    for j in range(block.n_runs):
        run = block.runs + j
        place = place_of(run.start, folded.special_rows, q.rows)
        block.put_patch(run, run.start, some_rows(q, place, run.stop - run.start), &start)
    for j in range(block.n_sparse):
        mean[j] = 0
        for i in range(q.rows):
            mean[j] += column(q, j)[i] / (block.stop - block.start)


cdef int place_of(int row, const int *rows, int count) noexcept:
    """Where `row` is among the ascending `rows`."""
    cdef int low = 0, high = count - 1
    while low < high:
        if rows[(low + high) // 2] < row:
            low = (low + high) // 2 + 1
        else:
            high = (low + high) // 2
    return low


cdef Matrix stacked(MixedRows block, Folded *folded, Matrix out) noexcept:
    """F, in `out`, which begins with the special rows. It centres those, and puts the triangle below them."""
    cdef Matrix plain = folded.plain
    cdef double *mean = column(folded.table, MEAN)
    cdef double *below
    cdef int i, j, n_special = folded.special.rows, ones = block.n_sparse - 1
    for j in range(out.columns):
        for i in range(n_special):
            column(out, j)[i] -= mean[j]
        below = column(out, j) + n_special
        if j > ones:
            memcpy(below, column(plain, j - ones), plain.rows * sizeof(double))
        else:
            for i in range(plain.rows):
                below[i] = -mean[j] * plain.data[i]
    return some_rows(out, 0, n_special + plain.rows)


cdef void weigh(MixedRows block, Matrix terms, Matrix out) noexcept:
    """out = terms @ weights'. Most of `terms` is a triangle, so each band of rows skips its leading zeros."""
    cdef Matrix band, weights = block.weights
    cdef int row = 0, skipped, height = SKINNY if terms.columns > SKINNY else 12
    while row < terms.rows:
        band, skipped = some_rows(terms, row, height if terms.rows - row >= height + 4 else terms.rows - row), 0
        while skipped < band.columns - 1 and not zs_count_beyond(column(band, skipped), band.rows, 0):
            skipped += 1
        product(from_column(band, skipped), from_column(weights, skipped), True, NULL,
                some_rows(out, row, band.rows))
        row += band.rows


cdef inline void widen(Matrix table, int sensor, double value) noexcept:
    column(table, LOW)[sensor] = fmin(column(table, LOW)[sensor], value)
    column(table, HIGH)[sensor] = fmax(column(table, HIGH)[sensor], value)
