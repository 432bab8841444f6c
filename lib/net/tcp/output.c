/*
 * Everything that TCP sends. The user writes into an open frame, whose headers are filled in when
 * it is full or at the flush. So one segment carries all of a burst's replies and its ACK.
 */
#include <stdlib.h>

#include "base/prefetch.h"
#include "net/tcp/connection.h"

#define STARVED_RETRY_US 200

/* The payload, and any options but the timestamps, are in the frame already. */
static ALWAYS_INLINE void write_header(const struct net_stack *stack, struct ip_outgoing packet,
                                       const struct peer *peer, struct tcp_fields fields,
                                       uint32_t payload_bytes)
{
    struct tcp_header *header = (void *)packet.payload;
    uint8_t *body = (uint8_t *)(header + 1);
    uint32_t header_bytes = sizeof(*header) + fields.timestamp_bytes + fields.option_bytes;
    uint32_t control = htobe32(header_bytes << 26 | (uint32_t)fields.flags << 16 | fields.window);
    uint64_t sum = packet.pseudo_sum + control;

    /* From the fields, because reading back what was just stored in pieces would stall. */
    memcpy(&header->words, &control, sizeof(control));
    sum += header->sequence = htobe32(fields.sequence);
    sum += header->ack = htobe32(fields.ack);
    sum += header->source_port = fields.local_port;
    sum += header->destination_port = peer->port;
    header->urgent = 0;
    if (fields.timestamp_bytes > 0) {
        struct tcp_timestamps *option = (void *)body;

        sum += option->prefix = htobe32(TCP_TIMESTAMPS_PREFIX);
        sum += option->value = htobe32(fields.timestamp);
        sum += option->echo = htobe32(fields.timestamp_echo);
        body += sizeof(*option);
    }
    if (stack->offloads & NET_FRAME_SUM_TCP) {
        ip_offload(stack, packet, NET_FRAME_SUM_TCP, header_bytes);
        header->checksum = checksum_fold(packet.pseudo_sum);
    } else {
        header->checksum =
            checksum_finish(checksum_add_bytes(sum, body, fields.option_bytes + payload_bytes));
    }
}

/* Sends what is not in a frame yet: options or a payload. Without a frame it is as good as lost. */
static void send_copy(struct net_stack *stack, const struct peer *peer, struct tcp_fields fields,
                      const void *bytes, uint32_t length)
{
    struct net_frame frame;

    if (!link_take(stack, &frame))
        return;
    if (length > 0)
        memcpy(frame.data + tcp_body_offset(stack, peer, fields.timestamp_bytes), bytes, length);

    uint32_t packet_bytes = sizeof(struct tcp_header) + fields.timestamp_bytes + length;

    write_header(stack, ip_send(stack, frame, peer, IPPROTO_TCP, packet_bytes, false), peer, fields,
                 length - fields.option_bytes);
}

void tcp_send_control(struct net_stack *stack, const struct peer *peer, struct tcp_fields fields,
                      const void *options)
{
    send_copy(stack, peer, fields, options, fields.option_bytes);
}

void tcp_refuse(struct net_stack *stack, const struct peer *peer, uint16_t local_port,
                const struct tcp_received *received)
{
    struct tcp_fields fields = {.local_port = local_port, .flags = TCP_RST};

    if (received->flags & TCP_RST)
        return;
    if (received->flags & TCP_ACK) {
        fields.sequence = received->ack;
    } else {
        fields.flags |= TCP_ACK;
        fields.ack = received->sequence + received->length + !!(received->flags & TCP_SYN) +
                     !!(received->flags & TCP_FIN);
    }
    COUNT(stack, tcp_resets_sent);
    tcp_send_control(stack, peer, fields, NULL);
}

