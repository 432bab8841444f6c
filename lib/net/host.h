/*
 * What the stacks of one host share. Private to lib/net.
 *
 * Concurrency. Fields that are not atomic and not under a lock never change after creation.
 */
#pragma once

#include <string.h>

#include "base/counter.h"
#include "base/spinlock.h"
#include "net/stack.h"
#include "net/stats.h"
#include "net/wire.h"

#define DIRECTORY_LOCKS 64

/* A net_address in the form that is quick to compare, mask and sum. */
union ip_address {
    uint64_t words[2];
    uint32_t quads[4];
    struct net_address plain;
};

struct subnet {
    union ip_address base, mask;
};

/* Our place in IPv4 or in IPv6. */
struct family {
    bool enabled;
    union ip_address address, gateway;
    union ip_address broadcast; /* our own address where the subnet has none */
    struct subnet subnet;
    _Atomic uint64_t gateway_mac; /* zero until it is learnt */
    unsigned udp_allow_count;
    struct subnet udp_allow[NET_UDP_ALLOW_MAX];
};

#define NET_COUNTER_FIELD(name, kind, help) struct counter name;

struct net_counters {
    NET_STATS(NET_COUNTER_FIELD)
} __attribute__((aligned(CACHE_LINE_BYTES)));

struct net_host {
    struct net_config config;
    uint64_t hash_keys[3];
    struct family families[2];     /* indexed by "is IPv6" */
    struct net_counters *counters; /* one for each stack */
    uint32_t lingering_max;        /* for each stack: closing connections, and those in TIME_WAIT */
    uint32_t bucket_mask;          /* of each stack's table */

    /* Every stack's connections, so that a stray segment can find its owner. */
    struct net_tcp **directory;
    uint32_t directory_mask;

    struct path_table *paths;
    _Atomic uint32_t path_mss_version; /* changes when any path's MSS is lowered, which is rare */

    /* Written as connections come and go, so kept off the lines that every packet reads. */
    _Alignas(CACHE_LINE_BYTES) struct spinlock directory_locks[DIRECTORY_LOCKS];
    atomic_uint connection_count;
    _Atomic uint64_t cookies_valid_until_us;
};

static inline union ip_address ip_address_from_ipv4(uint32_t wire)
{
    unsigned shift = __BYTE_ORDER == __LITTLE_ENDIAN ? 32 : 0;

    return (union ip_address){.words = {0, htobe64(0xffff00000000) | (uint64_t)wire << shift}};
}

static inline uint32_t ip_address_to_ipv4(union ip_address address)
{
    return address.quads[3];
}

static inline bool ip_address_equal(union ip_address a, union ip_address b)
{
    return ((a.words[0] ^ b.words[0]) | (a.words[1] ^ b.words[1])) == 0;
}

static inline bool subnet_contains(const struct subnet *subnet, union ip_address address)
{
    return (address.words[1] & subnet->mask.words[1]) == subnet->base.words[1] &&
           (address.words[0] & subnet->mask.words[0]) == subnet->base.words[0];
}

static inline bool mac_equal(const uint8_t *a, const uint8_t *b)
{
    return memcmp(a, b, NET_MAC_BYTES) == 0;
}

static inline uint64_t load_word(const uint8_t *bytes)
{
    uint64_t word;

    memcpy(&word, bytes, sizeof(word));
    return word;
}

/* In a form that can be published with one atomic store. */
static inline uint64_t mac_to_word(const uint8_t *mac)
{
    uint64_t word = 0;

    memcpy(&word, mac, NET_MAC_BYTES);
    return word;
}

static inline bool mac_is_group(const uint8_t *mac)
{
    return mac[0] & 1;
}

/* Not "this network", loopback, multicast or reserved. */
static inline bool ipv4_is_unicast(uint32_t wire)
{
    uint8_t first = be32toh(wire) >> 24;

    return first != 0 && first != 127 && first < 224;
}

/* Not multicast, and not in ::/64, which holds loopback, "none" and the IPv4-mapped addresses. */
static inline bool ipv6_is_unicast(union ip_address address)
{
    return address.plain.bytes[0] != 0xff && address.words[0] != 0;
}

static inline bool ipv6_is_link_local(union ip_address address)
{
    return address.plain.bytes[0] == 0xfe && (address.plain.bytes[1] & 0xc0) == 0x80;
}

static inline uint64_t multiply_and_fold(uint64_t a, uint64_t b)
{
    unsigned __int128 product = (unsigned __int128)a * b;

    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

/* Keyed, so that a peer cannot choose flows that collide. No peer ever sees the result. */
static inline uint32_t host_hash(const struct net_host *host, union ip_address address,
                                 uint32_t port_or_id)
{
    uint64_t mixed = multiply_and_fold(address.words[0] ^ host->hash_keys[0],
                                       address.words[1] ^ host->hash_keys[1]);

    return multiply_and_fold(mixed ^ port_or_id, host->hash_keys[2]);
}

/* Mixed once more, so that consecutive ports spread evenly whatever the key. */
static inline unsigned host_worker_for(const struct net_host *host, uint32_t hash)
{
    return (uint64_t)(hash * 0x9e3779b1U) * host->config.worker_count >> 32;
}
