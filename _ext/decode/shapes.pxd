# A message's shape: a hash of its entries' names and kinds, but not their values. Advice is worked out once for each.

from libc.stdint cimport int64_t, uint64_t

from byte_buffer cimport Bytes
from known_entries cimport read_key
from interning cimport hash_of, mixed
from msgpack_reader cimport FLOAT64, INTEGER, LIST, MAP, MAX_DEPTH, TEXT, Item, MsgReader, read_item, skip
from quoted_numbers cimport NUMBER, read_quoted


cdef inline int add_shape(MsgReader* reader, int depth, uint64_t* shape) except -1 nogil:
    """Mixes the next item into `shape`, and moves past it. A list's first item stands for all."""
    cdef Item item
    cdef Bytes name
    cdef double number
    cdef int64_t count
    read_item(reader, &item)
    shape[0] = mixed(shape[0], INTEGER if INTEGER <= item.kind <= FLOAT64 else item.kind)
    if item.kind == TEXT:
        shape[0] = mixed(shape[0], read_quoted(item.body, &number) == NUMBER)
    count = item.integer if item.kind == LIST or item.kind == MAP else 0
    if count and depth >= MAX_DEPTH:
        skip(reader, count, depth + 1)  # which refuses it
    if count and item.kind == LIST:
        add_shape(reader, depth + 1, shape)
        return skip(reader, count - 1, depth + 1)
    for _ in range(count):
        read_key(reader, &name)
        shape[0] = hash_of(name, shape[0])
        add_shape(reader, depth + 1, shape)
    return 0
