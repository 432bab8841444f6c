/* Ethernet and IP, as the protocols above them see them. Private to lib/net. */
#pragma once

#include "net/checksum.h"
#include "net/state.h"

#define HOP_LIMIT 64
#define HOP_LIMIT_ON_LINK 255 /* proves that no router passed the packet on (RFC 4861) */

/* A received IP packet that is meant for us. */
struct packet {
    struct peer peer;
    uint8_t protocol;
    bool checked; /* the device verified the TCP or UDP checksum */
    bool to_group;
    bool congested; /* marked so on the way (RFC 3168) */
    uint32_t length;
    const uint8_t *payload;
    const uint8_t *header;   /* NULL if it came in fragments */
    struct net_frame *frame; /* NULL if it cannot be passed to another worker */
};

struct fragment {
    uint32_t id;
    uint32_t offset;
    bool more;
};

/* Builds the templates and the pattern, at the start and whenever our Ethernet address changes. */
void ip_prepare(struct net_stack *stack);

void ethernet_input(struct net_stack *stack, struct net_frame *frames, unsigned count);
void icmp_input(struct net_stack *stack, struct packet *packet);
void udp_input(struct net_stack *stack, struct packet *packet);

/* Takes a datagram with nothing unusual about it. False, with nothing done, for any other. */
bool udp_input_usual(struct net_stack *stack, const struct packet *packet);

/* True if the fragment was the last one missing: the packet is then the whole. */
bool fragment_input(struct net_stack *stack, struct packet *packet, struct fragment fragment);

/* Drops the incomplete packets that are due by then. Returns when the next one is. */
uint64_t fragment_expire(struct net_stack *stack, uint64_t now_us);

/* Sends a header, whose checksum it fills in, and a body that fits the MTU. */
bool icmp_send(struct net_stack *stack, const struct peer *peer, struct icmp_header header,
               const void *body, size_t body_bytes);
void icmp_send_port_unreachable(struct net_stack *stack, const struct packet *packet);

/* Counts a TCP or UDP checksum that failed, telling a sender's offload from damage. */
void ip_count_bad_checksum(struct net_stack *stack, uint64_t pseudo_sum, uint16_t field);

static inline void ip_forward(struct net_stack *stack, const struct packet *packet, unsigned owner)
{
    if (packet->frame == NULL) {
        COUNT(stack, drop_wrong_worker);
        return;
    }
    packet->frame->owner = owner;
    COUNT(stack, frames_forwarded);
}

/* Passes the packet on if its hash names another worker. */
static inline bool ip_steer(struct net_stack *stack, const struct packet *packet, uint32_t hash)
{
    unsigned owner = host_worker_for(stack->host, hash);

    if (owner == stack->index)
        return false;
    ip_forward(stack, packet, owner);
    return true;
}

static inline const struct family *ip_family(const struct net_stack *stack, const struct peer *peer)
{
    return &stack->host->families[peer->ipv6];
}

/* Where the IP payload starts in a frame that we send. */
static inline unsigned ip_header_bytes(const struct net_stack *stack, const struct peer *peer)
{
    return stack->templates[peer->ipv6].header_bytes;
}

static ALWAYS_INLINE uint64_t ip_pseudo_sum(const struct net_stack *stack, const struct peer *peer,
                                            uint8_t protocol, uint16_t length)
{
    /* The length is shifted rather than swapped, which is the same in one's complement. */
    uint64_t sum = htobe16(protocol) + (uint64_t)length * htobe16(1);

    if (likely(!peer->ipv6))
        return sum + stack->templates[false].address_sum + ip_address_to_ipv4(peer->address);
    sum += stack->templates[true].address_sum;
    return checksum_add(checksum_add(sum, peer->address.words[0]), peer->address.words[1]);
}

