/* A block's scores as 16-bit integers, and their Gram matrix.
 *
 * Scores are small whole numbers. As such they take a quarter of the memory and of the multiplications that doubles
 * do, and their sums are exact.
 */
#pragma once

#include "bitpack.h"

/* No score may be larger in size than ZS_LARGEST_SCORE, so the products of ZS_SUMMED_ROWS add up within 32 bits. */
enum { ZS_SCORE_BITS = 11, ZS_LARGEST_SCORE = 1 << (ZS_SCORE_BITS - 1), ZS_SUMMED_ROWS = 1024 };

/* A whole group of fields. Reads up to 8 bytes past it. Each word takes four fields, which then move apart. */
ZS_INLINE void zs_unpack_shorts(const uint8_t *in, uint64_t width, int16_t base, int16_t *out) {
    typedef uint64_t words __attribute__((vector_size(32)));
    typedef int16_t shorts __attribute__((vector_size(32), aligned(2), may_alias));
    uint64_t pair = ((uint64_t)1 << 2 * width) - 1, single = (((uint64_t)1 << width) - 1) * 0x100000001;
    for (int half = 0; half < 2; half++, in += 2 * width, out += ZS_TILE / 2) {
        uint64_t a, b, c, d;
        memcpy(&a, in, 8), memcpy(&b, in + width / 2, 8);
        memcpy(&c, in + width, 8), memcpy(&d, in + width + width / 2, 8);
        words fields = {a, b >> width % 2 * 4, c, d >> width % 2 * 4};
        fields = (fields & pair) | (fields >> 2 * width & pair) << 32;
        fields = (fields & single) | (fields >> width & single) << 16;
        *(shorts *)out = (shorts)fields + base;
    }
}

/* Like zs_unpack_tile, but it also returns NULL if a score may be too large. It writes a whole tile, even the last. */
ZS_UP_TO_AVX2 const uint8_t *zs_unpack_short_tile(const uint8_t *in, const uint8_t *end, int rows, int columns,
                                                  int16_t *tile, size_t stride) {
    for (int j = 0; j < columns; j++) {
        int width;
        int64_t base;
        if (!(in = zs_read_header(in, end, &width, &base))) return NULL;
        ptrdiff_t size = (rows * width + 7) >> 3;
        if (end - in < size) return NULL;
        if (tile) {
            if (base < -ZS_LARGEST_SCORE || base + ((int64_t)1 << width) > ZS_LARGEST_SCORE) return NULL;
            uint8_t padded[ZS_TILE / 8 * ZS_SCORE_BITS + 8];
            const uint8_t *fields = in;
            if (end - in < (ptrdiff_t)sizeof padded) fields = memcpy(memset(padded, 0, sizeof padded), in, size);
            zs_unpack_shorts(fields, width, (int16_t)base, tile + j * stride);
        }
        in += size;
    }
    return in;
}

/* Adds a'a to the upper triangle of `out`, which is square. `rows` is a multiple of ZS_TILE. */
ZS_UP_TO_AVX2 void zs_add_short_gram(const int16_t *a, size_t stride, int rows, int columns, int64_t *out) {
    enum { SIDE = 3 }; /* of the square of sums that is kept in registers */
    for (; rows > 0; rows -= ZS_SUMMED_ROWS, a += ZS_SUMMED_ROWS) {
        int height = (rows < ZS_SUMMED_ROWS ? rows : ZS_SUMMED_ROWS) / ZS_TILE * ZS_TILE;
        for (int j0 = 0; j0 < columns; j0 += SIDE)
            for (int i0 = 0; i0 <= j0; i0 += SIDE) {
                const int16_t *x[SIDE], *y[SIDE]; /* past the last column, the last is used again */
                int32_t sums[SIDE][SIDE] = {0};
                for (int i = 0; i < SIDE; i++) {
                    x[i] = a + (i0 + i < columns ? i0 + i : columns - 1) * stride;
                    y[i] = a + (j0 + i < columns ? j0 + i : columns - 1) * stride;
                }
                for (int t = 0; t < height; t++)
                    for (int j = 0; j < SIDE; j++)
                        for (int i = 0; i < SIDE; i++) sums[j][i] += x[i][t] * y[j][t];
                for (int j = 0; j < SIDE; j++)
                    for (int i = 0; i < SIDE; i++)
                        if (i0 + i <= j0 + j && j0 + j < columns) out[(size_t)(j0 + j) * columns + i0 + i] += sums[j][i];
            }
    }
}
