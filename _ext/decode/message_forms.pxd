# The first pass over a message: recognises its form (docs/messages.md), and finds its records (record_forms.pxd).

from libc.stdint cimport int64_t, uint8_t

from byte_buffer cimport Bytes, same, spells
from known_entries cimport (
    ENTRY_PATHS, METRICS, Entries, bytes_of, entry_reader, find_entries, is_metric, is_nil, read_key, starts_list,
    starts_map, starts_text,
)
from interning cimport number_of, text_of
from mapping_rules cimport VALUE_PATH, MapScope, after, enter, is_ignored, leads_into
from msgpack_reader cimport (
    FLOAT64, INTEGER, LIST, MAP, Item, MsgReader, fail, read_item, read_length, read_number, read_string, reader_of,
    refuse, refuse_count, refuse_kind, skip, take_whole,
)
from record_forms cimport open_record, parse_record, parse_stream, refuse_missing
from row_arrays cimport parse_values
from row_groups cimport (
    NANOSECONDS, RECORD_TIME, SKIPPED_NUMBER, SKIPPED_TEXT, UNTIMED, ParseState, RowGroup, begin_group, sensors_of,
    spend,
)
from value_maps cimport add_value, begin_values, end_values, means_value, note_skipped_number

# A message's records and names may take this many times its own bytes, and a few more, up to a limit.
cdef enum:
    MAX_EXPANSION = 32
    FREE_BYTES = 4096
    MAX_EXPANDED_BYTES = 1 << 28


cdef inline int64_t allowance_of(ParseState* state, Bytes message) noexcept nogil:
    return min(<int64_t>(MAX_EXPANSION * (message.size + state.key.size) + FREE_BYTES), <int64_t>MAX_EXPANDED_BYTES)


cdef inline RowGroup* last_group(ParseState* state) noexcept nogil:
    return <RowGroup*>(state.groups.at + state.groups.used) - 1


cdef inline int check_certain(ParseState* state, RowGroup* group) except -1 nogil:
    """Without flags, one of several records is read only if it can be nothing but a row."""
    cdef MsgReader reader = reader_of(state.key, "")
    cdef int64_t column
    if group.time_form == RECORD_TIME:
        refuse(reader, "in a list of rows, each needs a time")
    if group.doubts & SKIPPED_NUMBER:
        refuse(reader, "in a list of rows, there are numbers that would not be stored")
    for column in range(group.sensors.width if group.doubts & SKIPPED_TEXT else 0):
        if means_value(text_of(&state.sensors, sensors_of(state, group.sensors)[column])):
            refuse(reader, "the list seems to hold tags and their values, not rows")
    return 0


cdef inline int parse_listed(ParseState* state, Entries* record) except -1 nogil:
    """Parses one of a message's several records: an item of its list, or one of its lines."""
    state.n_records += 1
    parse_top(state, record)
    if not state.rules.locates and not is_metric(record):
        check_certain(state, last_group(state))
    return 0


cdef inline bint holds_records(Bytes item) noexcept nogil:
    """Whether a list is empty or starts with a map or a list. Any other is one record, such as [time, value]."""
    cdef size_t head = 1 if item.at[0] >> 4 == 9 else 3 if item.at[0] == 0xdc else 5
    if not starts_list(item) or item.size <= head:
        return starts_list(item)
    item = Bytes(item.at + head, item.size - head)
    return starts_map(item) or starts_list(item) or is_nil(item)


cdef inline int follow(ParseState* state, Bytes item, Bytes path, MapScope* outer) except -1 nogil:
    """Parses the records at the end of a path, which may lead through lists. Returns whether it leads anywhere."""
    cdef MsgReader reader = reader_of(item, "")
    cdef bint is_found = not path.size
    cdef int64_t count
    cdef Bytes inner
    cdef Entries record
    cdef MapScope scope
    if is_nil(item):
        return True
    if holds_records(item):
        count = read_length(&reader, LIST)
        for _ in range(count):
            take_whole(&reader, &inner)
            is_found |= follow(state, inner, path, outer)
        return is_found or not count
    open_record(&reader, &record)
    if not path.size:
        state.n_records += 1
        parse_record(state, &record, outer)
    elif starts_map(item):
        enter(&state.rules, &record, outer, &scope)
        return follow_entry(state, item, path, &scope)
    return is_found


