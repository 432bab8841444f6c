/* Back-pressure, fairness, limits and timers. */
#include <stdio.h>

#include "fixture.h"

SUITE(session);

Test(session, a_slow_reader_gets_the_value_that_it_asked_for)
{
    static const size_t lengths[] = {3000, 1000000};

    start();
    for (size_t i = 0; i < ARRAY_LENGTH(lengths); i++) {
        struct client *reader = client_open(&rig);
        struct buffer expected = {0};

        store_pattern("k", lengths[i]);
        reader->allowance = 5;
        client_send(reader, "get k\r\nmn\r\n", 11, SIZE_MAX);
        cr_assert_eq(reader->needs, SESSION_NEEDS_ROOM);
        cr_assert_lt(client_stat(client, "read_buf_bytes"), 10000);

        /* The memory would be reused if nothing held it. */
        EXPECT("delete k\r\n", "DELETED\r\n");
        for (unsigned round = 0; round < 10; round++) {
            store_pattern("other", lengths[i] - 1 - round);
            store_maintain(rig.store, instant_ms(rig.now));
        }
        while (reader->needs != 0)
            client_allow(reader, 777);
        append_format(&expected, "VALUE k 0 %zu\r\n", lengths[i]);
        append_pattern(&expected, lengths[i]);
        append_format(&expected, "\r\nEND\r\nMN\r\n");
        expect_received(reader, &expected);
        cr_assert_eq(client_stat(client, "read_buf_bytes"), 0);
    }
}

Test(session, input_stops_when_output_is_backed_up)
{
    unsigned sent = 0;

    start();
    store_pattern("k", 100);
    client->allowance = 0;
    while (!(client->needs & SESSION_NEEDS_PAUSE) && ++sent < 10000)
        client_deliver(client, "get k\r\n", 7);
    cr_assert_lt(sent, 5000);
    cr_assert_eq(client_stat(client_open(&rig), "cmd_get"), 1);
    client_allow(client, SIZE_MAX);
    cr_assert_eq(client->needs, 0);
    cr_assert_eq(client_stat(client_open(&rig), "cmd_get"), sent);
}

/* Sends keys without reading, until the session pauses. Returns the bytes sent. */
static size_t send_keys(struct client *sender, size_t bytes_max)
{
    static char keys[8000];
    size_t sent = 0;

    for (size_t i = 0; i < sizeof(keys); i++)
        keys[i] = i % 100 == 0 ? ' ' : 'k';
    sender->allowance = 0;
    client_deliver(sender, "get k", 5);
    for (; sent < bytes_max && !(sender->needs & SESSION_NEEDS_PAUSE); sent += sizeof(keys))
        client_send(sender, keys, sizeof(keys), SIZE_MAX);
    return sent;
}

Test(session, a_multi_get_is_read_to_its_end_while_the_reply_waits)
{
    start();
    EXPECT("set k 0 0 1\r\nx\r\n", "STORED\r\n");
    cr_assert_eq(send_keys(client, 8000000), 8000000);
    client_deliver(client, " k\r\n", 4);
    cr_assert(client->needs & SESSION_NEEDS_PAUSE);
    client_allow(client, SIZE_MAX);
    EXPECT("", "VALUE k 0 1\r\nx\r\nVALUE k 0 1\r\nx\r\nEND\r\n");
    cr_assert_eq(client_stat(client, "read_buf_bytes"), 0);
}

Test(session, a_multi_get_past_the_limit_is_refused_in_step)
{
    rig.config.transfer_bytes_max = 4 * MIB;
    start();
    EXPECT("set k 0 0 1\r\nx\r\n", "STORED\r\n");
    cr_assert_lt(send_keys(client, 8 * MIB), 5 * MIB);
    rig_advance(&rig, 3100);
    cr_assert_eq(client->needs, SESSION_NEEDS_ROOM);
    client_deliver(client, " k\r\nmn\r\n", 8);
    client_allow(client, SIZE_MAX);
    EXPECT("", "VALUE k 0 1\r\nx\r\n"
               "SERVER_ERROR multi-get too large: read replies while sending\r\nMN\r\n");
}

Test(session, stalled_uploads_give_way)
{
    struct buffer request = {0};

    rig.store_config.tuning.memory_bytes = 8 * MIB;
    rig.config.transfer_bytes_max = 4 * MIB;
    start();
    append_format(&request, "set stalled 0 0 900000\r\n");
    append_pattern(&request, 800000);
    for (unsigned i = 0; i < 20; i++)
        client_send(client_open(&rig), buffer_bytes(&request), request.length, 50000);
    buffer_clear(&request);
    cr_assert_gt(client_stat(client, "read_buf_oom"), 0);
    cr_assert_lt(client_stat(client, "read_buf_bytes"), 5 * MIB);
    store_pattern("small", 1000);

    rig_advance(&rig, 3100);
    cr_assert_gt(client_stat(client, "stalled_kicks"), 0);
    store_pattern("large", 900000);
}

Test(session, a_long_pipeline_gives_way)
{
    rig.config.requests_per_event = 2;
    start();
    client_deliver(client, "mn\r\nmn\r\nget a\r\nget a\r\nget a\r\n", 29);
    cr_assert_eq(client->received.length, 8);
    cr_assert_eq(session_group_deadline_ms(rig.group), 0);
    cr_assert(rig_round(&rig));
    cr_assert_eq(client->received.length, 18);
    cr_assert(rig_round(&rig));
    EXPECT("", "MN\r\nMN\r\nEND\r\nEND\r\nEND\r\n");
    cr_assert_eq(session_group_deadline_ms(rig.group), CLOCK_NEVER);
    cr_assert_eq(client_stat(client, "conn_yields"), 2);
}

