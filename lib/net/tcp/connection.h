/*
 * TCP's passive side. Private to lib/net; a connection belongs to its stack's thread.
 *
 * There is normally no socket buffer in either direction. Data that arrives in order goes to the
 * user where it lies, and the user may write only what the windows let us send at once. So an idle
 * connection is its struct and nothing more.
 *
 *     table.c        creates, finds and destroys connections
 *     listen.c       the handshake, and SYN cookies
 *     predict.c      the short path for the usual segment
 *     input.c        the checks on an arriving segment, its data and its FIN
 *     reassembly.c   data that arrived out of order
 *     output.c       the user's writes, and everything that is sent
 *     send_buffer.c  replies to a peer that will not read until it has finished writing
 *     segment.c      where sent data is kept until it is acknowledged
 *     recovery.c     acknowledgements, round trips and loss detection
 *     congestion.c   the congestion window, and ECN
 *     path_mtu.c     how large a segment may be
 *     timer.c        retransmissions, probes and the other timeouts
 */
#pragma once

#include "net/path.h"
#include "net/tcp.h"

#define TCP_RECEIVE_WINDOW (256 * 1024)
#define TCP_RECEIVE_SCALE 3
#define TCP_SEGMENTS_MAX 512          /* unacknowledged, for one connection */
#define TCP_SEND_BYTES_MAX (64 * MIB) /* for each stack; past it, flights are one segment */
#define TCP_SACK_BLOCKS_MAX 4
#define TCP_SEGMENT_INLINE_BYTES 208
#define TCP_NO_SCALE 15

#define TCP_INITIAL_TIMEOUT_US 1000000
#define TCP_TIMEOUT_MIN_US 200000
#define TCP_TIMEOUT_MAX_US 60000000
#define TCP_KEEPALIVE_IDLE_US 60000000
#define TCP_LINGER_US 60000000 /* FIN_WAIT_2 and TIME_WAIT */

enum tcp_state {
    TCP_STATE_SYN_RECEIVED,
    TCP_STATE_ESTABLISHED,
    TCP_STATE_CLOSE_WAIT,
    /* The user has closed. */
    TCP_STATE_FIN_WAIT_1,
    TCP_STATE_FIN_WAIT_2,
    TCP_STATE_CLOSING,
    TCP_STATE_LAST_ACK,
    TCP_STATE_TIME_WAIT,
    /* Out of the tables, and freed by the first flush after the user lets go. */
    TCP_STATE_CLOSED,
};

/* A connection waits for one thing at a time. */
enum tcp_wait {
    TCP_WAIT_HANDSHAKE,
    TCP_WAIT_REORDERING,
    TCP_WAIT_TAIL_PROBE,
    TCP_WAIT_RETRANSMIT,
    TCP_WAIT_WINDOW,
    TCP_WAIT_KEEPALIVE,
    TCP_WAIT_LINGER,
};

enum tcp_recovery {
    TCP_RECOVERY_NONE,
    TCP_RECOVERY_FAST,
    TCP_RECOVERY_TIMEOUT,
};

/* See path_mtu.c. */
enum tcp_black_hole {
    TCP_BLACK_HOLE_NONE,
    TCP_BLACK_HOLE_FALLEN_BACK,
    TCP_BLACK_HOLE_SUSPECTED,
};

enum tcp_segment_state {
    TCP_SEGMENT_IN_FLIGHT,
    TCP_SEGMENT_SACKED,
    TCP_SEGMENT_LOST,
};

/* Sent and not yet acknowledged. The payload is in `small`, in a held frame, or on the heap. */
struct tcp_segment {
    struct tcp_segment *next;
    uint8_t *payload;
    void *frame_handle; /* NULL unless the payload is in a frame */
    uint64_t sent_us;
    uint32_t sequence;
    uint32_t order;  /* of its latest transmission, among the connection's */
    uint16_t length; /* a FIN has no payload, and counts as one */
    uint16_t acked;  /* the part of `length` that is acknowledged */
    uint8_t state;
    uint8_t retransmissions;
    bool split; /* has been sent in pieces */
    bool fin;
    _Alignas(16) uint8_t small[TCP_SEGMENT_INLINE_BYTES];
};

