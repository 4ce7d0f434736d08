# The mapping's flags as the first pass uses them: paths, patterns to ignore, and good qualities.

from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcmp

from byte_buffer cimport Bytes, same, spells
from known_entries cimport (
    AT_TIMESTAMP, ENTRY_PATHS, FIELDS, STREAM, TAGS, Entries, has, has_map, is_metric, is_nil, read_key, starts_list,
    starts_map,
)
from interning cimport same_name
from json_transcoder cimport is_digit
from msgpack_reader cimport (
    BOOLEAN, BYTES, LIST, MAP, TEXT, Item, MsgReader, read_item, read_length, reader_of, refuse_kind, skip,
    take_whole,
)
from quoted_numbers cimport NUMBER, is_word, read_quoted

# The places in `paths`. Those of --stream-from come next, and then those of --sensor-from.
cdef enum:
    TIME_PATH, VALUES_PATH, VALUE_PATH, QUALITY_PATH, FIRST_STREAM_PATH

cdef enum:
    MAX_PATHS = 64

cdef struct ParseRules:
    int64_t max_width
    bint find_stream
    Bytes paths[MAX_PATHS]  # NULL if the flag is not given
    const char* shown[MAX_PATHS]  # each after a dot, for errors
    int first_sensor_path, n_paths
    bint has_paths  # whether any of them is given
    Bytes records_from
    bint locates  # whether a flag says where the records or their readings are
    bint has_single_readings  # whether the flags name each reading's sensor
    Bytes* ignore
    int n_ignore
    Bytes* good
    int n_good
    double bad_value  # stands for a reading of bad quality

# What the flags and the usual names find in one record, or else in the maps around it. Each is an item, or NULL.
cdef struct MapScope:
    Bytes found[MAX_PATHS]
    Bytes time
    const char* time_path
    Bytes stream


cdef inline bint leads_into(Bytes name, Bytes path) noexcept nogil:
    """Whether the path is this name, a dot, and more."""
    return 0 < name.size < path.size - 1 and path.at[name.size] == c'.' and memcmp(name.at, path.at, name.size) == 0


cdef inline Bytes after(Bytes name, Bytes path) noexcept nogil:
    return Bytes(path.at + name.size + 1, path.size - name.size - 1)


cdef inline int find_in_list(Bytes items, Bytes path, Bytes* found) except -1 nogil:
    cdef MsgReader reader = reader_of(items, "")
    cdef Bytes step = Bytes(path.at, 0), item
    cdef int64_t index = 0
    while step.size < min(path.size, <size_t>9) and is_digit(path.at[step.size]):
        index = index * 10 + path.at[step.size] - c'0'
        step.size += 1
    if (step.size == path.size or leads_into(step, path)) and index < read_length(&reader, LIST):
        skip(&reader, index, 1)
        take_whole(&reader, &item)
        if step.size < path.size:
            return find_path(item, after(step, path), found)
        found[0] = item
    return 0


cdef inline int find_path(Bytes container, Bytes path, Bytes* found) except -1 nogil:
    """Sets `found` to the item at a path, if there is one. A longer name wins, so "a.b" comes before b within a."""
    cdef MsgReader reader = reader_of(container, "")
    cdef Bytes key, item, deeper
    cdef size_t longest = 0
    if not starts_map(container):
        return find_in_list(container, path, found) if starts_list(container) else 0
    for _ in range(read_length(&reader, MAP)):
        read_key(&reader, &key)
        take_whole(&reader, &item)
        if same_name(key, path):
            if not is_nil(item):
                found[0] = item
                break
            if found.at == NULL:
                found[0] = item
        elif key.size > longest and leads_into(key, path):
            deeper.at = NULL
            find_path(item, after(key, path), &deeper)
            if not is_nil(deeper):
                longest = key.size
            if not is_nil(deeper) or found.at == NULL:
                found[0] = deeper
    return 0


