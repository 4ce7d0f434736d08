/* Cholesky's factorisation of a small matrix, with the size of its inverse.
 *
 * Why not LAPACK: a query needs three of these, and at this size dpotrf and dtrtri spend their time on calls.
 */
#pragma once

#include <string.h>

#include "simd.h"

enum { ZS_CHOLESKY_MOST = 64, ZS_STRIP = 16 };

/* Sets a strip of row j of `m` to (itself - the sum of weights[i] * row i, for i from `first` up to j) * scale. */
ZS_INLINE void zs_eliminate(double *m, ptrdiff_t stride, int first, int j, const double *weights, double scale) {
    typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
    four sums[ZS_STRIP / 4], *target = (four *)(m + j * stride);
    for (int v = 0; v < ZS_STRIP / 4; v++) sums[v] = target[v];
    for (int i = first; i < j; i++)
        for (int v = 0; v < ZS_STRIP / 4; v++) sums[v] -= weights[i] * ((four *)(m + i * stride))[v];
    for (int v = 0; v < ZS_STRIP / 4; v++) target[v] = sums[v] * scale;
}

/* Overwrites the upper triangle of `h`, which is column-major and has a unit diagonal, with the U for which U'U = H.
 * Returns the trace of H's inverse; or infinity, leaving `h` undefined, if H is not positive definite.
 */
ZS_UP_TO_AVX2 double zs_cholesky(int n, double *h, size_t h_stride) {
    /* U and the inverse of U' are both made row by row, from the same weights: a column of U. */
    double u[ZS_CHOLESKY_MOST * ZS_CHOLESKY_MOST] __attribute__((aligned(64)));
    double inverse[ZS_CHOLESKY_MOST * ZS_CHOLESKY_MOST] __attribute__((aligned(64)));
    int stride = (n + ZS_STRIP - 1) / ZS_STRIP * ZS_STRIP;
    ZS_CHECK(n <= ZS_CHOLESKY_MOST);
    memset(u, 0, n * stride * sizeof(double));
    memset(inverse, 0, n * stride * sizeof(double));
    for (int j = 0; j < n; j++)
        for (int i = 0; i < j; i++) u[i * stride + j] = h[j * h_stride + i];
    for (int j = 0; j < n; j++) {
        double *weights = h + j * h_stride, explained = 0;
#pragma omp simd reduction(+ : explained)
        for (int i = 0; i < j; i++) {
            weights[i] = u[i * stride + j];
            explained += weights[i] * weights[i];
        }
        if (!(explained < 1)) return INFINITY;
        weights[j] = sqrt(1 - explained);
        inverse[j * stride + j] = 1;
        double scale = 1 / weights[j];
        for (int k = (j + 1) / ZS_STRIP * ZS_STRIP; k < n; k += ZS_STRIP)
            zs_eliminate(u + k, stride, 0, j, weights, scale);
        for (int k = 0; k <= j; k += ZS_STRIP) zs_eliminate(inverse + k, stride, k, j, weights, scale);
    }
    double trace = 0;
#pragma omp simd reduction(+ : trace) simdlen(16)
    for (int i = 0; i < n * stride; i++) trace += inverse[i] * inverse[i];
    return trace;
}
