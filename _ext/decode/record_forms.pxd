# The first pass over one record: finds its time, stream, quality and values, and notes them as a row group.

from libc.stdint cimport uint8_t
from libc.stdio cimport snprintf

from byte_buffer cimport Buffer, Bytes, append, extend, spells
from known_entries cimport (
    AT_TIMESTAMP, ENTRY_PATHS, FIELDS, NAME, ROWS, SENSORS, STREAM, TAGS, TIMES, TIMESTAMP, TS, VALUES, Entries,
    bytes_of, entry_reader, find_entries, has, has_map, is_flat, is_metric, is_nil, starts_list, starts_map,
)
from interning cimport hash_of, number_of, text_of
from mapping_rules cimport (
    FIRST_STREAM_PATH, QUALITY_PATH, TIME_PATH, VALUE_PATH, VALUES_PATH, MapScope, enter, find_path, find_usual_time,
    is_found, is_good, is_ignored,
)
from msgpack_reader cimport (
    BYTES, HUGE_INTEGER, INTEGER, MAP, TEXT, Item, MsgReader, fail, read_item, read_length, read_string,
    reader_of, refuse, refuse_kind, skip, take_whole,
)
from row_arrays cimport parse_batch_times, parse_names, parse_values
from row_groups cimport (
    BAD_QUALITY, KEY_TIME, NO_QUALITY, ONE_TIME, RECORD_TIME, UNTIMED, ParseState, RowGroup, begin_group, sensors_of,
    spend,
)
from value_maps cimport (
    FLAT_MAP, METRIC_FIELDS, NAMED_MAP, ROW_VALUES, add_entries, add_list, add_single, begin_values, end_values,
    is_left_out, is_small_number, look_for_unread, means_value,
)


cdef inline int check_other_entries(ParseState* state, Entries* record, MapScope* scope, int read,
                                    RowGroup* group) except -1 nogil:
    """Notes numbers in entries that the record's form does not read. `read` has a bit for each that it does."""
    cdef int times = record.given & ((1 << AT_TIMESTAMP + 1) - 1)
    if record.given & ~(read | times | 1 << STREAM) or times & (times - 1):
        look_for_unread(state, scope, record.whole, read, group)
    return 0


cdef inline int open_record(MsgReader* reader, Entries* record) except -1 nogil:
    """Moves past a record. Under --value-field it need not be a map."""
    if starts_map(reader.left):
        return find_entries(reader, record)
    record.given = 0
    return take_whole(reader, &record.whole)


cdef inline int refuse_missing(ParseState* state, int path, const char* flag) except -1 with gil:
    cause = f"the entry that {flag.decode()} names is missing"
    return fail(reader_of(state.key, state.rules.shown[path]), cause, False)


cdef inline int parse_time(ParseState* state, MapScope* scope, bint has_usual_form, RowGroup* group) except -1 nogil:
    cdef Bytes path = state.rules.paths[<int>TIME_PATH]
    if path.at != NULL:
        group.times, group.times_path = scope.found[<int>TIME_PATH], state.rules.shown[<int>TIME_PATH]
        if group.times.at != NULL:
            group.time_form = ONE_TIME
            return 0
        if spells(path, "@key") and state.key.size:
            group.time_form, group.times = KEY_TIME, state.key
            return 0
        if not has_usual_form:  # else a mistyped flag would make a sensor of the time
            refuse_missing(state, TIME_PATH, "--time-field")
    if scope.time.at != NULL:
        group.time_form, group.times, group.times_path = ONE_TIME, scope.time, scope.time_path
    return 0


cdef inline int join_names(ParseState* state, MapScope* scope, int first, int end, const char* wanted,
                           Buffer* joined) except -1 nogil:
    """Adds to `joined` what these paths found, each followed by a slash."""
    cdef MsgReader reader
    cdef Item item
    cdef char digits[24]
    cdef int index
    for index in range(first, end):
        if scope.found[index].at != NULL:
            reader = reader_of(scope.found[index], "")
            reader.key = state.rules.paths[index]
            read_item(&reader, &item)
            if item.kind == INTEGER:
                item.body = Bytes(<uint8_t*>digits, snprintf(digits, 24, "%lld", <long long>item.integer))
            elif item.kind == HUGE_INTEGER:
                item.body = Bytes(<uint8_t*>digits, snprintf(digits, 24, "%llu", <unsigned long long>item.integer))
            elif item.kind != TEXT and item.kind != BYTES:
                refuse_kind(reader, wanted, item.kind)
        elif spells(state.rules.paths[index], "@key") and state.key.size:
            item.body = state.key
        elif spells(state.rules.paths[index], "@topic"):
            item.body = state.topic
        else:
            continue
        spend(state, item.body.size)
        append(joined, item.body)
        extend(joined, 1)[0] = c'/'
    return 0


