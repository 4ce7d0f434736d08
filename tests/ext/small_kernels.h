/* The checks of the kernels for small square matrices, and for a cut block's scores. Part of vector_kernels.c. */
#include "cholesky.h"
#include "eigen.h"
#include "near_values.h"
#include "triangles.h"
#include "whole_scores.h"

static void expect_eigenvectors(int n, const double *given, int count, const double *values, const double *vectors) {
    EACH(k, count) EACH(i, n) {
        double sum = 0, length = 0;
        EACH(j, n) sum += given[j * n + i] * vectors[k * n + j], length += vectors[k * n + j] * vectors[k * n + j];
        NEAR(sum, values[k] * vectors[k * n + i]), NEAR(length, 1);
    }
}

static void check_eigen(int n) {
    int count = n < ZS_EIGEN_STRIP ? 0 : 1 + below(ZS_EIGEN_STRIP);
    double *given = vector(n * n), *all = vector(n), *largest = vector(count), *vectors = vector(n * n);
    ZsTridiagonal reduced;
    EACH(j, n) EACH(i, j) given[i * n + j] = given[j * n + i];
    EXPECT(zs_tridiagonalise(n, given, n, &reduced));
    if (count) {
        double *some = vector(count * n);
        EXPECT(zs_largest_eigen(&reduced, count, largest, some, n));
        expect_eigenvectors(n, given, count, largest, some);
    }
    EXPECT(zs_eigen(&reduced, all, vectors, n));
    expect_eigenvectors(n, given, n, all, vectors);
    EACH(k, count) NEAR(largest[k], all[n - count + k]);
}

static void check_cholesky(int n) {
    double *given = vector(n * n), *u = vector(n * n), *x = vector(n), trace = 0;
    EACH(j, n) EACH(i, j + 1) u[j * n + i] = given[j * n + i] = i == j ? 1 : given[j * n + i] / (2 * n);
    double found = zs_cholesky(n, u, n);
    EACH(j, n) EACH(i, j + 1) {
        double sum = 0;
        EACH(t, i + 1) sum += u[i * n + t] * u[j * n + t];
        NEAR(given[j * n + i], sum);
    }
    EACH(k, n) EACH(j, n) { /* each row of U's inverse, by substitution */
        x[j] = j == k;
        EACH(i, j) x[j] -= x[i] * u[j * n + i];
        x[j] /= u[j * n + j];
        trace += x[j] * x[j];
    }
    NEAR(found, trace);
    EACH(i, n * n) u[i] = 1;
    EXPECT(n == 1 || zs_cholesky(n, u, n) == INFINITY);
}

static void check_triangles(int n) {
    int count = 1 + below(ZS_TRIANGLES_TOGETHER);
    double *triangles[ZS_TRIANGLES_TOGETHER], *before = vector(n * n), *total = copy(before, n * n);
    EACH(k, count) {
        triangles[k] = vector(n * n);
        EACH(j, n) EACH(i, n) triangles[k][j * n + i] *= i <= j;
        EXPECT(zs_is_triangle(triangles[k], n));
    }
    int place = below(n * n); /* an entry below the diagonal must be either noticed or summed */
    triangles[0][place] = 0.5;
    if (!zs_is_triangle(triangles[0], n)) {
        EXPECT(place % n > place / n);
        triangles[0][place] = 0;
    }
    zs_add_triangles((const double **)triangles, count, n, total, n);
    EACH(j, n) EACH(i, n) {
        double sum = before[j * n + i];
        if (i <= j) EACH(k, count) EACH(t, n) sum += triangles[k][i * n + t] * triangles[k][j * n + t];
        NEAR(total[j * n + i], sum);
    }
}

static void check_short_unpacking(int rows) {
    int columns = 1 + below(6), bits = below(ZS_SCORE_BITS + 2);
    double *tile = vector(rows * columns), largest = 0;
    EACH(i, rows * columns) tile[i] = rint(ldexp(tile[i], bits)), largest = fmax(largest, fabs(tile[i]));
    uint8_t *room = allocate(columns * ZS_GROUP_BYTES + 8);
    int size = zs_pack_tile(tile, rows, columns, rows, room) - room;
    uint8_t *packed = memcpy(allocate(size), room, size), *end = packed + size;
    int16_t *out = allocate(ZS_TILE * columns * sizeof(int16_t));
    EXPECT(zs_unpack_short_tile(packed, end, rows, columns, NULL, ZS_TILE) == end);
    if (zs_unpack_short_tile(packed, end, rows, columns, out, ZS_TILE) == end) {
        EXPECT(largest <= ZS_LARGEST_SCORE);
        EACH(j, columns) EACH(i, rows) EXPECT(out[j * ZS_TILE + i] == tile[j * rows + i]);
    } else
        EXPECT(largest > ZS_LARGEST_SCORE / 4);
    EXPECT(zs_unpack_short_tile(packed, packed + below(size), rows, columns, out, ZS_TILE) == NULL);
    EACH(damaged, 8) { /* these may unpack to anything, but must stay within their bytes */
        packed[below(size)] = below(256);
        const uint8_t *next = zs_unpack_short_tile(packed, end, rows, columns, out, ZS_TILE);
        EXPECT(next == NULL || next <= end);
    }
}

static void check_short_gram(int rows) {
    int columns = 1 + below(7), is_largest = below(2);
    int16_t *a = allocate(rows * columns * sizeof(int16_t));
    int64_t *gram = allocate(columns * columns * sizeof(int64_t));
    EACH(i, rows * columns) a[i] = (is_largest ? 0 : below(2 * ZS_LARGEST_SCORE)) - ZS_LARGEST_SCORE;
    zs_add_short_gram(a, rows, rows, columns, gram);
    EACH(j, columns) EACH(i, columns) {
        int64_t sum = 0;
        if (i <= j) EACH(t, rows) sum += a[i * rows + t] * a[j * rows + t];
        EXPECT(gram[j * columns + i] == sum);
    }
}

static void check_near_values(int n) {
    double *x = vector(n), found[5], count = 0, sum = 0, squares = 0, low = INFINITY, high = -INFINITY;
    EACH(i, n) {
        double z = (x[i] - 0.25) / 2;
        if (fabs(z) <= 0.2) count++, sum += z, squares += z * z, low = fmin(low, z), high = fmax(high, z);
    }
    zs_tally_near(x, n, 0.25, 2, 0.2, found);
    EXPECT(found[0] == count && found[3] == low && found[4] == high);
    if (count) NEAR(found[1], sum / count), NEAR(found[2], squares - sum * sum / count);
}

static void check_small_kernels(int round) {
    while (n_allocated) free(allocated[--n_allocated]);
    int n = 1 + (round < 64 ? round : below(round % 8 ? 12 : 24));
    check_eigen(n), check_cholesky(n), check_triangles(n);
    check_short_unpacking(round % 3 ? ZS_TILE : 1 + below(ZS_TILE));
    check_short_gram(ZS_TILE * (1 + below(round % 16 ? 4 : 100)));
    check_near_values(1 + round % 83);
}
