/* Rounding a tile of rows to scores in float32, which multiplies twice as fast as float64.
 *
 * No accuracy is lost by it. Any whole numbers will do as scores, since what they miss is measured afterwards. That
 * measurement is exact: scores and loadings are whole numbers, and float32 holds their products' sums up to 2^24.
 */
#pragma once

#include "bitpack.h"

typedef struct {
    int n_sensors, rank;
    const double *per_step; /* for each sensor: what turns its values into steps of the scores */
    const double *units;    /* for each sensor: what 1 in scores @ loadings' stands for */
    const float *axes;      /* sensors x rank, column-major */
    const float *loadings;  /* rank x sensors, column-major */
    float *work;            /* room for ZS_TILE * (n_sensors + rank) */
} ZsQuantiser;

typedef float zs_floats __attribute__((vector_size(ZS_VECTOR_BYTES), aligned(4), may_alias));
/* The sums that are kept in registers: the vectors of a tile's column, in so many columns. */
enum { ZS_FLOAT_VECTORS = ZS_TILE * sizeof(float) / ZS_VECTOR_BYTES, ZS_FLOAT_COLUMNS = 3 };

/* `count` columns of zs_tile_product. It is a constant once this is inlined. */
ZS_INLINE void zs_tile_columns(int count, const zs_floats *tile, size_t inner, const float *b, zs_floats *out) {
    zs_floats sums[ZS_FLOAT_COLUMNS][ZS_FLOAT_VECTORS] = {0};
    for (size_t t = 0; t < inner; t++, tile += ZS_FLOAT_VECTORS)
        ZS_UNROLLED for (int v = 0; v < ZS_FLOAT_VECTORS; v++)
            ZS_UNROLLED for (int j = 0; j < count; j++) sums[j][v] += tile[v] * b[j * inner + t];
    ZS_UNROLLED for (int j = 0; j < count; j++)
        ZS_UNROLLED for (int v = 0; v < ZS_FLOAT_VECTORS; v++) out[j * ZS_FLOAT_VECTORS + v] = sums[j][v];
}

/* out = tile @ b, where b is inner x columns. All are column-major, without padding. */
ZS_UP_TO_AVX2 void zs_tile_product(const float *tile, int inner, const float *b, int columns, float *out) {
#define ZS_COLUMNS(count) \
    zs_tile_columns(count, (const zs_floats *)tile, inner, b + j * inner, (zs_floats *)(out + j * ZS_TILE)), j += count
    int j = 0;
    while (columns - j >= ZS_FLOAT_COLUMNS) ZS_COLUMNS(ZS_FLOAT_COLUMNS);
    if (columns - j == 2) ZS_COLUMNS(2);
    if (j < columns) ZS_COLUMNS(1);
#undef ZS_COLUMNS
}

/* Packs one column of a tile, as bitpack.h says. Nearly all are whole, and have fields of up to 8 bits. */
ZS_INLINE uint8_t *zs_pack_scores(const float *scores, int rows, uint8_t *out) {
    int32_t whole[ZS_TILE], low = INT32_MAX, high = INT32_MIN;
    for (int i = 0; i < ZS_TILE; i++) {
        whole[i] = (int32_t)scores[i];
        low = whole[i] < low ? whole[i] : low;
        high = whole[i] > high ? whole[i] : high;
    }
    if (rows < ZS_TILE || high - low > UINT8_MAX) {
        double widened[ZS_TILE];
        for (int i = 0; i < ZS_TILE; i++) widened[i] = scores[i];
        return zs_pack_tile(widened, rows, 1, ZS_TILE, out);
    }
    int width = high == low ? 0 : 32 - __builtin_clz(high - low);
    out = zs_write_header(out, width, low);
    uint8_t fields[ZS_TILE];
    for (int i = 0; i < ZS_TILE; i++) fields[i] = (uint8_t)(whole[i] - low);
    /* Each word has eight fields. Close the gaps within its pairs, then between those, and then between its halves. */
    uint64_t words __attribute__((vector_size(ZS_TILE)));
    memcpy(&words, fields, ZS_TILE);
    words = (words & 0x00ff00ff00ff00ff) | (words & 0xff00ff00ff00ff00) >> (8 - width);
    words = (words & 0x0000ffff0000ffff) | (words & 0xffff0000ffff0000) >> (16 - 2 * width);
    words = (words & 0x00000000ffffffff) | (words & 0xffffffff00000000) >> (32 - 4 * width);
    for (int i = 0; i < ZS_TILE / 8; i++, out += width) memcpy(out, &(uint64_t){words[i]}, 8);
    return out;
}

ZS_INLINE uint8_t *zs_quantise_rows(const ZsQuantiser *how, const double *x, size_t stride, int rows,
                                    double *restrict residual, size_t residual_stride, uint8_t *out) {
    float *sensors = how->work, *scores = sensors + how->n_sensors * ZS_TILE;
    for (ptrdiff_t j = 0; j < how->n_sensors; j++) {
        const double *column = x + j * stride, per_step = how->per_step[j];
        for (ptrdiff_t i = 0; i < rows; i++) sensors[j * ZS_TILE + i] = (float)(column[i] * per_step);
        for (ptrdiff_t i = rows; i < ZS_TILE; i++) sensors[j * ZS_TILE + i] = 0;
    }
    zs_tile_product(sensors, how->n_sensors, how->axes, how->rank, scores);
    for (int i = 0; i < how->rank * ZS_TILE; i++) scores[i] = (scores[i] + 0x1.8p23f) - 0x1.8p23f; /* as in zs_round */
    zs_tile_product(scores, how->rank, how->loadings, how->n_sensors, sensors);
    for (ptrdiff_t j = 0; j < how->n_sensors; j++) {
        const double *column = x + j * stride, unit = how->units[j];
        const float *stored = sensors + j * ZS_TILE;
        for (int i = 0; i < rows; i++) residual[j * residual_stride + i] = column[i] - unit * stored[i];
    }
    for (int k = 0; k < how->rank; k++) out = zs_pack_scores(scores + k * ZS_TILE, rows, out);
    return out;
}

/* Packs the scores of up to ZS_TILE rows of x, like zs_pack_tile, and sets `residual` to what they miss of x.
 * The norm of a row's scores, times that of a sensor's loadings, must be under 2^24, and every score under 2^22.
 */
ZS_UP_TO_AVX2 uint8_t *zs_quantise_tile(const ZsQuantiser *how, const double *x, size_t stride, int rows,
                                        double *residual, size_t residual_stride, uint8_t *out) {
    /* With the number of rows known, the compiler unrolls every loop. */
    if (rows == ZS_TILE) return zs_quantise_rows(how, x, stride, ZS_TILE, residual, residual_stride, out);
    return zs_quantise_rows(how, x, stride, rows, residual, residual_stride, out);
}
