/*
 * What acknowledgements say about the segments in flight. With SACK, a segment is lost once one
 * sent after it has arrived and a little time has passed (RACK and tail probes, RFC 8985); without,
 * after three duplicate ACKs (NewReno, RFC 6582). Both keep count of the bytes still in the
 * network (RFC 6675), which is what the congestion window limits.
 */
#include "net/tcp/connection.h"

#define DUPLICATE_THRESHOLD 3
#define REORDERING_MULTIPLIER_MAX 16
#define TAIL_PROBES_MAX 2
#define TAIL_PROBE_SLACK_US 2000
#define DELAYED_ACK_US 50000 /* common hosts wait 40 ms */

void tcp_recovery_init(struct net_tcp *tcp)
{
    tcp->rtt_min_us = UINT32_MAX;
    tcp->recovery_end = tcp->send_next - 1;
}

/* RFC 6298. A smoothed time of zero means that there has been no sample. */
void tcp_sample_rtt(struct net_tcp *tcp, uint64_t rtt_us)
{
    uint32_t sample = MINIMUM(rtt_us, TCP_TIMEOUT_MAX_US) | 1;
    uint32_t smoothed = tcp->smoothed_rtt_us;
    uint32_t error = sample > smoothed ? sample - smoothed : smoothed - sample;

    tcp->rtt_min_us = MINIMUM(tcp->rtt_min_us, sample - 1);
    if (unlikely(smoothed == 0)) {
        tcp->smoothed_rtt_us = sample;
        tcp->rtt_variation_us = sample / 2;
        return;
    }
    tcp->smoothed_rtt_us = (7 * smoothed + sample) / 8;
    tcp->rtt_variation_us = (3 * tcp->rtt_variation_us + error) / 4;
}

uint64_t tcp_timeout_us(const struct net_tcp *tcp)
{
    uint64_t timeout_us =
        tcp->smoothed_rtt_us + MAXIMUM(4 * tcp->rtt_variation_us, TCP_TIMEOUT_MIN_US);

    if (tcp->smoothed_rtt_us == 0)
        timeout_us = TCP_INITIAL_TIMEOUT_US;
    return MINIMUM(timeout_us << tcp->backoff, TCP_TIMEOUT_MAX_US);
}

static ALWAYS_INLINE void wait_for_ack(struct net_stack *stack, struct net_tcp *tcp)
{
    if (tcp->sack && likely(tcp->tail_probes < TAIL_PROBES_MAX && tcp->backoff == 0 &&
                            tcp->smoothed_rtt_us != 0)) {
        /* A peer with no gap to report may sit on the ACK for a lone segment. */
        bool may_delay = tcp->send_next - tcp->send_unacked <= tcp->mss;
        uint64_t probe_us =
            2 * (uint64_t)tcp->smoothed_rtt_us + (may_delay ? DELAYED_ACK_US : TAIL_PROBE_SLACK_US);

        probe_us <<= 2 * tcp->tail_probes;
        if (likely(probe_us < TCP_TIMEOUT_MIN_US) || probe_us < tcp_timeout_us(tcp)) {
            tcp_wait_for(stack, tcp, TCP_WAIT_TAIL_PROBE, probe_us);
            return;
        }
    }
    tcp_wait_for(stack, tcp, TCP_WAIT_RETRANSMIT, tcp_timeout_us(tcp));
}

void tcp_recovery_on_send(struct net_stack *stack, struct net_tcp *tcp, struct tcp_segment *segment)
{
    bool first = tcp->oldest == NULL;

    segment->sequence = tcp->send_next;
    segment->sent_us = stack->now_us;
    segment->order = ++tcp->next_order;
    tcp->send_next += segment->length;
    tcp->in_flight_bytes += segment->length;
    tcp->segment_count++;
    if (first) {
        if (unlikely(stack->now_ms - tcp->drained_ms > TCP_TIMEOUT_MIN_US / 1000))
            tcp_congestion_on_restart(stack, tcp);
        tcp->oldest = segment;
    } else {
        tcp->newest->next = segment;
    }
    tcp->newest = segment;
    /*
     * New data restarts the timer only before the first probe (RFC 8985, 7.2), or if it leaves in
     * the same burst as the oldest segment. Else a steady writer would never time out.
     */
    if (first || (tcp->wait == TCP_WAIT_TAIL_PROBE && tcp->tail_probes == 0) ||
        (tcp->oldest->sent_us == stack->now_us && tcp->oldest->retransmissions == 0))
        wait_for_ack(stack, tcp);
}

