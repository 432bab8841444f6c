#include "store/api/build.h"

#include "base/copy.h"
#include "store/eviction/chores.h"
#include "store/eviction/room.h"
#include "store/shard/chain.h"
#include "store/shard/retire.h"

/* What memcached adds to a key and a value, so that -I admits the same items here as there. */
#define CLASSIC_ITEM_OVERHEAD_BYTES 59

#define BUILDING_MEMORY_DIVISOR 8

#define EXTENDED_WORDS (ITEM_EXTENDED | ITEM_HAS_EXPIRY)

uint32_t build_value_bytes_max(const struct store_worker *worker, uint32_t key_length)
{
    return worker->store->config.item_bytes_max - CLASSIC_ITEM_OVERHEAD_BYTES - key_length;
}

static unsigned shape_words(const struct item_shape *shape)
{
    unsigned words = shape->words | (shape->client_flags != 0 ? ITEM_HAS_CLIENT_FLAGS : 0);

    return unlikely(shape->cas->assign) ? words | ITEM_HAS_CAS : words;
}

static unsigned choose_words(const struct store *store, const struct item_shape *shape)
{
    unsigned words = shape_words(shape);

    if (unlikely(shape->value_length >> ITEM_SHORT_LENGTH_BITS != 0) ||
        unlikely(index_wants_long_sequence(&store->index, shape->key->hash)))
        return words | EXTENDED_WORDS;

    /* Adding an expiry later takes a new chunk, which a full cache with -M could not give. */
    return likely(store->config.evict) ? words : words | ITEM_HAS_EXPIRY;
}

static void set_inline_bytes(struct item *item, unsigned words, uint32_t bytes)
{
    item_set_length_and_place(item, bytes << ITEM_PLACE_BITS | PLACE_NONE);
    if (unlikely(words & ITEM_EXTENDED))
        item->extension = (item->extension & ~EXTENSION_LENGTH_MASK) |
                          bytes >> ITEM_SHORT_LENGTH_BITS << EXTENSION_LENGTH_SHIFT;
}

static void set_client_words(struct item *item, unsigned words, const struct item_shape *shape)
{
    if (words & ITEM_HAS_CLIENT_FLAGS)
        memcpy(item_optional_word(item, ITEM_HAS_CLIENT_FLAGS), &shape->client_flags,
               sizeof(uint32_t));
    if (unlikely(words & ITEM_HAS_CAS))
        memcpy(item_optional_word(item, ITEM_HAS_CAS), &shape->cas->assigned, sizeof(uint64_t));
}

/* Returns where the key ends. */
static ALWAYS_INLINE char *write_header(const struct store_worker *worker, struct item *item,
                                        const struct item_shape *shape, unsigned words,
                                        uint32_t inline_bytes)
{
    item->key_length = shape->key->length;
    item_set_flags(item, words);
    item_set_access(item, worker->stamp);
    if (unlikely(words & ITEM_EXTENDED))
        item->extension = ITEM_PLAIN;
    set_inline_bytes(item, words, inline_bytes);
    set_client_words(item, words, shape);
    return copy_short((char *)item + header_bytes(words), shape->key->bytes, shape->key->length);
}

/* A chunk that stays where it is while its chain is unfinished. */
static struct item *alloc_held(struct store_worker *worker, unsigned class_id)
{
    struct item *chunk = room_alloc(worker, class_id);

    if (chunk != NULL)
        pool_page_of(&worker->store->pool, chunk)->held++;
    return chunk;
}

static bool add_links(struct store_worker *worker, struct item *item)
{
    struct store *store = worker->store;

    for (uint32_t number = 0; number < item_chain(item)->link_count; number++) {
        struct item *chunk = alloc_held(worker, store->classes.count);
        struct chain_link *link = (struct chain_link *)chunk;

        if (chunk == NULL)
            return false;
        item_set_flags(chunk, ITEM_IS_LINK);
        link->item = pool_ref(&store->pool, item);
        link->number = number;
        relaxed_store(&link->successor, CHUNK_NONE);
        relaxed_store(chain_slot(store, item, number), pool_ref(&store->pool, link));
    }
    return true;
}

static struct item *build_chain(struct store_worker *worker, const struct item_shape *shape,
                                unsigned words)
{
    uint32_t body_offset = header_bytes(words) + shape->key->length;
    struct chain_plan plan = chain_plan(worker->store, body_offset, shape->value_length);
    struct item *item = alloc_held(worker, classes_find(&worker->store->classes, plan.item_bytes));

    if (item == NULL)
        return NULL;
    write_header(worker, item, shape, words, plan.inline_bytes);
    item->extension |= ITEM_CHAINED;
    page_note_chain(pool_page_of(&worker->store->pool, item));

    struct chain *chain = item_chain(item);

    memset(chain, 0, plan.item_bytes - plan.inline_bytes - chain_offset(body_offset));
    chain->value_length = shape->value_length;
    chain->link_count = plan.link_count;
    if (add_links(worker, item))
        return item;
    build_discard(worker, item);
    return NULL;
}

