"""Factorisations of small and tall matrices, on SciPy's LAPACK.

Every matrix, given or returned, is float64 and column-major; any other raises TypeError. No input is overwritten.
"""

cimport numpy as cnp
from libc.float cimport DBL_MAX, DBL_MIN
from scipy.linalg.cython_lapack cimport dgeqrf, dgesdd, dgesvd, dorgqr, dsyevd, dsyevr

from blas cimport SKINNY, Matrix, column, copy, empty, gram, product, shaped, some_rows, vector, view, zeros
from cholesky cimport checked_cholesky, is_safe_square, is_worth_gram
from norms cimport column_norm
from vector_loops cimport zs_count_beyond

cnp.import_array()


cdef extern from "reflections.h" nogil:
    bint zs_reflect(double *a, size_t stride, int rows, int columns)


cdef extern from "eigen.h" nogil:
    enum:
        ZS_EIGEN_STRIP
    ctypedef struct ZsTridiagonal:
        pass
    bint zs_tridiagonalise(int n, const double *upper, size_t stride, ZsTridiagonal *t)
    bint zs_eigen(ZsTridiagonal *t, double *values, double *vectors, int stride)
    bint zs_largest_eigen(const ZsTridiagonal *t, int count, double *values, double *vectors, int stride)


cdef int QR_PANEL = 64
cdef int FEW = 8  # finding one eigenvector in so many is quicker than finding all


def multiply(cnp.ndarray a, cnp.ndarray b, bint transpose_b=False, cnp.ndarray out=None):
    """a @ b, or a @ b.T. The result overwrites `out` if that is given, which must not overlap `a` or `b`."""
    cdef Matrix left = view(a), right = view(b)
    if left.columns != (right.columns if transpose_b else right.rows):
        raise ValueError("the shapes do not fit")
    cdef int columns = right.rows if transpose_b else right.columns
    if out is None:
        out = empty(left.rows, columns)
    cdef Matrix result = shaped(out, left.rows, columns)
    with nogil:
        product(left, right, transpose_b, NULL, result)
    return out


def column_norms(cnp.ndarray matrix):
    """The 2-norm of each column, computed without overflow or underflow."""
    cdef Matrix a = view(matrix)
    norms = vector(a.columns)
    cdef double *norm = view(norms).data
    cdef int j
    for j in range(a.columns):
        norm[j] = column_norm(a, j)
    return norms


def divided(cnp.ndarray matrix, cnp.ndarray divisors):
    """matrix / divisors, with a divisor for each column. On a small matrix numpy takes several times as long."""
    cdef Matrix a = view(matrix)
    cdef double *divisor = shaped(divisors, a.columns, 1).data
    result = empty(a.rows, a.columns)
    cdef Matrix out = view(result)
    cdef int i, j
    copy(a, out)
    for j in range(a.columns):
        for i in range(a.rows if divisor[j] != 1 else 0):
            column(out, j)[i] /= divisor[j]
    return result


def triangular(cnp.ndarray matrix, bint try_gram=True):
    """The upper trapezoid R, with at most as many rows as columns, for which R'R = A'A.

    In a wide matrix, columns of zeros (sensors that are constant or absent) cost no work and add no row to R.
    Without `try_gram` it goes straight to reflections, for a caller who has found that the quicker way fails.
    """
    cdef Matrix a = view(matrix)
    cdef int j
    if a.columns <= SKINNY:
        return dense_triangular(matrix, try_gram)
    used = [j for j in range(a.columns) if zs_count_beyond(column(a, j), a.rows, 0)] or [0]
    if len(used) == a.columns:
        return dense_triangular(matrix, try_gram)
    narrow = dense_triangular(matrix.T[used].T, try_gram)
    factor = zeros(len(narrow), a.columns)
    factor[:, used] = narrow  # columns only move right, so it stays upper trapezoidal
    return factor


