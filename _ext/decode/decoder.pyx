"""Turns a batch of Kafka messages into runs of times and rows, with no Python object for a number or a row.

1. JSON is rewritten as msgpack (json_transcoder.pxd).
2. The first pass finds each message's row groups, and numbers their sensors and streams (message_forms.pxd).
3. Each stream's consecutive groups are assigned to runs (run_builder.pxd), and the runs' arrays are allocated.
4. The second pass reads the values and times into those arrays (row_groups.pxd).
"""

from os import urandom

from ..kafka.batch import RecordBatch
from .contract import Refusal

cimport cython
cimport numpy as cnp
from libc.stdint cimport INT64_MAX, int32_t, int64_t, uint8_t, uint64_t

from byte_buffer cimport Buffer, Bytes, extend, extend_zeroed, release, reserve
from interning cimport number_of, text_of
from json_transcoder cimport looks_like_json, transcoded
from kafka_record cimport KafkaRecord, key_of, value_of
from message_forms cimport parse_message
from msgpack_reader cimport reader_of, refuse_size
from row_groups cimport RECORD_TIME, ParseState, RowGroup, SensorList, max_rows, read_times, release_state, sensors_of
from run_builder cimport ColumnMap, RunBuilder, make_room, add_values, same_sensors
from timestamps cimport TimeRules

cnp.import_array()

cdef uint64_t SEED = int.from_bytes(urandom(8))

cdef struct Payload:  # a message's value
    Bytes value  # NULL if it is a tombstone, or has been rejected
    bint from_json

cdef struct Placement:  # the run that a row group goes to
    int32_t run  # -1 for none
    int32_t next_group  # in the same run, or 0

cdef struct StreamState:  # a stream that the batch names
    TimeRules time_rules
    int32_t last_run  # or -1
    int32_t last_group
    uint64_t series  # of its last Telegraf metric


@cython.no_gc
@cython.auto_pickle(False)
@cython.final
cdef class RowRun:
    """Rows of one stream, in order of arrival: int64 `times` in nanoseconds, and row-major float64 `values`.

    `sensors` names the columns, or is None if the messages gave no names.
    """

    cdef readonly str stream
    cdef readonly tuple sensors
    cdef readonly object times, values
    cdef Py_ssize_t number


cdef inline Bytes view(bytes data) noexcept:
    return Bytes(<const uint8_t*><const char*>data, len(data))


cdef object name_or_error(Bytes name, str what):
    try:
        return (<const char*>name.at)[:name.size].decode("utf-8")
    except UnicodeDecodeError:
        return Refusal(f"{what} is not UTF-8 text: {name.at[:min(<Py_ssize_t>name.size, 60)]!r}", False)


