/* The text protocol, with the meta commands: its input is framed first, and served later. */
#pragma once

#include "protocol/request/context.h"

/*
 * frame.c. These add requests until the burst is full. `from` is at a command, or for
 * text_frame_keys among the keys of a get. text_frame_line stops after one line.
 */
void text_frame(struct burst *burst, const char *from, const char *end);
void text_frame_keys(struct burst *burst, const char *from, const char *end);
void text_frame_line(struct burst *burst, const char *from, const char *end);

/* Adds the input if it is a lone get and no more, and returns its key. NULL if it is not. */
const struct store_key *text_frame_only_get(struct burst *burst, const char *from, const char *end);

/*
 * A lone get that needs no session: a miss or a plain item, with a reply that fits before `limit`,
 * while nobody watches. Returns the reply's end, or NULL with nothing done.
 */
char *text_answer_get(struct service_worker *worker, const struct store_key *key, char *to,
                      const char *limit);

/* Serves the context's request. */
void text_serve(struct request_context *context);

/* The same for a lone get, and those that follow it for as long as the session may go on. */
void text_serve_lone_gets(struct request_context *context);

/* For a session in SESSION_KEYS. */
void text_serve_keys(struct request_context *context);

/* Logs the line that was just served. */
void text_trace(const struct request_context *context);