/* Sequence numbers from `start`, up to but not including `end`. */
struct tcp_range {
    uint32_t start, end;
};

/* The options of a peer's SYN. */
struct tcp_syn_options {
    uint16_t mss;
    uint8_t scale; /* or TCP_NO_SCALE */
    bool sack;
    bool timestamps;
    bool ecn; /* asked for by its flags, not by an option */
};

/* A received segment, in host order. */
struct tcp_received {
    uint32_t sequence, ack;
    uint32_t length;
    uint16_t window;
    uint8_t flags;
    uint8_t option_bytes; /* less the timestamps, if those came first */
    bool has_timestamp;
    uint32_t timestamp, timestamp_echo;
    const uint8_t *payload; /* the options end here */
};

/* The transmission control block. The fields that every request uses are in its first lines. */
struct net_tcp {
    struct net_tcp *next_in_bucket;
    struct peer peer;
    void *user;
    struct net_tcp *next_unflushed;
    uint8_t state;
    uint8_t wait;
    uint8_t recovery;
    bool unflushed;
    bool ack_due;
    bool paused;
    bool blocked; /* the user, or the send buffer, waits for the windows to open */
    bool user_holds;

    uint32_t receive_next;            /* RCV.NXT */
    uint32_t receive_edge;            /* RCV.NXT + RCV.WND, as last advertised */
    uint32_t receive_acked;           /* Last.ACK.sent */
    uint32_t send_unacked, send_next; /* SND.UNA, SND.NXT */
    uint32_t send_edge;               /* SND.UNA + SND.WND */
    uint32_t send_edge_sequence;      /* SND.WL1: of the segment that set send_edge */
    uint32_t send_window_max;
    struct tcp_segment *open; /* in a frame that the user is filling */
    struct tcp_segment *oldest, *newest;
    struct tcp_block *out_of_order;

    uint16_t mss, mss_max; /* of payload: what the path allows now, and what the handshake did */
    uint16_t open_capacity;
    uint16_t segment_count, sacked_count, lost_count;
    uint16_t duplicate_acks; /* only for a peer without SACK */
    uint8_t send_scale, receive_scale;
    uint8_t tail_probes, backoff; /* since the round trip was last measured */
    bool backoff_cleared;         /* likewise: it was cleared once without a measurement */
    uint8_t unanswered;           /* timeouts and probes since the last progress */
    uint8_t black_hole;
    bool sack, ecn;
    uint8_t timestamp_bytes; /* of that option on every segment, or zero */
    bool predictable;        /* see predict.c */
    uint8_t payload_offset;  /* in the frames that we send */
    uint8_t ack_flags;       /* TCP_ACK, and TCP_ECE while a congestion mark is being echoed */
    bool cwr_due;            /* the next new data tells the peer that we have slowed down */
    bool probe_unresolved;   /* a tail probe may have repaired a loss */
    bool has_queued_fin;
    bool window_limited;       /* the congestion window is what last stopped the user */
    bool window_reduced;       /* with ECN: until data beyond reduction_end is acknowledged */
    uint32_t timestamp_recent; /* TS.Recent */
    uint32_t timestamp_offset; /* of our clock, so that it tells a peer nothing */
    uint32_t path_mss_version; /* the host's, when `mss` was computed */
    uint32_t congestion_window, in_flight_bytes;
    uint32_t next_order;
    uint32_t smoothed_rtt_us, rtt_variation_us, rtt_min_us;
    uint32_t delivered_order, delivered_rtt_us; /* of the last-sent segment known to have arrived */
    uint32_t overtaken_order; /* delivered_order as it was before the present ACK */
    uint32_t drained_ms;      /* when the last flight was all acknowledged */
    uint32_t challenged_ms;
    struct tcp_send_buffer *send_buffer; /* nearly always NULL */
    uint64_t heard_us, deadline_us;
    struct timer timer;

    uint32_t slow_start_threshold, bytes_acked;
    uint32_t recovery_end, reduction_end;
    uint32_t queued_fin;
    uint16_t owner;
    uint8_t window_backoff;
    uint8_t reordering_multiplier;
    struct peer_path *path;            /* NULL until it is established */
    struct list queue;                 /* on at most one of the stack's lists */
    struct net_tcp *next_in_directory; /* under the directory's lock */
};

