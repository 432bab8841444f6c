/*
 * The store evicts whatever has been idle longest, with that time weighed by the item's size and
 * history. Call the weighed time an item's *staleness*. A cache of any size then holds the items
 * whose staleness is below some bound, so two histograms over staleness give the whole curve: the
 * bytes that items take say what bound a size has, and the reads say how many that bound misses.
 * That costs the same for a sample however many sizes are wanted, which simulating each would not.
 *
 * Keys are sampled by their hash, as in SHARDS (Waldspurger et al., FAST '15). The share starts at
 * all of them, and falls until they fit the table and cost little. The true miss ratio at the
 * cache's own size is known, so the model is used only for how other sizes differ from that.
 *
 * Time is counted in requests, so a pause in the traffic changes nothing. An *epoch* is one pass of
 * a cursor over the table, which renews the histogram of bytes. The curve is for the later half of
 * the traffic, so that a cold start stops counting, and for the last few epochs at most.
 */
#include "estimate/miss_curve.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/compiler.h"
#include "estimate/size_weight.h"

#define SETS 4096
#define WAYS 8
#define SAMPLES_PER_SET 2 /* that the cursor passes */

/* A bin is an eighth of a doubling. */
#define BINS 512
#define BIN_SHIFT 20
#define BIN_FIRST (127 << 3) /* the top bits of 1.0F */

/* An item that has been read again may idle this many times as long: fitted to real runs. */
#define PROVEN_WEIGHT 4.0F

/* The share of the memory that holds items, as opposed to free chunks and the ends of pages. */
#define USABLE_SHARE 0.95

/* What a sample may cost: one for so many requests or bytes, and some for time alone. */
#define REQUESTS_PER_SAMPLE 48
#define BYTES_PER_SAMPLE 16384
#define SAMPLES_PER_MS 0.5
#define CREDIT_MAX 16384

#define READ_SAMPLES_MIN 1000
#define EPOCHS_KEPT 8

#define THRESHOLD_MIN (UINT32_C(1) << 8)
#define EXPIRY_UNIT_MS 125

struct tracked_key {
    uint32_t tag;      /* its hash's low half, which has its rank; 0 in a free way */
    float proven_from; /* the lowest bound at which the cache takes it for proven */
    uint32_t bytes;
    uint32_t expiry;
    uint64_t used_at;
};

/* What happened in one epoch. */
struct outcome {
    uint64_t first_request;
    uint64_t end_request;
    double misses[MISS_CURVE_POINTS]; /* this and the next two are scaled up from the sample */
    double cold_misses;               /* that no size would have prevented */
    double sampled_misses;            /* that the cache really had */
    double read_samples;
    double all_reads;
    double all_misses;
};

struct epoch {
    struct outcome outcome;
    double bytes[BINS];
    double reads[BINS];
    uint32_t samples;
    uint32_t insertions;
    uint32_t early_replacements; /* of keys that the largest size would have held */
    double credit;               /* earned in it */
};

struct miss_curve {
    struct cache_shape shape;
    uint32_t threshold;
    double scale; /* keys that one in the sample stands for */
    double credit;
    uint64_t credited_ms;
    uint64_t requests;
    float largest_bound;
    struct outcome past[EPOCHS_KEPT]; /* the latest first */
    struct epoch epoch;
    struct tracked_key sets[SETS][WAYS];
};

static void set_threshold(struct miss_curve *curve, uint32_t threshold)
{
    curve->threshold = MAXIMUM(threshold, THRESHOLD_MIN);
    curve->scale = (double)UINT32_MAX / curve->threshold;
}

struct miss_curve *miss_curve_create(struct cache_shape shape)
{
    struct miss_curve *curve = calloc(1, sizeof(*curve));

    if (curve == NULL)
        return NULL;
    curve->shape = shape;
    curve->credit = CREDIT_MAX;
    curve->largest_bound = INFINITY;
    set_threshold(curve, UINT32_MAX);
    return curve;
}

void miss_curve_destroy(struct miss_curve *curve)
{
    free(curve);
}

