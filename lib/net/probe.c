#include "net/probe.h"

#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>
#include <stdlib.h>

#include "net/ip.h"

bool net_probe_gateway(const struct net_host *host, bool ipv6, uint8_t mac[NET_MAC_BYTES])
{
    uint64_t word = relaxed_load(&host->families[ipv6].gateway_mac);

    memcpy(mac, &word, NET_MAC_BYTES);
    return word != 0;
}

void net_probe_send_echo(struct net_stack *stack, bool ipv6, unsigned packet_bytes)
{
    /* The value keeps the reply from being all zeros, whose checksum is ambiguous. */
    const struct icmp_header header = {.type = ipv6 ? ICMP6_ECHO_REQUEST : ICMP_ECHO,
                                       .value = htobe32(packet_bytes)};
    size_t ip_bytes = ipv6 ? sizeof(struct ipv6_header) : sizeof(struct ipv4_header);
    struct peer gateway = {.address = stack->host->families[ipv6].gateway, .ipv6 = ipv6};

    REQUIRE(packet_bytes > ip_bytes + sizeof(header) && packet_bytes <= stack->host->config.mtu);
    size_t body_bytes = packet_bytes - ip_bytes - sizeof(header);
    void *zeros = calloc(1, body_bytes);

    if (zeros != NULL && net_probe_gateway(stack->host, ipv6, gateway.mac))
        icmp_send(stack, &gateway, header, zeros, body_bytes);
    free(zeros);
}

unsigned net_probe_take_echo(struct net_stack *stack)
{
    unsigned bytes = stack->echo_reply_bytes;

    stack->echo_reply_bytes = 0;
    return bytes;
}
