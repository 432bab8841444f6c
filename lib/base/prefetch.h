/* Asking for a run of bytes ahead of its use. The address need not be valid. */
#pragma once

#include "base/compiler.h"

/* A processor has only so many misses under way, and may drop what is asked beyond them. */
#define PREFETCHED_BYTES_MAX (24 * CACHE_LINE_BYTES)

static ALWAYS_INLINE void prefetch_for_reading(const void *bytes, size_t length)
{
    for (size_t offset = 0; offset < MINIMUM(length, PREFETCHED_BYTES_MAX);
         offset += CACHE_LINE_BYTES)
        __builtin_prefetch((const char *)bytes + offset);
}

static ALWAYS_INLINE void prefetch_for_writing(void *bytes, size_t length)
{
    for (size_t offset = 0; offset < MINIMUM(length, PREFETCHED_BYTES_MAX);
         offset += CACHE_LINE_BYTES)
        __builtin_prefetch((char *)bytes + offset, 1);
}
