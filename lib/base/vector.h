/* Sixteen bytes at once: SSE2 on x86-64, NEON on arm64, and a loop elsewhere. */
#pragma once

#include <stdint.h>
#include <string.h>

#if defined(__SSE2__)
#include <emmintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "base/compiler.h"

#define VECTOR_BYTES 16

/* C's operators work on each byte, and a comparison makes it all ones or all zeros. */
typedef int8_t byte_vector __attribute__((vector_size(VECTOR_BYTES), may_alias));

static ALWAYS_INLINE byte_vector vector_load(const void *bytes)
{
    byte_vector vector;

    memcpy(&vector, bytes, sizeof(vector));
    return vector;
}

/* Bit N says whether a comparison held for byte N. */
static ALWAYS_INLINE unsigned vector_bits(byte_vector comparison)
{
#if defined(__SSE2__)
    return (unsigned)_mm_movemask_epi8((__m128i)comparison);
#elif defined(__aarch64__)
    /* NEON has no such instruction. Each byte keeps its own bit, and three folds add them up. */
    const uint8x16_t weights = {1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128};
    uint8x16_t sums = vandq_u8((uint8x16_t)comparison, weights);

    sums = vpaddq_u8(sums, sums);
    sums = vpaddq_u8(sums, sums);
    sums = vpaddq_u8(sums, sums);
    return vgetq_lane_u16(vreinterpretq_u16_u8(sums), 0);
#else
    unsigned bits = 0;

    for (unsigned i = 0; i < VECTOR_BYTES; i++)
        bits |= (unsigned)(comparison[i] & 1) << i;
    return bits;
#endif
}
