/* The encoder's search for a predictor, by weighted least squares on a sample of the rows.
 *
 * It looks at the WINDOW series before this one and no further, so its time is linear in the sensors. It uses floating
 * point, so two machines may choose differently; either can decode what the other wrote.
 */
#ifndef ZOOMSVD_COLUMNS_FITTING_H
#define ZOOMSVD_COLUMNS_FITTING_H

#include "prediction.h"

enum {
    SAMPLE = 256,
    FEWEST_TO_FIT = 64, /* rows: in fewer, terms do not earn their bits */
    MAX_CANDIDATES = 1 + 2 + FEATURES * MAX_OTHERS, /* the constant, the series' own past, and the others */
    GRAM_WIDTH = 16,                                /* those and the target, padded to whole vectors */
};

/* A series' features at the sampled rows, less their means. */
typedef struct {
    float features[FEATURES][SAMPLE];
    double means[FEATURES];
} Sample;

/* What a fit may choose from. The first column is all ones, and the one after the last is the target. */
typedef struct {
    int count;
    Term terms[MAX_CANDIDATES];
    const float *columns[MAX_CANDIDATES + 1];
    double means[MAX_CANDIDATES + 1], weights[MAX_CANDIDATES];
} Candidates;

ZS_INLINE float dot(const float *a, const float *b) {
    float sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(16)
    for (int i = 0; i < SAMPLE; i++) sum += a[i] * b[i];
    return sum;
}

ZS_INLINE void multiply(const float *a, const float *b, float *restrict product) {
    for (int i = 0; i < SAMPLE; i++) product[i] = a[i] * b[i];
}

ZS_VECTORISED void take_sample(const u64 *x, int n, Sample *sample) {
    /* Scaling every series alike changes no weight, and keeps the squares of 64-bit integers within a float. */
    const float scale = 0x1p-16f;
    for (int i = 0; i < SAMPLE; i++) {
        const u64 *at = x + (int64_t)i * n / SAMPLE;
        sample->features[CHANGE][i] = scale * (int64_t)(at[0] - at[-1]);
        sample->features[LAST_VALUE][i] = scale * (int64_t)at[-1];
        sample->features[LAST_CHANGE][i] = scale * (int64_t)(at[-1] - at[-2]);
    }
    for (int feature = 0; feature < FEATURES; feature++) {
        float *values = sample->features[feature], mean = 0;
#pragma omp simd reduction(+ : mean) simdlen(16)
        for (int i = 0; i < SAMPLE; i++) mean += values[i] / SAMPLE;
        for (int i = 0; i < SAMPLE; i++) values[i] -= mean;
        sample->means[feature] = mean;
    }
}

static void add_candidates(Candidates *candidates, const Sample *sample, int distance) {
    for (Feature feature = distance ? CHANGE : LAST_VALUE; feature < FEATURES; feature++) {
        candidates->terms[candidates->count] = (Term){distance, feature, 0, 0};
        candidates->columns[candidates->count] = sample->features[feature];
        candidates->means[candidates->count++] = sample->means[feature];
    }
}

/* Rows with large errors count for less, so that a few spikes do not decide the fit. */
ZS_INLINE void weigh_rows(const float *errors, float *restrict importance) {
    float typical = 0x1p-18f;
#pragma omp simd reduction(+ : typical) simdlen(16)
    for (int i = 0; i < SAMPLE; i++) typical += fabsf(errors[i]) / SAMPLE;
    for (int i = 0; i < SAMPLE; i++) importance[i] = typical / (typical + fabsf(errors[i]));
}

/* Whether a term that explains this share of the squared error saves more bits than it costs, and not by chance. */
static bool is_worth_a_term(double share, int n) { return share > 1.4 * TERM_BITS / n + 2.0 / SAMPLE; }

/* The sweep operator: takes a candidate into the regression, or out again if it is in. */
ZS_INLINE void sweep(double gram[][GRAM_WIDTH], int size, int pivot) {
    double row[GRAM_WIDTH], keeps[GRAM_WIDTH], inverse = 1 / gram[pivot][pivot];
    for (int k = 0; k < GRAM_WIDTH; k++) row[k] = gram[pivot][k] * inverse, keeps[k] = 1;
    row[pivot] = inverse, keeps[pivot] = 0;
    for (int j = 0; j < size; j++) {
        double multiple = gram[j][pivot];
#pragma omp simd
        for (int k = 0; k < GRAM_WIDTH; k++) gram[j][k] = gram[j][k] * keeps[k] - multiple * row[k];
    }
    memcpy(gram[pivot], row, sizeof row);
}

/* Takes all candidates, and then drops the least useful while it does not pay. Adding them one by one would miss terms
 * that help only together, such as the last values of two sensors of one quantity. Sets the weights and the errors.
 */
