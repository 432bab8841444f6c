/*
 * The sizes of the index's tables, and the move to larger ones.
 *
 * Concurrency. Any thread may call, except where a function says otherwise.
 */
#pragma once

#include "store/index/index.h"

/* Gives each segment its first table. False if memory is short. */
bool growth_init(struct index *index, const struct store_config *config);
void growth_finish(struct index *index);

/* Once the index has grown as far as it wants to. */
uint64_t growth_slot_count(const struct index *index);

/* Asks for a size that holds this many entries. */
void growth_expect(struct index *index, uint64_t count);

/* For a locked segment that is crowded. True if the maintenance thread has yet to be told. */
bool growth_ask(struct index *index, const struct segment *segment);

/* Then makes sure that it has room for another entry. False if memory is short. */
bool growth_make_room(struct index *index, struct segment *segment);

/*
 * For an awake worker between bursts, during a pass: copies a slice, and more for the entries that
 * its burst added to crowded segments. True if that ended the pass, which maintenance must be told.
 */
bool growth_help(struct index *index, uint32_t crowding, uint64_t now_ms);

struct growth_report {
    uint64_t next_ms; /* when the next step is due, or CLOCK_NEVER */
    bool pressed;     /* writers will soon have to copy as they add */
    bool needs_grace; /* a grace period must pass before the next step */
};

/* For the maintenance thread: a bounded step of growth, or of releasing the outgrown tables. */
struct growth_report growth_step(struct index *index, uint64_t now_ms);
