#include "protocol/request/reply.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/prefetch.h"
#include "base/require.h"
#include "protocol/request/fetch.h"

/* From this size up, handing a run to the transport beats copying it into the window. */
#define DIRECT_BYTES_MIN (16 * KIB)

/*
 * A large value that a slow reader has not had all of. It is pinned if the store allows that, or
 * else copied. But a copy for each of many readers would take any amount of heap, so past a limit
 * only the key is kept: the reply goes on for as long as the key still has that value.
 */
struct waiting_value {
    const struct item *pinned; /* or NULL */
    size_t bytes_before;       /* of the backlog's */
    uint32_t offset;
    uint64_t revision;
    uint32_t key_length;
    char key[];
};

static bool advance(struct request_context *context)
{
    reply_account(context);

    bool opened = context->output->advance(context->output);
    context->window = context->output->cursor;
    return opened;
}

NEVER_INLINE void reply_open(struct request_context *context)
{
    if (!context->session->blocked)
        advance(context);
}

static bool is_for_direct_send(const struct request_context *context, size_t length)
{
    return length >= DIRECT_BYTES_MIN && length > reply_room(context) &&
           context->output->send != NULL;
}

static size_t send_direct(struct request_context *context, const struct iovec *runs, unsigned count)
{
    reply_account(context);

    size_t sent = context->output->send(context->output, runs, count);
    context->window = context->output->cursor;
    counter_add(&context->worker->counters.bytes_written, sent);
    return sent;
}

/* Returns how much was taken. If that is not all, the window is left empty. */
static size_t write_out(struct request_context *context, const char *bytes, size_t length)
{
    struct output *output = context->output;
    size_t written = 0;

    if (is_for_direct_send(context, length))
        written = send_direct(context, &(struct iovec){(char *)bytes, length}, 1);
    while (written < length && (reply_room(context) > 0 || advance(context))) {
        size_t part = MINIMUM(length - written, reply_room(context));

        output->cursor = mempcpy(output->cursor, bytes + written, part);
        written += part;
        /* The next window's bytes come from memory while the transport finishes this one. */
        prefetch_for_reading(bytes + written, length - written);
    }
    return written;
}

static void keep(struct session *session, const char *bytes, size_t length)
{
    session->blocked = true;
    session->settled = false;
    if (session->failed)
        return;
    /* A short backlog is always allowed, so that a session at the limit can still say so. */
    bool allowed = session->backlog.bytes.length + length <= SESSION_HEAP_FREE_BYTES ||
                   session_may_grow(session, length);
    if (!allowed || !buffer_append(&session->backlog.bytes, bytes, length)) {
        COUNT(session->worker, response_obj_oom);
        session->failed = true;
    }
}

NEVER_INLINE void reply_overflow(struct request_context *context, const char *bytes, size_t length)
{
    size_t written = context->session->blocked ? 0 : write_out(context, bytes, length);

    if (written < length)
        keep(context->session, bytes + written, length - written);
}

/*
 * Hands the transport a chain's links where they lie, and then `ending`, which would otherwise cost
 * a system call and a packet of its own. Returns the offset reached, which may be within `ending`.
 */
static NEVER_INLINE uint32_t send_links(struct request_context *context, const struct item *item,
                                        uint32_t offset, const char *ending)
{
    uint32_t length = item_value_length(item);
    uint32_t end = offset;

    while (offset == end && is_for_direct_send(context, length - offset)) {
        struct iovec runs[OUTPUT_RUNS_MAX];
        unsigned count = 0;

        for (; count < OUTPUT_RUNS_MAX && end < length; count++) {
            struct item_piece piece = item_value(context->worker->store, item, end);

            runs[count] = (struct iovec){(char *)piece.bytes, piece.length};
            end += piece.length;
        }
        if (count < OUTPUT_RUNS_MAX)
            runs[count++] = (struct iovec){(char *)ending, strlen(ending)};
        offset += (uint32_t)send_direct(context, runs, count);
    }
    return offset;
}

/* Returns the offset reached. It is past the value if some of `ending` has gone with it. */
static uint32_t write_value(struct request_context *context, const struct item *item,
                            uint32_t offset, const char *ending)
{
    if (unlikely(is_for_direct_send(context, item_value_length(item) - offset)))
        offset = send_links(context, item, offset, ending);
    while (offset < item_value_length(item)) {
        struct item_piece piece = item_value(context->worker->store, item, offset);
        size_t written = write_out(context, piece.bytes, piece.length);

        offset += (uint32_t)written;
        if (written < piece.length)
            break;
    }
    return offset;
}

