"""Sends readings to the windows that they concern: their own, and each later one that they may be held into.

A window's rows then follow from its own readings alone, whatever the order in which the windows are written.
"""

from cpython.bytearray cimport PyByteArray_AS_STRING
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.math cimport NAN, fabs, isnan
from libc.stdint cimport INT64_MIN, int64_t, uint8_t
from libc.string cimport memcpy

from grid.records cimport IN_ORDER, LATE, LATE_AGAIN, Count, Latest, Reading, LastTotals

from .layouts import BAD_QUALITY_BITS, NO_LATEST

cdef int64_t NEVER = INT64_MIN
cdef int64_t BAD_BITS = BAD_QUALITY_BITS
cdef double BAD_QUALITY
memcpy(&BAD_QUALITY, &BAD_BITS, 8)

MIXED = -1  # as the hold of readings that are not all held equally long
NO_HOLD = -2  # as the hold of no readings at all


cdef inline int64_t floored(int64_t number, int64_t divisor) noexcept:
    return number // divisor - (number % divisor < 0)  # C's division rounds towards 0


cdef inline bint is_bad(const double *value) noexcept:
    cdef int64_t bits
    memcpy(&bits, value, 8)
    return bits == BAD_BITS


cdef class Arrivals:
    """One transaction's readings for one window."""

    cdef Reading *items
    cdef Py_ssize_t size, room
    cdef readonly int64_t hold  # in ticks, if it is the same for all that have a value
    cdef readonly bint has_stops  # whether one of them ends a hold

    def __cinit__(self):
        self.hold = NO_HOLD

    def __dealloc__(self):
        PyMem_Free(self.items)

    def record(self):
        return PyBytes_FromStringAndSize(<char *> self.items, self.size * sizeof(Reading))

    cdef int grow(self) except -1:
        cdef Py_ssize_t room = self.room + self.room // 2 + 4
        cdef void *items = PyMem_Realloc(self.items, room * sizeof(Reading))
        if items == NULL:
            raise MemoryError
        self.items, self.room = <Reading *> items, room
        return 0


# A reading that may yet have to be sent to later windows.
cdef struct Pending:
    int64_t tick
    int64_t until
    int64_t sent_to  # the last window that has it
    double value
    Py_ssize_t place  # among the arrivals of its own window, or -1 if it came in an earlier transaction
    uint8_t arrival  # 0 if there is no such reading

cdef struct SensorPending:
    Pending latest
    Pending late


