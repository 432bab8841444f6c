/*
 * Loads and stores of an atomic that order nothing else.
 *
 * GCC takes any atomic operation, even a relaxed one, to change all memory, and so loads again
 * whatever it held in registers. A volatile access is the same instruction without that cost.
 */
#pragma once

#include <stdatomic.h>

#include "base/sanitizer.h"

#ifdef THREAD_SANITIZER
#define relaxed_load(atomic) atomic_load_explicit(atomic, memory_order_relaxed)
#define relaxed_store(atomic, value) atomic_store_explicit(atomic, value, memory_order_relaxed)
#else
#define RELAXED_ACCESS(atomic) (*(volatile __typeof__(atomic_load(atomic)) *)(atomic))
#define relaxed_load(atomic) RELAXED_ACCESS(atomic)
#define relaxed_store(atomic, value) ((void)(RELAXED_ACCESS(atomic) = (value)))
#endif
