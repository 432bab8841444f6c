#include "store/shard/chain.h"

static uint32_t link_capacity(const struct store *store)
{
    return store->classes.largest_bytes - offsetof(struct chain_link, bytes);
}

static uint32_t strand_length(const struct store *store, uint32_t link_count)
{
    uint32_t strands_max = store->config.chunk_bytes_max / 2 / sizeof(chunk_ref);

    return likely(link_count <= strands_max) ? 1 : (link_count + strands_max - 1) / strands_max;
}

static uint32_t inline_offset(const struct store *store, uint32_t body_offset, uint32_t link_count)
{
    uint32_t length = strand_length(store, link_count);

    return chain_offset(body_offset) + sizeof(struct chain) +
           (link_count + length - 1) / length * sizeof(chunk_ref);
}

struct chain_plan chain_plan(const struct store *store, uint32_t body_offset, uint32_t value_length)
{
    struct chain_plan plan = {.link_count = value_length / link_capacity(store),
                              .inline_bytes = value_length % link_capacity(store)};

    if (inline_offset(store, body_offset, plan.link_count) + plan.inline_bytes >
        store->classes.largest_bytes) {
        plan.link_count++;
        plan.inline_bytes = 0;
    }
    plan.item_bytes = inline_offset(store, body_offset, plan.link_count) + plan.inline_bytes;
    return plan;
}

uint32_t chain_item_bytes(const struct store *store, const struct item *item)
{
    return inline_offset(store, item_body_offset(item), item_chain(item)->link_count) +
           item_inline_bytes(item);
}

static struct chain_link *follow(const struct store *store, const _Atomic chunk_ref *slot)
{
    /* Pairs with the release in move_link. */
    return (struct chain_link *)pool_chunk(&store->pool,
                                           atomic_load_explicit(slot, memory_order_acquire));
}

_Atomic chunk_ref *chain_slot(const struct store *store, const struct item *item, uint32_t number)
{
    struct chain *chain = item_chain(item);
    uint32_t length = strand_length(store, chain->link_count);
    _Atomic chunk_ref *slot = &chain->strands[number / length];

    for (uint32_t hops = number % length; hops > 0; hops--)
        slot = &follow(store, slot)->successor;
    return slot;
}

NEVER_INLINE struct item_piece chain_piece(const struct store *store, const struct item *item,
                                           uint32_t offset)
{
    const struct chain *chain = item_chain(item);
    uint32_t linked_bytes = chain->value_length - item_inline_bytes(item);

    if (offset >= linked_bytes) {
        uint32_t start = inline_offset(store, item_body_offset(item), chain->link_count);

        return (struct item_piece){(const char *)item + start + (offset - linked_bytes),
                                   chain->value_length - offset};
    }

    uint32_t capacity = link_capacity(store);
    uint32_t within = offset % capacity;
    const struct chain_link *link = follow(store, chain_slot(store, item, offset / capacity));

    return (struct item_piece){link->bytes + within,
                               MINIMUM(capacity - within, linked_bytes - offset)};
}

struct chain_link *chain_walk_next(const struct store *store, struct chain_walk *walk)
{
    const struct chain *chain = item_chain(walk->item);

    if (walk->number == chain->link_count)
        return NULL;

    uint32_t length = strand_length(store, chain->link_count);
    chunk_ref ref =
        walk->number % length == 0 ? chain->strands[walk->number / length] : walk->successor;

    /* An unfinished chain ends early. */
    if (ref == CHUNK_NONE)
        return NULL;

    struct chain_link *link = (struct chain_link *)pool_chunk(&store->pool, ref);

    walk->number++;
    walk->successor = link->successor;
    return link;
}
