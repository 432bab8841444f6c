#include "protocol/request/cache.h"

#define RELATIVE_EXPTIME_MAX (30 * 24 * 60 * 60)

/* Far beyond what the store tells apart, and safe to turn into milliseconds. */
#define EXPTIME_MAX ((int64_t)1 << 40)

/* What an item takes besides its key and value, with the rounding of its chunk. */
#define ITEM_OVERHEAD_BYTES 28

#define COUNT_CLASS(worker, class_id, name) counter_increment(&(worker)->classes[class_id].name)

uint64_t cache_expiry_ms(const struct service_worker *worker, int64_t exptime)
{
    if (exptime <= 0)
        return exptime == 0 ? CLOCK_NEVER : STORE_EXPIRED;

    int64_t left_ms = MINIMUM(exptime, EXPTIME_MAX) * 1000;
    if (exptime > RELATIVE_EXPTIME_MAX)
        left_ms -= worker->now.unix_ms;
    return left_ms > 0 ? worker->now_ms + (uint64_t)left_ms : STORE_EXPIRED;
}

int64_t cache_ttl_s(const struct service_worker *worker, uint64_t expiry_ms)
{
    if (expiry_ms == CLOCK_NEVER)
        return -1;
    return expiry_ms > worker->now_ms ? (int64_t)(expiry_ms - worker->now_ms + 999) / 1000 : 0;
}

int64_t cache_unix_time(const struct service_worker *worker, uint64_t time_ms)
{
    /* To the nearest second, so that an exptime comes back as it was given. */
    return (worker->now.unix_ms + (int64_t)(time_ms - worker->now_ms) + 500) / 1000;
}

NEVER_INLINE void cache_take_sample(struct service_worker *worker, const struct store_key *key,
                                    enum prefix_stat total)
{
    if (!worker->service->config.dump_enabled)
        return;
    samples_add_prefix(worker, key, total, worker->sampler.period);
    hot_sampler_take(&worker->sampler, total == PREFIX_writes ? HOT_WRITE : HOT_READ, key,
                     worker->now_ms);
}

NEVER_INLINE void cache_track_read(struct service_worker *worker, const struct store_key *key,
                                   const struct item *item, enum store_miss miss)
{
    struct key_sample sample = {.hash = key->hash,
                                .use = miss == STORE_MISS_ABSENT ? KEY_MISSED : KEY_DEAD};

    if (item != NULL)
        sample = (struct key_sample){key->hash, item_expiry_ms(worker->store, item),
                                     key->length + item_value_length(item) + ITEM_OVERHEAD_BYTES,
                                     KEY_HIT};
    samples_add_key(worker, sample);
}

/* `result` describes the key's new item, if the command wrote one. */
static ALWAYS_INLINE void sample_change(struct service_worker *worker, const struct store_key *key,
                                        const struct store_result *result, bool deletes)
{
    worker->samples.changes++;
    if (unlikely(hot_sampler_count(&worker->sampler)))
        cache_take_sample(worker, key, PREFIX_writes);
    if (likely(!samples_include(&worker->samples, key)) || (result->status != STORE_OK && !deletes))
        return;
    samples_add_key(worker,
                    (struct key_sample){key->hash, result->expiry_ms,
                                        key->length + result->value_length + ITEM_OVERHEAD_BYTES,
                                        deletes ? KEY_DELETED : KEY_WRITTEN});
}

NEVER_INLINE void cache_report_read(struct request_context *context, const struct store_key *key,
                                    const struct item *item)
{
    struct service *service = context->worker->service;

    if (service_detail_enabled(service))
        detail_record(service->detail, key, item != NULL ? DETAIL_HIT : DETAIL_MISS);
    if (events_wanted(context->worker, WATCH_FETCHERS))
        events_fetch(context->session, key, item);
}

