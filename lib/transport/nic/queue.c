#include "transport/nic/queue.h"

#include "transport/nic/idle.h"
#include "transport/nic/pool.h"

/* Leaves room for the frames that the stack has, spare or half written. */
#define BACKLOG_BUFFERS_HIGH (BACKLOG_BUFFERS_MAX - 3 * NET_LINK_FRAMES_MAX)

/* Drops one reference to each buffer. It follows no chain: the device has its own references. */
static void release(struct nic_queue *queue, void **handles, unsigned count)
{
    unsigned unused = 0;

    for (unsigned i = 0; i < count; i++) {
        if (likely(rte_pktmbuf_prefree_seg(handles[i]) != NULL))
            handles[unused++] = handles[i];
    }
    if (unused > 0)
        rte_mempool_put_bulk(queue->nic->port.pool, handles, unused);
}

/* Without frames TCP waits for a backlog to drain, which is better than losing what it wrote. */
static unsigned spares_wanted(const struct nic_queue *queue)
{
    if (unlikely(queue->transmitter.backlog.buffer_count > BACKLOG_BUFFERS_HIGH))
        return 0;
    return NET_LINK_FRAMES_MAX - queue->link.spare_count;
}

static void make_spare(struct net_frame *spare, struct rte_mbuf *buffer)
{
    spare->data = pool_frame_start(buffer);
    spare->handle = buffer;
}

static void refill(struct nic_queue *queue)
{
    struct net_link *link = &queue->link;
    unsigned wanted = spares_wanted(queue);
    void *buffers[NET_LINK_FRAMES_MAX];

    if (wanted == 0)
        return;
    /* The pool gives all or nothing. */
    while (wanted > 0 &&
           unlikely(rte_mempool_get_bulk(queue->nic->port.pool, buffers, wanted) != 0))
        wanted /= 2;

    /* The most recently freed buffer comes first, and goes where the stack will take it first. */
    struct net_frame *spare = &link->spare[link->spare_count];

    link->spare_count += wanted;
    while (wanted-- > 0)
        make_spare(spare++, buffers[wanted]);
    if (unlikely(link->spare_count == 0))
        counter_increment(&queue->slot->stats.mbuf_shortages);
}

static void flush(struct nic_queue *queue)
{
    struct net_link *link = &queue->link;
    struct transmitter *transmitter = &queue->transmitter;

    if (unlikely(!queue->running)) {
        transmit_drop_backlog(transmitter);
        transmit_drop_frames(transmitter, link->outgoing, link->outgoing_count);
        link->outgoing_count = 0;
    }
    if (unlikely(queue_has_backlog(queue)))
        transmit_backlog(transmitter);
    if (link->outgoing_count > 0) {
        if (unlikely(queue->nic->capture != NULL))
            capture_frames(queue->nic->capture, CAPTURE_OUTBOUND, link->outgoing,
                           link->outgoing_count);
        transmit_frames(transmitter, link->outgoing, link->outgoing_count);
    }
    release(queue, link->released, link->released_count);
    link->outgoing_count = link->released_count = 0;
}

static void exchange(struct net_link *link)
{
    struct nic_queue *queue = CONTAINER_OF(link, struct nic_queue, link);

    flush(queue);
    refill(queue);
}

/* NONE is virtio's "intact, though the field is not filled in". The stack checks all others. */
#define CHECKED_SHIFT 7
_Static_assert(RTE_MBUF_F_RX_IP_CKSUM_GOOD >> CHECKED_SHIFT == NET_FRAME_IP_CHECKED &&
                   RTE_MBUF_F_RX_L4_CKSUM_GOOD >> CHECKED_SHIFT == NET_FRAME_L4_CHECKED,
               "a shift turns DPDK's flags into the stack's");
_Static_assert((RTE_MBUF_F_RX_L4_CKSUM_NONE & RTE_MBUF_F_RX_L4_CKSUM_GOOD) != 0 &&
                   (RTE_MBUF_F_RX_IP_CKSUM_NONE & RTE_MBUF_F_RX_IP_CKSUM_GOOD) != 0,
               "NONE includes the bit of GOOD");

/* Makes one whole frame of what a driver may deliver otherwise. False if it had to be dropped. */
NEVER_INLINE static bool restore_frame(struct nic_queue *queue, struct rte_mbuf *buffer)
{
    /*
     * Some virtual functions strip the tag whatever they are told. Without --vlan it stays off,
     * since it may be one that the host puts on all of this function's frames.
     */
    bool untagged =
        (buffer->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED) && queue->nic->config.net.vlan != 0;

    /* gve fills only 2 KiB of each buffer, however large they are. */
    if (rte_pktmbuf_linearize(buffer) == 0 && (!untagged || rte_vlan_insert(&buffer) == 0))
        return true;
    transmit_drop_packets(&buffer, 1, &queue->slot->stats.rx_dropped_oversize);
    return false;
}

static ALWAYS_INLINE void describe_received(struct nic_queue *queue, struct rte_mbuf **buffers,
                                            unsigned count, uint16_t flags)
{
    struct net_frame *frame = &queue->received[queue->received_count];
    const uint16_t owner = queue->worker_index;
    /* Some devices report checksums unasked, and --no-offloads is for not believing them. */
    const uint16_t believed =
        queue->nic->config.offloads ? NET_FRAME_IP_CHECKED | NET_FRAME_L4_CHECKED : 0;

    for (size_t i = 0; i < count; i++) {
        struct rte_mbuf *buffer = buffers[i];

        if (unlikely(buffer->nb_segs > 1 || (buffer->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED)) &&
            !restore_frame(queue, buffer))
            continue;
        uint8_t *data = rte_pktmbuf_mtod(buffer, uint8_t *);

        /* The headers and a short request take two lines. */
        __builtin_prefetch(data);
        __builtin_prefetch(data + CACHE_LINE_BYTES);
        frame->flags = flags | (buffer->ol_flags >> CHECKED_SHIFT & believed);
        frame->data = data;
        frame->handle = buffer;
        frame->length = buffer->data_len;
        frame->owner = owner;
        frame++;
    }
    queue->received_count = (unsigned)(frame - queue->received);
}

