#include "store/index/index.h"

#include <stdlib.h>

#include "store/memory/region.h"

#define SEGMENTS_MIN 64
#define SEGMENTS_MAX 65536
#define CROWDED_PERCENT 80 /* in any one segment: the whole index grows, in the background */
#define PRESSED_PERCENT 85 /* growth comes before other background work */
#define FULL_PERCENT 95    /* each writer that adds to this segment copies a slice of it */
#define SLICE_BUCKETS 8
#define GROWTH_STEP_SLICES 12
#define DISCARD_STEP_BYTES (4 * MIB)
#define SCAN_STEP_BUCKETS 4

/* Segments start far apart, so that different keys seldom have equal CAS values. */
#define SEQUENCE_SPACING_MAX (UINT32_C(1) << 20)
#define SEQUENCE_START_MAX (UINT32_C(1) << 30) /* beyond 32 bits, a sequence costs memory */

/* 2, 3, 4, 6, 8, 12 and so on: gentler than doubling, so the index is never mostly empty. */
#define FOUR_LEVELS(shift) 2 << (shift), 3 << (shift), 4 << (shift), 6 << (shift)
const uint32_t index_level_buckets[] = {
    FOUR_LEVELS(0),  FOUR_LEVELS(2),  FOUR_LEVELS(4),  FOUR_LEVELS(6),
    FOUR_LEVELS(8),  FOUR_LEVELS(10), FOUR_LEVELS(12), FOUR_LEVELS(14),
    FOUR_LEVELS(16), FOUR_LEVELS(18), FOUR_LEVELS(20),
};

_Static_assert(ARRAY_LENGTH(index_level_buckets) >= INDEX_LEVELS, "every level has a size");

static uint32_t level_entries(const struct index *index, unsigned level, unsigned percent)
{
    return (uint64_t)index_level_buckets[level] * index->bucket_slots * percent / 100;
}

static size_t level_bytes(const struct index *index, unsigned level)
{
    return (size_t)index_level_buckets[level] * index->segment_count * sizeof(struct bucket);
}

uint64_t index_slot_count(const struct index *index)
{
    return (uint64_t)level_entries(index, index->wanted_level, 100) * index->segment_count;
}

/* A segment's table at a level; its buckets are NULL if memory is short. */
static struct table level_table(struct index *index, unsigned level, uint32_t segment_number)
{
    struct table table = {NULL, index_level_buckets[level]};

    pthread_mutex_lock(&index->mapping_lock);
    if (index->mappings[level] == NULL) {
        index->mappings[level] = region_map(level_bytes(index, level));
        if (index->mappings[level] != NULL)
            index->mapped_bytes += level_bytes(index, level);
    }
    if (index->mappings[level] != NULL)
        table.buckets = index->mappings[level] + (size_t)segment_number * table.count;
    pthread_mutex_unlock(&index->mapping_lock);
    return table;
}

static void unmap_level(struct index *index, unsigned level)
{
    if (index->mappings[level] == NULL)
        return;
    region_unmap(index->mappings[level], level_bytes(index, level));
    index->mappings[level] = NULL;
    index->mapped_bytes -= level_bytes(index, level);
}

