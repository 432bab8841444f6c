/* get, gets, gat and gats. Keys are served as they come, so a line may be of any length. */
#include "protocol/request/cache.h"
#include "protocol/text/commands.h"
#include "protocol/text/text.h"

/* All of a hit but its key and value: "VALUE ", three numbers, two CRLFs and "END\r\n". */
#define HIT_OVERHEAD_BYTES (6 + 3 * (1 + NUMBER_DIGITS_MAX) + 2 * 2 + 5)

/* So many keys weigh as much as one request of those that -R allows. */
#define KEYS_PER_REQUEST 16

static ALWAYS_INLINE char *format_header(const struct service_worker *worker, char *to,
                                         const struct store_key *key, const struct item *item,
                                         uint32_t client_flags, uint32_t length, bool with_cas)
{
    to = copy_short(copy_text(to, "VALUE "), key->bytes, key->length);
    *to++ = ' ';
    to = number_format(to, client_flags);
    *to++ = ' ';
    to = number_format(to, length);
    if (with_cas) {
        *to++ = ' ';
        to = number_format(to, cache_cas(worker, item_cas(item)));
    }
    return copy_text(to, "\r\n");
}

static NEVER_INLINE void reply_hit_in_parts(struct request_context *context,
                                            const struct store_key *key, const struct item *item,
                                            bool with_cas, const char *ending)
{
    char header[HIT_OVERHEAD_BYTES + STORE_KEY_MAX];
    char *end = format_header(context->worker, header, key, item, item_client_flags(item),
                              item_value_length(item), with_cas);

    reply_bytes(context, header, (size_t)(end - header));
    reply_value(context, item, ending);
}

static ALWAYS_INLINE char *format_hit(const struct service_worker *worker, char *to,
                                      const struct store_key *key, const struct item *item,
                                      struct item_contents plain, bool with_cas, const char *ending)
{
    to = format_header(worker, to, key, item, plain.client_flags, plain.value.length, with_cas);
    return copy_text(copy_short(to, plain.value.bytes, plain.value.length), ending);
}

static ALWAYS_INLINE void reply_hit(struct request_context *context, const struct store_key *key,
                                    const struct item *item, bool with_cas, const char *ending)
{
    struct output *output = context->output;
    struct item_contents plain;

    if (likely(item_read_plain(item, &plain) &&
               reply_has_room(context, HIT_OVERHEAD_BYTES + key->length + plain.value.length)))
        output->cursor =
            format_hit(context->worker, output->cursor, key, item, plain, with_cas, ending);
    else
        reply_hit_in_parts(context, key, item, with_cas, ending);
}

char *text_answer_get(struct service_worker *worker, const struct store_key *key, char *to,
                      const char *limit)
{
    /* Finding a dead item removes it, so a miss must be sure of its room beforehand. */
    intptr_t value_room = (intptr_t)limit - (intptr_t)to - HIT_OVERHEAD_BYTES - key->length;
    struct item_contents plain;
    enum store_miss miss;

    if (unlikely(value_room < 0 || service_observers(worker->service) != 0))
        return NULL;

    const struct item *item = store_find(worker->store, key, &miss);

    if (item == NULL) {
        cache_count_miss(worker, key, miss);
        return copy_text(to, "END\r\n");
    }
    if (unlikely(!item_read_plain(item, &plain) || plain.value.length > value_room))
        return NULL;
    cache_count_hit(worker, key, item);
    store_mark_read(worker->store, item);
    return format_hit(worker, to, key, item, plain, false, "\r\nEND\r\n");
}

/* False if the get must run again, when its value has come from flash. */
static NEVER_INLINE bool serve_any_get(struct request_context *context, const struct store_key *key)
{
    const struct item *item = cache_get(context, key);

    if (item != NULL)
        reply_hit(context, key, item, false, "\r\nEND\r\n");
    else if (!context->session->suspended)
        reply_text(context, "END\r\n");
    return !context->session->suspended;
}

