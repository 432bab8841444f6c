/*
 * The shared hash index: a fixed number of segments, each an open-addressed table of buckets.
 *
 *   hash    segment:16 at most | unused | tag:7 | position in the table:32
 *   bucket  12 tags | 4 overflow counts | 12 references                       one cache line
 *
 * Where the pool is wide, a bucket has 6 references of twice the size, and uses only 6 tags.
 *
 * A tag with its top bit set marks a slot in use. Without it, the tag is a *ghost*: the trace of an
 * evicted key, kept until the slot is needed. An overflow count says how many keys that belong
 * here or earlier lie further on, so a lookup knows when to stop. Entries never move in a table.
 *
 * A segment grows by being copied to a larger table: see growth.c. Until the copy takes over, a
 * change to a bucket that has been copied is made in both tables.
 *
 * Concurrency. Lookups need only be inside grace_enter. Changes need the segment's lock.
 */
#pragma once

#include <pthread.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/relaxed.h"
#include "base/vector.h"
#include "store/index/prefix_flush.h"
#include "store/memory/pool.h"

#define BUCKET_SLOTS 12
#define BUCKET_WIDE_SLOTS 6
#define BUCKET_SLOT_MASK ((1U << BUCKET_SLOTS) - 1)
#define BUCKET_OVERFLOW_COUNTS 4
#define TAG_IN_USE 0x80

/* An item is built before its key is locked. This leaves a billion writes for the meantime. */
#define SHORT_SEQUENCE_MAX (UINT32_MAX / 4 * 3)

#define INDEX_LEVELS 43 /* the last has 2^22 buckets in a segment */

struct bucket {
    _Alignas(CACHE_LINE_BYTES) _Atomic uint8_t tags[BUCKET_SLOTS];
    _Atomic uint8_t overflows[BUCKET_OVERFLOW_COUNTS];
    union {
        _Atomic uint32_t refs[BUCKET_SLOTS];
        _Atomic uint64_t wide_refs[BUCKET_WIDE_SLOTS];
    };
};

_Static_assert(sizeof(struct bucket) == CACHE_LINE_BYTES, "a bucket is one cache line");

struct table {
    struct bucket *buckets;
    uint32_t count;
};

/* What readers need of a segment. It changes only on growth and on a flush. */
struct segment_view {
    _Atomic uint64_t table;           /* see table_word */
    _Atomic uint64_t flushed_through; /* items up to this sequence are dead */
};

/* The buckets in one segment's table, at each level. */
extern const uint32_t index_level_buckets[];

/* What writers need of a segment. */
struct segment {
    _Alignas(CACHE_LINE_BYTES) struct spinlock lock;
    uint8_t level;
    uint32_t entries;
    uint32_t crowded_at;       /* from this many entries, the index should grow */
    _Atomic uint64_t sequence; /* of the item published last */

    struct table next; /* the larger table that is being filled; otherwise its buckets are NULL */
    uint32_t copied;   /* buckets of the present table that are in it */
    uint8_t next_level;
};

_Static_assert(sizeof(struct segment) == CACHE_LINE_BYTES, "a write takes one line with the lock");

struct index_growth {
    /* All the tables of one size share a mapping, so that huge pages can back it. */
    _Alignas(CACHE_LINE_BYTES) pthread_mutex_t mapping_lock;
    struct bucket *mappings[INDEX_LEVELS];
    _Atomic uint64_t mapped_bytes;
    _Atomic unsigned level;        /* every segment has reached it */
    _Atomic unsigned wanted_level; /* higher while the index grows */

    /* The maintenance thread's, and fixed during a pass. */
    unsigned pass_level;
    bool outgrown_in_use;   /* readers may still be in the tables that the pass replaced */
    size_t discarded_bytes; /* of the smallest outgrown mapping */

    _Alignas(CACHE_LINE_BYTES) struct spinlock lock; /* for the rest; nobody waits for it */
    uint32_t cursor;                                 /* the segment that the pass has reached */
    uint32_t cursor_bucket;                          /* about how far it is in that */
    uint64_t paced_until_us;
};

struct index {
    struct segment_view *views;
    struct segment *segments;
    unsigned segment_shift;
    uint32_t segment_count;
    unsigned bucket_slots;
    atomic_bool has_long_sequences; /* some segment has passed SHORT_SEQUENCE_MAX */
    uint64_t seed;
    const struct pool *pool;
    struct prefix_flushes prefixes;

