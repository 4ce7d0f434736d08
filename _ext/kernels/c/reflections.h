/* QR by Householder reflections, for matrices so narrow that LAPACK's calls for each column cost more than the work. */
#pragma once

#include "simd.h"

ZS_INLINE double dot_product(const double *x, const double *y, int n) {
    /* Four quarters are summed side by side, as a single sum would wait for each addition. */
    int quarter = n / 64 * 16;
    double sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(8)
    for (int i = 0; i < quarter; i++) {
        const double *a = x + i, *b = y + i;
        sum += (a[0] * b[0] + a[quarter] * b[quarter]) +
               (a[2 * quarter] * b[2 * quarter] + a[3 * quarter] * b[3 * quarter]);
    }
#pragma omp simd reduction(+ : sum) simdlen(8)
    for (int i = 4 * quarter; i < n; i++) sum += x[i] * y[i];
    return sum;
}

/* The 2-norm, or 0 if its square may have lost something to underflow or overflow. */
ZS_VECTORISED double zs_quick_norm(const double *x, int n) {
    double square = dot_product(x, x, n);
    return square > 1e-280 && square < 1e300 ? sqrt(square) : 0;
}

/* Overwrites `a` with an upper trapezoid R for which R'R = A'A. A column of zeros adds no row to it.
 * Returns 0, leaving `a` undefined, if a column is too small or too large to be squared.
 */
ZS_VECTORISED int zs_reflect(double *a, size_t stride, int rows, int columns) {
    for (int j = 0, row = 0; j < columns && row < rows; j++) {
        double *v = a + j * stride + row;
        int n = rows - row;
        double norm = zs_quick_norm(v, n);
        if (norm == 0 && zs_count_beyond(v, n, 0)) return 0;
        if (norm == 0) continue;
        /* The reflection is I - weight * v v', where v is scaled to start with 1, so that no entry is larger. */
        double diagonal = -copysign(norm, v[0]), weight = (diagonal - v[0]) / diagonal, scale = 1 / (v[0] - diagonal);
        for (int i = 0; i < n; i++) v[i] *= scale;
        v[0] = 1;
        for (int k = j + 1; k < columns; k++) {
            double *x = a + k * stride + row, multiple = weight * dot_product(v, x, n);
#pragma omp simd
            for (int i = 0; i < n; i++) x[i] -= multiple * v[i];
        }
        for (int i = 1; i < n; i++) v[i] = 0;
        v[0] = diagonal;
        row++;
    }
    return 1;
}
