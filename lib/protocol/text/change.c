/* The classic text commands that change items. */
#include "protocol/key_text.h"
#include "protocol/request/cache.h"
#include "protocol/request/upload.h"
#include "protocol/text/commands.h"

static const char *describe(enum store_status status, const char *success)
{
    static const char *const failures[] = {
        [STORE_NOT_STORED] = "NOT_STORED\r\n",
        [STORE_EXISTS] = "EXISTS\r\n",
        [STORE_NOT_FOUND] = "NOT_FOUND\r\n",
        [STORE_NOT_A_NUMBER] = TEXT_NOT_A_NUMBER,
        [STORE_TOO_LARGE] = TEXT_TOO_LARGE,
        [STORE_NO_MEMORY] = TEXT_NO_MEMORY,
        [STORE_OFFLOADED] = NULL,
    };

    return status == STORE_OK ? success : failures[status];
}

/* False if it is too long. */
static bool read_key(const struct request_context *context, struct store_key *key)
{
    *key = context->request->key;
    return key->length > 0;
}

/* COMMAND KEY FLAGS EXPTIME LENGTH [CAS] */
static const char *store(struct request_context *context, const struct line *line,
                         enum store_mode mode, bool compare)
{
    struct store_write write = {
        .mode = mode, .value_length = line->value_length, .cas.compare = compare};
    struct store_result result;
    int64_t exptime;

    if (!read_key(context, &write.key) || !word_to_uint32(line->words[2], &write.client_flags) ||
        !word_to_signed(line->words[3], &exptime) ||
        (compare && (line->count < 6 || !word_to_unsigned(line->words[5], &write.cas.expected)))) {
        /* The value must not be taken for commands. */
        context_discard(context, (uint64_t)write.value_length + 2);
        return TEXT_BAD_FORMAT;
    }
    write.expiry_ms = cache_expiry_ms(context->worker, exptime);
    /* With -C no value matches, and no item has the value 0. */
    if (!context->worker->cas_enabled)
        write.cas.expected = 0;

    switch (upload_store(context, &write, UPLOAD_ENDS_IN_CRLF, &result)) {
    case UPLOAD_DONE:
        return describe(result.status, "STORED\r\n");
    case UPLOAD_BAD_ENDING:
        return TEXT_BAD_CHUNK;
    default:
        return NULL;
    }
}

INLINE_CALLEES void text_serve_plain_sets(struct request_context *context)
{
    struct store_write write = {.mode = STORE_SET};

    do {
        const struct framed_request *request = context->request;
        const char *value = request->start + request->length;

        write.key = request->key;
        write.value_length = request->set.value_length;
        write.client_flags = request->set.client_flags;
        write.expiry_ms = cache_expiry_ms(context->worker, request->set.exptime);
        context->position = value + write.value_length + strlen("\r\n");

        enum store_status status = cache_write(context, &write, value, NULL).status;

        if (likely(status == STORE_OK))
            reply_text(context, "STORED\r\n");
        else
            reply_text(context, describe(status, NULL));
    } while (++context->request != context->requests_end &&
             context->request->form == REQUEST_PLAIN_SET && !context->session->blocked &&
             context_spend(context));
}

const char *text_set(struct request_context *context, const struct line *line)
{
    return store(context, line, STORE_SET, false);
}

const char *text_add(struct request_context *context, const struct line *line)
{
    return store(context, line, STORE_ADD, false);
}

const char *text_replace(struct request_context *context, const struct line *line)
{
    return store(context, line, STORE_REPLACE, false);
}

const char *text_append(struct request_context *context, const struct line *line)
{
    return store(context, line, STORE_APPEND, false);
}

const char *text_prepend(struct request_context *context, const struct line *line)
{
    return store(context, line, STORE_PREPEND, false);
}

const char *text_cas(struct request_context *context, const struct line *line)
{
    return store(context, line, STORE_SET, true);
}

static const char *count(struct request_context *context, const struct line *line, bool decrement)
{
    struct store_count request = {.decrement = decrement};
    char text[NUMBER_DIGITS_MAX + 2];

    if (!read_key(context, &request.key))
        return TEXT_BAD_FORMAT;
    if (!word_to_unsigned(line->words[2], &request.delta))
        return "CLIENT_ERROR invalid numeric delta argument\r\n";

    struct store_result result = cache_count(context, &request);
    if (result.status == STORE_OK && !line_is_quiet(line, 2)) {
        char *end = copy_text(number_format(text, result.number), "\r\n");

        reply_bytes(context, text, (size_t)(end - text));
    }
    return describe(result.status, NULL);
}

const char *text_incr(struct request_context *context, const struct line *line)
{
    return count(context, line, false);
}

const char *text_decr(struct request_context *context, const struct line *line)
{
    return count(context, line, true);
}

const char *text_touch(struct request_context *context, const struct line *line)
{
    struct store_key key;
    int64_t exptime;

    if (!read_key(context, &key))
        return TEXT_BAD_FORMAT;
    if (!word_to_signed(line->words[2], &exptime))
        return TEXT_BAD_EXPTIME;
    if (cache_touch(context, &key, cache_expiry_ms(context->worker, exptime)) == NULL)
        return "NOT_FOUND\r\n";
    return "TOUCHED\r\n";
}

const char *text_delete(struct request_context *context, const struct line *line)
{
    struct store_delete request = {0};

    /* Old clients send a hold time after the key, which has no meaning any more. */
    if (line->count > 4 || !read_key(context, &request.key))
        return TEXT_BAD_FORMAT;
    return describe(cache_delete(context, &request, "delete").status, "DELETED\r\n");
}

const char *text_flush_all(struct request_context *context, const struct line *line)
{
    bool has_delay = line->count > 1u + line_is_quiet(line, 1);
    int64_t exptime = 0;

    if (has_delay && !word_to_signed(line->words[1], &exptime))
        return TEXT_BAD_EXPTIME;
    return cache_flush(context->worker, exptime) ? TEXT_OK
                                                 : "CLIENT_ERROR flush_all not allowed\r\n";
}

/* flush_prefix PREFIX [b]: with b, the prefix is in base64 and so may have any bytes. */
const char *text_flush_prefix(struct request_context *context, const struct line *line)
{
    static const char *const answers[] = {
        [STORE_PREFIX_FLUSHED] = TEXT_OK,
        [STORE_PREFIX_TOO_MANY] =
            "SERVER_ERROR too many prefix flushes pending: try again shortly\r\n",
        [STORE_PREFIX_SAVING] =
            "SERVER_ERROR the cache is being saved: try again after the restart\r\n",
    };
    struct service_worker *worker = context->worker;
    bool is_encoded = line->count > 2 && word_is(line->words[2], "b");
    struct word prefix = line->words[1];
    char decoded[STORE_KEY_MAX];

    if (is_encoded)
        prefix =
            (struct word){decoded, (uint32_t)key_from_base64(decoded, prefix.bytes, prefix.length)};
    if (prefix.length == 0 || prefix.length > STORE_KEY_MAX ||
        line->count > 2u + is_encoded + line_is_quiet(line, 2))
        return TEXT_BAD_FORMAT;
    COUNT(worker, cmd_flush_prefix);
    if (!worker->service->config.flush_enabled)
        return "CLIENT_ERROR flush_prefix not allowed\r\n";
    return answers[store_flush_prefix(worker->store, prefix.bytes, prefix.length)];
}
