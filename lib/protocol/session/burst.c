#include "protocol/burst.h"

#include "protocol/binary/binary.h"
#include "protocol/datagram.h"
#include "protocol/session/dispatch.h"
#include "protocol/text/text.h"

void burst_begin(struct burst *burst, struct service_worker *worker)
{
    burst->store = worker->store;
    burst->stages_datagrams = !dispatch_is_line_by_line(worker->datagram_session);
    burst->free = burst->requests;
    burst->free_line = burst->lines;
}

static ALWAYS_INLINE struct input stage(struct burst *burst, enum service_protocol protocol,
                                        const char *bytes, size_t length, size_t offset)
{
    const struct framed_request *first = burst->free;
    const struct store_key *only_get = NULL;

    if (likely(protocol != SERVICE_PROTOCOL_BINARY))
        only_get = text_frame_only_get(burst, bytes + offset, bytes + length);
    if (likely(only_get != NULL))
        return (struct input){bytes, length, first, first + 1, only_get};
    if (dispatch_protocol(protocol, bytes + offset) == SERVICE_PROTOCOL_TEXT)
        text_frame(burst, bytes + offset, bytes + length);
    else
        binary_frame(burst, bytes + offset, bytes + length);
    return (struct input){bytes, length, first, burst->free, NULL};
}

INLINE_CALLEES struct input burst_add_stream(struct burst *burst, const struct session *session,
                                             const char *bytes, size_t length)
{
    if (unlikely(length == 0 || session->state != SESSION_COMMAND || session->input.length > 0 ||
                 session->tls != NULL || dispatch_is_line_by_line(session)))
        return input_unstaged(bytes, length);
    return stage(burst, session->protocol, bytes, length, 0);
}

INLINE_CALLEES struct input burst_add_datagram(struct burst *burst, const char *bytes,
                                               size_t length)
{
    if (unlikely(length <= DATAGRAM_HEADER_BYTES || !burst->stages_datagrams))
        return input_unstaged(bytes, length);
    return stage(burst, SERVICE_PROTOCOL_AUTO, bytes, length, DATAGRAM_HEADER_BYTES);
}

/*
 * A prefetch holds up the core until its address is translated, so misses of the TLB overlap only
 * between prefetches that are a few instructions apart. Hence loops that do nothing else: not even
 * skip the requests without a key, whose hash of zero does no harm.
 *
 * A processor may drop prefetches that come faster than memory answers. So each stage ends in the
 * next one's loads, which overlap as well, and are never dropped.
 */
NEVER_INLINE INLINE_CALLEES void burst_prefetch(const struct burst *burst)
{
    const struct store_worker *store = burst->store;
    const struct framed_request *requests = burst->requests;
    const size_t count = (size_t)(burst->free - requests);
    const struct bucket *buckets[BURST_REQUESTS_MAX];
    const struct item *items[BURST_REQUESTS_MAX], **item = items;
    struct overflow {
        const struct bucket *bucket;
        uint64_t hash;
    } overflows[BURST_REQUESTS_MAX], *overflow = overflows;

    /* With one key there is nothing for its miss to overlap with. */
    if (count < 2)
        return;
    for (size_t i = 0; i < count; i++) {
        uint64_t hash = requests[i].key.hash;

        buckets[i] = unlikely(requests[i].has_value) ? store_prefetch_for_write(store, hash)
                                                     : store_prefetch_bucket(store, hash);
    }
    for (size_t i = 0; i < count; i++) {
        uint64_t hash = requests[i].key.hash;

        if (likely((*item = store_prefetch_item(store, buckets[i], hash)) != NULL))
            item++;
        else if ((overflow->bucket = store_prefetch_overflow(store, buckets[i], hash)) != NULL)
            overflow++->hash = hash;
    }
    for (const struct overflow *next = overflows; next != overflow; next++) {
        if ((*item = store_prefetch_item(store, next->bucket, next->hash)) != NULL)
            item++;
    }
    for (const struct item **next = items; next != item; next++)
        store_prefetch_value(*next);
}
