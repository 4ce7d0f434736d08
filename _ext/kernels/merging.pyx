"""Merges summaries of rows into one.

A summary is (number of rows, table, factor). The table has a row for each sensor and the columns that
summary_table.pxd lists. For the factor F, F'F is the scatter of the rows about their mean. Matrices are float64 and
column-major, and no input is overwritten.
"""

cimport numpy as cnp
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport NAN, hypot, isnan, sqrt
from libc.string cimport memset

from blas cimport SKINNY, Matrix, add_gram, aligned, column, copy, empty, some_rows, vector, view, zeros
from cholesky cimport checked_cholesky, is_safe_square, is_worth_gram
from summary_table cimport HIGH, LOSS, LOW, MEAN, OBSERVED, TABLE_COLUMNS
from vector_loops cimport zs_count_beyond

from .linalg import triangular

cnp.import_array()


cdef extern from "triangles.h" nogil:
    enum:
        ZS_TRIANGLES_TOGETHER
    bint zs_is_triangle(const double *r, int n)
    void zs_add_triangles(const double **triangles, int count, int n, double *out, size_t out_stride)


# Factors are stacked up to about this many rows before they are folded, which bounds the memory of a merge.
cdef int STACK_ROWS = 2048


cdef struct Addend:
    long long n_rows
    Matrix table, factor


def merge(list summaries, int width):
    """The count, table and upper trapezoidal factor of the rows of several summaries together.

    The scatter about the joint mean m is that of each part about its own mean, plus n (mean - m)'(mean - m) for each
    part (Chan, Golub and LeVeque). Where a part lacks a sensor, the sensor takes m there and so adds nothing.
    """
    held = tuple(summaries)  # the arrays must outlive the work that is done without the GIL
    cdef int i, n_tall, count = len(held)
    cdef long long total = 0
    cdef Addend *parts = <Addend *> PyMem_Malloc((count + 1) * sizeof(Addend))
    if not parts:
        raise MemoryError
    try:
        for i in range(count):
            summary = held[i]
            parts[i] = Addend(summary[0], view(summary[1]), view(summary[2]))
            if not parts[i].table.rows == parts[i].factor.columns <= width or parts[i].table.columns != TABLE_COLUMNS:
                raise ValueError("a summary does not fit")
            total += parts[i].n_rows
        table, present, shifts = zeros(width, TABLE_COLUMNS), vector(width), zeros(count, width)
        merge_tables(parts, count, total, view(table), view(present).data)
        # The shifts of the means are like one more part's factor.
        parts[count].factor = view(shifts)
        put_shifts(parts, count, column(view(table), MEAN), parts[count].factor)
        n_tall = put_tall_first(parts, count, width) if width > SKINNY else 0
        if n_tall > 2:  # more than the two cut blocks
            # Sensors that drift make the shifts, and the triangles of long ranges, ill-conditioned. Merged apart from
            # those, most of the rows can still go through the Gram matrix.
            folded = merge_factors(parts, n_tall, width)
            parts[n_tall - 1].factor = view(folded)
            return total, table, merge_factors(parts + n_tall - 1, count + 2 - n_tall, width)
        return total, table, merge_factors(parts, count + 1, width)
    finally:
        PyMem_Free(parts)


cdef void merge_tables(Addend *parts, int count, long long total, Matrix t, double *present) noexcept nogil:
    """`t` and `present`, which counts the rows that have each sensor, must hold zeros."""
    cdef double *mean = column(t, MEAN)
    cdef double *low = column(t, LOW)
    cdef double *high = column(t, HIGH)
    cdef Matrix part
    cdef double n_rows
    cdef int i, j
    for j in range(t.rows):
        low[j] = high[j] = NAN
    for i in range(count):
        part, n_rows = parts[i].table, parts[i].n_rows
        for j in range(part.rows):
            if isnan(column(part, MEAN)[j]):
                continue
            present[j] += n_rows
            mean[j] += (column(part, MEAN)[j] - mean[j]) * (n_rows / present[j])  # equal means stay exactly equal
            low[j] = low[j] if low[j] < column(part, LOW)[j] else column(part, LOW)[j]
            high[j] = high[j] if high[j] > column(part, HIGH)[j] else column(part, HIGH)[j]
            column(t, OBSERVED)[j] += column(part, OBSERVED)[j]
            if column(part, LOSS)[j]:
                column(t, LOSS)[j] = hypot(column(t, LOSS)[j], column(part, LOSS)[j])
    for j in range(t.rows):
        if present[j]:
            column(t, LOSS)[j] *= sqrt(total / present[j])  # the error of the mean recurs in each row that takes it
        else:
            mean[j] = NAN


