"""Takes one transaction's rows for any number of streams, and keeps each stream's open rows and state.

The usual commit, which adds rows in order to an open block, runs here from end to end. For what is rare, such as a new
sensor, a late row or a full block, these classes call methods that their subclasses in `storage/writer.py` define.
`storage/schema.py` describes the records.
"""

cimport cython
cimport numpy as cnp
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy, memset

cdef object as_chunk, expand, extent, group_size, shorter_form
from ..kernels.raw_rows import as_chunk, extent
from ..kernels.sparse_rows import expand, shorter_form
from .folding import group_size

cnp.import_array()

cdef enum:
    LIVE = 0
    SMALL_CHUNK_BYTES = 512  # not worth shortening
    CELLS_AT_ONCE = 1 << 18  # of rows that are taken apart into readings
    PASSES_PER_AGE = 16  # where no block is sealed, retention is due this often in the time that rows are kept

# A stream's newest rows are not folded, so that rows which come a little out of order do not undo a fold.
cdef int64_t spare_rows = 16
SPARE_ROWS = spare_rows

# A commit with more than this is working off a backlog. Its blocks will soon be sealed, so it does not fold them.
cdef enum:
    BACKLOG_STREAMS = 16
    BACKLOG_ROWS = 32768

cdef enum:  # the numbers in a state's record
    HEAD_FIELDS = 4
    LANE_FIELDS = 7
    USUAL_FIELDS = HEAD_FIELDS + 2 * LANE_FIELDS
    ALL_FIELDS = USUAL_FIELDS + 2


@cython.final
@cython.dataclasses.dataclass
cdef class LaneState:
    """How much one lane holds."""

    n_blocks: int64_t = 0
    summary_bytes: int64_t = 0  # the length of the summary tape
    factor_bytes: int64_t = 0  # the length of the factor tape
    freed_bytes: int64_t = 0  # of the tapes, since deleted, less what is stored off them
    n_open: int64_t = 0  # rows that are not yet in a sealed block
    open_first: int64_t = 0  # the earliest time among them
    open_last: int64_t = 0


cdef LaneState unpack_lane(const int64_t *fields):
    cdef LaneState lane = LaneState.__new__(LaneState)
    lane.n_blocks, lane.summary_bytes, lane.factor_bytes, lane.freed_bytes = fields[0], fields[1], fields[2], fields[3]
    lane.n_open, lane.open_first, lane.open_last = fields[4], fields[5], fields[6]
    return lane


cdef void pack_lane(LaneState lane, int64_t *fields) noexcept:
    fields[0], fields[1], fields[2], fields[3] = lane.n_blocks, lane.summary_bytes, lane.factor_bytes, lane.freed_bytes
    fields[4], fields[5], fields[6] = lane.n_open, lane.open_first, lane.open_last


def _empty_lanes():
    return LaneState(), LaneState()


@cython.final
@cython.dataclasses.dataclass
cdef class State:
    """How much a stream holds. Rows that come in order go to its live lane, and the others to its late lane."""

    n_rows: int64_t = 0
    first_time: int64_t = 0
    last_time: int64_t = 0
    live_from: int64_t = 0  # earlier rows go to the late lane
    lanes: tuple = cython.dataclasses.field(default_factory=_empty_lanes)
    n_removed: int64_t = 0  # rows that were erased, or deleted for their age
    retained_to: int64_t = 0  # rows before this time were too old when retention was last due; 0 if it never was

    @property
    def next_row(self):
        """The next row's number, in a stream that counts rows. No number is used twice."""
        return self.n_rows + self.n_removed

    @staticmethod
    def load(snapshot, definition):
        return load_state(snapshot, definition)

    cpdef save(self, transaction, definition):
        cdef int64_t[ALL_FIELDS] fields
        fields[0], fields[1], fields[2], fields[3] = self.n_rows, self.first_time, self.last_time, self.live_from
        pack_lane(<LaneState?> self.lanes[0], &fields[HEAD_FIELDS])
        pack_lane(<LaneState?> self.lanes[1], &fields[HEAD_FIELDS + LANE_FIELDS])
        fields[USUAL_FIELDS], fields[USUAL_FIELDS + 1] = self.n_removed, self.retained_to
        cdef int count = ALL_FIELDS if self.n_removed or self.retained_to else USUAL_FIELDS
        transaction.put(definition.state_key, (<char *> fields)[:8 * count])

    cpdef bint is_retention_due(self, age, now) except -1:
        """Whether it is time to look for rows older than `age`, although no block has been sealed."""
        cdef object latest = min(<object> self.last_time, now)  # the difference may be beyond int64
        return abs(latest - age - self.retained_to) >= age // PASSES_PER_AGE


