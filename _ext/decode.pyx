"""Turns a batch of Kafka messages into runs of times and rows, with no Python object for a number or a row."""

from zoomsvd_stream.errors import BadRowError, ZoomSVDError
from zoomsvd_stream.limits import MAX_MESSAGE_BYTES, MAX_SENSORS
from zoomsvd_stream.settings import TIME_UNITS

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdint cimport int64_t, uint8_t

from clock cimport Clock
from forms cimport (
    RECORD_TIME, UNNAMED, Layout, Outline, outline, read_name, read_times, read_values, room_for, same_layout,
)
from reader cimport Bytes, Reader, reader_of, refuse_size, same

cnp.import_array()

cdef struct Draft:  # a run while it is being filled
    Layout* layout
    Py_ssize_t stream
    Clock clock
    int64_t room
    int64_t n_rows
    int64_t* times
    double* values

cdef struct Parcel:  # a message on its way through the stages
    Bytes value  # NULL once nothing is left to do
    Outline outline
    int64_t record_time
    Draft* draft

cdef struct Target:  # a stream that the batch names
    Clock clock
    Draft* last_draft

ctypedef int (*Stage)(Parcel*, Rules*) except -1 nogil

cdef struct Rules:
    bint find_stream
    int64_t max_width
    int64_t max_bytes


@cython.no_gc
@cython.auto_pickle(False)
@cython.final
cdef class Run:
    """Rows of one stream that share a layout, in order of arrival. `sensors` is None if they have no names."""

    cdef readonly str stream
    cdef readonly tuple sensors
    cdef readonly object times, values
    cdef Draft* draft


cdef int outline_stage(Parcel* parcel, Rules* rules) except -1 nogil:
    if <int64_t>parcel.value.size > rules.max_bytes:
        refuse_size(reader_of(parcel.value, ""), "bytes", rules.max_bytes, parcel.value.size)
    outline(parcel.value, rules.find_stream, rules.max_width, &parcel.outline)
    if parcel.outline.n_rows == 0:
        parcel.value.at = NULL
    return 0


cdef int fill_stage(Parcel* parcel, Rules* rules) except -1 nogil:
    cdef Draft* draft = parcel.draft
    # Values come first, because they prove the number of rows. A failure leaves n_rows, and so the run, as it was.
    read_values(&parcel.outline, draft.values + draft.n_rows * draft.layout.width)
    read_times(&parcel.outline, draft.clock, parcel.record_time, draft.times + draft.n_rows)
    draft.n_rows += parcel.outline.n_rows
    return 0


cdef inline Bytes view(bytes data) noexcept:
    return Bytes(<const uint8_t*><const char*>data, len(data))


cdef str name_from(Bytes name, str what):
    try:
        return (<const char*>name.at)[:name.size].decode("utf-8")
    except UnicodeDecodeError:
        raise BadRowError(f"{what} is not UTF-8 text: {name.at[:min(<Py_ssize_t>name.size, 60)]!r}") from None


cdef tuple names_of(Layout* layout, dict seen):
    """`seen` keeps one copy of each name, however many layouts it is in."""
    if layout.naming == UNNAMED:
        return None
    cdef Reader reader = reader_of(layout.names, "")
    cdef Bytes name
    names = []
    for _ in range(layout.width):
        read_name(&reader, layout.naming, &name)
        text = name_from(name, "a sensor's name")
        names.append(seen.setdefault(text, text))
    return tuple(names)


