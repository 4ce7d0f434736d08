# Takes rounding out of the factor of a block's stored rows, where it would pass for a sensor's movement.

from libc.math cimport sqrt
from libc.string cimport memset

from blas cimport Matrix, column
from vector_loops cimport zs_count_beyond


cdef inline void clear_if_flat(Matrix factor, int sensor, double unit) noexcept nogil:
    """Makes the sensor's column exactly 0 if its values, which differ by whole multiples of `unit`, are all the same.

    Scores that change can cancel in one sensor. If two of its values do differ, the column's norm is over unit / 2.
    """
    if not zs_count_beyond(column(factor, sensor), factor.rows, unit / (2 * sqrt(factor.rows))):
        memset(column(factor, sensor), 0, factor.rows * sizeof(double))
