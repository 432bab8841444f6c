/* Serving a session: its buffers, its back-pressure and its end. */
#include "protocol/session.h"

#include <stdlib.h>

#include "protocol/request/fetch.h"
#include "protocol/request/reply.h"
#include "protocol/session/dispatch.h"
#include "protocol/session/lifetime.h"
#include "protocol/session/secure.h"
#include "protocol/text/text.h"

/* Input that may wait while the session cannot run. */
#define READ_AHEAD_BYTES (16 * KIB)

/*
 * Some clients write a whole multi-get before they read any of the reply. To stop reading then
 * would deadlock both sides, so a session reads this much further.
 */
#define MULTI_GET_READ_AHEAD_BYTES (64 * MIB)

struct session *session_create(struct service_worker *worker)
{
    struct session *session = calloc(1, sizeof(*session));

    if (session == NULL)
        return NULL;
    session->worker = worker;
    if (worker->service->config.credentials.count > 0)
        session->restrictions = SESSION_ANONYMOUS;
    list_init(&session->fetches.reads);
    list_init(&session->ready_link);
    list_init(&session->timer_link);
    list_init(&session->worker_link);
    return session;
}

static void account_heap(struct session *session)
{
    struct worker_counters *counters = &session->worker->counters;
    size_t bytes =
        session->input.capacity + session->backlog.bytes.capacity + session->fetches.bytes;

    service_worker_account_heap(session->worker, session->heap_bytes, bytes);
    counter_add(&counters->read_buf_count, (uint64_t)((bytes > 0) - (session->heap_bytes > 0)));
    session->heap_bytes = bytes;
}

static void drop_input(struct session *session)
{
    buffer_clear(&session->input);
    session->input_searched = 0;
}

NEVER_INLINE void session_reset(struct session *session)
{
    session_finish(session);
    drop_input(session);
    reply_drop_backlog(session);
    fetch_release(session);
    account_heap(session);
}

void session_end_input(struct session *session)
{
    if (session->state != SESSION_CLOSING)
        session->close_reason = SESSION_CLOSE_NORMAL;
    session->input_ended = true;
    session->settled = false;
}

void *session_owner(const struct session *session)
{
    return session->owner;
}

static NEVER_INLINE void keep_input(struct request_context *context, const char *bytes,
                                    size_t length)
{
    struct session *session = context->session;

    session->settled = false;
    if (session->state == SESSION_CLOSING || buffer_append(&session->input, bytes, length))
        return;
    COUNT(context->worker, malloc_fails);
    if (session->protocol != SERVICE_PROTOCOL_BINARY)
        reply_text(context, "SERVER_ERROR out of memory reading request\r\n");
    session_finish(session);
}

static void run_directly(struct request_context *context, const struct input *input)
{
    size_t used = dispatch_input(context, input);

    if (unlikely(used < input->length))
        keep_input(context, input->bytes + used, input->length - used);
}

static void run_from_buffer(struct request_context *context)
{
    struct session *session = context->session;
    struct input input = input_unstaged(buffer_bytes(&session->input), session->input.length);
    size_t used = dispatch_input(context, &input);

    buffer_consume(&session->input, used);
    session->input_searched -= MINIMUM(used, session->input_searched);
}

static bool awaits_rest_of_multi_get(struct session *session)
{
    if (session->state != SESSION_KEYS)
        return session->in_quiet_batch;

    size_t unsearched = session->input.length - session->input_searched;
    if (unsearched > 0 &&
        memchr(buffer_bytes(&session->input) + session->input_searched, '\n', unsearched) != NULL)
        return false;
    session->input_searched = session->input.length;
    return true;
}

/* Whether commands may be waiting that need no more input. */
static bool is_held_up(const struct request_context *context)
{
    return context->session->blocked || context->session->suspended || context->yielded;
}

static bool must_pause(const struct request_context *context)
{
    struct session *session = context->session;

    session->deadlocked = false;
    if (!is_held_up(context) || session->input.length < READ_AHEAD_BYTES)
        return false;
    if (!session->blocked || !awaits_rest_of_multi_get(session))
        return true;
    session->deadlocked =
        session->input.length >= MULTI_GET_READ_AHEAD_BYTES || !session_may_grow(session, 0);
    return session->deadlocked;
}

/* A text line can be skipped and the stream stays in step. A run of quiet commands cannot. */
static void refuse_multi_get(struct request_context *context)
{
    COUNT(context->worker, read_buf_oom);
    if (context->session->state == SESSION_KEYS) {
        reply_text(context, "SERVER_ERROR multi-get too large: read replies while sending\r\n");
        context->session->state = SESSION_DISCARD_LINE;
    } else {
        context->session->failed = true;
    }
}

static void answer_alarm(struct request_context *context)
{
    struct session *session = context->session;

    switch (session->alarm) {
    case SESSION_ALARM_NONE:
    case SESSION_ALARM_HANDSHAKE: /* secure.c answers it */
        return;
    case SESSION_ALARM_IDLE:
        COUNT(context->worker, idle_kicks);
        session->close_reason = SESSION_CLOSE_IDLE;
        session->failed = true;
        break;
    case SESSION_ALARM_STALLED:
        COUNT(context->worker, stalled_kicks);
        session->failed = true;
        break;
    case SESSION_ALARM_PROBATION:
        if (session->protocol != SERVICE_PROTOCOL_BINARY)
            reply_text(context, SESSION_REFUSAL);
        session_finish(session);
        session->failed |= session->blocked;
        break;
    case SESSION_ALARM_DEADLOCK:
        refuse_multi_get(context);
        break;
    }
    session->alarm = SESSION_ALARM_NONE;
}

