/*
 * Emptying the page in shard.drain. The class loses its least valuable items, wherever they lie,
 * and those that remain in the page are copied into the chunks that this frees.
 *
 * Concurrency. The caller holds the shard's token.
 */
#pragma once

#include "store/shard/state.h"

/* A step of about so many chunks. False if it can do nothing until a grace period has passed. */
bool drain_step(struct store_worker *worker, struct shard *shard, uint32_t chunks);
