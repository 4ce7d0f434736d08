/* The column codec: a matrix of float64 as bytes, without loss or within a tolerance for each column.
 *
 * The bytes do not hold the shape. They are:
 *
 *   the size of the rANS stream, as 5 bytes, little-endian like all else
 *   the bit stream (bits.h), padded with zeros to a whole byte: a COLUMN for each sensor
 *   the rANS stream: four 32-bit states, then 16-bit words. It holds the symbols of every DENSE, in the order in which
 *       they are read. The states take them in turn, and all end at 2^16.
 *
 * In the bit stream, `name:5` is a field of 5 bits; `small` and `number` are the codes of bits.h, and `signed` is a
 * zigzagged number. Arithmetic on integers wraps around at 64 bits. A choice that is a small has room for more cases,
 * and this decoder refuses any that it does not know.
 *
 * COLUMN(n)     0:1 VALUES(n), whose last SERIES joins the window that later columns are predicted from
 *             | 1:1 POSITIONS VALUES(count + 1)       runs: the last row of each but the last, and their values
 * VALUES(n)     FORM POSITIONS [INTEGERS(count)] INTEGERS(n)
 *                   The first two are the exceptions: their rows and, if there are any, their values in form 5.
 * FORM          small 0, decimals:small               x / 10^decimals
 *             | small 1, step:24                      x * step; the field is bits 39 to 62 of a float64
 *             | small 2                               NaN. Only for runs; the rest of VALUES is left out.
 *             | small 3, decimals:small               x / 10^decimals, rounded to float32
 *             | small 4                               the bits of a float32, rotated left by one
 *             | small 5                               the bits of a float64, rotated left by one
 *             | small 6, decimals:small               x * (1 / 10^decimals)
 * INTEGERS(n)   small 0, SERIES(n)
 *             | small 1, (entries - 2):small, first:signed, INTEGERS(entries - 1), SERIES(n)
 *                   A dictionary: its first entry, the steps between entries, and each integer's index. Two may nest.
 *             | small 2, digits:4, cut:3, SERIES(n), tails          heads and tails: see digits.h
 * SERIES(n)     first:signed, and if n > 1: (factor - 1):number, PREDICTOR, RESIDUALS(n)
 *                   Integer i is first + factor * s[i], where s[i] = prediction + unzigzagged residual.
 *                   Before row 0, s is 0.
 * PREDICTOR     small 0, bias:signed                  bias
 *             | small 1                               s[i-1]
 *             | small 2, bias:signed, count:4, TERMs  s[i-1] + floor((bias * 2^12 + the terms) / 2^16)
 * TERM          distance:6, feature:2, zigzagged mantissa:11, exponent:5
 *                   mantissa * 2^exponent times t[i] - t[i-1], t[i-1] or t[i-1] - t[i-2], for feature 0, 1 or 2.
 *                   t is the s of the series that joined the window `distance` before this one; 0 is this one.
 * RESIDUALS(n)  0:1 DENSE(n)
 *             | 1:1 POSITIONS DENSE(count)            the rows that are not 0, and their numbers less one
 * POSITIONS     count:small, DENSE(count)             how many rows lie between each and the one before
 * DENSE(n)      nothing if n is 0. Else shape:2, and for each 32 numbers the zigzagged change of level, from 0 at
 *               first, as a small. At level 0 they are all 0. At any other, each has a symbol in the rANS stream
 *               (tables.h), and here its extra bits together with the level's low bits. After an escape there is
 *               instead the place of its highest bit:6, and the bits below that.
 */
#ifndef ZOOMSVD_COLUMNS_MATRIX_H
#define ZOOMSVD_COLUMNS_MATRIX_H

#include "column.h"

enum { ZS_MAX_ROWS = 1 << 24, SIZE_BYTES = 5 };
typedef enum { ZS_DONE, ZS_DAMAGED, ZS_NO_MEMORY } ZsOutcome;

/* One column needs at most this much for each row, and for SLACK rows more. */
enum { SPARE_PER_ROW = 12, BYTES_PER_ROW = 96, SYMBOLS_PER_ROW = 10, SLACK = 32 };

/* Sets up the window, and returns scratch memory for one column, or NULL. Freeing the ring frees both. */
static u64 *allocate_scratch(int n_rows, int n_sensors, Window *window) {
    size_t ring = (size_t)LESSER(n_sensors, WINDOW) * (HISTORY + n_rows);
    u64 *memory = malloc((ring + (size_t)SPARE_PER_ROW * (n_rows + SLACK)) * sizeof(u64));
    *window = (Window){memory, n_rows, 0};
    return memory ? memory + ring : NULL;
}

