"""Raw rows on their way into a block: their times looked over, and pieces of them put one below another.

A piece is (times, values, columns): the stream's columns that the values fill are a slice from 0, or their numbers.
"""

cimport numpy as cnp
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport NAN
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from blas cimport Matrix, aligned, view
from loops cimport zs_transpose

cnp.import_array()


cdef struct Grid:  # numbers of 8 bytes, and how many of them lie between neighbours
    double *data
    Py_ssize_t down
    Py_ssize_t across


def extent(cnp.ndarray times):
    """The earliest and the latest."""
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
    """The one step between sorted times, or None if there are several."""
    cdef Py_ssize_t i, n = cnp.PyArray_SIZE(times), step
    cdef uint64_t *time = <uint64_t *> int64s(times, &step)  # a step can be beyond int64
    for i in range(2, n):
        if time[i * step] - time[(i - 1) * step] != time[step] - time[0]:
            return None
    return time[step] - time[0] if n > 1 else 0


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
    """The times, and the rows stored by columns, with NaN for the sensors that a piece does not have."""
    cdef cnp.npy_intp n_rows = count_rows(pieces)
    times, values = cnp.PyArray_EMPTY(1, &n_rows, cnp.NPY_INT64, False), aligned(n_rows, width)
    cdef Matrix out = view(values)
    put_pieces(pieces, width, Grid(<double *> cnp.PyArray_DATA(times), 1, 0), Grid(out.data, 1, out.stride))
    return times, values


def as_chunk(list pieces, int width):
    """The same as bytes: each row's time, and then its values."""
    chunk = PyBytes_FromStringAndSize(NULL, count_rows(pieces) * (1 + width) * 8)
    cdef double *cells = <double *> <char *> chunk
    put_pieces(pieces, width, Grid(cells, 1 + width, 0), Grid(cells + 1, 1 + width, 1))
    return chunk


cdef int64_t *int64s(cnp.ndarray array, Py_ssize_t *step) except? NULL:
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


cdef put_pieces(list pieces, int width, Grid clock, Grid out):
    cdef cnp.ndarray times, values
    cdef Py_ssize_t i, j, n, given, step
    cdef int64_t *numbers
    cdef Grid source
    cdef Py_ssize_t n_left = count_rows(pieces)
    cdef bint is_blank = False
    for piece in pieces:
        times, values, columns = piece[0], cnp.PyArray_FROM_OTF(piece[1], cnp.NPY_DOUBLE, cnp.NPY_ARRAY_ALIGNED), piece[2]
        if cnp.PyArray_NDIM(values) != 2 or len(values) != len(times) or cnp.PyArray_DIM(values, 1) > width:
            raise ValueError("the rows do not fit their times or their stream")
        n, given = len(times), cnp.PyArray_DIM(values, 1)
        source = Grid(
            <double *> cnp.PyArray_DATA(values), cnp.PyArray_STRIDE(values, 0) // 8, cnp.PyArray_STRIDE(values, 1) // 8
        )
        numbers = int64s(times, &step)
        for i in range(n):
            memcpy(clock.data + i * clock.down, numbers + i * step, 8)
        if given < width and not is_blank:  # once for all the rest, which is far quicker than a row at a time
            blank(out, n_left, width)
            is_blank = True
        n_left -= n
        if type(columns) is slice:
            put_cells(source, n, given, out)
        elif len(columns) == given:
            numbers = int64s(columns, &step)
            for j in range(given):
                if not 0 <= numbers[j * step] < width:
                    raise IndexError("a column is outside the stream")
                put_cells(
                    Grid(source.data + j * source.across, source.down, 1), n, 1,
                    Grid(out.data + numbers[j * step] * out.across, out.down, out.across),
                )
        else:
            raise ValueError("the rows do not fit their columns")
        clock.data += n * clock.down
        out.data += n * out.down


cdef void blank(Grid out, Py_ssize_t rows, Py_ssize_t columns) noexcept nogil:
    """Fills a grid with NaN, in the order in which it lies in memory."""
    cdef Py_ssize_t i, j, stride = out.down
    if out.down == 1:
        rows, columns, stride = columns, rows, out.across
    for i in range(rows):
        for j in range(columns):
            out.data[i * stride + j] = NAN


cdef void put_cells(Grid source, Py_ssize_t rows, Py_ssize_t columns, Grid out) noexcept nogil:
    cdef Py_ssize_t i, j
    if source.across == 1 and out.down == 1:
        zs_transpose(source.data, source.down, rows, columns, out.data, out.across)
    elif source.across == 1 and out.across == 1:
        for i in range(rows):
            memcpy(out.data + i * out.down, source.data + i * source.down, columns * 8)
    else:
        for j in range(columns):
            for i in range(rows):
                out.data[i * out.down + j * out.across] = source.data[i * source.down + j * source.across]