/* The header of a segment that is about to be sent, and so acknowledges all that has come. */
static ALWAYS_INLINE struct tcp_fields
acknowledge(const struct net_stack *stack, struct net_tcp *tcp, uint32_t sequence, uint8_t flags)
{
    if (likely(!tcp->paused))
        tcp->receive_edge = tcp->receive_next + tcp_full_window(tcp);
    tcp->receive_acked = tcp->receive_next;
    tcp->ack_due = false;
    return (struct tcp_fields){
        .sequence = sequence,
        .ack = tcp->receive_next,
        .local_port = stack->tcp_port,
        .window = (tcp->receive_edge - tcp->receive_next) >> tcp->receive_scale,
        .flags = tcp->ack_flags | flags,
        .timestamp_bytes = tcp->timestamp_bytes,
        .timestamp = stack->now_ms + tcp->timestamp_offset,
        .timestamp_echo = tcp->timestamp_recent,
    };
}

/* A peer ignores a bare segment beyond its window, which our FIN or its shrinking can cause. */
static uint32_t acceptable_sequence(const struct net_tcp *tcp)
{
    bool beyond = tcp->oldest != NULL && sequence_after(tcp->send_next, tcp->send_edge);

    if (!beyond)
        return tcp->send_next;
    return sequence_after(tcp->send_edge, tcp->send_unacked) ? tcp->send_edge : tcp->send_unacked;
}

void tcp_send_reset(struct net_stack *stack, struct net_tcp *tcp)
{
    COUNT(stack, tcp_resets_sent);
    tcp_send_control(stack, &tcp->peer, acknowledge(stack, tcp, acceptable_sequence(tcp), TCP_RST),
                     NULL);
}

void tcp_send_probe(struct net_stack *stack, struct net_tcp *tcp)
{
    tcp_send_control(stack, &tcp->peer, acknowledge(stack, tcp, tcp->send_unacked - 1, 0), NULL);
}

void tcp_send_ack_via(struct net_stack *stack, struct net_tcp *tcp, const uint8_t *mac)
{
    struct peer peer = tcp->peer;
    bool ack_due = tcp->ack_due;

    memcpy(peer.mac, mac, NET_MAC_BYTES);
    tcp_send_control(stack, &peer, acknowledge(stack, tcp, acceptable_sequence(tcp), 0), NULL);
    tcp->ack_due = ack_due; /* the peer may not be the one that got it */
}

NEVER_INLINE void tcp_send_ack(struct net_stack *stack, struct net_tcp *tcp,
                               const struct tcp_range *duplicate)
{
    struct tcp_fields fields = acknowledge(stack, tcp, acceptable_sequence(tcp), 0);
    struct tcp_range ranges[TCP_SACK_BLOCKS_MAX];
    struct WIRE_FORMAT {
        uint8_t padding[2], kind, length;
        struct tcp_sack_block blocks[TCP_SACK_BLOCKS_MAX];
    } option = {.padding = {TCP_OPTION_PAD, TCP_OPTION_PAD}, .kind = TCP_OPTION_SACK};
    unsigned count = 0, count_max = TCP_SACK_BLOCKS_MAX - (tcp->timestamp_bytes > 0);

    if (duplicate != NULL)
        ranges[count++] = *duplicate;
    count += tcp_reassembly_ranges(tcp, ranges + count, count_max - count);
    if (tcp->sack && count > 0) {
        for (unsigned i = 0; i < count; i++)
            option.blocks[i] =
                (struct tcp_sack_block){htobe32(ranges[i].start), htobe32(ranges[i].end)};
        option.length = 2 + count * sizeof(struct tcp_sack_block);
        fields.option_bytes = sizeof(option.padding) + option.length;
    }
    tcp_send_control(stack, &tcp->peer, fields, &option);
}

