#include "net/neighbour.h"

#include <net/if_arp.h>
#include <netinet/icmp6.h>

#include "net/path.h"

#define QUERY_UNKNOWN_US 1000000
#define QUERY_KNOWN_US 30000000
#define ANNOUNCE_INTERVAL_US 2000000 /* RFC 5227, 2.3 */
#define ADVERTISE_SOLICITED 0x40000000
#define ADVERTISE_OVERRIDE 0x20000000

static const uint8_t broadcast_mac[NET_MAC_BYTES] = {0xff, 0xff, 0xff, 0xff, 0xff, 0xff};
static const union ip_address all_nodes = {.plain.bytes = {0xff, 0x02, [15] = 0x01}};

static void learn(struct net_stack *stack, struct family *family, union ip_address address,
                  const uint8_t *mac)
{
    uint64_t word;

    if (mac == NULL || !net_address_is_set(&address.plain) || mac_is_group(mac))
        return;
    path_announce_mac(stack->host, address, mac, stack->now_us);
    if (!ip_address_equal(address, family->gateway))
        return;
    word = mac_to_word(mac);
    /* Every worker reads this line, so it is written only when it changes. */
    if (relaxed_load(&family->gateway_mac) != word)
        relaxed_store(&family->gateway_mac, word);
}

static void send_arp(struct net_stack *stack, uint16_t operation, const uint8_t *mac,
                     uint32_t target)
{
    struct arp_message *message;
    struct net_frame frame;

    if (!link_take(stack, &frame))
        return;
    message = ethernet_write(stack, frame.data, mac, ETHERTYPE_ARP);
    *message = (struct arp_message){
        .hardware = htobe16(ARPHRD_ETHER),
        .protocol = htobe16(ETHERTYPE_IP),
        .hardware_bytes = NET_MAC_BYTES,
        .protocol_bytes = sizeof(target),
        .operation = htobe16(operation),
        .sender = ip_address_to_ipv4(stack->host->families[false].address),
        .target = target,
    };
    memcpy(message->sender_mac, stack->mac, NET_MAC_BYTES);
    if (operation == ARPOP_REPLY)
        memcpy(message->target_mac, mac, NET_MAC_BYTES);
    frame.length = stack->link_header_bytes + sizeof(*message);
    link_send(stack, frame);
}

void neighbour_input_arp(struct net_stack *stack, const uint8_t *bytes, uint32_t length)
{
    struct family *family = &stack->host->families[false];
    const struct arp_message *message = (const void *)bytes;
    uint32_t ours = ip_address_to_ipv4(family->address);

    if (length < sizeof(*message) || message->hardware != htobe16(ARPHRD_ETHER) ||
        message->protocol != htobe16(ETHERTYPE_IP) || message->hardware_bytes != NET_MAC_BYTES ||
        message->protocol_bytes != sizeof(ours)) {
        COUNT(stack, drop_malformed);
        return;
    }
    learn(stack, family, ip_address_from_ipv4(message->sender), message->sender_mac);
    if (!family->enabled || (message->target != ours && message->sender != ours)) {
        COUNT(stack, drop_other_address);
    } else if (mac_is_group(message->sender_mac) || mac_equal(message->sender_mac, stack->mac)) {
        COUNT(stack, drop_bad_source);
    } else if (message->sender == ours) {
        COUNT(stack, neighbour_conflicts);
    } else if (message->operation == htobe16(ARPOP_REQUEST)) {
        send_arp(stack, ARPOP_REPLY, message->sender_mac, message->sender);
        COUNT(stack, neighbour_answers);
    }
}

static union ip_address solicited_group(union ip_address address)
{
    union ip_address group = {.plain.bytes = {0xff, 0x02, [11] = 0x01, [12] = 0xff}};

    memcpy(&group.plain.bytes[13], &address.plain.bytes[13], 3);
    return group;
}

bool neighbour_is_our_group(const struct net_host *host, union ip_address address)
{
    return ip_address_equal(address, all_nodes) ||
           ip_address_equal(address, solicited_group(host->families[true].address));
}

static struct peer group_peer(union ip_address group)
{
    struct peer peer = {.address = group, .mac = {0x33, 0x33}, .ipv6 = true};