/* The name that memcached's `stats conns` has for the state. */
static const char *describe(const struct session *session)
{
    if (session->suspended)
        return "conn_io_queue";
    if (session->state == SESSION_WATCH)
        return "conn_watch";
    if (session->blocked || session->state == SESSION_DUMP)
        return "conn_mwrite";
    if (session->state == SESSION_DISCARD || session->state == SESSION_DISCARD_LINE)
        return "conn_swallow";
    if (session->state == SESSION_CLOSING)
        return "conn_closing";
    if (session->state == SESSION_UPLOAD || session->input.length > 0)
        return "conn_nread";
    return "conn_waiting";
}

static NEVER_INLINE unsigned conclude(struct request_context *context)
{
    struct session *session = context->session;
    bool on_probation = session->restrictions & SESSION_ON_PROBATION;

    if (session->failed)
        session_reset(session);
    if (session->input_ended && !is_held_up(context))
        session_finish(session);
    if (session->state == SESSION_CLOSING)
        drop_input(session);
    if (!is_held_up(context) || session->input.length == 0)
        fetch_release(session);
    account_heap(session);

    unsigned needs = must_pause(context) ? SESSION_NEEDS_PAUSE : 0;
    if (session->blocked) {
        needs |= SESSION_NEEDS_ROOM;
    } else if (session->state == SESSION_CLOSING) {
        needs |= SESSION_NEEDS_CLOSE;
    } else if (context->yielded) {
        COUNT(context->worker, conn_yields);
        session_schedule(session);
    }
    session_arm_timers(session, on_probation || session->deadlocked ||
                                    session->state == SESSION_UPLOAD ||
                                    session->heap_bytes > SESSION_HEAP_FREE_BYTES);
    session->settled = needs == 0 && session->state == SESSION_COMMAND &&
                       session->heap_bytes == 0 && !session->suspended && !session->input_ended &&
                       !on_probation;
    relaxed_store(&session->activity, describe(session));
    return needs;
}

static NEVER_INLINE void run_unsettled(struct request_context *context, const struct input *input)
{
    struct session *session = context->session;
    const struct counter *written = &context->worker->counters.bytes_written;
    uint64_t written_before = counter_read(written);

    if (session->blocked)
        reply_resume(context);
    reply_account(context);
    /* Progress since the alarm was raised cancels it. A probation ends regardless. */
    if (input->length > 0 || counter_read(written) != written_before) {
        counter_set(&session->active_ms, context->worker->now_ms);
        if (session->alarm != SESSION_ALARM_PROBATION)
            session->alarm = SESSION_ALARM_NONE;
    }
    answer_alarm(context);
    if (session->failed)
        return;
    if (session->suspended) {
        keep_input(context, input->bytes, input->length);
    } else if (session->input.length == 0) {
        /* An empty input may have no bytes at all. */
        struct input nothing = input_unstaged("", 0);

        run_directly(context, input->length > 0 ? input : &nothing);
    } else {
        keep_input(context, input->bytes, input->length);
        run_from_buffer(context);
    }
}

NEVER_INLINE INLINE_CALLEES unsigned
session_serve_plain(struct session *session, const struct input *input, struct output *output)
{
    struct service_worker *worker = session->worker;
    struct request_context context;

    context_begin(&context, session, output, worker->requests_per_event);
    counter_add(&worker->counters.bytes_read, input->length);
    if (likely(session->settled && input->length > 0)) {
        counter_set(&session->active_ms, worker->now_ms);
        run_directly(&context, input);
    } else {
        run_unsettled(&context, input);
    }
    reply_account(&context);
    return likely(session->settled && session->state == SESSION_COMMAND) ? 0 : conclude(&context);
}

/* The usual input is answered without a context. False, with nothing done, for any other. */
static ALWAYS_INLINE bool answer_at_once(struct session *session, const struct input *input,
                                         struct output *output)
{
    struct service_worker *worker = session->worker;
    char *start = output->cursor;
    char *end;

    if (unlikely(input->only_get == NULL || !session->settled ||
                 session->protocol != SERVICE_PROTOCOL_TEXT ||
                 (end = text_answer_get(worker, input->only_get, start, output->end)) == NULL))
        return false;
    output->cursor = end;
    session->in_quiet_batch = false;
    counter_set(&session->active_ms, worker->now_ms);
    counter_add(&worker->counters.bytes_read, input->length);
    counter_add(&worker->counters.bytes_written, (size_t)(end - start));
    return true;
}

unsigned session_serve(struct session *session, const struct input *input, struct output *output)
{
    if (likely(answer_at_once(session, input, output)))
        return 0;
    if (unlikely(session->tls != NULL))
        return secure_serve(session, input, output);
    return session_serve_plain(session, input, output);
}
