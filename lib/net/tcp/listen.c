/*
 * The handshake. When the half-open table is full, the state goes into our sequence number instead
 * (a SYN cookie, RFC 4987):
 *
 *     31                                                          8   7    6     3 2   0
 *     | hash of flow, period and the low bits, plus the SYN's number | SACK | scale | MSS |
 *
 * The peer's number is added rather than hashed, so that the cookie shows how far into the stream
 * a segment is. The first opens the connection. A later one has overtaken it, and is dropped.
 * Any other belongs to a connection that we do not have, as after a restart, and is reset.
 *
 * The ACK shows by itself whether timestamps were agreed, and its echo's lowest bit whether ECN
 * was.
 */
#include "net/siphash.h"
#include "net/tcp/connection.h"

#define SCALE_MAX 14
#define MSS_MIN 256 /* smaller segments would only let a peer multiply our work */
#define SEQUENCE_CLOCK_US 4
#define COOKIE_PERIOD_US 32000000 /* a cookie is good in its own period and the next */
#define COOKIE_OPTION_BITS 8
#define COOKIE_HASH_MASK (UINT32_MAX >> COOKIE_OPTION_BITS)

/* Offered with a cookie. It is small, so that few strays look like part of a first flight. */
#define COOKIE_WINDOW 8192

/* No cookie is signed with it, so what is signed with it reveals none. */
#define NO_PERIOD (UINT64_MAX / 2)

static const uint16_t cookie_mss[] = {MSS_MIN, 536, 1220, 1360, 1420, 1440, 1460, 8940};

static uint16_t local_mss(const struct net_stack *stack, const struct peer *peer)
{
    return stack->templates[peer->ipv6].payload_max - sizeof(struct tcp_header);
}

static bool asks_for_ecn(const struct tcp_received *syn)
{
    return (syn->flags & (TCP_ECE | TCP_CWR)) == (TCP_ECE | TCP_CWR);
}

static struct tcp_syn_options read_syn_options(const struct peer *peer,
                                               const struct tcp_received *syn)
{
    struct tcp_syn_options options = {
        .mss = peer->ipv6 ? 1220 : 536,
        .scale = TCP_NO_SCALE,
        .timestamps = syn->has_timestamp,
        .ecn = asks_for_ecn(syn),
    };
    const uint8_t *body;
    unsigned length;

    body = tcp_find_option(syn, TCP_OPTION_MSS, &length);
    if (body != NULL && length == 2)
        options.mss = MAXIMUM(body[0] << 8 | body[1], MSS_MIN);
    body = tcp_find_option(syn, TCP_OPTION_SCALE, &length);
    if (body != NULL && length == 1)
        options.scale = MINIMUM(body[0], SCALE_MAX);
    options.sack = tcp_find_option(syn, TCP_OPTION_SACK_PERMITTED, &length) != NULL;
    return options;
}

/* The caller has set the numbers in `fields`: sequence, ACK, window and timestamps. */
static void send_syn_ack(struct net_stack *stack, const struct peer *peer, struct tcp_fields fields,
                         struct tcp_syn_options agreed)
{
    static const uint8_t scale_option[] = {TCP_OPTION_PAD, TCP_OPTION_SCALE, 3, TCP_RECEIVE_SCALE};
    static const uint8_t sack_option[] = {TCP_OPTION_PAD, TCP_OPTION_PAD, TCP_OPTION_SACK_PERMITTED,
                                          2};
    uint16_t mss = local_mss(stack, peer);
    uint8_t options[12] = {TCP_OPTION_MSS, 4, mss >> 8, mss & 0xff};
    uint8_t *end = options + 4;

    if (agreed.scale != TCP_NO_SCALE)
        end = mempcpy(end, scale_option, sizeof(scale_option));
    if (agreed.sack)
        end = mempcpy(end, sack_option, sizeof(sack_option));
    fields.local_port = stack->tcp_port;
    fields.flags = TCP_SYN | TCP_ACK | (agreed.ecn ? TCP_ECE : 0);
    fields.option_bytes = end - options;
    fields.timestamp_bytes = agreed.timestamps ? sizeof(struct tcp_timestamps) : 0;
    tcp_send_control(stack, peer, fields, options);
}

