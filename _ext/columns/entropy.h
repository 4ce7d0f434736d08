/* Entropy coding of unsigned numbers: DENSE and RESIDUALS in the format, and the rANS stream that they share. */
#ifndef ZOOMSVD_COLUMNS_ENTROPY_H
#define ZOOMSVD_COLUMNS_ENTROPY_H

#include "tables.h"

enum {
    CHUNK = 32, /* numbers that share a level */
    LANES = 4,  /* rANS states, which take the symbols in turn */
    STATE_BYTES = 4 * LANES,
    LEAST_STATE = 1 << 16,
    /* Symbols below NARROW_SYMBOLS have up to 6 extra bits. With a small shift, AT_ONCE of those fill a SHORT_FIELD. */
    NARROW_SYMBOLS = 32,
    AT_ONCE = 4,
    NARROW_SHIFT = SHORT_FIELD / AT_ONCE - 6,
};

/* rANS encodes backwards, so symbols wait, as indexes into `symbols`, until all columns are written. */
typedef struct {
    BitWriter bits;
    uint16_t *next_symbol;
    int64_t symbol_cost; /* of those that wait */
} Writer;

typedef struct {
    BitReader bits;
    u64 next_word;          /* an offset into bits.bytes */
    uint32_t states[LANES]; /* the first is the next to be used */
} Reader;

/* Encodes the symbols into the bytes before `end`, and returns their start. It needs 2 * n + STATE_BYTES of them. */
ZS_UP_TO_AVX2 uint8_t *encode_symbols(const uint16_t *waiting, size_t n, uint8_t *end) {
    uint32_t a = LEAST_STATE, b = a, c = a, d = a;
#pragma GCC unroll 4
    while (n--) {
        const Symbol *symbol = &symbols[waiting[n]];
        uint32_t state = d, spills = state >> (32 - SLOT_BITS) >= symbol->frequency;
        memcpy(end - 2, &state, 2);
        end -= 2 * spills;
        state >>= 16 * spills;
        uint32_t quotient = state * reciprocals[waiting[n]] >> RECIPROCAL_BITS;
        d = c, c = b, b = a, a = state + symbol->start + quotient * (SLOTS - symbol->frequency);
    }
    return memcpy(end - STATE_BYTES, (uint32_t[LANES]){a, b, c, d}, STATE_BYTES);
}

ZS_INLINE u64 all_ored(const u64 *numbers, int n) {
    u64 any = 0;
    for (int i = 0; i < n; i++) any |= numbers[i];
    return any;
}

ZS_INLINE int chunk_cost(const u64 *numbers, int n) {
    int64_t cost = 0;
    for (int i = 0; i < n; i++) cost += rough_cost(numbers[i]);
    return cost;
}

/* A change of level costs bits, so the last one stays while it is nearly right. */
ZS_INLINE int choose_level(int cost, int n, int last) {
    if (cost == 0) return 0;
    float ideal = level_of_cost((float)cost / n);
    if (last && fabsf(ideal - last) < 1.2f) return last;
    int level = (int)(ideal + (ideal > last ? 0.3f : 0.7f));
    return GREATER(1, LESSER(level, MAX_LEVEL));
}

/* Writes a chunk's extra bits, and queues its symbols as those of shape 0. Returns their costs_by_shape. */
ZS_INLINE u64 write_chunk(BitWriter *out, uint16_t *waiting, const u64 *numbers, int n, int level) {
    int shift = level_shift(level), first = table_index(level, 0) * SYMBOLS;
    const u64 *symbol_costs = costs_by_shape[table_level(level)];
    u64 costs = 0, any = all_ored(numbers, n);
    ZS_UNROLLED for (int i = 0; i < n; i++) {
        int symbol = symbol_of_number[LESSER(numbers[i] >> shift, ESCAPED)];
        waiting[i] = first + symbol;
        costs += symbol_costs[symbol];
    }
    if (shift == 0 && any < PLAIN_SYMBOLS) return costs;
    ptrdiff_t i = 0;
    if (any >> shift < (u64)least_number(NARROW_SYMBOLS) && shift <= NARROW_SHIFT)
        for (; i + AT_ONCE <= n; i += AT_ONCE) {
            u64 fields = 0, filled = 0;
            ZS_UNROLLED for (ptrdiff_t k = 0; k < AT_ONCE; k++) {
                u64 width = symbols[waiting[i + k]].extra_bits + shift;
                fields |= low_bits(numbers[i + k], width) << filled;
                filled += width;
            }
            put_short(out, fields, filled);
        }
    for (; i < n; i++) {
        int width = symbols[waiting[i]].extra_bits + shift;
        if (__builtin_expect(width <= SHORT_FIELD, 1)) {
            put_short(out, low_bits(numbers[i], width), width);
            continue;
        }
        if (waiting[i] == first + ESCAPE) {
            width = bit_length(numbers[i]) - 1;
            put_short(out, width, 6);
        }
        put_bits(out, numbers[i], width);
    }
    return costs;
}

