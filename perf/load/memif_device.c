/*
 * The client's end of a memif link, version 2.0, without DPDK.
 *
 * Through DPDK's driver, a packet costs the generator all that it costs testpmd, and then its own
 * work, so the generator is always the limit. Here requests are written, and replies checked, in
 * the shared buffers themselves, and a burst's cache misses overlap.
 *
 * We own one region of shared memory, with a ring for each direction and their buffers. In both
 * rings we advance `head`, past requests or past empty buffers, and the server advances `tail`.
 */
#include <errno.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <rte_config.h>

#include "load/device.h"

/* The default of DPDK's net_memif. It is abstract, so it belongs to our network namespace. */
#define SOCKET_NAME "\0/run/memif.sock"
#define VERSION 0x0200
#define RING_COOKIE 0x3E31F20
#define RING_NO_INTERRUPTS 1
#define RING_SLOTS_LOG2 10
#define RING_SLOTS (1 << RING_SLOTS_LOG2)
#define LINE_BYTES 64

/* An odd number of cache lines, so that the buffers' first lines spread over all sets. */
#define BUFFER_BYTES (25 * LINE_BYTES)

enum control_type {
    CONTROL_ACK = 1,
    CONTROL_HELLO,
    CONTROL_INIT,
    CONTROL_ADD_REGION,
    CONTROL_ADD_RING,
    CONTROL_CONNECT,
    CONTROL_CONNECTED,
    CONTROL_DISCONNECT,
};

/* The fields that we leave out are zero. */
struct __attribute__((packed)) control {
    uint16_t type;
    union {
        uint16_t version;
        struct __attribute__((packed)) {
            uint16_t index;
            uint64_t size;
        } region;
        struct __attribute__((packed)) {
            uint16_t to_server, index, region;
            uint32_t offset;
            uint8_t slots_log2;
        } ring;
        char padding[126];
    };
};

struct descriptor {
    uint16_t flags, region;
    uint32_t length, offset, metadata;
};

/* DPDK spaces these by its own idea of a cache line, which is 128 bytes on arm64. */
struct ring {
    uint32_t cookie;
    uint16_t flags;
    _Atomic uint16_t head;
    _Alignas(RTE_CACHE_LINE_SIZE) _Atomic uint16_t tail;
    _Alignas(RTE_CACHE_LINE_SIZE) struct descriptor slots[RING_SLOTS];
};

enum direction {
    TO_SERVER,
    FROM_SERVER,
    DIRECTION_COUNT,
};

struct region {
    struct ring rings[DIRECTION_COUNT];
    char buffers[DIRECTION_COUNT][RING_SLOTS][BUFFER_BYTES];
};

struct memif_device {
    struct device device;
    struct region *region;
    int control;
    uint16_t sent;      /* our copy of the first ring's head */
    uint16_t sent_tail; /* and of its tail, read again only when it looks full */
    uint16_t received, released;
};

static struct memif_device *memif_of(struct device *device)
{
    return CONTAINER_OF(device, struct memif_device, device);
}

/* Returning buffers in bulk spares both sides a miss on `head` for each burst. */
static void release_buffers(struct memif_device *memif)
{
    struct ring *ring = &memif->region->rings[FROM_SERVER];

    if ((uint16_t)(memif->received - memif->released) < RING_SLOTS / 4)
        return;
    while (memif->released != memif->received)
        ring->slots[memif->released++ % RING_SLOTS].length = BUFFER_BYTES;
    atomic_store_explicit(&ring->head, memif->released + RING_SLOTS, memory_order_release);
}

static unsigned memif_receive(struct device *device, struct frame frames[DEVICE_BURST])
{
    struct memif_device *memif = memif_of(device);
    struct ring *ring = &memif->region->rings[FROM_SERVER];
    uint16_t waiting = atomic_load_explicit(&ring->tail, memory_order_acquire) - memif->received;
    unsigned count = MINIMUM(waiting, DEVICE_BURST);

    release_buffers(memif);
    for (unsigned i = 0; i < count; i++) {
        unsigned slot = memif->received++ % RING_SLOTS;
        char *bytes = memif->region->buffers[FROM_SERVER][slot];

        __builtin_prefetch(bytes);
        __builtin_prefetch(bytes + LINE_BYTES);
        frames[i] = (struct frame){bytes, MINIMUM(ring->slots[slot].length, BUFFER_BYTES)};
    }
    return count;
}

static bool memif_flush(struct device *device)
{
    struct memif_device *memif = memif_of(device);
    struct ring *ring = &memif->region->rings[TO_SERVER];
    unsigned count = device->written_count;

    for (unsigned i = 0; i < count; i++)
        ring->slots[memif->sent++ % RING_SLOTS].length = device->outgoing[i].length;
    atomic_store_explicit(&ring->head, memif->sent, memory_order_release);

    if ((uint16_t)(memif->sent - memif->sent_tail) > RING_SLOTS - DEVICE_BURST)
        memif->sent_tail = atomic_load_explicit(&ring->tail, memory_order_acquire);

    unsigned free_count = RING_SLOTS - (uint16_t)(memif->sent - memif->sent_tail);
    unsigned prefetched_count = device->buffer_count - count;

    device->written_count = 0;
    device->buffer_count = MINIMUM(free_count, DEVICE_BURST);
    for (unsigned i = 0; i < device->buffer_count; i++) {
        char *bytes = memif->region->buffers[TO_SERVER][(memif->sent + i) % RING_SLOTS];

        device->outgoing[i].bytes = bytes;
        if (i >= prefetched_count) {
            __builtin_prefetch(bytes, 1);
            __builtin_prefetch(bytes + LINE_BYTES, 1);
        }
    }
    return count > 0;
}

