/*
 * Memory should go to whatever earns most hits for each byte, as in LHD (Beckmann et al., NSDI
 * '18). Counting hits at each tail of each shard would tell, but those counts are few and late. So
 * the estimate has a slow factor and a quick one:
 *
 *   hit density = yield / (size * age)
 *
 * The *yield* of a size is the hits that an item near the tail gets in one tail age. It is measured
 * over all shards together. The age is each tail's own, and rises at once when its LRU gets more
 * memory, which is what makes the balance settle.
 *
 * Every cost also has a small part that depends on age alone. It decides between sizes that nobody
 * reads, so memory follows a shift in pure writes, and it keeps any size from starving.
 *
 * Old measurements fade as new hits come in, and not with time: a flood of unread writes or a scan
 * says nothing against a working set, whereas hits that go elsewhere do. A key that returns soon
 * after its eviction counts for this, or a size with too little memory to get hits could never
 * rise.
 */
#include "store/eviction/hit_density.h"

#include "estimate/size_weight.h"

#define REPORT_INTERVAL_UNITS (32 / STAMP_UNIT_MS)

/* Costs do not matter yet while more than this share of the memory is free. */
#define ROOMY_PERCENT 75
#define ROOMY_REPORT_INTERVAL_UNITS STAMP_UNITS_PER_S

/* Measurements halve after this many hits, or hits on this many times the memory, and no sooner
 * than this. */
#define HALF_LIFE_HITS 32768
#define HALF_LIFE_MEMORIES 2
#define HALF_LIFE_UNITS_MIN (250.0F / STAMP_UNIT_MS)

/* Each size is taken to have had this many items of the average yield, besides its own. */
#define PRIOR_ITEMS 64

/* Most of WARM's hits go to items far from its tail, so they can only show that it is in use. */
#define WARM_YIELD_MAX 0.25F

/* The part that depends on age alone is that of an item of this size with a yield of 1. */
#define FLOOR_BYTES (16.0F * MIB)

/* With the goal of bytes, a yield of 1 is worth this many times that part. */
#define BYTES_GOAL_SCALE 256.0F

/* A client may well read back what it has just written, so the newest chain goes last for a while.
 */
#define NEWEST_CHAIN_UNITS STAMP_UNITS_PER_S
#define NEWEST_CHAIN_FACTOR 1e9F

/* What an item of the LRU typically takes. */
static float item_bytes(const struct classes *classes, unsigned lru_id)
{
    if (lru_id < classes->count)
        return (float)classes->chunk_bytes[lru_id];
    return (float)classes->chunk_bytes[classes->count] * 1.5F *
           (float)(1U << (lru_id - classes->count));
}

void hit_density_init(struct store *store, uint32_t stamp)
{
    struct hit_density *density = &store->density;

    density->stamp = stamp;
    for (unsigned lru_id = 1; lru_id < lru_end(&store->classes, store->classes.count); lru_id++) {
        density->worth[lru_id][false] = density->worth[lru_id][true] = 1;

        /* A hit saves as many bytes as the item takes, so for that goal size drops out. */
        density->scales[lru_id] =
            store->config.goal == STORE_GOAL_BYTES
                ? BYTES_GOAL_SCALE
                : size_weight(FLOOR_BYTES / item_bytes(&store->classes, lru_id));
    }
}

static void add_hits(const struct store_worker *worker, struct hit_sample *sample, unsigned lru_id,
                     uint32_t *hits, float *half_lives)
{
    float memory_share =
        item_bytes(&worker->store->classes, lru_id) / (float)worker->tuning.memory_bytes;

    if (sample != NULL)
        sample->hits += (float)*hits;
    *half_lives += (float)*hits * MAXIMUM(1.0F / HALF_LIFE_HITS, memory_share / HALF_LIFE_MEMORIES);
    *hits = 0;
}

static float queue_length(const struct lru *lru, enum item_queue which)
{
    return (float)counter_read(&lru->queues[which].length);
}

