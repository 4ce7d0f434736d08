# The first pass over values that have names: which entries are sensors, and what each is called.
#
# The values are read at once, into the state's `values`, since finding them is most of the work. The state's `name`
# holds what goes before an entry's own name: what --sensor-from found and a slash, then the maps that lead to it.

from libc.math cimport fabs
from libc.stdint cimport int64_t, uint8_t
from libc.stdio cimport snprintf

from byte_buffer cimport Bytes, append, extend
from known_entries cimport (
    AT_TIMESTAMP, OTHER, STREAM, entry_named, is_nil, read_key, starts_map, starts_number, starts_text,
)
from interning cimport hash_of
from mapping_rules cimport MapScope, is_flagged, is_found, is_ignored
from msgpack_reader cimport (
    FLOAT64, INTEGER, LIST, MAP, TEXT, Item, MsgReader, read_item, read_length, read_number, read_string,
    reader_of, refuse_size, skip, take_usual_numbers, take_whole,
)
from quoted_numbers cimport NUMBER, NUMBER_WORD, holds_number, is_word, read_quoted
from row_groups cimport (
    BAD_QUALITY, NAMED_VALUES, ROW_MAP, SKIPPED_NUMBER, SKIPPED_TEXT, ParseState, RowGroup, add_sensor, spend,
)

cdef enum MapKind:
    ROW_VALUES  # a row's `values`: every entry is meant as a sensor
    METRIC_FIELDS  # the entries that are numbers
    FLAT_MAP  # those numbers that mean nothing else
    NAMED_MAP  # one that a flag names: also numbers in quotes, and those in deeper maps
    INNER_MAP  # one within that


cdef inline void begin_values(ParseState* state, RowGroup* group) noexcept nogil:
    group.value_form, group.doubts = ROW_MAP, group.doubts | NAMED_VALUES
    group.sensors.first, group.first_value = state.sensor_lists.used // 4, state.values.used // 8


cdef inline int end_values(ParseState* state, RowGroup* group, const char* path) except -1 nogil:
    if group.sensors.width > state.rules.max_width:
        refuse_size(reader_of(state.key, path), "sensors", state.rules.max_width, group.sensors.width)
    group.n_rows = group.sensors.width > 0
    return 0


cdef inline int add_value(ParseState* state, MsgReader* reader, RowGroup* group, Bytes name,
                          double value) except -1 nogil:
    """Sensors beyond the limit are only counted, for `end_values` to say how many there were."""
    group.sensors.width += 1
    if group.sensors.width <= state.rules.max_width:
        add_sensor(state, reader, name)
        (<double*>extend(&state.values, 8))[0] = state.rules.bad_value if group.doubts & BAD_QUALITY else value
    return 0


cdef inline int name_in_full(ParseState* state, Bytes* name) except -1 nogil:
    """Puts the state's `name` before a name. The result lasts until that is next added to."""
    cdef size_t start = state.name.used
    if start:
        spend(state, start)
        append(&state.name, name[0])
        name[0], state.name.used = Bytes(state.name.at, state.name.used), start
    return 0


cdef inline int is_left_out(ParseState* state, Bytes name) except -1 nogil:
    """Whether --ignore fits an entry's own name, or the name that its sensor would have."""
    if is_ignored(&state.rules, name):
        return True
    name_in_full(state, &name)
    return state.name.used and is_ignored(&state.rules, name)


cdef inline void note_skipped_number(RowGroup* group, const uint8_t* name_item) noexcept nogil:
    if not group.doubts & SKIPPED_NUMBER:
        group.doubts, group.example = group.doubts | SKIPPED_NUMBER, name_item


cdef inline int skip_entry(ParseState* state, MapScope* scope, MsgReader* reader, RowGroup* group,
                           const uint8_t* name_item) except -1 nogil:
    """Skips a value that is not stored, counts it, and notes whether a number is lost with it."""
    cdef MsgReader ahead = reader[0]
    skip(reader, 1, 1)
    group.n_skipped += 1
    if holds_other_number(state, scope, &ahead):
        note_skipped_number(group, name_item)
    else:
        group.doubts |= SKIPPED_TEXT
    return 0