ZS_VECTORISED void write_dense(Writer *out, const u64 *numbers, int n) {
    if (n == 0) return;
    BitWriter before = out->bits;
    put_short(&out->bits, 0, 2); /* the shape, which is known only at the end */
    BitWriter bits = out->bits;
    uint16_t *first = out->next_symbol, *next = first;
    int64_t costs[SHAPES] = {0};
    for (int start = 0, level = 0; start < n; start += CHUNK) {
        int count = LESSER(CHUNK, n - start), last = level;
        level = choose_level(chunk_cost(numbers + start, count), count, last);
        put_small(&bits, zigzag(level - last));
        if (level == 0) continue;
        u64 chunk_costs = write_chunk(&bits, next, numbers + start, count, level);
        next += count;
        for (int shape = 0; shape < SHAPES; shape++) costs[shape] += chunk_costs >> 16 * shape & 0xffff;
    }
    int best = 0;
    for (int shape = 1; shape < SHAPES; shape++) best = costs[shape] < costs[best] ? shape : best;
    for (uint16_t *symbol = first; symbol < next; symbol++) *symbol += best * TOP_LEVEL * SYMBOLS;
    fill_in(&bits, before, best);
    *out = (Writer){bits, next, out->symbol_cost + costs[best] * (BIT / 64)};
}

/* The next four words of the rANS stream. Past its end they are arbitrary. */
ZS_INLINE u64 peek_words(const BitReader *stream, u64 next_word) {
    u64 words, at = LESSER(next_word, stream->last);
    memcpy(&words, stream->bytes + at, 8);
    return words >> 8 * (next_word - at) % 64;
}

/* Takes a symbol out of a state, which is refilled from the bit `*n_taken` of the words if it gets too small. */
ZS_INLINE u64 decode_symbol(uint32_t *state, const Symbol *table, const uint8_t *groups, u64 words, u64 *n_taken) {
    uint32_t slot = *state % SLOTS;
    u64 symbol = groups[slot / SLOT_GROUP];
    while (__builtin_expect(slot - table[symbol].start >= table[symbol].frequency, 0)) symbol++;
    uint32_t rest = table[symbol].frequency * (*state >> SLOT_BITS) + (slot - table[symbol].start);
    u64 width = 16 * (rest < LEAST_STATE); /* no branch: it could not be predicted */
    *state = rest << width | low_bits(words >> *n_taken, width);
    *n_taken += width;
    return symbol;
}

/* Takes n symbols of one table from the rANS stream. */
ZS_UP_TO_AVX2 void decode_symbols(Reader *in, u64 *restrict found, int n, int index) {
    const Symbol *table = &symbols[index * SYMBOLS];
    const uint8_t *groups = first_in_group[index];
    uint32_t a = in->states[0], b = in->states[1], c = in->states[2], d = in->states[3];
    const u64 *end = found + n;
    for (; end - found >= LANES; found += LANES) {
        u64 words = peek_words(&in->bits, in->next_word), n_taken = 0;
        found[0] = decode_symbol(&a, table, groups, words, &n_taken);
        found[1] = decode_symbol(&b, table, groups, words, &n_taken);
        found[2] = decode_symbol(&c, table, groups, words, &n_taken);
        found[3] = decode_symbol(&d, table, groups, words, &n_taken);
        in->next_word += n_taken / 8;
    }
    for (; found < end; found++) {
        u64 n_taken = 0;
        uint32_t used = a;
        *found = decode_symbol(&used, table, groups, peek_words(&in->bits, in->next_word), &n_taken);
        in->next_word += n_taken / 8;
        a = b, b = c, c = d, d = used;
    }
    in->states[0] = a, in->states[1] = b, in->states[2] = c, in->states[3] = d;
}

