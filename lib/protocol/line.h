/* Cutting a text command line into words. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "base/compiler.h"
#include "base/number.h"
#include "base/vector.h"

/* Only a get line may be longer. */
#define LINE_BYTES_MAX (8 * KIB)
#define LINE_WORDS_MAX 24

/* memcached hangs up, without a word, on a longer line whose end has yet to come. */
#define AWAITED_LINE_BYTES_MAX (2 * KIB)

struct text_command;

struct word {
    const char *bytes;
    uint32_t length;
};

struct line {
    /* What framing found out after the split. */
    const struct text_command *command; /* NULL if unknown */
    uint32_t value_length;              /* if the request has a value */
    bool is_whole;

    unsigned count; /* may pass LINE_WORDS_MAX; the words beyond it are not kept */
    struct word last;
    struct word words[LINE_WORDS_MAX];
};

/* Returns the start of the next line, or NULL if this one does not end before `end`. */
const char *line_split(struct line *line, const char *from, const char *end);

static ALWAYS_INLINE byte_vector delimiters_in_block(const char *block)
{
    byte_vector bytes = vector_load(block);

    return (bytes == ' ') | (bytes == '\n');
}

/* The first space or newline, or `end`. It reads nothing outside the range. */
static ALWAYS_INLINE const char *line_find_delimiter(const char *from, const char *end)
{
    unsigned found;

    if (unlikely(end - from < VECTOR_BYTES)) {
        while (from < end && *from != ' ' && *from != '\n')
            from++;
        return from;
    }
    /* Most keys are shorter than two blocks. */
    for (; end - from >= 2 * VECTOR_BYTES; from += 2 * VECTOR_BYTES) {
        found = vector_bits(delimiters_in_block(from)) |
                vector_bits(delimiters_in_block(from + VECTOR_BYTES)) << VECTOR_BYTES;
        if (likely(found != 0))
            return from + (unsigned)__builtin_ctz(found);
    }
    if (end - from > VECTOR_BYTES && (found = vector_bits(delimiters_in_block(from))) != 0)
        return from + (unsigned)__builtin_ctz(found);
    /* The last block may overlap the one before it, which held no delimiter. */
    found = vector_bits(delimiters_in_block(end - VECTOR_BYTES)) | 1U << VECTOR_BYTES;
    return end - VECTOR_BYTES + (unsigned)__builtin_ctz(found);
}

static ALWAYS_INLINE bool line_has_delimiter(const char *from, size_t length)
{
    if (length < VECTOR_BYTES || length > 2 * VECTOR_BYTES)
        return line_find_delimiter(from, from + length) != from + length;
    return vector_bits(delimiters_in_block(from) |
                       delimiters_in_block(from + length - VECTOR_BYTES)) != 0;
}

/* The word before a delimiter, which may be empty. A line's closing CR is no part of it. */
static ALWAYS_INLINE struct word line_word(const char *from, const char *delimiter)
{
    bool has_return = *delimiter == '\n' && delimiter > from && delimiter[-1] == '\r';

    return (struct word){from, (uint32_t)(delimiter - from) - has_return};
}

static ALWAYS_INLINE bool word_is(struct word word, const char *text)
{
    return word.length == strlen(text) && memcmp(word.bytes, text, strlen(text)) == 0;
}

static inline bool word_to_unsigned(struct word word, uint64_t *value)
{
    return number_parse_unsigned(word.bytes, word.length, value);
}

static inline bool word_to_signed(struct word word, int64_t *value)
{
    return number_parse_signed(word.bytes, word.length, value);
}

static inline bool word_to_uint32(struct word word, uint32_t *value)
{
    uint64_t wide;

    if (!word_to_unsigned(word, &wide) || wide > UINT32_MAX)
        return false;
    *value = (uint32_t)wide;
    return true;
}

/* The length of a data block. With its CRLF it must fit 31 bits, as in memcached. */
static inline bool word_to_length(struct word word, uint32_t *length)
{
    return word_to_uint32(word, length) && *length <= INT32_MAX - 2;
}

bool word_to_double(struct word word, double *value);

/* Whether the line ends in "noreply", after at least `words_before` others. */
static inline bool line_is_quiet(const struct line *line, unsigned words_before)
{
    return line->count > words_before && word_is(line->last, "noreply");
}
