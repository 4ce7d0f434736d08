/* The eigenvectors of a small tridiagonal matrix, by implicit QR steps with Wilkinson's shift (Golub and Van Loan,
 * section 8.3). LAPACK takes four times as long at these sizes, as it neither inlines nor vectorises its rotations.
 */
#ifndef ZOOMSVD_TRIDIAGONAL_H
#define ZOOMSVD_TRIDIAGONAL_H

#include <float.h>

#include "simd.h"

ZS_INLINE void zs_rotate(double *restrict left, double *restrict right, int height, double c, double s) {
    for (int start = 0; start < height; start += 8)
#pragma omp simd
        for (int i = start; i < start + 8; i++) {
            double was = left[i];
            left[i] = c * was + s * right[i];
            right[i] = c * right[i] - s * was;
        }
}

/* Turns the diagonal `d` into eigenvalues, in no order, and rotates the columns of `q` along. `e` lies beside the
 * diagonal, and `height` is a multiple of 8. Values are right to a few roundings of the matrix's norm.
 * Returns 0 if that norm is too far from 1 for plain squares, or without convergence.
 */
ZS_VECTORISED int zs_diagonalise(int n, double *d, double *e, double *q, int height) {
    double norm = 0;
    for (int i = 0; i < n; i++) norm = fmax(norm, fabs(d[i]) + (i + 1 < n ? fabs(e[i]) : 0));
    if (!(norm > 1e-100 && norm < 1e100)) return 0;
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
            double turn = s * (d[k + 1] - d[k]) + 2 * c * e[k];
            d[k] += s * turn;
            d[k + 1] -= s * turn;
            x = e[k] = c * turn - e[k];
            if (k + 1 < last) bulge = s * e[k + 1], e[k + 1] *= c;
            zs_rotate(q + k * height, q + (k + 1) * height, height, c, s);
        }
    }
    return 1;
}

#endif
