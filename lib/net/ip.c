/*
 * Takes the Ethernet and IP headers off a frame, and hands what is left to its protocol.
 *
 * Nearly every frame is plain IPv4 with a request in it, so ethernet_input tries that first, with a
 * few wide comparisons. The attempt changes nothing unless it succeeds, and any frame that it
 * declines goes through the checks one by one, which can say what is wrong with it.
 */
#include "net/ip.h"

#include <netinet/ip6.h>

#include "net/neighbour.h"
#include "net/tcp.h"

#define IPV6_EXTENSIONS_MAX 8

/* Counts a drop, and is false. */
#define DROP(stack, reason) (COUNT(stack, reason), false)

void ip_count_bad_checksum(struct net_stack *stack, uint64_t pseudo_sum, uint16_t field)
{
    if (field == checksum_fold(pseudo_sum))
        COUNT(stack, drop_checksum_partial);
    else
        COUNT(stack, drop_checksum);
}

static void skip(struct packet *packet, uint32_t bytes)
{
    packet->payload += bytes;
    packet->length -= bytes;
}

static bool ipv4_accept(struct net_stack *stack, struct packet *packet, bool header_checked)
{
    const struct family *family = &stack->host->families[false];
    const struct ipv4_header *header = (const void *)packet->payload;
    uint32_t header_bytes, total;
    uint16_t fragment;

    if (unlikely(packet->length < sizeof(*header) || header->version_and_words >> 4 != 4))
        return DROP(stack, drop_malformed);
    header_bytes = (header->version_and_words & 0xf) * 4;
    total = be16toh(header->length);
    if (unlikely(header_bytes < sizeof(*header) || total < header_bytes))
        return DROP(stack, drop_malformed);
    if (unlikely(header->destination != ip_address_to_ipv4(family->address) || !family->enabled ||
                 packet->to_group))
        return DROP(stack, drop_other_address);
    if (unlikely(total > packet->length))
        return DROP(stack, drop_truncated);
    if (!header_checked) {
        uint64_t sum = checksum_add_bytes(0, header, sizeof(*header));

        if (unlikely(header_bytes > sizeof(*header)))
            sum = checksum_add_bytes(0, header, header_bytes);
        if (unlikely(checksum_finish(sum) != 0))
            return DROP(stack, drop_checksum);
    }
    if (unlikely(!ipv4_is_unicast(header->source) || header->source == header->destination ||
                 header->source == ip_address_to_ipv4(family->broadcast)))
        return DROP(stack, drop_bad_source);

    packet->peer.address = ip_address_from_ipv4(header->source);
    packet->peer.routed = !subnet_contains(&family->subnet, packet->peer.address);
    packet->protocol = header->protocol;
    packet->congested = (header->traffic_class & IP_ECN_MASK) == IP_ECN_CONGESTED;
    packet->length = total;
    skip(packet, header_bytes);
    fragment = be16toh(header->fragment);
    if (likely((fragment & (IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK)) == 0))
        return true;
    return fragment_input(stack, packet,
                          (struct fragment){.id = header->id,
                                            .offset = (fragment & IPV4_OFFSET_MASK) * 8,
                                            .more = fragment & IPV4_MORE_FRAGMENTS});
}

static bool ipv6_is_extension(uint8_t kind)
{
    return kind == IPPROTO_HOPOPTS || kind == IPPROTO_DSTOPTS || kind == IPPROTO_ROUTING ||
           kind == IPPROTO_FRAGMENT;
}

/* We act on no option, and each one's type says whether it may be ignored (RFC 8200, 4.2). */
static bool ipv6_options_accept(struct net_stack *stack, const uint8_t *header, uint32_t bytes)
{
    uint32_t offset = sizeof(struct ip6_ext);

    while (offset < bytes) {
        uint8_t type = header[offset++];

        if (IP6OPT_TYPE(type) != IP6OPT_TYPE_SKIP)
            return DROP(stack, drop_other_protocol);
        if (type != IP6OPT_PAD1)
            offset += 1 + (offset < bytes ? header[offset] : 0);
    }
    return offset == bytes || DROP(stack, drop_malformed);
}

static bool ipv6_fragment_accept(struct net_stack *stack, struct packet *packet,
                                 const struct ipv6_extension *extension)
{
    uint16_t place = be16toh(extension->fragment);

    if (packet->to_group)
        return DROP(stack, drop_other_address);
    /* Fragments within fragments would let one frame complete any number of packets. */
    if (packet->header == NULL)
        return DROP(stack, drop_fragment_invalid);
    return fragment_input(stack, packet,
                          (struct fragment){.id = extension->id,
                                            .offset = place & IPV6_OFFSET_MASK,
                                            .more = place & IPV6_MORE_FRAGMENTS});
}

