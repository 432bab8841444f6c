/*
 * Which shard gives up a page when the pool is short, and from which class.
 *
 * Concurrency. Anyone may find a donor and ask. The rest needs the shard's token.
 */
#pragma once

#include "store/shard/state.h"

/* The most that a step of a page move takes on. */
#define BALANCE_STEP_CHUNKS 128

struct donor {
    struct shard *shard; /* NULL if nobody has anything to give */
    union candidate candidate;
    float cost;
};

/* Whether the pool is below its reserve, even with the pages that are on their way back. */
static inline bool balance_pool_is_short(const struct store *store)
{
    return pool_available(&store->pool) + store->pool.draining < pool_reserve(&store->pool);
}

struct donor balance_donor_in(const struct store_worker *worker, struct shard *shard);

/* The cheapest that a look at a fixed number of shards finds. */
struct donor balance_find_donor(struct store_worker *worker);

/* Asks for pages, for as long as the pool is short and they cost about what the donor said. */
void balance_ask(struct donor donor);

/* Brings the candidates of these classes up to date, and the shard's cheapest. */
void balance_publish(struct store_worker *worker, struct shard *shard, uint64_t classes);

/*
 * A step on a request, of about so many chunks. False if there is no request, or if it must wait
 * for a grace period.
 */
bool balance_serve(struct store_worker *worker, struct shard *shard, uint32_t chunks);

static inline bool balance_has_work(const struct shard *shard)
{
    return shard->drain.page != NULL || relaxed_load(&shard->request) != 0 ||
           relaxed_load(&shard->reassignment) != 0;
}
