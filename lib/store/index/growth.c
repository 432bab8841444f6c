/*
 * When any segment is crowded, the whole index grows by a *pass*: each segment in turn is copied to
 * a table of a higher level, a *slice* of buckets at each hold of its lock. Readers carry on in the
 * old table, which is released once the pass and a grace period are over.
 *
 * The maintenance thread begins and ends a pass. If it has a CPU of its own, it does the copying
 * too. On a worker's CPU it could not do that gently, since the kernel lets it keep the CPU for far
 * longer than a request should wait. There the workers copy a slice at each tick, and the
 * maintenance thread does so only when their ticks are too rare, which means that they are idle.
 *
 * A writer that adds to a nearly full segment copies a slice of that segment, whatever the pass
 * does. So no write depends on another thread.
 */
#include "store/index/growth.h"

#include "base/require.h"
#include "store/memory/region.h"

#define CROWDED_PERCENT 80 /* in any one segment: a pass begins */
#define PRESSED_PERCENT 85 /* growth comes before other background work */
#define FULL_PERCENT 95    /* each writer that adds to this segment copies a slice of it */

#define SLICE_BUCKETS 8
#define STEP_SLICES 12
#define DISCARD_STEP_BYTES (4 * MIB)

/* At this rate, a pass has reached nearly all segments before any is full. */
#define CROWDING_PER_SLICE 4

/* Each slice that a worker copies puts the maintenance thread off for so long, up to a bound. */
#define PACE_SLICE_US 125
#define PACE_LEAD_US_MAX 32000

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

uint64_t growth_slot_count(const struct index *index)
{
    return (uint64_t)level_entries(index, index->growth.wanted_level, 100) * index->segment_count;
}

/* False if memory is short. A level stays mapped for as long as any segment is below the next. */
static bool map_level(struct index *index, unsigned level)
{
    struct index_growth *growth = &index->growth;

    pthread_mutex_lock(&growth->mapping_lock);
    if (growth->mappings[level] == NULL) {
        growth->mappings[level] = region_map(level_bytes(index, level));
        if (growth->mappings[level] != NULL)
            growth->mapped_bytes += level_bytes(index, level);
    }

    bool mapped = growth->mappings[level] != NULL;

    pthread_mutex_unlock(&growth->mapping_lock);
    return mapped;
}

static void unmap_level(struct index *index, unsigned level)
{
    struct index_growth *growth = &index->growth;

    if (growth->mappings[level] == NULL)
        return;
    region_unmap(growth->mappings[level], level_bytes(index, level));
    growth->mappings[level] = NULL;
    growth->mapped_bytes -= level_bytes(index, level);
}

/* A segment's table at a level that is mapped. */
static struct table level_table(const struct index *index, unsigned level, uint32_t number)
{
    uint32_t count = index_level_buckets[level];

    return (struct table){index->growth.mappings[level] + (size_t)number * count, count};
}

static void install_table(struct index *index, uint32_t number, unsigned level, struct table table)
{
    uint64_t word = table_word(table.buckets, level);

    index->segments[number].level = level;
    index->segments[number].crowded_at = level_entries(index, level, CROWDED_PERCENT);
    atomic_store_explicit(&index->views[number].table, word, memory_order_release);
}

bool growth_init(struct index *index, const struct store_config *config)
{
    struct index_growth *growth = &index->growth;

    pthread_mutex_init(&growth->mapping_lock, NULL);
    while (growth->wanted_level < INDEX_LEVELS - 1 &&
           growth_slot_count(index) < UINT64_C(1) << config->hash_power)
        growth->wanted_level++;

    unsigned level = growth->wanted_level;

    growth->level = growth->pass_level = level;
    if (!map_level(index, level))
        return false;
    if (config->preallocate)
        region_prefault(growth->mappings[level], level_bytes(index, level));
    for (uint32_t number = 0; number < index->segment_count; number++)
        install_table(index, number, level, level_table(index, level, number));
    return true;
}