ZS_INLINE void read_chunk(Reader *in, u64 *numbers, int n, int level, int shape) {
    int shift = level_shift(level), index = table_index(level, shape);
    decode_symbols(in, numbers, n, index);
    u64 any = all_ored(numbers, n);
    if (any < PLAIN_SYMBOLS && shift == 0) return;
    const Symbol *table = &symbols[index * SYMBOLS];
    BitReader bits = in->bits;
    ptrdiff_t i = 0;
    if (any < NARROW_SYMBOLS && shift <= NARROW_SHIFT)
        for (; i + AT_ONCE <= n; i += AT_ONCE) {
            u64 fields = peek_bits(&bits), *some = numbers + i;
            ZS_UNROLLED for (int k = 0; k < AT_ONCE; k++) {
                const Symbol *symbol = &table[some[k]];
                u64 width = symbol->extra_bits + shift;
                some[k] = ((u64)symbol->least << shift) + low_bits(fields, width);
                fields >>= width, bits.position += width;
            }
        }
    for (; i < n; i++) {
        const Symbol *symbol = &table[numbers[i]];
        int width = symbol->extra_bits + shift;
        u64 least = (u64)symbol->least << shift;
        if (__builtin_expect(width <= SHORT_FIELD, 1)) {
            numbers[i] = least + get_short(&bits, width);
            continue;
        }
        if (symbol == &table[ESCAPE]) {
            width = get_short(&bits, 6);
            least = (u64)1 << width;
        }
        numbers[i] = least + get_bits(&bits, LESSER(width, 64));
    }
    in->bits.position = bits.position;
}

/* Like every read_ function, it returns false if the bytes are damaged. */
ZS_UP_TO_AVX2 bool read_dense(Reader *in, u64 *numbers, int n) {
    if (n == 0) return true;
    int shape = get_short(&in->bits, 2);
    u64 level = 0;
    for (int start = 0; start < n; start += CHUNK) {
        int count = LESSER(CHUNK, n - start);
        level += unzigzag(get_small(&in->bits));
        if (level > MAX_LEVEL) return false;
        if (level == 0) memset(numbers + start, 0, count * sizeof(u64));
        else read_chunk(in, numbers + start, count, level, shape);
    }
    return true;
}

/* Writes how many positions there are, and the gaps between them. They ascend, and are overwritten. */
static void write_positions(Writer *out, u64 *positions, int count) {
    for (ptrdiff_t i = count - 1; i > 0; i--) positions[i] -= positions[i - 1] + 1;
    put_small(&out->bits, count);
    write_dense(out, positions, count);
}

/* Reads ascending positions below n. Returns their count, which is at most n, or -1 if they are damaged. */
static int read_positions(Reader *in, u64 *positions, int n) {
    int count = get_small(&in->bits);
    if (count > n || !read_dense(in, positions, count)) return -1;
    for (u64 i = 0, least = 0; i < (u64)count; least = positions[i++] + 1) {
        if (positions[i] >= n - least) return -1;
        positions[i] += least;
    }
    return count;
}

typedef struct {
    int64_t cost; /* the sum of the rough costs */
    int non_zeros;
} Tally;

ZS_VECTORISED Tally tally_numbers(const u64 *numbers, int n) {
    int64_t cost = 0, non_zeros = 0;
    for (int i = 0; i < n; i++) cost += rough_cost(numbers[i]), non_zeros += numbers[i] != 0;
    return (Tally){cost, non_zeros};
}

/* Whether zeros are nearly all, or far more common than any table expects beside non-zeros of this size. */
static bool is_sparse(Tally tally, int n) {
    if (n < CHUNK) return false;
    if (tally.non_zeros < n / 8) return true;
    float zeros = 1 - (float)tally.non_zeros / n, bits = (float)tally.cost / tally.non_zeros / BIT;
    return zeros > 0.05f + exp2f(2.6f - bits);
}

/* Overwrites the numbers. Here and elsewhere `spare` is scratch memory; this needs n of it. */
static void write_residuals(Writer *out, u64 *numbers, int n, Tally tally, u64 *spare) {
    bool sparse = is_sparse(tally, n);
    put_short(&out->bits, sparse, 1);
    if (sparse) {
        int count = 0;
        for (int i = 0; i < n; i++) {
            u64 number = numbers[i];
            spare[count] = i, numbers[count] = number - 1;
            count += number != 0;
        }
        write_positions(out, spare, count);
        n = count;
    }
    write_dense(out, numbers, n);
}

/* Needs 2 * n spare. */
static bool read_residuals(Reader *in, u64 *numbers, int n, u64 *spare) {
    if (!get_short(&in->bits, 1)) return read_dense(in, numbers, n);
    u64 *positions = spare, *non_zeros = spare + n;
    int count = read_positions(in, positions, n);
    if (count < 0 || !read_dense(in, non_zeros, count)) return false;
    memset(numbers, 0, n * sizeof(u64));
    for (int i = 0; i < count; i++) numbers[positions[i]] = non_zeros[i] + 1;
    return true;
}

#endif
