# The forms of a sensor message: `outline` finds its parts and shape, then `read_values` and `read_times` read them.

from libc.stdint cimport int64_t
from libc.string cimport memset

from clock cimport Clock, check_time, from_integer, read_time
from reader cimport (
    BYTES, INTEGER, LIST, MAP, TEXT, Bytes, Item, Reader, as_float32, as_float64, little32, little64, next_is,
    read_item, read_length, read_number, read_string, reader_of, refuse, refuse_count, refuse_kind, refuse_size, same,
    skip, spells, take, take_whole,
)

# The entries that mean something. Of the four names for a row's time, the first that is present counts.
cdef enum Entry:
    TIME, TIMESTAMP, TS, AT_TIMESTAMP, VALUES, STREAM, TIMES, ROWS, SENSORS, OTHER

cdef enum Cells:
    ROW_LIST, ROW_MAP, ROW_LISTS, PACKED_FLOAT32, PACKED_FLOAT64

cdef enum Timing:
    RECORD_TIME, ONE_TIME, TIME_LIST, PACKED_TIMES

cdef enum Naming:
    UNNAMED, NAME_LIST, MAP_KEYS

cdef struct Layout:
    Naming naming
    Bytes names  # the items of a list, or of a map
    int64_t width

cdef struct Outline:
    Layout layout
    int64_t n_rows
    Bytes stream
    Cells cells
    Bytes values  # without the head of their list or map
    const char* values_path
    Timing timing
    Bytes times  # likewise
    const char* times_path

cdef struct Packed:
    Bytes dtype
    int64_t shape[2]
    Bytes data


cdef inline const char* entry_path(int entry) noexcept nogil:
    cdef const char* paths[10]
    paths[:] = [".time", ".timestamp", ".ts", ".@timestamp", ".values", ".stream", ".times", ".rows", ".sensors", ""]
    return paths[entry]


cdef inline int read_entry_name(Reader* reader) except -1 nogil:
    cdef Item key
    cdef int entry
    read_item(reader, &key)
    if key.kind == LIST or key.kind == MAP:
        refuse_kind(reader[0], "an entry's name", key.kind)
    if key.kind == TEXT or key.kind == BYTES:
        for entry in range(<int>OTHER):
            if spells(key.body, entry_path(entry) + 1):
                return entry
    return OTHER


cdef inline int find_entries(Reader* reader, int64_t count, Bytes* entries) except -1 nogil:
    """Where each entry's value lies. An entry that is nil counts as not given."""
    cdef int entry, seen = 0
    memset(entries, 0, (OTHER + 1) * sizeof(Bytes))
    for _ in range(count):
        entry = read_entry_name(reader)
        reader.entry = entry_path(entry)
        if entry != OTHER and seen & 1 << entry:
            refuse(reader[0], "the entry is given twice")
        seen |= 1 << entry
        if next_is(reader, 0xc0):
            take(reader, 1)
        else:
            take_whole(reader, &entries[entry])
        reader.entry = ""
    return 0


cdef inline int read_packed(Reader* reader, int64_t count, int n_axes, Packed* array) except -1 nogil:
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
    return 0


cdef inline int check_size(Reader* reader, Bytes data, int64_t size) except -1 nogil:
    if size != <int64_t>data.size:
        refuse_count(reader[0], "bytes of data for this shape", size, data.size)
    return 0


cdef inline int outline_values(Reader reader, bint is_batch, int64_t max_width, Outline* found) except -1 nogil:
    cdef Item head
    cdef Packed array
    cdef int cell_size
    read_item(&reader, &head)
    if head.kind != LIST and head.kind != MAP:
        refuse_kind(reader, "a list or a map", head.kind)
    found.values, found.values_path = reader.left, reader.entry
    if not is_batch:
        found.cells, found.n_rows, found.layout.width = ROW_LIST if head.kind == LIST else ROW_MAP, 1, head.integer
    elif head.kind == LIST:
        found.cells, found.n_rows = ROW_LISTS, head.integer
        if found.n_rows:
            reader.outer = 0
            found.layout.width = read_length(&reader, LIST)
    else:
        read_packed(&reader, head.integer, 2, &array)
        if not (spells(array.dtype, "<f8") or spells(array.dtype, "<f4")):
            refuse(reader, "dtype must be <f8 or <f4")
        found.cells = PACKED_FLOAT64 if spells(array.dtype, "<f8") else PACKED_FLOAT32
        found.values, found.n_rows, found.layout.width = array.data, array.shape[0], array.shape[1]
    if found.layout.width > max_width:
        refuse_size(reader, "sensors", max_width, found.layout.width)
    if found.n_rows and not found.layout.width:
        refuse(reader, "a row needs at least one value")
    if found.cells == PACKED_FLOAT64 or found.cells == PACKED_FLOAT32:
        cell_size = 8 if found.cells == PACKED_FLOAT64 else 4
        check_size(&reader, found.values, found.n_rows * found.layout.width * cell_size)
    return 0


