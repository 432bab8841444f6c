#include "audit.h"
#include "base/random.h"
#include "fixture.h"
#include "store/shard/state.h"

#define KEYS 60000

static void open_with_a_small_index(void)
{
    struct store_config config = config_of(32);

    config.hash_power = 10;
    cache_open(config);
}

TestSuite(index, .init = open_with_a_small_index, .fini = cache_close);

Test(index, grows_in_the_background_and_misses_nothing)
{
    unsigned rounds_expanding = 0;

    for (unsigned end = 200; end <= KEYS; end += 200) {
        fill('k', end - 200, end, 8, CLOCK_NEVER);
        store_maintain(cache.store, cache.now_ms);
        if (totals().hash_is_expanding) {
            rounds_expanding++;
            cr_assert_eq(count_present('k', 0, end), end);
        }
    }
    cache_settle(0);
    cr_assert_gt(rounds_expanding, 5);
    cr_assert_not(totals().hash_is_expanding);
    cr_assert_eq(totals().hash_power_level, 16);
    cr_assert_leq(totals().hash_bytes, KEYS * 12);
}

Test(index, a_table_may_lie_at_any_address)
{
    /* The tops of user space on x86-64 and on arm64, with four and five levels of page tables. */
    static const unsigned address_bits[] = {47, 48, 52, 56};

    for (size_t i = 0; i < ARRAY_LENGTH(address_bits); i++) {
        struct bucket *buckets = (struct bucket *)(UINT64_C(1) << address_bits[i]) - 1;

        for (unsigned level = 0; level < INDEX_LEVELS; level++) {
            struct table table =
                view_table(&(struct segment_view){.table = table_word(buckets, level)});

            cr_assert_eq(table.buckets, buckets);
            cr_assert_eq(table.count, (2 + level % 2) << (level / 2));
        }
    }
}

Test(index, writers_grow_it_when_maintenance_never_runs)
{
    fill('k', 0, KEYS, 8, CLOCK_NEVER);
    cr_assert_eq(count_present('k', 0, KEYS), KEYS);
}

static unsigned segments_half_copied(void)
{
    const struct index *index = &cache.store->index;
    unsigned count = 0;

    for (uint32_t number = 0; number < index->segment_count; number++)
        count += index->segments[number].next.buckets != NULL;
    return count;
}

Test(index, a_writer_copies_only_a_slice_and_changes_meanwhile_are_kept)
{
    static uint8_t lengths[KEYS]; /* 0 once deleted */
    struct random random = {1};
    unsigned steps_half_copied = 0;

    for (unsigned number = 0; number < KEYS; number++) {
        lengths[number] = 8;
        fill('k', number, number + 1, 8, CLOCK_NEVER);
        if (segments_half_copied() == 0)
            continue;
        steps_half_copied++;
        for (unsigned change = 0; change < 8; change++) {
            unsigned earlier = random_below(&random, number);

            lengths[earlier] = random_below(&random, 16);
            if (lengths[earlier] == 0)
                delete_key(key_name('k', earlier));
            else
                fill('k', earlier, earlier + 1, lengths[earlier], CLOCK_NEVER);
        }
    }
    cr_assert_gt(steps_half_copied, 1000);
    cache_settle(0);
    cr_assert_eq(segments_half_copied(), 0);
    for (unsigned number = 0; number < KEYS; number++) {
        const struct item *item = peek(key_name('k', number));

        EXPECT((item == NULL ? 0 : item_value_length(item)) == lengths[number]);
    }
}

Test(index, churn_does_not_make_it_grow)
{
    fill('k', 0, KEYS, 8, CLOCK_NEVER);
    cache_settle(0);

    uint64_t bytes = totals().hash_bytes;

    for (unsigned number = 0; number < 3 * KEYS; number++) {
        EXPECT(delete_key(key_name('k', number)) == STORE_OK);
        fill('k', KEYS + number, KEYS + number + 1, 8, CLOCK_NEVER);
    }
    cache_settle(0);
    cr_assert_eq(totals().hash_bytes, bytes);
}

