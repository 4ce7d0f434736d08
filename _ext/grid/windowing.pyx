# cython: cdivision=False
"""A stream's grid and its open windows: their records, and what the usual commit does to them.

That commit adds readings to windows that are open already. For what is rare, such as opening or sealing a window,
`GridUpdater` calls methods that its subclass in `storage/grid_writer.py` defines. `storage/schema.py` describes the
records. Times that are worked out here are Python's integers, because a long window can end beyond int64.
"""

cimport cython
from cpython.bytearray cimport PyByteArray_AS_STRING
from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint8_t
from libc.string cimport memcpy

from grid.records cimport Latest

import numpy as np

cdef object LaneState, State, Router, covered
from ..updater.updater import LaneState, State
from .layouts import LATEST
from .painting import covered
from .routing import MIXED, NO_HOLD, Router

# The letters of the keys, as in `storage/schema.py`.
cdef bytes GRID = b"g", WINDOW = b"u", READINGS = b"v", ERASURE = b"e"

SECOND = 10**9
GRACE = 5 * SECOND  # a row is complete enough for alerts once there is a reading this long after its interval
MARGIN = 60 * SECOND  # a window stays open this long after its end, by the readings' times, or for its own length
QUIET = 60 * SECOND  # by the wall clock: a window that has had no reading so long is sealed, whatever the patience
PATIENCE_FACTOR = 4  # times the most readings that have lately come between two visits to one window
MOST_PATIENCE = 2**25  # readings, which is what open windows that are being left behind may hold

cdef object NO_EDGES = np.zeros(0, np.int32), frombuffer = np.frombuffer, INT32 = np.dtype(np.int32)

cdef struct GridHead:
    int64_t front, complete_to, n_readings, patience, patient_until, older_first, older_last, reach

cdef packed struct WindowHead:
    int64_t touched_at, touched_after, n_chunks, n_bytes, hold
    uint8_t is_reopened, has_stops


cdef bytes read_head(record, void *head, Py_ssize_t size):
    """Copies the record's start to `head`, and returns the rest."""
    cdef bytes whole = record.tobytes()
    if len(whole) < size:
        raise ValueError("a grid's record has the wrong size")
    memcpy(head, <const char *> whole, size)
    return whole[size:]


