/* Signed integers: SERIES and INTEGERS in the format. */
#ifndef ZOOMSVD_COLUMNS_INTEGERS_H
#define ZOOMSVD_COLUMNS_INTEGERS_H

#include "dictionary.h"
#include "digits.h"
#include "fitting.h"

typedef enum { AS_SERIES, AS_RANKS, AS_HEADS_AND_TAILS } Layout;

/* The steps between a dictionary's entries may have a dictionary too: scaled and rounded readings have few. */
enum { MAX_NESTING = 2, FEWEST_FOR_DICTIONARY = 16 };

/* Changes that cost less than this on average gain nothing from another layout. */
enum { SMALL_CHANGE = 4 * BIT };

/* Where a series of full length is kept for later sensors. Any other series has neither. */
typedef struct {
    Window *window;
    Sample *samples; /* the encoder's, one for each slot of the window */
} Context;

/* The greatest common divisor of the differences, or 1 if they are all 0 or it is too large to divide by. */
static u64 common_factor(const u64 *x, int n) {
    u64 factor = 0;
    for (ptrdiff_t i = 1; i < n && factor != 1; i++) {
        if (x[i] == x[i - 1]) continue;
        u64 difference = x[i] - x[0], size = difference >> 63 ? -difference : difference;
        if (factor == 0) factor = size;
        for (u64 rest; size && (rest = size % factor);) size = factor, factor = rest;
    }
    return factor == 0 || factor >> 63 ? 1 : factor;
}

/* What the changes from one integer to the next would cost, once divided by `factor`. */
ZS_VECTORISED Tally tally_changes(const u64 *x, int n, u64 factor) {
    int64_t cost = 0, non_zeros = 0;
    for (ptrdiff_t i = 1; i < n; i++) cost += rough_cost(zigzag(x[i] - x[i - 1])), non_zeros += x[i] != x[i - 1];
    return (Tally){cost - non_zeros * (rough_cost(factor) - rough_cost(1)), non_zeros};
}

/* Whether many changes are the least possible. The integers then leave few holes for a dictionary to close. */
ZS_VECTORISED bool moves_in_single_steps(const u64 *x, int n, u64 factor, Tally changes) {
    int64_t count = 0;
    for (ptrdiff_t i = 1; i < n; i++) count += (x[i] - x[i - 1] == factor) | (x[i - 1] - x[i] == factor);
    return count > changes.non_zeros / 32;
}

ZS_VECTORISED void rebase(const u64 *x, int n, u64 factor, u64 *restrict series) {
    series[-2] = series[-1] = 0;
    for (int i = 0; i < n; i++) series[i] = x[i] - x[0];
    if (factor & (factor - 1))
        for (int i = 0; i < n; i++) series[i] = (int64_t)series[i] / (int64_t)factor;
    else if (factor > 1)
        for (int i = 0; i < n; i++) series[i] = (int64_t)series[i] >> __builtin_ctzll(factor);
}

/* Writes n >= 1 integers with the cheapest of three predictors. Needs 3 * n + HISTORY spare. */
static void write_series(Writer *out, Context context, const u64 *x, int n, u64 factor, u64 *spare) {
    put_number(&out->bits, zigzag(x[0]));
    if (n == 1) return;
    put_number(&out->bits, factor - 1);
    u64 *residuals = spare, *trial = spare + n;
    u64 *series = context.window ? window_series(context.window, 0) : spare + 2 * n + HISTORY;
    rebase(x, n, factor, series);

    Predictor predictors[3] = {{.kind = FROM_LAST}, {.kind = FROM_CONSTANT, .bias = typical_value(series, n)}};
    if (n >= FEWEST_TO_FIT) {
        Sample alone, *own = context.window ? &context.samples[window_slot(context.window, 0)] : &alone;
        take_sample(series, n, own);
        fit_terms(own, context.window, context.samples, n, &predictors[2]);
    }
    const Predictor *best = NULL;
    Tally best_tally = {0};
    int64_t least = INT64_MAX;
    for (const Predictor *predictor = predictors; predictor < predictors + 2 + (n >= FEWEST_TO_FIT); predictor++) {
        subtract_prediction(predictor, context.window, series, n, trial);
        Tally tally = tally_numbers(trial, n);
        int64_t cost = tally.cost + BIT * (TERM_BITS * predictor->n_terms + bit_length(zigzag(predictor->bias)));
        if (cost >= least) continue;
        u64 *beaten = residuals;
        least = cost, best = predictor, best_tally = tally, residuals = trial, trial = beaten;
    }
    write_predictor(&out->bits, best);
    write_residuals(out, residuals, n, best_tally, trial);
}

ZS_VECTORISED void undo_rebase(const u64 *series, int n, u64 first, u64 factor, u64 *restrict x) {
    for (int i = 0; i < n; i++) x[i] = first + factor * series[i];
}