cdef inline int find_field(Entries* record, Bytes path, Bytes* found) except -1 nogil:
    """Looks for a path in a record, else in a metric's tags, else in its fields."""
    found.at = NULL
    if spells(path, "."):
        found[0] = record.whole
        return 0
    find_path(record.whole, path, found)
    if is_nil(found[0]) and is_metric(record):
        if has_map(record, TAGS):
            find_path(record.values[<int>TAGS], path, found)
        if is_nil(found[0]):
            find_path(record.values[<int>FIELDS], path, found)
    return 0


cdef inline void find_usual_time(Entries* record, MapScope* scope) noexcept nogil:
    cdef int entry
    for entry in range(<int>AT_TIMESTAMP + 1):
        if has(record, entry):
            scope.time, scope.time_path = record.values[entry], ENTRY_PATHS[entry]
            return


cdef inline int enter(ParseRules* rules, Entries* record, MapScope* outer, MapScope* scope) except -1 nogil:
    """Fills in a record's scope. The outer maps are not searched again, or a long list would take quadratic time."""
    cdef int index
    cdef Bytes* found
    for index in range(rules.n_paths):
        found = &scope.found[index]
        found.at = NULL
        if rules.paths[index].at != NULL:
            find_field(record, rules.paths[index], found)
            # Nil counts as left out, except where readings should be: there it says that there are none.
            if found.at == NULL or is_nil(found[0]) and index != VALUE_PATH and index != VALUES_PATH:
                found[0] = Bytes(NULL, 0) if outer == NULL else outer.found[index]
    scope.time = scope.stream = Bytes(NULL, 0)
    if outer != NULL:
        scope.time, scope.time_path, scope.stream = outer.time, outer.time_path, outer.stream
    find_usual_time(record, scope)
    if has(record, STREAM):
        scope.stream = record.values[<int>STREAM]
    return 0


cdef inline bint is_found(ParseRules* rules, MapScope* scope, const uint8_t* item) noexcept nogil:
    """Whether a flag has given this item another meaning than that of a reading."""
    cdef int index
    for index in range(<int>QUALITY_PATH, rules.n_paths):
        if item == scope.found[index].at:
            return True
    return item == scope.found[<int>TIME_PATH].at


cdef inline bint is_flagged(ParseRules* rules, Bytes name) noexcept nogil:
    """Whether a flag gives entries of this name another meaning than that of a reading."""
    cdef int index
    for index in range(rules.n_paths):
        if rules.paths[index].at != NULL and index != VALUE_PATH and index != VALUES_PATH:
            if same(name, rules.paths[index]):
                return True
    return False


cdef inline bint fits(Bytes pattern, Bytes name) noexcept nogil:
    """As patterns.py's `matches`. After a mismatch only the latest star need take one more byte."""
    cdef size_t at = 0, place = 0, star_end = 0, star_place = 0
    while place < name.size:
        if at < pattern.size and pattern.at[at] == c'*':
            at += 1
            star_end, star_place = at, place
        elif at < pattern.size and pattern.at[at] == name.at[place]:
            at, place = at + 1, place + 1
        elif star_end:
            star_place += 1
            at, place = star_end, star_place
        else:
            return False
    while at < pattern.size and pattern.at[at] == c'*':
        at += 1
    return at == pattern.size


cdef inline bint is_ignored(ParseRules* rules, Bytes name) noexcept nogil:
    cdef int index
    for index in range(rules.n_ignore):
        if fits(rules.ignore[index], name):
            return True
    return False


cdef inline int is_good(ParseRules* rules, Bytes quality) except -1 nogil:
    """Whether --good names this quality. It was typed as text, so 192 fits 192, 192.0 and "192"."""
    cdef MsgReader reader = reader_of(quality, rules.shown[<int>QUALITY_PATH])
    cdef Item item
    cdef double number
    cdef int index
    read_item(&reader, &item)
    if item.kind > BYTES:
        refuse_kind(reader, "text, a number or a boolean for the quality", item.kind)
    for index in range(rules.n_good):
        if item.kind == TEXT or item.kind == BYTES:
            if same(item.body, rules.good[index]):
                return True
        elif item.kind == BOOLEAN:
            if is_word(rules.good[index], <const char*>"true" if item.number else <const char*>"false"):
                return True
        elif read_quoted(rules.good[index], &number) == NUMBER and number == item.number:
            return True
    return False
