# The first pass over a message: recognises its form (docs/messages.md), and notes its row groups in the ParseState.

from libc.stdint cimport int64_t, uint8_t
from libc.stdio cimport snprintf
from libc.string cimport memcpy

from byte_buffer cimport Bytes, append, extend, same, spells
from interning cimport hash_of, number_of
from msgpack_reader cimport (
    BYTES, EXTENSION, HUGE_INTEGER, INTEGER, LIST, MAP, TEXT, Item, MsgReader, fail, next_is, read_item, read_length,
    read_number, read_string, reader_of, refuse, refuse_count, refuse_kind, refuse_size, skip, take_short_text,
    take_whole,
)
from row_groups cimport (
    ONE_TIME, PACKED_FLOAT32, PACKED_FLOAT64, PACKED_TIMES, ROW_LIST, ROW_LISTS, ROW_MAP, TIME_LIST, ParseState,
    RowGroup, add_sensor, begin_group,
)

# The entries that mean something. Of the four names for a row's time, the first that is present counts.
cdef enum Entry:
    TIME, TIMESTAMP, TS, AT_TIMESTAMP, VALUES, STREAM, TIMES, ROWS, SENSORS, NAME, TAGS, FIELDS, METRICS, OTHER

cdef extern from *:
    """
    static const char* const ENTRY_PATHS[] = {
        ".time", ".timestamp", ".ts", ".@timestamp", ".values", ".stream", ".times", ".rows", ".sensors", ".name",
        ".tags", ".fields", ".metrics", "",
    };
    """
    const char* ENTRY_PATHS[]

cdef struct Entries:
    int given  # a bit for each entry that is there, even if nil
    Bytes values[14]  # of those that are given
    Bytes whole

cdef struct PackedArray:
    Bytes dtype
    int64_t shape[2]
    Bytes data


cdef inline int entry_named(Bytes key) noexcept nogil:
    """Spelled out, so that each comparison compiles to a few instructions."""
    if key.size == 4:
        if spells(key, "time") or spells(key, "tags"):
            return TIME if key.at[1] == c'i' else TAGS
        return ROWS if spells(key, "rows") else NAME if spells(key, "name") else OTHER
    if key.size == 6:
        if spells(key, "values"):
            return VALUES
        return STREAM if spells(key, "stream") else FIELDS if spells(key, "fields") else OTHER
    if key.size == 7:
        return SENSORS if spells(key, "sensors") else METRICS if spells(key, "metrics") else OTHER
    if key.size < 6:
        return TS if spells(key, "ts") else TIMES if spells(key, "times") else OTHER
    return TIMESTAMP if spells(key, "timestamp") else AT_TIMESTAMP if spells(key, "@timestamp") else OTHER


cdef inline int read_key(MsgReader* reader, Bytes* key) except -1 nogil:
    """A key that is not text names nothing, and comes out empty."""
    cdef Item item
    if take_short_text(reader, key):
        return 0
    item.body.at, item.body.size = reader.left.at, 0
    read_item(reader, &item)
    if item.kind == LIST or item.kind == MAP:
        refuse_kind(reader[0], "an entry's name", item.kind)
    key.at, key.size = item.body.at, 0 if item.kind == EXTENSION else item.body.size
    return 0


cdef inline int find_entries(MsgReader* reader, Entries* entries) except -1 nogil:
    """Skips a map, and notes where the value of each known entry lies."""
    cdef int entry
    cdef Bytes key
    entries.given, entries.whole = 0, reader.left
    for _ in range(read_length(reader, MAP)):
        read_key(reader, &key)
        entry = entry_named(key)
        if entry != OTHER:
            reader.entry = ENTRY_PATHS[entry]
            if entries.given & 1 << entry:
                refuse(reader[0], "the entry is given twice")
        entries.given |= 1 << entry
        take_whole(reader, &entries.values[entry])
        reader.entry = ""
    entries.whole.size -= reader.left.size
    return 0


cdef inline bint has(Entries* entries, int entry) noexcept nogil:
    """An entry that is nil counts as left out."""
    return entries.given & 1 << entry and entries.values[entry].at[0] != 0xc0