/* Moves on to the request that starts where this one ends. False if none is framed. */
static ALWAYS_INLINE bool pass_request(struct request_context *context)
{
    context->position += context->request->length;
    return ++context->request != context->requests_end;
}

NEVER_INLINE INLINE_CALLEES void text_serve_lone_gets(struct request_context *context)
{
    struct service_worker *worker = context->worker;
    struct output *output = context->output;

    do {
        const struct store_key *key = &context->request->key;
        char *end = text_answer_get(worker, key, output->cursor, output->end);

        if (likely(end != NULL))
            output->cursor = end;
        else if (!serve_any_get(context, key))
            return;
    } while (pass_request(context) && context->request->form == REQUEST_LONE_GET &&
             !context->session->blocked && context_spend(context));
}

static void serve_key(struct request_context *context, const struct store_key *key)
{
    const struct retrieval *retrieval = &context->session->retrieval;
    const struct item *item = retrieval->touch
                                  ? cache_get_and_touch(context, key, retrieval->expiry_ms)
                                  : cache_get(context, key);

    if (item != NULL)
        reply_hit(context, key, item, retrieval->with_cas, "\r\n");
}

/* False unless another key of the same line is framed. */
static bool serve_next_key(struct request_context *context)
{
    const struct framed_request *request = context->request;

    if (unlikely(request->form == REQUEST_CUT_KEY)) {
        context_await_input(context);
        return false;
    }
    if (unlikely(request->form == REQUEST_LONG_KEY)) {
        reply_text(context, TEXT_BAD_FORMAT);
        context->session->state = SESSION_DISCARD_LINE;
        return false;
    }
    if (request->key.length > 0)
        serve_key(context, &request->key);
    if (unlikely(context->session->suspended))
        return false;
    if (request->form == REQUEST_LAST_KEY) {
        reply_text(context, "END\r\n");
        context->session->state = SESSION_COMMAND;
    }
    return pass_request(context) && request->form == REQUEST_KEY;
}

void text_serve_keys(struct request_context *context)
{
    for (unsigned count = 1; serve_next_key(context) && !context->session->blocked; count++) {
        if (count % KEYS_PER_REQUEST == 0 && !context_spend(context))
            break;
    }
}

static bool has_long_key(const char *from, const char *end)
{
    while (end - from > STORE_KEY_MAX) {
        const char *delimiter = memrchr(from, ' ', STORE_KEY_MAX + 1);

        if (delimiter == NULL)
            return true;
        from = delimiter + 1;
    }
    return false;
}

static const char *begin(struct request_context *context, const struct line *line,
                         struct retrieval retrieval)
{
    const char *keys = line->words[line->command->key_word].bytes;
    int64_t exptime;

    if (retrieval.touch) {
        if (!word_to_signed(line->words[1], &exptime)) {
            if (!line->is_whole)
                context->session->state = SESSION_DISCARD_LINE;
            return TEXT_BAD_EXPTIME;
        }
        retrieval.expiry_ms = cache_expiry_ms(context->worker, exptime);
    }
    /* A line that we can see whole gets either values or an error, not both. */
    if (line->is_whole && has_long_key(keys, line->last.bytes + line->last.length))
        return TEXT_BAD_FORMAT;
    context->position = keys;
    context->session->retrieval = retrieval;
    context->session->state = SESSION_KEYS;
    return NULL;
}

const char *text_get(struct request_context *context, const struct line *line)
{
    return begin(context, line, (struct retrieval){0});
}

const char *text_gets(struct request_context *context, const struct line *line)
{
    return begin(context, line, (struct retrieval){.with_cas = true});
}

const char *text_gat(struct request_context *context, const struct line *line)
{
    return begin(context, line, (struct retrieval){.touch = true});
}

const char *text_gats(struct request_context *context, const struct line *line)
{
    return begin(context, line, (struct retrieval){.with_cas = true, .touch = true});
}
