# A run while it is being put together: records of one stream, whose sensors may differ, as one table.

from libc.math cimport NAN
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcmp, memcpy

from names cimport extend
from outlines cimport Desk, Layout, Outline, read_values, room_for, sensors_of

cdef struct Draft:
    Layout layout
    bint may_widen
    int32_t stream
    int32_t first_record
    int64_t n_bytes  # of its records
    int64_t room
    int64_t n_rows
    int64_t* times
    double* values

# Where each sensor is in one draft. Most records have just their draft's layout, and never need this.
cdef struct Columns:
    int32_t* of_sensor  # plus one; 0 if the draft lacks it
    Layout loaded


cdef inline bint same_layout(Desk* desk, Layout a, Layout b) noexcept nogil:
    if a.width != b.width or a.first < 0 or b.first < 0 or a.first == b.first:
        return a.width == b.width and a.first == b.first
    return memcmp(sensors_of(desk, a), sensors_of(desk, b), 4 * a.width) == 0


cdef inline void load(Desk* desk, Columns* columns, Layout layout) noexcept nogil:
    cdef int64_t column
    if layout.first != columns.loaded.first or layout.width != columns.loaded.width:
        for column in range(columns.loaded.width):
            columns.of_sensor[sensors_of(desk, columns.loaded)[column]] = 0
        for column in range(layout.width):
            columns.of_sensor[sensors_of(desk, layout)[column]] = column + 1
        columns.loaded = layout


cdef inline int make_room(Desk* desk, Columns* columns, Draft* draft, Outline* found) except -1 nogil:
    """Whether the record can join the draft, which gains the sensors that it lacks."""
    if same_layout(desk, draft.layout, found.layout):
        return True
    if draft.layout.first < 0 or found.layout.first < 0:
        return False
    load(desk, columns, draft.layout)
    cdef Layout wider = Layout(desk.layouts.used // 4, draft.layout.width)
    cdef int64_t column, width = wider.width
    cdef int32_t sensor
    for column in range(found.layout.width):
        width += not columns.of_sensor[sensors_of(desk, found.layout)[column]]
    # Gaps take memory too. A run ends before it has two cells for each byte of its records.
    if (draft.room + room_for(found)) * width > 2 * (draft.n_bytes + found.n_bytes):
        return False
    if width > wider.width:
        if not draft.may_widen or width > desk.rules.max_width:
            return False
        extend(&desk.layouts, 4 * width)
        memcpy(sensors_of(desk, wider), sensors_of(desk, draft.layout), 4 * wider.width)
        for column in range(found.layout.width):
            sensor = sensors_of(desk, found.layout)[column]
            if not columns.of_sensor[sensor]:
                sensors_of(desk, wider)[wider.width] = sensor
                wider.width += 1
        draft.layout = wider
    return True


cdef inline int place_values(Desk* desk, Columns* columns, Draft* draft, Outline* found) except -1 nogil:
    """Writes the record's values after the draft's rows so far, with gaps for the sensors that it leaves out."""
    cdef int64_t row, column, width = found.layout.width
    cdef double* out = draft.values + draft.n_rows * draft.layout.width
    if same_layout(desk, draft.layout, found.layout):
        return read_values(desk, found, out)
    desk.scratch.used = 0
    cdef double* given = <double*>extend(&desk.scratch, 8 * room_for(found) * width)
    cdef int32_t* sensors = sensors_of(desk, found.layout)
    read_values(desk, found, given)
    load(desk, columns, draft.layout)
    for row in range(found.n_rows):
        for column in range(draft.layout.width):
            out[column] = NAN
        for column in range(width):
            out[columns.of_sensor[sensors[column]] - 1] = given[column]
        out += draft.layout.width
        given += width
    return 0
