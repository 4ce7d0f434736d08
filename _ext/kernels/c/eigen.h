/* The eigenvalues and eigenvectors of a small symmetric matrix: Householder reduction to tridiagonal form, then
 * implicit QR steps with Wilkinson's shift (Golub and Van Loan, section 8.3).
 *
 * Why not LAPACK: sealing solves one such problem for every block, and at these sizes dsyevd spends its time calling
 * BLAS for a few numbers each. For 45 sensors it takes about twice the processor time (`make bench ARGS=native`).
 *
 * Matrices are column-major. Columns lie `stride` apart, a multiple of 4, and the padding between them must be zero.
 */
#pragma once

#include <float.h>
#include <string.h>

#include "simd.h"

typedef double zs_four __attribute__((vector_size(32), aligned(8), may_alias));

/* These three round n up to a multiple of 4, and so read and write the padding. */
ZS_INLINE double zs_dot(const double *x, const double *y, ptrdiff_t n) {
    zs_four sum = {0};
    for (ptrdiff_t i = 0; i < n; i += 4) sum += *(zs_four *)(x + i) * *(zs_four *)(y + i);
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

ZS_INLINE void zs_add_multiple(double *x, double factor, const double *y, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i += 4) *(zs_four *)(x + i) += factor * *(zs_four *)(y + i);
}

ZS_INLINE void zs_rotate(double *left, double *right, ptrdiff_t n, double c, double s) {
    for (zs_four *x = (zs_four *)left, *y = (zs_four *)right; n > 0; n -= 4, x++, y++) {
        zs_four old = *x;
        *x = c * old + s * *y;
        *y = c * *y - s * old;
    }
}

/* Finds an orthogonal q for which q' a q is tridiagonal, with the diagonal `d` and the off-diagonal `e`.
 * Column k of `a` is overwritten with the reflector that cleared it.
 */
ZS_INLINE void zs_tridiagonalise(int n, double *a, double *q, ptrdiff_t stride, double *d, double *e) {
    double *w = q; /* free until the reflectors are multiplied out */
    for (ptrdiff_t k = n - 1; k > 0; k--) {
        double *v = a + k * stride;
        d[k] = v[k];
        memset(v + k, 0, (stride - k) * sizeof(double));
        double length = sqrt(zs_dot(v, v, k)), last = v[k - 1];
        e[k - 1] = -copysign(length, last);
        v[k - 1] -= e[k - 1];
        double scale = length < 1e-140 ? 0 : 1 / sqrt(length * (length + fabs(last))); /* so that it is I - v v' */
        for (ptrdiff_t i = 0; i < k; i++) v[i] *= scale;
        memset(w, 0, stride * sizeof(double));
        for (ptrdiff_t j = 0; j < k; j++) w[j] = zs_dot(a + j * stride, v, k);
        zs_add_multiple(w, -zs_dot(w, v, k) / 2, v, k);
        for (ptrdiff_t j = 0; j < k; j++) {
            zs_add_multiple(a + j * stride, -w[j], v, k);
            zs_add_multiple(a + j * stride, -v[j], w, k);
        }
    }
    d[0] = a[0];
    memset(q, 0, n * stride * sizeof(double));
    for (ptrdiff_t k = 0; k < n; k++) {
        q[k * stride + k] = 1;
        for (ptrdiff_t j = 0; j < k; j++)
            zs_add_multiple(q + j * stride, -zs_dot(q + j * stride, a + k * stride, k), a + k * stride, k);
    }
}

/* Reads the upper triangle of `a`, and writes the eigenvalues to `d`, unsorted, and their vectors to `q`.
 * Overwrites `a`, and `e`, a workspace of n numbers. Each eigenvalue is right to a few roundings of the largest.
 * Returns 0 without convergence, or if the largest entry is outside 1e-100 to 1e100, where squares are not safe.
 */
ZS_UP_TO_AVX2 int zs_eigen(int n, double *a, double *q, ptrdiff_t stride, double *d, double *e) {
    double norm = 0;
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i <= j; i++) {
            double value = a[i * stride + j] = a[j * stride + i];
            if (!(fabs(value) <= 1e100)) return 0;
            norm = fabs(value) > norm ? fabs(value) : norm;
        }
    if (norm < 1e-100) return 0;
    zs_tridiagonalise(n, a, q, stride, d, e);
    double negligible = DBL_EPSILON / 2 * norm;
    for (int last = n - 1, steps = 0; last > 0;) {
        int first = last;
        while (first > 0 && !(fabs(e[first - 1]) <= negligible)) first--;
        if (first == last) {
            last--;
            continue;
        }
        if (++steps > 30 * n) return 0;
        double half = (d[last - 1] - d[last]) / 2, square = e[last - 1] * e[last - 1];
        double x = d[first] - d[last] + square / (half + copysign(sqrt(half * half + square), half)), bulge = e[first];
        for (int k = first; k < last; k++) {
            double length = sqrt(x * x + bulge * bulge), c = x / length, s = bulge / length;
            if (length < 1e-140) length = x, c = 1, s = 0;
            if (k > first) e[k - 1] = length;
            double change = s * (d[k + 1] - d[k]) + 2 * c * e[k];
            d[k] += s * change;
            d[k + 1] -= s * change;
            x = e[k] = c * change - e[k];
            if (k + 1 < last) bulge = s * e[k + 1], e[k + 1] *= c;
            zs_rotate(q + k * stride, q + (k + 1) * stride, n, c, s);
        }
    }
    return 1;
}