/*
 * Unfinished chains cannot be evicted, so together they could hold all memory with none able to
 * finish. Those beyond a share of it take turns. One of a worker's part of that is not even
 * counted.
 */
static NEVER_INLINE struct item *build_large(struct store_worker *worker, struct item_shape shape,
                                             const char *value)
{
    struct store *store = worker->store;
    uint64_t budget = worker->tuning.memory_bytes / BUILDING_MEMORY_DIVISOR;
    uint32_t counted =
        shape.value_length > budget / store->config.worker_count ? shape.value_length : 0;
    bool exclusive =
        counted > 0 && atomic_fetch_add(&store->building_bytes, counted) + counted > budget;

    while (exclusive && !spinlock_try(&store->large_item_lock)) {
        shard_help(worker, &worker->shard, SHARD_THOROUGH);
        grace_quiesce();
        sched_yield();
    }

    struct item *item = build_chain(worker, &shape, shape_words(&shape) | EXTENDED_WORDS);

    if (exclusive)
        spinlock_release(&store->large_item_lock);
    if (counted > 0)
        store->building_bytes -= counted;
    if (item == NULL && !worker->restoring)
        counter_increment(&worker->class_counters[store->classes.count].out_of_memory);
    if (item != NULL && value != NULL)
        build_fill(worker, item, 0, value, shape.value_length);
    return item;
}

struct outlined_item build_item(struct store_worker *worker, const struct item_shape *shape,
                                const char *value)
{
    const struct classes *classes = &worker->store->classes;
    unsigned words = choose_words(worker->store, shape);
    uint32_t bytes = header_bytes(words) + shape->key->length + shape->value_length;

    if (unlikely(bytes > classes->largest_bytes)) {
        struct item *chain = build_large(worker, *shape, value);

        return chain == NULL ? (struct outlined_item){0} : item_outlined(worker, chain);
    }

    unsigned class_id = classes_find(classes, bytes);
    struct item *item = room_alloc(worker, class_id);

    if (unlikely(item == NULL)) {
        counter_add(&worker->class_counters[class_id].out_of_memory, !worker->restoring);
        return (struct outlined_item){0};
    }

    char *body = write_header(worker, item, shape, words, shape->value_length);

    if (value != NULL)
        copy_short(body, value, shape->value_length);
    return (struct outlined_item){
        item, {ITEM_PLAIN, shape->value_length, bytes, class_id, class_id, worker->shard.number}};
}

bool build_reshape(struct item *item, const struct item_shape *shape)
{
    uint32_t length = item_value_length(item);
    uint32_t inline_bytes = item_inline_bytes(item);

    if (shape->value_length > length || (shape_words(shape) & ~item_flags(item)) != 0 ||
        shape->cas->assign != item_has(item, ITEM_HAS_CAS))
        return false;

    /* A value ends in the item's own chunk. A chain keeps any links that it no longer needs. */
    set_inline_bytes(item, item_words(item),
                     inline_bytes - MINIMUM(length - shape->value_length, inline_bytes));
    if (item_is_chained(item))
        item_chain(item)->value_length = shape->value_length;
    set_client_words(item, item_words(item), shape);
    return true;
}

void build_fill(struct store_worker *worker, struct item *item, uint32_t offset, const char *bytes,
                uint32_t length)
{
    while (length > 0) {
        struct item_piece piece = item_value(worker, item, offset);
        uint32_t count = MINIMUM(piece.length, length);

        memcpy((char *)piece.bytes, bytes, count);
        offset += count;
        bytes += count;
        length -= count;
    }
}

void build_fill_from(struct store_worker *worker, struct item *item, uint32_t offset,
                     const struct item *source)
{
    for (uint32_t done = 0; done < item_value_length(source);) {
        struct item_piece piece = item_value(worker, source, done);

        build_fill(worker, item, offset + done, piece.bytes, piece.length);
        done += piece.length;
    }
}

void build_finish(struct store_worker *worker, struct item *item)
{
    if (likely(!item_is_chained(item)))
        return;

    const struct store *store = worker->store;
    struct chain_walk walk = {.item = item};

    pool_page_of(&store->pool, item)->held--;
    for (struct chain_link *link; (link = chain_walk_next(store, &walk)) != NULL;)
        pool_page_of(&store->pool, link)->held--;
}

NEVER_INLINE void build_discard(struct store_worker *worker, struct item *item)
{
    build_finish(worker, item);
    retire_free_now(worker->store, &worker->shard, item);
}
