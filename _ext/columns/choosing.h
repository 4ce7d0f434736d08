/* The encoder's choice of a form, from a few of a column's values. A poor choice costs bytes, never accuracy. */
#ifndef ZOOMSVD_COLUMNS_CHOOSING_H
#define ZOOMSVD_COLUMNS_CHOOSING_H

#include "forms.h"
#include "integers.h"

enum {
    PROBE = 48,
    EXCEPTION_COST = 64 * BIT,
    DIGIT_COST = 850, /* log2(10) bits */
    NOT_DECIMAL = MAX_DECIMALS + 1,
};

/* Pairs of neighbouring values from all over a column, or all of a short one. */
typedef struct {
    int n;
    double values[PROBE];
} Probe;

static void take_probe(const double *values, int n, Probe *probe) {
    probe->n = LESSER(n, PROBE);
    for (int i = 0; i < probe->n; i++)
        probe->values[i] = values[n <= PROBE ? i : (int64_t)(i / 2) * (n - 2) / (PROBE / 2 - 1) + i % 2];
}

/* About what the probe's values cost in this form. */
static int64_t probe_cost(const Probe *probe, Form form) {
    u64 x[PROBE] = {0}, changes[PROBE / 2 + 1] = {0};
    double decoded[PROBE];
    int lost = apply_form(form, probe->values, probe->n, x, decoded), count = 1;
    for (int i = 1; i < probe->n; i += 2)
        if (is_kept(form, probe->values[i - 1], decoded[i - 1]) && is_kept(form, probe->values[i], decoded[i]))
            changes[count] = changes[count - 1] + x[i] - x[i - 1], count++;
    u64 factor = count > 8 ? common_factor(changes, count) : 1;
    int64_t cost = count > 1 ? tally_changes(changes, count, factor).cost / (count - 1) : bit_length(x[0]) * BIT;
    return cost * (probe->n - lost) + (int64_t)lost * EXCEPTION_COST;
}

/* For each value, the fewest decimals that keep it (or NOT_DECIMAL), and how many digits it then has. */
ZS_VECTORISED void count_decimals(const Probe *probe, FormKind kind, int *decimals, int *digits) {
    u64 x[PROBE], found[PROBE] = {0};
    double decoded[PROBE];
    int n = probe->n;
    for (int i = 0; i < n; i++) decimals[i] = NOT_DECIMAL;
    for (int tried = 0, open = n; open && tried <= MAX_DECIMALS; tried++) {
        apply_form((Form){.kind = kind, .decimals = tried}, probe->values, n, x, decoded);
        double limit = MAX_INTEGER / 10 / POWERS_OF_TEN[tried];
        open = 0;
        for (int i = 0; i < n; i++) {
            bool is_first = (decimals[i] == NOT_DECIMAL) & (decoded[i] == probe->values[i]);
            decimals[i] = is_first ? tried : decimals[i];
            found[i] |= x[i] & -(u64)is_first;
            open += (decimals[i] == NOT_DECIMAL) & (fabs(probe->values[i]) < limit);
        }
    }
    for (int i = 0; i < n; i++) {
        int64_t size = llabs((int64_t)found[i]);
        int estimate = bit_length(size) * 1233 >> 12; /* times log10(2) */
        digits[i] = estimate + (size >= POWERS_OF_TEN[estimate]);
    }
}

/* The decimals, from `least` up, at which more digits for every value would cost more than the exceptions left. */
static int cheapest_decimals(const int *decimals, int n, int least, double digit_cost, double exception_cost) {
    int needing[NOT_DECIMAL + 1] = {0}, best = least;
    for (int i = 0; i < n; i++) needing[decimals[i]]++;
    double saving = 0, most = 0;
    for (int tried = least + 1; tried <= MAX_DECIMALS; tried++) {
        saving += needing[tried] * exception_cost - digit_cost;
        if (saving > most) most = saving, best = tried;
    }
    return best;
}

static Form decimal_form(const Probe *probe, FormKind kind) {
    int decimals[PROBE], digits[PROBE], most = 0, with_most = 0;
    count_decimals(probe, kind, decimals, digits);
    Form form = {.kind = kind};
    form.decimals = cheapest_decimals(decimals, probe->n, 0, probe->n * DIGIT_COST, EXCEPTION_COST);
    for (int i = 0; i < probe->n; i++)
        if (decimals[i] <= form.decimals) most = GREATER(most, digits[i]);
    for (int i = 0; i < probe->n; i++) with_most += digits[i] == most;
    if (most <= MAX_DIGITS && with_most >= probe->n / 4) form.digits = most;
    return form;
}

/* Returns the lossless form that looks cheapest, and sets its probe_cost(). */
static Form choose_lossless(const Probe *probe, int64_t *least) {
    u64 x[PROBE];
    double decoded[PROBE];
    Form best = decimal_form(probe, DECIMAL), others[4] = {{.kind = FLOAT64}};
    *least = probe_cost(probe, best);
    int lost = apply_form(best, probe->values, probe->n, x, decoded), n_others = 1, n_float32 = 0;
    if (lost) others[n_others++] = decimal_form(probe, DECIMAL_PRODUCT);
    for (int i = 0; i < probe->n; i++) n_float32 += (float)probe->values[i] == probe->values[i];
    if (n_float32 > probe->n * 3 / 4 && (lost || best.decimals > 0)) {
        others[n_others++] = (Form){.kind = FLOAT32};
        others[n_others++] = decimal_form(probe, DECIMAL_AS_FLOAT32);
    }
    for (int i = 0; i < n_others; i++) {
        /* Decimals predict better than their changes show, so they win a near tie. */
        int64_t cost = probe_cost(probe, others[i]) + (is_decimal(others[i]) ? 0 : probe->n * BIT);
        if (cost < *least) *least = cost, best = others[i];
    }
    return best;
}

/* A decimal form lost `lost` of the n values, which its probe did not show. Returns the decimals that suit them all. */
static int reconsider_decimals(Form form, const double *values, const double *decoded, int n, int lost) {
    Probe probe = {0};
    for (int i = 0, seen = 0, stride = (lost + PROBE - 1) / PROBE; i < n; i++)
        if (!is_kept(form, values[i], decoded[i]) && seen++ % stride == 0) probe.values[probe.n++] = values[i];
    int decimals[PROBE], digits[PROBE], too_long = 0;
    count_decimals(&probe, form.kind, decimals, digits);
    for (int i = 0; i < probe.n; i++) too_long += digits[i] > form.digits;
    /* With a fixed number of significant digits, only the small values pay for more decimals. */
    double digit_cost = too_long ? (double)n * DIGIT_COST : n * BIT / 32.0;
    return cheapest_decimals(decimals, probe.n, form.decimals, digit_cost, (double)EXCEPTION_COST * lost / probe.n);
}

#endif
