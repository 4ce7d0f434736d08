"""Rewrites a flat Avro record as msgpack: one whose fields are numbers, text, enums and timestamps, or unions of those.

Why not fastavro alone: it makes a Python object of every value, and that is most of the time that a row takes to be
stored. fastavro still reads every other schema, and judges every message that is not plainly sound.
"""

from msgpack import packb

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from byte_buffer cimport Buffer, Bytes, append, extend, release
from formats.msgpack_writer cimport (
    FALSE_TAG, FLOAT_64, INT_64, MAP_32, NIL, STR_32, TRUE_TAG, overwrite, put_item, put_timestamp,
)
from msgpack_reader cimport as_float32, little32, little64

cdef enum:  # numbered as AvroKind in wire_layout.py
    NULL_KIND, BOOLEAN, INTEGER, FLOAT, DOUBLE, STRING, ENUM, TIMESTAMP

cdef enum:
    SECOND = 1000000000  # in nanoseconds

cdef struct FlatField:
    Bytes name  # as msgpack
    int first_branch, n_branches
    bint is_union, drops_null

cdef struct FlatBranch:
    int kind
    int64_t unit  # of a timestamp, in nanoseconds


class _UnusualError(Exception):
    """The message is damaged, or at least odd."""


cdef inline const uint8_t* take(Bytes* left, uint64_t size) except NULL:
    """Returns the next `size` bytes and moves past them. Every read goes through here."""
    if size > left.size:
        raise _UnusualError
    left[0] = Bytes(left.at + size, left.size - size)
    return left.at - size


cdef inline int64_t take_long(Bytes* left) except? -1:
    """A zigzag varint of up to nine bytes. A tenth could overflow."""
    cdef uint64_t bits = 0
    cdef uint8_t byte
    cdef int index
    for index in range(9):
        byte = take(left, 1)[0]
        bits |= <uint64_t>(byte & 0x7f) << 7 * index
        if byte < 0x80:
            return <int64_t>(bits >> 1 ^ -(bits & 1))
    raise _UnusualError


cdef inline int64_t take_index(Bytes* left, int64_t count) except -1:
    cdef int64_t index = take_long(left)
    if not 0 <= index < count:
        raise _UnusualError
    return index


cdef inline Bytes bytes_of(bytes data) noexcept:
    return Bytes(<const uint8_t*><const char*>data, len(data))


@cython.auto_pickle(False)
@cython.final
cdef class FlatAvroTranscoder:
    """For records of these fields. It keeps working memory, so it is for one thread.

    A body that is unusual, or has over `max_bytes`, goes to `fallback`.
    """

    cdef Buffer _fields, _branches, _out
    cdef list _names  # keeps the fields' names alive
    cdef list _symbols  # by branch, as msgpack
    cdef size_t _max_bytes
    cdef object _fallback

    def __cinit__(self, fields, size_t max_bytes, fallback):
        cdef FlatField* added
        self._max_bytes, self._fallback = max_bytes, fallback
        self._names, self._symbols = [], []
        for field in fields:
            if not field.is_union and len(field.branches) != 1:
                raise ValueError(f"the field {field.name} needs one type")
            name = packb(field.name)
            self._names.append(name)
            added = <FlatField*>extend(&self._fields, sizeof(FlatField))
            added.name, added.first_branch, added.n_branches = bytes_of(name), len(self._symbols), len(field.branches)
            added.is_union, added.drops_null = field.is_union, field.drops_null
            for branch in field.branches:
                if not 0 < branch.unit <= SECOND:
                    raise ValueError(f"the field {field.name} needs a unit of up to a second")
                (<FlatBranch*>extend(&self._branches, sizeof(FlatBranch)))[0] = FlatBranch(branch.kind, branch.unit)
                self._symbols.append([packb(symbol) for symbol in branch.symbols])

    def __dealloc__(self):
        release(&self._fields)
        release(&self._branches)
        release(&self._out)

    def __call__(self, bytes body not None):
        """The message as msgpack."""
        if <size_t>len(body) <= self._max_bytes:
            try:
                return self._to_msgpack(bytes_of(body))
            except (_UnusualError, UnicodeDecodeError):
                pass
        return self._fallback(body)

    cdef bytes _to_msgpack(self, Bytes left):
        cdef FlatField* field
        cdef Py_ssize_t index, branch, n_entries = 0
        self._out.used = 0
        put_item(&self._out, MAP_32, 0, 4)
        for index in range(len(self._names)):
            field = <FlatField*>self._fields.at + index
            branch = field.first_branch + (take_index(&left, field.n_branches) if field.is_union else 0)
            if field.drops_null and (<FlatBranch*>self._branches.at)[branch].kind == NULL_KIND:
                continue
            append(&self._out, field.name)
            self._put_value(branch, &left)
            n_entries += 1
        if left.size:
            raise _UnusualError
        overwrite(self._out.at + 1, n_entries, 4)
        return self._out.at[:self._out.used]

    cdef inline int _put_value(self, Py_ssize_t index, Bytes* left) except -1:
        cdef FlatBranch branch = (<FlatBranch*>self._branches.at)[index]
        cdef list symbols
        if branch.kind == DOUBLE:
            return put_item(&self._out, FLOAT_64, little64(take(left, 8)), 8)
        if branch.kind == FLOAT:
            return self._put_float(as_float32(little32(take(left, 4))))
        if branch.kind == INTEGER:
            return put_item(&self._out, INT_64, take_long(left), 8)
        if branch.kind == TIMESTAMP:
            return self._put_time(take_long(left), branch.unit)
        if branch.kind == BOOLEAN:
            return put_item(&self._out, TRUE_TAG if take(left, 1)[0] else FALSE_TAG, 0, 0)
        if branch.kind == STRING:
            return self._put_text(left)
        if branch.kind == ENUM:
            symbols = self._symbols[index]
            return append(&self._out, bytes_of(symbols[take_index(left, len(symbols))]))
        return put_item(&self._out, NIL, 0, 0)

    cdef inline int _put_float(self, double number) except -1:
        cdef uint64_t bits
        memcpy(&bits, &number, 8)
        return put_item(&self._out, FLOAT_64, bits, 8)

    cdef inline int _put_time(self, int64_t count, int64_t unit) except -1:
        cdef int64_t per_second = SECOND // unit
        cdef int64_t seconds = count // per_second, rest = count % per_second
        if rest < 0:  # C rounds toward zero
            seconds, rest = seconds - 1, rest + per_second
        return put_timestamp(&self._out, seconds, rest * unit)

    cdef inline int _put_text(self, Bytes* left) except -1:
        cdef uint64_t size = take_long(left)  # a negative size becomes too large to take
        cdef const uint8_t* at = take(left, size)
        (<const char*>at)[:size].decode()  # raises unless it is UTF-8
        put_item(&self._out, STR_32, size, 4)
        return append(&self._out, Bytes(at, size))
