/*
 * The four queues of an LRU, and the rules that move items between them. A queue runs from its
 * head, the newest, through `next` to its tail.
 *
 * Concurrency. The caller holds the shard's token. Anyone may unlink a queued item from the index;
 * it then stays on its queue until it reaches a tail or its batch arrives.
 */
#pragma once

#include "store/shard/chain.h"

enum lru_history {
    LRU_PLAIN,
    LRU_READ_ONCE,
    LRU_PROVEN,
};

/* One read earns no longer stay, but it resets the idle time, on average half way through. */
#define LRU_READ_ONCE_WEIGHT 2

/* An item that has been in WARM counts as this many times younger than it is. */
#define LRU_PROVEN_WEIGHT 8

#define LRU_COLD_PERCENT_MIN 10

/* Queues a new item in the worker's own shard. `returning`: its key has shown that it is wanted. */
void lru_admit(struct store_worker *worker, unsigned lru_id, struct item *item, bool returning);

/* Moves an item that was just admitted to the tail of WARM or COLD, or of TEMP if it is there. */
void lru_send_to_tail(struct store_worker *worker, struct item *item, bool warm);

/* Harmless for an item that is on no queue. */
void lru_remove(const struct pool *pool, struct lru *lru, struct item *item);

/* `copy`, which has the place of `item` in its header, takes it in the queue too. */
void lru_substitute(const struct pool *pool, struct lru *lru, struct item *item, struct item *copy);

/* Removes the dead items at the tails of a class, up to `limit`. Returns how many. */
unsigned lru_reclaim(struct store_worker *worker, struct shard *shard, unsigned class_id,
                     unsigned limit);

/* Moves up to `limit` items from each tail. True if that was not enough. It evicts nothing. */
bool lru_juggle(struct store_worker *worker, struct shard *shard, unsigned class_id,
                unsigned limit);

/* The item to evict next, once those in front of it have had their second chance; or NULL. */
struct item *lru_victim(struct store_worker *worker, struct shard *shard, unsigned lru_id);

union candidate lru_describe(const struct store_worker *worker, const struct shard *shard,
                             unsigned lru_id, const struct item *item);

/* What the next few victims are like. */
union candidate lru_typical_victim(struct store_worker *worker, struct shard *shard,
                                   unsigned lru_id);

/* An estimate of the victim that would be next once `depth` items from `tail` on had gone. */
union candidate lru_look_deeper(const struct store_worker *worker, const struct lru *lru,
                                union candidate tail, uint32_t depth);

/* For an item that is about to leave its queue. */
static inline void lru_prefetch_neighbours(const struct pool *pool, const struct item *item)
{
    __builtin_prefetch(&pool_chunk(pool, chunk_next(pool, item))->previous, 1);
    __builtin_prefetch(&pool_chunk(pool, chunk_previous(pool, item))->next, 1);
}

/* A class's LRUs run from its own number up to this. */
static inline unsigned lru_end(const struct classes *classes, unsigned class_id)
{
    return class_id + (class_id == classes->count ? CHAIN_LRUS : 1);
}

static inline unsigned lru_class_id(const struct classes *classes, unsigned lru_id)
{
    return MINIMUM(lru_id, classes->count);
}

static inline unsigned item_lru_id(const struct store *store, const struct item *item)
{
    if (likely(!item_is_chained(item)))
        return pool_page_of(&store->pool, item)->class_id;

    unsigned doublings = 31 - __builtin_clz(item_chain(item)->link_count);

    return store->classes.count + MINIMUM(doublings, CHAIN_LRUS - 1);
}

/* What counters and queues need to know of an item. Asking for each apart costs several times this.
 */
struct item_outline {
    enum item_kind kind;
    uint32_t value_length;
    uint32_t total_bytes;
    unsigned class_id;
    unsigned lru_id;
    unsigned owner;
};

static ALWAYS_INLINE struct item_outline item_outline(const struct store_worker *worker,
                                                      const struct item *item)
{
    const struct slab_page *page = pool_page_of(&worker->store->pool, item);

    if (unlikely(item_has(item, ITEM_EXTENDED)))
        return (struct item_outline){item_kind(item),
                                     item_value_length(item),
                                     item_total_bytes(item),
                                     item_class_id(worker, item),
                                     item_lru_id(worker->store, item),
                                     page->owner};

    uint32_t length = item_inline_bytes(item);

    return (struct item_outline){ITEM_PLAIN,     length,         item_body_offset(item) + length,
                                 page->class_id, page->class_id, page->owner};
}

struct outlined_item {
    struct item *item;
    struct item_outline outline;
};

static inline struct outlined_item item_outlined(const struct store_worker *worker,
                                                 struct item *item)
{
    return (struct outlined_item){item, item_outline(worker, item)};
}

static inline uint64_t lru_length(const struct lru *lru)
{
    uint64_t length = 0;

    for (unsigned queue = 0; queue < ITEM_QUEUE_COUNT; queue++)
        length += counter_read(&lru->queues[queue].length);
    return length;
}

static inline enum lru_history lru_history(const struct store_worker *worker,
                                           const struct item *item)
{
    if (worker->tuning.lru_classic)
        return LRU_PLAIN;
    if (item_is_proven(item) || item_reads(item) >= ITEM_ACTIVE)
        return LRU_PROVEN;
    return item_reads(item) == ITEM_FETCHED ? LRU_READ_ONCE : LRU_PLAIN;
}

/* An *age* says how ready an item is for eviction. It is the idle time, weighed by history. */
static inline uint32_t lru_weigh(uint32_t idle_units, enum lru_history history)
{
    if (history == LRU_PROVEN)
        return idle_units / LRU_PROVEN_WEIGHT;
    return history == LRU_READ_ONCE ? idle_units * LRU_READ_ONCE_WEIGHT : idle_units;
}

static inline uint32_t lru_idle_units(const struct store_worker *worker, const struct item *item)
{
    if (unlikely(item_is_stub(item)) && worker->store->stubs_protected)
        return 0;
    return stamp_age(item_access(item), worker->stamp);
}

static inline uint32_t lru_age(const struct store_worker *worker, const struct item *item)
{
    return lru_weigh(lru_idle_units(worker, item), lru_history(worker, item));
}

/* As lru_age, but never 0, so that it can divide. */
static inline float candidate_age(const struct store_worker *worker, union candidate candidate)
{
    static const float weights[] = {[LRU_PLAIN] = 1,
                                    [LRU_READ_ONCE] = LRU_READ_ONCE_WEIGHT,
                                    [LRU_PROVEN] = 1.0F / LRU_PROVEN_WEIGHT};

    return (float)(stamp_age(candidate.stamp, worker->stamp) + 1) * weights[candidate.history];
}
