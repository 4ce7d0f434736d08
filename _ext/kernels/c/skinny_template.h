/* Products of tall and skinny column-major matrices, without repacking them as BLAS does, and the bit unpacking that
 * feeds those products.
 *
 * skinny.h includes this file once for each vector width. A kernel keeps ZS_DOWN by ZS_ACROSS vectors of sums in
 * registers, which is enough to keep both multipliers of a core busy.
 */

#define ZS_DOUBLES ZS_NAME(doubles)
#define ZS_WORDS ZS_NAME(words)
/* A product arranges its sums four vectors high, as that divides a tile's rows. */
#define ZS_HIGH 4
#define ZS_WIDE (ZS_DOWN * ZS_ACROSS / ZS_HIGH)
#define ZS_AT(pointer) (*(ZS_DOUBLES *)(pointer))
typedef double ZS_DOUBLES __attribute__((vector_size(8 * ZS_LANES), aligned(8), may_alias));
typedef int64_t ZS_WORDS __attribute__((vector_size(8 * ZS_LANES), may_alias));

/* One register block of the product: `vectors` vectors by `count` columns. Both are constants once this is inlined. */
ZS_PART void ZS_NAME(block)(int vectors, int count, const double *a, size_t a_stride, int inner, const double *b,
                            size_t b_down, size_t b_across, const double *add, size_t add_stride, double *out,
                            size_t out_stride) {
    ZS_DOUBLES sums[ZS_WIDE][ZS_HIGH];
    /* A tall result is not in the cache, and has too many columns for the processor to see where writes go next. */
    ZS_UNROLLED for (int j = 0; j < count; j++)
        ZS_UNROLLED for (int i = 0; i < vectors * ZS_LANES; i += 8)
            __builtin_prefetch(out + j * out_stride + 2 * ZS_TILE + i, 0, 2);
    ZS_UNROLLED for (int j = 0; j < count; j++)
        ZS_UNROLLED for (int v = 0; v < vectors; v++)
            sums[j][v] = add ? ZS_AT(add + j * add_stride + ZS_LANES * v) : (ZS_DOUBLES){0};
    for (int t = 0; t < inner; t++, a += a_stride, b += b_down)
        ZS_UNROLLED for (int v = 0; v < vectors; v++)
            ZS_UNROLLED for (int j = 0; j < count; j++) sums[j][v] += ZS_AT(a + ZS_LANES * v) * b[j * b_across];
    ZS_UNROLLED for (int j = 0; j < count; j++)
        ZS_UNROLLED for (int v = 0; v < vectors; v++) ZS_AT(out + j * out_stride + ZS_LANES * v) = sums[j][v];
}

/* A panel of the product: `vectors` vectors of rows, across all columns. */
ZS_PART void ZS_NAME(panel)(int vectors, const double *a, size_t a_stride, int inner, const double *b, size_t b_down,
                            size_t b_across, int columns, const double *add, size_t add_stride, double *out,
                            size_t out_stride) {
#define ZS_BLOCK(count) \
    ZS_NAME(block)(vectors, count, a, a_stride, inner, b + j * b_across, b_down, b_across, \
                   add ? add + j * add_stride : NULL, add_stride, out + j * out_stride, out_stride), j += count
    int j = 0;
    while (columns - j >= ZS_WIDE) ZS_BLOCK(ZS_WIDE);
    if (ZS_WIDE > 3 && columns - j >= 3) ZS_BLOCK(3);
    if (columns - j == 2) ZS_BLOCK(2);
    if (j < columns) ZS_BLOCK(1);
#undef ZS_BLOCK
}

