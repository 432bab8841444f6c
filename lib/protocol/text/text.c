/* Deciding whether a framed line may run, and running it. */
#include "protocol/text/text.h"

#include "base/log.h"
#include "protocol/request/login.h"
#include "protocol/text/commands.h"

#define LINE_TOO_LONG "CLIENT_ERROR line too long\r\n"
#define UNAUTHENTICATED "CLIENT_ERROR unauthenticated\r\n"

#define TRACE_BYTES_MAX 200

static void hang_up(struct request_context *context, const char *reason)
{
    reply_text(context, reason);
    session_finish(context->session);
}

static void refuse_unknown(struct request_context *context, const struct line *line)
{
    /* A web page can make a browser post commands to us. They follow this line. */
    if (line->last.length >= 5 && memcmp(line->last.bytes, "HTTP/", 5) == 0)
        session_finish(context->session);
    else if (line->count == 0 || (line->count == 1 && line->last.length == 1))
        reply_text(context, TEXT_BAD_FORMAT);
    else
        reply_text(context, TEXT_ERROR);
}

static void run_command(struct request_context *context, const struct line *line)
{
    const struct text_command *command = line->command;
    bool is_well_formed = line->count >= command->words_min &&
                          (command->length_word == 0 || context->request->has_value);
    const char *answer = is_well_formed ? command->handler(context, line) : TEXT_BAD_FORMAT;

    if (answer != NULL &&
        (command->noreply_word == 0 || !line_is_quiet(line, command->noreply_word)))
        reply_text(context, answer);
}

/* memcached's way to log in: a `set` of any key, whose value is "USER PASSWORD". */
static const char *authenticate(struct request_context *context, const struct line *line)
{
    if (line->count < 5 || !word_is(line->words[0], "set"))
        return UNAUTHENTICATED;
    if (!context->request->has_value)
        return TEXT_BAD_FORMAT;

    struct word token = {context->position, line->value_length};
    if (token.length > LOGIN_TOKEN_BYTES_MAX) {
        context_discard(context, (uint64_t)token.length + 2);
        return UNAUTHENTICATED;
    }
    if (context_remaining(context) < token.length + 2) {
        context_await_input(context);
        return "";
    }
    context->position += token.length + 2;
    if (memcmp(token.bytes + token.length, "\r\n", 2) != 0)
        return TEXT_BAD_CHUNK;
    if (!login_attempt(context->session, token, ' '))
        return "CLIENT_ERROR authentication failure\r\n";
    return "STORED\r\n";
}

/* Any line but a whole one, of a known command, from a session that may do everything. */
static NEVER_INLINE void serve_unusual_line(struct request_context *context,
                                            const struct line *line)
{
    unsigned restrictions = context->session->restrictions;
    unsigned traits = line->command == NULL ? 0 : line->command->traits;

    if (!line->is_whole && context_remaining(context) < LINE_BYTES_MAX) {
        if (context_remaining(context) > AWAITED_LINE_BYTES_MAX && !(traits & TEXT_MANY_KEYS))
            session_finish(context->session);
        else
            context_await_input(context);
    } else if (restrictions & SESSION_ANONYMOUS) {
        if (line->is_whole)
            reply_text(context, authenticate(context, line));
        else
            hang_up(context, LINE_TOO_LONG);
    } else if ((restrictions & SESSION_ON_PROBATION) && !(traits & TEXT_ON_PROBATION)) {
        hang_up(context, SESSION_REFUSAL);
    } else if (!line->is_whole &&
               (!(traits & TEXT_MANY_KEYS) || line->count < line->command->words_min)) {
        hang_up(context, LINE_TOO_LONG);
    } else if (line->command == NULL) {
        refuse_unknown(context, line);
    } else {
        run_command(context, line);
    }
}

void text_serve(struct request_context *context)
{
    const struct framed_request *request = context->request;

    if (request->form == REQUEST_LONE_GET) {
        text_serve_lone_gets(context);
        return;
    }
    if (request->form == REQUEST_PLAIN_SET) {
        text_serve_plain_sets(context);
        return;
    }
    context->position += request->length;
    if (likely(request->line->is_whole && request->line->command != NULL &&
               context->session->restrictions == 0))
        run_command(context, request->line);
    else
        serve_unusual_line(context, request->line);
}

void text_trace(const struct request_context *context)
{
    const struct line *line = context->request->line;

    /* Such a line is often a value, from a client that got a length wrong. */
    if (line->command == NULL) {
        log_line(LOG_TRACE, "<%d an unknown command", context->session->number);
        return;
    }

    bool stops_at_key = (line->command->traits & TEXT_VALUE_IN_LINE) && line->count > 1;
    struct word last = stops_at_key ? line->words[1] : line->last;
    const char *first = line->words[0].bytes;

    log_line(LOG_TRACE, "<%d %.*s", context->session->number,
             (int)MINIMUM(last.bytes + last.length - first, TRACE_BYTES_MAX), first);
}
