/*
 * The copying thread: list, fetch, and try again within bounds when the source fails.
 *
 * Only a whole list says which items are the most recently used. But when all of them will fit, a
 * second thread starts fetching on a connection of its own while the list is still coming, since
 * memcached lists on one of its threads and answers on another. If that fails it just ends, and the
 * first thread carries on from its place.
 */
#include "takeover/takeover.h"

#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/relaxed.h"
#include "flash/stats.h"
#include "store/restore.h"
#include "takeover/fetcher.h"

#define RETRY_MS_MIN 100
#define RETRY_MS_MAX 5000

/* A source that keeps failing after a few items each time would otherwise never be given up. */
#define OUTAGES_MAX 20

/* A list may outgrow the count that the source gave, but one far beyond it has no end. */
#define LIST_GROWTH_FACTOR_MAX 4
#define LIST_SLACK 1000000
#define LIST_KEYS_MAX (UINT64_C(1) << 34)

/* Size classes and pages take a little more than the items' own bytes. */
#define SURE_FIT_PERCENT 80
#define ITEM_BYTES_MIN 16

struct takeover {
    const struct takeover_config *config;
    struct store *store; /* NULL until the start */
    pthread_t thread;
    bool thread_runs;

    _Atomic(enum takeover_stage) stage;
    _Atomic uint64_t source_items;
    _Atomic uint64_t items_listed;
    _Atomic uint64_t items_dropped; /* from the list, since they would not fit */
    _Atomic uint64_t retries;

    struct handover handover;
    struct fetcher fetcher;
    struct key_list keys;
    struct link link;
    struct link early_link; /* the second thread's */
    atomic_bool is_listing;
};

static bool list_keys(struct takeover *takeover, const struct source_facts *facts)
{
    struct link *link = &takeover->link;
    struct key_list *keys = &takeover->keys;
    uint64_t left = MINIMUM(facts->item_count, LIST_KEYS_MAX) * LIST_GROWTH_FACTOR_MAX + LIST_SLACK;
    struct link_line line;
    struct listed_key key;

    if (!source_begin_listing(link, &line))
        return false;
    while (!source_listing_is_over(line) && !import_is_flushed(takeover->handover.import)) {
        if (left-- == 0)
            return fail(&link->failure, "it lists far more keys than it says that it holds");
        if (!source_parse_key(link, facts, line, &key))
            return false;
        if (!key_list_add(keys, &key))
            return fail(&link->failure, "there is no memory for its keys");
        relaxed_store(&takeover->items_listed, keys->count);
        relaxed_store(&takeover->items_dropped, keys->dropped_count);
        if (!link_read_line(link, &line))
            return false;
    }
    return true;
}

static void prepare_store(struct takeover *takeover, uint64_t item_count, uint64_t item_bytes)
{
    store_expect_items(takeover->store, item_count);
    takeover->handover.worker_count = import_worker_count(takeover->handover.import, item_bytes);
    takeover->fetcher.mean_item_bytes = item_bytes / MAXIMUM(item_count, 1);
}

static void *fetch_early(void *argument)
{
    struct takeover *takeover = argument;
    struct link *link = takeover->fetcher.link = &takeover->early_link;
    struct source_facts facts;
    bool good = source_open(link, &facts);

    while (good && takeover->is_listing)
        good = fetcher_run(&takeover->fetcher) && link_sleep(link, 1);
    link_close(link);
    return NULL;
}

static bool will_fit(const struct takeover *takeover, const struct source_facts *facts)
{
    uint64_t room = takeover->keys.memory_bytes / 100 * SURE_FIT_PERCENT;

    return facts->item_bytes <= room && facts->flash_bytes <= room - facts->item_bytes &&
           facts->item_count <= facts->item_bytes / ITEM_BYTES_MIN;
}

static bool list_and_fetch_early(struct takeover *takeover, const struct source_facts *facts)
{
    struct key_list *keys = &takeover->keys;
    bool early = will_fit(takeover, facts);
    pthread_t thread;

    if (facts->is_loading)
        return fail(&takeover->link.failure, "it is still loading its saved cache");
    key_list_clear(keys);
    takeover->source_items = facts->item_count;
    takeover->fetcher.listed_ms = clock_monotonic_us() / 1000;
    takeover->is_listing = true;
    if (early) {
        prepare_store(takeover, facts->item_count, facts->item_bytes + facts->flash_bytes);
        early = pthread_create(&thread, NULL, fetch_early, takeover) == 0;
    }

    bool listed = list_keys(takeover, facts);

    takeover->is_listing = false;
    takeover->fetcher.paused = true;
    if (early)
        pthread_join(thread, NULL);
    takeover->fetcher.paused = false;
    if (!listed)
        return false;

    /* A list that was cut errs on the side of too many, by up to twice. */
    unsigned excess = keys->dropped_count > 0 ? 2 : 1;

    prepare_store(takeover, keys->count / excess, keys->item_bytes / excess);
    takeover->items_listed = keys->count;
    takeover->items_dropped = keys->dropped_count;
    takeover->stage = TAKEOVER_COPYING;
    return true;
}

static bool attempt(struct takeover *takeover)
{
    struct source_facts facts;

    if (!source_open(&takeover->link, &facts) ||
        (takeover->stage == TAKEOVER_LISTING && !list_and_fetch_early(takeover, &facts)))
        return false;
    takeover->fetcher.link = &takeover->link;
    return fetcher_run(&takeover->fetcher);
}