cdef inline int outline_batch_times(Reader reader, Outline* found) except -1 nogil:
    cdef Item head
    cdef Packed array
    read_item(&reader, &head)
    found.timing, found.times, found.times_path = TIME_LIST, reader.left, reader.entry
    if head.kind == MAP:
        read_packed(&reader, head.integer, 1, &array)
        if not spells(array.dtype, "<i8"):
            refuse(reader, "dtype must be <i8, for nanoseconds")
        check_size(&reader, array.data, array.shape[0] * 8)
        found.timing, found.times, head.integer = PACKED_TIMES, array.data, array.shape[0]
    elif head.kind != LIST:
        refuse_kind(reader, "a list or a map", head.kind)
    if head.integer != found.n_rows:
        refuse_count(reader, "times, one for each row", found.n_rows, head.integer)
    return 0


cdef inline int outline_names(Reader reader, Naming naming, Layout* layout) except -1 nogil:
    cdef Bytes name
    cdef int64_t column, count = read_length(&reader, MAP if naming == MAP_KEYS else LIST)
    if layout.width and count != layout.width:
        refuse_count(reader, "names, one for each column", layout.width, count)
    layout.naming, layout.names = naming, reader.left
    for column in range(count):
        reader.outer = column
        read_name(&reader, naming, &name)
    return 0


cdef inline int read_name(Reader* reader, Naming naming, Bytes* name) except -1 nogil:
    read_string(reader, "a sensor's name", name)
    return skip(reader, 1, 0) if naming == MAP_KEYS else 0


cdef inline Reader entry_reader(Bytes* entries, int entry) noexcept nogil:
    return reader_of(entries[entry], entry_path(entry))


cdef inline int outline_map(Reader whole, Bytes* entries, int64_t max_width, Outline* found) except -1 nogil:
    cdef Reader reader
    cdef int time = TIME
    cdef bint is_batch = entries[<int>ROWS].at != NULL
    if is_batch == (entries[<int>VALUES].at != NULL):
        refuse(whole, "need either the entry values or the entry rows")
    outline_values(entry_reader(entries, ROWS if is_batch else VALUES), is_batch, max_width, found)

    while time < AT_TIMESTAMP and entries[time].at == NULL:
        time += 1
    if entries[<int>TIMES].at != NULL:
        if not is_batch:
            refuse(entry_reader(entries, TIMES), "times goes with rows; with values, give time")
        outline_batch_times(entry_reader(entries, TIMES), found)
    elif entries[time].at != NULL:
        if is_batch:
            refuse(entry_reader(entries, time), "one time goes with values; with rows, give times")
        found.timing, found.times, found.times_path = ONE_TIME, entries[time], entry_path(time)

    if entries[<int>SENSORS].at != NULL:
        if found.cells == ROW_MAP:
            refuse(entry_reader(entries, SENSORS), "values already names its sensors")
        outline_names(entry_reader(entries, SENSORS), NAME_LIST, &found.layout)
    elif found.cells == ROW_MAP:
        outline_names(entry_reader(entries, VALUES), MAP_KEYS, &found.layout)
    return 0


cdef inline int outline(Bytes message, bint find_stream, int64_t max_width, Outline* found) except -1 nogil:
    """Fills a zeroed `found`. After this the message is known to be whole msgpack, with nothing left over."""
    cdef Bytes entries[10]
    cdef Reader whole = reader_of(message, ""), reader = whole
    cdef Item head
    read_item(&reader, &head)
    if head.kind == MAP:
        find_entries(&reader, head.integer, entries)
    elif head.kind == LIST:
        skip(&reader, head.integer, 1)
    elif next_is(&whole, c'{') or next_is(&whole, c'['):
        refuse(whole, "need msgpack, found what looks like JSON")
    else:
        refuse_kind(whole, "a list or a map", head.kind)
    if reader.left.size:
        refuse(whole, "more bytes follow the message's end")
    if head.kind == LIST:
        return outline_values(whole, False, max_width, found)
    if find_stream and entries[<int>STREAM].at != NULL:
        reader = entry_reader(entries, STREAM)
        read_string(&reader, "text", &found.stream)
    return outline_map(whole, entries, max_width, found)


cdef inline int same_layout(Layout* a, Layout* b) except -1 nogil:
    if a.width != b.width or (a.naming == UNNAMED) != (b.naming == UNNAMED):
        return False
    if a.naming == UNNAMED or a.naming == b.naming and same(a.names, b.names):
        return True
    cdef Reader first = reader_of(a.names, ""), second = reader_of(b.names, "")
    cdef Bytes name, other
    for _ in range(a.width):
        read_name(&first, a.naming, &name)
        read_name(&second, b.naming, &other)
        if not same(name, other):
            return False
    return True


cdef inline int64_t room_for(Outline* found) noexcept nogil:
    """The most rows that `read_values` can write. A long first row and many short ones must not size a buffer."""
    return min(found.n_rows, <int64_t>found.values.size // found.layout.width)


cdef inline int read_values(Outline* found, double* out) except -1 nogil:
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
            read_string(&reader, "a sensor's name", &reader.key)
            read_number(&reader, out + column)
    else:
        for row in range(found.n_rows):
            if found.cells == ROW_LISTS:
                reader.outer, reader.inner = row, -1
                length = read_length(&reader, LIST)
                if length != width:
                    refuse_count(reader, "values, as in the first row", width, length)
            for column in range(width):
                reader.inner = column
                read_number(&reader, out + row * width + column)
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
