/* One stack's state, and its dealings with the link. Private to lib/net, and to one thread. */
#pragma once

#include "base/require.h"
#include "net/host.h"
#include "net/wheel.h"

/* One call of net_receive serves this many timers, and wakes this many writers. The rest wait. */
#define TIMERS_PER_BURST 128
#define WAKES_PER_BURST 64

/* One frame can cause five: opened, room, its data, the queued data behind it, and the end. */
#define EVENTS_MAX (5 * NET_BURST_MAX + TIMERS_PER_BURST + WAKES_PER_BURST)

#define COUNT(stack, name) counter_increment(&(stack)->counters->name)

/* The far end of a flow. */
struct peer {
    union ip_address address;
    uint8_t mac[NET_MAC_BYTES]; /* where its last frame came from */
    uint16_t port;              /* big-endian */
    bool ipv6;
    bool routed; /* outside our subnet */
};

struct net_datagram {
    struct peer peer;
    uint32_t replies_left;
};

/* The Ethernet and IP headers that we send, but for the fields that differ between packets. */
struct ip_template {
    _Alignas(CACHE_LINE_BYTES) uint8_t bytes[48];
    uint64_t address_sum; /* of our own address */
    uint32_t header_sum;  /* IPv4's */
    uint16_t payload_max; /* what the MTU leaves after the IP header */
    uint8_t header_bytes; /* Ethernet and IP */
};

/* What the headers of a plain IPv4 packet for us must hold, where the masks have bits. */
struct ipv4_pattern {
    uint64_t addresses, addresses_mask; /* the first eight bytes of the frame */
    uint64_t type, type_mask;           /* the eight from its type on */
    uint32_t address, broadcast;
    uint32_t subnet, subnet_mask; /* ours, or a part of it: all in it are unicast */
};

struct net_stack {
    /* Made from the host's configuration and our Ethernet address, for every packet's use. */
    struct ip_template templates[2]; /* indexed by "is IPv6" */
    struct ipv4_pattern pattern;
    uint16_t tcp_port, udp_port; /* big-endian */
    bool takes_all_datagrams;    /* the port is open, and no hash names another worker */
    uint16_t offloads;
    uint8_t link_header_bytes;

    struct net_host *host;
    struct net_link *link;
    struct net_counters *counters;
    uint64_t now_us;
    uint32_t now_ms; /* the clock of TCP's timestamps */
    uint8_t mac[NET_MAC_BYTES];
    uint16_t index;
    uint16_t next_ip_id;
    unsigned event_count, datagram_count, deferred_free_count;

    struct net_tcp **buckets;
    struct net_tcp *unflushed, **unflushed_end;
    struct net_tcp *continuing; /* whose full segment is the last outgoing frame */
    struct tcp_segment *free_segments;
    unsigned free_segment_count;
    const struct tcp_send_buffer *favoured_buffer; /* the one that may grow when memory is scarce */

    /* Each is oldest first. */
    struct list starved; /* connections that wait for a frame or for memory */
    struct list closing, time_wait;
    struct list lost; /* connections that have ended, until the user closes them */
    struct list fragmented;

    uint64_t wake_starved_us;
    uint64_t query_gateways_us, announce_us;
    uint64_t next_icmp_error_us;
    uint16_t echo_reply_bytes; /* of the last echo reply that came whole, with its IP header */

    struct net_event events[EVENTS_MAX];
    struct net_datagram datagrams[NET_BURST_MAX];

    /* Heap that events point into, freed by net_flush: a frame can end two kinds of reassembly. */
    void *deferred_frees[2 * NET_BURST_MAX];

    struct wheel wheel;
};

static inline struct net_event *stack_add_event(struct net_stack *stack, enum net_event_kind kind,
                                                const void *bytes, uint32_t length)
{
    struct net_event *event = &stack->events[stack->event_count++];

    REQUIRE_COSTLY(stack->event_count <= EVENTS_MAX);
    event->kind = kind;
    event->length = length;
    event->bytes = bytes;
    return event;
}

static inline void stack_free_after_flush(struct net_stack *stack, void *memory)
{
    REQUIRE(stack->deferred_free_count < ARRAY_LENGTH(stack->deferred_frees));
    stack->deferred_frees[stack->deferred_free_count++] = memory;
}

static inline void link_exchange(struct net_stack *stack)
{
    stack->continuing = NULL;
    stack->link->exchange(stack->link);
}

/* The frame that link_take would take, or NULL if the device has none. */
static inline const struct net_frame *link_peek(struct net_stack *stack)
{
    struct net_link *link = stack->link;

    if (unlikely(link->spare_count == 0)) {
        link_exchange(stack);
        if (link->spare_count == 0) {
            COUNT(stack, frames_exhausted);
            return NULL;
        }
    }
    return &link->spare[link->spare_count - 1];
}

/* Takes the frame that link_peek gave. It must go to link_send or link_release. */
static inline struct net_frame link_take_spare(struct net_stack *stack)
{
    const struct net_frame *spare = &stack->link->spare[--stack->link->spare_count];

    return (struct net_frame){.data = spare->data, .handle = spare->handle};
}

static inline bool link_take(struct net_stack *stack, struct net_frame *frame)
{
    if (unlikely(link_peek(stack) == NULL))
        return false;
    *frame = link_take_spare(stack);
    return true;
}

/* Returns the frame's place among the outgoing, where it may change until the link is next used. */
static ALWAYS_INLINE struct net_frame *link_send(struct net_stack *stack, struct net_frame frame)
{
    struct net_link *link = stack->link;
    struct net_frame *slot;

    if (unlikely(link->outgoing_count == NET_LINK_FRAMES_MAX)) {
        link_exchange(stack);
        frame.flags &= ~NET_FRAME_CONTINUES;
    }
    slot = &link->outgoing[link->outgoing_count++];
    slot->data = frame.data;
    slot->handle = frame.handle;
    slot->length = frame.length;
    slot->flags = frame.flags;
    stack->continuing = NULL;
    COUNT(stack, frames_sent);
    return slot;
}

static inline void link_release(struct net_stack *stack, void *handle)
{
    struct net_link *link = stack->link;

    if (unlikely(link->released_count == NET_LINK_FRAMES_MAX))
        link_exchange(stack);
    link->released[link->released_count++] = handle;
}
