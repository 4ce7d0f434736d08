# A row group is the rows of one record: one stream, one list of sensors. Most messages are one record, and a list of
# rows or a Telegraf batch is several.
#
# The first pass (message_forms.pxd) notes in a RowGroup where its values and times lie. The second pass reads them from
# there, with `read_values` and `read_times`, once their destination has been allocated.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from byte_buffer cimport Buffer, Bytes, extend, extend_zeroed, release
from interning cimport NameTable, number_of, release_names
from mapping_rules cimport ParseRules
from msgpack_reader cimport (
    LIST, MsgReader, as_float32, as_float64, fail, little32, little64, read_length, read_numbers, reader_of, refuse,
    refuse_count, take,
)
from timestamps cimport TimeRules, check_time, from_integer, from_text, read_time

cdef enum ValueForm:
    ROW_LIST, ROW_MAP, ROW_LISTS, PACKED_FLOAT32, PACKED_FLOAT64

cdef enum TimeForm:
    RECORD_TIME, ONE_TIME, NANOSECONDS, KEY_TIME, TIME_LIST, PACKED_TIMES

# Reasons to look at a group again, in Python. contract.py's `Suspicion` has the same bits, and says what they mean.
cdef enum:
    NAMED_VALUES = 1
    SKIPPED_TEXT = 2
    SKIPPED_NUMBER = 4
    UNTIMED = 8
    MIXED_SERIES = 16
    BAD_QUALITY = 32
    NO_QUALITY = 64
    NAMED_BY_KEY = 128

cdef struct SensorList:
    int64_t first  # where its sensors' numbers start in the state's `sensor_lists`, or -1 if they have no names
    int64_t width

cdef struct RowGroup:
    SensorList sensors
    int64_t n_rows
    Bytes values  # without the head of their list
    int64_t first_value  # where a ROW_MAP's values start in the state's `values`
    const char* values_path
    Bytes times  # likewise without the head
    const char* times_path
    const uint8_t* example  # the item that shows a doubt: a skipped entry's name, or else a bad quality
    uint64_t series  # a hash of a Telegraf metric's name and tags, or of the device that a flat map names
    int32_t stream  # its number among the state's `streams`, or -1 if the group names none
    uint8_t value_form  # a ValueForm
    uint8_t time_form  # a TimeForm
    uint8_t doubts
    uint8_t is_single  # whether these are single readings, which are not meant as a row
    int32_t n_bytes
    int32_t n_skipped
    int32_t position  # of its message in the batch

# What the first pass learns about a batch of messages.
cdef struct ParseState:
    ParseRules rules
    Buffer groups
    Buffer sensor_lists  # int32
    Buffer values  # double
    NameTable sensors
    NameTable streams
    Buffer named_in  # int64 for each sensor: the last group that named it
    int64_t n_begun  # groups, rejected ones too
    int32_t position  # of the message being parsed
    bint from_json
    Bytes key, topic
    int32_t n_records  # begun in this message, if it is a list of them
    int64_t allowance  # the bytes that this message may still expand to
    bint lacks_value  # whether one of this message's records had no entry for --value-field
    Buffer name  # the start of the names of the sensors being parsed
    Buffer scratch
    Bytes skipped  # the name of a field that was skipped


cdef inline void release_state(ParseState* state) noexcept nogil:
    release(&state.groups)
    release(&state.sensor_lists)
    release(&state.values)
    release(&state.named_in)
    release(&state.name)
    release(&state.scratch)
    release_names(&state.sensors)
    release_names(&state.streams)


cdef inline RowGroup* begin_group(ParseState* state, Bytes whole) except NULL nogil:
    cdef RowGroup* group = <RowGroup*>extend_zeroed(&state.groups, sizeof(RowGroup))
    group.sensors.first, group.stream, group.position, group.n_bytes = -1, -1, state.position, whole.size
    state.n_begun += 1
    return group


cdef inline int refuse_expansion(Bytes key) except -1 with gil:
    cause = "the message grows too much once each record has its outer entries, and each sensor its full name"
    return fail(reader_of(key, ""), cause, True)