void miss_curve_reshape(struct miss_curve *curve, struct cache_shape shape)
{
    if (shape.memory_bytes != curve->shape.memory_bytes)
        memset(curve->past, 0, sizeof(curve->past));
    curve->shape = shape;
}

uint32_t miss_curve_threshold(const struct miss_curve *curve)
{
    return curve->threshold;
}

void miss_curve_flush(struct miss_curve *curve)
{
    memset(curve->sets, 0, sizeof(curve->sets));
    memset(curve->epoch.bytes, 0, sizeof(curve->epoch.bytes));
}

static unsigned bin_of(float staleness)
{
    uint32_t bits;

    memcpy(&bits, &staleness, sizeof(bits));
    return MINIMUM(MAXIMUM(bits >> BIN_SHIFT, BIN_FIRST) - BIN_FIRST, BINS - 1);
}

static float bin_start(unsigned bin)
{
    uint32_t bits = (bin + BIN_FIRST) << BIN_SHIFT;
    float staleness;

    memcpy(&staleness, &bits, sizeof(bits));
    return staleness;
}

/* Were it not proven. */
static float plain_staleness(const struct miss_curve *curve, const struct tracked_key *key)
{
    float idle = (float)(int64_t)(curve->requests - key->used_at + 1);

    return curve->shape.weighs_size ? idle * size_weight((float)key->bytes) : idle;
}

/* The lowest bound at which the cache still holds it. */
static float staleness(const struct miss_curve *curve, const struct tracked_key *key)
{
    float plain = plain_staleness(curve, key);

    return MINIMUM(plain, MAXIMUM(key->proven_from, plain / PROVEN_WEIGHT));
}

static bool has_expired(const struct tracked_key *key, uint64_t now_ms)
{
    return key->expiry <= now_ms / EXPIRY_UNIT_MS;
}

static bool is_live(const struct miss_curve *curve, const struct tracked_key *key, uint64_t now_ms)
{
    return key->tag != 0 && miss_curve_rank(key->tag) < curve->threshold &&
           !has_expired(key, now_ms);
}

static void weigh_set(const struct miss_curve *curve, uint32_t set, uint64_t now_ms,
                      double bytes[BINS])
{
    for (const struct tracked_key *key = curve->sets[set]; key < curve->sets[set] + WAYS; key++) {
        if (is_live(curve, key, now_ms))
            bytes[bin_of(staleness(curve, key))] += key->bytes * curve->scale;
    }
}

static uint64_t point_bytes(const struct miss_curve *curve, unsigned point)
{
    return curve->shape.memory_bytes << point >> MISS_CURVE_OWN_POINT;
}

/* Describes the epoch so far. Returns the bound of the largest size. */
static float conclude(const struct miss_curve *curve, const double bytes[BINS],
                      struct outcome *outcome)
{
    const struct epoch *epoch = &curve->epoch;
    double misses = epoch->outcome.cold_misses;
    double held = 0;
    unsigned bin = 0;

    *outcome = epoch->outcome;
    outcome->end_request = curve->requests;
    for (unsigned i = 0; i < BINS; i++)
        misses += epoch->reads[i];
    for (unsigned point = 0; point < MISS_CURVE_POINTS; point++) {
        double size = (double)point_bytes(curve, point) * USABLE_SHARE;

        for (; bin < BINS && held + bytes[bin] <= size; bin++) {
            held += bytes[bin];
            misses -= epoch->reads[bin];
        }
        outcome->misses[point] =
            bin == BINS ? misses : misses - epoch->reads[bin] * (size - held) / bytes[bin];
    }
    return bin == BINS ? INFINITY : bin_start(bin + 1);
}

/* The cursor's place. */
static uint32_t sets_passed(const struct epoch *epoch)
{
    return epoch->samples / SAMPLES_PER_SET;
}

static void weigh_rest(const struct miss_curve *curve, uint64_t now_ms, double bytes[BINS])
{
    for (uint32_t set = sets_passed(&curve->epoch); set < SETS; set++)
        weigh_set(curve, set, now_ms, bytes);
}

