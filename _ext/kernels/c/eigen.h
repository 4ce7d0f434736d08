/* The eigenvalues and eigenvectors of a small symmetric matrix, from its tridiagonal form.
 *
 * Why not LAPACK: every seal and every query solves one such problem, and at these sizes dsyevd spends its time calling
 * BLAS for a few numbers each (`make bench ARGS=native`).
 *
 * Both solvers give values in ascending order, each right to a few roundings of the largest, and vectors as columns.
 */
#pragma once

#include "tridiagonal.h"

#define ZS_EACH_LANE(j) _Pragma("omp simd") for (int j = 0; j < ZS_EIGEN_STRIP; j++)

/* Rounds n up to a multiple of 4, and so reads and writes the padding. */
ZS_INLINE void zs_rotate(double *left, double *right, int n, double c, double s) {
    for (int f = 0; 4 * f < n; f++) {
        zs_four old = ZS_FOUR(left, f);
        ZS_FOUR(left, f) = c * old + s * ZS_FOUR(right, f);
        ZS_FOUR(right, f) = c * ZS_FOUR(right, f) - s * old;
    }
}

/* All of them, by implicit QR steps with Wilkinson's shift (Golub and Van Loan, section 8.3.5).
 * Overwrites the diagonals of `t`. Returns 0 without convergence.
 */
ZS_UP_TO_AVX2 int zs_eigen(ZsTridiagonal *t, double *values, double *vectors, int vectors_stride) {
    double q[ZS_EIGEN_MOST * ZS_EIGEN_MOST] __attribute__((aligned(64)));
    double *d = t->d, *e = t->e, negligible = DBL_EPSILON / 2 * t->largest;
    int n = t->n, stride = t->stride;
    memset(q, 0, n * stride * sizeof(double));
    for (int first = 0; first < n; first += ZS_EIGEN_STRIP) {
        zs_strip identity[ZS_EIGEN_MOST];
        int count = n - first < ZS_EIGEN_STRIP ? n - first : ZS_EIGEN_STRIP;
        memset(identity, 0, n * sizeof(zs_strip));
        for (int j = 0; j < count; j++) identity[first + j][j] = 1;
        zs_turn_back(t, identity, count, q + first * stride, stride);
    }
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
    for (int j = 0; j < n; j++) { /* a selection sort */
        int least = 0;
        for (int i = 0; i < n; i++) least = d[i] < d[least] ? i : least;
        values[j] = d[least], d[least] = DBL_MAX;
        memcpy(vectors + j * vectors_stride, q + least * stride, n * sizeof(double));
    }
    return 1;
}

/* The 16 largest eigenvalues, largest first, by bisection, all at once (Golub and Van Loan, section 8.4.2).
 * As many eigenvalues lie below x as T - x I has negative pivots. A pivot of 0 makes the next infinite, which is right.
 */
ZS_INLINE void zs_bisect(const ZsTridiagonal *t, double *values) {
    typedef uint64_t words __attribute__((vector_size(32))); /* signs are taken as bits: GCC compares lane by lane */
    double squares[ZS_EIGEN_MOST], reach = 0;
    for (int i = 0; i < t->n; i++) {
        double before = i ? fabs(t->e[i - 1]) : 0, after = i + 1 < t->n ? fabs(t->e[i]) : 0;
        double disc = fabs(t->d[i]) + before + after; /* no eigenvalue is larger than them all (Gershgorin) */
        reach = disc > reach ? disc : reach;
        squares[i] = before * before + 1e-40 * t->largest * t->largest; /* never 0, lest it be divided by 0 */
    }
    zs_four x[ZS_FOURS] = {0};
    for (int halvings = 0; halvings < DBL_MANT_DIG; halvings++) {
        zs_four pivot[ZS_FOURS];
        words n_below[ZS_FOURS] = {0};
        ZS_EACH_FOUR(f) pivot[f] = (zs_four){0} + INFINITY;
        for (int i = 0; i < t->n; i++)
            ZS_EACH_FOUR(f) {
                pivot[f] = (t->d[i] - x[f]) - squares[i] / pivot[f];
                n_below[f] += (words)pivot[f] >> 63;
            }
        reach /= 2;
        ZS_EACH_FOUR(f) {
            words place = (uint64_t)t->n - 4 * f - (words){1, 2, 3, 4}; /* how many lie below the lane's own value */
            words downwards = (place - n_below[f]) >> 63 << 63;
            x[f] += (zs_four)((words)((zs_four){0} + reach) | downwards);
        }
    }
    memcpy(values, x, sizeof x);
}

/* An eigenvector of T for each of 16 values, by a twisted factorisation (Parlett and Dhillon, 1997).
 * T - x I is eliminated from the top and from the bottom. Where the two meet with the least pivot, the vector has
 * its largest entry, and the multipliers give the others from there outwards.
 */
