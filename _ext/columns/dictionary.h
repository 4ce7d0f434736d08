/* The encoder's dictionary: a series' distinct values in order, and each value's rank among them. */
#ifndef ZOOMSVD_COLUMNS_DICTIONARY_H
#define ZOOMSVD_COLUMNS_DICTIONARY_H

#include "bits.h"

enum {
    MAX_ENTRIES = 1 << 15,
    MAX_PROBES = 64,  /* values that collide more than this get no dictionary, so that time stays linear */
    FIRST_LOOK = 128, /* if nearly all of the first values differ, the rest are not looked at */
};

/* Puts the values in a hash table, and sets each one's slot. Returns how many differ, or 0 if more than `limit` do.
 * A slot that holds x[0] is empty, so x[0] itself is given the slot after the last.
 */
ZS_INLINE int find_distinct(const u64 *x, int n, int limit, u64 *restrict table, int table_bits,
                            u64 *restrict slots, u64 *restrict used_slots) {
    u64 empty = x[0], size = (u64)1 << table_bits;
    for (u64 slot = 0; slot <= size; slot++) table[slot] = empty;
    used_slots[0] = size;
    int count = 1;
    for (int i = 0; i < n; i++) {
        u64 value = x[i], slot = value * 0x9e3779b97f4a7c15 >> (64 - table_bits);
        slot = value == empty ? size : slot;
        /* Whether the value is new cannot be predicted, so only a collision branches. */
        for (int probes = 0; LESSER(table[slot] ^ value, table[slot] ^ empty) != 0; probes++) {
            if (probes == MAX_PROBES) return 0;
            slot = (slot + 1) % size;
        }
        used_slots[count] = slots[i] = slot;
        count += table[slot] != value;
        table[slot] = value;
        if (count > limit || (i == FIRST_LOOK && count > FIRST_LOOK * 15 / 16)) return 0;
    }
    return count;
}

/* The indexes that sort signed values, by a radix sort. They lie in `spare`, of which it needs 2 * n. */
ZS_INLINE u64 *sorting_order(const u64 *values, int n, u64 *spare) {
    u64 *order = spare, *next = spare + n, least = values[0], differing = 0;
    for (int i = 0; i < n; i++) order[i] = i, least = (int64_t)values[i] < (int64_t)least ? values[i] : least;
    for (int i = 0; i < n; i++) differing |= values[i] - least;
    int width = n < 64 ? 5 : 8;
    for (int shift = 0; shift < bit_length(differing); shift += width) {
        int starts[257] = {0};
        for (int i = 0; i < n; i++) starts[1 + low_bits((values[i] - least) >> shift, width)]++;
        for (int digit = 1; digit < 1 << width; digit++) starts[digit] += starts[digit - 1];
        for (int i = 0; i < n; i++) next[starts[low_bits((values[order[i]] - least) >> shift, width)]++] = order[i];
        u64 *sorted = next;
        next = order, order = sorted;
    }
    return order;
}

/* Sets up to n / 2 ascending entries, and n ranks. Returns the count of entries, or 0 if too many.
 * Needs 6 * n + 2 spare.
 */
ZS_VECTORISED int build_dictionary(const u64 *x, int n, u64 *entries, u64 *ranks, u64 *spare) {
    int limit = LESSER(n / 2, MAX_ENTRIES), table_bits = bit_length(4 * limit);
    u64 *used_slots = spare, *distinct = used_slots + limit + 1, *table = distinct + 3 * limit;
    int count = find_distinct(x, n, limit, table, table_bits, ranks, used_slots);
    if (count == 0) return 0;
    for (int i = 0; i < count; i++) distinct[i] = table[used_slots[i]];
    u64 *order = sorting_order(distinct, count, distinct + count);
    for (int rank = 0; rank < count; rank++) {
        entries[rank] = distinct[order[rank]];
        table[used_slots[order[rank]]] = rank;
    }
    for (int i = 0; i < n; i++) ranks[i] = table[ranks[i]];
    return count;
}

#endif
