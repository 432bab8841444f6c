/*
 * Header prediction. The usual segment is the next in order, acknowledges all that we have sent,
 * and comes to a connection that has nothing to repair. It needs few of input.c's checks and none
 * of recovery.c's searches, so it takes a short path to the same state.
 *
 * A connection is `predictable` from when input.c leaves it with nothing in flight and nothing
 * amiss, until another segment takes the long path, a timer acts, a write has to wait, or it
 * closes.
 */
#include "net/tcp/connection.h"

/* With fewer connections than this, they are in the processor's cache already. */
#define PREFETCH_CONNECTIONS_MIN 512

static bool has_nothing_amiss(const struct net_tcp *tcp)
{
    bool receiving = tcp->out_of_order == NULL && !tcp->has_queued_fin &&
                     !sequence_after(tcp->send_edge_sequence, tcp->receive_next);
    bool sending = !tcp->blocked && !tcp->window_limited && !tcp->window_reduced &&
                   tcp->black_hole == TCP_BLACK_HOLE_NONE;
    bool timing =
        tcp->unanswered == 0 && tcp->backoff == 0 && !tcp->backoff_cleared && tcp->tail_probes == 0;
    bool recovered = tcp->recovery == TCP_RECOVERY_NONE && !tcp->probe_unresolved &&
                     tcp->sacked_count + tcp->lost_count + tcp->duplicate_acks == 0;

    return tcp->state == TCP_STATE_ESTABLISHED && receiving && sending && timing && recovered;
}

void tcp_predict_next(struct net_tcp *tcp)
{
    tcp->predictable = tcp->oldest == NULL && has_nothing_amiss(tcp);
}

static ALWAYS_INLINE bool is_predicted(const struct net_stack *stack, const struct net_tcp *tcp,
                                       const struct usual_packet *packet, uint32_t header_bytes)
{
    const struct tcp_header *header = (const void *)packet->payload;
    const struct tcp_timestamps *option = (const void *)(header + 1);

    /* A packet shorter than its header fails the window's test, before the option is read. */
    if (unlikely(header->words != header_bytes * 4 || (header->flags & ~TCP_PSH) != TCP_ACK ||
                 header->destination_port != stack->tcp_port ||
                 be32toh(header->sequence) != tcp->receive_next ||
                 be32toh(header->ack) != tcp->send_next ||
                 packet->length - header_bytes > tcp->receive_edge - tcp->receive_next))
        return false;
    if (tcp->timestamp_bytes > 0 &&
        unlikely(option->prefix != htobe32(TCP_TIMESTAMPS_PREFIX) ||
                 sequence_before(be32toh(option->value), tcp->timestamp_recent)))
        return false;
    return ip_usual_is_intact(stack, packet, IPPROTO_TCP);
}

bool tcp_input_predicted(struct net_stack *stack, const struct usual_packet *packet)
{
    const struct tcp_header *header = (const void *)packet->payload;
    const struct tcp_timestamps *option = (const void *)(header + 1);
    struct peer peer = {.address = packet->source};
    uint32_t header_bytes, window;
    struct net_tcp *tcp;

    if (unlikely(packet->length < sizeof(*header)))
        return false;
    peer.port = header->source_port;
    tcp = tcp_find(stack, &peer, tcp_hash(stack, &peer));
    if (unlikely(tcp == NULL || !tcp->predictable))
        return false;
    REQUIRE_COSTLY(has_nothing_amiss(tcp));
    header_bytes = sizeof(*header) + tcp->timestamp_bytes;
    if (unlikely(!is_predicted(stack, tcp, packet, header_bytes)))
        return false;

    if (tcp->timestamp_bytes > 0 && tcp->receive_next == tcp->receive_acked)
        tcp->timestamp_recent = be32toh(option->value);
    window = (uint32_t)be16toh(header->window) << tcp->send_scale;
    tcp->send_edge = tcp->send_next + window;
    tcp->send_edge_sequence = tcp->receive_next;
    tcp->send_window_max = MAXIMUM(tcp->send_window_max, window);
    tcp->heard_us = stack->now_us;
    ip_usual_copy_mac(tcp->peer.mac, packet);
    if (packet->length > header_bytes)
        tcp_take_in_order(stack, tcp, packet->payload + header_bytes,
                          packet->length - header_bytes);
    if (tcp->oldest != NULL)
        tcp_recovery_on_predicted_ack(stack, tcp);
    return true;
}

/* Where the frame's connection would be, if the frame is a plain TCP segment. It is only a guess.
 */
static struct net_tcp *const *guess_bucket(const struct net_stack *stack,
                                           const struct net_frame *frame)
{
    const struct ipv4_header *ipv4 = (const void *)(frame->data + stack->link_header_bytes);
    const struct ipv6_header *ipv6 = (const void *)ipv4;
    const struct tcp_header *header = (const void *)(ipv4 + 1);
    struct peer peer;

    if (frame->length < stack->templates[false].header_bytes + sizeof(*header))
        return stack->buckets;
    if (ipv4->version_and_words == IPV4_PLAIN_HEADER) {
        peer.address = ip_address_from_ipv4(ipv4->source);
    } else if (frame->length >= stack->templates[true].header_bytes + sizeof(*header)) {
        peer.address.plain = ipv6->source;
        header = (const void *)(ipv6 + 1);
    } else {
        return stack->buckets;
    }
    peer.port = header->source_port;
    return &stack->buckets[tcp_hash(stack, &peer) & stack->host->bucket_mask];
}

void tcp_prefetch(const struct net_stack *stack, const struct net_frame *frames, unsigned count)
{
    struct net_tcp *const *buckets[NET_BURST_MAX];

    if (counter_read(&stack->counters->tcp_connections) < PREFETCH_CONNECTIONS_MIN)
        return;
    for (unsigned i = 0; i < count; i++) {
        buckets[i] = guess_bucket(stack, &frames[i]);
        __builtin_prefetch(buckets[i]);
    }
    for (unsigned i = 0; i < count; i++) {
        const char *tcp = (const char *)*buckets[i];

        for (size_t offset = 0; tcp != NULL && offset <= offsetof(struct net_tcp, timer);
             offset += CACHE_LINE_BYTES)
            __builtin_prefetch(tcp + offset, 1);
    }
    for (unsigned i = 0; i < count; i++) {
        if (*buckets[i] != NULL) {
            __builtin_prefetch((*buckets[i])->oldest, 1);
            __builtin_prefetch((*buckets[i])->user, 1);
        }
    }
}