static void add_lru(struct store_worker *worker, struct shard *shard, unsigned lru_id,
                    uint32_t elapsed_units)
{
    struct hit_density *density = &worker->store->density;
    struct hit_sample *samples = density->samples[lru_id];
    struct lru *lru = &shard->lrus[lru_id];
    uint32_t warm_units = stamp_age(lru->queues[ITEM_QUEUE_WARM].tail_access, worker->stamp);

    if (lru->tail.kind == CANDIDATE_NONE &&
        (lru->hits[false] | lru->hits[true] | lru->returns) == 0)
        return;
    add_hits(worker, &samples[false], lru_id, &lru->hits[false], &density->half_lives);
    add_hits(worker, &samples[true], lru_id, &lru->hits[true], &density->half_lives);
    add_hits(worker, NULL, lru_id, &lru->returns, &density->half_lives);
    if (lru->tail.kind == CANDIDATE_NONE)
        return;
    samples[false].exposure +=
        (queue_length(lru, ITEM_QUEUE_COLD) + queue_length(lru, ITEM_QUEUE_TEMP)) *
        (float)elapsed_units / candidate_age(worker, lru->tail);
    samples[true].exposure +=
        queue_length(lru, ITEM_QUEUE_WARM) * (float)elapsed_units / (float)(warm_units + 1);
}

static float estimate_yield(struct hit_sample sample, struct hit_sample all)
{
    return (sample.hits + PRIOR_ITEMS * all.hits / (all.exposure + 1)) /
           (sample.exposure + PRIOR_ITEMS);
}

/* Fades the samples, and sums them. */
static void fade(struct hit_density *density, uint32_t elapsed_units, struct hit_sample all[2])
{
    float kept = 1 / (1 + MINIMUM(density->half_lives, (float)elapsed_units / HALF_LIFE_UNITS_MIN));

    density->half_lives = 0;
    for (unsigned lru_id = 1; lru_id < LRU_SLOTS; lru_id++) {
        for (unsigned warm = 0; warm < 2; warm++) {
            struct hit_sample *sample = &density->samples[lru_id][warm];

            /* Fading for ever would end in subnormal numbers, which are slow. */
            sample->hits = sample->hits < 1e-9F ? 0 : sample->hits * kept;
            sample->exposure = sample->exposure < 1e-9F ? 0 : sample->exposure * kept;
            all[warm].hits += sample->hits;
            all[warm].exposure += sample->exposure;
        }
    }
}

static void update_worth(const struct store_worker *worker, uint32_t elapsed_units)
{
    const struct classes *classes = &worker->store->classes;
    struct hit_density *density = &worker->store->density;
    struct hit_sample all[2] = {0};

    fade(density, elapsed_units, all);
    for (unsigned lru_id = 1; lru_id < lru_end(classes, classes->count); lru_id++) {
        float cold = estimate_yield(density->samples[lru_id][false], all[false]);
        float warm = estimate_yield(density->samples[lru_id][true], all[true]);
        float scale = density->scales[lru_id];

        warm = MAXIMUM(cold, MINIMUM(warm, WARM_YIELD_MAX));
        relaxed_store(&density->worth[lru_id][false], 1 + cold * scale);
        relaxed_store(&density->worth[lru_id][true], 1 + warm * scale);
    }
}

void hit_density_report(struct store_worker *worker, struct shard *shard)
{
    struct hit_density *density = &worker->store->density;
    const struct classes *classes = &worker->store->classes;
    const struct pool *pool = &worker->store->pool;
    bool roomy = pool_available(pool) * 100 > (int64_t)pool->limit * ROOMY_PERCENT;
    uint32_t elapsed_units = stamp_age(shard->report_stamp, worker->stamp);

    if (elapsed_units < (roomy ? ROOMY_REPORT_INTERVAL_UNITS : REPORT_INTERVAL_UNITS) ||
        worker->tuning.lru_classic || !spinlock_try(&density->lock))
        return;
    shard->report_stamp = worker->stamp;
    for (unsigned lru_id = 1; lru_id < lru_end(classes, classes->count); lru_id++)
        add_lru(worker, shard, lru_id, elapsed_units);

    elapsed_units = stamp_age(density->stamp, worker->stamp);
    if (elapsed_units >= REPORT_INTERVAL_UNITS) {
        density->stamp = worker->stamp;
        update_worth(worker, elapsed_units);
    }
    spinlock_release(&density->lock);
}

float hit_density_cost(const struct store_worker *worker, union candidate candidate)
{
    if (candidate.kind == CANDIDATE_NONE || candidate.kind == CANDIDATE_SPARE)
        return candidate.kind == CANDIDATE_NONE ? COST_OF_NOTHING : COST_OF_SPARE;

    float worth = relaxed_load(&worker->store->density.worth[candidate.lru_id][candidate.warm]);

    if (candidate.kind == CANDIDATE_NEWEST_CHAIN &&
        stamp_age(candidate.stamp, worker->stamp) < NEWEST_CHAIN_UNITS)
        worth *= NEWEST_CHAIN_FACTOR;
    return worth / candidate_age(worker, candidate);
}
