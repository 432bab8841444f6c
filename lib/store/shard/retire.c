#include "store/shard/retire.h"

#include <stdlib.h>

#include "store/shard/chain.h"
#include "store/shard/lru.h"
#include "store/shard/slab.h"

#define RECEIVE_STEP_BATCHES 4
#define COLLECT_STEP_ITEMS 256

/* An inbox this deep probably has a sleeping owner. */
#define INBOX_BACKLOG_BATCHES 64

static cds_wfcq_head_ptr_t inbox_head(struct shard *shard)
{
    return (cds_wfcq_head_ptr_t){._h = &shard->inbox_head};
}

void retire_init(struct shard *shard)
{
    __cds_wfcq_init(&shard->inbox_head, &shard->inbox_tail);
}

static struct free_batch *take_mail(struct shard *shard)
{
    struct cds_wfcq_node *node =
        __cds_wfcq_dequeue_nonblocking(inbox_head(shard), &shard->inbox_tail);

    if (node == NULL || node == CDS_WFCQ_WOULDBLOCK)
        return NULL;

    /* Pairs with the addition in post_batch. */
    atomic_fetch_sub(&shard->inbox_count, 1);
    return CONTAINER_OF(node, struct free_batch, node);
}

void retire_finish(struct shard *shard)
{
    for (struct free_batch *batch; (batch = take_mail(shard)) != NULL;)
        free(batch);
    for (unsigned owner = 0; owner < STORE_WORKERS_MAX; owner++)
        free(shard->outbox[owner]);
    while (shard->spare_batch_count > 0)
        free(shard->spare_batches[--shard->spare_batch_count]);
}

/* Free batches circulate, so malloc is needed only while more are sent than come back. */
static NEVER_INLINE struct free_batch *new_batch(struct shard *shard)
{
    struct free_batch *batch = NULL;

    if (shard->spare_batch_count > 0)
        batch = shard->spare_batches[--shard->spare_batch_count];
    while (batch == NULL && (batch = malloc(sizeof(*batch))) == NULL)
        sched_yield();
    cds_wfcq_node_init(&batch->node);
    batch->count = 0;
    return batch;
}

static void recycle_batch(struct shard *shard, struct free_batch *batch)
{
    if (shard->spare_batch_count < SPARE_BATCHES_MAX)
        shard->spare_batches[shard->spare_batch_count++] = batch;
    else
        free(batch);
}

static NEVER_INLINE void post_batch(struct store *store, struct shard *sender, unsigned owner)
{
    struct shard *shard = store_shard(store, owner);
    uint32_t backlog = atomic_fetch_add(&shard->inbox_count, 1);

    cds_wfcq_enqueue(inbox_head(shard), &shard->inbox_tail, &sender->outbox[owner]->node);
    sender->outbox[owner] = NULL;
    sender->outbox_used[owner / 64] &= ~(UINT64_C(1) << owner % 64);
    if (backlog == INBOX_BACKLOG_BATCHES)
        store_call_maintenance(store);
}

void retire_post(struct store *store, struct shard *shard)
{
    for (unsigned word = 0; word < ARRAY_LENGTH(shard->outbox_used); word++) {
        while (shard->outbox_used[word] != 0)
            post_batch(store, shard, word * 64 + __builtin_ctzll(shard->outbox_used[word]));
    }
}

typedef void chunk_counter(struct store *store, struct shard *shard, struct item *chunk,
                           int change);

static NEVER_INLINE void count_chain(chunk_counter *count, struct store *store, struct shard *shard,
                                     struct item *item, int change)
{
    struct chain_walk walk = {.item = item};

    count(store, shard, item, change);
    for (struct chain_link *link; (link = chain_walk_next(store, &walk)) != NULL;)
        count(store, shard, (struct item *)link, change);
}

static void push(const struct pool *pool, struct chunk_stack *stack, struct item *chunk)
{
    chunk_ref *list = &stack->lists[stack->count++ % CHUNK_STACK_LISTS];

    chunk_set_next(pool, chunk, *list);
    *list = pool_ref(pool, chunk);
}

static struct item *pop(const struct pool *pool, struct chunk_stack *stack)
{
    chunk_ref *list = &stack->lists[--stack->count % CHUNK_STACK_LISTS];
    struct item *chunk = pool_chunk(pool, *list);

    *list = chunk_next(pool, chunk);
    __builtin_prefetch(pool_chunk(pool, *list), 1);
    return chunk;
}

static void count_retiring(struct store *store, struct shard *shard, struct item *chunk)
{
    if (item_owns_links(chunk)) {
        shard->retired.filling_bytes += item_chain(chunk)->value_length;
        count_chain(slab_count_retiring, store, shard, chunk, 1);
    } else {
        shard->retired.filling_bytes +=
            store->classes.chunk_bytes[pool_page_of(&store->pool, chunk)->class_id];
        slab_count_retiring(store, shard, chunk, 1);
    }
}

void retire_chunk(struct store *store, struct shard *shard, struct item *chunk)
{
    count_retiring(store, shard, chunk);
    push(&store->pool, &shard->retired.filling, chunk);
}

