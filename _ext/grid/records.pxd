# The grid's stored structs. A tick is a time divided by the interval, rounded down.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t

# How a reading arrived, which decides whether it replaces one in the same interval.
cdef enum:
    LATE = 1  # older than its sensor's latest. It takes only an interval that has no reading
    IN_ORDER = 2  # it replaces any
    LATE_AGAIN = 3  # late, and next after another late one in its interval, as in a backfill. It replaces a late one

# A reading in a window. Its ticks count from the window's start, so one that is held into the window has a negative one.
cdef packed struct Reading:
    double value  # NaN ends the hold
    int32_t tick
    int32_t until  # the last tick that it is held for
    uint16_t column
    uint8_t arrival

# What the grid knows of a sensor.
cdef struct Latest:
    int64_t time  # of its latest reading
    int64_t until  # the last tick that this is held for
    double value
    int64_t late_time  # of the late reading that arrived last
    int64_t n_readings
    int64_t n_superseded

# A counter's last total, and the one before.
cdef struct LastTotals:
    int64_t time
    double value
    int64_t time_before
    double value_before

# A backfill runs beside the live readings, so each has totals of its own.
cdef struct Count:
    LastTotals live
    LastTotals late


cdef inline uint8_t mark_of(uint8_t arrival) noexcept nogil:
    """What is remembered of an arrival: LATE or IN_ORDER. 0 stands for no reading."""
    return LATE if arrival == LATE_AGAIN else arrival


cdef inline bint replaces(uint8_t arrival, uint8_t mark) noexcept nogil:
    return not mark or arrival == IN_ORDER or (arrival == LATE_AGAIN and mark == LATE)
