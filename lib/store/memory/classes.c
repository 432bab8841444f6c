#include "store/memory/classes.h"

#include "store/memory/pool.h"

/* memcached adds its header to -n. So do we, so that the same flags give the same table. */
#define CLASSIC_HEADER_BYTES 48

/*
 * Steps of 8 and 16 bytes, then three to each step of memcached's default table. One of the three
 * lies 32 bytes under memcached's size, and our header is at least 35 bytes smaller, so that no
 * item takes a larger chunk here than there. 712, 2936 and 5712 do the same for the remainders of
 * chains that would fill memcached's 8880, 11104 and 13880.
 */
static const uint16_t dense_sizes[] = {
    40,   48,   56,   64,   72,   80,   88,   96,   104,  112,  120,  128,  144,  160,  176,  192,
    208,  224,  248,  272,  296,  320,  352,  384,  416,  448,  488,  528,  568,  632,  712,  720,
    776,  840,  912,  984,  1064, 1152, 1240, 1344, 1448, 1560, 1688, 1824, 1968, 2120, 2288, 2472,
    2664, 2872, 2936, 3248, 3600, 3880, 4184, 4512, 4840, 5344, 5648, 5712, 6416, 7072,
};

_Static_assert(ARRAY_LENGTH(dense_sizes) < STORE_CLASSES_MAX, "the largest class comes on top");

static uint32_t round_up(uint32_t bytes)
{
    return (bytes + POOL_UNIT_BYTES - 1) / POOL_UNIT_BYTES * POOL_UNIT_BYTES;
}

static void add_class(struct classes *classes, uint32_t chunk_bytes, uint32_t page_bytes)
{
    if (chunk_bytes <= classes->chunk_bytes[classes->count])
        return;
    classes->count++;
    classes->chunk_bytes[classes->count] = chunk_bytes;
    classes->chunks_per_page[classes->count] = page_bytes / chunk_bytes;
}

static void add_dense_classes(struct classes *classes, const struct store_config *config)
{
    for (size_t i = 0; i < ARRAY_LENGTH(dense_sizes); i++) {
        uint32_t per_page = config->page_bytes / dense_sizes[i];

        /* What would be left over at the end of the page is shared out among its chunks. */
        uint32_t bytes = config->page_bytes / per_page / POOL_UNIT_BYTES * POOL_UNIT_BYTES;

        if (bytes >= config->chunk_bytes_max)
            return;
        add_class(classes, bytes, config->page_bytes);
    }
}

static void add_geometric_classes(struct classes *classes, const struct store_config *config)
{
    double wanted = CLASSIC_HEADER_BYTES + (double)config->payload_bytes_min;

    while (classes->count < STORE_CLASSES_MAX - 1 &&
           wanted < config->chunk_bytes_max / config->growth_factor) {
        uint32_t bytes = MAXIMUM((uint32_t)wanted, classes->chunk_bytes[classes->count] + 1);

        bytes = round_up(bytes);
        if (bytes >= config->chunk_bytes_max)
            return;
        add_class(classes, bytes, config->page_bytes);
        wanted = bytes * config->growth_factor;
    }
}

void classes_build(struct classes *classes, const struct store_config *config,
                   uint32_t prefix_bytes)
{
    *classes = (struct classes){.prefix_bytes = prefix_bytes};
    if (config->growth_factor == 0)
        add_dense_classes(classes, config);
    else
        add_geometric_classes(classes, config);
    add_class(classes, config->chunk_bytes_max, config->page_bytes);
    classes->largest_bytes = classes_room_bytes(classes, classes->count);

    unsigned class_id = 1;

    for (size_t unit = 0; unit < ARRAY_LENGTH(classes->lookup); unit++) {
        while (class_id < classes->count &&
               classes_room_bytes(classes, class_id) < unit * CLASS_LOOKUP_UNIT_BYTES)
            class_id++;
        classes->lookup[unit] = class_id;
    }
}
