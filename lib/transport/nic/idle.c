#include "transport/nic/idle.h"

#include <errno.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#include "base/relaxed.h"
#include "transport/nic/interface.h"

/* A wake-up costs some tens of microseconds; the end of a nap may cost the whole nap. */
#define POLL_BEFORE_WAITING_US 200
#define POLL_BEFORE_NAPPING_US 2000

/* On a NIC. The kernel's default slack on a timer would double it. */
#define SHORT_NAP_US 50
#define TIMER_SLACK_NS 1000UL

/* On a virtual device, a nap adds at most this share to the silence before it. */
#define NAP_DIVISOR 16
#define LONG_NAP_US 2000

/* For a worker that something will wake. */
#define WAIT_MAX_US 20000

/* These drivers keep their sockets private, but open them in queue order. */
static int find_socket(const struct nic_queue *queue, int family)
{
    int sockets[STORE_WORKERS_MAX + 1];
    unsigned count = interface_list_sockets(family, SOCK_RAW, sockets, ARRAY_LENGTH(sockets));

    return count == queue->nic->port.queue_count ? sockets[queue->id] : -1;
}

static int find_descriptor(const struct nic_queue *queue)
{
    struct port *port = &queue->nic->port;
    const struct driver_quirks *quirks = port->device->quirks;

    if (!queue->receives || !queue->running ||
        (quirks->socket_family == 0 && !quirks->lends_descriptor))
        return -1;
    int descriptor = quirks->lends_descriptor
                         ? rte_eth_dev_rx_intr_ctl_q_get_fd(port->id, queue->id)
                         : find_socket(queue, quirks->socket_family);

    if (descriptor < 0)
        port_note_failure(port, PORT_CALL_DESCRIPTOR, "wait on its queues, so idle workers nap",
                          EBADF);
    return descriptor;
}

void idle_init(struct idle *idle, const struct nic_queue *queue)
{
    bool hardware = queue->nic->device.bus != DEVICE_BUS_VIRTUAL;
    int descriptor = find_descriptor(queue);
    /* Frames for a worker without a queue come through its inbox, and their sender wakes it. */
    bool woken = descriptor >= 0 || !queue->receives;

    *idle = (struct idle){
        .descriptor = descriptor,
        .poll_us = woken && !hardware ? POLL_BEFORE_WAITING_US : POLL_BEFORE_NAPPING_US,
        .nap_max_us = LONG_NAP_US,
    };
    if (woken) {
        idle->nap_min_us = idle->nap_max_us = WAIT_MAX_US;
    } else if (hardware && queue->running) {
        idle->nap_min_us = idle->nap_max_us = SHORT_NAP_US;
        prctl(PR_SET_TIMERSLACK, TIMER_SLACK_NS);
    }
}

static void wait_for_work(const struct idle *idle, struct worker_slot *slot, int descriptor,
                          uint64_t timeout_us)
{
    const struct timespec timeout = {.tv_nsec = (long)timeout_us * 1000};
    struct pollfd watched[] = {
        {.fd = idle->descriptor, .events = POLLIN},
        {.fd = slot->wakeup_fd, .events = POLLIN},
        {.fd = descriptor, .events = POLLIN},
    };
    eventfd_t count;

    counter_increment(&slot->stats.rests);
    if (ppoll(watched, ARRAY_LENGTH(watched), &timeout, NULL) <= 0)
        return;
    if (watched[0].revents & POLLERR) {
        /* A socket reports that its interface went down until the error is read. */
        int error;
        socklen_t length = sizeof(error);

        getsockopt(idle->descriptor, SOL_SOCKET, SO_ERROR, &error, &length);
    }
    if (watched[1].revents != 0)
        eventfd_read(slot->wakeup_fd, &count);
}

void idle_sleep(const struct idle *idle, struct nic_queue *queue, int descriptor,
                uint64_t silence_us, uint64_t timeout_us)
{
    uint64_t nap_us =
        MAXIMUM(idle->nap_min_us, MINIMUM(silence_us / NAP_DIVISOR, idle->nap_max_us));

    /* Pairs with the fence in idle_wake: either we see the frame, or its sender sees us. */
    relaxed_store(&queue->slot->sleeping, true);
    atomic_thread_fence(memory_order_seq_cst);
    if (queue_receive(queue) == 0)
        wait_for_work(idle, queue->slot, descriptor, MINIMUM(timeout_us, nap_us));
    relaxed_store(&queue->slot->sleeping, false);
}

void idle_wake(struct worker_slot *slot)
{
    /* Pairs with the fence in idle_sleep. */
    atomic_thread_fence(memory_order_seq_cst);
    if (relaxed_load(&slot->sleeping) &&
        atomic_exchange_explicit(&slot->sleeping, false, memory_order_relaxed))
        eventfd_write(slot->wakeup_fd, 1);
}