_Static_assert(sizeof(struct net_tcp) == 5 * CACHE_LINE_BYTES, "all that an idle connection costs");

static inline bool sequence_before(uint32_t a, uint32_t b)
{
    return (int32_t)(a - b) < 0;
}

static inline bool sequence_after(uint32_t a, uint32_t b)
{
    return sequence_before(b, a);
}

static inline uint32_t tcp_segment_end(const struct tcp_segment *segment)
{
    return segment->sequence + segment->length;
}

/* Where what follows the timestamps lies in a frame that we send: other options, or the payload. */
static inline unsigned tcp_body_offset(const struct net_stack *stack, const struct peer *peer,
                                       unsigned timestamp_bytes)
{
    return ip_header_bytes(stack, peer) + sizeof(struct tcp_header) + timestamp_bytes;
}

/* Before sending anything that does not answer a valid segment: the peer may have moved since. */
static inline void tcp_refresh_mac(struct net_tcp *tcp)
{
    if (tcp->path != NULL && !tcp->peer.routed)
        path_read_mac(tcp->path, tcp->heard_us, tcp->peer.mac);
}

static inline uint32_t tcp_full_window(const struct net_tcp *tcp)
{
    return tcp->receive_scale != 0 ? TCP_RECEIVE_WINDOW : UINT16_MAX;
}

static inline uint32_t tcp_hash(const struct net_stack *stack, const struct peer *peer)
{
    return host_hash(stack->host, peer->address, peer->port);
}

static inline bool tcp_is_with(const struct net_tcp *tcp, const struct peer *peer)
{
    return tcp->peer.port == peer->port && ip_address_equal(tcp->peer.address, peer->address);
}

static inline struct net_tcp *tcp_find(const struct net_stack *stack, const struct peer *peer,
                                       uint32_t hash)
{
    struct net_tcp *tcp = stack->buckets[hash & stack->host->bucket_mask];

    while (tcp != NULL && !tcp_is_with(tcp, peer))
        tcp = tcp->next_in_bucket;
    return tcp;
}

static inline void tcp_notify(struct net_stack *stack, struct net_tcp *tcp,
                              enum net_event_kind kind, const void *bytes, uint32_t length)
{
    if (likely(tcp->user_holds))
        stack_add_event(stack, kind, bytes, length)->tcp = tcp;
}

static inline void tcp_needs_flush(struct net_stack *stack, struct net_tcp *tcp)
{
    if (tcp->unflushed)
        return;
    tcp->unflushed = true;
    tcp->next_unflushed = NULL;
    *stack->unflushed_end = tcp;
    stack->unflushed_end = &tcp->next_unflushed;
}

/* A reply in this burst will carry the ACK. If there is none, the flush sends a bare one. */
static inline void tcp_ack_by_flush(struct net_stack *stack, struct net_tcp *tcp)
{
    tcp->ack_due = true;
    tcp_needs_flush(stack, tcp);
}

static inline void tcp_wait_for(struct net_stack *stack, struct net_tcp *tcp, enum tcp_wait wait,
                                uint64_t delay_us)
{
    tcp->wait = wait;
    tcp->deadline_us = stack->now_us + delay_us;
    wheel_arm(&stack->wheel, &tcp->timer, tcp->deadline_us);
}

/* table.c */

/* For a flow that this stack lacks: passes the packet on if another stack has it, or should. */
bool tcp_pass_to_owner(struct net_stack *stack, const struct packet *packet, uint32_t hash);

/* A connection in SYN_RECEIVED, or NULL with the reason counted. */
struct net_tcp *tcp_create(struct net_stack *stack, const struct peer *peer, uint32_t hash);

/* Hands the connection to the user, or resets it if the host is at its limit. */
bool tcp_establish(struct net_stack *stack, struct net_tcp *tcp);
void tcp_enter_time_wait(struct net_stack *stack, struct net_tcp *tcp);

/* Both end it and tell the user; an abort tells the peer too. The caller counts the reason. */
void tcp_finish(struct net_stack *stack, struct net_tcp *tcp);
void tcp_abort(struct net_stack *stack, struct net_tcp *tcp);

/* listen.c: each returns the connection if it is now established, and else NULL. */

