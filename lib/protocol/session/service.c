#include "protocol/service.h"

#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/require.h"
#include "flash/reader.h"
#include "protocol/admin/stats.h"
#include "protocol/request/events.h"
#include "protocol/request/fetch.h"
#include "protocol/session/lifetime.h"
#include "protocol/session/secure.h"
#include "protocol/worker/detail.h"
#include "protocol/worker/worker.h"

struct service_config service_config_default(void)
{
    return (struct service_config){
        .connections_max = 1024,
        .requests_per_event = 256,
        .udp_reply_bytes_max = 2 * MIB,
        .cas_enabled = true,
        .flush_enabled = true,
        .dump_enabled = true,
        .watch_enabled = true,
        .watcher_bytes = 256 * KIB,
        .prefix_delimiter = ':',
    };
}

static uint64_t choose_transfer_bytes(uint64_t bytes, struct store *store)
{
    if (bytes == 0)
        bytes = MINIMUM(MAXIMUM(store_tuning(store).memory_bytes / 12, 16 * MIB), 512 * MIB);
    /* The largest item, in a buffer that grows by halves, must not make the heap scarce. */
    return MAXIMUM(bytes, 4 * (uint64_t)store_config(store)->item_bytes_max);
}

static void *allocate_lines(size_t bytes)
{
    void *memory = aligned_alloc(CACHE_LINE_BYTES, bytes);

    return memory == NULL ? NULL : memset(memory, 0, bytes);
}

static bool add_worker(struct service *service)
{
    struct service_worker *worker = &service->workers[service->worker_count];

    worker->service = service;
    worker->requests_per_event = service->config.requests_per_event;
    worker->cas_enabled = service->config.cas_enabled;
    worker->datagram_session = session_create(worker);
    if (worker->datagram_session == NULL)
        return false;
    pthread_mutex_init(&worker->sessions_lock, NULL);
    list_init(&worker->sessions);
    hot_sampler_init(&worker->sampler, service->worker_count);
    service->worker_count++;
    if (service->config.tls == NULL)
        return true;
    worker->secure_buffers = malloc(sizeof(*worker->secure_buffers));
    return worker->secure_buffers != NULL;
}

struct service *service_create(const struct service_config *config, struct store *store,
                               struct instant now)
{
    unsigned worker_count = store_config(store)->worker_count - (config->flash != NULL);
    struct service *service = allocate_lines(sizeof(*service));

    if (service == NULL)
        return NULL;
    service->config = *config;
    service->config.transfer_bytes_max = choose_transfer_bytes(config->transfer_bytes_max, store);
    service->store = store;
    service->started_ms = instant_ms(now);
    service_enable_detail(service, config->detail_enabled);
    watchers_init(&service->watchers, config->watcher_bytes, events_switch);
    service->detail = detail_create(config->prefix_delimiter);
    service->baseline = stats_baseline_create();
    service->workers = allocate_lines(worker_count * sizeof(*service->workers));

    bool made = service->detail != NULL && service->baseline != NULL && service->workers != NULL;
    while (made && service->worker_count < worker_count)
        made = add_worker(service);
    if (!made || !survey_init(service)) {
        service_destroy(service);
        return NULL;
    }
    store_report_evictions(store, events_eviction, service);
    return service;
}

void service_destroy(struct service *service)
{
    for (unsigned i = 0; i < service->worker_count; i++) {
        struct service_worker *worker = &service->workers[i];

        REQUIRE(list_is_empty(&worker->sessions));
        pthread_mutex_destroy(&worker->sessions_lock);
        free(worker->datagram_session);
        free(worker->datagram_overflow);
        free(worker->secure_buffers);
    }
    store_report_evictions(service->store, NULL, NULL);
    survey_release(service);
    stats_baseline_destroy(service->baseline);
    watchers_destroy(&service->watchers);
    detail_destroy(service->detail);
    free(service->workers);
    free(service);
}

const struct service_config *service_config(const struct service *service)
{
    return &service->config;
}

bool service_detail_enabled(const struct service *service)
{
    return service_observers(service) & OBSERVER_DETAIL;
}

void service_enable_detail(struct service *service, bool enabled)
{
    if (enabled)
        atomic_fetch_or(&service->observers, OBSERVER_DETAIL);
    else
        atomic_fetch_and(&service->observers, ~(unsigned)OBSERVER_DETAIL);
}

struct service_worker *service_worker_attach(struct service *service, unsigned index)
{
    REQUIRE(index < service->worker_count);
    service->workers[index].store = store_worker_attach(service->store, index);
    return &service->workers[index];
}

bool service_worker_open_flash(struct service_worker *worker, int wakeup_fd)
{
    worker->flash_reader = flash_reader_create(worker->service->config.flash, wakeup_fd);
    return worker->flash_reader != NULL;
}

void service_worker_detach(struct service_worker *worker)
{
    flash_reader_destroy(worker->flash_reader);
    worker->flash_reader = NULL;
    store_worker_detach(worker->store);
    worker->store = NULL;
}

static void begin_round(struct service_worker *worker, struct instant now)
{
    if (worker->now_ms != instant_ms(now) && samples_are_waiting(&worker->samples))
        samples_hand_in(worker);
    worker->now = now;
    worker->now_ms = instant_ms(now);
    worker->tracing = log_verbosity() >= LOG_TRACE;
    if (unlikely(worker->now_ms >= worker->sampler.slow_down_until_ms))
        hot_sampler_speed_up(&worker->sampler, worker->now_ms);
}

void service_worker_wake(struct service_worker *worker, struct instant now)
{
    begin_round(worker, now);
    store_worker_wake(worker->store, worker->now_ms);
}

void service_worker_sleep(struct service_worker *worker)
{
    if (samples_are_waiting(&worker->samples))
        samples_hand_in(worker);
    store_worker_sleep(worker->store);
}

static void resume_fetched(struct service_worker *worker)
{
    for (struct session *session; (session = fetch_next_resumed(worker)) != NULL;)
        session_schedule(session);
}

void service_worker_tick(struct service_worker *worker, struct instant now)
{
    begin_round(worker, now);
    store_worker_tick(worker->store, worker->now_ms);
    if (worker->flash_reader != NULL)
        resume_fetched(worker);
}
