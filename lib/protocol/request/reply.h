/* Writing replies. Nothing fails here: what the output cannot take joins the session's backlog. */
#pragma once

#include <string.h>

#include "base/copy.h"
#include "protocol/request/context.h"

/* Asks the transport for a window if there is none yet. */
void reply_open(struct request_context *context);

void reply_overflow(struct request_context *context, const char *bytes, size_t length);

/* An item's value, then `ending`. The item need not stay valid, and may not: this may wait. */
void reply_value(struct request_context *context, const struct item *item, const char *ending);

/* At most REPLY_FORMAT_MAX bytes. */
#define REPLY_FORMAT_MAX 2048
void reply_format(struct request_context *context, const char *format, ...) PRINTF_LIKE(2, 3);

/* Sends as much of the backlog as the output takes. */
void reply_resume(struct request_context *context);
void reply_drop_backlog(struct session *session);

static inline size_t reply_room(const struct request_context *context)
{
    return (uintptr_t)context->output->end - (uintptr_t)context->output->cursor;
}

/* Whether `bytes` may be written at the output's cursor. */
static inline bool reply_has_room(struct request_context *context, size_t bytes)
{
    if (reply_room(context) == 0)
        reply_open(context);
    return reply_room(context) >= bytes;
}

static inline void reply_bytes(struct request_context *context, const void *bytes, size_t length)
{
    if (likely(reply_room(context) > length))
        context->output->cursor = mempcpy(context->output->cursor, bytes, length);
    else
        reply_overflow(context, bytes, length);
}

static ALWAYS_INLINE void reply_text(struct request_context *context, const char *text)
{
    reply_bytes(context, text, strlen(text));
}

/* Counts what was written into the window since the last call. */
static inline void reply_account(struct request_context *context)
{
    counter_add(&context->worker->counters.bytes_written,
                (uintptr_t)context->output->cursor - (uintptr_t)context->window);
    context->window = context->output->cursor;
}

static ALWAYS_INLINE char *copy_text(char *to, const char *text)
{
    return mempcpy(to, text, strlen(text));
}
