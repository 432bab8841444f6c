/*
 * One DPDK port: its queues, offloads and link.
 *
 * Concurrency. The main thread opens and closes it. Fields that are not atomic then stay as they
 * are. No worker may use a queue during port_restart.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include <rte_ethdev.h>

#include "base/failure.h"
#include "base/relaxed.h"
#include "transport/nic/device.h"
#include "transport/nic/gso.h"

struct port_config {
    unsigned worker_count;
    bool offloads;
    bool tagged; /* with --vlan */
};

/* What the driver has told us on DPDK's interrupt thread. */
enum port_event {
    PORT_WANTS_RESET = 1 << 0,
    PORT_RECOVERING = 1 << 1, /* it resets itself, and wants no control call meanwhile */
    PORT_RECOVERED = 1 << 2,
    PORT_FAILED = 1 << 3,
};

/* Calls that are made again and again, so that only the first failure of each is logged. */
enum port_call {
    PORT_CALL_LINK,
    PORT_CALL_COUNTERS,
    PORT_CALL_TIMERS,
    PORT_CALL_DESCRIPTOR,
    PORT_CALL_SEND_PLAIN,
    PORT_CALL_SEND_CHECKSUMS, /* IPv4, and then IPv6 */
    PORT_CALL_SEND_CHAIN = PORT_CALL_SEND_CHECKSUMS + 2,
};

struct port {
    const struct device *device;
    const struct driver_quirks *quirks;
    struct port_config config;
    struct rte_mempool *pool;
    struct rte_eth_conf configuration;
    const char *driver;
    uint16_t id;
    uint16_t mtu;
    uint16_t queue_count;
    uint16_t rx_descriptors, tx_descriptors;
    uint16_t checksums;    /* the NET_FRAME_SUM flags that it advertises */
    uint16_t segments_max; /* buffers in a packet with offloads, as it advertises */
    bool spreads_flows;
    bool made_promiscuous;
    struct gso *gso;          /* one for each queue, or NULL */
    struct failure shortfall; /* why it runs with less than it advertises; usually empty */

    _Atomic uint64_t mac;           /* see port_mac */
    atomic_uint offload_buffers[2]; /* see port_offload_buffers */
    atomic_uint failures_logged;    /* a bit for each port_call */
    atomic_uint events;
};

bool port_open(struct port *port, const struct device *device, const struct port_config *config,
               struct failure *failure);
bool port_close(struct port *port, struct failure *failure);

/* Resets the device and starts it as it was. After a failure it may be called again. */
bool port_restart(struct port *port, struct failure *failure);

/* A virtual function may come back from a reset with another. */
struct rte_ether_addr port_mac(const struct port *port);

/* How many buffers a packet with offloads may have: 0 if the driver refuses even checksums. */
static inline unsigned port_offload_buffers(const struct port *port, bool ipv6)
{
    return relaxed_load(&port->offload_buffers[ipv6]);
}

/* From any worker. Lowers that number to below the packet's, and says why the first time. */
void port_note_refusal(struct port *port, const struct rte_mbuf *packet, const char *cause);

/* Describes a failed call, and returns false. `action` completes "cannot". */
bool port_fail(const struct port *port, const char *action, int error, struct failure *failure);

/* From any thread. Logs the same instead, the first time. */
void port_note_failure(struct port *port, enum port_call call, const char *action, int error);

/*
 * False if the driver should have taken over a virtual function, and has none. It looks for one
 * every second, so that is news only after PORT_ACCELERATION_WAIT_MS.
 */
#define PORT_ACCELERATION_WAIT_MS 1500
bool port_check_acceleration(const struct port *port, struct failure *failure);

bool port_link_is_up(struct port *port);

/* 0 if it is not known. */
unsigned port_link_megabits(struct port *port);