cdef class Router:
    """Routes one transaction's readings. `latest` has a Latest for each sensor, and is updated in place.

    `hold` and `reach` are in ticks. `reach` is the longest hold that the stream has ever had: a reading goes that far,
    because it must also end the hold of the reading before it.
    """

    cdef bytearray latest, sensors
    cdef Py_ssize_t width
    cdef int64_t interval, window_ticks, hold, reach, front_window
    cdef double largest
    cdef dict windows
    cdef Arrivals current
    cdef int64_t current_window
    cdef readonly int64_t front  # the time of the stream's latest reading
    cdef readonly int64_t last_arrived  # the time of the reading that was added last
    cdef readonly int64_t n_readings

    def __init__(self, bytearray latest not None, int64_t front, int64_t interval, int64_t window_ticks, int64_t hold,
                 int64_t reach, double largest):
        if interval < 1000 or not 0 < window_ticks < 2**30 or not 0 <= hold <= reach < 2**30:
            raise ValueError("the grid's sizes are out of range")
        self.latest, self.sensors, self.windows = latest, bytearray(), {}
        self.interval, self.window_ticks, self.hold, self.reach = interval, window_ticks, hold, reach
        self.front, self.last_arrived, self.largest = front, front, largest
        self.front_window = floored(floored(front, interval), window_ticks)
        self.widen(len(latest) // sizeof(Latest))

    cpdef widen(self, Py_ssize_t width):
        """Take readings of this many sensors."""
        if width <= self.width:
            return
        self.latest.extend(NO_LATEST.tobytes() * (width - len(self.latest) // <Py_ssize_t> sizeof(Latest)))
        self.sensors.extend(bytes((width - self.width) * sizeof(SensorPending)))
        cdef Latest *latest = <Latest *> PyByteArray_AS_STRING(self.latest)
        cdef SensorPending *sensors = <SensorPending *> PyByteArray_AS_STRING(self.sensors)
        cdef Py_ssize_t j
        for j in range(self.width, width):
            if latest[j].time != NEVER:
                sensors[j].latest = Pending(
                    floored(latest[j].time, self.interval), latest[j].until, self.front_window, latest[j].value, -1,
                    IN_ORDER,
                )
        self.width = width

    def add(self, const int64_t[:] times not None, const int64_t[:] columns not None, const double[:] values not None,
            const int64_t[:] ends=None):
        """Add readings in order of arrival. `ends` has, for each, a tick at which an erasure ends its hold."""
        if not len(times) == len(columns) == len(values) or (ends is not None and len(ends) != len(times)):
            raise ValueError("the readings' arrays differ in length")
        cdef Latest *latest = <Latest *> PyByteArray_AS_STRING(self.latest)
        cdef SensorPending *sensors = <SensorPending *> PyByteArray_AS_STRING(self.sensors)
        cdef Py_ssize_t i, j
        cdef int64_t time = NEVER, tick = 0, window = 0
        cdef Pending reading
        for i in range(times.shape[0]):
            reading.value, j = values[i], columns[i]
            if not 0 <= j < self.width:
                raise IndexError("a reading is of no sensor")
            if not fabs(reading.value) <= self.largest:
                if not is_bad(&values[i]):
                    continue
                reading.value = NAN
            if times[i] != time:
                time = times[i]
                tick = floored(time, self.interval)
                window = floored(tick, self.window_ticks)
            reading.tick, reading.until, reading.sent_to = tick, tick + self.hold, window
            if ends is not None:
                reading.until = min(reading.until, ends[i] - 1)
            if time >= latest[j].time:
                self.add_in_order(j, &latest[j], &sensors[j], time, &reading)
            else:
                self.add_late(j, &latest[j], &sensors[j], time, &reading)
            latest[j].n_readings += 1
            self.n_readings += 1
            self.last_arrived = time

    def finish(self):
        """The Arrivals of each window, by its number. No more may be added."""
        cdef SensorPending *sensors = <SensorPending *> PyByteArray_AS_STRING(self.sensors)
        cdef int64_t front_window = floored(floored(self.front, self.interval), self.window_ticks)
        cdef Py_ssize_t j
        for j in range(self.width):
            self.send_on(j, &sensors[j].late, floored(sensors[j].latest.tick, self.window_ticks))
            self.send_on(j, &sensors[j].latest, front_window)
        self.current = None
        return self.windows

    cdef int add_in_order(self, Py_ssize_t j, Latest *latest, SensorPending *sensor, int64_t time, Pending *reading) except -1:
        reading.arrival = IN_ORDER
        if sensor.latest.arrival and sensor.latest.tick == reading.tick:
            latest.n_superseded += time != latest.time or fabs(reading.value - latest.value) > 0  # not a duplicate
        self.follow(j, &sensor.latest, reading, True)
        latest.time, latest.until, latest.value = time, reading.until, reading.value
        self.front = max(self.front, time)
        return 0

    cdef int add_late(self, Py_ssize_t j, Latest *latest, SensorPending *sensor, int64_t time, Pending *reading) except -1:
        cdef bint is_again = NEVER != latest.late_time <= time and floored(latest.late_time, self.interval) == reading.tick
        reading.arrival = LATE_AGAIN if is_again else LATE
        latest.n_superseded += is_again and time != latest.late_time
        if reading.tick <= sensor.late.tick and not is_again:  # it does not end the hold of the late one before it
            self.send_on(j, &sensor.late, floored(sensor.latest.tick, self.window_ticks))
        self.follow(j, &sensor.late, reading, is_again)
        latest.late_time = time
        return 0

    cdef int follow(self, Py_ssize_t j, Pending *before, Pending *reading, bint may_replace) except -1:
        """Send a reading to its window, and the one `before` it as far as that. It then takes the place of that one."""
        cdef bint is_replacing = may_replace and before.arrival and before.tick == reading.tick and before.place >= 0
        if before.sent_to < reading.sent_to:
            self.send_on(j, before, reading.sent_to)
        reading.place = self.send(j, reading, reading.sent_to, before.place if is_replacing else -1)
        before[0] = reading[0]
        return 0

    cdef int send_on(self, Py_ssize_t j, Pending *reading, int64_t last_window) except -1:
        if reading.arrival:
            last_window = min(last_window, floored(reading.tick + self.reach, self.window_ticks))
            while reading.sent_to < last_window:
                reading.sent_to += 1
                self.send(j, reading, reading.sent_to, -1)
        return 0

    cdef Py_ssize_t send(self, Py_ssize_t j, const Pending *reading, int64_t window, Py_ssize_t place) except -1:
        """Put a reading among a window's arrivals, at `place` or else at the end, and return where."""
        if self.current is None or window != self.current_window:
            self.current, self.current_window = self.windows.get(window), window
            if self.current is None:
                self.current = self.windows[window] = Arrivals()
        if place < 0:
            if self.current.size == self.current.room:
                self.current.grow()
            place = self.current.size
            self.current.size += 1
        cdef int64_t start = window * self.window_ticks, hold = reading.until - reading.tick
        cdef Reading *item = self.current.items + place
        item.value, item.tick, item.until = reading.value, reading.tick - start, reading.until - start
        item.column, item.arrival = j, reading.arrival
        if isnan(reading.value):
            self.current.has_stops = True
        elif hold != self.current.hold:
            self.current.hold = hold if self.current.hold == NO_HOLD else MIXED
        return place


def to_rates(const int64_t[:] times not None, const int64_t[:] columns not None, double[:] values not None,
             bytes is_counter not None, bytearray counts not None, double largest):
    """Turn the counters' totals among these readings into rates a second, in place. `counts` has a Count a sensor.

    Where there is no rate, because the total is the first or has fallen, the reading becomes one of bad quality.
    """
    if not len(times) == len(columns) == len(values) or len(counts) // <int> sizeof(Count) != len(is_counter):
        raise ValueError("the readings' arrays differ in length")
    cdef const char *wanted = is_counter
    cdef Count *count = <Count *> PyByteArray_AS_STRING(counts)
    cdef LastTotals *totals
    cdef Py_ssize_t i, j, width = len(is_counter)
    for i in range(times.shape[0]):
        j = columns[i]
        if not 0 <= j < width:
            raise IndexError("a reading is of no sensor")
        if not wanted[j] or not fabs(values[i]) <= largest:
            continue
        totals = &count[j].live if times[i] >= count[j].live.time else &count[j].late
        if times[i] != totals.time:  # at equal times the later arrival takes the other's place
            totals.time_before = totals.time if times[i] > totals.time else NEVER
            totals.value_before = totals.value
        totals.time, totals.value = times[i], values[i]
        if totals.time_before == NEVER or totals.value < totals.value_before:
            values[i] = BAD_QUALITY
        else:
            values[i] = (totals.value - totals.value_before) / seconds_between(totals.time_before, totals.time)


cdef inline double seconds_between(int64_t start, int64_t end) noexcept:
    return (<unsigned long long> end - <unsigned long long> start) / 1e9  # centuries overflow a signed difference