cdef cnp.ndarray dense_triangular(cnp.ndarray matrix, bint try_gram):
    cdef Matrix a = view(matrix)
    factor = zeros(min(a.rows, a.columns), a.columns)
    cdef Matrix r = view(factor), scratch
    cdef bint accurate
    if try_gram and is_worth_gram(a.rows, a.columns):
        held = empty(a.columns, a.columns + 1)
        scratch = view(held)
        with nogil:
            accurate = factor_by_gram(a, r, scratch)
        if accurate:
            return factor
    if a.columns <= SKINNY:
        held = finite_copy(matrix)
        scratch = view(held)
        with nogil:
            accurate = zs_reflect(scratch.data, scratch.stride, a.rows, a.columns)
        if accurate:
            copy(some_rows(scratch, 0, r.rows), r)
            return factor
    householder(matrix, r, False)
    return factor


def qr(cnp.ndarray matrix):
    """The reduced Q (m x k) and R (k x n), where k = min(m, n). Raises FloatingPointError on NaN or infinity."""
    cdef Matrix a = view(matrix)
    factor = zeros(min(a.rows, a.columns), a.columns)
    return householder(matrix, view(factor), True), factor


cdef bint factor_by_gram(Matrix a, Matrix r, Matrix scratch) noexcept nogil:
    """Sets `r` to the Cholesky factor of a'a. Returns False, leaving `r` undefined, if that is not accurate."""
    cdef int j
    gram(a, r)
    for j in range(a.columns):
        if not is_safe_square(column(r, j)[j]) and zs_count_beyond(column(a, j), a.rows, 0):
            return False
    return checked_cholesky(r, scratch)


cdef cnp.ndarray householder(cnp.ndarray matrix, Matrix r, bint want_q):
    """QR by reflections. Writes R into `r`, which must hold zeros. The result is Q only with `want_q`."""
    reflectors = finite_copy(matrix)
    cdef Matrix a = view(reflectors)
    cdef int i, j, info, size = QR_PANEL * max(a.columns, 1)
    held = vector(r.rows + size)
    cdef double *tau = view(held).data
    with nogil:
        dgeqrf(&a.rows, &a.columns, a.data, &a.stride, tau, tau + r.rows, &size, &info)
        for j in range(a.columns):
            for i in range(min(j + 1, r.rows)):
                column(r, j)[i] = column(a, j)[i]
        if want_q:
            dorgqr(&a.rows, &r.rows, &r.rows, a.data, &a.stride, tau, tau + r.rows, &size, &info)
    return reflectors[:, :r.rows]


cdef cnp.ndarray finite_copy(cnp.ndarray matrix):
    # One infinity can hang LAPACK's SVD.
    cdef Matrix a = view(matrix)
    cdef int j
    for j in range(a.columns):
        if zs_count_beyond(column(a, j), a.rows, DBL_MAX):
            raise FloatingPointError("the matrix holds a value that is not finite")
    result = empty(a.rows, a.columns)
    copy(a, view(result))
    return result


def gram_eigen(cnp.ndarray matrix, int n_wanted=0):
    """The eigenvalues of A'A in ascending order, and its eigenvectors as columns; None without convergence.

    With `n_wanted` it may give only so many, the largest, if that is quicker.
    """
    cdef Matrix a = view(matrix)
    symmetric = zeros(a.columns, a.columns)
    cdef Matrix square = view(symmetric)
    with nogil:
        gram(a, square)
    if a.columns > SKINNY and 0 < n_wanted <= a.columns // FEW and (found := largest_eigen(symmetric, n_wanted)):
        return found
    return small_eigen(symmetric, n_wanted) or lapack_eigen(symmetric)