static void install_table(struct index *index, uint32_t number, unsigned level, struct table table)
{
    uint64_t word = table_word(table.buckets, level);

    index->segments[number].level = level;
    index->segments[number].crowded_at = level_entries(index, level, CROWDED_PERCENT);
    atomic_store_explicit(&index->views[number].table, word, memory_order_release);
}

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

    pthread_mutex_init(&index->mapping_lock, NULL);
    pthread_mutex_init(&index->prefixes.lock, NULL);
    index->pool = pool;
    index->seed = config->hash_seed;
    index->segment_count = count;
    index->bucket_slots = pool->wide ? BUCKET_WIDE_SLOTS : BUCKET_SLOTS;
    index->segment_shift = 64 - __builtin_ctz(count);
    while (index->wanted_level < INDEX_LEVELS - 1 &&
           index_slot_count(index) < UINT64_C(1) << config->hash_power)
        index->wanted_level++;
    index->level = index->growing_to = index->wanted_level;

    index->views = aligned_alloc(CACHE_LINE_BYTES, count * sizeof(*index->views));
    index->segments = aligned_alloc(CACHE_LINE_BYTES, count * sizeof(*index->segments));
    if (index->views == NULL || index->segments == NULL ||
        level_table(index, index->level, 0).buckets == NULL)
        return fail(failure, "no memory for the index: lower -o hashpower");
    if (config->preallocate)
        region_prefault(index->mappings[index->level], level_bytes(index, index->level));

    for (uint32_t number = 0; number < count; number++) {
        index->views[number] = (struct segment_view){0};
        index->segments[number] = (struct segment){.sequence = (number + 1) * spacing};
        install_table(index, number, index->level, level_table(index, index->level, number));
    }
    return true;
}

void index_finish(struct index *index)
{
    for (unsigned level = 0; level < INDEX_LEVELS; level++)
        unmap_level(index, level);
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
        atomic_store_explicit(&index->views[number].flushed_through, segment_sequence(segment),
                              memory_order_relaxed);
        spinlock_release(&segment->lock);
    }
}

static void prefetch_keys(const struct index *index, const struct bucket *bucket)
{
    for (unsigned slots = bucket_in_use(bucket); slots != 0; slots &= slots - 1) {
        const struct item *item = index_item(index, bucket, __builtin_ctz(slots));

        __builtin_prefetch(item);
        __builtin_prefetch((const char *)item + 48);
    }
}

static void begin_copy(struct segment *segment, unsigned level, struct table table)
{
    segment->next = table;
    segment->next_level = level;
    segment->copied = 0;
}

/* Readers carry on in the old table, which stays as it was when the new one took over. */
static void copy_slice(struct index *index, uint32_t number)
{
    struct segment *segment = &index->segments[number];
    struct table old = view_table(&index->views[number]);
    uint32_t end = MINIMUM(segment->copied + SLICE_BUCKETS, old.count);

    for (; segment->copied < end; segment->copied++) {
        const struct bucket *bucket = &old.buckets[segment->copied];

        for (unsigned slots = bucket_in_use(bucket); slots != 0; slots &= slots - 1) {
            const struct item *item = index_item(index, bucket, __builtin_ctz(slots));

            table_insert(index, segment->next, index_hash_item(index, item), item, 0);
        }
    }
    if (end == old.count) {
        install_table(index, number, segment->next_level, segment->next);
        segment->next.buckets = NULL;
    }
}

/* It reads no item, so the maintenance thread, which alone unmaps tables, needs no lock for it. */
static void prefetch_slice(const struct index *index, uint32_t number, uint32_t start)
{
    struct table table = view_table(&index->views[number]);

    for (uint32_t i = start; i < MINIMUM(start + SLICE_BUCKETS, table.count); i++)
        prefetch_keys(index, &table.buckets[i]);
}

void index_expect(struct index *index, uint64_t count)
{
    uint64_t per_segment = count / index->segment_count;
    unsigned level = index->wanted_level;

    /* The fullest segment decides when the index grows, and it is a few percent above the mean. */
    while (level + 1 < INDEX_LEVELS &&
           level_entries(index, level, CROWDED_PERCENT - 4) < per_segment)
        level++;
    index->wanted_level = level;
}

NEVER_INLINE bool index_ask_to_grow(struct index *index, const struct segment *segment)
{
    unsigned level = segment->level;

    return level + 1 < INDEX_LEVELS && relaxed_load(&index->wanted_level) == level &&
           atomic_compare_exchange_strong(&index->wanted_level, &level, level + 1);
}

