/*
 * Staging. A transport adds everything that one poll received, prefetches, and only then serves
 * each input in order, so that the cache misses of all the requests overlap:
 *
 *     burst_begin(&burst, worker);
 *     for each packet:  inputs[i] = burst_add_stream(...) or burst_add_datagram(...);
 *     burst_prefetch(&burst);
 *     for each packet:  session_serve(session, &inputs[i], output) or datagram_serve(...);
 *
 * Adding an input frames it: it is cut into requests, their lines into words, and their keys are
 * hashed. Serving works from that, and reads no line again. A session frames by itself whatever
 * the burst did not reach, so an input made by input_unstaged gets the same replies.
 *
 * The burst and the bytes must stay unchanged until the last input is served.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "protocol/line.h"
#include "protocol/service.h"
#include "store/commands.h"

#define BURST_REQUESTS_MAX 128

struct session;

enum request_form {
    /* Most requests are one of these two, which are framed without splitting a line. */
    REQUEST_LONE_GET,  /* "get KEY\r\n" */
    REQUEST_PLAIN_SET, /* "set KEY FLAGS EXPTIME LENGTH\r\n", with all of a value that fits */

    REQUEST_LINE,   /* any other text command, whole or not */
    REQUEST_PACKET, /* a binary command, whole or not */

    /* A get line may be of any length, so each of its keys is a request of its own. */
    REQUEST_KEY,
    REQUEST_LAST_KEY,
    REQUEST_CUT_KEY, /* the input ends within it */
    REQUEST_LONG_KEY,
};

struct framed_request {
    const char *start;
    uint16_t length; /* of a line or key, with its delimiter */
    uint8_t form;
    bool has_value;
    struct store_key key; /* all zeros unless there is a valid one */
    union {
        const struct line *line;
        struct plain_set {
            uint32_t client_flags;
            uint32_t exptime;
            uint32_t value_length;
        } set;
    };
};

struct burst {
    struct store_worker *store;
    bool stages_datagrams;
    struct framed_request *free; /* the first unused one of `requests` */
    struct line *free_line;
    struct framed_request requests[BURST_REQUESTS_MAX];
    struct line lines[BURST_REQUESTS_MAX];
};

struct input {
    const char *bytes;
    size_t length;
    const struct framed_request *requests;
    const struct framed_request *requests_end;
    const struct store_key *only_get; /* if it is a lone get and no more, as most packets are */
};

static inline struct input input_unstaged(const char *bytes, size_t length)
{
    return (struct input){.bytes = bytes, .length = length};
}

void burst_begin(struct burst *burst, struct service_worker *worker);
struct input burst_add_stream(struct burst *burst, const struct session *session, const char *bytes,
                              size_t length);

/* `bytes` is the UDP payload, memcached's frame header included. */
struct input burst_add_datagram(struct burst *burst, const char *bytes, size_t length);

/* From here on a long pipeline might not fit, so it is better to serve and begin another burst. */
static inline bool burst_is_half_full(const struct burst *burst)
{
    return burst->free >= burst->requests + BURST_REQUESTS_MAX / 2;
}

void burst_prefetch(const struct burst *burst);