@cython.final
@cython.no_gc
@cython.auto_pickle(False)
cdef class GridState:
    """What the grid of a stream with an interval carries from one commit to the next. Times are in nanoseconds."""

    cdef readonly int64_t interval, window_ticks
    cdef public int64_t front  # the time of the latest reading. No row is later
    cdef public int64_t complete_to  # the rows before this tick have been offered for alerts
    cdef readonly int64_t n_readings
    cdef readonly int64_t patience  # a window is sealed only once this many readings have come for others
    cdef readonly int64_t patient_until  # by the wall clock; then the patience is 0 again
    # The first and the last of the rows that the stream had before this grid. It makes no row among those.
    cdef readonly int64_t older_first, older_last
    cdef readonly int64_t reach  # in ticks: the longest hold that it has had
    cdef public bytearray latest

    @staticmethod
    def load(snapshot, definition):
        cdef GridState grid = GridState.__new__(GridState)
        cdef GridHead head = GridHead(INT64_MIN, INT64_MIN, 0, 0, 0, 0, -1, 0)
        grid.interval, grid.window_ticks = definition.settings.interval, definition.settings.block_size
        if (record := snapshot.get(definition.prefix + GRID)) is not None:
            grid.latest = bytearray(read_head(record, &head, sizeof(head)))
        else:
            grid.latest = bytearray()
            if (state := State.load(snapshot, definition)).n_rows:
                head.older_first, head.older_last = state.first_time, state.last_time
        grid.front, grid.complete_to, grid.n_readings = head.front, head.complete_to, head.n_readings
        grid.patience, grid.patient_until = head.patience, head.patient_until
        grid.older_first, grid.older_last, grid.reach = head.older_first, head.older_last, head.reach
        return grid

    cpdef save(self, transaction, definition):
        cdef GridHead head = GridHead(
            self.front, self.complete_to, self.n_readings, self.patience, self.patient_until, self.older_first,
            self.older_last, self.reach,
        )
        transaction.put(definition.prefix + GRID, (<char *> &head)[:sizeof(head)] + bytes(self.latest))

    def sensors(self):
        """A copy of each sensor's Latest. Sensors that were added since the last reading have none."""
        return frombuffer(bytes(self.latest), LATEST)

    @property
    def front_tick(self):
        return self.front // self.interval

    cpdef window_of(self, time):
        return time // self.interval // self.window_ticks

    cpdef start(self, window):
        """The window's first tick."""
        return window * self.window_ticks

    cpdef end_time(self, window):
        return self.start(window + 1) * self.interval

    cpdef list row_runs(self, OpenWindow window):
        """The ticks at which the window has rows: where each run of them starts, and where it stops."""
        cdef int64_t start = self.start(window.number), end = self.front // self.interval + 1, first, last, a, b
        cdef list edges = window.edges.tolist(), runs = []
        for index in range(0, len(edges), 2):
            a, b = edges[index], edges[index + 1]
            runs.append((start + a, min(start + b, end)))
        if self.older_first <= self.older_last:
            first, last = self.older_first // self.interval, self.older_last // self.interval
            runs = [(a, min(b, first)) for a, b in runs] + [(max(a, last + 1), b) for a, b in runs]
        return [run for run in runs if run[0] < run[1]]

    cpdef extent(self, OpenWindow window):
        """The window's rows, counted as a lane's open rows are."""
        extent = LaneState.__new__(LaneState)
        if runs := self.row_runs(window):
            extent.n_open = sum([stop - start for start, stop in runs])
            extent.open_first = runs[0][0] * self.interval
            extent.open_last = (runs[len(runs) - 1][1] - 1) * self.interval
        return extent

    cdef int64_t time_all_passed(self, Py_ssize_t n_sensors) noexcept:
        """The earliest of the sensors' latest readings."""
        cdef const Latest *latest = <Latest *> PyByteArray_AS_STRING(self.latest)
        cdef int64_t earliest = INT64_MAX
        if len(self.latest) != n_sensors * <Py_ssize_t> sizeof(Latest):
            return INT64_MIN
        for column in range(n_sensors):
            earliest = min(earliest, latest[column].time)
        return earliest


cpdef bytes window_key(definition, bytes kind, window):
    return definition.prefix + kind + (window + 2**63).to_bytes(8, "big")


cpdef window_in(bytes key, definition):
    """The number of the window that a key from `window_key` is about."""
    cdef Py_ssize_t start = len(definition.prefix) + 1
    return int.from_bytes(key[start:start + 8], "big") - 2**63


@cython.final
@cython.no_gc
@cython.auto_pickle(False)
cdef class OpenWindow:
    """An open window, but for its readings."""

    cdef readonly object number
    cdef public int64_t touched_at  # when it last got readings, by the wall clock
    cdef public int64_t touched_after  # how many readings the stream had had by then
    cdef public int64_t n_chunks, n_bytes  # of its stored readings
    cdef public int64_t hold  # as in `routing.Arrivals`, of all its readings
    cdef public bint is_reopened  # it has been sealed with rows, and its readings go on top of those
    cdef public bint has_stops
    cdef public object edges  # int32: the start and the end of each run of ticks that have a value
    cdef public bytes unsaved  # this transaction's readings

    def __cinit__(self, number):
        self.number, self.hold, self.edges, self.unsaved = number, NO_HOLD, NO_EDGES, b""

    cpdef save(self, transaction, definition, usage):
        """The bytes of its readings are counted in `usage`, a LaneState that the caller saves."""
        if self.unsaved:
            chunk = (<object> self.n_chunks).to_bytes(4, "big")
            transaction.put(window_key(definition, READINGS, self.number) + chunk, self.unsaved)
            usage.freed_bytes -= len(self.unsaved)
            self.n_chunks, self.n_bytes, self.unsaved = self.n_chunks + 1, self.n_bytes + len(self.unsaved), b""
        cdef WindowHead head = WindowHead(
            self.touched_at, self.touched_after, self.n_chunks, self.n_bytes, self.hold, self.is_reopened,
            self.has_stops,
        )
        record = (<char *> &head)[:sizeof(head)] + self.edges.tobytes()
        transaction.put(window_key(definition, WINDOW, self.number), record)


