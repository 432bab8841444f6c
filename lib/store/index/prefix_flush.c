#include "store/index/prefix_flush.h"

#include <stdlib.h>

#include "store/index/index.h"

struct prefix_flush {
    struct prefix_flush *_Atomic next;
    struct prefix_flush *next_removed;
    uint64_t number;
    uint32_t length;
    char prefix[STORE_KEY_MAX];
    _Atomic uint64_t flushed_through[]; /* for each segment */
};

static size_t chain_number(const struct index *index, const char *prefix, uint32_t length)
{
    return index_hash(index, prefix, length) % PREFIX_FLUSH_CHAINS;
}

static struct prefix_flush *find(const struct index *index, const char *prefix, uint32_t length)
{
    struct prefix_flush *flush = index->prefixes.chains[chain_number(index, prefix, length)];

    while (flush != NULL && (flush->length != length || memcmp(flush->prefix, prefix, length) != 0))
        flush = flush->next;
    return flush;
}

/* A new flush kills nothing until its sequences are filled in. */
static struct prefix_flush *insert(struct index *index, const char *prefix, uint32_t length)
{
    struct prefix_flushes *table = &index->prefixes;
    struct prefix_flush *_Atomic *chain = &table->chains[chain_number(index, prefix, length)];
    size_t bytes = sizeof(struct prefix_flush) + index->segment_count * sizeof(uint64_t);
    struct prefix_flush *flush = table->count < STORE_PREFIX_FLUSHES_MAX ? calloc(1, bytes) : NULL;

    if (flush == NULL)
        return NULL;
    memcpy(flush->prefix, prefix, length);
    flush->length = length;
    flush->next = *chain;
    *chain = flush;
    table->lengths[length / 64] |= UINT64_C(1) << length % 64;
    table->count++;
    return flush;
}

bool prefix_flush_add(struct index *index, const char *prefix, uint32_t length)
{
    pthread_mutex_lock(&index->prefixes.lock);

    struct prefix_flush *flush = find(index, prefix, length);
    if (flush == NULL)
        flush = insert(index, prefix, length);
    if (flush != NULL) {
        for (uint32_t number = 0; number < index->segment_count; number++) {
            struct segment *segment = &index->segments[number];

            spinlock_acquire(&segment->lock);
            relaxed_store(&flush->flushed_through[number], segment->sequence);
            spinlock_release(&segment->lock);
        }
        flush->number = ++index->prefixes.finished;
    }
    pthread_mutex_unlock(&index->prefixes.lock);
    return flush != NULL;
}

static bool is_flushed(const struct index *index, const struct store_key *key, uint64_t sequence)
{
    for (uint32_t word = 0; word <= key->length / 64; word++) {
        for (uint64_t bits = index->prefixes.lengths[word]; bits != 0; bits &= bits - 1) {
            uint32_t length = word * 64 + (uint32_t)__builtin_ctzll(bits);

            if (length > key->length)
                return false;

            const struct prefix_flush *flush = find(index, key->bytes, length);
            if (flush != NULL &&
                sequence <= flush->flushed_through[key->hash >> index->segment_shift])
                return true;
        }
    }
    return false;
}

NEVER_INLINE bool prefix_flush_kills(const struct index *index, uint64_t hash,
                                     const struct item *item)
{
    struct item_piece key = item_key(item);

    return is_flushed(index, &(struct store_key){key.bytes, key.length, hash}, item_sequence(item));
}

bool prefix_flush_covers(const struct index *index, const struct store_key *key)
{
    return is_flushed(index, key, 0);
}

struct prefix_flush *prefix_flush_remove(struct index *index, uint64_t last)
{
    struct prefix_flushes *table = &index->prefixes;
    uint64_t lengths[ARRAY_LENGTH(table->lengths)] = {0};
    struct prefix_flush *removed = NULL;

    pthread_mutex_lock(&table->lock);
    for (size_t chain = 0; chain < PREFIX_FLUSH_CHAINS; chain++) {
        struct prefix_flush *_Atomic *link = &table->chains[chain];

        for (struct prefix_flush *flush = *link; flush != NULL; flush = *link) {
            if (flush->number > last) {
                lengths[flush->length / 64] |= UINT64_C(1) << flush->length % 64;
                link = &flush->next;
                continue;
            }
            *link = flush->next;
            flush->next_removed = removed;
            removed = flush;
            table->count--;
        }
    }
    for (size_t word = 0; word < ARRAY_LENGTH(lengths); word++)
        table->lengths[word] = lengths[word];
    pthread_mutex_unlock(&table->lock);
    return removed;
}

void prefix_flush_free(struct prefix_flush *removed)
{
    while (removed != NULL) {
        struct prefix_flush *next = removed->next_removed;

        free(removed);
        removed = next;
    }
}
