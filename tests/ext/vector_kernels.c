/* Runs the vectorised loops over rows in _ext/kernels/c beside plain ones, for test_vector_kernels.py.
 *
 * Each array is allocated at exactly its promised size, so that AddressSanitizer sees any access past it.
 *     vector_kernels ROUNDS
 */
#include <stdio.h>

#include "quantising.h"
#include "quiet_loops.h"
#include "scoring_loops.h"
#include "skinny.h"
#include "transposing.h"

#define EACH(i, n) for (int i = 0; i < (n); i++)
#define EXPECT(condition) ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))
#define NEAR(a, b) EXPECT(fabs((a) - (b)) < 1e-10)

static void *allocated[48];
static int n_allocated;

static void *allocate(size_t size) { return allocated[n_allocated++] = calloc(size, 1); }

static int below(int limit) { return rand() % limit; }

/* Random numbers between -1 and 1. Only the last column has no padding after it. */
static double *matrix(int rows, int columns, int stride) {
    int size = columns ? (columns - 1) * stride + rows : 0;
    double *x = allocate(size * sizeof(double));
    EACH(i, size) x[i] = 2.0 * rand() / RAND_MAX - 1;
    return x;
}

static double *vector(int n) { return matrix(n, 1, n); }

static double *copy(const double *x, int n) { return memcpy(vector(n), x, n * sizeof(double)); }

static void check_products(int rows) {
    int inner = 1 + below(rows > 100 ? 9 : 64), columns = 1 + below(13), stride = rows + below(3), adds = below(2);
    int down = below(2) ? 1 : columns, across = down == 1 ? inner : 1;
    double *a = matrix(rows, inner, stride), *b = vector(inner * columns), *add = matrix(rows, columns, stride);
    double *out = matrix(rows, columns, stride), *gram = vector(inner * inner), *turned = vector(rows * inner);
    zs_skinny_product(a, stride, rows, inner, b, down, across, columns, adds ? add : NULL, stride, out, stride);
    EACH(i, rows) EACH(j, columns) {
        double sum = adds ? add[j * stride + i] : 0;
        EACH(t, inner) sum += a[t * stride + i] * b[t * down + j * across];
        NEAR(out[j * stride + i], sum);
    }
    int is_trapezoid = rows <= inner && below(2);
    if (is_trapezoid) EACH(j, inner) EACH(t, rows) a[j * stride + t] *= t <= j;
    EACH(i, inner * inner) gram[i] = i;
    zs_skinny_add_gram(a, stride, rows, inner, is_trapezoid, gram, inner);
    EACH(j, inner) EACH(i, j + 1) {
        double sum = j * inner + i;
        EACH(t, rows) sum += a[i * stride + t] * a[j * stride + t];
        NEAR(gram[j * inner + i], sum);
    }
    zs_transpose(a, stride, inner, rows, turned, inner);
    EACH(i, rows) EACH(j, inner) EXPECT(turned[i * inner + j] == a[j * stride + i]);
}

static void check_column_loops(int n) {
    double *x = vector(n), *out = vector(n), low, high, sum = 0, squares = 0, least = x[0], most = x[0];
    int beyond = 0;
    EACH(i, n) {
        sum += x[i], squares += x[i] * x[i], beyond += fabs(x[i]) > 0.5;
        least = fmin(least, x[i]), most = fmax(most, x[i]);
    }
    EXPECT(zs_count_beyond(x, n, 0.5) == beyond);
    NEAR(zs_mean_and_extent(x, n, &low, &high), sum / n);
    EXPECT(low == least && high == most);
    double *tally = copy((double[]){1, 2, INFINITY, -INFINITY}, 4);
    zs_tally(x, n, 2, tally);
    NEAR(tally[0], 1 + 2 * sum), NEAR(tally[1], 2 + 4 * squares), EXPECT(tally[2] == 2 * least && tally[3] == 2 * most);
    zs_subtract(x, n, 7, out);
    EACH(i, n) EXPECT(out[i] == x[i] - 7);
    zs_round(out, n);
    EACH(i, n) EXPECT(out[i] == rint(x[i] - 7));
}

static void check_scoring_loops(int n) {
    double *x = vector(n + 4) + 4, *z = copy(x, n), *before = vector(n), *sums = copy(before, n);
    int64_t gaps = zs_standardise(z, n, 0.1, 3, 2, 0.9);
    EACH(i, n) {
        gaps -= fabs(x[i]) > 0.9;
        EXPECT(fabs(x[i]) > 0.9 ? isnan(z[i]) : z[i] == fmax(fmin((x[i] - 0.1) * 3, 2), -2));
    }
    EXPECT(gaps == 0);
    zs_add_squares(x, n, sums), zs_scale(sums, n, x), zs_add_moving_squares(x, n, 3, sums);
    EACH(i, n) {
        double moving = x[i - 4] + x[i - 3] + x[i - 2] + x[i - 1] + x[i];
        NEAR(sums[i], (before[i] + x[i] * x[i]) * x[i] + 3 * moving * moving);
    }
}