static void receive_from_device(struct nic_queue *queue)
{
    struct rte_mbuf *buffers[NET_BURST_MAX];
    unsigned first = queue->received_count;
    /* Vector drivers want a round number. */
    uint16_t wanted = first == 0 ? NET_BURST_MAX : NET_BURST_MAX / 2;
    unsigned count = rte_eth_rx_burst(queue->nic->port.id, queue->id, buffers, wanted);

    if (count == 0)
        return;
    counter_increment(&queue->slot->stats.rx_bursts);
    counter_add(&queue->slot->stats.rx_frames, count);
    describe_received(queue, buffers, count, 0);
    if (unlikely(queue->nic->capture != NULL))
        capture_frames(queue->nic->capture, CAPTURE_INBOUND, &queue->received[first],
                       queue->received_count - first);
}

static void receive_from_inbox(struct nic_queue *queue)
{
    struct rte_mbuf *buffers[NET_BURST_MAX];
    unsigned wanted = queue->receives ? NET_BURST_MAX / 2 : NET_BURST_MAX;
    unsigned count = rte_ring_sc_dequeue_burst(queue->slot->inbox, (void **)buffers, wanted, NULL);

    describe_received(queue, buffers, count, NET_FRAME_FORWARDED);
}

unsigned queue_receive(struct nic_queue *queue)
{
    if (queue->received_count > 0)
        return queue->received_count;
    if (!rte_ring_empty(queue->slot->inbox))
        receive_from_inbox(queue);
    if (queue->receives && likely(queue->running))
        receive_from_device(queue);
    return queue->received_count;
}

/* Passes on, in order, the frames from `first` onward that have the same owner as that one. */
NEVER_INLINE static void steer(struct nic_queue *queue, unsigned first)
{
    uint16_t owner = queue->received[first].owner;
    struct worker_slot *slot = &queue->nic->slots[owner];
    struct rte_mbuf *buffers[NET_BURST_MAX];
    unsigned count = 0;

    for (unsigned i = first; i < queue->received_count; i++) {
        if (queue->received[i].owner == owner) {
            buffers[count++] = queue->received[i].handle;
            queue->received[i].handle = NULL;
        }
    }
    unsigned passed = rte_ring_mp_enqueue_burst(slot->inbox, (void **)buffers, count, NULL);

    counter_add(&queue->slot->stats.steered, passed);
    transmit_drop_packets(buffers + passed, count - passed, &queue->slot->stats.steered_dropped);
    idle_wake(slot);
}

/*
 * A request's buffer carries a later reply. That saves a trip through the pool, and its lines are
 * in this core's cache. Returns how many of the received frames, from the first, were taken.
 */
static unsigned reuse_received(struct nic_queue *queue)
{
    struct net_frame *spare = &queue->link.spare[queue->link.spare_count];
    const unsigned wanted = spares_wanted(queue);
    const struct net_frame *frame = queue->received;
    const struct net_frame *end = frame + MINIMUM(queue->received_count, wanted);
    const uint16_t owner = queue->worker_index;

    for (; frame < end && frame->owner == owner; frame++) {
        struct rte_mbuf *buffer = frame->handle;

        if (unlikely(!RTE_MBUF_DIRECT(buffer)))
            break;
        make_spare(spare++, buffer);
    }
    queue->link.spare_count = (unsigned)(spare - queue->link.spare);
    return (unsigned)(frame - queue->received);
}

void queue_finish(struct nic_queue *queue)
{
    void *finished[NET_BURST_MAX];
    unsigned count = 0;

    flush(queue);
    for (unsigned i = reuse_received(queue); i < queue->received_count; i++) {
        const struct net_frame *frame = &queue->received[i];

        if (likely(frame->owner == queue->worker_index))
            finished[count++] = frame->handle;
        else if (frame->handle != NULL)
            steer(queue, i);
    }
    queue->received_count = 0;
    release(queue, finished, count);
    refill(queue);
}

void queue_init(struct nic_queue *queue, struct nic *nic, unsigned worker_index)
{
    unsigned queue_count = nic->port.queue_count;
    unsigned id = worker_index % queue_count;
    bool shared = id + queue_count < nic->config.net.worker_count;

    *queue = (struct nic_queue){
        .link.exchange = exchange,
        .nic = nic,
        .slot = &nic->slots[worker_index],
        .worker_index = (uint16_t)worker_index,
        .id = (uint16_t)id,
        .receives = worker_index < queue_count,
        .transmitter =
            {
                .port = &nic->port,
                .stats = &nic->slots[worker_index].stats,
                .lock = shared ? &nic->slots[id].transmit_lock : NULL,
                .queue_id = (uint16_t)id,
            },
    };
    refill(queue);
}

void queue_destroy(struct nic_queue *queue)
{
    queue_finish(queue);
    transmit_drop_backlog(&queue->transmitter);
    while (queue->link.spare_count > 0)
        rte_mempool_put(queue->nic->port.pool, queue->link.spare[--queue->link.spare_count].handle);
}