/* Adds the segment to the tally for its state (+1), or takes it off (-1). */
static ALWAYS_INLINE void tally(struct net_tcp *tcp, const struct tcp_segment *segment, int sign)
{
    if (likely(segment->state == TCP_SEGMENT_IN_FLIGHT))
        tcp->in_flight_bytes += sign * (segment->length - segment->acked);
    else if (segment->state == TCP_SEGMENT_SACKED)
        tcp->sacked_count += sign;
    else
        tcp->lost_count += sign;
}

static void set_state(struct net_tcp *tcp, struct tcp_segment *segment,
                      enum tcp_segment_state state)
{
    tally(tcp, segment, -1);
    segment->state = state;
    tally(tcp, segment, +1);
}

static void retransmit(struct net_stack *stack, struct net_tcp *tcp, struct tcp_segment *segment)
{
    set_state(tcp, segment, TCP_SEGMENT_IN_FLIGHT);
    segment->retransmissions += segment->retransmissions < UINT8_MAX;
    segment->sent_us = stack->now_us;
    segment->order = ++tcp->next_order;
    tcp_send_again(stack, tcp, segment);
}

/* With `one_anyway`, the first goes whatever the congestion window says. */
static void retransmit_lost(struct net_stack *stack, struct net_tcp *tcp, bool one_anyway)
{
    for (struct tcp_segment *segment = tcp->oldest; segment != NULL && tcp->lost_count > 0;
         segment = segment->next) {
        if (segment->state != TCP_SEGMENT_LOST)
            continue;
        if (!one_anyway && !tcp_congestion_allows(tcp, 0))
            return;
        one_anyway = false;
        if (tcp->recovery == TCP_RECOVERY_TIMEOUT)
            COUNT(stack, tcp_retransmit_timeout);
        else
            COUNT(stack, tcp_retransmit_fast);
        retransmit(stack, tcp, segment);
    }
}

/* Returns the round trip, or CLOCK_NEVER if the segment was sent twice (Karn's rule). */
static ALWAYS_INLINE uint64_t note_delivery(const struct net_stack *stack, struct net_tcp *tcp,
                                            const struct tcp_segment *segment)
{
    uint64_t rtt_us = stack->now_us - segment->sent_us;

    if (unlikely(segment->retransmissions > 0) && rtt_us < tcp->rtt_min_us)
        return CLOCK_NEVER; /* too soon: this answers the earlier copy */
    if (likely(sequence_after(segment->order, tcp->delivered_order))) {
        tcp->delivered_order = segment->order;
        tcp->delivered_rtt_us = rtt_us;
    } else if (segment->retransmissions == 0 && tcp->reordering_multiplier == 0 &&
               sequence_before(segment->order, tcp->overtaken_order)) {
        tcp->reordering_multiplier = 1;
    }
    return segment->retransmissions > 0 ? CLOCK_NEVER : rtt_us;
}

/*
 * The oldest segment has arrived after being sent again, while the timers are backed off. A
 * timestamp can show that the ACK is for the last copy, and so gives a round trip. Failing that, an
 * outage that has ended is likelier than a round trip that has grown, so the back-off is cleared,
 * but only once: if the next flight times out too, it stays until there is a sample.
 */
static NEVER_INLINE void end_backoff(const struct net_stack *stack, struct net_tcp *tcp,
                                     const struct tcp_received *received)
{
    uint64_t sent_us = tcp->oldest->sent_us;

    if (tcp->timestamp_bytes > 0 && received->has_timestamp &&
        received->timestamp_echo == (uint32_t)(sent_us / 1000) + tcp->timestamp_offset) {
        /* A shorter time may be for an earlier copy in the same millisecond. */
        tcp_sample_rtt(
            tcp, MAXIMUM(stack->now_us - sent_us, tcp->smoothed_rtt_us == 0 ? 0 : tcp->rtt_min_us));
        tcp->tail_probes = tcp->backoff = 0;
        tcp->backoff_cleared = false;
    } else if (tcp->backoff > 0 && !tcp->backoff_cleared) {
        tcp->backoff = 0;
        tcp->backoff_cleared = true;
    }
}

