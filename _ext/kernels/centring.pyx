"""Centres rows, and makes their summary's table, whose columns summary_table.pxd lists.

Matrices are float64 and column-major, and no input is overwritten.
"""

cimport numpy as cnp
from libc.math cimport NAN, isnan
from libc.string cimport memset

from blas cimport Matrix, aligned, column, view, zeros
from summary_table cimport HIGH, LOW, MEAN, OBSERVED, TABLE_COLUMNS
from vector_loops cimport zs_mean_and_extent, zs_subtract

cnp.import_array()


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
