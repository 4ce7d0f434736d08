/* The bit stream: fields of up to 64 bits, lowest bit first. */
#ifndef ZOOMSVD_COLUMNS_BITS_H
#define ZOOMSVD_COLUMNS_BITS_H

#include <stdbool.h>
#include <string.h>

#include "simd.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the column codec needs a little-endian processor"
#endif

/* Integers are unsigned, so that arithmetic wraps around on any input. A negative one is in two's complement. */
typedef uint64_t u64;

#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define GREATER(a, b) ((a) > (b) ? (a) : (b))

enum { SHORT_FIELD = 56 }; /* the bits that one load or store of 8 bytes reaches, from any position in its first */

ZS_INLINE u64 bits_of(double value) {
    u64 bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

ZS_INLINE double double_of(u64 bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

ZS_INLINE uint32_t bits_of_float(float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

ZS_INLINE float float_of(uint32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* The same as casts, exactly, but they vectorise without AVX-512. Each half is put into the mantissa of a float64 whose
 * exponent is known, and the sum of the two rounds once.
 */
ZS_INLINE double from_unsigned(u64 x) {
    return (double_of(bits_of(0x1p84) | x >> 32) - (0x1p84 + 0x1p52)) + double_of(bits_of(0x1p52) | (x & 0xffffffff));
}

ZS_INLINE double from_signed(u64 x) {
    double high = double_of((bits_of(0x1p84) | 0x80000000) ^ x >> 32) - (0x1p84 + 0x1p63 + 0x1p52);
    return high + double_of(bits_of(0x1p52) | (x & 0xffffffff));
}

/* 0, -1, 1, -2, 2... become 0, 1, 2, 3, 4... */
ZS_INLINE u64 zigzag(u64 x) { return x << 1 ^ -(x >> 63); }
ZS_INLINE u64 unzigzag(u64 x) { return x >> 1 ^ -(x & 1); }
ZS_INLINE int bit_length(u64 x) { return x ? 64 - __builtin_clzll(x) : 0; }
ZS_INLINE u64 low_bits(u64 x, int width) { return x & (((u64)1 << width) - 1); } /* width < 64 */

/* Its owner makes room before writing. Restoring a copy of the struct takes back what was written since. */
typedef struct {
    uint8_t *next;
    u64 pending; /* the bits of the byte at `next` */
    unsigned n_pending;
} BitWriter;

/* The value must fit in the width, which is at most SHORT_FIELD. */
ZS_INLINE void put_short(BitWriter *out, u64 value, int width) {
    u64 pending = out->pending | value << out->n_pending;
    unsigned filled = out->n_pending + width;
    memcpy(out->next, &pending, 8);
    out->next += filled / 8;
    out->pending = pending >> (filled & ~7u);
    out->n_pending = filled % 8;
}

/* Writes the lowest `width` bits of the value. */
ZS_INLINE void put_bits(BitWriter *out, u64 value, int width) {
    if (width > SHORT_FIELD) {
        put_short(out, low_bits(value, 32), 32);
        value >>= 32, width -= 32;
    }
    put_short(out, low_bits(value, width), width);
}

/* Sets a field of up to 8 bits, which was written as zeros when the writer was `before`. */
ZS_INLINE void fill_in(BitWriter *out, BitWriter before, unsigned value) {
    *out->next = out->pending;
    before.next[0] |= value << before.n_pending;
    before.next[1] |= value << before.n_pending >> 8;
    out->pending = *out->next;
}

/* Elias's gamma code of value + 1: a zero for each bit below its highest, a one, and then those bits. */
ZS_INLINE void put_small(BitWriter *out, uint32_t value) {
    int width = bit_length((u64)value + 1) - 1;
    put_short(out, (u64)1 << width, width + 1);
    put_bits(out, (u64)value + 1, width);
}

/* Any 64 bits: their length as a small, and then the bits below the highest. */
static inline void put_number(BitWriter *out, u64 value) {
    int length = bit_length(value);
    put_small(out, length);
    put_bits(out, value, GREATER(length - 1, 0));
}

/* Past its end it gives arbitrary bits, but never loads beyond the 8 bytes at `last`. The owner checks `position`. */
typedef struct {
    const uint8_t *bytes;
    u64 last, position;
} BitReader;

/* At least the next SHORT_FIELD bits. */
ZS_INLINE u64 peek_bits(const BitReader *in) {
    u64 word;
    memcpy(&word, in->bytes + LESSER(in->position / 8, in->last), 8);
    return word >> in->position % 8;
}

ZS_INLINE u64 get_short(BitReader *in, int width) {
    u64 value = low_bits(peek_bits(in), width);
    in->position += width;
    return value;
}

ZS_INLINE u64 get_bits(BitReader *in, int width) {
    if (width <= SHORT_FIELD) return get_short(in, width);
    u64 low = get_short(in, 32);
    return low | get_short(in, width - 32) << 32;
}

/* Less than 2^31, whatever the bits are. */
ZS_INLINE int get_small(BitReader *in) {
    int width = __builtin_ctzll(peek_bits(in) | 1 << 30);
    in->position += width + 1;
    return (1 << width) - 1 + (int)get_short(in, width);
}

static inline u64 get_number(BitReader *in) {
    int length = get_small(in);
    if (length == 0 || length > 64) return 0;
    return (u64)1 << (length - 1) | get_bits(in, length - 1);
}

#endif
