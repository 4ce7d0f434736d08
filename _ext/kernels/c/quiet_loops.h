/* The loop over a column that the search for a block's quiet stretch needs. */
#pragma once

#include "simd.h"

enum { ZS_PARTS = 16 };

/* Sets the mean and the variance of x * scale in each of ZS_PARTS parts of `length` values. */
ZS_VECTORISED void zs_part_moments(const double *x, int length, double scale, double *means, double *variances) {
    typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
    for (int part = 0; part < ZS_PARTS; part++, x += length) {
        four sums = {0}, squares = {0};
        ptrdiff_t i = 0;
        for (; i + 4 <= length; i += 4) {
            four values = *(const four *)(x + i) * scale;
            sums += values, squares += values * values;
        }
        double sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
        double square = (squares[0] + squares[2]) + (squares[1] + squares[3]);
        for (int k = 0; k < 3 && i + k < length; k++) {
            double value = x[i + k] * scale;
            sum += value, square += value * value;
        }
        means[part] = sum / length;
        variances[part] = ZS_MAX(square / length - means[part] * means[part], 0);
    }
}
