# distutils: extra_compile_args = --param=inline-unit-growth=150
# In a module this large gcc would stop inlining the smallest helpers, and flat maps would take half as long again.
"""Turns a batch of Kafka messages into runs of times and rows, with no Python object for a number or a row.

1. JSON is rewritten as msgpack (json_transcoder.pxd).
2. The first pass finds each message's row groups, and numbers their sensors and streams (message_forms.pxd).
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

cdef struct Payload:  # a message, or what it was converted to
    Bytes key
    Bytes value  # as msgpack; NULL if it is a tombstone, or could not be made msgpack
    uint8_t is_live  # it has a value, and has not been rejected
    uint8_t from_json
    uint8_t holds_readings  # see `Conversions`

cdef struct Placement:  # the run that a row group goes to
    int32_t run  # -1 for none
    int32_t next_group  # in the same run, or 0

cdef struct StreamState:  # a stream that the batch names
    TimeRules time_rules
    int32_t last_run  # or -1
    int32_t last_group
    RowGroup* last_of_series  # its last group that has one
    bint has_interval
    int32_t first_position  # of its first message, or -1
    bint has_more  # whether it has a second message, or a batch of rows
    int doubts  # those that a group has shown so far

cdef struct FirstDoubts:  # the first group of its stream to show these
    int32_t group
    int doubts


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

    The other keywords are the flags of docs/mapping.md, and `local_clock` is --timezone's.
    `has_interval(name, single)` is called once for each stream, and is told whether its first record holds single
    readings.

    `skipped_field` is the name of a field that was not stored, and `n_guessed_times` counts local times that come twice
    and could be either. `doubts` says what else may have been misread.
    """

    cdef readonly list runs
    cdef readonly dict errors
    cdef readonly int64_t n_skipped_fields
    cdef readonly str skipped_field
    cdef object _context
    cdef const KafkaRecord* _messages
    cdef Py_ssize_t _n_messages
    cdef list _held  # the objects that the payloads and the rules point into
    cdef list _streams, _sensors  # by number: a name, or the Refusal that says why it is not one
    cdef ParseState _state
    cdef ColumnMap _columns
    cdef LocalZone _zone
    cdef NameTable _pairs  # of a stream's and a sensor's number
    cdef Buffer _sources  # for each pair, the series that gives it values, or 0
    cdef Buffer _payloads, _placements, _stream_states, _builders, _words, _of_sensor, _doubts

    def __cinit__(
        self, context, messages not None, time_unit, int64_t horizon, str stream=None, tuple stream_from not None=(),
        str time_field=None, *, str records_from=None, str values_from=None, tuple sensor_from not None=(),
        str value_field=None, str quality_field=None, tuple good not None=(), tuple ignore not None=(),
        local_clock=None, has_interval=None, conversions=Conversions(),
    ):
        records = messages if isinstance(messages, RecordBatch) else RecordBatch.of(messages)
        self._messages, self._n_messages = <const KafkaRecord*>view(records.table).at, len(records)
        self._context, self._held, self.errors = context, [records, local_clock], {}
        self._state.sensors.seed = self._state.streams.seed = self._pairs.seed = SEED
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
        self._set_stream_rules(time_unit, has_interval, horizon)
        self._build()

    def __dealloc__(self):
        release_state(&self._state)
        release(&self._payloads)
        release(&self._placements)
        release(&self._stream_states)
        release(&self._builders)
        release(&self._words)
        release(&self._doubts)
        release(&self._sources)
        release_names(&self._pairs)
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
        cdef FirstDoubts* first
        cdef RowGroup* group
        cdef MsgReader reader
        cdef Bytes whole, item
        cdef size_t index
        found = []
        for index in range(self._doubts.used // sizeof(FirstDoubts)):
            first = <FirstDoubts*>self._doubts.at + index
            group, example = self._group(first.group), None
            if group.example != NULL:
                whole = self._payload(group.position).value
                reader = reader_of(Bytes(group.example, whole.at + whole.size - group.example), "")
                take_whole(&reader, &item)
                example = item.at[:item.size]
            if type(self._streams[group.stream]) is str:
                is_alone = not self._stream_state(group.stream).has_more
                found.append((self._streams[group.stream], first.doubts, group.position, example, is_alone))
        return found

    def shape(self, Py_ssize_t position):
        """A number that messages share if they have the same entries, of the same kinds. None if it is not msgpack."""
        cdef MsgReader reader = reader_of(self._checked_payload(position).value, "")
        cdef uint64_t shape = SEED
        try:
            add_shape(&reader, 0, &shape)
        except Refusal:
            return None
        return shape

    def key_and_value(self, Py_ssize_t position):
        """A message as the first pass saw it: converted, and with JSON as msgpack. Either may be None."""
        cdef Payload* payload = self._checked_payload(position)
        key = None if payload.key.at == NULL else payload.key.at[:payload.key.size]
        is_given = payload.value.at != NULL and not payload.holds_readings
        return key, payload.value.at[:payload.value.size] if is_given else None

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

    cdef inline Payload* _payload(self, Py_ssize_t position) noexcept nogil:
        return <Payload*>self._payloads.at + position

    cdef Payload* _checked_payload(self, Py_ssize_t position) except NULL:
        if not 0 <= position < self._n_messages:
            raise IndexError(position)
        return self._payload(position)

    cdef Bytes _hold(self, bytes data) except *:
        if data is None:
            return Bytes(NULL, 0)
        self._held.append(data)
        return view(data)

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
        return group.n_rows > 0 and self._payload(group.position).is_live

    cdef _reject(self, Py_ssize_t position, error):
        self._payload(position).is_live = False
        if type(error) is Refusal:
            cause, too_large = error.args
            error = (self._context.too_large if too_large else self._context.bad_row)(cause)
        self.errors.setdefault(position, error.with_traceback(None))

    cdef tuple _names_of(self, SensorList sensors):
        cdef int64_t column
        if sensors.first < 0:
            return None
        return tuple([self._sensors[sensors_of(&self._state, sensors)[column]] for column in range(sensors.width)])

    cdef _set_paths(self, tuple paths):
        cdef ParseRules* rules = &self._state.rules
        cdef Bytes shown
        if len(paths) > MAX_PATHS:
            raise ValueError("there are too many paths")
        for path in paths:
            shown = self._hold(f".{path or ''}".encode())
            rules.shown[rules.n_paths] = <const char*>shown.at
            if path is not None:
                rules.paths[rules.n_paths], rules.has_paths = Bytes(shown.at + 1, shown.size - 1), True
            rules.n_paths += 1

    cdef _set_words(self, tuple good, tuple ignore):
        cdef ParseRules* rules = &self._state.rules
        for word in good + ignore:
            (<Bytes*>extend(&self._words, sizeof(Bytes)))[0] = self._hold(word.encode())
        if good or ignore:
            rules.good, rules.n_good = <Bytes*>self._words.at, len(good)
            rules.ignore, rules.n_ignore = rules.good + rules.n_good, len(ignore)

    cdef _set_payloads(self, conversions, bint may_be_bare_number):
        """Sets each message's payload to its value as msgpack, and rejects those that are too large or bad JSON."""
        cdef Py_ssize_t position, max_bytes = self._context.max_message_bytes
        cdef Payload* payload
        extend_zeroed(&self._payloads, self._n_messages * sizeof(Payload))
        for position in range(self._n_messages):
            payload = self._payload(position)
            payload.key, payload.value = key_of(self._messages + position), value_of(self._messages + position)
        for position, key in conversions.keys.items():
            self._checked_payload(position).key = self._hold(key)
        for position, value in conversions.values.items():
            self._checked_payload(position).value = self._hold(value)
        for position, value in conversions.readings.items():
            payload = self._checked_payload(position)
            payload.value, payload.holds_readings = self._hold(value), True
        for position, error in conversions.errors.items():
            self._checked_payload(position).value = Bytes(NULL, 0)
            self._reject(position, error)
        for position in range(self._n_messages):
            payload = self._payload(position)
            payload.is_live = payload.value.at != NULL
            payload.from_json = looks_like_json(payload.value)
            if payload.is_live and (payload.from_json or may_be_bare_number or payload.value.size > <size_t>max_bytes):
                try:
                    self._make_msgpack(payload, max_bytes, may_be_bare_number)
                except Refusal as error:
                    payload.value = Bytes(NULL, 0)
                    self._reject(position, error)

    cdef inline int _make_msgpack(self, Payload* payload, Py_ssize_t max_bytes, bint may_be_bare_number) except -1:
        cdef Bytes value = payload.value
        cdef Buffer* scratch = &self._state.scratch
        cdef double number
        cdef int kind
        if <Py_ssize_t>value.size > max_bytes:
            refuse_size(reader_of(value, ""), "bytes", max_bytes, value.size)
        if may_be_bare_number and not payload.holds_readings:
            # Text comes first: in msgpack, "5" would be the integer 53.
            kind = read_quoted(value, &number)
            if kind == NUMBER or kind == NUMBER_WORD:
                scratch.used = 0
                put_float(scratch, number)
                payload.value = self._hold(scratch.at[:scratch.used])
                return 0
            payload.from_json |= value.at[0] == c'"' or is_word(trimmed(value), "null")
            if value.size == 1 and c' ' < value.at[0] < 0x7f:
                refuse(reader_of(value, ""), "need a number, found one letter")
        if payload.from_json:
            payload.value = self._hold(transcoded(value, scratch))
        return 0

    cdef _parse(self):
        """The first pass. It runs without the GIL, and starts again after each message that is refused."""
        cdef ParseState* state = &self._state
        cdef int32_t count = self._n_messages
        cdef Bytes skipped = state.skipped
        cdef size_t before = 0
        cdef Payload* payload
        reserve(&state.groups, count * sizeof(RowGroup))
        while state.position < count:
            try:
                with nogil:
                    while state.position < count:
                        before, skipped = state.groups.used, state.skipped
                        payload = self._payload(state.position)
                        state.from_json, state.key = payload.from_json, payload.key
                        if payload.is_live and payload.holds_readings:
                            parse_plain_readings(state, payload.value)
                        elif payload.is_live:
                            parse_message(state, payload.value)
                        state.position += 1
            except Refusal as error:
                if state.n_records > 1:
                    error = Refusal(f"{error.args[0]} (in the message's record {state.n_records:,})", error.args[1])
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

    cdef _name_streams(self, bytes stream):
        cdef Py_ssize_t index, number
        cdef RowGroup* group
        cdef Bytes name
        for index in range(self._n_groups()):
            group = self._group(index)
            if group.stream < 0 and self._payload(group.position).is_live:
                name = self._payload(group.position).key if stream is None else view(stream)
                if stream is None and name.size:
                    group.doubts |= NAMED_BY_KEY
                elif stream is None:
                    name = self._state.topic
                group.stream = number_of(&self._state.streams, name)
        self._streams = [
            name_or_error(text_of(&self._state.streams, number), "the stream's name")
            for number in range(self._state.streams.count)
        ]
        if Refusal in map(type, self._streams):
            for index in range(self._n_groups()):
                group = self._group(index)
                if self._has_rows(group) and type(self._streams[group.stream]) is Refusal:
                    self._reject(group.position, self._streams[group.stream])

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
        self._builders.used = self._doubts.used = self.n_skipped_fields = self._zone.n_guessed = 0
        self._sources.used = 0
        extend_zeroed(&self._sources, 8 * self._pairs.count)
        for stream in range(len(self._streams)):
            current = self._stream_state(stream)
            current.last_run, current.last_of_series, current.doubts = -1, NULL, 0
            current.first_position, current.has_more = -1, False
        for index in range(self._n_groups()):
            group = self._group(index)
            self._placement(index)[0] = Placement(-1, 0)
            if not self._payload(group.position).is_live:
                continue
            current = self._stream_state(group.stream)
            self._note_doubts(index, current)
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

    cdef inline int _note_doubts(self, Py_ssize_t index, StreamState* current) except -1:
        cdef RowGroup* group = self._group(index)
        cdef int doubts = group.doubts
        self.n_skipped_fields += group.n_skipped
        if current.first_position < 0:
            current.first_position = group.position
        current.has_more |= group.position != current.first_position or group.n_rows > 1
        if group.n_rows and group.series and not current.doubts & MIXED_SERIES and self._mixes_series(group, current):
            doubts |= MIXED_SERIES
        if doubts & ~current.doubts:
            (<FirstDoubts*>extend(&self._doubts, sizeof(FirstDoubts)))[0] = FirstDoubts(index, doubts & ~current.doubts)
            current.doubts |= doubts
        return 0

    cdef inline int _mixes_series(self, RowGroup* group, StreamState* current) except -1:
        """Whether another series has given this stream one of the group's sensors."""
        cdef RowGroup* last = current.last_of_series
        current.last_of_series = group
        if last == NULL or last.series == group.series and same_sensors(&self._state, last.sensors, group.sensors):
            return False
        return self._claim_sensors(last) or self._claim_sensors(group)

    cdef inline int _claim_sensors(self, RowGroup* group) except -1:
        """Notes the group's series as the source of its sensors. Returns True if one has another already."""
        cdef int32_t pair[2]
        cdef int64_t column
        cdef size_t number
        for column in range(group.sensors.width):
            pair[0], pair[1] = group.stream, sensors_of(&self._state, group.sensors)[column]
            number = number_of(&self._pairs, Bytes(<uint8_t*>pair, sizeof(pair)))
            if number == self._sources.used // 8:
                extend_zeroed(&self._sources, 8)
            if (<uint64_t*>self._sources.at)[number] not in (0, group.series):
                return True
            (<uint64_t*>self._sources.at)[number] = group.series
        return False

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
