#include "fixture.h"
#include "protocol/datagram.h"

SUITE(datagram);

#define FRAME "\x12\x34\0\0\0\1\0\0"
#define ASK(text, window_bytes) ask(text, sizeof(text) - 1, window_bytes)

/* Checks each datagram's header, and leaves the joined payloads as what the client received. */
static unsigned ask(const char *request, size_t request_length, size_t window_bytes)
{
    struct buffer datagrams = rig_datagram(&rig, request, request_length, window_bytes);
    unsigned count = 0;
    unsigned total = 0;

    for (size_t length; datagrams.length > 0; count++) {
        const unsigned char *bytes = (unsigned char *)buffer_bytes(&datagrams) + sizeof(length);

        memcpy(&length, buffer_bytes(&datagrams), sizeof(length));
        cr_assert(length > DATAGRAM_HEADER_BYTES && length <= DATAGRAM_BYTES_MAX);
        cr_assert(bytes[0] == 0x12 && bytes[1] == 0x34 && bytes[6] == 0 && bytes[7] == 0);
        cr_assert_eq((unsigned)(bytes[2] << 8 | bytes[3]), count);
        cr_assert(count == 0 || total == (unsigned)(bytes[4] << 8 | bytes[5]));
        total = (unsigned)(bytes[4] << 8 | bytes[5]);
        buffer_append(&client->received, bytes + 8, length - 8);
        buffer_consume(&datagrams, sizeof(length) + length);
    }
    cr_assert_eq(count, total);
    return count;
}

Test(datagram, replies_around_every_boundary)
{
    start();
    for (size_t length = 1280; length < 2800; length++) {
        struct buffer expected = {0};

        store_pattern("k", length);
        append_format(&expected, "VALUE k 0 %zu\r\n", length);
        append_pattern(&expected, length);
        append_format(&expected, "\r\nEND\r\n");
        cr_assert_eq(ASK(FRAME "get k\r\n", 9000), (expected.length + 1391) / 1392);
        expect_received(client, &expected);
    }
}

Test(datagram, a_reply_past_the_limit_is_an_error)
{
    start();
    store_pattern("k", 1000000);
    cr_assert_gt(ASK(FRAME "get k k\r\n", 500), 4000);
    client_take(client);
    cr_assert_eq(ASK(FRAME "get k k k\r\n", 1472), 1);
    EXPECT("", "SERVER_ERROR reply too large for UDP\r\n");
    cr_assert_eq(ASK(FRAME "mn\r\n", 1472), 1);
    EXPECT("", "MN\r\n");
}

Test(datagram, nothing_carries_over_to_the_next)
{
    start();
    cr_assert_eq(ASK(FRAME "set k 0 0 50000\r\nabc", 1472), 0);
    cr_assert_eq(ASK(FRAME "set k x 0 9 noreply\r\n", 1472), 0);
    cr_assert_eq(ASK(FRAME "quit\r\n", 1472), 0);
    cr_assert_eq(ASK(FRAME "mn\r\nge", 1472), 1);
    cr_assert_eq(ASK(FRAME "get k\r\n", 1472), 1);
    EXPECT("", "MN\r\nEND\r\n");
}

Test(datagram, bad_frames_get_no_reply)
{
    start();
    cr_assert_eq(ASK("\x12\x34\0\0\0\2\0\0mn\r\n", 1472), 0);
    cr_assert_eq(ASK("\x12\x34\0", 1472), 0);
    for (unsigned i = 0; i < 3; i++)
        cr_assert_eq(ASK("\x12\x34\0\0\0\2\0\0get k\r\n", 1472), 0);
    cr_assert_eq(client_stat(client, "udp_bad_frames"), 5);
}

Test(datagram, another_servers_error_gets_no_reply)
{
    start();
    cr_assert_eq(ASK(FRAME "ERROR\r\n", 1472), 0);
    cr_assert_eq(ASK(FRAME "CLIENT_ERROR bad command line format\r\n", 1472), 0);
    cr_assert_eq(ASK(FRAME "SERVER_ERROR out of memory\r\n", 1472), 0);
    cr_assert_eq(ASK(FRAME "\x81\n", 1472), 0);
    cr_assert_eq(client_stat(client, "udp_bad_frames"), 4);
    cr_assert_eq(ASK(FRAME "END\r\n", 1472), 1);
    EXPECT("", "ERROR\r\n");
}
