"""The walk that finds the nodes which cover a range, and the reading of the index and the tapes that it walks on.

Records come from a snapshot's own methods, because in a cluster a snapshot may record what is read, or replay it.
"""

cimport numpy as cnp
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

cnp.import_array()

cdef object new_tuple = tuple.__new__
cdef tuple FIELD_NAMES = (
    "level", "number", "first_time", "last_time", "n_rows", "summary_offset", "summary_size", "factor_offset",
    "factor_size", "indivisible",
)


# As schema.INDEX_ENTRY.
cdef packed struct Entry:
    int64_t first_time, last_time, n_rows
    uint64_t summary_offset, summary_size, factor_offset, factor_size
    uint8_t indivisible


cdef class NodeFields:
    """The fields of a `TreeNode`, which explains them. A walk reads many nodes and skips most, so they are C numbers."""

    cdef readonly int level
    cdef readonly int64_t number, first_time, last_time, n_rows
    cdef readonly uint64_t summary_offset, summary_size, factor_offset, factor_size
    cdef readonly bint indivisible

    def __init__(
        self, level, number, first_time, last_time, n_rows, summary_offset, summary_size, factor_offset, factor_size,
        indivisible,
    ):
        self.level, self.number, self.indivisible = level, number, indivisible
        self.first_time, self.last_time, self.n_rows = first_time, last_time, n_rows
        self.summary_offset, self.summary_size = summary_offset, summary_size
        self.factor_offset, self.factor_size = factor_offset, factor_size

    cdef tuple fields(self):
        return (self.level, self.number, self.first_time, self.last_time, self.n_rows, self.summary_offset,
                self.summary_size, self.factor_offset, self.factor_size, self.indivisible)

    def _replace(self, **changes):
        return type(self)(**dict(zip(FIELD_NAMES, self.fields()), **changes))

    def __eq__(self, other):
        return isinstance(other, NodeFields) and self.fields() == (<NodeFields> other).fields()

    def __hash__(self):
        return hash(self.fields())

    def __repr__(self):
        return f"{type(self).__name__}{self.fields()}"


cdef class Walk:
    """Goes down a lane's tree to the nodes that cover the times from `start` up to `end`, oldest first.

    `take_whole(node)` is asked about each node that is inside the range or indivisible. If it gives None, or the range
    cuts the node, the walk goes on to the node's children. A block has none, so the walk stops there, taking None.
    """

    cdef object lane, take_whole, taken
    cdef int64_t start, end
    cdef list waiting

    def __init__(self, lane, start, end, take_whole):
        self.lane, self.take_whole, self.waiting = lane, take_whole, lane.roots()[::-1]
        self.start, self.end = clamped(start), clamped(end)

    cdef NodeFields next_stop(self):
        """The next node, whose `taken` this sets; None at the end."""
        cdef NodeFields node
        while self.waiting:
            node = <NodeFields?> self.waiting.pop()
            if node.first_time >= self.end or node.last_time < self.start:
                continue
            self.taken = None
            if self.take_whole is not None:
                if node.indivisible or (self.start <= node.first_time and node.last_time < self.end):
                    self.taken = self.take_whole(node)
            if self.taken is not None or not node.level:
                return node
            self.waiting += self.lane.children(node)[::-1]
        return None


def cover(lane, start, end, take_whole):
    """Yields each node at which a `Walk` stops, with what was taken of it."""
    cdef Walk walk = Walk(lane, start, end, take_whole)
    while (node := walk.next_stop()) is not None:
        yield node, walk.taken


def summary_parts(lane, span, summary_of, from_rows, budget, type part_class):
    """Yields a part for each node's summary in `cover`, and `from_rows(lane, node, span)` where a node has none."""
    cdef Walk walk = Walk(lane, span[0], span[1], summary_of)
    cdef NodeFields node
    while (node := walk.next_stop()) is not None:
        budget.check()
        if walk.taken is None:
            yield from from_rows(lane, node, span)
        else:
            yield new_tuple(part_class, (walk.taken, node.first_time, node.last_time, None))


