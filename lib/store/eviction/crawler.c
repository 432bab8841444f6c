#include "store/eviction/crawler.h"

#include "store/shard/entry.h"
#include "store/shard/retire.h"

#define STEP_CHUNKS 4096
#define PASS_INTERVAL_MS 500

/*
 * With mixed TTLs every page has something due at all times. A page is read again once this share
 * of its items has expired, and for fewer only after the horizon.
 */
#define WORTHWHILE_DIVISOR 32
#define HORIZON_S 16

/* When a page's surviving items expire. */
struct forecast {
    uint32_t items;
    uint32_t expiring[HORIZON_S];
    uint64_t earliest;
};

static void forecast_add(struct forecast *forecast, uint64_t now, uint64_t expiry)
{
    uint64_t second = expiry > now ? (expiry - now - 1) / EXPIRY_UNITS_PER_S : 0;

    forecast->items++;
    forecast->earliest = MINIMUM(forecast->earliest, expiry);
    if (second < HORIZON_S)
        forecast->expiring[second]++;
}

static uint64_t forecast_due(const struct forecast *forecast, uint64_t now)
{
    uint32_t expired = 0;

    for (unsigned second = 0; second < HORIZON_S; second++) {
        expired += forecast->expiring[second];
        if (expired > forecast->items / WORTHWHILE_DIVISOR)
            return now + (second + 1) * EXPIRY_UNITS_PER_S;
    }
    return MAXIMUM(forecast->earliest, now + HORIZON_S * EXPIRY_UNITS_PER_S);
}

/* True if the item was dead and is now gone. Only a thorough pass pays to look for flushed ones. */
static bool reap(struct store_worker *worker, struct item *item)
{
    if (!worker->store->crawler.thorough && !worker_sees_expired(worker, item))
        return false;

    uint64_t hash = index_hash_item(&worker->store->index, item);

    if (!worker_sees_dead(worker, item, hash) ||
        !entry_expel(worker, item, hash, EXPEL_FOR_CRAWLER))
        return false;
    retire_item(worker, item, pool_page_of(&worker->store->pool, item)->owner);
    return true;
}

/* Returns the number of chunks read. */
static uint32_t crawl_page(struct store_worker *worker, struct slab_page *page)
{
    const struct store *store = worker->store;
    struct forecast forecast = {.earliest = EXPIRY_NEVER};

    spinlock_acquire(&page->identity);

    /* Sequentially consistent, as in entry_set_expiry. */
    atomic_store(&page->due, EXPIRY_NEVER);

    uint32_t carved = atomic_load(&page->carved);
    uint32_t chunk_bytes = store->classes.chunk_bytes[page->class_id];

    for (uint32_t number = 0; number < carved; number++) {
        struct item *item = pool_page_chunk(&store->pool, page, chunk_bytes, number);
        unsigned flags = atomic_load(&item->flags);

        if (!(flags & ITEM_LINKED))
            continue;
        counter_increment(
            &worker->class_counters[item_class_id(worker, item)].crawler_items_checked);
        if (!reap(worker, item))
            forecast_add(&forecast, worker->expiry_now,
                         flags & ITEM_HAS_EXPIRY ? atomic_load(&item->expiry) : EXPIRY_NEVER);
    }
    due_lower(&page->due, forecast_due(&forecast, worker->expiry_now));
    due_lower(page_group_due(&store->pool, page), page->due);
    spinlock_release(&page->identity);
    return carved;
}

void crawler_schedule(struct crawler *crawler, uint64_t at_ms)
{
    uint64_t planned = crawler->thorough_at_ms;

    while (at_ms < planned &&
           !atomic_compare_exchange_weak(&crawler->thorough_at_ms, &planned, at_ms))
        continue;
}

void store_request_crawl(struct store *store)
{
    crawler_schedule(&store->crawler, 0);
    store_call_maintenance(store);
}

static bool begin_pass(struct store_worker *worker)
{
    struct crawler *crawler = &worker->store->crawler;

    crawler->thorough = crawler->thorough_at_ms <= worker->now_ms;
    if (crawler->thorough) {
        crawler->thorough_at_ms = CLOCK_NEVER;
        crawler->running = true;
        counter_increment(&crawler->starts);
    } else if (!worker->tuning.crawler || worker->now_ms < crawler->next_pass_ms) {
        return false;
    }
    crawler->cursor = 1;
    crawler->next_pass_ms = worker->now_ms + PASS_INTERVAL_MS;
    return true;
}

static bool is_group_start(uint32_t page_number)
{
    return page_number == 1 || page_number % POOL_GROUP_PAGES == 0;
}

/* False if no page of the group is due. Otherwise each of them will lower its time again. */
static bool enter_group(const struct store_worker *worker, const struct slab_page *page)
{
    _Atomic uint32_t *due = page_group_due(&worker->store->pool, page);

    if (!worker->store->crawler.thorough && *due > worker->expiry_now)
        return false;
    *due = EXPIRY_NEVER;
    return true;
}

uint64_t crawler_step(struct store_worker *worker)
{
    struct crawler *crawler = &worker->store->crawler;
    const struct pool *pool = &worker->store->pool;

    if (crawler->cursor == 0 && !begin_pass(worker))
        return worker->tuning.crawler ? MINIMUM(crawler->next_pass_ms, crawler->thorough_at_ms)
                                      : crawler->thorough_at_ms;

    for (uint32_t work = 0; crawler->cursor <= pool->highest; crawler->cursor++, work++) {
        struct slab_page *page = &pool->pages[crawler->cursor];

        if (work >= STEP_CHUNKS)
            return worker->now_ms;
        if (is_group_start(crawler->cursor) && !enter_group(worker, page)) {
            crawler->cursor |= POOL_GROUP_PAGES - 1;
            continue;
        }
        if (!crawler->thorough && page->due > worker->expiry_now) {
            due_lower(page_group_due(pool, page), page->due);
            continue;
        }
        if (!atomic_exchange(&crawler->running, true))
            counter_increment(&crawler->starts);
        work += crawl_page(worker, page);
    }
    crawler->cursor = 0;
    crawler->running = false;
    return MINIMUM(crawler->next_pass_ms, crawler->thorough_at_ms);
}
