/*
 * Item memory: one run of addresses, cut into pages that any shard may take.
 *
 * A chunk_ref is a chunk's distance from `base` in units of 8 bytes. Page 0 does not exist, so no
 * chunk has reference 0. Up to 32 GiB a reference fits into 32 bits, and the index and the queues
 * store no more. A larger pool is *wide*: there each chunk begins with the high halves of its two
 * queue links, and its item follows them.
 *
 * So that no write has to wait for a page, the pool may be overdrawn a little. Whoever finds it
 * short then sees to it that pages come back: see eviction/room.c.
 *
 * Concurrency. Any thread may call. A page's fields belong to the shard that took it, but for those
 * marked otherwise.
 */
#pragma once

#include "base/list.h"
#include "base/spinlock.h"
#include "store/memory/item.h"

#define POOL_BYTES_MAX (UINT64_C(4) << 40)
#define POOL_GROUP_PAGES 256
#define POOL_UNIT_BYTES 8
#define POOL_NARROW_BYTES_MAX ((uint64_t)POOL_UNIT_BYTES << 32)

struct wide_links {
    uint32_t next;
    uint32_t previous;
};

struct slab_page {
    /* Fixed while any chunk is in use, so whoever holds an item may read them. */
    _Alignas(CACHE_LINE_BYTES) uint8_t class_id; /* 0 in the pool */
    uint8_t owner;

    /* Held to change those two, and by the crawler, which holds no item, to rely on them. */
    struct spinlock identity;

    /* Whether a chain's item has been here, whose value may be far larger than a chunk. */
    atomic_bool heads_chains;

    /* No item here needs the crawler before this expiry. Anyone may lower it. */
    _Atomic uint32_t due;

    /* The rest changes with every write, so it stays off the line that other cores read. */
    _Alignas(CACHE_LINE_BYTES) struct list node; /* among its slab's open pages, or in the pool */
    _Atomic uint32_t carved; /* chunks that have a header; the crawler reads it */
    chunk_ref free_list;
    uint32_t used;
    uint32_t retiring; /* of the used chunks, those that only wait for a grace period */
    uint32_t
        held; /* of the used chunks, those of unfinished chains, and of pinned ones that are gone */
    chunk_ref obstacle; /* the item at which a drain last gave up, or CHUNK_NONE */
    bool draining;
    uint8_t next_class_id; /* where it goes once drained; 0 for the pool */
};

struct pool {
    char *base;
    bool wide;
    unsigned page_shift;
    struct slab_page *pages;
    uint32_t capacity;            /* pages that have addresses */
    uint64_t overdraft_bytes_min; /* 0 if it may not be overdrawn */
    _Atomic uint32_t *group_due;  /* no page in each run of POOL_GROUP_PAGES is due earlier */

    _Alignas(CACHE_LINE_BYTES) struct spinlock lock;
    struct list resident;  /* free pages that still have memory behind them */
    struct list discarded; /* free pages whose memory went back to the system */
    _Atomic uint32_t limit;
    _Atomic uint32_t overdraft; /* the pages that may be taken beyond it */
    _Atomic uint32_t
        ceiling; /* the sum of those two, or more while a lowered limit is not reached */
    _Atomic uint32_t taken;
    _Atomic uint32_t resident_count;
    _Atomic uint32_t highest;    /* no later page was ever taken */
    _Atomic uint32_t draining;   /* pages on their way back */
    _Atomic uint32_t reserve;    /* pages within the limit that only pool_borrow takes */
    _Atomic uint32_t prefaulted; /* up to this page, the maintenance thread has taken the faults */
};

bool pool_init(struct pool *pool, const struct store_config *config, struct failure *failure);
void pool_finish(struct pool *pool);

uint64_t pool_capacity_bytes(const struct pool *pool);
void pool_set_limit(struct pool *pool, uint64_t memory_bytes);

/* A page within the limit, if that leaves at least `keep` more to be taken. */
struct slab_page *pool_take(struct pool *pool, uint32_t keep);

/* How much of the overdraft is in use, in quarters. */
enum pool_debt {
    POOL_DEBT_PRESSING = 1, /* workers spend more time on paying it back */
    POOL_DEBT_HIGH,         /* no class grows any more */
    POOL_DEBT_CRITICAL,     /* each worker pays from its own shard, whatever that costs */
    POOL_DEBT_TOTAL,
};

/* A page from the reserve or the overdraft, unless the debt has reached `bound`. */
struct slab_page *pool_borrow(struct pool *pool, enum pool_debt bound);
void pool_give(struct pool *pool, struct slab_page *page);

/* Returns the memory of one free page beyond the limit to the system. False if there is none. For
 * the maintenance thread. */
