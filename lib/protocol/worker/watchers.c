/*
 * Each watcher has a ring of words, with many publishers and one consumer. A publisher reserves
 * room by moving the head, copies its event in, and then stores the event's length in the word
 * before it. The consumer stops at a length of zero, so it zeroes all that it has read before it
 * moves the tail. Where there is no room, the publisher counts the event as skipped and goes on.
 */
#include "protocol/worker/watchers.h"

#include <stdlib.h>
#include <string.h>

#include "base/relaxed.h"

#define WORD_BYTES sizeof(uint64_t)

void watchers_init(struct watchers *watchers, size_t ring_bytes,
                   void (*changed)(struct watchers *watchers, unsigned streams))
{
    *watchers = (struct watchers){.ring_words = 1, .changed = changed};
    while (watchers->ring_words * WORD_BYTES < ring_bytes)
        watchers->ring_words *= 2;
    pthread_mutex_init(&watchers->lock, NULL);
}

void watchers_destroy(struct watchers *watchers)
{
    for (unsigned i = 0; i < WATCHERS_MAX; i++)
        free(watchers->places[i].ring);
    pthread_mutex_destroy(&watchers->lock);
}

static _Atomic uint64_t *word_at(const struct watchers *watchers, const struct watcher *watcher,
                                 uint64_t position)
{
    return &watcher->ring[position & (watchers->ring_words - 1)];
}

static uint64_t take_skipped(struct watcher *watcher)
{
    if (relaxed_load(&watcher->skipped) == 0)
        return 0;
    return atomic_exchange_explicit(&watcher->skipped, 0, memory_order_relaxed);
}

static bool reserve(const struct watchers *watchers, struct watcher *watcher, uint64_t words,
                    uint64_t *position)
{
    *position = relaxed_load(&watcher->head);
    do {
        /* Pairs with the release in pop: the words up to the tail are zero. */
        uint64_t tail = atomic_load_explicit(&watcher->tail, memory_order_acquire);

        if (*position + words > tail + watchers->ring_words)
            return false;
    } while (!atomic_compare_exchange_weak_explicit(&watcher->head, position, *position + words,
                                                    memory_order_relaxed, memory_order_relaxed));
    return true;
}

static void push(struct watchers *watchers, struct watcher *watcher, struct watch_event *event)
{
    uint64_t words =
        (offsetof(struct watch_event, key) + event->key_length + WORD_BYTES - 1) / WORD_BYTES;
    uint64_t position;

    if (!reserve(watchers, watcher, 1 + words, &position)) {
        atomic_fetch_add_explicit(&watcher->skipped, 1, memory_order_relaxed);
        atomic_fetch_add_explicit(&watchers->skipped, 1, memory_order_relaxed);
        return;
    }
    event->skipped_before = take_skipped(watcher);
    for (uint64_t i = 0; i < words; i++) {
        uint64_t word;

        memcpy(&word, (const char *)event + i * WORD_BYTES, WORD_BYTES);
        relaxed_store(word_at(watchers, watcher, position + 1 + i), word);
    }
    /* Pairs with the acquire in pop. */
    atomic_store_explicit(word_at(watchers, watcher, position), words, memory_order_release);
}

void watchers_publish(struct watchers *watchers, struct watch_event *event)
{
    event->id = 1 + atomic_fetch_add_explicit(&watchers->published, 1, memory_order_relaxed);
    for (unsigned i = 0; i < WATCHERS_MAX; i++) {
        struct watcher *watcher = &watchers->places[i];

        /* Pairs with the release in set_streams: the ring is there. */
        if (atomic_load_explicit(&watcher->streams, memory_order_acquire) & event->stream)
            push(watchers, watcher, event);
    }
}

static bool pop(const struct watchers *watchers, struct watcher *watcher, struct watch_event *event)
{
    uint64_t tail = relaxed_load(&watcher->tail);
    uint64_t words = atomic_load_explicit(word_at(watchers, watcher, tail), memory_order_acquire);

    if (words == 0)
        return false;
    for (uint64_t i = 0; i <= words; i++) {
        _Atomic uint64_t *place = word_at(watchers, watcher, tail + i);
        uint64_t word = relaxed_load(place);

        if (i > 0)
            memcpy((char *)event + (i - 1) * WORD_BYTES, &word, WORD_BYTES);
        relaxed_store(place, 0);
    }
    atomic_store_explicit(&watcher->tail, tail + 1 + words, memory_order_release);
    return true;
}

bool watcher_take(struct watchers *watchers, struct watcher *watcher, struct watch_event *event)
{
    unsigned streams = relaxed_load(&watcher->streams);

    while (pop(watchers, watcher, event)) {
        if (event->id >= watcher->first_id && (event->stream & streams))
            return true;
        atomic_fetch_add_explicit(&watcher->skipped, event->skipped_before, memory_order_relaxed);
    }
    event->skipped_before = take_skipped(watcher);
    return false;
}

static void set_streams(struct watchers *watchers, struct watcher *watcher, unsigned streams)
{
    unsigned all = 0;

    atomic_store_explicit(&watcher->streams, streams, memory_order_release);
    for (unsigned i = 0; i < WATCHERS_MAX; i++)
        all |= relaxed_load(&watchers->places[i].streams);
    watchers->changed(watchers, all);
}

static struct watcher *find_place(struct watchers *watchers)
{
    for (unsigned i = 0; i < WATCHERS_MAX; i++) {
        struct watcher *watcher = &watchers->places[i];

        if (watcher->is_open)
            continue;
        if (watcher->ring == NULL)
            watcher->ring = calloc(watchers->ring_words, sizeof(*watcher->ring));
        return watcher->ring != NULL ? watcher : NULL;
    }
    return NULL;
}

struct watcher *watcher_open(struct watchers *watchers, unsigned streams)
{
    pthread_mutex_lock(&watchers->lock);
    struct watcher *watcher = find_place(watchers);

    if (watcher != NULL) {
        struct watch_event stale;

        while (pop(watchers, watcher, &stale))
            continue;
        take_skipped(watcher);
        watcher->first_id = 1 + relaxed_load(&watchers->published);
        watcher->is_open = true;
        set_streams(watchers, watcher, streams);
    }
    pthread_mutex_unlock(&watchers->lock);
    return watcher;
}

void watcher_close(struct watchers *watchers, struct watcher *watcher)
{
    pthread_mutex_lock(&watchers->lock);
    watcher->is_open = false;
    set_streams(watchers, watcher, 0);
    pthread_mutex_unlock(&watchers->lock);
}
