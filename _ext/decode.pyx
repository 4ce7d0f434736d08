"""Turns a batch of Kafka messages into runs of times and rows, with no Python object for a number or a row."""

from os import urandom

from zoomsvd_stream.errors import BadRowError, ZoomSVDError
from zoomsvd_stream.limits import MAX_MESSAGE_BYTES, MAX_SENSORS
from zoomsvd_stream.settings import TIME_UNITS

from .records import Records

cimport cython
cimport numpy as cnp
from libc.stdint cimport INT64_MAX, int32_t, int64_t, uint8_t, uint64_t

from clock cimport Clock
from drafts cimport Columns, Draft, make_room, place_values, same_layout
from forms cimport outline
from names cimport Buffer, extend, extend_zeroed, number_of, release, reserve, text_of
from outlines cimport RECORD_TIME, Desk, Layout, Outline, clear_desk, read_times, room_for, sensors_of
from reader cimport Bytes, reader_of, refuse_size
from record cimport Record, key_of, value_of
from transcode cimport looks_like_json, transcoded

cnp.import_array()

cdef uint64_t SEED = int.from_bytes(urandom(8))

cdef struct Parcel:  # a message
    Bytes value  # NULL if it is a tombstone, or has been rejected
    bint from_json

cdef struct Place:  # where a record goes
    int32_t draft  # -1 for nowhere
    int32_t next_record  # in the same draft, or 0

cdef struct Target:  # a stream that the batch names
    Clock clock
    int32_t last_draft  # or -1
    int32_t last_record
    uint64_t series


@cython.no_gc
@cython.auto_pickle(False)
@cython.final
cdef class Run:
    """Rows of one stream, in order of arrival. `sensors` is None if they have no names."""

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
        return BadRowError(f"{what} is not UTF-8 text: {name.at[:min(<Py_ssize_t>name.size, 60)]!r}")