def rows_within(cnp.ndarray times not None, start, end):
    """Where `start` and `end` would go among the ascending int64 `times`, before any that equal them."""
    if cnp.PyArray_TYPE(times) != cnp.NPY_INT64 or cnp.PyArray_NDIM(times) != 1 or not cnp.PyArray_ISALIGNED(times):
        raise TypeError("need an aligned vector of int64")
    return count_before(times, clamped(start)), count_before(times, clamped(end))


cdef Py_ssize_t count_before(cnp.ndarray times, int64_t moment) noexcept:
    cdef Py_ssize_t middle, low = 0, high = cnp.PyArray_DIM(times, 0)
    while low < high:
        middle = (low + high) // 2
        if (<int64_t *> cnp.PyArray_GETPTR1(times, middle))[0] < moment:
            low = middle + 1
        else:
            high = middle
    return low


cdef int64_t clamped(moment) except? -1:
    """A window's edge may lie beyond int64. No row has either limit of that as its time."""
    return INT64_MIN if moment < INT64_MIN else INT64_MAX if moment > INT64_MAX else moment


def unpack_nodes(type node_class, record, int level, int64_t first_number):
    """The nodes in one record of the index. Raises ValueError unless it is made of whole entries."""
    cdef Py_buffer buffer
    cdef Entry entry
    cdef NodeFields node
    cdef Py_ssize_t i
    cdef list nodes = []
    PyObject_GetBuffer(record, &buffer, PyBUF_SIMPLE)
    try:
        if buffer.len % sizeof(Entry):
            raise ValueError("a record of the index has the wrong size")
        for i in range(buffer.len // <Py_ssize_t> sizeof(Entry)):
            memcpy(&entry, <char *> buffer.buf + i * sizeof(Entry), sizeof(Entry))
            node = node_class.__new__(node_class)
            node.level, node.number, node.indivisible = level, first_number + i, entry.indivisible != 0
            node.first_time, node.last_time, node.n_rows = entry.first_time, entry.last_time, entry.n_rows
            node.summary_offset, node.summary_size = entry.summary_offset, entry.summary_size
            node.factor_offset, node.factor_size = entry.factor_offset, entry.factor_size
            nodes.append(node)
    finally:
        PyBuffer_Release(&buffer)
    return nodes


cdef class SegmentReader:
    """Reads bytes that lie end to end in numbered records. Neighbours share a segment, so the last one is cached.

    A subclass has `_too_short(number)`, which gives an error.
    """

    cdef readonly object _snapshot
    cdef readonly bytes _prefix
    cdef Py_ssize_t segment_bytes
    cdef uint64_t off_tape
    cdef int64_t number
    cdef object segment

    def __init__(self, snapshot, bytes prefix not None, Py_ssize_t segment_bytes, uint64_t off_tape):
        """An offset from `off_tape` on is the number of a record of its own."""
        self._snapshot, self._prefix, self.number = snapshot, prefix, -1
        self.segment_bytes, self.off_tape = segment_bytes, off_tape

    def _load(self, uint64_t number):
        return self._snapshot.keep(self._snapshot.require(self.key(number)))

    cdef bytes key(self, uint64_t number):
        cdef char[8] big_endian
        cdef int i
        for i in range(8):
            big_endian[i] = <char> (number >> 8 * (7 - i))
        return self._prefix + PyBytes_FromStringAndSize(big_endian, 8)

    def _forget_segment(self):
        self.number = -1

    def read(self, uint64_t offset, Py_ssize_t size):
        if offset >= self.off_tape:
            return self._snapshot.require(self.key(offset)).tobytes()
        cdef bytes joined = PyBytes_FromStringAndSize(NULL, size)
        cdef int64_t number = offset // self.segment_bytes
        cdef Py_ssize_t count, done = 0, skip = offset % self.segment_bytes
        cdef Py_buffer buffer
        while done < size:
            if number != self.number:
                self.segment = self._load(number)
                self.number = number
            PyObject_GetBuffer(self.segment, &buffer, PyBUF_SIMPLE)
            count = min(buffer.len - skip, size - done)
            if count > 0:
                memcpy(PyBytes_AS_STRING(joined) + done, <char *> buffer.buf + skip, count)
            PyBuffer_Release(&buffer)
            if count <= 0:
                raise self._too_short(number)
            number, skip, done = number + 1, 0, done + count
        return joined
