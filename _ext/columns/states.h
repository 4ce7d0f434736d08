/* States and counters: the columns that are exact at any tolerance. Most others are ruled out in a few rows. */
#ifndef ZOOMSVD_COLUMNS_STATES_H
#define ZOOMSVD_COLUMNS_STATES_H

#include "bits.h"

enum { MAX_STATES = 8, STATE_STRETCH = 64, SPARE_FALLS = 2 };

/* Whether it has at most MAX_STATES values. 0.0 and -0.0 count as one. */
ZS_VECTORISED bool is_state(const double *values, int n) {
    u64 seen[MAX_STATES];
    int count = 0;
    for (int start = 0; start < n; start += STATE_STRETCH) {
        int stop = LESSER(n, start + STATE_STRETCH);
        int64_t known = 0;
        for (int k = count - 1; k >= 0 && known < stop - start; k--)
            for (ptrdiff_t i = start; i < stop; i++) known += bits_of(values[i] + 0.0) == seen[k];
        for (ptrdiff_t i = start; known < stop - start && i < stop; i++) {
            int k = 0;
            while (k < count && seen[k] != bits_of(values[i] + 0.0)) k++;
            if (k == MAX_STATES) return false;
            if (k == count) seen[count++] = bits_of(values[i] + 0.0);
        }
    }
    return true;
}

/* Whether it has only whole numbers, which never fall but for resets.
 *
 * A reset is a fall to between 0 and half of the value before, and there are at least two rises for each. SPARE_FALLS
 * falls of any other kind count as resets too, since a counter may climb far before it is read again.
 */
ZS_UP_TO_AVX2 bool is_counter(const double *values, int n) {
    int rises = 0, resets = 0, other_falls = 0;
    for (int i = 0; i < n; i++) {
        double value = values[i], before = values[i ? i - 1 : 0];
        if (value - rint(value) != 0) return false;
        rises += value > before;
        if (value >= before) continue;
        if (value >= 0 && value <= before / 2) resets++;
        else if (++other_falls > SPARE_FALLS) return false;
    }
    return resets + other_falls <= rises / 2 + SPARE_FALLS;
}

static bool zs_is_state_or_counter(const double *values, int n) { return is_state(values, n) || is_counter(values, n); }

#endif