cdef inline MsgReader entry_reader(Entries* entries, int entry) noexcept nogil:
    return reader_of(entries.values[entry], ENTRY_PATHS[entry])


cdef inline bint starts_map(Bytes data) noexcept nogil:
    return data.size > 0 and (data.at[0] >> 4 == 8 or data.at[0] in (0xde, 0xdf))


cdef inline bint starts_list(Bytes data) noexcept nogil:
    return data.size > 0 and (data.at[0] >> 4 == 9 or data.at[0] in (0xdc, 0xdd))


cdef inline bint has_map(Entries* entries, int entry) noexcept nogil:
    return has(entries, entry) and starts_map(entries.values[entry])


cdef inline bint is_flat(Entries* entries) noexcept nogil:
    return not entries.given & (1 << VALUES | 1 << ROWS) and not is_metric(entries)


cdef inline bint is_metric(Entries* entries) noexcept nogil:
    """Whether the map is a Telegraf metric."""
    if entries.given & (1 << VALUES | 1 << ROWS):
        return False
    return has_map(entries, FIELDS) and (has(entries, NAME) or has_map(entries, TAGS))


cdef inline int find_value(Bytes mapping, Bytes wanted, Bytes* value) except -1 nogil:
    """Sets `value`, unless it is set already or the map has no such entry."""
    cdef MsgReader reader = reader_of(mapping, "")
    cdef Bytes key
    for _ in range(read_length(&reader, MAP) if value.at == NULL else 0):
        read_key(&reader, &key)
        if same(key, wanted) and not next_is(&reader, 0xc0):
            return take_whole(&reader, value)
        skip(&reader, 1, 1)
    return 0


cdef inline int find_field(Entries* entries, Bytes wanted, Bytes* value) except -1 nogil:
    """The value of a field that the user has named: an entry, else a metric's tag, else its field."""
    value.at = NULL
    find_value(entries.whole, wanted, value)
    if is_metric(entries):
        if has_map(entries, TAGS):
            find_value(entries.values[<int>TAGS], wanted, value)
        find_value(entries.values[<int>FIELDS], wanted, value)
    return 0


cdef inline bint is_flagged(ParseState* state, Bytes name) noexcept nogil:
    """Whether --stream-from or --time-field names this field, which then is not a sensor."""
    cdef int index
    for index in range(state.rules.n_stream_from):
        if same(name, state.rules.stream_from[index]):
            return True
    return state.rules.time_path != NULL and same(name, state.rules.time_field)


cdef inline int parse_time(ParseState* state, Entries* entries, RowGroup* group) except -1 nogil:
    cdef int entry
    if state.rules.time_path != NULL:
        find_field(entries, state.rules.time_field, &group.times)
        if group.times.at != NULL:
            group.time_form, group.times_path = ONE_TIME, state.rules.time_path
            return 0
        if is_flat(entries):  # else a mistyped flag would make a sensor of the time
            refuse(reader_of(entries.whole, state.rules.time_path), "the entry that --time-field names is missing")
    for entry in range(<int>AT_TIMESTAMP + 1):
        if has(entries, entry):
            group.time_form, group.times, group.times_path = ONE_TIME, entries.values[entry], ENTRY_PATHS[entry]
            break
    return 0


cdef inline int append_name_part(ParseState* state, Bytes field, Bytes value) except -1 nogil:
    cdef MsgReader reader = reader_of(value, "")
    cdef Item item
    cdef char digits[24]
    reader.key = field
    read_item(&reader, &item)
    if item.kind == INTEGER:
        item.body = Bytes(<uint8_t*>digits, snprintf(digits, 24, "%lld", <long long>item.integer))
    elif item.kind == HUGE_INTEGER:
        item.body = Bytes(<uint8_t*>digits, snprintf(digits, 24, "%llu", <unsigned long long>item.integer))
    elif item.kind != TEXT and item.kind != BYTES:
        refuse_kind(reader, "text or an integer for the stream's name", item.kind)
    extend(&state.scratch, 1)[0] = c'/'
    return append(&state.scratch, item.body)


