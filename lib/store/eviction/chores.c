#include "store/eviction/chores.h"

#include "store/eviction/balance.h"
#include "store/eviction/hit_density.h"
#include "store/shard/retire.h"
#include "store/shard/slab.h"

#define JUGGLE_STEP_ITEMS 64
#define HELP_STEPS_MAX 8
#define BRISK_STEP_CHUNKS 12
#define BRISK_BYTES_PER_CHUNK 128

/* A tick pays a pressing debt in proportion to what its burst wrote, so that it keeps up. */
#define REPAY_STEPS_PRESSING 4
#define REPAY_STEPS_HIGH 16
#define REPAY_BYTES_PER_STEP KIB
#define NEARLY_CHEAPEST_FACTOR 2

/* Its address names the thread. */
static _Thread_local char this_thread;

void shard_init(struct shard *shard, unsigned number)
{
    shard->number = number;
    for (unsigned class_id = 0; class_id < CLASS_SLOTS; class_id++)
        list_init(&shard->slabs[class_id].open_pages);
    retire_init(shard);
}

static bool try_take(struct shard *shard)
{
    const void *nobody = NULL;

    /* Pairs with the release in shard_release. */
    return !shard_is_held(shard) &&
           atomic_compare_exchange_strong(&shard->holder, &nobody, &this_thread);
}

void shard_take(struct shard *shard)
{
    if (likely(try_take(shard)))
        return;
    relaxed_store(&shard->owner_waits, true);
    for (unsigned spins = 0; !try_take(shard);)
        spin_wait(&spins);
    relaxed_store(&shard->owner_waits, false);
}

void shard_release(struct shard *shard)
{
    atomic_store_explicit(&shard->holder, NULL, memory_order_release);
}

static void settle_classes(struct store_worker *worker, struct shard *shard)
{
    uint64_t classes = shard->unsettled;
    unsigned limit = JUGGLE_STEP_ITEMS + MINIMUM(shard->arrivals, 4 * JUGGLE_STEP_ITEMS);
    uint64_t unfinished = 0;

    /* As in memcached, with neither of these an expired item stays until it is met. */
    bool reclaims = worker->tuning.crawler || worker->tuning.lru_segmented;

    for (; classes != 0; classes &= classes - 1) {
        unsigned class_id = __builtin_ctzll(classes);
        bool more = reclaims && lru_reclaim(worker, shard, class_id, limit) == limit;

        if (lru_juggle(worker, shard, class_id, limit) || more)
            unfinished |= class_bit(class_id);
    }
    balance_publish(worker, shard, shard->unsettled);
    shard->unsettled = unfinished;
    shard->arrivals = 0;
    counter_increment(&worker->counters.lru_maintainer_juggles);
}

static void sweep_classes(struct store *store, struct shard *shard)
{
    for (unsigned class_id = 1; class_id <= store->classes.count; class_id++) {
        if (counter_read(&shard->slabs[class_id].pages) == 0)
            continue;
        shard->unsettled |= class_bit(class_id);
        slab_age_reserve(store, shard, class_id);
    }
}

/* Requests wait while a tick moves a page, so its step is in proportion to the burst before it. */
static uint32_t step_chunks(const struct store_worker *worker, enum shard_effort effort)
{
    uint64_t chunks = BRISK_STEP_CHUNKS + worker->allocated_bytes / BRISK_BYTES_PER_CHUNK;

    return effort == SHARD_BRISK ? MINIMUM(chunks, BALANCE_STEP_CHUNKS) : BALANCE_STEP_CHUNKS;
}

bool shard_work(struct store_worker *worker, struct shard *shard, enum shard_effort effort)
{
    struct store *store = worker->store;

    if (effort == SHARD_SWEEP)
        sweep_classes(store, shard);
    if (effort >= SHARD_THOROUGH) {
        retire_post(store, shard);
        retire_review_pins(store, shard);
        hit_density_report(worker, shard);
    }
    if (effort >= SHARD_THOROUGH || retire_has_mail(shard))
        retire_receive(worker, shard);

    bool more = retire_collect(store, shard);

    more |= balance_serve(worker, shard, step_chunks(worker, effort));
    if (shard->unsettled != 0 && (effort >= SHARD_THOROUGH || shard->arrivals >= JUGGLE_STEP_ITEMS))
        settle_classes(worker, shard);
    return more || retire_has_mail(shard) || shard->unsettled != 0;
}

/* With the token held. */
static unsigned work_and_seal(struct store_worker *worker, struct shard *shard,
                              enum shard_effort effort, unsigned steps)
{
    bool more = shard_work(worker, shard, effort);

