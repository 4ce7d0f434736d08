# distutils: extra_compile_args = --param=inline-unit-growth=150
# In a module this large gcc would stop inlining the smallest helpers, and flat maps would take half as long again.
"""Turns a batch of Kafka messages into runs of times and rows, with no Python object for a number or a row.

1. JSON is rewritten as msgpack (json_transcoder.pxd).
2. The first pass finds each message's row groups, and numbers their sensors and streams (parsed_messages.pxi).
3. Each stream's consecutive groups are assigned to runs (run_builder.pxd), and the runs' arrays are allocated.
4. The second pass reads the values and times into those arrays (row_groups.pxd).
"""

from os import urandom

from ..kafka.batch import RecordBatch
from .contract import Conversions, Refusal

cimport cython
cimport numpy as cnp
from libc.stdint cimport INT64_MAX, INT64_MIN, int32_t, int64_t, uint8_t, uint64_t

from byte_buffer cimport Buffer, Bytes, extend, extend_zeroed, release, reserve
from interning cimport NameTable, number_of, release_names, text_of
from json_transcoder cimport looks_like_json, put_float, transcoded
from kafka_record cimport KafkaRecord, key_of, value_of
from mapping_rules cimport FIRST_STREAM_PATH, MAX_PATHS, ParseRules
from message_forms cimport parse_message, parse_plain_readings
from msgpack_reader cimport MsgReader, reader_of, refuse, refuse_size, take_whole
from quoted_numbers cimport NUMBER, NUMBER_WORD, is_word, read_quoted, trimmed
from row_groups cimport (
    MIXED_SERIES, NAMED_BY_KEY, ROW_MAP, ParseState, RowGroup, SensorList, max_rows, read_times,
    release_state, sensors_of,
)
from run_builder cimport ColumnMap, RunBuilder, add_readings, add_values, make_room, number_columns, same_sensors
from shapes cimport add_shape
from timestamps cimport LocalZone, TimeRules

cnp.import_array()

cdef uint64_t SEED = int.from_bytes(urandom(8))

include "parsed_messages.pxi"
include "doubt_log.pxi"

cdef struct Placement:  # the run that a row group goes to
    int32_t run  # -1 for none
    int32_t next_group  # in the same run, or 0

cdef struct StreamState:  # a stream that the batch names
    TimeRules time_rules
    int32_t last_run  # or -1
    int32_t last_group
    bint has_interval


@cython.no_gc
@cython.auto_pickle(False)
@cython.final
cdef class RowRun:
    """Rows of one stream, in order of arrival: int64 `times` in nanoseconds, and row-major float64 `values`.

    `sensors` names the columns, or is None if the messages gave no names. `width` is how many columns there are.

    If `columns` is not None, the run is a list of readings instead: each has one of `times`, one of the flat `values`,
    and in `columns` its place in `sensors`. Only a stream with an interval gets those. `n_rows` then counts records.
    """

    cdef readonly str stream
    cdef readonly tuple sensors
    cdef readonly object times, values, columns
    cdef readonly Py_ssize_t width, n_rows
    cdef Py_ssize_t number


