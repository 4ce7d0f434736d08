"""The leading singular values and right vectors of a small factor, by the cheapest route that is accurate.

It is compiled because the steps around a small decomposition, as numpy calls, cost more than it does.
"""

cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs, sqrt

from blas cimport Matrix, column, copy, empty, vector, view, zeros

from .linalg import column_norms, gram_eigen

cnp.import_array()

cdef double SIGN_TIE = 1e-9
# Through the Gram matrix, a singular value s is off by about eps * largest^2 / s. Down to this share of the largest
# that is under 1e-13 of it.
cdef double GRAM_REACH = 1 / 300.0


# A decomposition's first `count` components, wherever its arrays have them.
cdef struct Components:
    int count
    double *values  # largest first
    double *vectors
    Py_ssize_t next_vector, next_entry  # the steps between them


def leading(cnp.ndarray factor, k, double energy, long long most, double negligible, svd):
    """The first k singular values, their vectors as rows, and their shares of the squared norm.

    Without k, it gives the fewest that keep `energy`. It gives at most `most`, and one for each column. If no column's
    norm is over `negligible`, all count as zeros. `svd` gives a matrix's U, s and Vt.
    """
    cdef Matrix a = view(factor)
    norms = column_norms(factor)
    cdef double *norm = view(norms).data
    cdef double size = 0, total = 0
    cdef int j, n_wanted = min(k or 0, most, a.columns), limit = min(most, a.columns)
    for j in range(a.columns):
        size = size if size >= norm[j] or size != size else norm[j]
    # Columns of zeros stay out of the decomposition, so that they are exactly zero in its vectors.
    cdef list used = [j for j in range(a.columns) if norm[j] and size > negligible]
    cdef Components found = Components(0, NULL, NULL, 0, 0)
    if not used:
        return presented(found, n_wanted or min(1, limit), used, a.columns, size, 1)
    scaled = normalised(a, used, size)
    held = by_gram(scaled, n_wanted, energy, limit, &found) or by_svd(scaled, n_wanted, svd, &found)
    if found.count < min(a.rows, len(used)):  # only some were found
        for j in used:
            total += (norm[j] / size) ** 2
    else:
        for j in range(found.count):
            total += found.values[j] ** 2
    return presented(found, n_wanted or min(rank_keeping(found, energy), limit), used, a.columns, size, total or 1)


def signs(const double[:, :] vectors):
    """The signs that make each row's largest entry positive; of entries that tie, the first."""
    result = vector(vectors.shape[0])
    cdef double *sign = view(result).data
    cdef int i
    for i in range(vectors.shape[0]):
        sign[i] = sign_of(&vectors[i, 0], vectors.shape[1], vectors.strides[1] // 8) if vectors.shape[1] else 1
    return result


cdef cnp.ndarray normalised(Matrix a, list used, double size):
    """The `used` columns, divided by `size`."""
    scaled = empty(a.rows, len(used))
    cdef Matrix out = view(scaled)
    cdef double *source
    cdef double *target
    cdef int i, j, place
    for place, j in enumerate(used):
        source, target = column(a, j), column(out, place)
        for i in range(a.rows):
            target[i] = source[i] / size
    return scaled


cdef tuple by_gram(cnp.ndarray matrix, int n_wanted, double energy, int limit, Components *found):
    """Sets `found`, and returns the arrays that hold it. None if the components to be kept would not be accurate."""
    cdef Matrix a = view(matrix)
    if a.rows < a.columns or not (n_wanted or 1 - energy > GRAM_REACH ** 2):
        return None
    if (eigen := gram_eigen(matrix, min(n_wanted, a.columns))) is None:
        return None
    cdef Matrix squares = view(eigen[0]), v = view(eigen[1])
    values = vector(squares.rows)
    found[0] = Components(squares.rows, view(values).data, column(v, squares.rows - 1), -v.stride, 1)
    cdef int i
    for i in range(found.count):
        found.values[i] = sqrt(max(squares.data[found.count - 1 - i], 0))
    cdef int n_kept = min(n_wanted or rank_keeping(found[0], energy), limit, found.count)
    return (values, eigen) if found.values[max(n_kept, 1) - 1] >= GRAM_REACH * found.values[0] else None


cdef tuple by_svd(cnp.ndarray matrix, int n_wanted, svd, Components *found):
    """Sets `found`, and returns the arrays that hold it."""
    cdef Matrix a = view(matrix)
    cdef int n_rows = min(max(n_wanted, 1), a.columns)
    if a.rows < n_rows:  # rows of zeros make LAPACK complete the basis
        padded = zeros(n_rows, a.columns)
        copy(a, view(padded))
        matrix = padded
    _, values, vectors = svd(matrix)
    cdef Matrix s = view(values), vt = view(vectors)
    if vt.rows != s.rows or vt.columns != a.columns:
        raise ValueError("the vectors do not fit the columns")
    found[0] = Components(s.rows, s.data, vt.data, 1, vt.stride)
    return values, vectors


cdef int rank_keeping(Components found, double energy) noexcept:
    """The fewest components that keep this share of the squared norm. What is only rounding is never kept."""
    cdef double total = 0, tail = 0
    cdef int i
    for i in reversed(range(found.count)):
        total += found.values[i] ** 2
    cdef double allowed = max((1 - energy) * (1 + 1e-12), (16 * DBL_EPSILON) ** 2 * found.count) * total
    for i in reversed(range(found.count)):
        tail += found.values[i] ** 2
        if tail > allowed:
            return i + 1
    return 1


cdef tuple presented(Components found, int count, list used, int width, double size, double total):
    """The first `count` components of the whole matrix. If too few were found, columns of zeros give the others."""
    values, shares, transposed = vector(count), vector(count), zeros(width, count)
    cdef Matrix out = view(transposed)
    cdef double *value = view(values).data
    cdef double *share = view(shares).data
    cdef double *entries
    cdef double sign
    cdef int i, j, place, n_found = min(count, found.count)
    for i in range(n_found):
        entries = found.vectors + i * found.next_vector
        value[i], share[i] = found.values[i] * size, min(found.values[i] ** 2 / total, 1)
        sign = sign_of(entries, len(used), found.next_entry)
        for place, j in enumerate(used):
            column(out, i)[j] = entries[place * found.next_entry] * sign + 0.0  # which turns -0.0 into 0
    if n_found < count:
        for i, j in zip(range(n_found, count), sorted(set(range(width)).difference(used))):
            column(out, i)[j] = 1
    return values, cnp.PyArray_Transpose(transposed, NULL), shares


cdef double sign_of(const double *entries, int count, Py_ssize_t step) noexcept:
    cdef double largest = 0
    cdef int j
    for j in range(count):
        largest = max(largest, fabs(entries[j * step]))
    for j in range(count):
        if fabs(entries[j * step]) >= largest - SIGN_TIE:
            return copysign(1, entries[j * step])
    return 1
