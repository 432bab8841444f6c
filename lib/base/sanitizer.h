/* Which sanitizer this is built with. gcc and clang announce that differently. */
#pragma once

#ifdef __has_feature
#define COMPILER_HAS(feature) __has_feature(feature)
#else
#define COMPILER_HAS(feature) 0
#endif

#if defined(__SANITIZE_THREAD__) || COMPILER_HAS(thread_sanitizer)
#define THREAD_SANITIZER 1
#endif

#if defined(__SANITIZE_ADDRESS__) || COMPILER_HAS(address_sanitizer)
#define ADDRESS_SANITIZER 1
#endif
