#include "store/index/index.h"

#include <stdlib.h>

#include "store/index/growth.h"

#define SEGMENTS_MIN 64
#define SEGMENTS_MAX 65536
#define SCAN_STEP_BUCKETS 4

/* Segments start far apart, so that different keys seldom have equal CAS values. */
#define SEQUENCE_SPACING_MAX (UINT32_C(1) << 20)
#define SEQUENCE_START_MAX (UINT32_C(1) << 30) /* beyond 32 bits, a sequence costs memory */

/* Enough that writers seldom meet at a lock, few enough to stay in cache. */
static uint32_t choose_segment_count(uint64_t memory_bytes)
{
    uint32_t count = SEGMENTS_MIN;

    while (count < SEGMENTS_MAX && count * 2 * MIB < memory_bytes)
        count *= 2;
    return count;
}

unsigned index_default_power(uint64_t memory_bytes)
{
    unsigned most = __builtin_ctz(choose_segment_count(memory_bytes)) + 10;

    return MINIMUM(most, 63U - __builtin_clzll(memory_bytes / 256 + 1));
}

bool index_init(struct index *index, const struct store_config *config, const struct pool *pool,
                struct failure *failure)
{
    uint32_t count = choose_segment_count(config->tuning.memory_bytes);
    uint64_t spacing = MINIMUM(SEQUENCE_SPACING_MAX, SEQUENCE_START_MAX / count);

    pthread_mutex_init(&index->prefixes.lock, NULL);
    index->pool = pool;
    index->seed = config->hash_seed;
    index->segment_count = count;
    index->bucket_slots = pool->wide ? BUCKET_WIDE_SLOTS : BUCKET_SLOTS;
    index->segment_shift = 64 - __builtin_ctz(count);
    index->views = aligned_alloc(CACHE_LINE_BYTES, count * sizeof(*index->views));
    index->segments = aligned_alloc(CACHE_LINE_BYTES, count * sizeof(*index->segments));
    if (index->views != NULL && index->segments != NULL) {
        for (uint32_t number = 0; number < count; number++) {
            index->views[number] = (struct segment_view){0};
            index->segments[number] = (struct segment){.sequence = (number + 1) * spacing};
        }
        if (growth_init(index, config))
            return true;
    }
    return fail(failure, "no memory for the index: lower -o hashpower");
}

void index_finish(struct index *index)
{
    growth_finish(index);
    prefix_flush_free(prefix_flush_remove(index, UINT64_MAX));
    free(index->views);
    free(index->segments);
}

/* A count that reaches its maximum stays there: lookups then merely go further than they need. */
static void count_overflow(struct bucket *bucket, uint8_t tag, int change)
{
    _Atomic uint8_t *count = &bucket->overflows[tag % BUCKET_OVERFLOW_COUNTS];
    uint8_t value = relaxed_load(count);

    if (value != UINT8_MAX)
        relaxed_store(count, value + change);
}

static uint8_t ghost_tag(uint64_t hash)
{
    return hash_tag(hash) & ~TAG_IN_USE;
}

/* An empty slot, else the ghost that `rotation` falls on. */
static unsigned choose_slot(const struct bucket *bucket, unsigned vacant, uint64_t rotation)
{
    unsigned empty = bucket_match(bucket, 0) & vacant;

    if (likely(empty != 0))
        return __builtin_ctz(empty);

    unsigned later = vacant & BUCKET_SLOT_MASK << rotation % BUCKET_SLOTS;

    return __builtin_ctz(later != 0 ? later : vacant);
}

/* True if the entry took the place of its key's ghost. */
static ALWAYS_INLINE bool table_insert(const struct index *index, struct table table, uint64_t hash,
                                       const struct item *item, uint64_t rotation)
{
    unsigned slots = (1U << index->bucket_slots) - 1;
    struct bucket *home = table_home(table, hash);
    struct bucket *bucket = home;
    uint8_t tag = hash_tag(hash);
    unsigned vacant;

    while (unlikely((vacant = ~bucket_in_use(bucket) & slots) == 0)) {
        count_overflow(bucket, tag, 1);
        bucket = table_next(table, bucket);
    }

    unsigned own = bucket_match(bucket, ghost_tag(hash)) & vacant;
    unsigned number =
        own != 0 ? (unsigned)__builtin_ctz(own) : choose_slot(bucket, vacant, rotation);

    slot_fill(index, (struct slot){bucket, number}, item);
    atomic_store_explicit(&bucket->tags[number], tag, memory_order_release);
    return own != 0 && bucket == home && ghost_tag(hash) != 0;
}

static struct slot table_slot_of(const struct index *index, struct table table, uint64_t hash,
                                 const struct item *item)
{
    for (struct bucket *bucket = table_home(table, hash);; bucket = table_next(table, bucket)) {
        for (unsigned slots = bucket_match(bucket, hash_tag(hash)); slots != 0;
             slots &= slots - 1) {
            if (index_item(index, bucket, __builtin_ctz(slots)) == item)
                return (struct slot){bucket, __builtin_ctz(slots)};
        }
    }
}

struct slot index_slot_of(const struct index *index, uint64_t hash, const struct item *item)
{
    return table_slot_of(index, view_table(index_view(index, hash)), hash, item);
}

/* Whether the bucket's entries are in the segment's next table too, which must exist. */
static bool is_copied(const struct index *index, uint64_t hash, const struct bucket *bucket)
{
    return bucket <
           view_table(index_view(index, hash)).buckets + index_segment(index, hash)->copied;
}

