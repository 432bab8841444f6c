/*
 * The store's commands as every protocol uses them: timed as memcached times them, and counted.
 */
#pragma once

#include "protocol/request/events.h"
#include "protocol/request/fetch.h"
#include "protocol/worker/detail.h"

/* memcached's exptime: 0 is never, up to 30 days is relative, more is a Unix time. */
uint64_t cache_expiry_ms(const struct service_worker *worker, int64_t exptime);

/* Whole seconds left, rounded up; -1 for never. */
int64_t cache_ttl_s(const struct service_worker *worker, uint64_t expiry_ms);

int64_t cache_unix_time(const struct service_worker *worker, uint64_t time_ms);

/* A CAS value as clients see it. */
static inline uint64_t cache_cas(const struct service_worker *worker, uint64_t cas)
{
    return worker->cas_enabled ? cas : 0;
}

void cache_take_sample(struct service_worker *worker, const struct store_key *key,
                       enum prefix_stat total);
void cache_track_read(struct service_worker *worker, const struct store_key *key,
                      const struct item *item, enum store_miss miss);

/* For hot keys, prefixes and the miss ratio curve. `item` is NULL for a miss. */
static inline void cache_sample_read(struct service_worker *worker, const struct store_key *key,
                                     const struct item *item, enum store_miss miss)
{
    if (unlikely(hot_sampler_count(&worker->sampler)))
        cache_take_sample(worker, key, item != NULL ? PREFIX_hits : PREFIX_misses);
    if (unlikely(samples_include(&worker->samples, key)))
        cache_track_read(worker, key, item, miss);
}

/* For `stats detail` and `watch fetchers`. `item` is NULL for a miss. */
void cache_report_read(struct request_context *context, const struct store_key *key,
                       const struct item *item);

static inline void cache_observe_read(struct request_context *context, const struct store_key *key,
                                      const struct item *item)
{
    if (unlikely(service_observers(context->worker->service) != 0))
        cache_report_read(context, key, item);
}

/* The read must be observed too, unless nobody watches. */
void cache_count_miss(struct service_worker *worker, const struct store_key *key,
                      enum store_miss miss);

static ALWAYS_INLINE void cache_count_hit(struct service_worker *worker,
                                          const struct store_key *key, const struct item *item)
{
    counter_increment(&worker->classes[item_class_id(worker->store, item)].hits[item_queue(item)]);
    cache_sample_read(worker, key, item, STORE_MISS_ABSENT);
}

void cache_count_touch(struct request_context *context, const struct store_key *key,
                       const struct item *item);

/*
 * These two count the access and record it for the LRU. They give an item fit for reply_value, or
 * NULL on a miss or if the session is now suspended.
 */
static ALWAYS_INLINE const struct item *cache_get(struct request_context *context,
                                                  const struct store_key *key)
{
    struct service_worker *worker = context->worker;
    enum store_miss miss;
    const struct item *item =
        fetch_item(context, key, store_find(worker->store, key, &miss), &miss);

    if (item != NULL) {
        cache_count_hit(worker, key, item);
        cache_observe_read(context, key, item);
        store_mark_read(worker->store, item);
    } else if (!context->session->suspended) {
        cache_count_miss(worker, key, miss);
        cache_observe_read(context, key, NULL);
    }
    return item;
}

const struct item *cache_get_and_touch(struct request_context *context, const struct store_key *key,
                                       uint64_t expiry_ms);

/* The item, whose value may be on flash; or NULL. */
const struct item *cache_touch(struct request_context *context, const struct store_key *key,
                               uint64_t expiry_ms);

/*
 * The changes give STORE_OFFLOADED if the session is now suspended, and there is no reply yet.
 * The value to write is in `draft`, or else at `value`.
 */
struct store_result cache_write(struct request_context *context, const struct store_write *write,
                                const char *value, struct store_draft *draft);

/* A write that fails before it reaches the store, with STORE_TOO_LARGE or STORE_NO_MEMORY. */
struct store_result cache_refuse(struct request_context *context, const struct store_write *write,
                                 enum store_status status);

struct store_result cache_count(struct request_context *context, const struct store_count *count);

/* `command` names it to watchers. */
struct store_result cache_delete(struct request_context *context,
                                 const struct store_delete *request, const char *command);

/* False if flushing is forbidden. */
bool cache_flush(struct service_worker *worker, int64_t exptime);
