/*
 * The memcached service: what all connections share, and each worker's part of it.
 *
 * Concurrency. A `struct service_worker`, and every session under it, belongs to the thread that
 * attached it. Functions that take the `struct service` may be called from any thread.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "base/clock.h"
#include "base/report.h"
#include "protocol/credentials.h"
#include "store/store.h"
#include "tls/context.h"

/* What `version` answers: the memcached release whose behaviour we match. */
#define SERVICE_MEMCACHED_VERSION "1.6.45"

struct flash;
struct service;
struct service_worker;

enum service_protocol {
    SERVICE_PROTOCOL_AUTO,
    SERVICE_PROTOCOL_TEXT,
    SERVICE_PROTOCOL_BINARY,
};

/* The parts of `stats` that only the program around the service knows. */
enum service_report {
    SERVICE_REPORT_PROCESS,   /* `stats`: rusage_user, rusage_system, reserved_fds */
    SERVICE_REPORT_SETTINGS,  /* `stats settings`, whole */
    SERVICE_REPORT_LISTENERS, /* `stats conns`: ID:addr and ID:state for each listener */
    SERVICE_REPORT_NET,       /* `stats net`, whole */
    SERVICE_REPORT_WORKERS,   /* `stats workers`: NUMBER:busy_seconds for each worker */
};

/* Called on a worker's thread. Each may be NULL. */
struct service_hooks {
    void (*report)(void *context, enum service_report part, struct report *report);
    void (*shutdown)(void *context, bool graceful);
    void *context;
};

struct service_config {
    unsigned connections_max;    /* -c */
    unsigned requests_per_event; /* -R */
    unsigned idle_timeout_s;     /* 0: never */
    uint64_t transfer_bytes_max; /* heap for unfinished uploads and replies, over all connections */
    uint32_t udp_reply_bytes_max;
    uint32_t watcher_bytes;         /* events that may wait for each watcher */
    bool cas_enabled;               /* false with -C */
    bool flush_enabled;             /* false with -F */
    bool dump_enabled;              /* false with -X */
    bool watch_enabled;             /* false with -W */
    bool version_is_public;         /* -S */
    bool shutdown_enabled;          /* -A */
    bool detail_enabled;            /* -D */
    char prefix_delimiter;          /* -D */
    struct credentials credentials; /* -Y; not copied */
    struct flash *flash;            /* may be NULL; it takes the store's last worker for itself */
    struct tls_context *tls;        /* NULL without -Z */
    int process_id;
    struct service_hooks hooks;
};

struct service_config service_config_default(void);

/* One service worker for each of the store's but the flash tier's. NULL when memory is short. */
struct service *service_create(const struct service_config *config, struct store *store,
                               struct instant now);
void service_destroy(struct service *service);

/* With the choices that it has made: a transfer_bytes_max of 0 follows from the store's size. */
const struct service_config *service_config(const struct service *service);

/* Whether `stats detail` is collecting now. */
bool service_detail_enabled(const struct service *service);
void service_enable_detail(struct service *service, bool enabled);

/* These four also do the same for the store's worker: see store/store.h. */
struct service_worker *service_worker_attach(struct service *service, unsigned index);
void service_worker_detach(struct service_worker *worker);
void service_worker_wake(struct service_worker *worker, struct instant now);
void service_worker_sleep(struct service_worker *worker);

/*
 * With a flash tier, before serving. `wakeup_fd` is an eventfd that ends the worker's waits; tick
 * after each time that it is cleared. False when memory is short.
 */
bool service_worker_open_flash(struct service_worker *worker, int wakeup_fd);

/* Once a loop, between bursts, while awake. */
void service_worker_tick(struct service_worker *worker, struct instant now);

/* Counts a connection's buffer, which has just changed size, against transfer_bytes_max. */
void service_worker_account_heap(struct service_worker *worker, size_t old_bytes, size_t new_bytes);

/* Past half of that limit. A transport then takes in, and holds back, as little as it can. */
bool service_worker_heap_is_scarce(const struct service_worker *worker);
