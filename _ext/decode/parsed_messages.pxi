# Part of decoder.pyx: the first pass, which finds each message's row groups and names their sensors and streams.

cdef struct Payload:  # a message, or what it was converted to
    Bytes key
    Bytes value  # as msgpack; NULL if it is a tombstone, or could not be made msgpack
    uint8_t is_live  # it has a value, and has not been rejected
    uint8_t from_json
    uint8_t holds_readings  # see `Conversions`


cdef inline Bytes view(bytes data) noexcept:
    return Bytes(<const uint8_t*><const char*>data, len(data))


cdef object name_or_error(Bytes name, str what):
    try:
        return (<const char*>name.at)[:name.size].decode("utf-8")
    except UnicodeDecodeError:
        return Refusal(f"{what} is not UTF-8 text: {name.at[:min(<Py_ssize_t>name.size, 60)]!r}", False)


cdef class ParsedMessages:
    """A batch of messages and their row groups. It needs nothing of the streams but their names."""

    cdef readonly dict errors
    cdef readonly str skipped_field
    cdef object _context
    cdef const KafkaRecord* _messages
    cdef Py_ssize_t _n_messages
    cdef list _held  # the objects that the payloads and the rules point into
    cdef list _streams, _sensors  # by number: a name, or the Refusal that says why it is not one
    cdef ParseState _state
    cdef Buffer _payloads, _words

    def __dealloc__(self):
        release_state(&self._state)
        release(&self._payloads)
        release(&self._words)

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

    @cython.final
    cdef inline Payload* _payload(self, Py_ssize_t position) noexcept nogil:
        return <Payload*>self._payloads.at + position

    @cython.final
    cdef inline Py_ssize_t _n_groups(self) noexcept nogil:
        return self._state.groups.used // sizeof(RowGroup)

    @cython.final
    cdef inline RowGroup* _group(self, Py_ssize_t index) noexcept nogil:
        return <RowGroup*>self._state.groups.at + index

    @cython.final
    cdef inline bint _has_rows(self, RowGroup* group) noexcept nogil:
        return group.n_rows > 0 and self._payload(group.position).is_live

    cdef Payload* _checked_payload(self, Py_ssize_t position) except NULL:
        if not 0 <= position < self._n_messages:
            raise IndexError(position)
        return self._payload(position)

    cdef bytes _example(self, RowGroup* group):
        """The item that shows the group's doubt, as msgpack, or None."""
        if group.example == NULL:
            return None
        cdef Bytes item, whole = self._payload(group.position).value
        cdef MsgReader reader = reader_of(Bytes(group.example, whole.at + whole.size - group.example), "")
        take_whole(&reader, &item)
        return item.at[:item.size]

    cdef Bytes _hold(self, bytes data) except *:
        if data is None:
            return Bytes(NULL, 0)
        self._held.append(data)
        return view(data)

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

    @cython.final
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
