#include "protocol/line.h"

#include <math.h>
#include <stdlib.h>

/* A bit for each delimiter in a block, which `end` may cut short. Reads only from `start` on. */
static ALWAYS_INLINE unsigned find_delimiters(const char *block, const char *start, const char *end)
{
    unsigned found = 0;

    if (likely(end - block >= VECTOR_BYTES))
        return vector_bits(delimiters_in_block(block));
    if (end - start >= VECTOR_BYTES)
        return vector_bits(delimiters_in_block(end - VECTOR_BYTES)) >>
               (VECTOR_BYTES - (end - block));
    for (unsigned i = 0; i < VECTOR_BYTES && i < end - block; i++)
        found |= (unsigned)(block[i] == ' ' || block[i] == '\n') << i;
    return found;
}

static ALWAYS_INLINE void add_word(struct line *line, struct word word)
{
    if (word.length == 0)
        return;
    if (line->count < LINE_WORDS_MAX)
        line->words[line->count] = word;
    line->count++;
    line->last = word;
}

/* Block by block rather than word by word, so that no load waits for the word before it. */
const char *line_split(struct line *restrict line, const char *from, const char *end)
{
    const char *word = from;

    line->count = 0;
    line->last = (struct word){from, 0};
    for (ptrdiff_t offset = 0; offset < end - from; offset += VECTOR_BYTES) {
        const char *block = from + offset;

        for (unsigned found = find_delimiters(block, from, end); found != 0; found &= found - 1) {
            const char *delimiter = block + __builtin_ctz(found);

            if (*delimiter == '\n') {
                add_word(line, line_word(word, delimiter));
                return delimiter + 1;
            }
            add_word(line, (struct word){word, (uint32_t)(delimiter - word)});
            word = delimiter + 1;
        }
    }
    return NULL;
}

bool word_to_double(struct word word, double *value)
{
    char text[64];
    char *end;

    if (word.length == 0 || word.length >= sizeof(text))
        return false;
    *(char *)mempcpy(text, word.bytes, word.length) = '\0';
    *value = strtod(text, &end);
    return end == text + word.length && isfinite(*value);
}
