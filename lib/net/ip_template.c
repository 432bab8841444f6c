/* What each stack works out once, so that it need not for every packet. */
#include "net/ip.h"

static void build_template(struct net_stack *stack, bool ipv6)
{
    static const uint8_t no_mac[NET_MAC_BYTES];
    const struct net_config *config = &stack->host->config;
    union ip_address address = stack->host->families[ipv6].address;
    size_t ip_bytes = ipv6 ? sizeof(struct ipv6_header) : sizeof(struct ipv4_header);
    struct ip_template *template = &stack->templates[ipv6];
    uint8_t frame[CACHE_LINE_BYTES] = {0};
    void *header = ethernet_write(stack, frame, no_mac, ipv6 ? ETHERTYPE_IPV6 : ETHERTYPE_IP);

    if (ipv6)
        *(struct ipv6_header *)header = (struct ipv6_header){
            .version_and_flow = htobe32(6U << 28 | config->dscp << 22),
            .hop_limit = HOP_LIMIT,
            .source = address.plain,
        };
    else
        *(struct ipv4_header *)header = (struct ipv4_header){
            .version_and_words = IPV4_PLAIN_HEADER,
            .traffic_class = config->dscp << 2,
            .hop_limit = HOP_LIMIT,
            .source = ip_address_to_ipv4(address),
        };
    memcpy(template->bytes, frame, sizeof(template->bytes));
    /* The 0xffff of an IPv4-mapped address counts as zero. */
    template->address_sum = checksum_fold(checksum_add_bytes(0, &address, sizeof(address)));
    template->header_sum = checksum_fold(checksum_add_bytes(0, header, ip_bytes));
    template->payload_max = config->mtu - ip_bytes;
    template->header_bytes = stack->link_header_bytes + ip_bytes;
}

/* The template has the type, the VLAN and the IP version as a packet for us must have them. */
static void build_pattern(struct net_stack *stack)
{
    static const uint8_t addresses_mask[8] = {0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x01};
    static const uint8_t untagged_mask[8] = {0xff, 0xff, 0xff};
    static const uint8_t tagged_mask[8] = {0xff, 0xff, 0x0f, 0xff, 0xff, 0xff, 0xff};
    const struct family *family = &stack->host->families[false];
    const uint8_t *type = stack->templates[false].bytes + offsetof(struct ethernet_header, type);
    uint64_t type_mask = load_word(stack->host->config.vlan != 0 ? tagged_mask : untagged_mask);
    uint32_t subnet_mask = ip_address_to_ipv4(family->subnet.mask) | htobe32(0xff000000);

    stack->pattern = (struct ipv4_pattern){
        .addresses = mac_to_word(stack->mac), /* and a source that is not a group */
        .addresses_mask = load_word(addresses_mask),
        .type = load_word(type) & type_mask,
        .type_mask = type_mask,
        .address = ip_address_to_ipv4(family->address),
        .broadcast = ip_address_to_ipv4(family->broadcast),
        .subnet = ip_address_to_ipv4(family->address) & subnet_mask,
        .subnet_mask = subnet_mask,
    };
    if (!family->enabled)
        stack->pattern.addresses = UINT64_MAX; /* matches nothing */
}

void ip_prepare(struct net_stack *stack)
{
    const struct net_config *config = &stack->host->config;

    stack->tcp_port = htobe16(config->tcp_port);
    stack->udp_port = htobe16(config->udp_port);
    stack->takes_all_datagrams = config->udp_port != 0 && !config->steer_flows;
    stack->offloads = config->offloads;
    stack->link_header_bytes =
        sizeof(struct ethernet_header) + (config->vlan != 0 ? sizeof(struct vlan_header) : 0);
    build_template(stack, false);
    build_template(stack, true);
    build_pattern(stack);
}
