#include "store/shard/lru.h"

#include "store/shard/entry.h"
#include "store/shard/retire.h"

/* Readers could keep every item active for ever, so the search for a victim gives up. */
#define SECOND_CHANCES_MAX 512

#define ESTIMATE_SAMPLE_ITEMS 8

/* A burst of new keys makes COLD young, which says nothing against WARM for this long. */
#define WARM_PATIENCE_UNITS (600 * STAMP_UNITS_PER_S)

static void note_tail(struct lru_queue *queue, const struct item *item)
{
    relaxed_store(&queue->tail_access, item_access(item));
}

/* Puts items at the head that are linked already, from `first` to `last`. */
static ALWAYS_INLINE void push_run(const struct pool *pool, struct lru_queue *queue,
                                   struct item *first, struct item *last, unsigned count)
{
    chunk_ref head = queue->head;

    chunk_set_previous(pool, first, CHUNK_NONE);
    chunk_set_next(pool, last, head);
    if (unlikely(head == CHUNK_NONE)) {
        queue->tail = pool_ref(pool, last);
        note_tail(queue, last);
    } else {
        chunk_set_previous(pool, pool_chunk(pool, head), pool_ref(pool, last));
    }
    queue->head = pool_ref(pool, first);
    counter_add(&queue->length, count);
}

/* Points the item's neighbours at `replacement`, or with CHUNK_NONE at each other. */
static ALWAYS_INLINE void bypass(const struct pool *pool, struct lru_queue *queue,
                                 const struct item *item, chunk_ref replacement)
{
    chunk_ref next = chunk_next(pool, item);
    chunk_ref previous = chunk_previous(pool, item);
    chunk_ref forward = replacement != CHUNK_NONE ? replacement : next;
    chunk_ref backward = replacement != CHUNK_NONE ? replacement : previous;

    if (previous == CHUNK_NONE)
        queue->head = forward;
    else
        chunk_set_next(pool, pool_chunk(pool, previous), forward);
    if (next == CHUNK_NONE)
        queue->tail = backward;
    else
        chunk_set_previous(pool, pool_chunk(pool, next), backward);
    if (queue->prefetch_cursor == pool_ref(pool, item))
        queue->prefetch_cursor = backward;
}

void lru_remove(const struct pool *pool, struct lru *lru, struct item *item)
{
    unsigned word = item_length_and_place(item);
    struct lru_queue *queue = &lru->queues[word & PLACE_QUEUE_MASK];

    if (unlikely((word & ITEM_PLACE_MASK) == PLACE_NONE))
        return;
    COMPUTE_ONCE(queue);
    item_set_length_and_place(item, (word & ~ITEM_PLACE_MASK) | PLACE_NONE);
    bypass(pool, queue, item, CHUNK_NONE);
    counter_subtract(&queue->length, 1);
}

void lru_substitute(const struct pool *pool, struct lru *lru, struct item *item, struct item *copy)
{
    chunk_set_next(pool, copy, chunk_next(pool, item));
    chunk_set_previous(pool, copy, chunk_previous(pool, item));
    bypass(pool, &lru->queues[item_queue(item)], item, pool_ref(pool, copy));
    item_set_place(item, PLACE_NONE);
}

static enum item_queue first_queue(const struct store_worker *worker, const struct item *item,
                                   bool returning)
{
    const struct store_tuning *tuning = &worker->tuning;

    if (unlikely(!tuning->lru_segmented))
        return ITEM_QUEUE_COLD;
    if (returning && !tuning->lru_classic)
        return ITEM_QUEUE_WARM;
    if (item_has(item, ITEM_HAS_EXPIRY) && tuning->temporary_lru &&
        item_expiry(item) <
            worker->expiry_now + (uint64_t)tuning->temporary_ttl_s * EXPIRY_UNITS_PER_S)
        return ITEM_QUEUE_TEMP;
    return ITEM_QUEUE_HOT;
}

/*
 * For each item that arrives, about one leaves a tail in the next pass. Walking there would miss
 * the cache at every step, in series, so each arrival fetches one more while other work goes on.
 */
static void prefetch_toward_head(const struct pool *pool, struct lru_queue *queue)
{
    queue->prefetch_cursor = queue->prefetch_cursor == CHUNK_NONE
                                 ? queue->tail
                                 : chunk_previous(pool, pool_chunk(pool, queue->prefetch_cursor));
    __builtin_prefetch(pool_chunk(pool, queue->prefetch_cursor), 1);
    __builtin_prefetch(&pool_chunk(pool, queue->prefetch_cursor)->access, 1);
}

