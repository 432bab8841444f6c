#include "store/restore.h"

#include "store/api/build.h"
#include "store/index/growth.h"
#include "store/shard/entry.h"
#include "store/shard/lru.h"

/* Leaves half of the sequence numbers for the future, whatever a file claims. */
#define CEILING_MAX (ITEM_SEQUENCE_MAX / 2)

/* Well short of where stamps wrap. */
#define IDLE_MS_MAX (INT64_C(60) * 24 * 3600 * 1000)

bool item_is_warm(const struct item *item)
{
    return item_queue(item) == ITEM_QUEUE_WARM || item_reads(item) >= ITEM_ACTIVE;
}

uint64_t store_cas_ceiling(const struct store *store)
{
    uint64_t ceiling = 0;

    for (uint32_t number = 0; number < store->index.segment_count; number++)
        ceiling = MAXIMUM(ceiling, store->index.segments[number].sequence);
    return ceiling;
}

uint64_t store_pending_flush_ms(const struct store *store)
{
    return store->flush_at_ms;
}

unsigned store_partition_bits(const struct store *store)
{
    return 64 - store->index.segment_shift;
}

struct partition_scan {
    const struct store_worker *worker;
    void (*visit)(void *context, const struct item *item, uint64_t hash);
    void *context;
};

static void visit_if_live(void *context, const struct item *item, uint64_t hash)
{
    const struct partition_scan *scan = context;

    if (!worker_sees_dead(scan->worker, item, hash))
        scan->visit(scan->context, item, hash);
}

/* A partition is a segment of the index, whose cursors have the segment in their upper half. */
bool store_scan_partition(struct store_worker *worker, uint32_t partition, uint64_t *cursor,
                          void (*visit)(void *context, const struct item *item, uint64_t hash),
                          void *context)
{
    struct partition_scan scan = {worker, visit, context};
    uint64_t start = (uint64_t)partition << 32;
    uint64_t position = start + *cursor;

    index_scan(&worker->store->index, &position, visit_if_live, &scan);
    *cursor = position - start;
    return *cursor <= UINT32_MAX;
}

void store_observe(struct store_worker *worker, struct store_observer *observer)
{
    worker->store->observer_count += (observer != NULL) - (worker->observer != NULL);
    worker->observer = observer;
}

NEVER_INLINE void worker_tell_observer(struct store_worker *worker, const struct store_key *key)
{
    enum store_miss miss;

    /* What the command means depends on the key's item, so that must be restored first. */
    if (worker->observer->missing != NULL)
        store_find(worker, key, &miss);
    worker->observer->changing(worker->observer, key);
}

uint64_t store_flush_count(const struct store *store)
{
    return store->flush_count;
}

void store_raise_cas(struct store *store, uint64_t ceiling)
{
    store->restored_cas_max = MINIMUM(ceiling, CEILING_MAX);
    for (uint32_t number = 0; number < store->index.segment_count; number++) {
        struct segment *segment = &store->index.segments[number];

        index_set_sequence(&store->index, segment,
                           MAXIMUM(segment_sequence(segment), store->restored_cas_max));
    }
}

void store_expect_items(struct store *store, uint64_t count)
{
    growth_expect(&store->index, count);
    store_call_maintenance(store);
}

/* Whether the CAS value can be the item's sequence: alive now, and dead after the next flush. */
static bool is_usable_sequence(const struct store *store, uint64_t hash, uint64_t cas)
{
    return cas > index_view(&store->index, hash)->flushed_through && cas <= store->restored_cas_max;
}

static struct item *build_restored(struct store_worker *worker,
                                   const struct store_restored *restored, const char *value,
                                   enum store_claim claim)
{
    struct store_cas cas = {
        .assign = !restored->new_cas &&
                  !is_usable_sequence(worker->store, restored->key.hash, restored->cas),
        .assigned = restored->cas,
    };

    worker->restoring = claim == STORE_CLAIM_FREE_MEMORY;

    struct item *item =
        build_item(worker,
                   &(struct item_shape){&restored->key, restored->value_length,
                                        restored->client_flags, &cas,
                                        restored->expiry_ms != CLOCK_NEVER ? ITEM_HAS_EXPIRY : 0},
                   value)
            .item;

    worker->restoring = false;
    return item;
}

static enum store_status publish(struct store_worker *worker, const struct store_restored *restored,
                                 struct item *item)
{
    bool keeps_cas = !restored->new_cas && !item_has(item, ITEM_HAS_CAS);
    const struct store_observer *observer = worker->observer;
    enum store_status status = STORE_NOT_STORED;
    struct entry entry;

    build_set_terms(item, expiry_from_ms(restored->expiry_ms),
                    (restored->stale ? ITEM_STALE : 0) | (restored->leased ? ITEM_LEASED : 0));
    entry_open(worker, &entry, &restored->key);
    if (entry.item == NULL && !prefix_flush_covers(&worker->store->index, &restored->key) &&
        (observer == NULL || observer->admits(observer, &restored->key))) {
        struct outlined_item new = item_outlined(worker, item);
        bool published = keeps_cas ? entry_publish_as(worker, &entry, new, restored->cas)
                                   : entry_publish(worker, &entry, new);

        status = published ? STORE_OK : STORE_NO_MEMORY;
    }
    entry_close(worker, &entry);
    return status;
}

static void backdate(const struct store_worker *worker, const struct store_restored *restored,
                     struct item *item, enum store_claim claim)
{
    int64_t now_ms = (int64_t)worker->now_ms;
    int64_t used_ms = MAXIMUM(MINIMUM(restored->used_ms, now_ms), now_ms - IDLE_MS_MAX);
    uint32_t stamp = worker->stamp - stamp_from_ms((uint64_t)(now_ms - used_ms));

    /* A wanted item enters at the head like a new one, so it reaches WARM by being active. */
    if (restored->warm && claim == STORE_CLAIM_WANTED)
        item_set_access(item, stamp | ITEM_ACTIVE);
    else
        item_set_access(item, stamp | (restored->fetched ? ITEM_FETCHED : ITEM_UNREAD));
}

enum store_status store_restore(struct store_worker *worker, const struct store_restored *restored,
                                const char *value, enum store_claim claim)
{
    if (restored->expiry_ms <= worker->now_ms)
        return STORE_NOT_FOUND;
    if (!store_fits(worker, restored->key.length, restored->value_length))
        return STORE_TOO_LARGE;

    struct item *item = build_restored(worker, restored, value, claim);

    if (item == NULL)
        return STORE_NO_MEMORY;
    backdate(worker, restored, item, claim);

    enum store_status status = publish(worker, restored, item);

    if (status != STORE_OK) {
        build_discard(worker, item);
        return status;
    }
    if (claim != STORE_CLAIM_WANTED)
        lru_send_to_tail(worker, item, restored->warm);
    build_finish(worker, item);
    return STORE_OK;
}
