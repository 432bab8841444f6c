/*
 * What each command means, written once for all protocols.
 *
 * Concurrency. Only an awake worker's own thread may call these. Each command is linearizable for
 * its key. An item pointer stays valid until that worker next ticks, sleeps, or calls a function
 * marked "may wait"; a pin keeps it valid for longer. An item's key and value never change.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "store/store.h"

#define STORE_KEY_MAX 250

/* An expiry is a time in milliseconds, or CLOCK_NEVER. Zero is always in the past. */
#define STORE_EXPIRED 0

struct bucket;
struct item;

/* From 1 to STORE_KEY_MAX bytes of any value. */
struct store_key {
    const char *bytes;
    uint32_t length;
    uint64_t hash;
};

enum store_status {
    STORE_OK,
    STORE_NOT_STORED, /* the mode's condition on the key's presence failed */
    STORE_EXISTS,     /* the CAS value differs */
    STORE_NOT_FOUND,
    STORE_NOT_A_NUMBER,
    STORE_TOO_LARGE,
    STORE_NO_MEMORY,
    STORE_OFFLOADED, /* the command needs a value that is not in memory: see store/offload.h */
};

/* The CAS arguments that every change takes. All zeros: no comparison, and we choose the value. */
struct store_cas {
    bool compare;
    bool assign;
    uint64_t expected;
    uint64_t assigned;
};

struct store_result {
    enum store_status status;
    uint8_t class_id;      /* of the item written, else of the item found, else 0 */
    bool created;          /* a miss made the item */
    uint32_t value_length; /* this and what follows describe the item written, with STORE_OK */
    uint64_t cas;
    uint64_t expiry_ms;
    uint64_t number; /* store_count's new value */
};

/* Reading, in the stages that let the cache misses of a burst overlap. */

uint64_t store_hash(const struct store_worker *worker, const char *key, size_t length);

/* These give the key's bucket, which is valid for as long as an item would be. */
const struct bucket *store_prefetch_bucket(const struct store_worker *worker, uint64_t hash);
const struct bucket *store_prefetch_for_write(const struct store_worker *worker, uint64_t hash);

/* The item there that is likely to be the key's, or NULL. */
const struct item *store_prefetch_item(const struct store_worker *worker,
                                       const struct bucket *bucket, uint64_t hash);

/* After that NULL: the next bucket in which the key may lie, or NULL. */
const struct bucket *store_prefetch_overflow(const struct store_worker *worker,
                                             const struct bucket *home, uint64_t hash);

/* Waits for the item's header, and asks for what follows it. */
void store_prefetch_value(const struct item *item);

enum store_miss {
    STORE_MISS_ABSENT,
    STORE_MISS_EXPIRED,
    STORE_MISS_FLUSHED,
};

/* The live item, or NULL and the reason. It takes no lock, except to unlink a dead item. */
const struct item *store_find(struct store_worker *worker, const struct store_key *key,
                              enum store_miss *miss);

/* Records an access for the LRU. */
void store_mark_read(struct store_worker *worker, const struct item *item);

/* Items. */

enum item_queue {
    ITEM_QUEUE_HOT,
    ITEM_QUEUE_WARM,
    ITEM_QUEUE_COLD,
    ITEM_QUEUE_TEMP,
    ITEM_QUEUE_COUNT,
};

struct item_piece {
    const char *bytes;
    uint32_t length;
};

struct item_piece item_key(const struct item *item);
uint32_t item_value_length(const struct item *item);
uint32_t item_client_flags(const struct item *item);
uint64_t item_cas(const struct item *item);
bool item_was_fetched(const struct item *item);
bool item_is_stale(const struct item *item);
bool item_is_leased(const struct item *item);
enum item_queue item_queue(const struct item *item);
uint32_t item_total_bytes(const struct item *item);
unsigned item_class_id(const struct store_worker *worker, const struct item *item);
uint64_t item_expiry_ms(const struct store_worker *worker, const struct item *item);
uint64_t item_idle_ms(const struct store_worker *worker, const struct item *item);
uint32_t item_idle_s(const struct store_worker *worker, const struct item *item);

struct item_contents {
    struct item_piece value;
    uint32_t client_flags;
};

/* The same in one go, for the usual item. False for the others, such as a chain or a stub. */
bool item_read_plain(const struct item *item, struct item_contents *contents);

/*
 * The longest contiguous run of the value that starts at `offset`. Usually that is all of it. The
 * bytes may move once the worker ticks, even under a pin: ask again.
 */
struct item_piece item_value(const struct store_worker *worker, const struct item *item,
                             uint32_t offset);

/*
 * Keeps a large item's value readable for a slow client, even once deleted, without holding up a
 * grace period. False if the item is small or too much is held already: the caller copies instead.
 * The item and its bytes may be gone as soon as it is unpinned.
 */