void lru_admit(struct store_worker *worker, unsigned lru_id, struct item *item, bool returning)
{
    const struct pool *pool = &worker->store->pool;
    enum item_queue which = first_queue(worker, item, returning);
    struct lru_queue *queues = worker->shard.lrus[lru_id].queues;

    COMPUTE_ONCE(queues);

    struct lru_queue *queue = &queues[which];

    COMPUTE_ONCE(queue);
    item_set_place(item, which);
    push_run(pool, queue, item, item, 1);
    prefetch_toward_head(pool, queue);
    if (which != ITEM_QUEUE_COLD)
        prefetch_toward_head(pool, &queues[ITEM_QUEUE_COLD]);
    worker->shard.arrivals++;
}

void lru_send_to_tail(struct store_worker *worker, struct item *item, bool warm)
{
    const struct pool *pool = &worker->store->pool;
    struct lru *lru = &worker->shard.lrus[item_lru_id(worker->store, item)];
    enum item_queue which = item_queue(item);
    chunk_ref ref = pool_ref(pool, item);

    if (which != ITEM_QUEUE_TEMP)
        which = warm && worker->tuning.lru_segmented ? ITEM_QUEUE_WARM : ITEM_QUEUE_COLD;
    lru_remove(pool, lru, item);

    struct lru_queue *queue = &lru->queues[which];

    item_set_place(item, which);
    chunk_set_next(pool, item, CHUNK_NONE);
    chunk_set_previous(pool, item, queue->tail);
    if (queue->tail == CHUNK_NONE)
        queue->head = ref;
    else
        chunk_set_next(pool, pool_chunk(pool, queue->tail), ref);
    queue->tail = ref;
    note_tail(queue, item);
    counter_increment(&queue->length);
}

/* One LRU of one shard, as one worker sees it. */
struct pass {
    struct store_worker *worker;
    const struct pool *pool;
    struct lru *lru;
    struct item_counters *counters;
    bool full;
};

static struct pass begin_pass(struct store_worker *worker, struct shard *shard, unsigned lru_id)
{
    unsigned class_id = lru_class_id(&worker->store->classes, lru_id);

    return (struct pass){worker, &worker->store->pool, &shard->lrus[lru_id],
                         &worker->class_counters[class_id], shard->slabs[class_id].full};
}

/* The last item that is still in the index, or NULL. */
static struct item *tail(const struct pass *pass, enum item_queue which)
{
    const struct lru_queue *queue = &pass->lru->queues[which];

    while (queue->tail != CHUNK_NONE) {
        struct item *item = pool_chunk(pass->pool, queue->tail);

        if (likely(item_has(item, ITEM_LINKED)))
            return item;
        lru_remove(pass->pool, pass->lru, item);
    }
    return NULL;
}

static unsigned cold_place(const struct item *item)
{
    return item_is_proven(item) ? PLACE_DEMOTED : ITEM_QUEUE_COLD;
}

static NEVER_INLINE void move(const struct pass *pass, struct item *item, enum item_queue to)
{
    if (item_queue(item) == to)
        counter_increment(&pass->counters->moves_within_lru);
    else if (to == ITEM_QUEUE_WARM)
        counter_increment(&pass->counters->moves_to_warm);
    else
        counter_increment(&pass->counters->moves_to_cold);

    struct lru_queue *from = &pass->lru->queues[item_queue(item)];

    bypass(pass->pool, from, item, CHUNK_NONE);
    counter_subtract(&from->length, 1);
    item_set_place(item, to == ITEM_QUEUE_COLD ? cold_place(item) : to);
    push_run(pass->pool, &pass->lru->queues[to], item, item, 1);
}

static bool is_active(const struct item *item)
{
    return item_reads(item) >= ITEM_ACTIVE;
}

static void give_second_chance(const struct pass *pass, struct item *item)
{
    item_set_access(item, item_access(item) - 1);
    move(pass, item, pass->worker->tuning.lru_segmented ? ITEM_QUEUE_WARM : ITEM_QUEUE_COLD);
}

