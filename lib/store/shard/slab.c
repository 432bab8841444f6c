#include "store/shard/slab.h"

/* A slab's reserve is this share of its chunks, within these bounds. */
#define RESERVE_DIVISOR 256
#define RESERVE_CHUNKS_MAX 8192
#define RESERVE_BYTES_MAX (8 * MIB)

/* Large chunks start with less, since they have no smaller header to make up for the loss. */
#define LARGE_CHUNK_BYTES_MIN KIB
#define LARGE_RESERVE_DIVISOR 1024

/* Bursts of writes may add this share, of which another share wears off at each slab_age_reserve.
 */
#define EXTRA_RESERVE_DIVISOR 16
#define EXTRA_DECAY_DIVISOR 4

static void size_reserve(const struct store *store, struct slab *slab, unsigned class_id)
{
    uint32_t chunk_bytes = store->classes.chunk_bytes[class_id];
    uint64_t chunks = counter_read(&slab->pages) * store->classes.chunks_per_page[class_id];
    uint64_t most = MINIMUM(RESERVE_CHUNKS_MAX, RESERVE_BYTES_MAX / chunk_bytes);
    uint32_t divisor =
        chunk_bytes < LARGE_CHUNK_BYTES_MIN ? RESERVE_DIVISOR : LARGE_RESERVE_DIVISOR;

    slab->reserve_extra = MINIMUM(slab->reserve_extra, chunks / EXTRA_RESERVE_DIVISOR + 1);
    slab->reserve = MINIMUM((chunks + divisor * 3 / 4) / divisor, most) + slab->reserve_extra;
}

void slab_raise_reserve(struct store *store, struct shard *shard, unsigned class_id)
{
    struct slab *slab = &shard->slabs[class_id];

    slab->reserve_extra += MINIMUM(slab->reserve + 1, store->classes.chunks_per_page[class_id]);
    size_reserve(store, slab, class_id);
}

void slab_age_reserve(struct store *store, struct shard *shard, unsigned class_id)
{
    struct slab *slab = &shard->slabs[class_id];

    slab->reserve_extra -= slab->reserve_extra / EXTRA_DECAY_DIVISOR;
    size_reserve(store, slab, class_id);
}

static void count_pages(struct store *store, struct shard *shard, unsigned class_id, int change)
{
    counter_add(&shard->slabs[class_id].pages, change);
    size_reserve(store, &shard->slabs[class_id], class_id);
    shard->unsettled |= class_bit(class_id);
}

/* Adds the page's free and retiring chunks to its slab's, or takes them away. */
static void count_supply(struct store *store, struct slab *slab, struct slab_page *page,
                         int64_t sign)
{
    uint32_t capacity = store->classes.chunks_per_page[page->class_id];

    counter_add(&slab->free, sign * (capacity - page->used));
    counter_add(&slab->uncarved, sign * (capacity - page_carved(page)));
    slab->retiring += sign * page->retiring;
    if (sign < 0)
        list_remove(&page->node);
    else if (page->used < capacity)
        list_append(&slab->open_pages, &page->node);
}

static void set_identity(struct slab_page *page, unsigned class_id, unsigned owner)
{
    spinlock_acquire(&page->identity);
    page->class_id = class_id;
    page->heads_chains = false;
    page->owner = owner;
    relaxed_store(&page->carved, 0);
    relaxed_store(&page->due, EXPIRY_NEVER);
    spinlock_release(&page->identity);
}

void slab_add_page(struct store *store, struct shard *shard, unsigned class_id,
                   struct slab_page *page)
{
    set_identity(page, class_id, shard->number);
    page->free_list = CHUNK_NONE;
    page->obstacle = CHUNK_NONE;
    page->draining = false;
    page->next_class_id = 0;
    count_supply(store, &shard->slabs[class_id], page, 1);
    count_pages(store, shard, class_id, 1);
}

static NEVER_INLINE void release_page(struct store *store, struct shard *shard,
                                      struct slab_page *page)
{
    bool drained = page->draining;