typedef struct {
    uint8_t *start;
    size_t capacity;
} Buffer;

/* Makes room for `more` bytes after the first `used`. */
static bool reserve(Buffer *buffer, size_t used, size_t more) {
    if (used + more <= buffer->capacity) return true;
    size_t capacity = used + used / 2 + more + more / 2;
    uint8_t *moved = realloc(buffer->start, capacity);
    if (moved) *buffer = (Buffer){moved, capacity};
    return moved != NULL;
}

/* Encodes a matrix of 1 to ZS_MAX_ROWS rows, whose columns are `stride` values apart. Tolerances are finite and >= 0.
 * Unless `stored` is NULL, it gets what decoding will give; it may be `values` itself.
 * Returns `size` bytes, which the caller frees, or NULL if memory ran out.
 */
static uint8_t *zs_encode_columns(const double *values, ptrdiff_t stride, int n_rows, int n_sensors,
                                  const double *tolerances, double *stored, ptrdiff_t stored_stride, size_t *size) {
    Window window;
    u64 *spare = allocate_scratch(n_rows, n_sensors, &window);
    Context context = {&window, malloc((1 + LESSER(n_sensors, WINDOW)) * sizeof(Sample))};
    Buffer bytes = {0}, waiting = {0};
    Writer out = {0};
    size_t n_bytes = SIZE_BYTES, n_symbols = 0, room = n_rows + SLACK;
    bool has_memory = spare && context.samples;
    for (int j = 0; has_memory && j < n_sensors; j++) {
        has_memory = reserve(&bytes, n_bytes, BYTES_PER_ROW * room) &&
                     reserve(&waiting, 2 * n_symbols, 2 * SYMBOLS_PER_ROW * room);
        if (!has_memory) break;
        out.bits.next = bytes.start + n_bytes;
        out.next_symbol = (uint16_t *)waiting.start + n_symbols;
        write_column(&out, context, values + j * stride, n_rows, tolerances[j],
                     stored ? stored + j * stored_stride : NULL, spare);
        n_bytes = out.bits.next - bytes.start;
        n_symbols = out.next_symbol - (uint16_t *)waiting.start;
    }
    size_t rans_room = 2 * n_symbols + STATE_BYTES;
    if (has_memory && reserve(&bytes, n_bytes + 1, rans_room)) {
        if (out.bits.n_pending) bytes.start[n_bytes++] = out.bits.pending;
        uint8_t *end = bytes.start + n_bytes + rans_room;
        uint8_t *rans = encode_symbols((uint16_t *)waiting.start, n_symbols, end);
        u64 rans_size = end - rans;
        memmove(bytes.start + n_bytes, rans, rans_size);
        memcpy(bytes.start, &rans_size, SIZE_BYTES);
        *size = n_bytes + rans_size;
    } else {
        free(bytes.start);
        bytes.start = NULL;
    }
    free(waiting.start), free(context.samples), free(window.ring);
    return bytes.start;
}

/* Decodes into a matrix of 1 to ZS_MAX_ROWS rows. On any bytes, its time and memory are linear in the matrix's size. */
static ZsOutcome zs_decode_columns(const uint8_t *bytes, size_t size, double *values, ptrdiff_t stride, int n_rows,
                                   int n_sensors) {
    u64 rans_size = 0;
    if (size < SIZE_BYTES + STATE_BYTES) return ZS_DAMAGED;
    memcpy(&rans_size, bytes, SIZE_BYTES);
    if (rans_size < STATE_BYTES || rans_size > size - SIZE_BYTES) return ZS_DAMAGED;
    u64 rans_start = size - rans_size;
    Reader in = {{bytes, size - 8, 8 * SIZE_BYTES}, rans_start + STATE_BYTES, {0}};
    memcpy(in.states, bytes + rans_start, STATE_BYTES);

    Window window;
    u64 *spare = allocate_scratch(n_rows, n_sensors, &window);
    if (!spare) return ZS_NO_MEMORY;
    bool is_whole = true;
    for (int j = 0; is_whole && j < n_sensors; j++)
        is_whole = read_column(&in, &window, values + j * stride, n_rows, spare) && in.bits.position <= 8 * rans_start;
    free(window.ring);
    for (int lane = 0; lane < LANES; lane++) is_whole &= in.states[lane] == LEAST_STATE;
    return is_whole && in.next_word == size && (in.bits.position + 7) / 8 == rans_start ? ZS_DONE : ZS_DAMAGED;
}

#endif