@cython.final
cdef class Decoded:
    """A batch of messages, decoded.

    `runs` holds the rows; one stream's runs are in order of arrival. `errors` maps the position of each rejected
    message to the cause. A message's stream is `stream`, else its own entry, else its key, else its topic.
    `time_unit(name)` is asked once for each stream, and a time past `horizon` is rejected. The rows take at most
    16 times the messages' bytes.
    """

    cdef readonly list runs
    cdef readonly dict errors
    cdef readonly int64_t n_skipped_fields
    cdef list _held  # the values that the parcels point into
    cdef list _streams
    cdef Rules _rules
    cdef Py_ssize_t _n_parcels, _n_drafts
    cdef Parcel* _parcels
    cdef Draft* _drafts
    cdef Target* _targets

    def __cinit__(self, list messages not None, time_unit, int64_t horizon, str stream=None, stream_from=(), time_field=None):
        self.runs, self.errors, self._streams = [], {}, []
        self._rules = Rules(stream is None, MAX_SENSORS, MAX_MESSAGE_BYTES)
        self._n_parcels = len(messages)
        self._parcels = <Parcel*>PyMem_Calloc(self._n_parcels, sizeof(Parcel))
        self._drafts = <Draft*>PyMem_Calloc(self._n_parcels, sizeof(Draft))
        self._targets = <Target*>PyMem_Calloc(self._n_parcels, sizeof(Target))
        if not (self._parcels and self._drafts and self._targets):
            raise MemoryError
        self._hold_values(messages)
        self._each(outline_stage)
        self._group(messages, time_unit, horizon, None if stream is None else stream.encode())
        self._allocate()
        self._each(fill_stage)
        self._trim()

    def __dealloc__(self):
        PyMem_Free(self._parcels)
        PyMem_Free(self._drafts)
        PyMem_Free(self._targets)

    def reject(self, dict causes not None):
        """Adds to `errors` every message of the runs in `causes`, which maps a run to the error."""
        cdef Run run
        self._reject_drafts({<size_t>run.draft: error for run, error in causes.items()})

    cdef _reject_drafts(self, dict causes):
        cdef Py_ssize_t position
        for position in range(self._n_parcels if causes else 0):
            if self._parcels[position].value.at != NULL and <size_t>self._parcels[position].draft in causes:
                self._reject(position, causes[<size_t>self._parcels[position].draft])

    cdef _reject(self, Py_ssize_t position, error):
        self._parcels[position].value.at = NULL
        self.errors[position] = error.with_traceback(None)

    cdef _hold_values(self, list messages):
        cdef Py_ssize_t position
        cdef bytes value
        self._held = [message.value() for message in messages]
        for position, value in enumerate(self._held):
            if value is not None:
                self._parcels[position].value = view(value)

    cdef _each(self, Stage stage):
        """Runs a stage on every message still in play. Only a refusal takes the GIL back."""
        cdef Py_ssize_t position = 0
        while position < self._n_parcels:
            try:
                with nogil:
                    while position < self._n_parcels:
                        if self._parcels[position].value.at != NULL:
                            stage(&self._parcels[position], &self._rules)
                        position += 1
            except ZoomSVDError as error:
                self._reject(position, error)
                position += 1

    cdef _group(self, list messages, time_unit, int64_t horizon, bytes stream):
        """Gives each message its stream's latest run, or a new one if the layout has changed."""
        cdef dict numbers = {}
        cdef Py_ssize_t position, number = -1
        cdef Parcel* parcel
        cdef bytes name, previous = None
        cdef int64_t scale
        for position in range(self._n_parcels):
            parcel = &self._parcels[position]
            if parcel.value.at == NULL:
                continue
            message = messages[position]
            if stream is not None:
                name = stream
            elif parcel.outline.stream.at != NULL:
                name = parcel.outline.stream.at[:parcel.outline.stream.size]
            else:
                name = message.key() or message.topic().encode()
            if previous is None or not same(view(name), view(previous)):
                known = numbers.get(name)
                if known is None:
                    try:
                        text = name_from(view(name), "the stream's name")
                    except BadRowError as error:
                        self._reject(position, error)
                        continue
                    known = numbers[name] = len(self._streams)
                    scale = TIME_UNITS.get(time_unit(text), 0)
                    self._targets[len(self._streams)].clock = Clock(scale, horizon)
                    self._streams.append(text)
                previous, number = name, known
            if parcel.outline.timing == RECORD_TIME:
                parcel.record_time = message.timestamp()[1]
            self._join(parcel, number)

    cdef int _join(self, Parcel* parcel, Py_ssize_t stream) except -1:
        cdef Target* target = &self._targets[stream]
        if target.last_draft == NULL or not same_layout(target.last_draft.layout, &parcel.outline.layout):
            target.last_draft = &self._drafts[self._n_drafts]
            target.last_draft.layout, target.last_draft.stream = &parcel.outline.layout, stream
            target.last_draft.clock = target.clock
            self._n_drafts += 1
        parcel.draft = target.last_draft
        parcel.draft.room += room_for(&parcel.outline)
        return 0

    cdef _allocate(self):
        cdef Py_ssize_t number
        cdef cnp.npy_intp shape[2]
        cdef Run run
        cdef Draft* draft
        cdef Layout* named = NULL
        names, seen, unreadable = None, {}, {}
        for number in range(self._n_drafts):
            draft = &self._drafts[number]
            if named == NULL or not same_layout(named, draft.layout):  # a fleet's streams share one tuple
                try:
                    names = names_of(draft.layout, seen)
                except BadRowError as error:
                    unreadable[<size_t>draft] = error
                    continue
                named = draft.layout
            run = Run.__new__(Run)
            run.draft, run.stream, run.sensors = draft, self._streams[draft.stream], names
            shape[0], shape[1] = draft.room, draft.layout.width
            run.times = cnp.PyArray_EMPTY(1, shape, cnp.NPY_INT64, False)
            run.values = cnp.PyArray_EMPTY(2, shape, cnp.NPY_FLOAT64, False)
            draft.times = <int64_t*>cnp.PyArray_DATA(run.times)
            draft.values = <double*>cnp.PyArray_DATA(run.values)
            self.runs.append(run)
        self._reject_drafts(unreadable)

    cdef _trim(self):
        cdef Run run
        for run in self.runs:
            if run.draft.n_rows < run.draft.room:
                run.times, run.values = run.times[:run.draft.n_rows], run.values[:run.draft.n_rows]
        self.runs = [run for run in self.runs if run.draft.n_rows]


def stretches(list messages not None, Py_ssize_t max_bytes):
    """Cuts what a consumer returned into (messages, bytes): an event alone, or neighbours from one partition.

    A stretch ends once its values have reached `max_bytes`.
    """
    cdef list found = []
    cdef Py_ssize_t position, start = 0, n_bytes = 0
    cdef bytes value
    cdef str topic = None, last_topic = None
    cdef long partition = -1, last_partition = -1
    cdef bint is_event, after_event = False
    for position, message in enumerate(messages):
        is_event = message.error() is not None
        if not is_event:
            topic, partition = message.topic(), message.partition()
        if position > start and (
            is_event or after_event or n_bytes >= max_bytes or partition != last_partition or topic != last_topic
        ):
            found.append((messages[start:position], n_bytes))
            start, n_bytes = position, 0
        after_event = is_event
        if not is_event:
            last_topic, last_partition = topic, partition
            value = message.value()
            n_bytes += 0 if value is None else len(value)
    if messages:
        found.append((messages[start:], n_bytes))
    return found