/* In pieces, if the path's MTU has shrunk since it was first sent. */
void tcp_send_again(struct net_stack *stack, struct net_tcp *tcp, struct tcp_segment *segment)
{
    if (segment->fin) {
        tcp_send_control(stack, &tcp->peer, acknowledge(stack, tcp, segment->sequence, TCP_FIN),
                         NULL);
        return;
    }
    segment->split |= segment->length - segment->acked > tcp->mss;
    for (uint32_t done = segment->acked; done < segment->length; done += tcp->mss) {
        send_copy(stack, &tcp->peer, acknowledge(stack, tcp, segment->sequence + done, TCP_PSH),
                  segment->payload + done, MINIMUM(segment->length - done, tcp->mss));
    }
}

/* Sends the open segment. `more` says that the user is about to fill another. */
static ALWAYS_INLINE void send_open_segment_inline(struct net_stack *stack, struct net_tcp *tcp,
                                                   bool more)
{
    struct tcp_segment *segment = tcp->open;
    struct net_frame frame = {
        .data = segment->payload - tcp->payload_offset,
        .handle = segment->frame_handle,
    };
    uint32_t length = segment->length;
    uint8_t flags = more ? 0 : TCP_PSH;

    tcp->open = NULL;
    if (unlikely(length == 0)) {
        link_release(stack, frame.handle);
        segment->payload = segment->small;
        tcp_segment_destroy(stack, segment);
        return;
    }
    tcp_recovery_on_send(stack, tcp, segment);
    if (tcp_segment_keep(stack, segment))
        frame.flags = NET_FRAME_HELD;
    if (unlikely(tcp->cwr_due)) {
        flags |= TCP_CWR;
        tcp->cwr_due = more = false; /* with a header of its own, it is in no run */
    } else if (unlikely(stack->continuing == tcp)) {
        frame.flags |= NET_FRAME_CONTINUES;
    }

    /* Only new data may be marked, since only its loss would slow us down (RFC 3168, 6.1). */
    struct ip_outgoing packet =
        ip_send(stack, frame, &tcp->peer, IPPROTO_TCP,
                sizeof(struct tcp_header) + tcp->timestamp_bytes + length, tcp->ecn);

    write_header(stack, packet, &tcp->peer, acknowledge(stack, tcp, tcp->send_next - length, flags),
                 length);
    if (more && length == tcp->mss && (stack->offloads & NET_FRAME_SUM_TCP))
        stack->continuing = tcp;
}

static NEVER_INLINE INLINE_CALLEES void send_open_segment(struct net_stack *stack,
                                                          struct net_tcp *tcp, bool more)
{
    send_open_segment_inline(stack, tcp, more);
}

/* Before anything else is sent, so that a reply's last segment can leave with the rest of it. */
static void end_run(struct net_stack *stack)
{
    if (stack->continuing != NULL && stack->continuing->open != NULL)
        send_open_segment(stack, stack->continuing, false);
    stack->continuing = NULL;
}

void tcp_send_fin(struct net_stack *stack, struct net_tcp *tcp)
{
    struct tcp_segment *segment;

    if (tcp->open != NULL)
        send_open_segment(stack, tcp, false);
    if (!tcp_segment_stock(stack)) {
        COUNT(stack, tcp_close_shed);
        tcp_abort(stack, tcp);
        return;
    }
    segment = tcp_segment_take(stack);
    segment->fin = true;
    segment->length = 1;
    tcp_recovery_on_send(stack, tcp, segment);
    tcp_send_again(stack, tcp, segment);
}

/* How large a new segment may be, once `pending` more bytes have been sent. */
static ALWAYS_INLINE uint32_t sendable_bytes(const struct net_stack *stack,
                                             const struct net_tcp *tcp, uint32_t pending)
{
    int32_t window = tcp->send_edge - tcp->send_next - pending;

    if (window <= 0)
        return 0;
    if (tcp->oldest != NULL || pending > 0) {
        /* Silly window avoidance: an ACK is on its way, and will open the window further. */
        if (window < tcp->mss && (uint32_t)window < tcp->send_window_max / 2)
            return 0;
        if (!tcp_congestion_allows(tcp, pending) || tcp->lost_count > 0 ||
            tcp->segment_count + (pending > 0) >= TCP_SEGMENTS_MAX ||
            counter_read(&stack->counters->tcp_send_bytes) >= TCP_SEND_BYTES_MAX)
            return 0;
    }
    return MINIMUM((uint32_t)window, tcp->mss);
}

