/* The defaults, and the rules that involve more than one option. */
#include "options/options.h"

#include <stdlib.h>
#include <string.h>

#include "base/require.h"
#include "options/auth_file.h"
#include "options/config_file.h"
#include "options/table.h"

struct kept_text {
    struct kept_text *next;
    char text[];
};

void options_init(struct options *options)
{
    *options = (struct options){
        .store = store_config_default(),
        .service = service_config_default(),
        .flash = flash_config_default(),
        .nic = {.offloads = true, .capture_bytes_max = 1024 * MIB},
        .takeover = {.timeout_s = 60},
        .tcp_port = 11211,
        .unix_mode = 0700,
        .backlog = 1024,
        .use_io_uring = true,
    };
}

void options_release(struct options *options)
{
    while (options->kept != NULL) {
        struct kept_text *kept = options->kept;

        options->kept = kept->next;
        free(kept);
    }
}

char *options_keep(struct options *options, const char *text, size_t length,
                   struct failure *failure)
{
    struct kept_text *kept = malloc(sizeof(*kept) + length + 1);

    if (kept == NULL) {
        fail(failure, "out of memory");
        return NULL;
    }
    memcpy(kept->text, text, length);
    kept->text[length] = '\0';
    kept->next = options->kept;
    options->kept = kept;
    return kept->text;
}

bool options_given(const struct options *options, const char *name)
{
    const struct option_row *row = option_find(name, strlen(name));

    REQUIRE(row != NULL);
    return options->given[row - option_rows];
}

bool options_use_sockets(const struct options *options)
{
    return options->unix_path != NULL || options->listeners.count > 0;
}

bool options_use_flash(const struct options *options)
{
    return options->flash.file_count > 0;
}

static bool check_needs(const struct options *options, struct failure *failure)
{
    for (size_t i = 0; i < option_row_count; i++) {
        const struct option_row *row = &option_rows[i];

        if (!options->given[i] || row->needs == NULL || options_given(options, row->needs))
            continue;

        const struct option_row *needed = option_find(row->needs, strlen(row->needs));

        return fail(failure, "%s needs %s; add that, or remove %s", option_label(row).text,
                    option_label(needed).text, option_label(row).text);
    }
    return true;
}

static bool finish_listeners(struct options *options, struct failure *failure)
{
    static const struct listen_address loopback = {
        .text = "127.0.0.1", .host = "127.0.0.1", .tls = TLS_CONFIGURED};
    static const struct listen_address everywhere = {.text = "*", .tls = TLS_CONFIGURED};
    struct listen_list *listeners = &options->listeners;
    bool has_nic = options->nic.device != NULL;

    if (options->udp_port != 0 && !options_given(options, "--port"))
        options->tcp_port = options->udp_port;
    if (options->unix_path != NULL) {
        listeners->count = 0;
    } else if (listeners->count == 0 && !has_nic) {
        options->on_loopback_by_default = !options->named_memcached;
        listeners->entries[listeners->count++] = options->named_memcached ? everywhere : loopback;
    }

    if (listeners->count == 0 && !has_nic)
        options->tcp_port = options->udp_port = 0;
    else if (options->tcp_port == 0 && options->udp_port == 0)
        return fail(failure, "-p 0 leaves nothing to listen on; give a port with -p or -U");
    return true;
}

static bool finish_cache(struct options *options, struct failure *failure)
{
    struct store_config *store = &options->store;

    store->tuning.temporary_lru |= options_given(options, "temporary_ttl");
    options->service.detail_enabled |= options_given(options, "--prefix-delimiter");
    if (store->item_bytes_max > store->tuning.memory_bytes / 2) {
        return fail(failure, "-I is more than half of -m; lower -I, or raise -m to %zu",
                    (2 * (size_t)store->item_bytes_max + MIB - 1) / MIB);
    }
    return true;
}

static bool finish_authentication(struct options *options, struct failure *failure)
{
    if (options->sasl_path == NULL)
        options->sasl_path = getenv("MEMCACHED_SASL_PWDB");
    options->authenticates = options->auth_path != NULL || options->sasl_only;
    if (options->sasl_only && options->auth_path == NULL &&
        (options->sasl_path == NULL || options->sasl_path[0] == '\0')) {
        return fail(failure,
                    "-S needs a file with a line of USER:PASSWORD for each user, and "
                    "cannot read a sasldb; name the file in MEMCACHED_SASL_PWDB, or with -Y");
    }
    if (options->authenticates && options->udp_port != 0)
        return fail(failure, "UDP cannot be authenticated; remove -U, or remove -Y and -S");
    if (options->sasl_only && options->protocol == SERVICE_PROTOCOL_TEXT)
        return fail(failure, "-S needs the binary protocol; remove -S, or remove -B ascii");
    options->service.version_is_public = options->sasl_only;
    if (options->sasl_only)
        options->protocol = SERVICE_PROTOCOL_BINARY;
    return true;
}