    if (!drained)
        count_supply(store, &shard->slabs[page->class_id], page, -1);
    if (shard->drain.page == page)
        shard->drain.page = NULL;
    count_pages(store, shard, page->class_id, -1);

    if (page->next_class_id != 0) {
        slab_add_page(store, shard, page->next_class_id, page);
    } else {
        set_identity(page, 0, 0);
        pool_give(&store->pool, page);
    }
    if (drained)
        store->pool.draining--;
}

struct item *slab_alloc(struct store *store, struct shard *shard, unsigned class_id)
{
    struct slab *slab = &shard->slabs[class_id];

    if (unlikely(list_is_empty(&slab->open_pages)))
        return NULL;

    struct slab_page *page = CONTAINER_OF(slab->open_pages.next, struct slab_page, node);
    uint32_t chunk_bytes = store->classes.chunk_bytes[class_id];
    struct item *chunk;

    if (page->free_list != CHUNK_NONE) {
        chunk = pool_chunk(&store->pool, page->free_list);
        page->free_list = chunk_next(&store->pool, chunk);
        if (page->free_list != CHUNK_NONE) {
            char *following = (char *)pool_chunk(&store->pool, page->free_list);

            __builtin_prefetch(following, 1);
            __builtin_prefetch(following + CACHE_LINE_BYTES, 1);
        }
    } else {
        uint32_t carved = page_carved(page);

        chunk = pool_page_chunk(&store->pool, page, chunk_bytes, carved);
        __builtin_prefetch((char *)chunk + 4 * chunk_bytes, 1);
        item_set_flags(chunk, 0);
        atomic_store_explicit(&page->carved, carved + 1, memory_order_release);
        counter_subtract(&slab->uncarved, 1);
    }
    counter_subtract(&slab->free, 1);
    if (++page->used == store->classes.chunks_per_page[class_id])
        list_remove(&page->node);
    return chunk;
}

void slab_free(struct store *store, struct shard *shard, struct item *chunk, bool was_retiring)
{
    struct slab_page *page = pool_page_of(&store->pool, chunk);
    struct slab *slab = &shard->slabs[page->class_id];

    page->retiring -= was_retiring;
    chunk_set_next(&store->pool, chunk, page->free_list);
    page->free_list = pool_ref(&store->pool, chunk);
    shard->unsettled |= class_bit(page->class_id);
    if (likely(!page->draining)) {
        slab->retiring -= was_retiring;
        counter_increment(&slab->free);
        if (!list_is_linked(&page->node))
            list_append(&slab->open_pages, &page->node);
    }
    item_set_flags(chunk, 0);

    /* A class that evicts for itself would otherwise lose pages to others with no comparison. */
    if (unlikely(--page->used == 0) &&
        (page->draining || !slab->full || slab_has_surplus(store, slab, page->class_id)))
        release_page(store, shard, page);
}

void slab_count_retiring(struct store *store, struct shard *shard, struct item *chunk, int change)
{
    struct slab_page *page = pool_page_of(&store->pool, chunk);

    page->retiring += change;
    if (likely(!page->draining))
        shard->slabs[page->class_id].retiring += change;
}

void slab_count_held(struct store *store, struct shard *shard, struct item *chunk, int change)
{
    struct slab_page *page = pool_page_of(&store->pool, chunk);

    /* The pool counts on a draining page, and would ask nobody else for one meanwhile. */
    if (page->draining)
        slab_cancel_drain(store, shard, page);
    page->held += change;
}

void slab_start_drain(struct store *store, struct shard *shard, struct slab_page *page)
{
    count_supply(store, &shard->slabs[page->class_id], page, -1);
    page->draining = true;
    store->pool.draining++;
    shard->drain = (struct drain){.page = page, .shortage = page->used};
    if (page->used == 0)
        release_page(store, shard, page);
}

void slab_cancel_drain(struct store *store, struct shard *shard, struct slab_page *page)
{
    count_supply(store, &shard->slabs[page->class_id], page, 1);
    page->draining = false;
    page->next_class_id = 0;
    store->pool.draining--;
    if (shard->drain.page == page)
        shard->drain.page = NULL;
}
