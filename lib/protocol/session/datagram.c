#include "protocol/datagram.h"

#include <stdlib.h>

#include "base/require.h"
#include "protocol/binary/binary.h"
#include "protocol/request/reply.h"
#include "protocol/session/dispatch.h"
#include "protocol/session/lifetime.h"
#include "protocol/text/text.h"

/* More than the commands that fit in a datagram. It bounds a dump, which cannot resume. */
#define REQUESTS_MAX 65536

#define TOO_LARGE "SERVER_ERROR reply too large for UDP\r\n"

/*
 * Every datagram of a reply states how many there are. So the session writes into the first
 * datagram and then into the worker's overflow, which is cut up once its length is known.
 */
struct overflowing_output {
    struct output output;
    struct service_worker *worker;
    size_t first_bytes;
    bool overflowed;
};

static bool advance_to_overflow(struct output *output)
{
    struct overflowing_output *reply = CONTAINER_OF(output, struct overflowing_output, output);
    struct service_worker *worker = reply->worker;
    size_t limit = worker->service->config.udp_reply_bytes_max;

    if (reply->overflowed || limit <= reply->first_bytes)
        return false;
    if (worker->datagram_overflow == NULL)
        worker->datagram_overflow = malloc(limit);
    if (worker->datagram_overflow == NULL)
        return false;
    reply->overflowed = true;
    output->cursor = worker->datagram_overflow;
    /* The count has 16 bits. */
    output->end =
        output->cursor + MINIMUM(limit - reply->first_bytes, reply->first_bytes * (UINT16_MAX - 1));
    return true;
}

static char *write_header(char *to, const char *request, size_t sequence, size_t total)
{
    const char rest[] = {
        (char)(sequence >> 8), (char)sequence, (char)(total >> 8), (char)total, 0, 0};

    return mempcpy(mempcpy(to, request, 2), rest, sizeof(rest));
}

static NEVER_INLINE void send_overflow(const struct overflowing_output *reply, const char *request,
                                       struct output *output)
{
    const char *bytes = reply->worker->datagram_overflow;
    size_t left = (size_t)(reply->output.cursor - bytes);
    size_t total = 1 + (left + reply->first_bytes - 1) / reply->first_bytes;

    output->cursor = write_header(output->cursor, request, 0, total) + reply->first_bytes;
    for (size_t sequence = 1; sequence < total && output->advance(output); sequence++) {
        size_t part = MINIMUM(left, reply->first_bytes);

        output->cursor =
            mempcpy(write_header(output->cursor, request, sequence, total), bytes, part);
        bytes += part;
        left -= part;
    }
}

/* False if the replies did not all fit. A command that the datagram cuts short is dropped. */
static bool run(struct service_worker *worker, enum service_protocol protocol,
                const struct input *input, struct output *output)
{
    struct session *session = worker->datagram_session;
    struct request_context context;
    struct input commands = *input;

    commands.bytes += DATAGRAM_HEADER_BYTES;
    commands.length -= DATAGRAM_HEADER_BYTES;
    session->protocol = protocol;
    context_begin(&context, session, output, REQUESTS_MAX);
    dispatch_input(&context, &commands);
    reply_account(&context);

    bool complete = !session->blocked && !context.yielded;
    if (unlikely(!complete || session->state != SESSION_COMMAND)) {
        session_reset(session);
        session->state = SESSION_COMMAND;
        session->failed = false;
    }
    return complete;
}

static bool starts_with(const char *bytes, size_t length, const char *prefix)
{
    return length >= strlen(prefix) && memcmp(bytes, prefix, strlen(prefix)) == 0;
}

/* A reply's frame looks like a request's, so two servers could answer each other for ever. */
static bool is_complaint(const char *payload, size_t length)
{
    if (likely(payload[0] >= 'a' && payload[0] <= 'z'))
        return false;
    return (uint8_t)payload[0] == BINARY_REPLY_MAGIC || starts_with(payload, length, "ERROR") ||
           starts_with(payload, length, "CLIENT_ERROR") ||
           starts_with(payload, length, "SERVER_ERROR");
}

/* A request must be whole in one datagram, and say so. */
static bool is_whole(const char *header)
{
    return memcmp(header + 4, "\0\1", 2) == 0;
}

static bool is_request(const char *bytes, size_t length)
{
    return length > DATAGRAM_HEADER_BYTES && is_whole(bytes) &&
           !is_complaint(bytes + DATAGRAM_HEADER_BYTES, length - DATAGRAM_HEADER_BYTES);
}

static size_t datagram_room(const struct output *output)
{
    return MINIMUM((uintptr_t)output->end - (uintptr_t)output->cursor, DATAGRAM_BYTES_MAX);
}

static NEVER_INLINE INLINE_CALLEES void serve_any(struct service_worker *worker,
                                                  enum service_protocol protocol,
                                                  const struct input *input, struct output *output)
{
    const char *request = input->bytes;

    /* Datagrams share one session, which can neither log in for one sender nor wait for a disk. */
    REQUIRE(worker->datagram_session->restrictions == 0 && worker->flash_reader == NULL);
    counter_add(&worker->counters.bytes_read, input->length);
    if (unlikely(!is_request(request, input->length))) {
        COUNT(worker, udp_bad_frames);
        return;
    }
    if (output->cursor == output->end && !output->advance(output))
        return;

    char *payload = output->cursor + DATAGRAM_HEADER_BYTES;
    size_t room = datagram_room(output) - DATAGRAM_HEADER_BYTES;
    struct overflowing_output reply = {
        .output = {.cursor = payload, .end = payload + room, .advance = advance_to_overflow},
        .worker = worker,
        .first_bytes = room,
    };

    if (unlikely(!run(worker, protocol, input, &reply.output))) {
        COUNT(worker, udp_replies_too_large);
        output->cursor = copy_text(write_header(output->cursor, request, 0, 1), TOO_LARGE);
    } else if (unlikely(reply.overflowed)) {
        send_overflow(&reply, request, output);
    } else if (reply.output.cursor != payload) {
        write_header(output->cursor, request, 0, 1);
        output->cursor = reply.output.cursor;
    }
}

/* The usual request is answered without a session. False, with nothing done, for any other. */
static ALWAYS_INLINE bool answer_at_once(struct service_worker *worker, const struct input *input,
                                         struct output *output)
{
    char *start = output->cursor;
    char *payload, *end;

    if (unlikely(input->only_get == NULL || !is_whole(input->bytes) || start == output->end))
        return false;
    payload = write_header(start, input->bytes, 0, 1);
    end = text_answer_get(worker, input->only_get, payload, start + datagram_room(output));
    if (unlikely(end == NULL))
        return false;
    output->cursor = end;
    counter_add(&worker->counters.bytes_read, input->length);
    counter_add(&worker->counters.bytes_written, (size_t)(end - payload));
    return true;
}

void datagram_serve(struct service_worker *worker, enum service_protocol protocol,
                    const struct input *input, struct output *output)
{
    if (unlikely(protocol == SERVICE_PROTOCOL_BINARY || !answer_at_once(worker, input, output)))
        serve_any(worker, protocol, input, output);
}
