/*
 * Publishing a new item, above all one that follows from the key's present item.
 *
 * Concurrency. As store/commands.h.
 */
#pragma once

#include "base/number.h"
#include "store/api/build.h"
#include "store/shard/entry.h"

/* The new item. Its value is `front`, then the old value if that is kept, then `back`. */
struct revision {
    struct item_shape shape;
    struct store_cas cas; /* for the shape to point at */
    uint32_t expiry;
    unsigned marks;
    struct item_piece front;
    bool keeps_value;
    struct item_piece back;
    bool keeps_sequence; /* to a client it is the same item */
    uint64_t number;
    char digits[NUMBER_DIGITS_MAX]; /* for `front` to point at */
};

/*
 * Says what `command` makes of `old`, the key's item or NULL, or refuses. `revision` starts as
 * zeros, and its shape's length and expiry are worked out afterwards. It is called more than once,
 * lastly under the key's lock, so it must change nothing.
 */
typedef enum store_status revise_plan(const struct store_worker *worker, const void *command,
                                      const struct item *old, struct revision *revision);

/* May wait. With STORE_OK, sets `*published` unless that is NULL. */
struct store_result revise(struct store_worker *worker, const struct store_key *key,
                           revise_plan *plan, const void *command, const struct item **published);

static inline struct store_result revise_refusal(const struct store_worker *worker,
                                                 enum store_status status, const struct item *found)
{
    return (struct store_result){.status = status,
                                 .class_id = found == NULL ? 0 : item_class_id(worker, found)};
}

/* Closes the entry, and ends the building of `new`: it was published if `status` is STORE_OK. */
static ALWAYS_INLINE struct store_result revise_conclude(struct store_worker *worker,
                                                         struct entry *entry,
                                                         enum store_status status,
                                                         struct outlined_item new)
{
    uint32_t expiry = item_expiry(new.item); /* under the lock, since a touch may change it */

    entry_close(worker, entry);
    if (unlikely(status != STORE_OK)) {
        build_discard(worker, new.item);
        return revise_refusal(worker, status, entry->item);
    }
    if (unlikely(new.outline.kind == ITEM_CHAINED))
        build_finish(worker, new.item);
    return (struct store_result){.class_id = new.outline.class_id,
                                 .created = !entry->existed,
                                 .value_length = new.outline.value_length,
                                 .cas = item_cas(new.item),
                                 .expiry_ms = expiry_to_ms(expiry)};
}
