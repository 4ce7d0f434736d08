/* Loops over one column, which the compiler vectorises. */
#pragma once

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

/* In a checked build, stops the process unless the condition holds. In any other, it compiles to nothing. */
#define ZS_CHECK(condition) ((void)(ZOOMSVD_CHECKED && !(condition) && (abort(), 0)))

/* On Linux each loop is compiled for several instruction sets, and the loader picks the widest that the processor has.
 * Tests define ZS_ONE_TARGET instead, to get only the instruction set that -march names.
 */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(ZS_ONE_TARGET)
#define ZS_DISPATCH
#endif
#if defined(ZS_DISPATCH) && !defined(__clang__) && __GNUC__ >= 12
#define ZS_CLONED(...) __attribute__((target_clones(__VA_ARGS__, "default"), unused)) static
#define ZS_VECTORISED ZS_CLONED("arch=x86-64-v4", "arch=x86-64-v3")
#define ZS_UP_TO_AVX2 ZS_CLONED("arch=x86-64-v3")
#define ZS_AVX512 __attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,fma,bmi2"), unused))
#elif defined(ZS_DISPATCH) && (!defined(__clang__) || __clang_major__ >= 14)
#define ZS_VECTORISED __attribute__((target_clones("avx2", "default"))) static
#define ZS_UP_TO_AVX2 ZS_VECTORISED
#else
#ifdef __AVX512DQ__
#define ZS_AVX512
#endif
#define ZS_VECTORISED static inline
#define ZS_UP_TO_AVX2 ZS_VECTORISED
#endif
/* For products. GCC passes a vector that is wider than the processor's through memory, at a seventh of the speed. */
#if defined(ZS_DISPATCH) || defined(__AVX__)
#define ZS_VECTOR_BYTES 32
#else
#define ZS_VECTOR_BYTES 16
#endif
#define ZS_INLINE static inline __attribute__((always_inline))
#define ZS_MIN(a, b) ((a) < (b) ? (a) : (b))
#define ZS_MAX(a, b) ((a) > (b) ? (a) : (b))
#define ZS_UNROLLED _Pragma("GCC unroll 8")

/* How many values are NaN or larger in size than the limit. */
ZS_VECTORISED int64_t zs_count_beyond(const double *x, int n, double limit) {
    int64_t count = 0;
    for (int i = 0; i < n; i++) count += !(fabs(x[i]) <= limit);
    return count;
}

/* Returns the mean of n >= 1 values, and sets their minimum and maximum. Summing the differences from the first value
 * keeps the digits of a small spread about a large mean.
 */
ZS_VECTORISED double zs_mean_and_extent(const double *x, int n, double *low, double *high) {
    double first = x[0], sum = 0, least = first, most = first;
#pragma omp simd reduction(+ : sum) reduction(min : least) reduction(max : most) simdlen(16)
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

/* Adds x * scale to four running totals: the sum, the sum of squares, the minimum and the maximum. */
ZS_VECTORISED void zs_tally(const double *x, int n, double scale, double *tally) {
    enum { ZS_TOTALS = 8 }; /* of each kind, which take the values in turn so that none waits for the one before */
    double sum = 0, square = 0, least = tally[2], most = tally[3];
    double sums[ZS_TOTALS], squares[ZS_TOTALS], lows[ZS_TOTALS], highs[ZS_TOTALS];
    for (int k = 0; k < ZS_TOTALS; k++) sums[k] = squares[k] = 0, lows[k] = least, highs[k] = most;
    for (int left = n / ZS_TOTALS; left; left--, x += ZS_TOTALS)
#pragma omp simd
        for (int k = 0; k < ZS_TOTALS; k++) {
            double value = x[k] * scale;
            sums[k] += value, squares[k] += value * value;
            lows[k] = ZS_MIN(value, lows[k]), highs[k] = ZS_MAX(value, highs[k]);
        }
    for (int k = 0; k < n % ZS_TOTALS; k++) {
        double value = x[k] * scale;
        sum += value, square += value * value, least = ZS_MIN(value, least), most = ZS_MAX(value, most);
    }
    for (int k = 0; k < ZS_TOTALS; k++)
        sum += sums[k], square += squares[k], least = ZS_MIN(lows[k], least), most = ZS_MAX(highs[k], most);
    tally[0] += sum, tally[1] += square, tally[2] = least, tally[3] = most;
}

ZS_VECTORISED double zs_squared_distance(const double *x, const double *y, int n) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int i = 0; i < n; i++) sum += (x[i] - y[i]) * (x[i] - y[i]);
    return sum;
}

/* Rounds values under 2^51 to integers: the sum has no bits left for a fraction. */
ZS_VECTORISED void zs_round(double *x, int n) {
    for (int i = 0; i < n; i++) x[i] = (x[i] + 0x1.8p52) - 0x1.8p52;
}
