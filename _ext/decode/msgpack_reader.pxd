# Reads msgpack items from a buffer, never past its end. The `refuse` functions raise Refusal, with the item's path.

from libc.math cimport NAN
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from byte_buffer cimport Bytes

cdef enum:
    MAX_DEPTH = 32

cdef enum ItemKind:
    NIL, BOOLEAN, INTEGER, HUGE_INTEGER, FLOAT32, FLOAT64, TEXT, BYTES, LIST, MAP, EXTENSION

cdef struct MsgReader:
    Bytes left
    # Where we are, as in $.entry[outer][inner] or $.entry['key']. It becomes text only on failure.
    const char* entry
    int64_t outer
    int64_t inner
    Bytes key

cdef struct Item:
    ItemKind kind
    int64_t integer  # an integer's value, an extension's type, or the length of a list or map
    double number
    Bytes body  # of text, bytes or an extension


cdef inline MsgReader reader_of(Bytes data, const char* entry) noexcept nogil:
    cdef MsgReader reader
    reader.left, reader.entry, reader.outer, reader.inner, reader.key = data, entry, -1, -1, Bytes(NULL, 0)
    return reader


cdef inline str path_of(MsgReader reader):
    steps = [f"[{index}]" for index in [reader.outer, reader.inner] if index >= 0]
    if reader.key.at != NULL:
        key = reader.key.at[:min(<Py_ssize_t>reader.key.size, 60)].decode("utf-8", "replace")
        steps.append(f"[{key!r}]")
    return "$" + reader.entry.decode() + "".join(steps)


cdef inline int fail(MsgReader reader, str cause, bint too_large) except -1:
    from zoomsvd_stream._ext.decode.contract import Refusal  # a .pxd file can import only inside a function

    raise Refusal(f"{path_of(reader)}: {cause}", too_large)


cdef inline int refuse(MsgReader reader, const char* cause) except -1 with gil:
    return fail(reader, cause.decode(), False)


cdef inline int refuse_count(MsgReader reader, const char* what, int64_t wanted, int64_t found) except -1 with gil:
    return fail(reader, f"need {wanted:,} {what.decode()}, found {found:,}", False)


cdef inline int refuse_size(MsgReader reader, const char* what, int64_t limit, int64_t found) except -1 with gil:
    return fail(reader, f"{found:,} {what.decode()}, over the limit of {limit:,}", True)


cdef inline int refuse_kind(MsgReader reader, const char* wanted, ItemKind found) except -1 with gil:
    names = ("nil", "a boolean", "an integer", "an integer", "a float", "a float", "text", "bytes", "a list", "a map",
             "an extension")
    return fail(reader, f"need {wanted.decode()}, found {names[<int>found]}", False)


cdef inline const uint8_t* take(MsgReader* reader, size_t size) except NULL nogil:
    """Returns the next `size` bytes and moves past them, or refuses. Every read of a message goes through here."""
    cdef const uint8_t* start = reader.left.at
    if size > reader.left.size:
        refuse(reader[0], "the message is cut short, or is not msgpack")
    reader.left.at += size
    reader.left.size -= size
    return start


# Compilers turn these into one load, on a machine of either byte order.
cdef inline uint32_t big32(const uint8_t* at) noexcept nogil:
    return <uint32_t>at[0] << 24 | <uint32_t>at[1] << 16 | <uint32_t>at[2] << 8 | at[3]


cdef inline uint64_t big64(const uint8_t* at) noexcept nogil:
    return <uint64_t>big32(at) << 32 | big32(at + 4)


cdef inline uint32_t little32(const uint8_t* at) noexcept nogil:
    return <uint32_t>at[3] << 24 | <uint32_t>at[2] << 16 | <uint32_t>at[1] << 8 | at[0]


cdef inline uint64_t little64(const uint8_t* at) noexcept nogil:
    return <uint64_t>little32(at + 4) << 32 | little32(at)


cdef inline double as_float32(uint32_t bits) noexcept nogil:
    cdef float number
    memcpy(&number, &bits, 4)
    return number


