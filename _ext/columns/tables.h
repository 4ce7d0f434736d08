/* The fixed family of rANS tables. They are part of the format, so only integer arithmetic goes into them.
 *
 * A table is a distribution of zigzagged residuals. Its shape says how heavy the tails are, and its level how wide it
 * is. Above TOP_LEVEL the top two tables serve again, for the residual without its lowest bits.
 *
 * Symbols 0 to 7 stand for themselves. From 8 to 1023 each doubling has four symbols, and extra bits tell apart the
 * numbers that share one. ESCAPE stands for all larger numbers.
 */
#ifndef ZOOMSVD_COLUMNS_TABLES_H
#define ZOOMSVD_COLUMNS_TABLES_H

#include "bits.h"

enum {
    SHAPES = 4,
    TOP_LEVEL = 16,
    MAX_LEVEL = 136,
    PLAIN_SYMBOLS = 8,
    ESCAPE = 36,
    SYMBOLS = ESCAPE + 1,
    ESCAPED = 1024, /* the least number that needs ESCAPE */
    SLOT_BITS = 12,
    SLOTS = 1 << SLOT_BITS, /* the sum of a table's frequencies */
    SLOT_GROUP = 8,
    BIT = 256,              /* costs are counted in 256ths of a bit */
    RECIPROCAL_BITS = 44,   /* enough to divide any state that the encoder meets exactly */
};

typedef struct {
    uint16_t frequency, start;  /* its slots */
    uint16_t least, extra_bits; /* its numbers */
} Symbol;

/* The tables lie in the order of table_index(). */
static Symbol symbols[TOP_LEVEL * SHAPES * SYMBOLS];
static u64 reciprocals[TOP_LEVEL * SHAPES * SYMBOLS]; /* of the frequencies */
/* The first symbol in each group of slots. An entry for every slot would not stay in the processor's cache. */
static uint8_t first_in_group[TOP_LEVEL * SHAPES][SLOTS / SLOT_GROUP];
static uint8_t symbol_of_number[ESCAPED + 1];
/* A symbol's cost under each shape, as four 16-bit counts of 64ths of a bit: one addition sums all four. */
static u64 costs_by_shape[TOP_LEVEL + 1][SYMBOLS];

ZS_INLINE int level_shift(int level) { return level > TOP_LEVEL ? (level - TOP_LEVEL + 1) / 2 : 0; }
ZS_INLINE int table_level(int level) { return level - 2 * level_shift(level); }
ZS_INLINE int table_index(int level, int shape) { return shape * TOP_LEVEL + table_level(level) - 1; }

static int least_number(int symbol) { return symbol < PLAIN_SYMBOLS ? symbol : (4 + symbol % 4) << (symbol / 4 - 1); }

/* About BIT * log2(1 + 4 * number): a straight line between powers of two. Its mean is close to a table's entropy. */
ZS_INLINE int64_t rough_cost(u64 number) { return (bits_of(0.25 + from_unsigned(number)) - bits_of(0.25)) >> 44; }

/* The same in integers, for numbers up to 2^20. */
static u64 whole_rough_cost(u64 number) {
    int exponent = bit_length(1 + 4 * number) - 1;
    return (exponent - 1) * BIT + ((1 + 4 * number) * BIT >> exponent);
}

/* The mean rough cost of a level's residuals is level^2 / 32 bits up to level 8, then half a bit more for each. */
static u64 cost_of_level(int level) { return level < 8 ? level * level * BIT / 32 : (level - 4) * BIT / 2; }

ZS_INLINE float level_of_cost(float cost) { return cost < 2 * BIT ? sqrtf(cost * 32 / BIT) : cost * 2 / BIT + 4; }

/* 2^30 times the chance that a residual is larger in size than z = halves / 2 / scale, where scale is in 4096ths.
 * That chance is (1 + (z + curve * z^2) / n)^-n, which goes from nearly normal to tails that fall as 1 / z^2.
 */
static u64 tail(int shape, u64 scale, u64 halves) {
    static const struct { int curve_in_64ths, log2_n; } shapes[SHAPES] = {{36, 5}, {20, 2}, {6, 1}, {1, 0}};
    u64 z = LESSER((halves << 27) / scale, (u64)1 << 28); /* in 65,536ths */
    u64 growth = (z + (z * z >> 22) * shapes[shape].curve_in_64ths) >> shapes[shape].log2_n;
    u64 chance = ((u64)1 << 46) / (65536 + growth);
    for (int i = 0; i < shapes[shape].log2_n; i++) chance = chance * chance >> 30;
    return chance;
}

/* 2^30 times the chance of a zigzagged residual of at least `number`. Both signs are equally likely. */
static u64 chance_from(int shape, u64 scale, int number) {
    if (number == 0 || number % 2) return tail(shape, scale, number);
    return (tail(shape, scale, number - 1) + tail(shape, scale, number + 1)) / 2;
}

/* Sets each symbol's chance, and returns the mean rough cost. */
static u64 symbol_chances(int shape, u64 scale, u64 *chances) {
    u64 cost = 0, above = 0;
    for (int symbol = ESCAPE; symbol >= 0; symbol--) {
        u64 from = chance_from(shape, scale, least_number(symbol));
        chances[symbol] = from - above;
        above = from;
        cost += chances[symbol] * whole_rough_cost((least_number(symbol) + least_number(symbol + 1) - 1) / 2);
    }
    return cost >> 30;
}

static void build_table(int level, int shape) {
    u64 chances[SYMBOLS], scale = 0;
    for (u64 step = 1 << 17; step; step /= 2) /* the largest scale that is within the level's cost */
        if (symbol_chances(shape, scale + step, chances) <= cost_of_level(level)) scale += step;
    symbol_chances(shape, GREATER(scale, 1), chances);

    int index = table_index(level, shape), end = SLOTS;
    for (int symbol = ESCAPE; symbol >= 0; symbol--) { /* every symbol gets a slot, and symbol 0 what is left */
        int frequency = symbol ? 1 + (int)(chances[symbol] * (SLOTS - ESCAPE / 2) >> 30) : end;
        int extra_bits = symbol == ESCAPE ? 64 : GREATER(symbol / 4 - 1, 0);
        end -= frequency;
        symbols[index * SYMBOLS + symbol] = (Symbol){frequency, end, least_number(symbol), extra_bits};
        reciprocals[index * SYMBOLS + symbol] = ((u64)1 << RECIPROCAL_BITS) / frequency + 1;
        memset(first_in_group[index], symbol, (end + frequency - 1) / SLOT_GROUP + 1);
        costs_by_shape[level][symbol] |= (u64)(64 * log2((double)SLOTS / frequency) + 0.5) << 16 * shape;
    }
}

/* Call it once, before anything is encoded or decoded. */
static void zs_build_tables(void) {
    for (int symbol = 0; symbol < SYMBOLS; symbol++)
        memset(symbol_of_number + least_number(symbol), symbol, ESCAPED + 1 - least_number(symbol));
    for (int level = 1; level <= TOP_LEVEL; level++)
        for (int shape = 0; shape < SHAPES; shape++) build_table(level, shape);
}

#endif
