/* The commands that change a key. */
#include <ctype.h>

#include "store/api/revise.h"

/* What drafts and pins cannot hold is always there for other writes. */
#define DRAFT_MEMORY_PERCENT 75
#define DRAFT_VALUE_BYTES_MIN (16 * KIB)

bool store_fits(const struct store_worker *worker, size_t key_length, uint64_t value_length)
{
    return key_length <= STORE_KEY_MAX && value_length <= build_value_bytes_max(worker, key_length);
}

static bool cas_differs(const struct store_cas *cas, const struct item *item)
{
    return cas->compare && cas->expected != item_cas(item);
}

static enum store_status judge_write(const struct store_write *write, const struct item *old)
{
    if (write->mode == STORE_ADD)
        return old == NULL ? STORE_OK : STORE_NOT_STORED;
    if (!write->cas.compare)
        return old == NULL && write->mode == STORE_REPLACE ? STORE_NOT_STORED : STORE_OK;
    if (old == NULL)
        return STORE_NOT_FOUND;
    if (write->accept_older && write->cas.expected < item_cas(old))
        return STORE_OK;
    return cas_differs(&write->cas, old) ? STORE_EXISTS : STORE_OK;
}

static struct store_result publish_write(struct store_worker *worker,
                                         const struct store_write *write, struct outlined_item new)
{
    enum store_status status = STORE_OK;
    struct entry entry;

    if (item_has(new.item, ITEM_HAS_EXPIRY) || write->leased)
        build_set_terms(new.item, expiry_from_ms(write->expiry_ms),
                        write->leased ? ITEM_LEASED : 0);
    entry_open(worker, &entry, &write->key);
    if (unlikely(write->mode != STORE_SET || write->cas.compare)) {
        const struct item *old = entry.item;

        status = judge_write(write, old);
        if (status == STORE_OK && old != NULL && cas_differs(&write->cas, old))
            build_set_terms(new.item, item_expiry(old),
                            ITEM_STALE | (item_flags(old) & ITEM_LEASED));
    }
    if (status == STORE_OK && unlikely(!entry_publish(worker, &entry, new)))
        status = STORE_NO_MEMORY;
    return revise_conclude(worker, &entry, status, new);
}

static struct outlined_item build_write(struct store_worker *worker,
                                        const struct store_write *write, const char *value)
{
    bool may_expire = write->expiry_ms != CLOCK_NEVER || write->accept_older;

    return build_item(worker,
                      &(struct item_shape){&write->key, write->value_length, write->client_flags,
                                           &write->cas, may_expire ? ITEM_HAS_EXPIRY : 0},
                      value);
}

/* The new item is like `old`, but for its marks and its CAS value. */
static void plan_copy(const struct item *old, struct revision *revision)
{
    revision->shape.client_flags = item_client_flags(old);
    revision->expiry = item_expiry(old);
    revision->keeps_value = true;
}

struct concatenation {
    const struct store_write *write;
    const char *value;
};

static enum store_status plan_concatenation(const struct store_worker *worker, const void *command,
                                            const struct item *old, struct revision *revision)
{
    const struct concatenation *concatenation = command;
    const struct store_write *write = concatenation->write;
    struct item_piece *end = write->mode == STORE_APPEND ? &revision->back : &revision->front;

    (void)worker;
    *end = (struct item_piece){concatenation->value, write->value_length};
    revision->cas = write->cas;
    revision->marks = write->leased ? ITEM_LEASED : 0;
    if (old == NULL) {
        revision->shape.client_flags = write->client_flags;
        revision->expiry = expiry_from_ms(write->expiry_ms);
        return write->create ? STORE_OK : STORE_NOT_STORED;
    }
    plan_copy(old, revision);
    return cas_differs(&write->cas, old) ? STORE_EXISTS : STORE_OK;
}

static bool is_concatenation(const struct store_write *write)
{
    return write->mode == STORE_APPEND || write->mode == STORE_PREPEND;
}