static bool is_dead(const struct store_worker *worker, const struct item *item)
{
    const struct store *store = worker->store;

    if (worker_sees_expired(worker, item))
        return true;
    return relaxed_load(&store->flush_count) > 0 &&
           index_is_flushed(&store->index, index_hash_item(&store->index, item), item);
}

static unsigned reclaim_queue(const struct pass *pass, struct shard *shard, enum item_queue which,
                              unsigned limit)
{
    struct store_worker *worker = pass->worker;
    unsigned count = 0;
    struct item *item;

    while (count < limit && (item = tail(pass, which)) != NULL && is_dead(worker, item)) {
        if (entry_expel(worker, item, index_hash_item(&worker->store->index, item),
                        EXPEL_IF_DEAD)) {
            lru_remove(pass->pool, pass->lru, item);
            retire_chunk(worker->store, shard, item);
            count++;
        }
    }
    return count;
}

NEVER_INLINE unsigned lru_reclaim(struct store_worker *worker, struct shard *shard,
                                  unsigned class_id, unsigned limit)
{
    unsigned count = 0;

    for (unsigned lru_id = class_id; lru_id < lru_end(&worker->store->classes, class_id);
         lru_id++) {
        struct pass pass = begin_pass(worker, shard, lru_id);

        for (unsigned which = 0; which < ITEM_QUEUE_COUNT; which++) {
            if (pass.lru->queues[which].tail != CHUNK_NONE)
                count += reclaim_queue(&pass, shard, which, limit - count);
        }
    }
    return count;
}

static uint32_t idle_units(const struct pass *pass, const struct item *item)
{
    return stamp_age(item_access(item), pass->worker->stamp);
}

/* How long and how old HOT or WARM may be. */
struct bounds {
    uint64_t length;
    uint64_t idle_units;
};

static NEVER_INLINE struct bounds queue_bounds(const struct pass *pass, enum item_queue which)
{
    const struct store_tuning *tuning = &pass->worker->tuning;
    bool hot = which == ITEM_QUEUE_HOT;
    unsigned percent = hot ? tuning->hot_lru_percent
                           : MINIMUM(tuning->warm_lru_percent,
                                     100 - LRU_COLD_PERCENT_MIN - tuning->hot_lru_percent);
    double factor = hot ? tuning->hot_max_factor : tuning->warm_max_factor;
    const struct item *coldest = tail(pass, ITEM_QUEUE_COLD);
    struct bounds bounds = {lru_length(pass->lru) * percent / 100, UINT32_MAX};

    if (!tuning->lru_segmented)
        return (struct bounds){0, 0};
    if (coldest != NULL)
        bounds.idle_units = (uint64_t)MINIMUM(idle_units(pass, coldest) * factor, UINT32_MAX);
    if (hot || tuning->lru_classic)
        return bounds;

    /* WARM's bound keeps room for the class's own new items, so it waits until they need that. */
    if (!pass->full)
        bounds.length = UINT64_MAX;
    bounds.idle_units = MAXIMUM(bounds.idle_units * LRU_PROVEN_WEIGHT, WARM_PATIENCE_UNITS);
    return bounds;
}

/* Reads come in bursts just after a write, and say too little to displace a proven item. */
static bool discounts_hot_reads(const struct pass *pass)
{
    return !pass->worker->tuning.lru_classic &&
           counter_read(&pass->lru->queues[ITEM_QUEUE_WARM].length) >=
               queue_bounds(pass, ITEM_QUEUE_WARM).length / 64 * 63;
}

static bool is_excess(const struct pass *pass, struct bounds bounds, uint64_t length,
                      const struct item *item)
{
    return length > bounds.length || idle_units(pass, item) > bounds.idle_units;
}

/*
 * Moves the tail of HOT or WARM to COLD, with those after it that are due to go there too. They
 * stay linked to each other. Returns how many, from 1 to `limit`.
 */