    atomic_bool copying; /* a pass over the segments is under way: see growth.c */
    struct index_growth growth;
};

struct slot {
    struct bucket *bucket;
    size_t number;
};

bool index_init(struct index *index, const struct store_config *config, const struct pool *pool,
                struct failure *failure);
void index_finish(struct index *index);

/* The power of two that suits a cache of this size at the start. */
unsigned index_default_power(uint64_t memory_bytes);

/* Where an item that is in the index is. */
struct slot index_slot_of(const struct index *index, uint64_t hash, const struct item *item);

/* True if the key was evicted lately, going by its ghost. Wrong for a few keys in a hundred. */
bool index_insert(struct index *index, struct segment *segment, uint64_t hash,
                  const struct item *item);
void index_remove(struct index *index, struct segment *segment, uint64_t hash,
                  const struct item *item, bool leave_ghost);

/* Kills every item published so far. Takes each lock in turn. */
void index_flush(struct index *index);

/* Adds a bucket's entries to another table. */
void index_copy_bucket(const struct index *index, const struct bucket *bucket, struct table table);

/* As store_scan, dead items included. */
bool index_scan(const struct index *index, uint64_t *cursor,
                void (*visit)(void *context, const struct item *item, uint64_t hash),
                void *context);

static inline uint64_t index_hash(const struct index *index, const char *key, size_t length)
{
    return XXH3_64bits_withSeed(key, length, index->seed);
}

static inline uint64_t index_hash_item(const struct index *index, const struct item *item)
{
    return index_hash(index, item_key_bytes(item), item->key_length);
}

static inline struct segment *index_segment(const struct index *index, uint64_t hash)
{
    return &index->segments[hash >> index->segment_shift];
}

/* Without the segment's lock, it may be out of date. */
static inline uint64_t segment_sequence(const struct segment *segment)
{
    return relaxed_load(&segment->sequence);
}

static inline void index_set_sequence(struct index *index, struct segment *segment,
                                      uint64_t sequence)
{
    relaxed_store(&segment->sequence, sequence);
    if (unlikely(sequence > SHORT_SEQUENCE_MAX) && !relaxed_load(&index->has_long_sequences))
        relaxed_store(&index->has_long_sequences, true);
}

/* Whether the key's next item needs room for more than 32 bits of its sequence. */
static inline bool index_wants_long_sequence(const struct index *index, uint64_t hash)
{
    return unlikely(relaxed_load(&index->has_long_sequences)) &&
           segment_sequence(index_segment(index, hash)) > SHORT_SEQUENCE_MAX;
}

static inline struct segment_view *index_view(const struct index *index, uint64_t hash)
{
    return &index->views[hash >> index->segment_shift];
}

/* The level fits in the bits that alignment clears. An address may need all of the others. */
static inline uint64_t table_word(const struct bucket *buckets, unsigned level)
{
    _Static_assert(INDEX_LEVELS <= _Alignof(struct bucket), "a level fits below the address");
    return (uintptr_t)buckets | level;
}

static inline struct table view_table(const struct segment_view *view)
{
    /* Pairs with the release in install_table. */
    uint64_t word = atomic_load_explicit(&view->table, memory_order_acquire);

    return (struct table){(struct bucket *)(word & -_Alignof(struct bucket)),
                          index_level_buckets[word % _Alignof(struct bucket)]};
}

static inline struct bucket *table_home(struct table table, uint64_t hash)
{
    return &table.buckets[((hash & UINT32_MAX) * table.count) >> 32];
}

static inline struct bucket *table_next(struct table table, struct bucket *bucket)
{
    return bucket + 1 == table.buckets + table.count ? table.buckets : bucket + 1;
}

static inline struct bucket *index_home(const struct index *index, uint64_t hash)
{
    return table_home(view_table(index_view(index, hash)), hash);
}

static inline bool view_is_flushed(const struct index *index, const struct segment_view *view,
                                   uint64_t hash, const struct item *item)
{
    if (unlikely(item_sequence(item) <= relaxed_load(&view->flushed_through)))
        return true;
    return unlikely(relaxed_load(&index->prefixes.count) > 0) &&
           prefix_flush_kills(index, hash, item);
}

static inline bool index_is_flushed(const struct index *index, uint64_t hash,
                                    const struct item *item)
{
    return view_is_flushed(index, index_view(index, hash), hash, item);
}

