/* UDP, under rules that keep a cache from being used as a reflector. */
#include "net/ip.h"

/* Enough for a value of 1 MiB in memcached's datagrams of 1,400 bytes, twice over. */
#define REPLIES_MAX 2048

static bool is_allowed(const struct family *family, const struct peer *peer)
{
    if (likely(!peer->routed))
        return true;
    for (unsigned i = 0; i < family->udp_allow_count; i++) {
        if (subnet_contains(&family->udp_allow[i], peer->address))
            return true;
    }
    return false;
}

/* One forged datagram would have us and another service answer each other for ever. */
static bool could_loop(const struct udp_header *header)
{
    return (header->source_port & htobe16((uint16_t)-IPPORT_RESERVED)) == 0 ||
           header->source_port == header->destination_port;
}

static bool checksum_is_good(struct net_stack *stack, const struct packet *packet, uint16_t length)
{
    const struct udp_header *header = (const void *)packet->payload;
    uint64_t pseudo_sum;

    /* Only IPv4 lets a sender leave the checksum out. */
    if (packet->checked || (header->checksum == 0 && !packet->peer.ipv6))
        return true;
    pseudo_sum = ip_pseudo_sum(stack, &packet->peer, IPPROTO_UDP, length);
    if (likely(header->checksum != 0 &&
               checksum_finish(checksum_add_bytes(pseudo_sum, header, length)) == 0))
        return true;
    ip_count_bad_checksum(stack, pseudo_sum, header->checksum);
    return false;
}

/* Returns the place for its sender. */
static ALWAYS_INLINE struct peer *deliver(struct net_stack *stack, const struct udp_header *header,
                                          uint32_t length)
{
    struct net_datagram *datagram = &stack->datagrams[stack->datagram_count++];

    datagram->replies_left = REPLIES_MAX;
    stack_add_event(stack, NET_EVENT_DATAGRAM, header + 1, length - sizeof(*header))->datagram =
        datagram;
    COUNT(stack, udp_received);
    return &datagram->peer;
}

bool udp_input_usual(struct net_stack *stack, const struct usual_packet *packet)
{
    const struct udp_header *header = (const void *)packet->payload;
    struct peer *peer;

    if (unlikely(packet->length < sizeof(*header) || be16toh(header->length) != packet->length ||
                 header->destination_port != stack->udp_port || !stack->takes_all_datagrams ||
                 could_loop(header) ||
                 (header->checksum != 0 && !ip_usual_is_intact(stack, packet, IPPROTO_UDP))))
        return false;
    peer = deliver(stack, header, packet->length);
    peer->address = packet->source;
    peer->port = header->source_port;
    peer->ipv6 = peer->routed = false;
    ip_usual_copy_mac(peer->mac, packet);
    return true;
}

void udp_input(struct net_stack *stack, struct packet *packet)
{
    const struct net_config *config = &stack->host->config;
    const struct udp_header *header = (const void *)packet->payload;
    uint16_t length = packet->length < sizeof(*header) ? 0 : be16toh(header->length);

    if (unlikely(length < sizeof(*header) || length > packet->length)) {
        COUNT(stack, drop_malformed);
        return;
    }
    if (config->steer_flows && packet->frame != NULL &&
        ip_steer(stack, packet, host_hash(stack->host, packet->peer.address, header->source_port)))
        return;
    if (!checksum_is_good(stack, packet, length))
        return;
    if (unlikely(!is_allowed(ip_family(stack, &packet->peer), &packet->peer))) {
        COUNT(stack, drop_udp_not_allowed);
    } else if (unlikely(be16toh(header->destination_port) != config->udp_port ||
                        config->udp_port == 0)) {
        COUNT(stack, drop_udp_closed_port);
        icmp_send_port_unreachable(stack, packet);
    } else if (could_loop(header)) {
        COUNT(stack, drop_udp_source_port);
    } else {
        packet->peer.port = header->source_port;
        *deliver(stack, header, length) = packet->peer;
    }
}

static NEVER_INLINE bool find_frame(struct net_stack *stack, const struct net_datagram *request)
{
    if (request->replies_left > 0)
        return link_peek(stack) != NULL;
    COUNT(stack, drop_udp_reply_limit);
    return false;
}

char *net_udp_reserve(struct net_stack *stack, const struct net_datagram *request, size_t *room)
{
    const struct ip_template *template = &stack->templates[request->peer.ipv6];
    const struct net_link *link = stack->link;

    if (unlikely(request->replies_left == 0 || link->spare_count == 0) &&
        !find_frame(stack, request))
        return NULL;
    *room = template->payload_max - sizeof(struct udp_header);
    return (char *)link->spare[link->spare_count - 1].data + template->header_bytes +
           sizeof(struct udp_header);
}

void net_udp_commit(struct net_stack *stack, const struct net_datagram *request, size_t used)
{
    uint32_t length = sizeof(struct udp_header) + used;

    if (unlikely(used == 0))
        return;
    ((struct net_datagram *)request)->replies_left--;
    COUNT(stack, udp_sent);

    struct ip_outgoing packet =
        ip_send(stack, link_take_spare(stack), &request->peer, IPPROTO_UDP, length, false);
    struct udp_header *header = (void *)packet.payload;
    uint64_t sum = packet.pseudo_sum;

    /* From the fields, because reading back what was just stored in pieces would stall. */
    sum += header->source_port = stack->udp_port;
    sum += header->destination_port = request->peer.port;
    sum += header->length = htobe16(length);
    if (stack->offloads & NET_FRAME_SUM_UDP) {
        ip_offload(stack, packet, NET_FRAME_SUM_UDP, sizeof(*header));
        header->checksum = checksum_fold(packet.pseudo_sum);
        return;
    }
    uint16_t checksum = checksum_finish(checksum_add_bytes(sum, header + 1, used));

    header->checksum = likely(checksum != 0) ? checksum : UINT16_MAX; /* zero would mean "none" */
}