    while (more && --steps > 0 && !relaxed_load(&shard->owner_waits))
        more = shard_work(worker, shard, MINIMUM(effort, SHARD_THOROUGH));
    retire_seal(worker->store, shard);
    return (more ? SHARD_NEEDS_WORK : 0) |
           (shard->retired.waiting.count > 0 ? SHARD_NEEDS_GRACE : 0);
}

unsigned shard_help(struct store_worker *worker, struct shard *shard, enum shard_effort effort)
{
    if (shard == &worker->shard)
        return work_and_seal(worker, shard, effort, HELP_STEPS_MAX);
    if (!try_take(shard))
        return 0;

    unsigned backlog = work_and_seal(worker, shard, effort, HELP_STEPS_MAX);

    shard_release(shard);
    return backlog;
}

static bool others_are_asleep(const struct store_worker *worker)
{
    const struct store *store = worker->store;

    for (unsigned number = 0; number <= store->config.worker_count; number++) {
        if (number != worker->shard.number && shard_is_held(store_shard(store, number)))
            return false;
    }
    return true;
}

bool chores_start_grace_period(struct store_worker *worker)
{
    struct store *store = worker->store;

    /* With nobody to wait for, that is far cheaper than waking another thread. */
    if (others_are_asleep(worker)) {
        grace_wait(&store->grace);
        return true;
    }
    store->grace_wanted = true;
    store_call_maintenance(store);
    return false;
}

/* Returns the shard that the worker itself can best work on: the donor if it sleeps, or its own. */
static struct shard *ask_for_pages(struct store_worker *worker)
{
    const struct pool *pool = &worker->store->pool;
    struct donor donor = balance_find_donor(worker);

    if (!balance_pool_is_short(worker->store))
        return store_shard(worker->store, worker->last_helped);
    balance_ask(donor);
    if (donor.shard != NULL && !shard_is_held(donor.shard)) {
        store_call_maintenance(worker->store);
        return donor.shard;
    }

    /* One donor could not keep up with many borrowers. */
    struct donor own = balance_donor_in(worker, &worker->shard);

    if (pool_debt_is(pool, POOL_DEBT_CRITICAL) ||
        (pool_debt_is(pool, POOL_DEBT_PRESSING) && own.cost <= donor.cost * NEARLY_CHEAPEST_FACTOR))
        balance_ask(own);
    return &worker->shard;
}

void chores_repay(struct store_worker *worker)
{
    struct store *store = worker->store;
    struct shard *shard = ask_for_pages(worker);
    uint64_t steps =
        worker->allocated_bytes / REPAY_BYTES_PER_STEP +
        (pool_debt_is(&store->pool, POOL_DEBT_HIGH) ? REPAY_STEPS_HIGH : REPAY_STEPS_PRESSING);

    for (; steps > 0 && pool_debt_is(&store->pool, POOL_DEBT_PRESSING); steps--) {
        bool own = shard == &worker->shard;

        if (!own && !try_take(shard))
            return;

        bool more = retire_collect(store, shard);

        more |= balance_serve(worker, shard, BALANCE_STEP_CHUNKS);

        bool sealed = !more && (retire_seal(store, shard) || shard->retired.waiting.count > 0);

        if (!own)
            shard_release(shard);
        worker->last_helped = shard->number;
        if (more)
            continue;
        if (sealed ? !chores_start_grace_period(worker) : own && !balance_pool_is_short(store))
            return;
        if (!sealed)
            shard = ask_for_pages(worker);
    }
}

/* One thread may keep several workers awake, and then has to do the chores of all. */
static unsigned help_or_hurry(struct store_worker *worker, struct shard *shard)
{
    if (relaxed_load(&shard->holder) == &this_thread)
        return work_and_seal(worker, shard, SHARD_THOROUGH, HELP_STEPS_MAX);
    if (shard_is_held(shard) && !shard_is_hurried(shard))
        relaxed_store(&shard->hurried, true);
    return shard_help(worker, shard, SHARD_THOROUGH);
}

unsigned chores_help_and_wait(struct store_worker *worker)
{
    struct store *store = worker->store;
    unsigned count = store->config.worker_count;
    struct shard *helped[] = {&worker->shard, NULL, ask_for_pages(worker)};
    unsigned visited = 0;

    help_or_hurry(worker, helped[0]);
    do
        helped[1] = store_shard(store, worker->help_cursor++ % count);
    while (visited++, help_or_hurry(worker, helped[1]) == 0 && visited < count);
    help_or_hurry(worker, helped[2]);
    grace_wait(&store->grace);
    for (size_t i = 0; i < ARRAY_LENGTH(helped); i++)
        help_or_hurry(worker, helped[i]);
    return visited;
}
