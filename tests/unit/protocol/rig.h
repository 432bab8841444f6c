/* A service on a fake clock, and clients whose reading a test controls. The fuzzers use it too. */
#pragma once

#include "base/buffer.h"
#include "base/list.h"
#include "protocol/session.h"

/* 2030-01-01 */
#define RIG_UNIX_TIME 1893456000

struct rig {
    struct store_config store_config;
    struct service_config config;
    enum tls_mode tls_mode; /* for the clients that are opened next */
    struct instant now;
    struct store *store;
    struct service *service;
    struct service_worker *worker;
    struct session_group *group;
    struct list clients;
    unsigned event_count;
};

struct client {
    struct rig *rig;
    struct session *session; /* NULL once closed, or if refused */
    struct list link;
    unsigned needs;
    size_t window_bytes;
    size_t allowance; /* how much more it will read */
    struct buffer received;
    char *taken;
    size_t taken_length;
    char *window;
    struct output output;
};

/* Change the two configurations between these two calls. */
void rig_init(struct rig *rig);
void rig_start(struct rig *rig);
void rig_stop(struct rig *rig);

/* Optional, before rig_start: for what must be made between the store and the service. */
void rig_open_store(struct rig *rig);

/* Serves the sessions that are due, once each. False if there were none. */
bool rig_round(struct rig *rig);

/* Moves the clock, then serves until nothing is due. */
void rig_advance(struct rig *rig, uint64_t milliseconds);

/* The replies to one datagram, each after its length in a size_t. The caller clears the buffer. */
struct buffer rig_datagram(struct rig *rig, const void *bytes, size_t length, size_t window_bytes);

/* The rig owns its clients. */
struct client *client_open(struct rig *rig);
void client_close(struct client *client);

/* One event, with the bytes in a block of their own so that the sanitizers see any overrun. */
void client_deliver(struct client *client, const void *bytes, size_t length);

/* As two segments of one burst, so that the second is framed before the first has run. */
void client_deliver_split(struct client *client, const void *bytes, size_t length, size_t split);

/* Delivers in pieces of `piece_bytes`, and serves until nothing is due. */
void client_send(struct client *client, const void *bytes, size_t length, size_t piece_bytes);

/* Lets the client read `bytes` more. */
void client_allow(struct client *client, size_t bytes);

/* What has come since the last call, terminated. Valid until the next. */
const char *client_take(struct client *client);
const char *client_ask(struct client *client, const char *request);

/* A field of `stats`. */
uint64_t client_stat(struct client *client, const char *name);
