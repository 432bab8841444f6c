/* The commands that leave a key's value as it is. */
#include "base/prefetch.h"
#include "store/shard/chain.h"
#include "store/shard/entry.h"
#include "store/shard/lru.h"

/* Pins may keep this share of the memory from being reused. */
#define PINNED_MEMORY_DIVISOR 8
#define PINNED_VALUE_BYTES_MIN (16 * KIB)

/* Further into a value, the processor has seen where the copy is going. */
#define STAGED_BYTES_MAX 512

#define FLAT_BUMP_INTERVAL_UNITS (60 * STAMP_UNITS_PER_S)

uint64_t store_hash(const struct store_worker *worker, const char *key, size_t length)
{
    return index_hash(&worker->store->index, key, length);
}

const struct bucket *store_prefetch_bucket(const struct store_worker *worker, uint64_t hash)
{
    const struct bucket *home = index_home(&worker->store->index, hash);

    __builtin_prefetch(home);
    return home;
}

const struct bucket *store_prefetch_for_write(const struct store_worker *worker, uint64_t hash)
{
    const struct segment *segment = index_segment(&worker->store->index, hash);
    const struct bucket *home = index_home(&worker->store->index, hash);

    __builtin_prefetch(home, 1);
    __builtin_prefetch(segment, 1);
    return home;
}

const struct item *store_prefetch_item(const struct store_worker *worker,
                                       const struct bucket *bucket, uint64_t hash)
{
    unsigned slots = bucket_match(bucket, hash_tag(hash));
    const char *item;

    if (unlikely(slots == 0))
        return NULL;
    do {
        item = (const char *)index_item(&worker->store->index, bucket, __builtin_ctz(slots));
        __builtin_prefetch(item);
        __builtin_prefetch(item + CACHE_LINE_BYTES);
        slots &= slots - 1;
    } while (unlikely(slots != 0));
    return (const struct item *)item;
}

const struct bucket *store_prefetch_overflow(const struct store_worker *worker,
                                             const struct bucket *home, uint64_t hash)
{
    if (!bucket_overflowed(home, hash_tag(hash)))
        return NULL;

    struct table table = view_table(index_view(&worker->store->index, hash));
    const struct bucket *next = table_next(table, table_home(table, hash));

    __builtin_prefetch(next);
    return next;
}

void store_prefetch_value(const struct item *item)
{
    const char *start = (const char *)item;
    uint32_t bytes = item_length_and_place(item) >> ITEM_PLACE_BITS;

    __builtin_prefetch(start + CACHE_LINE_BYTES); /* again, in case it was dropped */
    if (bytes > CACHE_LINE_BYTES / 2) {
        size_t end = (uintptr_t)start % CACHE_LINE_BYTES + item_body_offset(item) + bytes;

        prefetch_for_reading(start, MINIMUM(end, STAGED_BYTES_MAX));
    }
}

static NEVER_INLINE const struct item *
find_locked(struct store_worker *worker, const struct store_key *key, enum store_miss *miss)
{
    struct entry entry;

    entry_open(worker, &entry, key);
    entry_close(worker, &entry);
    *miss = entry.miss;
    return entry.item;
}

static NEVER_INLINE const struct item *
find_observed(struct store_worker *worker, const struct store_key *key, enum store_miss *miss)
{
    if (worker->observer->missing != NULL)
        worker->observer->missing(worker->observer, key);
    return find_locked(worker, key, miss);
}

const struct item *store_find(struct store_worker *worker, const struct store_key *key,
                              enum store_miss *miss)
{
    const struct index *index = &worker->store->index;
    const struct segment_view *view = index_view(index, key->hash);
    struct slot slot;
    const struct item *item = view_find(index, view, key, &slot);

    if (item == NULL) {
        *miss = STORE_MISS_ABSENT;
        return unlikely(worker->observer != NULL) ? find_observed(worker, key, miss) : NULL;
    }
    if (unlikely(worker_sees_expired(worker, item) ||
                 view_is_flushed(index, view, key->hash, item)))
        return find_locked(worker, key, miss);
    return item;
}

