/*
 * A write takes a free chunk of its own shard. An evicted item's chunk is free only after a grace
 * period, and another shard's page only when its owner has emptied it, so both are arranged ahead:
 *
 * 1. When a slab's free and retiring chunks fall to its reserve, it takes a page from the pool.
 * 2. If the pool has none, and evicting elsewhere is clearly cheaper, it borrows one: it overdraws
 *    the pool. Once half of the overdraft is used, that stops.
 * 3. Otherwise it evicts from its own LRU.
 * 4. If it has no free chunk right now, it borrows a page all the same, and raises its reserve.
 *
 * Workers pay the debt back between bursts: see chores.c. A write waits only when the overdraft is
 * used up, as when a thread that the kernel has descheduled holds up the grace period.
 */
#include "store/eviction/room.h"

#include "store/eviction/balance.h"
#include "store/eviction/chores.h"
#include "store/eviction/evict.h"
#include "store/eviction/hit_density.h"
#include "store/shard/retire.h"
#include "store/shard/slab.h"

/*
 * So that pages do not go back and forth between equals, a donor must be cheaper by this factor, or
 * by the second if the taker itself gave up a page within the life of its oldest items.
 */
#define COST_MARGIN 1.25F
#define COST_MARGIN_AFTER_GIVING 2.0F

/* Costs are noisy, so a difference must last for some comparisons unless it is obvious. */
#define LASTING_COMPARISONS 4
#define OBVIOUS_COST_FACTOR 3
#define COMPARISON_SLAB_DIVISOR 4
#define COMPARISON_CHUNKS_MAX 32

/* Passes over all shards in which nobody has anything to give, before a write is refused. */
#define FUTILE_PASSES_MAX 1000
#define FUTILE_PASSES_WITHOUT_EVICTION_MAX 2

static bool add_page(struct store_worker *worker, unsigned class_id, struct slab_page *page)
{
    if (page == NULL)
        return false;
    slab_add_page(worker->store, &worker->shard, class_id, page);
    if (pool_wants_prefault(&worker->store->pool))
        store_call_maintenance(worker->store);
    return true;
}

static bool take_page(struct store_worker *worker, unsigned class_id, uint32_t keep)
{
    struct store *store = worker->store;

    /* Without eviction only a stub can free memory, so the last page is kept for stubs. */
    if (!store->config.evict && store->tier.release != NULL && !worker->offloading)
        keep++;
    return add_page(worker, class_id, pool_take(&store->pool, keep));
}

static bool borrow_page(struct store_worker *worker, unsigned class_id, enum pool_debt bound)
{
    return worker->store->config.evict &&
           add_page(worker, class_id, pool_borrow(&worker->store->pool, bound));
}

/* The most that a donor's page may cost, for the class to grow rather than evict. */
static float worthwhile_cost(struct store_worker *worker, unsigned class_id)
{
    struct shard *shard = &worker->shard;
    const struct item *victim = evict_choose(worker, shard, class_id);

    /* Its reserve may be all that a small class has. That is no reason to grow without automove. */
    if (!worker->tuning.automove)
        return victim == NULL && slab_supply(&shard->slabs[class_id]) == 0 ? COST_OF_NOTHING
                                                                           : COST_OF_SPARE;
    if (victim == NULL)
        return COST_OF_NOTHING;

    union candidate own = lru_typical_victim(worker, shard, item_lru_id(worker->store, victim));
    bool just_gave = stamp_age(shard->slabs[class_id].gave_stamp, worker->stamp) <
                     stamp_age(own.stamp, worker->stamp);

    return hit_density_cost(worker, own) / (just_gave ? COST_MARGIN_AFTER_GIVING : COST_MARGIN);
}

static bool should_grow(struct store_worker *worker, unsigned class_id)
{
    struct slab *slab = &worker->shard.slabs[class_id];
    float worthwhile = worthwhile_cost(worker, class_id);
    struct donor donor = balance_find_donor(worker);
    bool is_itself = donor.shard == &worker->shard &&
                     lru_class_id(&worker->store->classes, donor.candidate.lru_id) == class_id;

    if (worthwhile == COST_OF_NOTHING)
        return true;
    if (is_itself || donor.cost > worthwhile) {
        slab->dearer_count = 0;
        return false;
    }
    return ++slab->dearer_count >= LASTING_COMPARISONS ||
           donor.cost * OBVIOUS_COST_FACTOR <= worthwhile;
}

/* Without eviction there is no overdraft, so the page must come first. False if none is spare. */
static bool ask_for_spare_page(struct store_worker *worker)
{
    struct donor donor = balance_find_donor(worker);

    balance_ask(donor);
    if (donor.shard != NULL && !shard_is_held(donor.shard))
        store_call_maintenance(worker->store);
    return donor.shard != NULL;
}

/* Four times in a page's worth, but where pages hold few chunks that would only measure noise. */
static uint32_t chunks_between_comparisons(const struct store *store, const struct slab *slab,
                                           unsigned class_id)
{
    uint32_t per_page = store->classes.chunks_per_page[class_id];
    uint64_t share = counter_read(&slab->pages) * per_page / COMPARISON_SLAB_DIVISOR;

    return MAXIMUM(per_page / 4 + 1, MINIMUM(share, COMPARISON_CHUNKS_MAX));
}