static void end_epoch(struct miss_curve *curve, uint64_t now_ms)
{
    struct epoch *epoch = &curve->epoch;

    weigh_rest(curve, now_ms, epoch->bytes);
    memmove(curve->past + 1, curve->past, sizeof(curve->past) - sizeof(curve->past[0]));
    curve->largest_bound = conclude(curve, epoch->bytes, &curve->past[0]);
    if (epoch->early_replacements > epoch->insertions / 8 + WAYS)
        set_threshold(curve, curve->threshold / 4 * 3);
    /* Keys that join the sample have no past, which is an error until they do. So few join. */
    else if (epoch->early_replacements == 0 && epoch->samples < epoch->credit / 2)
        set_threshold(curve, (uint32_t)MINIMUM(curve->threshold * 1.05, UINT32_MAX));
    *epoch = (struct epoch){.outcome.first_request = curve->requests};
}

static struct tracked_key *make_way(struct miss_curve *curve, struct tracked_key *set,
                                    uint64_t now_ms)
{
    struct tracked_key *stalest = set;
    float highest = 0;

    curve->epoch.insertions++;
    for (struct tracked_key *key = set; key < set + WAYS; key++) {
        if (!is_live(curve, key, now_ms))
            return key;

        float own = staleness(curve, key);
        if (own > highest) {
            highest = own;
            stalest = key;
        }
    }
    curve->epoch.early_replacements += highest < curve->largest_bound;
    return stalest;
}

/* `key` is NULL if no size would hold it. */
static void count_read(struct miss_curve *curve, struct tracked_key *key, enum key_use use)
{
    struct epoch *epoch = &curve->epoch;

    epoch->outcome.read_samples++;
    if (use != KEY_HIT)
        epoch->outcome.sampled_misses += curve->scale;
    if (key == NULL) {
        /* A hit on a key that we never saw written, as after a restart, says nothing. */
        epoch->outcome.cold_misses += use == KEY_HIT ? 0 : curve->scale;
        return;
    }

    float bound = staleness(curve, key);
    epoch->reads[bin_of(bound)] += curve->scale;
    if (curve->shape.weighs_history)
        key->proven_from = bound;
}

static struct tracked_key *find(struct tracked_key *set, uint32_t tag)
{
    for (struct tracked_key *key = set; key < set + WAYS; key++) {
        if (key->tag == tag)
            return key;
    }
    return NULL;
}

static void take(struct miss_curve *curve, const struct key_sample *sample, uint64_t now_ms)
{
    struct tracked_key *set = curve->sets[(sample->hash >> 40) % SETS];
    struct tracked_key *key = find(set, (uint32_t)sample->hash);
    bool has_item = sample->use == KEY_HIT || sample->use == KEY_WRITTEN;

    if (key != NULL && (sample->use == KEY_DEAD || sample->use == KEY_DELETED ||
                        (sample->use != KEY_HIT && has_expired(key, now_ms)))) {
        key->tag = 0;
        key = NULL;
    }
    if (sample->use != KEY_WRITTEN && sample->use != KEY_DELETED)
        count_read(curve, key, sample->use);
    if (key == NULL && has_item) {
        key = make_way(curve, set, now_ms);
        *key = (struct tracked_key){.tag = (uint32_t)sample->hash, .proven_from = INFINITY};
    }
    if (key != NULL)
        key->used_at = curve->requests;
    if (has_item) {
        key->bytes = sample->bytes;
        key->expiry = (uint32_t)MINIMUM(sample->expiry_ms / EXPIRY_UNIT_MS, UINT32_MAX);
    }
}

/* Lowers the share of keys until their samples cost no more than is allowed. */
static void pay(struct miss_curve *curve, unsigned count, struct traffic traffic, uint64_t now_ms)
{
    uint64_t elapsed_ms = now_ms - MINIMUM(now_ms, curve->credited_ms);
    double earned = (double)traffic.requests / REQUESTS_PER_SAMPLE +
                    (double)traffic.bytes / BYTES_PER_SAMPLE + (double)elapsed_ms * SAMPLES_PER_MS;

    curve->credited_ms += elapsed_ms;
    curve->epoch.credit += earned;
    curve->credit = MINIMUM(curve->credit + earned, CREDIT_MAX) - count;
    if (curve->credit < 0) {
        set_threshold(curve, curve->threshold / 4 * 3);
        curve->credit = CREDIT_MAX / 32.0;
    }
}