/* Frees what the ACK covers. Returns how many whole segments that was. */
static ALWAYS_INLINE unsigned take_cumulative(struct net_stack *stack, struct net_tcp *tcp,
                                              uint32_t ack)
{
    struct tcp_segment *segment = tcp->oldest;
    uint64_t rtt_us = CLOCK_NEVER;
    bool ambiguous = false;
    unsigned count = 0;

    for (; segment != NULL && !sequence_before(ack, tcp_segment_end(segment)); count++) {
        struct tcp_segment *next = segment->next;

        if (likely(segment->state != TCP_SEGMENT_SACKED))
            rtt_us = note_delivery(stack, tcp, segment);
        ambiguous |= segment->retransmissions > 0;
        tally(tcp, segment, -1);
        tcp_segment_destroy(stack, segment);
        segment = next;
    }
    if (segment != NULL) {
        tally(tcp, segment, -1);
        segment->acked = ack - segment->sequence;
        tally(tcp, segment, +1);
    }
    /*
     * Timers stay stretched until there is a sample (RFC 6298, 5 and RFC 8985, 7.3). Else a round
     * trip that outgrew them would have every segment sent twice, and so never be measured.
     */
    if (likely(rtt_us != CLOCK_NEVER && !ambiguous)) {
        tcp_sample_rtt(tcp, rtt_us);
        tcp->tail_probes = tcp->backoff = 0;
        tcp->backoff_cleared = false;
    }
    tcp->oldest = segment;
    tcp->segment_count -= count;
    tcp->send_unacked = ack;
    return count;
}

static bool take_sack_block(struct net_stack *stack, struct net_tcp *tcp, struct tcp_range block)
{
    uint64_t rtt_us = CLOCK_NEVER;
    bool news = false;

    if (!sequence_before(block.start, block.end) || sequence_after(block.end, tcp->send_next))
        return false;
    for (struct tcp_segment *segment = tcp->oldest;
         segment != NULL && !sequence_after(tcp_segment_end(segment), block.end);
         segment = segment->next) {
        if (segment->state == TCP_SEGMENT_SACKED || sequence_before(segment->sequence, block.start))
            continue;
        rtt_us = note_delivery(stack, tcp, segment);
        set_state(tcp, segment, TCP_SEGMENT_SACKED);
        news = true;
    }
    if (rtt_us != CLOCK_NEVER)
        tcp_sample_rtt(tcp, rtt_us);
    return news;
}

static struct tcp_range read_block(const struct tcp_sack_block *block)
{
    return (struct tcp_range){be32toh(block->start), be32toh(block->end)};
}

/* The first block reports a duplicate if it is below the ACK or inside the second (RFC 2883). */
static bool reports_duplicate(const struct tcp_sack_block *blocks, unsigned count, uint32_t ack)
{
    struct tcp_range first = read_block(&blocks[0]);

    return sequence_before(first.start, ack) ||
           (count > 1 && !sequence_before(first.start, read_block(&blocks[1]).start) &&
            !sequence_after(first.end, read_block(&blocks[1]).end));
}

bool tcp_recovery_on_sack(struct net_stack *stack, struct net_tcp *tcp,
                          const struct tcp_received *received)
{
    unsigned length = 0;
    const struct tcp_sack_block *blocks =
        (const void *)tcp_find_option(received, TCP_OPTION_SACK, &length);
    unsigned count = length / sizeof(*blocks);
    bool news = false;

    if (!tcp->sack || count == 0)
        return false;
    if (reports_duplicate(blocks, count, received->ack)) {
        COUNT(stack, tcp_retransmit_needless);
        if (!tcp->probe_unresolved && tcp->reordering_multiplier < REORDERING_MULTIPLIER_MAX)
            tcp->reordering_multiplier++;
        tcp->probe_unresolved = false;
    }
    for (unsigned i = 0; i < count; i++)
        news |= take_sack_block(stack, tcp, read_block(&blocks[i]));
    return news;
}

static uint64_t reordering_window_us(const struct net_tcp *tcp)
{
    uint64_t window_us = (uint64_t)tcp->rtt_min_us / 4 * MAXIMUM(tcp->reordering_multiplier, 1);

    if (tcp->reordering_multiplier == 0 &&
        (tcp->recovery != TCP_RECOVERY_NONE || tcp->sacked_count >= DUPLICATE_THRESHOLD))
        return 0;
    return MINIMUM(window_us, tcp->smoothed_rtt_us);
}

/* RACK: marks overtaken segments lost. Returns how long the rest may yet be reordered, or zero. */
static uint64_t detect_losses(const struct net_stack *stack, struct net_tcp *tcp)
{
    uint64_t threshold_us = tcp->delivered_rtt_us + reordering_window_us(tcp);
    uint64_t wait_us = 0;

    for (struct tcp_segment *segment = tcp->oldest; segment != NULL; segment = segment->next) {
        uint64_t age_us = stack->now_us - segment->sent_us;

        if (segment->state != TCP_SEGMENT_IN_FLIGHT ||
            !sequence_before(segment->order, tcp->delivered_order))
            continue;
        if (age_us >= threshold_us)
            set_state(tcp, segment, TCP_SEGMENT_LOST);
        else
            wait_us = MAXIMUM(wait_us, threshold_us - age_us);
    }
    return wait_us;
}