ZS_INLINE void zs_twist(const ZsTridiagonal *t, const double *values, zs_strip *z) {
    zs_strip from_top[ZS_EIGEN_MOST], from_bottom[ZS_EIGEN_MOST], least, twist, pivot;
    double tiny = 1e-40 * t->largest; /* adding it changes only a pivot of 0 */
    int last = t->n - 1;
    ZS_EACH_LANE(j) from_top[0][j] = from_bottom[last][j] = twist[j] = 0, least[j] = INFINITY;
    for (int i = 0; i < last; i++) { /* these are the multipliers of the row above, and of the row below */
        double above = i ? t->e[i - 1] : 0, below = i ? t->e[last - i] : 0;
        ZS_EACH_LANE(j) {
            from_top[i + 1][j] = t->e[i] / (t->d[i] - values[j] - above * from_top[i][j] + tiny);
            from_bottom[last - i - 1][j] =
                t->e[last - i - 1] / (t->d[last - i] - values[j] - below * from_bottom[last - i][j] + tiny);
        }
    }
    for (int i = 0; i <= last; i++) {
        double above = i ? t->e[i - 1] : 0, below = i < last ? t->e[i] : 0;
        ZS_EACH_LANE(j) pivot[j] = fabs(t->d[i] - values[j] - above * from_top[i][j] - below * from_bottom[i][j]);
        ZS_EACH_LANE(j) twist[j] = pivot[j] < least[j] ? i : twist[j];
        ZS_EACH_LANE(j) least[j] = pivot[j] < least[j] ? pivot[j] : least[j];
    }
    memset(z, 0, t->n * sizeof(zs_strip));
    for (int j = 0; j < ZS_EIGEN_STRIP; j++) z[(int)twist[j]][j] = 1;
    for (int i = last; i > 0; i--) ZS_EACH_LANE(j) z[i - 1][j] -= from_top[i][j] * z[i][j];
    zs_strip entry = {0}; /* it stays 0 above the twist */
    for (int i = 0; i < last; i++)
        ZS_EACH_LANE(j) {
            entry[j] = -from_bottom[i][j] * (entry[j] + (twist[j] == i ? 1.0 : 0.0));
            z[i + 1][j] += entry[j];
        }
}

/* Makes the first `count` vectors orthonormal, by Gram and Schmidt. Returns 0 if one is too much like those before. */
ZS_INLINE int zs_orthonormalise(zs_strip *z, int n, int count) {
    zs_strip squares = {0}, along;
    for (int i = 0; i < n; i++) ZS_EACH_LANE(j) squares[j] += z[i][j] * z[i][j];
    for (int k = 0; k < count; k++) {
        double vector[ZS_EIGEN_MOST];
        for (int i = 0; i < n; i++) vector[i] = z[i][k];
        zs_weigh_strips(z[0], ZS_EIGEN_STRIP, vector, n, along);
        double square = along[k];
        if (!(square > squares[k] / 2)) return 0;
        for (int j = 0; j < ZS_EIGEN_STRIP; j++) along[j] = j > k ? along[j] / square : 0;
        zs_take_strip(z, vector, n, along);
        squares[k] = square;
    }
    for (int j = 0; j < ZS_EIGEN_STRIP; j++) along[j] = 1 / sqrt(squares[j]);
    for (int i = 0; i < n; i++) ZS_EACH_LANE(j) z[i][j] *= along[j];
    return 1;
}

/* Whether T z = x z, to rounding, for the first `count` vectors. */
ZS_INLINE int zs_are_eigenvectors(const ZsTridiagonal *t, const double *values, zs_strip *z, int count) {
    zs_strip squares = {0};
    double size = 0;
    for (int i = 0; i < t->n; i++) {
        double above = i ? t->e[i - 1] : 0, below = i + 1 < t->n ? t->e[i] : 0;
        const double *before = z[i - (i > 0)], *after = z[i + (i + 1 < t->n)];
        size = fabs(t->d[i]) + fabs(above) > size ? fabs(t->d[i]) + fabs(above) : size;
        ZS_EACH_LANE(j) {
            double left = above * before[j] + (t->d[i] - values[j]) * z[i][j] + below * after[j];
            squares[j] += left * left;
        }
    }
    for (int j = 0; j < count; j++)
        if (!(sqrt(squares[j]) <= 16 * DBL_EPSILON * size)) return 0;
    return 1;
}

/* Only the largest `count`, of at most 16, in a matrix of at least 16 rows. For 45, that takes a third of the time.
 * Returns 0 if they are too close together for this method to tell their vectors apart: `zs_eigen` can.
 */
ZS_UP_TO_AVX2 int zs_largest_eigen(const ZsTridiagonal *t, int count, double *values, double *vectors, int stride) {
    ZS_CHECK(0 < count && count <= ZS_EIGEN_STRIP && t->n >= ZS_EIGEN_STRIP);
    zs_strip z[ZS_EIGEN_MOST], found;
    zs_bisect(t, found);
    zs_twist(t, found, z);
    if (!zs_orthonormalise(z, t->n, count) || !zs_are_eigenvectors(t, found, z, count)) return 0;
    for (int j = 0; j < count; j++) values[count - 1 - j] = found[j];
    zs_turn_back(t, z, count, vectors + (count - 1) * stride, -stride);
    return 1;
}
