/* The sum of R'R over several small upper triangles R, which is how summaries merge.
 *
 * A triangle's columns are so short that adding up a vector's lanes costs as much as filling it did. So several
 * triangles share each block of sums: as many as the nearest cache holds.
 */
#pragma once

#include "simd.h"

enum { ZS_TRIANGLES_TOGETHER = 4 };

typedef double zs_rows __attribute__((vector_size(32), aligned(8), may_alias)); /* four of one column */

/* Whether a square matrix has only zeros below its diagonal. It does not look at the few that are summed anyway. */
ZS_UP_TO_AVX2 int zs_is_triangle(const double *r, int n) {
    typedef uint64_t bits __attribute__((vector_size(32), aligned(8), may_alias));
    bits found = {0};
    for (int j = 0; j < n; j++) {
        int first = j / 4 * 4 + 4;
        if (first + 4 > n) { /* too few rows for a vector */
            for (int i = j + 1; i < n; i++) found[0] |= r[j * n + i] != 0;
            continue;
        }
        for (int i = first; i < n - 4; i += 4) found |= *(const bits *)(r + j * n + i);
        found |= *(const bits *)(r + j * n + n - 4);
    }
    return !((found[0] | found[1] | found[2] | found[3]) << 1); /* without the sign, as -0.0 is a zero too */
}

/* Adds the entries in the rows from i0 and the columns from j0, four by three, summed over the first `height` rows. */
ZS_INLINE void zs_add_triangles_block(const double **triangles, int count, int n, int height, int i0, int j0,
                                      double *out, size_t out_stride) {
    int x[4], y[3]; /* where the columns start. Past the last, that is used again and its sum ignored */
    for (int i = 0; i < 4; i++) x[i] = (i0 + i < n ? i0 + i : n - 1) * n;
    for (int j = 0; j < 3; j++) y[j] = (j0 + j < n ? j0 + j : n - 1) * n;
    zs_rows sums[3][4] = {0};
    for (int k = 0; k < count; k++)
        for (const double *r = triangles[k]; r < triangles[k] + height; r += 4)
            _Pragma("GCC unroll 4") for (int i = 0; i < 4; i++)
                _Pragma("GCC unroll 3") for (int j = 0; j < 3; j++)
                    sums[j][i] += *(const zs_rows *)(r + x[i]) * *(const zs_rows *)(r + y[j]);
    _Pragma("GCC unroll 3") for (int j = 0; j < 3; j++) {
        zs_rows a = sums[j][0], b = sums[j][1], c = sums[j][2], d = sums[j][3];
        zs_rows upper = (zs_rows){a[0], b[0], a[2], b[2]} + (zs_rows){a[1], b[1], a[3], b[3]};
        zs_rows lower = (zs_rows){c[0], d[0], c[2], d[2]} + (zs_rows){c[1], d[1], c[3], d[3]};
        zs_rows totals = (zs_rows){upper[0], upper[1], lower[0], lower[1]} +
                         (zs_rows){upper[2], upper[3], lower[2], lower[3]};
        if (j0 + j >= n) break;
        double *entries = out + (j0 + j) * out_stride + i0;
        if (i0 + 3 <= j0 + j)
            *(zs_rows *)entries += totals;
        else
            for (int i = 0; i0 + i <= j0 + j; i++) entries[i] += totals[i];
    }
}

/* Adds R'R to the upper triangle of `out`, for each of the n x n `triangles`, whose columns have no padding. */
ZS_UP_TO_AVX2 void zs_add_triangles(const double **triangles, int count, int n, double *out, size_t out_stride) {
    int whole = n / 4 * 4;
    for (int i0 = 0; i0 < n; i0 += 4)
        for (int j0 = i0; j0 < n; j0 += 3)
            zs_add_triangles_block(triangles, count, n, i0 < whole ? i0 + 4 : whole, i0, j0, out, out_stride);
    for (int k = 0; k < count; k++) /* the rows that fill no vector have only a corner */
        for (int j = whole; j < n; j++)
            for (int i = whole; i <= j; i++)
                for (int t = whole; t <= i; t++)
                    out[j * out_stride + i] += triangles[k][i * n + t] * triangles[k][j * n + t];
}
