#include "store/eviction/drain.h"

#include "store/eviction/evict.h"
#include "store/shard/chain.h"
#include "store/shard/entry.h"
#include "store/shard/lru.h"
#include "store/shard/retire.h"
#include "store/shard/slab.h"

#define COPIED_BYTES_PER_CHUNK 256 /* of a step */
#define AHEAD_SLAB_DIVISOR 16
#define AHEAD_BYTES_MAX (256 * KIB)

/* The linked item that a chunk is, or is part of; otherwise NULL. */
static struct item *live_item(const struct pool *pool, struct item *chunk)
{
    if (item_has(chunk, ITEM_IS_LINK))
        chunk = pool_chunk(pool, ((struct chain_link *)chunk)->item);
    return item_has(chunk, ITEM_LINKED) ? chunk : NULL;
}

static void move_link(struct store *store, struct shard *shard, struct item *item,
                      struct item *chunk, struct item *copy)
{
    size_t start = offsetof(struct chain_link, next) + sizeof(chunk->next);
    uint32_t number = ((struct chain_link *)chunk)->number;

    memcpy((char *)copy + start, (char *)chunk + start, store->classes.largest_bytes - start);
    item_set_flags(copy, ITEM_IS_LINK);
    atomic_store_explicit(chain_slot(store, item, number), pool_ref(&store->pool, copy),
                          memory_order_release);
    item_set_flags(chunk, 0);
    retire_chunk(store, shard, chunk);
}

/* All but the expiry and the marks, which may change until entry_relocate has the lock. */
static void copy_item(const struct store *store, struct item *copy, const struct item *item)
{
    unsigned words = item_flags(item) & ITEM_OPTIONAL_WORDS;
    uint32_t start = header_bytes(words & ITEM_HAS_EXPIRY);
    uint32_t end = item_is_chained(item)
                       ? chain_offset(item_body_offset(item)) + offsetof(struct chain, pins)
                       : item_total_bytes(item);

    copy->key_length = item->key_length;
    item_set_flags(copy, words);
    item_set_length_and_place(copy, item_length_and_place(item));
    item_set_access(copy, item_access(item));
    copy->sequence = item->sequence;
    memcpy((char *)copy + start, (const char *)item + start, end - start);
    if (!item_is_chained(item))
        return;

    start = (const char *)item_chain(item)->strands - (const char *)item;
    item_chain(copy)->pins = 0;
    memcpy((char *)copy + start, (const char *)item + start, chain_item_bytes(store, item) - start);
}

static void adopt_links(struct store *store, struct item *item)
{
    struct chain_walk walk = {.item = item};

    for (struct chain_link *link; (link = chain_walk_next(store, &walk)) != NULL;)
        link->item = pool_ref(&store->pool, item);
}

/* False if the item is pinned, or has just been unlinked. */
static bool move_item(struct store_worker *worker, struct shard *shard, struct item *item,
                      struct item *copy)
{
    struct store *store = worker->store;
    bool chained = item_is_chained(item);
    uint32_t unpinned = 0;

    if (chained && !atomic_compare_exchange_strong(&item_chain(item)->pins, &unpinned, CHAIN_MOVED))
        return false;
    copy_item(store, copy, item);
    if (!entry_relocate(worker, item, copy)) {
        if (chained)
            item_chain(item)->pins = 0;
        return false;
    }
    if (chained) {
        adopt_links(store, copy);
        page_note_chain(pool_page_of(&store->pool, copy));
    }
    lru_substitute(&store->pool, &shard->lrus[item_lru_id(worker->store, item)], item, copy);
    retire_chunk(store, shard, item);
    return true;
}

/* False if there is no room, or the item cannot move. */
static bool rescue(struct store_worker *worker, struct shard *shard, struct item *item,
                   struct item *chunk)
{
    struct item *copy = slab_alloc(worker->store, shard, shard->drain.page->class_id);

    if (copy == NULL)
        return false;
    if (chunk != item) {
        move_link(worker->store, shard, item, chunk, copy);
    } else if (!move_item(worker, shard, item, copy)) {
        slab_free(worker->store, shard, copy, false);
        return false;
    }
    counter_increment(&worker->counters.slab_reassign_rescues);
    return true;
}

