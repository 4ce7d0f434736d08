/* The loops of scoring.pyx, each over one column of a tile. */
#pragma once

#include "simd.h"

/* Sets x to (x - mean) * gain, clipped to the cap. A gap (NaN, or beyond the limit) becomes NaN. Counts the gaps. */
ZS_VECTORISED int64_t zs_standardise(double *x, int n, double mean, double gain, double cap, double limit) {
    int64_t gaps = 0;
#pragma omp simd reduction(+ : gaps) simdlen(16)
    for (int i = 0; i < n; i++) {
        double z = (x[i] - mean) * gain;
        int64_t gap = !(fabs(x[i]) <= limit);
        z = z > cap ? cap : z;
        z = z < -cap ? -cap : z;
        x[i] = z + (gap ? NAN : 0.0);
        gaps += gap;
    }
    return gaps;
}

ZS_VECTORISED void zs_add_squares(const double *restrict x, int n, double *restrict sums) {
    for (int i = 0; i < n; i++) sums[i] += x[i] * x[i];
}

ZS_VECTORISED void zs_scale(double *restrict x, int n, const double *restrict factors) {
    for (int i = 0; i < n; i++) x[i] *= factors[i];
}

/* Adds weight times the square of each sum of five values that ends at x[i]. Four values lie before x. */
ZS_VECTORISED void zs_add_moving_squares(const double *restrict x, int n, double weight, double *restrict sums) {
    for (int i = 0; i < n; i++) {
        double sum = (x[i - 4] + x[i - 3]) + (x[i - 2] + x[i - 1]) + x[i];
        sums[i] += weight * sum * sum;
    }
}
