# Outlines the lists and packed arrays that hold a message's values and times.

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from outlines cimport PACKED_FLOAT32, PACKED_FLOAT64, PACKED_TIMES, ROW_LIST, ROW_LISTS, TIME_LIST, Desk, Outline
from reader cimport (
    INTEGER, LIST, MAP, Bytes, Item, Reader, fail, read_item, read_length, read_string, refuse, refuse_count,
    refuse_kind, refuse_size, spells,
)

cdef struct Packed:
    Bytes dtype
    int64_t shape[2]
    Bytes data


cdef inline int from_base64(Reader reader, Bytes* data) except -1 with gil:
    """In place: what was JSON is our own copy."""
    from binascii import a2b_base64

    cdef bytes raw
    try:
        raw = a2b_base64(data.at[:data.size], strict_mode=True)
    except ValueError:
        return fail(reader, "in JSON, data must be base64", False)
    data.size = len(raw)
    memcpy(<void*>data.at, <const char*>raw, data.size)
    return 0


cdef inline int read_packed(Desk* desk, Reader* reader, int64_t count, int n_axes, Packed* array) except -1 nogil:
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
    return from_base64(reader[0], &array.data) if desk.from_json else 0


cdef inline int check_size(Reader* reader, Bytes data, int64_t size) except -1 nogil:
    if size != <int64_t>data.size:
        refuse_count(reader[0], "bytes of data for this shape", size, data.size)
    return 0


cdef inline int outline_values(Desk* desk, Reader reader, bint is_batch, Outline* found) except -1 nogil:
    cdef Item head
    cdef Packed array
    cdef int cell_size
    read_item(&reader, &head)
    if head.kind != LIST and head.kind != MAP:
        refuse_kind(reader, "a list or a map", head.kind)
    found.values, found.values_path = reader.left, reader.entry
    if not is_batch:
        found.cells, found.n_rows, found.layout.width = ROW_LIST, 1, head.integer
    elif head.kind == LIST:
        found.cells, found.n_rows = ROW_LISTS, head.integer
        if found.n_rows:
            reader.outer = 0
            found.layout.width = read_length(&reader, LIST)
    else:
        read_packed(desk, &reader, head.integer, 2, &array)
        if not (spells(array.dtype, "<f8") or spells(array.dtype, "<f4")):
            refuse(reader, "dtype must be <f8 or <f4")
        found.cells = PACKED_FLOAT64 if spells(array.dtype, "<f8") else PACKED_FLOAT32
        found.values, found.n_rows, found.layout.width = array.data, array.shape[0], array.shape[1]
    if found.layout.width > desk.rules.max_width:
        refuse_size(reader, "sensors", desk.rules.max_width, found.layout.width)
    if found.n_rows and not found.layout.width:
        refuse(reader, "a row needs at least one value")
    if found.cells == PACKED_FLOAT64 or found.cells == PACKED_FLOAT32:
        cell_size = 8 if found.cells == PACKED_FLOAT64 else 4
        check_size(&reader, found.values, found.n_rows * found.layout.width * cell_size)
    return 0


cdef inline int outline_batch_times(Desk* desk, Reader reader, Outline* found) except -1 nogil:
    cdef Item head
    cdef Packed array
    read_item(&reader, &head)
    found.timing, found.times, found.times_path = TIME_LIST, reader.left, reader.entry
    if head.kind == MAP:
        read_packed(desk, &reader, head.integer, 1, &array)
        if not spells(array.dtype, "<i8"):
            refuse(reader, "dtype must be <i8, for nanoseconds")
        check_size(&reader, array.data, array.shape[0] * 8)
        found.timing, found.times, head.integer = PACKED_TIMES, array.data, array.shape[0]
    elif head.kind != LIST:
        refuse_kind(reader, "a list or a map", head.kind)
    if head.integer != found.n_rows:
        refuse_count(reader, "times, one for each row", found.n_rows, head.integer)
    return 0