static bool finish_tls(struct options *options, struct failure *failure)
{
    bool verifies = options->tls.verify != TLS_VERIFY_NONE;

    options->nic.tls = options->use_tls ? TLS_CONFIGURED : TLS_OFF;
    for (unsigned i = 0; i < options->listeners.count; i++) {
        struct listen_address *address = &options->listeners.entries[i];

        if (!options->use_tls && address->tls == TLS_CONFIGURED)
            address->tls = TLS_OFF;
        if (!options->use_tls && address->tls != TLS_OFF)
            return fail(failure, "-l %s needs -Z; add that, or remove the prefix", address->text);
        verifies |= address->tls == TLS_MUTUAL;
    }
    if (options->use_tls && options->udp_port != 0)
        return fail(failure, "UDP cannot be encrypted; remove -U, or remove -Z");
    return !verifies || options->tls.authority_path != NULL ||
           fail(failure, "nothing says who signs clients' certificates; add -o ssl_ca_cert=FILE");
}

static bool finish_flash(struct options *options, struct failure *failure)
{
    if (!options_use_flash(options))
        return true;
    options->flash.use_io_uring = options->use_io_uring;
    if (options->udp_port != 0)
        return fail(failure, "UDP cannot wait for flash; remove -U, or remove ext_path");
    return options->store.worker_count < STORE_WORKERS_MAX ||
           fail(failure, "the flash tier takes one worker's place; lower -t");
}

static bool finish_nic(struct options *options, struct failure *failure)
{
    struct net_config *net = &options->nic.net;

    if (options->nic.device == NULL)
        return true;
    if (options->tcp_port == SOCKET_PORT_ANY || options->udp_port == SOCKET_PORT_ANY)
        return fail(failure, "only the kernel can choose a port; with --nic, give -p a number");
    if (options->socket_mark != 0)
        return fail(failure, "no firewall sees the traffic of --nic; remove sock_cookie_id");
    options->nic.protocol = options->protocol;
    net->tcp_port = (uint16_t)options->tcp_port;
    net->udp_port = (uint16_t)options->udp_port;
    net->worker_count = options->store.worker_count;
    net->connections_max = options->service.connections_max;
    net->half_open_max = options->backlog;
    net->dscp = (uint8_t)options->dscp;

    /* The device's own MTU is not known yet, and the rest can be judged without it. */
    struct net_config typed = *net;

    if (typed.mtu == 0)
        typed.mtu = 1500;
    return net_config_check(&typed, failure);
}

static bool finish_takeover(struct options *options, struct failure *failure)
{
    const struct listen_address *source = &options->warm_source;

    options->takeover.name = source->text;
    options->takeover.host = source->host;
    options->takeover.port = (uint16_t)source->port;
    return source->text == NULL || source->host != NULL ||
           fail(failure, "--warm-from: name the source's host, such as 10.0.0.5:11211");
}

bool options_finish(struct options *options, struct failure *failure)
{
    return check_needs(options, failure) && finish_listeners(options, failure) &&
           finish_cache(options, failure) && finish_authentication(options, failure) &&
           finish_tls(options, failure) && finish_flash(options, failure) &&
           finish_nic(options, failure) && finish_takeover(options, failure);
}

bool options_load(struct options *options, const char *program, char *const *words, size_t count,
                  struct failure *failure)
{
    options_init(options);
    if (!options_parse(options, words, count, OPTIONS_LENIENT, failure))
        return false;

    bool only_prints =
        options->help || options->help_markdown || options->version || options->license;

    if (options->config_path != NULL && !only_prints) {
        const char *path = options->config_path;
        struct kept_text *kept = options->kept;

        /* Start again with the file, so that the words override it wherever --config stands. */
        options_init(options);
        options->kept = kept;
        if (!config_file_load(options, path, failure) ||
            !options_parse(options, words, count, OPTIONS_LENIENT, failure))
            return false;
    }
    options->named_memcached = strcmp(basename(program), "memcached") == 0;
    return only_prints ||
           (options_finish(options, failure) &&
            (!options->authenticates || auth_file_load(options, failure)) &&
            (options->warm_auth_path == NULL || auth_file_load_for_source(options, failure)));
}
