/* A matrix of integers, held as doubles, packed to the bits that it needs.
 *
 * Rows go in tiles of 32. In a tile each column is a header and then its values, less their base, as little-endian
 * fields of one width, padded to a byte. The header holds the width and the middle, base + 2^width / 2:
 *   one byte            width (0 to 6) | (middle + 16) << 3
 *   or, if that is 7    a byte for the width, and the middle as a zigzag varint
 */
#pragma once

#include <string.h>

#include "simd.h"

enum { ZS_TILE = 32, ZS_MAX_WIDTH = 48, ZS_LONG_HEADER = 7, ZS_GROUP_BYTES = 12 + ZS_TILE * ZS_MAX_WIDTH / 8 };

ZS_INLINE int64_t zs_half(int width) { return ((int64_t)1 << width) >> 1; }

ZS_INLINE uint8_t *zs_write_header(uint8_t *out, int width, int64_t base) {
    int64_t middle = base + zs_half(width);
    if (width < ZS_LONG_HEADER && middle >= -16 && middle < 16) {
        *out++ = (uint8_t)(width | (middle + 16) << 3);
        return out;
    }
    *out++ = ZS_LONG_HEADER;
    *out++ = (uint8_t)width;
    uint64_t zigzag = ((uint64_t)middle << 1) ^ (uint64_t)(middle >> 63);
    for (; zigzag >= 128; zigzag >>= 7) *out++ = (uint8_t)(zigzag | 128);
    *out++ = (uint8_t)zigzag;
    return out;
}

/* NULL if the header is cut short or impossible. */
ZS_INLINE const uint8_t *zs_read_header(const uint8_t *in, const uint8_t *end, int *width, int64_t *base) {
    if (in >= end) return NULL;
    int64_t middle = (*in >> 3) - 16;
    *width = *in++ & 7;
    if (*width == ZS_LONG_HEADER) {
        if (in >= end || (*width = *in++) > ZS_MAX_WIDTH) return NULL;
        uint64_t zigzag = 0;
        for (int shift = 0;; shift += 7) {
            if (in >= end || shift > 49) return NULL;
            zigzag |= (uint64_t)(*in & 127) << shift;
            if (*in++ < 128) break;
        }
        middle = (int64_t)(zigzag >> 1) ^ -(int64_t)(zigzag & 1);
    }
    *base = middle - zs_half(*width);
    return in;
}

ZS_INLINE uint8_t *zs_pack_groups(const double *tile, int rows, int columns, size_t stride, uint8_t *out) {
    for (int j = 0; j < columns; j++, tile += stride) {
        int64_t values[ZS_TILE], low = INT64_MAX, high = INT64_MIN;
        for (int i = 0; i < rows; i++) {
            double shifted = tile[i] + 0x1.8p52; /* the integer is now the low bits of the double */
            int64_t value;
            memcpy(&value, &shifted, 8);
            values[i] = value -= 0x4338000000000000;
            low = value < low ? value : low;
            high = value > high ? value : high;
        }
        int width = high == low ? 0 : 64 - __builtin_clzll(high - low);
        out = zs_write_header(out, width, low);
        if (width <= 8 && rows == ZS_TILE) {
            for (int i = 0; i < ZS_TILE; i += 8, out += width) {
                uint64_t word = 0;
                for (int t = 0; t < 8; t++) word |= (uint64_t)(values[i + t] - low) << (t * width);
                memcpy(out, &word, 8);
            }
            continue;
        }
        uint64_t word = 0;
        int held = 0;
        for (int i = 0; i < rows; i++) {
            word |= (uint64_t)(values[i] - low) << held;
            memcpy(out, &word, 8);
            held += width;
            out += held >> 3;
            word >>= held & ~7;
            held &= 7;
        }
        if (held) *out++ = (uint8_t)word;
    }
    return out;
}

/* Packs one tile of values under 2^47 in size. Needs room for ZS_GROUP_BYTES a column, and 8 more. */
ZS_VECTORISED uint8_t *zs_pack_tile(const double *tile, int rows, int columns, size_t stride, uint8_t *out) {
    /* With the number of rows known, the compiler unrolls every loop. */
    if (rows == ZS_TILE) return zs_pack_groups(tile, ZS_TILE, columns, stride, out);
    return zs_pack_groups(tile, rows, columns, stride, out);
}

/* A group of any width and length, with no read past its `size` bytes. */
ZS_INLINE void zs_unpack_group(const uint8_t *in, ptrdiff_t size, int rows, int width, int64_t base, double *out) {
    uint8_t padded[ZS_GROUP_BYTES + 8];
    memcpy(padded, in, size);
    memset(padded + size, 0, 8);
    for (int i = 0, bit = 0; i < rows; i++, bit += width) {
        uint64_t word;
        memcpy(&word, padded + (bit >> 3), 8);
        out[i] = (double)(base + (int64_t)(word >> (bit & 7) & (((uint64_t)1 << width) - 1)));
    }
}
