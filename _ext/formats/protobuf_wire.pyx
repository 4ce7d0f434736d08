"""Rewrites Protobuf as msgpack, so that one decoder reads both.

Why not the protobuf library's own messages: it parses quickly, but taking each field out of the result is a Python
call, and together those cost several times the parsing. The library reads the schemas, and the tests compare with it.

A message takes two passes. The first notes where each field occurs, since fields may come in any order and repeat. The
second writes them in the order of their numbers.
"""

from msgpack import packb

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from byte_buffer cimport Buffer, Bytes, append, extend, release
from formats.msgpack_writer cimport (
    ARRAY_32, BIN_32, FALSE_TAG, FLOAT_32, FLOAT_64, INT_64, MAP_32, NIL, STR_32, TRUE_TAG, UINT_64, overwrite,
    put_item, put_timestamp,
)
from msgpack_reader cimport little32, little64

cdef enum:
    MAX_LEVELS = 32
    MAX_FIELDS = 1 << 22  # in one message: those on the wire, and those that its parts' types have
    NONE = -1

# These three are numbered as in wire_layout.py.
cdef enum:
    DOUBLE = 1, FLOAT, INT64, UINT64, INT32, FIXED64, FIXED32, BOOL, STRING, GROUP, MESSAGE, BYTES, UINT32, ENUM
    SFIXED32, SFIXED64, SINT32, SINT64

cdef enum:
    IMPLICIT, OPTIONAL, REPEATED, MAP

cdef enum:
    RECORD, WRAPPER, ENTRY, TIMESTAMP, DURATION, DECIMAL

cdef enum:  # wire types
    VARINT = 0, EIGHT_BYTES = 1, DELIMITED = 2, GROUP_START = 3, FOUR_BYTES = 5

cdef struct WireField:
    uint64_t number
    int32_t type, wire, presence, message, oneof
    Bytes name  # as msgpack

cdef struct WireMessage:
    int32_t form, first_field, n_fields, n_oneofs

cdef struct Occurrence:  # of a field on the wire
    const uint8_t* at  # of a delimited value; else NULL
    uint64_t bits  # the value, or a delimited one's size
    int32_t next  # the same field's next occurrence, or NONE

cdef struct Chain:  # a field's occurrences. A oneof has one too, whose `first` is its member that came last
    int32_t first, last


cdef inline int wire_type(int type) noexcept:
    if type in (DOUBLE, FIXED64, SFIXED64):
        return EIGHT_BYTES
    if type in (FLOAT, FIXED32, SFIXED32):
        return FOUR_BYTES
    if type in (STRING, BYTES, MESSAGE):
        return DELIMITED
    return GROUP_START if type == GROUP else VARINT


cdef inline int64_t signed_value(int type, uint64_t bits) noexcept:
    if type in (INT32, SFIXED32, ENUM):
        return <int32_t>bits
    if type in (UINT32, SINT32):
        bits = <uint32_t>bits
    return <int64_t>(bits >> 1 ^ -(bits & 1)) if type in (SINT32, SINT64) else <int64_t>bits


