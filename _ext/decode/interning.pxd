# Interning: gives each distinct name of a sensor or stream a number, without making Python objects.

from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memcmp

from byte_buffer cimport Buffer, Bytes, append, extend, extend_zeroed, release, same
from msgpack_reader cimport little64

cdef struct Name:
    size_t start
    size_t size
    uint64_t hash
    int32_t follower  # the name that came after it last time

cdef struct NameTable:  # starts zeroed, but for the seed
    Buffer text
    Buffer names
    Buffer slots  # int32: a name's number plus one
    int32_t count
    int32_t last
    uint64_t seed  # random, so that a sender cannot choose names that collide


cdef inline void release_names(NameTable* table) noexcept nogil:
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


cdef inline Name* name_at(NameTable* table, int32_t number) noexcept nogil:
    return <Name*>table.names.at + number


cdef inline Bytes text_of(NameTable* table, int32_t number) noexcept nogil:
    return Bytes(table.text.at + name_at(table, number).start, name_at(table, number).size)


cdef inline int32_t* slot_for(NameTable* table, Bytes text, uint64_t hash) noexcept nogil:
    """The name's slot, or the empty one where it belongs."""
    cdef int32_t* slots = <int32_t*>table.slots.at
    cdef size_t mask = table.slots.used // 4 - 1, index = hash >> 32 & mask
    while slots[index]:
        if name_at(table, slots[index] - 1).hash == hash and same(text_of(table, slots[index] - 1), text):
            break
        index = (index + 1) & mask
    return slots + index


cdef inline int32_t look_up(NameTable* table, Bytes text) except -1 nogil:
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


cdef inline bint same_name(Bytes a, Bytes b) noexcept nogil:
    """As `same`, without a call for names of the usual length: each memcmp of a fixed size is one instruction."""
    if a.size != b.size or not 4 <= a.size <= 16:
        return same(a, b)
    if a.size < 8:
        return not memcmp(a.at, b.at, 4) and not memcmp(a.at + a.size - 4, b.at + a.size - 4, 4)
    return not memcmp(a.at, b.at, 8) and not memcmp(a.at + a.size - 8, b.at + a.size - 8, 8)


cdef inline int32_t number_of(NameTable* table, Bytes text) except -1 nogil:
    """The name's number, counted from 0 in order of first use.

    Names mostly come in the same order in every message, so the one that came next last time is tried before hashing.
    """
    cdef int32_t number = name_at(table, table.last).follower if table.count else -1
    if number < 0 or not same_name(text_of(table, number), text):
        number = look_up(table, text)
        name_at(table, table.last).follower = number
    table.last = number
    return number
