/* ICMP for both families: echo, "too big" for TCP, and "port unreachable" for UDP. */
#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>

#include "net/neighbour.h"
#include "net/tcp.h"

#define ERROR_INTERVAL_US 1000
#define ERROR_BURST 50
#define QUOTED_BYTES_MAX 512
#define QUOTED_TCP_BYTES 8 /* all that a router must quote: the ports and the sequence number */

bool icmp_send(struct net_stack *stack, const struct peer *peer, struct icmp_header header,
               const void *body, size_t body_bytes)
{
    uint16_t length = sizeof(header) + body_bytes;
    uint64_t sum = peer->ipv6 ? ip_pseudo_sum(stack, peer, IPPROTO_ICMPV6, length) : 0;
    struct icmp_header *message;
    struct net_frame frame;

    if (!link_take(stack, &frame))
        return false;
    message = (void *)(frame.data + ip_header_bytes(stack, peer));
    *message = header;
    memcpy(message + 1, body, body_bytes);
    message->checksum = checksum_finish(checksum_add_bytes(sum, message, length));
    ip_send(stack, frame, peer, peer->ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP, length, false);
    return true;
}

void icmp_send_port_unreachable(struct net_stack *stack, const struct packet *packet)
{
    struct icmp_header header = {.type = ICMP_DEST_UNREACH, .code = ICMP_PORT_UNREACH};
    size_t quoted;

    if (packet->header == NULL ||
        stack->next_icmp_error_us >= stack->now_us + ERROR_BURST * ERROR_INTERVAL_US)
        return;
    stack->next_icmp_error_us =
        MAXIMUM(stack->next_icmp_error_us, stack->now_us) + ERROR_INTERVAL_US;
    if (packet->peer.ipv6)
        header = (struct icmp_header){.type = ICMP6_DST_UNREACH, .code = ICMP6_DST_UNREACH_NOPORT};
    quoted = packet->payload + packet->length - packet->header;
    if (icmp_send(stack, &packet->peer, header, packet->header, MINIMUM(quoted, QUOTED_BYTES_MAX)))
        COUNT(stack, icmp_unreachables);
}

static void answer_echo(struct net_stack *stack, const struct packet *packet)
{
    const struct icmp_header *request = (const void *)packet->payload;
    struct icmp_header reply = {
        .type = packet->peer.ipv6 ? ICMP6_ECHO_REPLY : ICMP_ECHOREPLY,
        .value = request->value,
    };

    if (packet->length > stack->templates[packet->peer.ipv6].payload_max)
        COUNT(stack, drop_echo_too_long);
    else if (icmp_send(stack, &packet->peer, reply, request + 1, packet->length - sizeof(reply)))
        COUNT(stack, icmp_echoes);
}

static void note_echo_reply(struct net_stack *stack, const struct packet *packet)
{
    if (packet->header != NULL)
        stack->echo_reply_bytes = packet->payload + packet->length - packet->header;
    COUNT(stack, drop_other_protocol);
}

/* If the error quotes a segment of ours, returns its header and sets whom it was sent to. */
static const struct tcp_header *find_quoted_segment(const struct net_stack *stack,
                                                    struct packet *packet)
{
    const uint8_t *quoted = packet->payload + sizeof(struct icmp_header);
    const struct ipv4_header *ipv4 = (const void *)quoted;
    const struct ipv6_header *ipv6 = (const void *)quoted;
    size_t ip_bytes = packet->peer.ipv6 ? sizeof(*ipv6) : sizeof(*ipv4);
    const struct tcp_header *tcp;
    union ip_address source;

    if (packet->length < sizeof(struct icmp_header) + ip_bytes + QUOTED_TCP_BYTES)
        return NULL;
    if (packet->peer.ipv6 && ipv6->protocol == IPPROTO_TCP) {
        source.plain = ipv6->source;
        packet->peer.address.plain = ipv6->destination;
    } else if (!packet->peer.ipv6 && ipv4->protocol == IPPROTO_TCP &&
               ipv4->version_and_words == IPV4_PLAIN_HEADER) {
        source = ip_address_from_ipv4(ipv4->source);
        packet->peer.address = ip_address_from_ipv4(ipv4->destination);
    } else {
        return NULL;
    }
    tcp = (const void *)(quoted + ip_bytes);
    packet->peer.port = tcp->destination_port;
    if (!ip_address_equal(source, ip_family(stack, &packet->peer)->address) ||
        be16toh(tcp->source_port) != stack->host->config.tcp_port)
        return NULL;
    return tcp;
}

static void report_too_big(struct net_stack *stack, struct packet *packet, uint32_t mtu)
{
    const struct tcp_header *segment = find_quoted_segment(stack, packet);

    if (segment == NULL)
        COUNT(stack, drop_icmp_unmatched);
    else
        tcp_input_too_big(stack, packet, be32toh(segment->sequence), mtu);
}

static bool checksum_is_good(const struct packet *packet, const struct net_stack *stack)
{
    const struct ipv6_header *header = (const void *)packet->header;
    uint64_t sum = 0;

    if (packet->to_group) {
        sum = htobe16(IPPROTO_ICMPV6) + htobe16(packet->length);
        sum = checksum_add_bytes(sum, &header->source, 2 * sizeof(header->source));
    } else if (packet->peer.ipv6) {
        sum = ip_pseudo_sum(stack, &packet->peer, IPPROTO_ICMPV6, packet->length);
    }
    return checksum_finish(checksum_add_bytes(sum, packet->payload, packet->length)) == 0;
}

/* Other errors are only hints (RFC 5927), and easily forged: a connection's own timers decide. */
void icmp_input(struct net_stack *stack, struct packet *packet)
{
    const struct icmp_header *header = (const void *)packet->payload;
    bool ipv6 = packet->peer.ipv6;

    if (packet->length < sizeof(*header))
        COUNT(stack, drop_malformed);
    else if (!checksum_is_good(packet, stack))
        COUNT(stack, drop_checksum);
    else if (ipv6 && (header->type == ND_NEIGHBOR_SOLICIT || header->type == ND_NEIGHBOR_ADVERT))
        neighbour_input_discovery(stack, packet);
    else if (ipv6 && header->type == MLD_LISTENER_QUERY)
        neighbour_input_listener_query(stack, packet);
    else if (packet->to_group)
        COUNT(stack, drop_other_address);
    else if (header->type == (ipv6 ? ICMP6_ECHO_REQUEST : ICMP_ECHO))
        answer_echo(stack, packet);
    else if (header->type == (ipv6 ? ICMP6_ECHO_REPLY : ICMP_ECHOREPLY))
        note_echo_reply(stack, packet);
    else if (ipv6 && header->type == ICMP6_PACKET_TOO_BIG)
        report_too_big(stack, packet, be32toh(header->value));
    else if (!ipv6 && header->type == ICMP_DEST_UNREACH && header->code == ICMP_FRAG_NEEDED)
        report_too_big(stack, packet, be32toh(header->value) & UINT16_MAX);
    else
        COUNT(stack, drop_other_protocol);
}
