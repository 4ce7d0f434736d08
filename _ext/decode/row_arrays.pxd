# The first pass over rows whose values have no names beside them: lists, lists of lists, and packed arrays.

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from byte_buffer cimport Bytes, spells
from mapping_rules cimport is_ignored
from msgpack_reader cimport (
    INTEGER, LIST, MAP, Item, MsgReader, fail, read_item, read_length, read_string, refuse, refuse_count, refuse_kind,
    refuse_size,
)
from row_groups cimport (
    PACKED_FLOAT32, PACKED_FLOAT64, PACKED_TIMES, ROW_LIST, ROW_LISTS, TIME_LIST, ParseState, RowGroup, add_sensor,
)

cdef struct PackedArray:
    Bytes dtype
    int64_t shape[2]
    Bytes data


cdef inline int parse_names(ParseState* state, MsgReader reader, RowGroup* group) except -1 nogil:
    cdef Bytes name
    cdef int64_t column, count = read_length(&reader, LIST)
    if group.sensors.width and count != group.sensors.width:
        refuse_count(reader, "names, one for each column", group.sensors.width, count)
    group.sensors.first = state.sensor_lists.used // 4
    for column in range(group.sensors.width):
        reader.outer = column
        read_string(&reader, "a sensor's name", &name)
        if is_ignored(&state.rules, name):
            refuse(reader, "--ignore fits this sensor, but cannot take a column out of rows that are lists")
        add_sensor(state, &reader, name)
    return 0


cdef inline int from_base64(MsgReader reader, Bytes* data) except -1 with gil:
    """Decodes in place, which is safe because a JSON message was transcoded into our own copy."""
    from binascii import a2b_base64

    cdef bytes raw
    try:
        raw = a2b_base64(data.at[:data.size], strict_mode=True)
    except ValueError:
        return fail(reader, "in JSON, data must be base64", False)
    data.size = len(raw)
    memcpy(<void*>data.at, <const char*>raw, data.size)
    return 0


cdef inline int read_packed(ParseState* state, MsgReader* reader, int64_t count, int n_axes,
                            PackedArray* array) except -1 nogil:
    """The entries of {"dtype", "shape", "data"}."""
    cdef Bytes key
    cdef Item length
    cdef int axis
    array.dtype = array.data = Bytes(NULL, 0)
    array.shape[0], array.shape[1] = -1, 1
    for _ in range(count):
        read_string(reader, "an entry's name", &key)
        if spells(key, "dtype") and array.dtype.at == NULL:
            read_string(reader, "text for dtype", &array.dtype)
        elif spells(key, "data") and array.data.at == NULL:
            read_string(reader, "bytes for data", &array.data)
        elif spells(key, "shape") and array.shape[0] < 0:
            read_item(reader, &length)
            if length.kind != LIST:
                refuse_kind(reader[0], "a list for shape", length.kind)
            if length.integer != n_axes:
                refuse_count(reader[0], "numbers in shape", n_axes, length.integer)
            for axis in range(n_axes):
                read_item(reader, &length)
                if length.kind != INTEGER or not 0 <= length.integer < 1LL << 32:
                    refuse(reader[0], "shape must hold whole numbers, none negative or larger than the message")
                array.shape[axis] = length.integer
        else:  # such as an order or strides, which would change what the bytes mean
            count = -1
            break
    if count != 3:
        refuse(reader[0], "an array needs the entries dtype, shape and data, and no others")
    return from_base64(reader[0], &array.data) if state.from_json else 0


cdef inline int check_size(MsgReader* reader, Bytes data, int64_t size) except -1 nogil:
    if size != <int64_t>data.size:
        refuse_count(reader[0], "bytes of data for this shape", size, data.size)
    return 0


cdef inline int parse_values(ParseState* state, MsgReader reader, bint is_batch, RowGroup* group) except -1 nogil:
    cdef Item head
    cdef PackedArray array
    cdef int cell_size
    read_item(&reader, &head)
    if head.kind != LIST and head.kind != MAP:
        refuse_kind(reader, "a list or a map", head.kind)
    group.values, group.values_path = reader.left, reader.entry
    if not is_batch:
        group.value_form, group.n_rows, group.sensors.width = ROW_LIST, 1, head.integer
    elif head.kind == LIST:
        group.value_form, group.n_rows = ROW_LISTS, head.integer
        if group.n_rows:
            reader.outer = 0
            group.sensors.width = read_length(&reader, LIST)
    else:
        read_packed(state, &reader, head.integer, 2, &array)
        if not (spells(array.dtype, "<f8") or spells(array.dtype, "<f4")):
            refuse(reader, "dtype must be <f8 or <f4")
        group.value_form = PACKED_FLOAT64 if spells(array.dtype, "<f8") else PACKED_FLOAT32
        group.values, group.n_rows, group.sensors.width = array.data, array.shape[0], array.shape[1]
    if group.sensors.width > state.rules.max_width:
        refuse_size(reader, "sensors", state.rules.max_width, group.sensors.width)
    if group.n_rows and not group.sensors.width:
        refuse(reader, "a row needs at least one value")
    if group.value_form == PACKED_FLOAT64 or group.value_form == PACKED_FLOAT32:
        cell_size = 8 if group.value_form == PACKED_FLOAT64 else 4
        check_size(&reader, group.values, group.n_rows * group.sensors.width * cell_size)
    return 0


cdef inline int parse_batch_times(ParseState* state, MsgReader reader, RowGroup* group) except -1 nogil:
    cdef Item head
    cdef PackedArray array
    read_item(&reader, &head)
    group.time_form, group.times, group.times_path = TIME_LIST, reader.left, reader.entry
    if head.kind == MAP:
        read_packed(state, &reader, head.integer, 1, &array)
        if not spells(array.dtype, "<i8"):
            refuse(reader, "dtype must be <i8, for nanoseconds")
        check_size(&reader, array.data, array.shape[0] * 8)
        group.time_form, group.times, head.integer = PACKED_TIMES, array.data, array.shape[0]
    elif head.kind != LIST:
        refuse_kind(reader, "a list or a map", head.kind)
    if head.integer != group.n_rows:
        refuse_count(reader, "times, one for each row", group.n_rows, head.integer)
    return 0