NEVER_INLINE void index_replace_in_next(struct index *index, uint64_t hash, struct slot slot,
                                        const struct item *item)
{
    const struct item *old = index_item(index, slot.bucket, slot.number);

    if (is_copied(index, hash, slot.bucket))
        slot_fill(index, table_slot_of(index, index_segment(index, hash)->next, hash, old), item);
}

static NEVER_INLINE void insert_in_next(struct index *index, uint64_t hash, const struct item *item)
{
    if (is_copied(index, hash, index_slot_of(index, hash, item).bucket))
        table_insert(index, index_segment(index, hash)->next, hash, item, 0);
}

bool index_insert(struct index *index, struct segment *segment, uint64_t hash,
                  const struct item *item)
{
    bool had_ghost = table_insert(index, view_table(index_view(index, hash)), hash, item,
                                  segment_sequence(segment));

    segment->entries++;
    if (unlikely(segment->next.buckets != NULL))
        insert_in_next(index, hash, item);
    return had_ghost;
}

void index_copy_bucket(const struct index *index, const struct bucket *bucket, struct table table)
{
    for (unsigned slots = bucket_in_use(bucket); slots != 0; slots &= slots - 1) {
        const struct item *item = index_item(index, bucket, __builtin_ctz(slots));

        table_insert(index, table, index_hash_item(index, item), item, 0);
    }
}

/*
 * Makes way for a ghost, so that a bucket has two at most. They then recall about a quarter as many
 * keys as the cache holds: one that returns later than that is no better than a new one.
 */
static void limit_ghosts(struct bucket *bucket, uint64_t rotation)
{
    unsigned ghosts = ~(bucket_in_use(bucket) | bucket_match(bucket, 0)) & BUCKET_SLOT_MASK;
    unsigned others = ghosts & (ghosts - 1);

    if (others != 0)
        atomic_store_explicit(&bucket->tags[__builtin_ctz(rotation % 2 ? ghosts : others)], 0,
                              memory_order_release);
}

/* Returns the bucket in which the item was. */
static ALWAYS_INLINE struct bucket *table_remove(const struct index *index, struct table table,
                                                 uint64_t hash, const struct item *item,
                                                 bool leave_ghost)
{
    struct bucket *home = table_home(table, hash);
    struct slot slot = table_slot_of(index, table, hash, item);

    leave_ghost &= slot.bucket == home;
    if (leave_ghost)
        limit_ghosts(home, hash);

    /* The reference stays, for a reader that has just matched the tag. */
    atomic_store_explicit(&slot.bucket->tags[slot.number], leave_ghost ? ghost_tag(hash) : 0,
                          memory_order_release);
    for (struct bucket *bucket = home; bucket != slot.bucket; bucket = table_next(table, bucket))
        count_overflow(bucket, hash_tag(hash), -1);
    return slot.bucket;
}

static NEVER_INLINE void remove_from_next(struct index *index, uint64_t hash,
                                          const struct item *item, const struct bucket *bucket)
{
    if (is_copied(index, hash, bucket))
        table_remove(index, index_segment(index, hash)->next, hash, item, false);
}

void index_remove(struct index *index, struct segment *segment, uint64_t hash,
                  const struct item *item, bool leave_ghost)
{
    const struct bucket *bucket =
        table_remove(index, view_table(index_view(index, hash)), hash, item, leave_ghost);

    segment->entries--;
    if (unlikely(segment->next.buckets != NULL))
        remove_from_next(index, hash, item, bucket);
}

void index_flush(struct index *index)
{
    for (uint32_t number = 0; number < index->segment_count; number++) {
        struct segment *segment = &index->segments[number];

        spinlock_acquire(&segment->lock);
        relaxed_store(&index->views[number].flushed_through, segment_sequence(segment));
        spinlock_release(&segment->lock);
    }
}

static bool bucket_overflowed_at_all(const struct bucket *bucket)
{
    for (uint8_t tag = 0; tag < BUCKET_OVERFLOW_COUNTS; tag++) {
        if (bucket_overflowed(bucket, tag))
            return true;
    }
    return false;
}

/* The cursor is a segment and a position. Unlike a bucket's number, that survives growth. */
bool index_scan(const struct index *index, uint64_t *cursor,
                void (*visit)(void *context, const struct item *item, uint64_t hash), void *context)
{
    uint64_t number = *cursor >> 32;

    if (number >= index->segment_count)
        return false;

    struct table table = view_table(&index->views[number]);
    uint64_t start = *cursor & UINT32_MAX;
    uint64_t end =
        MINIMUM(start + ((uint64_t)SCAN_STEP_BUCKETS << 32) / table.count, UINT64_C(1) << 32);
    struct bucket *bucket = table_home(table, start);
    uint32_t homes = table_home(table, end - 1) - bucket + 1;

    /* All at once: a prefetch that misses the TLB stalls, but neighbouring ones stall together. */
    for (uint32_t i = 0; i < homes; i++)
        bucket_prefetch_keys(index, bucket + i);
    for (uint32_t seen = 1; seen <= table.count; seen++, bucket = table_next(table, bucket)) {
        for (unsigned slots = bucket_in_use(bucket); slots != 0; slots &= slots - 1) {
            const struct item *item = index_item(index, bucket, __builtin_ctz(slots));
            uint64_t hash = index_hash_item(index, item);

            if ((hash & UINT32_MAX) >= start && (hash & UINT32_MAX) < end)
                visit(context, item, hash);
        }
        if (seen >= homes && !bucket_overflowed_at_all(bucket))
            break;
    }
    *cursor = (number << 32) + end;
    return true;
}