cdef inline int parse_stream(ParseState* state, Entries* entries, RowGroup* group) except -1 nogil:
    cdef MsgReader reader
    cdef Bytes value
    cdef int index
    state.scratch.used = 0
    for index in range(state.rules.n_stream_from):
        find_field(entries, state.rules.stream_from[index], &value)
        if value.at != NULL:
            append_name_part(state, state.rules.stream_from[index], value)
    if state.scratch.used:
        group.stream = number_of(&state.streams, Bytes(state.scratch.at + 1, state.scratch.used - 1))
    elif state.rules.find_stream and has(entries, STREAM):
        reader = entry_reader(entries, STREAM)
        read_string(&reader, "text", &value)
        group.stream = number_of(&state.streams, value)
    elif state.rules.n_stream_from and not entries.given & (1 << VALUES | 1 << ROWS):
        # Else a mistyped flag would pour every device into one stream.
        refuse(reader_of(entries.whole, ""), "none of the fields that --stream-from names is there")
    return 0


cdef inline int parse_names(ParseState* state, MsgReader reader, RowGroup* group) except -1 nogil:
    cdef Bytes name
    cdef int64_t column, count = read_length(&reader, LIST)
    if group.sensors.width and count != group.sensors.width:
        refuse_count(reader, "names, one for each column", group.sensors.width, count)
    group.sensors.first = state.sensor_lists.used // 4
    for column in range(group.sensors.width):
        reader.outer = column
        read_string(&reader, "a sensor's name", &name)
        add_sensor(state, &reader, name)
    return 0


cdef inline bint starts_number(Bytes data) noexcept nogil:
    """Of data that is known to hold an item. Nil and booleans count."""
    return data.at[0] < 0x80 or data.at[0] >= 0xe0 or 0xc0 <= data.at[0] <= 0xc3 or 0xca <= data.at[0] <= 0xd3


# Which entries of a map are sensors: all; those that are numbers; or those numbers that mean nothing else.
cdef enum SensorChoice:
    EVERY_ENTRY, NUMBERS, OTHER_NUMBERS


cdef inline int parse_value_map(ParseState* state, MsgReader reader, SensorChoice choice,
                                RowGroup* group) except -1 nogil:
    """Parses one row from a map of names to values. Reads the values now, since finding them is most of the work."""
    cdef int64_t index, width = 0, count = read_length(&reader, MAP)
    cdef int entry = OTHER
    cdef Bytes name
    group.value_form, group.n_rows = ROW_MAP, 1
    group.sensors.first, group.first_value = state.sensor_lists.used // 4, state.values.used // 8
    for index in range(count):
        reader.outer, reader.key.at = index, NULL
        read_string(&reader, "a sensor's name", &name)
        reader.outer, reader.key = -1, name
        if choice == OTHER_NUMBERS:
            entry = entry_named(name)
        if choice != EVERY_ENTRY and (entry == STREAM or reader.left.at == group.times.at or is_flagged(state, name)):
            skip(&reader, 1, 1)
        elif choice != EVERY_ENTRY and (entry <= AT_TIMESTAMP or not starts_number(reader.left)):
            if not next_is(&reader, 0xc0):
                group.n_skipped, state.skipped = group.n_skipped + 1, name
            skip(&reader, 1, 1)
        elif width < state.rules.max_width:
            add_sensor(state, &reader, name)
            read_number(&reader, <double*>extend(&state.values, 8))
            width += 1
        else:
            skip(&reader, 1, 1)
            width += 1
    if width > state.rules.max_width:
        refuse_size(reader_of(reader.left, reader.entry), "sensors", state.rules.max_width, width)
    group.sensors.width = width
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