NEVER_INLINE bool index_make_room(struct index *index, struct segment *segment)
{
    uint32_t number = segment - index->segments;

    if (segment->entries < level_entries(index, segment->level, FULL_PERCENT))
        return true;
    if (segment->level + 1 == INDEX_LEVELS)
        return false;
    if (segment->next.buckets == NULL) {
        unsigned wanted = index->wanted_level;

        begin_copy(segment, wanted, level_table(index, wanted, number));
        if (segment->next.buckets == NULL)
            return false;
    }

    /* With a slice for each new entry, the copy is complete before the table is 97% full. */
    prefetch_slice(index, number, segment->copied);
    copy_slice(index, number);
    return true;
}

/* Page faults are slow, so they are taken before the lock. A writer may be in the table by now. */
static void fault_in(struct table table)
{
    size_t page_buckets = region_page_bytes() / sizeof(struct bucket);

    for (size_t i = 0; i < table.count; i += page_buckets)
        atomic_fetch_or_explicit(&table.buckets[i].overflows[0], 0, memory_order_relaxed);

    /* Tables do not start at a page, so the steps can miss the last. */
    atomic_fetch_or_explicit(&table.buckets[table.count - 1].overflows[0], 0, memory_order_relaxed);
}

/* Copies the segment at the cursor toward `table`, and moves the cursor on if it has arrived. */
static enum index_growth grow_segment(struct index *index, struct table table, unsigned *slices)
{
    uint32_t number = index->growth_cursor;
    struct segment *segment = &index->segments[number];
    bool pressed = false;

    while (index->growth_cursor == number && (*slices)++ < GROWTH_STEP_SLICES) {
        spinlock_acquire(&segment->lock);
        if (segment->level < index->growing_to) {
            pressed = segment->entries >= level_entries(index, segment->level, PRESSED_PERCENT);
            if (segment->next.buckets == NULL)
                begin_copy(segment, index->growing_to, table);
            copy_slice(index, number);
        }

        uint32_t copied = segment->copied;

        if (segment->level >= index->growing_to)
            index->growth_cursor++;
        spinlock_release(&segment->lock);

        /* The cache misses fall between two holds of the lock, where writers get their turn. */
        if (index->growth_cursor == number)
            prefetch_slice(index, number, copied);
    }
    return pressed ? INDEX_PRESSED : INDEX_GROWING;
}

/*
 * No segment is below `growing_to` any more, so no writer asks for those mappings. They are emptied
 * first, since unmapping a full one can hold up other threads' page faults for milliseconds.
 */
static enum index_growth release_step(struct index *index)
{
    unsigned level = index->level;
    size_t left = level_bytes(index, level) - index->discarded_bytes;

    if (index->mappings[level] != NULL && left > DISCARD_STEP_BYTES) {
        region_discard((char *)index->mappings[level] + index->discarded_bytes, DISCARD_STEP_BYTES);
        index->discarded_bytes += DISCARD_STEP_BYTES;
    } else {
        unmap_level(index, level);
        index->discarded_bytes = 0;
        index->level = level + 1;
    }
    return INDEX_GROWING;
}

enum index_growth index_grow(struct index *index)
{
    enum index_growth growth = INDEX_GROWING;

    if (index->growing_to == index->level) {
        index->growing_to = index->wanted_level;
        index->growth_cursor = 0;
        if (index->growing_to == index->level)
            return INDEX_STEADY;
    }
    if (index->growth_cursor == index->segment_count)
        return release_step(index);

    for (unsigned slices = 0; index->growth_cursor < index->segment_count;) {
        if (slices >= GROWTH_STEP_SLICES)
            return growth;

        struct table table = level_table(index, index->growing_to, index->growth_cursor);

        if (table.buckets == NULL)
            return INDEX_STEADY;
        fault_in(table);
        growth = grow_segment(index, table, &slices);
    }
    return INDEX_GROWN;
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
        prefetch_keys(index, bucket + i);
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
