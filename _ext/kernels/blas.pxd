# The kernels' one matrix layout (float64, column-major), and BLAS calls on it.
#
# `view` checks an array's type and strides, as a memoryview would, but allocates nothing: a merge calls it several
# times for each small summary. A checked build also checks every column, range of rows and product taken from it.

cimport numpy as cnp
from libc.limits cimport INT_MAX
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk

from vector_loops cimport ZS_CHECK, zs_count_beyond, zs_skinny_add_gram, zs_skinny_product


# Up to this many columns, BLAS spends about as long repacking its operands as multiplying, and skinny.h is faster.
cdef enum:
    SKINNY = 64


cdef struct Matrix:
    double *data
    int rows
    int columns
    int stride  # values from the start of one column to the start of the next


cdef inline Matrix view(cnp.ndarray array) except *:
    """A pointer into `array`, which the caller keeps alive. A vector is one column.

    Raises TypeError unless the array is float64 and each column is contiguous. There may be padding between columns.
    """
    cdef int dimensions = cnp.PyArray_NDIM(array)
    if cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE or not 1 <= dimensions <= 2 or not cnp.PyArray_ISBEHAVED_RO(array):
        raise TypeError("need an aligned vector or matrix of float64")
    cdef Py_ssize_t rows = cnp.PyArray_DIM(array, 0)
    cdef Py_ssize_t columns = cnp.PyArray_DIM(array, 1) if dimensions == 2 else 1
    cdef Py_ssize_t stride = cnp.PyArray_STRIDE(array, 1) // 8 if columns > 1 and rows else max(rows, 1)
    if (rows > 1 and columns and cnp.PyArray_STRIDE(array, 0) != 8) or stride < rows:
        raise TypeError("need a matrix that is stored by columns")
    if max(stride, columns) > INT_MAX:
        raise OverflowError("the matrix is too large for BLAS")
    return Matrix(<double *> cnp.PyArray_DATA(array), rows, columns, stride)


cdef inline Matrix shaped(cnp.ndarray array, int rows, int columns) except *:
    """Like `view`, but raises ValueError unless the matrix has this shape."""
    cdef Matrix matrix = view(array)
    if matrix.rows != rows or matrix.columns != columns:
        raise ValueError(f"need a {rows} x {columns} matrix, found {matrix.rows} x {matrix.columns}")
    return matrix


cdef inline cnp.ndarray empty(Py_ssize_t rows, Py_ssize_t columns):
    cdef cnp.npy_intp[2] shape = [rows, columns]
    return cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, True)


cdef inline cnp.ndarray aligned(Py_ssize_t rows, Py_ssize_t columns):
    """Like `empty`, but every column starts on a cache line, so that no vector load spans two lines."""
    cdef cnp.npy_intp[2] shape = [rows, columns]
    # An odd number of lines keeps the columns from competing for the same places in the cache.
    cdef cnp.npy_intp[2] strides = [8, 64 * ((rows + 7) // 8 | 1)]
    held = empty(strides[1] // 8 * columns + 8, 1)
    cdef char *data = <char *> cnp.PyArray_DATA(held)
    cdef cnp.ndarray matrix = cnp.PyArray_New(
        cnp.ndarray, 2, shape, cnp.NPY_DOUBLE, strides, data + (-<size_t> data & 63), 0, cnp.NPY_ARRAY_WRITEABLE, None
    )
    cnp.set_array_base(matrix, held)
    return matrix


cdef inline cnp.ndarray zeros(Py_ssize_t rows, Py_ssize_t columns):
    cdef cnp.npy_intp[2] shape = [rows, columns]
    return cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, True)


cdef inline cnp.ndarray vector(cnp.npy_intp length):
    return cnp.PyArray_ZEROS(1, &length, cnp.NPY_DOUBLE, False)


cdef inline double *column(Matrix a, int j) noexcept nogil:
    ZS_CHECK(0 <= j < a.columns)
    return a.data + <Py_ssize_t> j * a.stride


cdef inline Matrix some_rows(Matrix a, int start, int count) noexcept nogil:
    ZS_CHECK(0 <= start <= start + count <= a.rows)
    return Matrix(a.data + start, count, a.columns, a.stride)


cdef inline void copy(Matrix source, Matrix target) noexcept nogil:
    """Overwrites the top left corner of `target`, which must be at least as large as `source`."""
    cdef int j
    for j in range(source.columns):
        memcpy(column(target, j), column(source, j), source.rows * sizeof(double))


cdef inline void gemm(
    double alpha, Matrix a, bint transpose_a, Matrix b, bint transpose_b, double beta, Matrix c
) noexcept nogil:
    """c = alpha op(a) op(b) + beta c"""
    cdef int inner = a.rows if transpose_a else a.columns
    cdef char op_a = b"T" if transpose_a else b"N"
    cdef char op_b = b"T" if transpose_b else b"N"
    dgemm(&op_a, &op_b, &c.rows, &c.columns, &inner, &alpha, a.data, &a.stride, b.data, &b.stride, &beta, c.data,
          &c.stride)


cdef inline void product(Matrix a, Matrix b, bint transpose_b, Matrix *add, Matrix out) noexcept nogil:
    """out = a op(b), plus `add` unless that is NULL. `out` must not overlap the others."""
    ZS_CHECK(out.rows == a.rows and a.columns == (b.columns if transpose_b else b.rows))
    if a.columns <= SKINNY:
        zs_skinny_product(
            a.data, a.stride, a.rows, a.columns, b.data, b.stride if transpose_b else 1, 1 if transpose_b else b.stride,
            out.columns, add.data if add else NULL, add.stride if add else 0, out.data, out.stride,
        )
        return
    if add:
        copy(add[0], out)
    gemm(1, a, False, b, transpose_b, add != NULL, out)


cdef inline void gram(Matrix a, Matrix out) noexcept nogil:
    """Overwrites the upper triangle of `out` with that of a'a."""
    cdef int j
    for j in range(a.columns):
        memset(column(out, j), 0, (j + 1) * sizeof(double))
    add_gram(a, out)


cdef inline void add_gram(Matrix a, Matrix out) noexcept nogil:
    """Adds a'a to the upper triangle of `out`, which may be larger. An upper trapezoid takes a third of the work."""
    ZS_CHECK(a.columns <= min(out.rows, out.columns))
    cdef bint skips = a.rows <= a.columns and is_upper(a)
    if a.columns <= SKINNY:
        zs_skinny_add_gram(a.data, a.stride, a.rows, a.columns, skips, out.data, out.stride)
        return
    cdef double one = 1
    cdef int rows, columns, row = 0
    while row < a.rows:  # a band of rows at a time, each from its own diagonal on
        rows, columns = min(a.rows - row, <int> SKINNY) if skips else a.rows, a.columns - row
        dsyrk(b"U", b"T", &columns, &rows, &one, column(a, row) + row, &a.stride, &one, column(out, row) + row,
              &out.stride)
        row += rows


cdef inline bint is_upper(Matrix a) noexcept nogil:
    """Whether all is zero below the diagonal."""
    cdef int j
    for j in range(min(a.rows - 1, a.columns)):
        if zs_count_beyond(column(a, j) + j + 1, a.rows - j - 1, 0):
            return False
    return True