bool pool_trim(struct pool *pool);

/*
 * A first touch of a huge page can take a millisecond, so while the cache fills, the maintenance
 * thread keeps ahead of the workers. A step returns false once it is far enough ahead.
 */
bool pool_wants_prefault(const struct pool *pool);
bool pool_prefault_step(struct pool *pool);

/* Negative after the limit was lowered. */
static inline int64_t pool_available(const struct pool *pool)
{
    return (int64_t)relaxed_load(&pool->limit) - relaxed_load(&pool->taken);
}

static inline uint32_t pool_reserve(const struct pool *pool)
{
    return relaxed_load(&pool->reserve);
}

/* The number of pages taken at which the debt is `debt`. */
static inline uint32_t pool_debt_level(const struct pool *pool, enum pool_debt debt)
{
    uint32_t unused = relaxed_load(&pool->overdraft) * (POOL_DEBT_TOTAL - debt) / POOL_DEBT_TOTAL;
    uint32_t ceiling = relaxed_load(&pool->ceiling);

    return ceiling - MINIMUM(unused, ceiling);
}

static inline bool pool_debt_is(const struct pool *pool, enum pool_debt debt)
{
    return pool_available(pool) < 0 && relaxed_load(&pool->taken) >= pool_debt_level(pool, debt);
}

static inline struct item *pool_chunk(const struct pool *pool, chunk_ref ref)
{
    return (struct item *)(pool->base + ref * POOL_UNIT_BYTES);
}

static inline chunk_ref pool_ref(const struct pool *pool, const void *chunk)
{
    return (size_t)((const char *)chunk - pool->base) / POOL_UNIT_BYTES;
}

static inline uint32_t pool_prefix_bytes(const struct pool *pool)
{
    return pool->wide ? sizeof(struct wide_links) : 0;
}

static inline struct wide_links *chunk_wide_links(const struct item *chunk)
{
    return (struct wide_links *)chunk - 1;
}

static inline chunk_ref chunk_next(const struct pool *pool, const struct item *chunk)
{
    return unlikely(pool->wide) ? (chunk_ref)chunk_wide_links(chunk)->next << 32 | chunk->next
                                : chunk->next;
}

static inline chunk_ref chunk_previous(const struct pool *pool, const struct item *chunk)
{
    return unlikely(pool->wide)
               ? (chunk_ref)chunk_wide_links(chunk)->previous << 32 | chunk->previous
               : chunk->previous;
}

static inline void chunk_set_next(const struct pool *pool, struct item *chunk, chunk_ref ref)
{
    chunk->next = (uint32_t)ref;
    if (unlikely(pool->wide))
        chunk_wide_links(chunk)->next = ref >> 32;
}

static inline void chunk_set_previous(const struct pool *pool, struct item *chunk, chunk_ref ref)
{
    chunk->previous = (uint32_t)ref;
    if (unlikely(pool->wide))
        chunk_wide_links(chunk)->previous = ref >> 32;
}

static inline struct slab_page *pool_page_of(const struct pool *pool, const void *chunk)
{
    return &pool->pages[(size_t)((const char *)chunk - pool->base) >> pool->page_shift];
}

/* Where its first item starts. */
static inline char *pool_page_items(const struct pool *pool, const struct slab_page *page)
{
    return pool->base + ((size_t)(page - pool->pages) << pool->page_shift);
}

static inline struct item *pool_page_chunk(const struct pool *pool, const struct slab_page *page,
                                           uint32_t chunk_bytes, uint32_t number)
{
    return (struct item *)(pool_page_items(pool, page) + (size_t)number * chunk_bytes);
}

static inline uint32_t page_carved(const struct slab_page *page)
{
    /* Pairs with the release in slab_alloc. */
    return atomic_load_explicit(&page->carved, memory_order_acquire);
}

static inline void page_note_chain(struct slab_page *page)
{
    if (!page->heads_chains)
        page->heads_chains = true;
}

/* True if it was later. */
static inline bool due_lower(_Atomic uint32_t *due, uint32_t expiry)
{
    uint32_t seen = atomic_load(due);

    while (expiry < seen && !atomic_compare_exchange_weak(due, &seen, expiry))
        continue;
    return expiry < seen;
}

static inline _Atomic uint32_t *page_group_due(const struct pool *pool,
                                               const struct slab_page *page)
{
    return &pool->group_due[(page - pool->pages) / POOL_GROUP_PAGES];
}

static inline void page_lower_due(const struct pool *pool, struct slab_page *page, uint32_t expiry)
{
    if (due_lower(&page->due, expiry))
        due_lower(page_group_due(pool, page), expiry);
}
