/* Loops that tell what kind of column a block's sensor has. */
#pragma once

#include "../../columns/states.h"
#include "simd.h"

/* Whether every value has the bits of the first. */
ZS_VECTORISED bool zs_is_uniform(const double *x, int n) {
    u64 differing = 0;
    for (ptrdiff_t i = 1; i < n; i++) differing |= bits_of(x[i]) ^ bits_of(x[0]);
    return !differing;
}

/* Whether it changes in at most a quarter of the rows, or rests at `low` in at least half, as a rain gauge does. */
ZS_VECTORISED bool zs_is_mostly_still(const double *x, int n, double low) {
    int64_t changes = 0, resting = x[0] == low;
    for (ptrdiff_t i = 1; i < n; i++) changes += x[i] != x[i - 1], resting += x[i] == low;
    return 4 * changes <= n || 2 * resting >= n;
}

/* Counts the values from `low` to `high`, and sets their mean and standard deviation if there are any. */
ZS_VECTORISED int zs_trimmed_spread(const double *x, int n, double low, double high, double *mean, double *deviation) {
    int first = 0;
    while (first < n && !(low <= x[first] && x[first] <= high)) first++;
    if (first == n) return 0;
    double origin = x[first], sum = 0, squares = 0; /* a mean that a wild value spoilt is no origin */
    int64_t count = 0;
#pragma omp simd reduction(+ : count, sum, squares) simdlen(16)
    for (ptrdiff_t i = first; i < n; i++) {
        u64 inside = (low <= x[i]) & (x[i] <= high);
        double difference = double_of(bits_of(x[i] - origin) & -inside); /* with `?`, it would not be vectorised */
        count += inside, sum += difference, squares += difference * difference;
    }
    *mean = origin + sum / count;
    *deviation = sqrt(fmax(squares - sum * (sum / count), 0) / count);
    return (int)count;
}