static bool ipv6_extension_accept(struct net_stack *stack, struct packet *packet)
{
    const uint8_t *start = packet->payload;
    const struct ipv6_extension *extension = (const void *)start;
    uint8_t kind = packet->protocol;
    uint32_t bytes = sizeof(*extension);

    if (packet->length >= bytes && kind != IPPROTO_FRAGMENT)
        bytes += extension->extra_units * 8;
    if (packet->length < bytes)
        return DROP(stack, drop_malformed);
    packet->protocol = extension->protocol;
    skip(packet, bytes);
    if (kind == IPPROTO_FRAGMENT)
        return ipv6_fragment_accept(stack, packet, extension);
    if (kind == IPPROTO_ROUTING)
        return start[offsetof(struct ip6_rthdr, ip6r_segleft)] == 0 ||
               DROP(stack, drop_other_address);
    return ipv6_options_accept(stack, start, bytes);
}

static NEVER_INLINE bool ipv6_skip_extensions(struct net_stack *stack, struct packet *packet)
{
    for (unsigned count = 0; count < IPV6_EXTENSIONS_MAX; count++) {
        if (!ipv6_extension_accept(stack, packet))
            return false;
        if (!ipv6_is_extension(packet->protocol))
            return true;
    }
    return DROP(stack, drop_malformed);
}

static bool ipv6_accept(struct net_stack *stack, struct packet *packet)
{
    const struct family *family = &stack->host->families[true];
    const struct ipv6_header *header = (const void *)packet->payload;
    union ip_address source, destination;

    if (packet->length < sizeof(*header) || be32toh(header->version_and_flow) >> 28 != 6)
        return DROP(stack, drop_malformed);
    source.plain = header->source;
    destination.plain = header->destination;
    /* A bridge may send a group's packet to each member's own Ethernet address. */
    packet->to_group |= destination.plain.bytes[0] == 0xff;
    if (!family->enabled || (packet->to_group ? !neighbour_is_our_group(stack->host, destination)
                                              : !ip_address_equal(destination, family->address)))
        return DROP(stack, drop_other_address);
    if (be16toh(header->payload_length) > packet->length - sizeof(*header))
        return DROP(stack, drop_truncated);
    /* A host that tests whether an address is free has none to send from. */
    if (!packet->to_group && (!ipv6_is_unicast(source) || ip_address_equal(source, destination)))
        return DROP(stack, drop_bad_source);

    packet->peer.address = source;
    packet->peer.ipv6 = true;
    packet->peer.routed = !subnet_contains(&family->subnet, source) && !ipv6_is_link_local(source);
    packet->protocol = header->protocol;
    packet->congested = (be32toh(header->version_and_flow) >> 20 & IP_ECN_MASK) == IP_ECN_CONGESTED;
    packet->payload += sizeof(*header);
    packet->length = be16toh(header->payload_length);
    if (unlikely(ipv6_is_extension(packet->protocol)) && !ipv6_skip_extensions(stack, packet))
        return false;
    return !packet->to_group || packet->protocol == IPPROTO_ICMPV6 ||
           DROP(stack, drop_other_address);
}

/* Leaves the packet at the Ethernet payload, and gives its big-endian type. */
static bool ethernet_accept(struct net_stack *stack, struct packet *packet, uint16_t *type)
{
    const struct net_config *config = &stack->host->config;
    const struct ethernet_header *header = (const void *)packet->payload;
    uint16_t vlan = 0;

    if (unlikely(packet->length < sizeof(*header) + sizeof(struct vlan_header)))
        return DROP(stack, drop_malformed);
    if (unlikely(!mac_equal(header->destination, stack->mac))) {
        if (!mac_is_group(header->destination))
            return DROP(stack, drop_other_mac);
        packet->to_group = true;
    }
    if (unlikely(mac_is_group(header->source)))
        return DROP(stack, drop_bad_source);
    memcpy(packet->peer.mac, header->source, NET_MAC_BYTES);
    *type = header->type;
    skip(packet, sizeof(*header));
    if (unlikely(*type == htobe16(ETHERTYPE_VLAN))) {
        const struct vlan_header *tagged = (const void *)packet->payload;

        vlan = be16toh(tagged->tag) & VLAN_ID_MASK;
        *type = tagged->type;
        skip(packet, sizeof(*tagged));
    }
    packet->header = packet->payload;
    return likely(vlan == config->vlan) || DROP(stack, drop_other_vlan);
}