static void repair(struct net_stack *stack, struct net_tcp *tcp, bool one_anyway)
{
    uint64_t wait_us = tcp->sack ? detect_losses(stack, tcp) : 0;

    if (tcp->lost_count > 0 && tcp->recovery == TCP_RECOVERY_NONE) {
        tcp_congestion_on_loss(stack, tcp);
        tcp->recovery = TCP_RECOVERY_FAST;
        tcp->recovery_end = tcp->send_next;
        one_anyway = true;
    }
    /* Small segments that get through keep the timeout away, so it cannot find every black hole. */
    if (tcp->oldest->state == TCP_SEGMENT_LOST && tcp->recovery == TCP_RECOVERY_FAST)
        tcp_path_on_loss(stack, tcp, tcp->oldest->retransmissions);
    retransmit_lost(stack, tcp, one_anyway);
    if (wait_us > 0)
        tcp_wait_for(stack, tcp, TCP_WAIT_REORDERING, wait_us);
    else if (tcp->wait == TCP_WAIT_REORDERING || one_anyway)
        wait_for_ack(stack, tcp);
}

/* NewReno. True if the oldest segment is newly thought lost. */
static bool count_duplicates(struct net_tcp *tcp, const struct tcp_received *received,
                             bool advanced, unsigned segments)
{
    bool lost;

    if (advanced) {
        bool partial = tcp->recovery == TCP_RECOVERY_FAST;

        tcp->duplicate_acks =
            partial && tcp->duplicate_acks >= segments ? tcp->duplicate_acks - segments + 1 : 0;
        lost = partial && tcp->oldest->retransmissions == 0;
    } else {
        if (received->length > 0 || (received->flags & TCP_FIN) ||
            tcp->recovery == TCP_RECOVERY_TIMEOUT ||
            received->ack + ((uint32_t)received->window << tcp->send_scale) != tcp->send_edge ||
            tcp->duplicate_acks >= tcp->segment_count)
            return false;
        /* Duplicates of the ACK that ended a recovery may come from its retransmissions (RFC 6582).
         */
        lost = ++tcp->duplicate_acks == DUPLICATE_THRESHOLD && tcp->recovery == TCP_RECOVERY_NONE &&
               received->ack != tcp->recovery_end;
    }
    if (lost)
        set_state(tcp, tcp->oldest, TCP_SEGMENT_LOST);
    return lost;
}

static NEVER_INLINE void end_recovery(struct net_stack *stack, struct net_tcp *tcp)
{
    /* No report of a duplicate has come, so the probe filled a real gap. */
    if (tcp->probe_unresolved && sequence_after(tcp->send_unacked, tcp->recovery_end))
        tcp_congestion_on_loss(stack, tcp);
    if (!sequence_before(tcp->send_unacked, tcp->recovery_end))
        tcp->recovery = TCP_RECOVERY_NONE;
}

static ALWAYS_INLINE void end_flight(struct net_stack *stack, struct net_tcp *tcp)
{
    tcp->drained_ms = stack->now_ms;
    tcp_wait_for(stack, tcp, TCP_WAIT_KEEPALIVE, TCP_KEEPALIVE_IDLE_US);
}

void tcp_recovery_on_predicted_ack(struct net_stack *stack, struct net_tcp *tcp)
{
    uint64_t rtt_us = stack->now_us - tcp->newest->sent_us;
    struct tcp_segment *segment = tcp->oldest;

    tcp->oldest = NULL;
    tcp->segment_count = 0;
    tcp->in_flight_bytes = 0;
    tcp->send_unacked = tcp->send_next;
    tcp->delivered_order = tcp->next_order;
    tcp->delivered_rtt_us = rtt_us;
    tcp_sample_rtt(tcp, rtt_us);
    end_flight(stack, tcp);
    do {
        struct tcp_segment *next = segment->next;

        REQUIRE_COSTLY(segment->retransmissions == 0);
        tcp_segment_destroy(stack, segment);
        segment = next;
    } while (unlikely(segment != NULL));
}