@cython.final
cdef class DecodedMessages(ParsedMessages):
    """A batch of messages, decoded. A bad message raises nothing: `errors` maps its position to the cause.

    `runs` holds the rows, and one stream's runs are in order of arrival. The rows take at most 16 times the messages'
    bytes, counted as msgpack. A message's stream is the first of these that exists: `stream`, the message's fields
    `stream_from`, its entry "stream", its key, its topic. `time_unit(name)` is called once for each stream. A time
    past `horizon` is rejected.

    The other keywords are the flags of docs/mapping.md, and `local_clock` is --timezone's.
    `has_interval(name, single)` is called once for each stream, and is told whether its first record holds single
    readings.

    `skipped_field` is the name of a field that was not stored, and `n_guessed_times` counts local times that come twice
    and could be either. `doubts` says what else may have been misread.
    """

    cdef readonly list runs
    cdef readonly int64_t n_skipped_fields
    cdef DoubtLog _doubts
    cdef ColumnMap _columns
    cdef LocalZone _zone
    cdef Buffer _placements, _stream_states, _builders, _of_sensor

    def __cinit__(
        self, context, messages not None, time_unit, int64_t horizon, str stream=None, tuple stream_from not None=(),
        str time_field=None, *, str records_from=None, str values_from=None, tuple sensor_from not None=(),
        str value_field=None, str quality_field=None, tuple good not None=(), tuple ignore not None=(),
        local_clock=None, has_interval=None, conversions=Conversions(),
    ):
        records = messages if isinstance(messages, RecordBatch) else RecordBatch.of(messages)
        self._messages, self._n_messages = <const KafkaRecord*>view(records.table).at, len(records)
        self._context, self._held, self.errors = context, [records, local_clock], {}
        self._state.sensors.seed = self._state.streams.seed = SEED
        self._state.topic = self._hold(records.topic.encode())
        self._zone.clock, self._zone.minute = NULL if local_clock is None else <void*>local_clock, INT64_MIN

        cdef ParseRules* rules = &self._state.rules
        rules.max_width, rules.bad_value, rules.find_stream = context.max_sensors, context.bad_quality, stream is None
        rules.locates = bool(records_from or values_from or sensor_from or value_field)
        rules.has_single_readings = bool(sensor_from or values_from and value_field)
        if records_from is not None:
            rules.records_from = self._hold(records_from.encode())
        stream_from = stream_from if stream is None else ()
        rules.first_sensor_path = FIRST_STREAM_PATH + len(stream_from)
        self._set_paths((time_field, values_from, value_field, quality_field, *stream_from, *sensor_from))
        self._set_words(good, ignore)

        self._set_payloads(conversions, value_field == ".")
        self._parse()
        self._name_sensors()
        self._name_streams(None if stream is None else stream.encode())
        self._columns.of_sensor = <int32_t*>extend_zeroed(&self._of_sensor, 4 * len(self._sensors))
        self._set_stream_rules(time_unit, has_interval, horizon)
        self._build()

    def __dealloc__(self):
        release(&self._placements)
        release(&self._stream_states)
        release(&self._builders)
        release(&self._of_sensor)

    def claims(self):
        """(message's position, stream, sensors, width, number of rows) for each row group that has rows, in order."""
        cdef RowGroup* group
        cdef SensorList named = SensorList(-1, 0)
        cdef Py_ssize_t index
        claims, names = [], None
        for index in range(self._n_groups()):
            group = self._group(index)
            if self._has_rows(group):
                if not same_sensors(&self._state, named, group.sensors):
                    named, names = group.sensors, self._names_of(group.sensors)
                claims.append((group.position, self._streams[group.stream], names, named.width, group.n_rows))
        return claims

    @property
    def n_guessed_times(self):
        return self._zone.n_guessed

    def doubts(self):
        """For each stream, the first record that shows each `Suspicion`.

        Gives (stream, bits of the doubts, message's position, example, is_alone). The example is a skipped entry's name
        or a bad quality, as msgpack, or None. `is_alone` says that the stream has only one message, and no batch.
        """
        cdef FirstDoubts first
        cdef size_t index
        found = []
        for index in range(self._doubts.firsts.used // sizeof(FirstDoubts)):
            first = (<FirstDoubts*>self._doubts.firsts.at)[index]
            stream, is_alone = self._streams[first.group.stream], self._doubts.stream_of(first.group).n_messages == 1
            if type(stream) is str:
                found.append((stream, first.doubts, first.group.position, self._example(first.group), is_alone))
        return found

    def reject_messages(self, dict errors not None):
        """Rejects the messages at these positions, and makes the runs anew without them."""
        for position, error in errors.items():
            if not 0 <= position < self._n_messages:
                raise IndexError(position)
            self._reject(position, error)
        if errors:
            self._build()

    def positions(self, RowRun run not None):
        """For each of a run's times, the position of its message."""
        cdef int64_t[::1] positions = run.times.copy()
        if run.number >= len(self.runs) or self.runs[run.number] is not run:
            raise ValueError("the run is not one of these")
        cdef Py_ssize_t index = self._builder(run.number).first_group, row = 0, count
        while row < len(positions):
            count = self._group(index).n_rows if run.columns is None else self._group(index).sensors.width
            positions[row:row + count] = self._group(index).position
            row += count
            index = self._placement(index).next_group
        return positions.base

    def record_times(self, RowRun run not None):
        """For each of a run's times, its Kafka record's timestamp in nanoseconds, or the largest int64 for none."""
        cdef int64_t[::1] times = self.positions(run)
        cdef int64_t stamp
        cdef Py_ssize_t row
        for row in range(len(times)):
            stamp = self._messages[times[row]].timestamp
            times[row] = stamp * 1_000_000 if 0 <= stamp < 9e12 else INT64_MAX
        return times.base

    cdef inline Placement* _placement(self, Py_ssize_t index) noexcept nogil:
        return <Placement*>self._placements.at + index

    cdef inline StreamState* _stream_state(self, Py_ssize_t stream) noexcept nogil:
        return <StreamState*>self._stream_states.at + stream

    cdef inline RunBuilder* _builder(self, Py_ssize_t number) noexcept nogil:
        return <RunBuilder*>self._builders.at + number

    cdef _set_stream_rules(self, time_unit, has_interval, int64_t horizon):
        cdef LocalZone* zone = NULL if self._zone.clock == NULL else &self._zone
        cdef StreamState* current
        cdef RowGroup* group
        cdef Py_ssize_t index, n_left = len(self._streams)
        extend_zeroed(&self._stream_states, len(self._streams) * sizeof(StreamState))
        for index in range(self._n_groups()):
            group = self._group(index)
            if self._has_rows(group) and self._stream_state(group.stream).time_rules.context == NULL:
                current, name = self._stream_state(group.stream), self._streams[group.stream]
                current.has_interval = has_interval is not None and has_interval(name, group.is_single != 0)
                scale = self._context.time_units.get(time_unit(name), 0)
                current.time_rules = TimeRules(scale, horizon, <void*>self._context, zone, -1)
                n_left -= 1
                if not n_left:
                    break

    cdef _build(self):
        """Makes the runs. A message refused in the second pass has already shaped them, so then they are made again."""
        extend(&self._placements, self._n_groups() * sizeof(Placement) - self._placements.used)
        n_errors = -1
        while n_errors < len(self.errors):
            n_errors = len(self.errors)
            self._assign_runs()
            self._allocate()
            self._fill()
        self._finish_runs()

    cdef _assign_runs(self):
        """Assigns each row group to its stream's latest run, or to a new run if it does not fit there."""
        cdef Py_ssize_t index, stream
        cdef RowGroup* group
        cdef StreamState* current
        cdef RunBuilder* builder
        cdef bint as_readings
        self._builders.used = self.n_skipped_fields = self._zone.n_guessed = 0
        self._doubts = DoubtLog.of(&self._state)
        for stream in range(len(self._streams)):
            self._stream_state(stream).last_run = -1
        for index in range(self._n_groups()):
            group = self._group(index)
            self._placement(index)[0] = Placement(-1, 0)
            if not self._payload(group.position).is_live:
                continue
            current = self._stream_state(group.stream)
            self._doubts.note(group)
            self.n_skipped_fields += group.n_skipped
            if not group.n_rows:
                continue
            builder = self._builder(current.last_run) if current.last_run >= 0 else NULL
            as_readings = current.has_interval and group.value_form == ROW_MAP
            if builder != NULL and builder.holds_readings == as_readings and (
                as_readings or make_room(&self._state, &self._columns, builder, group)
            ):
                self._placement(current.last_group).next_group = index
            else:
                builder = <RunBuilder*>extend_zeroed(&self._builders, sizeof(RunBuilder))
                builder.sensors, builder.stream, builder.first_group = group.sensors, group.stream, index
                # A stream's first row sets the width of rows without names, whatever else is in its batch.
                builder.may_widen, builder.holds_readings = current.last_run >= 0, as_readings
                current.last_run = builder - self._builder(0)
            self._placement(index).run, current.last_group = current.last_run, index
            builder.capacity += group.sensors.width if as_readings else max_rows(group)
            builder.n_bytes += group.n_bytes
            builder.n_records += group.n_rows

    cdef _allocate(self):
        cdef size_t number
        cdef cnp.npy_intp shape[2]
        cdef RowRun run
        cdef RunBuilder* builder
        self.runs = []
        for number in range(self._builders.used // sizeof(RunBuilder)):
            builder = self._builder(number)
            run = RowRun.__new__(RowRun)
            run.number, run.stream, run.n_rows = number, self._streams[builder.stream], builder.n_records
            shape[0], shape[1] = builder.capacity, builder.sensors.width
            run.times = cnp.PyArray_EMPTY(1, shape, cnp.NPY_INT64, False)
            run.values = cnp.PyArray_EMPTY(1 if builder.holds_readings else 2, shape, cnp.NPY_FLOAT64, False)
            if builder.holds_readings:
                run.columns = cnp.PyArray_EMPTY(1, shape, cnp.NPY_INT64, False)
                builder.columns = <int64_t*>cnp.PyArray_DATA(run.columns)
            builder.times = <int64_t*>cnp.PyArray_DATA(run.times)
            builder.values = <double*>cnp.PyArray_DATA(run.values)
            self.runs.append(run)

    cdef _fill(self):
        """The second pass. It runs without the GIL, and goes on after each message that is refused."""
        cdef Py_ssize_t index = 0, count = self._n_groups()
        while index < count:
            try:
                with nogil:
                    while index < count:
                        if self._placement(index).run >= 0:
                            self._fill_from(self._group(index), self._builder(self._placement(index).run))
                        index += 1
            except Refusal as error:
                self._reject(self._group(index).position, error)
                index += 1

    cdef inline int _fill_from(self, RowGroup* group, RunBuilder* builder) except -1 nogil:
        cdef TimeRules rules = self._stream_state(group.stream).time_rules
        cdef int64_t time = 0, record_time = self._messages[group.position].timestamp
        if builder.holds_readings:
            read_times(group, rules, record_time, &time)
            add_readings(&self._state, builder, group, time)
            return 0
        # Values come first, because they prove the number of rows.
        add_values(&self._state, &self._columns, builder, group)
        read_times(group, rules, record_time, builder.times + builder.n_rows)
        builder.n_rows += group.n_rows
        return 0

    cdef _finish_runs(self):
        """Names the runs' sensors. Streams with the same sensors share one tuple."""
        cdef RowRun run
        cdef RunBuilder* builder
        cdef SensorList named = SensorList(-1, 0)
        names = None
        for run in self.runs:
            builder = self._builder(run.number)
            if builder.holds_readings:
                number_columns(&self._state, &self._columns, builder)
            if not same_sensors(&self._state, named, builder.sensors):
                named, names = builder.sensors, self._names_of(builder.sensors)
            run.sensors, run.width = names, builder.sensors.width
