# Builds a RowRun: joins consecutive row groups of one stream, whose sensors may differ, into one table.
# A stream with an interval gets a list of readings instead, as a table of tags that come one by one is mostly gaps.

from libc.math cimport NAN
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcmp, memcpy

from byte_buffer cimport extend
from row_groups cimport ParseState, RowGroup, SensorList, max_rows, read_values, sensors_of

cdef struct RunBuilder:
    SensorList sensors
    bint may_widen
    bint holds_readings  # then `capacity` and `n_rows` count readings, and `sensors` is set only at the end
    int32_t stream
    int32_t first_group
    int64_t n_bytes  # of its groups
    int64_t n_records
    int64_t capacity
    int64_t n_rows
    int64_t* times
    double* values
    int64_t* columns  # of readings

# The column of each sensor in one run. Most groups have the same sensors as their run, and never need this.
cdef struct ColumnMap:
    int32_t* of_sensor  # plus one; 0 if the run lacks it
    SensorList loaded


cdef inline bint same_sensors(ParseState* state, SensorList a, SensorList b) noexcept nogil:
    if a.width != b.width or a.first < 0 or b.first < 0 or a.first == b.first:
        return a.width == b.width and a.first == b.first
    return memcmp(sensors_of(state, a), sensors_of(state, b), 4 * a.width) == 0


cdef inline void map_columns(ParseState* state, ColumnMap* columns, SensorList sensors) noexcept nogil:
    """Makes the map describe this sensor list."""
    cdef int64_t column
    if sensors.first != columns.loaded.first or sensors.width != columns.loaded.width:
        for column in range(columns.loaded.width):
            columns.of_sensor[sensors_of(state, columns.loaded)[column]] = 0
        for column in range(sensors.width):
            columns.of_sensor[sensors_of(state, sensors)[column]] = column + 1
        columns.loaded = sensors


cdef inline int make_room(ParseState* state, ColumnMap* columns, RunBuilder* builder, RowGroup* group) except -1 nogil:
    """Returns whether the group can join the run. If so, adds the group's new sensors to the run."""
    if same_sensors(state, builder.sensors, group.sensors):
        return True
    if builder.sensors.first < 0 or group.sensors.first < 0:
        return False
    map_columns(state, columns, builder.sensors)
    cdef SensorList wider = SensorList(state.sensor_lists.used // 4, builder.sensors.width)
    cdef int64_t column, width = wider.width
    cdef int32_t sensor
    for column in range(group.sensors.width):
        width += not columns.of_sensor[sensors_of(state, group.sensors)[column]]
    # Gaps take memory too. A run ends before it has two cells for each byte of its groups.
    if (builder.capacity + max_rows(group)) * width > 2 * (builder.n_bytes + group.n_bytes):
        return False
    if width > wider.width:
        if not builder.may_widen or width > state.rules.max_width:
            return False
        extend(&state.sensor_lists, 4 * width)
        memcpy(sensors_of(state, wider), sensors_of(state, builder.sensors), 4 * wider.width)
        for column in range(group.sensors.width):
            sensor = sensors_of(state, group.sensors)[column]
            if not columns.of_sensor[sensor]:
                sensors_of(state, wider)[wider.width] = sensor
                wider.width += 1
        builder.sensors = wider
    return True


cdef inline int add_values(ParseState* state, ColumnMap* columns, RunBuilder* builder, RowGroup* group) except -1 nogil:
    """Writes the group's values after the run's rows so far, with NaN for the sensors that the group leaves out."""
    cdef int64_t row, column, width = group.sensors.width
    cdef double* out = builder.values + builder.n_rows * builder.sensors.width
    if same_sensors(state, builder.sensors, group.sensors):
        return read_values(state, group, out)
    state.scratch.used = 0
    cdef double* given = <double*>extend(&state.scratch, 8 * max_rows(group) * width)
    cdef int32_t* numbers = sensors_of(state, group.sensors)
    read_values(state, group, given)
    map_columns(state, columns, builder.sensors)
    for row in range(group.n_rows):
        for column in range(builder.sensors.width):
            out[column] = NAN
        for column in range(width):
            out[columns.of_sensor[numbers[column]] - 1] = given[column]
        out += builder.sensors.width
        given += width
    return 0


cdef inline void add_readings(ParseState* state, RunBuilder* builder, RowGroup* group, int64_t time) noexcept nogil:
    """Writes a group of one row as readings. Their columns are the batch's numbers, until `number_columns`."""
    cdef int64_t column
    for column in range(group.sensors.width):
        builder.times[builder.n_rows] = time
        builder.columns[builder.n_rows] = sensors_of(state, group.sensors)[column]
        builder.values[builder.n_rows] = (<double*>state.values.at)[group.first_value + column]
        builder.n_rows += 1


cdef inline int number_columns(ParseState* state, ColumnMap* columns, RunBuilder* builder) except -1 nogil:
    """Lists the sensors of a run of readings, in order of first use, and makes its columns count in that list."""
    cdef int64_t index, sensor
    map_columns(state, columns, SensorList(state.sensor_lists.used // 4, 0))
    for index in range(builder.n_rows):
        sensor = builder.columns[index]
        if not columns.of_sensor[sensor]:
            (<int32_t*>extend(&state.sensor_lists, 4))[0] = sensor
            columns.loaded.width += 1
            columns.of_sensor[sensor] = columns.loaded.width
        builder.columns[index] = columns.of_sensor[sensor] - 1
    builder.sensors = columns.loaded
    return 0