cdef inline int read_reading(MsgReader* reader, double* value) except -1 nogil:
    """If the next item is a number, in quotes or not, reads it and returns True."""
    cdef MsgReader ahead = reader[0]
    cdef Item item
    cdef int kind
    read_item(&ahead, &item)
    if item.kind == TEXT:
        kind = read_quoted(item.body, value)
        if kind != NUMBER and kind != NUMBER_WORD:
            return False
    elif item.kind <= FLOAT64:
        value[0] = item.number
    else:
        return False
    reader[0] = ahead
    return True


cdef inline int is_small_number(MsgReader reader) except -1 nogil:
    """Whether the next item is a number too small to be a recent time, in any unit."""
    cdef Item item
    read_item(&reader, &item)
    return INTEGER <= item.kind <= FLOAT64 and fabs(item.number) < 1e8


cdef inline bint names_device(Bytes name) noexcept nogil:
    """Whether the name is such as device, machine_id or hostName. Where its text varies, devices share a stream."""
    if name.size > 2 and is_word(Bytes(name.at + name.size - 2, 2), "id"):
        name.size -= 2
    elif name.size > 4 and is_word(Bytes(name.at + name.size - 4, 4), "name"):
        name.size -= 4
    if name.size and name.at[name.size - 1] in b"_-":
        name.size -= 1
    if is_word(name, "device") or is_word(name, "machine") or is_word(name, "asset"):
        return True
    return is_word(name, "host") or is_word(name, "station") or is_word(name, "sensor")


cdef inline int add_entries(ParseState* state, MapScope* scope, MsgReader* reader, MapKind kind,
                            RowGroup* group) except -1 nogil:
    """Adds a map's sensors and values to the group, and moves past the map."""
    cdef int64_t index, count = read_length(reader, MAP)
    cdef bint has_flags = state.rules.has_paths, has_own_entries = kind == FLAT_MAP or kind == NAMED_MAP
    cdef bint is_plain = kind == FLAT_MAP or kind == METRIC_FIELDS
    cdef bint is_usual = not (has_flags or state.rules.n_ignore or state.name.used)
    cdef int entry = OTHER
    cdef const uint8_t* name_item
    cdef Bytes name, item
    cdef double value
    for index in range(count):
        reader.outer, reader.key.at, name_item = index, NULL, reader.left.at
        read_string(reader, "a sensor's name", &name)
        reader.outer, reader.key = -1, name
        if has_own_entries:
            entry = entry_named(name)
        # The usual entry is a plain number under a name that means nothing else.
        if is_usual and entry > STREAM and reader.left.at != group.times.at and take_usual_numbers(reader, 1, &value):
            add_value(state, reader, group, name, value)
            continue
        if entry == STREAM and (kind == FLAT_MAP or reader.left.at == scope.stream.at):
            skip(reader, 1, 1)
        elif reader.left.at == group.times.at or has_flags and is_found(&state.rules, scope, reader.left.at):
            skip(reader, 1, 1)
        elif has_flags and is_plain and is_flagged(&state.rules, name):
            skip(reader, 1, 1)
        elif state.rules.n_ignore and is_left_out(state, name):
            skip(reader, 1, 1)
        elif entry <= AT_TIMESTAMP and not (kind == NAMED_MAP and is_small_number(reader[0])):  # a second time
            if not is_nil(reader.left):
                group.n_skipped, state.skipped = group.n_skipped + 1, name
            if is_small_number(reader[0]):
                note_skipped_number(group, name_item)
            skip(reader, 1, 1)
        elif starts_number(reader.left):
            read_number(reader, &value)
            name_in_full(state, &name)
            add_value(state, reader, group, name, value)
        elif is_plain:
            state.skipped, item = name, reader.left
            skip_entry(state, scope, reader, group, name_item)
            if kind == FLAT_MAP and starts_text(item) and names_device(name):
                group.series += hash_of(Bytes(item.at, item.size - reader.left.size), 1)
        else:
            add_unusual_entry(state, scope, reader, kind, group, name_item)
    return 0