cdef inline int parse_rows(ParseState* state, Entries* entries, RowGroup* group) except -1 nogil:
    """Parses a map that has the entry `values` (one row) or `rows` (a batch)."""
    cdef bint is_batch = has(entries, ROWS), is_map = has_map(entries, VALUES)
    if is_batch == has(entries, VALUES):
        refuse(reader_of(entries.whole, ""), "need either the entry values or the entry rows")
    if is_map:
        parse_value_map(state, entry_reader(entries, VALUES), EVERY_ENTRY, group)
        if not group.sensors.width:
            refuse(entry_reader(entries, VALUES), "a row needs at least one value")
    else:
        parse_values(state, entry_reader(entries, ROWS if is_batch else VALUES), is_batch, group)

    if has(entries, TIMES):
        if not is_batch:
            refuse(entry_reader(entries, TIMES), "times goes with rows; with values, give time")
        parse_batch_times(state, entry_reader(entries, TIMES), group)
    elif is_batch and group.time_form == ONE_TIME:
        refuse(reader_of(group.times, group.times_path), "one time goes with values; with rows, give times")

    if has(entries, SENSORS):
        if is_map:
            refuse(entry_reader(entries, SENSORS), "values already names its sensors")
        parse_names(state, entry_reader(entries, SENSORS), group)
    return 0


cdef inline int parse_metric(ParseState* state, Entries* entries, RowGroup* group) except -1 nogil:
    cdef MsgReader reader
    cdef Bytes tag
    parse_value_map(state, entry_reader(entries, FIELDS), NUMBERS, group)
    if not group.sensors.width:  # Telegraf's own system plugin sends one that has only text
        group.n_rows = 0
    group.series = hash_of(entries.values[<int>NAME], 0) if has(entries, NAME) else 0
    if has_map(entries, TAGS):
        reader = entry_reader(entries, TAGS)
        for _ in range(read_length(&reader, MAP)):
            tag.at = reader.left.at
            skip(&reader, 2, 2)
            tag.size = reader.left.at - tag.at
            group.series += hash_of(tag, 1)  # a sum, for Go writes a map in any order
    return 0


cdef inline int parse_map(ParseState* state, Entries* entries) except -1 nogil:
    cdef RowGroup* group = begin_group(state, entries.whole)
    parse_time(state, entries, group)
    parse_stream(state, entries, group)
    if is_metric(entries):
        return parse_metric(state, entries, group)
    if not is_flat(entries):
        return parse_rows(state, entries, group)
    parse_value_map(state, reader_of(entries.whole, ""), OTHER_NUMBERS, group)
    group.is_flat = True
    if not group.sensors.width:
        refuse(reader_of(entries.whole, ""), "need the entry values, the entry rows, or entries that are numbers")
    return 0


cdef inline int parse_next_metric(ParseState* state, MsgReader* reader, const char* otherwise) except -1 nogil:
    cdef Entries entries
    cdef MsgReader before = reader[0]
    if starts_map(reader.left):
        find_entries(reader, &entries)
        if is_metric(&entries):
            return parse_map(state, &entries)
    return refuse(before, otherwise)


cdef inline int parse_message(ParseState* state, Bytes message) except -1 nogil:
    """Adds the message's row groups to `state`, or raises Refusal. On success the message is complete msgpack."""
    cdef const char* left_over = "more bytes follow the message's end"
    cdef MsgReader whole = reader_of(message, ""), reader = whole, metrics
    cdef Entries entries
    cdef Item head
    cdef int64_t index
    if not starts_map(message):
        read_item(&reader, &head)
        if head.kind == INTEGER and reader.left.size:  # as any plain text is, and Avro or Protobuf with a schema's id
            refuse(whole, "the message is not a list or a map in msgpack or JSON, but in some other format")
        if head.kind != LIST:
            refuse_kind(whole, "a list or a map", head.kind)
        skip(&reader, head.integer, 1)
        if reader.left.size:
            refuse(whole, left_over)
        return parse_values(state, whole, False, begin_group(state, message))
    find_entries(&reader, &entries)
    if reader.left.size and not is_metric(&entries):
        refuse(whole, left_over)
    if entries.given == 1 << METRICS and starts_list(entries.values[<int>METRICS]):  # Telegraf's batch in JSON
        metrics = entry_reader(&entries, METRICS)
        for index in range(read_length(&metrics, LIST)):
            metrics.entry, metrics.outer = ENTRY_PATHS[<int>METRICS], index
            parse_next_metric(state, &metrics, "need a Telegraf metric, with a name and fields")
        return 0
    parse_map(state, &entries)
    while reader.left.size:  # and in msgpack
        parse_next_metric(state, &reader, left_over)
    return 0
