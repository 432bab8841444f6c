#include "reports.h"

#include <sys/resource.h>

#include "base/log.h"
#include "metrics/metrics.h"
#include "server.h"

static void report_time(struct report *report, const char *name, struct timeval time)
{
    report_format(report, name, "%ld.%06ld", (long)time.tv_sec, (long)time.tv_usec);
}

static void report_process(const struct server *server, struct report *report)
{
    struct rusage usage;

    getrusage(RUSAGE_SELF, &usage);
    report_time(report, "rusage_user", usage.ru_utime);
    report_time(report, "rusage_system", usage.ru_stime);
    report_number(report, "reserved_fds", server->process.reserved_descriptors);
    if (server_warm_stats(server) != NULL) {
#define REPORT_WARM(name, kind, help) report_number(report, #name, server->warm_stats.name);
        WARM_STATS(REPORT_WARM)
    }
}

/* The options as they stand now: the libraries have made choices, and commands change some. */
static void report_settings(const struct server *server, struct report *report)
{
    struct options current = *server->options;

    current.store = *store_config(server->store);
    current.store.worker_count = server->options->store.worker_count;
    if (server->flash != NULL) {
        current.flash = *flash_config(server->flash);
        current.flash.tuning = flash_tuning(server->flash);
    }
    current.store.tuning = store_tuning(server->store);
    current.service = *service_config(server->service);
    current.service.detail_enabled = service_detail_enabled(server->service);
    current.verbosity = log_verbosity();
    options_report(&current, report);
}

void reports_write(void *context, enum service_report part, struct report *report)
{
    const struct server *server = context;

    switch (part) {
    case SERVICE_REPORT_PROCESS:
        report_process(server, report);
        break;
    case SERVICE_REPORT_SETTINGS:
        report_settings(server, report);
        break;
    case SERVICE_REPORT_LISTENERS:
        socket_report_listeners(server->sockets, report);
        if (server->nic != NULL)
            nic_report_listeners(server->nic, report);
        break;
    case SERVICE_REPORT_WORKERS:
        metrics_report_workers(server->metrics, report);
        break;
    case SERVICE_REPORT_NET:
        socket_report(server->sockets, report);
        if (server->nic != NULL)
            nic_report(server->nic, report);
        break;
    }
}