/* Copies alone must not make the heap scarce, which would close their readers for stalling. */
static bool may_copy(const struct session *session, size_t bytes)
{
    const struct service_worker *worker = session->worker;

    return worker_all_heap_bytes(worker) < worker->service->config.transfer_bytes_max / 8 &&
           session_may_grow(session, bytes);
}

/* False if the rest of the value is to be copied instead. */
static bool leave_in_store(struct session *session, const struct item *item, uint32_t offset)
{
    struct store_worker *store = session->worker->store;
    struct item_piece key = item_key(item);
    size_t rest = item_value_length(item) - offset;
    struct waiting_value *value;

    if (session->backlog.value != NULL || item_value_length(item) < DIRECT_BYTES_MIN ||
        (value = malloc(sizeof(*value) + key.length)) == NULL)
        return false;
    *value = (struct waiting_value){
        .pinned = store_pin(store, item) ? item : NULL,
        .bytes_before = session->backlog.bytes.length,
        .offset = offset,
        .revision = item_revision(item),
        .key_length = key.length,
    };
    if (value->pinned == NULL && may_copy(session, rest)) {
        free(value);
        return false;
    }
    memcpy(value->key, key.bytes, key.length);
    session->backlog.value = value;
    session->blocked = true;
    session->settled = false;
    return true;
}

/* Returns how much of `ending` is written too. */
static size_t reply_from_memory(struct request_context *context, const struct item *item,
                                const char *ending)
{
    struct session *session = context->session;
    uint32_t length = item_value_length(item);
    uint32_t offset = session->blocked ? 0 : write_value(context, item, 0, ending);

    if (offset >= length)
        return offset - length;
    if (leave_in_store(session, item, offset))
        return 0;
    while (offset < length) {
        struct item_piece piece = item_value(context->worker->store, item, offset);

        keep(session, piece.bytes, piece.length);
        offset += piece.length;
    }
    return 0;
}

void reply_value(struct request_context *context, const struct item *item, const char *ending)
{
    if (unlikely(item_is_stub(item)))
        fetch_reply(context, item);
    else
        ending += reply_from_memory(context, item, ending);
    if (*ending != '\0')
        reply_text(context, ending);
}

void reply_format(struct request_context *context, const char *format, ...)
{
    char text[REPLY_FORMAT_MAX];
    va_list arguments;

    va_start(arguments, format);
    int length = vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    REQUIRE(length >= 0 && (size_t)length < sizeof(text));
    reply_bytes(context, text, (size_t)length);
}

static size_t write_backlog(struct request_context *context, size_t length)
{
    struct buffer *bytes = &context->session->backlog.bytes;
    size_t written = write_out(context, buffer_bytes(bytes), length);

    buffer_consume(bytes, written);
    return written;
}

static void release_value(struct session *session)
{
    struct waiting_value *value = session->backlog.value;

    if (value != NULL && value->pinned != NULL)
        store_unpin(session->worker->store, value->pinned);
    free(value);
    session->backlog.value = NULL;
}

/* NULL if the value was not pinned, and has left memory since. */
static const struct item *find_again(struct store_worker *store, const struct waiting_value *value)
{
    if (value->pinned != NULL)
        return value->pinned;

    struct store_key key = {value->key, value->key_length,
                            store_hash(store, value->key, value->key_length)};
    enum store_miss miss;
    const struct item *item = store_find(store, &key, &miss);

    return item == NULL || item_is_stub(item) || item_revision(item) != value->revision ? NULL
                                                                                        : item;
}

/* True once all of it is written. */
static bool resume_value(struct request_context *context, struct waiting_value *value)
{
    value->bytes_before -= write_backlog(context, value->bytes_before);
    if (value->bytes_before > 0)
        return false;

    const struct item *item = find_again(context->worker->store, value);
    if (item == NULL) {
        COUNT(context->worker, response_obj_oom);
        context->session->failed = true;
        return false;
    }
    value->offset = write_value(context, item, value->offset, "");
    return value->offset == item_value_length(item);
}

void reply_resume(struct request_context *context)
{
    struct backlog *backlog = &context->session->backlog;

    if (backlog->value != NULL && !resume_value(context, backlog->value))
        return;
    release_value(context->session);
    write_backlog(context, backlog->bytes.length);
    context->session->blocked = backlog->bytes.length > 0;
}

void reply_drop_backlog(struct session *session)
{
    release_value(session);
    buffer_clear(&session->backlog.bytes);
    session->blocked = false;
}
