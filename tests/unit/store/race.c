/*
 * Four workers and a maintenance thread race for real, in the scenario that the argument names.
 * This is a plain program because criterion cannot start under ThreadSanitizer.
 */
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "audit.h"
#include "base/number.h"
#include "base/random.h"
#include "store/commands.h"
#include "store/restore.h"
#include "store/shard/state.h"
#include "store/stats.h"

#define WORKERS 4
#define SHARED_KEYS 4000
#define COUNTERS 8
#define VALUE_BYTES_MAX 1000000

/* A value is a run of records: a key's stamp, a length, and that many bytes made from both. */
#define RECORD_HEADER_BYTES 8

struct racer {
    pthread_t thread;
    unsigned number;
    struct store_worker *worker;
    struct random random;
    char text[32];
    char *written;
    char *read;
    unsigned step;
    uint64_t flushed; /* a bit for each of its own keys that it has not written since a flush */
};

static struct {
    struct store *store;
    void (*step)(struct racer *racer);
    unsigned steps;
    bool maintenance_shares_cpu;
    _Atomic uint64_t now_ms;
    atomic_bool finished;
    sem_t calls;
    _Atomic uint64_t additions;
    _Atomic uint64_t appends;
    _Atomic uint64_t hits;
} race;

static uint64_t below(struct racer *racer, uint64_t bound)
{
    return random_below(&racer->random, bound);
}

/* Relaxed, or the clock itself would order the threads and hide races. */
static uint64_t now_ms(void)
{
    return atomic_load_explicit(&race.now_ms, memory_order_relaxed);
}

static void tally(_Atomic uint64_t *total)
{
    atomic_fetch_add_explicit(total, 1, memory_order_relaxed);
}

static struct store_key racer_key(struct racer *racer, char family, unsigned number)
{
    uint32_t length = snprintf(racer->text, sizeof(racer->text), "%c%u", family, number);

    return (struct store_key){racer->text, length, store_hash(racer->worker, racer->text, length)};
}

static const struct item *find(struct racer *racer, struct store_key key)
{
    enum store_miss miss;

    return store_find(racer->worker, &key, &miss);
}

static struct store_write prepare(struct racer *racer, enum store_mode mode, struct store_key key,
                                  uint32_t body_bytes)
{
    uint32_t header[] = {(uint32_t)key.hash, body_bytes};

    memcpy(racer->written, header, sizeof(header));
    memset(racer->written + sizeof(header), (uint8_t)(header[0] + body_bytes), body_bytes);
    return (struct store_write){.key = key,
                                .mode = mode,
                                .value_length = RECORD_HEADER_BYTES + body_bytes,
                                .expiry_ms = CLOCK_NEVER};
}

/* Returns the number of records. */
static unsigned check_value(struct racer *racer, const struct item *item, uint64_t hash)
{
    uint32_t length = item_value_length(item);
    unsigned records = 0;
    uint32_t offset = 0;

    while (offset < length) {
        struct item_piece piece = item_value(racer->worker, item, offset);

        memcpy(racer->read + offset, piece.bytes, piece.length);
        offset += piece.length;
    }
    for (offset = 0; offset < length; records++) {
        const char *body = racer->read + offset + RECORD_HEADER_BYTES;
        uint32_t header[2];

        memcpy(header, racer->read + offset, sizeof(header));
        offset += RECORD_HEADER_BYTES + header[1];
        EXPECT(header[0] == (uint32_t)hash && offset <= length);
        EXPECT(header[1] == 0 || ((uint8_t)body[0] == (uint8_t)(header[0] + header[1]) &&
                                  memcmp(body, body + 1, header[1] - 1) == 0));
    }
    return records;
}

static void nap(struct racer *racer)
{
    store_worker_sleep(racer->worker);
    sched_yield();
    store_worker_wake(racer->worker, now_ms());
}

static void read_key(struct racer *racer, struct store_key key)
{
    const struct item *item = find(racer, key);

    if (item == NULL)
        return;
    tally(&race.hits);
    store_mark_read(racer->worker, item);
    if (below(racer, 50) == 0)
        store_take_lease(racer->worker, item);

    bool pinned = store_pin(racer->worker, item);

    if (pinned)
        nap(racer);
    check_value(racer, item, key.hash);
    if (pinned)
        store_unpin(racer->worker, item);
}

static void write_key(struct racer *racer, struct store_key key, uint32_t body_bytes)
{
    struct store_write write =
        prepare(racer, below(racer, 2) ? STORE_SET : below(racer, 5), key, body_bytes);

    if (below(racer, 4) == 0)
        write.expiry_ms = now_ms() + below(racer, 2000);

    struct store_draft *draft = below(racer, 2) ? store_draft_open(racer->worker, &write) : NULL;

    if (draft == NULL) {
        EXPECT(store_write(racer->worker, &write, racer->written).status != STORE_NO_MEMORY);
        return;
    }
    nap(racer);
    store_draft_fill(racer->worker, draft, 0, racer->written, write.value_length);
    EXPECT(store_draft_commit(racer->worker, &write, draft).status != STORE_NO_MEMORY);
}