/* out = a b + add, where add may be NULL, and b[i][j] is at b + i * b_down + j * b_across. `out` overlaps nothing. */
ZS_KERNEL void ZS_NAME(product)(const double *a, size_t a_stride, int rows, int inner, const double *b, size_t b_down,
                                size_t b_across, int columns, const double *add, size_t add_stride, double *out,
                                size_t out_stride) {
#define ZS_PANEL(vectors) \
    ZS_NAME(panel)(vectors, a + i, a_stride, inner, b, b_down, b_across, columns, add ? add + i : NULL, add_stride, \
                   out + i, out_stride), i += ZS_LANES * vectors
    int i = 0;
    while (rows - i >= ZS_HIGH * ZS_LANES) ZS_PANEL(ZS_HIGH);
    if (rows - i >= 2 * ZS_LANES) ZS_PANEL(2);
    while (i < rows && rows >= ZS_LANES) {
        if (i > rows - ZS_LANES) i = rows - ZS_LANES; /* the last vector goes over some rows again */
        ZS_PANEL(1);
    }
#undef ZS_PANEL
    for (; i < rows; i++)
        for (int j = 0; j < columns; j++) {
            double sum = add ? add[j * add_stride + i] : 0;
            for (int t = 0; t < inner; t++) sum += a[t * a_stride + i] * b[t * b_down + j * b_across];
            out[j * out_stride + i] = sum;
        }
}

ZS_PART double ZS_NAME(total)(const ZS_DOUBLES *sums) {
    typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));
    pair total = ((const pair *)sums)[0];
    ZS_UNROLLED for (int i = 1; i < ZS_LANES / 2; i++) total += ((const pair *)sums)[i];
    return total[0] + total[1];
}

/* Adds to `out` the part of a'a that begins at row i0 and column j0. Needs at least one vector of rows. */
ZS_PART void ZS_NAME(gram_block)(const double *a, size_t stride, int rows, int columns, int i0, int j0, double *out,
                                 size_t out_stride) {
    const double *x[ZS_ACROSS], *y[ZS_DOWN]; /* past the last column, the last is used again and the sum ignored */
    ZS_UNROLLED for (int i = 0; i < ZS_ACROSS; i++) x[i] = a + (i0 + i < columns ? i0 + i : columns - 1) * stride;
    ZS_UNROLLED for (int j = 0; j < ZS_DOWN; j++) y[j] = a + (j0 + j < columns ? j0 + j : columns - 1) * stride;
    /* Start with the last vector of rows, masking out the rows that the loop below also covers. */
    int last = rows - ZS_LANES, whole = (rows - 1) / ZS_LANES * ZS_LANES;
    ZS_WORDS mask = *(const ZS_WORDS *)ZS_SHIFTS[1] >= whole - last;
    ZS_DOUBLES sums[ZS_ACROSS][ZS_DOWN];
    ZS_UNROLLED for (int i = 0; i < ZS_ACROSS; i++)
        ZS_UNROLLED for (int j = 0; j < ZS_DOWN; j++)
            sums[i][j] = (ZS_DOUBLES)((ZS_WORDS)ZS_AT(x[i] + last) & mask) * ZS_AT(y[j] + last);
    for (int t = 0; t < whole; t += ZS_LANES)
        ZS_UNROLLED for (int i = 0; i < ZS_ACROSS; i++)
            ZS_UNROLLED for (int j = 0; j < ZS_DOWN; j++) sums[i][j] += ZS_AT(x[i] + t) * ZS_AT(y[j] + t);
#if ZS_LANES == 4 && ZS_ACROSS == 4 && ZS_HAS_SHUFFLE
    if (i0 + ZS_ACROSS <= j0 + 1 && j0 + ZS_DOWN <= columns) { /* clear of the diagonal: four totals at once */
        ZS_UNROLLED for (int j = 0; j < ZS_DOWN; j++) {
#define ZS_PAIRS(x, y) (__builtin_shufflevector(x, y, 0, 4, 2, 6) + __builtin_shufflevector(x, y, 1, 5, 3, 7))
            ZS_DOUBLES upper = ZS_PAIRS(sums[0][j], sums[1][j]), lower = ZS_PAIRS(sums[2][j], sums[3][j]);
#undef ZS_PAIRS
            ZS_AT(out + (j0 + j) * out_stride + i0) +=
                __builtin_shufflevector(upper, lower, 0, 1, 4, 5) + __builtin_shufflevector(upper, lower, 2, 3, 6, 7);
        }
        return;
    }
#endif
    ZS_UNROLLED for (int i = 0; i < ZS_ACROSS; i++)
        ZS_UNROLLED for (int j = 0; j < ZS_DOWN; j++) {
            ZS_DOUBLES sum = sums[i][j];
            if (i0 + i <= j0 + j && j0 + j < columns) out[(j0 + j) * out_stride + i0 + i] += ZS_NAME(total)(&sum);
        }
}

