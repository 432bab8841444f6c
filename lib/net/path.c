#include "net/path.h"

#include <stdlib.h>

#include "base/list.h"

#define SHARDS DIRECTORY_LOCKS /* a table never has fewer buckets, so a chain has one lock */
#define UNUSED_PER_SHARD 64
#define QUERY_INTERVAL_US 1000000
#define MSS_BITS 16

struct peer_path {
    /* Under the shard's lock. */
    struct peer_path *next;
    struct list unused;
    uint32_t connection_count;

    _Atomic uint32_t queried_ms;
    union ip_address address;

    /* Written under the lock, and read without it. */
    _Atomic uint64_t mac, announced_us;
    _Atomic uint64_t mss_limit; /* when it expires, in milliseconds, above the MSS */
};

struct path_shard {
    struct spinlock lock;
    unsigned unused_count;
    struct list unused; /* paths with no connection, oldest first */
};

struct path_table {
    struct path_shard shards[SHARDS];
    uint32_t bucket_mask;
    struct peer_path *buckets[];
};

struct path_table *path_table_create(uint32_t bucket_mask)
{
    struct path_table *table =
        calloc(1, sizeof(*table) + (bucket_mask + 1) * sizeof(*table->buckets));

    if (table == NULL)
        return NULL;
    table->bucket_mask = bucket_mask;
    for (unsigned i = 0; i < SHARDS; i++)
        list_init(&table->shards[i].unused);
    return table;
}

void path_table_destroy(struct path_table *table)
{
    for (unsigned i = 0; table != NULL && i < SHARDS; i++) {
        const struct list *unused = &table->shards[i].unused;

        for (struct list *node = unused->next, *next; node != unused; node = next) {
            next = node->next;
            free(CONTAINER_OF(node, struct peer_path, unused));
        }
    }
    free(table);
}

static struct path_shard *lock_shard(struct net_host *host, union ip_address address)
{
    struct path_shard *shard = &host->paths->shards[host_hash(host, address, 0) % SHARDS];

    spinlock_acquire(&shard->lock);
    return shard;
}

/* The link that points at the address's entry, or the one that ends the chain. */
static struct peer_path **find_link(struct net_host *host, union ip_address address)
{
    struct path_table *table = host->paths;
    struct peer_path **link = &table->buckets[host_hash(host, address, 0) & table->bucket_mask];

    while (*link != NULL && !ip_address_equal((*link)->address, address))
        link = &(*link)->next;
    return link;
}

static void leave_unused(struct path_shard *shard, struct peer_path *path)
{
    list_remove(&path->unused);
    shard->unused_count--;
}

struct peer_path *path_acquire(struct net_host *host, union ip_address address)
{
    struct path_shard *shard = lock_shard(host, address);
    struct peer_path **link = find_link(host, address);
    struct peer_path *path = *link;

    if (path == NULL) {
        path = *link = malloc(sizeof(*path));
        if (path != NULL)
            *path = (struct peer_path){.address = address, .connection_count = 1};
    } else if (path->connection_count++ == 0) {
        leave_unused(shard, path);
    }
    spinlock_release(&shard->lock);
    return path;
}

/* Returns the entry that the table no longer has room or reason for, or NULL. */
static struct peer_path *retire(struct path_shard *shard, struct peer_path *path, uint64_t now_us)
{
    if (path_mss(path, now_us) == PATH_MSS_UNLIMITED)
        return path;
    list_append(&shard->unused, &path->unused);
    if (++shard->unused_count <= UNUSED_PER_SHARD)
        return NULL;
    path = CONTAINER_OF(shard->unused.next, struct peer_path, unused);
    leave_unused(shard, path);
    return path;
}

void path_release(struct net_host *host, struct peer_path *path, uint64_t now_us)
{
    struct path_shard *shard = lock_shard(host, path->address);
    struct peer_path *removed = --path->connection_count == 0 ? retire(shard, path, now_us) : NULL;

    if (removed != NULL)
        *find_link(host, removed->address) = removed->next;
    spinlock_release(&shard->lock);
    free(removed);
}

void path_announce_mac(struct net_host *host, union ip_address address, const uint8_t *mac,
                       uint64_t now_us)
{
    struct path_shard *shard = lock_shard(host, address);
    struct peer_path *path = *find_link(host, address);

    if (path != NULL) {
        relaxed_store(&path->mac, mac_to_word(mac));
        /* Pairs with the acquire in path_read_mac. */
        atomic_store_explicit(&path->announced_us, now_us, memory_order_release);
    }
    spinlock_release(&shard->lock);
}

void path_read_mac(const struct peer_path *path, uint64_t since_us, uint8_t mac[NET_MAC_BYTES])
{
    /* Pairs with the release in path_announce_mac. */
    if (atomic_load_explicit(&path->announced_us, memory_order_acquire) >= since_us) {
        uint64_t word = relaxed_load(&path->mac);

        memcpy(mac, &word, NET_MAC_BYTES);
    }
}

bool path_may_query(struct peer_path *path, uint64_t now_us)
{
    uint32_t queried_ms = relaxed_load(&path->queried_ms);
    uint32_t now_ms = now_us / 1000;

    /* Either sign, since another stack's clock may be a little ahead. */
    return llabs((int32_t)(now_ms - queried_ms)) >= QUERY_INTERVAL_US / 1000 &&
           atomic_compare_exchange_strong(&path->queried_ms, &queried_ms, now_ms);
}

void path_limit_mss(struct net_host *host, struct peer_path *path, uint16_t mss, uint64_t now_us,
                    uint64_t duration_us)
{
    struct path_shard *shard = lock_shard(host, path->address);

    if (mss < path_mss(path, now_us)) {
        relaxed_store(&path->mss_limit, (now_us + duration_us) / 1000 << MSS_BITS | mss);
        /* Pairs with the acquire in tcp_path_update_mss. */
        atomic_fetch_add_explicit(&host->path_mss_version, 1, memory_order_release);
    }
    spinlock_release(&shard->lock);
}

uint16_t path_mss(const struct peer_path *path, uint64_t now_us)
{
    uint64_t limit = relaxed_load(&path->mss_limit);

    return now_us < (limit >> MSS_BITS) * 1000 ? (uint16_t)limit : PATH_MSS_UNLIMITED;
}