/* Sizes drift, each worker's at its own pace, so that pages keep moving. */
static void step_under_pressure(struct racer *racer)
{
    struct store_key key = racer_key(racer, 's', below(racer, 1 + below(racer, SHARED_KEYS)));
    unsigned choice = below(racer, 100);
    enum store_miss miss;

    if (choice < 40)
        read_key(racer, key);
    else if (choice < 88)
        write_key(racer, key, below(racer, 64 << (racer->step / 1000 + racer->number) % 10));
    else if (choice < 94)
        store_touch(racer->worker, &key, now_ms() + below(racer, 4000), &miss);
    else
        store_delete(racer->worker, &(struct store_delete){.key = key, .invalidate = choice == 99});
    if (below(racer, 10000) == 0)
        store_flush(racer->worker, now_ms() + below(racer, 100));
}

/* Only this racer writes these keys, while others move them and the sweep removes them. */
static void step_with_own_prefix(struct racer *racer)
{
    unsigned number = below(racer, 64);
    struct store_key key = racer_key(racer, (char)('A' + racer->number), number);

    if (racer->flushed >> number & 1)
        EXPECT(find(racer, key) == NULL);
    if (below(racer, 40) == 0) {
        write_key(racer, key, below(racer, 2000));
        racer->flushed &= ~(UINT64_C(1) << number);
    } else if (below(racer, 2000) == 0) {
        EXPECT(store_flush_prefix(racer->worker, key.bytes, 1) == STORE_PREFIX_FLUSHED);
        racer->flushed = UINT64_MAX;
    }
}

/* An operator changes the limit and moves pages meanwhile. */
static void step_with_an_operator(struct racer *racer)
{
    struct store_tuning tuning = store_tuning(race.store);
    int class_count = (int)store_class_count(race.store);
    struct failure failure;

    step_under_pressure(racer);
    step_with_own_prefix(racer);
    if (below(racer, 300) == 0)
        store_request_reassign(race.store, -1, (int)below(racer, class_count));
    if (below(racer, 1000) == 0) {
        tuning.memory_bytes = (3 + below(racer, 6)) * MIB;
        EXPECT(store_tune(race.store, &tuning, &failure));
    }
}

static void step_with_large_items(struct racer *racer)
{
    struct store_write write =
        prepare(racer, STORE_SET, racer_key(racer, 'g', below(racer, 8)), below(racer, 900000));

    EXPECT(store_write(racer->worker, &write, racer->written).status == STORE_OK);
    read_key(racer, racer_key(racer, 'g', below(racer, 8)));
}

static uint64_t number_in(struct racer *racer, const struct item *item)
{
    struct item_piece value = item_value(racer->worker, item, 0);
    uint64_t number;

    EXPECT(number_parse_unsigned(value.bytes, value.length, &number));
    return number;
}

static void add_by_cas(struct racer *racer, struct store_key key)
{
    const struct item *item = find(racer, key);
    char digits[NUMBER_DIGITS_MAX];

    if (item == NULL)
        return;

    struct store_write write = {.key = key,
                                .value_length =
                                    number_format(digits, number_in(racer, item) + 1) - digits,
                                .expiry_ms = CLOCK_NEVER,
                                .cas = {.compare = true, .expected = item_cas(item)}};

    if (store_write(racer->worker, &write, digits).status == STORE_OK)
        tally(&race.additions);
}

static void add_by_count(struct racer *racer, struct store_key key)
{
    struct store_count count = {
        .key = key, .delta = 1, .create = true, .initial = 1, .create_expiry_ms = CLOCK_NEVER};

    EXPECT(store_count(racer->worker, &count).status == STORE_OK);
    tally(&race.additions);
}

static void append_record(struct racer *racer, struct store_key key)
{
    struct store_write write =
        prepare(racer, STORE_APPEND + below(racer, 2), key, below(racer, 40));

    write.create = true;
    EXPECT(store_write(racer->worker, &write, racer->written).status == STORE_OK);
    tally(&race.appends);
}

/* Nothing is evicted, so every key that was written must be found, and every update must count. */
static void step_while_growing(struct racer *racer)
{
    char family = (char)('0' + racer->number);
    struct store_write write = prepare(racer, STORE_ADD, racer_key(racer, family, racer->step), 8);

    EXPECT(store_write(racer->worker, &write, racer->written).status == STORE_OK);

    struct store_key earlier = racer_key(racer, family, below(racer, racer->step + 1));
    const struct item *item = find(racer, earlier);

    EXPECT(item != NULL && check_value(racer, item, earlier.hash) == 1);
    add_by_count(racer, racer_key(racer, 'c', below(racer, COUNTERS)));
    add_by_cas(racer, racer_key(racer, 'c', below(racer, COUNTERS)));
    if (racer->step % 16 == 0) {
        append_record(racer, racer_key(racer, 'a', below(racer, COUNTERS)));
        store_expect_items(race.store, racer->step); /* as a take-over does, while others write */
    }
}