ZS_VECTORISED void regress(Candidates *candidates, const float *target, const float *importance, int n, float *errors) {
    int count = candidates->count;
    double gram[MAX_CANDIDATES + 1][GRAM_WIDTH] = {{0}}, initial[MAX_CANDIDATES + 1];
    bool taken[MAX_CANDIDATES] = {false};
    float weighted[SAMPLE];
    candidates->columns[count] = target;
    for (int j = 0; j <= count; j++) {
        multiply(candidates->columns[j], importance, weighted);
        for (int k = 0; k <= j; k++) gram[j][k] = gram[k][j] = dot(weighted, candidates->columns[k]);
        initial[j] = gram[j][j];
    }
    for (int j = 0; j < count; j++) {
        taken[j] = gram[j][j] > 1e-5 * initial[j]; /* or else all that it adds is rounding error */
        if (taken[j]) sweep(gram, count + 1, j);
    }
    while (true) {
        int weakest = 0; /* the constant always stays */
        double least = INFINITY, unexplained = fabs(gram[count][count]) + 1e-6 * initial[count] + 1e-30;
        for (int j = 1; j < count; j++) {
            double explained = taken[j] ? gram[j][count] * gram[j][count] / gram[j][j] : INFINITY;
            if (explained < least) least = explained, weakest = j;
        }
        if (!weakest || is_worth_a_term(least / unexplained, n)) break;
        sweep(gram, count + 1, weakest);
        taken[weakest] = false;
    }
    memcpy(errors, target, SAMPLE * sizeof(float));
    for (int j = 0; j < count; j++) {
        float weight = candidates->weights[j] = taken[j] ? gram[j][count] : 0;
        for (int i = 0; taken[j] && i < SAMPLE; i++) errors[i] -= weight * candidates->columns[j][i];
    }
}

/* Adds the earlier series whose changes best explain the errors, one after another. Overwrites the errors. */
ZS_VECTORISED void add_others(Candidates *candidates, const Window *window, const Sample *samples,
                              const float *importance, float *errors) {
    int reach = window_reach(window);
    float squares[WINDOW], weighted[SAMPLE];
    for (int distance = 1; distance <= reach; distance++) {
        const float *changes = samples[window_slot(window, distance)].features[CHANGE];
        multiply(changes, importance, weighted);
        squares[distance] = dot(changes, weighted);
    }
    for (int round = 0; round < MAX_OTHERS; round++) {
        int best = 0;
        float most = 0, slope = 0;
        multiply(errors, importance, weighted);
        for (int distance = 1; distance <= reach; distance++) {
            if (squares[distance] == 0) continue;
            float product = dot(weighted, samples[window_slot(window, distance)].features[CHANGE]);
            float its_slope = product / squares[distance];
            if (product * its_slope > most) most = product * its_slope, slope = its_slope, best = distance;
        }
        /* Its other features may explain more, so the bar is lower than in the regression. */
        if (!best || !is_worth_a_term(3 * most / dot(weighted, errors), window->n_rows)) return;
        const Sample *other = &samples[window_slot(window, best)];
        add_candidates(candidates, other, best);
        squares[best] = 0;
        for (int i = 0; i < SAMPLE; i++) errors[i] -= slope * other->features[CHANGE][i];
    }
}

/* The nearest weight that the format has; 0 if it is out of range or NaN. */
static Term with_weight(Term term, double weight) {
    double scaled = fabs(weight) < 0x1p24 ? weight * (1 << FRACTION_BITS) : 0;
    term.exponent = GREATER(bit_length((u64)(fabs(scaled) * 1.001 + 1)) - 10, 0);
    term.mantissa = (int)lrint(scaled / ((u64)1 << term.exponent));
    return term;
}

/* Fits the current series, whose sample is `own`. Without a window, only its own past is used. */
ZS_VECTORISED void fit_terms(const Sample *own, const Window *window, const Sample *samples, int n,
                             Predictor *predictor) {
    float ones[SAMPLE], importance[SAMPLE], errors[SAMPLE];
    const float *target = own->features[CHANGE];
    for (int i = 0; i < SAMPLE; i++) ones[i] = 1, errors[i] = fabsf(target[i]) + fabsf(own->features[LAST_CHANGE][i]);
    Candidates candidates = {.count = 1, .columns = {ones}};
    add_candidates(&candidates, own, 0);
    weigh_rows(errors, importance);
    regress(&candidates, target, importance, n, errors);
    weigh_rows(errors, importance);
    if (window) add_others(&candidates, window, samples, importance, errors);
    weigh_rows(errors, importance);
    regress(&candidates, target, importance, n, errors);

    double bias = own->means[CHANGE] + candidates.weights[0];
    *predictor = (Predictor){.kind = FROM_TERMS};
    for (int j = 1; j < candidates.count; j++) {
        Term term = with_weight(candidates.terms[j], candidates.weights[j]);
        if (term.mantissa) predictor->terms[predictor->n_terms++] = term;
        bias -= candidates.means[j] * (int64_t)weight_of(term) / (1 << FRACTION_BITS);
    }
    bias = bias * 0x1p16 + 0.5; /* undoes the sample's scale; the half makes whole_part() round to the nearest */
    predictor->bias = fabs(bias) < 0x1p46 ? llrint(bias * (1 << (FRACTION_BITS - BIAS_SHIFT))) : 0;
}

/* The median of a few values from all over the series. */
static u64 typical_value(const u64 *x, int n) {
    enum { FEW = 15 };
    int64_t few[FEW], median = 0;
    for (int i = 0; i < FEW; i++) few[i] = x[(int64_t)i * n / FEW];
    for (int i = 0; i < FEW; i++) {
        int below = 0, at_most = 0;
        for (int j = 0; j < FEW; j++) below += few[j] < few[i], at_most += few[j] <= few[i];
        if (below <= FEW / 2 && at_most > FEW / 2) median = few[i];
    }
    return median;
}

#endif