    memcpy(&peer.mac[2], &group.plain.bytes[12], 4);
    return peer;
}

static void send_discovery(struct net_stack *stack, struct peer peer, uint8_t type, uint32_t flags,
                           union ip_address target)
{
    struct WIRE_FORMAT {
        struct net_address target;
        struct discovery_option option;
    } body = {
        .target = target.plain,
        .option.type =
            type == ND_NEIGHBOR_SOLICIT ? ND_OPT_SOURCE_LINKADDR : ND_OPT_TARGET_LINKADDR,
        .option.units = 1,
    };

    memcpy(body.option.mac, stack->mac, NET_MAC_BYTES);
    peer.routed = false;
    icmp_send(stack, &peer, (struct icmp_header){.type = type, .value = htobe32(flags)}, &body,
              sizeof(body));
}

static void advertise(struct net_stack *stack, struct peer peer, uint32_t flags)
{
    send_discovery(stack, peer, ND_NEIGHBOR_ADVERT, flags | ADVERTISE_OVERRIDE,
                   stack->host->families[true].address);
}

/* Sets `mac` if an option of that type gives one. False if the options make no sense. */
static bool find_mac(const struct packet *packet, uint8_t type, const uint8_t **mac)
{
    for (uint32_t offset = sizeof(struct discovery_message); offset < packet->length;) {
        const struct discovery_option *option = (const void *)(packet->payload + offset);

        offset += option->units * 8;
        if (option->units == 0 || offset > packet->length)
            return false;
        if (option->type == type)
            *mac = option->mac;
    }
    return true;
}

/* RFC 4861, 7.1. Only an option sets `mac`: a virtual router's frames come from another address. */
static bool check_discovery(const struct packet *packet, const uint8_t **mac)
{
    const struct discovery_message *message = (const void *)packet->payload;
    const struct ipv6_header *header = (const void *)packet->header;
    union ip_address destination;

    if (header == NULL || header->hop_limit != HOP_LIMIT_ON_LINK ||
        packet->length < sizeof(*message) || packet->length % 8 != 0 || message->icmp.code != 0)
        return false;
    if (message->icmp.type == ND_NEIGHBOR_ADVERT)
        return find_mac(packet, ND_OPT_TARGET_LINKADDR, mac) &&
               !(packet->to_group && (be32toh(message->icmp.value) & ADVERTISE_SOLICITED));
    destination.plain = header->destination;
    return find_mac(packet, ND_OPT_SOURCE_LINKADDR, mac) &&
           (net_address_is_set(&packet->peer.address.plain) ||
            (*mac == NULL && ip_address_equal(destination, solicited_group(destination))));
}

/* An answer to our question is believed even from a proxy, or a moved one would never be found. */
static void take_advertisement(struct net_stack *stack, const struct packet *packet,
                               const uint8_t *mac)
{
    const struct discovery_message *message = (const void *)packet->payload;
    struct family *family = &stack->host->families[true];
    union ip_address target = {.plain = message->target};

    if ((be32toh(message->icmp.value) & (ADVERTISE_SOLICITED | ADVERTISE_OVERRIDE)) ||
        (ip_address_equal(target, family->gateway) && relaxed_load(&family->gateway_mac) == 0))
        learn(stack, family, target, mac);
    if (ip_address_equal(target, family->address) &&
        !mac_equal(mac != NULL ? mac : packet->peer.mac, stack->mac))
        COUNT(stack, neighbour_conflicts);
}

static void answer_solicitation(struct net_stack *stack, const struct peer *peer)
{
    if (ipv6_is_unicast(peer->address)) {
        advertise(stack, *peer, ADVERTISE_SOLICITED);
    } else if (!net_address_is_set(&peer->address.plain)) {
        /* Another host means to take our address, and hears only multicast (RFC 4862). */
        advertise(stack, group_peer(all_nodes), 0);
    } else {
        COUNT(stack, drop_bad_source);
        return;
    }
    COUNT(stack, neighbour_answers);
}

