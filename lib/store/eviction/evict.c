#include "store/eviction/evict.h"

#include "store/eviction/hit_density.h"
#include "store/shard/entry.h"
#include "store/shard/lru.h"
#include "store/shard/retire.h"

/* If another thread unlinked the item first, its batch brings it back. */
static void expel(struct store_worker *worker, struct shard *shard, struct item *item,
                  uint64_t hash)
{
    if (entry_expel(worker, item, hash, EXPEL_ALWAYS))
        retire_chunk(worker->store, shard, item);
}

void evict_item(struct store_worker *worker, struct shard *shard, struct item *item)
{
    lru_remove(&worker->store->pool, &shard->lrus[item_lru_id(worker->store, item)], item);
    expel(worker, shard, item, index_hash_item(&worker->store->index, item));
}

static NEVER_INLINE struct item *choose_among_chains(struct store_worker *worker,
                                                     struct shard *shard)
{
    const struct classes *classes = &worker->store->classes;
    struct item *cheapest = NULL;
    float least = COST_OF_NOTHING;

    for (unsigned lru_id = classes->count; lru_id < lru_end(classes, classes->count); lru_id++) {
        struct item *item =
            lru_length(&shard->lrus[lru_id]) == 0 ? NULL : lru_victim(worker, shard, lru_id);
        float cost = item == NULL
                         ? COST_OF_NOTHING
                         : hit_density_cost(worker, lru_describe(worker, shard, lru_id, item));

        if (cost < least) {
            cheapest = item;
            least = cost;
        }
    }
    return cheapest;
}

struct item *evict_choose(struct store_worker *worker, struct shard *shard, unsigned class_id)
{
    return class_id == worker->store->classes.count ? choose_among_chains(worker, shard)
                                                    : lru_victim(worker, shard, class_id);
}

NEVER_INLINE INLINE_CALLEES uint32_t evict_batch(struct store_worker *worker, struct shard *shard,
                                                 unsigned class_id, uint32_t chunks)
{
    struct store *store = worker->store;
    struct item *victims[EVICT_BATCH_MAX];
    uint64_t hashes[EVICT_BATCH_MAX];
    unsigned count = 0;

    chunks = MINIMUM(chunks, EVICT_BATCH_MAX);
    shard->unsettled |= class_bit(class_id);

    uint32_t taken = lru_reclaim(worker, shard, class_id, chunks);

    if (taken > 0 || !store->config.evict)
        return taken;

    /* All are chosen before any is unlinked, so that the misses on their buckets overlap. */
    for (; taken < chunks; count++) {
        struct item *item = evict_choose(worker, shard, class_id);

        if (item == NULL)
            break;
        lru_remove(&store->pool, &shard->lrus[item_lru_id(worker->store, item)], item);
        victims[count] = item;
        hashes[count] = index_hash_item(&store->index, item);
        store_prefetch_for_write(worker, hashes[count]);
        taken += item_is_chained(item) ? item_chain(item)->link_count : 1;
    }
    for (unsigned i = 0; i < count; i++)
        expel(worker, shard, victims[i], hashes[i]);
    return taken;
}