@cython.auto_pickle(False)
@cython.final
cdef class ProtobufTranscoder:
    """For messages of the first of these layouts. It keeps working memory, so it is for one thread.

    `decimal(unscaled bytes, scale)` gives a float. A bad message raises `bad_row`, and one past a limit `too_large`.
    """

    cdef Buffer _messages, _fields, _occurrences, _chains, _out
    cdef list _names, _symbols  # by field
    cdef object _decimal, _bad_row, _too_large
    cdef size_t _max_bytes
    cdef int64_t _n_fields_met

    def __cinit__(self, layouts, size_t max_bytes, decimal, bad_row, too_large):
        cdef bytes name
        self._max_bytes, self._decimal, self._bad_row, self._too_large = max_bytes, decimal, bad_row, too_large
        self._names, self._symbols = [], []
        if not layouts:
            raise ValueError("need a layout")
        for layout in layouts:
            fields = sorted(layout.fields, key=lambda field: field.number)
            if layout.form not in (RECORD, WRAPPER) and len(fields) != (3 if layout.form == DECIMAL else 2):
                raise ValueError("a well-known type has other fields than it should")
            n_oneofs = 1 + max([field.oneof for field in fields], default=NONE)
            (<WireMessage*>extend(&self._messages, sizeof(WireMessage)))[0] = WireMessage(
                layout.form, len(self._names), len(fields), n_oneofs
            )
            for field in fields:
                if field.type == MESSAGE and not 0 <= field.message < len(layouts):
                    raise ValueError(f"the field {field.name} has no layout")
                name = packb(field.name)
                self._names.append(name)
                self._symbols.append({number: packb(symbol) for number, symbol in field.symbols.items()})
                (<WireField*>extend(&self._fields, sizeof(WireField)))[0] = WireField(
                    field.number, field.type, wire_type(field.type), field.presence, field.message, field.oneof,
                    Bytes(<const uint8_t*><const char*>name, len(name)),
                )

    def __dealloc__(self):
        release(&self._messages)
        release(&self._fields)
        release(&self._occurrences)
        release(&self._chains)
        release(&self._out)

    def __call__(self, bytes body not None):
        """The message as msgpack."""
        return self.to_msgpack(body, 0)

    cdef bytes to_msgpack(self, bytes body, size_t start):
        self._occurrences.used = self._chains.used = self._out.used = self._n_fields_met = 0
        cdef int32_t whole = self._note(<const uint8_t*><const char*>body + start, len(body) - start)
        self._put_message(0, whole, merges=False, level=1)
        return self._out.at[:self._out.used]

    # Buffers move as they grow, so their items are found anew by number.
    cdef inline Occurrence* _occurrence(self, int32_t index) noexcept:
        return <Occurrence*>self._occurrences.at + index

    cdef inline Chain* _chain(self, size_t index) noexcept:
        return <Chain*>self._chains.at + index

    cdef inline WireField* _field(self, int32_t index) noexcept:
        return <WireField*>self._fields.at + index

    cdef int _refuse(self, str cause) except -1:
        raise self._bad_row(f"the Protobuf does not fit its schema: {cause}")

    cdef int _refuse_size(self, str excess, int64_t limit) except -1:
        raise self._too_large(f"the Protobuf {excess} than the limit of {limit:,}")

    cdef inline int _count_fields(self, int64_t count) except -1:
        self._n_fields_met += count
        if self._n_fields_met > MAX_FIELDS:
            self._refuse_size("has more fields", MAX_FIELDS)
        return 0

    # ---- The first pass

    cdef inline const uint8_t* _take(self, Bytes* left, uint64_t size) except NULL:
        """Returns the next `size` bytes and moves past them, or refuses. Every read goes through here."""
        if size > left.size:
            self._refuse("it is cut short")
        left[0] = Bytes(left.at + size, left.size - size)
        return left.at - size

    cdef inline int _read_number(self, Bytes* left, int wire, uint64_t* bits) except -1:
        cdef const uint8_t* at
        cdef int index
        if wire == EIGHT_BYTES or wire == FOUR_BYTES:
            bits[0] = little64(self._take(left, 8)) if wire == EIGHT_BYTES else little32(self._take(left, 4))
            return 0
        bits[0] = 0
        for index in range(10):
            at = self._take(left, 1)
            bits[0] |= <uint64_t>(at[0] & 0x7f) << 7 * index
            if at[0] < 0x80:
                return 0
        return self._refuse("a number takes more than 10 bytes")

    cdef inline int32_t _note(self, const uint8_t* at, uint64_t bits) except -1:
        """Adds an occurrence, and returns its number."""
        (<Occurrence*>extend(&self._occurrences, sizeof(Occurrence)))[0] = Occurrence(at, bits, NONE)
        return self._occurrences.used // sizeof(Occurrence) - 1

    cdef inline int32_t _find(self, WireMessage message, uint64_t number) noexcept:
        """The place of this field in the message, or NONE."""
        cdef WireField* fields = self._field(message.first_field)
        cdef int32_t low = 0, high = message.n_fields, middle
        if number <= <uint64_t>high and fields[number - 1].number == number:  # most are numbered 1, 2, 3, ...
            return number - 1
        while low < high:
            middle = (low + high) // 2
            if fields[middle].number == number:
                return middle
            if fields[middle].number < number:
                low = middle + 1
            else:
                high = middle
        return NONE

    cdef int _scan(self, WireMessage message, Bytes left, size_t chains) except -1:
        """Adds each field in these bytes to its chain. Fields that the schema lacks are passed over."""
        cdef uint64_t tag, bits
        cdef const uint8_t* at
        cdef int32_t wire, place
        cdef WireField* field
        cdef bint may_be_packed
        while left.size:
            self._count_fields(1)
            self._read_number(&left, VARINT, &tag)
            wire = tag & 7
            if not 0 < tag >> 3 < 1 << 29 or wire not in (VARINT, EIGHT_BYTES, DELIMITED, FOUR_BYTES):
                self._refuse("it has a group, which is not read" if wire == GROUP_START else "a tag is malformed")
            self._read_number(&left, wire, &bits)
            at = self._take(&left, bits) if wire == DELIMITED else NULL
            place = self._find(message, tag >> 3)
            if place == NONE:
                continue
            field = self._field(message.first_field + place)
            may_be_packed = field.presence == REPEATED and field.type != GROUP
            # The library passes over a field of the wrong type, but that would give a reading of 0.
            if wire != field.wire and not (wire == DELIMITED and may_be_packed):
                self._refuse(f"field {tag >> 3} is of another type")
            if field.oneof != NONE:
                self._choose(chains, chains + message.n_fields + field.oneof, place)
            self._link(self._chain(chains + place), self._note(at, bits))
        return 0

    cdef inline void _choose(self, size_t chains, size_t oneof, int32_t place) noexcept:
        """Of a oneof's members, only the last counts."""
        cdef int32_t before = self._chain(oneof).first
        if before != NONE and before != place:
            self._chain(chains + before)[0] = Chain(NONE, NONE)
        self._chain(oneof).first = place

    cdef inline void _link(self, Chain* chain, int32_t index) noexcept:
        if chain.first == NONE:
            chain.first = index
        else:
            self._occurrence(chain.last).next = index
        chain.last = index

    # ---- The second pass

    cdef inline int _put(self, uint8_t tag, uint64_t number, int size) except -1:
        put_item(&self._out, tag, number, size)
        return self._check_size()

    cdef inline int _put_bytes(self, Bytes data) except -1:
        if data.size:
            append(&self._out, data)
        return self._check_size()

    cdef inline int _put_packed(self, bytes item) except -1:
        return self._put_bytes(Bytes(<const uint8_t*><const char*>item, len(item)))

    cdef inline int _check_size(self) except -1:
        if self._out.used > self._max_bytes:
            self._refuse_size("unpacks to more bytes", self._max_bytes)
        return 0

    cdef inline Occurrence _last(self, size_t chain) noexcept:
        """A field's last occurrence, which is the one that counts; or else its zero."""
        cdef int32_t index = self._chain(chain).last
        return Occurrence(NULL, 0, NONE) if index == NONE else self._occurrence(index)[0]

    cdef int _put_message(self, int32_t layout, int32_t part, bint merges, int level) except -1:
        """The message in the occurrence `part`. If it `merges`, the rest of that chain are more parts of it."""
        cdef WireMessage message = (<WireMessage*>self._messages.at)[layout]
        cdef size_t chains = self._chains.used // sizeof(Chain), n_occurrence_bytes = self._occurrences.used
        cdef size_t n_chain_bytes = (message.n_fields + message.n_oneofs) * sizeof(Chain)
        if level > MAX_LEVELS:
            self._refuse_size("has more levels of nesting", MAX_LEVELS)
        self._count_fields(message.n_fields)
        memset(extend(&self._chains, n_chain_bytes), 0xff, n_chain_bytes)  # all NONE
        while part != NONE:
            self._scan(message, Bytes(self._occurrence(part).at, self._occurrence(part).bits), chains)
            part = self._occurrence(part).next if merges else NONE

        if message.form == RECORD:
            self._put_record(message, chains, level)
        elif message.form == WRAPPER:
            self._put_wrapped(message, chains, level)
        elif message.form == ENTRY:
            self._put_entry_name(message.first_field, self._last(chains))
            self._put_field(message.first_field + 1, chains + 1, level)
        else:
            self._put_quantity(message.form, chains)
        self._chains.used, self._occurrences.used = chains * sizeof(Chain), n_occurrence_bytes
        return 0

    cdef inline int _put_record(self, WireMessage message, size_t chains, int level) except -1:
        cdef int32_t place, count = 0
        cdef WireField* field
        self._put(MAP_32, 0, 4)
        cdef size_t start = self._out.used
        for place in range(message.n_fields):
            field = self._field(message.first_field + place)
            if field.presence == IMPLICIT or self._chain(chains + place).first != NONE:
                self._put_bytes(field.name)
                self._put_field(message.first_field + place, chains + place, level)
                count += 1
        overwrite(self._out.at + start - 4, count, 4)
        return 0

    cdef int _put_wrapped(self, WireMessage message, size_t chains, int level) except -1:
        cdef int32_t place
        for place in range(message.n_fields):
            if message.n_fields == 1 or self._chain(chains + place).first != NONE:
                return self._put_field(message.first_field + place, chains + place, level)
        return self._put(NIL, 0, 0)

    cdef int _put_entry_name(self, int32_t index, Occurrence key) except -1:
        cdef int type = self._field(index).type
        if self._field(index).wire == DELIMITED:
            return self._put_scalar(index, key)
        if type == BOOL:
            return self._put_packed(packb("true" if key.bits else "false"))
        if type in (UINT64, FIXED64):
            return self._put_packed(packb(str(key.bits)))
        return self._put_packed(packb(str(signed_value(type, key.bits))))

    cdef int _put_quantity(self, int form, size_t chains) except -1:
        """A message that stands for one value: a timestamp, a duration or a decimal."""
        cdef Occurrence first = self._last(chains)
        cdef int32_t nanos = <int32_t>self._last(chains + 1).bits
        if form == TIMESTAMP:
            put_timestamp(&self._out, first.bits, nanos)
            return self._check_size()
        if form == DURATION:
            return self._put_packed(packb(<int64_t>first.bits + nanos / 1e9))
        unscaled = b"" if first.at == NULL else first.at[:first.bits]
        return self._put_packed(packb(self._decimal(unscaled, <int32_t>self._last(chains + 2).bits)))

    cdef inline int _put_field(self, int32_t index, size_t chain, int level) except -1:
        cdef WireField* field = self._field(index)
        if field.presence == REPEATED or field.presence == MAP:
            return self._put_repeated(index, self._chain(chain).first, level)
        if field.type == MESSAGE:
            return self._put_message(field.message, self._chain(chain).first, merges=True, level=level + 1)
        return self._put_scalar(index, self._last(chain))

    cdef int _put_repeated(self, int32_t index, int32_t part, int level) except -1:
        cdef WireField* field = self._field(index)
        cdef Occurrence item
        cdef Bytes packed
        cdef int64_t count = 0
        self._put(MAP_32 if field.presence == MAP else ARRAY_32, 0, 4)
        cdef size_t start = self._out.used
        while part != NONE:
            item = self._occurrence(part)[0]
            if field.type == MESSAGE:
                self._put_message(field.message, part, merges=False, level=level + 1)
                count += 1
            elif item.at == NULL or field.wire == DELIMITED:
                self._put_scalar(index, item)
                count += 1
            else:
                packed = Bytes(item.at, item.bits)
                while packed.size:
                    self._read_number(&packed, field.wire, &item.bits)
                    self._put_scalar(index, item)
                    count += 1
            part = item.next
        overwrite(self._out.at + start - 4, count, 4)
        return 0

    cdef inline int _put_scalar(self, int32_t index, Occurrence value) except -1:
        if self._field(index).type == DOUBLE:
            return self._put(FLOAT_64, value.bits, 8)
        if self._field(index).type == FLOAT:
            return self._put(FLOAT_32, value.bits, 4)
        return self._put_other_scalar(index, value)

    cdef int _put_other_scalar(self, int32_t index, Occurrence value) except -1:
        cdef int type = self._field(index).type
        cdef int64_t whole
        if type == BOOL:
            return self._put(TRUE_TAG if value.bits else FALSE_TAG, 0, 0)
        if type in (STRING, BYTES):
            self._put(STR_32 if type == STRING else BIN_32, value.bits, 4)
            return self._put_bytes(Bytes(value.at, value.bits))
        if type in (UINT64, FIXED64):
            return self._put(UINT_64, value.bits, 8)
        whole = signed_value(type, value.bits)
        if type == ENUM:  # text even if the schema lacks it, or it would become a sensor
            return self._put_packed(self._symbols[index].get(whole) or packb(str(whole)))
        if -32 <= whole < 128 and self._out.used:  # as a whole message, its one byte would be taken for text
            return self._put(whole & 0xff, 0, 0)
        return self._put(INT_64, whole, 8)


@cython.auto_pickle(False)
@cython.final
cdef class IndexedTranscoder:
    """For bodies that start with Confluent's message indexes, which say what type of message follows.

    `choose(body)` gives those indexes' bytes and their type's transcoder. It is asked only when the indexes change.
    """

    cdef object _choose
    cdef bytes _indexes
    cdef ProtobufTranscoder _transcoder

    def __cinit__(self, choose):
        self._choose = choose

    def __call__(self, bytes body not None):
        if self._transcoder is None or not body.startswith(self._indexes):
            self._indexes, self._transcoder = self._choose(body)
        return self._transcoder.to_msgpack(body, min(len(self._indexes), len(body)))