void neighbour_input_discovery(struct net_stack *stack, const struct packet *packet)
{
    const struct discovery_message *message = (const void *)packet->payload;
    struct family *family = &stack->host->families[true];
    const uint8_t *mac = NULL;

    if (!check_discovery(packet, &mac)) {
        COUNT(stack, drop_malformed);
    } else if (message->icmp.type == ND_NEIGHBOR_ADVERT) {
        take_advertisement(stack, packet, mac);
    } else if (ip_address_equal((union ip_address){.plain = message->target}, family->address)) {
        learn(stack, family, packet->peer.address, mac);
        answer_solicitation(stack, &packet->peer);
    } else {
        COUNT(stack, drop_other_address);
    }
}

/*
 * A switch that snoops on multicast passes solicitations only to ports that have joined their
 * group. The report (RFC 2710) must come from a link-local address, made here from the MAC.
 */
static void report_membership(struct net_stack *stack)
{
    static const uint8_t router_alert[] = {IPPROTO_ICMPV6, 0, 5, 2, 0, 0, 1, 0};
    const struct net_host *host = stack->host;
    const uint8_t *mac = stack->mac;
    struct peer group = group_peer(solicited_group(host->families[true].address));
    struct discovery_message report = {.icmp.type = MLD_LISTENER_REPORT,
                                       .target = group.address.plain};
    struct ipv6_header *header;
    struct net_frame frame;
    uint64_t sum = htobe16(IPPROTO_ICMPV6) + htobe16(sizeof(report));

    if (!link_take(stack, &frame))
        return;
    ipv6_write(stack, &frame, &group, IPPROTO_HOPOPTS, sizeof(router_alert) + sizeof(report),
               false);
    header = ethernet_write(stack, frame.data, group.mac, ETHERTYPE_IPV6);
    header->hop_limit = 1;
    header->source = (struct net_address){
        {0xfe, 0x80, [8] = mac[0] ^ 2, mac[1], mac[2], 0xff, 0xfe, mac[3], mac[4], mac[5]}};
    sum = checksum_add_bytes(sum, &header->source, 2 * sizeof(header->source));
    report.icmp.checksum = checksum_finish(checksum_add_bytes(sum, &report, sizeof(report)));
    memcpy(mempcpy(header + 1, router_alert, sizeof(router_alert)), &report, sizeof(report));
    link_send(stack, frame);
}

void neighbour_input_listener_query(struct net_stack *stack, const struct packet *packet)
{
    if (packet->length < sizeof(struct discovery_message) ||
        !ipv6_is_link_local(packet->peer.address))
        COUNT(stack, drop_malformed);
    else
        report_membership(stack);
}

void neighbour_announce(struct net_stack *stack)
{
    const struct family *families = stack->host->families;

    stack->announce_us = CLOCK_NEVER;
    if (families[false].enabled) {
        send_arp(stack, ARPOP_REQUEST, broadcast_mac, ip_address_to_ipv4(families[false].address));
        COUNT(stack, neighbour_announcements);
    }
    if (families[true].enabled) {
        report_membership(stack);
        advertise(stack, group_peer(all_nodes), 0);
        COUNT(stack, neighbour_announcements);
    }
}

void net_announce(struct net_stack *stack)
{
    neighbour_announce(stack);
    stack->announce_us = stack->now_us + ANNOUNCE_INTERVAL_US;
}

void neighbour_query(struct net_stack *stack, union ip_address address, bool ipv6)
{
    if (ipv6)
        send_discovery(stack, group_peer(solicited_group(address)), ND_NEIGHBOR_SOLICIT, 0,
                       address);
    else
        send_arp(stack, ARPOP_REQUEST, broadcast_mac, ip_address_to_ipv4(address));
    COUNT(stack, neighbour_queries);
}

uint64_t neighbour_query_gateways(struct net_stack *stack)
{
    uint64_t deadline_us = CLOCK_NEVER;

    for (unsigned ipv6 = 0; ipv6 < 2; ipv6++) {
        const struct family *family = &stack->host->families[ipv6];
        bool known = relaxed_load(&family->gateway_mac) != 0;
        uint64_t again_us = stack->now_us + (known ? QUERY_KNOWN_US : QUERY_UNKNOWN_US);

        if (!net_address_is_set(&family->gateway.plain))
            continue;
        neighbour_query(stack, family->gateway, ipv6);
        deadline_us = MINIMUM(deadline_us, again_us);
    }
    return deadline_us;
}
