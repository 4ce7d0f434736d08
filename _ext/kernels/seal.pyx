"""Steps in sealing a block: fill and count its gaps, and pack integers. Matrices are column-major."""

cimport numpy as cnp
from libc.math cimport NAN, fabs, isnan
from libc.stdint cimport uint8_t
from libc.string cimport memset

from blas cimport Matrix, column, copy, empty, shaped, view
from packing cimport packed
from sensor_kinds cimport FACTORED
from summary_table cimport HIGH, LOW, TABLE_COLUMNS
from vector_loops cimport zs_count_beyond

cnp.import_array()


def fill_gaps(cnp.ndarray rows, double limit, cnp.ndarray carried, int carried_from):
    """Overwrites the gaps in `rows`: values that are NaN, or larger in size than `limit`.

    Returns a boolean mask of the gaps, sensors x rows, or None if there were none. A gap takes the value before it.
    Without one it takes the sensor's entry in `carried` (only from row `carried_from` on), or else the column's first
    value. A sensor that has none of these becomes all NaN.
    """
    cdef Matrix x = view(rows), carry = view(carried)
    cdef cnp.npy_intp[2] shape = [x.columns, x.rows]
    cdef int j
    for j in range(x.columns):
        if zs_count_beyond(column(x, j), x.rows, limit):
            break
    else:
        return None
    gaps = cnp.PyArray_ZEROS(2, shape, cnp.NPY_BOOL, False)
    cdef uint8_t *marks = <uint8_t *> cnp.PyArray_DATA(gaps)
    with nogil:
        for j in range(j, x.columns):
            fill_column(column(x, j), x.rows, limit, carry.data[j] if j < carry.rows else NAN, carried_from,
                        marks + <Py_ssize_t> j * x.rows)
    return gaps


cdef void fill_column(double *x, int n, double limit, double carried, int carried_from, uint8_t *marks) noexcept nogil:
    cdef int i, first = 0
    if (carried_from == 0 or isnan(carried)) and zs_count_beyond(x, n, limit) == n:  # a silent sensor, held throughout
        for i in range(n):
            x[i] = carried
        memset(marks, True, n)
        return
    while first < n and not fabs(x[first]) <= limit:
        first += 1
    cdef double value = x[first] if first < n else carried if carried_from < n else NAN
    for i in range(n):
        if fabs(x[i]) <= limit:
            value = x[i]
            continue
        if i == carried_from and i < first and not isnan(carried):
            value = carried
        x[i] = value
        marks[i] = True


def count_gaps(const cnp.npy_bool[:, ::1] gaps not None, Py_ssize_t start, Py_ssize_t stop):
    """How many gaps each sensor has in the rows `start` to `stop`, from a mask such as `fill_gaps` gives."""
    if not 0 <= start <= stop <= gaps.shape[1]:
        raise IndexError("the rows are outside the block")
    counts = empty(gaps.shape[0], 1)
    cdef Matrix out = view(counts)
    cdef Py_ssize_t i, j
    cdef int count
    for j in range(gaps.shape[0]):
        count = 0
        for i in range(start, stop):
            count += gaps[j, i]
        out.data[j] = count
    return counts[:, 0]


def pack(cnp.ndarray integers):
    """Whole numbers, held as float64, as bytes in the format of c/bitpack.h. Raises OverflowError beyond 2^46."""
    return packed(view(integers))


def pack_factored(cnp.ndarray rows, bytes kinds not None, cnp.ndarray per_sensor, cnp.ndarray table, cnp.ndarray runs):
    """What a mixed block's record has of its factored sensors: their eight columns, their runs' values, and RUNS.

    `per_sensor` is from `compress`, and `table` and `runs` are from `screen`.
    """
    cdef int j, done = 0, n_factored = kinds.count(FACTORED)
    cdef Matrix x = shaped(rows, max(len(rows), 1), len(kinds)), t = shaped(table, n_factored, TABLE_COLUMNS)
    cdef Matrix exact = shaped(runs, len(runs), 4)
    columns = empty(n_factored, 8)
    cdef Matrix out = view(columns)
    copy(shaped(per_sensor, n_factored, 4), out)
    for j in range(x.columns):
        if (<const char *> kinds)[j] == FACTORED:
            column(out, 4)[done], column(out, 5)[done] = column(t, LOW)[done], column(t, HIGH)[done]
            column(out, 6)[done], column(out, 7)[done] = column(x, j)[0], column(x, j)[x.rows - 1]
            done += 1
    places = packed(Matrix(exact.data, exact.rows, 3, exact.stride))
    return (<char *> out.data)[:64 * n_factored], (<char *> column(exact, 3))[:8 * <Py_ssize_t> exact.rows], places