cdef State load_state(snapshot, definition):
    cdef bytes record = snapshot.require(definition.state_key).tobytes()
    if len(record) != 8 * USUAL_FIELDS and len(record) != 8 * ALL_FIELDS:
        raise ValueError("a stream's state has the wrong size")
    cdef int64_t[ALL_FIELDS] fields
    memset(fields, 0, sizeof(fields))
    memcpy(fields, <const char *> record, len(record))
    cdef State state = State.__new__(State)
    state.n_rows, state.first_time, state.last_time, state.live_from = fields[0], fields[1], fields[2], fields[3]
    state.lanes = unpack_lane(&fields[HEAD_FIELDS]), unpack_lane(&fields[HEAD_FIELDS + LANE_FIELDS])
    state.n_removed, state.retained_to = fields[USUAL_FIELDS], fields[USUAL_FIELDS + 1]
    return state


cdef bytes chunk_key(bytes prefix, int64_t row, int width):
    cdef uint8_t[6] place = [row >> 24, row >> 16, row >> 8, row, width >> 8, width]  # big-endian
    return prefix + (<char *> place)[:sizeof(place)]


def read_chunks(snapshot, bytes prefix not None, int64_t row, int64_t end, int width):
    """The records of the open rows from `row`, where one starts, up to `end`: where each starts, and its rows.

    None unless there are such records, all of this width.
    """
    starts, chunks = [], []
    while row < end:
        if not (record := snapshot.get(chunk_key(prefix, row, width))):
            return None
        chunk = expand(record, 1 + width) if len(record) % 2 else record
        starts.append(row)
        chunks.append(chunk)
        row += max(len(chunk) // (8 * (1 + width)), 1)
    return (starts, chunks) if row == end else None


@cython.final
@cython.no_gc
@cython.auto_pickle(False)
cdef class NewRows:
    """The rows that one transaction adds to a lane's open block. `prefix` starts the keys of its open rows."""

    cdef LaneState lane
    cdef bytes prefix
    cdef list pieces
    cdef readonly int64_t count
    cdef int64_t first, last

    def __cinit__(self, LaneState lane not None, bytes prefix not None):
        self.lane, self.prefix, self.pieces = lane, prefix, []

    def add(self, piece):
        """A piece is (times, values, columns), as in `raw_rows`. It must have rows, and is not copied."""
        first, last = extent(piece[0])
        self.add_within(piece, first, last)

    cpdef list take(self):
        """The pieces, which are then no longer here."""
        pieces, self.pieces, self.count = self.pieces, [], 0
        return pieces

    cpdef store(self, transaction, int width):
        """Write the rows as one record, and count them among the lane's open rows."""
        if not self.count:
            return
        cdef LaneState lane = self.lane
        cdef int64_t count = self.count
        cdef bytes chunk = as_chunk(self.take(), width)
        record = shorter_form(chunk, 1 + width) if len(chunk) > SMALL_CHUNK_BYTES else chunk
        transaction.put(chunk_key(self.prefix, lane.n_open, width), record)
        lane.open_first = min(lane.open_first, self.first) if lane.n_open else self.first
        lane.open_last = max(lane.open_last, self.last) if lane.n_open else self.last
        lane.n_open += count

    cdef add_within(self, piece, int64_t first, int64_t last):
        """`add`, for a caller that has the piece's earliest and latest time."""
        self.first = min(self.first, first) if self.count else first
        self.last = max(self.last, last) if self.count else last
        self.count += len(piece[0])
        self.pieces.append(piece)


cpdef tuple as_readings(times, values, columns):
    """The times, columns and values of all the rows' cells, row by row."""
    cdef const int64_t[:] row_times = times
    cdef const int64_t[:] places = None if type(columns) is slice else columns
    cdef cnp.ndarray readings = values.ravel()
    cdef cnp.npy_intp row, j, width = values.shape[1], count = len(row_times) * width
    if count != len(readings) or places is not None and len(places) != width:
        raise ValueError("the rows do not fit their times or their columns")
    moments, sensors = cnp.PyArray_EMPTY(1, &count, cnp.NPY_INT64, 0), cnp.PyArray_EMPTY(1, &count, cnp.NPY_INT64, 0)
    cdef int64_t *moment = <int64_t *> cnp.PyArray_DATA(moments)
    cdef int64_t *sensor = <int64_t *> cnp.PyArray_DATA(sensors)
    for row in range(len(row_times)):
        for j in range(width):
            moment[row * width + j], sensor[row * width + j] = row_times[row], j if places is None else places[j]
    return moments, sensors, readings


@cython.auto_pickle(False)
cdef class StreamUpdater:
    """Appends to one stream within one transaction. Nothing is complete in the store before `flush`."""

    cdef readonly object transaction
    cdef public object definition
    cdef readonly State state
    cdef readonly NewRows new_rows  # of the live lane
    cdef readonly object grid  # a GridUpdater, if the stream has an interval
    cdef readonly bint derives_rows  # it has a grid or counters, so what it is given are readings
    cdef readonly bint has_split  # whether `_split` has been called
    cdef LaneState live
    cdef int64_t block_size
    cdef object retention_age
    cdef bint blanks, converts

    def __init__(self, transaction, definition):
        settings = definition.settings
        self.transaction, self.definition = transaction, definition
        self.state = load_state(transaction, definition)
        self.live = self.state.lanes[LIVE]
        self.new_rows = NewRows.__new__(NewRows, self.live, definition.live_rows_key)
        self.derives_rows, self.block_size = bool(settings.interval or settings.counters), settings.block_size
        self.retention_age = settings.keep or settings.keep_summaries
        self.blanks = bool(definition.blanks_on_arrival and settings.missing)
        self.converts = bool(settings.missing or settings.counters)
        if settings.interval:
            self.grid = self._new_grid(transaction, definition, self.state)

    cpdef append(self, times, values, columns):
        if not self.derives_rows:
            self.add_rows(times, values, columns)
            return
        cdef Py_ssize_t start = 0, step = max(1, <int> CELLS_AT_ONCE // <Py_ssize_t> values.shape[1])
        while start < len(times):
            some = slice(start, start + step)
            if self.grid is None:
                self._add_with_rates(times[some], values[some], columns)
            else:
                moments, sensors, readings = as_readings(times[some], values[some], columns)
                self.add_to_grid(moments, sensors, readings)
            start += step

    cdef append_readings(self, times, columns, values):
        if self.grid is None:
            self._append_as_rows(times, columns, values)
        else:
            self.grid.has_single_readings = True
            self.add_to_grid(times, columns, values)

    cdef add_to_grid(self, times, columns, values):
        if self.converts:
            values = self._converted(times, columns, values)
        self.grid.add(times, columns, values)
        first, last = self.grid.grid.older_first, self.grid.grid.older_last
        if first <= last:
            self._add_older(first, last, times, columns, values)

    cpdef add_rows(self, times, values, columns):
        """Add rows as they are to be stored. There must be some."""
        cdef State state = self.state
        cdef int64_t first, last, count = len(times)
        if self.blanks:
            values = self._blanked(values)
        first, last = extent(times)
        if not state.n_rows:
            state.first_time, state.last_time, state.live_from = first, last, times[0]
        state.first_time, state.last_time = min(state.first_time, first), max(state.last_time, last)
        state.n_rows += count
        if first >= state.live_from and self.live.n_open + self.new_rows.count + count < self.block_size:
            self.new_rows.add_within((times, values, columns), first, last)
        else:
            self.has_split = True
            self._split(times, values, columns)

    cdef flush(self, now, observer, bint may_fold):
        """Store the new rows, fold them if they complete a group, apply retention, and save the state."""
        cdef int width = len(self.definition.sensors)
        cdef int64_t before = self.live.n_open - spare_rows, after = before + self.new_rows.count, group
        self.new_rows.store(self.transaction, width)
        if may_fold and after > 0:
            group = group_size(width)
            if after // group > before // group:
                self._fold()
        n_sealed = self._flush_lanes() if self.has_split else 0
        if self.derives_rows:
            n_sealed += self.flush_derived(now, observer(self.definition) if observer else None)
        if self.retention_age and (n_sealed or self.state.is_retention_due(self.retention_age, now)):
            self._retain(now, n_sealed)
        self.state.save(self.transaction, self.definition)

    cdef flush_derived(self, now, take):
        """Flush the counters and the grid. Returns how many blocks that has sealed."""
        if self.definition.settings.counters:
            self._flush_rates(take)
        if self.grid is None or not self.definition.clock:
            return 0
        self.grid.flush(now, take)
        if self.grid.refused:
            self._note_refused(self.grid.refused)
        return self.grid.n_sealed


@cython.final
@cython.no_gc
@cython.auto_pickle(False)
cdef class Slot:
    """The stream and the columns that rows with one list of sensors go to."""

    cdef readonly StreamUpdater stream
    cdef readonly object columns
    cdef readonly tuple to_merge  # the rows' names, if they have a renamed sensor under more than one

    def __cinit__(self, StreamUpdater stream not None, columns, tuple to_merge=None):
        self.stream, self.columns, self.to_merge = stream, columns, to_merge


cpdef columns_of(definition, tuple sensors, Py_ssize_t width):
    """The columns of a stream that such rows go to, as a slice from 0 or an int64 vector.

    None unless the rows fit the stream as it is: each of their names once, and none of them new or a former one.
    """
    if not width:
        return None
    if sensors is None:
        return slice(width) if width == definition.unnamed_width else None
    if len(sensors) != width:
        return None
    cdef tuple known = definition.sensors
    if sensors is known or sensors == known[:width]:
        return slice(width)
    cdef dict places = definition.columns
    cdef cnp.npy_intp j, shape = width
    columns, is_taken = cnp.PyArray_EMPTY(1, &shape, cnp.NPY_INT64, False), bytearray(len(known))
    cdef int64_t *column = <int64_t *> cnp.PyArray_DATA(columns)
    for j in range(width):
        column[j] = places.get(sensors[j], -1)
        if column[j] < 0 or is_taken[column[j]]:
            return None
        is_taken[column[j]] = True
    return columns


cdef inline columns_as_it_is(definition, tuple sensors, Py_ssize_t width, timed):
    """`columns_of`, if the stream exists and has the rows' clock."""
    if definition is None or timed is not None and definition.clock != ("time" if timed else "row"):
        return None
    return columns_of(definition, sensors, width)


cpdef int64_t rows_made(settings, times) except? -1:
    """The most rows that a run with these times can make, or -1 if a grid's readings are too far apart to say."""
    if (interval := settings.interval) is None:
        return len(times)
    first, last = extent(times)
    n_spanned = last // interval - first // interval + 1
    return n_spanned if n_spanned <= len(times) else -1


def sift(list runs not None, find, reserved):
    """Sets aside the runs whose streams take them as they are. Returns the other runs, and the cells of those set aside.

    All the runs of a stream stay together. None is set aside whose stream is in `reserved`, or for which `rows_made`
    cannot say, since what those cost depends on more than the run.
    """
    cdef set changing = set(reserved)
    cdef list cells = [], others = []
    cdef int64_t n_rows, n_cells = 0
    for run in runs:
        definition = find(run.stream)
        fits = columns_as_it_is(definition, run.sensors, run.width, True) is not None
        n_rows = rows_made(definition.settings, run.times) if fits else -1
        if n_rows < 0:
            changing.add(run.stream)
        cells.append(0 if n_rows < 0 else n_rows * len(definition.sensors))
    for run, count in zip(runs, cells):
        if changing and run.stream in changing:
            others.append(run)
        else:
            n_cells += count
    return others, n_cells


@cython.auto_pickle(False)
cdef class Updater:
    """Writes rows within one transaction: `admit` and `append`, or `append_runs`; and at the end `flush`.

    `find_stored(transaction, name)` gives a stream's definition, and `new_stream` is a subclass of `StreamUpdater`.
    """

    cdef readonly object transaction
    cdef readonly dict found, streams  # by name: definitions or None, and the StreamUpdaters
    cdef readonly list deriving  # the StreamUpdaters that derive their rows
    cdef object find_stored, new_stream

    def __init__(self, transaction, find_stored, new_stream):
        self.transaction, self.find_stored, self.new_stream = transaction, find_stored, new_stream
        self.found, self.streams, self.deriving = {}, {}, []

    cpdef find(self, name):
        """The stream's definition as it is now, or None."""
        if (stream := self.streams.get(name)) is not None:
            return (<StreamUpdater> stream).definition
        if (definition := self.found.get(name, self)) is self:
            definition = self.found[name] = self.find_stored(self.transaction, name)
        return definition

    cpdef StreamUpdater stream_of(self, definition):
        if (stream := self.streams.get(definition.name)) is None:
            stream = self.streams[definition.name] = <StreamUpdater?> self.new_stream(self.transaction, definition)
            if (<StreamUpdater> stream).derives_rows:
                self.deriving.append(stream)
        return stream

    cpdef Slot admit(self, name, tuple sensors, Py_ssize_t width, defaults, timed=True):
        """Create the stream and the sensors that such rows need, or refuse the rows and change nothing.

        `timed` says whether the rows have times, and None that there are no rows yet.
        """
        definition = self.find(name)
        if (columns := columns_as_it_is(definition, sensors, width, timed)) is None:
            return self._make_room(name, sensors, width, defaults, timed)
        return Slot.__new__(Slot, self.stream_of(definition), columns)

    cpdef append(self, Slot slot, times, values):
        """The arrays are not copied, so they must not change before `flush`."""
        if slot.to_merge:
            values = self._merged(slot, values)
        if len(times):
            slot.stream.append(times, values, slot.columns)

    cpdef append_readings(self, Slot slot, times, columns, values):
        """Single readings, in order of arrival. `columns` indexes the sensors that `admit` was given.

        NaN is no reading, and `BAD_QUALITY` is one of bad quality. Without an interval, readings that follow one
        another with the same time share a row.
        """
        if slot.to_merge:
            columns = self._merged_columns(slot).take(columns)
        elif type(slot.columns) is not slice:
            columns = slot.columns.take(columns)
        if len(times):
            slot.stream.append_readings(times, columns, values)

    def append_runs(self, list runs not None, settings_of):
        """Admit and append decoded runs. Returns their streams' numbers. A new stream gets `settings_of(name)`."""
        cdef set numbers = set()
        cdef Slot slot
        cdef dict first_runs = {}
        for run in runs:
            if self.find(run.stream) is None:
                first_runs.setdefault(run.stream, run)
        if first_runs:
            self._create_streams(first_runs.values(), settings_of)
        for run in runs:
            slot = self.admit(run.stream, run.sensors, run.width, None)
            if run.columns is None:
                self.append(slot, run.times, run.values)
            else:
                self.append_readings(slot, run.times, run.columns, run.values)
            numbers.add(slot.stream.definition.number)
        return numbers

    def flush_streams(self, now, observer):
        cdef StreamUpdater stream
        cdef int64_t n_rows = 0
        for stream in self.streams.values():
            n_rows += stream.new_rows.count
        cdef bint is_backlog = len(self.streams) > BACKLOG_STREAMS and n_rows > BACKLOG_ROWS
        for stream in self.streams.values():
            stream.flush(now, observer, not is_backlog)
