/* Accepting connections, and handing each to the worker that has the fewest. */
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/log.h"
#include "base/relaxed.h"
#include "transport/socket/internal.h"

#define ACCEPTS_PER_ROUND 32
#define ACCEPT_PAUSE_MS 100

static void watch_stream_listeners(struct socket_worker *worker, uint32_t events)
{
    list_for_each (node, &worker->transport->listeners) {
        struct socket_listener *listener = CONTAINER_OF(node, struct socket_listener, link);

        if (listener->handle.kind == SOCKET_STREAM_LISTENER)
            socket_watch(worker, EPOLL_CTL_MOD, &listener->handle, events);
    }
}

/* The listener stays readable while we cannot accept, so watching it would spin. */
static void pause_accepting(struct socket_worker *worker, int error)
{
    if (counter_read(&worker->counters.accept_pauses) == 0) {
        log_line(LOG_ALWAYS, "new connections must wait: %s; raise `ulimit -n`, or lower -c",
                 strerror(error));
    }
    counter_increment(&worker->counters.accept_pauses);
    watch_stream_listeners(worker, 0);
    worker->accept_resume_ms = worker->now_ms + ACCEPT_PAUSE_MS;
}

void socket_accept_resume(struct socket_worker *worker)
{
    watch_stream_listeners(worker, EPOLLIN);
    worker->accept_resume_ms = CLOCK_NEVER;
}

/* The least loaded; round robin among equals. */
static struct socket_worker *choose_worker(struct socket_worker *acceptor)
{
    struct socket_transport *transport = acceptor->transport;
    unsigned start = acceptor->last_chosen + 1;
    unsigned least_load = UINT32_MAX;

    for (unsigned offset = 0; offset < transport->worker_count; offset++) {
        unsigned index = (start + offset) % transport->worker_count;
        unsigned load = relaxed_load(&transport->workers[index].inbox.load);

        if (load < least_load) {
            least_load = load;
            acceptor->last_chosen = index;
        }
    }
    return &transport->workers[acceptor->last_chosen];
}

static bool post(struct socket_inbox *inbox, const struct socket_arrival *arrival)
{
    spinlock_acquire(&inbox->lock);
    bool was_empty = inbox->arrivals.length == 0;
    bool posted = buffer_append(&inbox->arrivals, arrival, sizeof(*arrival));
    spinlock_release(&inbox->lock);

    if (posted && was_empty)
        eventfd_write(inbox->wakeup.descriptor, 1);
    return posted;
}

static void hand_over(struct socket_worker *acceptor, const struct socket_arrival *arrival)
{
    struct socket_worker *chosen = choose_worker(acceptor);

    atomic_fetch_add_explicit(&chosen->inbox.load, 1, memory_order_relaxed);
    if (chosen == acceptor) {
        socket_connection_open(acceptor, arrival);
    } else if (!post(&chosen->inbox, arrival)) {
        atomic_fetch_sub_explicit(&chosen->inbox.load, 1, memory_order_relaxed);
        counter_increment(&acceptor->counters.close_no_memory);
        close(arrival->descriptor);
    }
}

void socket_accept(struct socket_worker *worker, const struct socket_listener *listener)
{
    for (unsigned i = 0; i < ACCEPTS_PER_ROUND; i++) {
        struct sockaddr_storage peer = {0};
        socklen_t peer_length = sizeof(peer);
        struct socket_arrival arrival = {
            .descriptor = accept4(listener->handle.descriptor, (struct sockaddr *)&peer,
                                  &peer_length, SOCK_NONBLOCK | SOCK_CLOEXEC),
            .listener = listener,
        };

        if (arrival.descriptor < 0) {
            if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM)
                pause_accepting(worker, errno);
            return;
        }
        /* A Unix client has no name of its own. */
        if (peer.ss_family == AF_UNIX)
            memcpy(arrival.peer_address, listener->address, sizeof(arrival.peer_address) - 1);
        else
            socket_format_address(&peer, SOCK_STREAM, arrival.peer_address, SESSION_ADDRESS_MAX);
        hand_over(worker, &arrival);
    }
}

static bool take_arrival(struct buffer *arrivals, struct socket_arrival *arrival)
{
    if (arrivals->length == 0)
        return false;
    memcpy(arrival, buffer_bytes(arrivals), sizeof(*arrival));
    buffer_consume(arrivals, sizeof(*arrival));
    return true;
}

void socket_inbox_drain(struct socket_worker *worker)
{
    struct socket_inbox *inbox = &worker->inbox;
    struct socket_arrival arrival;
    eventfd_t count;

    /* Before the inbox is emptied, so that the wake-up for a later arrival is not lost. */
    eventfd_read(inbox->wakeup.descriptor, &count);
    spinlock_acquire(&inbox->lock);
    struct buffer arrivals = inbox->arrivals;
    inbox->arrivals = (struct buffer){0};
    spinlock_release(&inbox->lock);

    while (take_arrival(&arrivals, &arrival))
        socket_connection_open(worker, &arrival);
}

void socket_inbox_discard(struct socket_inbox *inbox)
{
    struct socket_arrival arrival;

    while (take_arrival(&inbox->arrivals, &arrival))
        close(arrival.descriptor);
}