cdef inline int parse_stream(ParseState* state, MapScope* scope, bint may_lack, RowGroup* group) except -1 nogil:
    cdef MsgReader reader
    cdef Bytes name
    cdef int end = state.rules.first_sensor_path
    state.scratch.used = 0
    if end > FIRST_STREAM_PATH:
        join_names(state, scope, FIRST_STREAM_PATH, end, "text or an integer for the stream's name", &state.scratch)
    if state.scratch.used:
        group.stream = number_of(&state.streams, Bytes(state.scratch.at, state.scratch.used - 1))
    elif state.rules.find_stream and scope.stream.at != NULL:
        reader = reader_of(scope.stream, ENTRY_PATHS[<int>STREAM])
        read_string(&reader, "text", &name)
        spend(state, name.size)
        group.stream = number_of(&state.streams, name)
    elif end > FIRST_STREAM_PATH and not may_lack:
        # Else a mistyped flag would pour every device into one stream.
        refuse(reader_of(state.key, ""), "none of the fields that --stream-from names is there")
    return 0


cdef inline int parse_quality(ParseState* state, MapScope* scope, RowGroup* group) except -1 nogil:
    """A record without a quality is good: some protocols leave out exactly that one."""
    cdef Bytes quality = scope.found[<int>QUALITY_PATH]
    if quality.at == NULL:
        group.doubts |= NO_QUALITY
    elif not is_good(&state.rules, quality):
        group.doubts, group.example = group.doubts | BAD_QUALITY, quality.at
    return 0


cdef inline RowGroup* begin_record(ParseState* state, Entries* record, MapScope* scope) except NULL nogil:
    """A new group, with the record's time, stream and quality."""
    cdef RowGroup* group = begin_group(state, record.whole)
    parse_time(state, scope, not is_flat(record), group)
    parse_stream(state, scope, record.given & (1 << VALUES | 1 << ROWS) and not state.rules.locates, group)
    if state.rules.paths[<int>QUALITY_PATH].at != NULL:
        parse_quality(state, scope, group)
    spend(state, sizeof(RowGroup) + (group.times.size if group.time_form != RECORD_TIME else 0))
    return group


cdef inline bint is_from_gateway(ParseState* state, Entries* record) noexcept nogil:
    """Gateways send states in words among their `values`. In a lone row written for us, text is the sender's fault."""
    cdef int other_times = 1 << TIMESTAMP | 1 << TS | 1 << AT_TIMESTAMP
    return state.n_records > 0 or state.rules.locates or record.given & other_times != 0


cdef inline int parse_rows(ParseState* state, Entries* record, MapScope* scope, RowGroup* group) except -1 nogil:
    """Parses a map that has the entry `values` (one row) or `rows` (a batch)."""
    cdef bint is_batch = has(record, ROWS), is_map = has_map(record, VALUES)
    cdef MsgReader reader
    if is_batch == has(record, VALUES):
        refuse(reader_of(record.whole, ""), "need either the entry values or the entry rows")
    reader = entry_reader(record, ROWS if is_batch else VALUES)
    if is_map:
        begin_values(state, group)
        add_entries(state, scope, &reader, ROW_VALUES, group)
        end_values(state, group, reader.entry)
        if group.n_skipped and not (group.n_rows and is_from_gateway(state, record)):
            reader.key = state.skipped
            refuse(reader, "need a number, found text; to skip text, give --values-from values")
        if not group.n_rows and not state.rules.n_ignore:
            refuse(entry_reader(record, VALUES), "a row needs at least one value")
    elif state.name.used and (is_batch or has(record, SENSORS)):
        refuse(reader, "--sensor-from does not go with rows or sensors")
    elif state.name.used and starts_list(reader.left):
        begin_values(state, group)
        add_list(state, reader, group)
        end_values(state, group, reader.entry)
    else:
        parse_values(state, reader, is_batch, group)

    if has(record, TIMES):
        if not is_batch:
            refuse(entry_reader(record, TIMES), "times goes with rows; with values, give time")
        parse_batch_times(state, entry_reader(record, TIMES), group)
    elif is_batch and group.time_form != RECORD_TIME:
        refuse(reader_of(group.times, group.times_path), "one time goes with values; with rows, give times")

    if has(record, SENSORS):
        if is_map:
            refuse(entry_reader(record, SENSORS), "values already names its sensors")
        parse_names(state, entry_reader(record, SENSORS), group)
    return check_other_entries(state, record, scope, 1 << VALUES | 1 << ROWS | 1 << TIMES | 1 << SENSORS, group)