struct net_tcp *tcp_listen_input(struct net_stack *stack, const struct packet *packet,
                                 const struct tcp_received *received, uint32_t hash);
struct net_tcp *tcp_handshake_input(struct net_stack *stack, struct net_tcp *tcp,
                                    const struct packet *packet,
                                    const struct tcp_received *received);

/* A SYN starts a new connection in the place of one in TIME_WAIT. */
void tcp_reopen(struct net_stack *stack, struct net_tcp *old, const struct packet *packet,
                const struct tcp_received *received);
void tcp_send_syn_ack(struct net_stack *stack, const struct net_tcp *tcp);

/* predict.c */

/* After a segment that took the long path: sets `predictable` if the next may take the short one.
 */
void tcp_predict_next(struct net_tcp *tcp);

/* input.c */

/* Gives the user the next bytes, which are within the window, and sees to their ACK. */
void tcp_take_in_order(struct net_stack *stack, struct net_tcp *tcp, const uint8_t *bytes,
                       uint32_t length);

/* The body of the option of this kind, and its length; or NULL. */
const uint8_t *tcp_find_option(const struct tcp_received *received, uint8_t kind, unsigned *length);

/* reassembly.c */

void tcp_reassembly_add(struct net_stack *stack, struct net_tcp *tcp, uint32_t sequence,
                        const uint8_t *bytes, uint32_t length);

/* Gives the user whatever now follows on from receive_next. */
void tcp_reassembly_deliver(struct net_stack *stack, struct net_tcp *tcp);

/* What is held, the most recently extended first. Returns the count. */
unsigned tcp_reassembly_ranges(const struct net_tcp *tcp, struct tcp_range *ranges,
                               unsigned count_max);
void tcp_reassembly_clear(struct net_stack *stack, struct net_tcp *tcp);

/* output.c */

/* A header in host order, but for the port. */
struct tcp_fields {
    uint32_t sequence, ack;
    uint16_t local_port;
    uint16_t window;
    uint8_t flags;
    uint8_t option_bytes; /* besides the timestamps */
    uint8_t timestamp_bytes;
    uint32_t timestamp, timestamp_echo;
};

void tcp_send_control(struct net_stack *stack, const struct peer *peer, struct tcp_fields fields,
                      const void *options);

/* Resets the sender of a segment that belongs to no connection. */
void tcp_refuse(struct net_stack *stack, const struct peer *peer, uint16_t local_port,
                const struct tcp_received *received);
void tcp_send_reset(struct net_stack *stack, struct net_tcp *tcp);

/* `duplicate`, if not NULL, is data that has come twice (RFC 2883). */
void tcp_send_ack(struct net_stack *stack, struct net_tcp *tcp, const struct tcp_range *duplicate);

/* An ACK that goes to this Ethernet address, whatever the connection's is. */
void tcp_send_ack_via(struct net_stack *stack, struct net_tcp *tcp, const uint8_t *mac);

/* A segment just below the window, which the peer must answer. */
void tcp_send_probe(struct net_stack *stack, struct net_tcp *tcp);

/* Sends as much as the windows allow now, and returns how much that was. */
size_t tcp_send_bytes(struct net_stack *stack, struct net_tcp *tcp, const char *bytes,
                      size_t length);

/* Aborts the connection if there is no memory for it. */
void tcp_send_fin(struct net_stack *stack, struct net_tcp *tcp);
void tcp_send_again(struct net_stack *stack, struct net_tcp *tcp, struct tcp_segment *segment);

/* For a blocked connection: tells the user of room, or waits for the peer's window. */
void tcp_wake_writer(struct net_stack *stack, struct net_tcp *tcp);

/* send_buffer.c */

/* For a blocked connection that cannot send: gives it a buffer if the peer is blocked on us too. */
void tcp_send_buffer_start(struct net_stack *stack, struct net_tcp *tcp);

/* These need a buffer. A drain that empties it frees it, and sends the FIN that waited for that. */
char *tcp_send_buffer_reserve(struct net_stack *stack, struct net_tcp *tcp, size_t *room);
void tcp_send_buffer_commit(struct net_tcp *tcp, size_t used);
void tcp_send_buffer_drain(struct net_stack *stack, struct net_tcp *tcp);
void tcp_send_buffer_free(struct net_stack *stack, struct net_tcp *tcp);

