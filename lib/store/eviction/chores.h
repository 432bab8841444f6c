/* A shard's token, and the chores that its holder does. */
#pragma once

#include "store/shard/state.h"

void shard_init(struct shard *shard, unsigned number);

/* For the owner. It waits for a borrower to finish a step, so it must not be inside grace_enter. */
void shard_take(struct shard *shard);
void shard_release(struct shard *shard);

static inline bool shard_is_held(const struct shard *shard)
{
    return relaxed_load(&shard->holder) != NULL;
}

enum shard_effort {
    SHARD_BRISK,    /* what cannot wait */
    SHARD_THOROUGH, /* also posts and receives batches that are not full */
    SHARD_SWEEP,    /* also looks at the classes in which nothing was written */
};

/* One bounded step of chores, with the token held. True if another would get more done. */
bool shard_work(struct store_worker *worker, struct shard *shard, enum shard_effort effort);

enum shard_backlog {
    SHARD_NEEDS_GRACE = 1 << 0,
    SHARD_NEEDS_WORK = 1 << 1,
};

/*
 * A few steps on the worker's own shard, or on one whose owner sleeps, ending with its retired
 * items sealed. Returns what is left to do.
 */
unsigned shard_help(struct store_worker *worker, struct shard *shard, enum shard_effort effort);

/* Asks for a grace period, or runs one if there is nobody to wait for. True if it ran one. */
bool chores_start_grace_period(struct store_worker *worker);

/* For when the pool is short: has pages sent back, and works on that if it is pressing. */
void chores_repay(struct store_worker *worker);

/*
 * For a writer that can do nothing else: has pages sent back, helps shards in turn until one has
 * something to free, and waits for a grace period. Returns how many it looked at.
 */
unsigned chores_help_and_wait(struct store_worker *worker);

static inline bool shard_is_hurried(const struct shard *shard)
{
    return relaxed_load(&shard->hurried);
}
