/*
 * Sampling the items by the memory that they take: pages at even steps, and chunks at even steps
 * within each. A few large values among many small ones would escape a sample of the index.
 */
#include "store/census.h"
#include "base/random.h"
#include "store/shard/chain.h"

struct census {
    struct store *store;
    uint64_t expiry_now;
    struct random random;
    store_census_visitor *visit;
    void *context;
};

/*
 * The chunk's class, if it is a chunk and holds an item of the index; otherwise 0. The item then
 * stays for as long as we are inside the grace period.
 */
static unsigned class_if_linked(const struct store *store, const struct item *chunk)
{
    const struct pool *pool = &store->pool;
    struct slab_page *page = pool_page_of(pool, chunk);

    if (page <= pool->pages || page > pool->pages + pool->highest)
        return 0;
    spinlock_acquire(&page->identity);

    unsigned class_id = page->class_id;
    uint32_t chunk_bytes = store->classes.chunk_bytes[class_id];
    size_t offset = (size_t)((const char *)chunk - (char *)pool_page_chunk(pool, page, 0, 0));
    bool linked = class_id != 0 && offset % chunk_bytes == 0 &&
                  offset / chunk_bytes < page_carved(page) &&
                  (atomic_load(&chunk->flags) & ITEM_LINKED);

    spinlock_release(&page->identity);
    return linked ? class_id : 0;
}

/* `bytes` of the memory are like this chunk, which is the item's own or one of its links. */
static void visit_item(const struct census *census, const struct item *item, double bytes)
{
    const struct store *store = census->store;
    unsigned class_id = class_if_linked(store, item);

    if (class_id == 0 || item_expiry(item) <= census->expiry_now ||
        index_is_flushed(&store->index, index_hash_item(&store->index, item), item))
        return;

    double footprint = store->classes.chunk_bytes[class_id];
    if (item_is_chained(item))
        footprint += (double)item_chain(item)->link_count * store->classes.largest_bytes;
    census->visit(census->context, item, bytes / footprint);
}

static double random_fraction(struct census *census)
{
    return (double)random_below(&census->random, 1 << 20) / (1 << 20);
}

/* The link may be reused as we read it, so the result is checked before anything follows it. */
__attribute__((no_sanitize("thread"))) static chunk_ref guess_owner(const struct chain_link *link)
{
    return link->item;
}

/* The item that the page's chunk of this number may belong to, or NULL past the last chunk. */
static const struct item *owner_of(const struct store *store, struct slab_page *page,
                                   unsigned class_id, uint32_t number)
{
    const struct item *chunk = NULL;

    spinlock_acquire(&page->identity);
    if (page->class_id == class_id && number < page_carved(page)) {
        chunk = pool_page_chunk(&store->pool, page, store->classes.chunk_bytes[class_id], number);
        if (item_has(chunk, ITEM_IS_LINK))
            chunk = pool_chunk(&store->pool, guess_owner((const struct chain_link *)chunk));
    }
    spinlock_release(&page->identity);
    return chunk;
}

/* Returns the step between the chunks that it looked at. */
static double visit_page(struct census *census, struct slab_page *page, double chunks_max,
                         double page_step)
{
    spinlock_acquire(&page->identity);

    unsigned class_id = page->class_id;
    double step = MAXIMUM(page_carved(page) / chunks_max, 1);

    spinlock_release(&page->identity);

    double bytes = page_step * step * census->store->classes.chunk_bytes[class_id];
    double first = random_fraction(census) * step;

    for (uint32_t taken = 0; class_id != 0; taken++) {
        const struct item *item =
            owner_of(census->store, page, class_id, (uint32_t)(first + taken * step));

        if (item == NULL)
            break;
        visit_item(census, item, bytes);
    }
    return step;
}

bool store_census(struct store *store, uint64_t now_ms, store_census_visitor *visit, void *context)
{
    struct census census = {store, expiry_from_ms(now_ms), {now_ms}, visit, context};
    uint32_t pages = store->pool.highest;
    uint32_t visited = MINIMUM(pages, STORE_CENSUS_CHUNKS);
    bool exact = visited == pages;

    grace_register();
    grace_enter();
    for (uint32_t i = 0; i < visited; i++) {
        double page_step = (double)pages / visited;
        uint32_t number = 1 + (uint32_t)((i + random_fraction(&census)) * page_step);

        exact &= visit_page(&census, &store->pool.pages[MINIMUM(number, pages)],
                            (double)STORE_CENSUS_CHUNKS / visited, page_step) == 1;
    }
    grace_leave();
    grace_unregister();
    return exact;
}
