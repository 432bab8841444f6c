#include "transport/nic/serve.h"

#include <stdlib.h>
#include <string.h>

#include "protocol/datagram.h"

/* Events are staged and served this many at a time. */
#define STAGED_MAX NET_BURST_MAX

/* A request goes from its `struct net_tcp` straight to the session, without touching this. */
struct connection {
    struct session *session;
    struct net_tcp *tcp;
    struct list link;
};

/* The window is the payload of an outgoing frame, from `start`; NULL when none is reserved. */
struct frame_output {
    struct output output;
    char *start;
    struct net_stack *stack;
    union {
        struct net_tcp *tcp;
        const struct net_datagram *request;
    };
};

static bool open_window(struct frame_output *frame, char *start, size_t room)
{
    frame->output.cursor = frame->start = start;
    frame->output.end = start == NULL ? NULL : start + room;
    return start != NULL;
}

static void commit_stream(const struct frame_output *frame)
{
    if (frame->start != NULL)
        net_tcp_commit(frame->stack, frame->tcp, (size_t)(frame->output.cursor - frame->start));
}

static ALWAYS_INLINE bool reserve_stream(struct frame_output *frame)
{
    size_t room = 0;
    char *start = net_tcp_reserve(frame->stack, frame->tcp, &room);

    return open_window(frame, start, room);
}

static bool advance_stream(struct output *output)
{
    struct frame_output *frame = CONTAINER_OF(output, struct frame_output, output);

    commit_stream(frame);
    return reserve_stream(frame);
}

static void commit_datagram(const struct frame_output *frame)
{
    if (frame->start != NULL)
        net_udp_commit(frame->stack, frame->request, (size_t)(frame->output.cursor - frame->start));
}

static ALWAYS_INLINE bool reserve_datagram(struct frame_output *frame)
{
    size_t room = 0;
    char *start = net_udp_reserve(frame->stack, frame->request, &room);

    return open_window(frame, start, room);
}

static bool advance_datagram(struct output *output)
{
    struct frame_output *frame = CONTAINER_OF(output, struct frame_output, output);

    commit_datagram(frame);
    return reserve_datagram(frame);
}

static ALWAYS_INLINE void serve_datagram(struct dispatcher *dispatcher, struct frame_output *frame,
                                         const struct net_datagram *request,
                                         const struct input *input)
{
    frame->request = request;
    reserve_datagram(frame);
    datagram_serve(dispatcher->service, dispatcher->protocol, input, &frame->output);
    commit_datagram(frame);
}

NEVER_INLINE static void close_connection(struct dispatcher *dispatcher,
                                          struct connection *connection)
{
    net_tcp_close(dispatcher->stack, connection->tcp);
    session_close(connection->session);
    list_remove(&connection->link);
    free(connection);
}

static ALWAYS_INLINE void serve_stream(struct dispatcher *dispatcher, struct frame_output *frame,
                                       struct net_tcp *tcp, struct session *session,
                                       const struct input *input)
{
    frame->tcp = tcp;
    reserve_stream(frame);

    unsigned needs = session_serve(session, input, &frame->output);

    commit_stream(frame);
    if (unlikely(needs & SESSION_NEEDS_CLOSE))
        close_connection(dispatcher, session_owner(session));
    else
        net_tcp_pause(dispatcher->stack, tcp, (needs & SESSION_NEEDS_PAUSE) != 0);
}

static void refuse(struct dispatcher *dispatcher, struct net_tcp *tcp)
{
    struct input refusal = session_refusal(dispatcher->nic->config.tls);
    size_t room = 0;
    char *reply = net_tcp_reserve(dispatcher->stack, tcp, &room);

    if (reply != NULL) {
        size_t length = MINIMUM(room, refusal.length);

        memcpy(reply, refusal.bytes, length);
        net_tcp_commit(dispatcher->stack, tcp, length);
    }
    net_tcp_close(dispatcher->stack, tcp);
}

static struct session *open_session(struct dispatcher *dispatcher, struct connection *connection)
{
    const struct nic *nic = dispatcher->nic;
    char peer_text[SESSION_ADDRESS_MAX];
    struct net_address peer;
    uint16_t peer_port;

    net_tcp_peer(connection->tcp, &peer, &peer_port);
    nic_format_endpoint(peer_text, "tcp", &peer, peer_port);
    const struct session_origin origin = {
        .owner = connection,
        .protocol = dispatcher->protocol,
        .descriptor = -1,
        .peer_address = peer_text,
        .listen_address = net_address_is_ipv4(&peer) ? nic->listen_ipv4 : nic->listen_ipv6,
        .tls = nic->config.tls,
    };

