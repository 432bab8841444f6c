/*
 * Cutting text input into requests. Nothing here refuses anything or looks at a session: that waits
 * until the request is served. Each static function returns where the next request starts.
 */
#include "protocol/request/framing.h"
#include "protocol/text/commands.h"
#include "protocol/text/text.h"

#define NO_KEY ((struct word){NULL, 0})

/* Of a plain set's three numbers and their spaces: too few for one of them to pass 64 bits. */
#define NUMBERS_BYTES_MAX 24

static const char *frame_keys(struct burst *burst, const char *from, const char *end)
{
    const size_t longest = STORE_KEY_MAX + strlen("\r\n");

    while (from != end && !framing_is_full(burst)) {
        const char *limit = from + MINIMUM((size_t)(end - from), longest);
        const char *delimiter = line_find_delimiter(from, limit);

        if (unlikely(delimiter == limit || line_word(from, delimiter).length > STORE_KEY_MAX)) {
            bool is_cut = delimiter == limit && limit < from + longest;

            framing_add(burst, is_cut ? REQUEST_CUT_KEY : REQUEST_LONG_KEY, from, from, NO_KEY);
            return end;
        }
        framing_add(burst, *delimiter == '\n' ? REQUEST_LAST_KEY : REQUEST_KEY, from, delimiter + 1,
                    line_word(from, delimiter));
        from = delimiter + 1;
        if (*delimiter == '\n')
            break;
    }
    return from;
}

static NEVER_INLINE const char *frame_line(struct burst *burst, const char *from, const char *end)
{
    struct line *line = burst->free_line++;
    const char *next = line_split(line, from, from + MINIMUM((size_t)(end - from), LINE_BYTES_MAX));
    const struct text_command *command = line->count > 0 ? text_find_command(line->words[0]) : NULL;
    bool has_words = command != NULL && line->count >= command->words_min;
    bool has_many_keys = has_words && (command->traits & TEXT_MANY_KEYS);
    bool has_key = has_words && command->key_word > 0 && !has_many_keys;
    struct framed_request *request =
        framing_add(burst, REQUEST_LINE, from, next == NULL ? from : next,
                    has_key ? line->words[command->key_word] : NO_KEY);

    request->line = line;
    line->command = command;
    line->is_whole = next != NULL;
    if (has_many_keys)
        return frame_keys(burst, line->words[command->key_word].bytes, end);
    if (next == NULL)
        return end;
    request->has_value = has_words && command->length_word > 0 &&
                         word_to_length(line->words[command->length_word], &line->value_length);
    if (!request->has_value)
        return next;
    return next + MINIMUM((size_t)(end - next), line->value_length + strlen("\r\n"));
}

/* The key of "get KEY" or "set KEY", whose delimiter may be `end`. */
static ALWAYS_INLINE struct word key_after_name(const char *from, const char *end)
{
    const char *key = from + strlen("get ");

    return (struct word){key, (uint32_t)(line_find_delimiter(key, end) - key)};
}

static ALWAYS_INLINE bool begins_with(const char *from, const char *end, const char *name)
{
    return end - from > 4 && memcmp(from, name, 4) == 0;
}

/* Whether a key that key_after_name gave, with the CR that it then includes, ends its line. */
static ALWAYS_INLINE bool ends_line(struct word key, const char *end)
{
    return key.bytes + key.length != end && key.length >= 2 && key.length <= STORE_KEY_MAX + 1 &&
           memcmp(key.bytes + key.length - 1, "\r\n", 2) == 0;
}

static ALWAYS_INLINE const char *frame_get(struct burst *burst, const char *from, const char *end)
{
    struct word key = key_after_name(from, end);
    const char *next = key.bytes + key.length + 1;

    if (unlikely(!ends_line(key, end)))
        return frame_line(burst, from, end);
    key.length--;
    framing_add(burst, REQUEST_LONE_GET, from, next, key);
    return next;
}

/* Where the key would end is known here, so the hash need not wait for the search. */
const struct store_key *text_frame_only_get(struct burst *burst, const char *from, const char *end)
{
    size_t length = (size_t)(end - from) - strlen("get \r\n");

    if (unlikely(length - 1 >= STORE_KEY_MAX || memcmp(from, "get ", 4) != 0 ||
                 memcmp(end - 2, "\r\n", 2) != 0 || line_has_delimiter(from + 4, length) ||
                 framing_is_full(burst)))
        return NULL;
    return &framing_add(burst, REQUEST_LONE_GET, from, end, (struct word){from + 4, length})->key;
}

/* Passes a space and a number, which something other than a digit must follow. */
static ALWAYS_INLINE bool pass_number(const char **cursor, uint64_t *number)
{
    const uint8_t *next = (const uint8_t *)*cursor + 1;
    uint64_t digit;

    if (next[-1] != ' ' || (*number = (uint64_t)*next - '0') > 9)
        return false;
    while ((digit = (uint64_t) * ++next - '0') <= 9)
        *number = *number * 10 + digit;
    *cursor = (const char *)next;
    return true;
}

/* Passes " FLAGS EXPTIME LENGTH". The newline that must lie ahead keeps it within the input. */
static ALWAYS_INLINE bool pass_numbers(const char **cursor, const char *end, struct plain_set *set)
{
    const char *first = *cursor;
    uint64_t flags, exptime, length;

    if (unlikely(first == end ||
                 (end[-1] != '\n' && memchr(first, '\n', (size_t)(end - first)) == NULL) ||
                 !pass_number(cursor, &flags) || !pass_number(cursor, &exptime) ||
                 !pass_number(cursor, &length)))
        return false;
    *set = (struct plain_set){(uint32_t)flags, (uint32_t)exptime, (uint32_t)length};
    return *cursor - first <= NUMBERS_BYTES_MAX && (flags | exptime | length) <= UINT32_MAX;
}

static ALWAYS_INLINE const char *frame_set(struct burst *burst, const char *from, const char *end)
{
    struct word key = key_after_name(from, end);
    const char *cursor = key.bytes + key.length;
    struct plain_set *set = &burst->free->set; /* in the request that is about to be added */

    if (unlikely(key.length == 0 || key.length > STORE_KEY_MAX ||
                 !pass_numbers(&cursor, end, set) ||
                 (size_t)(end - cursor) < 2 + (size_t)set->value_length + 2 ||
                 memcmp(cursor, "\r\n", 2) != 0 ||
                 memcmp(cursor + 2 + set->value_length, "\r\n", 2) != 0 ||
                 !store_fits(burst->store, key.length, set->value_length)))
        return frame_line(burst, from, end);

    struct framed_request *request = framing_add(burst, REQUEST_PLAIN_SET, from, cursor + 2, key);
    request->has_value = true;
    return cursor + 2 + set->value_length + 2;
}

static ALWAYS_INLINE const char *frame_command(struct burst *burst, const char *from,
                                               const char *end)
{
    if (likely(begins_with(from, end, "get ")))
        return frame_get(burst, from, end);
    if (begins_with(from, end, "set "))
        return frame_set(burst, from, end);
    return frame_line(burst, from, end);
}

NEVER_INLINE INLINE_CALLEES void text_frame(struct burst *burst, const char *from, const char *end)
{
    while (from != end && !framing_is_full(burst))
        from = frame_command(burst, from, end);
}

void text_frame_keys(struct burst *burst, const char *from, const char *end)
{
    frame_keys(burst, from, end);
}

void text_frame_line(struct burst *burst, const char *from, const char *end)
{
    frame_line(burst, from, end);
}
