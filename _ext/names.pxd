# A buffer that grows, and a table that numbers names, both without Python objects.

from cpython.mem cimport PyMem_RawFree, PyMem_RawRealloc
from libc.stdint cimport int32_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from reader cimport Bytes, little64, same

cdef struct Buffer:  # starts zeroed
    uint8_t* at
    size_t used
    size_t size

cdef struct Name:
    size_t start
    size_t size
    uint64_t hash
    int32_t follower  # the name that came after it last time

cdef struct Names:  # starts zeroed, but for the seed
    Buffer text
    Buffer names
    Buffer slots  # int32: a name's number plus one
    int32_t count
    int32_t last
    uint64_t seed  # random, so that a sender cannot choose names that collide


cdef inline int reserve(Buffer* buffer, size_t size) except -1 nogil:
    cdef void* moved = PyMem_RawRealloc(buffer.at, size + 1)
    if moved == NULL:
        with gil:
            raise MemoryError
    buffer.at, buffer.size = <uint8_t*>moved, size + 1
    return 0


cdef inline uint8_t* extend(Buffer* buffer, size_t size) except NULL nogil:
    """`size` more bytes, which are not set. Pointers into the buffer go stale."""
    if buffer.used + size >= buffer.size:
        reserve(buffer, max(2 * buffer.size, buffer.used + size + 256))
    buffer.used += size
    return buffer.at + buffer.used - size


cdef inline uint8_t* extend_zeroed(Buffer* buffer, size_t size) except NULL nogil:
    return <uint8_t*>memset(extend(buffer, size), 0, size)


cdef inline int append(Buffer* buffer, Bytes data) except -1 nogil:
    memcpy(extend(buffer, data.size), data.at, data.size)
    return 0


cdef inline void release(Buffer* buffer) noexcept nogil:
    PyMem_RawFree(buffer.at)


cdef inline void release_names(Names* table) noexcept nogil:
    release(&table.text)
    release(&table.names)
    release(&table.slots)


cdef inline uint64_t mixed(uint64_t hash, uint64_t word) noexcept nogil:
    hash = (hash ^ word) * 0x9e3779b97f4a7c15ULL
    return (hash ^ hash >> 32) * 0xd6e8feb86659fd93ULL


cdef inline uint64_t hash_of(Bytes text, uint64_t seed) noexcept nogil:
    cdef uint64_t tail = 0
    cdef size_t index
    for index in range(text.size // 8):
        seed = mixed(seed, little64(text.at + 8 * index))
    for index in range(text.size - text.size % 8, text.size):
        tail = tail << 8 | text.at[index]
    return mixed(seed, tail << 8 | text.size & 0xff)


cdef inline Name* name_at(Names* table, int32_t number) noexcept nogil:
    return <Name*>table.names.at + number


cdef inline Bytes text_of(Names* table, int32_t number) noexcept nogil:
    return Bytes(table.text.at + name_at(table, number).start, name_at(table, number).size)


cdef inline int32_t* slot_for(Names* table, Bytes text, uint64_t hash) noexcept nogil:
    """The name's slot, or the empty one where it belongs."""
    cdef int32_t* slots = <int32_t*>table.slots.at
    cdef size_t mask = table.slots.used // 4 - 1, index = hash >> 32 & mask
    while slots[index]:
        if name_at(table, slots[index] - 1).hash == hash and same(text_of(table, slots[index] - 1), text):
            break
        index = (index + 1) & mask
    return slots + index


cdef inline int32_t look_up(Names* table, Bytes text) except -1 nogil:
    cdef int32_t number
    cdef size_t size = table.slots.used
    if <size_t>table.count * 8 >= size:  # half full
        table.slots.used = 0
        extend_zeroed(&table.slots, max(2 * size, <size_t>256))
        for number in range(table.count):
            slot_for(table, text_of(table, number), name_at(table, number).hash)[0] = number + 1
    cdef uint64_t hash = hash_of(text, table.seed)
    cdef int32_t* slot = slot_for(table, text, hash)
    if not slot[0]:
        (<Name*>extend(&table.names, sizeof(Name)))[0] = Name(table.text.used, text.size, hash, table.count)
        append(&table.text, text)
        table.count += 1
        slot[0] = table.count
    return slot[0] - 1


cdef inline int32_t number_of(Names* table, Bytes text) except -1 nogil:
    """Names are numbered from 0 as they come. They mostly come in the same order again, which needs no hashing."""
    cdef int32_t number = name_at(table, table.last).follower if table.count else -1
    if number < 0 or not same(text_of(table, number), text):
        number = look_up(table, text)
        name_at(table, table.last).follower = number
    table.last = number
    return number
