/*
 * An item in memory. Every chunk starts like one, whether it is in use or not.
 *
 *    0  key length:8
 *    1  flags:8                                      under the key's segment lock
 *    2  inline value length:13 | place:3             the owner's
 *    4  next, previous    a queue or the retire list the owner's
 *   12  access            stamp:30 | reads:2         anyone's; updates may be lost
 *   16  sequence          its low 32 bits
 *   20  [expiry]                                     under the key's segment lock
 *       [extension]       what does not fit above: see below
 *       [client flags:32] [assigned CAS:64]
 *       key, [struct chain, aligned], inline value
 *
 * The flags say which of the optional words are there, so an item pays only for those that it uses.
 *
 * Concurrency. The last column says who may write a field; anyone may read it. The other fields
 * never change once the item is published, but for a chain's references.
 */
#pragma once

#include <stdatomic.h>
#include <string.h>

#include "base/compiler.h"
#include "base/relaxed.h"
#include "base/vector.h"
#include "store/commands.h"

/* A chunk's address: see pool.h. */
typedef uint64_t chunk_ref;
#define CHUNK_NONE 0

struct item {
    uint8_t key_length;
    _Atomic uint8_t flags;
    _Atomic uint16_t length_and_place;
    uint32_t next; /* these two through pool.h, which knows the rest of a wide reference */
    uint32_t previous;
    _Atomic uint32_t access;
    uint32_t sequence;

    _Atomic uint32_t expiry; /* only with ITEM_HAS_EXPIRY */
    uint32_t extension;      /* only with ITEM_EXTENDED */
};

#define ITEM_HEADER_BYTES offsetof(struct item, expiry)
_Static_assert(ITEM_HEADER_BYTES == 20, "a 20-byte key and a 32-byte value fill 72 bytes");

/* Flags. */

enum item_flag {
    ITEM_HAS_EXPIRY = 1 << 0,
    ITEM_EXTENDED = 1 << 1, /* implies ITEM_HAS_EXPIRY */
    ITEM_HAS_CLIENT_FLAGS = 1 << 2,
    ITEM_HAS_CAS = 1 << 3, /* a client chose the CAS value; otherwise it is the sequence */
    ITEM_LINKED = 1 << 4,  /* in the index */
    ITEM_STALE = 1 << 5,
    ITEM_LEASED = 1 << 6,
    ITEM_IS_LINK = 1 << 7, /* not an item: a `struct chain_link` in use */
};

#define ITEM_OPTIONAL_WORDS (ITEM_HAS_EXPIRY | ITEM_EXTENDED | ITEM_HAS_CLIENT_FLAGS | ITEM_HAS_CAS)
#define ITEM_MARKS (ITEM_STALE | ITEM_LEASED)

static inline unsigned item_flags(const struct item *item)
{
    return relaxed_load(&item->flags);
}

static inline void item_set_flags(struct item *item, unsigned flags)
{
    /* Pairs with the loads of those who come to items by their page, and not through the index. */
    atomic_store_explicit(&item->flags, flags, memory_order_release);
}

/*
 * The flags that name the optional words. They never change, so unlike the others they can be read
 * with a plain load, which the compiler may share between the many uses in one request.
 */
static inline unsigned item_words(const struct item *item)
{
#ifdef THREAD_SANITIZER
    return item_flags(item) & ITEM_OPTIONAL_WORDS;
#else
    return *(const uint8_t *)&item->flags & ITEM_OPTIONAL_WORDS;
#endif
}

static ALWAYS_INLINE bool item_has(const struct item *item, enum item_flag flag)
{
    return ((flag & ITEM_OPTIONAL_WORDS ? item_words(item) : item_flags(item)) & flag) != 0;
}

/* The header's size with the optional words that these flags name, which is where the key starts.
 */
static inline uint32_t header_bytes(unsigned flags)
{
    static const uint8_t bytes[] = {20, 24, 24, 28, 24, 28, 28, 32, 28, 32, 32, 36, 32, 36, 36, 40};

    return bytes[flags & ITEM_OPTIONAL_WORDS];
}

