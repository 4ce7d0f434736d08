/* Products of tall, thin matrices stored by columns, straight from where they lie.
 *
 * Each keeps twelve vectors of sums in registers, which is what it takes to keep both multipliers of a core busy.
 */
#ifndef ZOOMSVD_THIN_H
#define ZOOMSVD_THIN_H

#include "simd.h"

#define ZS_AT(pointer) (*(zs_doubles *)(pointer))
#define ZS_UNROLLED _Pragma("GCC unroll 4")

/* 4 * vectors rows of `count` columns of the product. Both numbers are constants once this is inlined. */
ZS_INLINE void zs_product_patch(int vectors, int count, const double *a, size_t a_stride, int inner, const double *b,
                                size_t b_down, size_t b_across, const double *add, size_t add_stride, double *out,
                                size_t out_stride) {
    zs_doubles sums[4][3];
    ZS_UNROLLED for (int j = 0; j < count; j++)
        ZS_UNROLLED for (int v = 0; v < vectors; v++)
            sums[j][v] = add ? ZS_AT(add + j * add_stride + 4 * v) : (zs_doubles){0};
    for (int t = 0; t < inner; t++, a += a_stride, b += b_down)
        ZS_UNROLLED for (int j = 0; j < count; j++)
            ZS_UNROLLED for (int v = 0; v < vectors; v++) sums[j][v] += ZS_AT(a + 4 * v) * b[j * b_across];
    ZS_UNROLLED for (int j = 0; j < count; j++)
        ZS_UNROLLED for (int v = 0; v < vectors; v++) ZS_AT(out + j * out_stride + 4 * v) = sums[j][v];
}

ZS_INLINE void zs_product_strip(int vectors, const double *a, size_t a_stride, int inner, const double *b,
                                size_t b_down, size_t b_across, int columns, const double *add, size_t add_stride,
                                double *out, size_t out_stride) {
#define ZS_PATCH(count) \
    zs_product_patch(vectors, count, a, a_stride, inner, b + j * b_across, b_down, b_across, \
                     add ? add + j * add_stride : NULL, add_stride, out + j * out_stride, out_stride)
    int j = 0;
    for (; j + 4 <= columns; j += 4) ZS_PATCH(4);
    if (columns - j == 3) ZS_PATCH(3);
    if (columns - j == 2) ZS_PATCH(2);
    if (columns - j == 1) ZS_PATCH(1);
#undef ZS_PATCH
}

/* out = a b + add, where add may be NULL, and b[i][j] is at b + i * b_down + j * b_across. */
ZS_VECTORISED void zs_thin_product(const double *a, size_t a_stride, int rows, int inner, const double *b,
                                   size_t b_down, size_t b_across, int columns, const double *add, size_t add_stride,
                                   double *out, size_t out_stride) {
#define ZS_STRIP(vectors) \
    zs_product_strip(vectors, a + i, a_stride, inner, b, b_down, b_across, columns, add ? add + i : NULL, add_stride, \
                     out + i, out_stride), i += 4 * vectors
    int i = 0;
    while (rows - i >= 12) ZS_STRIP(3);
    if (rows - i >= 8) ZS_STRIP(2);
    if (rows - i >= 4) ZS_STRIP(1);
#undef ZS_STRIP
    for (; i < rows; i++)
        for (int j = 0; j < columns; j++) {
            double sum = add ? add[j * add_stride + i] : 0;
            for (int t = 0; t < inner; t++) sum += a[t * a_stride + i] * b[t * b_down + j * b_across];
            out[j * out_stride + i] = sum;
        }
}

/* The upper triangle of out = a'a. Summing in stretches bounds both the cache used and the rounding. */
ZS_VECTORISED void zs_thin_gram(const double *a, size_t stride, int rows, int columns, double *out,
                                size_t out_stride) {
    enum { STRETCH = 512 };
    for (int j = 0; j < columns; j++)
        for (int i = 0; i <= j; i++) out[j * out_stride + i] = 0;
    for (; rows > 0; rows -= STRETCH, a += STRETCH) {
        int n = rows < STRETCH ? rows : STRETCH;
        for (int j0 = 0; j0 < columns; j0 += 3)
            for (int i0 = 0; i0 < j0 + 3 && i0 < columns; i0 += 4) {
                const double *x[4], *y[3]; /* past the last column, the last is used again and the sum ignored */
                zs_doubles sums[4][3] = {{{0}}};
                ZS_UNROLLED for (int i = 0; i < 4; i++) x[i] = a + (i0 + i < columns ? i0 + i : columns - 1) * stride;
                ZS_UNROLLED for (int j = 0; j < 3; j++) y[j] = a + (j0 + j < columns ? j0 + j : columns - 1) * stride;
                for (int t = 0; t + 4 <= n; t += 4)
                    ZS_UNROLLED for (int i = 0; i < 4; i++)
                        ZS_UNROLLED for (int j = 0; j < 3; j++) sums[i][j] += ZS_AT(x[i] + t) * ZS_AT(y[j] + t);
                ZS_UNROLLED for (int i = 0; i < 4; i++)
                    ZS_UNROLLED for (int j = 0; j < 3; j++) {
                        double sum = (sums[i][j][0] + sums[i][j][2]) + (sums[i][j][1] + sums[i][j][3]);
                        for (int t = n & ~3; t < n; t++) sum += x[i][t] * y[j][t];
                        if (i0 + i <= j0 + j && j0 + j < columns) out[(j0 + j) * out_stride + i0 + i] += sum;
                    }
            }
    }
}

/* From a matrix stored by rows to one stored by columns, eight rows at a time so that whole cache lines are written. */
ZS_VECTORISED void zs_transpose(const double *a, ptrdiff_t a_stride, int rows, int columns, double *out,
                                size_t out_stride) {
    int i = 0;
    for (; i + 8 <= rows; i += 8)
        for (int j = 0; j < columns; j++)
            for (int t = i; t < i + 8; t++) out[j * out_stride + t] = a[t * a_stride + j];
    for (; i < rows; i++)
        for (int j = 0; j < columns; j++) out[j * out_stride + i] = a[i * a_stride + j];
}

#endif
