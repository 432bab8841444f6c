/*
 * The Internet checksum (RFC 1071). Sums are of words in memory order and 64 bits wide, so any
 * big-endian field of an even size and offset is added as it is, with no swap.
 */
#pragma once

#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "base/compiler.h"
#include "base/sanitizer.h"

/* Compilers do not chain carries well, and AddressSanitizer does not see into assembly. */
#if defined(__x86_64__) && !defined(ADDRESS_SANITIZER)

static ALWAYS_INLINE uint64_t checksum_add(uint64_t sum, uint64_t word)
{
    __asm__("addq %1, %0; adcq $0, %0" : "+r"(sum) : "rm"(word) : "cc");
    return sum;
}

#define CHECKSUM_ADD_BLOCK(sum, bytes, size)                    \
    __asm__("addq (%1), %0\n"                                   \
            ".irp offset, 8, 16, 24, 32, 40, 48, 56\n"          \
            ".if \\offset < " #size "\n"                        \
            "adcq \\offset(%1), %0\n"                           \
            ".endif\n"                                          \
            ".endr\n"                                           \
            "adcq $0, %0"                                       \
            : "+&r"(sum)                                        \
            : "r"(bytes), "m"(*(const uint8_t(*)[size])(bytes)) \
            : "cc")

#else

static inline uint64_t checksum_add(uint64_t sum, uint64_t word)
{
    sum += word;
    return sum + (sum < word);
}

static ALWAYS_INLINE uint64_t checksum_add_words(uint64_t sum, const uint8_t *bytes, size_t count)
{
#pragma GCC unroll 8
    for (size_t i = 0; i < count; i++) {
        uint64_t word;

        memcpy(&word, bytes + i * sizeof(word), sizeof(word));
        sum = checksum_add(sum, word);
    }
    return sum;
}

#define CHECKSUM_ADD_BLOCK(sum, bytes, size) ((sum) = checksum_add_words(sum, bytes, (size) / 8))

#endif

/*
 * The eight bytes that end at `start + length` must be readable, even if the length is less: the
 * odd bytes at the end are read as one word. In a frame there is always a header before them.
 */
static ALWAYS_INLINE uint64_t checksum_add_bytes(uint64_t sum, const void *start, size_t length)
{
    const uint8_t *bytes = start;
    uint64_t tail;

    memcpy(&tail, bytes + length - sizeof(tail), sizeof(tail));
    sum = checksum_add(sum, htole64(le64toh(tail) >> 8 >> (~length % 8 * 8)));
    if (length & 8) {
        CHECKSUM_ADD_BLOCK(sum, bytes, 8);
        bytes += 8;
    }
    if (length & 16) {
        CHECKSUM_ADD_BLOCK(sum, bytes, 16);
        bytes += 16;
    }
    if (length & 32) {
        CHECKSUM_ADD_BLOCK(sum, bytes, 32);
        bytes += 32;
    }
    /* Each block has its own chain of carries, so that blocks overlap in the processor. */
    for (size_t count = length / 64; count > 0; count--, bytes += 64) {
        uint64_t block = 0;

        CHECKSUM_ADD_BLOCK(block, bytes, 64);
        sum = checksum_add(sum, block);
    }
    return sum;
}

static inline uint32_t checksum_add_half(uint32_t sum, uint32_t half)
{
    sum += half;
    return sum + (sum < half);
}

/* Adding a number to itself rotated by half leaves the end-around sum in the upper half. */
static inline uint16_t checksum_fold_half(uint32_t half)
{
    return (half + (half << 16 | half >> 16)) >> 16;
}

static inline uint16_t checksum_fold(uint64_t sum)
{
    return checksum_fold_half((sum + (sum << 32 | sum >> 32)) >> 32);
}

/* The value for a checksum field; zero if the sum already includes a correct field. */
static inline uint16_t checksum_finish(uint64_t sum)
{
    return ~checksum_fold(sum);
}

/*
 * The same test as checksum_finish(sum) == 0, for a sum that is not zero: whether 65,535 divides
 * it. Multiplying by its inverse takes just those numbers to their quotients.
 */
static inline bool checksum_is_right(uint64_t sum)
{
    return sum * UINT64_C(0xfffefffefffeffff) <= UINT64_MAX / UINT16_MAX;
}