void miss_curve_add(struct miss_curve *curve, const struct key_sample *samples, unsigned count,
                    struct traffic traffic, uint64_t now_ms)
{
    struct epoch *epoch = &curve->epoch;
    uint64_t requests = curve->requests + traffic.requests;

    epoch->outcome.all_reads += (double)traffic.reads;
    epoch->outcome.all_misses += (double)traffic.misses;
    for (unsigned i = 0; i < count; i++) {
        curve->requests += traffic.requests / count;
        if (miss_curve_rank(samples[i].hash) >= curve->threshold)
            continue;
        take(curve, &samples[i], now_ms);
        if (++epoch->samples % SAMPLES_PER_SET == 0)
            weigh_set(curve, sets_passed(epoch) - 1, now_ms, epoch->bytes);
        if (sets_passed(epoch) == SETS)
            end_epoch(curve, now_ms);
    }
    curve->requests = requests;
    pay(curve, count, traffic, now_ms);
}

/* Adds as much of the epoch as lies in the later half of the traffic. */
static void add_if_recent(const struct miss_curve *curve, const struct outcome *epoch,
                          struct outcome *sum)
{
    uint64_t from = MAXIMUM(epoch->first_request, curve->requests / 2);

    if (from >= epoch->end_request)
        return;

    double share =
        (double)(epoch->end_request - from) / (double)(epoch->end_request - epoch->first_request);

    for (unsigned point = 0; point < MISS_CURVE_POINTS; point++)
        sum->misses[point] += share * epoch->misses[point];
    sum->cold_misses += share * epoch->cold_misses;
    sum->sampled_misses += share * epoch->sampled_misses;
    sum->read_samples += epoch->read_samples;
    sum->all_reads += share * epoch->all_reads;
    sum->all_misses += share * epoch->all_misses;
}

/* The misses at a point, given those that the cache really had at its own size. */
static double calibrate(const struct miss_curve *curve, const struct outcome *outcome,
                        unsigned point)
{
    /* The sample may have more or fewer than its share of the keys that miss. */
    double luck =
        (outcome->all_misses + 100 * curve->scale) / (outcome->sampled_misses + 100 * curve->scale);
    double own = outcome->misses[MISS_CURVE_OWN_POINT];

    if (outcome->misses[point] >= own - 1)
        return outcome->all_misses + MAXIMUM(outcome->misses[point] - own, 0) * luck;

    /* More memory prevents the model's share of those misses that it could prevent at all. */
    double cold = MINIMUM(outcome->cold_misses * luck, outcome->all_misses);
    double left = (outcome->misses[point] - outcome->cold_misses) / (own - outcome->cold_misses);

    return cold + (outcome->all_misses - cold) * MAXIMUM(left, 0);
}

struct miss_ratios miss_curve_predict(const struct miss_curve *curve, uint64_t now_ms)
{
    struct outcome present;
    struct outcome outcome = {0};
    struct miss_ratios result = {0};
    double bytes[BINS];

    memcpy(bytes, curve->epoch.bytes, sizeof(bytes));
    weigh_rest(curve, now_ms, bytes);
    conclude(curve, bytes, &present);
    add_if_recent(curve, &present, &outcome);
    for (unsigned i = 0; i < EPOCHS_KEPT; i++)
        add_if_recent(curve, &curve->past[i], &outcome);
    result.known = outcome.read_samples >= READ_SAMPLES_MIN && outcome.all_reads > 0;
    for (unsigned point = 0; result.known && point < MISS_CURVE_POINTS; point++) {
        result.memory_bytes[point] = point_bytes(curve, point);
        result.ratios[point] = MINIMUM(calibrate(curve, &outcome, point) / outcome.all_reads, 1);
    }
    return result;
}