void growth_finish(struct index *index)
{
    for (unsigned level = 0; level < INDEX_LEVELS; level++)
        unmap_level(index, level);
}

void growth_expect(struct index *index, uint64_t count)
{
    uint64_t per_segment = count / index->segment_count;
    unsigned wanted = index->growth.wanted_level;
    unsigned level = wanted;

    /* The fullest segment decides when the index grows, and it is a few percent above the mean. */
    while (level + 1 < INDEX_LEVELS &&
           level_entries(index, level, CROWDED_PERCENT - 4) < per_segment)
        level++;
    /* A writer may have raised it meanwhile, and it must never fall. */
    while (wanted < level &&
           !atomic_compare_exchange_weak(&index->growth.wanted_level, &wanted, level))
        continue;
}

NEVER_INLINE bool growth_ask(struct index *index, const struct segment *segment)
{
    unsigned level = segment->level;

    return level + 1 < INDEX_LEVELS && relaxed_load(&index->growth.wanted_level) == level &&
           atomic_compare_exchange_strong(&index->growth.wanted_level, &level, level + 1);
}

/* With the segment's lock. A copy that has begun keeps its level, and otherwise takes this one. */
static void copy_slice(struct index *index, uint32_t number, unsigned level)
{
    struct segment *segment = &index->segments[number];
    struct table old = view_table(&index->views[number]);

    if (segment->next.buckets == NULL) {
        segment->next = level_table(index, level, number);
        segment->next_level = level;
    }

    uint32_t end = MINIMUM(segment->copied + SLICE_BUCKETS, old.count);

    for (; segment->copied < end; segment->copied++)
        index_copy_bucket(index, &old.buckets[segment->copied], segment->next);
    if (end == old.count) {
        install_table(index, number, segment->next_level, segment->next);
        segment->next.buckets = NULL;
        segment->copied = 0;
    }
}

/* It reads no item, so the maintenance thread, which alone unmaps tables, needs no lock for it. */
static void prefetch_slice(const struct index *index, uint32_t number, uint32_t start)
{
    struct table table = view_table(&index->views[number]);

    for (uint32_t i = start; i < MINIMUM(start + SLICE_BUCKETS, table.count); i++)
        bucket_prefetch_keys(index, &table.buckets[i]);
}

NEVER_INLINE bool growth_make_room(struct index *index, struct segment *segment)
{
    uint32_t number = segment - index->segments;
    unsigned level = index->growth.wanted_level;

    if (segment->entries < level_entries(index, segment->level, FULL_PERCENT))
        return true;
    if (segment->next.buckets == NULL && (level <= segment->level || !map_level(index, level)))
        return false;

    /* With a slice for each new entry, the copy is complete before the table is 97% full. */
    prefetch_slice(index, number, segment->copied);
    copy_slice(index, number, level);
    return true;
}

/* Where the cursor's slice will go. A writer may be in that table by now. */
static void fault_in(const struct index *index)
{
    const struct index_growth *growth = &index->growth;
    struct table next = level_table(index, growth->pass_level, growth->cursor);
    uint32_t old_count = view_table(&index->views[growth->cursor]).count;
    uint64_t first = (uint64_t)growth->cursor_bucket * next.count / old_count;
    uint64_t last = (uint64_t)(growth->cursor_bucket + SLICE_BUCKETS) * next.count / old_count;

    last = MINIMUM(last, next.count - 1);
    for (uint64_t i = first; i < last; i += region_page_bytes() / sizeof(struct bucket))
        atomic_fetch_or_explicit(&next.buckets[i].overflows[0], 0, memory_order_relaxed);
    atomic_fetch_or_explicit(&next.buckets[last].overflows[0], 0, memory_order_relaxed);
}

/*
 * Page faults and cache misses fall between two holds of the segment's lock, where writers get
 * their turn. True if the segment is pressed.
 */
