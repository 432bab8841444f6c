#include "audit.h"
#include "base/random.h"
#include "fixture.h"
#include "store/eviction/chores.h"

TestSuite(balance, .fini = cache_close);

static unsigned class_of(char family, unsigned number)
{
    return item_class_id(cache.worker, peek(key_name(family, number)));
}

static uint64_t pages_of(unsigned class_id)
{
    return store_slab_stats(cache.store, class_id).total_pages;
}

static void expect_shift(uint32_t length, unsigned worker)
{
    unsigned count = 16 * MIB * 4 / 10 / length;

    cache_open_default();
    fill('a', 0, 130000, 100, CLOCK_NEVER);
    cache_switch(worker);
    fill('b', 0, count, length, CLOCK_NEVER);
    cr_assert_eq(count_present('b', 0, count), count);
    cr_assert_eq(totals().evictions, 130000 + count - totals().curr_items);
    cr_assert_gt(totals().bytes, 16 * MIB * 85 / 100);
}

Test(balance, memory_follows_a_shift_to_4_kb)
{
    expect_shift(4000, 0);
}

Test(balance, memory_follows_a_shift_to_500_kb_on_another_worker)
{
    expect_shift(500000, 1);
}

static void expect_each_writer_keeps_its_items(unsigned workers, bool reads_back)
{
    cache_open_default();
    for (unsigned turn = 0; turn < 5; turn++) {
        cache_switch(turn % workers);
        fill('a' + turn, 0, 9000, 1000, CLOCK_NEVER);

        unsigned kept = count_present('a' + turn, 0, 9000);

        cr_assert_geq(kept, 9000 * 95 / 100, "%u in turn %u of %u workers", kept, turn, workers);
        if (reads_back)
            read_all('a' + turn, 0, 9000);
    }
}

Test(balance, one_writer_can_use_it_all_while_the_others_sleep)
{
    for (unsigned workers = 1; workers <= 4; workers *= 2) {
        expect_each_writer_keeps_its_items(workers, false);
        cache_close();
        expect_each_writer_keeps_its_items(workers, true);
        cache_close();
    }
}

Test(balance, one_thread_may_keep_two_workers_awake)
{
    cache_open(config_of(2));
    fill('a', 0, 3000, 1000, CLOCK_NEVER);
    cache.worker = cache.workers[1];
    store_worker_wake(cache.worker, cache.now_ms);
    fill('b', 0, 1, 1000000, CLOCK_NEVER);
    cr_assert_eq(count_present('b', 0, 1), 1);
    store_worker_sleep(cache.workers[0]);
}

Test(balance, a_moving_page_keeps_the_items_in_use, .init = cache_open_default)
{
    fill('a', 0, 90000, 100, CLOCK_NEVER);
    for (unsigned number = 0; number < 90000; number += 10) {
        read_all('a', number, number + 1);
        read_all('a', number, number + 1);
    }
    fill('b', 0, 2500, 4000, CLOCK_NEVER);
    for (unsigned number = 0; number < 90000; number += 10)
        EXPECT(count_present('a', number, number + 1) == 1);
    cr_assert_gt(totals().slab_reassign_rescues, 1000);
}

Test(balance, chains_move_too)
{
    struct store_config config = config_of(16);

    config.page_bytes = 16 * KIB;
    config.chunk_bytes_max = 8 * KIB;
    cache_open(config);
    fill('a', 0, 1600, 9000, CLOCK_NEVER);
    for (unsigned number = 0; number < 1600; number++) {
        if (number % 16 != 0 && number % 16 != 3)
            delete_key(key_name('a', number));
    }
    cache_settle(1000);
    fill('b', 0, 13300, 1000, CLOCK_NEVER);
    cr_assert_eq(count_present('a', 0, 1600), 200);
    cr_assert_gt(totals().slab_reassign_rescues, 100, "%lu", totals().slab_reassign_rescues);
}

Test(balance, pages_rest_under_a_steady_load)
{
    struct random random = {1};
    uint64_t moved = 0;

    cache_open(config_of(8));
    for (unsigned number = 0; number < 200000; number++) {
        if (number % 20 == 0)
            cache_switch(number / 20 % 2);
        if (number == 100000)
            moved = totals().slabs_moved;
        fill('k', number, number + 1, 100 << random_below(&random, 4), CLOCK_NEVER);
    }

    /* Meanwhile, some 2,700 pages' worth was written. */
    cr_assert_lt(totals().slabs_moved - moved, 27, "%lu", totals().slabs_moved - moved);
}

Test(balance, pages_rest_under_chains_of_one_size)
{
    cache_open(config_of(64));
    fill('a', 0, 10000, 8800, CLOCK_NEVER);

    uint64_t moved = totals().slabs_moved;

    fill('b', 0, 10000, 8800, CLOCK_NEVER);
    cr_assert_lt(totals().slabs_moved - moved, 5);
}

Test(balance, small_pages_rest_under_a_mix_of_short_and_long_ttls)
{
    struct store_config config = config_of(16);
    struct random random = {1};
    uint64_t moved = 0;

    config.page_bytes = 16 * KIB;
    config.chunk_bytes_max = 8 * KIB;
    cache_open(config);
    for (unsigned step = 0; step < 300000; step++) {
        unsigned number = random_below(&random, 1 + random_below(&random, 1 << (10 + step % 8)));
        const struct item *item = peek(key_name('k', number));

        if (item != NULL)
            store_mark_read(cache.worker, item);
        else
            put_pattern(key_name('k', number), 1100 + number * 7919 % 3400,
                        number % 5 < 2 ? cache.now_ms + 60000 : CLOCK_NEVER);
        if (step % 10 == 0)
            cache_advance(5);
        if (step == 150000)
            moved = totals().slabs_moved;
    }
    cr_assert_lt(totals().slabs_moved - moved, 500, "%lu", totals().slabs_moved - moved);
}

