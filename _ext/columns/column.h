/* One column: VALUES and COLUMN in the format. */
#ifndef ZOOMSVD_COLUMNS_COLUMN_H
#define ZOOMSVD_COLUMNS_COLUMN_H

#include "choosing.h"
#include "states.h"

/* A column is stored as runs if it changes less often than once in this many rows. */
enum { SHORTEST_MEAN_RUN = 8 };

/* Writes n >= 1 values, and sets what they decode to. Needs 10 * n spare. */
static void write_in_form(Writer *out, Context context, Form form, const double *values, int n, double *decoded,
                          u64 *spare) {
    u64 *x = spare, *exceptions = spare + n, *positions = spare + 2 * n;
    int lost = apply_form(form, values, n, x, decoded);
    if (lost && is_decimal(form)) {
        Form finer = form;
        finer.decimals = reconsider_decimals(form, values, decoded, n, lost);
        if (finer.decimals != form.decimals) {
            if (apply_form(finer, values, n, x, decoded) < lost) form = finer; /* large values may no longer fit */
            lost = apply_form(form, values, n, x, decoded);
        }
    }
    for (int i = 0, count = 0; count < lost; i++) {
        if (is_kept(form, values[i], decoded[i])) continue;
        if (values[i] != 0) x[i] = i ? x[i - 1] : 0; /* any would do: the last is cheap, and 0 suits -0.0 */
        decoded[i] = values[i];
        positions[count] = i;
        to_integers((Form){.kind = FLOAT64}, values + i, 1, exceptions + count++);
    }
    write_form(&out->bits, form);
    write_positions(out, positions, lost);
    if (lost) write_integers(out, (Context){0}, exceptions, lost, 0, 0, spare + 2 * n);
    write_integers(out, context, x, n, form.digits, 0, spare + n);
}

static int64_t cost_since(const Writer *out, Writer before) {
    int64_t bits = 8 * (out->bits.next - before.bits.next) + out->bits.n_pending - before.bits.n_pending;
    return bits * BIT + out->symbol_cost - before.symbol_cost;
}

/* Writes them on the tolerance's grid, or without loss if the tolerance is 0 or that proves no larger. */
static void write_values(Writer *out, Context context, const double *values, int n, double tolerance, double *decoded,
                         u64 *spare) {
    Probe probe = {0};
    int64_t lossless_cost;
    take_probe(values, n, &probe);
    Form lossless = choose_lossless(&probe, &lossless_cost), grid = grid_form(tolerance);
    if (grid.step == 0) return write_in_form(out, context, lossless, values, n, decoded, spare);

    Writer before = *out;
    write_in_form(out, context, grid, values, n, decoded, spare);
    bool lossless_may_win = n <= PROBE || lossless_cost <= probe_cost(&probe, grid) * 9 / 8 + probe.n * BIT / 4;
    if (!lossless_may_win) return;
    int64_t grid_cost = cost_since(out, before);
    *out = before;
    write_in_form(out, context, lossless, values, n, decoded, spare);
    if (cost_since(out, before) <= grid_cost) return;
    *out = before;
    write_in_form(out, context, grid, values, n, decoded, spare);
}

/* Reads n >= 1 values. Needs 7 * n spare. */
static bool read_values(Reader *in, Window *window, double *values, int n, u64 *spare) {
    Form form;
    if (!read_form(&in->bits, &form)) return false;
    if (form.kind == ABSENT) {
        for (int i = 0; i < n; i++) values[i] = double_of(ABSENT_BITS);
        return window == NULL;
    }
    u64 *positions = spare;
    int lost = read_positions(in, positions, n);
    if (lost < 0) return false;
    u64 *exceptions = positions + lost, *x = exceptions + lost;
    if (lost && !read_integers(in, NULL, exceptions, lost, 0, x)) return false;
    if (!read_integers(in, window, x, n, 0, x + n)) return false;
    to_values(form, x, n, values);
    for (int i = 0; i < lost; i++) to_values((Form){.kind = FLOAT64}, exceptions + i, 1, values + positions[i]);
    return true;
}

ZS_VECTORISED int count_changes(const double *values, int n) {
    int64_t count = 0;
    for (ptrdiff_t i = 1; i < n; i++) count += bits_of(values[i]) != bits_of(values[i - 1]);
    return count;
}

/* Sets the last row of each run that ends before the column does, and the value of every run. */
ZS_VECTORISED void find_runs(const double *values, int changes, u64 *ends, double *held) {
    held[0] = values[0];
    for (ptrdiff_t i = 0, count = 0; count < changes; i++) {
        if (bits_of(values[i]) == bits_of(values[i + 1])) continue;
        ends[count++] = i;
        held[count] = values[i + 1];
    }
}

ZS_VECTORISED void expand_runs(const u64 *ends, const double *held, int changes, double *restrict values, int n) {
    for (int run = 0, start = 0; run <= changes; run++) {
        int stop = run < changes ? (int)ends[run] + 1 : n;
        for (ptrdiff_t i = start; i < stop; i++) values[i] = held[run];
        start = stop;
    }
}

/* Writes n >= 1 values. Sets `stored`, unless it is NULL, to what they decode to; it may be `values` itself. */
static void write_column(Writer *out, Context context, const double *values, int n, double tolerance, double *stored,
                         u64 *spare) {
    int changes = count_changes(values, n), n_runs = changes + 1;
    bool as_runs = changes <= n / SHORTEST_MEAN_RUN;
    double *decoded = (double *)spare;
    put_short(&out->bits, as_runs, 1);
    if (!as_runs) {
        if (tolerance > 0 && zs_is_state_or_counter(values, n)) tolerance = 0;
        write_values(out, context, values, n, tolerance, decoded, spare + n);
        context.window->count++;
        if (stored) memcpy(stored, decoded, n * sizeof(double));
        return;
    }
    double *held = decoded + n_runs;
    u64 *ends = spare + 2 * n_runs, *rest = ends + n_runs;
    find_runs(values, changes, ends, held);
    write_positions(out, memcpy(rest, ends, changes * sizeof(u64)), changes);
    if (changes == 0 && bits_of(held[0]) == ABSENT_BITS) {
        write_form(&out->bits, (Form){.kind = ABSENT});
        decoded[0] = held[0];
    } else {
        if (tolerance > 0 && zs_is_state_or_counter(held, n_runs)) tolerance = 0;
        write_values(out, (Context){0}, held, n_runs, tolerance, decoded, rest);
    }
    if (stored) expand_runs(ends, decoded, changes, stored, n);
}

/* Reads n >= 1 values. Needs 9 * n spare. */
static bool read_column(Reader *in, Window *window, double *values, int n, u64 *spare) {
    if (!get_short(&in->bits, 1)) {
        bool is_whole = read_values(in, window, values, n, spare);
        window->count++;
        return is_whole;
    }
    u64 *ends = spare;
    int changes = read_positions(in, ends, n - 1);
    if (changes < 0) return false;
    double *held = (double *)(ends + changes);
    if (!read_values(in, NULL, held, changes + 1, ends + 2 * changes + 1)) return false;
    expand_runs(ends, held, changes, values, n);
    return true;
}

#endif
