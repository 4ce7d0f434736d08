/* Copying a row-major matrix to a column-major one. */
#pragma once

#include "simd.h"

/* It takes a band of rows at a time, so that whole cache lines are written. Meanwhile it fetches the next band, two
 * lines for each column, which is all of it unless the rows have padding.
 */
ZS_UP_TO_AVX2 void zs_transpose(const double *a, ptrdiff_t a_stride, int rows, int columns, double *restrict out,
                                size_t out_stride) {
    typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
    enum { BAND = 16 };
    ptrdiff_t i = 0;
    for (; i + BAND <= rows; i += BAND) {
        const double *band = a + i * a_stride, *next = i + 2 * BAND <= rows ? band + BAND * a_stride : band;
        for (ptrdiff_t j = 0; j < columns; j++) {
            __builtin_prefetch(next + j * BAND);
            __builtin_prefetch(next + j * BAND + BAND / 2);
            for (ptrdiff_t t = 0; t < BAND; t += 4) {
                const double *x = band + t * a_stride + j;
                *(four *)(out + j * out_stride + i + t) = (four){x[0], x[a_stride], x[2 * a_stride], x[3 * a_stride]};
            }
        }
    }
    for (; i < rows; i++)
        for (ptrdiff_t j = 0; j < columns; j++) out[j * out_stride + i] = a[i * a_stride + j];
}
