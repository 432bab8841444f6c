/*
 * The way back from the index to a free list:
 *
 *   unlinked -> a batch -> the owner's inbox -> off its queue -> the retire list -> a grace period
 * -> free
 *
 * Concurrency. The caller holds the token of the shard that it names, or of its own if none.
 */
#pragma once

#include "store/shard/state.h"

void retire_init(struct shard *shard);
void retire_finish(struct shard *shard);

/* Sends an item that the worker has just unlinked toward its owner. */
void retire_item(struct store_worker *worker, struct item *item, unsigned owner);

/* Puts one of the shard's chunks, which is in neither the index nor a queue, into the retire list.
 */
void retire_chunk(struct store *store, struct shard *shard, struct item *chunk);

/* Posts the batches that are not full yet. */
void retire_post(struct store *store, struct shard *shard);

/* Takes a bounded number of the items that were sent to the shard into the retire list. */
void retire_receive(struct store_worker *worker, struct shard *shard);

/* Closes the open batch. True if that needs a new grace period. */
bool retire_seal(struct store *store, struct shard *shard);

/* Frees a bounded number of the items whose grace period has passed. False if there were none. */
bool retire_collect(struct store *store, struct shard *shard);

/* Gives the items that were pinned another try. */
void retire_review_pins(struct store *store, struct shard *shard);

/* Frees an item that nobody else can hold, links and all. */
void retire_free_now(struct store *store, struct shard *shard, struct item *item);

static inline bool retire_has_mail(const struct shard *shard)
{
    return relaxed_load(&shard->inbox_count) != 0;
}

static inline bool retire_can_collect(const struct store *store, const struct shard *shard)
{
    return shard->retired.reclaimable.count > 0 ||
           (shard->retired.waiting.count > 0 &&
            grace_has_passed(&store->grace, shard->retired.ticket));
}