cdef inline int follow_entry(ParseState* state, Bytes entries, Bytes path, MapScope* scope) except -1 nogil:
    """Takes the path's next step, into the entry with the longest name that it starts with."""
    cdef MsgReader reader = reader_of(entries, "")
    cdef Bytes key, item, best_key = Bytes(NULL, 0), best
    for _ in range(read_length(&reader, MAP)):
        read_key(&reader, &key)
        take_whole(&reader, &item)
        if same(key, path):
            return follow(state, item, Bytes(path.at, 0), scope)
        if key.size > best_key.size and leads_into(key, path):
            best_key, best = key, item
    if not best_key.size:
        return False
    return follow(state, best, after(best_key, path), scope)


cdef inline int refuse_no_records(Bytes path) except -1 with gil:
    shown = b"." + path.at[:path.size]
    return fail(reader_of(path, shown), "the entry that --records-from names is missing", False)


cdef inline int parse_top(ParseState* state, Entries* top) except -1 nogil:
    """Parses what has nothing around it: a record, or what holds the records that --records-from names."""
    cdef Bytes path = state.rules.records_from
    if path.at == NULL or spells(path, "."):
        return parse_record(state, top, NULL)
    if not follow(state, top.whole, path, NULL):
        refuse_no_records(path)
    return 0


cdef inline int parse_metrics(ParseState* state, MsgReader metrics) except -1 nogil:
    """Telegraf's batch in JSON."""
    cdef Entries record
    cdef MsgReader before
    cdef int64_t index
    for index in range(read_length(&metrics, LIST)):
        metrics.entry, metrics.outer = ENTRY_PATHS[<int>METRICS], index
        before = metrics
        open_record(&metrics, &record)
        if not is_metric(&record):
            refuse(before, "need a Telegraf metric, with a name and fields")
        parse_record(state, &record, NULL)
    return 0


cdef inline int parse_other_than_map(ParseState* state, Bytes message) except -1 nogil:
    cdef MsgReader whole = reader_of(message, ""), reader = whole, items
    cdef Bytes value_path = state.rules.paths[<int>VALUE_PATH]
    cdef Entries record
    cdef Item head
    read_item(&reader, &head)
    if head.kind == INTEGER and reader.left.size:  # as any plain text is, and Avro or Protobuf with a schema's id
        refuse(whole, "the message is not a list or a map in msgpack or JSON, but in some other format")
    if head.kind != LIST and not (value_path.at != NULL and spells(value_path, ".")):
        refuse_kind(whole, "a list or a map", head.kind)
    items = reader
    skip(&reader, head.integer if head.kind == LIST else 0, 1)
    if reader.left.size:
        refuse(whole, "more bytes follow the message's end")
    if not state.rules.locates and not starts_map(items.left):
        return parse_bare_row(state, message)
    if not holds_records(message):
        record.given, record.whole = 0, message
        return parse_top(state, &record)
    for _ in range(head.integer):
        open_record(&items, &record)
        parse_listed(state, &record)
    return 0


cdef inline int parse_bare_row(ParseState* state, Bytes message) except -1 nogil:
    cdef RowGroup* group = begin_group(state, message)
    if state.rules.has_paths:
        name_stream_by_record(state, group)
    parse_values(state, reader_of(message, ""), False, group)
    cdef MsgReader values = reader_of(group.values, "")
    cdef Item first
    if group.sensors.width > 1:
        read_item(&values, &first)
        if INTEGER <= first.kind <= FLOAT64 and may_be_time(first.number):
            group.doubts |= UNTIMED
    return 0


cdef inline bint may_be_time(double number) noexcept nogil:
    """Whether it is a time from about 2011 to 2039, in seconds, or in thousandths, millionths or billionths of them."""
    for _ in range(4):
        if number < 2.2e9:
            return number > 1.3e9
        number *= 1e-3
    return False


cdef inline int name_stream_by_record(ParseState* state, RowGroup* group) except -1 nogil:
    """For what has no entries to look in, so that only @key and @topic can be found."""
    cdef MapScope scope
    cdef int index
    for index in range(state.rules.n_paths):
        scope.found[index].at = NULL
    scope.stream.at = NULL
    return parse_stream(state, &scope, True, group)


