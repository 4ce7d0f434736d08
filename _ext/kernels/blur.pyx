"""Finds the sensors whose loss to compression may change what an answer means. Every answer asks, so it is compiled."""

cimport numpy as cnp
from libc.math cimport fabs

from blas cimport Matrix, column, shaped, vector, view

cnp.import_array()

cdef double LEAST_LOADING = 0.05


def blurred(cnp.ndarray loss, cnp.ndarray spread, spectrum=None, cnp.ndarray scale=None):
    """The sensors that lost over a quarter of their variance, which can move a correlation by as much.

    `loss` and `spread` are 2-norms. An answer with components gives them, and the `scale` that it divided by. Then a
    sensor counts only if it is large enough to show in them. It also counts if it is among those most to blame for a
    component that is smaller than the loss in its direction.
    """
    cdef int i, j, width = view(loss).rows
    cdef double *lost = view(loss).data
    cdef double *size = shaped(spread, width, 1).data
    if spectrum is None or not len(spectrum[0]):
        return [j for j in range(width) if 2 * lost[j] > size[j]]

    transposed = cnp.PyArray_Transpose(<cnp.ndarray?> spectrum[1], NULL)
    cdef Matrix vectors = view(transposed)  # a column for each component
    cdef double *values = shaped(spectrum[0], vectors.columns, 1).data
    cdef double *divisor = shaped(scale, vectors.rows, 1).data
    if vectors.rows != width:
        raise ValueError("the components do not fit the sensors")
    shares = vector(width)
    cdef double *along = view(shares).data
    cdef double largest, total, visible = LEAST_LOADING * values[vectors.columns - 1]
    for j in range(width):
        if divisor[j] != 1:  # scaled sensors are all of one size
            visible = 0
    found = {j for j in range(width) if 2 * lost[j] > size[j] and size[j] + lost[j] > visible}
    for i in range(vectors.columns):
        largest = total = 0
        for j in range(width):
            along[j] = fabs(column(vectors, i)[j]) * lost[j] / divisor[j]
            largest = along[j] if along[j] > largest else largest
        for j in range(width if largest else 0):
            total += (along[j] / largest) ** 2
        if largest and total > (values[i] / largest) ** 2:
            found.update([j for j in range(width) if 2 * along[j] > largest])
    return sorted(found)
