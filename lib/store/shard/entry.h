/*
 * A key's place in the index, locked. Every change to a key goes through here, and so does the
 * counting of items.
 *
 * Concurrency. For awake workers. Between entry_open and entry_close the caller must not wait.
 */
#pragma once

#include "store/shard/lru.h"

struct entry {
    struct item *item;    /* the key's live item, or NULL */
    enum store_miss miss; /* why not */
    bool existed;         /* there was a live item when the key was locked */

    const struct store_key *key;
    struct segment *segment;
    struct slot slot;
    struct item *unlinked; /* to be retired once the lock is free */
    unsigned unlinked_owner;
    bool wake_maintenance;
};

/* Locks the key, which must outlive the entry, and unlinks its item if that is dead. */
void entry_open(struct store_worker *worker, struct entry *entry, const struct store_key *key);
void entry_close(struct store_worker *worker, struct entry *entry);

/*
 * Makes a finished item from build.h the key's item, with a new sequence. False if the index has no
 * memory, or the item no room for the sequence: the caller then still owns the item.
 */
bool entry_publish(struct store_worker *worker, struct entry *entry, struct outlined_item new);

/* As entry_publish, with a sequence that the item had in another store. */
bool entry_publish_as(struct store_worker *worker, struct entry *entry, struct outlined_item new,
                      uint64_t sequence);

/* As entry_publish, for another form of the same value: it takes over the sequence. */
void entry_substitute(struct store_worker *worker, struct entry *entry, struct item *item);

void entry_remove(struct store_worker *worker, struct entry *entry);

/* For a linked item that has an expiry word, and whose key is locked. */
void entry_set_expiry(struct store_worker *worker, struct item *item, uint32_t expiry);

enum expel_mode {
    EXPEL_IF_DEAD,
    EXPEL_FOR_CRAWLER, /* if dead, and counted apart */
    EXPEL_ALWAYS,
};

/* Unlinks this very item, if it is still linked. If so, the caller must retire it. */
bool entry_expel(struct store_worker *worker, struct item *item, uint64_t hash,
                 enum expel_mode mode);

/* Swaps in a copy of the item's chunk. False if the item is no longer linked. */
bool entry_relocate(struct store_worker *worker, struct item *item, struct item *copy);