static unsigned demote(const struct pass *pass, struct lru_queue *queue, struct bounds bounds,
                       unsigned limit)
{
    const struct pool *pool = pass->pool;
    struct item *last = pool_chunk(pool, queue->tail);
    struct item *first;
    struct item *rest = last;
    uint64_t length = counter_read(&queue->length);
    unsigned place = cold_place(last);
    unsigned count = 0;
    chunk_ref previous;

    do {
        first = rest;
        item_set_place(first, place);
        previous = chunk_previous(pool, first);
        rest = pool_chunk(pool, previous);
    } while (++count < limit && previous != CHUNK_NONE && item_has(rest, ITEM_LINKED) &&
             !is_active(rest) && is_excess(pass, bounds, length - count, rest));

    if (previous == CHUNK_NONE)
        queue->head = CHUNK_NONE;
    else
        chunk_set_next(pool, rest, CHUNK_NONE);
    queue->tail = previous;
    queue->prefetch_cursor = CHUNK_NONE;
    counter_subtract(&queue->length, count);
    push_run(pool, &pass->lru->queues[ITEM_QUEUE_COLD], first, last, count);
    counter_add(&pass->counters->moves_to_cold, count);
    return count;
}

/* True if it stopped at the limit. */
static bool juggle_queue(const struct pass *pass, enum item_queue which, unsigned limit)
{
    struct lru_queue *queue = &pass->lru->queues[which];
    struct bounds bounds = {UINT64_MAX, UINT64_MAX};

    if (which != ITEM_QUEUE_COLD && queue->tail != CHUNK_NONE)
        bounds = queue_bounds(pass, which);

    /* Left to itself, a turning WARM would wear off the marks that choose what to demote. */
    bool discounts = which == ITEM_QUEUE_HOT && discounts_hot_reads(pass);
    bool turns_freely = which == ITEM_QUEUE_WARM ? pass->worker->tuning.lru_classic : !discounts;

    for (unsigned moved = 0; moved < limit; moved++) {
        struct item *item = tail(pass, which);

        if (item == NULL)
            return false;

        bool excess = is_excess(pass, bounds, counter_read(&queue->length), item);

        if (is_active(item) && excess && discounts)
            item_set_access(item, (item_access(item) & ~ITEM_READS_MASK) | ITEM_FETCHED);
        if (is_active(item) && (excess || turns_freely))
            give_second_chance(pass, item);
        else if (excess)
            moved += demote(pass, queue, bounds, limit - moved) - 1;
        else
            return false;
    }
    return true;
}

static bool juggle(struct store_worker *worker, struct shard *shard, unsigned lru_id,
                   unsigned limit)
{
    struct pass pass = begin_pass(worker, shard, lru_id);
    bool more = juggle_queue(&pass, ITEM_QUEUE_HOT, limit);

    more |= juggle_queue(&pass, ITEM_QUEUE_COLD, limit);
    more |= juggle_queue(&pass, ITEM_QUEUE_WARM, limit);
    for (unsigned which = 0; which < ITEM_QUEUE_COUNT; which++) {
        const struct item *item = tail(&pass, which);

        pass.lru->queues[which].prefetch_cursor = CHUNK_NONE;
        if (item != NULL)
            note_tail(&pass.lru->queues[which], item);
    }
    return more;
}

bool lru_juggle(struct store_worker *worker, struct shard *shard, unsigned class_id, unsigned limit)
{
    bool more = false;

    for (unsigned lru_id = class_id; lru_id < lru_end(&worker->store->classes, class_id); lru_id++)
        more |= lru_length(&shard->lrus[lru_id]) > 0 && juggle(worker, shard, lru_id, limit);
    return more;
}

static struct item *oldest_tail(const struct pass *pass)
{
    struct item *item = tail(pass, ITEM_QUEUE_COLD);
    struct item *temporary = tail(pass, ITEM_QUEUE_TEMP);

    if (item == NULL)
        item = tail(pass, ITEM_QUEUE_HOT);
    if (item == NULL) {
        /* TEMP may not take WARM's share, however fast it fills. */
        if (temporary != NULL && counter_read(&pass->lru->queues[ITEM_QUEUE_WARM].length) <=
                                     queue_bounds(pass, ITEM_QUEUE_WARM).length)
            return temporary;
        item = tail(pass, ITEM_QUEUE_WARM);
    }
    if (item == NULL || temporary == NULL)
        return item == NULL ? temporary : item;
    return lru_age(pass->worker, temporary) >= lru_age(pass->worker, item) ? temporary : item;
}

struct item *lru_victim(struct store_worker *worker, struct shard *shard, unsigned lru_id)
{
    struct pass pass = begin_pass(worker, shard, lru_id);

