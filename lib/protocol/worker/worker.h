/* The inside of the service and of its workers. */
#pragma once

#include <pthread.h>
#include <stdalign.h>

#include "base/counter.h"
#include "base/list.h"
#include "protocol/burst.h"
#include "protocol/counters.h"
#include "protocol/service.h"
#include "protocol/worker/hot_keys.h"
#include "protocol/worker/samples.h"
#include "protocol/worker/watchers.h"
#include "store/commands.h"

#define COUNTER_FIELD(name, kind, help) struct counter name;

struct worker_counters {
    SERVICE_COUNTERS(COUNTER_FIELD)
};

struct command_counters {
    struct counter hits[ITEM_QUEUE_COUNT];
    SERVICE_CLASS_COUNTERS(COUNTER_FIELD)
};

struct service_worker {
    alignas(CACHE_LINE_BYTES) struct service *service;
    struct store_worker *store;
    struct flash_reader *flash_reader; /* NULL without a flash tier */
    struct instant now;
    uint64_t now_ms;
    unsigned requests_per_event;
    bool cas_enabled;
    bool tracing; /* -vv */

    struct session *datagram_session; /* serves each datagram in turn */
    char *datagram_overflow;          /* a reply beyond its first datagram; made on first use */

    uint64_t shared_heap_bytes; /* read_buf_bytes, as last added to the service's sum */
    struct worker_counters counters;
    struct command_counters classes[STORE_CLASSES_MAX + 1];

    struct hot_sampler sampler;
    struct sample_batch samples;

    /* For input that the transport's burst did not reach. */
    struct burst burst;

    struct secure_buffers *secure_buffers; /* NULL without TLS */

    /* Only the worker changes the list. The lock lets `stats conns` read it from another thread. */
    pthread_mutex_t sessions_lock;
    struct list sessions;
};

struct service {
    struct service_config config;
    struct store *store;
    struct service_worker *workers;
    unsigned worker_count;
    uint64_t started_ms;
    struct detail *detail;
    struct stats_baseline *baseline;
    atomic_uint observers; /* the streams being watched, and OBSERVER_DETAIL */

    /* Apart from the fields above, which every request may read. */
    alignas(CACHE_LINE_BYTES) atomic_uint connection_count;
    atomic_uint probation_count;
    atomic_uint next_connection_number;
    _Atomic uint64_t heap_bytes;
    _Atomic uint64_t flush_uptime_s; /* when the latest flush_all took effect, or will */

    alignas(CACHE_LINE_BYTES) struct survey survey;
    struct watchers watchers;
};

/* `stats detail`. It shares a word with the watchers' streams, so that a hit tests both at once. */
#define OBSERVER_DETAIL (WATCH_ALL + 1)

static inline unsigned service_observers(const struct service *service)
{
    return relaxed_load(&service->observers);
}

#define COUNT(worker, name) counter_increment(&(worker)->counters.name)

/* heap.c: what all connections hold, to within 64 KiB for each other worker. */
uint64_t worker_all_heap_bytes(const struct service_worker *worker);
