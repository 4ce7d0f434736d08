# The entries of a message's map that mean something by their name alone, and what kind of item some bytes start with.

from libc.stdint cimport uint8_t
from libc.string cimport strlen

from byte_buffer cimport Bytes, spells
from msgpack_reader cimport (
    EXTENSION, LIST, MAP, Item, MsgReader, read_item, read_length, reader_of, refuse, refuse_kind, take_short_text,
    take_whole,
)

# Of the four names for a row's time, the first that is present counts.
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
                if entry != AT_TIMESTAMP:
                    refuse(reader[0], "the entry is given twice")
                entry = OTHER  # a log shipper puts its own before the record's entries, which may have one too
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


cdef inline bint starts_number(Bytes data) noexcept nogil:
    """Of data that is known to hold an item. Nil and booleans count."""
    return data.at[0] < 0x80 or data.at[0] >= 0xe0 or 0xc0 <= data.at[0] <= 0xc3 or 0xca <= data.at[0] <= 0xd3


cdef inline bint starts_text(Bytes data) noexcept nogil:
    return data.size > 0 and (data.at[0] >> 5 == 0b101 or 0xd9 <= data.at[0] <= 0xdb)


cdef inline bint is_nil(Bytes item) noexcept nogil:
    """Whether the item is nil, or was not found at all."""
    return item.at == NULL or item.at[0] == 0xc0


cdef inline Bytes bytes_of(const char* word) noexcept nogil:
    return Bytes(<const uint8_t*>word, strlen(word))
