/* What threads do between requests: a worker's ticks, and the maintenance thread's rounds. */
#include "base/require.h"
#include "store/eviction/balance.h"
#include "store/eviction/chores.h"
#include "store/eviction/crawler.h"
#include "store/eviction/prefix_sweep.h"
#include "store/index/growth.h"
#include "store/shard/retire.h"

/* Retired items wait for company until they are this share of a worker's part of the memory. */
#define BATCH_MEMORY_DIVISOR 256
#define BATCH_BYTES_MAX (512 * KIB)
#define TICK_ARRIVALS 64

/* How often sleeping shards are looked at, when nobody asks. */
#define HEARTBEAT_MS 1000

/* The crawler leaves flushed items for a moment, since a refill replaces many of them anyway. */
#define FLUSH_CRAWL_DELAY_MS 1000

#define TRIM_STEP_PAGES 16
#define BUSY_SHARDS_PER_ROUND 4

static void flush_now(struct store_worker *worker)
{
    struct store *store = worker->store;

    store->flush_count++;
    index_flush(&store->index);
    if (worker->tuning.crawler)
        crawler_schedule(&store->crawler, worker->now_ms + FLUSH_CRAWL_DELAY_MS);
    store->flush_at_ms = CLOCK_NEVER;
}

void store_flush(struct store_worker *worker, uint64_t at_ms)
{
    struct store *store = worker->store;

    pthread_mutex_lock(&store->flush_lock);
    if (MINIMUM(at_ms, store->flush_at_ms) <= worker->now_ms)
        flush_now(worker);
    if (at_ms > worker->now_ms)
        store->flush_at_ms = at_ms;
    pthread_mutex_unlock(&store->flush_lock);
}

enum store_prefix_flush store_flush_prefix(struct store_worker *worker, const char *prefix,
                                           uint32_t length)
{
    if (worker->observer != NULL && worker->observer->admits == NULL)
        return STORE_PREFIX_SAVING;
    if (!prefix_flush_add(&worker->store->index, prefix, length))
        return STORE_PREFIX_TOO_MANY;
    store_call_maintenance(worker->store);
    return STORE_PREFIX_FLUSHED;
}

/* The first thread to see the time come flushes, and no other passes that time until it is done. */
static NEVER_INLINE void flush_if_due(struct store_worker *worker)
{
    pthread_mutex_lock(&worker->store->flush_lock);
    if (worker->store->flush_at_ms <= worker->now_ms)
        flush_now(worker);
    pthread_mutex_unlock(&worker->store->flush_lock);
}

static void catch_up(struct store_worker *worker, uint64_t now_ms)
{
    struct store *store = worker->store;
    uint32_t version = store->tuning_version;

    if (now_ms != worker->now_ms) {
        worker->now_ms = now_ms;
        worker->expiry_now = expiry_from_ms(now_ms);
        worker->stamp = stamp_from_ms(now_ms);
    }
    if (unlikely(version != worker->tuning_version)) {
        worker->tuning_version = version;
        worker->tuning = store_tuning(store);
    }
    if (unlikely(store->flush_at_ms <= now_ms))
        flush_if_due(worker);
}

struct store_worker *store_worker_attach(struct store *store, unsigned index)
{
    REQUIRE(index < store->config.worker_count);
    grace_register();
    return &store->workers[index];
}

void store_worker_detach(struct store_worker *worker)
{
    (void)worker;
    grace_unregister();
}

static bool batch_is_ready(const struct store_worker *worker)
{
    const struct retire_list *retired = &worker->shard.retired;

    if (retired->filling.count == 0 || retired->waiting.count > 0)
        return false;
    return retired->urgent || retired->filling_bytes >= BATCH_BYTES_MAX ||
           retired->filling_bytes * worker->store->config.worker_count >=
               worker->tuning.memory_bytes / BATCH_MEMORY_DIVISOR;
}

static enum shard_effort due_effort(struct store_worker *worker)
{
    bool hurried = shard_is_hurried(&worker->shard);

    if (hurried)
        relaxed_store(&worker->shard.hurried, false);
    if (worker->stamp == worker->chores_stamp)
        return hurried ? SHARD_THOROUGH : SHARD_BRISK;
    worker->chores_stamp = worker->stamp;
    if (stamp_age(worker->sweep_stamp, worker->stamp) < HEARTBEAT_MS / STAMP_UNIT_MS)
        return SHARD_THOROUGH;
    worker->sweep_stamp = worker->stamp;
    return SHARD_SWEEP;
}

static NEVER_INLINE void do_chores(struct store_worker *worker)
{
    enum shard_effort effort = due_effort(worker);

    shard_work(worker, &worker->shard, effort);
    if ((effort != SHARD_BRISK || batch_is_ready(worker)) &&
        retire_seal(worker->store, &worker->shard) && chores_start_grace_period(worker))
        retire_collect(worker->store, &worker->shard);
}

