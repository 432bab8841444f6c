/* mg and me. */
#include <inttypes.h>

#include "protocol/request/cache.h"
#include "protocol/text/meta.h"

#define ANSWERED_FLAGS "cfhlst"

struct hit {
    const struct item *item; /* NULL for one that we have just made */
    struct meta_facts facts;
    bool won;
    bool stale;
    bool lease_was_taken;
};

static void reply_hit(struct request_context *context, const struct meta_request *request,
                      const struct hit *hit)
{
    bool unchanged = meta_has(request, 'C') &&
                     request->cas.expected == cache_cas(context->worker, hit->facts.cas);
    bool with_value = meta_has(request, 'v') && !unchanged;
    char line[META_LINE_MAX];
    char *end = with_value ? number_format(copy_text(line, "VA "), hit->facts.value_length)
                           : copy_text(line, "HD");

    end = meta_format_flags(context, end, request, &hit->facts);
    if (hit->lease_was_taken)
        end = copy_text(end, " Z");
    if (hit->stale)
        end = copy_text(end, " X");
    if (hit->won)
        end = copy_text(end, " W");
    end = copy_text(end, "\r\n");
    reply_bytes(context, line, (size_t)(end - line));
    if (with_value) {
        if (hit->item != NULL)
            reply_value(context, hit->item, "\r\n");
        else
            reply_text(context, "\r\n");
    }
}

static void serve_item(struct request_context *context, const struct meta_request *request,
                       const struct item *item, uint64_t old_expiry_ms)
{
    struct store_worker *store = context->worker->store;
    struct hit hit = {
        .item = item,
        .facts = {.wanted = ANSWERED_FLAGS,
                  .cas = item_cas(item),
                  .client_flags = item_client_flags(item),
                  .value_length = item_value_length(item),
                  .fetched = item_was_fetched(item)},
        .stale = item_is_stale(item),
        .lease_was_taken = item_is_leased(item),
    };
    bool due = meta_has(request, 'R') && request->recache_ms != CLOCK_NEVER &&
               meta_expiry_seen_by(request, 'R', old_expiry_ms, false) < request->recache_ms;

    if (meta_has(request, 't'))
        hit.facts.expiry_ms = meta_expiry_seen_by(request, 't', old_expiry_ms, false);
    if (meta_has(request, 'l'))
        hit.facts.idle_s = item_idle_s(store, item);
    if ((hit.stale || due) && !hit.lease_was_taken) {
        hit.won = store_take_lease(store, item);
        hit.lease_was_taken = !hit.won;
    }
    if (meta_has(request, 'T')) {
        cache_count_touch(context, &request->key, item);
    } else {
        cache_count_hit(context->worker, &request->key, item);
        cache_observe_read(context, &request->key, item);
    }
    if (!meta_has(request, 'u'))
        store_mark_read(store, item);
    reply_hit(context, request, &hit);
}

/* Makes the empty item whose lease the client wins. */
static enum store_status serve_new_item(struct request_context *context,
                                        const struct meta_request *request)
{
    struct service_worker *worker = context->worker;
    struct store_write write = {
        .key = request->key,
        .mode = STORE_ADD,
        .expiry_ms = meta_expiry_seen_by(request, '\0', CLOCK_NEVER, true),
        .cas = {.assign = request->cas.assign, .assigned = request->cas.assigned},
        .leased = true,
    };
    struct store_result result = store_write(worker->store, &write, "");
    enum store_miss miss;

    if (result.status != STORE_OK)
        return result.status;

    const struct item *item = store_find(worker->store, &request->key, &miss);
    if (item != NULL && !meta_has(request, 'u'))
        store_mark_read(worker->store, item);
    counter_increment(&worker->classes[result.class_id].hits[ITEM_QUEUE_HOT]);
    if (events_wanted(worker, WATCH_FETCHERS))
        events_fetch(context->session, &request->key, NULL);
    reply_hit(
        context, request,
        &(struct hit){.facts = {.wanted = ANSWERED_FLAGS,
                                .cas = result.cas,
                                .expiry_ms = meta_expiry_seen_by(request, 't', CLOCK_NEVER, true)},
                      .won = true});
    return STORE_OK;
}

static const struct item *with_value(struct request_context *context,
                                     const struct meta_request *request, const struct item *item,
                                     enum store_miss *miss)
{
    return meta_has(request, 'v') ? fetch_item(context, &request->key, item, miss) : item;
}

static bool serve_if_present(struct request_context *context, const struct meta_request *request,
                             enum store_miss *miss)
{
    struct store_worker *store = context->worker->store;
    const struct item *item =
        with_value(context, request, store_find(store, &request->key, miss), miss);

    if (item == NULL)
        return false;

    uint64_t old_expiry_ms = item_expiry_ms(store, item);
    if (meta_has(request, 'T'))
        item = with_value(context, request,
                          store_touch(store, &request->key, request->expiry_ms, miss), miss);
    if (item != NULL)
        serve_item(context, request, item, old_expiry_ms);
    return item != NULL;
}

const char *meta_get(struct request_context *context, const struct line *line)
{
    struct meta_request request;
    enum store_miss miss;
    const char *error = meta_parse(context, line, 2, &request);

    if (error != NULL)
        return error;
    context->session->in_quiet_batch = meta_has(&request, 'q');
    while (!serve_if_present(context, &request, &miss) && !context->session->suspended) {
        if (!meta_has(&request, 'N')) {
            cache_count_miss(context->worker, &request.key, miss);
            cache_observe_read(context, &request.key, NULL);
            if (!meta_has(&request, 'q'))
                meta_reply(context, "EN", &request, NULL);
            break;
        }

        /* If another client has made the item first, we go round and serve that. */
        enum store_status status = serve_new_item(context, &request);
        if (status != STORE_NOT_STORED)
            return status == STORE_OK ? NULL : TEXT_NO_MEMORY;
    }
    return NULL;
}

const char *meta_debug(struct request_context *context, const struct line *line)
{
    struct service_worker *worker = context->worker;
    struct meta_request request;
    enum store_miss miss;
    const char *error = line->count > 3 ? TEXT_BAD_FORMAT : meta_parse(context, line, 2, &request);

    if (error != NULL)
        return error;
    COUNT(worker, cmd_meta);

    const struct item *item = store_find(worker->store, &request.key, &miss);
    if (item == NULL)
        return "EN\r\n";
    reply_text(context, "ME ");
    reply_bytes(context, request.key_text.bytes, request.key_text.length);
    reply_format(context, " exp=%" PRId64 " la=%u cas=%" PRIu64 " fetch=%s cls=%u size=%u\r\n",
                 cache_ttl_s(worker, item_expiry_ms(worker->store, item)),
                 item_idle_s(worker->store, item), cache_cas(worker, item_cas(item)),
                 item_was_fetched(item) ? "yes" : "no", item_class_id(worker->store, item),
                 item_total_bytes(item));
    return NULL;
}
