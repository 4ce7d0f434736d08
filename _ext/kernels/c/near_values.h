/* The loop with which outliers.pyx tallies a column of rows. */
#pragma once

#include "simd.h"

/* Of the values x = (column - centre) / unit that are within `reach` of 0, sets five numbers: their count, mean,
 * scatter, minimum and maximum.
 */
ZS_UP_TO_AVX2 void zs_tally_near(const double *column, int n, double centre, double unit, double reach, double *out) {
    int start = 0;
    while (start < n && !(fabs((column[start] - centre) / unit) <= reach)) start++;
    if (start == n) {
        out[0] = out[1] = out[2] = 0, out[3] = INFINITY, out[4] = -INFINITY;
        return;
    }
    /* Sums about one of the values lose no digits. It also stands in for those that are too far, and adds nothing. */
    double first = (column[start] - centre) / unit, sum = 0, squares = 0, low = first, high = first;
    int64_t count = 0;
#pragma omp simd reduction(+ : count, sum, squares) reduction(min : low) reduction(max : high) simdlen(8)
    for (int i = start; i < n; i++) {
        double x = (column[i] - centre) / unit;
        int64_t is_near = fabs(x) <= reach;
        x = is_near ? x : first;
        count += is_near, sum += x - first, squares += (x - first) * (x - first);
        low = x < low ? x : low, high = x > high ? x : high;
    }
    out[0] = count, out[1] = first + sum / count, out[2] = squares - sum * sum / count, out[3] = low, out[4] = high;
}
