/* Integers with a fixed number of significant digits, such as 123450, 98765 and 4321 with five.
 *
 * Each is split into a head, floor(x / 10^cut), and a tail. Heads are on one scale, so they predict well. A head's
 * size tells how many of its tail's digits are significant, and only those are stored.
 */
#ifndef ZOOMSVD_COLUMNS_DIGITS_H
#define ZOOMSVD_COLUMNS_DIGITS_H

#include "tables.h"

enum { MAX_DIGITS = 15, MAX_CUT = 7, MAX_DECIMALS = 22 };

/* All that a float64 holds exactly. */
static const double POWERS_OF_TEN[MAX_DECIMALS + 1] = {
    1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
    1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22,
};

/* A tail of k digits is in a truncated binary code: the first `n_short` values have `width` bits, the rest one more. */
static const struct { uint32_t values, width, n_short; } TAILS[MAX_CUT + 1] = {
    {1, 0, 1},         {10, 3, 6},          {100, 6, 28},         {1000, 9, 24},
    {10000, 13, 6384}, {100000, 16, 31072}, {1000000, 19, 48576}, {10000000, 23, 6777216},
};

typedef struct {
    int digits, cut; /* cut <= digits */
} Split;

/* The nearest integer to a value under 2^51: the sum has no bits left for a fraction. */
ZS_INLINE u64 nearest_integer(double value) { return bits_of(value + 0x1.8p52) - bits_of(0x1.8p52); }

/* For each head, how many digits its tail has: one for each of 10^(digits - 1) ... 10^(digits - cut) above its size. */
ZS_INLINE void count_tail_digits(Split split, const u64 *heads, int n, u64 *restrict counts) {
    memset(counts, 0, n * sizeof(u64));
    for (int place = 1; place <= split.cut; place++) {
        int64_t limit = POWERS_OF_TEN[split.digits - place];
        for (int i = 0; i < n; i++) counts[i] += (int64_t)(heads[i] ^ -(heads[i] >> 63)) < limit; /* -1 counts as 0 */
    }
}

/* Splits integers under 2^50. Returns false if one has more digits than the split keeps. */
ZS_VECTORISED bool split_digits(Split split, const u64 *x, int n, u64 *restrict heads, u64 *restrict tails,
                                u64 *restrict counts) {
    double unit = POWERS_OF_TEN[split.cut];
    for (int i = 0; i < n; i++) heads[i] = nearest_integer((from_signed(x[i]) + 0.5) / unit - 0.5);
    count_tail_digits(split, heads, n, counts);
    /* Looking up each tail's unit in a loop of its own lets the next one vectorise. */
    for (int i = 0; i < n; i++) tails[i] = bits_of(POWERS_OF_TEN[split.cut - counts[i]]);
    u64 wrong = 0;
    for (int i = 0; i < n; i++) {
        double rest = from_signed(x[i]) - from_signed(heads[i]) * unit;
        double tail_unit = double_of(tails[i]);
        tails[i] = nearest_integer(rest / tail_unit);
        wrong |= (rest < 0) | (rest >= unit) | (from_signed(tails[i]) * tail_unit != rest);
    }
    return !wrong;
}

/* Chooses the cut on a sample. Returns about what it saves on all n, against the changes of the whole integers. */
ZS_VECTORISED int64_t choose_cut(Split *split, const u64 *x, int n) {
    enum { PAIRS = 64 };
    float sizes[PAIRS], changes[PAIRS];
    for (int i = 0; i < PAIRS; i++) {
        const u64 *at = x + (int64_t)i * (n - 1) / PAIRS;
        sizes[i] = fabsf((float)(int64_t)at[1]), changes[i] = 2 * fabsf((float)(int64_t)(at[1] - at[0]));
    }
    int uncut = 0, least = 0;
    for (int cut = 0, tail_digits = 0; cut <= LESSER(split->digits, MAX_CUT); cut++) {
        /* Prediction leaves less than the change, so a cut must be well below it. */
        float shrink = 0.25 / POWERS_OF_TEN[cut], limit = POWERS_OF_TEN[split->digits + GREATER(cut - 1, 0)];
        int cost = 0;
        for (int i = 0; i < PAIRS; i++) cost += rough_cost((int64_t)(changes[i] * shrink + 0.5f));
        for (int i = 0; cut && i < PAIRS; i++) tail_digits += sizes[i] < limit;
        cost += tail_digits * (int)(3.4 * BIT);
        if (cut == 0) uncut = cost;
        if (cut == 0 || cost < least) least = cost, split->cut = cut;
    }
    return (int64_t)(uncut - least) * n / PAIRS;
}

ZS_UP_TO_AVX2 void write_tails(BitWriter *out, const u64 *tails, const u64 *counts, int n) {
    BitWriter bits = *out;
    for (int i = 0; i < n; i++) {
        u64 width = TAILS[counts[i]].width, n_short = TAILS[counts[i]].n_short;
        u64 is_long = tails[i] >= n_short, is_high = tails[i] >> width;
        put_short(&bits, tails[i] + (n_short & -is_high), width + is_long);
    }
    *out = bits;
}

/* Turns the heads into whole integers. Needs n spare. */
ZS_VECTORISED void read_tails(BitReader *in, Split split, u64 *x, int n, u64 *counts) {
    BitReader bits = *in;
    count_tail_digits(split, x, n, counts);
    /* Each tail must wait for the width of the one before, so it is not made to wait for a load as well. */
    int at_once = SHORT_FIELD / (TAILS[split.cut].width + 1);
    u64 head_unit = TAILS[split.cut].values;
    for (ptrdiff_t i = 0; i < n;) {
        u64 fields = peek_bits(&bits);
        for (ptrdiff_t stop = LESSER(i + at_once, n); i < stop; i++) {
            u64 width = TAILS[counts[i]].width, n_short = TAILS[counts[i]].n_short;
            u64 low = low_bits(fields, width), is_long = low >= n_short, is_high = is_long & fields >> width;
            u64 tail = low + ((((u64)1 << width) - n_short) & -is_high);
            fields = fields >> width >> is_long;
            bits.position += width + is_long;
            x[i] = x[i] * head_unit + tail * TAILS[split.cut - counts[i]].values;
        }
    }
    *in = bits;
}

#endif
