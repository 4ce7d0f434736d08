/* Householder reduction of a small symmetric matrix to tridiagonal form (Golub and Van Loan, section 8.3.1).
 *
 * Every loop works on a *strip* of 16 numbers that lie side by side, which it keeps in registers.
 */
#pragma once

#include <float.h>
#include <string.h>

#include "simd.h"

enum { ZS_EIGEN_MOST = 64, ZS_FOURS = 4, ZS_EIGEN_STRIP = 4 * ZS_FOURS };

typedef double zs_four __attribute__((vector_size(32), aligned(8), may_alias));
typedef double zs_strip[ZS_EIGEN_STRIP] __attribute__((aligned(32)));

#define ZS_EACH_FOUR(f) _Pragma("GCC unroll 4") for (int f = 0; f < ZS_FOURS; f++)
#define ZS_FOUR(numbers, f) (((zs_four *)(numbers))[f])

/* The matrix is Q T Q'. T has the diagonal `d` and the off-diagonal `e`, and Q is a product of reflections I - v v'. */
typedef struct {
    double reflectors[ZS_EIGEN_MOST * ZS_EIGEN_MOST] __attribute__((aligned(64))); /* column k is a v of k numbers */
    double d[ZS_EIGEN_MOST], e[ZS_EIGEN_MOST];
    double largest; /* of the matrix's entries */
    int n, stride;
} ZsTridiagonal;

/* Rounds n up to a multiple of 4, and so reads the padding. */
ZS_INLINE double zs_dot(const double *x, const double *y, int n) {
    zs_four sum = {0};
    for (int f = 0; 4 * f < n; f++) sum += ZS_FOUR(x, f) * ZS_FOUR(y, f);
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

/* Sets a strip to the sum of weights[i] * (the strip at rows + i * stride), for i below n. */
ZS_INLINE void zs_weigh_strips(const double *rows, int stride, const double *weights, int n, double *out) {
    zs_four even[ZS_FOURS] = {0}, odd[ZS_FOURS] = {0}; /* a single sum would wait for each addition */
    for (; n >= 2; n -= 2, rows += 2 * stride, weights += 2) {
        ZS_EACH_FOUR(f) even[f] += weights[0] * ZS_FOUR(rows, f);
        ZS_EACH_FOUR(f) odd[f] += weights[1] * ZS_FOUR(rows + stride, f);
    }
    if (n) ZS_EACH_FOUR(f) even[f] += weights[0] * ZS_FOUR(rows, f);
    ZS_EACH_FOUR(f) ZS_FOUR(out, f) = even[f] + odd[f];
}

/* Takes weights[i] * `strip` from each of n rows. */
ZS_INLINE void zs_take_strip(zs_strip *rows, const double *weights, int n, const double *strip) {
    zs_four held[ZS_FOURS];
    ZS_EACH_FOUR(f) held[f] = ZS_FOUR(strip, f);
    for (int i = 0; i < n; i++) {
        double weight = weights[i];
        ZS_EACH_FOUR(f) ZS_FOUR(rows[i], f) -= weight * held[f];
    }
}

/* Applies the reflection I - v v' to both sides of the first k rows and columns. `v` is 0 from k on. */
ZS_INLINE void zs_reflect_both_sides(double *a, int stride, int k, const double *v) {
    double w[ZS_EIGEN_MOST] __attribute__((aligned(32)));
    int end = 0;
    for (; end < k; end += ZS_EIGEN_STRIP) zs_weigh_strips(a + end, stride, v, k, w + end);
    double half = zs_dot(w, v, k) / 2;
    for (int f = 0; 4 * f < end; f++) ZS_FOUR(w, f) -= half * ZS_FOUR(v, f);
    /* This also changes the rows from k to the strip's end. They stay finite, and only ever meet the zeros of a v. */
    for (int i = 0; i < k; i += ZS_EIGEN_STRIP) {
        zs_four of_v[ZS_FOURS], of_w[ZS_FOURS];
        ZS_EACH_FOUR(f) of_v[f] = ZS_FOUR(v + i, f), of_w[f] = ZS_FOUR(w + i, f);
        for (int j = 0; j < k; j++) {
            double *strip = a + j * stride + i, v_j = v[j], w_j = w[j];
            ZS_EACH_FOUR(f) ZS_FOUR(strip, f) = ZS_FOUR(strip, f) - w_j * of_v[f] - v_j * of_w[f];
        }
    }
}

/* Reads the upper triangle of a column-major matrix.
 * Returns 0 if the largest entry is outside 1e-100 to 1e100, where squares are not safe.
 */
ZS_UP_TO_AVX2 int zs_tridiagonalise(int n, const double *upper, size_t upper_stride, ZsTridiagonal *t) {
    ZS_CHECK(0 < n && n <= ZS_EIGEN_MOST);
    int stride = (n + ZS_EIGEN_STRIP - 1) / ZS_EIGEN_STRIP * ZS_EIGEN_STRIP, is_safe = 1;
    double *a = t->reflectors, largest = 0;
    memset(a, 0, n * stride * sizeof(double));
    for (int j = 0; j < n; j++) {
        for (int i = 0; i <= j; i++) {
            a[i * stride + j] = a[j * stride + i] = upper[j * upper_stride + i];
            is_safe &= fabs(a[j * stride + i]) <= 1e100;
        }
#pragma omp simd reduction(max : largest)
        for (int i = 0; i <= j; i++) {
            double size = fabs(upper[j * upper_stride + i]);
            largest = size > largest ? size : largest;
        }
    }
    if (!is_safe || largest < 1e-100) return 0;
    t->n = n, t->stride = stride, t->largest = largest;
    for (int k = n - 1; k > 0; k--) {
        double *v = a + k * stride;
        t->d[k] = v[k];
        memset(v + k, 0, (stride - k) * sizeof(double));
        double length = sqrt(zs_dot(v, v, k)), last = v[k - 1];
        double scale = length < 1e-140 ? 0 : 1 / sqrt(length * (length + fabs(last)));
        t->e[k - 1] = -copysign(length, last);
        for (int f = 0; 4 * f < k; f++) ZS_FOUR(v, f) *= scale;
        v[k - 1] = (last - t->e[k - 1]) * scale;
        zs_reflect_both_sides(a, stride, k, v);
    }
    t->d[0] = a[0];
    return 1;
}

/* Overwrites `z` with Q z, which turns up to 16 eigenvectors of T into those of the matrix. Writes the first `count`
 * to the columns of `vectors`.
 */
ZS_INLINE void zs_turn_back(const ZsTridiagonal *t, zs_strip *z, int count, double *vectors, int stride) {
    for (int k = 1; k < t->n; k++) {
        const double *v = t->reflectors + k * t->stride;
        zs_strip along;
        zs_weigh_strips(z[0], ZS_EIGEN_STRIP, v, k, along);
        zs_take_strip(z, v, k, along);
    }
    for (int j = 0; j < count; j++)
        for (int i = 0; i < t->n; i++) vectors[j * stride + i] = z[i][j];
}
