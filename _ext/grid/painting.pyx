"""From a window's readings to its rows: each reading is painted over the ticks that it is held for.

A window's `marks` have a row for each sensor. Column 1 + t says whether tick t has a reading, and how that arrived.
Column 0 says so of the last reading before the window, whose tick is in `entering`. Stored, they are `entering`,
and then two planes of bits: which marks are not 0, and which are LATE.
"""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport NAN, isnan
from libc.stdint cimport int32_t, uint8_t

from grid.records cimport Reading, mark_of, replaces

import numpy as np


cdef Py_ssize_t count(bytes readings, Py_ssize_t width, Py_ssize_t n_ticks) except -1:
    """How many readings there are. Raises ValueError unless all lie in a window of this size, or before it."""
    cdef const Reading *reading = <const Reading *> <const char *> readings
    cdef Py_ssize_t i, n = len(readings) // sizeof(Reading)
    for i in range(n):
        if reading[i].column >= width or reading[i].tick >= n_ticks:
            raise ValueError("a reading lies outside its window")
    if len(readings) % sizeof(Reading):
        raise ValueError("a window's readings have the wrong size")
    return n


cdef inline bint beats(const Reading *reading, int32_t tick, uint8_t mark) noexcept:
    """Whether it takes the place of a sensor's reading at `tick`. Before the window, only the last one counts."""
    return not mark or reading.tick > tick or (reading.tick == tick and replaces(reading.arrival, mark))


def resolve(bytes readings not None, Py_ssize_t width, Py_ssize_t n_ticks):
    """Of readings in order of arrival, those that count: one for each sensor and tick, sorted by these."""
    cdef Py_ssize_t i, n = count(readings, width, n_ticks), n_kept = 0
    cdef const Reading *given = <const Reading *> <const char *> readings
    cdef int32_t[::1] winners = np.zeros(width * (n_ticks + 1), np.int32)  # each is a reading's position + 1
    cdef int32_t *winner
    for i in range(n):
        winner = &winners[given[i].column * (n_ticks + 1) + max(given[i].tick + 1, 0)]
        n_kept += not winner[0]
        if not winner[0] or beats(&given[i], given[winner[0] - 1].tick, mark_of(given[winner[0] - 1].arrival)):
            winner[0] = i + 1
    resolved = PyBytes_FromStringAndSize(NULL, n_kept * sizeof(Reading))
    cdef Reading *out = <Reading *> <char *> resolved
    for i in range(winners.shape[0]):
        if winners[i]:
            out[0] = given[winners[i] - 1]
            out += 1
    return resolved


cdef inline bint is_taken(const Reading *reading, const uint8_t *marks, int32_t entering) noexcept:
    return beats(reading, entering, marks[0]) if reading.tick < 0 else replaces(reading.arrival, marks[1 + reading.tick])


def changes(bytes readings not None, const uint8_t[:, ::1] marks not None, const int32_t[::1] entering not None):
    """Whether a window with these marks would take any of the readings."""
    cdef const Reading *reading = <const Reading *> <const char *> readings
    for _ in range(count(readings, min(marks.shape[0], entering.shape[0]), marks.shape[1] - 1)):
        if is_taken(reading, &marks[reading.column, 0], entering[reading.column]):
            return True
        reading += 1
    return False


def paint(bytes resolved not None, double[:, ::1] values not None, uint8_t[:, ::1] marks not None,
          int32_t[::1] entering not None):
    """Paint resolved readings over what a window has. `values` has a row for each sensor, with NaN for a gap."""
    if not (values.shape[0] == marks.shape[0] == entering.shape[0] and marks.shape[1] > values.shape[1] > 0):
        raise ValueError("the marks do not fit the values")
    cdef const Reading *readings = <const Reading *> <const char *> resolved
    cdef const Reading *reading
    cdef Py_ssize_t i, tick, n_ticks = values.shape[1]
    cdef uint8_t *mark
    cdef double *row
    # Backwards, so that the next reading of the same sensor has been marked, and each value is written once.
    for i in reversed(range(count(resolved, values.shape[0], n_ticks))):
        reading = readings + i
        mark, row = &marks[reading.column, 0], &values[reading.column, 0]
        if not is_taken(reading, mark, entering[reading.column]):
            continue
        if reading.tick < 0:
            mark[0], entering[reading.column] = mark_of(reading.arrival), reading.tick
        else:
            mark[1 + reading.tick], row[reading.tick] = mark_of(reading.arrival), reading.value
        tick = max(reading.tick + 1, 0)
        while tick < n_ticks and not mark[1 + tick]:
            row[tick] = reading.value if tick <= reading.until else NAN
            tick += 1


def covered(bytes readings not None, const int32_t[::1] edges not None, int32_t n_ticks):
    """The runs of ticks in `edges`, joined with those that the readings would be held for if nothing ended a hold."""
    cdef const Reading *reading = <const Reading *> <const char *> readings
    cdef Py_ssize_t i, n = len(readings) // sizeof(Reading), n_runs = 0, n_known = edges.shape[0] // 2
    runs = np.empty((n_known + n, 2), np.int32)
    cdef int32_t[:, ::1] run = runs
    cdef int32_t start, end
    cdef bint is_sorted = True
    for i in range(n_known + n):
        if i < n_known:
            start, end = edges[2 * i], edges[2 * i + 1]
        else:
            start, end = max(reading.tick, 0), 0 if isnan(reading.value) else min(reading.until + 1, n_ticks)
            reading += 1
        if start >= end:
            continue
        if n_runs and start <= run[n_runs - 1, 1] and end >= run[n_runs - 1, 0]:
            run[n_runs - 1, 0], run[n_runs - 1, 1] = min(run[n_runs - 1, 0], start), max(run[n_runs - 1, 1], end)
        else:
            run[n_runs, 0], run[n_runs, 1] = start, end
            n_runs += 1
        is_sorted = is_sorted and (n_runs == 1 or run[n_runs - 1, 0] > run[n_runs - 2, 1])
    runs = runs[:n_runs]
    if is_sorted:
        return runs.flatten()
    return covered(b"", runs[runs[:, 0].argsort()].ravel(), n_ticks)
