/* What an item tells the protocols about itself. */
#include "store/memory/item.h"

#include "base/require.h"
#include "store/shard/chain.h"
#include "store/shard/state.h"

struct item_piece item_key(const struct item *item)
{
    return (struct item_piece){item_key_bytes(item), item->key_length};
}

uint32_t item_value_length(const struct item *item)
{
    enum item_kind kind = item_kind(item);

    if (likely(kind == ITEM_PLAIN))
        return item_inline_bytes(item);
    return kind == ITEM_CHAINED ? item_chain(item)->value_length : item_location(item).value_length;
}

bool item_is_stub(const struct item *item)
{
    return item_kind(item) == ITEM_STUB;
}

struct item_location item_location(const struct item *stub)
{
    struct item_location location;

    memcpy(&location, (const char *)stub + item_body_offset(stub), sizeof(location));
    return location;
}

uint32_t item_client_flags(const struct item *item)
{
    uint32_t flags = 0;

    if (item_has(item, ITEM_HAS_CLIENT_FLAGS))
        memcpy(&flags, item_optional_word(item, ITEM_HAS_CLIENT_FLAGS), sizeof(flags));
    return flags;
}

uint64_t item_cas(const struct item *item)
{
    if (unlikely(item_has(item, ITEM_HAS_CAS)))
        return load_word(item_optional_word(item, ITEM_HAS_CAS));
    return item_sequence(item);
}

bool item_was_fetched(const struct item *item)
{
    return item_reads(item) != ITEM_UNREAD;
}

bool item_is_stale(const struct item *item)
{
    return item_has(item, ITEM_STALE);
}

bool item_is_leased(const struct item *item)
{
    return item_has(item, ITEM_LEASED);
}

enum item_queue item_queue(const struct item *item)
{
    return item_place(item) & PLACE_QUEUE_MASK;
}

uint32_t item_total_bytes(const struct item *item)
{
    return item_body_offset(item) +
           (item_is_chained(item) ? item_chain(item)->value_length : item_inline_bytes(item));
}

unsigned item_class_id(const struct store_worker *worker, const struct item *item)
{
    const struct store *store = worker->store;

    if (unlikely(item_is_chained(item)))
        return store->classes.count;
    return pool_page_of(&store->pool, item)->class_id;
}

uint64_t item_expiry_ms(const struct store_worker *worker, const struct item *item)
{
    (void)worker;
    return expiry_to_ms(item_expiry(item));
}

uint64_t item_idle_ms(const struct store_worker *worker, const struct item *item)
{
    return (uint64_t)stamp_age(item_access(item), worker->stamp) * STAMP_UNIT_MS;
}

uint32_t item_idle_s(const struct store_worker *worker, const struct item *item)
{
    return stamp_age(item_access(item), worker->stamp) / STAMP_UNITS_PER_S;
}

struct item_piece item_value(const struct store_worker *worker, const struct item *item,
                             uint32_t offset)
{
    if (unlikely(item_kind(item) != ITEM_PLAIN)) {
        REQUIRE(item_is_chained(item));
        return chain_piece(worker->store, item, offset);
    }
    return (struct item_piece){(const char *)item + item_body_offset(item) + offset,
                               item_inline_bytes(item) - offset};
}

bool item_read_plain(const struct item *item, struct item_contents *contents)
{
    unsigned flags = item_words(item);
    const char *start = (const char *)item;

    if (unlikely(flags & ITEM_EXTENDED))
        return false;
    contents->value = (struct item_piece){start + header_bytes(flags) + item->key_length,
                                          item_length_and_place(item) >> ITEM_PLACE_BITS};
    contents->client_flags = 0;
    if (flags & ITEM_HAS_CLIENT_FLAGS)
        memcpy(&contents->client_flags, start + header_bytes(flags & ITEM_HAS_EXPIRY),
               sizeof(uint32_t));
    return true;
}
