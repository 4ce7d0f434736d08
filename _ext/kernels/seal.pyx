"""Packs the parts of a sealed block's record. Matrices are column-major."""

cimport numpy as cnp

from blas cimport Matrix, column, copy, empty, shaped, view
from packing cimport packed
from sensor_kinds cimport FACTORED
from summary_table cimport HIGH, LOW, TABLE_COLUMNS

cnp.import_array()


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
