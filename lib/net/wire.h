/* Headers as they lie in a frame: big-endian, and at any alignment. */
#pragma once

#include <endian.h>
#include <net/ethernet.h>
#include <netinet/in.h>
#include <stdint.h>

#include "net/address.h"

#define WIRE_FORMAT __attribute__((packed, may_alias))

#define VLAN_ID_MASK 0x0fff
#define IPV4_PLAIN_HEADER 0x45
#define IPV4_DONT_FRAGMENT 0x4000
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_OFFSET_MASK 0x1fff
#define IPV6_MORE_FRAGMENTS 0x0001
#define IPV6_OFFSET_MASK 0xfff8
#define IPV4_MTU_MIN 576
#define IPV6_MTU_MIN 1280

/* The low two bits of the traffic class, below the DSCP (RFC 3168, 5). */
enum ip_ecn {
    IP_ECN_CAPABLE = 2,
    IP_ECN_CONGESTED = 3,
    IP_ECN_MASK = 3,
};

struct WIRE_FORMAT ethernet_header {
    uint8_t destination[NET_MAC_BYTES];
    uint8_t source[NET_MAC_BYTES];
    uint16_t type;
};

/* Follows an Ethernet header whose type is ETHERTYPE_VLAN. */
struct WIRE_FORMAT vlan_header {
    uint16_t tag;
    uint16_t type;
};

struct WIRE_FORMAT arp_message {
    uint16_t hardware, protocol;
    uint8_t hardware_bytes, protocol_bytes;
    uint16_t operation;
    uint8_t sender_mac[NET_MAC_BYTES];
    uint32_t sender;
    uint8_t target_mac[NET_MAC_BYTES];
    uint32_t target;
};

struct WIRE_FORMAT ipv4_header {
    uint8_t version_and_words;
    uint8_t traffic_class;
    uint16_t length;
    uint16_t id;
    uint16_t fragment;
    uint8_t hop_limit;
    uint8_t protocol;
    uint16_t checksum;
    uint32_t source, destination;
};

struct WIRE_FORMAT ipv6_header {
    uint32_t version_and_flow;
    uint16_t payload_length;
    uint8_t protocol;
    uint8_t hop_limit;
    struct net_address source, destination;
};

/* The first eight bytes of any extension header. The last two fields are a fragment header's. */
struct WIRE_FORMAT ipv6_extension {
    uint8_t protocol;
    uint8_t extra_units;
    uint16_t fragment;
    uint32_t id;
};

struct WIRE_FORMAT icmp_header {
    uint8_t type, code;
    uint16_t checksum;
    uint32_t value;
};

/* A neighbour solicitation or advertisement, or a listener query or report, before any options. */
struct WIRE_FORMAT discovery_message {
    struct icmp_header icmp;
    struct net_address target;
};

struct WIRE_FORMAT discovery_option {
    uint8_t type, units;
    uint8_t mac[NET_MAC_BYTES];
};

struct WIRE_FORMAT udp_header {
    uint16_t source_port, destination_port;
    uint16_t length;
    uint16_t checksum;
};

enum tcp_flags {
    TCP_FIN = 1 << 0,
    TCP_SYN = 1 << 1,
    TCP_RST = 1 << 2,
    TCP_PSH = 1 << 3,
    TCP_ACK = 1 << 4,
    TCP_ECE = 1 << 6,
    TCP_CWR = 1 << 7,
};

enum tcp_option_kind {
    TCP_OPTION_END = 0,
    TCP_OPTION_PAD = 1,
    TCP_OPTION_MSS = 2,
    TCP_OPTION_SCALE = 3,
    TCP_OPTION_SACK_PERMITTED = 4,
    TCP_OPTION_SACK = 5,
    TCP_OPTION_TIMESTAMPS = 8,
};

struct WIRE_FORMAT tcp_header {
    uint16_t source_port, destination_port;
    uint32_t sequence, ack;
    uint8_t words; /* in the upper four bits */
    uint8_t flags;
    uint16_t window;
    uint16_t checksum;
    uint16_t urgent;
};

/* The timestamps option as nearly every host lays it out: first, and padded (RFC 7323, A). */
#define TCP_TIMESTAMPS_PREFIX 0x0101080aU

struct WIRE_FORMAT tcp_timestamps {
    uint32_t prefix;
    uint32_t value, echo;
};

struct WIRE_FORMAT tcp_sack_block {
    uint32_t start, end;
};

_Static_assert(sizeof(struct ethernet_header) == 14, "IEEE 802.3");
_Static_assert(sizeof(struct arp_message) == 28, "RFC 826");
_Static_assert(sizeof(struct ipv4_header) == 20, "RFC 791");
_Static_assert(sizeof(struct ipv6_header) == 40, "RFC 8200");
_Static_assert(sizeof(struct tcp_header) == 20, "RFC 9293");