/* Returns where the header ends. */
static inline void *ethernet_write(const struct net_stack *stack, uint8_t *data,
                                   const void *destination, uint16_t type)
{
    const struct net_host *host = stack->host;
    struct ethernet_header *header = (void *)data;
    struct vlan_header *vlan = (void *)(header + 1);

    memcpy(header->destination, destination, NET_MAC_BYTES);
    memcpy(header->source, stack->mac, NET_MAC_BYTES);
    if (likely(host->config.vlan == 0)) {
        header->type = htobe16(type);
        return header + 1;
    }
    header->type = htobe16(ETHERTYPE_VLAN);
    *vlan = (struct vlan_header){.tag = htobe16(host->config.vlan), .type = htobe16(type)};
    return vlan + 1;
}

/* TCP finds the path's MTU. Anything else may be fragmented on the way, and so needs an id. */
static ALWAYS_INLINE void ipv4_write(struct net_stack *stack, struct net_frame *frame,
                                     const struct peer *peer, uint8_t protocol, uint16_t length,
                                     enum ip_ecn ecn)
{
    const struct ip_template *template = &stack->templates[false];
    struct ipv4_header *header = (void *)(frame->data + stack->link_header_bytes);
    uint16_t total = htobe16(sizeof(*header) + length);
    uint16_t id = protocol == IPPROTO_TCP ? 0 : htobe16(stack->next_ip_id++);
    uint16_t fragment = protocol == IPPROTO_TCP ? htobe16(IPV4_DONT_FRAGMENT) : 0;
    uint32_t destination = ip_address_to_ipv4(peer->address);
    uint16_t checksum = 0;

    if (stack->offloads & NET_FRAME_SUM_IP)
        frame->flags |= NET_FRAME_SUM_IP;
    else
        checksum = checksum_finish((uint64_t) template->header_sum + destination + total + id +
                                   fragment + htobe16(protocol) + ecn * htobe16(1));
    frame->l3_length = sizeof(*header);
    frame->length = template->header_bytes + length;
    /* Two wide stores: with a VLAN tag or without, they reach our address and not the payload. */
    memcpy(frame->data + 2, template->bytes + 2, 32);
    if (ecn != IP_ECN_NONE)
        header->traffic_class = template->bytes[stack->link_header_bytes + 1] | ecn;
    header->length = total;
    header->id = id;
    header->fragment = fragment;
    header->protocol = protocol;
    header->checksum = checksum;
    header->destination = destination;
}

static ALWAYS_INLINE void ipv6_write(const struct net_stack *stack, struct net_frame *frame,
                                     const struct peer *peer, uint8_t protocol, uint16_t length,
                                     enum ip_ecn ecn)
{
    const struct ip_template *template = &stack->templates[true];
    struct ipv6_header *header = (void *)(frame->data + stack->link_header_bytes);

    frame->flags |= NET_FRAME_IPV6;
    frame->l3_length = sizeof(*header);
    frame->length = template->header_bytes + length;
    memcpy(frame->data, template->bytes, sizeof(template->bytes));
    if (ecn != IP_ECN_NONE)
        header->version_and_flow |= htobe32(ecn << 20);
    header->payload_length = htobe16(length);
    header->protocol = protocol;
    if (protocol == IPPROTO_ICMPV6)
        header->hop_limit = HOP_LIMIT_ON_LINK;
    header->destination = peer->address.plain;
}

/*
 * Writes the Ethernet and IP headers before `length` bytes of payload, and sends the frame. It goes
 * back to where the peer's came from, unless the peer is routed and the gateway is known.
 */
static ALWAYS_INLINE void ip_send(struct net_stack *stack, struct net_frame *frame,
                                  const struct peer *peer, uint8_t protocol, uint16_t length,
                                  enum ip_ecn ecn)
{
    if (peer->ipv6)
        ipv6_write(stack, frame, peer, protocol, length, ecn);
    else
        ipv4_write(stack, frame, peer, protocol, length, ecn);
    memcpy(frame->data, peer->mac, NET_MAC_BYTES);
    if (unlikely(peer->routed)) {
        uint64_t gateway_mac = relaxed_load(&ip_family(stack, peer)->gateway_mac);

        if (gateway_mac != 0)
            memcpy(frame->data, &gateway_mac, NET_MAC_BYTES);
    }
    link_send(stack, frame);
}
