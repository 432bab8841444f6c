/* Copying a few bytes. */
#pragma once

#include <string.h>

#include "base/compiler.h"

/* memcpy without the call, for keys and short values. Returns the end of the copy. */
static ALWAYS_INLINE char *copy_short(char *to, const char *from, size_t length)
{
    if (length < 16 || length > 64)
        return mempcpy(to, from, length);
    memcpy(to, from, 16);
    if (length > 32) {
        memcpy(to + 16, from + 16, 16);
        memcpy(to + length - 32, from + length - 32, 16);
    }
    memcpy(to + length - 16, from + length - 16, 16);
    return to + length;
}