cdef void put_shifts(Addend *parts, int count, double *joint_mean, Matrix shifts) noexcept nogil:
    """Sets a row for each part to sqrt(n) (mean - m). `shifts` must hold zeros."""
    cdef double *mean
    cdef double weight
    cdef int i, j
    for i in range(count):
        mean, weight = column(parts[i].table, MEAN), sqrt(parts[i].n_rows)
        for j in range(parts[i].table.rows):
            if not isnan(mean[j]):
                column(shifts, j)[i] = weight * (mean[j] - joint_mean[j])


cdef int put_tall_first(Addend *parts, int count, int width) noexcept:
    """Moves the parts whose factors are taller than a triangle to the front, and says how many they are."""
    cdef int i, n_tall = 0
    for i in range(count):
        if parts[i].factor.rows > width:
            parts[i], parts[n_tall] = parts[n_tall], parts[i]
            n_tall += 1
    return n_tall


cdef cnp.ndarray merge_factors(Addend *parts, int count, int width):
    cdef Py_ssize_t height = 0
    cdef int i
    for i in range(count):
        height += parts[i].factor.rows
    # Stacking lets `triangular` leave out a wide stream's constant sensors, which pays if they are many.
    used = range(width) if width <= SKINNY else [i for i in range(width) if moves(parts, count, i)]
    cdef bint try_gram = True
    if is_worth_gram(height, len(used)) and 2 * len(used) > width:
        if (factor := by_gram(parts, count, width, used)) is not None:
            return factor
        try_gram = False
    return by_stacking(parts, count, width, height, try_gram)


cdef bint moves(Addend *parts, int count, int sensor) noexcept nogil:
    """Whether any factor has more than zeros for the sensor."""
    cdef Matrix factor
    cdef int i
    for i in range(count):
        factor = parts[i].factor
        if sensor < factor.columns and zs_count_beyond(column(factor, sensor), factor.rows, 0):
            return True
    return False


cdef cnp.ndarray by_gram(Addend *parts, int count, int width, used):
    """The factor from the sum of the parts' scatters, with a row for each `used` sensor; None if it is not accurate."""
    cdef int j, n_used = len(used)
    scatter, held = zeros(width, width), empty(n_used, n_used + 1)
    cdef Matrix r = view(scatter), scratch = view(held)
    cdef bint is_accurate = True
    with nogil:
        add_scatters(parts, count, r)
        for j in range(width):
            if not is_safe_square(column(r, j)[j]) and moves(parts, count, j):
                is_accurate = False
        if is_accurate and n_used == width:
            is_accurate = checked_cholesky(r, scratch)
    if not is_accurate or n_used == width:
        return scatter if is_accurate else None
    narrow = scatter[used][:, used].copy("F")
    r = view(narrow)
    with nogil:
        is_accurate = checked_cholesky(r, scratch)
    factor = zeros(n_used, width)
    factor[:, used] = narrow  # columns only move right, so it stays upper trapezoidal
    return factor if is_accurate else None


cdef void add_scatters(Addend *parts, int count, Matrix total) noexcept nogil:
    """Adds F'F to the upper triangle of `total`, for each part's factor F."""
    cdef const double *triangles[ZS_TRIANGLES_TOGETHER]
    cdef Matrix f
    cdef int i, n_waiting = 0
    for i in range(count):
        f = parts[i].factor
        if f.rows == f.columns == f.stride == total.rows <= SKINNY and zs_is_triangle(f.data, f.rows):
            triangles[n_waiting] = f.data
            n_waiting += 1
        else:
            add_gram(f, total)
        if n_waiting == ZS_TRIANGLES_TOGETHER or (n_waiting and i == count - 1):
            zs_add_triangles(triangles, n_waiting, total.rows, total.data, total.stride)
            n_waiting = 0


cdef cnp.ndarray by_stacking(Addend *parts, int count, int width, Py_ssize_t height, bint try_gram):
    """The factor of the parts' factors, one below another."""
    cdef int i, j, used = 0, tallest = 0
    for i in range(count):
        tallest = max(tallest, parts[i].factor.rows)
    stacked = aligned(min(height, width + max(tallest, STACK_ROWS)), width)
    cdef Matrix stack = view(stacked), part, target
    for i in range(count):
        part = parts[i].factor
        if used + part.rows > stack.rows:
            folded = triangular(stacked[:used], try_gram)
            copy(view(folded), stack)
            used = view(folded).rows
        target = some_rows(stack, used, part.rows)
        copy(part, target)
        for j in range(part.columns, width):
            memset(column(target, j), 0, target.rows * sizeof(double))
        used += target.rows
    return triangular(stacked[:used], try_gram)


def lack_the_same_sensors(list summaries):
    """Whether the same sensors are absent from every summary. A sensor beyond a summary's width is absent from it."""
    cdef Matrix first = view(summaries[0][1]), other
    cdef int j
    for summary in summaries:
        other = view(summary[1])
        for j in range(max(first.rows, other.rows)):
            if lacks(first, j) != lacks(other, j):
                return False
    return True


cdef inline bint lacks(Matrix table, int sensor) noexcept:
    return sensor >= table.rows or isnan(column(table, MEAN)[sensor])
