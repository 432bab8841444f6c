/*
 * The store's own structures, shared by its modules and by nobody else.
 *
 * A *shard* is a share of the memory: slabs, queues and retired items. A *worker* is a thread's
 * handle: its clock, its tuning and its counters. Worker N owns shard N and holds its token while
 * awake. Others may borrow the token of a shard whose owner sleeps, which is why functions take
 * both the acting worker and the shard. The maintenance thread acts through a worker too, whose
 * shard has no memory.
 */
#pragma once

#include <urcu/wfcqueue.h>

#include "base/counter.h"
#include "store/index/index.h"
#include "store/memory/classes.h"
#include "store/memory/grace.h"
#include "store/memory/pool.h"
#include "store/observer.h"
#include "store/offload.h"
#include "store/stats.h"

/* One class's chunks in one shard. Draining pages count in `pages` alone. */
struct slab {
    struct list open_pages; /* those with a free chunk */
    struct counter free;
    uint32_t retiring;
    uint32_t reserve;         /* free and retiring chunks to keep, to cover a grace period */
    uint32_t eviction_credit; /* chunks to evict before comparing costs with others again */
    uint32_t gave_stamp;      /* when it last gave up a page */
    uint32_t dearer_count;    /* comparisons in a row that found another class cheaper */
    uint32_t reserve_extra;   /* the part of the reserve that bursts of writes have called for */
    bool full; /* its new items push out its old ones, rather than take or lose pages */
    struct counter pages;
    struct counter uncarved;
};

struct lru_queue {
    chunk_ref head;
    chunk_ref tail;
    chunk_ref prefetch_cursor; /* the tail up to here was prefetched; may be CHUNK_NONE */
    struct counter length;
    _Atomic uint32_t tail_access; /* as of the last pass, for the statistics */
};

enum candidate_kind {
    CANDIDATE_NONE,
    CANDIDATE_ITEM,
    CANDIDATE_NEWEST_CHAIN, /* the chain that its shard got last, alone in its LRU */
    CANDIDATE_SPARE,        /* a page's worth of free chunks */
};

/* An item that might be evicted, as far as its cost depends on it. It is 0 for CANDIDATE_NONE. */
union candidate {
    struct {
        uint32_t stamp; /* of its last use */
        uint8_t kind;
        uint8_t lru_id;
        uint8_t history; /* an `enum lru_history` */
        bool warm;       /* it is in WARM */
    };
    uint64_t word;
};

/*
 * An LRU has the number of its class. Chains all belong to the largest class, but what they earn
 * for each byte differs too much, so that class has a further LRU for each doubling of the links.
 */
#define CHAIN_LRUS 12
#define LRU_SLOTS (STORE_CLASSES_MAX + CHAIN_LRUS)

struct lru {
    struct lru_queue queues[ITEM_QUEUE_COUNT];
    union candidate tail;      /* the next victim, as of the last pass */
    union candidate candidate; /* see balance.c */

    /* What the shard's worker has seen of this size, in any shard, since its last report. */
    uint32_t hits[2]; /* near the tail, and in WARM */
    uint32_t returns; /* writes of keys that were evicted lately */
};

struct hit_sample {
    float hits;
    float exposure; /* items, times the tail ages for which they were watched */
};

/* See hit_density.c. The second index says whether the items are in WARM. */
struct hit_density {
    _Atomic float worth[LRU_SLOTS][2]; /* an item's cost, times its age */

    _Alignas(CACHE_LINE_BYTES) struct spinlock lock; /* for the rest; nobody waits for it */
    uint32_t stamp;                                  /* of the last update */
    float half_lives;                                /* of evidence since then */
    float scales[LRU_SLOTS];                         /* what a yield of 1 adds to the worth */
    struct hit_sample samples[LRU_SLOTS][2];
};

#define CHUNK_STACK_LISTS 16

/* A stack of chunks, dealt in turn onto several lists so that those to come can be prefetched. */
struct chunk_stack {
    uint32_t count;
    chunk_ref lists[CHUNK_STACK_LISTS];
};

/* Items that are off the index and the queues, but that a reader may still hold. */
struct retire_list {
    struct chunk_stack filling;     /* still being added to */
    struct chunk_stack waiting;     /* free once `ticket` has passed */
    struct chunk_stack reclaimable; /* being freed, a few at a time */
    struct chunk_stack pinned;
    uint64_t ticket;
    uint64_t filling_bytes;
    bool urgent; /* a slab is running low: seal without waiting for a full batch */
};

#define FREE_BATCH_ITEMS 60

/* Unlinked items on their way to their owner. */
struct free_batch {
    struct cds_wfcq_node node;
    uint32_t count;
    chunk_ref items[FREE_BATCH_ITEMS];
};

#define SPARE_BATCHES_MAX 16

struct drain {
    struct slab_page *page;
    uint32_t cursor;
    uint32_t shortage; /* of room for the page's items elsewhere, in chunks, after the last step */
};

struct shard {
    /* For whoever holds the token. */
    unsigned number;
    struct slab slabs[CLASS_SLOTS];
    struct lru lrus[LRU_SLOTS];
    uint64_t unsettled;     /* a bit for each class whose queues or candidates may be out of date */
    uint64_t has_candidate; /* a bit for each class */
    uint32_t arrivals;      /* items queued since the last pass */
    uint32_t report_stamp;
    unsigned newest_chain_lru_id;
    struct retire_list retired;
    struct drain drain;
    struct free_batch own_batch;
    struct free_batch *outbox[STORE_WORKERS_MAX];
    uint64_t outbox_used[STORE_WORKERS_MAX / 64]; /* a bit for each batch there */
    struct free_batch *spare_batches[SPARE_BATCHES_MAX];
    unsigned spare_batch_count;

