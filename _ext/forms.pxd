# Tells the forms of a sensor message apart, and outlines each record in it.

from libc.stdint cimport int64_t, uint8_t
from libc.stdio cimport snprintf

from arrays cimport outline_batch_times, outline_values
from names cimport append, extend, hash_of, number_of
from outlines cimport ONE_TIME, ROW_MAP, Desk, Outline, add_sensor, begin_outline
from reader cimport (
    BYTES, EXTENSION, HUGE_INTEGER, INTEGER, LIST, MAP, TEXT, Bytes, Item, Reader, next_is, read_item, read_length,
    read_number, read_string, reader_of, refuse, refuse_count, refuse_kind, refuse_size, same, skip, spells,
    take_short_text, take_whole,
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


cdef inline int read_key(Reader* reader, Bytes* key) except -1 nogil:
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


cdef inline int find_entries(Reader* reader, Entries* entries) except -1 nogil:
    """Passes a map, and notes where each entry's value lies."""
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


cdef inline Reader entry_reader(Entries* entries, int entry) noexcept nogil:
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
    """Whether it is Telegraf's."""
    if entries.given & (1 << VALUES | 1 << ROWS):
        return False
    return has_map(entries, FIELDS) and (has(entries, NAME) or has_map(entries, TAGS))


cdef inline int find_value(Bytes mapping, Bytes wanted, Bytes* value) except -1 nogil:
    """Sets `value`, unless it is set already or the map has no such entry."""
    cdef Reader reader = reader_of(mapping, "")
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


cdef inline bint is_flagged(Desk* desk, Bytes name) noexcept nogil:
    cdef int index
    for index in range(desk.rules.n_stream_from):
        if same(name, desk.rules.stream_from[index]):
            return True
    return desk.rules.time_path != NULL and same(name, desk.rules.time_field)


cdef inline int outline_time(Desk* desk, Entries* entries, Outline* found) except -1 nogil:
    cdef int entry
    if desk.rules.time_path != NULL:
        find_field(entries, desk.rules.time_field, &found.times)
        if found.times.at != NULL:
            found.timing, found.times_path = ONE_TIME, desk.rules.time_path
            return 0
        if is_flat(entries):  # else a mistyped flag would make a sensor of the time
            refuse(reader_of(entries.whole, desk.rules.time_path), "the entry that --time-field names is missing")
    for entry in range(<int>AT_TIMESTAMP + 1):
        if has(entries, entry):
            found.timing, found.times, found.times_path = ONE_TIME, entries.values[entry], ENTRY_PATHS[entry]
            break
    return 0


cdef inline int append_name_part(Desk* desk, Bytes field, Bytes value) except -1 nogil:
    cdef Reader reader = reader_of(value, "")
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
    extend(&desk.scratch, 1)[0] = c'/'
    return append(&desk.scratch, item.body)


cdef inline int outline_stream(Desk* desk, Entries* entries, Outline* found) except -1 nogil:
    cdef Reader reader
    cdef Bytes value
    cdef int index
    desk.scratch.used = 0
    for index in range(desk.rules.n_stream_from):
        find_field(entries, desk.rules.stream_from[index], &value)
        if value.at != NULL:
            append_name_part(desk, desk.rules.stream_from[index], value)
    if desk.scratch.used:
        found.stream = number_of(&desk.streams, Bytes(desk.scratch.at + 1, desk.scratch.used - 1))
    elif desk.rules.find_stream and has(entries, STREAM):
        reader = entry_reader(entries, STREAM)
        read_string(&reader, "text", &value)
        found.stream = number_of(&desk.streams, value)
    elif desk.rules.n_stream_from and not entries.given & (1 << VALUES | 1 << ROWS):
        # Else a mistyped flag would pour every device into one stream.
        refuse(reader_of(entries.whole, ""), "none of the fields that --stream-from names is there")
    return 0


cdef inline int outline_names(Desk* desk, Reader reader, Outline* found) except -1 nogil:
    cdef Bytes name
    cdef int64_t column, count = read_length(&reader, LIST)
    if found.layout.width and count != found.layout.width:
        refuse_count(reader, "names, one for each column", found.layout.width, count)
    found.layout.first = desk.layouts.used // 4
    for column in range(found.layout.width):
        reader.outer = column
        read_string(&reader, "a sensor's name", &name)
        add_sensor(desk, &reader, name)
    return 0


cdef inline bint starts_number(Bytes data) noexcept nogil:
    """Of data that is known to hold an item. Nil and booleans count."""
    return data.at[0] < 0x80 or data.at[0] >= 0xe0 or 0xc0 <= data.at[0] <= 0xc3 or 0xca <= data.at[0] <= 0xd3


# Which entries of a map are sensors: all; those that are numbers; or those numbers that mean nothing else.
cdef enum Choice:
    EVERY_ENTRY, NUMBERS, OTHER_NUMBERS


cdef inline int outline_cells(Desk* desk, Reader reader, Choice choice, Outline* found) except -1 nogil:
    """A row from a map of names to values. They are read here, since finding them is most of the work."""
    cdef int64_t index, width = 0, count = read_length(&reader, MAP)
    cdef int entry = OTHER
    cdef Bytes name
    found.cells, found.n_rows = ROW_MAP, 1
    found.layout.first, found.first_value = desk.layouts.used // 4, desk.values.used // 8
    for index in range(count):
        reader.outer, reader.key.at = index, NULL
        read_string(&reader, "a sensor's name", &name)
        reader.outer, reader.key = -1, name
        if choice == OTHER_NUMBERS:
            entry = entry_named(name)
        if choice != EVERY_ENTRY and (entry == STREAM or reader.left.at == found.times.at or is_flagged(desk, name)):
            skip(&reader, 1, 1)
        elif choice != EVERY_ENTRY and (entry <= AT_TIMESTAMP or not starts_number(reader.left)):
            if not next_is(&reader, 0xc0):
                found.n_skipped, desk.skipped = found.n_skipped + 1, name
            skip(&reader, 1, 1)
        elif width < desk.rules.max_width:
            add_sensor(desk, &reader, name)
            read_number(&reader, <double*>extend(&desk.values, 8))
            width += 1
        else:
            skip(&reader, 1, 1)
            width += 1
    if width > desk.rules.max_width:
        refuse_size(reader_of(reader.left, reader.entry), "sensors", desk.rules.max_width, width)
    found.layout.width = width
    return 0


cdef inline int outline_rows(Desk* desk, Entries* entries, Outline* found) except -1 nogil:
    """A row or a batch."""
    cdef bint is_batch = has(entries, ROWS), is_map = has_map(entries, VALUES)
    if is_batch == has(entries, VALUES):
        refuse(reader_of(entries.whole, ""), "need either the entry values or the entry rows")
    if is_map:
        outline_cells(desk, entry_reader(entries, VALUES), EVERY_ENTRY, found)
        if not found.layout.width:
            refuse(entry_reader(entries, VALUES), "a row needs at least one value")
    else:
        outline_values(desk, entry_reader(entries, ROWS if is_batch else VALUES), is_batch, found)

    if has(entries, TIMES):
        if not is_batch:
            refuse(entry_reader(entries, TIMES), "times goes with rows; with values, give time")
        outline_batch_times(desk, entry_reader(entries, TIMES), found)
    elif is_batch and found.timing == ONE_TIME:
        refuse(reader_of(found.times, found.times_path), "one time goes with values; with rows, give times")

    if has(entries, SENSORS):
        if is_map:
            refuse(entry_reader(entries, SENSORS), "values already names its sensors")
        outline_names(desk, entry_reader(entries, SENSORS), found)
    return 0


cdef inline int outline_metric(Desk* desk, Entries* entries, Outline* found) except -1 nogil:
    cdef Reader reader
    cdef Bytes tag
    outline_cells(desk, entry_reader(entries, FIELDS), NUMBERS, found)
    if not found.layout.width:  # Telegraf's own system plugin sends one that has only text
        found.n_rows = 0
    found.series = hash_of(entries.values[<int>NAME], 0) if has(entries, NAME) else 0
    if has_map(entries, TAGS):
        reader = entry_reader(entries, TAGS)
        for _ in range(read_length(&reader, MAP)):
            tag.at = reader.left.at
            skip(&reader, 2, 2)
            tag.size = reader.left.at - tag.at
            found.series += hash_of(tag, 1)  # a sum, for Go writes a map in any order
    return 0


cdef inline int outline_map(Desk* desk, Entries* entries) except -1 nogil:
    cdef Outline* found = begin_outline(desk, entries.whole)
    outline_time(desk, entries, found)
    outline_stream(desk, entries, found)
    if is_metric(entries):
        return outline_metric(desk, entries, found)
    if not is_flat(entries):
        return outline_rows(desk, entries, found)
    outline_cells(desk, reader_of(entries.whole, ""), OTHER_NUMBERS, found)
    found.is_flat = True
    if not found.layout.width:
        refuse(reader_of(entries.whole, ""), "need the entry values, the entry rows, or entries that are numbers")
    return 0


cdef inline int outline_next_metric(Desk* desk, Reader* reader, const char* otherwise) except -1 nogil:
    cdef Entries entries
    cdef Reader before = reader[0]
    if starts_map(reader.left):
        find_entries(reader, &entries)
        if is_metric(&entries):
            return outline_map(desk, &entries)
    return refuse(before, otherwise)


cdef inline int outline(Desk* desk, Bytes message) except -1 nogil:
    """Adds the message's records to the desk. After this it is known to be whole msgpack, with nothing left over."""
    cdef const char* left_over = "more bytes follow the message's end"
    cdef Reader whole = reader_of(message, ""), reader = whole, metrics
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
        return outline_values(desk, whole, False, begin_outline(desk, message))
    find_entries(&reader, &entries)
    if reader.left.size and not is_metric(&entries):
        refuse(whole, left_over)
    if entries.given == 1 << METRICS and starts_list(entries.values[<int>METRICS]):  # Telegraf's batch in JSON
        metrics = entry_reader(&entries, METRICS)
        for index in range(read_length(&metrics, LIST)):
            metrics.entry, metrics.outer = ENTRY_PATHS[<int>METRICS], index
            outline_next_metric(desk, &metrics, "need a Telegraf metric, with a name and fields")
        return 0
    outline_map(desk, &entries)
    while reader.left.size:  # and in msgpack
        outline_next_metric(desk, &reader, left_over)
    return 0