static void wait_for_window(struct net_stack *stack, struct net_tcp *tcp)
{
    tcp->blocked = true;
    tcp->predictable = false;
    if (tcp->oldest == NULL && tcp->wait != TCP_WAIT_WINDOW) {
        tcp->window_backoff = 0;
        tcp_wait_for(stack, tcp, TCP_WAIT_WINDOW, tcp_timeout_us(tcp));
    }
}

static void starve(struct net_stack *stack, struct net_tcp *tcp)
{
    /* No user to wake: the next ACK or window probe drains the buffer. */
    if (tcp->send_buffer != NULL) {
        wait_for_window(stack, tcp);
        return;
    }
    if (list_is_empty(&stack->starved))
        stack->wake_starved_us = stack->now_us + STARVED_RETRY_US;
    if (!list_is_linked(&tcp->queue))
        list_append(&stack->starved, &tcp->queue);
}

void tcp_wake_starved(struct net_stack *stack)
{
    for (unsigned count = 0; count < WAKES_PER_BURST && !list_is_empty(&stack->starved); count++) {
        struct net_tcp *tcp = CONTAINER_OF(stack->starved.next, struct net_tcp, queue);

        list_remove(&tcp->queue);
        tcp_notify(stack, tcp, NET_EVENT_ROOM, NULL, 0);
    }
    stack->wake_starved_us = stack->now_us + STARVED_RETRY_US;
}

void tcp_wake_writer(struct net_stack *stack, struct net_tcp *tcp)
{
    if (unlikely(tcp->send_buffer != NULL)) {
        tcp_send_buffer_drain(stack, tcp);
        if (tcp->send_buffer != NULL || !tcp->user_holds)
            return;
    }
    if (sendable_bytes(stack, tcp, 0) == 0) {
        wait_for_window(stack, tcp);
        tcp_send_buffer_start(stack, tcp);
        return;
    }
    if (tcp->wait == TCP_WAIT_WINDOW)
        tcp_wait_for(stack, tcp, TCP_WAIT_KEEPALIVE, TCP_KEEPALIVE_IDLE_US);
    tcp->blocked = false;
    tcp_notify(stack, tcp, NET_EVENT_ROOM, NULL, 0);
}

/* There is a spare frame and a spare segment. */
static ALWAYS_INLINE void start_segment(struct net_stack *stack, struct net_tcp *tcp,
                                        uint32_t capacity)
{
    struct net_frame frame = link_take_spare(stack);
    struct tcp_segment *segment = tcp_segment_take(stack);

    segment->payload = frame.data + tcp->payload_offset;
    segment->frame_handle = frame.handle;
    tcp->open = segment;
    tcp->open_capacity = capacity;
    tcp_needs_flush(stack, tcp);
}

/* A long reply outruns the frames that are in the cache, since those it has filled are held. */
static void prefetch_next_frame(const struct net_link *link, const struct net_tcp *tcp)
{
    if (link->spare_count == 0)
        return;

    const struct net_frame *next = &link->spare[link->spare_count - 1];

    __builtin_prefetch(next->handle, 1);
    prefetch_for_writing(next->data, tcp->payload_offset + tcp->mss);
}

