/* A lock for a few instructions' work. It yields, so more threads than CPUs still make progress. */
#pragma once

#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>

#include "base/compiler.h"
#include "base/relaxed.h"

#define SPINS_BEFORE_YIELD 128

struct spinlock {
    atomic_bool held;
};

/* One step of a busy wait; `spins` starts at zero. */
static inline void spin_wait(unsigned *spins)
{
    if (++*spins > SPINS_BEFORE_YIELD) {
        sched_yield();
        return;
    }
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

static inline bool spinlock_try(struct spinlock *lock)
{
    /* Pairs with the release in spinlock_release. */
    return !atomic_exchange_explicit(&lock->held, true, memory_order_acquire);
}

static inline void spinlock_acquire(struct spinlock *lock)
{
    while (unlikely(!spinlock_try(lock))) {
        unsigned spins = 0;

        while (relaxed_load(&lock->held))
            spin_wait(&spins);
    }
}

static inline void spinlock_release(struct spinlock *lock)
{
    /* Pairs with the acquire in spinlock_try. */
    atomic_store_explicit(&lock->held, false, memory_order_release);
}
