#include "audit.h"

#include "store/shard/lru.h"
#include "store/shard/slab.h"
#include "store/stats.h"

#define MAINTENANCE_ROUNDS_MAX 1000000

struct census {
    uint64_t items;
    uint64_t bytes;
    uint64_t chunks;
};

void maintain_until_idle(struct store *store, uint64_t now_ms)
{
    for (unsigned rounds = 0; store_maintain(store, now_ms) <= now_ms; rounds++)
        EXPECT(rounds < MAINTENANCE_ROUNDS_MAX);
}

static void audit_item(struct store *store, unsigned owner, struct item *item,
                       struct census *census)
{
    struct store_key key = {item_key_bytes(item), item->key_length,
                            index_hash_item(&store->index, item)};
    struct slot slot;

    EXPECT(item_has(item, ITEM_LINKED));
    EXPECT(index_find(&store->index, &key, &slot) == item);
    EXPECT(pool_page_of(&store->pool, item)->owner == owner);
    census->items++;
    census->bytes += item_total_bytes(item);
    census->chunks++;
    if (!item_is_chained(item))
        return;

    struct chain_walk walk = {.item = item};

    for (struct chain_link *link; (link = chain_walk_next(store, &walk)) != NULL;) {
        EXPECT(link->flags == ITEM_IS_LINK && link->number == walk.number - 1);
        EXPECT(link->item == pool_ref(&store->pool, item));
        census->chunks++;
    }
    EXPECT(walk.number == item_chain(item)->link_count);
}

static void audit_queue(struct store *store, struct shard *shard, unsigned lru_id,
                        enum item_queue which, struct census *census)
{
    const struct lru_queue *queue = &shard->lrus[lru_id].queues[which];
    chunk_ref previous = CHUNK_NONE;
    uint64_t length = 0;

    for (chunk_ref ref = queue->head; ref != CHUNK_NONE; length++) {
        struct item *item = pool_chunk(&store->pool, ref);

        EXPECT(chunk_previous(&store->pool, item) == previous && item_queue(item) == which);
        EXPECT(item_lru_id(store, item) == lru_id);
        audit_item(store, shard->number, item, census);
        previous = ref;
        ref = chunk_next(&store->pool, item);
    }
    EXPECT(queue->tail == previous && counter_read(&queue->length) == length);
}

static void audit_page(const struct store *store, const struct slab_page *page)
{
    uint32_t listed = 0;

    for (chunk_ref ref = page->free_list; ref != CHUNK_NONE; listed++) {
        const struct item *chunk = pool_chunk(&store->pool, ref);

        EXPECT(pool_page_of(&store->pool, chunk) == page && item_flags(chunk) == 0);
        ref = chunk_next(&store->pool, chunk);
    }
    EXPECT(page->used + listed == page->carved);
    EXPECT(page->retiring == 0 && page->held == 0 && !page->draining);
    EXPECT(list_is_linked(&page->node) ==
           (page->used < store->classes.chunks_per_page[page->class_id]));
}

/* Returns the chunks in use. */
static uint64_t audit_slab(const struct store *store, const struct shard *shard, unsigned class_id)
{
    const struct slab *slab = &shard->slabs[class_id];
    uint64_t pages = 0;
    uint64_t used = 0;

    for (uint32_t number = 1; number <= store->pool.highest; number++) {
        const struct slab_page *page = &store->pool.pages[number];

        if (page->class_id == class_id && page->owner == shard->number) {
            audit_page(store, page);
            pages++;
            used += page->used;
        }
    }
    EXPECT(counter_read(&slab->pages) == pages && slab->retiring == 0);
    EXPECT(slab_free_count(slab) == pages * store->classes.chunks_per_page[class_id] - used);
    return used;
}

static uint64_t index_entries(const struct index *index)
{
    uint64_t total = 0;

    for (uint32_t number = 0; number < index->segment_count; number++) {
        struct table table = view_table(&index->views[number]);
        uint32_t entries = 0;

        for (uint32_t i = 0; i < table.count; i++)
            entries += __builtin_popcount(bucket_in_use(&table.buckets[i]));
        EXPECT(entries == index->segments[number].entries);
        total += entries;
    }
    return total;
}

void audit_store(struct store *store, uint64_t now_ms)
{
    struct census census = {0};
    uint64_t used = 0;
    uint64_t pages = 0;

    /* Twice, for the batches that one shard posts to another that has had its turn. */
    maintain_until_idle(store, now_ms + 1000);
    maintain_until_idle(store, now_ms + 2000);
    for (unsigned number = 0; number < store->config.worker_count; number++) {
        struct shard *shard = store_shard(store, number);

        for (unsigned class_id = 1; class_id <= store->classes.count; class_id++) {
            for (unsigned lru_id = class_id; lru_id < lru_end(&store->classes, class_id);
                 lru_id++) {
                for (unsigned which = 0; which < ITEM_QUEUE_COUNT; which++)
                    audit_queue(store, shard, lru_id, which, &census);
            }
            used += audit_slab(store, shard, class_id);
            pages += counter_read(&shard->slabs[class_id].pages);
        }
    }
    EXPECT(used == census.chunks);
    EXPECT(pages == store->pool.taken && store->pool.draining == 0);
    EXPECT(pages <= store->pool.limit || !store->config.evict);
    EXPECT(index_entries(&store->index) == census.items);
    EXPECT(store_stats(store).curr_items == census.items);
    EXPECT(store_stats(store).bytes == census.bytes);
    EXPECT(store->draft_bytes == 0 && store->pinned_bytes == 0);
}