void tcp_send_syn_ack(struct net_stack *stack, const struct net_tcp *tcp)
{
    struct tcp_fields fields = {
        .sequence = tcp->send_next - 1,
        .ack = tcp->receive_next,
        .window = UINT16_MAX,
        .timestamp = stack->now_ms + tcp->timestamp_offset,
        .timestamp_echo = tcp->timestamp_recent,
    };
    struct tcp_syn_options agreed = {
        .scale = tcp->receive_scale != 0 ? tcp->send_scale : TCP_NO_SCALE,
        .sack = tcp->sack,
        .timestamps = tcp->timestamp_bytes > 0,
        .ecn = tcp->ecn,
    };

    send_syn_ack(stack, &tcp->peer, fields, agreed);
}

static uint64_t sign(const struct net_stack *stack, const struct peer *peer, uint64_t detail,
                     uint64_t period)
{
    uint64_t words[] = {peer->address.words[0], peer->address.words[1], detail << 16 | peer->port,
                        period};

    return siphash(stack->host->config.secret, words, ARRAY_LENGTH(words));
}

/* RFC 6528. Our own address and port are left out, since they are the same for every flow. */
static uint32_t initial_sequence(const struct net_stack *stack, const struct peer *peer)
{
    return sign(stack, peer, 0, NO_PERIOD) + stack->now_us / SEQUENCE_CLOCK_US;
}

/* The same for each connection of a flow, so that the next one's clock carries on from the last. */
static uint32_t timestamp_offset(const struct net_stack *stack, const struct peer *peer)
{
    return sign(stack, peer, 0, NO_PERIOD) >> 32;
}

static uint32_t make_cookie(const struct net_stack *stack, const struct peer *peer,
                            uint32_t peer_sequence, uint8_t option_bits, uint64_t period)
{
    return (sign(stack, peer, option_bits, period) + peer_sequence) << COOKIE_OPTION_BITS |
           option_bits;
}

static void send_cookie(struct net_stack *stack, const struct peer *peer,
                        const struct tcp_received *syn)
{
    _Atomic uint64_t *valid_until_us = &stack->host->cookies_valid_until_us;
    struct tcp_syn_options options = read_syn_options(peer, syn);
    uint64_t period = stack->now_us / COOKIE_PERIOD_US;
    uint64_t expires_us = (period + 2) * COOKIE_PERIOD_US;
    unsigned mss_index = ARRAY_LENGTH(cookie_mss) - 1;
    struct tcp_fields fields = {
        .ack = syn->sequence + 1,
        .window = COOKIE_WINDOW,
        .timestamp = stack->now_ms + timestamp_offset(stack, peer),
        .timestamp_echo = syn->timestamp,
    };

    while (cookie_mss[mss_index] > options.mss)
        mss_index--;
    fields.sequence = make_cookie(stack, peer, syn->sequence,
                                  options.sack << 7 | options.scale << 3 | mss_index, period);
    options.ecn &= options.timestamps;
    fields.timestamp -= (fields.timestamp ^ options.ecn) & 1; /* never ahead of the clock */
    if (relaxed_load(valid_until_us) < expires_us)
        relaxed_store(valid_until_us, expires_us);
    send_syn_ack(stack, peer, fields, options);
    COUNT(stack, tcp_cookies_sent);
}

