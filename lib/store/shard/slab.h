/*
 * Chunks. Each page keeps its own free list, so a page that empties goes back to the pool at once.
 *
 * Concurrency. The caller holds the shard's token.
 */
#pragma once

#include "store/shard/state.h"

void slab_add_page(struct store *store, struct shard *shard, unsigned class_id,
                   struct slab_page *page);

/* A chunk that is neither an item nor a link yet, or NULL if no page has one. */
struct item *slab_alloc(struct store *store, struct shard *shard, unsigned class_id);

/* `was_retiring`: it is counted as such, and now no longer. */
void slab_free(struct store *store, struct shard *shard, struct item *chunk, bool was_retiring);

/* For when the slab's reserve has proved too small. */
void slab_raise_reserve(struct store *store, struct shard *shard, unsigned class_id);

/* Once a second or so, to forget the bursts that are over. */
void slab_age_reserve(struct store *store, struct shard *shard, unsigned class_id);

/* Counts a chunk in (1) or out (-1) of those that only wait for a grace period. */
void slab_count_retiring(struct store *store, struct shard *shard, struct item *chunk, int change);

/* Counts a chunk in or out of those that can neither move nor be freed for the time being. */
void slab_count_held(struct store *store, struct shard *shard, struct item *chunk, int change);

/* Takes no more chunks from the page, and lets it go as soon as it is empty. */
void slab_start_drain(struct store *store, struct shard *shard, struct slab_page *page);
void slab_cancel_drain(struct store *store, struct shard *shard, struct slab_page *page);

static inline uint64_t slab_free_count(const struct slab *slab)
{
    return counter_read(&slab->free);
}

/* The chunks that are free or will be soon. */
static inline uint64_t slab_supply(const struct slab *slab)
{
    return slab_free_count(slab) + slab->retiring;
}

/* Whether a page's worth is free, with a margin: or a class that has just got one would give it up.
 */
static inline bool slab_has_surplus(const struct store *store, const struct slab *slab,
                                    unsigned class_id)
{
    return slab_free_count(slab) >=
           store->classes.chunks_per_page[class_id] * 3 / 2 + 2 * slab->reserve;
}
