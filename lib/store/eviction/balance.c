/*
 * Each LRU has a *candidate*: the youngest item that giving up a page would cost it, or the fact
 * that it has a page to spare. A shard publishes its cheapest candidate as one word. That holds the
 * item's stamp and not its cost, so it goes on ageing while the shard sleeps.
 *
 * Nobody compares all shards. The store remembers the cheapest shard seen so far, each shard
 * compares itself with that one when it publishes, and each search looks at a few more in turn.
 *
 * A request is the word that the asker saw. The donor checks that against the truth, by its own
 * clock, and gives pages while the pool is short.
 */
#include "store/eviction/balance.h"

#include "store/eviction/drain.h"
#include "store/eviction/evict.h"
#include "store/eviction/hit_density.h"
#include "store/shard/chain.h"
#include "store/shard/slab.h"

#define SHARDS_PROBED 4
#define PAGES_COMPARED_MAX 16

/* A donor gives no more once its pages cost this many times what the asker saw. */
#define COST_TOLERANCE 1.33F

struct donor balance_donor_in(const struct store_worker *worker, struct shard *shard)
{
    union candidate candidate = {.word = relaxed_load(&shard->cheapest)};

    return (struct donor){candidate.kind == CANDIDATE_NONE ? NULL : shard, candidate,
                          hit_density_cost(worker, candidate)};
}

static struct donor cheapest_so_far(const struct store_worker *worker)
{
    return balance_donor_in(
        worker, store_shard(worker->store, relaxed_load(&worker->store->cheapest_shard)));
}

/* Replaces `*best`, which is the cheapest so far, if the shard is cheaper. */
static void challenge(const struct store_worker *worker, struct donor *best, struct shard *shard)
{
    struct donor donor = balance_donor_in(worker, shard);

    if (donor.cost < best->cost) {
        *best = donor;
        relaxed_store(&worker->store->cheapest_shard, shard->number);
    }
}

struct donor balance_find_donor(struct store_worker *worker)
{
    const struct store *store = worker->store;
    struct donor best = cheapest_so_far(worker);

    challenge(worker, &best, &worker->shard);
    for (unsigned probes = 0; probes < SHARDS_PROBED; probes++)
        challenge(worker, &best,
                  store_shard(store, worker->probe_cursor++ % store->config.worker_count));
    return best;
}

void balance_ask(struct donor donor)
{
    if (donor.shard != NULL && relaxed_load(&donor.shard->request) == 0)
        relaxed_store(&donor.shard->request, donor.candidate.word);
}

/* A pinned item cannot move, so where it may not be evicted either, it keeps its page. */
static bool can_drain(const struct pool *pool, const struct slab_page *page)
{
    if (page->held > 0 || page->draining)
        return false;
    if (page->obstacle == CHUNK_NONE)
        return true;

    const struct item *item = pool_chunk(pool, page->obstacle);

    return !item_owns_links(item) || item_chain(item)->pins == 0;
}

/* The emptiest of the first few open pages that can be drained, or NULL. */
static struct slab_page *emptiest_page(const struct pool *pool, const struct slab *slab)
{
    struct slab_page *best = NULL;
    unsigned compared = 0;

    list_for_each (node, &slab->open_pages) {
        struct slab_page *page = CONTAINER_OF(node, struct slab_page, node);

        if (!can_drain(pool, page))
            continue;
        if (best == NULL || page->used < best->used)
            best = page;
        if (++compared == PAGES_COMPARED_MAX)
            break;
    }
    return best;
}

static bool has_spare_page(const struct store *store, const struct shard *shard, unsigned class_id)
{
    const struct slab *slab = &shard->slabs[class_id];
    uint64_t needed = store->classes.chunks_per_page[class_id];

    /* Not judged by its queues: a chain's own chunk is queued in the largest class. */
    bool in_use = slab_supply(slab) < counter_read(&slab->pages) * needed;

    if (store->config.evict && in_use && !slab_has_surplus(store, slab, class_id))
        return false;
    return slab_free_count(slab) >= needed && emptiest_page(&store->pool, slab) != NULL;
}

static uint32_t items_per_page(const struct classes *classes, unsigned lru_id)
{
    unsigned class_id = lru_class_id(classes, lru_id);

    return classes->chunks_per_page[class_id] >> (lru_id - class_id);
}

static void update_candidates(struct store_worker *worker, struct shard *shard, unsigned class_id)
{
    const struct store *store = worker->store;

    for (unsigned lru_id = class_id; lru_id < lru_end(&store->classes, class_id); lru_id++) {
        struct lru *lru = &shard->lrus[lru_id];

        if (!store->config.evict) {
            lru->candidate.word = 0;
            continue;
        }

        /* The youngest that a page would cost, so that giving one never makes the donor the
         * needier. */
        lru->tail = lru_typical_victim(worker, shard, lru_id);
        lru->candidate =
            lru_look_deeper(worker, lru, lru->tail, items_per_page(&store->classes, lru_id));
    }
    if (has_spare_page(store, shard, class_id))
        shard->lrus[class_id].candidate =
            (union candidate){{.kind = CANDIDATE_SPARE, .lru_id = class_id}};
}

void balance_publish(struct store_worker *worker, struct shard *shard, uint64_t classes)
{
    const struct classes *table = &worker->store->classes;
    struct donor own = {.cost = COST_OF_NOTHING};

    for (; classes != 0; classes &= classes - 1)
        update_candidates(worker, shard, __builtin_ctzll(classes));
    shard->has_candidate = 0;
    for (unsigned lru_id = 1; lru_id < lru_end(table, table->count); lru_id++) {
        union candidate candidate = shard->lrus[lru_id].candidate;

        if (candidate.kind == CANDIDATE_NONE)
            continue;

        float cost = hit_density_cost(worker, candidate);

        shard->has_candidate |= class_bit(lru_class_id(table, lru_id));
        if (cost < own.cost)
            own = (struct donor){shard, candidate, cost};
    }
    if (own.candidate.word != relaxed_load(&shard->cheapest))
        relaxed_store(&shard->cheapest, own.candidate.word);

    struct donor best = cheapest_so_far(worker);

    challenge(worker, &best, shard);
}