static bool take_usual_ipv6(struct net_stack *stack, const struct net_frame *frame,
                            const struct packet *packet)
{
    const struct usual_packet usual = {frame, packet->peer.address, true, packet->length,
                                       packet->payload};

    return packet->protocol == IPPROTO_TCP && packet->header != NULL && !packet->congested &&
           tcp_input_predicted(stack, &usual);
}

static void deliver(struct net_stack *stack, struct packet *packet)
{
    if (packet->protocol == IPPROTO_TCP)
        tcp_input(stack, packet);
    else if (packet->protocol == IPPROTO_UDP)
        udp_input(stack, packet);
    else if (packet->protocol == (packet->peer.ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP))
        icmp_input(stack, packet);
    else
        COUNT(stack, drop_other_protocol);
}

static NEVER_INLINE void take_any_frame(struct net_stack *stack, struct net_frame *frame)
{
    struct packet packet = {
        .checked = frame->flags & NET_FRAME_L4_CHECKED,
        .length = frame->length,
        .payload = frame->data,
        .frame = frame->flags & NET_FRAME_FORWARDED ? NULL : frame,
    };
    bool accepted = false;
    uint16_t type;

    if (!ethernet_accept(stack, &packet, &type))
        return;
    if (likely(type == htobe16(ETHERTYPE_IP)))
        accepted = ipv4_accept(stack, &packet, frame->flags & NET_FRAME_IP_CHECKED);
    else if (type == htobe16(ETHERTYPE_IPV6))
        accepted = ipv6_accept(stack, &packet);
    else if (type == htobe16(ETHERTYPE_ARP))
        neighbour_input_arp(stack, packet.payload, packet.length);
    else
        COUNT(stack, drop_other_protocol);
    if (accepted && !(packet.peer.ipv6 && take_usual_ipv6(stack, frame, &packet)))
        deliver(stack, &packet);
}

/* A part of what ethernet_accept and ipv4_accept take, but that the source is not looked at. */
static ALWAYS_INLINE bool is_plain_ipv4(const struct net_stack *stack,
                                        const struct net_frame *frame,
                                        const struct ipv4_header *header)
{
    const struct ipv4_pattern *pattern = &stack->pattern;
    uint32_t header_end = stack->templates[false].header_bytes;
    uint64_t sum = pattern->address;

    if (unlikely(frame->length < header_end ||
                 (load_word(frame->data) & pattern->addresses_mask) != pattern->addresses ||
                 (load_word(frame->data + offsetof(struct ethernet_header, type)) &
                  pattern->type_mask) != pattern->type ||
                 (header->fragment & htobe16(IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK)) != 0 ||
                 (header->traffic_class & IP_ECN_MASK) == IP_ECN_CONGESTED ||
                 header->destination != pattern->address ||
                 be16toh(header->length) - (uint32_t)sizeof(*header) > frame->length - header_end))
        return false;
    if (frame->flags & NET_FRAME_IP_CHECKED)
        return true;
    CHECKSUM_ADD_BLOCK(sum, (const uint8_t *)header, 16);
    return checksum_is_right(sum);
}

static ALWAYS_INLINE bool is_neighbour(const struct ipv4_pattern *pattern, uint32_t source)
{
    return (source & pattern->subnet_mask) == pattern->subnet && source != pattern->address &&
           source != pattern->broadcast;
}

static ALWAYS_INLINE bool take_usual_ipv4(struct net_stack *stack, const struct net_frame *frame)
{
    const struct ipv4_header *header = (const void *)(frame->data + stack->link_header_bytes);

    if (unlikely(!is_plain_ipv4(stack, frame, header)))
        return false;

    const struct usual_packet packet = {frame, ip_address_from_ipv4(header->source), false,
                                        be16toh(header->length) - sizeof(*header),
                                        (const uint8_t *)(header + 1)};

    /* A source that has a connection was checked when that was made. */
    if (header->protocol == IPPROTO_TCP)
        return tcp_input_predicted(stack, &packet);
    return likely(header->protocol == IPPROTO_UDP &&
                  is_neighbour(&stack->pattern, header->source)) &&
           udp_input_usual(stack, &packet);
}

NEVER_INLINE INLINE_CALLEES void ethernet_input(struct net_stack *stack, struct net_frame *frames,
                                                unsigned count)
{
    for (struct net_frame *frame = frames; frame != frames + count; frame++) {
        frame->owner = stack->index;
        if (unlikely(!take_usual_ipv4(stack, frame)))
            take_any_frame(stack, frame);
    }
}