Test(session, so_does_a_run_of_sets)
{
    static const char sets[] = "set a 1 0 1\r\nA\r\nset b 0 -1 1\r\nB\r\nset c 0 0 2\r\nCC\r\n"
                               "set d 7 100 1\r\nD\r\nset e 0 0 0\r\n\r\nset f 0 0 1\r\nF\r\n";

    rig.config.requests_per_event = 5;
    start();
    client_deliver(client, sets, strlen(sets));
    cr_assert_eq(client->received.length, 5 * strlen("STORED\r\n"));
    cr_assert(rig_round(&rig));
    EXPECT("", "STORED\r\nSTORED\r\nSTORED\r\nSTORED\r\nSTORED\r\nSTORED\r\n");
    rig_advance(&rig, 200000);
    EXPECT("get a b c d e\r\n",
           "VALUE a 1 1\r\nA\r\nVALUE c 0 2\r\nCC\r\nVALUE e 0 0\r\n\r\nEND\r\n");
}

Test(session, the_end_of_input_closes_after_the_last_reply)
{
    rig.config.requests_per_event = 1;
    start();
    client->allowance = 1;
    client_deliver(client, "mn\r\nmn\r\nmn\r\nset k 0 0 90000\r\nx", 30);
    session_end_input(client->session);
    client_allow(client, 0);
    cr_assert_not_null(client->session);
    client_allow(client, SIZE_MAX);
    EXPECT("", "MN\r\nMN\r\nMN\r\n");
    cr_assert_null(client->session);
}

Test(session, an_operator_gets_stats_past_the_connection_limit)
{
    rig.config.connections_max = 1;
    start();

    struct client *admin = client_open(&rig);
    cr_assert_eq(client_stat(admin, "rejected_connections"), 1);
    cr_assert_eq(client_stat(admin, "curr_connections"), 1);
    EXPECT_FROM(client_open(&rig), "get k\r\n", SESSION_REFUSAL);
    for (unsigned i = 1; i < 16; i++)
        cr_assert_not_null(client_open(&rig)->session);
    cr_assert_null(client_open(&rig)->session);

    rig_advance(&rig, 1000);
    EXPECT_FROM(admin, "", SESSION_REFUSAL);
    cr_assert_null(admin->session);
    client_close(client);
    EXPECT_FROM(client_open(&rig), "get k\r\n", "END\r\n");
}

Test(session, idle_timeout)
{
    rig.config.idle_timeout_s = 3;
    start();

    struct client *idle = client_open(&rig);
    for (unsigned second = 1; second <= 4; second++) {
        cr_assert_not_null(idle->session);
        rig_advance(&rig, 1000);
        EXPECT("mn\r\n", "MN\r\n");
    }
    cr_assert_null(idle->session);
    cr_assert_eq(client_stat(client, "idle_kicks"), 1);
}

static unsigned direct_sends;

/* As a socket does: the window and then the runs, as far as the client reads. */
static size_t send_runs(struct output *output, const struct iovec *runs, unsigned count)
{
    struct client *reader = CONTAINER_OF(output, struct client, output);
    size_t sent = 0;

    direct_sends++;
    output->advance(output);
    for (unsigned i = 0; i < count; i++) {
        size_t part = MINIMUM(runs[i].iov_len, reader->allowance);

        cr_assert(buffer_append(&reader->received, runs[i].iov_base, part));
        reader->allowance -= part;
        sent += part;
    }
    output->end = output->cursor;
    return sent;
}

Test(session, a_large_value_and_its_ending_go_in_one_send_that_may_stop_anywhere)
{
    start();
    store_pattern("k", 100000);
    for (size_t short_by = 0; short_by < 12; short_by++) {
        struct client *reader = client_open(&rig);
        struct buffer expected = {0};

        append_format(&expected, "VALUE k 0 100000\r\n");
        append_pattern(&expected, 100000);
        append_format(&expected, "\r\nEND\r\n");
        direct_sends = 0;
        reader->window_bytes = 1000;
        reader->output.send = send_runs;
        reader->allowance = expected.length - short_by;
        client_deliver(reader, "get k\r\n", 7);
        cr_assert(direct_sends == 1 && reader->received.length == expected.length - short_by);
        client_allow(reader, SIZE_MAX);
        expect_received(reader, &expected);
    }
}

Test(session, slow_readers_of_large_values_hold_little_heap_and_get_no_wrong_byte)
{
    struct client *readers[40];
    char text[64];

    rig.store_config.tuning.memory_bytes = 64 * MIB;
    start();
    for (size_t i = 0; i < ARRAY_LENGTH(readers); i++) {
        snprintf(text, sizeof(text), "k%zu", i);
        store_pattern(text, 900000);
        readers[i] = client_open(&rig);
        readers[i]->allowance = 1000;
        client_deliver(readers[i], text, (size_t)snprintf(text, sizeof(text), "get k%zu\r\n", i));
    }
    cr_assert_lt(client_stat(client, "read_buf_bytes"), 10 * MIB);

    /* The last reader's value is neither pinned nor copied, and its successor is as long. */
    store_pattern("k39", 900000);
    client_allow(readers[39], SIZE_MAX);
    cr_assert_null(readers[39]->session);
    cr_assert_eq(readers[39]->received.length, 1000);
    cr_assert_eq(client_stat(client, "response_obj_oom"), 1);

    for (size_t i = 0; i < 39; i++) {
        struct buffer expected = {0};

        append_format(&expected, "VALUE k%zu 0 900000\r\n", i);
        append_pattern(&expected, 900000);
        append_format(&expected, "\r\nEND\r\n");
        client_allow(readers[i], SIZE_MAX);
        expect_received(readers[i], &expected);
    }
}
