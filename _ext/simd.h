/* Loops over one column, which the compiler vectorises. */
#ifndef ZOOMSVD_SIMD_H
#define ZOOMSVD_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>

/* Where the loader can choose between versions of a function, AVX2 and FMA are used if the processor has them. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define ZS_VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default"), unused)) static
#elif defined(__x86_64__) && defined(__GLIBC__) && (!defined(__clang__) || __clang_major__ >= 14)
#define ZS_VECTORISED __attribute__((target_clones("avx2", "default"), unused)) static
#else
#define ZS_VECTORISED static inline
#endif
#define ZS_INLINE static inline __attribute__((always_inline))

/* GCC and Clang lower these to whatever vectors the target has. They may lie at any multiple of 8. */
typedef double zs_doubles __attribute__((vector_size(32), aligned(8), may_alias));
typedef uint64_t zs_words __attribute__((vector_size(32)));

/* How many values are NaN or larger in size than the limit. */
ZS_VECTORISED int64_t zs_count_beyond(const double *x, int n, double limit) {
    int64_t count = 0;
    for (int i = 0; i < n; i++) count += !(fabs(x[i]) <= limit);
    return count;
}

/* The mean of n >= 1 values. Summing offsets from the first keeps a small spread about a large mean. */
ZS_VECTORISED double zs_mean_and_extent(const double *x, int n, double *low, double *high) {
    double first = x[0], sum = 0, least = first, most = first;
#pragma omp simd reduction(+ : sum) reduction(min : least) reduction(max : most) simdlen(8)
    for (int i = 0; i < n; i++) {
        sum += x[i] - first;
        least = x[i] < least ? x[i] : least;
        most = x[i] > most ? x[i] : most;
    }
    *low = least;
    *high = most;
    return first + sum / n;
}

ZS_VECTORISED void zs_subtract(const double *x, int n, double amount, double *out) {
    for (int i = 0; i < n; i++) out[i] = x[i] - amount;
}

/* The 2-norm of x - centre, given a positive number near its size that keeps the squares in range. */
ZS_VECTORISED double zs_norm_about(const double *x, int n, double centre, double size) {
    double sum = 0, shrink = 1 / size;
#pragma omp simd reduction(+ : sum) simdlen(8)
    for (int i = 0; i < n; i++) {
        double scaled = (x[i] - centre) * shrink;
        sum += scaled * scaled;
    }
    return sqrt(sum) * size;
}

/* Rounds values under 2^51 to integers: the sum has no bits left for a fraction. */
ZS_VECTORISED void zs_round(double *x, int n) {
    for (int i = 0; i < n; i++) x[i] = (x[i] + 0x1.8p52) - 0x1.8p52;
}

#endif