static bool has_chores(const struct store_worker *worker)
{
    const struct shard *shard = &worker->shard;

    return worker->stamp != worker->chores_stamp || shard->arrivals >= TICK_ARRIVALS ||
           retire_has_mail(shard) || balance_has_work(shard) || shard_is_hurried(shard) ||
           retire_can_collect(worker->store, shard) || batch_is_ready(worker);
}

static NEVER_INLINE void help_index_grow(struct store_worker *worker)
{
    struct store *store = worker->store;

    if (store->config.maintenance_shares_cpu &&
        growth_help(&store->index, worker->crowding, worker->now_ms))
        store_call_maintenance(store);
}

void store_worker_tick(struct store_worker *worker, uint64_t now_ms)
{
    const struct pool *pool = &worker->store->pool;

    grace_quiesce();
    catch_up(worker, now_ms);
    if (unlikely(pool_available(pool) < pool_reserve(pool)))
        chores_repay(worker);
    if (has_chores(worker))
        do_chores(worker);
    if (unlikely(relaxed_load(&worker->store->index.copying)))
        help_index_grow(worker);
    worker->allocated_bytes = 0;
    worker->crowding = 0;
}

void store_worker_wake(struct store_worker *worker, uint64_t now_ms)
{
    shard_take(&worker->shard);
    grace_enter();
    catch_up(worker, now_ms);
}

void store_worker_sleep(struct store_worker *worker)
{
    struct shard *shard = &worker->shard;

    /* Others judge the shard by its candidates, which a first item changes from nothing at all. */
    uint64_t unknown = shard->unsettled & ~shard->has_candidate;

    if (unknown != 0)
        balance_publish(worker, shard, unknown);

    bool leaves_work =
        balance_has_work(shard) || (shard->number < worker->store->config.worker_count &&
                                    balance_pool_is_short(worker->store));

    grace_leave();
    shard_release(shard);
    if (leaves_work)
        store_call_maintenance(worker->store);
}

NEVER_INLINE void store_call_maintenance(struct store *store)
{
    if (store->config.wake_maintenance != NULL && !store->maintenance_called &&
        !atomic_exchange(&store->maintenance_called, true))
        store->config.wake_maintenance(store->config.context);
}

/* True while there is more to give back to the pool, or to the system. */
static bool shrink(struct store_worker *worker, bool heartbeat)
{
    struct pool *pool = &worker->store->pool;
    unsigned trimmed = 0;

    /* Pages that were borrowed will soon be again, so they keep their memory until a heartbeat. */
    worker->store->trimming |= heartbeat || pool->resident_count > pool->overdraft;
    while (worker->store->trimming && trimmed < TRIM_STEP_PAGES && pool_trim(pool))
        trimmed++;
    worker->store->trimming = trimmed == TRIM_STEP_PAGES;
    if (!balance_pool_is_short(worker->store))
        return worker->store->trimming;

    /* An awake donor is not waited for: it pays by itself, and calls when it goes to sleep. */
    struct donor donor = balance_find_donor(worker);

    balance_ask(donor);
    return worker->store->trimming || (donor.shard != NULL && !shard_is_held(donor.shard));
}

/* Only a few busy shards get a turn, since the next grace period waits for this round's end. */
static unsigned help_sleepers(struct store_worker *worker, bool heartbeat)
{
    struct store *store = worker->store;
    unsigned count = store->config.worker_count;
    unsigned backlog = 0;

    retire_post(store, &worker->shard);
    for (unsigned visited = 0, busy = 0; visited < count; visited++) {
        if (busy == BUSY_SHARDS_PER_ROUND && !heartbeat)
            return backlog;

        unsigned left = shard_help(worker, store_shard(store, worker->help_cursor++ % count),
                                   heartbeat ? SHARD_SWEEP : SHARD_THOROUGH);

        busy += (left & SHARD_NEEDS_WORK) != 0;
        backlog |= left;
    }
    return backlog;
}

uint64_t store_maintain(struct store *store, uint64_t now_ms)
{
    struct store_worker *worker = &store->workers[store->config.worker_count];

    store->maintenance_called = false;
    grace_register();
    store_worker_wake(worker, now_ms);

    uint64_t crawl_at_ms = crawler_step(worker);
    uint64_t sweep_at_ms = prefix_sweep_advance(worker);
    bool heartbeat = due_effort(worker) == SHARD_SWEEP;
    unsigned backlog = help_sleepers(worker, heartbeat);
    bool shrinking = shrink(worker, heartbeat);

    store_worker_sleep(worker);
    grace_unregister();
    prefix_sweep_conclude(store);

    struct growth_report growth = growth_step(&store->index, now_ms);
    bool prefaulting = !growth.pressed && pool_prefault_step(&store->pool);

    if (atomic_exchange(&store->grace_wanted, false) || (backlog & SHARD_NEEDS_GRACE) ||
        growth.needs_grace)
        grace_wait(&store->grace);
    if (shrinking || prefaulting || backlog != 0)
        return now_ms;

    uint64_t due_ms = MINIMUM(MINIMUM(crawl_at_ms, sweep_at_ms), growth.next_ms);

    return MAXIMUM(now_ms, MINIMUM(due_ms, now_ms + HEARTBEAT_MS));
}
