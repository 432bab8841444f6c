#include "store/memory/pool.h"

#include <inttypes.h>
#include <stdlib.h>

#include "store/memory/region.h"

/* A partly used huge page may waste this share of the memory at most. */
#define HUGE_TABLE_WASTE_DIVISOR 1024
#define HUGE_ITEMS_WASTE_DIVISOR 16

/* The overdraft is a share of the limit, up to a bound, and a fixed part. */
#define OVERDRAFT_DIVISOR 16
#define OVERDRAFT_SHARE_BYTES_MAX (256 * MIB)
#define OVERDRAFT_FIXED_BYTES MIB
#define OVERDRAFT_WORKER_BYTES (128 * KIB)

/* The reserve gains a page each time that the pool is overdrawn, up to this share of the limit. */
#define RESERVE_DIVISOR 512
#define RESERVE_PAGES_MAX 64

/* Page 0 is beyond narrow references' reach, and pool_trim keeps one page off the lists. */
#define UNUSABLE_PAGES 2

/* The lead is this share of what is in use, so that a nearly empty cache stays small. */
#define PREFAULT_LEAD_DIVISOR 4
#define PREFAULT_LEAD_BYTES_MAX (64 * MIB)
#define PREFAULT_STEP_BYTES (2 * MIB)

static char *page_memory(const struct pool *pool, const struct slab_page *page)
{
    return pool_page_items(pool, page) - pool_prefix_bytes(pool);
}

static size_t table_bytes(const struct pool *pool)
{
    return ((size_t)pool->capacity + 1) * sizeof(struct slab_page);
}

uint64_t pool_capacity_bytes(const struct pool *pool)
{
    return (uint64_t)pool->capacity << pool->page_shift;
}

static uint32_t overdraft_pages(const struct pool *pool, uint64_t memory_bytes)
{
    uint64_t bytes = MINIMUM(memory_bytes / OVERDRAFT_DIVISOR, OVERDRAFT_SHARE_BYTES_MAX) +
                     pool->overdraft_bytes_min;

    return pool->overdraft_bytes_min == 0 ? 0 : bytes >> pool->page_shift;
}

static bool map_pages(struct pool *pool, uint64_t bytes)
{
    pool->capacity = bytes >> pool->page_shift;

    char *memory = region_map(pool_capacity_bytes(pool));

    pool->pages = region_map(table_bytes(pool));
    pool->group_due = calloc(pool->capacity / POOL_GROUP_PAGES + 1, sizeof(*pool->group_due));
    if (memory == NULL || pool->pages == NULL || pool->group_due == NULL) {
        free(pool->group_due);
        region_unmap(memory, pool_capacity_bytes(pool));
        region_unmap(pool->pages, table_bytes(pool));
        pool->pages = NULL;
        return false;
    }
    pool->base = memory - ((size_t)1 << pool->page_shift) + pool_prefix_bytes(pool);
    return true;
}

static void avoid_wasteful_huge_pages(const struct pool *pool, uint64_t memory_bytes)
{
    size_t huge_bytes = region_huge_page_bytes();
    char *items = page_memory(pool, &pool->pages[1]);
    uint64_t whole_bytes = memory_bytes / huge_bytes * huge_bytes;
    uint64_t overdraft_bytes = (uint64_t)overdraft_pages(pool, memory_bytes) << pool->page_shift;

    if (memory_bytes / HUGE_TABLE_WASTE_DIVISOR < huge_bytes)
        region_use_small_pages(pool->pages, table_bytes(pool));
    if (memory_bytes / HUGE_ITEMS_WASTE_DIVISOR < huge_bytes)
        region_use_small_pages(items, pool_capacity_bytes(pool));
    else if (memory_bytes + overdraft_bytes <= pool_capacity_bytes(pool))
        region_use_small_pages(items + whole_bytes, memory_bytes + overdraft_bytes - whole_bytes);
}

bool pool_init(struct pool *pool, const struct store_config *config, struct failure *failure)
{
    uint64_t memory_bytes = config->tuning.memory_bytes;
    uint64_t address_bytes = POOL_NARROW_BYTES_MAX;

    pool->page_shift = __builtin_ctz(config->page_bytes);
    pool->wide = memory_bytes > POOL_NARROW_BYTES_MAX;
    if (config->evict)
        pool->overdraft_bytes_min =
            OVERDRAFT_FIXED_BYTES + config->worker_count * OVERDRAFT_WORKER_BYTES;

    uint64_t needed_bytes =
        memory_bytes +
        ((uint64_t)(overdraft_pages(pool, memory_bytes) + UNUSABLE_PAGES) << pool->page_shift);

    while (pool->wide && address_bytes < needed_bytes)
        address_bytes *= 2;

    /* Addresses are free, so take more than are needed: the limit may be raised later. */
    if (!map_pages(pool, address_bytes) && !map_pages(pool, MINIMUM(needed_bytes, address_bytes)))
        return fail(failure, "cannot map %" PRIu64 " MiB for items: lower -m, or raise ulimit -v",
                    memory_bytes / MIB);

    avoid_wasteful_huge_pages(pool, memory_bytes);
    list_init(&pool->resident);
    list_init(&pool->discarded);
    pool_set_limit(pool, memory_bytes);
    if (config->preallocate)
        region_populate(page_memory(pool, &pool->pages[1]), memory_bytes);
    return true;
}

