"""Recognises counters: sensors that only rise, but for resets. A stream keeps a tally for each sensor as it seals."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

cdef enum:
    RULED_OUT = -1
    FEWEST_RISES = 20
    RISES_PER_RESET = 50
    RISES_PER_FALL = 200  # a few readings may be out of order
    FIRST_FALLS = 8  # so many may come before the rises that would excuse them
    ENOUGH_RISES = 1_000_000_000

cdef struct RiseTally:
    int32_t rises  # RULED_OUT once it has fallen too often, and then it is never looked at again
    int32_t resets  # falls to less than half
    int32_t falls  # all others


def tallied(bytes tallies not None, const double[:, :] rows not None):
    """The tallies after these rows, which are in order of time. Sensors that are new start from nothing."""
    cdef Py_ssize_t i, j, size = max(len(tallies), rows.shape[1] * <Py_ssize_t> sizeof(RiseTally))
    after = PyBytes_FromStringAndSize(NULL, size)
    cdef RiseTally *tally = <RiseTally *> <char *> after
    memset(tally, 0, size)
    memcpy(tally, <const char *> tallies, len(tallies))
    for j in range(rows.shape[1]):
        for i in range(1, rows.shape[0]):
            if not 0 <= tally[j].rises < ENOUGH_RISES:
                break
            if rows[i, j] > rows[i - 1, j]:
                tally[j].rises += 1
            elif rows[i, j] < rows[i - 1, j]:
                if 0 <= rows[i, j] < rows[i - 1, j] / 2:
                    tally[j].resets += 1
                else:
                    tally[j].falls += 1
                if tally[j].resets + tally[j].falls > FIRST_FALLS + tally[j].rises // (RISES_PER_RESET // 2):
                    tally[j] = RiseTally(RULED_OUT, 0, 0)
    return after


def rising(bytes tallies not None):
    """The columns of the sensors that behave like counters."""
    cdef const RiseTally *tally = <const RiseTally *> <const char *> tallies
    cdef Py_ssize_t j
    return [
        j
        for j in range(len(tallies) // <Py_ssize_t> sizeof(RiseTally))
        if tally[j].rises >= FEWEST_RISES
        and tally[j].resets <= 2 + tally[j].rises // RISES_PER_RESET
        and tally[j].falls <= tally[j].rises // RISES_PER_FALL
    ]
