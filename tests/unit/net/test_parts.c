/* The parts that need no host: addresses, the configuration, checksums, SipHash and the wheel. */
#include "base/random.h"
#include "fixture.h"
#include "net/checksum.h"
#include "net/siphash.h"
#include "net/wheel.h"

static bool contains(const char *prefix_text, const char *address_text)
{
    struct net_address address = rig_address(address_text);
    struct net_prefix prefix;

    cr_assert(net_prefix_parse(prefix_text, &prefix));
    return net_prefix_contains(&prefix, &address);
}

Test(address, a_prefix_holds_only_its_own_family)
{
    cr_assert(contains("10.0.0.5/23", "10.0.1.255"));
    cr_assert_not(contains("10.0.0.5/23", "10.0.2.0"));
    cr_assert(contains("0.0.0.0/0", "192.0.2.1"));
    cr_assert(contains("fd00::1/128", "fd00::1"));
    cr_assert_not(contains("::/0", "192.0.2.1"));
    cr_assert_not(contains("0.0.0.0/0", "fd00::1"));
}

Test(address, bad_prefixes_are_refused)
{
    const char *texts[] = {"",         "10.0.0.1",   "10.0.0.1/",   "10.0.0.1/33",
                           "10.0.0/8", "fd00::/129", "10.0.0.1/+8", "/8"};
    struct net_prefix prefix;

    for (size_t i = 0; i < ARRAY_LENGTH(texts); i++)
        cr_assert_not(net_prefix_parse(texts[i], &prefix), "%s", texts[i]);
}

Test(config, a_mistake_names_its_flag)
{
    const struct net_prefix ours = {rig_address("10.0.0.2"), 24};
    const struct {
        struct net_config config;
        const char *words;
    } cases[] = {
        {{.mtu = 1500}, "no address"},
        {{.ipv4 = {rig_address("10.0.0.255"), 24}}, "--ip 10.0.0.255"},
        {{.ipv4 = {rig_address("127.0.0.1"), 8}}, "--ip 127.0.0.1"},
        {{.ipv6 = {rig_address("ff02::1"), 64}}, "--ip ff02::1"},
        {{.ipv4 = ours, .ipv4_gateway = rig_address("10.0.1.1")}, "--gateway 10.0.1.1"},
        {{.ipv4 = ours, .ipv4_gateway = ours.address}, "--gateway 10.0.0.2"},
        {{.ipv4 = ours, .ipv6_gateway = rig_address("fe80::1")}, "needs an IPv6 address"},
        {{.ipv4 = ours, .mtu = 10000}, "--mtu from 576"},
        {{.ipv6 = {rig_address("fd00::2"), 64}, .mtu = 1000}, "--mtu from 1280"},
        {{.ipv4 = ours, .vlan = 4095}, "--vlan"},
    };
    struct failure failure;

    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        cr_assert_not(net_config_check(&cases[i].config, &failure), "%s", cases[i].words);
        cr_assert(strstr(failure.message, cases[i].words) != NULL, "%s", failure.message);
    }
    cr_assert(
        net_config_check(&(struct net_config){.ipv4 = {rig_address("10.0.0.1"), 31}}, &failure));
}

Test(checksum, agrees_with_the_plain_sum_at_every_length_and_alignment)
{
    struct random random = {1};
    uint8_t bytes[300];

    for (unsigned round = 0; round < 4000; round++) {
        size_t offset = 8 + round % 8, length = round / 8 % 250;

        for (size_t i = 0; i < sizeof(bytes); i++)
            bytes[i] = round < 2000 ? random_next(&random) : 0xff;
        EXPECT(ntohs(checksum_finish(checksum_add_bytes(0, bytes + offset, length))),
               plain_checksum(0, bytes + offset, length));
    }
}

Test(checksum, the_quick_test_agrees_with_folding)
{
    struct random random = {1};

    for (unsigned round = 0; round < 100000; round++) {
        uint64_t sum = (random_next(&random) >> round % 48) / UINT16_MAX * UINT16_MAX + round % 3;

        if (sum != 0)
            EXPECT(checksum_is_right(sum), checksum_finish(sum) == 0);
    }
    cr_assert(checksum_is_right(UINT64_MAX));
}

/* From the test vectors published with SipHash: key and message are the bytes 0, 1, 2 and so on. */
Test(siphash, gives_the_published_values)
{
    const uint8_t key[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    const uint64_t words[] = {0x0706050403020100, 0x0f0e0d0c0b0a0908};

    EXPECT(siphash(key, words, 0), 0x726fdb47dd0e0e31);
    EXPECT(siphash(key, words, 1), 0x93f5f5799a932462);
    EXPECT(siphash(key, words, 2), 0x3f2acc7f57c29bdb);
}

Test(wheel, every_deadline_is_met_within_a_tick_and_in_few_wakings)
{
    enum {
        TIMERS = 2000
    };
    static struct timer timers[TIMERS];
    static uint64_t deadlines_us[TIMERS];
    static struct wheel wheel;
    struct random random = {1};
    unsigned met = 0, firings = 0;
    uint64_t now_us = 123456789;

    wheel_init(&wheel, now_us);
    for (unsigned i = 0; i < TIMERS; i++) {
        deadlines_us[i] = now_us + random_below(&random, (uint64_t)1 << (i % 29));
        timer_init(&timers[i]);
        wheel_arm(&wheel, &timers[i], now_us + random_below(&random, 100 * SECONDS));
        wheel_arm(&wheel, &timers[i], deadlines_us[i]);
    }
    while ((now_us = wheel_deadline_us(&wheel)) != CLOCK_NEVER) {
        for (struct timer *timer; (timer = wheel_take(&wheel, now_us)) != NULL; firings++) {
            uint64_t deadline_us = deadlines_us[timer - timers];

            if (now_us < deadline_us)
                wheel_arm(&wheel, timer, deadline_us);
            else
                met += now_us <= deadline_us + WHEEL_TICK_US;
        }
    }
    EXPECT(met, TIMERS);
    cr_assert_lt(firings, 3 * TIMERS);
}