cdef inline int add_unusual_entry(ParseState* state, MapScope* scope, MsgReader* reader, MapKind kind, RowGroup* group,
                                  const uint8_t* name_item) except -1 nogil:
    """An entry that is not a plain number, in a map that is known to hold readings. Its name is the reader's key."""
    cdef Bytes name = reader.key
    cdef size_t before = state.name.used
    cdef double value
    if read_reading(reader, &value):
        name_in_full(state, &name)
        return add_value(state, reader, group, name, value)
    if kind == ROW_VALUES and not starts_text(reader.left):
        return read_number(reader, &value)  # which refuses it: only a flag can say what a deeper map or a list means
    if not starts_map(reader.left):
        state.skipped = name
        return skip_entry(state, scope, reader, group, name_item)
    append(&state.name, name)
    extend(&state.name, 1)[0] = c'.'
    add_entries(state, scope, reader, INNER_MAP, group)
    state.name.used = before
    return 0


cdef inline int add_list(ParseState* state, MsgReader reader, RowGroup* group) except -1 nogil:
    """Adds a list's values, under the names that a new stream gives to values without any."""
    cdef char letters[24]
    cdef Bytes name
    cdef double value
    cdef int64_t index
    for index in range(read_length(&reader, LIST)):
        reader.outer = index
        if not read_reading(&reader, &value):
            read_number(&reader, &value)  # which refuses it
        name = Bytes(<uint8_t*>letters, snprintf(letters, 24, "s%lld", <long long>index))
        if not (state.rules.n_ignore and is_left_out(state, name)):
            name_in_full(state, &name)
            add_value(state, &reader, group, name, value)
    return 0


cdef inline int add_single(ParseState* state, MapScope* scope, MsgReader reader, RowGroup* group) except -1 nogil:
    """Adds what --value-field found, as the sensor that the state's `name` holds, without its last byte."""
    cdef Bytes name = Bytes(state.name.at, state.name.used - 1)
    cdef double value = 0
    if starts_map(reader.left):
        return add_entries(state, scope, &reader, INNER_MAP, group)
    if group.doubts & BAD_QUALITY:  # whatever stands in for the value
        return add_value(state, &reader, group, name, value)
    if not read_reading(&reader, &value):
        return skip_entry(state, scope, &reader, group, NULL)
    return add_value(state, &reader, group, name, value) if value == value else 0


cdef inline bint means_value(Bytes name) noexcept nogil:
    """Whether a name says only that its entry is a value, and not of what."""
    return is_word(name, "value") or is_word(name, "val") or is_word(name, "v") or is_word(name, "reading")


cdef inline int look_for_unread(ParseState* state, MapScope* scope, Bytes record, int read,
                                RowGroup* group) except -1 nogil:
    """Notes a number among a map's entries, other than those that flags use and those whose bits `read` has."""
    cdef MsgReader reader = reader_of(record, ""), ahead
    cdef const uint8_t* name_item
    cdef Bytes name, item
    cdef int entry
    for _ in range(read_length(&reader, MAP)):
        name_item = reader.left.at
        read_key(&reader, &name)
        ahead, entry = reader, entry_named(name)
        take_whole(&reader, &item)
        if read & 1 << entry or entry == STREAM or item.at == group.times.at or is_ignored(&state.rules, name):
            continue
        if state.rules.has_paths and is_found(&state.rules, scope, item.at):
            continue
        if is_small_number(ahead) if entry <= AT_TIMESTAMP else holds_other_number(state, scope, &ahead):
            note_skipped_number(group, name_item)
    return 0


cdef inline int holds_other_number(ParseState* state, MapScope* scope, MsgReader* reader) except -1 nogil:
    """As `holds_number`, but what a flag's path leads to does not count."""
    if state.rules.has_paths and is_found(&state.rules, scope, reader.left.at):
        return skip(reader, 1, 1)
    if not state.rules.has_paths or not starts_map(reader.left):
        return holds_number(reader)
    for _ in range(read_length(reader, MAP)):
        skip(reader, 1, 1)
        if holds_other_number(state, scope, reader):
            return True
    return False