static void check_packing(int rows) {
    int columns = 1 + below(20), bits = below(2) ? 9 : 46;
    double *tile = vector(rows * columns), *out = vector(ZS_TILE * columns);
    EACH(j, columns) {
        int own_bits = below(bits + 1);
        EACH(i, rows) tile[j * rows + i] = rint(ldexp(tile[j * rows + i], own_bits));
    }
    uint8_t *room = allocate(columns * ZS_GROUP_BYTES + 8);
    int size = zs_pack_tile(tile, rows, columns, rows, room) - room, cut = below(size);
    uint8_t *whole = memcpy(allocate(size), room, size), *part = memcpy(allocate(cut), room, cut);
    EXPECT(zs_unpack_tile(whole, whole + size, rows, columns, NULL, 0) == whole + size);
    EXPECT(zs_unpack_tile(whole, whole + size, rows, columns, out, ZS_TILE) == whole + size);
    EACH(j, columns) EACH(i, rows) EXPECT(out[j * ZS_TILE + i] == tile[j * rows + i]);
    EXPECT(zs_unpack_tile(part, part + cut, rows, columns, out, ZS_TILE) == NULL);
    EACH(damaged, 8) { /* these may unpack to anything, but must stay within their bytes */
        whole[below(size)] = below(256);
        const uint8_t *next = zs_unpack_tile(whole, whole + size, rows, columns, out, ZS_TILE);
        EXPECT(next == NULL || next <= whole + size);
    }
}

#include "small_kernels.h"

static void check_quiet_loops(int length) {
    double *x = vector(ZS_PARTS * length), *means = vector(ZS_PARTS), *variances = vector(ZS_PARTS), distance = 0;
    zs_part_moments(x, length, 2, means, variances);
    EACH(part, ZS_PARTS) {
        double mean = 0, variance = 0;
        EACH(i, length) mean += 2 * x[part * length + i] / length;
        EACH(i, length) variance += pow(2 * x[part * length + i] - mean, 2) / length;
        NEAR(means[part], mean), NEAR(variances[part], variance);
    }
    EACH(i, length) distance += pow(x[i] - x[length + i], 2);
    NEAR(zs_squared_distance(x, x + length, length), distance);
}

static void check_quantising(int rows) {
    int width = 1 + below(9), rank = below(8);
    double *x = vector(rows * width), *residual = vector(rows * width), *per_step = vector(width);
    double *units = vector(width), *scores = vector(ZS_TILE * rank), size = 1 << below(10);
    float *axes = allocate(4 * width * rank), *loadings = allocate(4 * width * rank);
    EACH(i, width * rank) axes[i] = below(201) / 100.0 - 1, loadings[i] = below(201) - 100;
    EACH(j, width) per_step[j] *= size, units[j] /= size;
    ZsQuantiser how = {width, rank, per_step, units, axes, loadings, allocate(4 * ZS_TILE * (width + rank))};
    uint8_t *room = allocate(rank * ZS_GROUP_BYTES + 8);
    uint8_t *end = zs_quantise_tile(&how, x, rows, rows, residual, rows, room);
    EXPECT(zs_unpack_tile(room, end, rows, rank, scores, ZS_TILE) == end);
    EACH(i, rows) EACH(k, rank) {
        double exact = 0;
        EACH(j, width) exact += x[j * rows + i] * per_step[j] * axes[k * width + j];
        EXPECT(fabs(scores[k * ZS_TILE + i] - exact) < 0.51);
    }
    EACH(i, rows) EACH(j, width) {
        double stored = 0;
        EACH(k, rank) stored += scores[k * ZS_TILE + i] * loadings[j * rank + k];
        NEAR(residual[j * rows + i], x[j * rows + i] - units[j] * stored);
    }
}

int main(int argc, char **argv) {
    EACH(round, atoi(argv[1])) {
        /* Every remainder of a register block, and now and then a length near the end of a chunk of the Gram matrix. */
        check_products(round % 8 ? round % 83 : 512 * (1 + below(2)) - 9 + below(19));
        check_column_loops(1 + round % 83);
        check_scoring_loops(1 + round % 64);
        check_packing(round % 3 ? ZS_TILE : 1 + below(ZS_TILE));
        check_small_kernels(round);
        check_quiet_loops(1 + round % 13);
        check_quantising(round % 3 ? ZS_TILE : 1 + below(ZS_TILE));
        while (n_allocated) free(allocated[--n_allocated]);
    }
    return 0;
}
