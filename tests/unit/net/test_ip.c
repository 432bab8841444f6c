/* Ethernet, IP, ICMP, fragments and UDP. */
#include "fixture.h"

TestSuite(ip, .init = fixture_start, .fini = fixture_stop);

static struct message datagram(bool ipv6, size_t length)
{
    static uint8_t payload[9000];
    struct message message = rig_message(&rig, ipv6, IPPROTO_UDP);

    stream_fill(payload, 0, length);
    message.payload = (struct bytes){payload, length};
    return message;
}

static void expect_echoed(const struct message *request)
{
    deliver(request);
    EXPECT(rig.sent_count, 1);
    EXPECT_SAME(sent(0)->destination, request->source);
    EXPECT(sent(0)->destination_port, request->source_port);
    EXPECT(sent(0)->payload.length, request->payload.length);
    cr_assert(stream_matches(sent(0)->payload.start, 0, request->payload.length));
}

Test(ip, udp_works_in_both_families_with_a_vlan_jumbo_frames_and_offloads)
{
    for (unsigned choices = 0; choices < 16; choices++) {
        struct net_config config = rig_config();
        struct message request;

        config.vlan = choices & 1 ? 100 : 0;
        config.mtu = choices & 2 ? 9000 : 1500;
        config.offloads = choices & 4 ? NET_FRAME_SUM_IP | NET_FRAME_SUM_UDP : 0;
        fixture_restart(&config);
        request = datagram(choices & 8, config.mtu - (choices & 8 ? 48 : 28));
        expect_echoed(&request);
        EXPECT(rig.sent[0].flags & NET_FRAME_SUM_UDP, config.offloads & NET_FRAME_SUM_UDP);
        request.vlan = 100 - config.vlan;
        EXPECT_DROP(request, drop_other_vlan);
    }
}

Test(ip, what_is_for_others_is_dropped)
{
    struct message request = datagram(false, 10);

    request.destination_mac.bytes[5]++;
    EXPECT_DROP(request, drop_other_mac);
    request.destination_mac.bytes[0] = 0xff;
    EXPECT_DROP(request, drop_other_address);
    request = datagram(false, 10);
    request.destination = rig_address("10.0.0.255");
    EXPECT_DROP(request, drop_other_address);
    request = datagram(true, 10);
    request.destination_mac.bytes[0] = 0x33;
    request.destination = rig_address("ff02::1");
    EXPECT_DROP(request, drop_other_address);
    request = rig_message(&rig, false, IPPROTO_SCTP);
    request.raw = true;
    EXPECT_DROP(request, drop_other_protocol);
}

Test(ip, no_answer_goes_to_a_group_or_to_ourselves_even_if_all_are_allowed)
{
    const char *sources[] = {"10.0.0.255", "255.255.255.255", "224.0.0.1",      "0.0.0.0",
                             "127.0.0.1",  "10.0.0.2",        "ff02::1",        "::",
                             "::1",        "fd00::2",         "::ffff:10.0.0.1"};
    struct net_config config = rig_config();

    config.udp_allow[0].address = rig_address("0.0.0.0");
    config.udp_allow_count = 2;
    fixture_restart(&config);
    for (size_t i = 0; i < ARRAY_LENGTH(sources); i++) {
        struct message request = datagram(strchr(sources[i], ':') != NULL, 10);

        request.source = rig_address(sources[i]);
        EXPECT_DROP(request, drop_bad_source);
    }
}

Test(ip, a_wide_subnet_makes_no_reserved_address_a_neighbour)
{
    struct message request = datagram(false, 10);
    struct net_config config = rig_config();

    config.ipv4.length = 1;
    fixture_restart(&config);
    request.source = rig_address("127.0.0.1");
    EXPECT_DROP(request, drop_bad_source);
    request.source = rig_address("11.0.0.1");
    expect_echoed(&request);
}

Test(ip, udp_is_answered_only_for_our_subnets_and_those_allowed)
{
    struct message request = datagram(false, 10), request6 = datagram(true, 10);
    struct net_config config = rig_config();

    request.source = rig_address("192.0.2.1");
    request6.source = rig_address("2001:db8::1");
    EXPECT_DROP(request, drop_udp_not_allowed);
    EXPECT_DROP(request6, drop_udp_not_allowed);

    net_prefix_parse("::/0", &config.udp_allow[config.udp_allow_count++]);
    net_prefix_parse("192.0.2.128/25", &config.udp_allow[config.udp_allow_count++]);
    fixture_restart(&config);
    expect_echoed(&request6);
    EXPECT_DROP(request, drop_udp_not_allowed);
    request.source = rig_address("192.0.2.129");
    expect_echoed(&request);
}