static bool open_segment(struct net_stack *stack, struct net_tcp *tcp)
{
    bool follows_full = tcp->open != NULL;
    uint32_t capacity;

    if (unlikely(tcp_path_mss_is_doubtful(stack, tcp)) && tcp->open == NULL)
        tcp_path_update_mss(stack, tcp);
    capacity = sendable_bytes(stack, tcp, tcp->open == NULL ? 0 : tcp->open->length);
    if (stack->continuing != tcp)
        end_run(stack);
    if (tcp->open != NULL)
        send_open_segment(stack, tcp, capacity > 0);
    if (unlikely(capacity == 0)) {
        tcp->window_limited = !tcp_congestion_allows(tcp, 0);
        wait_for_window(stack, tcp);
        return false;
    }
    if (unlikely(link_peek(stack) == NULL || !tcp_segment_stock(stack))) {
        end_run(stack);
        starve(stack, tcp);
        return false;
    }
    start_segment(stack, tcp, capacity);
    if (follows_full)
        prefetch_next_frame(stack->link, tcp);
    return true;
}

size_t tcp_send_bytes(struct net_stack *stack, struct net_tcp *tcp, const char *bytes,
                      size_t length)
{
    size_t sent = 0;

    for (; sent < length && open_segment(stack, tcp); sent += tcp->open->length) {
        tcp->open->length = MINIMUM(length - sent, tcp->open_capacity);
        memcpy(tcp->open->payload, bytes + sent, tcp->open->length);
    }
    if (tcp->open != NULL)
        send_open_segment(stack, tcp, false);
    return sent;
}

static NEVER_INLINE char *reserve_in_any_state(struct net_stack *stack, struct net_tcp *tcp,
                                               size_t *room)
{
    if (tcp->open == NULL || tcp->open->length == tcp->open_capacity) {
        if (unlikely(tcp->send_buffer != NULL))
            return tcp_send_buffer_reserve(stack, tcp, room);
        if (unlikely(tcp->state > TCP_STATE_CLOSE_WAIT) || !open_segment(stack, tcp))
            return NULL;
    }
    *room = tcp->open_capacity - tcp->open->length;
    return (char *)tcp->open->payload + tcp->open->length;
}

INLINE_CALLEES char *net_tcp_reserve(struct net_stack *stack, struct net_tcp *tcp, size_t *room)
{
    /* The usual reply starts a flight, and nothing stands in its way. */
    if (unlikely(!tcp->predictable || tcp->open != NULL || tcp->oldest != NULL ||
                 (int32_t)(tcp->send_edge - tcp->send_next) < tcp->mss ||
                 tcp_path_mss_is_doubtful(stack, tcp) || stack->link->spare_count == 0 ||
                 stack->free_segments == NULL))
        return reserve_in_any_state(stack, tcp, room);
    start_segment(stack, tcp, tcp->mss);
    *room = tcp->mss;
    return (char *)tcp->open->payload;
}

void net_tcp_commit(struct net_stack *stack, struct net_tcp *tcp, size_t used)
{
    (void)stack;
    if (unlikely(tcp->open == NULL)) {
        tcp_send_buffer_commit(tcp, used);
        return;
    }
    REQUIRE(used <= (size_t)(tcp->open_capacity - tcp->open->length));
    tcp->open->length += used;
}

void net_tcp_pause(struct net_stack *stack, struct net_tcp *tcp, bool paused)
{
    if (tcp->paused == paused)
        return;
    tcp->paused = paused;
    stack->continuing = NULL;
    if (!paused && tcp->state == TCP_STATE_ESTABLISHED &&
        tcp->receive_edge - tcp->receive_next < tcp_full_window(tcp) / 2)
        tcp_ack_by_flush(stack, tcp);
}

INLINE_CALLEES void tcp_flush(struct net_stack *stack)
{
    struct net_tcp *next = stack->unflushed;

    end_run(stack);
    while (next != NULL) {
        struct net_tcp *tcp = next;

        next = tcp->next_unflushed;
        tcp->unflushed = false;
        if (tcp->open != NULL)
            send_open_segment_inline(stack, tcp, false);
        if (unlikely(tcp->ack_due))
            tcp_send_ack(stack, tcp, NULL);
        if (unlikely(tcp->state == TCP_STATE_CLOSED) && !tcp->user_holds)
            free(tcp);
    }
    stack->unflushed = NULL;
    stack->unflushed_end = &stack->unflushed;
}
