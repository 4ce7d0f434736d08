from scipy.linalg.cython_blas cimport dnrm2

from blas cimport Matrix, column


cdef extern from "reflections.h" nogil:
    double zs_quick_norm(const double *x, int n)


cdef inline double column_norm(Matrix a, int j) noexcept nogil:
    """The 2-norm of a column, computed without overflow or underflow."""
    cdef int one = 1
    return zs_quick_norm(column(a, j), a.rows) or dnrm2(&a.rows, column(a, j), &one)
