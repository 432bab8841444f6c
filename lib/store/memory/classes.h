/* The table of chunk sizes. It never changes once built. */
#pragma once

#include "store/store.h"

#define CLASS_SLOTS (STORE_CLASSES_MAX + 1)
#define CLASS_LOOKUP_UNIT_BYTES 8
#define CLASS_LOOKUP_BYTES_MAX 8192

struct classes {
    unsigned count;         /* also the largest class, which holds the links of chains */
    uint32_t prefix_bytes;  /* of each chunk, which its item cannot use */
    uint32_t largest_bytes; /* the most that one chunk can hold */
    uint32_t chunk_bytes[CLASS_SLOTS];
    uint32_t chunks_per_page[CLASS_SLOTS];
    uint8_t lookup[CLASS_LOOKUP_BYTES_MAX / CLASS_LOOKUP_UNIT_BYTES + 1];
};

/* The configuration has all its choices made. */
void classes_build(struct classes *classes, const struct store_config *config,
                   uint32_t prefix_bytes);

static inline uint32_t classes_room_bytes(const struct classes *classes, unsigned class_id)
{
    return classes->chunk_bytes[class_id] - classes->prefix_bytes;
}

/* The smallest class that holds `bytes`, which must not exceed the largest. */
static inline unsigned classes_find(const struct classes *classes, uint32_t bytes)
{
    if (likely(bytes <= CLASS_LOOKUP_BYTES_MAX))
        return classes->lookup[(bytes + CLASS_LOOKUP_UNIT_BYTES - 1) / CLASS_LOOKUP_UNIT_BYTES];

    unsigned class_id = classes->lookup[ARRAY_LENGTH(classes->lookup) - 1];

    while (classes_room_bytes(classes, class_id) < bytes)
        class_id++;
    return class_id;
}