static inline uint8_t hash_tag(uint64_t hash)
{
    return (uint8_t)(hash >> 32) | TAG_IN_USE;
}

/* A bit for each slot whose tag, under `mask`, is `tag`. Pairs with the release in table_insert. */
static ALWAYS_INLINE unsigned bucket_select(const struct bucket *bucket, uint8_t mask, uint8_t tag)
{
#ifndef THREAD_SANITIZER
    /* Each byte is read once and whole. That the sixteen may not be read together does no harm. */
    byte_vector tags = *(const volatile byte_vector *)bucket;

    atomic_thread_fence(memory_order_acquire);
    return vector_bits((tags & (int8_t)mask) == (int8_t)tag) & BUCKET_SLOT_MASK;
#else
    unsigned slots = 0;

    for (unsigned i = 0; i < BUCKET_SLOTS; i++)
        slots |= ((atomic_load_explicit(&bucket->tags[i], memory_order_acquire) & mask) == tag)
                 << i;
    return slots;
#endif
}

static ALWAYS_INLINE unsigned bucket_match(const struct bucket *bucket, uint8_t tag)
{
    return bucket_select(bucket, UINT8_MAX, tag);
}

static inline unsigned bucket_in_use(const struct bucket *bucket)
{
    return bucket_select(bucket, TAG_IN_USE, TAG_IN_USE);
}

static inline bool bucket_overflowed(const struct bucket *bucket, uint8_t tag)
{
    return relaxed_load(&bucket->overflows[tag % BUCKET_OVERFLOW_COUNTS]) != 0;
}

static inline struct item *index_item(const struct index *index, const struct bucket *bucket,
                                      size_t number)
{
    const struct pool *pool = index->pool;

    /* Pairs with the release in slot_fill. */
    if (unlikely(pool->wide))
        return pool_chunk(pool,
                          atomic_load_explicit(&bucket->wide_refs[number], memory_order_acquire));
    return pool_chunk(pool, atomic_load_explicit(&bucket->refs[number], memory_order_acquire));
}

static inline void bucket_prefetch_keys(const struct index *index, const struct bucket *bucket)
{
    for (unsigned slots = bucket_in_use(bucket); slots != 0; slots &= slots - 1) {
        const struct item *item = index_item(index, bucket, __builtin_ctz(slots));

        __builtin_prefetch(item);
        __builtin_prefetch((const char *)item + 48);
    }
}

static inline void slot_fill(const struct index *index, struct slot slot, const struct item *item)
{
    chunk_ref ref = pool_ref(index->pool, item);

    if (unlikely(index->pool->wide))
        atomic_store_explicit(&slot.bucket->wide_refs[slot.number], ref, memory_order_release);
    else
        atomic_store_explicit(&slot.bucket->refs[slot.number], ref, memory_order_release);
}

/* For index_replace alone. */
void index_replace_in_next(struct index *index, uint64_t hash, struct slot slot,
                           const struct item *item);

static inline void index_replace(struct index *index, const struct segment *segment, uint64_t hash,
                                 struct slot slot, const struct item *item)
{
    if (unlikely(segment->next.buckets != NULL))
        index_replace_in_next(index, hash, slot, item);
    slot_fill(index, slot, item);
}

/* The key's item, live or dead, and where it is. The slot is good only under the lock. */
static ALWAYS_INLINE struct item *view_find(const struct index *index,
                                            const struct segment_view *view,
                                            const struct store_key *key, struct slot *slot)
{
    struct table table = view_table(view);
    struct bucket *home = table_home(table, key->hash);
    struct bucket *bucket = home;
    uint8_t tag = hash_tag(key->hash);

    do {
        for (unsigned slots = bucket_match(bucket, tag); slots != 0; slots &= slots - 1) {
            size_t number = (unsigned)__builtin_ctz(slots);
            struct item *item = index_item(index, bucket, number);

            if (likely(item_has_key(item, key->bytes, key->length))) {
                *slot = (struct slot){bucket, number};
                return item;
            }
        }
        if (likely(!bucket_overflowed(bucket, tag)))
            break;
        bucket = table_next(table, bucket);
    } while (bucket != home);
    return NULL;
}

static ALWAYS_INLINE struct item *index_find(const struct index *index, const struct store_key *key,
                                             struct slot *slot)
{
    return view_find(index, index_view(index, key->hash), key, slot);
}