/* `syn` is the peer's SYN, or what a cookie says of it. */
static struct net_tcp *start(struct net_stack *stack, const struct peer *peer, uint32_t hash,
                             const struct tcp_received *syn, struct tcp_syn_options options,
                             uint32_t sequence)
{
    struct net_tcp *tcp = tcp_create(stack, peer, hash);

    if (tcp == NULL)
        return NULL;
    tcp->receive_next = tcp->receive_acked = syn->sequence + 1;
    tcp->receive_edge = tcp->receive_next + UINT16_MAX;
    tcp->send_unacked = tcp->send_next = tcp->send_edge = sequence + 1;
    tcp->send_edge_sequence = syn->sequence;
    tcp->timestamp_bytes = options.timestamps ? sizeof(struct tcp_timestamps) : 0;
    tcp->payload_offset = tcp_body_offset(stack, peer, tcp->timestamp_bytes);
    tcp->mss = tcp->mss_max = MINIMUM(options.mss, local_mss(stack, peer)) - tcp->timestamp_bytes;
    tcp->sack = options.sack;
    tcp->ecn = options.ecn;
    if (options.scale != TCP_NO_SCALE) {
        tcp->send_scale = options.scale;
        tcp->receive_scale = TCP_RECEIVE_SCALE;
    }
    if (options.timestamps) {
        tcp->timestamp_recent = syn->timestamp;
        tcp->timestamp_offset = timestamp_offset(stack, peer);
    }
    tcp_recovery_init(tcp);
    return tcp;
}

static void answer_syn(struct net_stack *stack, const struct peer *peer,
                       const struct tcp_received *syn, uint32_t hash, uint32_t sequence)
{
    const struct net_host *host = stack->host;
    struct net_tcp *tcp;

    if (relaxed_load(&host->connection_count) >= host->config.connections_max) {
        COUNT(stack, drop_tcp_connection_limit);
        tcp_refuse(stack, peer, stack->tcp_port, syn);
        return;
    }
    if (counter_read(&stack->counters->tcp_half_open) >= host->config.half_open_max) {
        send_cookie(stack, peer, syn);
        return;
    }
    tcp = start(stack, peer, hash, syn, read_syn_options(peer, syn), sequence);
    if (tcp == NULL)
        return;
    tcp_send_syn_ack(stack, tcp);
    tcp_wait_for(stack, tcp, TCP_WAIT_HANDSHAKE, TCP_INITIAL_TIMEOUT_US);
}

/* How far into its stream the segment starts, if it answers a cookie. Else almost surely more. */
static uint32_t offset_by_cookie(const struct net_stack *stack, const struct peer *peer,
                                 const struct tcp_received *received)
{
    uint64_t period = stack->now_us / COOKIE_PERIOD_US;
    uint32_t cookie = received->ack - 1, offset = COOKIE_HASH_MASK;

    if (received->has_timestamp) {
        /* A period of slack either way, since another stack's clock made the timestamp. */
        uint32_t age_ms = stack->now_ms + timestamp_offset(stack, peer) - received->timestamp_echo;

        if (age_ms + COOKIE_PERIOD_US / 1000 > 4 * COOKIE_PERIOD_US / 1000)
            return offset;
    }
    for (unsigned age = 0; age < 2; age++) {
        uint32_t expected = make_cookie(stack, peer, received->sequence - 1, cookie, period - age);

        offset = MINIMUM(offset, (expected - cookie) >> COOKIE_OPTION_BITS);
    }
    return offset;
}

static struct net_tcp *redeem_cookie(struct net_stack *stack, const struct peer *peer,
                                     const struct tcp_received *received, uint32_t hash)
{
    uint32_t offset = offset_by_cookie(stack, peer, received), cookie = received->ack - 1;
    struct tcp_received syn = {.sequence = received->sequence - 1,
                               .timestamp = received->timestamp};
    struct tcp_syn_options options = {
        .mss = cookie_mss[cookie & 7],
        .scale = cookie >> 3 & 15,
        .sack = cookie >> 7 & 1,
        .timestamps = received->has_timestamp,
        .ecn = received->has_timestamp && (received->timestamp_echo & 1),
    };
    struct net_tcp *tcp;

    if (offset != 0) {
        COUNT(stack, drop_tcp_bad_cookie);
        /* A FIN or a window probe may take the peer one past the window. */
        if (offset > COOKIE_WINDOW + 1)
            tcp_refuse(stack, peer, stack->tcp_port, received);
        return NULL;
    }
    tcp = start(stack, peer, hash, &syn, options, cookie);
    if (tcp == NULL || !tcp_establish(stack, tcp))
        return NULL;
    COUNT(stack, tcp_cookies_accepted);
    return tcp;
}