cdef inline int parse_metric(ParseState* state, Entries* record, MapScope* scope, RowGroup* group) except -1 nogil:
    """One with only text gives no row, and is no error: Telegraf's own system plugin sends such."""
    cdef MsgReader reader = entry_reader(record, FIELDS)
    cdef Bytes tag
    begin_values(state, group)
    add_entries(state, scope, &reader, METRIC_FIELDS, group)
    end_values(state, group, reader.entry)
    check_other_entries(state, record, scope, 1 << NAME | 1 << TAGS | 1 << FIELDS, group)
    group.series = hash_of(record.values[<int>NAME], 0) if has(record, NAME) else 0
    if has_map(record, TAGS):
        reader = entry_reader(record, TAGS)
        for _ in range(read_length(&reader, MAP)):
            tag.at = reader.left.at
            skip(&reader, 2, 2)
            tag.size = reader.left.at - tag.at
            group.series += hash_of(tag, 1)  # a sum, for Go writes a map in any order
    return 0


cdef inline int parse_flat(ParseState* state, Entries* record, MapScope* scope, RowGroup* group) except -1 nogil:
    cdef MsgReader reader = reader_of(record.whole, "")
    begin_values(state, group)
    add_entries(state, scope, &reader, FLAT_MAP, group)
    end_values(state, group, "")
    if not group.n_rows and not state.name.used and not state.rules.n_ignore:
        refuse(reader_of(record.whole, ""), "need the entry values, the entry rows, or entries that are numbers")
    return 0


cdef inline int parse_named_values(ParseState* state, MapScope* scope, RowGroup* group) except -1 nogil:
    """Parses what --values-from found."""
    cdef MsgReader reader = reader_of(scope.found[<int>VALUES_PATH], state.rules.shown[<int>VALUES_PATH])
    spend(state, reader.left.size)
    begin_values(state, group)
    if starts_list(reader.left):
        add_list(state, reader, group)
    elif not is_nil(reader.left):
        add_entries(state, scope, &reader, NAMED_MAP, group)
    return end_values(state, group, reader.entry)


cdef inline int take_inner_time(MapScope* scope) except -1 nogil:
    """A record without a time takes the one among its values, which otherwise would become a sensor."""
    cdef MsgReader reader = reader_of(scope.found[<int>VALUES_PATH], "")
    cdef Entries inner
    if scope.time.at == NULL and starts_map(reader.left):
        find_entries(&reader, &inner)
        find_usual_time(&inner, scope)
        if scope.time.at != NULL and is_small_number(reader_of(scope.time, "")):
            scope.time.at = NULL
    return 0


cdef inline int parse_single(ParseState* state, Entries* record, MapScope* scope, Bytes value) except -1 nogil:
    """Parses one reading, whose sensor's name is in the state's `name`. `value` is NULL if the record lacks it."""
    cdef RowGroup* group = begin_record(state, record, scope)
    cdef const char* path = state.rules.shown[<int>VALUE_PATH]
    begin_values(state, group)
    group.is_single = state.rules.has_single_readings
    if group.time_form == RECORD_TIME and starts_map(record.whole):
        group.doubts |= UNTIMED
    if value.at == NULL:
        state.lacks_value, value = True, bytes_of(b"\xc0")
        if starts_map(record.whole) and not group.doubts & BAD_QUALITY:
            look_for_unread(state, scope, record.whole, 0, group)
    spend(state, value.size)
    add_single(state, scope, reader_of(value, path), group)
    return end_values(state, group, path)


