/*
 * A counter that one thread writes and any thread reads. Writing costs a plain add: there is no
 * atomic read-modify-write. A gauge summed over workers may wrap below zero in one of them.
 */
#pragma once

#include <stdint.h>

#include "base/relaxed.h"

struct counter {
    _Atomic uint64_t value;
};

static inline uint64_t counter_read(const struct counter *counter)
{
    return relaxed_load(&counter->value);
}

static inline void counter_set(struct counter *counter, uint64_t value)
{
    relaxed_store(&counter->value, value);
}

static inline void counter_add(struct counter *counter, uint64_t amount)
{
#if defined(__x86_64__) && !defined(THREAD_SANITIZER) && !defined(ADDRESS_SANITIZER)
    /* One instruction, where compilers make three of a volatile or atomic access. */
    __asm__("addq %1, %0" : "+m"(*(uint64_t *)&counter->value) : "er"(amount) : "cc");
#else
    counter_set(counter, counter_read(counter) + amount);
#endif
}

static inline void counter_subtract(struct counter *counter, uint64_t amount)
{
    counter_add(counter, -amount);
}

static inline void counter_increment(struct counter *counter)
{
    counter_add(counter, 1);
}