/* Adds to the slab's supply, or sets that in motion. False if there is no way to. */
static NEVER_INLINE bool replenish(struct store_worker *worker, unsigned class_id)
{
    struct store *store = worker->store;
    struct shard *shard = &worker->shard;
    struct slab *slab = &shard->slabs[class_id];

    if (take_page(worker, class_id, pool_reserve(&store->pool))) {
        if (pool_available(&store->pool) > 2 * pool_reserve(&store->pool) + 2)
            slab->full = false;
        return true;
    }
    retire_receive(worker, shard);
    if (slab_supply(slab) > slab->reserve)
        return true;

    uint32_t batch = MINIMUM(slab->reserve / 2 + 1, EVICT_BATCH_MAX);

    if (lru_reclaim(worker, shard, class_id, batch) > 0)
        return true;
    if (!store->config.evict)
        return ask_for_spare_page(worker);
    lru_juggle(worker, shard, class_id, 2 * batch);
    if (slab->eviction_credit == 0) {
        bool grows = should_grow(worker, class_id);

        if (grows && borrow_page(worker, class_id, POOL_DEBT_HIGH))
            return true;
        slab->full = !grows;
        slab->eviction_credit = chunks_between_comparisons(store, slab, class_id);
    }

    uint32_t evicted = evict_batch(worker, shard, class_id, batch);

    slab->eviction_credit -=
        evicted == 0 ? slab->eviction_credit : MINIMUM(evicted, slab->eviction_credit);
    if (slab_free_count(slab) <= slab->reserve / 2)
        shard->retired.urgent = true;
    return evicted > 0;
}

/* Without eviction refusals are routine and must be quick, unless a donor is at work. */
static unsigned patience_passes(const struct store *store, bool promised)
{
    return store->config.evict || (promised && store->pool.draining > 0)
               ? FUTILE_PASSES_MAX
               : FUTILE_PASSES_WITHOUT_EVICTION_MAX;
}

/* With slab_automove off, a class that has anything to evict makes do with its pages. */
static bool borrow_for_now(struct store_worker *worker, unsigned class_id)
{
    const struct slab *slab = &worker->shard.slabs[class_id];

    return (worker->tuning.automove || slab->retiring == 0) &&
           borrow_page(worker, class_id, POOL_DEBT_TOTAL);
}

/*
 * This may be the only thread running, so it relies on no other. `promised`: memory has been asked
 * for already.
 */
static void wait_for_chunk(struct store_worker *worker, unsigned class_id, bool promised)
{
    struct store *store = worker->store;
    const struct slab *slab = &worker->shard.slabs[class_id];
    unsigned futile_shards = 0;

    counter_increment(&worker->class_counters[class_id].direct_reclaims);
    for (unsigned round = 0; slab_free_count(slab) == 0; round++) {
        if (round > 2)
            sched_yield();
        futile_shards += chores_help_and_wait(worker);
        if (slab_free_count(slab) > 0 || slab->retiring > 0 || take_page(worker, class_id, 0) ||
            replenish(worker, class_id) || borrow_for_now(worker, class_id)) {
            futile_shards = 0;
            promised = true;
        } else if (futile_shards >= patience_passes(store, promised) * store->config.worker_count) {
            return;
        }
    }
}

static NEVER_INLINE struct item *alloc_from_dry_slab(struct store_worker *worker, unsigned class_id,
                                                     bool promised)
{
    struct store *store = worker->store;
    struct shard *shard = &worker->shard;
    const struct slab *slab = &shard->slabs[class_id];

    /* A drain that waits for these chunks comes first, since another writer may wait for it. */
    if (retire_collect(store, shard) && shard->drain.page != NULL)
        balance_serve(worker, shard, BALANCE_STEP_CHUNKS);
    if (slab_free_count(slab) == 0 && !take_page(worker, class_id, pool_reserve(&store->pool))) {
        bool evicts_too_late = slab->retiring > 0;

        if (!borrow_for_now(worker, class_id))
            wait_for_chunk(worker, class_id, promised);
        if (evicts_too_late)
            slab_raise_reserve(store, shard, class_id);
    }
    shard->retired.urgent = true;
    return slab_alloc(store, shard, class_id);
}

static NEVER_INLINE struct item *alloc_from_reserve(struct store_worker *worker, unsigned class_id)
{
    /* A load uses reserves up too, so that a full cache fits into the same memory again. */
    if (worker->restoring) {
        if (slab_free_count(&worker->shard.slabs[class_id]) == 0)
            take_page(worker, class_id, 0);
        return slab_alloc(worker->store, &worker->shard, class_id);
    }

    bool promised = replenish(worker, class_id);
    struct item *chunk = slab_alloc(worker->store, &worker->shard, class_id);

    return chunk != NULL ? chunk : alloc_from_dry_slab(worker, class_id, promised);
}

struct item *room_alloc(struct store_worker *worker, unsigned class_id)
{
    const struct slab *slab = &worker->shard.slabs[class_id];

    worker->allocated_bytes += worker->store->classes.chunk_bytes[class_id];
    if (unlikely(slab_supply(slab) <= slab->reserve))
        return alloc_from_reserve(worker, class_id);

    struct item *chunk = slab_alloc(worker->store, &worker->shard, class_id);

    return likely(chunk != NULL) ? chunk : alloc_from_dry_slab(worker, class_id, false);
}
