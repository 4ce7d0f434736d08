# What is known of a record once its form has been recognised, and the reading of its values and times from there.

from libc.stdint cimport int32_t, int64_t, uint64_t

from clock cimport Clock, check_time, from_integer, read_time
from names cimport Buffer, Names, extend, extend_zeroed, number_of, release, release_names
from reader cimport (
    LIST, Bytes, Reader, as_float32, as_float64, fail, little32, little64, read_length, read_numbers, reader_of, refuse,
    refuse_count, take,
)

cdef enum Cells:
    ROW_LIST, ROW_MAP, ROW_LISTS, PACKED_FLOAT32, PACKED_FLOAT64

cdef enum Timing:
    RECORD_TIME, ONE_TIME, TIME_LIST, PACKED_TIMES

cdef struct Layout:
    int64_t first  # where its sensors' numbers start in the desk's `layouts`, or -1 if they have no names
    int64_t width

# A message is one record, but for Telegraf's batches.
cdef struct Outline:
    Layout layout
    int64_t n_rows
    Bytes values  # without the head of their list
    int64_t first_value  # where a ROW_MAP's values start in the desk's `values`
    const char* values_path
    Bytes times  # likewise without the head
    const char* times_path
    uint64_t series  # a hash of a Telegraf metric's name and tags
    Cells cells
    Timing timing
    int32_t stream  # its number among the desk's `streams`, or -1 if the record names none
    bint is_flat
    int32_t n_bytes
    int32_t n_skipped
    int32_t position  # of its message in the batch

cdef struct Rules:
    int64_t max_width
    bint find_stream
    Bytes time_field
    const char* time_path  # "." and that field, or NULL if none is named
    Bytes* stream_from
    int n_stream_from

# All that outlining a batch writes down.
cdef struct Desk:
    Rules rules
    Buffer outlines
    Buffer layouts  # int32
    Buffer values  # double
    Names sensors
    Names streams
    Buffer named_in  # int64 for each sensor: the last record that named it
    int64_t n_begun  # records, rejected ones too
    int32_t position  # of the message in hand
    bint from_json
    Buffer scratch
    Bytes skipped  # the name of a field that was skipped


cdef inline void clear_desk(Desk* desk) noexcept nogil:
    release(&desk.outlines)
    release(&desk.layouts)
    release(&desk.values)
    release(&desk.named_in)
    release(&desk.scratch)
    release_names(&desk.sensors)
    release_names(&desk.streams)


cdef inline Outline* begin_outline(Desk* desk, Bytes record) except NULL nogil:
    cdef Outline* found = <Outline*>extend_zeroed(&desk.outlines, sizeof(Outline))
    found.layout.first, found.stream, found.position, found.n_bytes = -1, -1, desk.position, record.size
    desk.n_begun += 1
    return found


cdef inline int32_t* sensors_of(Desk* desk, Layout layout) noexcept nogil:
    return <int32_t*>desk.layouts.at + layout.first


cdef inline int refuse_twice(Reader reader, Bytes name) except -1 with gil:
    text = name.at[:min(<Py_ssize_t>name.size, 200)].decode("utf-8", "replace")
    return fail(reader_of(name, reader.entry), f"the sensor {text!r} is named twice", False)


cdef inline int add_sensor(Desk* desk, Reader* reader, Bytes name) except -1 nogil:
    """Adds a name to the layout of the record in hand."""
    cdef int32_t number = number_of(&desk.sensors, name)
    if <size_t>number == desk.named_in.used // 8:
        extend_zeroed(&desk.named_in, 8)
    if (<int64_t*>desk.named_in.at)[number] == desk.n_begun:
        refuse_twice(reader[0], name)
    (<int64_t*>desk.named_in.at)[number] = desk.n_begun
    (<int32_t*>extend(&desk.layouts, 4))[0] = number
    return 0


cdef inline int64_t room_for(Outline* found) noexcept nogil:
    """The most rows that `read_values` can write. A long first row and many short ones must not size a buffer."""
    return 1 if found.n_rows == 1 else min(found.n_rows, <int64_t>found.values.size // found.layout.width)


cdef inline int read_values(Desk* desk, Outline* found, double* out) except -1 nogil:
    cdef Reader reader = reader_of(found.values, found.values_path)
    cdef int64_t row, column, cell, length, width = found.layout.width
    if found.cells == PACKED_FLOAT64:
        for cell in range(found.n_rows * width):
            out[cell] = as_float64(little64(take(&reader, 8)))
    elif found.cells == PACKED_FLOAT32:
        for cell in range(found.n_rows * width):
            out[cell] = as_float32(little32(take(&reader, 4)))
    elif found.cells == ROW_MAP:
        for column in range(width):
            out[column] = (<double*>desk.values.at)[found.first_value + column]
    else:
        for row in range(found.n_rows):
            if found.cells == ROW_LISTS:
                reader.outer, reader.inner = row, -1
                length = read_length(&reader, LIST)
                if length != width:
                    refuse_count(reader, "values, as in the first row", width, length)
            read_numbers(&reader, width, out + row * width)
    return 0


cdef inline int read_times(Outline* found, Clock clock, int64_t record_time, int64_t* out) except -1 nogil:
    """`record_time` is Kafka's timestamp in milliseconds, negative if there is none."""
    cdef Reader reader = reader_of(found.times, found.times_path)
    cdef int64_t row
    if found.timing == ONE_TIME:
        return read_time(&reader, clock, out)
    if found.timing == RECORD_TIME:
        reader.entry = ""
        if record_time < 0:
            refuse(reader, "neither the message nor its Kafka record has a time")
        from_integer(&reader, record_time, 1_000_000, out)
        check_time(&reader, clock, out[0])
        for row in range(1, found.n_rows):
            out[row] = out[0]
        return 0
    for row in range(found.n_rows):
        reader.outer = row
        if found.timing == TIME_LIST:
            read_time(&reader, clock, out + row)
        else:
            out[row] = <int64_t>little64(take(&reader, 8))
            check_time(&reader, clock, out[row])
    return 0