    /* The thread that holds the token, or NULL. */
    _Alignas(CACHE_LINE_BYTES) const void *_Atomic holder;
    atomic_bool owner_waits; /* for the token: whoever has borrowed it stops after this step */

    /* Written by others. */
    _Alignas(CACHE_LINE_BYTES) struct __cds_wfcq_head inbox_head;
    struct cds_wfcq_tail inbox_tail;
    _Atomic uint32_t inbox_count;
    _Atomic uint64_t request;      /* for pages: see balance.c */
    _Atomic unsigned reassignment; /* an operator's: destination * CLASS_SLOTS + source, or 0 */
    atomic_bool hurried;           /* a writer is waiting: put off no chore */

    /* Read by others: the cheapest of its candidates. */
    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t cheapest;
};

#define COUNTER_FIELD(name, kind, help) struct counter name;

/* What one worker did to one class, in whichever shard. */
struct item_counters {
    struct counter items;
    struct counter bytes;
    struct counter evicted;
    struct counter evicted_nonzero;
    struct counter evicted_idle_s;
    struct counter out_of_memory;
    STORE_CLASS_COUNTS(COUNTER_FIELD)
};

struct store_counters {
    STORE_WORKER_COUNTS(COUNTER_FIELD)
};

struct store_worker {
    struct store *store;
    uint64_t now_ms;
    uint32_t expiry_now; /* the time as an expiry: those up to it have passed */
    uint32_t stamp;      /* the time as a stamp */
    uint32_t chores_stamp;
    uint32_t sweep_stamp;
    uint32_t tuning_version;
    struct store_tuning tuning;
    struct store_observer *observer; /* usually NULL */
    uint64_t allocated_bytes;        /* since the last tick */
    uint32_t crowding;               /* entries added to crowded segments, since the last tick */
    unsigned probe_cursor;           /* the next shard to compare */
    unsigned help_cursor;            /* the next shard to help */
    unsigned last_helped;            /* the shard in which it last worked to pay the pool back */
    const struct item *spared;       /* making room passes over this item, which is being revised */
    bool restoring;                  /* an allocation fails rather than evict */
    bool offloading;                 /* the allocation is for a stub */

    struct shard shard;

    struct item_counters class_counters[CLASS_SLOTS];
    struct store_counters counters;
};

struct crawler {
    uint32_t cursor; /* the next page of this pass; 0 between passes */
    bool thorough;   /* this pass skips no page */
    uint64_t next_pass_ms;
    _Atomic uint64_t thorough_at_ms;
    atomic_bool running;
    struct counter starts;
};

struct prefix_sweep {
    uint64_t begin_ms;   /* 0 until there is a flush to sweep for */
    uint64_t last_flush; /* the number of the last that this sweep covers; 0 between sweeps */
    uint64_t cursor;
    bool over;
};

struct store {
    /* Read by every request and seldom or never written, up to the parts that say otherwise. */
    struct store_config config;
    struct classes classes;
    struct store_worker *workers; /* worker_count of them, then the maintenance thread's */
    _Atomic int64_t *sizes;       /* the histogram, or NULL */
    _Atomic uint32_t tuning_version;
    _Atomic uint64_t flush_at_ms;
    _Atomic uint64_t flush_count;
    uint64_t restored_cas_max; /* see store_raise_cas */
    atomic_bool stubs_protected;
    _Atomic(store_eviction_hook *) eviction_hook;
    _Atomic(void *) eviction_context;
    struct store_tier tier;
    struct pool pool;
    struct index index;

    _Alignas(CACHE_LINE_BYTES) struct grace grace;
    _Alignas(CACHE_LINE_BYTES) struct hit_density density;
    _Alignas(CACHE_LINE_BYTES) _Atomic unsigned cheapest_shard; /* see balance.c */

    _Alignas(CACHE_LINE_BYTES) atomic_bool grace_wanted;
    atomic_bool maintenance_called;
    struct spinlock large_item_lock; /* see build.c */
    _Atomic uint64_t building_bytes;
    _Atomic uint64_t draft_bytes;
    _Atomic uint64_t pinned_bytes;
    pthread_mutex_t flush_lock;
    pthread_mutex_t tuning_lock;
    struct store_tuning tuning;
    bool trimming; /* the maintenance thread is giving memory back to the system */
    struct crawler crawler;
    struct prefix_sweep prefix_sweep;
    atomic_uint observer_count;
};

static inline struct shard *store_shard(const struct store *store, unsigned number)
{
    return &store->workers[number].shard;
}

static inline uint64_t class_bit(unsigned class_id)
{
    return UINT64_C(1) << class_id;
}

void worker_tell_observer(struct store_worker *worker, const struct store_key *key);

/* The first thing that a command does if it may change the key. May wait. */
static inline void worker_announce_change(struct store_worker *worker, const struct store_key *key)
{
    if (unlikely(worker->observer != NULL))
        worker_tell_observer(worker, key);
}

static inline bool worker_sees_expired(const struct store_worker *worker, const struct item *item)
{
    return item_has(item, ITEM_HAS_EXPIRY) && item_expiry(item) <= worker->expiry_now;
}

static inline bool worker_sees_dead(const struct store_worker *worker, const struct item *item,
                                    uint64_t hash)
{
    return worker_sees_expired(worker, item) || index_is_flushed(&worker->store->index, hash, item);
}

/* Asks for a round of maintenance soon. Calls that come before it starts are merged. */
void store_call_maintenance(struct store *store);

/* Counts an item in or out of the histogram of sizes, which must exist. */
void store_count_size(struct store *store, uint32_t bytes, int change);
size_t store_size_bins(const struct store_config *config);
