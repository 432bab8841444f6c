/*
 * Items that are not published yet. Nobody else can see one.
 *
 * Concurrency. For awake workers. Only a chained item may be kept across a tick or a wait.
 */
#pragma once

#include "store/shard/lru.h"

struct item_shape {
    const struct store_key *key;
    uint32_t value_length;
    uint32_t client_flags;
    const struct store_cas *cas;
    unsigned words; /* the optional words to have, besides those that the above call for */
};

/* The most that -I allows. */
uint32_t build_value_bytes_max(const struct store_worker *worker, uint32_t key_length);

/* The item is NULL if there is no memory. Without a `value`, it only has room for one. May wait. */
struct outlined_item build_item(struct store_worker *worker, const struct item_shape *shape,
                                const char *value);

/* Gives it another shape's length and client flags. False, changing nothing, if they do not fit. */
bool build_reshape(struct item *item, const struct item_shape *shape);

/* The item must have an expiry word, unless the expiry is EXPIRY_NEVER. */
static inline void build_set_terms(struct item *item, uint32_t expiry, unsigned marks)
{
    if (item_has(item, ITEM_HAS_EXPIRY))
        relaxed_store(&item->expiry, expiry);
    item_set_flags(item, item_flags(item) | marks);
}

void build_fill(struct store_worker *worker, struct item *item, uint32_t offset, const char *bytes,
                uint32_t length);

/* Fills from `offset` with the whole value of another item. */
void build_fill_from(struct store_worker *worker, struct item *item, uint32_t offset,
                     const struct item *source);

/* One of these ends every item's building: the first after entry_publish, the second instead. */
void build_finish(struct store_worker *worker, struct item *item);
void build_discard(struct store_worker *worker, struct item *item);
