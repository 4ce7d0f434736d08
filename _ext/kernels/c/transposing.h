/* Copying a row-major matrix to a column-major one. */
#pragma once

#include "simd.h"

/* Four rows of two columns. Moving pairs of values takes half as many loads and stores. */
ZS_INLINE void zs_transpose_pairs(const double *a, ptrdiff_t a_stride, double *restrict out, size_t out_stride) {
    typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));
    for (int i = 0; i < 4; i += 2) {
        pair upper = *(const pair *)(a + i * a_stride), lower = *(const pair *)(a + (i + 1) * a_stride);
        *(pair *)(out + i) = (pair){upper[0], lower[0]};
        *(pair *)(out + out_stride + i) = (pair){upper[1], lower[1]};
    }
}

/* It takes eight rows at a time, so that whole cache lines are written. */
ZS_UP_TO_AVX2 void zs_transpose(const double *a, ptrdiff_t a_stride, int rows, int columns, double *out,
                                size_t out_stride) {
    ptrdiff_t i = 0, j;
    for (; i + 8 <= rows; i += 8) {
        const double *band = a + i * a_stride, *ahead = i + 24 <= rows ? band + 16 * a_stride : band;
        for (j = 0; j + 2 <= columns; j += 2) {
            __builtin_prefetch(ahead + (j & 7) * a_stride + (j & ~7));
            __builtin_prefetch(ahead + ((j & 7) + 1) * a_stride + (j & ~7));
            zs_transpose_pairs(band + j, a_stride, out + j * out_stride + i, out_stride);
            zs_transpose_pairs(band + 4 * a_stride + j, a_stride, out + j * out_stride + i + 4, out_stride);
        }
        for (ptrdiff_t t = 0; t < 8 && j < columns; t++) out[j * out_stride + i + t] = band[t * a_stride + j];
    }
    for (; i < rows; i++)
        for (j = 0; j < columns; j++) out[j * out_stride + i] = a[i * a_stride + j];
}
