/*
 * What a command needs while it runs: its session, its place in the input and the output. A context
 * lasts for one event, which is one call of session_serve or datagram_serve. An event that is one
 * plain get does without: see text_answer_get.
 */
#pragma once

#include "protocol/request/session_state.h"

struct request_context {
    struct session *session;
    struct service_worker *worker;
    struct output *output;
    const char *window; /* where our writing in the output's window began */

    const char *position;
    const char *end;

    const struct framed_request *request; /* the one being served; those that follow it are next */
    const struct framed_request *requests_end;

    unsigned requests_left;
    bool stopped; /* by the end of the input, or by yielding */
    bool yielded;
};

static inline void context_begin(struct request_context *context, struct session *session,
                                 struct output *output, unsigned requests)
{
    context->session = session;
    context->worker = session->worker;
    context->output = output;
    context->window = output->cursor;
    context->requests_left = requests;
    context->stopped = context->yielded = false;
}

static inline size_t context_remaining(const struct request_context *context)
{
    return (size_t)(context->end - context->position);
}

/* Skips the next `bytes` of input, which need not all be here yet. */
static inline void context_discard(struct request_context *context, uint64_t bytes)
{
    size_t now = MINIMUM(bytes, context_remaining(context));

    context->position += now;
    context->session->discard_bytes = bytes - now;
    context->session->state = bytes > now ? SESSION_DISCARD : SESSION_COMMAND;
}

/* The command lacks input or a value from flash. It is served from its start once that has come. */
static inline void context_await_input(struct request_context *context)
{
    context->position = context->request->start;
    context->stopped = true;
}

/* Takes one request from the event's allowance. False if it must give way to other sessions. */
static inline bool context_spend(struct request_context *context)
{
    if (unlikely(context->requests_left == 0)) {
        context->stopped = context->yielded = true;
        return false;
    }
    context->requests_left--;
    return true;
}
