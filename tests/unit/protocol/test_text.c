#include <stdio.h>

#include "fixture.h"
#include "protocol/worker/worker.h"

#define BAD_FORMAT "CLIENT_ERROR bad command line format\r\n"

SUITE(text);

static const char *const conversation[][2] = {
    {"set a 7 0 2\r\n10\r\n", "STORED\r\n"},
    {"add a 0 0 1\r\nx\r\n", "NOT_STORED\r\n"},
    {"replace b 0 0 1\r\nx\r\n", "NOT_STORED\r\n"},
    {"append a 0 0 1\r\n0\r\nprepend a 0 0 1\r\n2\r\n", "STORED\r\nSTORED\r\n"},
    {"get a\r\n", "VALUE a 7 4\r\n2100\r\nEND\r\n"},
    {"  get   b  a \n", "VALUE a 7 4\r\n2100\r\nEND\r\n"},
    {"incr a 5\r\ndecr a 9999\r\nincr b 1\r\n", "2105\r\n0\r\nNOT_FOUND\r\n"},
    {"incr a 1 noreply\r\ngat 100 a b\r\n", "VALUE a 7 1\r\n1\r\nEND\r\n"},
    {"set c 0 0 8 noreply\r\nget a\r\n\n\r\n", ""},
    {"get c\r\n", "VALUE c 0 8\r\nget a\r\n\n\r\nEND\r\n"},
    {"set c x 0 5\r\nget a\r\n", BAD_FORMAT},
    {"set c 4294967296 0 1\r\nx\r\n", BAD_FORMAT},
    {"set c 0 0 -1\r\n", BAD_FORMAT},
    {"set c 0 0 1\r\nxyz", "CLIENT_ERROR bad data chunk\r\n"},
    {"cas a 0 0 1 0\r\nx\r\ncas b 0 0 1 9\r\nx\r\n", "EXISTS\r\nNOT_FOUND\r\n"},
    {"touch a x\r\n", "CLIENT_ERROR invalid exptime argument\r\n"},
    {"get\r\n\r\nbogus\r\n", BAD_FORMAT BAD_FORMAT "ERROR\r\n"},
    {"delete a\r\ndelete a\r\n", "DELETED\r\nNOT_FOUND\r\n"},
    {"ms m 2 T60 F5 k\r\nhi\r\nmg m t f v O1\r\n", "HD km\r\nVA 2 t60 f5 O1\r\nhi\r\n"},
    {"flush_all\r\nget m c\r\n", "OK\r\nEND\r\n"},
};

Test(text, replies_do_not_depend_on_how_the_bytes_arrive_or_leave)
{
    struct buffer requests = {0};

    rig.config.requests_per_event = 3;
    start();
    for (size_t i = 0; i < ARRAY_LENGTH(conversation); i++) {
        EXPECT(conversation[i][0], conversation[i][1]);
        append_format(&requests, "%s", conversation[i][0]);
    }
    for (size_t piece = 1; piece <= requests.length; piece++) {
        struct buffer replies = {0};

        for (size_t i = 0; i < ARRAY_LENGTH(conversation); i++)
            append_format(&replies, "%s", conversation[i][1]);
        client->window_bytes = 1 + piece * 7 % 200;
        client->allowance = piece % 2 == 0 ? SIZE_MAX : piece;
        client_send(client, buffer_bytes(&requests), requests.length, piece);
        client_allow(client, SIZE_MAX);
        expect_received(client, &replies);
    }
    buffer_clear(&requests);
}

Test(text, every_length_of_key_and_value_comes_back)
{
    char key[STORE_KEY_MAX + 1] = "";

    start();
    for (size_t length = 1; length <= STORE_KEY_MAX; length++) {
        struct buffer expected = {0};
        char request[300];

        key[length - 1] = (char)('a' + length % 26);
        store_pattern(key, length - 1);
        append_format(&expected, "VALUE %s 0 %zu\r\n", key, length - 1);
        append_pattern(&expected, length - 1);
        append_format(&expected, "\r\nEND\r\n");
        client_send(client, request, (size_t)sprintf(request, "get %s\r\n", key), SIZE_MAX);
        expect_received(client, &expected);
    }
}

Test(text, exptimes)
{
    char request[64];

    start();
    sprintf(request, "set absolute 0 %d 1\r\nx\r\n", RIG_UNIX_TIME + 10);
    EXPECT(request, "STORED\r\n");
    EXPECT("set short 0 1 1\r\nx\r\nset far 0 4102444800 1\r\nx\r\n", "STORED\r\nSTORED\r\n");
    EXPECT("set past 0 2592001 1\r\nx\r\nmg past\r\n", "STORED\r\nEN\r\n");
    EXPECT("set huge 0 9223372036854775807 1\r\nx\r\nmg huge\r\n", "STORED\r\nHD\r\n");
    EXPECT("mg far t\r\nmg absolute t\r\n", "HD t2208988800\r\nHD t10\r\n");
    rig_advance(&rig, 800);
    EXPECT("mg short\r\n", "HD\r\n");
    rig_advance(&rig, 200);
    EXPECT("mg short\r\nmg absolute\r\n", "EN\r\nHD\r\n");
    rig_advance(&rig, 9000);
    EXPECT("mg absolute\r\nmg far\r\n", "EN\r\nHD\r\n");
}