void cache_count_miss(struct service_worker *worker, const struct store_key *key,
                      enum store_miss miss)
{
    COUNT(worker, get_misses);
    if (miss == STORE_MISS_EXPIRED)
        COUNT(worker, get_expired);
    else if (miss == STORE_MISS_FLUSHED)
        COUNT(worker, get_flushed);
    cache_sample_read(worker, key, NULL, miss);
}

void cache_count_touch(struct request_context *context, const struct store_key *key,
                       const struct item *item)
{
    struct service_worker *worker = context->worker;

    if (item != NULL)
        COUNT_CLASS(worker, item_class_id(worker->store, item), touch_hits);
    else
        COUNT(worker, touch_misses);
    cache_sample_read(worker, key, item, STORE_MISS_ABSENT);
    if (events_wanted(worker, WATCH_FETCHERS))
        events_fetch(context->session, key, item);
}

static const struct item *conclude_touch(struct request_context *context,
                                         const struct store_key *key, const struct item *item)
{
    cache_count_touch(context, key, item);
    if (item != NULL)
        store_mark_read(context->worker->store, item);
    return item;
}

const struct item *cache_touch(struct request_context *context, const struct store_key *key,
                               uint64_t expiry_ms)
{
    enum store_miss miss;

    return conclude_touch(context, key, store_touch(context->worker->store, key, expiry_ms, &miss));
}

const struct item *cache_get_and_touch(struct request_context *context, const struct store_key *key,
                                       uint64_t expiry_ms)
{
    struct service_worker *worker = context->worker;
    const struct item *item = NULL;
    enum store_miss miss;

    /* The value first, since the new expiry may be in the past. */
    if (worker->flash_reader != NULL)
        fetch_item(context, key, store_find(worker->store, key, &miss), &miss);
    if (!context->session->suspended)
        item = fetch_item(context, key, store_touch(worker->store, key, expiry_ms, &miss), &miss);
    return context->session->suspended ? NULL : conclude_touch(context, key, item);
}

/* Whether a change that found its value on flash can be tried again now. */
static bool is_back_in_memory(struct request_context *context, const struct store_key *key,
                              struct store_result *result)
{
    if (likely(result->status != STORE_OFFLOADED))
        return false;
    result->status = fetch_into_memory(context, key);
    return result->status == STORE_OK;
}

struct store_result cache_refuse(struct request_context *context, const struct store_write *write,
                                 enum store_status status)
{
    struct service_worker *worker = context->worker;
    struct store_result result = {.status = status};

    if (events_wanted(worker, WATCH_MUTATIONS))
        events_store(context->session, write, &result);
    if (status == STORE_TOO_LARGE)
        COUNT(worker, store_too_large);
    else
        COUNT(worker, store_no_memory);
    /* The client has a newer value than ours, so ours must not be served again. */
    if (write->mode == STORE_SET && !write->cas.compare)
        store_delete(worker->store, &(struct store_delete){.key = write->key});
    return result;
}

static void count_comparison(struct service_worker *worker, const struct store_result *result)
{
    if (result->status == STORE_OK)
        COUNT_CLASS(worker, result->class_id, cas_hits);
    else if (result->status == STORE_EXISTS)
        COUNT_CLASS(worker, result->class_id, cas_badval);
    else if (result->status == STORE_NOT_FOUND)
        COUNT(worker, cas_misses);
}

/* For a write that did not succeed at once. */
static NEVER_INLINE struct store_result settle_write(struct request_context *context,
                                                     const struct store_write *write,
                                                     const char *value, struct store_result result)
{
    /* Only appending and prepending need the old value, and they never have a draft. */
    while (is_back_in_memory(context, &write->key, &result))
        result = store_write(context->worker->store, write, value);
    /* The part fitted, so it is the joined value that does not. */
    if (result.status == STORE_TOO_LARGE)
        result.status = STORE_NOT_STORED;
    return result.status == STORE_NO_MEMORY ? cache_refuse(context, write, result.status) : result;
}

