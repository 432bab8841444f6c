/* One worker's poll: receive a burst, run the stack, serve its events, send the replies. */
#include <stdlib.h>

#include <rte_errno.h>
#include <rte_lcore.h>

#include "base/log.h"
#include "transport/nic.h"
#include "transport/nic/epoch.h"
#include "transport/nic/idle.h"
#include "transport/nic/queue.h"
#include "transport/nic/serve.h"
#include "transport/nic/shared.h"

#define BACKLOG_RETRY_US 20

struct nic_worker {
    struct nic *nic;
    uint64_t epoch;
    uint64_t deadline_us; /* of the stack and the backlog */
    uint64_t busy_at_us;
    struct idle idle;
    struct nic_queue queue;
    struct dispatcher dispatcher;
};

/* Stops or resumes using the device. */
static void follow_epoch(struct nic_worker *worker)
{
    worker->epoch = epoch_acknowledge(worker->nic, worker->queue.slot);
    worker->queue.running = epoch_is_running(worker->epoch);
    net_stack_set_mac(worker->dispatcher.stack, port_mac(&worker->nic->port).addr_bytes);
    idle_init(&worker->idle, &worker->queue);
}

struct nic_worker *nic_worker_create(struct nic *nic, unsigned index,
                                     struct service_worker *service, struct failure *failure)
{
    struct nic_worker *worker = calloc(1, sizeof(*worker));

    if (worker == NULL) {
        fail(failure, "no memory for worker %u; lower -t or -m", index);
        return NULL;
    }
    /* This gives the thread a cache of buffers. Past DPDK's limit of lcores it works without. */
    if (rte_thread_register() != 0)
        log_line(LOG_ALWAYS, "worker %u has no cache of packet buffers: %s", index,
                 rte_strerror(rte_errno));
    worker->nic = nic;
    queue_init(&worker->queue, nic, index);

    struct dispatcher *dispatcher = &worker->dispatcher;

    dispatcher->nic = nic;
    dispatcher->service = service;
    dispatcher->protocol = nic->config.protocol;
    list_init(&dispatcher->connections);
    dispatcher->sessions = session_group_create(service);
    dispatcher->stack =
        net_stack_create(nic->host, index, &worker->queue.link, clock_monotonic_us());
    if (dispatcher->sessions == NULL || dispatcher->stack == NULL) {
        nic_worker_destroy(worker);
        fail(failure, "no memory for worker %u; lower -t, -m or -c", index);
        return NULL;
    }
    follow_epoch(worker);
    return worker;
}

void nic_worker_destroy(struct nic_worker *worker)
{
    if (worker == NULL)
        return;
    serve_close_all(&worker->dispatcher);
    if (worker->dispatcher.stack != NULL)
        net_stack_destroy(worker->dispatcher.stack);
    if (worker->dispatcher.sessions != NULL)
        session_group_destroy(worker->dispatcher.sessions);
    queue_destroy(&worker->queue);
    atomic_store(&worker->queue.slot->epoch, EPOCH_NO_WORKER);
    rte_thread_unregister();
    free(worker);
}

static uint64_t next_deadline_us(const struct nic_worker *worker)
{
    uint64_t sessions_ms = session_group_deadline_ms(worker->dispatcher.sessions);

    if (sessions_ms == CLOCK_NEVER)
        return worker->deadline_us;
    return MINIMUM(worker->deadline_us, sessions_ms * 1000);
}

static bool take_announcement(struct nic_worker *worker)
{
    atomic_bool *due = &worker->nic->announcement_due;

    return unlikely(relaxed_load(due)) && worker->queue.worker_index == 0 &&
           worker->queue.running && atomic_exchange(due, false);
}

bool nic_worker_poll(struct nic_worker *worker, struct instant now)
{
    struct dispatcher *dispatcher = &worker->dispatcher;
    unsigned event_count;

    if (unlikely(relaxed_load(&worker->nic->epoch) != worker->epoch))
        follow_epoch(worker);
    unsigned frame_count = queue_receive(&worker->queue);
    bool announcing = take_announcement(worker);

    if (frame_count == 0 && !announcing && now.monotonic_us < next_deadline_us(worker))
        return false;

    const struct net_event *events = net_receive(dispatcher->stack, worker->queue.received,
                                                 frame_count, now.monotonic_us, &event_count);

    if (announcing)
        net_announce(dispatcher->stack);
    serve_events(dispatcher, events, event_count);
    serve_waiting(dispatcher);
    worker->deadline_us = net_flush(dispatcher->stack);
    queue_finish(&worker->queue);
    if (unlikely(queue_has_backlog(&worker->queue)))
        worker->deadline_us = MINIMUM(worker->deadline_us, now.monotonic_us + BACKLOG_RETRY_US);

    /* A timer alone is no sign that more traffic is coming. */
    if (frame_count > 0)
        worker->busy_at_us = now.monotonic_us;
    return true;
}

bool nic_worker_should_sleep(struct nic_worker *worker, struct instant now)
{
    return !worker->nic->config.busy_poll &&
           now.monotonic_us - worker->busy_at_us >= worker->idle.poll_us;
}

void nic_worker_sleep(struct nic_worker *worker, int descriptor, uint64_t deadline_us)
{
    uint64_t own_deadline_us = next_deadline_us(worker);
    uint64_t now_us = clock_monotonic_us();

    deadline_us = MINIMUM(deadline_us, own_deadline_us);
    if (deadline_us > now_us)
        idle_sleep(&worker->idle, &worker->queue, descriptor, now_us - worker->busy_at_us,
                   deadline_us - now_us);
}
