/* Encodes seeded matrices of awkward columns, checks what comes back, and then decodes damaged copies of the bytes.
 *
 *   fuzz_columns SEEDS [FIRST_SEED]
 *
 * It prints a checksum of the rANS tables, and how many damaged copies were refused and how many gave a matrix.
 */
#include <stdio.h>

#define ZOOMSVD_CHECKED 1
#include "matrix.h"

static u64 seed, state;

#define REQUIRE(condition) \
    if (!(condition)) fprintf(stderr, "seed %llu: not %s\n", (unsigned long long)seed, #condition), exit(1)

static u64 next_random(void) {
    u64 z = state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 32) * 0xd6e8feb86659fd93;
    z = (z ^ z >> 32) * 0xd6e8feb86659fd93;
    return z ^ z >> 32;
}

static int below(int limit) { return next_random() % limit; }
static double noise(void) { return (int64_t)next_random() * 0x1p-63; }

static double odd_value(void) {
    static const double odd[] = {0.0, -0.0, NAN, INFINITY, -INFINITY, 0x1p-1074, 0x1.fffffffffffffp1023, 9999, 0x1p50};
    return below(2) ? odd[below(sizeof odd / sizeof *odd)] : double_of(next_random());
}

/* A signal, which may follow an earlier column, is rounded in one of many ways, held, and sprinkled with odd values. */
static void make_column(double *values, int n, const double *earlier) {
    double scale = below(4) ? pow(10, below(12) - 4) : ldexp(1, below(2090) - 1070), level = 0;
    double memory = below(3) * 0.49, offset = below(2) * 100, unit = pow(10, below(8)), share = below(3) - 1;
    int rounding = below(10), hold = below(3) ? 1 : 1 + below(30), odd_one_in = below(3) ? 0 : 1 + below(100);
    int digits = 1 + below(9), n_states = 1 + below(n);
    for (int i = 0; i < n; i++) {
        level = memory * level + noise();
        double value = (level + offset) * scale + (earlier && share ? share * earlier[i] : 0);
        char text[40];
        if (rounding == 0) value = rint(value * unit) / unit;
        if (rounding == 1) value = (float)(rint(value * unit) / unit);
        if (rounding == 2) value = (float)value;
        if (rounding == 3) snprintf(text, sizeof text, "%.*g", digits, value), value = atof(text);
        if (rounding == 4) value = rint(rint(level * 40) / 81 * 1e6) / 1e6;
        if (rounding == 5) value = double_of((u64)below(n_states) * 0x9e3779b97f4a7c15);
        if (rounding == 6) value = i ? values[i - 1] + below(digits) : rint(scale);
        if (rounding == 7) value = below(10) ? 0 : rint(value);
        if (rounding == 8) value = rint(value * unit) * (1 / unit);
        if (odd_one_in && below(odd_one_in) == 0) value = odd_value();
        values[i] = i && below(hold) ? values[i - 1] : value;
    }
    for (int i = 0, is_absent = below(30) == 0; is_absent && i < n; i++) values[i] = NAN;
}

/* Decodes a damaged copy, in memory of exactly its size so that the sanitizer sees any read beyond it. */
static ZsOutcome decode_damaged(const uint8_t *bytes, size_t size, int n_rows, int n_sensors) {
    if (below(10) == 0) size = below(size + 1);
    if (below(10) == 0) n_rows = 1 + below(2 * n_rows), n_sensors += below(2);
    uint8_t *copy = memcpy(malloc(size), bytes, size);
    for (int edits = 1 + below(3); size && edits--;) {
        size_t at = below(below(2) ? size : LESSER(size, 40)), how = below(8);
        if (how == 0) memset(copy + at, -below(2), LESSER(size - at, 9));
        else if (how == 1) while (at < size) copy[at++] = next_random() & next_random();
        else copy[at] ^= 1 << below(8);
    }
    double *values = malloc(sizeof(double) * n_rows * n_sensors);
    ZsOutcome outcome = zs_decode_columns(copy, size, values, n_rows, n_rows, n_sensors);
    free(values), free(copy);
    return outcome;
}

static void check_seed(int *outcomes) {
    int n_rows = 1 + below(below(3) ? 150 : 1200), n_sensors = 1 + below(below(20) ? 4 : 2 * WINDOW);
    size_t n = (size_t)n_rows * n_sensors, size;
    double *values = malloc(8 * n), *stored = malloc(8 * n), *decoded = malloc(8 * n), tolerances[2 * WINDOW];
    for (int j = 0; j < n_sensors; j++) {
        make_column(values + j * n_rows, n_rows, j ? values + below(j) * n_rows : NULL);
        tolerances[j] = below(2) ? 0 : below(4) ? pow(10, below(8) - 5) / 2 : ldexp(1, below(2098) - 1074);
    }
    uint8_t *bytes = zs_encode_columns(values, n_rows, n_rows, n_sensors, tolerances, stored, n_rows, &size);
    REQUIRE(zs_decode_columns(bytes, size, decoded, n_rows, n_rows, n_sensors) == ZS_DONE);
    REQUIRE(memcmp(decoded, stored, 8 * n) == 0);
    for (size_t i = 0; i < n; i++) {
        double tolerance = tolerances[i / n_rows];
        REQUIRE(bits_of(decoded[i]) == bits_of(values[i]) || (tolerance && fabs(decoded[i] - values[i]) <= tolerance));
    }
    for (int round = 0; round < 20; round++) outcomes[decode_damaged(bytes, size, n_rows, n_sensors)]++;
    free(bytes), free(values), free(stored), free(decoded);
}

int main(int argc, char **argv) {
    zs_build_tables();
    uint32_t checksum = 0;
    for (size_t i = 0; i < sizeof symbols / sizeof *symbols; i++) checksum = checksum * 1000003 + symbols[i].frequency;
    int outcomes[3] = {0};
    u64 first = argc > 2 ? atoll(argv[2]) : 0;
    for (seed = first; seed < first + atoll(argv[1]); seed++) {
        state = seed << 32;
        check_seed(outcomes);
    }
    printf("%08x %d %d\n", checksum, outcomes[ZS_DAMAGED], outcomes[ZS_DONE]);
}
