/*
 * Finding a chunk may wait, so it cannot be done under the key's lock, and the key may change
 * meanwhile. Starting again each time would starve a slow worker on a hot key. So only the new
 * item's size is decided beforehand. What goes into it is decided under the lock, from the item
 * that is there by then. That fails only if the value has outgrown the chunk, and each further
 * attempt then takes more than twice the slack of the last, up to the largest size that -I allows.
 */
#include "store/api/revise.h"

/* From this size a value is copied before the lock is taken, and again only if it has changed. */
#define EARLY_COPY_BYTES_MIN (4 * KIB)

/* No item has this sequence. */
#define SEQUENCE_NONE 0

struct attempt {
    struct store_worker *worker;
    const struct store_key *key;
    revise_plan *plan;
    const void *command;
    struct revision revision;
};

static enum store_status make_plan(struct attempt *attempt, const struct item *old)
{
    struct revision *revision = &attempt->revision;

    *revision = (struct revision){.shape = {.key = attempt->key, .cas = &revision->cas}};

    enum store_status status = attempt->plan(attempt->worker, attempt->command, old, revision);

    if (status != STORE_OK)
        return status;

    uint64_t length = (uint64_t)revision->front.length + revision->back.length +
                      (revision->keeps_value ? item_value_length(old) : 0);

    if (!store_fits(attempt->worker, attempt->key->length, length))
        return STORE_TOO_LARGE;
    revision->shape.value_length = length;
    revision->shape.words = revision->expiry != EXPIRY_NEVER ? ITEM_HAS_EXPIRY : 0;
    return revision->keeps_value && item_is_stub(old) ? STORE_OFFLOADED : STORE_OK;
}

static void fill(const struct attempt *attempt, struct item *item, const struct item *old)
{
    const struct revision *revision = &attempt->revision;
    struct item_piece back = revision->back;

    build_fill(attempt->worker, item, 0, revision->front.bytes, revision->front.length);
    if (revision->keeps_value)
        build_fill_from(attempt->worker, item, revision->front.length, old);
    build_fill(attempt->worker, item, revision->shape.value_length - back.length, back.bytes,
               back.length);
}

/* Returns the sequence of the item that it copied. */
static uint64_t copy_early(struct attempt *attempt, struct item *item)
{
    struct slot slot;

    /* Not store_find, which may wait. A dead item is harmless here: it will not be seen again. */
    const struct item *old = index_find(&attempt->worker->store->index, attempt->key, &slot);

    if (old == NULL || make_plan(attempt, old) != STORE_OK ||
        attempt->revision.shape.value_length != item_value_length(item))
        return SEQUENCE_NONE;
    fill(attempt, item, old);
    return item_sequence(old);
}

static enum store_status publish(struct attempt *attempt, struct entry *entry, struct item *item)
{
    const struct revision *revision = &attempt->revision;

    build_set_terms(item, revision->expiry, revision->marks);
    if (entry->item != NULL && revision->keeps_sequence) {
        item_set_access(item, item_access(entry->item));
        entry_substitute(attempt->worker, entry, item);
        return STORE_OK;
    }
    if (entry->item != NULL)
        item_set_access(item, attempt->worker->stamp | item_reads(entry->item));
    return entry_publish(attempt->worker, entry, item_outlined(attempt->worker, item))
               ? STORE_OK
               : STORE_NO_MEMORY;
}

/* False, with `item` discarded, if the revision no longer fits into it. */
static bool complete(struct attempt *attempt, struct item *item, struct store_result *result)
{
    uint64_t copied =
        item_value_length(item) >= EARLY_COPY_BYTES_MIN ? copy_early(attempt, item) : SEQUENCE_NONE;
    struct entry entry;

    entry_open(attempt->worker, &entry, attempt->key);

    enum store_status status = make_plan(attempt, entry.item);
    bool outgrown = status == STORE_OK && !build_reshape(item, &attempt->revision.shape);

    if (outgrown) {
        status = STORE_EXISTS;
    } else if (status == STORE_OK) {
        if (entry.item == NULL || item_sequence(entry.item) != copied)
            fill(attempt, item, entry.item);
        status = publish(attempt, &entry, item);
    }
    *result =
        revise_conclude(attempt->worker, &entry, status, item_outlined(attempt->worker, item));
    result->number = attempt->revision.number;
    return !outgrown;
}

NEVER_INLINE struct store_result revise(struct store_worker *worker, const struct store_key *key,
                                        revise_plan *plan, const void *command,
                                        const struct item **published)
{
    struct attempt attempt = {.worker = worker, .key = key, .plan = plan, .command = command};
    uint32_t length_max = build_value_bytes_max(worker, key->length);
    struct store_result result;

    for (uint64_t slack = 0;;) {
        enum store_miss miss;
        const struct item *old = store_find(worker, key, &miss);
        enum store_status status = make_plan(&attempt, old);
        struct item_shape shape = attempt.revision.shape;

        if (status != STORE_OK)
            return revise_refusal(worker, status, old);
        if (slack > 0) {
            shape.value_length = MINIMUM(shape.value_length + slack, length_max);
            shape.words = ITEM_HAS_EXPIRY | ITEM_HAS_CLIENT_FLAGS;
        }

        worker->spared = old;

        struct item *item = build_item(worker, &shape, NULL).item;

        worker->spared = NULL;
        if (item == NULL)
            return revise_refusal(worker, STORE_NO_MEMORY, NULL);
        if (published != NULL)
            *published = item;
        if (complete(&attempt, item, &result))
            return result;

        uint32_t needed = attempt.revision.shape.value_length;

        slack = 2 * (slack + needed - MINIMUM(needed, shape.value_length)) + NUMBER_DIGITS_MAX;
    }
}
