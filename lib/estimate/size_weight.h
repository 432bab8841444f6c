/* How much an item's size counts against it: in the store's evictions, and so in the miss curve. */
#pragma once

#include <math.h>

/* The power of 3/4. At 1, misses fall by a little more, but large values get hardly any memory. */
static inline float size_weight(float size)
{
    float root = sqrtf(size);

    return root * sqrtf(root);
}
