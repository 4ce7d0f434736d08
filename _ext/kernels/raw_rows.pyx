"""Raw rows on their way into a block: checks on their times, and the stacking of pieces into one table.

A piece is (times, values, columns). The times are an int64 vector, and the values a matrix in any memory order.
`columns` says which of the stream's columns the values fill: a slice from 0, or an int64 vector of column numbers.
"""

cimport numpy as cnp
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport NAN
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from blas cimport Matrix, aligned, view
from vector_loops cimport zs_transpose

cnp.import_array()


cdef struct Strided:  # a table of 8-byte cells; the strides count cells
    double *data
    Py_ssize_t down
    Py_ssize_t across


def extent(cnp.ndarray times):
    """The earliest and the latest time. Raises ValueError if there are none."""
    cdef Py_ssize_t i, n = cnp.PyArray_SIZE(times), step
    cdef int64_t *time = int64s(times, &step)
    if not n:
        raise ValueError("no times")
    cdef int64_t first = time[0], last = first
    for i in range(n):
        first, last = min(first, time[i * step]), max(last, time[i * step])
    return first, last


def is_sorted(cnp.ndarray times):
    cdef Py_ssize_t i, step
    cdef int64_t *time = int64s(times, &step)
    for i in range(1, cnp.PyArray_SIZE(times)):
        if time[i * step] < time[(i - 1) * step]:
            return False
    return True


def regular_step(cnp.ndarray times):
    """The constant step between sorted times (0 for fewer than two), or None if the steps differ."""
    cdef Py_ssize_t i, stride, n = cnp.PyArray_SIZE(times)
    cdef uint64_t *time = <uint64_t *> int64s(times, &stride)  # a step can be beyond int64
    cdef uint64_t step = time[stride] - time[0] if n > 1 else 0
    for i in range(2, n):
        if time[i * stride] - time[(i - 1) * stride] != step:
            return None
    return step


def regular_times(int64_t first, uint64_t step, cnp.npy_intp count):
    times = cnp.PyArray_EMPTY(1, &count, cnp.NPY_INT64, False)
    cdef uint64_t *time = <uint64_t *> cnp.PyArray_DATA(times)
    cdef uint64_t now = first
    cdef Py_ssize_t i
    for i in range(count):
        time[i] = now
        now += step
    return times


def as_block(list pieces, int width):
    """Stacks the pieces: their times, and a column-major matrix with NaN for the sensors that a piece lacks."""
    cdef cnp.npy_intp n_rows = count_rows(pieces)
    times, values = cnp.PyArray_EMPTY(1, &n_rows, cnp.NPY_INT64, False), aligned(n_rows, width)
    cdef Matrix out = view(values)
    put_pieces(pieces, width, Strided(<double *> cnp.PyArray_DATA(times), 1, 0), Strided(out.data, 1, out.stride))
    return times, values


def as_chunk(list pieces, int width):
    """Like `as_block`, as bytes: for each row an int64 time and then `width` float64 values."""
    chunk = PyBytes_FromStringAndSize(NULL, count_rows(pieces) * (1 + width) * 8)
    cdef double *cells = <double *> <char *> chunk
    put_pieces(pieces, width, Strided(cells, 1 + width, 0), Strided(cells + 1, 1 + width, 1))
    return chunk


cdef int64_t *int64s(cnp.ndarray array, Py_ssize_t *step) except? NULL:
    """A pointer to an int64 vector, whose stride in elements is written to `step`."""
    if not (cnp.PyArray_ISSIGNED(array) and cnp.PyArray_ITEMSIZE(array) == 8 and cnp.PyArray_NDIM(array) == 1
            and cnp.PyArray_ISBEHAVED_RO(array)):
        raise TypeError("need an aligned vector of int64")
    step[0] = cnp.PyArray_STRIDE(array, 0) // 8
    return <int64_t *> cnp.PyArray_DATA(array)


cdef Py_ssize_t count_rows(list pieces) except -1:
    cdef Py_ssize_t total = 0
    for piece in pieces:
        total += len(piece[0])
    return total


cdef put_pieces(list pieces, int width, Strided out_times, Strided out):
    cdef cnp.ndarray times, values
    cdef Py_ssize_t i, j, n, given, step
    cdef int64_t *numbers
    cdef Strided source
    cdef Py_ssize_t n_left = count_rows(pieces)
    cdef bint is_filled = False
    for piece in pieces:
        times, columns = piece[0], piece[2]
        values = cnp.PyArray_FROM_OTF(piece[1], cnp.NPY_DOUBLE, cnp.NPY_ARRAY_ALIGNED)
        if cnp.PyArray_NDIM(values) != 2 or len(values) != len(times) or cnp.PyArray_DIM(values, 1) > width:
            raise ValueError("the rows do not fit their times or their stream")
        n, given = len(times), cnp.PyArray_DIM(values, 1)
        source = Strided(
            <double *> cnp.PyArray_DATA(values), cnp.PyArray_STRIDE(values, 0) // 8, cnp.PyArray_STRIDE(values, 1) // 8
        )
        numbers = int64s(times, &step)
        for i in range(n):
            memcpy(out_times.data + i * out_times.down, numbers + i * step, 8)
        if given < width and not is_filled:  # once for all the rest, which is far quicker than a row at a time
            fill_with_nan(out, n_left, width)
            is_filled = True
        n_left -= n
        if type(columns) is slice:
            put_cells(source, n, given, out)
        elif len(columns) == given:
            numbers = int64s(columns, &step)
            for j in range(given):
                if not 0 <= numbers[j * step] < width:
                    raise IndexError("a column is outside the stream")
                put_cells(
                    Strided(source.data + j * source.across, source.down, 1), n, 1,
                    Strided(out.data + numbers[j * step] * out.across, out.down, out.across),
                )
        else:
            raise ValueError("the rows do not fit their columns")
        out_times.data += n * out_times.down
        out.data += n * out.down


cdef void fill_with_nan(Strided out, Py_ssize_t rows, Py_ssize_t columns) noexcept nogil:
    """Fills a table with NaN, in the order in which it lies in memory."""
    cdef Py_ssize_t i, j, stride = out.down
    if out.down == 1:
        rows, columns, stride = columns, rows, out.across
    for i in range(rows):
        for j in range(columns):
            out.data[i * stride + j] = NAN


cdef void put_cells(Strided source, Py_ssize_t rows, Py_ssize_t columns, Strided out) noexcept nogil:
    cdef Py_ssize_t i, j
    if source.across == 1 and out.down == 1:
        zs_transpose(source.data, source.down, rows, columns, out.data, out.across)
    elif source.down == 1 and out.down == 1:
        for j in range(columns):
            memcpy(out.data + j * out.across, source.data + j * source.across, rows * 8)
    elif source.across == 1 and out.across == 1:
        for i in range(rows):
            memcpy(out.data + i * out.down, source.data + i * source.down, columns * 8)
    else:
        for j in range(columns):
            for i in range(rows):
                out.data[i * out.down + j * out.across] = source.data[i * source.down + j * source.across]