/* Items that were written together tend to be evicted together, so this page needs few copies. */
static struct slab_page *victim_page(struct store_worker *worker, struct shard *shard,
                                     unsigned class_id)
{
    const struct store *store = worker->store;
    const struct item *chunk = evict_choose(worker, shard, class_id);

    if (chunk == NULL)
        return NULL;
    if (item_is_chained(chunk))
        chunk = pool_chunk(&store->pool, item_chain(chunk)->strands[0]);

    struct slab_page *page = pool_page_of(&store->pool, chunk);

    return can_drain(&store->pool, page) ? page : NULL;
}

static struct slab_page *choose_page(struct store_worker *worker, struct shard *shard,
                                     unsigned class_id)
{
    struct slab_page *emptiest = emptiest_page(&worker->store->pool, &shard->slabs[class_id]);

    if (has_spare_page(worker->store, shard, class_id))
        return emptiest;

    struct slab_page *page = victim_page(worker, shard, class_id);

    return page != NULL ? page : emptiest;
}

/* False if no page of the class can be emptied now. */
static bool start_donation(struct store_worker *worker, struct shard *shard, unsigned class_id,
                           unsigned next_class_id)
{
    struct slab_page *page = choose_page(worker, shard, class_id);

    /* Unfinished chains are in the way. Evicting brings other pages within reach. */
    if (page == NULL) {
        evict_batch(worker, shard, class_id, EVICT_BATCH_MAX);
        return false;
    }
    shard->slabs[class_id].gave_stamp = worker->stamp;
    shard->slabs[class_id].full = false;
    page->next_class_id = next_class_id;
    counter_increment(&worker->counters.slabs_moved);
    shard->unsettled |= class_bit(class_id);
    slab_start_drain(worker->store, shard, page);
    return true;
}

/* True if the request stands, for another page. */
static bool donate(struct store_worker *worker, struct shard *shard, union candidate seen)
{
    const struct store *store = worker->store;
    unsigned class_id = lru_class_id(&store->classes, seen.lru_id);

    /* Without eviction the pool is never overdrawn, and a request is for one spare page. */
    if (store->config.evict && !balance_pool_is_short(store))
        return false;
    lru_reclaim(worker, shard, class_id, EVICT_BATCH_MAX);
    balance_publish(worker, shard, class_bit(class_id));

    struct donor truth = balance_donor_in(worker, shard);

    if (truth.shard == NULL || truth.cost > hit_density_cost(worker, seen) * COST_TOLERANCE)
        return false;

    /* Another class may have become the cheapest, by a candidate that is itself out of date. */
    if (lru_class_id(&store->classes, truth.candidate.lru_id) != class_id) {
        relaxed_store(&shard->request, truth.candidate.word);
        return true;
    }
    return start_donation(worker, shard, class_id, 0) && store->config.evict;
}

bool balance_serve(struct store_worker *worker, struct shard *shard, uint32_t chunks)
{
    if (shard->drain.page != NULL)
        return drain_step(worker, shard, chunks);

    unsigned reassignment = relaxed_load(&shard->reassignment);
    union candidate seen = {.word = relaxed_load(&shard->request)};

    if (reassignment != 0) {
        start_donation(worker, shard, reassignment % CLASS_SLOTS, reassignment / CLASS_SLOTS);
        shard->reassignment = 0;
    } else if (seen.word != 0 && !donate(worker, shard, seen)) {
        relaxed_store(&shard->request, 0);
    }
    return reassignment != 0 || seen.word != 0;
}

/* Where the class has the most pages; for class 0, where any class has. */
static struct donor largest_holder(const struct store *store, unsigned class_id, unsigned except)
{
    struct donor best = {0};
    uint64_t most = 0;

    for (unsigned number = 0; number < store->config.worker_count; number++) {
        for (unsigned other = 1; other <= store->classes.count; other++) {
            uint64_t pages = counter_read(&store_shard(store, number)->slabs[other].pages);

            if ((class_id == 0 || other == class_id) && other != except && pages > most) {
                best =
                    (struct donor){.shard = store_shard(store, number), .candidate.lru_id = other};
                most = pages;
            }
        }
    }
    return best;
}

static uint64_t class_pages(const struct store *store, unsigned class_id)
{
    uint64_t pages = 0;

    for (unsigned number = 0; number < store->config.worker_count; number++)
        pages += counter_read(&store_shard(store, number)->slabs[class_id].pages);
    return pages;
}

enum store_reassign_status store_request_reassign(struct store *store, int source, int destination)
{
    int count = store->classes.count;

    if (source == destination)
        return STORE_REASSIGN_SAME;
    if (source < -1 || source > count || destination < 0 || destination > count)
        return STORE_REASSIGN_BAD_CLASS;

    /* Class 0 is the pool, whose pages go to whoever needs them without being asked for. */
    struct donor donor = largest_holder(store, MAXIMUM(source, 0), destination);

    if (source == 0 || donor.shard == NULL || class_pages(store, donor.candidate.lru_id) < 2)
        return STORE_REASSIGN_NO_SPARE;

    unsigned none = 0;

    if (!atomic_compare_exchange_strong(&donor.shard->reassignment, &none,
                                        destination * CLASS_SLOTS + donor.candidate.lru_id))
        return STORE_REASSIGN_BUSY;
    store_call_maintenance(store);
    return STORE_REASSIGN_OK;
}
