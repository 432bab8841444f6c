/* Hints to the compiler, and the few macros that C lacks. */
#pragma once

#include <stddef.h>

#define CACHE_LINE_BYTES 64

/* DPDK has the same two. */
#ifndef likely
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#endif

#define ALWAYS_INLINE inline __attribute__((always_inline))
#define NEVER_INLINE __attribute__((noinline))
#define INLINE_CALLEES \
    __attribute__((flatten)) /* all but NEVER_INLINE ones; across files with LTO */
#define PRINTF_LIKE(string, first) __attribute__((format(printf, string, first)))

/* Hides how a pointer was computed. GCC would otherwise index an array anew for each field. */
#define COMPUTE_ONCE(pointer) __asm__("" : "+r"(pointer))

#define ARRAY_LENGTH(array) (sizeof(array) / sizeof((array)[0]))
#define CONTAINER_OF(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

/* These evaluate an argument twice. */
#define MINIMUM(a, b) ((a) < (b) ? (a) : (b))
#define MAXIMUM(a, b) ((a) > (b) ? (a) : (b))

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
