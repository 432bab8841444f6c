/*
 * The cache: its life cycle, its threads and its tuning. store/commands.h reads and changes items,
 * and store/stats.h describes them.
 *
 * Concurrency. Each worker thread drives one `struct store_worker`, and one maintenance thread
 * calls store_maintain. A worker is *awake* from store_worker_wake to store_worker_sleep, and only
 * then may it run commands. Nobody ever needs to wake a sleeping worker: it holds up no grace
 * period, and others do its shard's work for it. Functions that take the `struct store` may be
 * called from any thread. One thread may play every role in turn, as tests do.
 *
 * Times are milliseconds on the caller's monotonic clock.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "base/clock.h"
#include "base/failure.h"

#define STORE_WORKERS_MAX 256
#define STORE_CLASSES_MAX 63 /* numbered from 1 */

struct store;
struct store_worker;
struct item;

/* What can change while the store runs. */
struct store_tuning {
    uint64_t memory_bytes; /* -m, cache_memlimit */
    bool lru_segmented;    /* false: one flat LRU */
    bool lru_classic;      /* memcached's rules exactly, without our refinements */
    unsigned hot_lru_percent;
    unsigned warm_lru_percent;
    double hot_max_factor;
    double warm_max_factor;
    bool temporary_lru;
    unsigned temporary_ttl_s;
    bool crawler;  /* look for expired items in the background */
    bool automove; /* move pages to where they earn most; a write that needs one always gets one */
};

/* What eviction tries to keep low. */
enum store_goal {
    STORE_GOAL_MISSES,
    STORE_GOAL_BYTES, /* the bytes of the values that are missed */
};

struct store_config {
    struct store_tuning tuning;
    unsigned worker_count;
    uint32_t item_bytes_max;    /* -I */
    double growth_factor;       /* -f; 0 for our own table */
    uint32_t payload_bytes_min; /* -n; 0 for our own table */
    uint32_t page_bytes;        /* 0 to choose from the memory size */
    uint32_t chunk_bytes_max;   /* larger items are chained; 0 to choose */
    unsigned hash_power;        /* the index starts with room for 2^this items; 0 to choose */
    enum store_goal goal;
    bool evict;       /* false with -M */
    bool track_sizes; /* keep the histogram for `stats sizes` */
    bool preallocate; /* -L: touch all item memory now */
    uint64_t hash_seed;
    bool maintenance_shares_cpu; /* with a worker: then workers grow the index between bursts */

    /* Asks for a call of store_maintain before its deadline. Called from workers; may be NULL. */
    void (*wake_maintenance)(void *context);
    void *context;
};

struct store_config store_config_default(void);

struct store *store_create(const struct store_config *config, uint64_t now_ms,
                           struct failure *failure);
void store_destroy(struct store *store);

/* The configuration in force, with every choice made. Its tuning is the one given at the start. */
const struct store_config *store_config(const struct store *store);

/* False, with advice, if the configuration may leave much of the memory unused. */
bool store_is_economical(const struct store *store, struct failure *advice);

struct store_tuning store_tuning(struct store *store);

enum store_lru_fault {
    STORE_LRU_VALID,
    STORE_LRU_BAD_SHARES,
    STORE_LRU_BAD_FACTORS,
};

/* The one judge of HOT's and WARM's limits, for those who word their own refusal. */
enum store_lru_fault store_check_lru(const struct store_tuning *tuning);

/* False, changing nothing, if a value is out of range. */
bool store_tune(struct store *store, const struct store_tuning *tuning, struct failure *failure);

/*
 * Binds worker `index` to the calling thread, asleep. The same thread detaches it, asleep. Another
 * thread may attach it too, provided that the two never have it awake at once.
 */
struct store_worker *store_worker_attach(struct store *store, unsigned index);
void store_worker_detach(struct store_worker *worker);

void store_worker_wake(struct store_worker *worker, uint64_t now_ms);
void store_worker_sleep(struct store_worker *worker);

/*
 * Called between bursts, holding no item. Sets the time, reports a quiescent state and does a
 * bounded step of the owner's work. It costs a few loads when there is none.
 */
void store_worker_tick(struct store_worker *worker, uint64_t now_ms);

/* One bounded round of maintenance. Returns when to call again: now, later or CLOCK_NEVER. */
uint64_t store_maintain(struct store *store, uint64_t now_ms);

/* Called on any thread that evicts, under a lock: it may only read the item. */
typedef void store_eviction_hook(void *context, const struct store_worker *worker,
                                 const struct item *item, uint64_t now_ms);

/* NULL ends the reports, though one may still be under way. The context must never change. */
void store_report_evictions(struct store *store, store_eviction_hook *hook, void *context);

/* `lru_crawler crawl`: looks through every page soon, even with the crawler off. */
void store_request_crawl(struct store *store);

enum store_reassign_status {
    STORE_REASSIGN_OK,
    STORE_REASSIGN_BUSY,
    STORE_REASSIGN_BAD_CLASS,
    STORE_REASSIGN_NO_SPARE,
    STORE_REASSIGN_SAME,
};

/* `slabs reassign`: a page of `source` (-1: any class) soon goes to `destination` (0: the pool). */
enum store_reassign_status store_request_reassign(struct store *store, int source, int destination);
