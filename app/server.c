/* Start-up and shutdown: the order in which the parts are made, and taken apart. */
#include "server.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

#include "base/log.h"
#include "flash_thread.h"
#include "listeners.h"
#include "maintenance.h"
#include "metrics/metrics.h"
#include "reports.h"
#include "restart/restart.h"
#include "sandbox.h"
#include "store/stats.h"
#include "warm_copy.h"
#include "warm_restart.h"
#include "worker.h"

void server_request_stop(struct server *server)
{
    /* Stored before the wake-up, so the maintenance thread sees it when its wait ends. */
    atomic_store(&server->stopping, true);
    if (server->options->restart_path == NULL)
        atomic_compare_exchange_strong(&server->phase, &(enum server_phase){SERVER_SERVING},
                                       SERVER_CLOSED);
    maintenance_wake(server);
}

void server_wake_workers(void *server)
{
    socket_transport_interrupt(((struct server *)server)->sockets);
}

void server_release_workers(struct server *server)
{
    for (unsigned i = 0; i < STORE_WORKERS_MAX && server->workers[i] != NULL; i++)
        worker_release(server->workers[i]);
}

void server_post_task(struct server *server, struct task *task)
{
    task_post(&server->tasks, task);
    server_wake_workers(server);
    while (!task_is_taken(&server->tasks, server->options->store.worker_count))
        maintenance_run_round(server, 1);
}

void server_close(struct server *server)
{
    server->phase = SERVER_CLOSED;
    server_wake_workers(server);
    while (server->closed_workers < server->options->store.worker_count)
        maintenance_run_round(server, 1);
}

void server_dismiss_workers(struct server *server)
{
    server->phase = SERVER_ENDED;
    if (server->sockets != NULL)
        server_wake_workers(server);
    for (unsigned i = 0; i < STORE_WORKERS_MAX && server->workers[i] != NULL; i++) {
        worker_destroy(server->workers[i]);
        server->workers[i] = NULL;
    }
}

static void shutdown_command(void *server, bool graceful)
{
    (void)graceful; /* every stop is graceful */
    server_request_stop(server);
}

/* In memcached's words exactly, because sizing tools read them. */
static void print_slab_classes(struct store *store)
{
    for (unsigned id = 1; id <= store_class_count(store); id++) {
        struct store_slab_stats class = store_slab_stats(store, id);

        fprintf(stderr, "slab class %3u: chunk size %9" PRIu64 " perslab %7" PRIu64 "\n", id,
                class.chunk_size, class.chunks_per_page);
    }
}

static bool open_store(struct server *server, struct failure *failure)
{
    struct store_config config = server->options->store;

    config.maintenance_shares_cpu = config.worker_count >= server->cores.count;
    config.worker_count += options_use_flash(server->options);
    config.wake_maintenance = maintenance_wake;
    config.context = server;
    if (getrandom(&config.hash_seed, sizeof(config.hash_seed), 0) < 0)
        return fail(failure, "cannot seed the hash: %s; allow getrandom(2)", strerror(errno));
    server->store = store_create(&config, instant_ms(clock_now()), failure);
    if (server->store == NULL)
        return false;
    if (log_verbosity() >= LOG_TRACE)
        print_slab_classes(server->store);

    struct failure advice;

    if (!store_is_economical(server->store, &advice))
        log_line(LOG_ALWAYS, "%s", advice.message);
    return true;
}

static bool open_tls(struct server *server, struct failure *failure)
{
    if (!server->options->use_tls)
        return true;
    server->tls = tls_context_create(&server->options->tls, instant_ms(clock_now()), failure);
    return server->tls != NULL;
}

static bool open_service(struct server *server, struct failure *failure)
{
    struct service_config config = server->options->service;

    config.flash = server->flash;
    config.tls = server->tls;
    config.process_id = getpid();
    config.hooks.report = reports_write;
    config.hooks.shutdown = shutdown_command;
    config.hooks.context = server;
    server->service = service_create(&config, server->store, clock_now());
    return server->service != NULL || fail(failure, "out of memory; lower -m or -t");
}