/* An *outage* is a run of failures with no item between them. */
static bool copy_with_retries(struct takeover *takeover)
{
    struct link *link = &takeover->link;
    struct failure logged = {""};
    uint64_t answered = 0;
    uint64_t give_up_us = 0;
    unsigned outages = 0;
    unsigned pause_ms = 0;

    while (!import_is_flushed(takeover->handover.import) && !attempt(takeover)) {
        uint64_t now_us = clock_monotonic_us();

        link_close(link);
        if (outages == 0 ||
            (takeover->stage == TAKEOVER_COPYING && takeover->fetcher.answered > answered)) {
            answered = takeover->fetcher.answered;
            give_up_us = now_us + takeover->config->timeout_s * UINT64_C(1000000);
            pause_ms = RETRY_MS_MIN;
            outages++;
        }
        if (link->hopeless || now_us >= give_up_us || outages > OUTAGES_MAX)
            return false;
        if (strcmp(logged.message, link->failure.message) != 0)
            log_line(LOG_ALWAYS, "cannot copy from %s: %s; trying again for up to %u s",
                     takeover->config->name, link->failure.message,
                     (unsigned)((give_up_us - now_us + 500000) / 1000000));
        logged = link->failure;
        takeover->retries++;
        if (!link_sleep(link, (unsigned)MINIMUM(pause_ms, (give_up_us - now_us) / 1000 + 1)))
            return false;
        pause_ms = MINIMUM(2 * pause_ms, RETRY_MS_MAX);
    }
    return true;
}

static void *run(void *argument)
{
    struct takeover *takeover = argument;

    pthread_setname_np(pthread_self(), "warm-from");

    bool complete = copy_with_retries(takeover);

    link_close(&takeover->link);
    key_list_clear(&takeover->keys);
    while (takeover->handover.bytes > 0 && link_sleep(&takeover->link, 1))
        continue;
    if (import_is_flushed(takeover->handover.import))
        takeover->stage = TAKEOVER_FLUSHED;
    else
        takeover->stage = complete ? TAKEOVER_COMPLETE : TAKEOVER_GIVEN_UP;
    return NULL;
}

struct takeover *takeover_create(const struct takeover_config *config, struct failure *failure)
{
    struct takeover *takeover = calloc(1, sizeof(*takeover));

    if (takeover == NULL) {
        fail(failure, "out of memory; lower -m");
        return NULL;
    }
    takeover->config = config;

    /* Both, even if the first fails, since both will be finished. */
    bool first_is_good = link_init(&takeover->link, config, failure);

    if (link_init(&takeover->early_link, config, failure) && first_is_good)
        return takeover;
    takeover_destroy(takeover);
    return NULL;
}

bool takeover_start(struct takeover *takeover, struct store *store, struct flash *flash,
                    struct failure *failure)
{
    uint64_t flash_bytes = flash == NULL ? 0 : flash_stats(flash).extstore_limit_maxbytes;

    takeover->store = store;
    takeover->keys.memory_bytes = store_tuning(store).memory_bytes;
    takeover->keys.capacity_bytes = takeover->keys.memory_bytes + flash_bytes;
    takeover->fetcher = (struct fetcher){.keys = &takeover->keys,
                                         .handover = &takeover->handover,
                                         .value_bytes_max = store_config(store)->item_bytes_max};
    if (!handover_init(&takeover->handover, store, flash))
        return fail(failure, "out of memory; lower -m");

    int error = pthread_create(&takeover->thread, NULL, run, takeover);

    takeover->thread_runs = error == 0;
    return error == 0 || fail(failure, "cannot start a thread: %s; lower -t", strerror(error));
}

struct task *takeover_task(struct takeover *takeover)
{
    return &takeover->handover.task;
}

struct takeover_progress takeover_progress(const struct takeover *takeover)
{
    /* The stage first, so that the counts are final if it is. */
    enum takeover_stage stage = takeover->stage;
    struct import_counts counts = import_counts(takeover->handover.import);

    return (struct takeover_progress){
        .stage = stage,
        .source_items = takeover->source_items,
        .keys_read = takeover->items_listed + takeover->items_dropped,
        .items_listed = takeover->items_listed,
        .items_done = takeover->fetcher.answered,
        .items_kept = counts.kept,
        .items_left_out = counts.left_out + takeover->fetcher.too_large + takeover->items_dropped,
        .retries = takeover->retries,
    };
}

const char *takeover_failure(const struct takeover *takeover)
{
    return takeover->link.failure.message;
}

void takeover_stop(struct takeover *takeover)
{
    import_close(takeover->handover.import);
    link_cancel(&takeover->link);
    link_cancel(&takeover->early_link);
    if (takeover->thread_runs)
        pthread_join(takeover->thread, NULL);
    takeover->thread_runs = false;
}

void takeover_destroy(struct takeover *takeover)
{
    if (takeover == NULL)
        return;
    if (takeover->thread_runs)
        takeover_stop(takeover);
    if (takeover->store != NULL)
        handover_finish(&takeover->handover);
    fetcher_release(&takeover->fetcher);
    link_finish(&takeover->link);
    link_finish(&takeover->early_link);
    free(takeover);
}