cdef inline int parse_readings_by_name(ParseState* state, Entries* record, MapScope* scope,
                                       Bytes readings) except -1 nogil:
    """Under both --values-from and --value-field, each map that has that field is a reading, named by its entry."""
    cdef MsgReader reader = reader_of(readings, state.rules.shown[<int>VALUES_PATH])
    cdef size_t before = state.name.used
    cdef Entries entry
    cdef MapScope inner
    cdef Bytes name, value
    for _ in range(read_length(&reader, MAP)):
        read_string(&reader, "a sensor's name", &name)
        open_record(&reader, &entry)
        value = entry.whole
        if value.at == scope.time.at or value.at == scope.stream.at or is_found(&state.rules, scope, value.at):
            continue
        if state.rules.n_ignore and is_left_out(state, name):
            continue
        spend(state, before)
        append(&state.name, name)
        extend(&state.name, 1)[0] = c'.'
        if not starts_map(value):
            parse_single(state, record, scope, value)
        else:
            enter(&state.rules, &entry, scope, &inner)
            value.at = NULL
            find_path(entry.whole, state.rules.paths[<int>VALUE_PATH], &value)
            if value.at != NULL or inner.found[<int>QUALITY_PATH].at != scope.found[<int>QUALITY_PATH].at:
                parse_single(state, &entry, &inner, value)
            else:
                parse_readings_by_name(state, record, &inner, entry.whole)
        state.name.used = before
    return 0


cdef inline int name_lone_value(ParseState* state, RowGroup* group) except -1 nogil:
    """Drops "/value" from the name of a record's only sensor. Other names stay, as the next record's may differ."""
    cdef size_t size = state.name.used
    cdef Bytes name = text_of(&state.sensors, sensors_of(state, group.sensors)[0])
    if means_value(Bytes(name.at + size, name.size - size)):
        sensors_of(state, group.sensors)[0] = number_of(&state.sensors, Bytes(state.name.at, size - 1))
    return 0


cdef inline int find_prefix(ParseState* state, MapScope* scope) except -1 nogil:
    """Sets the state's `name` to what --sensor-from finds. Returns False if --ignore leaves out that sensor."""
    cdef int first = state.rules.first_sensor_path, end = state.rules.n_paths
    state.name.used = 0
    if first == end:
        return True
    join_names(state, scope, first, end, "text or an integer for the sensor's name", &state.name)
    if not state.name.used:
        refuse(reader_of(state.key, ""), "none of the fields that --sensor-from names is there")
    return not is_ignored(&state.rules, Bytes(state.name.at, state.name.used - 1))


cdef inline int parse_record(ParseState* state, Entries* record, MapScope* outer) except -1 nogil:
    """Adds a record's row groups to the state. `outer` is the scope of the maps around it, or NULL."""
    cdef bint names_values = state.rules.paths[<int>VALUES_PATH].at != NULL
    cdef Bytes value_path = state.rules.paths[<int>VALUE_PATH]
    cdef RowGroup* group
    cdef MapScope scope
    if not starts_map(record.whole) and not names_values and value_path.at == NULL:
        refuse(reader_of(record.whole, ""), "need a map for each record")
    enter(&state.rules, record, outer, &scope)
    if not find_prefix(state, &scope):
        return 0
    if names_values:
        if scope.found[<int>VALUES_PATH].at == NULL:
            refuse_missing(state, VALUES_PATH, "--values-from")
        take_inner_time(&scope)
    if value_path.at != NULL:
        if names_values:
            spend(state, scope.found[<int>VALUES_PATH].size)
            if is_nil(scope.found[<int>VALUES_PATH]):
                return 0
            return parse_readings_by_name(state, record, &scope, scope.found[<int>VALUES_PATH])
        if not state.name.used:
            append(&state.name, bytes_of("value") if spells(value_path, ".") else value_path)
            extend(&state.name, 1)[0] = c'.'
        return parse_single(state, record, &scope, scope.found[<int>VALUE_PATH])

    group = begin_record(state, record, &scope)
    if names_values:
        parse_named_values(state, &scope, group)
    elif is_metric(record):
        parse_metric(state, record, &scope, group)
    elif is_flat(record):
        parse_flat(state, record, &scope, group)
    else:
        parse_rows(state, record, &scope, group)
    if group.time_form == RECORD_TIME and (names_values or is_flat(record)):
        group.doubts |= UNTIMED
    if state.name.used:
        group.is_single, group.series = True, 0
        if group.sensors.width == 1:
            name_lone_value(state, group)
    return 0
