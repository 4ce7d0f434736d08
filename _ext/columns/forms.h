/* How a float64 becomes an integer and comes back: FORM in the format. */
#ifndef ZOOMSVD_COLUMNS_FORMS_H
#define ZOOMSVD_COLUMNS_FORMS_H

#include "digits.h"

typedef enum { DECIMAL, GRID, ABSENT, DECIMAL_AS_FLOAT32, FLOAT32, FLOAT64, DECIMAL_PRODUCT, FORM_KINDS } FormKind;

typedef struct {
    FormKind kind;
    int decimals;
    double step;      /* of a grid */
    double tolerance; /* the encoder's: 0 unless it is a grid */
    int digits;       /* the encoder's: the significant digits that the values seem to have, or 0 */
} Form;

enum { STEP_BITS = 24, STEP_SHIFT = 63 - STEP_BITS };
#define ABSENT_BITS 0x7ff8000000000000u /* numpy's NaN */

/* Below this, an integer times a step, divided by the step, rounds to the same integer. */
#define MAX_INTEGER 0x1p50

ZS_INLINE bool is_decimal(Form form) {
    return form.kind == DECIMAL || form.kind == DECIMAL_AS_FLOAT32 || form.kind == DECIMAL_PRODUCT;
}

/* Its step is twice the tolerance, rounded down to 14 significant bits. Multiples of such a step are exact, so rounding
 * seldom pushes a reading halfway between two of them out of the tolerance. A tiny tolerance gives a step of 0.
 */
static Form grid_form(double tolerance) {
    double step = double_of(bits_of(2 * LESSER(tolerance, 0x1p1000)) >> STEP_SHIFT << STEP_SHIFT);
    return (Form){.kind = GRID, .step = step, .tolerance = tolerance};
}

/* The nearest integer, or 0 if it is too large or NaN. */
ZS_INLINE u64 integer_or_zero(double value) { return nearest_integer(value) & -(u64)(fabs(value) < MAX_INTEGER); }

/* A value that the form cannot hold gets some integer; is_kept() tells which those are. */
ZS_VECTORISED void to_integers(Form form, const double *values, int n, u64 *restrict x) {
    if (form.kind == GRID) {
        for (int i = 0; i < n; i++) x[i] = integer_or_zero(values[i] / form.step);
    } else if (is_decimal(form)) {
        double scale = POWERS_OF_TEN[form.decimals];
        for (int i = 0; i < n; i++) x[i] = integer_or_zero(values[i] * scale);
    } else if (form.kind == FLOAT32) { /* processors differ in how they convert a NaN, so it is never kept */
        for (int i = 0; i < n; i++) {
            uint32_t bits = bits_of_float((float)values[i]);
            x[i] = bits << 1 > 0xff000000 ? 0 : bits << 1 | bits >> 31;
        }
    } else { /* with the sign last, values of one size are close together */
        for (int i = 0; i < n; i++) x[i] = bits_of(values[i]) << 1 | bits_of(values[i]) >> 63;
    }
}

/* These operations are correctly rounded, and none can be fused with another, so every machine gets the same bits. */
ZS_VECTORISED void to_values(Form form, const u64 *x, int n, double *restrict values) {
    double scale = POWERS_OF_TEN[form.decimals];
    if (form.kind == GRID)
        for (int i = 0; i < n; i++) values[i] = from_signed(x[i]) * form.step;
    else if (form.kind == DECIMAL)
        for (int i = 0; i < n; i++) values[i] = from_signed(x[i]) / scale;
    else if (form.kind == DECIMAL_AS_FLOAT32)
        for (int i = 0; i < n; i++) values[i] = (float)(from_signed(x[i]) / scale);
    else if (form.kind == DECIMAL_PRODUCT) /* as a gateway scales a register: 3 * 0.1 is not 3 / 10 */
        for (int i = 0; i < n; i++) values[i] = from_signed(x[i]) * (1 / scale);
    else if (form.kind == FLOAT32)
        for (int i = 0; i < n; i++) values[i] = float_of((uint32_t)x[i] >> 1 | (uint32_t)x[i] << 31);
    else
        for (int i = 0; i < n; i++) values[i] = double_of(x[i] >> 1 | x[i] << 63);
}

ZS_INLINE bool is_kept(Form form, double value, double decoded) {
    return form.kind == GRID ? fabs(decoded - value) <= form.tolerance : bits_of(decoded) == bits_of(value);
}

/* Sets the integers and what they decode to. Returns how many values that does not keep. */
ZS_VECTORISED int apply_form(Form form, const double *values, int n, u64 *x, double *decoded) {
    to_integers(form, values, n, x);
    to_values(form, x, n, decoded);
    int64_t lost = 0;
    for (int i = 0; i < n; i++) lost += !is_kept(form, values[i], decoded[i]);
    return lost;
}

static void write_form(BitWriter *out, Form form) {
    put_small(out, form.kind);
    if (form.kind == GRID) put_bits(out, bits_of(form.step) >> STEP_SHIFT, STEP_BITS);
    if (is_decimal(form)) put_small(out, form.decimals);
}

static bool read_form(BitReader *in, Form *form) {
    *form = (Form){.kind = get_small(in)};
    if (form->kind == GRID) form->step = double_of(get_bits(in, STEP_BITS) << STEP_SHIFT);
    if (is_decimal(*form)) form->decimals = get_small(in);
    return form->kind < FORM_KINDS && form->decimals <= MAX_DECIMALS;
}

#endif
