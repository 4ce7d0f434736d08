# The stored values of some rows of a mixed block. Part of mixed_rows.pyx.


def values_of(MixedRows block not None, bint clip, list sensors=None):
    """The rows as stored, with NaN for an absent sensor. `clip` keeps factored sensors within their limits.

    With `sensors`, which must differ from each other, it makes only their columns.
    """
    block.load()
    if block.counts[CODED] == block.width > 0:
        rows = block.decoded[block.start:block.stop]
        return rows if sensors is None else rows[:, sensors]
    cdef int *places = <int *> block.allocate(block.width * sizeof(int))  # each sensor's column, or -1
    cdef int i, j
    for j in range(block.width):
        places[j] = j if sensors is None else -1
    for i, j in enumerate(sensors or ()):
        if not 0 <= j < block.width or places[j] >= 0:
            raise IndexError("a sensor is outside the block, or is asked for twice")
        places[j] = i
    rows = empty(block.stop - block.start, block.width if sensors is None else len(sensors))
    cdef Matrix out = view(rows)
    cdef Sensor sensor
    cdef Run run
    cdef double *values
    if block.counts[FACTORED]:
        put_factored(block, out, places, clip)
    for j in range(block.width):
        if places[j] < 0:
            continue
        sensor, values = block.sensors[j], column(out, places[j])
        if sensor.kind == CODED:
            memcpy(values, column(block.coded, sensor.index) + block.start, out.rows * sizeof(double))
        elif sensor.kind == CONSTANT:
            fill(values, out.rows, block.constants[sensor.index])
        else:
            if block.start == 0:
                values[0] = column(block.numbers, FIRST)[sensor.index]
            if block.stop == block.n_rows:
                values[out.rows - 1] = column(block.numbers, LAST)[sensor.index]
    for i in range(block.n_runs):
        run = block.runs[i]
        if places[run.sensor] >= 0:
            fill(column(out, places[run.sensor]) + run.start - block.start, run.stop - run.start, run.value)
    return rows


cdef int put_factored(MixedRows block, Matrix out, int *places, bint clip) except -1:
    """Writes what the SVD gives. Whole tiles are multiplied, so that a value's bits never depend on the range."""
    cdef Matrix numbers = block.numbers, q = block.matrix(ZS_TILE, block.rank)
    cdef int i, j, k, tile, index, skipped, row, n, count = 0
    cdef int *wanted = <int *> block.allocate(numbers.rows * sizeof(int))
    for j in range(block.width):
        if block.sensors[j].kind == FACTORED and places[j] >= 0:
            wanted[count] = j
            count += 1
    cdef Matrix made = block.matrix(ZS_TILE, count), weights = block.matrix(count, block.rank)
    for k in range(block.rank):
        for i in range(count):
            column(weights, k)[i] = column(block.weights, EDGES + k)[block.sensors[wanted[i]].index]
    cdef double offset, low, high, value
    cdef double *source
    cdef double *target
    for tile in range(block.n_tiles() if count else 0):
        row = tile * ZS_TILE
        skipped = max(block.start - row, 0)
        n = min(block.stop - row, <int> ZS_TILE) - skipped
        q.rows = made.rows = min(<int> ZS_TILE, block.n_rows - row)
        block.read_scores(tile, q.data if n > 0 else NULL, q.stride)
        if n <= 0:
            continue
        product(q, weights, True, NULL, made)
        for k in range(count):
            j = wanted[k]
            index = block.sensors[j].index
            source, target = column(made, k) + skipped, column(out, places[j]) + row + skipped - block.start
            offset = column(numbers, OFFSET)[index]
            low = column(numbers, MINIMUM)[index] if clip else -INFINITY
            high = column(numbers, MAXIMUM)[index] if clip else INFINITY
            for i in range(n):
                value = source[i] + offset
                value = low if value < low else value
                target[i] = high if value > high else value
    return 0
