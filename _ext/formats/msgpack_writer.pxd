# Writing msgpack, for the transcoders of Protobuf and Avro.

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from byte_buffer cimport Buffer, extend
from msgpack_reader cimport big64

cdef enum:  # the first byte of an item
    NIL = 0xc0, FALSE_TAG = 0xc2, TRUE_TAG = 0xc3, BIN_32 = 0xc6, EXT_8 = 0xc7, FLOAT_32 = 0xca, FLOAT_64 = 0xcb
    UINT_64 = 0xcf, INT_64 = 0xd3, STR_32 = 0xdb, ARRAY_32 = 0xdd, MAP_32 = 0xdf


cdef inline void overwrite(uint8_t* at, uint64_t number, int size) noexcept:
    """Big-endian, as msgpack's numbers are."""
    cdef uint64_t swapped = big64(<const uint8_t*>&number)  # on a machine of either byte order
    memcpy(at, <const uint8_t*>&swapped + 8 - size, size)


cdef inline int put_item(Buffer* out, uint8_t tag, uint64_t number, int size) except -1:
    """Appends the tag, and then the number in `size` bytes."""
    cdef uint8_t* at = extend(out, 1 + size)
    at[0] = tag
    overwrite(at + 1, number, size)
    return 0


cdef inline int put_timestamp(Buffer* out, int64_t seconds, uint32_t nanoseconds) except -1:
    put_item(out, EXT_8, 0x0cff, 2)  # 12 bytes of the extension -1
    overwrite(extend(out, 4), nanoseconds, 4)
    overwrite(extend(out, 8), seconds, 8)
    return 0