cdef inline int parse_maps(ParseState* state, Bytes message) except -1 nogil:
    """One map, or several end to end, as JSON Lines and Telegraf's batches in msgpack are."""
    cdef MsgReader reader = reader_of(message, "")
    cdef Entries record
    find_entries(&reader, &record)
    if not reader.left.size:
        if record.given == 1 << METRICS and starts_list(record.values[<int>METRICS]):
            if state.rules.records_from.at == NULL:
                return parse_metrics(state, entry_reader(&record, METRICS))
        return parse_top(state, &record)
    while True:
        if reader.left.size and not starts_map(reader.left):
            refuse(reader_of(message, ""), "more bytes follow the message's end")
        parse_listed(state, &record)
        if not reader.left.size:
            return 0
        find_entries(&reader, &record)


cdef inline int check_something_read(ParseState* state, RowGroup* first) except -1 nogil:
    """With no row there may be no stream to carry a warning, so a message whose readings were all missed is refused."""
    cdef int doubts = 0
    while first <= last_group(state):
        if first.n_rows:
            return 0
        doubts |= first.doubts
        first += 1
    if state.lacks_value:
        refuse_missing(state, VALUE_PATH, "--value-field")
    if doubts & SKIPPED_NUMBER:
        refuse(reader_of(state.key, ""), "its only numbers would be skipped, as they are nested or in text")
    return 0


cdef inline int parse_message(ParseState* state, Bytes message) except -1 nogil:
    """Adds the message's row groups to `state`, or raises Refusal. On success the message is complete msgpack."""
    cdef size_t first = state.groups.used
    state.allowance = allowance_of(state, message)
    state.n_records, state.lacks_value = 0, False
    if starts_map(message):
        parse_maps(state, message)
    else:
        parse_other_than_map(state, message)
    state.n_records = 0
    if (state.rules.locates or state.rules.n_ignore) and state.groups.used > first:
        check_something_read(state, <RowGroup*>(state.groups.at + first))
    return 0


cdef inline int parse_plain_readings(ParseState* state, Bytes message) except -1 nogil:
    """Adds a group for each [stream, time, {sensor: value}] of a converted message. See `Conversions`."""
    cdef MsgReader reader = reader_of(message, "")
    cdef RowGroup* group
    cdef Bytes whole, name
    cdef int64_t length
    state.n_records, state.allowance = 0, allowance_of(state, message)
    for _ in range(read_length(&reader, LIST)):
        whole = reader.left
        length = read_length(&reader, LIST)
        if length != 3:
            refuse_count(reader, "items: a stream, a time and values", 3, length)
        group = begin_group(state, whole)
        spend(state, sizeof(RowGroup))
        name_stream_by_record(state, group)
        if reader.left.size and is_nil(reader.left):
            skip(&reader, 1, 1)
        else:
            read_string(&reader, "a stream's name", &name)
            if state.rules.find_stream and group.stream < 0:
                group.stream = number_of(&state.streams, name)
        take_whole(&reader, &group.times)
        group.time_form, group.times_path = RECORD_TIME if is_nil(group.times) else NANOSECONDS, ""
        begin_values(state, group)
        for _ in range(read_length(&reader, MAP)):
            add_plain_reading(state, &reader, group)
        end_values(state, group, "")
        group.doubts &= SKIPPED_NUMBER
        group.is_single, group.n_bytes = True, whole.size - reader.left.size
    return 0


cdef inline int add_plain_reading(ParseState* state, MsgReader* reader, RowGroup* group) except -1 nogil:
    cdef const uint8_t* name_item = reader.left.at
    cdef Bytes name, text = bytes_of("bad")
    cdef double value = state.rules.bad_value
    read_string(reader, "a sensor's name", &name)
    if starts_text(reader.left):
        read_string(reader, "text", &text)
    else:
        read_number(reader, &value)
    if is_ignored(&state.rules, name):
        return 0
    if spells(text, "bad"):
        return add_value(state, reader, group, name, value)
    group.n_skipped, state.skipped = group.n_skipped + 1, name
    note_skipped_number(group, name_item)
    return 0
