"""The steps before and after a decomposition. Each is a few numpy calls, which cost more than a small one does."""

cimport numpy as cnp
from libc.math cimport copysign, fabs, sqrt

from blas cimport Matrix, column, empty, vector, view, zeros

from .linalg import column_norms

cnp.import_array()

cdef double SIGN_TIE = 1e-9


def normalised(cnp.ndarray factor, double negligible):
    """The largest norm of a column, the columns that are not zeros, and those columns divided by that norm.

    If the norm is `negligible` or less, all count as zeros.
    """
    norms = column_norms(factor)
    cdef Matrix a = view(factor)
    cdef double *norm = view(norms).data
    cdef double size = 0
    cdef int i, j, place
    for j in range(a.columns):
        size = size if size >= norm[j] or size != size else norm[j]
    used = [j for j in range(a.columns) if norm[j] and size > negligible]
    scaled = empty(a.rows, len(used))
    cdef Matrix out = view(scaled)
    for place, j in enumerate(used):
        for i in range(a.rows):
            column(out, place)[i] = column(a, j)[i] / size
    return size, used, scaled


def roots(cnp.ndarray squares):
    """The singular values, largest first, that belong to a Gram matrix's ascending eigenvalues."""
    cdef Matrix given = view(squares)
    values = vector(given.rows)
    cdef double *value = view(values).data
    cdef int i
    for i in range(given.rows):
        value[given.rows - 1 - i] = sqrt(max(given.data[i], 0))
    return values


def signs(const double[:, :] vectors):
    """The signs that make each row's largest entry positive; of entries that tie, the first."""
    result = vector(vectors.shape[0])
    cdef double *sign = view(result).data
    cdef int i
    for i in range(vectors.shape[0]):
        sign[i] = sign_of(vectors, i)
    return result


def presented(cnp.ndarray values, const double[:, :] vectors, int count, list used, int width, double size,
              double total):
    """The first `count` singular values, vectors and shares of a matrix, from those of its `normalised` form.

    `total` is the squared norm of that. If there are too few vectors, columns of zeros give the others.
    """
    cdef int i, j, place, n_found = min(count, vectors.shape[0], view(values).rows)
    if vectors.shape[1] != len(used):
        raise ValueError("the vectors do not fit the columns")
    scaled, shares, transposed = vector(count), vector(count), zeros(width, count)
    cdef Matrix out = view(transposed)
    cdef double *given = view(values).data
    cdef double *value = view(scaled).data
    cdef double *share = view(shares).data
    cdef double sign
    for i in range(n_found):
        value[i], share[i], sign = given[i] * size, given[i] * given[i] / total, sign_of(vectors, i)
        for place in range(vectors.shape[1]):
            j = used[place]
            column(out, i)[j] = vectors[i, place] * sign + 0.0  # which turns -0.0 into 0
    if n_found < count:
        for i, j in zip(range(n_found, count), sorted(set(range(width)).difference(used))):
            column(out, i)[j] = 1
    return scaled, transposed.T, shares


cdef double sign_of(const double[:, :] vectors, int row) noexcept:
    cdef double largest = 0
    cdef int j
    for j in range(vectors.shape[1]):
        largest = max(largest, fabs(vectors[row, j]))
    for j in range(vectors.shape[1]):
        if fabs(vectors[row, j]) >= largest - SIGN_TIE:
            return copysign(1, vectors[row, j])
    return 1