cpdef dict load_windows(snapshot, definition):
    """The stream's open windows, by their numbers, in order."""
    cdef dict windows = {}
    cdef OpenWindow window
    cdef WindowHead head
    for key, record in snapshot.scan(definition.prefix + WINDOW):
        window = OpenWindow(window_in(key, definition))
        window.edges = frombuffer(read_head(record, &head, sizeof(head)), INT32)
        window.touched_at, window.touched_after = head.touched_at, head.touched_after
        window.n_chunks, window.n_bytes, window.hold = head.n_chunks, head.n_bytes, head.hold
        window.is_reopened, window.has_stops = head.is_reopened, head.has_stops
        windows[window.number] = window
    return windows


@cython.auto_pickle(False)
cdef class GridUpdater:
    """Takes one transaction's readings for a stream that has an interval. It updates `state` in place.

    The subclass has the limits `_MAX_VALUE`, for a reading, and `_MOST_CHUNKS`, for a window's stored readings.
    """

    cdef readonly object transaction, state
    cdef public object definition
    cdef readonly GridState grid
    cdef readonly dict open  # the open windows, by their numbers
    cdef public Py_ssize_t n_sealed
    cdef public bint has_single_readings  # and not whole rows, so other sensors may yet come for the same times
    cdef readonly set refused  # the columns that had readings for rows that are pruned
    cdef object router
    cdef bint may_have_erasures
    cdef bint has_only_grown  # no window has been opened or sealed, or may have lost a row

    def __init__(self, transaction, definition, state):
        cdef GridState grid = GridState.load(transaction, definition)
        self.transaction, self.definition, self.state, self.grid = transaction, definition, state, grid
        self.open, self.refused = load_windows(transaction, definition), set()
        self.may_have_erasures = definition.is_hidden or any(transaction.scan(definition.prefix + ERASURE))
        hold = definition.settings.held_intervals
        grid.reach = max(grid.reach, hold)
        self.router = Router(
            grid.latest, grid.front, grid.interval, grid.window_ticks, hold, grid.reach, self._MAX_VALUE
        )

    def add(self, times, columns, values):
        width = len(self.definition.sensors)
        if self.definition.settings.keep and not self.has_single_readings:  # nothing else asks
            self.has_single_readings = np.count_nonzero(np.bincount(columns)) < max(width, 2)
        self.router.widen(width)
        self.router.add(times, columns, values, self._hold_ends(times, columns) if self.may_have_erasures else None)

    def flush(self, now, take=None):
        """Store the readings, give `take` the rows that are now complete, and seal the windows that are quiet.

        The lanes' own writers must have been flushed.
        """
        cdef GridState grid = self.grid
        cdef OpenWindow window
        was_behind = self.first_window_in_use(min(<object> grid.front, now))
        n_rows_before = sum([grid.extent(window).n_open for window in self.open.values()])
        self.has_only_grown = n_rows_before > 0
        grid.front, grid.n_readings = self.router.front, grid.n_readings + self.router.n_readings
        if now > grid.patient_until:
            grid.patience = 0
        touched = self.take_arrivals(was_behind, now)
        self.offer_complete_rows(now, take)

        in_use = self.first_window_in_use(min(<object> grid.front, now))
        if self.open and min(self.open) < in_use:
            self.has_only_grown = False
            # A backfill has a front of its own, which is wherever the last reading went.
            self._seal_quiet(now, touched, in_use, self.first_window_in_use(min(self.router.last_arrived, now)))
        for number in touched:
            if (window := self.open.get(number)) is not None:
                if window.n_chunks >= self._MOST_CHUNKS:
                    self._join_chunks(window)
                window.save(self.transaction, self.definition, self.state.lanes[0])
        if self.has_only_grown:
            grid.save(self.transaction, self.definition)
            self.count_new_rows(n_rows_before)
        else:
            self.finish()

    cpdef first_window_in_use(self, time):
        """The first window that a sender which has come to this time may still have readings for."""
        length = <object> self.grid.interval * self.grid.window_ticks
        return self.grid.window_of(time - max(GRACE, min(MARGIN, length)))

    cdef set take_arrivals(self, was_behind, now):
        """Give each window its new readings, in memory. Returns the numbers of those that took any."""
        cdef GridState grid = self.grid
        cdef OpenWindow window
        cdef dict by_window = self.router.finish()
        cdef set touched = set()
        keep, latest = self.definition.settings.keep, min(<object> grid.front, now)
        for number in sorted(by_window):
            arrivals = by_window.pop(number)
            readings = arrivals.record()
            if (window := self.open.get(number)) is None:
                self.has_only_grown = False
                if (window := self._open(number, readings)) is None:
                    continue
            # Readings keep coming back to windows that were left behind, as when whole tags are replayed in turn.
            if number < was_behind and window.touched_after:
                wanted = PATIENCE_FACTOR * (grid.n_readings - window.touched_after)
                grid.patience, grid.patient_until = min(max(grid.patience, wanted), MOST_PATIENCE), now + QUIET
            # Retention prunes so old a window as soon as it is sealed, and then it can take no more readings.
            if (self.has_single_readings or number < was_behind) and keep and grid.end_time(number) < latest - keep:
                grid.patience, grid.patient_until = MOST_PATIENCE, now + QUIET
            window.touched_at, window.touched_after, window.unsaved = now, grid.n_readings, readings
            self.extend_edges(window, arrivals)
            touched.add(number)
        if not self.has_only_grown:
            self._finish_reopening()
        return touched

    cdef extend_edges(self, OpenWindow window, arrivals):
        """Work out which ticks have rows now. While no hold is cut short, that needs only the new readings."""
        if window.hold == NO_HOLD:
            window.hold = arrivals.hold
        elif arrivals.hold != NO_HOLD and arrivals.hold != window.hold:
            window.hold = MIXED
        edges = covered(window.unsaved, window.edges, self.grid.window_ticks)
        window.has_stops = window.has_stops or arrivals.has_stops
        may_be_fewer = window.has_stops and (arrivals.has_stops or edges.tobytes() != window.edges.tobytes())
        if may_be_fewer or window.hold == MIXED:
            self.has_only_grown = False
            self.windows.find_edges(window)
        else:
            window.edges = edges

    cdef offer_complete_rows(self, now, take):
        """Times are capped at `now`, so that one reading from a clock that is ahead does not complete all rows."""
        cdef GridState grid = self.grid
        cdef object front = grid.front, all_passed = grid.time_all_passed(len(self.definition.sensors))
        cdef object start = grid.complete_to, end = max(min(front, now) - GRACE, min(all_passed, now)) // grid.interval
        if start < end:
            grid.complete_to = end
            if take is not None:
                self._offer(start, end, take)

    cdef count_new_rows(self, n_rows_before):
        """Add the rows that the open windows have gained to the stream's state, without reading its tree."""
        state = self.state
        state.n_rows -= n_rows_before
        for window in self.open.values():
            if (extent := self.grid.extent(window)).n_open:
                state.n_rows += extent.n_open
                state.first_time = min(state.first_time, extent.open_first)
                state.last_time = max(state.last_time, extent.open_last)