void pool_finish(struct pool *pool)
{
    if (pool->pages == NULL)
        return;
    free(pool->group_due);
    region_unmap(page_memory(pool, &pool->pages[1]), pool_capacity_bytes(pool));
    region_unmap(pool->pages, table_bytes(pool));
}

void pool_set_limit(struct pool *pool, uint64_t memory_bytes)
{
    uint32_t overdraft = overdraft_pages(pool, memory_bytes);
    uint32_t usable = pool->capacity - UNUSABLE_PAGES;

    spinlock_acquire(&pool->lock);
    pool->overdraft = overdraft;
    pool->limit = MINIMUM(memory_bytes >> pool->page_shift, usable - overdraft);
    pool->ceiling = MINIMUM(MAXIMUM(pool->limit, pool->taken) + overdraft, usable);
    pool->reserve = 0;
    spinlock_release(&pool->lock);
}

static struct slab_page *pop_page(struct list *pages)
{
    struct slab_page *page = CONTAINER_OF(pages->previous, struct slab_page, node);

    list_remove(&page->node);
    return page;
}

static struct slab_page *next_free_page(struct pool *pool)
{
    if (!list_is_empty(&pool->resident)) {
        pool->resident_count--;
        return pop_page(&pool->resident);
    }
    if (!list_is_empty(&pool->discarded))
        return pop_page(&pool->discarded);
    return &pool->pages[++pool->highest];
}

static struct slab_page *take_below(struct pool *pool, uint32_t level)
{
    struct slab_page *page = NULL;

    if (pool->taken >= level)
        return NULL;
    spinlock_acquire(&pool->lock);
    if (pool->taken < level) {
        page = next_free_page(pool);
        pool->taken++;
    }
    spinlock_release(&pool->lock);
    return page;
}

struct slab_page *pool_take(struct pool *pool, uint32_t keep)
{
    uint32_t limit = pool->limit;

    return limit > keep ? take_below(pool, limit - keep) : NULL;
}

struct slab_page *pool_borrow(struct pool *pool, enum pool_debt bound)
{
    struct slab_page *page = take_below(pool, pool_debt_level(pool, bound));
    uint32_t reserve = pool_reserve(pool);

    if (pool_available(pool) < 0 && pool->overdraft > 0 &&
        reserve < MINIMUM(pool->limit / RESERVE_DIVISOR, RESERVE_PAGES_MAX))
        relaxed_store(&pool->reserve, reserve + 1);
    return page;
}

void pool_give(struct pool *pool, struct slab_page *page)
{
    spinlock_acquire(&pool->lock);
    list_append(&pool->resident, &page->node);
    pool->resident_count++;
    pool->taken--;
    pool->ceiling = MINIMUM(pool->ceiling, MAXIMUM(pool->limit, pool->taken) + pool->overdraft);
    spinlock_release(&pool->lock);
}

bool pool_trim(struct pool *pool)
{
    struct slab_page *page = NULL;

    spinlock_acquire(&pool->lock);
    if (pool->resident_count > MAXIMUM(pool_available(pool), 0))
        page = next_free_page(pool);
    spinlock_release(&pool->lock);
    if (page == NULL)
        return false;
    region_discard(page_memory(pool, page), (size_t)1 << pool->page_shift);
    spinlock_acquire(&pool->lock);
    list_append(&pool->discarded, &page->node);
    spinlock_release(&pool->lock);
    return true;
}

/* The last page of the next step; 0 if no step is due. */
static uint32_t prefault_end(const struct pool *pool)
{
    uint32_t highest = pool->highest;
    uint32_t start = MAXIMUM(pool->prefaulted, highest);
    uint32_t limit = pool->limit;
    uint32_t end = MINIMUM(start + (PREFAULT_STEP_BYTES >> pool->page_shift), limit);
    uint32_t lead =
        MINIMUM(highest / PREFAULT_LEAD_DIVISOR, PREFAULT_LEAD_BYTES_MAX >> pool->page_shift);

    return end > start && end <= highest + lead ? end : 0;
}

bool pool_wants_prefault(const struct pool *pool)
{
    return prefault_end(pool) != 0;
}

bool pool_prefault_step(struct pool *pool)
{
    uint32_t start = MAXIMUM(pool->prefaulted, pool->highest);
    uint32_t end = prefault_end(pool);

    if (end <= start)
        return false;
    region_prefault(page_memory(pool, &pool->pages[start + 1]), (size_t)(end - start)
                                                                    << pool->page_shift);
    pool->prefaulted = end;
    return true;
}
