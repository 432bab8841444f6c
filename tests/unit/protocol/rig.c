#include "rig.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/require.h"
#include "protocol/datagram.h"

void rig_init(struct rig *rig)
{
    *rig = (struct rig){
        .store_config = store_config_default(),
        .config = service_config_default(),
        .now = {.monotonic_us = 5000000, .unix_ms = (int64_t)RIG_UNIX_TIME * 1000},
    };
    rig->store_config.worker_count = 1;
    rig->store_config.tuning.memory_bytes = 64 * MIB;
    rig->store_config.hash_seed = 1;
}

void rig_open_store(struct rig *rig)
{
    struct failure failure;

    rig->store = store_create(&rig->store_config, instant_ms(rig->now), &failure);
    REQUIRE(rig->store != NULL);
}

void rig_start(struct rig *rig)
{
    if (rig->store == NULL)
        rig_open_store(rig);
    rig->service = service_create(&rig->config, rig->store, rig->now);
    REQUIRE(rig->service != NULL);
    rig->worker = service_worker_attach(rig->service, 0);
    service_worker_wake(rig->worker, rig->now);
    rig->group = session_group_create(rig->worker);
    list_init(&rig->clients);
}

void rig_stop(struct rig *rig)
{
    for (struct list *node = rig->clients.next; node != &rig->clients;) {
        struct client *client = CONTAINER_OF(node, struct client, link);

        node = node->next;
        client_close(client);
        buffer_clear(&client->received);
        free(client->taken);
        free(client);
    }
    session_group_destroy(rig->group);
    service_worker_sleep(rig->worker);
    service_worker_detach(rig->worker);
    service_destroy(rig->service);
    store_destroy(rig->store);
}

bool rig_round(struct rig *rig)
{
    struct session *session;
    bool served = false;

    service_worker_tick(rig->worker, rig->now);
    while ((session = session_group_next(rig->group)) != NULL) {
        client_deliver(session_owner(session), NULL, 0);
        served = true;
    }
    return served;
}

void rig_advance(struct rig *rig, uint64_t milliseconds)
{
    rig->now.monotonic_us += milliseconds * 1000;
    rig->now.unix_ms += (int64_t)milliseconds;
    while (rig_round(rig))
        continue;
}

static char *copy_exactly(const void *bytes, size_t length)
{
    return length == 0 ? NULL : memcpy(malloc(length), bytes, length);
}

struct datagram_sink {
    struct output output;
    char *window;
    size_t window_bytes;
    struct buffer datagrams;
};

static bool next_datagram(struct output *output)
{
    struct datagram_sink *sink = CONTAINER_OF(output, struct datagram_sink, output);
    size_t length = output->cursor == NULL ? 0 : (size_t)(output->cursor - sink->window);

    if (length > 0)
        REQUIRE(buffer_append(&sink->datagrams, &length, sizeof(length)) &&
                buffer_append(&sink->datagrams, sink->window, length));
    output->cursor = sink->window;
    output->end = sink->window + sink->window_bytes;
    return true;
}

/* A transport may open the window beforehand or not, and requests take different paths then. */
static void sometimes_open(struct rig *rig, struct output *output)
{
    if (++rig->event_count % 3 != 0)
        output->advance(output);
}

struct buffer rig_datagram(struct rig *rig, const void *bytes, size_t length, size_t window_bytes)
{
    struct datagram_sink sink = {
        {.advance = next_datagram}, malloc(window_bytes), window_bytes, {0}};
    char *copy = copy_exactly(bytes, length);
    struct burst burst;

    burst_begin(&burst, rig->worker);

    struct input input = burst_add_datagram(&burst, copy, length);
    burst_prefetch(&burst);
    sometimes_open(rig, &sink.output);
    datagram_serve(rig->worker, SERVICE_PROTOCOL_AUTO, &input, &sink.output);
    next_datagram(&sink.output);
    free(sink.window);
    free(copy);
    return sink.datagrams;
}

static void collect(struct client *client)
{
    if (client->window != NULL) {
        size_t length = (size_t)(client->output.cursor - client->window);

        REQUIRE(buffer_append(&client->received, client->window, length));
        client->allowance -= length;
    }
    free(client->window);
    client->window = client->output.cursor = client->output.end = NULL;
}

static bool next_window(struct output *output)
{
    struct client *client = CONTAINER_OF(output, struct client, output);

    collect(client);

    size_t length = MINIMUM(client->window_bytes, client->allowance);
    if (length == 0)
        return false;
    client->window = output->cursor = malloc(length);
    output->end = client->window + length;
    return true;
}

struct client *client_open(struct rig *rig)
{
    struct client *client = malloc(sizeof(*client));
    struct session_origin origin = {
        client,       SERVICE_PROTOCOL_AUTO, -1, "tcp:192.0.2.1:4000", "tcp:192.0.2.2:11211",
        rig->tls_mode};

    *client = (struct client){
        .rig = rig,
        .session = session_open(rig->group, &origin),
        .window_bytes = 1448,
        .allowance = SIZE_MAX,
        .output.advance = next_window,
    };
    list_append(&rig->clients, &client->link);
    return client;
}

void client_close(struct client *client)
{
    if (client->session != NULL)
        session_close(client->session);
    client->session = NULL;
}

void client_deliver_split(struct client *client, const void *bytes, size_t length, size_t split)
{
    const size_t edges[] = {0, split, length};
    size_t count = split < length ? 2 : 1;
    struct burst burst;
    char *copies[2];
    struct input inputs[2];

    if (client->session == NULL)
        return;
    burst_begin(&burst, client->rig->worker);
    for (size_t i = 0; i < count; i++) {
        size_t part = edges[i + 1] - edges[i];

        copies[i] = copy_exactly(part == 0 ? bytes : (const char *)bytes + edges[i], part);
        inputs[i] = burst_add_stream(&burst, client->session, copies[i], part);
    }
    burst_prefetch(&burst);
    for (size_t i = 0; i < count; i++) {
        sometimes_open(client->rig, &client->output);
        client->needs = session_serve(client->session, &inputs[i], &client->output);
        collect(client);
        free(copies[i]);
    }
    if (client->needs & SESSION_NEEDS_CLOSE)
        client_close(client);
}

void client_deliver(struct client *client, const void *bytes, size_t length)
{
    client_deliver_split(client, bytes, length, length);
}

void client_send(struct client *client, const void *bytes, size_t length, size_t piece_bytes)
{
    for (size_t sent = 0; sent < length;) {
        size_t piece = MINIMUM(length - sent, piece_bytes);

        client_deliver(client, (const char *)bytes + sent, piece);
        rig_advance(client->rig, 0);
        sent += piece;
    }
}

void client_allow(struct client *client, size_t bytes)
{
    client->allowance = bytes;
    client_deliver(client, NULL, 0);
    rig_advance(client->rig, 0);
}

const char *client_take(struct client *client)
{
    free(client->taken);
    client->taken_length = client->received.length;
    REQUIRE(buffer_append(&client->received, "", 1));
    client->taken = copy_exactly(buffer_bytes(&client->received), client->received.length);
    buffer_clear(&client->received);
    return client->taken;
}

const char *client_ask(struct client *client, const char *request)
{
    client_send(client, request, strlen(request), SIZE_MAX);
    return client_take(client);
}

uint64_t client_stat(struct client *client, const char *name)
{
    char label[128];

    snprintf(label, sizeof(label), "STAT %s ", name);

    const char *line = strstr(client_ask(client, "stats\r\n"), label);
    REQUIRE(line != NULL);
    return strtoull(line + strlen(label), NULL, 10);
}