INLINE_CALLEES struct store_result store_write(struct store_worker *worker,
                                               const struct store_write *write, const char *value)
{
    worker_announce_change(worker, &write->key);
    if (unlikely(!store_fits(worker, write->key.length, write->value_length)))
        return revise_refusal(worker, STORE_TOO_LARGE, NULL);
    if (unlikely(is_concatenation(write)))
        return revise(worker, &write->key, plan_concatenation,
                      &(struct concatenation){write, value}, NULL);

    struct outlined_item new = build_write(worker, write, value);

    if (unlikely(new.item == NULL))
        return revise_refusal(worker, STORE_NO_MEMORY, NULL);
    return publish_write(worker, write, new);
}

struct store_draft *store_draft_open(struct store_worker *worker, const struct store_write *write)
{
    struct store *store = worker->store;
    uint32_t bytes = write->value_length;

    /* Only chains can stay unpublished. */
    if (bytes < DRAFT_VALUE_BYTES_MIN || bytes < store->classes.largest_bytes ||
        is_concatenation(write) || !store_fits(worker, write->key.length, bytes))
        return NULL;

    uint64_t held = atomic_fetch_add(&store->draft_bytes, bytes) + bytes;
    struct item *item = held > worker->tuning.memory_bytes / 100 * DRAFT_MEMORY_PERCENT
                            ? NULL
                            : build_write(worker, write, NULL).item;

    if (item == NULL)
        store->draft_bytes -= bytes;
    return (struct store_draft *)item;
}

void store_draft_fill(struct store_worker *worker, struct store_draft *draft, uint32_t offset,
                      const char *bytes, uint32_t length)
{
    build_fill(worker, (struct item *)draft, offset, bytes, length);
}

char *store_draft_room(struct store_worker *worker, struct store_draft *draft, uint32_t offset,
                       uint32_t *length)
{
    struct item_piece piece = item_value(worker, (struct item *)draft, offset);

    *length = piece.length;
    return (char *)piece.bytes;
}

static struct item *close_draft(struct store_worker *worker, struct store_draft *draft)
{
    struct item *item = (struct item *)draft;

    worker->store->draft_bytes -= item_value_length(item);
    item_set_access(item, worker->stamp);
    return item;
}

void store_draft_abandon(struct store_worker *worker, struct store_draft *draft)
{
    build_discard(worker, close_draft(worker, draft));
}

NEVER_INLINE struct store_result store_draft_commit(struct store_worker *worker,
                                                    const struct store_write *write,
                                                    struct store_draft *draft)
{
    worker_announce_change(worker, &write->key);
    return publish_write(worker, write, item_outlined(worker, close_draft(worker, draft)));
}

/* Whitespace, a number, and then the end or whitespace and anything. */
static bool parse_counter(const struct store_worker *worker, const struct item *item,
                          uint64_t *number)
{
    struct item_piece value = item_value(worker, item, 0);
    uint32_t start = 0;

    while (start < value.length && isspace((unsigned char)value.bytes[start]))
        start++;

    uint32_t end = start;

    while (end < value.length && !isspace((unsigned char)value.bytes[end]))
        end++;
    if (end == value.length && end < item_value_length(item))
        return false;
    return end > start && number_parse_unsigned(value.bytes + start, end - start, number);
}

static enum store_status plan_count(const struct store_worker *worker, const void *command,
                                    const struct item *old, struct revision *revision)
{
    const struct store_count *count = command;
    uint64_t number = count->initial;

    if (old == NULL) {
        if (!count->create)
            return STORE_NOT_FOUND;
        revision->expiry = expiry_from_ms(count->create_expiry_ms);
    } else {
        if (cas_differs(&count->cas, old))
            return STORE_EXISTS;
        if (item_is_stub(old))
            return STORE_OFFLOADED;
        if (!parse_counter(worker, old, &number))
            return STORE_NOT_A_NUMBER;
        number = count->decrement ? number - MINIMUM(number, count->delta) : number + count->delta;
        revision->shape.client_flags = item_client_flags(old);
        revision->expiry = count->touch ? expiry_from_ms(count->expiry_ms) : item_expiry(old);
        revision->marks = item_flags(old) & ITEM_MARKS;
    }
    revision->cas = count->cas;
    revision->number = number;
    revision->front.bytes = revision->digits;
    revision->front.length = number_format(revision->digits, number) - revision->digits;
    return STORE_OK;
}

