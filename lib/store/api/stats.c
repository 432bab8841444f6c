/* Sums what the workers and shards count. Nothing is locked, so a sum may be a moment stale. */
#include "store/stats.h"

#include "store/index/growth.h"
#include "store/shard/lru.h"

#define ADD_COUNTER(name, kind, help) stats->name += counter_read(&counters->name);
#define ADD_CLASS_SUM(name, kind, help) stats->name += items.name;

/* Items beyond this share the histogram's last bin. */
#define SIZES_BYTES_MAX MIB

unsigned store_class_count(const struct store *store)
{
    return store->classes.count;
}

/* One worker adds an item and another removes it, so a sum taken in between can dip below zero. */
static uint64_t gauge(uint64_t sum)
{
    return (int64_t)sum < 0 ? 0 : sum;
}

static void add_class_counters(struct store_item_stats *stats, const struct item_counters *counters)
{
    stats->number += counter_read(&counters->items);
    stats->mem_requested += counter_read(&counters->bytes);
    stats->evicted += counter_read(&counters->evicted);
    stats->evicted_nonzero += counter_read(&counters->evicted_nonzero);
    stats->evicted_time = MAXIMUM(stats->evicted_time, counter_read(&counters->evicted_idle_s));
    stats->outofmemory += counter_read(&counters->out_of_memory);
    STORE_CLASS_COUNTS(ADD_COUNTER)
}

static struct store_item_stats sum_class_counters(const struct store *store, unsigned class_id)
{
    struct store_item_stats stats = {0};

    for (unsigned number = 0; number <= store->config.worker_count; number++)
        add_class_counters(&stats, &store->workers[number].class_counters[class_id]);
    stats.number = gauge(stats.number);
    stats.mem_requested = gauge(stats.mem_requested);
    return stats;
}

struct queue_summary {
    uint64_t length;
    uint64_t tail_idle_s;
};

static struct queue_summary summarise_queue(const struct store *store, unsigned class_id,
                                            enum item_queue which, uint64_t now_ms)
{
    struct queue_summary summary = {0};

    for (unsigned number = 0; number < store->config.worker_count; number++) {
        for (unsigned lru_id = class_id; lru_id < lru_end(&store->classes, class_id); lru_id++) {
            const struct lru_queue *queue = &store_shard(store, number)->lrus[lru_id].queues[which];
            uint64_t length = counter_read(&queue->length);
            uint64_t idle_s =
                stamp_age(queue->tail_access, stamp_from_ms(now_ms)) / STAMP_UNITS_PER_S;

            summary.length += length;
            if (length > 0)
                summary.tail_idle_s = MAXIMUM(summary.tail_idle_s, idle_s);
        }
    }
    return summary;
}

struct store_item_stats store_item_stats(struct store *store, unsigned class_id, uint64_t now_ms)
{
    struct store_item_stats stats = sum_class_counters(store, class_id);
    struct queue_summary hot = summarise_queue(store, class_id, ITEM_QUEUE_HOT, now_ms);
    struct queue_summary warm = summarise_queue(store, class_id, ITEM_QUEUE_WARM, now_ms);
    struct queue_summary cold = summarise_queue(store, class_id, ITEM_QUEUE_COLD, now_ms);
    struct queue_summary temp = summarise_queue(store, class_id, ITEM_QUEUE_TEMP, now_ms);
    struct queue_summary next = cold.length > 0 ? cold : hot.length > 0 ? hot : warm;

    stats.number_hot = hot.length;
    stats.number_warm = warm.length;
    stats.number_cold = cold.length;
    stats.number_temp = temp.length;
    stats.age_hot = hot.tail_idle_s;
    stats.age_warm = warm.tail_idle_s;
    stats.age = MAXIMUM(next.tail_idle_s, temp.tail_idle_s);
    return stats;
}

static void add_class(struct store_stats *stats, struct store_item_stats items)
{
    stats->bytes += items.mem_requested;
    stats->curr_items += items.number;
    stats->evictions += items.evicted;
    STORE_CLASS_COUNTS(ADD_CLASS_SUM)
}

static void add_worker(struct store_stats *stats, const struct store_worker *worker)
{
    const struct store_counters *counters = &worker->counters;

    STORE_WORKER_COUNTS(ADD_COUNTER)
    stats->slab_reassign_running |= worker->shard.reassignment != 0;
}

struct store_stats store_stats(struct store *store)
{
    struct store_stats stats = {
        .limit_maxbytes = store_tuning(store).memory_bytes,
        .lru_crawler_running = store->crawler.running,
        .lru_crawler_starts = counter_read(&store->crawler.starts),
        .prefix_flushes_pending = store->index.prefixes.count,
        .hash_power_level = 63 - __builtin_clzll(growth_slot_count(&store->index)),
        .hash_bytes = store->index.growth.mapped_bytes,
        .hash_is_expanding = store->index.growth.level != store->index.growth.wanted_level,
        .slab_global_page_pool = store->pool.resident_count,
        .slab_reassign_running = store->pool.draining != 0,
    };

    for (unsigned class_id = 1; class_id <= store->classes.count; class_id++)
        add_class(&stats, sum_class_counters(store, class_id));
    for (unsigned number = 0; number <= store->config.worker_count; number++)
        add_worker(&stats, &store->workers[number]);
    return stats;
}

struct store_slab_stats store_slab_stats(struct store *store, unsigned class_id)
{
    struct store_slab_stats stats = {.chunk_size = store->classes.chunk_bytes[class_id],
                                     .chunks_per_page = store->classes.chunks_per_page[class_id]};

    for (unsigned number = 0; number < store->config.worker_count; number++) {
        const struct slab *slab = &store_shard(store, number)->slabs[class_id];

        stats.total_pages += counter_read(&slab->pages);
        stats.free_chunks += counter_read(&slab->free);
        stats.free_chunks_end += counter_read(&slab->uncarved);
    }
    stats.total_chunks = stats.total_pages * stats.chunks_per_page;
    stats.used_chunks = gauge(stats.total_chunks - stats.free_chunks);
    return stats;
}

size_t store_size_bins(const struct store_config *config)
{
    return MINIMUM(config->item_bytes_max, SIZES_BYTES_MAX) / STORE_SIZE_BIN_BYTES + 2;
}

NEVER_INLINE void store_count_size(struct store *store, uint32_t bytes, int change)
{
    size_t bin = (bytes + STORE_SIZE_BIN_BYTES - 1) / STORE_SIZE_BIN_BYTES;

    store->sizes[MINIMUM(bin, store_size_bins(&store->config) - 1)] += change;
}

void store_sizes(struct store *store, void (*visit)(void *context, uint64_t bytes, uint64_t count),
                 void *context)
{
    for (size_t bin = 0; store->sizes != NULL && bin < store_size_bins(&store->config); bin++) {
        int64_t count = store->sizes[bin];

        if (count > 0)
            visit(context, bin * STORE_SIZE_BIN_BYTES, count);
    }
}