Test(balance, without_eviction_a_full_cache_refuses_and_loses_nothing)
{
    struct store_config config = config_of(2);
    unsigned count = 0;

    config.evict = false;
    cache_open(config);
    while (put_pattern(key_name('k', count), 1000, CLOCK_NEVER).status == STORE_OK)
        count++;
    cr_assert_gt(count, 1800);
    cr_assert_eq(put_pattern("large", 500000, CLOCK_NEVER).status, STORE_NO_MEMORY);
    cr_assert_eq(count_present('k', 0, count), count);

    /* No page is empty, so other sizes fit only if items move. */
    for (unsigned number = 0; number < count; number += 2)
        delete_key(key_name('k', number));
    cache_switch(1);
    cr_assert_eq(put_pattern("large", 500000, CLOCK_NEVER).status, STORE_OK);
    cr_assert_eq(count_present('k', 0, count), count / 2);
    cr_assert_eq(totals().evictions, 0);
}

Test(balance, the_limit_can_fall_and_rise, .init = cache_open_default)
{
    struct store_tuning tuning = store_tuning(cache.store);

    fill('a', 0, 15000, 1000, CLOCK_NEVER);
    tuning.memory_bytes = 4 * MIB;
    cache_tune(&tuning);
    cache_settle(0);
    cr_assert_leq(totals().bytes, 4 * MIB);
    cr_assert_eq(count_present('a', 12000, 15000), 3000);
    tuning.memory_bytes = 32 * MIB;
    cache_tune(&tuning);
    fill('b', 0, 25000, 1000, CLOCK_NEVER);
    cr_assert_eq(count_present('b', 0, 25000), 25000);
}

Test(balance, an_operator_can_move_a_page, .init = cache_open_default)
{
    fill('a', 0, 1000, 1000, CLOCK_NEVER);
    fill('b', 0, 1, 100, CLOCK_NEVER);

    int source = class_of('a', 0);
    int destination = class_of('b', 0);
    uint64_t pages = pages_of(source);

    cr_assert_eq(store_request_reassign(cache.store, source, source), STORE_REASSIGN_SAME);
    cr_assert_eq(store_request_reassign(cache.store, 64, source), STORE_REASSIGN_BAD_CLASS);
    cr_assert_eq(store_request_reassign(cache.store, destination, source), STORE_REASSIGN_NO_SPARE);
    cr_assert_eq(store_request_reassign(cache.store, source, destination), STORE_REASSIGN_OK);
    cr_assert_eq(store_request_reassign(cache.store, source, destination), STORE_REASSIGN_BUSY);
    cache_settle(0);
    cr_assert_eq(pages_of(source), pages - 1);
    cr_assert_eq(pages_of(destination), 2);
    cr_assert_eq(totals().slabs_moved, 1);
    cr_assert_eq(count_present('a', 0, 1000) + totals().evictions, 1000);
}

Test(balance, without_automove_a_class_still_gets_its_first_page)
{
    struct store_config config = config_of(2);

    config.tuning.automove = false;
    cache_open(config);
    fill('a', 0, 20000, 100, CLOCK_NEVER);
    fill('b', 0, 500, 1000, CLOCK_NEVER);
    cr_assert_eq(pages_of(class_of('b', 499)), 1, "%lu", pages_of(class_of('b', 499)));
}

static uint64_t chunks_evicted_or_copied(void)
{
    return totals().evictions + totals().slab_reassign_rescues;
}

/* With the items in no order, so that the move has to copy most of the page. */
static void begin_moving_a_page(void)
{
    struct random random = {1};

    cache_open(config_of(64));
    for (unsigned i = 0; i < 60000; i++) {
        unsigned number = random_below(&random, 20000);

        fill('a', number, number + 1, 20, CLOCK_NEVER);
    }
    fill('b', 0, 1, 20, CLOCK_NEVER);
    cache_settle(1000);
    cache_advance(0);
    cr_assert_eq(store_request_reassign(cache.store, class_of('b', 0), 0), STORE_REASSIGN_OK);
    cache_advance(0);
    cr_assert(totals().slab_reassign_running);
}

Test(balance, a_tick_after_a_short_burst_moves_only_a_few_items, .init = begin_moving_a_page)
{
    for (unsigned ticks = 0; totals().slab_reassign_running; ticks++) {
        uint64_t before = chunks_evicted_or_copied();

        cache_advance(0);
        cr_assert_leq(chunks_evicted_or_copied(), before + 24);
        cr_assert_lt(ticks, 1000);
    }
    cr_assert_gt(totals().slab_reassign_rescues, 100);
}

Test(balance, a_borrower_stops_after_one_step_when_the_owner_waits, .init = begin_moving_a_page)
{
    struct shard *shard = store_shard(cache.store, 0);

    cache_switch(1);
    shard->owner_waits = true;
    shard_help(cache.worker, shard, SHARD_THOROUGH);
    shard->owner_waits = false;
    cr_assert_gt(chunks_evicted_or_copied(), 0);
    cr_assert_leq(chunks_evicted_or_copied(), 32 + 128);
}
