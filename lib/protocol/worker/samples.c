#include "protocol/worker/samples.h"

#include "protocol/worker/worker.h"
#include "store/census.h"
#include "store/observer.h"
#include "store/offload.h"

/* A census that had to sample is too costly to repeat for every question. */
#define CENSUS_LIFE_MS 5000

#define SHAPE_LIFE_MS 1000

/* Every eviction is counted at first. The period doubles after each batch, up to the limit. */
#define EVICTION_BATCH_SAMPLES 1024
#define EVICTION_PERIOD_MAX 128

static struct cache_shape shape_of(struct store *store)
{
    struct store_tuning tuning = store_tuning(store);

    return (struct cache_shape){
        .memory_bytes = tuning.memory_bytes,
        .weighs_size = !tuning.lru_classic && store_config(store)->goal == STORE_GOAL_MISSES,
        .weighs_history = tuning.lru_segmented,
    };
}

bool survey_init(struct service *service)
{
    struct survey *survey = &service->survey;

    pthread_mutex_init(&survey->lock, NULL);
    survey->eviction_period = 1;
    if (service->config.flash != NULL)
        return true;
    survey->curve = miss_curve_create(shape_of(service->store));
    for (unsigned i = 0; survey->curve != NULL && i < service->worker_count; i++)
        service->workers[i].samples.threshold = miss_curve_threshold(survey->curve);
    return survey->curve != NULL;
}

void survey_release(struct service *service)
{
    miss_curve_destroy(service->survey.curve);
}

static struct traffic take_traffic(struct service_worker *worker)
{
    const struct worker_counters *counters = &worker->counters;
    struct traffic before = worker->samples.handed_in;
    struct traffic now = {
        .requests = counter_read(&worker->sampler.requests),
        .reads = counter_read(&worker->sampler.requests) - worker->samples.changes,
        .misses = counter_read(&counters->get_misses) + counter_read(&counters->touch_misses),
        .bytes = counter_read(&counters->bytes_read) + counter_read(&counters->bytes_written),
    };

    worker->samples.handed_in = now;
    return (struct traffic){now.requests - before.requests, now.reads - before.reads,
                            now.misses - before.misses, now.bytes - before.bytes};
}

static void hand_in_keys(struct service_worker *worker, struct survey *survey)
{
    struct sample_batch *batch = &worker->samples;
    struct store *store = worker->service->store;

    if (survey->flush_count != store_flush_count(store)) {
        survey->flush_count = store_flush_count(store);
        miss_curve_flush(survey->curve);
    }
    if (worker->now_ms >= survey->shaped_ms + SHAPE_LIFE_MS) {
        survey->shaped_ms = worker->now_ms;
        miss_curve_reshape(survey->curve, shape_of(store));
    }
    miss_curve_add(survey->curve, batch->keys, batch->key_count, take_traffic(worker),
                   worker->now_ms);
    batch->threshold = miss_curve_threshold(survey->curve);
    batch->key_count = 0;
}

NEVER_INLINE void samples_hand_in(struct service_worker *worker)
{
    struct survey *survey = &worker->service->survey;
    struct sample_batch *batch = &worker->samples;

    if (pthread_mutex_trylock(&survey->lock) != 0)
        return;
    if (survey->curve != NULL)
        hand_in_keys(worker, survey);
    for (uint32_t i = 0; i < batch->prefix_count; i++) {
        const struct prefix_sample *sample = &batch->prefixes[i];

        prefixes_count(&survey->prefixes, &sample->name, sample->total, sample->weight);
    }
    batch->prefix_count = 0;
    pthread_mutex_unlock(&survey->lock);
}

/* A batch fills only in a very long burst. If it cannot be handed in then, samples are lost. */

NEVER_INLINE void samples_add_key(struct service_worker *worker, struct key_sample sample)
{
    struct sample_batch *batch = &worker->samples;

    if (batch->key_count == BATCH_KEY_SAMPLES)
        samples_hand_in(worker);
    if (batch->key_count < BATCH_KEY_SAMPLES)
        batch->keys[batch->key_count++] = sample;
}

void samples_add_prefix(struct service_worker *worker, const struct store_key *key,
                        enum prefix_stat total, uint32_t weight)
{
    struct sample_batch *batch = &worker->samples;
    char delimiter = worker->service->config.prefix_delimiter;

    if (batch->prefix_count == BATCH_PREFIX_SAMPLES)
        samples_hand_in(worker);
    if (batch->prefix_count < BATCH_PREFIX_SAMPLES)
        batch->prefixes[batch->prefix_count++] =
            (struct prefix_sample){prefix_of(key->bytes, key->length, delimiter), total, weight};
}

static struct prefix_name prefix_of_item(const struct service *service, const struct item *item)
{
    struct item_piece key = item_key(item);

    return prefix_of(key.bytes, key.length, service->config.prefix_delimiter);
}

static NEVER_INLINE void sample_eviction(struct service *service, const struct item *item,
                                         uint32_t period)
{
    struct survey *survey = &service->survey;

    if (pthread_mutex_trylock(&survey->lock) != 0)
        return;

    struct prefix_name name = prefix_of_item(service, item);

    prefixes_count(&survey->prefixes, &name, PREFIX_evictions, period);
    if (++survey->eviction_samples % EVICTION_BATCH_SAMPLES == 0 && period < EVICTION_PERIOD_MAX)
        survey->eviction_period = 2 * period;
    pthread_mutex_unlock(&survey->lock);
}

void samples_note_eviction(struct service *service, const struct item *item)
{
    uint32_t period = relaxed_load(&service->survey.eviction_period);
    uint64_t chance = (item_revision(item) + (uintptr_t)item) * UINT64_C(0x9e3779b97f4a7c15);

    if (unlikely((chance >> 40 & (period - 1)) == 0))
        sample_eviction(service, item, period);
}

struct miss_ratios service_miss_ratios(struct service *service, uint64_t now_ms)
{
    struct survey *survey = &service->survey;

    if (survey->curve == NULL)
        return (struct miss_ratios){0};
    pthread_mutex_lock(&survey->lock);

    struct miss_ratios ratios = miss_curve_predict(survey->curve, now_ms);

    pthread_mutex_unlock(&survey->lock);
    return ratios;
}

struct census_taker {
    const struct service *service;
    struct prefix_census *census;
};

static void count_item(void *context, const struct item *item, double weight)
{
    const struct census_taker *taker = context;
    struct prefix_name name = prefix_of_item(taker->service, item);

    prefix_census_add(taker->census, &name, weight, weight * item_total_bytes(item));
}

/* The store is read outside the lock, so that no sample is lost meanwhile. */
static bool take_census(struct service *service, uint64_t now_ms)
{
    struct survey *survey = &service->survey;
    struct census_taker taker = {service, prefix_census_create()};

    if (taker.census == NULL)
        return false;

    bool exact = store_census(service->store, now_ms, count_item, &taker);

    pthread_mutex_lock(&survey->lock);
    prefixes_adopt_census(&survey->prefixes, taker.census);
    survey->census_due_ms = exact ? 0 : now_ms + CENSUS_LIFE_MS;
    pthread_mutex_unlock(&survey->lock);
    return true;
}

bool service_prefixes(struct service *service, uint64_t now_ms, struct prefix_list *list)
{
    struct survey *survey = &service->survey;

    if (!service->config.dump_enabled ||
        (now_ms >= survey->census_due_ms && !take_census(service, now_ms)))
        return false;
    pthread_mutex_lock(&survey->lock);
    *list = survey->prefixes.list;
    pthread_mutex_unlock(&survey->lock);
    prefix_list_sort(list);
    return true;
}