void tcp_recovery_on_ack(struct net_stack *stack, struct net_tcp *tcp,
                         const struct tcp_received *received)
{
    uint32_t acked_bytes = received->ack - tcp->send_unacked;
    unsigned segments;
    bool sacked;

    tcp->overtaken_order = tcp->delivered_order;
    if (unlikely(tcp->black_hole != TCP_BLACK_HOLE_NONE) && acked_bytes > 0)
        tcp_path_on_progress(stack, tcp);
    if (unlikely(tcp->oldest->retransmissions > 0) && acked_bytes > 0 &&
        (tcp->backoff > 0 || tcp->tail_probes > 0))
        end_backoff(stack, tcp, received);
    segments = take_cumulative(stack, tcp, received->ack);
    if (tcp->ecn)
        tcp_congestion_on_ecn_ack(stack, tcp, received->flags & TCP_ECE);
    sacked = unlikely(received->option_bytes > 0) && tcp_recovery_on_sack(stack, tcp, received);
    if (likely(acked_bytes > 0)) {
        tcp->unanswered = 0;
        if (unlikely(tcp->window_limited || tcp->recovery == TCP_RECOVERY_TIMEOUT))
            tcp_congestion_on_progress(tcp, acked_bytes);
        if (unlikely(tcp->recovery != TCP_RECOVERY_NONE || tcp->probe_unresolved))
            end_recovery(stack, tcp);
    }
    if (likely(tcp->oldest == NULL)) {
        tcp->window_limited = false;
        tcp->duplicate_acks = 0;
        end_flight(stack, tcp);
        return;
    }
    /* The loss was real, so the probe timer was not too short and need not stay backed off. */
    if (sacked || (acked_bytes > 0 && tcp->recovery == TCP_RECOVERY_FAST))
        tcp->tail_probes = 0;
    if (acked_bytes > 0 || sacked)
        wait_for_ack(stack, tcp);
    if (!tcp->sack)
        repair(stack, tcp, count_duplicates(tcp, received, acked_bytes > 0, segments));
    else if (tcp->sacked_count > 0 || tcp->lost_count > 0 ||
             sequence_before(tcp->oldest->order, tcp->delivered_order) ||
             tcp->recovery != TCP_RECOVERY_NONE)
        repair(stack, tcp, false);
}

void tcp_recovery_on_reordering_timer(struct net_stack *stack, struct net_tcp *tcp)
{
    repair(stack, tcp, false);
}

void tcp_recovery_on_probe_timer(struct net_stack *stack, struct net_tcp *tcp)
{
    struct tcp_segment *last = tcp->oldest;

    REQUIRE(last != NULL);
    for (struct tcp_segment *segment = last; segment != NULL; segment = segment->next) {
        if (segment->state != TCP_SEGMENT_SACKED)
            last = segment;
    }
    if (tcp->recovery == TCP_RECOVERY_NONE && !tcp->probe_unresolved) {
        tcp->probe_unresolved = true;
        tcp->recovery_end = tcp->send_next;
    }
    COUNT(stack, tcp_retransmit_probe);
    retransmit(stack, tcp, last);
    tcp->tail_probes++;
    wait_for_ack(stack, tcp);
}

void tcp_recovery_resend_all(struct net_stack *stack, struct net_tcp *tcp)
{
    /* A peer that reported the oldest segment, yet does not acknowledge it, has thrown it away. */
    bool reneged = tcp->oldest->state == TCP_SEGMENT_SACKED;

    for (struct tcp_segment *segment = tcp->oldest; segment != NULL; segment = segment->next) {
        if (reneged || segment->state != TCP_SEGMENT_SACKED)
            set_state(tcp, segment, TCP_SEGMENT_LOST);
    }
    if (tcp->recovery == TCP_RECOVERY_NONE)
        tcp->recovery = TCP_RECOVERY_FAST;
    tcp->recovery_end = tcp->send_next;
    tcp->probe_unresolved = tcp->predictable = false;
    tcp->duplicate_acks = 0;
    retransmit_lost(stack, tcp, true);
    wait_for_ack(stack, tcp);
}

void tcp_recovery_on_timeout(struct net_stack *stack, struct net_tcp *tcp)
{
    REQUIRE(tcp->oldest != NULL);
    /* A peer this slow must not keep frames from the others. */
    for (struct tcp_segment *segment = tcp->oldest; segment != NULL; segment = segment->next)
        tcp_segment_spill(stack, segment);
    tcp_congestion_on_timeout(stack, tcp);
    tcp->recovery = TCP_RECOVERY_TIMEOUT;
    COUNT(stack, tcp_timeouts);
    tcp_recovery_resend_all(stack, tcp);
}
