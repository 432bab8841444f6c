/* The text commands: what the words of each one mean, and what runs it. */
#pragma once

#include "protocol/request/answers.h"

enum text_trait {
    TEXT_MANY_KEYS = 1 << 0,     /* the rest of its line is keys, and may be of any length */
    TEXT_ON_PROBATION = 1 << 1,  /* served past the connection limit */
    TEXT_VALUE_IN_LINE = 1 << 2, /* so only its name and key may be logged */
};

/* Words are counted from the name, which is word 0. So in the last three numbers, 0 means none. */
struct text_command {
    char name[16];
    uint8_t name_length;
    uint8_t words_min;
    uint8_t key_word;
    uint8_t length_word;  /* the length of the data block that follows the line */
    uint8_t noreply_word; /* the first that can be "noreply" */
    uint8_t traits;
    text_handler *handler;
};

/* NULL if there is no such command. */
const struct text_command *text_find_command(struct word name);

/* get.c. A line that is too long to split has only its first words in `line`. */
text_handler text_get, text_gets, text_gat, text_gats;

/* change.c */
text_handler text_set, text_add, text_replace, text_append, text_prepend, text_cas;
text_handler text_incr, text_decr, text_touch, text_delete, text_flush_all, text_flush_prefix;
void text_serve_plain_sets(struct request_context *context);

/* meta_get.c and meta_change.c */
text_handler meta_get, meta_debug, meta_set, meta_delete, meta_arithmetic;
