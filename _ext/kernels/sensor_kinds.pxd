from libc.math cimport fabs, fmax


# How a mixed block holds a sensor. These numbers are stored.
cdef enum:
    CONSTANT  # one float64, which is NaN for an absent sensor
    CODED  # a column of the column codec
    FACTORED  # a row of the truncated SVD's loadings


cdef inline double error_bound(double peak, double low, double high) noexcept:
    """A factored sensor's largest measured error, with room for the floating-point rounding in reading it."""
    return peak * (1 + 1e-6) + 1e-12 * (high - low) + 1e-15 * fmax(fabs(low), fabs(high)) if low < high else 0