/* Adds a'a to the upper triangle of `out`. Summing a chunk of rows at a time bounds the cache used and the rounding.
 * If `a` is an upper trapezoid, as a summary's factor is, its zeros are skipped.
 */
ZS_KERNEL void ZS_NAME(add_gram)(const double *a, size_t stride, int rows, int columns, int is_trapezoid, double *out,
                                 size_t out_stride) {
    enum { CHUNK = 128 * ZS_LANES };
    for (; rows >= ZS_LANES; rows -= CHUNK, a += CHUNK)
        for (int j0 = 0; j0 < columns; j0 += ZS_DOWN)
            for (int i0 = 0; i0 < j0 + ZS_DOWN && i0 < columns; i0 += ZS_ACROSS) {
                int height = is_trapezoid ? (i0 + ZS_ACROSS + ZS_LANES - 1) / ZS_LANES * ZS_LANES : CHUNK;
                ZS_NAME(gram_block)(a, stride, rows < height ? rows : height, columns, i0, j0, out, out_stride);
            }
    for (int t = 0; t < rows; t++)
        for (int j = 0; j < columns; j++)
            for (int i = 0; i <= j; i++) out[j * out_stride + i] += a[i * stride + t] * a[j * stride + t];
}

/* Unpacks ZS_TILE fields of up to 8 bits, without a branch. Reads up to ZS_TILE bytes. */
ZS_PART void ZS_NAME(unpack_narrow)(const uint8_t *in, size_t width, int64_t base, double *out) {
    typedef uint64_t fields __attribute__((vector_size(8 * ZS_LANES), may_alias));
    /* Adding a small integer to the bits of 1.5 * 2^52 adds it to that double. */
    uint64_t mask = ((uint64_t)1 << width) - 1, biased = 0x4338000000000000 + base, word;
    ZS_UNROLLED for (int i = 0; i < ZS_TILE; i += ZS_LANES) {
        memcpy(&word, in + i / 8 * width, 8);
        fields shifted = ((fields){0} + word) >> *(const fields *)(ZS_SHIFTS[width] + i % 8);
        ZS_AT(out + i) = (ZS_DOUBLES)((shifted & mask) + biased) - 0x1.8p52;
    }
}

/* Unpacks one tile, or skips it if `tile` is NULL. Returns where the next begins, or NULL if the input is wrong.
 * `tile` needs room for ZS_TILE rows even if there are fewer, and the rest may be overwritten.
 */
ZS_KERNEL const uint8_t *ZS_NAME(unpack_tile)(const uint8_t *in, const uint8_t *end, int rows, int columns,
                                              double *tile, size_t stride) {
    int j = 0;
    while (j < columns) {
        /* Nearly every group is whole and has a short header, and is read with the fewest checks. */
        if (tile && rows == ZS_TILE)
            for (size_t width; j < columns && end - in > ZS_TILE && (width = *in & 7) != ZS_LONG_HEADER; j++) {
                ZS_NAME(unpack_narrow)(in + 1, width, (*in >> 3) - 16 - zs_half(width), tile + j * stride);
                in += 1 + ZS_TILE / 8 * width;
            }
        if (j == columns) break;
        int width;
        int64_t base;
        if (!(in = zs_read_header(in, end, &width, &base))) return NULL;
        ptrdiff_t size = (rows * width + 7) >> 3;
        if (end - in < size) return NULL;
        if (tile && width <= 8 && end - in >= ZS_TILE)
            ZS_NAME(unpack_narrow)(in, width, base, tile + j * stride);
        else if (tile)
            zs_unpack_group(in, size, rows, width, base, tile + j * stride);
        in += size, j++;
    }
    return in;
}

#undef ZS_AT
#undef ZS_ACROSS
#undef ZS_DOUBLES
#undef ZS_HIGH
#undef ZS_KERNEL
#undef ZS_LANES
#undef ZS_NAME
#undef ZS_PART
#undef ZS_DOWN
#undef ZS_WIDE
#undef ZS_WORDS
