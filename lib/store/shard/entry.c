#include "store/shard/entry.h"

#include "store/index/growth.h"
#include "store/shard/retire.h"

static void count_item(struct store_worker *worker, struct item_outline outline, int64_t change)
{
    struct item_counters *counters = &worker->class_counters[outline.class_id];

    counter_add(&counters->items, change);
    counter_add(&counters->bytes, change * outline.total_bytes);
    if (unlikely(worker->store->sizes != NULL))
        store_count_size(worker->store, outline.total_bytes, change);
}

static NEVER_INLINE void release_stub(const struct store_tier *tier, const struct item *stub)
{
    tier->release(tier->context, item_location(stub), stub->key_length);
}

static ALWAYS_INLINE struct item_outline mark_unlinked(struct store_worker *worker,
                                                       struct item *item)
{
    struct item_outline outline = item_outline(worker, item);

    count_item(worker, outline, -1);
    item_set_flags(item, item_flags(item) & ~ITEM_LINKED);
    if (unlikely(outline.kind == ITEM_STUB))
        release_stub(&worker->store->tier, item);
    return outline;
}

static void count_death(struct store_worker *worker, const struct item *item, bool by_crawler)
{
    struct item_counters *counters = &worker->class_counters[item_class_id(worker, item)];

    counter_increment(by_crawler ? &counters->crawler_reclaimed : &counters->reclaimed);
    if (!item_was_fetched(item) && worker_sees_expired(worker, item))
        counter_increment(&counters->expired_unfetched);
}

static void count_eviction(struct store_worker *worker, const struct item *item, unsigned class_id)
{
    struct item_counters *counters = &worker->class_counters[class_id];
    enum item_reads reads = item_reads(item);

    counter_increment(&counters->evicted);
    if (item_expiry(item) != EXPIRY_NEVER)
        counter_increment(&counters->evicted_nonzero);
    if (reads == ITEM_UNREAD)
        counter_increment(&counters->evicted_unfetched);
    else if (reads >= ITEM_ACTIVE)
        counter_increment(&counters->evicted_active);
    counter_set(&counters->evicted_idle_s, item_idle_s(worker, item));

    store_eviction_hook *hook = worker->store->eviction_hook;

    if (hook != NULL)
        hook(worker->store->eviction_context, worker, item, worker->now_ms);
}

void entry_open(struct store_worker *worker, struct entry *entry, const struct store_key *key)
{
    struct index *index = &worker->store->index;
    const struct segment_view *view = index_view(index, key->hash);

    *entry = (struct entry){.key = key, .segment = index_segment(index, key->hash)};
    spinlock_acquire(&entry->segment->lock);
    entry->item = view_find(index, view, key, &entry->slot);
    if (entry->item == NULL)
        return;

    bool flushed = view_is_flushed(index, view, key->hash, entry->item);

    if (likely(!flushed && !worker_sees_expired(worker, entry->item))) {
        entry->existed = true;
        return;
    }
    entry->miss = flushed ? STORE_MISS_FLUSHED : STORE_MISS_EXPIRED;
    count_death(worker, entry->item, false);
    entry_remove(worker, entry);
}

void entry_close(struct store_worker *worker, struct entry *entry)
{
    spinlock_release(&entry->segment->lock);
    if (entry->unlinked != NULL)
        retire_item(worker, entry->unlinked, entry->unlinked_owner);
    if (unlikely(entry->wake_maintenance))
        store_call_maintenance(worker->store);
}

static ALWAYS_INLINE void unlink_item(struct store_worker *worker, struct entry *entry)
{
    entry->unlinked_owner = mark_unlinked(worker, entry->item).owner;
    entry->unlinked = entry->item;
}

void entry_remove(struct store_worker *worker, struct entry *entry)
{
    index_remove(&worker->store->index, entry->segment, entry->key->hash, entry->item, false);
    unlink_item(worker, entry);
    entry->item = NULL;
}

void entry_set_expiry(struct store_worker *worker, struct item *item, uint32_t expiry)
{
    /* Sequentially consistent, as in crawl_page: it sees this expiry, or we see its reset. */
    atomic_store(&item->expiry, expiry);
    page_lower_due(&worker->store->pool, pool_page_of(&worker->store->pool, item), expiry);
}

