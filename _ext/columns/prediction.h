/* Predicting a series of integers from its own past and from earlier sensors: PREDICTOR in the format. */
#ifndef ZOOMSVD_COLUMNS_PREDICTION_H
#define ZOOMSVD_COLUMNS_PREDICTION_H

#include "entropy.h"

enum {
    HISTORY = 2,    /* every series has this many zeros before its first value */
    WINDOW = 64,    /* the series that are kept: the current one, and those that may predict it */
    MAX_OTHERS = 3, /* the earlier sensors that the encoder uses for one series */
    MAX_TERMS = 15,
    TERM_BITS = 24,
    FRACTION_BITS = 16, /* of a weight */
    BIAS_SHIFT = 12,    /* the bias is in 16ths */
};

typedef enum { FROM_CONSTANT, FROM_LAST, FROM_TERMS } PredictorKind;
typedef enum { CHANGE, LAST_VALUE, LAST_CHANGE, FEATURES } Feature;

typedef struct {
    int distance; /* how many series back; 0 is the series itself */
    Feature feature;
    int mantissa, exponent; /* of the weight: 11 bits with the sign, and 5 bits */
} Term;

typedef struct {
    PredictorKind kind;
    u64 bias;
    int n_terms;
    Term terms[MAX_TERMS];
} Predictor;

/* The last WINDOW series of full length, in a ring. */
typedef struct {
    u64 *ring;
    int n_rows, count; /* `count` series are complete, and the next is the current one */
} Window;

ZS_INLINE int window_slot(const Window *window, int distance) { return (window->count - distance) % WINDOW; }
ZS_INLINE int window_reach(const Window *window) { return window ? LESSER(window->count, WINDOW - 1) : 0; }

ZS_INLINE u64 *window_series(const Window *window, int distance) {
    return window->ring + (size_t)window_slot(window, distance) * (HISTORY + window->n_rows) + HISTORY;
}

ZS_INLINE u64 weight_of(Term term) { return (u64)term.mantissa << term.exponent; }
ZS_INLINE u64 whole_part(u64 sum) { return (int64_t)sum >> FRACTION_BITS; }

/* Sets sums[i] to the bias and the other sensors' terms, and own[feature] to the weights of the series' own past. */
ZS_VECTORISED void sum_others(const Predictor *predictor, const Window *window, int n, u64 *restrict sums, u64 *own) {
    u64 bias = predictor->bias << BIAS_SHIFT;
    for (int i = 0; i < n; i++) sums[i] = bias;
    own[LAST_VALUE] = own[LAST_CHANGE] = 0;
    for (int t = 0; t < predictor->n_terms; t++) {
        Term term = predictor->terms[t];
        u64 weight = weight_of(term);
        if (term.distance == 0) {
            own[term.feature] += weight;
            continue;
        }
        const u64 *other = window_series(window, term.distance) - (term.feature != CHANGE);
        if (term.feature == LAST_VALUE)
            for (int i = 0; i < n; i++) sums[i] += weight * other[i];
        else
            for (ptrdiff_t i = 0; i < n; i++) sums[i] += weight * (other[i] - other[i - 1]);
    }
}

/* Sets the zigzagged differences of the series from its prediction. */
ZS_VECTORISED void subtract_prediction(const Predictor *predictor, const Window *window, const u64 *x, int n,
                                       u64 *restrict residuals) {
    u64 own[FEATURES], bias = predictor->bias;
    if (predictor->kind == FROM_CONSTANT) {
        for (int i = 0; i < n; i++) residuals[i] = zigzag(x[i] - bias);
    } else if (predictor->kind == FROM_LAST) {
        for (ptrdiff_t i = 0; i < n; i++) residuals[i] = zigzag(x[i] - x[i - 1]);
    } else {
        sum_others(predictor, window, n, residuals, own);
        u64 first = own[LAST_VALUE] + own[LAST_CHANGE], second = -own[LAST_CHANGE];
        for (ptrdiff_t i = 0; i < n; i++)
            residuals[i] = zigzag(x[i] - x[i - 1] - whole_part(residuals[i] + first * x[i - 1] + second * x[i - 2]));
    }
}

/* The inverse. */
ZS_VECTORISED void add_prediction(const Predictor *predictor, const Window *window, const u64 *residuals, int n,
                                  u64 *restrict x) {
    u64 own[FEATURES], bias = predictor->bias, last = 0, before_last = 0;
    if (predictor->kind == FROM_CONSTANT) {
        for (int i = 0; i < n; i++) x[i] = unzigzag(residuals[i]) + bias;
    } else if (predictor->kind == FROM_LAST) {
        for (int i = 0; i < n; i++) x[i] = last += unzigzag(residuals[i]);
    } else {
        sum_others(predictor, window, n, x, own);
        u64 first = own[LAST_VALUE] + own[LAST_CHANGE], second = -own[LAST_CHANGE];
        for (int i = 0; i < n; i++) {
            x[i] = unzigzag(residuals[i]) + last + whole_part(x[i] + second * before_last + first * last);
            before_last = last, last = x[i];
        }
    }
}

static void write_predictor(BitWriter *out, const Predictor *predictor) {
    put_small(out, predictor->kind);
    if (predictor->kind != FROM_LAST) put_number(out, zigzag(predictor->bias));
    if (predictor->kind == FROM_TERMS) put_bits(out, predictor->n_terms, 4);
    for (int t = 0; t < predictor->n_terms; t++) {
        put_bits(out, predictor->terms[t].distance, 6);
        put_bits(out, predictor->terms[t].feature, 2);
        put_bits(out, zigzag(predictor->terms[t].mantissa), 11);
        put_bits(out, predictor->terms[t].exponent, 5);
    }
}

static bool read_predictor(BitReader *in, const Window *window, Predictor *predictor) {
    int kind = get_small(in);
    if (kind > FROM_TERMS) return false;
    predictor->kind = kind;
    predictor->bias = kind == FROM_LAST ? 0 : unzigzag(get_number(in));
    predictor->n_terms = kind == FROM_TERMS ? get_bits(in, 4) : 0;
    for (Term *term = predictor->terms; term < predictor->terms + predictor->n_terms; term++) {
        term->distance = get_bits(in, 6);
        term->feature = get_bits(in, 2);
        term->mantissa = (int)unzigzag(get_bits(in, 11));
        term->exponent = get_bits(in, 5);
        if (term->distance > window_reach(window) || term->feature >= FEATURES) return false;
        if (term->distance == 0 && term->feature == CHANGE) return false;
    }
    return true;
}

#endif