Test(text, a_delayed_flush_waits)
{
    start();
    EXPECT("set a 0 0 1\r\nx\r\nflush_all 5\r\n", "STORED\r\nOK\r\n");
    rig_advance(&rig, 4900);
    EXPECT("mg a\r\n", "HD\r\n");
    rig_advance(&rig, 100);
    EXPECT("mg a\r\nms a 1\r\ny\r\nmg a\r\n", "EN\r\nHD\r\nHD\r\n");
}

Test(text, a_refused_set_removes_the_old_value_and_skips_the_new)
{
    struct buffer request = {0};

    start();
    EXPECT("set a 0 0 1\r\nx\r\n", "STORED\r\n");
    append_format(&request, "set a 0 0 2000000\r\n");
    append_pattern(&request, 2000000);
    client_send(client, buffer_bytes(&request), request.length, 4096);
    buffer_clear(&request);
    EXPECT("\r\nget a\r\n", "SERVER_ERROR object too large for cache\r\nEND\r\n");
    cr_assert_eq(client_stat(client, "store_too_large"), 1);
}

Test(text, a_long_key_in_a_streamed_line_ends_it_in_step)
{
    struct buffer request = {0};

    start();
    EXPECT("set a 0 0 1\r\nx\r\n", "STORED\r\n");
    append_format(&request, "get a");
    for (unsigned i = 0; i < 2000; i++)
        append_format(&request, " key%u", i);
    append_format(&request, " %0251d a", 0);
    client_send(client, buffer_bytes(&request), request.length, 100);
    buffer_clear(&request);
    EXPECT(" a\r\nmn\r\n", "VALUE a 0 1\r\nx\r\n" BAD_FORMAT "MN\r\n");
}

Test(text, an_endless_line_is_refused)
{
    char line[9000];

    start();
    memset(line, 'x', sizeof(line));
    client_send(client, line, sizeof(line), sizeof(line));
    EXPECT("", "CLIENT_ERROR line too long\r\n");
    cr_assert_null(client->session);
}

Test(text, a_line_is_awaited_for_two_kibibytes)
{
    char line[2048];

    start();
    memset(line, 'x', sizeof(line));
    client_send(client, line, sizeof(line), 1000);
    cr_assert_not_null(client->session);
    EXPECT("x", "");
    cr_assert_null(client->session);
}

Test(text, http_is_hung_up_on)
{
    start();
    EXPECT("POST / HTTP/1.1\r\n\r\nflush_all\r\n", "");
    cr_assert_null(client->session);
}

Test(text, without_cas_values)
{
    rig.config.cas_enabled = false;
    start();
    EXPECT("set a 0 0 1\r\nx\r\ngets a\r\n", "STORED\r\nVALUE a 0 1 0\r\nx\r\nEND\r\n");
    for (unsigned cas = 0; cas < 100; cas++) {
        char request[64];

        sprintf(request, "cas a 0 0 1 %u\r\ny\r\n", cas);
        EXPECT(request, "EXISTS\r\n");
    }
}

Test(text, a_segment_that_begins_inside_a_command_is_not_taken_for_commands)
{
    static const char requests[] = "set a 0 0 19\r\nget b\r\ndelete a\r\n\x80x\r\n"
                                   "set b 0 0 1 noreply\r\nB\r\n"
                                   "get get a  b\r\nget b\r\n"
                                   "set c x 0 7\r\nget b\r\n\r\n"
                                   "gat x get b\r\nmg b v\r\n";
    static const char replies[] = "STORED\r\n"
                                  "VALUE a 0 19\r\nget b\r\ndelete a\r\n\x80x\r\n"
                                  "VALUE b 0 1\r\nB\r\nEND\r\nVALUE b 0 1\r\nB\r\nEND\r\n"
                                  "CLIENT_ERROR bad command line format\r\n"
                                  "CLIENT_ERROR invalid exptime argument\r\nVA 1\r\nB\r\n";

    start();
    for (size_t split = 1; split < strlen(requests); split++) {
        struct client *sender = client_open(&rig);

        client_deliver_split(sender, requests, strlen(requests), split);
        cr_assert_str_eq(client_take(sender), replies, "split at %zu", split);
        client_close(sender);
    }
}

