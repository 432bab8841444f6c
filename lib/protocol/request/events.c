#include "protocol/request/events.h"

#include <string.h>

static void publish(struct service *service, struct watch_event *event, const char *key,
                    size_t key_length)
{
    event->key_length = (uint8_t)key_length;
    memcpy(event->key, key, key_length);
    watchers_publish(&service->watchers, event);
}

static void publish_for(const struct session *session, struct watch_event *event,
                        const struct store_key *key)
{
    event->connection = session->number;
    event->monotonic_us = session->worker->now.monotonic_us;
    if (events_wanted(session->worker, event->stream))
        publish(session->worker->service, event, key->bytes, key->length);
}

static int64_t seconds_left(uint64_t expiry_ms, uint64_t now_ms, int64_t never)
{
    if (expiry_ms == CLOCK_NEVER)
        return never;
    return expiry_ms > now_ms ? (int64_t)(expiry_ms - now_ms + 999) / 1000 : -1;
}

void events_fetch(const struct session *session, const struct store_key *key,
                  const struct item *item)
{
    struct watch_event event = {.stream = WATCH_FETCHERS, .status = "not_found"};

    if (item != NULL) {
        event.status = "found";
        event.class_id = (uint8_t)item_class_id(session->worker->store, item);
        event.value_length = item_value_length(item);
    }
    publish_for(session, &event, key);
}

NEVER_INLINE uint32_t events_before_change(const struct session *session,
                                           const struct store_key *key)
{
    enum store_miss miss;
    const struct item *item = store_find(session->worker->store, key, &miss);

    events_fetch(session, key, item);
    return item != NULL ? item_value_length(item) : 0;
}

void events_store(const struct session *session, const struct store_write *write,
                  const struct store_result *result)
{
    static const char *const statuses[] = {
        [STORE_OK] = "stored",           [STORE_NOT_STORED] = "not_stored",
        [STORE_EXISTS] = "exists",       [STORE_NOT_FOUND] = "not_found",
        [STORE_TOO_LARGE] = "too_large", [STORE_NO_MEMORY] = "no_memory",
    };
    static const char *const commands[] = {
        [STORE_SET] = "set",       [STORE_ADD] = "add",         [STORE_REPLACE] = "replace",
        [STORE_APPEND] = "append", [STORE_PREPEND] = "prepend",
    };
    bool stored = result->status == STORE_OK;
    struct watch_event event = {
        .stream = WATCH_MUTATIONS,
        .status = statuses[result->status],
        .command = write->mode == STORE_SET && write->cas.compare ? "cas" : commands[write->mode],
        .ttl_s = seconds_left(stored && write->mode >= STORE_APPEND ? result->expiry_ms
                                                                    : write->expiry_ms,
                              session->worker->now_ms, 0),
        .class_id = result->class_id,
        .value_length = stored ? result->value_length : write->value_length,
    };

    publish_for(session, &event, &write->key);
}

void events_delete(const struct session *session, const struct store_key *key, const char *command,
                   unsigned class_id, uint32_t value_length)
{
    struct watch_event event = {
        .stream = WATCH_DELETIONS,
        .command = command,
        .class_id = (uint8_t)class_id,
        .value_length = value_length,
    };

    publish_for(session, &event, key);
}

void events_connection(const struct session *session, const char *reason)
{
    struct watch_event event = {.stream = WATCH_CONNECTIONS, .status = reason};
    struct store_key address = {session->peer_address, (uint32_t)strlen(session->peer_address), 0};

    publish_for(session, &event, &address);
}

static NEVER_INLINE void publish_eviction(struct service *service, const struct store_worker *store,
                                          const struct item *item, uint64_t now_ms)
{
    struct item_piece key = item_key(item);
    struct watch_event event = {
        .stream = WATCH_EVICTIONS,
        .monotonic_us = now_ms * 1000,
        .status = item_was_fetched(item) ? "yes" : "no",
        .ttl_s = seconds_left(item_expiry_ms(store, item), now_ms, -1),
        .idle_s = item_idle_s(store, item),
        .class_id = (uint8_t)item_class_id(store, item),
        .value_length = item_value_length(item),
    };

    publish(service, &event, key.bytes, key.length);
}

void events_eviction(void *service, const struct store_worker *store, const struct item *item,
                     uint64_t now_ms)
{
    samples_note_eviction(service, item);
    if (unlikely(service_observers(service) & WATCH_EVICTIONS))
        publish_eviction(service, store, item, now_ms);
}

void events_switch(struct watchers *watchers, unsigned streams)
{
    struct service *service = CONTAINER_OF(watchers, struct service, watchers);

    atomic_fetch_or(&service->observers, streams);
    atomic_fetch_and(&service->observers, streams | ~(unsigned)WATCH_ALL);
}