bool store_pin(struct store_worker *worker, const struct item *item);
void store_unpin(struct store_worker *worker, const struct item *item);

/* Writing. */

enum store_mode {
    STORE_SET,
    STORE_ADD,
    STORE_REPLACE,
    STORE_APPEND,
    STORE_PREPEND,
};

/*
 * With cas.compare, SET and REPLACE give NOT_FOUND or EXISTS; APPEND and PREPEND give NOT_STORED
 * or EXISTS; ADD ignores it. APPEND and PREPEND keep the item's flags and expiry, and
 * leave it as it was if the result would be TOO_LARGE.
 */
struct store_write {
    struct store_key key;
    enum store_mode mode;
    uint32_t value_length;
    uint32_t client_flags;
    uint64_t expiry_ms;
    struct store_cas cas;
    bool accept_older; /* a lower CAS stores too: stale, keeping the old expiry and lease */
    bool create;       /* APPEND and PREPEND store the value as it is on a miss */
    bool leased;       /* the new item starts with its lease taken */
};

/* Whether an item of this size is within -I. */
bool store_fits(const struct store_worker *worker, size_t key_length, uint64_t value_length);

/* May wait. */
struct store_result store_write(struct store_worker *worker, const struct store_write *write,
                                const char *value);

/*
 * A draft is an unpublished item that takes its value as it arrives, across ticks and sleeps.
 * Opening may wait. It gives NULL if the value is small or too much is held already: the caller
 * then gathers the value and calls store_write.
 */
struct store_draft;
struct store_draft *store_draft_open(struct store_worker *worker, const struct store_write *write);
void store_draft_fill(struct store_worker *worker, struct store_draft *draft, uint32_t offset,
                      const char *bytes, uint32_t length);

/* In place of filling: where the bytes from `offset` on belong, until the worker next ticks. */
char *store_draft_room(struct store_worker *worker, struct store_draft *draft, uint32_t offset,
                       uint32_t *length);
void store_draft_abandon(struct store_worker *worker, struct store_draft *draft);

/* As store_write, with the `write` that opened the draft. The draft is gone after. May wait. */
struct store_result store_draft_commit(struct store_worker *worker, const struct store_write *write,
                                       struct store_draft *draft);

struct store_count {
    struct store_key key;
    uint64_t delta;
    bool decrement; /* stops at zero, whereas an increment wraps */
    struct store_cas cas;
    bool create; /* a miss stores `initial`, to expire at `create_expiry_ms` */
    uint64_t initial;
    uint64_t create_expiry_ms;
    bool touch; /* a hit takes `expiry_ms` */
    uint64_t expiry_ms;
};

/* incr and decr. May wait. */
struct store_result store_count(struct store_worker *worker, const struct store_count *count);

struct store_delete {
    struct store_key key;
    struct store_cas cas;
    bool invalidate; /* keep the item: stale, with a new CAS value and its lease free */
    bool empty;      /* keep the item: no value, and always `expiry_ms` and `client_flags` */
    bool touch;      /* an invalidated item takes `expiry_ms` */
    uint64_t expiry_ms;
    uint32_t client_flags;
};

/* May wait. */
struct store_result store_delete(struct store_worker *worker, const struct store_delete *request);

/*
 * As store_find, and the item takes a new expiry. It is returned even if that is in the past. May
 * wait.
 */
const struct item *store_touch(struct store_worker *worker, const struct store_key *key,
                               uint64_t expiry_ms, enum store_miss *miss);

/* Takes the right to refill an item. True for exactly one caller. */
bool store_take_lease(struct store_worker *worker, const struct item *item);

/* Everything stored before `at_ms` dies then, or now if that is past. Replaces a pending flush. */
void store_flush(struct store_worker *worker, uint64_t at_ms);

/* Different prefixes whose items the maintenance thread has yet to remove. */
#define STORE_PREFIX_FLUSHES_MAX 4096

enum store_prefix_flush {
    STORE_PREFIX_FLUSHED,
    STORE_PREFIX_TOO_MANY,
    STORE_PREFIX_SAVING, /* a restart file is being written, and may hold such items already */
};

/* Everything stored so far under a prefix, of 1 to STORE_KEY_MAX bytes, dies now. */
enum store_prefix_flush store_flush_prefix(struct store_worker *worker, const char *prefix,
                                           uint32_t length);

/*
 * Visits the next few live items. Start with a cursor of zero; false means that the walk is over.
 * An item that is there for the whole walk is visited exactly once, even while the index grows.
 */
bool store_scan(struct store_worker *worker, uint64_t *cursor,
                void (*visit)(void *context, const struct item *item), void *context);
