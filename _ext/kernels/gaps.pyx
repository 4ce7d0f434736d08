"""Fills and counts a block's gaps. Its rows are column-major, and a mask of its gaps has a row for each sensor."""

cimport numpy as cnp
from libc.math cimport NAN, fabs, isnan
from libc.stdint cimport uint8_t
from libc.string cimport memset

from blas cimport Matrix, column, vector, view
from vector_loops cimport zs_count_beyond

cnp.import_array()

cdef int STRETCH = 64  # rows. Most stretches have no gap, which a vectorised loop sees quickly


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
    cdef int i, stop, start = 0, first = 0
    if (carried_from == 0 or isnan(carried)) and zs_count_beyond(x, n, limit) == n:  # a silent sensor, held throughout
        for i in range(n):
            x[i] = carried
        memset(marks, True, n)
        return
    while first < n and not fabs(x[first]) <= limit:
        first += 1
    cdef double opening = x[first] if first < n else carried if carried_from < n else NAN
    while start < n:
        stop = min(start + STRETCH, n)
        if zs_count_beyond(x + start, stop - start, limit):
            for i in range(start, stop):
                if not fabs(x[i]) <= limit:
                    if i == carried_from and i < first and not isnan(carried):
                        x[i] = carried
                    else:
                        x[i] = x[i - 1] if i else opening
                    marks[i] = True
        start = stop


def count_gaps(cnp.ndarray gaps not None, Py_ssize_t start, Py_ssize_t stop):
    """How many gaps each sensor has in the rows `start` to `stop`, from a mask such as `fill_gaps` gives."""
    if cnp.PyArray_TYPE(gaps) != cnp.NPY_BOOL or gaps.ndim != 2:
        raise TypeError("need a matrix of bool")
    if not 0 <= start <= stop <= gaps.shape[1]:
        raise IndexError("the rows are outside the block")
    gaps, counts = cnp.PyArray_GETCONTIGUOUS(gaps), vector(gaps.shape[0])
    cdef double *out = view(counts).data
    cdef const uint8_t *marks
    cdef Py_ssize_t i, j
    cdef int count
    for j in range(gaps.shape[0]):
        count, marks = 0, <const uint8_t *> gaps.data + j * gaps.shape[1]
        for i in range(start, stop):
            count += marks[i]
        out[j] = count
    return counts