cdef inline double as_float64(uint64_t bits) noexcept nogil:
    cdef double number
    memcpy(&number, &bits, 8)
    return number


cdef inline int64_t take_unsigned(MsgReader* reader, int size) except -1 nogil:
    """An unsigned number of 1, 2 or 4 bytes."""
    cdef const uint8_t* at = take(reader, size)
    if size == 4:
        return big32(at)
    return at[0] if size == 1 else at[0] << 8 | at[1]


cdef inline int set_integer(Item* item, int64_t value) noexcept nogil:
    item.kind, item.integer, item.number = INTEGER, value, <double>value
    return 0


cdef inline int take_body(MsgReader* reader, Item* item, ItemKind kind, size_t size) except -1 nogil:
    if kind == EXTENSION:
        item.integer = <int8_t>take(reader, 1)[0]
    item.kind = kind
    item.body = Bytes(take(reader, size), size)
    return 0


cdef inline int open_container(MsgReader* reader, Item* item, ItemKind kind, int64_t length) except -1 nogil:
    # Each item takes at least a byte, so a false claim fails here, before anything is sized by it.
    if <size_t>length > reader.left.size:
        take(reader, length)
    item.kind, item.integer = kind, length
    return 0


cdef inline int read_item(MsgReader* reader, Item* item) except -1 nogil:
    """The next item. Of a list or map, only its head is read."""
    cdef uint8_t tag = take(reader, 1)[0]
    cdef uint64_t bits
    if tag < 0x80 or tag >= 0xe0:
        return set_integer(item, <int8_t>tag)
    if tag < 0xa0:
        return open_container(reader, item, MAP if tag < 0x90 else LIST, tag & 0x0f)
    if tag < 0xc0:
        return take_body(reader, item, TEXT, tag & 0x1f)
    if tag == 0xc0:
        item.kind, item.number = NIL, NAN
    elif tag in (0xc2, 0xc3):
        item.kind, item.number = BOOLEAN, tag & 1
    elif tag in (0xc4, 0xc5, 0xc6):
        take_body(reader, item, BYTES, take_unsigned(reader, 1 << (tag - 0xc4)))
    elif tag in (0xc7, 0xc8, 0xc9):
        take_body(reader, item, EXTENSION, take_unsigned(reader, 1 << (tag - 0xc7)))
    elif tag == 0xca:
        item.kind, item.number = FLOAT32, as_float32(big32(take(reader, 4)))
    elif tag == 0xcb:
        item.kind, item.number = FLOAT64, as_float64(big64(take(reader, 8)))
    elif tag in (0xcc, 0xcd, 0xce):
        set_integer(item, take_unsigned(reader, 1 << (tag - 0xcc)))
    elif tag == 0xcf:
        bits = big64(take(reader, 8))
        item.kind, item.integer, item.number = HUGE_INTEGER if bits >> 63 else INTEGER, <int64_t>bits, <double>bits
    elif tag == 0xd0:
        set_integer(item, <int8_t>take_unsigned(reader, 1))
    elif tag == 0xd1:
        set_integer(item, <int16_t>take_unsigned(reader, 2))
    elif tag == 0xd2:
        set_integer(item, <int32_t>take_unsigned(reader, 4))
    elif tag == 0xd3:
        set_integer(item, <int64_t>big64(take(reader, 8)))
    elif tag in (0xd4, 0xd5, 0xd6, 0xd7, 0xd8):
        take_body(reader, item, EXTENSION, 1 << (tag - 0xd4))
    elif tag in (0xd9, 0xda, 0xdb):
        take_body(reader, item, TEXT, take_unsigned(reader, 1 << (tag - 0xd9)))
    elif tag in (0xdc, 0xdd, 0xde, 0xdf):
        open_container(reader, item, LIST if tag < 0xde else MAP, take_unsigned(reader, 2 << (tag & 1)))
    else:
        refuse(reader[0], "the message is not msgpack")
    return 0