Test(ip, udp_replies_are_bounded_and_start_no_loop)
{
    struct message request = datagram(false, 10);

    user.reply_datagrams = 10000;
    deliver(&request);
    EXPECT(rig.sent_count, 2048);
    EXPECT(STAT(drop_udp_reply_limit), 1);
    request.source_port = RIG_PORT;
    EXPECT_DROP(request, drop_udp_source_port);
    request.source_port = 7;
    EXPECT_DROP(request, drop_udp_source_port);
}

Test(ip, a_closed_udp_port_says_so_at_a_limited_rate)
{
    struct message request = datagram(false, 1000), request6 = datagram(true, 1000);

    request.destination_port = request6.destination_port = 9;
    deliver(&request6);
    EXPECT(get16(sent(0)->payload.start), 0x0104);
    deliver(&request);
    EXPECT(get16(sent(0)->payload.start), 0x0303);
    EXPECT(sent(0)->payload.length, 520);
    for (unsigned i = 0; i < 200; i++)
        deliver(&request);
    EXPECT(STAT(icmp_unreachables), 50);
}

Test(ip, damage_is_told_from_a_senders_offloads)
{
    struct message request = datagram(false, 10);
    uint8_t frame[MESSAGE_BYTES_MAX];
    size_t length = message_build(&request, frame);

    deliver_frame(frame, length - 1);
    EXPECT(STAT(drop_truncated), 1);
    frame[length - 1]++;
    deliver_frame(frame, length);
    EXPECT(STAT(drop_checksum), 1);
    put16(frame + 40, ~plain_checksum(IPPROTO_UDP + 18, frame + 26, 8));
    deliver_frame(frame, length);
    EXPECT(STAT(drop_checksum_partial), 1);
    EXPECT(STAT(udp_received), 0);

    rig.receive_flags = NET_FRAME_L4_CHECKED;
    deliver_frame(frame, length);
    EXPECT(STAT(udp_received), 1);
    frame[22]--;
    deliver_frame(frame, length);
    EXPECT(STAT(drop_checksum), 2);
}

Test(ip, ethernet_padding_is_not_data)
{
    struct message segment;
    uint8_t frame[MESSAGE_BYTES_MAX] = {0};

    shake_hands();
    segment = message_of((struct segment){.length = 1});
    message_build(&segment, frame);
    deliver_frame(frame, 60);
    EXPECT(user.received.length, 1);
}

Test(ip, echo_requests_are_answered)
{
    for (unsigned ipv6 = 0; ipv6 < 2; ipv6++) {
        struct message ping = rig_message(&rig, ipv6, ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP);

        ping.payload = BYTES(ipv6 ? 128 : 8, 0, 0, 0, 1, 2, 3, 4, 'o', 'd', 'd');
        deliver(&ping);
        EXPECT(sent(0)->payload.start[0], ipv6 ? 129 : 0);
        EXPECT(sent(0)->payload.length, 11);
        cr_assert_arr_eq(sent(0)->payload.start + 4, "\1\2\3\4odd", 7);
    }
}

/* Part of a datagram that is 3,000 bytes long with its header. */
static void send_fragment(bool ipv6, uint16_t id, uint16_t start, uint16_t end)
{
    struct message message = datagram(ipv6, 2992);
    uint8_t frame[MESSAGE_BYTES_MAX];
    size_t length = message_build(&message, frame);

    message.fragment_id = id;
    message.fragment_offset = start;
    message.more_fragments = end < 3000;
    message.payload = (struct bytes){frame + length - 3000 + start, end - start};
    deliver(&message);
}

Test(ip, fragments_come_together_from_any_queue_in_any_order)
{
    struct net_config config = rig_config();

    config.worker_count = 2;
    for (unsigned ipv6 = 0; ipv6 < 2; ipv6++) {
        fixture_restart(&config);
        send_fragment(ipv6, 1, 2000, 3000);
        send_fragment(ipv6, 1, 0, 1000);
        send_fragment(ipv6, 1, 0, 1000);
        EXPECT(user.received.length, 0);
        far_end.worker = 1;
        send_fragment(ipv6, 1, 1000, 2000);
        EXPECT(user.received.length, 2992);
        cr_assert(stream_matches(buffer_bytes(&user.received), 0, 2992));
        cr_assert(rig_is_idle(&rig));
    }
}

Test(ip, overlapping_fragments_condemn_the_packet)
{
    send_fragment(true, 1, 0, 1008);
    send_fragment(true, 1, 1000, 2000);
    EXPECT(STAT(drop_fragment_invalid), 1);
    EXPECT(STAT(fragments_pending), 0);
}

