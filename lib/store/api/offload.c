#include "store/offload.h"

#include "store/api/build.h"
#include "store/shard/entry.h"
#include "store/shard/retire.h"

void store_set_tier(struct store *store, struct store_tier tier)
{
    store->tier = tier;
}

void store_protect_stubs(struct store *store, bool protect)
{
    if (store->stubs_protected != protect)
        store->stubs_protected = protect;
}

uint64_t item_revision(const struct item *item)
{
    return item_sequence(item);
}

bool item_is_active(const struct item *item)
{
    return item_reads(item) >= ITEM_ACTIVE;
}

static uint64_t class_used_bytes(const struct store *store, unsigned class_id)
{
    uint64_t bytes = 0;

    for (unsigned i = 0; i <= store->config.worker_count; i++) {
        const struct item_counters *counters = &store->workers[i].class_counters[class_id];

        /* Chains, whatever their length, count as one item of the largest class. */
        bytes += class_id == store->classes.count
                     ? counter_read(&counters->bytes)
                     : counter_read(&counters->items) * store->classes.chunk_bytes[class_id];
    }
    /* One worker's removal may be seen before another's addition. */
    return (int64_t)bytes < 0 ? 0 : bytes;
}

static bool class_can_hold(const struct store *store, unsigned class_id, uint32_t value_bytes)
{
    return class_id == store->classes.count || classes_room_bytes(&store->classes, class_id) >
                                                   ITEM_HEADER_BYTES + (uint64_t)value_bytes;
}

static int64_t spare_pages(const struct store *store, unsigned class_id)
{
    int64_t pages = 0;

    for (unsigned number = 0; number < store->config.worker_count; number++)
        pages += counter_read(&store_shard(store, number)->slabs[class_id].free) /
                 store->classes.chunks_per_page[class_id];
    return pages;
}

struct store_usage store_usage(const struct store_worker *worker, uint32_t value_bytes)
{
    const struct store *store = worker->store;
    struct store_usage usage = {.limit_bytes = worker->tuning.memory_bytes,
                                .page_count = store->pool.highest};
    int64_t free_pages = pool_available(&store->pool) + store->pool.draining;

    for (unsigned class_id = 1; class_id <= store->classes.count; class_id++) {
        uint64_t bytes = class_used_bytes(store, class_id);

        usage.used_bytes += bytes;
        if (class_can_hold(store, class_id, value_bytes))
            usage.large_bytes += bytes;
        free_pages += spare_pages(store, class_id);
    }
    usage.free_bytes = (uint64_t)MAXIMUM(free_pages, 0) * store->config.page_bytes;
    return usage;
}

static bool may_hold(const struct store_worker *worker, struct slab_page *page,
                     struct store_sieve sieve)
{
    if (page->class_id == 0)
        return false;
    if (sieve.stubs)
        return page->owner == worker->shard.number;
    return class_can_hold(worker->store, page->class_id, sieve.value_bytes_min) ||
           page->heads_chains;
}

static bool passes(const struct store_worker *worker, const struct item *item,
                   struct store_sieve sieve)
{
    if (item_is_stub(item) != sieve.stubs || item_value_length(item) < sieve.value_bytes_min)
        return false;
    return !worker_sees_dead(worker, item, index_hash_item(&worker->store->index, item));
}

unsigned store_sift_page(struct store_worker *worker, uint32_t page_number, uint32_t *cursor,
                         struct store_sieve sieve, const struct item **items, unsigned count_max)
{
    const struct store *store = worker->store;
    struct slab_page *page = &store->pool.pages[page_number + 1];
    unsigned count = 0;

    spinlock_acquire(&page->identity);

    uint32_t carved = may_hold(worker, page, sieve) ? page_carved(page) : 0;
    uint32_t chunk_bytes = store->classes.chunk_bytes[page->class_id];

    uint32_t number = *cursor;

    for (; number < carved && count < count_max; number++) {
        const struct item *item = pool_page_chunk(&store->pool, page, chunk_bytes, number);

        /* Pairs with the release in item_set_flags. */
        if ((atomic_load(&item->flags) & ITEM_LINKED) && passes(worker, item, sieve))
            items[count++] = item;
    }
    spinlock_release(&page->identity);
    *cursor = number < carved ? number : 0;
    return count;
}

static const struct item *find_revision(struct store_worker *worker, const struct store_key *key,
                                        uint64_t revision)
{
    enum store_miss miss;
    const struct item *item = store_find(worker, key, &miss);

    return item != NULL && item_sequence(item) == revision ? item : NULL;
}

/* Puts an item like `old`, but with this body, in its place. */
static enum store_status swap(struct store_worker *worker, const struct store_key *key,
                              const struct item *old, struct item_piece body, bool stub)
{
    uint64_t revision = item_sequence(old);
    struct store_cas cas = {.assign = item_has(old, ITEM_HAS_CAS), .assigned = item_cas(old)};
    unsigned words = ITEM_HAS_EXPIRY | (stub ? ITEM_EXTENDED : 0); /* it may be touched meanwhile */
    struct entry entry;

    worker->offloading = stub;

    struct item *item =
        build_item(worker,
                   &(struct item_shape){key, body.length, item_client_flags(old), &cas, words},
                   body.bytes)
            .item;

    worker->offloading = false;
    if (item == NULL)
        return STORE_NO_MEMORY;
    if (stub)
        item->extension |= ITEM_STUB;
    entry_open(worker, &entry, key);

    bool current = entry.item != NULL && item_sequence(entry.item) == revision;

    if (current) {
        build_set_terms(item, item_expiry(entry.item), item_flags(entry.item) & ITEM_MARKS);
        item_set_access(item,
                        stub ? item_access(entry.item) : worker->stamp | item_reads(entry.item));
        entry_substitute(worker, &entry, item);
    }
    entry_close(worker, &entry);
    if (current)
        build_finish(worker, item);
    else
        build_discard(worker, item);
    return current ? STORE_OK : STORE_NOT_FOUND;
}

enum store_status store_offload(struct store_worker *worker, const struct store_key *key,
                                uint64_t revision, struct item_location location)
{
    const struct item *old = find_revision(worker, key, revision);

    if (old == NULL)
        return STORE_NOT_FOUND;
    return swap(worker, key, old, (struct item_piece){(const char *)&location, sizeof(location)},
                true);
}

enum store_status store_recall(struct store_worker *worker, const struct store_key *key,
                               uint64_t revision, const char *value)
{
    const struct item *old = find_revision(worker, key, revision);

    if (old == NULL || !item_is_stub(old))
        return old == NULL ? STORE_NOT_FOUND : STORE_OK;
    return swap(worker, key, old, (struct item_piece){value, item_value_length(old)}, false);
}

bool store_drop_stub(struct store_worker *worker, const struct store_key *key,
                     struct item_location location)
{
    struct entry entry;
    bool matches = false;

    entry_open(worker, &entry, key);
    if (entry.item != NULL && item_is_stub(entry.item)) {
        struct item_location present = item_location(entry.item);

        matches = memcmp(&present, &location, sizeof(location)) == 0;
    }
    if (matches)
        entry_remove(worker, &entry);
    entry_close(worker, &entry);
    return matches;
}

void store_offload_finish(struct store_worker *worker)
{
    retire_post(worker->store, &worker->shard);
    store_call_maintenance(worker->store);
}