static NEVER_INLINE void report_write(struct request_context *context,
                                      const struct store_write *write, struct store_result result)
{
    struct service *service = context->worker->service;

    if (service_detail_enabled(service))
        detail_record(service->detail, &write->key, DETAIL_SET);
    if (events_wanted(context->worker, WATCH_MUTATIONS))
        events_store(context->session, write, &result);
}

struct store_result cache_write(struct request_context *context, const struct store_write *write,
                                const char *value, struct store_draft *draft)
{
    struct service_worker *worker = context->worker;

    if (events_wanted(worker, WATCH_FETCHERS))
        events_before_change(context->session, &write->key);

    struct store_result result = unlikely(draft != NULL)
                                     ? store_draft_commit(worker->store, write, draft)
                                     : store_write(worker->store, write, value);

    if (unlikely(result.status != STORE_OK)) {
        result = settle_write(context, write, value, result);
        if (result.status == STORE_OFFLOADED || result.status == STORE_NO_MEMORY)
            return result;
    }
    COUNT_CLASS(worker, result.class_id, cmd_set);
    if (unlikely(write->cas.compare) && (write->mode == STORE_SET || write->mode == STORE_REPLACE))
        count_comparison(worker, &result);
    sample_change(worker, &write->key, &result, false);
    if (unlikely(service_observers(worker->service) != 0))
        report_write(context, write, result);
    return result;
}

struct store_result cache_count(struct request_context *context, const struct store_count *count)
{
    struct service_worker *worker = context->worker;
    struct store_result result;

    if (events_wanted(worker, WATCH_FETCHERS))
        events_before_change(context->session, &count->key);
    do {
        result = store_count(worker->store, count);
    } while (is_back_in_memory(context, &count->key, &result));
    if (result.status == STORE_OFFLOADED)
        return result;

    struct command_counters *class = &worker->classes[result.class_id];
    struct worker_counters *counters = &worker->counters;

    if (result.status == STORE_OK && !result.created)
        counter_increment(count->decrement ? &class->decr_hits : &class->incr_hits);
    else if (result.status == STORE_NOT_FOUND)
        counter_increment(count->decrement ? &counters->decr_misses : &counters->incr_misses);
    sample_change(worker, &count->key, &result, false);
    return result;
}

struct store_result cache_delete(struct request_context *context,
                                 const struct store_delete *request, const char *command)
{
    struct service_worker *worker = context->worker;
    struct store_result result;
    uint32_t value_length = 0;

    if (events_wanted(worker, WATCH_FETCHERS | WATCH_DELETIONS))
        value_length = events_before_change(context->session, &request->key);
    do {
        result = store_delete(worker->store, request);
    } while (is_back_in_memory(context, &request->key, &result));
    if (result.status == STORE_OFFLOADED)
        return result;
    if (result.status != STORE_OK)
        COUNT(worker, delete_misses);
    else if (!request->invalidate)
        COUNT_CLASS(worker, result.class_id, delete_hits);
    sample_change(worker, &request->key, &result, true);
    if (unlikely(service_detail_enabled(worker->service)))
        detail_record(worker->service->detail, &request->key, DETAIL_DELETE);
    if (events_wanted(worker, WATCH_DELETIONS) && result.status == STORE_OK &&
        !request->invalidate && !request->empty)
        events_delete(context->session, &request->key, command, result.class_id, value_length);
    return result;
}

bool cache_flush(struct service_worker *worker, int64_t exptime)
{
    COUNT(worker, cmd_flush);
    if (!worker->service->config.flush_enabled)
        return false;

    uint64_t at_ms = exptime > 0 ? cache_expiry_ms(worker, exptime) : STORE_EXPIRED;
    store_flush(worker->store, at_ms);
    worker->service->flush_uptime_s =
        (MAXIMUM(at_ms, worker->now_ms) - worker->service->started_ms) / 1000;
    return true;
}