    for (unsigned chances = 0;; chances++) {
        struct item *item = oldest_tail(&pass);

        if (item == NULL || chances == SECOND_CHANCES_MAX)
            return item == worker->spared ? NULL : item;
        if (is_active(item) && !(item_queue(item) == ITEM_QUEUE_TEMP && worker->tuning.lru_classic))
            give_second_chance(&pass, item);
        else if (unlikely(item == worker->spared))
            move(&pass, item, worker->tuning.lru_segmented ? ITEM_QUEUE_WARM : ITEM_QUEUE_COLD);
        else
            return item;
    }
}

/* Reads and demotions make the ages at a tail uneven. This is the median of the last few. */
static const struct item *typical_victim(const struct store_worker *worker, const struct item *item)
{
    const struct pool *pool = &worker->store->pool;
    const struct item *sorted[ESTIMATE_SAMPLE_ITEMS];
    uint32_t ages[ESTIMATE_SAMPLE_ITEMS];
    unsigned count = 0;

    for (;; item = pool_chunk(pool, chunk_previous(pool, item))) {
        uint32_t age = lru_age(worker, item);
        unsigned place = count++;

        for (; place > 0 && ages[place - 1] > age; place--) {
            sorted[place] = sorted[place - 1];
            ages[place] = ages[place - 1];
        }
        sorted[place] = item;
        ages[place] = age;
        if (count == ESTIMATE_SAMPLE_ITEMS || chunk_previous(pool, item) == CHUNK_NONE)
            return sorted[count / 2];
    }
}

/* TEMP and the others supply victims in turns. The class's age must not jump with each turn. */
static const struct item *older_typical_victim(const struct pass *pass, const struct item *victim)
{
    const struct item *typical = typical_victim(pass->worker, victim);
    bool temporary = item_queue(victim) == ITEM_QUEUE_TEMP;
    const struct item *rival = tail(pass, temporary ? ITEM_QUEUE_COLD : ITEM_QUEUE_TEMP);

    if (rival == NULL && temporary)
        rival = tail(pass, ITEM_QUEUE_HOT);
    if (rival == NULL)
        return typical;
    rival = typical_victim(pass->worker, rival);
    return lru_age(pass->worker, rival) > lru_age(pass->worker, typical) ? rival : typical;
}

union candidate lru_describe(const struct store_worker *worker, const struct shard *shard,
                             unsigned lru_id, const struct item *item)
{
    bool newest = lru_id == shard->newest_chain_lru_id && lru_length(&shard->lrus[lru_id]) == 1 &&
                  !worker->tuning.lru_classic;

    return (union candidate){{.stamp = stamp_before(worker->stamp, lru_idle_units(worker, item)),
                              .kind = newest ? CANDIDATE_NEWEST_CHAIN : CANDIDATE_ITEM,
                              .lru_id = lru_id,
                              .history = lru_history(worker, item),
                              .warm = item_queue(item) == ITEM_QUEUE_WARM}};
}

union candidate lru_typical_victim(struct store_worker *worker, struct shard *shard,
                                   unsigned lru_id)
{
    const struct item *item =
        lru_length(&shard->lrus[lru_id]) == 0 ? NULL : lru_victim(worker, shard, lru_id);

    if (item == NULL)
        return (union candidate){.word = 0};

    struct pass pass = begin_pass(worker, shard, lru_id);

    return lru_describe(worker, shard, lru_id, older_typical_victim(&pass, item));
}

union candidate lru_look_deeper(const struct store_worker *worker, const struct lru *lru,
                                union candidate tail, uint32_t depth)
{
    if (tail.kind == CANDIDATE_NONE)
        return tail;

    uint64_t length = lru_length(lru) - counter_read(&lru->queues[ITEM_QUEUE_WARM].length);
    uint32_t oldest_units = stamp_age(tail.stamp, worker->stamp);
    uint32_t newest_units = oldest_units;

    for (unsigned which = 0; which < ITEM_QUEUE_COUNT; which++) {
        chunk_ref head = lru->queues[which].head;

        if (head != CHUNK_NONE)
            newest_units =
                MINIMUM(newest_units, stamp_age(item_access(pool_chunk(&worker->store->pool, head)),
                                                worker->stamp));
    }

    /* Ages are taken to fall evenly from the oldest to the newest. */
    tail.stamp =
        stamp_before(worker->stamp, oldest_units - (uint64_t)(oldest_units - newest_units) * depth /
                                                       MAXIMUM(length, MAXIMUM(depth, 1)));
    return tail;
}