cpdef tuple small_eigen(cnp.ndarray symmetric, int n_wanted=0):
    """Like `gram_eigen`, from the upper triangle of a symmetric matrix, by our own solvers (c/eigen.h).

    None if they decline: over 64 columns, a largest entry outside 1e-100 to 1e100, or no convergence.
    """
    cdef int c = len(symmetric)
    if not 0 < c <= SKINNY:
        return None
    vectors, values = empty(c, c), vector(c)
    cdef Matrix given = shaped(symmetric, c, c), v = view(vectors)
    cdef double *eigenvalues = view(values).data
    cdef ZsTridiagonal reduced
    cdef int n_found = 0
    with nogil:
        if zs_tridiagonalise(c, given.data, given.stride, &reduced):
            if 0 < n_wanted <= ZS_EIGEN_STRIP < c and zs_largest_eigen(&reduced, n_wanted, eigenvalues, v.data, c):
                n_found = n_wanted
            elif zs_eigen(&reduced, eigenvalues, v.data, c):
                n_found = c
    if n_found == c:
        return values, vectors
    return (values[:n_found], vectors[:, :n_found]) if n_found else None


cpdef tuple lapack_eigen(cnp.ndarray symmetric):
    """Like `small_eigen`, for any size, by LAPACK's dsyevd. None without convergence."""
    cdef int info, c = len(symmetric)
    vectors, values = symmetric.copy("F"), vector(c)
    cdef Matrix v = shaped(vectors, c, c)
    cdef double *eigenvalues = view(values).data
    cdef int size = 1 + (6 + QR_PANEL) * c + 2 * c * c, integers = 3 + 5 * c
    held = empty(size + integers, 1)
    cdef double *work = view(held).data
    with nogil:
        dsyevd(b"V", b"U", &c, v.data, &v.stride, eigenvalues, work, &size, <int *> (work + size), &integers, &info)
    return None if info else (values, vectors)


cdef tuple largest_eigen(cnp.ndarray symmetric, int count):
    """Like `lapack_eigen`, for only the largest eigenvalues, by LAPACK's dsyevr."""
    cdef int info, n_found, c = len(symmetric), first = c - count + 1
    cdef int size = (26 + QR_PANEL) * c, integers = 10 * c
    overwritten, vectors, values, held = symmetric.copy("F"), empty(c, count), vector(c), empty(size + integers, 1)
    cdef Matrix a = shaped(overwritten, c, c), v = view(vectors)
    cdef double *eigenvalues = view(values).data
    cdef double *work = view(held).data
    cdef int *integer_work = <int *> (work + size)  # and after it, room for the vectors' supports
    cdef double unused = 0, tolerance = 2 * DBL_MIN  # which asks for all the accuracy that there is
    with nogil:
        dsyevr(b"V", b"I", b"U", &c, a.data, &a.stride, &unused, &unused, &first, &c, &tolerance, &n_found, eigenvalues,
               v.data, &v.stride, integer_work + integers, work, &size, integer_work, &integers, &info)
    return None if info or n_found != count else (values[:count], vectors)


def gesdd(cnp.ndarray matrix):
    """The reduced U, s and Vt, by divide and conquer; None without convergence.

    Raises FloatingPointError on NaN or infinity.
    """
    return lapack_svd(matrix, True)


def gesvd(cnp.ndarray matrix):
    """Like `gesdd`, by QR iteration: slower, but it converges on some matrices where `gesdd` does not."""
    return lapack_svd(matrix, False)


cdef tuple lapack_svd(cnp.ndarray matrix, bint divide):
    overwritten = finite_copy(matrix)
    cdef Matrix a = view(overwritten)
    cdef int info, rank = min(a.rows, a.columns)
    left, values, right = empty(a.rows, rank), vector(rank), empty(rank, a.columns)
    cdef Matrix u = view(left), vt = view(right)
    cdef double *s = view(values).data
    cdef int size = 4 * rank * rank + 7 * rank + QR_PANEL * (a.rows + a.columns + 1)
    held = empty(size + 4 * rank, 1)  # and 8 integers for each singular value
    cdef double *work = view(held).data
    with nogil:
        if divide:
            dgesdd(b"S", &a.rows, &a.columns, a.data, &a.stride, s, u.data, &u.stride, vt.data, &vt.stride, work,
                   &size, <int *> (work + size), &info)
        else:
            dgesvd(b"S", b"S", &a.rows, &a.columns, a.data, &a.stride, s, u.data, &u.stride, vt.data, &vt.stride,
                   work, &size, &info)
    return None if info else (left, values, right)