/* In stages, since both neighbours of each item are likely to miss the cache. */
static NEVER_INLINE INLINE_CALLEES void open_batch(struct store *store, struct shard *shard,
                                                   struct free_batch *batch)
{
    const struct pool *pool = &store->pool;
    const chunk_ref *end = batch->items + batch->count;

    for (const chunk_ref *ref = batch->items; ref < end; ref++)
        lru_prefetch_neighbours(pool, pool_chunk(pool, *ref));
    for (const chunk_ref *ref = batch->items; ref < end; ref++) {
        struct item *item = pool_chunk(pool, *ref);
        struct lru *lru = &shard->lrus[item_lru_id(store, item)];

        count_retiring(store, shard, item);
        lru_remove(pool, lru, item);
        push(pool, &shard->retired.filling, item);
    }
    batch->count = 0;
}

void retire_item(struct store_worker *worker, struct item *item, unsigned owner)
{
    struct store *store = worker->store;
    struct shard *shard = &worker->shard;
    struct free_batch *batch = owner == shard->number ? &shard->own_batch : shard->outbox[owner];

    if (unlikely(batch == NULL)) {
        batch = shard->outbox[owner] = new_batch(shard);
        shard->outbox_used[owner / 64] |= UINT64_C(1) << owner % 64;
    }
    batch->items[batch->count++] = pool_ref(&store->pool, item);

    /* A chain is too much memory to leave waiting for company. */
    if (likely(batch->count < FREE_BATCH_ITEMS && !item_is_chained(item)))
        return;
    if (owner == shard->number)
        open_batch(store, shard, batch);
    else
        post_batch(store, shard, owner);
}

void retire_receive(struct store_worker *worker, struct shard *shard)
{
    open_batch(worker->store, shard, &shard->own_batch);
    for (unsigned i = 0; i < RECEIVE_STEP_BATCHES && retire_has_mail(shard); i++) {
        struct free_batch *batch = take_mail(shard);

        if (batch == NULL)
            return;

        /* Unlike our own batch's items, these were last used on another core. */
        for (uint32_t number = 0; number < batch->count; number++)
            __builtin_prefetch(&pool_chunk(&worker->store->pool, batch->items[number])->next, 1);
        open_batch(worker->store, shard, batch);
        recycle_batch(shard, batch);
    }
}

bool retire_seal(struct store *store, struct shard *shard)
{
    struct retire_list *retired = &shard->retired;

    if (retired->filling.count == 0 || retired->waiting.count > 0)
        return false;
    retired->waiting = retired->filling;
    retired->ticket = grace_ticket(&store->grace);
    retired->filling = (struct chunk_stack){0};
    retired->filling_bytes = 0;
    retired->urgent = false;
    return true;
}

void retire_free_now(struct store *store, struct shard *shard, struct item *item)
{
    if (item_owns_links(item)) {
        struct chain_walk walk = {.item = item};

        for (struct chain_link *link; (link = chain_walk_next(store, &walk)) != NULL;)
            slab_free(store, shard, (struct item *)link, false);
    }
    slab_free(store, shard, item, false);
}

/* Nobody can find the item any more, so once it has no pin it stays so. */
static bool is_pinned(const struct item *item)
{
    return item_owns_links(item) && item_chain(item)->pins != 0;
}

static NEVER_INLINE void collect_chain(struct store *store, struct shard *shard, struct item *item)
{
    count_chain(slab_count_retiring, store, shard, item, -1);
    if (is_pinned(item)) {
        count_chain(slab_count_held, store, shard, item, 1);
        push(&store->pool, &shard->retired.pinned, item);
    } else {
        retire_free_now(store, shard, item);
    }
}

INLINE_CALLEES bool retire_collect(struct store *store, struct shard *shard)
{
    struct retire_list *retired = &shard->retired;

    if (!retire_can_collect(store, shard))
        return false;
    if (retired->reclaimable.count == 0) {
        retired->reclaimable = retired->waiting;
        retired->waiting = (struct chunk_stack){0};
    }
    for (unsigned left = MINIMUM(retired->reclaimable.count, COLLECT_STEP_ITEMS); left > 0;
         left--) {
        struct item *item = pop(&store->pool, &retired->reclaimable);

        if (item_owns_links(item))
            collect_chain(store, shard, item);
        else
            slab_free(store, shard, item, true);
    }
    return true;
}

void retire_review_pins(struct store *store, struct shard *shard)
{
    struct chunk_stack waiting = shard->retired.pinned;

    shard->retired.pinned = (struct chunk_stack){0};
    while (waiting.count > 0) {
        struct item *item = pop(&store->pool, &waiting);

        /* Through the retire list again, for the bytes that the last holder looked up before
         * unpinning. */
        if (is_pinned(item)) {
            push(&store->pool, &shard->retired.pinned, item);
        } else {
            count_chain(slab_count_held, store, shard, item, -1);
            retire_chunk(store, shard, item);
        }
    }
}
