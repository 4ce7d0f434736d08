"""The walk that finds the nodes which cover a range, and the reading of the index and the tapes that it walks on.

Records come from a snapshot's own methods, because in a cluster a snapshot may record what is read, or replay it.
"""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy


# As schema.INDEX_ENTRY.
cdef packed struct Entry:
    int64_t first_time, last_time, n_rows
    uint64_t summary_offset, summary_size, factor_offset, factor_size
    uint8_t indivisible

# The places of a TreeNode's fields.
cdef enum:
    LEVEL = 0
    FIRST_TIME = 2
    LAST_TIME = 3
    INDIVISIBLE = 9

cdef object new_tuple = tuple.__new__


def cover(lane, start, end, take_whole):
    """Yields the nodes that cover the times from `start` up to `end`, oldest first, each with what was taken of it.

    `take_whole(node)` is asked about each node that is inside the range or indivisible. If it gives None, or the range
    cuts the node, the walk goes on to the node's children. A block has none, so it is yielded with None.
    """
    cdef list waiting = lane.roots()[::-1]
    while waiting:
        node = waiting.pop()
        first, last = node[FIRST_TIME], node[LAST_TIME]
        if first >= end or last < start:
            continue
        taken = None
        if take_whole is not None and ((start <= first and last < end) or node[INDIVISIBLE]):
            taken = take_whole(node)
        if taken is None and node[LEVEL]:
            waiting += lane.children(node)[::-1]
        else:
            yield node, taken


def unpack_nodes(type node_class, record, level, Py_ssize_t first_number):
    """The nodes in one record of the index. Raises ValueError unless it is made of whole entries."""
    cdef Py_buffer buffer
    cdef Entry entry
    cdef Py_ssize_t i
    cdef list nodes = []
    PyObject_GetBuffer(record, &buffer, PyBUF_SIMPLE)
    try:
        if buffer.len % sizeof(Entry):
            raise ValueError("a record of the index has the wrong size")
        for i in range(buffer.len // <Py_ssize_t> sizeof(Entry)):
            memcpy(&entry, <char *> buffer.buf + i * sizeof(Entry), sizeof(Entry))
            fields = (level, first_number + i, entry.first_time, entry.last_time, entry.n_rows, entry.summary_offset,
                      entry.summary_size, entry.factor_offset, entry.factor_size, entry.indivisible != 0)
            nodes.append(new_tuple(node_class, fields))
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