/* Sent a byte at a time, the same line is always split into words. */
Test(text, a_set_means_the_same_whether_or_not_it_is_framed_as_plain)
{
    static const char *const middles[] = {
        "0 0 1",
        "4294967295 0 1",
        "4294967296 0 1",
        "18446744073709551617 0 1",
        "00000000007 0 1",
        "4294967295 2000000000 001",
        "36893488147419103239 0 1",
        "1 4294967295 1",
        "1 18446744073709551617 1",
        "1 -1 1",
        "1  0 1",
        "1 0 1 ",
        "1 0 2",
        "1 0 0",
        "1 0 4294967297",
        "1 0 1x",
        "1 0",
        "1 0 1 noreply",
    };

    start();
    for (size_t i = 0; i < ARRAY_LENGTH(middles); i++) {
        struct buffer request = {0};
        struct client *whole = client_open(&rig);
        struct client *bytewise = client_open(&rig);

        append_format(&request, "md k q\r\nset k %s\r\nx\r\nmn\r\nmg k f t v\r\nmd k\r\n",
                      middles[i]);
        client_send(whole, buffer_bytes(&request), request.length, SIZE_MAX);
        client_send(bytewise, buffer_bytes(&request), request.length, 1);
        cr_assert_str_eq(client_take(whole), client_take(bytewise), "%s", middles[i]);
        buffer_clear(&request);
    }
}

static const char *const read_stats[] = {"get_hits", "get_misses", "get_expired"};

/* The replies to a get that is sent whole or in pieces, and then what it added to the counters. */
static char *outcome_of_get(const char *line, size_t piece_bytes)
{
    struct buffer outcome = {0};
    uint64_t before[ARRAY_LENGTH(read_stats)];

    EXPECT("ms gone 1 T1\r\nx\r\n", "HD\r\n");
    rig.now.monotonic_us += 2000000;
    service_worker_tick(rig.worker, rig.now);
    for (size_t i = 0; i < ARRAY_LENGTH(read_stats); i++)
        before[i] = client_stat(client, read_stats[i]);
    client_send(client, line, strlen(line), piece_bytes);
    append_format(&outcome, "%s", client_take(client));
    for (size_t i = 0; i < ARRAY_LENGTH(read_stats); i++)
        append_format(&outcome, " %d", (int)(client_stat(client, read_stats[i]) - before[i]));

    char *text = strndup(buffer_bytes(&outcome), outcome.length);

    buffer_clear(&outcome);
    return text;
}

static void expect_same_in_pieces(const char *line)
{
    char *in_pieces = outcome_of_get(line, 1);

    /* With a window that is open beforehand, and without. */
    for (unsigned event_count = 0; event_count < 3; event_count++) {
        rig.event_count = event_count;

        char *whole = outcome_of_get(line, SIZE_MAX);

        cr_assert_str_eq(whole, in_pieces, "%s", line);
        free(whole);
    }
    free(in_pieces);
}

Test(text, a_get_means_the_same_when_it_is_all_of_its_input)
{
    static const char *const lines[] = {"get a\r\n",     "get a\n",    "get a\r\r\n",  "get  a\r\n",
                                        "get a \r\n",    "get \r\n",   "get gone\r\n", "get b\r\n",
                                        "get a\nmn\r\n", "get a a\r\n"};
    char line[300];

    start();
    EXPECT("set a 77 0 1\r\nx\r\n", "STORED\r\n");
    for (size_t i = 0; i < ARRAY_LENGTH(lines); i++)
        expect_same_in_pieces(lines[i]);
    for (int length = 3; length <= 40; length++) {
        for (int place = 1; place < length - 1; place++) {
            snprintf(line, sizeof(line), "get %0*d %0*d\r\n", place, 0, length - place - 1, 0);
            expect_same_in_pieces(line);
            snprintf(line, sizeof(line), "get %0*d\n%0*d\r\n", place, 0, length - place - 1, 0);
            expect_same_in_pieces(line);
        }
    }
    snprintf(line, sizeof(line), "get %0250d\r\n", 0);
    expect_same_in_pieces(line);
    snprintf(line, sizeof(line), "get %0251d\r\n", 0);
    expect_same_in_pieces(line);
}

Test(text, a_lone_get_counts_its_bytes)
{
    const char reply[] = "VALUE a 0 1\r\nx\r\nEND\r\n";
    const struct worker_counters *counters;

    start();
    counters = &rig.worker->counters;
    EXPECT("set a 0 0 1\r\nx\r\n", "STORED\r\n");
    for (unsigned i = 0; i < 3; i++) {
        uint64_t read = counter_read(&counters->bytes_read);
        uint64_t written = counter_read(&counters->bytes_written);

        EXPECT("get a\r\n", reply);
        cr_assert_eq(counter_read(&counters->bytes_read) - read, strlen("get a\r\n"));
        cr_assert_eq(counter_read(&counters->bytes_written) - written, strlen(reply));
    }
}
