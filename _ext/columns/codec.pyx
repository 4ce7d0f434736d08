"""The column codec: a matrix as bytes, without loss or within a tolerance for each column. matrix.h has the format.

Matrices are float64, rows x sensors, and stored by columns.
"""

cimport numpy as cnp
from libc.math cimport INFINITY
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint8_t
from libc.stdlib cimport free

cnp.import_array()


cdef extern from "matrix.h" nogil:
    enum: ZS_MAX_ROWS
    ctypedef enum ZsOutcome:
        ZS_DAMAGED
        ZS_NO_MEMORY
    void zs_build_tables()
    bint zs_is_state_or_counter(const double *values, int n)
    uint8_t *zs_encode_columns(const double *values, ptrdiff_t stride, int n_rows, int n_sensors,
                               const double *tolerances, double *stored, ptrdiff_t stored_stride, size_t *size)
    ZsOutcome zs_decode_columns(const uint8_t *data, size_t size, double *values, ptrdiff_t stride, int n_rows,
                                int n_sensors)


zs_build_tables()


cdef struct Columns:
    double *values
    ptrdiff_t stride
    int n_rows, n_sensors


cdef int check_shape(Py_ssize_t n_rows, Py_ssize_t n_sensors) except -1:
    if not (1 <= n_rows <= ZS_MAX_ROWS and 0 <= n_sensors <= ZS_MAX_ROWS):
        raise ValueError(f"the column codec cannot hold {n_rows} rows of {n_sensors} sensors")
    return 0


cdef Columns columns_of(cnp.ndarray matrix) except *:
    if matrix.ndim != 2 or cnp.PyArray_TYPE(matrix) != cnp.NPY_DOUBLE or not cnp.PyArray_ISBEHAVED_RO(matrix):
        raise ValueError("the column codec needs a matrix of float64")
    check_shape(matrix.shape[0], matrix.shape[1])
    if matrix.shape[0] > 1 and matrix.shape[1] > 0 and matrix.strides[0] != sizeof(double):
        raise ValueError("the column codec needs a matrix that is stored by columns")
    return Columns(<double *> matrix.data, matrix.strides[1] // <ptrdiff_t> sizeof(double),
                   matrix.shape[0], matrix.shape[1])


def encode_columns(cnp.ndarray rows not None, const double[::1] tolerances not None, cnp.ndarray stored=None):
    """The rows as bytes, each value within its column's tolerance. A tolerance of 0 keeps every bit.

    States and counters are exact at any tolerance. Other values move to a grid that depends on the tolerance alone,
    so a value that is encoded again stays within the tolerance of the first reading.

    `stored` is filled with what `decode_columns` will give. It may be `rows` itself, but may not otherwise overlap it.
    """
    cdef Columns source = columns_of(rows), target = Columns(NULL, 0, 0, 0)
    cdef int j
    if tolerances.shape[0] != source.n_sensors:
        raise ValueError(f"there are {source.n_sensors} sensors, but {tolerances.shape[0]} tolerances")
    for j in range(source.n_sensors):
        if not 0 <= tolerances[j] < INFINITY:
            raise ValueError(f"a tolerance must be finite and at least 0, not {tolerances[j]}")
    if stored is not None:
        target = columns_of(stored)
        has_same_shape = target.n_rows == source.n_rows and target.n_sensors == source.n_sensors
        if not has_same_shape or not cnp.PyArray_ISWRITEABLE(stored):
            raise ValueError("`stored` must be writable, and have the shape of the rows")
    cdef const double *limits = &tolerances[0] if source.n_sensors else NULL
    cdef size_t size = 0
    cdef uint8_t *data
    with nogil:
        data = zs_encode_columns(source.values, source.stride, source.n_rows, source.n_sensors, limits,
                                 target.values, target.stride, &size)
    if data == NULL:
        raise MemoryError
    try:
        return data[:size]
    finally:
        free(data)


def decode_columns(const uint8_t[::1] data not None, Py_ssize_t n_rows, Py_ssize_t n_sensors):
    """The matrix that `encode_columns` stored in exactly these bytes.

    Damaged bytes raise ValueError or give some other matrix: the format has no checksum. The matrix is allocated
    first, so the caller must check a shape that it has read from a record.
    """
    check_shape(n_rows, n_sensors)
    cdef cnp.npy_intp[2] shape = [n_rows, n_sensors]
    cdef cnp.ndarray rows = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, True)
    cdef double *values = <double *> rows.data
    cdef const uint8_t *start = &data[0] if data.shape[0] else NULL
    cdef ZsOutcome outcome
    with nogil:
        outcome = zs_decode_columns(start, data.shape[0], values, n_rows, n_rows, n_sensors)
    if outcome == ZS_NO_MEMORY:
        raise MemoryError
    if outcome == ZS_DAMAGED:
        raise ValueError("the coded columns are damaged, or a later release wrote them")
    return rows


def find_states(cnp.ndarray rows not None):
    """A mask of the columns that are states or counters (see states.h). A constant or absent one is a state."""
    cdef Columns source = columns_of(rows)
    cdef cnp.npy_intp n_sensors = source.n_sensors
    cdef cnp.ndarray mask = cnp.PyArray_EMPTY(1, &n_sensors, cnp.NPY_BOOL, False)
    cdef uint8_t *marks = <uint8_t *> mask.data
    cdef int j
    with nogil:
        for j in range(source.n_sensors):
            marks[j] = zs_is_state_or_counter(source.values + j * source.stride, source.n_rows)
    return mask