@cython.final
cdef class Decoded:
    """A batch of messages, decoded.

    `runs` holds the rows; one stream's runs are in order of arrival. `errors` maps the position of each rejected
    message to the cause. A message's stream is `stream`, else made of its fields `stream_from`, else its own entry,
    else its key, else its topic. `time_unit(name)` is asked once for each stream, and a time past `horizon` is
    rejected. The rows take at most 16 times the messages' bytes, counted as msgpack.

    What may have been misread has one example each: a `skipped_field`, a `mixed_stream` that Telegraf metrics of
    different names or tags went to, and an `untimed_stream` that got a flat map with no time.
    """

    cdef readonly list runs
    cdef readonly dict errors
    cdef readonly int64_t n_skipped_fields
    cdef readonly str skipped_field, mixed_stream, untimed_stream
    cdef const Record* _messages
    cdef Py_ssize_t _n_messages
    cdef list _held  # the bytes that the parcels and the rules point into
    cdef list _streams, _sensors  # by number: a name, or the error that says why it is none
    cdef Desk _desk
    cdef Columns _columns
    cdef Buffer _parcels, _places, _targets, _drafts, _stream_from, _of_sensor

    def __cinit__(
        self, messages not None, time_unit, int64_t horizon, str stream=None, tuple stream_from not None=(),
        str time_field=None,
    ):
        records = messages if isinstance(messages, Records) else Records.of(messages)
        self._messages, self._n_messages = <const Record*>view(records.table).at, len(records)
        self._held, self.errors = [records], {}
        self._hold_values()
        self._set_rules(stream is None, stream_from if stream is None else (), time_field)
        self._outline()
        self._name_sensors()
        self._name_streams(None if stream is None else stream.encode(), records.topic.encode())
        self._set_clocks(time_unit, horizon)
        self._build()

    def __dealloc__(self):
        clear_desk(&self._desk)
        release(&self._parcels)
        release(&self._places)
        release(&self._targets)
        release(&self._drafts)
        release(&self._stream_from)
        release(&self._of_sensor)

    def claims(self):
        """(position, stream, sensors, width, rows) for each record that has rows, in order."""
        cdef Outline* found
        cdef Layout named = Layout(-1, 0)
        cdef Py_ssize_t record
        claims, names = [], None
        for record in range(self._n_records()):
            found = self._record(record)
            if self._has_rows(found):
                if not same_layout(&self._desk, named, found.layout):
                    named, names = found.layout, self._names_of(found.layout)
                claims.append((found.position, self._streams[found.stream], names, named.width, found.n_rows))
        return claims

    def reject_messages(self, dict errors not None):
        """Rejects the messages at these positions, and makes the runs anew without them."""
        for position, error in errors.items():
            if not 0 <= position < self._n_messages:
                raise IndexError(position)
            self._reject(position, error)
        if errors:
            self._build()

    def record_times(self, Run run not None):
        """For each row of a run, its Kafka record's timestamp in nanoseconds, or the largest int64 if it has none."""
        cdef int64_t[::1] times = run.times.copy()
        if run.number >= len(self.runs) or self.runs[run.number] is not run:
            raise ValueError("the run is not one of these")
        cdef Py_ssize_t record = self._draft(run.number).first_record, row = 0
        cdef int64_t stamp
        while row < len(times):
            stamp = self._messages[self._record(record).position].timestamp
            times[row:row + self._record(record).n_rows] = stamp * 1_000_000 if 0 <= stamp < 9e12 else INT64_MAX
            row += self._record(record).n_rows
            record = self._place(record).next_record
        return times.base

    cdef inline Parcel* _parcel(self, Py_ssize_t position) noexcept nogil:
        return <Parcel*>self._parcels.at + position

    cdef inline Py_ssize_t _n_records(self) noexcept nogil:
        return self._desk.outlines.used // sizeof(Outline)

    cdef inline Outline* _record(self, Py_ssize_t record) noexcept nogil:
        return <Outline*>self._desk.outlines.at + record

    cdef inline Place* _place(self, Py_ssize_t record) noexcept nogil:
        return <Place*>self._places.at + record

    cdef inline Target* _target(self, Py_ssize_t stream) noexcept nogil:
        return <Target*>self._targets.at + stream

    cdef inline Draft* _draft(self, Py_ssize_t number) noexcept nogil:
        return <Draft*>self._drafts.at + number

    cdef inline bint _has_rows(self, Outline* found) noexcept nogil:
        return found.n_rows > 0 and self._parcel(found.position).value.at != NULL

    cdef _reject(self, Py_ssize_t position, error):
        self._parcel(position).value.at = NULL
        self.errors.setdefault(position, error.with_traceback(None))

    cdef tuple _names_of(self, Layout layout):
        cdef int64_t column
        if layout.first < 0:
            return None
        return tuple([self._sensors[sensors_of(&self._desk, layout)[column]] for column in range(layout.width)])

    cdef _hold_values(self):
        cdef Py_ssize_t position, max_bytes = MAX_MESSAGE_BYTES
        cdef Parcel* parcel
        cdef Bytes value
        extend_zeroed(&self._parcels, self._n_messages * sizeof(Parcel))
        for position in range(self._n_messages):
            value = value_of(self._messages + position)
            if value.at == NULL:
                continue
            parcel = self._parcel(position)
            parcel.value, parcel.from_json = value, looks_like_json(value)
            if parcel.from_json or <Py_ssize_t>value.size > max_bytes:
                try:
                    if <Py_ssize_t>value.size > max_bytes:
                        refuse_size(reader_of(value, ""), "bytes", max_bytes, value.size)
                    self._held.append(transcoded(value, &self._desk.scratch))
                    parcel.value = view(self._held[len(self._held) - 1])
                except ZoomSVDError as error:
                    self._reject(position, error)

    cdef _set_rules(self, bint find_stream, tuple stream_from, str time_field):
        cdef bytes path
        self._desk.sensors.seed = self._desk.streams.seed = SEED
        self._desk.rules.max_width, self._desk.rules.find_stream = MAX_SENSORS, find_stream
        for field in stream_from:
            self._held.append(field.encode())
            (<Bytes*>extend(&self._stream_from, sizeof(Bytes)))[0] = view(self._held[len(self._held) - 1])
        self._desk.rules.stream_from, self._desk.rules.n_stream_from = <Bytes*>self._stream_from.at, len(stream_from)
        if time_field is not None:
            path = f".{time_field}".encode()
            self._held.append(path)
            self._desk.rules.time_path = path
            self._desk.rules.time_field = Bytes(view(path).at + 1, len(path) - 1)

    cdef _outline(self):
        """Only a refusal takes the GIL back."""
        cdef Desk* desk = &self._desk
        cdef int32_t count = self._n_messages
        cdef Bytes skipped = desk.skipped
        cdef size_t before = 0
        reserve(&desk.outlines, count * sizeof(Outline))
        while desk.position < count:
            try:
                with nogil:
                    while desk.position < count:
                        before, skipped = desk.outlines.used, desk.skipped
                        desk.from_json = self._parcel(desk.position).from_json
                        if self._parcel(desk.position).value.at != NULL:
                            outline(desk, self._parcel(desk.position).value)
                        desk.position += 1
            except ZoomSVDError as error:
                self._reject(desk.position, error)
                desk.outlines.used, desk.skipped = before, skipped
                desk.position += 1
        if desk.skipped.at != NULL:
            self.skipped_field = desk.skipped.at[:min(<Py_ssize_t>desk.skipped.size, 200)].decode("utf-8", "replace")

    cdef _name_sensors(self):
        cdef Py_ssize_t record, number, count = self._desk.sensors.count
        self._sensors = [
            name_or_error(text_of(&self._desk.sensors, number), "a sensor's name") for number in range(count)
        ]
        self._columns.of_sensor = <int32_t*>extend_zeroed(&self._of_sensor, 4 * count)
        if BadRowError in map(type, self._sensors):
            for record in range(self._n_records()):
                for name in self._names_of(self._record(record).layout) or ():
                    if type(name) is BadRowError:
                        self._reject(self._record(record).position, name)

    cdef _name_streams(self, bytes stream, bytes topic):
        cdef Py_ssize_t record, number
        cdef Outline* found
        cdef Bytes name
        for record in range(self._n_records()):
            found = self._record(record)
            if not self._has_rows(found):
                continue
            if found.stream < 0:
                name = key_of(self._messages + found.position) if stream is None else view(stream)
                found.stream = number_of(&self._desk.streams, name if name.size or stream is not None else view(topic))
        self._streams = [
            name_or_error(text_of(&self._desk.streams, number), "the stream's name")
            for number in range(self._desk.streams.count)
        ]
        if BadRowError in map(type, self._streams):
            for record in range(self._n_records()):
                found = self._record(record)
                if self._has_rows(found) and type(self._streams[found.stream]) is BadRowError:
                    self._reject(found.position, self._streams[found.stream])

    cdef _set_clocks(self, time_unit, int64_t horizon):
        cdef Target* target
        for name in self._streams:
            target = <Target*>extend_zeroed(&self._targets, sizeof(Target))
            if type(name) is str:
                target.clock = Clock(TIME_UNITS.get(time_unit(name), 0), horizon)

    cdef _build(self):
        """A message that fails as it is read has shaped the runs already, so then they are made again."""
        extend(&self._places, self._n_records() * sizeof(Place) - self._places.used)
        n_errors = -1
        while n_errors < len(self.errors):
            n_errors = len(self.errors)
            self._group()
            self._allocate()
            self._fill()

    cdef _group(self):
        """Gives each record its stream's latest draft, or a new one if it does not fit there."""
        cdef Py_ssize_t record, stream
        cdef Outline* found
        cdef Target* target
        cdef Draft* draft
        self._drafts.used, self.n_skipped_fields, self.mixed_stream, self.untimed_stream = 0, 0, None, None
        for stream in range(len(self._streams)):
            self._target(stream).last_draft, self._target(stream).series = -1, 0
        for record in range(self._n_records()):
            found = self._record(record)
            self._place(record)[0] = Place(-1, 0)
            if self._parcel(found.position).value.at != NULL:
                self.n_skipped_fields += found.n_skipped
            if not self._has_rows(found):
                continue
            target = self._target(found.stream)
            if target.last_draft >= 0 and make_room(&self._desk, &self._columns, self._draft(target.last_draft), found):
                self._place(target.last_record).next_record = record
            else:
                draft = <Draft*>extend_zeroed(&self._drafts, sizeof(Draft))
                draft.layout, draft.stream, draft.first_record = found.layout, found.stream, record
                # A stream's first row sets the width of rows without names, whatever else is in its batch.
                draft.may_widen = target.last_draft >= 0
                target.last_draft = draft - self._draft(0)
            self._place(record).draft, target.last_record = target.last_draft, record
            self._draft(target.last_draft).room += room_for(found)
            self._draft(target.last_draft).n_bytes += found.n_bytes
            if found.is_flat and found.timing == RECORD_TIME:
                self.untimed_stream = self._streams[found.stream]
            if found.series and found.series != target.series:
                if target.series:
                    self.mixed_stream = self._streams[found.stream]
                target.series = found.series

    cdef _allocate(self):
        cdef size_t number
        cdef cnp.npy_intp shape[2]
        cdef Run run
        cdef Draft* draft
        cdef Layout named = Layout(-1, 0)
        self.runs, names = [], None
        for number in range(self._drafts.used // sizeof(Draft)):
            draft = self._draft(number)
            if not same_layout(&self._desk, named, draft.layout):  # a fleet's streams share one tuple
                named, names = draft.layout, self._names_of(draft.layout)
            run = Run.__new__(Run)
            run.number, run.stream, run.sensors = number, self._streams[draft.stream], names
            shape[0], shape[1] = draft.room, draft.layout.width
            run.times = cnp.PyArray_EMPTY(1, shape, cnp.NPY_INT64, False)
            run.values = cnp.PyArray_EMPTY(2, shape, cnp.NPY_FLOAT64, False)
            draft.times = <int64_t*>cnp.PyArray_DATA(run.times)
            draft.values = <double*>cnp.PyArray_DATA(run.values)
            self.runs.append(run)

    cdef _fill(self):
        cdef Py_ssize_t record = 0, count = self._n_records()
        while record < count:
            try:
                with nogil:
                    while record < count:
                        if self._place(record).draft >= 0:
                            self._fill_from(self._record(record), self._draft(self._place(record).draft))
                        record += 1
            except ZoomSVDError as error:
                self._reject(self._record(record).position, error)
                record += 1

    cdef inline int _fill_from(self, Outline* found, Draft* draft) except -1 nogil:
        # Values come first, because they prove the number of rows.
        place_values(&self._desk, &self._columns, draft, found)
        cdef int64_t record_time = self._messages[found.position].timestamp
        read_times(found, self._target(found.stream).clock, record_time, draft.times + draft.n_rows)
        draft.n_rows += found.n_rows
        return 0