    return session_open(dispatcher->sessions, &origin);
}

NEVER_INLINE static void open_connection(struct dispatcher *dispatcher, struct net_tcp *tcp)
{
    struct connection *connection = malloc(sizeof(*connection));

    if (connection != NULL) {
        connection->tcp = tcp;
        connection->session = open_session(dispatcher, connection);
    }
    if (connection == NULL || connection->session == NULL) {
        free(connection);
        refuse(dispatcher, tcp);
        return;
    }
    list_append(&dispatcher->connections, &connection->link);
    net_tcp_set_user(tcp, connection->session);
}

static struct input stage_event(struct dispatcher *dispatcher, const struct net_event *event)
{
    if (event->kind == NET_EVENT_DATAGRAM)
        return burst_add_datagram(&dispatcher->burst, event->bytes, event->length);
    if (unlikely(event->kind != NET_EVENT_DATA))
        return input_unstaged("", 0);

    const struct session *session = net_tcp_user(event->tcp);

    /* One that was opened in this burst has no session yet. */
    if (unlikely(session == NULL))
        return input_unstaged(event->bytes, event->length);
    return burst_add_stream(&dispatcher->burst, session, event->bytes, event->length);
}

static NEVER_INLINE void serve_without_input(struct dispatcher *dispatcher, struct net_tcp *tcp)
{
    struct frame_output stream = {.output.advance = advance_stream, .stack = dispatcher->stack};
    const struct input nothing = input_unstaged("", 0);

    serve_stream(dispatcher, &stream, tcp, net_tcp_user(tcp), &nothing);
}

static NEVER_INLINE void serve_change(struct dispatcher *dispatcher, const struct net_event *event)
{
    struct session *session = net_tcp_user(event->tcp);

    if (event->kind == NET_EVENT_OPENED) {
        open_connection(dispatcher, event->tcp);
    } else if (session != NULL && event->kind == NET_EVENT_LOST) {
        close_connection(dispatcher, session_owner(session));
    } else if (session != NULL) {
        if (event->kind == NET_EVENT_END)
            session_end_input(session);
        serve_without_input(dispatcher, event->tcp);
    }
}

/* A connection that was closed earlier in the burst has no session. */
static NEVER_INLINE INLINE_CALLEES void serve_staged(struct dispatcher *dispatcher,
                                                     const struct net_event *event,
                                                     const struct input *input,
                                                     const struct input *end)
{
    struct frame_output stream = {.output.advance = advance_stream, .stack = dispatcher->stack};
    struct frame_output datagram = {.output.advance = advance_datagram, .stack = dispatcher->stack};

    for (; input != end; event++, input++) {
        if (event->kind == NET_EVENT_DATAGRAM)
            serve_datagram(dispatcher, &datagram, event->datagram, input);
        else if (unlikely(event->kind != NET_EVENT_DATA))
            serve_change(dispatcher, event);
        else if (likely(net_tcp_user(event->tcp) != NULL))
            serve_stream(dispatcher, &stream, event->tcp, net_tcp_user(event->tcp), input);
    }
}

/* Deep pipelines fill a burst early. Returns the end of the inputs that are in this one. */
static NEVER_INLINE INLINE_CALLEES struct input *stage_events(struct dispatcher *dispatcher,
                                                              const struct net_event *event,
                                                              struct input *input,
                                                              const struct input *end)
{
    burst_begin(&dispatcher->burst, dispatcher->service);
    do
        *input++ = stage_event(dispatcher, event++);
    while (input != end && !burst_is_half_full(&dispatcher->burst));
    burst_prefetch(&dispatcher->burst);
    return input;
}

void serve_events(struct dispatcher *dispatcher, const struct net_event *events, unsigned count)
{
    struct input inputs[STAGED_MAX];

    while (count > 0) {
        const struct input *end =
            stage_events(dispatcher, events, inputs, inputs + MINIMUM(count, STAGED_MAX));

        serve_staged(dispatcher, events, inputs, end);
        events += end - inputs;
        count -= end - inputs;
    }
}

void serve_waiting(struct dispatcher *dispatcher)
{
    struct session *session;

    while ((session = session_group_next(dispatcher->sessions)) != NULL) {
        const struct connection *connection = session_owner(session);

        serve_without_input(dispatcher, connection->tcp);
    }
}

void serve_close_all(struct dispatcher *dispatcher)
{
    struct list *node = dispatcher->connections.next;

    while (node != &dispatcher->connections) {
        struct connection *connection = CONTAINER_OF(node, struct connection, link);

        node = node->next;
        close_connection(dispatcher, connection);
    }
}