/* Needs 2 * n spare. */
static bool read_series(Reader *in, Window *window, u64 *x, int n, u64 *spare) {
    u64 first = x[0] = unzigzag(get_number(&in->bits));
    if (n == 1) return true;
    u64 factor = get_number(&in->bits) + 1, *series = window ? window_series(window, 0) : spare + HISTORY;
    Predictor predictor;
    if (!read_predictor(&in->bits, window, &predictor) || !read_residuals(in, x, n, spare)) return false;
    series[-2] = series[-1] = 0;
    add_prediction(&predictor, window, x, n, series);
    undo_rebase(series, n, first, factor, x);
    return true;
}

/* About what ranks and their entries save, against the changes of the integers themselves. */
static int64_t dictionary_saving(Tally changes, u64 factor, const u64 *entries, int count, const u64 *ranks, int n) {
    /* The steps between entries come to a little less than their rough cost, and have a header of their own. */
    int64_t entries_cost = tally_changes(entries, count, factor).cost * 4 / 5 + 40 * BIT;
    return changes.cost - tally_changes(ranks, n, 1).cost - entries_cost;
}

/* Writes n >= 1 integers in the layout that looks smallest. Needs 8 * n spare, and a little more.
 * If `digits` is not 0, they are under 2^50 and may have no more significant digits than that.
 */
static void write_integers(Writer *out, Context context, const u64 *x, int n, int digits, int nesting, u64 *spare) {
    u64 factor = common_factor(x, n);
    Tally changes = tally_changes(x, n, factor);
    bool has_large_changes = n >= FEWEST_FOR_DICTIONARY && changes.cost > changes.non_zeros * (int64_t)SMALL_CHANGE;

    Split split = {digits, 0};
    int64_t split_saving = digits && has_large_changes && factor == 1 ? choose_cut(&split, x, n) : 0;
    u64 *ranks = spare, *entries = spare + n, *rest = entries + n / 2;
    bool may_have_holes = has_large_changes && (nesting || !moves_in_single_steps(x, n, factor, changes));
    int count = may_have_holes && nesting < MAX_NESTING ? build_dictionary(x, n, entries, ranks, rest) : 0;
    if (count > 1 && dictionary_saving(changes, factor, entries, count, ranks, n) > split_saving) {
        put_small(&out->bits, AS_RANKS);
        put_small(&out->bits, count - 2);
        put_number(&out->bits, zigzag(entries[0]));
        for (ptrdiff_t i = 0; i < count - 1; i++) entries[i] = entries[i + 1] - entries[i];
        write_integers(out, (Context){0}, entries, count - 1, 0, nesting + 1, rest);
        write_series(out, context, ranks, n, 1, rest);
        return;
    }
    u64 *heads = spare, *tails = spare + n, *counts = spare + 2 * n;
    if (split.cut && split_digits(split, x, n, heads, tails, counts)) {
        put_small(&out->bits, AS_HEADS_AND_TAILS);
        put_bits(&out->bits, split.digits, 4);
        put_bits(&out->bits, split.cut, 3);
        write_series(out, context, heads, n, 1, spare + 3 * n);
        write_tails(&out->bits, tails, counts, n);
        return;
    }
    put_small(&out->bits, AS_SERIES);
    write_series(out, context, x, n, factor, spare);
}

static bool read_integers(Reader *in, Window *window, u64 *x, int n, int nesting, u64 *spare);

static bool read_ranks(Reader *in, Window *window, u64 *x, int n, int nesting, u64 *spare) {
    int steps = get_small(&in->bits);
    if (steps > n - 2 || nesting == MAX_NESTING) return false;
    u64 count = steps + 2, *entries = spare;
    entries[0] = unzigzag(get_number(&in->bits));
    if (!read_integers(in, NULL, entries + 1, count - 1, nesting + 1, spare + count)) return false;
    for (u64 i = 1; i < count; i++) entries[i] += entries[i - 1];
    if (!read_series(in, window, x, n, spare + count)) return false;
    for (int i = 0; i < n; i++) {
        if (x[i] >= count) return false;
        x[i] = entries[x[i]];
    }
    return true;
}

/* Reads n >= 1 integers. Needs (2 + MAX_NESTING) * n spare. */
static bool read_integers(Reader *in, Window *window, u64 *x, int n, int nesting, u64 *spare) {
    int layout = get_small(&in->bits);
    if (layout == AS_SERIES) return read_series(in, window, x, n, spare);
    if (layout == AS_RANKS) return read_ranks(in, window, x, n, nesting, spare);
    if (layout != AS_HEADS_AND_TAILS) return false;
    Split split;
    split.digits = get_bits(&in->bits, 4);
    split.cut = get_bits(&in->bits, 3);
    if (split.cut > split.digits || !read_series(in, window, x, n, spare)) return false;
    read_tails(&in->bits, split, x, n, spare);
    return true;
}

#endif
