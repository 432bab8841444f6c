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

/* What the short paths need of a packet that came whole, and without a mark of congestion. */
struct usual_packet {
    const struct net_frame *frame;
    union ip_address source;
    bool ipv6;
    uint32_t length;
    const uint8_t *payload;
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

/* For a host of our IPv4 subnet. False, with nothing done, unless it is a plain request. */
bool udp_input_usual(struct net_stack *stack, const struct usual_packet *packet);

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

/* Far below 64 bits, so that fields can be added to it with no carry. */
static ALWAYS_INLINE uint64_t ip_pseudo_sum_of(const struct net_stack *stack,
                                               const union ip_address *address, bool ipv6,
                                               uint8_t protocol, uint32_t length)
{
    /* The length is shifted rather than swapped, which is the same in one's complement. */
    uint64_t sum = (protocol + length) * (uint64_t)htobe16(1) + stack->templates[ipv6].address_sum;

    if (ipv6)
        sum += (uint64_t)address->quads[0] + address->quads[1] + address->quads[2];
    return sum + address->quads[3];
}

static inline uint64_t ip_pseudo_sum(const struct net_stack *stack, const struct peer *peer,
                                     uint8_t protocol, uint32_t length)
{
    return ip_pseudo_sum_of(stack, &peer->address, peer->ipv6, protocol, length);
}

/* Whether the TCP or UDP checksum is right. */
static ALWAYS_INLINE bool ip_usual_is_intact(const struct net_stack *stack,
                                             const struct usual_packet *packet, uint8_t protocol)
{
    return (packet->frame->flags & NET_FRAME_L4_CHECKED) ||
           checksum_is_right(checksum_add_bytes(
               ip_pseudo_sum_of(stack, &packet->source, packet->ipv6, protocol, packet->length),
               packet->payload, packet->length));
}

static ALWAYS_INLINE void ip_usual_copy_mac(uint8_t *mac, const struct usual_packet *packet)
{
    memcpy(mac, packet->frame->data + offsetof(struct ethernet_header, source), NET_MAC_BYTES);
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

/* A packet that is among the outgoing frames, and whose TCP or UDP header is yet to be written. */
struct ip_outgoing {
    struct net_frame *frame;
    uint8_t *payload;
    uint64_t pseudo_sum;
};

/* Leaves a checksum to the device. */
static ALWAYS_INLINE void ip_offload(const struct net_stack *stack, struct ip_outgoing packet,
                                     enum net_frame_flags flag, uint8_t l4_length)
{
    packet.frame->flags |= flag;
    packet.frame->l2_length = stack->link_header_bytes;
    packet.frame->l3_length = packet.payload - packet.frame->data - stack->link_header_bytes;
    packet.frame->l4_length = l4_length;
}

/* TCP finds the path's MTU. Anything else may be fragmented on the way, and so needs an id. */
static ALWAYS_INLINE struct ip_outgoing ipv4_write(struct net_stack *stack, struct net_frame *frame,
                                                   const struct peer *peer, uint8_t protocol,
                                                   uint32_t length, bool ecn_capable)
{
    const struct ip_template *template = &stack->templates[false];
    struct ipv4_header *header = (void *)(frame->data + stack->link_header_bytes);
    struct ip_outgoing packet = {frame, (uint8_t *)(header + 1), 0};
    uint32_t sum = template->header_sum + htobe16(protocol);

    frame->length = template->header_bytes + length;
    /* Two wide stores: with a VLAN tag or without, they reach our address and not the payload. */
    memcpy(frame->data + 2, template->bytes + 2, 32);
    header->protocol = protocol;
    sum += header->length = htobe16(sizeof(*header) + length);
    if (protocol == IPPROTO_TCP)
        sum += header->fragment = htobe16(IPV4_DONT_FRAGMENT);
    else
        sum += header->id = htobe16(stack->next_ip_id++);
    if (ecn_capable) {
        header->traffic_class = template->bytes[stack->link_header_bytes + 1] | IP_ECN_CAPABLE;
        sum += htobe16(IP_ECN_CAPABLE);
    }
    sum = checksum_add_half(sum, header->destination = peer->address.quads[3]);
    if (stack->offloads & NET_FRAME_SUM_IP)
        ip_offload(stack, packet, NET_FRAME_SUM_IP, 0);
    else
        header->checksum = ~checksum_fold_half(sum);
    packet.pseudo_sum = ip_pseudo_sum_of(stack, &peer->address, false, protocol, length);
    return packet;
}

static ALWAYS_INLINE struct ip_outgoing ipv6_write(const struct net_stack *stack,
                                                   struct net_frame *frame, const struct peer *peer,
                                                   uint8_t protocol, uint32_t length,
                                                   bool ecn_capable)
{
    const struct ip_template *template = &stack->templates[true];
    struct ipv6_header *header = (void *)(frame->data + stack->link_header_bytes);

    frame->flags |= NET_FRAME_IPV6;
    frame->length = template->header_bytes + length;
    memcpy(frame->data, template->bytes, sizeof(template->bytes));
    if (ecn_capable)
        header->version_and_flow |= htobe32(IP_ECN_CAPABLE << 20);
    header->payload_length = htobe16(length);
    header->protocol = protocol;
    if (protocol == IPPROTO_ICMPV6)
        header->hop_limit = HOP_LIMIT_ON_LINK;
    header->destination = peer->address.plain;
    return (struct ip_outgoing){frame, (uint8_t *)(header + 1),
                                ip_pseudo_sum_of(stack, &peer->address, true, protocol, length)};
}

/*
 * Sends the frame, with Ethernet and IP headers for `length` bytes of payload. It goes back to
 * where the peer's came from, unless the peer is routed and the gateway is known.
 */
static ALWAYS_INLINE struct ip_outgoing ip_send(struct net_stack *stack, struct net_frame frame,
                                                const struct peer *peer, uint8_t protocol,
                                                uint32_t length, bool ecn_capable)
{
    struct net_frame *sent = link_send(stack, frame);
    struct ip_outgoing packet = unlikely(peer->ipv6)
                                    ? ipv6_write(stack, sent, peer, protocol, length, ecn_capable)
                                    : ipv4_write(stack, sent, peer, protocol, length, ecn_capable);

    memcpy(frame.data, peer->mac, NET_MAC_BYTES);
    if (unlikely(peer->routed)) {
        uint64_t gateway_mac = relaxed_load(&ip_family(stack, peer)->gateway_mac);

        if (gateway_mac != 0)
            memcpy(frame.data, &gateway_mac, NET_MAC_BYTES);
    }
    return packet;
}