cdef inline int64_t take_usual_numbers(MsgReader* reader, int64_t most, double* out) except -1 nogil:
    """Reads up to `most` items while they are common kinds of number, and gives their count. `out` may be NULL.

    This is the hot loop. It looks at an item only while the 9 bytes that the longest has are left.
    """
    cdef const uint8_t* at = reader.left.at
    cdef const uint8_t* end = at + reader.left.size
    cdef int64_t count = 0
    cdef double number
    while count < most and end - at >= 9:
        if at[0] == 0xcb:
            number, at = as_float64(big64(at + 1)), at + 9
        elif at[0] == 0xca:
            number, at = as_float32(big32(at + 1)), at + 5
        elif at[0] < 0x80 or at[0] >= 0xe0:
            number, at = <int8_t>at[0], at + 1
        elif at[0] == 0xcc:
            number, at = at[1], at + 2
        elif at[0] == 0xcd:
            number, at = at[1] << 8 | at[2], at + 3
        elif at[0] == 0xcf:
            number, at = <double>big64(at + 1), at + 9
        else:
            break
        if out != NULL:
            out[count] = number
        count += 1
    take(reader, at - reader.left.at)
    return count


cdef inline int read_number(MsgReader* reader, double* number) except -1 nogil:
    """A sensor's value; nil gives NaN."""
    cdef Item item
    if not take_usual_numbers(reader, 1, number):
        read_item(reader, &item)
        if item.kind > FLOAT64:
            refuse_kind(reader[0], "a number", item.kind)
        number[0] = item.number
    return 0


cdef inline int read_numbers(MsgReader* reader, int64_t count, double* out) except -1 nogil:
    reader.inner = take_usual_numbers(reader, count, out)
    while reader.inner < count:
        read_number(reader, out + reader.inner)
        reader.inner += 1
        reader.inner += take_usual_numbers(reader, count - reader.inner, out + reader.inner)
    return 0


cdef inline int64_t read_length(MsgReader* reader, ItemKind kind) except -1 nogil:
    """Reads the header of a list or map, as `kind` says, and returns its length. Refuses any other item."""
    cdef Item item
    read_item(reader, &item)
    if item.kind != kind:
        refuse_kind(reader[0], <const char*>"a list" if kind == LIST else <const char*>"a map", item.kind)
    return item.integer


cdef inline int take_short_text(MsgReader* reader, Bytes* text) except -1 nogil:
    """If the next item is text of under 32 bytes, as most names are, reads it and returns True."""
    if not reader.left.size or reader.left.at[0] >> 5 != 0b101:
        return False
    text.size = reader.left.at[0] & 0x1f
    text.at = take(reader, 1 + text.size) + 1
    return True


cdef inline int read_string(MsgReader* reader, const char* wanted, Bytes* string) except -1 nogil:
    """Text or bytes: old encoders do not tell them apart."""
    cdef Item item
    if take_short_text(reader, string):
        return 0
    read_item(reader, &item)
    if item.kind != TEXT and item.kind != BYTES:
        refuse_kind(reader[0], wanted, item.kind)
    string[0] = item.body
    return 0


cdef inline int skip(MsgReader* reader, int64_t count, int depth) except -1 nogil:
    """Skips `count` items and all that they contain. `depth` is the number of lists and maps around them."""
    cdef Item item
    if depth > MAX_DEPTH:
        refuse_size(reader[0], "levels of nesting", MAX_DEPTH, depth)
    count -= take_usual_numbers(reader, count, NULL)
    while count:
        read_item(reader, &item)
        if item.kind == LIST or item.kind == MAP:
            skip(reader, item.integer * (2 if item.kind == MAP else 1), depth + 1)
        count -= 1 + take_usual_numbers(reader, count - 1, NULL)
    return 0


cdef inline int take_whole(MsgReader* reader, Bytes* whole) except -1 nogil:
    """Skips the next item, with all that it contains, and sets `whole` to its bytes."""
    cdef Bytes text
    whole.at = reader.left.at
    if not take_usual_numbers(reader, 1, NULL) and not take_short_text(reader, &text):
        skip(reader, 1, 1)
    whole.size = reader.left.at - whole.at
    return 0