/* Where ITEM_HAS_CLIENT_FLAGS or ITEM_HAS_CAS puts its word, which may be unaligned. */
static inline char *item_optional_word(const struct item *item, enum item_flag flag)
{
    return (char *)item + header_bytes(item_words(item) & (flag - 1));
}

static inline const char *item_key_bytes(const struct item *item)
{
    return (const char *)item + header_bytes(item_words(item));
}

/* Where the value starts, or the chain that describes it. */
static inline uint32_t item_body_offset(const struct item *item)
{
    return header_bytes(item_words(item)) + item->key_length;
}

/* The extension: the sequence's high bits:22 | the inline length's high bits:8 | the kind:2. */

enum item_kind {
    ITEM_PLAIN,
    ITEM_CHAINED,
    ITEM_STUB, /* the inline value is a `struct item_location` */
};

#define ITEM_KIND_MASK 3U
#define ITEM_PLACE_BITS 3
#define ITEM_PLACE_MASK ((1U << ITEM_PLACE_BITS) - 1)
#define ITEM_SHORT_LENGTH_BITS 13
#define EXTENSION_LENGTH_SHIFT 2
#define EXTENSION_LENGTH_MASK (UINT32_C(0xff) << EXTENSION_LENGTH_SHIFT)
#define EXTENSION_SEQUENCE_SHIFT 10
#define ITEM_SEQUENCE_MAX ((UINT64_C(1) << (64 - EXTENSION_SEQUENCE_SHIFT)) - 1)

static inline uint32_t item_extension(const struct item *item)
{
    return unlikely(item_has(item, ITEM_EXTENDED)) ? item->extension : 0;
}

static inline enum item_kind item_kind(const struct item *item)
{
    return item_extension(item) & ITEM_KIND_MASK;
}

static inline bool item_is_chained(const struct item *item)
{
    return item_kind(item) == ITEM_CHAINED;
}

static inline unsigned item_length_and_place(const struct item *item)
{
    return relaxed_load(&item->length_and_place);
}

static inline void item_set_length_and_place(struct item *item, uint16_t word)
{
    relaxed_store(&item->length_and_place, word);
}

static inline uint32_t item_inline_bytes(const struct item *item)
{
    uint32_t low_bits = item_length_and_place(item) >> ITEM_PLACE_BITS;

    if (likely(!item_has(item, ITEM_EXTENDED)))
        return low_bits;
    return low_bits | (item->extension & EXTENSION_LENGTH_MASK)
                          << (ITEM_SHORT_LENGTH_BITS - EXTENSION_LENGTH_SHIFT);
}

/* When the item was published, as its segment counts. Never 0. */
static inline uint64_t item_sequence(const struct item *item)
{
    if (likely(!item_has(item, ITEM_EXTENDED)))
        return item->sequence;
    return item->sequence | (uint64_t)(item->extension >> EXTENSION_SEQUENCE_SHIFT) << 32;
}

/* Before the item is published. Above 32 bits, it must be extended. */
static inline void item_set_sequence(struct item *item, uint64_t sequence)
{
    item->sequence = (uint32_t)sequence;
    if (unlikely(item_has(item, ITEM_EXTENDED)))
        item->extension = (item->extension & ((1U << EXTENSION_SEQUENCE_SHIFT) - 1)) |
                          (uint32_t)(sequence >> 32) << EXTENSION_SEQUENCE_SHIFT;
}

/* The place is an `enum item_queue`, with a bit that only COLD would otherwise need. */

#define PLACE_QUEUE_MASK 3U
#define PLACE_DEMOTED (ITEM_QUEUE_COLD | 4U) /* in COLD, after a stay in WARM */
#define PLACE_NONE (ITEM_QUEUE_HOT | 4U)     /* on no queue */

static inline unsigned item_place(const struct item *item)
{
    return item_length_and_place(item) & ITEM_PLACE_MASK;
}

static inline void item_set_place(struct item *item, unsigned place)
{
    item_set_length_and_place(item, (item_length_and_place(item) & ~ITEM_PLACE_MASK) | place);
}

/* Whether it has been in WARM. */
static inline bool item_is_proven(const struct item *item)
{
    unsigned place = item_place(item);

    return place == ITEM_QUEUE_WARM || place == PLACE_DEMOTED;
}