static void mark_linked(struct store_worker *worker, struct item *item, unsigned flags)
{
    uint32_t expiry = item_expiry(item);

    if (expiry == EXPIRY_NEVER) {
        item_set_flags(item, flags | ITEM_LINKED);
        return;
    }

    /* Sequentially consistent, for the same reason. */
    atomic_store(&item->flags, flags | ITEM_LINKED);
    page_lower_due(&worker->store->pool, pool_page_of(&worker->store->pool, item), expiry);
}

static ALWAYS_INLINE void link_item(struct store_worker *worker, struct entry *entry,
                                    struct item *item, struct item_outline outline,
                                    uint64_t sequence)
{
    struct index *index = &worker->store->index;
    bool returning; /* the key has shown that it is wanted, which a new value cannot tell */

    worker->shard.unsettled |= class_bit(outline.class_id);
    if (unlikely(outline.kind == ITEM_CHAINED))
        worker->shard.newest_chain_lru_id = outline.lru_id;
    item_set_sequence(item, sequence);
    count_item(worker, outline, 1);
    mark_linked(worker, item, item_flags(item));
    if (entry->item == NULL) {
        returning = index_insert(index, entry->segment, entry->key->hash, item);
        worker->shard.lrus[outline.lru_id].returns += returning;
    } else {
        index_replace(index, entry->segment, entry->key->hash, entry->slot, item);
        unlink_item(worker, entry);
        returning = item_reads(entry->item) != ITEM_UNREAD || item_is_proven(entry->item);
    }
    lru_admit(worker, outline.lru_id, item, returning);
    entry->item = item;
}

bool entry_publish_as(struct store_worker *worker, struct entry *entry, struct outlined_item new,
                      uint64_t sequence)
{
    struct segment *segment = entry->segment;

    if (unlikely(sequence > UINT32_MAX) && !item_has(new.item, ITEM_EXTENDED))
        return false;
    if (entry->item == NULL && unlikely(segment->entries >= segment->crowded_at)) {
        worker->crowding++;
        entry->wake_maintenance = growth_ask(&worker->store->index, segment);
        if (!growth_make_room(&worker->store->index, segment))
            return false;
    }
    link_item(worker, entry, new.item, new.outline, sequence);
    counter_increment(&worker->counters.total_items);
    return true;
}

bool entry_publish(struct store_worker *worker, struct entry *entry, struct outlined_item new)
{
    uint64_t sequence = segment_sequence(entry->segment) + 1;

    index_set_sequence(&worker->store->index, entry->segment, sequence);
    return entry_publish_as(worker, entry, new, sequence);
}

void entry_substitute(struct store_worker *worker, struct entry *entry, struct item *item)
{
    link_item(worker, entry, item, item_outline(worker, item), item_sequence(entry->item));
}

bool entry_expel(struct store_worker *worker, struct item *item, uint64_t hash,
                 enum expel_mode mode)
{
    struct index *index = &worker->store->index;
    struct segment *segment = index_segment(index, hash);

    spinlock_acquire(&segment->lock);

    bool dead = worker_sees_dead(worker, item, hash);

    if (!item_has(item, ITEM_LINKED) || (!dead && mode != EXPEL_ALWAYS)) {
        spinlock_release(&segment->lock);
        return false;
    }
    index_remove(index, segment, hash, item, !dead);

    unsigned class_id = mark_unlinked(worker, item).class_id;

    spinlock_release(&segment->lock);
    if (dead)
        count_death(worker, item, mode == EXPEL_FOR_CRAWLER);
    else
        count_eviction(worker, item, class_id);
    return true;
}

bool entry_relocate(struct store_worker *worker, struct item *item, struct item *copy)
{
    struct index *index = &worker->store->index;
    uint64_t hash = index_hash_item(index, item);
    struct segment *segment = index_segment(index, hash);

    spinlock_acquire(&segment->lock);

    unsigned flags = item_flags(item);

    if (flags & ITEM_LINKED) {
        if (flags & ITEM_HAS_EXPIRY)
            relaxed_store(&copy->expiry, item_expiry(item));
        mark_linked(worker, copy, flags);
        index_replace(index, segment, hash, index_slot_of(index, hash, item), copy);
        item_set_flags(item, flags & ~ITEM_LINKED);
    }
    spinlock_release(&segment->lock);
    return (flags & ITEM_LINKED) != 0;
}