/* A move changes the item's bucket and both of its neighbours, which may be anywhere. */
static void prefetch_moves(const struct store_worker *worker, const struct drain *drain,
                           uint32_t end)
{
    const struct store *store = worker->store;
    uint32_t chunk_bytes = store->classes.chunk_bytes[drain->page->class_id];

    for (uint32_t number = drain->cursor; number < end; number++) {
        const struct item *item = pool_page_chunk(&store->pool, drain->page, chunk_bytes, number);

        if (item_has(item, ITEM_LINKED)) {
            store_prefetch_for_write(worker, index_hash_item(&store->index, item));
            lru_prefetch_neighbours(&store->pool, item);
        }
    }
}

static bool sweep(struct store_worker *worker, struct shard *shard, uint32_t chunks)
{
    struct store *store = worker->store;
    struct drain *drain = &shard->drain;
    struct slab_page *page = drain->page;
    const struct slab *slab = &shard->slabs[page->class_id];
    uint32_t chunk_bytes = store->classes.chunk_bytes[page->class_id];
    uint32_t end = MINIMUM(drain->cursor + chunks, page_carved(page));
    size_t copied_max = (size_t)chunks * COPIED_BYTES_PER_CHUNK;

    prefetch_moves(worker, drain, MINIMUM(end, drain->cursor + copied_max / chunk_bytes));
    for (size_t copied = 0; drain->cursor < end && copied < copied_max; drain->cursor++) {
        struct item *chunk = pool_page_chunk(&store->pool, page, chunk_bytes, drain->cursor);
        struct item *item = live_item(&store->pool, chunk);

        if (item == NULL)
            continue;
        if (slab_free_count(slab) == 0 && slab->retiring > 0)
            return false;
        copied += chunk_bytes;
        if (rescue(worker, shard, item, chunk) || !item_has(item, ITEM_LINKED))
            continue;

        /* A chain is worth far more than the page of a smaller class that its head keeps. */
        if (!store->config.evict || item_class_id(worker, item) != page->class_id) {
            page->obstacle = pool_ref(&store->pool, chunk);
            slab_cancel_drain(store, shard, page);
            return true;
        }
        evict_item(worker, shard, item);
        counter_increment(&worker->counters.slab_reassign_evictions_nomem);
    }
    if (drain->cursor == page_carved(page))
        drain->page = NULL;
    return true;
}

static uint32_t shortage(const struct shard *shard)
{
    const struct slab_page *page = shard->drain.page;
    uint64_t supply = slab_supply(&shard->slabs[page->class_id]);
    uint32_t remaining = page->used - page->retiring;

    return remaining - MINIMUM(supply, remaining);
}

/*
 * Evicts a batch, on top of making up for the room that the owner's writes have used since the last
 * step: a busy owner would otherwise keep the page for ever. True if more must go.
 */
static bool make_room(struct store_worker *worker, struct shard *shard, uint32_t chunks)
{
    struct drain *drain = &shard->drain;
    uint32_t before = MINIMUM(drain->shortage, shortage(shard));
    uint32_t goal = before - MINIMUM(before, MINIMUM(chunks, EVICT_BATCH_MAX));

    while ((drain->shortage = shortage(shard)) > goal) {
        if (evict_batch(worker, shard, drain->page->class_id, drain->shortage - goal) == 0)
            return false;
    }
    return drain->shortage > 0;
}

/*
 * A small page is too little to free in each grace period when the pool's debt is pressing, so the
 * wait is used to make room for the next few. False if there is no call for that.
 */
static bool evict_ahead(struct store_worker *worker, struct shard *shard, unsigned class_id)
{
    const struct store *store = worker->store;
    const struct slab *slab = &shard->slabs[class_id];
    uint64_t bytes_max =
        MINIMUM(counter_read(&slab->pages) * store->config.page_bytes / AHEAD_SLAB_DIVISOR,
                AHEAD_BYTES_MAX);

    return pool_debt_is(&store->pool, POOL_DEBT_PRESSING) &&
           slab_supply(slab) * store->classes.chunk_bytes[class_id] < bytes_max &&
           evict_batch(worker, shard, class_id, EVICT_BATCH_MAX) > 0;
}

bool drain_step(struct store_worker *worker, struct shard *shard, uint32_t chunks)
{
    const struct slab_page *page = shard->drain.page;

    /* Free batches hold items that are gone already, and must not be made room for. */
    retire_receive(worker, shard);
    if (make_room(worker, shard, chunks))
        return true;

    bool empty = page->used == page->retiring;

    if (empty)
        shard->drain.page = NULL;

    bool progressed = empty || sweep(worker, shard, chunks);

    if (!progressed || shard->drain.page == NULL)
        shard->retired.urgent = true;
    return progressed || evict_ahead(worker, shard, page->class_id);
}
