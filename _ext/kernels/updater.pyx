"""The updater: folds rows, and summaries of rows, into one triangular factor.

A summary is (number of rows, table, factor). The table has a row for each sensor and the columns that
summary_table.pxd lists. The factor R is upper trapezoidal, and R'R is the scatter of the rows about their mean.
Matrices are float64 and column-major, and no input is overwritten.
"""

cimport numpy as cnp
from libc.math cimport NAN, fmax, fmin, hypot, isnan, sqrt
from libc.string cimport memset

from blas cimport Matrix, aligned, column, copy, shaped, some_rows, vector, view, zeros
from summary_table cimport HIGH, LOSS, LOW, MEAN, OBSERVED, TABLE_COLUMNS
from vector_loops cimport zs_mean_and_extent, zs_subtract

from .linalg import triangular

cnp.import_array()

# Factors are stacked up to about this many rows before they are folded, which bounds the memory of a merge.
cdef int STACK_ROWS = 2048


def centre(cnp.ndarray rows):
    """The summary table of n x c rows, and the rows minus their mean. Raises ValueError if there are no rows.

    Gaps must have been filled. A column that starts with NaN is an absent sensor, and its centred values are zeros.
    """
    cdef Matrix x = view(rows)
    if not x.rows:
        raise ValueError("no rows")
    table, centred = zeros(x.columns, TABLE_COLUMNS), aligned(x.rows, x.columns)
    cdef Matrix t = view(table), out = view(centred)
    cdef int j
    with nogil:
        for j in range(x.columns):
            if isnan(column(x, j)[0]):
                column(t, MEAN)[j] = column(t, LOW)[j] = column(t, HIGH)[j] = NAN
                memset(column(out, j), 0, x.rows * sizeof(double))
            else:
                column(t, MEAN)[j] = zs_mean_and_extent(column(x, j), x.rows, column(t, LOW) + j, column(t, HIGH) + j)
                column(t, OBSERVED)[j] = x.rows
                zs_subtract(column(x, j), x.rows, column(t, MEAN)[j], column(out, j))
    return table, centred


def merge(list summaries, int width):
    """The count, table and factor of the rows of several summaries together.

    The scatter about the joint mean m is that of each part about its own mean, plus n (mean - m)'(mean - m) for each
    part (Chan, Golub and LeVeque). Where a part lacks a sensor, the sensor takes m there and so adds nothing.
    """
    total, table = merge_tables(summaries, width)
    cdef double *joint_mean = column(view(table), MEAN)
    cdef double *mean
    cdef Matrix part, target
    cdef int j, used = 0, tallest = 0, needed = 0
    for _, _, factor in summaries:
        tallest = max(tallest, view(factor).rows + 1)
        needed += view(factor).rows + 1
    stacked = aligned(min(needed, width + max(tallest, STACK_ROWS)), width)
    cdef Matrix stack = view(stacked)
    cdef double weight
    for count, part_table, factor in summaries:
        part = view(factor)
        mean = column(shaped(part_table, part.columns, TABLE_COLUMNS), MEAN)
        if used + part.rows + 1 > stack.rows:
            folded = triangular(stacked[:used])
            copy(view(folded), stack)
            used = view(folded).rows
        target = some_rows(stack, used, part.rows + 1)
        copy(part, target)
        weight = sqrt(count)
        for j in range(part.columns):
            column(target, j)[part.rows] = 0 if isnan(mean[j]) else weight * (mean[j] - joint_mean[j])
        for j in range(part.columns, width):
            memset(column(target, j), 0, target.rows * sizeof(double))
        used += target.rows
    return total, table, triangular(stacked[:used])


cdef tuple merge_tables(list summaries, int width):
    """The number of rows and the table of several summaries together."""
    table, counted = zeros(width, TABLE_COLUMNS), vector(width)
    cdef Matrix t = view(table), part
    cdef double *present = view(counted).data
    cdef double *mean = column(t, MEAN)
    cdef long long count, total = 0
    cdef int j
    for j in range(width):
        column(t, LOW)[j] = column(t, HIGH)[j] = NAN
    for count, part_table, _ in summaries:
        part = view(part_table)
        if part.rows > width or part.columns != TABLE_COLUMNS:
            raise ValueError("a summary does not fit")
        total += count
        for j in range(part.rows):
            if isnan(column(part, MEAN)[j]):
                continue
            present[j] += count
            mean[j] += (column(part, MEAN)[j] - mean[j]) * (count / present[j])  # equal means stay exactly equal
            column(t, LOW)[j] = fmin(column(t, LOW)[j], column(part, LOW)[j])
            column(t, HIGH)[j] = fmax(column(t, HIGH)[j], column(part, HIGH)[j])
            column(t, OBSERVED)[j] += column(part, OBSERVED)[j]
            if column(part, LOSS)[j]:
                column(t, LOSS)[j] = hypot(column(t, LOSS)[j], column(part, LOSS)[j])
    for j in range(width):
        if present[j]:
            column(t, LOSS)[j] *= sqrt(total / present[j])  # the error of the mean recurs in each row that takes it
        else:
            mean[j] = NAN
    return total, table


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
