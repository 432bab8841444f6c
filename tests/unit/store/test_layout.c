/* The optional words of an item's header, and references beyond 32 bits. */
#include "audit.h"
#include "fixture.h"
#include "store/restore.h"
#include "store/shard/state.h"

#define YEAR_MS (UINT64_C(365) * 24 * 3600 * 1000)

TestSuite(layout, .fini = cache_close);

static const struct item *touch(const char *text, uint64_t expiry_ms)
{
    struct store_key key = key_of(text);
    enum store_miss miss;

    return store_touch(cache.worker, &key, expiry_ms, &miss);
}

Test(layout, an_item_pays_only_for_the_words_that_it_uses, .init = cache_open_default)
{
    for (unsigned words = 0; words < 8; words++) {
        struct store_write write = write_of(STORE_SET, "key", 5);

        write.expiry_ms = words & 1 ? cache.now_ms + 5000 : CLOCK_NEVER;
        write.client_flags = words & 2 ? 0xfeedbeef : 0;
        write.cas = (struct store_cas){.assign = words & 4, .assigned = UINT64_MAX - 1};
        store_write(cache.worker, &write, "value");

        const struct item *item = peek("key");

        cr_assert(holds_text("key", "value"));
        cr_assert_eq(item_total_bytes(item), 20 + 8 + (words & 1) * 4 + (words & 6) * 2);
        cr_assert_eq(item_expiry_ms(cache.worker, item), write.expiry_ms);
        cr_assert_eq(item_client_flags(item), write.client_flags);
        cr_assert_eq(item_cas(item) == UINT64_MAX - 1, write.cas.assign);
    }
}

Test(layout, a_first_expiry_changes_nothing_else, .init = cache_open_default)
{
    struct store_write write = write_of(STORE_SET, "key", 5);

    write.client_flags = 7;
    write.leased = true;

    uint64_t cas = store_write(cache.worker, &write, "value").cas;

    cache_advance(3000);

    const struct item *item = touch("key", cache.now_ms + 5000);

    cr_assert(item_idle_s(cache.worker, item) == 3 && !item_was_fetched(item));
    cr_assert(item == peek("key") && holds_text("key", "value"));
    cr_assert(item_cas(item) == cas && item_client_flags(item) == 7 && item_is_leased(item));
    cr_assert_eq(totals().total_items, 1);
    cache_settle(5000);
    cr_assert_eq(totals().curr_items, 0);

    put_text(STORE_SET, "key", "again");
    cr_assert(value_equals(cache.worker, touch("key", STORE_EXPIRED), "again", 5));
    cr_assert_eq(miss_of("key"), STORE_MISS_EXPIRED);
}

Test(layout, a_full_cache_that_may_not_evict_can_still_touch)
{
    struct store_config config = config_of(2);
    unsigned count = 0;

    config.evict = false;
    cache_open(config);
    while (put_pattern(key_name('k', count), 32, CLOCK_NEVER).status == STORE_OK)
        count++;
    for (unsigned number = 0; number < count; number++)
        EXPECT(touch(key_name('k', number), cache.now_ms + 5000) != NULL);
    cr_assert_eq(count_present('k', 0, count), count);
}

Test(layout, a_distant_expiry_is_right_to_the_second, .init = cache_open_default)
{
    for (uint64_t years = 1; years <= 100; years++) {
        uint64_t wanted_ms = cache.now_ms + years * YEAR_MS + 999;
        uint64_t expiry_ms = put_pattern("key", 1, wanted_ms).expiry_ms;

        cr_assert(expiry_ms <= wanted_ms && wanted_ms - expiry_ms < (years < 5 ? 125 : 1000));
    }
}

Test(layout, cas_values_and_flushes_are_exact_across_32_bits, .init = cache_open_default)
{
    uint64_t cas = put_text(STORE_SET, "old", "value").cas;

    store_raise_cas(cache.store, UINT32_MAX - 2);
    for (unsigned i = 0; i < 5; i++) {
        cr_assert_eq(put_text(STORE_SET, "key", "value").cas, UINT64_C(1) + UINT32_MAX - 2 + i);
        cr_assert(holds_text("key", "value"));
    }
    cr_assert_eq(item_cas(touch("old", cache.now_ms + 5000)), cas);
    store_flush(cache.worker, 0);
    cr_assert(miss_of("key") == STORE_MISS_FLUSHED && miss_of("old") == STORE_MISS_FLUSHED);
    put_text(STORE_SET, "key", "after");
    cr_assert(holds_text("key", "after"));
}

Test(layout, a_chunk_may_hold_more_than_a_short_length)
{
    struct store_config config = config_of(16);

    config.growth_factor = 2;
    config.chunk_bytes_max = MIB;
    cache_open(config);
    for (uint32_t length = 8190; length < MIB - 100; length += length / 8190 * 4000 / 3) {
        put_pattern("key", length, CLOCK_NEVER);
        cr_assert_eq(item_value_length(peek("key")), length);
        cr_assert(has_pattern(peek("key"), "key"));
    }
}

/* Passes over pages as if they were in use, and keeps to a limit that this machine can hold. */
static void open_two_tebibytes_at(uint64_t address_bytes)
{
    struct store_config config = config_of(2 << 20);

    config.hash_power = 16;
    cache_open(config);
    cache.store->pool.highest = address_bytes / store_config(cache.store)->page_bytes;
    config.tuning.memory_bytes = 48 * MIB;
    config.tuning.crawler = false;
    cache_tune(&config.tuning);
}

Test(layout, two_tebibytes_take_small_chunks_and_evict_and_move_them)
{
    open_two_tebibytes_at((UINT64_C(2) << 40) - POOL_NARROW_BYTES_MAX - 8 * MIB);
    cr_assert_eq(
        store_slab_stats(cache.store, put_pattern(key_name('k', 0), 32, CLOCK_NEVER).class_id)
            .chunk_size,
        80);
    fill('a', 0, 100000, 500, CLOCK_NEVER);
    for (unsigned number = 0; number < 100000; number += 3)
        delete_key(key_name('a', number));
    fill('b', 0, 1000, 20000, CLOCK_NEVER);
    cr_assert_eq(count_present('b', 0, 1000), 1000);
    cr_assert_eq(count_present('a', 96000, 97998), 1332);
    cr_assert(totals().evictions > 0 && totals().slab_reassign_rescues > 0);
}

Test(layout, keys_that_differ_in_any_one_byte_are_told_apart, .init = cache_open_default)
{
    char key[STORE_KEY_MAX + 1] = {0};

    for (uint32_t length = 1; length <= STORE_KEY_MAX; length++) {
        key[length - 1] = 'a';
        put_text(STORE_SET, key, "x");

        const struct item *item = peek(key);

        cr_assert(item_has_key(item, key, length));
        cr_assert_not(item_has_key(item, key, length - 1));
        for (uint32_t i = 0; i < length; i++) {
            key[i] ^= 1;
            cr_assert_not(item_has_key(item, key, length), "byte %u of %u", i, length);
            key[i] ^= 1;
        }
    }
}