struct store_result store_count(struct store_worker *worker, const struct store_count *count)
{
    worker_announce_change(worker, &count->key);
    return revise(worker, &count->key, plan_count, count, NULL);
}

static enum store_status judge_delete(const struct store_delete *request, const struct item *old)
{
    if (old == NULL)
        return STORE_NOT_FOUND;
    return cas_differs(&request->cas, old) ? STORE_EXISTS : STORE_OK;
}

/* A delete that leaves the item behind, stale or empty or both. */
static enum store_status plan_soft_delete(const struct store_worker *worker, const void *command,
                                          const struct item *old, struct revision *revision)
{
    const struct store_delete *request = command;
    enum store_status status = judge_delete(request, old);

    (void)worker;
    if (status != STORE_OK)
        return status;
    if (request->empty)
        revision->shape.client_flags = request->client_flags;
    else
        plan_copy(old, revision);
    if (request->empty || request->touch)
        revision->expiry = expiry_from_ms(request->expiry_ms);
    revision->cas = request->cas;
    revision->marks = request->invalidate ? ITEM_STALE : 0;
    return STORE_OK;
}

struct store_result store_delete(struct store_worker *worker, const struct store_delete *request)
{
    struct entry entry;

    worker_announce_change(worker, &request->key);
    if (request->invalidate || request->empty)
        return revise(worker, &request->key, plan_soft_delete, request, NULL);
    entry_open(worker, &entry, &request->key);

    struct store_result result =
        revise_refusal(worker, judge_delete(request, entry.item), entry.item);

    if (result.status == STORE_OK)
        entry_remove(worker, &entry);
    entry_close(worker, &entry);
    return result;
}

/* The same item, in a chunk that has room for an expiry. */
static enum store_status plan_first_expiry(const struct store_worker *worker, const void *expiry,
                                           const struct item *old, struct revision *revision)
{
    (void)worker;
    if (old == NULL || item_has(old, ITEM_HAS_EXPIRY))
        return STORE_EXISTS;
    plan_copy(old, revision);
    revision->cas =
        (struct store_cas){.assign = item_has(old, ITEM_HAS_CAS), .assigned = item_cas(old)};
    revision->expiry = *(const uint32_t *)expiry;
    revision->marks = item_flags(old) & ITEM_MARKS;
    revision->keeps_sequence = true;
    return STORE_OK;
}

const struct item *store_touch(struct store_worker *worker, const struct store_key *key,
                               uint64_t expiry_ms, enum store_miss *miss)
{
    uint32_t expiry = expiry_from_ms(expiry_ms);
    const struct item *copy;
    struct entry entry;

    worker_announce_change(worker, key);
    for (;;) {
        entry_open(worker, &entry, key);

        bool in_place = entry.item != NULL && item_has(entry.item, ITEM_HAS_EXPIRY);

        if (in_place)
            entry_set_expiry(worker, entry.item, expiry);
        entry_close(worker, &entry);
        *miss = entry.miss;
        if (in_place || entry.item == NULL || expiry == EXPIRY_NEVER)
            return entry.item;

        enum store_status status = revise(worker, key, plan_first_expiry, &expiry, &copy).status;

        if (status == STORE_OK)
            return copy;

        /* Losing the item is only an eviction, whereas keeping it would serve it for too long. */
        if (status == STORE_NO_MEMORY)
            store_delete(worker, &(struct store_delete){.key = *key});
    }
}