Test(ip, a_fragment_that_repeats_a_place_with_other_bytes_condemns_the_packet)
{
    struct message stale = datagram(false, 1000);

    stale.fragment_id = 1;
    stale.fragment_offset = 1000;
    stale.more_fragments = true;
    deliver(&stale);
    send_fragment(false, 1, 1000, 2000);
    EXPECT(STAT(fragments_pending), 0);
}

/* An IPv6 datagram behind these extension headers, the first of which is of that kind. */
static struct message behind(uint8_t kind, struct bytes extensions)
{
    static uint8_t payload[100];
    struct message message = datagram(true, 16);
    uint8_t frame[MESSAGE_BYTES_MAX];
    size_t length = message_build(&message, frame);

    memcpy(mempcpy(payload, extensions.start, extensions.length), frame + length - 24, 24);
    message.raw = true;
    message.protocol = kind;
    message.payload = (struct bytes){payload, extensions.length + 24};
    return message;
}

static bool is_delivered(struct message message)
{
    deliver(&message);
    return rig.sent_count == 1;
}

Test(ip, an_unknown_ipv6_option_is_skipped_only_if_its_type_allows)
{
    cr_assert(is_delivered(behind(IPPROTO_DSTOPTS, BYTES(IPPROTO_UDP, 0, 0, 0x1e, 3, 9, 9, 9))));
    cr_assert(!is_delivered(behind(IPPROTO_DSTOPTS, BYTES(IPPROTO_UDP, 0, 0, 0x5e, 3, 9, 9, 9))));
    cr_assert(!is_delivered(behind(IPPROTO_HOPOPTS, BYTES(IPPROTO_UDP, 0, 0x9e, 4, 9, 9, 9, 9))));
    cr_assert(!is_delivered(behind(IPPROTO_DSTOPTS, BYTES(IPPROTO_UDP, 0, 1, 5, 0, 0, 0, 0))));
    cr_assert(!is_delivered(behind(IPPROTO_DSTOPTS, BYTES(IPPROTO_UDP, 0, 0, 0, 0, 0, 0, 1))));
}

Test(ip, a_routing_header_is_skipped_only_at_the_end_of_its_route)
{
    cr_assert(is_delivered(behind(IPPROTO_ROUTING, BYTES(IPPROTO_UDP, 0, 253, 0, 0, 0, 0, 0))));
    cr_assert(!is_delivered(behind(IPPROTO_ROUTING, BYTES(IPPROTO_UDP, 0, 253, 1, 0, 0, 0, 0))));
}

static bool is_delivered_in_halves(struct message whole, uint8_t second_protocol)
{
    struct message first = whole, second = whole;

    first.fragment_id = second.fragment_id = 1;
    first.more_fragments = true;
    first.payload.length = second.fragment_offset = 16;
    second.payload = (struct bytes){whole.payload.start + 16, whole.payload.length - 16};
    second.protocol = second_protocol;
    deliver(&first);
    return is_delivered(second);
}

Test(ip, ipv6_options_may_be_inside_the_fragments_but_more_fragments_may_not)
{
    cr_assert(is_delivered_in_halves(
        behind(IPPROTO_DSTOPTS, BYTES(IPPROTO_UDP, 0, 1, 4, 0, 0, 0, 0)), IPPROTO_DSTOPTS));
    cr_assert(!is_delivered_in_halves(
        behind(IPPROTO_FRAGMENT, BYTES(IPPROTO_UDP, 0, 0, 0, 0, 0, 0, 2)), IPPROTO_FRAGMENT));
}

Test(ip, only_the_first_ipv6_fragment_names_the_protocol)
{
    cr_assert(is_delivered_in_halves(behind(IPPROTO_UDP, TEXT("")), IPPROTO_NONE));
}

Test(ip, incomplete_packets_are_bounded_in_number_and_in_time)
{
    for (unsigned id = 1; id <= 100; id++)
        send_fragment(false, id, 0, 1000);
    EXPECT(STAT(fragments_pending), 32);
    EXPECT(STAT(drop_fragment_limit), 68);
    wait_us(2 * SECONDS);
    EXPECT(STAT(fragments_pending), 0);
    EXPECT(STAT(drop_fragment_timeout), 32);
}

Test(ip, steering_spreads_flows_and_keeps_each_on_one_worker)
{
    struct net_config config = rig_config();
    struct message request = datagram(false, 10);

    config.worker_count = 2;
    config.steer_flows = true;
    fixture_restart(&config);
    for (unsigned port = 2000; port < 2200; port++) {
        const struct net_stack *owner;

        request.source_port = far_end.addressed.source_port = port;
        expect_echoed(&request);
        owner = user.stack;
        shake_hands();
        cr_assert_eq(user.stack, owner);
    }
    cr_assert(STAT(frames_forwarded) > 3 * 70 && STAT(frames_forwarded) < 3 * 130);
}