struct net_tcp *tcp_listen_input(struct net_stack *stack, const struct packet *packet,
                                 const struct tcp_received *received, uint32_t hash)
{
    uint8_t kind = received->flags & (TCP_SYN | TCP_ACK | TCP_RST);
    const struct peer *peer = &packet->peer;

    if (kind == TCP_SYN && !(received->flags & TCP_FIN)) {
        answer_syn(stack, peer, received, hash, initial_sequence(stack, peer));
        return NULL;
    }
    if (kind == TCP_ACK && stack->now_us < relaxed_load(&stack->host->cookies_valid_until_us))
        return redeem_cookie(stack, peer, received, hash);
    COUNT(stack, drop_tcp_no_connection);
    if (kind & TCP_ACK)
        tcp_refuse(stack, peer, stack->tcp_port, received);
    return NULL;
}

void tcp_reopen(struct net_stack *stack, struct net_tcp *old, const struct packet *packet,
                const struct tcp_received *received)
{
    /* Beyond all that the old connection used, however fast it sent (RFC 1122, 4.2.2.13). */
    uint32_t sequence =
        old->send_next + UINT16_MAX + (uint16_t)sign(stack, &old->peer, old->send_next, NO_PERIOD);

    tcp_finish(stack, old);
    answer_syn(stack, &packet->peer, received, tcp_hash(stack, &old->peer), sequence);
}

/* If this is a new attempt, perhaps by a new host, it resets our answer to the old one and retries.
 */
static void take_repeated_syn(struct net_stack *stack, struct net_tcp *tcp,
                              const struct packet *packet, const struct tcp_received *syn)
{
    memcpy(tcp->peer.mac, packet->peer.mac, NET_MAC_BYTES);
    if (syn->sequence + 1 == tcp->receive_next) {
        /* A peer stops asking for ECN if it thinks that the flags lost its SYN (RFC 3168). */
        tcp->ecn &= asks_for_ecn(syn);
        if (syn->has_timestamp && sequence_after(syn->timestamp, tcp->timestamp_recent))
            tcp->timestamp_recent = syn->timestamp;
    }
    COUNT(stack, tcp_retransmit_syn_ack);
    tcp->backoff = MAXIMUM(tcp->backoff, 1);
    tcp_send_syn_ack(stack, tcp);
}

struct net_tcp *tcp_handshake_input(struct net_stack *stack, struct net_tcp *tcp,
                                    const struct packet *packet,
                                    const struct tcp_received *received)
{
    uint8_t kind = received->flags & (TCP_SYN | TCP_ACK | TCP_RST);

    if ((kind & TCP_RST) && received->sequence == tcp->receive_next) {
        COUNT(stack, tcp_close_reset);
        tcp_finish(stack, tcp);
    } else if (kind == TCP_SYN) {
        take_repeated_syn(stack, tcp, packet, received);
    } else if (kind != TCP_ACK) {
        COUNT(stack, drop_tcp_unexpected);
    } else if (received->sequence - tcp->receive_next > UINT16_MAX) {
        COUNT(stack, drop_tcp_outside_window);
    } else if (received->ack != tcp->send_next) {
        COUNT(stack, drop_tcp_bad_ack);
        tcp_refuse(stack, &packet->peer, stack->tcp_port, received);
    } else {
        if (tcp->backoff == 0)
            tcp_sample_rtt(tcp, stack->now_us - tcp->heard_us);
        return tcp_establish(stack, tcp) ? tcp : NULL;
    }
    return NULL;
}