static void count_visit(void *context, const struct item *item)
{
    const char *key = item_key(item).bytes;
    unsigned number = 0;

    EXPECT(key[0] != 'x');
    for (unsigned i = 1; i < item_key(item).length; i++)
        number = number * 10 + key[i] - '0';
    if (key[0] == 'k')
        ((unsigned *)context)[number]++;
}

Test(index, a_scan_visits_each_live_item_once_while_the_index_grows)
{
    static unsigned visits[5000];
    uint64_t cursor = 0;
    unsigned added = 0;

    fill('k', 0, ARRAY_LENGTH(visits), 8, CLOCK_NEVER);
    fill('x', 0, 100, 8, STORE_EXPIRED);

    uint64_t power = totals().hash_power_level;

    while (store_scan(cache.worker, &cursor, count_visit, visits)) {
        fill('n', added, added + 50, 8, CLOCK_NEVER);
        added += 50;
        store_maintain(cache.store, cache.now_ms);
    }
    cr_assert_gt(totals().hash_power_level, power + 1);
    for (size_t i = 0; i < ARRAY_LENGTH(visits); i++)
        cr_assert_eq(visits[i], 1);
}

static void open_on_a_shared_cpu(void)
{
    struct store_config config = config_of(32);

    config.hash_power = 16;
    config.maintenance_shares_cpu = true;
    cache_open(config);
}

TestSuite(shared_cpu, .init = open_on_a_shared_cpu, .fini = cache_close);

/* Adds keys, with no tick, until maintenance has begun a pass. Returns how many. */
static unsigned begin_pass(void)
{
    unsigned count = 0;

    while (cache.store->index.growth.wanted_level == cache.store->index.growth.level)
        put_pattern(key_name('k', count++), 8, CLOCK_NEVER);
    store_maintain(cache.store, cache.now_ms);
    cr_assert(cache.store->index.copying);
    cache_advance(0);
    return count;
}

static uint64_t buckets_copied(void)
{
    const struct index_growth *growth = &cache.store->index.growth;

    return (uint64_t)growth->cursor * index_level_buckets[growth->level] + growth->cursor_bucket;
}

static void tick_for_a_millisecond(unsigned ticks)
{
    for (unsigned tick = 1; tick <= ticks; tick++) {
        uint64_t before = buckets_copied();

        cache_advance(tick == 1);
        cr_assert_leq(buckets_copied(), before + 8);
    }
}

Test(shared_cpu, a_busy_worker_copies_a_slice_at_each_tick_and_maintenance_keeps_away)
{
    unsigned count = begin_pass();

    for (tick_for_a_millisecond(20); cache.store->index.copying; tick_for_a_millisecond(20)) {
        uint64_t before = buckets_copied();

        cr_assert_gt(store_maintain(cache.store, cache.now_ms), cache.now_ms);
        cr_assert_eq(buckets_copied(), before);
    }
    cache_settle(0);
    cr_assert_not(totals().hash_is_expanding);
    cr_assert_eq(count_present('k', 0, count), count);
}

Test(shared_cpu, maintenance_takes_over_when_the_ticks_stop)
{
    begin_pass();
    tick_for_a_millisecond(400);

    uint64_t due_ms = store_maintain(cache.store, cache.now_ms);

    cr_assert_leq(due_ms, cache.now_ms + 32);
    cr_assert(cache.store->index.copying);
    cache_settle(due_ms - cache.now_ms);
    cr_assert_not(totals().hash_is_expanding);
}

Test(shared_cpu, long_bursts_of_new_keys_do_not_outrun_the_pass)
{
    const struct index *index = &cache.store->index;
    unsigned count = begin_pass();

    while (index->copying) {
        for (unsigned i = 0; i < 256; i++)
            put_pattern(key_name('k', count++), 8, CLOCK_NEVER);

        /* The pass has one in hand. Any other is one that writers found full. */
        cr_assert_leq(segments_half_copied(), 2);
        cache_advance(0);
    }
    cr_assert_eq(count_present('k', 0, count), count);
}
