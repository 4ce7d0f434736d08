# A triangular factor from a Gram matrix. That is four times faster than QR, and is used where it is as accurate.

from libc.math cimport INFINITY, sqrt
from scipy.linalg.cython_lapack cimport dpotrf, dtrtri

from blas cimport SKINNY, Matrix, column, copy


cdef extern from "cholesky.h" nogil:
    double zs_cholesky(int n, double *h, size_t stride)


cdef inline bint is_worth_gram(Py_ssize_t rows, int columns) noexcept nogil:
    """In fewer rows, reflections are as quick."""
    return 4 * rows > (5 if columns <= SKINNY else 4) * columns > 0


cdef inline bint is_safe_square(double square) noexcept nogil:
    """Whether a sum of squares has surely lost nothing to underflow or overflow."""
    return 1e-280 < square < 1e300


cdef inline bint checked_cholesky(Matrix r, Matrix scratch) noexcept nogil:
    """Overwrites the upper triangle of a Gram matrix with its factor. `scratch` is c x (c + 1).

    A column whose square is not safe must be all zeros. Returns False, leaving `r` undefined, unless the factor is
    about as accurate as QR's. It is as if each column were off by about eps * sqrt(trace(H^-1)) of its norm, H being
    the Gram matrix with a unit diagonal. The limit on that trace keeps this near 1e-13.
    """
    cdef int i, j, c = r.columns
    cdef double *inverse_norm = column(scratch, c)
    cdef double *entries
    cdef double scale
    for j in range(c):
        entries = column(r, j)
        scale = inverse_norm[j] = 1 / sqrt(entries[j]) if is_safe_square(entries[j]) else 0
        for i in range(j):
            entries[i] *= inverse_norm[i] * scale
        entries[j] = 1  # also for a column of zeros
    if not (zs_cholesky(c, r.data, r.stride) if c <= SKINNY else lapack_cholesky(r, scratch)) <= 1e5:
        return False
    for j in range(c):
        entries, scale = column(r, j), 1 / inverse_norm[j] if inverse_norm[j] else 0
        for i in range(j + 1):
            entries[i] *= scale
    return True


cdef inline double lapack_cholesky(Matrix h, Matrix scratch) noexcept nogil:
    """Like `zs_cholesky`, for any size."""
    cdef int i, j, info
    cdef double trace = 0
    dpotrf(b"U", &h.columns, h.data, &h.stride, &info)
    if info:
        return INFINITY
    copy(h, scratch)
    dtrtri(b"U", b"N", &h.columns, scratch.data, &scratch.stride, &info)
    for j in range(h.columns):
        for i in range(j + 1):
            trace += column(scratch, j)[i] * column(scratch, j)[i]
    return INFINITY if info else trace
