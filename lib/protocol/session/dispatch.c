#include "protocol/session/dispatch.h"

#include <string.h>

#include "protocol/admin/dump.h"
#include "protocol/admin/watch.h"
#include "protocol/request/upload.h"
#include "protocol/text/text.h"

/* Frames the input from the position on, in the worker's own burst. */
static NEVER_INLINE void frame_rest(struct request_context *context)
{
    const struct session *session = context->session;
    struct burst *burst = &context->worker->burst;

    burst_begin(burst, context->worker);
    if (session->state == SESSION_KEYS)
        text_frame_keys(burst, context->position, context->end);
    else if (session->protocol == SERVICE_PROTOCOL_BINARY)
        binary_frame(burst, context->position, context->end);
    else if (dispatch_is_line_by_line(session))
        text_frame_line(burst, context->position, context->end);
    else
        text_frame(burst, context->position, context->end);
    burst_prefetch(burst);
    context->request = burst->requests;
    context->requests_end = burst->free;
}

/*
 * Finds the request at the position, in one of the forms given. A burst is framed before any of it
 * runs, so it can be wrong: a second segment of one connection may begin inside a value.
 */
static ALWAYS_INLINE void reach_request(struct request_context *context, enum request_form first,
                                        enum request_form last)
{
    const struct framed_request *request = context->request;

    while (request != context->requests_end && request->start < context->position)
        request++;
    context->request = request;
    if (unlikely(request == context->requests_end || request->start != context->position ||
                 request->form < first || request->form > last))
        frame_rest(context);
}

static NEVER_INLINE void trace(const struct request_context *context)
{
    /* A command that waits for more is logged when it runs again. */
    if (context->position == context->request->start)
        return;
    if (context->session->protocol == SERVICE_PROTOCOL_TEXT)
        text_trace(context);
    else
        binary_trace(context);
}

static ALWAYS_INLINE void serve_command(struct request_context *context)
{
    struct session *session = context->session;

    session->in_quiet_batch = false;
    if (likely(session->protocol == SERVICE_PROTOCOL_TEXT)) {
        reach_request(context, REQUEST_LONE_GET, REQUEST_LINE);
        text_serve(context);
    } else {
        reach_request(context, REQUEST_PACKET, REQUEST_PACKET);
        binary_serve(context);
    }
    if (unlikely(session->suspended))
        context_await_input(context);
}

/* The value is in its draft now, so the command that announced it runs again to store it. */
static void finish_upload(struct request_context *context)
{
    const char *position = context->position;
    const char *end = context->end;
    struct word command = upload_command(context->session);

    context->position = command.bytes;
    context->end = command.bytes + command.length;
    context->request = context->requests_end;
    serve_command(context);
    upload_release(context->session);
    context->position = position;
    context->end = end;
    context->request = context->requests_end;
}

static void discard_line(struct request_context *context)
{
    const char *newline = memchr(context->position, '\n', context_remaining(context));

    context->position = newline == NULL ? context->end : newline + 1;
    if (newline != NULL)
        context->session->state = SESSION_COMMAND;
}

static NEVER_INLINE void continue_command(struct request_context *context)
{
    switch (context->session->state) {
    case SESSION_KEYS:
        reach_request(context, REQUEST_KEY, REQUEST_LONG_KEY);
        text_serve_keys(context);
        break;
    case SESSION_UPLOAD:
        if (upload_receive(context))
            finish_upload(context);
        break;
    case SESSION_DISCARD:
        context_discard(context, context->session->discard_bytes);
        break;
    case SESSION_DISCARD_LINE:
        discard_line(context);
        break;
    case SESSION_DUMP:
        dump_continue(context);
        break;
    case SESSION_WATCH:
        watch_continue(context);
        break;
    default:
        context->position = context->end;
    }
}

static bool can_proceed(const struct request_context *context)
{
    const struct session *session = context->session;

    if (context->position == context->end && session->state != SESSION_DUMP &&
        session->state != SESSION_WATCH)
        return false;
    /* Discarding makes no reply, so it need not wait for the output. */
    if (unlikely(session->blocked) && session->state != SESSION_DISCARD &&
        session->state != SESSION_DISCARD_LINE && session->state != SESSION_CLOSING)
        return false;
    return !context->stopped;
}

static void serve_all(struct request_context *context)
{
    struct session *session = context->session;

    while (can_proceed(context)) {
        if (unlikely(session->state != SESSION_COMMAND)) {
            continue_command(context);
        } else if (context_spend(context)) {
            session->protocol = dispatch_protocol(session->protocol, context->position);
            serve_command(context);
            if (unlikely(context->worker->tracing))
                trace(context);
        }
    }
}

size_t dispatch_input(struct request_context *context, const struct input *input)
{
    context->position = input->bytes;
    context->end = input->bytes + input->length;
    context->request = input->requests;
    context->requests_end = input->requests_end;
    serve_all(context);
    return (size_t)(context->position - input->bytes);
}