static void racer_begin(struct racer *racer)
{
    racer->written = malloc(VALUE_BYTES_MAX);
    racer->read = malloc(MIB);
    racer->random.state = racer->number;
    racer->worker = store_worker_attach(race.store, racer->number);
    store_worker_wake(racer->worker, now_ms());
}

static void racer_end(struct racer *racer)
{
    store_worker_sleep(racer->worker);
    store_worker_detach(racer->worker);
    free(racer->written);
    free(racer->read);
}

static void *run_racer(void *argument)
{
    struct racer *racer = argument;

    racer_begin(racer);
    for (; racer->step < race.steps; racer->step++) {
        race.step(racer);
        if (racer->step % 4 == 0) {
            tally(&race.now_ms);
            store_worker_tick(racer->worker, now_ms());
        }
        if (below(racer, 500) == 0)
            nap(racer);
        if (below(racer, 200) == 0)
            sem_post(&race.calls);
    }
    racer_end(racer);
    return NULL;
}

static void call_maintenance(void *context)
{
    sem_post(context);
}

static void *run_maintenance(void *argument)
{
    while (!race.finished) {
        uint64_t started_ms = now_ms();

        if (store_maintain(race.store, started_ms) > started_ms)
            sem_wait(&race.calls);
        store_stats(race.store);
    }
    return argument;
}

static void run_race(unsigned memory_mib, void (*step)(struct racer *racer), unsigned steps)
{
    struct store_config config = store_config_default();
    struct racer racers[WORKERS] = {0};
    struct failure failure;
    pthread_t maintenance;

    config.tuning.memory_bytes = memory_mib * MIB;
    config.hash_power = 8;
    config.maintenance_shares_cpu = race.maintenance_shares_cpu;
    config.wake_maintenance = call_maintenance;
    config.context = &race.calls;
    sem_init(&race.calls, 0, 0);
    race.step = step;
    race.steps = steps;
    race.store = store_create(&config, 0, &failure);
    EXPECT(race.store != NULL);

    pthread_create(&maintenance, NULL, run_maintenance, NULL);
    for (unsigned i = 0; i < WORKERS; i++) {
        racers[i].number = i;
        pthread_create(&racers[i].thread, NULL, run_racer, &racers[i]);
    }
    for (unsigned i = 0; i < WORKERS; i++)
        pthread_join(racers[i].thread, NULL);
    race.finished = true;
    sem_post(&race.calls);
    pthread_join(maintenance, NULL);
    audit_store(race.store, now_ms());
}

static void values_stay_whole_through_eviction_and_page_moves(void)
{
    run_race(4, step_under_pressure, 20000);

    struct store_stats stats = store_stats(race.store);

    EXPECT(race.hits > 1000);
    EXPECT(stats.evictions > 0 && stats.slabs_moved > 0 && stats.slab_reassign_rescues > 0);
}

static void no_write_fails_while_the_limit_changes(void)
{
    run_race(8, step_with_an_operator, 20000);
    EXPECT(store_stats(race.store).slabs_moved > 0);
}

static void large_writes_share_the_smallest_cache(void)
{
    run_race(2, step_with_large_items, 40);
    EXPECT(store_stats(race.store).total_items == WORKERS * 40);
}

static void no_update_or_key_is_lost_while_the_index_grows(void)
{
    struct racer checker = {0};
    uint64_t additions = 0;
    uint64_t appends = 0;

    run_race(256, step_while_growing, 15000);
    racer_begin(&checker);
    for (unsigned number = 0; number < COUNTERS; number++) {
        additions += number_in(&checker, find(&checker, racer_key(&checker, 'c', number)));

        struct store_key key = racer_key(&checker, 'a', number);

        appends += check_value(&checker, find(&checker, key), key.hash);
    }
    racer_end(&checker);
    EXPECT(additions == race.additions);
    EXPECT(appends == race.appends);
    EXPECT(store_stats(race.store).hash_power_level >= 16);
}

static void nor_while_the_workers_grow_it(void)
{
    race.maintenance_shares_cpu = true;
    no_update_or_key_is_lost_while_the_index_grows();
    EXPECT(race.store->index.growth.paced_until_us > 0);
}

int main(int count, char **arguments)
{
    static const struct {
        const char *name;
        void (*run)(void);
    } scenarios[] = {
        {"pressure", values_stay_whole_through_eviction_and_page_moves},
        {"operator", no_write_fails_while_the_limit_changes},
        {"large_items", large_writes_share_the_smallest_cache},
        {"growth", no_update_or_key_is_lost_while_the_index_grows},
        {"shared_growth", nor_while_the_workers_grow_it},
    };

    for (size_t i = 0; count == 2 && i < ARRAY_LENGTH(scenarios); i++) {
        if (strcmp(arguments[1], scenarios[i].name) == 0) {
            scenarios[i].run();
            store_destroy(race.store);
            return EXIT_SUCCESS;
        }
    }
    fprintf(stderr, "usage: %s pressure|operator|large_items|growth|shared_growth\n", arguments[0]);
    return EXIT_FAILURE;
}
