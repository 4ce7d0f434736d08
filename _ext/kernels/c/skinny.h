/* Kernels for tall and skinny matrices: compiles skinny_template.h for two vector widths, and picks one at run time. */
#pragma once

#include "bitpack.h"
#include "simd.h"

#if defined(__clang__) || __GNUC__ >= 12
#define ZS_HAS_SHUFFLE 1
#else
#define ZS_HAS_SHUFFLE 0
#endif

/* For each width from 0 to 8 bits, the bit at which each of eight fields begins. */
#define ZS_STARTS(width) {0, width, 2 * width, 3 * width, 4 * width, 5 * width, 6 * width, 7 * width}
static const uint64_t ZS_SHIFTS[9][8] __attribute__((aligned(64), unused)) = {
    ZS_STARTS(0), ZS_STARTS(1), ZS_STARTS(2), ZS_STARTS(3), ZS_STARTS(4), ZS_STARTS(5), ZS_STARTS(6), ZS_STARTS(7),
    ZS_STARTS(8),
};

/* 16 registers of four lanes, or of two where the processor has no more. */
#define ZS_NAME(name) zs_##name##_4
#define ZS_KERNEL ZS_UP_TO_AVX2
#define ZS_PART ZS_INLINE
#define ZS_LANES (ZS_VECTOR_BYTES / 8)
#define ZS_DOWN 3
#define ZS_ACROSS 4
#include "skinny_template.h"

#ifdef ZS_AVX512 /* 32 registers of eight */
#define ZS_NAME(name) zs_##name##_8
#define ZS_KERNEL ZS_AVX512 static
#define ZS_PART ZS_AVX512 ZS_INLINE
#define ZS_LANES 8
#define ZS_DOWN 4
#define ZS_ACROSS 5
#include "skinny_template.h"

/* Tests set the environment variable to run the four-lane kernels on a processor that has AVX-512. */
static inline int zs_has_avx512(void) {
    static int has = -1;
    if (has < 0) has = __builtin_cpu_supports("x86-64-v4") && !getenv("ZOOMSVD_TEST_NO_AVX512");
    return has;
}
#define ZS_WIDEST(name) (zs_has_avx512() ? zs_##name##_8 : zs_##name##_4)
#else
#define ZS_WIDEST(name) zs_##name##_4
#endif

#define zs_skinny_product ZS_WIDEST(product)
#define zs_skinny_add_gram ZS_WIDEST(add_gram)
#define zs_unpack_tile ZS_WIDEST(unpack_tile)