static void mark_read_flat(const struct store_worker *worker, struct item *item, uint32_t access)
{
    if (stamp_age(access, worker->stamp) >= FLAT_BUMP_INTERVAL_UNITS)
        item_set_access(item, worker->stamp | ITEM_ACTIVE);
    else if ((access & ITEM_READS_MASK) == ITEM_UNREAD)
        item_set_access(item, access | ITEM_FETCHED);
}

/* HOT's reads come in bursts after a write, and an active item would not have been evicted. */
static void count_hit(struct store_worker *worker, const struct item *item, uint32_t reads)
{
    enum item_queue queue = item_queue(item);

    if (reads < ITEM_ACTIVE ? queue != ITEM_QUEUE_HOT : queue == ITEM_QUEUE_WARM)
        worker->shard.lrus[item_lru_id(worker->store, item)].hits[queue == ITEM_QUEUE_WARM]++;
}

/* A hot item's line is written about once a second, and otherwise stays shared between cores. */
void store_mark_read(struct store_worker *worker, const struct item *item)
{
    uint32_t access = item_access(item);
    uint32_t reads = access & ITEM_READS_MASK;

    if (unlikely(!worker->tuning.lru_segmented)) {
        mark_read_flat(worker, (struct item *)item, access);
        return;
    }
    if (reads < (worker->tuning.lru_classic ? ITEM_ACTIVE : ITEM_BUSY))
        item_set_access((struct item *)item, worker->stamp | (reads + 1));
    else if (stamp_age(access, worker->stamp) >= STAMP_UNITS_PER_S)
        item_set_access((struct item *)item, worker->stamp | reads);
    else
        return;
    count_hit(worker, item, reads);
}

bool store_take_lease(struct store_worker *worker, const struct item *item)
{
    struct store_key key = {item_key_bytes(item), item->key_length,
                            index_hash_item(&worker->store->index, item)};
    struct item *holder = (struct item *)item;
    struct entry entry;

    /* Not worker_announce_change, which may wait while the caller holds the item. */
    if (worker->observer != NULL)
        worker->observer->changing(worker->observer, &key);

    /* If the item has moved, the lease is its copy's to give. */
    entry_open(worker, &entry, &key);
    if (entry.item != NULL && item_sequence(entry.item) == item_sequence(item))
        holder = entry.item;

    bool won = !item_is_leased(holder);

    item_set_flags(holder, item_flags(holder) | ITEM_LEASED);
    entry_close(worker, &entry);
    return won;
}

bool store_pin(struct store_worker *worker, const struct item *item)
{
    if (!item_is_chained(item) || item_value_length(item) < PINNED_VALUE_BYTES_MIN)
        return false;

    struct store *store = worker->store;
    struct chain *chain = item_chain(item);
    uint32_t pins = chain->pins;

    /* Many readers of one item hold it only once. */
    if (pins == 0 && store->pinned_bytes + chain->value_length >
                         worker->tuning.memory_bytes / PINNED_MEMORY_DIVISOR)
        return false;
    do {
        if (pins == CHAIN_MOVED)
            return false;
    } while (!atomic_compare_exchange_weak(&chain->pins, &pins, pins + 1));
    if (pins == 0)
        store->pinned_bytes += chain->value_length;
    return true;
}

void store_unpin(struct store_worker *worker, const struct item *item)
{
    struct chain *chain = item_chain(item);
    uint32_t bytes = chain->value_length;

    if (atomic_fetch_sub(&chain->pins, 1) == 1)
        worker->store->pinned_bytes -= bytes;
}

struct scan {
    const struct store_worker *worker;
    void (*visit)(void *context, const struct item *item);
    void *context;
};

static void visit_if_live(void *context, const struct item *item, uint64_t hash)
{
    const struct scan *scan = context;

    if (!worker_sees_dead(scan->worker, item, hash))
        scan->visit(scan->context, item);
}

bool store_scan(struct store_worker *worker, uint64_t *cursor,
                void (*visit)(void *context, const struct item *item), void *context)
{
    struct scan scan = {worker, visit, context};

    return index_scan(&worker->store->index, cursor, visit_if_live, &scan);
}