static bool open_nic(struct server *server, struct failure *failure)
{
    struct nic_config config = server->options->nic;

    if (config.device == NULL)
        return true;
    config.drops_privileges = server->process.changes_user;
    server->nic = nic_open(&config, failure);
    return server->nic != NULL;
}

static bool open_metrics(struct server *server, struct failure *failure)
{
    const struct listen_address *address = &server->options->metrics;
    struct failure cause;

    if (address->text == NULL)
        return true;
    server->metrics =
        metrics_open(address->host, address->port, server->options->store.worker_count, &cause);
    return server->metrics != NULL ||
           fail(failure, "cannot listen on %s: %s; give --metrics a free port on this host",
                address->text, cause.message);
}

static bool start_metrics(struct server *server, struct failure *failure)
{
    cpu_set_t cpus = core_list_for_maintenance(&server->cores, server->options->store.worker_count);
    struct metrics_sources sources = {
        .store = server->store,
        .service = server->service,
        .flash = server->flash,
        .tls = server->tls,
        .sockets = server->sockets,
        .nic = server->nic,
        .stopping = &server->stopping,
        .warm = server_warm_stats(server),
    };

    return metrics_start(server->metrics, &sources, cpus, failure);
}

static bool create_workers(struct server *server, struct failure *failure)
{
    for (unsigned i = 0; i < server->options->store.worker_count; i++) {
        server->workers[i] = worker_create(server, i, failure);
        if (server->workers[i] == NULL)
            return false;
    }
    return true;
}

static bool enter_sandbox(const struct server *server, struct failure *failure)
{
    struct sandbox_needs needs = {.devices = server->nic != NULL,
                                  .connections = server->takeover != NULL};

    return !server->options->drop_privileges || sandbox_enter(needs, failure);
}

/* No request is read before privileges are dropped, and the Unix socket belongs to the new user. */
static bool start(struct server *server, struct failure *failure)
{
    return core_list_resolve(&server->cores, failure) && maintenance_open(server, failure) &&
           open_tls(server, failure) && warm_copy_open(server, failure) &&
           open_store(server, failure) && flash_thread_open(server, failure) &&
           open_service(server, failure) && listeners_open_network(server, failure) &&
           open_metrics(server, failure) && open_nic(server, failure) &&
           create_workers(server, failure) && process_confine(&server->process, failure) &&
           listeners_open_unix(server, failure) && start_metrics(server, failure) &&
           flash_thread_start(server, failure) && warm_restart_begin_load(server, failure) &&
           warm_copy_start(server, failure) && enter_sandbox(server, failure);
}

static void serve(struct server *server)
{
    struct failure failure;

    maintenance_settle(server);
    server->phase = SERVER_SERVING;
    server_release_workers(server);
    metrics_announce_ready(server->metrics);
    listeners_announce(server);
    process_announce_ready(&server->process);
    warm_restart_finish_load(server);

    /* Filters add up, so a second one takes away what only the copy needed. */
    if (warm_copy_run(server) && !enter_sandbox(server, &failure))
        log_line(LOG_ALWAYS, "%s", failure.message);
    while (!server->stopping)
        maintenance_run_round(server, UINT32_MAX);
    process_announce_stopping();
}

/* Undoes as much of `start` as was done. */
static void stop(struct server *server)
{
    atomic_store(&server->stopping, true);
    server_dismiss_workers(server);
    warm_copy_close(server);
    metrics_close(server->metrics);
    flash_thread_stop(server);
    if (server->nic != NULL)
        nic_close(server->nic);
    socket_transport_destroy(server->sockets);
    if (server->service != NULL)
        service_destroy(server->service);
    tls_context_destroy(server->tls);
    if (server->restart != NULL)
        restart_close(server->restart);
    flash_close(server->flash);
    if (server->store != NULL)
        store_destroy(server->store);
    maintenance_close(server);
}

bool server_run(const struct options *options, struct failure *failure)
{
    struct server server = {
        .options = options,
        .cores = options->cores,
        .signals = -1,
        .maintenance_wakeup = -1,
    };

    if (!process_begin(&server.process, options, failure))
        return false;

    bool started = start(&server, failure);

    if (started)
        serve(&server);

    bool succeeded = started && warm_restart_save(&server, failure);

    stop(&server);
    process_end(&server.process);
    return succeeded;
}