static void memif_close(struct device *device)
{
    struct memif_device *memif = memif_of(device);

    send(memif->control, &(struct control){.type = CONTROL_DISCONNECT}, sizeof(struct control),
         MSG_NOSIGNAL);
    close(memif->control);
    if (memif->region != NULL)
        munmap(memif->region, sizeof(*memif->region));
    free(memif);
}

/* Connecting. Each of these sets errno when it fails. */

static bool expect(int control, enum control_type type)
{
    struct control reply;
    ssize_t length = recv(control, &reply, sizeof(reply), 0);

    if (length >= 0)
        errno = ECONNREFUSED;
    return length == sizeof(reply) && reply.type == type;
}

/* Passes `descriptor` along and closes it, unless it is negative. */
static bool request(int control, struct control message, int descriptor, enum control_type reply)
{
    _Alignas(struct cmsghdr) char space[CMSG_SPACE(sizeof(descriptor))] = {0};
    struct msghdr header = {.msg_iov = &(struct iovec){&message, sizeof(message)}, .msg_iovlen = 1};

    if (descriptor >= 0) {
        struct cmsghdr *rights = (struct cmsghdr *)space;

        *rights = (struct cmsghdr){CMSG_LEN(sizeof(descriptor)), SOL_SOCKET, SCM_RIGHTS};
        memcpy(CMSG_DATA(rights), &descriptor, sizeof(descriptor));
        header.msg_control = space;
        header.msg_controllen = sizeof(space);
    }

    bool accepted = sendmsg(control, &header, MSG_NOSIGNAL) >= 0 && expect(control, reply);

    if (descriptor >= 0)
        close(descriptor);
    return accepted;
}

static bool add_region(struct memif_device *memif)
{
    struct control message = {.type = CONTROL_ADD_REGION, .region.size = sizeof(struct region)};
    int file = memfd_create("memif", 0);
    void *region = MAP_FAILED;

    if (file < 0)
        return false;
    if (ftruncate(file, sizeof(struct region)) == 0)
        region = mmap(NULL, sizeof(struct region), PROT_READ | PROT_WRITE,
                      MAP_SHARED | MAP_POPULATE, file, 0);
    if (region == MAP_FAILED) {
        close(file);
        return false;
    }
    memif->region = region;
    return request(memif->control, message, file, CONTROL_ACK);
}

static bool add_ring(struct memif_device *memif, enum direction direction)
{
    struct region *region = memif->region;
    struct ring *ring = &region->rings[direction];
    struct control message = {.type = CONTROL_ADD_RING,
                              .ring = {.to_server = direction == TO_SERVER,
                                       .offset = (char *)ring - (char *)region,
                                       .slots_log2 = RING_SLOTS_LOG2}};
    int interrupt = eventfd(0, EFD_NONBLOCK); /* required, although both ends poll */

    ring->cookie = RING_COOKIE;
    ring->flags = RING_NO_INTERRUPTS;
    for (unsigned slot = 0; slot < RING_SLOTS; slot++)
        ring->slots[slot] = (struct descriptor){
            .length = BUFFER_BYTES, .offset = region->buffers[direction][slot] - (char *)region};
    return interrupt >= 0 && request(memif->control, message, interrupt, CONTROL_ACK);
}

static bool connect_to_server(struct memif_device *memif)
{
    struct sockaddr_un address = {AF_UNIX, SOCKET_NAME};
    socklen_t length = offsetof(struct sockaddr_un, sun_path) + sizeof(SOCKET_NAME) - 1;
    struct timeval timeout = {.tv_sec = LOAD_TIMEOUT_NS / SECOND_NS};
    int control = memif->control = socket(AF_UNIX, SOCK_SEQPACKET, 0);

    return setsockopt(control, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof(timeout)) == 0 &&
           connect(control, (struct sockaddr *)&address, length) == 0 &&
           expect(control, CONTROL_HELLO) &&
           request(control, (struct control){CONTROL_INIT, {VERSION}}, -1, CONTROL_ACK) &&
           add_region(memif) && add_ring(memif, TO_SERVER) && add_ring(memif, FROM_SERVER) &&
           request(control, (struct control){.type = CONTROL_CONNECT}, -1, CONTROL_CONNECTED);
}

struct device *memif_device_open(struct load *load)
{
    struct memif_device *memif = calloc(1, sizeof(*memif));

    if (memif == NULL) {
        load_fail(load, "memif", strerror(ENOMEM));
        return NULL;
    }
    memif->device = (struct device){.receive = memif_receive,
                                    .flush = memif_flush,
                                    .close = memif_close,
                                    .address = {0x02, 0, 0, 0, 0, 0x02}};
    if (!connect_to_server(memif)) {
        load_fail(load, "cannot connect to the memif server", strerror(errno));
        memif_close(&memif->device);
        return NULL;
    }
    /* Only now, because the server clears both rings' counts as it connects. */
    atomic_store(&memif->region->rings[FROM_SERVER].head, RING_SLOTS);
    return &memif->device;
}