@cython.final
cdef class DecodedMessages:
    """A batch of messages, decoded. A bad message raises nothing: `errors` maps its position to the cause.

    `runs` holds the rows, and one stream's runs are in order of arrival. The rows take at most 16 times the messages'
    bytes, counted as msgpack. A message's stream is the first of these that exists: `stream`, the message's fields
    `stream_from`, its entry "stream", its key, its topic. `time_unit(name)` is called once for each stream. A time
    past `horizon` is rejected.

    Three attributes each give one example of input that may have been misread: `skipped_field`, a field that was not
    stored; `mixed_stream`, which got Telegraf metrics of different names or tags; and `untimed_stream`, which got a
    flat map with no time.
    """

    cdef readonly list runs
    cdef readonly dict errors
    cdef readonly int64_t n_skipped_fields
    cdef readonly str skipped_field, mixed_stream, untimed_stream
    cdef object _context
    cdef const KafkaRecord* _messages
    cdef Py_ssize_t _n_messages
    cdef list _held  # the bytes that the payloads and the rules point into
    cdef list _streams, _sensors  # by number: a name, or the Refusal that says why it is not one
    cdef ParseState _state
    cdef ColumnMap _columns
    cdef Buffer _payloads, _placements, _stream_states, _builders, _stream_from, _of_sensor

    def __cinit__(
        self, context, messages not None, time_unit, int64_t horizon, str stream=None, tuple stream_from not None=(),
        str time_field=None,
    ):
        records = messages if isinstance(messages, RecordBatch) else RecordBatch.of(messages)
        self._messages, self._n_messages = <const KafkaRecord*>view(records.table).at, len(records)
        self._context, self._held, self.errors = context, [records], {}
        self._set_payloads()
        self._set_rules(stream is None, stream_from if stream is None else (), time_field)
        self._parse()
        self._name_sensors()
        self._name_streams(None if stream is None else stream.encode(), records.topic.encode())
        self._set_time_rules(time_unit, horizon)
        self._build()

    def __dealloc__(self):
        release_state(&self._state)
        release(&self._payloads)
        release(&self._placements)
        release(&self._stream_states)
        release(&self._builders)
        release(&self._stream_from)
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

    def reject_messages(self, dict errors not None):
        """Rejects the messages at these positions, and makes the runs anew without them."""
        for position, error in errors.items():
            if not 0 <= position < self._n_messages:
                raise IndexError(position)
            self._reject(position, error)
        if errors:
            self._build()

    def record_times(self, RowRun run not None):
        """For each row of a run, its Kafka record's timestamp in nanoseconds, or the largest int64 if it has none."""
        cdef int64_t[::1] times = run.times.copy()
        if run.number >= len(self.runs) or self.runs[run.number] is not run:
            raise ValueError("the run is not one of these")
        cdef Py_ssize_t index = self._builder(run.number).first_group, row = 0
        cdef int64_t stamp
        while row < len(times):
            stamp = self._messages[self._group(index).position].timestamp
            times[row:row + self._group(index).n_rows] = stamp * 1_000_000 if 0 <= stamp < 9e12 else INT64_MAX
            row += self._group(index).n_rows
            index = self._placement(index).next_group
        return times.base

    cdef inline Payload* _payload(self, Py_ssize_t position) noexcept nogil:
        return <Payload*>self._payloads.at + position

    cdef inline Py_ssize_t _n_groups(self) noexcept nogil:
        return self._state.groups.used // sizeof(RowGroup)

    cdef inline RowGroup* _group(self, Py_ssize_t index) noexcept nogil:
        return <RowGroup*>self._state.groups.at + index

    cdef inline Placement* _placement(self, Py_ssize_t index) noexcept nogil:
        return <Placement*>self._placements.at + index

    cdef inline StreamState* _stream_state(self, Py_ssize_t stream) noexcept nogil:
        return <StreamState*>self._stream_states.at + stream

    cdef inline RunBuilder* _builder(self, Py_ssize_t number) noexcept nogil:
        return <RunBuilder*>self._builders.at + number

    cdef inline bint _has_rows(self, RowGroup* group) noexcept nogil:
        return group.n_rows > 0 and self._payload(group.position).value.at != NULL

    cdef _reject(self, Py_ssize_t position, error):
        self._payload(position).value.at = NULL
        if type(error) is Refusal:
            cause, too_large = error.args
            error = (self._context.too_large if too_large else self._context.bad_row)(cause)
        self.errors.setdefault(position, error.with_traceback(None))

    cdef tuple _names_of(self, SensorList sensors):
        cdef int64_t column
        if sensors.first < 0:
            return None
        return tuple([self._sensors[sensors_of(&self._state, sensors)[column]] for column in range(sensors.width)])

    cdef _set_payloads(self):
        """Sets each message's payload to its value as msgpack, and rejects those that are too large or bad JSON."""
        cdef Py_ssize_t position, max_bytes = self._context.max_message_bytes
        cdef Payload* payload
        cdef Bytes value
        extend_zeroed(&self._payloads, self._n_messages * sizeof(Payload))
        for position in range(self._n_messages):
            value = value_of(self._messages + position)
            if value.at == NULL:
                continue
            payload = self._payload(position)
            payload.value, payload.from_json = value, looks_like_json(value)
            if payload.from_json or <Py_ssize_t>value.size > max_bytes:
                try:
                    if <Py_ssize_t>value.size > max_bytes:
                        refuse_size(reader_of(value, ""), "bytes", max_bytes, value.size)
                    self._held.append(transcoded(value, &self._state.scratch))
                    payload.value = view(self._held[len(self._held) - 1])
                except Refusal as error:
                    self._reject(position, error)

    cdef _set_rules(self, bint find_stream, tuple stream_from, str time_field):
        cdef bytes path
        self._state.sensors.seed = self._state.streams.seed = SEED
        self._state.rules.max_width, self._state.rules.find_stream = self._context.max_sensors, find_stream
        for field in stream_from:
            self._held.append(field.encode())
            (<Bytes*>extend(&self._stream_from, sizeof(Bytes)))[0] = view(self._held[len(self._held) - 1])
        self._state.rules.stream_from, self._state.rules.n_stream_from = <Bytes*>self._stream_from.at, len(stream_from)
        if time_field is not None:
            path = f".{time_field}".encode()
            self._held.append(path)
            self._state.rules.time_path = path
            self._state.rules.time_field = Bytes(view(path).at + 1, len(path) - 1)

    cdef _parse(self):
        """The first pass. It runs without the GIL, and starts again after each message that is refused."""
        cdef ParseState* state = &self._state
        cdef int32_t count = self._n_messages
        cdef Bytes skipped = state.skipped
        cdef size_t before = 0
        reserve(&state.groups, count * sizeof(RowGroup))
        while state.position < count:
            try:
                with nogil:
                    while state.position < count:
                        before, skipped = state.groups.used, state.skipped
                        state.from_json = self._payload(state.position).from_json
                        if self._payload(state.position).value.at != NULL:
                            parse_message(state, self._payload(state.position).value)
                        state.position += 1
            except Refusal as error:
                self._reject(state.position, error)
                state.groups.used, state.skipped = before, skipped
                state.position += 1
        if state.skipped.at != NULL:
            self.skipped_field = state.skipped.at[:min(<Py_ssize_t>state.skipped.size, 200)].decode("utf-8", "replace")

    cdef _name_sensors(self):
        cdef Py_ssize_t index, number, count = self._state.sensors.count
        self._sensors = [
            name_or_error(text_of(&self._state.sensors, number), "a sensor's name") for number in range(count)
        ]
        self._columns.of_sensor = <int32_t*>extend_zeroed(&self._of_sensor, 4 * count)
        if Refusal in map(type, self._sensors):
            for index in range(self._n_groups()):
                for name in self._names_of(self._group(index).sensors) or ():
                    if type(name) is Refusal:
                        self._reject(self._group(index).position, name)

    cdef _name_streams(self, bytes stream, bytes topic):
        cdef Py_ssize_t index, number
        cdef RowGroup* group
        cdef Bytes name
        for index in range(self._n_groups()):
            group = self._group(index)
            if not self._has_rows(group):
                continue
            if group.stream < 0:
                name = key_of(self._messages + group.position) if stream is None else view(stream)
                group.stream = number_of(&self._state.streams, name if name.size or stream is not None else view(topic))
        self._streams = [
            name_or_error(text_of(&self._state.streams, number), "the stream's name")
            for number in range(self._state.streams.count)
        ]
        if Refusal in map(type, self._streams):
            for index in range(self._n_groups()):
                group = self._group(index)
                if self._has_rows(group) and type(self._streams[group.stream]) is Refusal:
                    self._reject(group.position, self._streams[group.stream])

    cdef _set_time_rules(self, time_unit, int64_t horizon):
        cdef StreamState* current
        for name in self._streams:
            current = <StreamState*>extend_zeroed(&self._stream_states, sizeof(StreamState))
            if type(name) is str:
                scale = self._context.time_units.get(time_unit(name), 0)
                current.time_rules = TimeRules(scale, horizon, <void*>self._context)

    cdef _build(self):
        """Makes the runs. A message refused in the second pass has already shaped them, so then they are made again."""
        extend(&self._placements, self._n_groups() * sizeof(Placement) - self._placements.used)
        n_errors = -1
        while n_errors < len(self.errors):
            n_errors = len(self.errors)
            self._assign_runs()
            self._allocate()
            self._fill()

    cdef _assign_runs(self):
        """Assigns each row group to its stream's latest run, or to a new run if it does not fit there."""
        cdef Py_ssize_t index, stream
        cdef RowGroup* group
        cdef StreamState* current
        cdef RunBuilder* builder
        self._builders.used, self.n_skipped_fields, self.mixed_stream, self.untimed_stream = 0, 0, None, None
        for stream in range(len(self._streams)):
            self._stream_state(stream).last_run, self._stream_state(stream).series = -1, 0
        for index in range(self._n_groups()):
            group = self._group(index)
            self._placement(index)[0] = Placement(-1, 0)
            if self._payload(group.position).value.at != NULL:
                self.n_skipped_fields += group.n_skipped
            if not self._has_rows(group):
                continue
            current = self._stream_state(group.stream)
            builder = self._builder(current.last_run) if current.last_run >= 0 else NULL
            if builder != NULL and make_room(&self._state, &self._columns, builder, group):
                self._placement(current.last_group).next_group = index
            else:
                builder = <RunBuilder*>extend_zeroed(&self._builders, sizeof(RunBuilder))
                builder.sensors, builder.stream, builder.first_group = group.sensors, group.stream, index
                # A stream's first row sets the width of rows without names, whatever else is in its batch.
                builder.may_widen = current.last_run >= 0
                current.last_run = builder - self._builder(0)
            self._placement(index).run, current.last_group = current.last_run, index
            builder.capacity += max_rows(group)
            builder.n_bytes += group.n_bytes
            if group.is_flat and group.time_form == RECORD_TIME:
                self.untimed_stream = self._streams[group.stream]
            if group.series and group.series != current.series:
                if current.series:
                    self.mixed_stream = self._streams[group.stream]
                current.series = group.series

    cdef _allocate(self):
        cdef size_t number
        cdef cnp.npy_intp shape[2]
        cdef RowRun run
        cdef RunBuilder* builder
        cdef SensorList named = SensorList(-1, 0)
        self.runs, names = [], None
        for number in range(self._builders.used // sizeof(RunBuilder)):
            builder = self._builder(number)
            if not same_sensors(&self._state, named, builder.sensors):  # streams with the same sensors share one tuple
                named, names = builder.sensors, self._names_of(builder.sensors)
            run = RowRun.__new__(RowRun)
            run.number, run.stream, run.sensors = number, self._streams[builder.stream], names
            shape[0], shape[1] = builder.capacity, builder.sensors.width
            run.times = cnp.PyArray_EMPTY(1, shape, cnp.NPY_INT64, False)
            run.values = cnp.PyArray_EMPTY(2, shape, cnp.NPY_FLOAT64, False)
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
        # Values come first, because they prove the number of rows.
        add_values(&self._state, &self._columns, builder, group)
        cdef int64_t record_time = self._messages[group.position].timestamp
        read_times(group, self._stream_state(group.stream).time_rules, record_time, builder.times + builder.n_rows)
        builder.n_rows += group.n_rows
        return 0