static bool advance_pass(struct index *index)
{
    struct index_growth *growth = &index->growth;
    struct segment *segment = &index->segments[growth->cursor];

    fault_in(index);
    spinlock_acquire(&segment->lock);

    bool pressed = segment->entries >= level_entries(index, segment->level, PRESSED_PERCENT);

    if (segment->level < growth->pass_level)
        copy_slice(index, growth->cursor, growth->pass_level);

    bool arrived = segment->level >= growth->pass_level;

    growth->cursor_bucket = arrived ? 0 : segment->copied;
    spinlock_release(&segment->lock);

    growth->cursor += arrived;
    if (growth->cursor < index->segment_count)
        prefetch_slice(index, growth->cursor, growth->cursor_bucket);
    else
        index->copying = false;
    return pressed;
}

bool growth_help(struct index *index, uint32_t crowding, uint64_t now_ms)
{
    struct index_growth *growth = &index->growth;
    uint64_t now_us = now_ms * 1000;
    uint32_t slices = 0;

    if (!spinlock_try(&growth->lock))
        return false;
    for (; slices <= crowding / CROWDING_PER_SLICE && index->copying; slices++)
        advance_pass(index);
    growth->paced_until_us =
        MINIMUM(MAXIMUM(growth->paced_until_us, now_us) + (uint64_t)slices * PACE_SLICE_US,
                now_us + PACE_LEAD_US_MAX);

    bool ended = slices > 0 && !index->copying;

    spinlock_release(&growth->lock);
    return ended;
}

/* False if there is no call for one, or no memory. */
static bool begin_pass(struct index *index)
{
    struct index_growth *growth = &index->growth;
    unsigned level = growth->wanted_level;

    REQUIRE(level >= growth->level);
    if (level == growth->level || !map_level(index, level))
        return false;
    growth->pass_level = level;
    growth->outgrown_in_use = true;
    growth->cursor = 0;
    index->copying = true;
    return true;
}

static struct growth_report continue_pass(struct index *index, uint64_t now_ms)
{
    struct index_growth *growth = &index->growth;
    struct growth_report report = {.next_ms = now_ms + 1};

    if (!spinlock_try(&growth->lock))
        return report;
    report.next_ms = MAXIMUM(now_ms, growth->paced_until_us / 1000);
    for (unsigned i = 0; report.next_ms == now_ms && i < STEP_SLICES && index->copying; i++)
        report.pressed |= advance_pass(index);
    spinlock_release(&growth->lock);
    return report;
}

/*
 * No segment is below the pass's level any more, so no writer asks for those mappings. They are
 * emptied first, since unmapping a full one can hold up other threads' page faults for
 * milliseconds.
 */
static void release_step(struct index *index)
{
    struct index_growth *growth = &index->growth;
    unsigned level = growth->level;
    size_t left = level_bytes(index, level) - growth->discarded_bytes;

    if (growth->mappings[level] != NULL && left > DISCARD_STEP_BYTES) {
        region_discard((char *)growth->mappings[level] + growth->discarded_bytes,
                       DISCARD_STEP_BYTES);
        growth->discarded_bytes += DISCARD_STEP_BYTES;
    } else {
        unmap_level(index, level);
        growth->discarded_bytes = 0;
        growth->level = level + 1;
    }
}

struct growth_report growth_step(struct index *index, uint64_t now_ms)
{
    struct index_growth *growth = &index->growth;

    if (growth->pass_level == growth->level && !begin_pass(index))
        return (struct growth_report){.next_ms = CLOCK_NEVER};
    if (index->copying)
        return continue_pass(index, now_ms);

    struct growth_report report = {.next_ms = now_ms, .needs_grace = growth->outgrown_in_use};

    if (!growth->outgrown_in_use)
        release_step(index);
    growth->outgrown_in_use = false;
    return report;
}