/* segment.c */

/* Makes sure that there is a spare segment to take. False when memory is short. */
bool tcp_segment_stock(struct net_stack *stack);
struct tcp_segment *tcp_segment_take(struct net_stack *stack);
void tcp_segment_destroy(struct net_stack *stack, struct tcp_segment *segment);

/* Keeps the payload of a frame that is about to be sent. True if that means holding the frame. */
bool tcp_segment_keep(struct net_stack *stack, struct tcp_segment *segment);

/* Moves the payload from a held frame to the heap, if there is memory. */
void tcp_segment_spill(struct net_stack *stack, struct tcp_segment *segment);
void tcp_segment_free_spares(struct net_stack *stack);

/* recovery.c */

void tcp_recovery_init(struct net_tcp *tcp);
void tcp_sample_rtt(struct net_tcp *tcp, uint64_t rtt_us);
uint64_t tcp_timeout_us(const struct net_tcp *tcp);

/* Queues a segment that is being sent for the first time. */
void tcp_recovery_on_send(struct net_stack *stack, struct net_tcp *tcp,
                          struct tcp_segment *segment);

/* The ACK is from send_unacked to send_next, and send_edge does not yet reflect it. */
void tcp_recovery_on_ack(struct net_stack *stack, struct net_tcp *tcp,
                         const struct tcp_received *received);

/* The same for an ACK of the whole flight, on a predictable connection. */
void tcp_recovery_on_predicted_ack(struct net_stack *stack, struct net_tcp *tcp);

/* Reads the SACK option, which matters even with nothing in flight. True if it brought news. */
bool tcp_recovery_on_sack(struct net_stack *stack, struct net_tcp *tcp,
                          const struct tcp_received *received);
void tcp_recovery_on_reordering_timer(struct net_stack *stack, struct net_tcp *tcp);
void tcp_recovery_on_probe_timer(struct net_stack *stack, struct net_tcp *tcp);
void tcp_recovery_on_timeout(struct net_stack *stack, struct net_tcp *tcp);

/* What is in flight did not arrive, though not because of congestion. */
void tcp_recovery_resend_all(struct net_stack *stack, struct net_tcp *tcp);

/* congestion.c */

void tcp_congestion_init(struct net_tcp *tcp);

/*
 * Whether another segment may follow those in flight and `pending` more bytes. Without SACK, each
 * duplicate ACK stands for a segment that has left the network.
 */
static inline bool tcp_congestion_allows(const struct net_tcp *tcp, uint32_t pending)
{
    return tcp->in_flight_bytes + pending < tcp->congestion_window + tcp->duplicate_acks * tcp->mss;
}

void tcp_congestion_on_progress(struct net_tcp *tcp, uint32_t acked_bytes);
void tcp_congestion_on_loss(struct net_stack *stack, struct net_tcp *tcp);
void tcp_congestion_on_timeout(struct net_stack *stack, struct net_tcp *tcp);

/* For each ACK of a connection with ECN, once send_unacked reflects it. */
void tcp_congestion_on_ecn_ack(struct net_stack *stack, struct net_tcp *tcp, bool echoes_mark);

/* A new flight starts, and the last one ended TCP_TIMEOUT_MIN_US ago or more. */
void tcp_congestion_on_restart(const struct net_stack *stack, struct net_tcp *tcp);

/* path_mtu.c */

/* Whether tcp_path_update_mss may have anything to do: a limit may have come, or expired. */
static inline bool tcp_path_mss_is_doubtful(const struct net_stack *stack,
                                            const struct net_tcp *tcp)
{
    return tcp->mss != tcp->mss_max ||
           tcp->path_mss_version != relaxed_load(&stack->host->path_mss_version);
}

/* With no segment open. True if the flight was too large for the path, and has been sent again. */
bool tcp_path_update_mss(struct net_stack *stack, struct net_tcp *tcp);

/* The oldest segment has been lost this many times in a row, and is about to be sent again. */
void tcp_path_on_loss(struct net_stack *stack, struct net_tcp *tcp, unsigned losses);

/* Unless black_hole is NONE: some of the oldest segment has arrived, and it is still queued. */
void tcp_path_on_progress(struct net_stack *stack, struct net_tcp *tcp);