cdef inline int spend(ParseState* state, size_t size) except -1 nogil:
    """Records share their outer entries, and names their prefixes, so a short message can stand for a huge one."""
    state.allowance -= size
    return refuse_expansion(state.key) if state.allowance < 0 else 0


cdef inline int32_t* sensors_of(ParseState* state, SensorList sensors) noexcept nogil:
    return <int32_t*>state.sensor_lists.at + sensors.first


cdef inline int refuse_twice(MsgReader reader, Bytes name) except -1 with gil:
    text = name.at[:min(<Py_ssize_t>name.size, 200)].decode("utf-8", "replace")
    return fail(reader_of(name, reader.entry), f"the sensor {text!r} is named twice", False)


cdef inline int add_sensor(ParseState* state, MsgReader* reader, Bytes name) except -1 nogil:
    """Adds a name to the sensor list of the group being parsed. Refuses a name that the group has already."""
    cdef int32_t number = number_of(&state.sensors, name)
    while <size_t>number >= state.named_in.used // 8:  # names are numbered elsewhere too, so some may be passed over
        extend_zeroed(&state.named_in, 8)
    if (<int64_t*>state.named_in.at)[number] == state.n_begun:
        refuse_twice(reader[0], name)
    (<int64_t*>state.named_in.at)[number] = state.n_begun
    (<int32_t*>extend(&state.sensor_lists, 4))[0] = number
    return 0


cdef inline int64_t max_rows(RowGroup* group) noexcept nogil:
    """The most rows that `read_values` can write. A long first row and many short ones must not size a buffer."""
    return 1 if group.n_rows == 1 else min(group.n_rows, <int64_t>group.values.size // group.sensors.width)


cdef inline int read_values(ParseState* state, RowGroup* group, double* out) except -1 nogil:
    """Writes the group's values to `out`, row after row. It needs room for `max_rows(group)` rows."""
    cdef MsgReader reader = reader_of(group.values, group.values_path)
    cdef int64_t row, column, cell, length, width = group.sensors.width
    if group.value_form == PACKED_FLOAT64:
        for cell in range(group.n_rows * width):
            out[cell] = as_float64(little64(take(&reader, 8)))
    elif group.value_form == PACKED_FLOAT32:
        for cell in range(group.n_rows * width):
            out[cell] = as_float32(little32(take(&reader, 4)))
    elif group.value_form == ROW_MAP:
        for column in range(width):
            out[column] = (<double*>state.values.at)[group.first_value + column]
    else:
        for row in range(group.n_rows):
            if group.value_form == ROW_LISTS:
                reader.outer, reader.inner = row, -1
                length = read_length(&reader, LIST)
                if length != width:
                    refuse_count(reader, "values, as in the first row", width, length)
            read_numbers(&reader, width, out + row * width)
    for cell in range(group.n_rows * width if group.doubts & BAD_QUALITY else 0):
        out[cell] = state.rules.bad_value
    return 0


cdef inline int read_times(RowGroup* group, TimeRules rules, int64_t record_time, int64_t* out) except -1 nogil:
    """Writes a time for each row to `out`. `record_time` is Kafka's timestamp in ms, negative if there is none."""
    cdef MsgReader reader = reader_of(group.times, group.times_path)
    cdef int64_t row
    rules.record_time = record_time
    if group.time_form == ONE_TIME:
        return read_time(&reader, rules, out)
    if group.time_form == NANOSECONDS:
        rules.scale = 1
        return read_time(&reader, rules, out)
    if group.time_form == KEY_TIME:
        from_text(&reader, rules, group.times, out)
        return check_time(&reader, rules, out[0])
    if group.time_form == RECORD_TIME:
        reader.entry = ""
        if record_time < 0:
            refuse(reader, "neither the message nor its Kafka record has a time")
        from_integer(&reader, record_time, 1_000_000, out)
        check_time(&reader, rules, out[0])
        for row in range(1, group.n_rows):
            out[row] = out[0]
        return 0
    for row in range(group.n_rows):
        reader.outer = row
        if group.time_form == TIME_LIST:
            read_time(&reader, rules, out + row)
        else:
            out[row] = <int64_t>little64(take(&reader, 8))
            check_time(&reader, rules, out[row])
    return 0