/*
 * An expiry is a time rounded down: to 125 ms in the clock's first 5 years, and to a second in the
 * 96 years after.
 */

#define EXPIRY_UNIT_MS 125
#define EXPIRY_UNITS_PER_S (1000 / EXPIRY_UNIT_MS)
#define EXPIRY_DISTANT (UINT64_C(5) * 365 * 24 * 3600 * EXPIRY_UNITS_PER_S)
#define EXPIRY_NEVER UINT32_MAX

static inline uint32_t expiry_from_ms(uint64_t time_ms)
{
    if (time_ms == CLOCK_NEVER)
        return EXPIRY_NEVER;

    uint64_t units = time_ms / EXPIRY_UNIT_MS;

    if (likely(units < EXPIRY_DISTANT))
        return units;
    return MINIMUM(EXPIRY_DISTANT + (units - EXPIRY_DISTANT) / EXPIRY_UNITS_PER_S,
                   EXPIRY_NEVER - 1);
}

static inline uint64_t expiry_to_ms(uint32_t expiry)
{
    if (expiry == EXPIRY_NEVER)
        return CLOCK_NEVER;
    if (likely(expiry < EXPIRY_DISTANT))
        return (uint64_t)expiry * EXPIRY_UNIT_MS;
    return (EXPIRY_DISTANT + (expiry - EXPIRY_DISTANT) * EXPIRY_UNITS_PER_S) * EXPIRY_UNIT_MS;
}

static inline uint32_t item_expiry(const struct item *item)
{
    return item_has(item, ITEM_HAS_EXPIRY) ? relaxed_load(&item->expiry) : EXPIRY_NEVER;
}

/* The access word. A stamp counts units of 8 ms in the upper 30 bits, so it wraps in 99 days. */

enum item_reads {
    ITEM_UNREAD,
    ITEM_FETCHED,
    ITEM_ACTIVE,
    ITEM_BUSY, /* read again while active: good for one more turn in WARM */
};

#define ITEM_READS_MASK 3U
#define STAMP_UNIT_MS 8
#define STAMP_UNITS_PER_S (1000 / STAMP_UNIT_MS)

static inline uint32_t stamp_from_ms(uint64_t time_ms)
{
    return (uint32_t)(time_ms / STAMP_UNIT_MS) << 2;
}

static inline uint32_t stamp_before(uint32_t stamp, uint32_t units)
{
    return stamp - (units << 2);
}

/* In units. Threads read the clock at different moments, so a stamp may be a little ahead. */
static inline uint32_t stamp_age(uint32_t stamp, uint32_t now)
{
    uint32_t age = (now - (stamp & ~ITEM_READS_MASK)) >> 2;

    return age > (UINT32_MAX >> 2) - 3600 * STAMP_UNITS_PER_S ? 0 : age;
}

static inline uint32_t item_access(const struct item *item)
{
    return relaxed_load(&item->access);
}

static inline void item_set_access(struct item *item, uint32_t access)
{
    relaxed_store(&item->access, access);
}

static inline enum item_reads item_reads(const struct item *item)
{
    return item_access(item) & ITEM_READS_MASK;
}

static inline uint64_t load_word(const char *bytes)
{
    uint64_t word;

    memcpy(&word, bytes, sizeof(word));
    return word;
}

/* Keys are short, so a call of memcmp would cost more than the comparison. */
static ALWAYS_INLINE bool item_has_key(const struct item *item, const char *key, uint32_t length)
{
    const char *own = item_key_bytes(item);

    if (item->key_length != length)
        return false;
    if (unlikely(length < sizeof(uint64_t)))
        return memcmp(own, key, length) == 0;
    if (length < VECTOR_BYTES)
        return ((load_word(own) ^ load_word(key)) |
                (load_word(own + length - 8) ^ load_word(key + length - 8))) == 0;

    size_t last = length - VECTOR_BYTES;
    byte_vector same = (vector_load(own) == vector_load(key)) &
                       (vector_load(own + last) == vector_load(key + last));

    for (size_t offset = VECTOR_BYTES; offset < last; offset += VECTOR_BYTES)
        same &= vector_load(own + offset) == vector_load(key + offset);
    return vector_bits(same) == UINT16_MAX;
}
