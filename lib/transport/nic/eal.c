#include "transport/nic/eal.h"

#include <glob.h>
#include <limits.h>
#include <sched.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_log.h>

#include "base/log.h"
#include "transport/nic/sysfs.h"

#define WORDS_MAX 128
#define EXTRA_BYTES_MAX 2048
#define TRANSCRIPT_BYTES_READ 8192
#define SPACES " \t\n"

struct arguments {
    char text[EXTRA_BYTES_MAX + DEVICE_ARGUMENT_MAX + 512];
    size_t length;
    char *words[WORDS_MAX + 1];
    int count;
};

void eal_redirect_begin(struct eal_redirection *redirection)
{
    redirection->transcript = log_verbosity() > 0 ? -1 : memfd_create("dpdk-log", MFD_CLOEXEC);
    if (redirection->transcript < 0)
        return;
    fflush(NULL);
    redirection->standard_output = dup(STDOUT_FILENO);
    redirection->standard_error = dup(STDERR_FILENO);
    dup2(redirection->transcript, STDOUT_FILENO);
    dup2(redirection->transcript, STDERR_FILENO);
}

static void find_complaint(int transcript, char *complaint, size_t capacity)
{
    char text[TRANSCRIPT_BYTES_READ];
    ssize_t length = pread(transcript, text, sizeof(text) - 1, 0);
    char *position;

    text[MAXIMUM(length, 0)] = '\0';
    for (char *line = strtok_r(text, "\n", &position); line != NULL;
         line = strtok_r(NULL, "\n", &position)) {
        /* These two remark on every start, good or bad. */
        if (strncmp(line, "libbpf:", 7) != 0 && strncmp(line, "libxdp:", 7) != 0) {
            snprintf(complaint, capacity, "%s", line);
            return;
        }
    }
}

void eal_redirect_end(struct eal_redirection *redirection, char *complaint, size_t capacity)
{
    complaint[0] = '\0';
    if (redirection->transcript < 0)
        return;
    fflush(NULL);
    dup2(redirection->standard_output, STDOUT_FILENO);
    dup2(redirection->standard_error, STDERR_FILENO);
    close(redirection->standard_output);
    close(redirection->standard_error);
    find_complaint(redirection->transcript, complaint, capacity);
    close(redirection->transcript);
}

/* `directory` has one of its own for each size of page. */
static size_t free_huge_bytes(const char *directory)
{
    char pattern[PATH_MAX];
    size_t bytes = 0;
    glob_t sizes;

    snprintf(pattern, sizeof(pattern), "%s/hugepages/hugepages-*kB", directory);
    if (glob(pattern, 0, NULL, &sizes) != 0)
        return 0;
    for (size_t i = 0; i < sizes.gl_pathc; i++) {
        const char *size = sizes.gl_pathv[i];
        /* Pages that a mapping has reserved but not touched still count as free. */
        long count = sysfs_read_number(0, "%s/free_hugepages", size) -
                     sysfs_read_number(0, "%s/resv_hugepages", size);

        bytes += (size_t)MAXIMUM(count, 0) * strtoul(strrchr(size, '-') + 1, NULL, 10) * KIB;
    }
    globfree(&sizes);
    return bytes;
}

static bool huge_pages_are_free(void)
{
    return free_huge_bytes("/sys/kernel/mm") > 0;
}

/* Whether a word of --eal starts with `option`. The user's choices replace ours. */
static bool gives(const char *extra, const char *option)
{
    for (const char *word = extra; word != NULL && *word != '\0'; word += strcspn(word, SPACES)) {
        word += strspn(word, SPACES);
        if (strncmp(word, option, strlen(option)) == 0)
            return true;
    }
    return false;
}

static bool uses_huge_pages(const struct device *device, const char *extra)
{
    if (gives(extra, "--no-huge"))
        return false;
    if (gives(extra, "--huge") || gives(extra, "--socket-mem") || gives(extra, "--in-memory"))
        return true;
    return device->bus != DEVICE_BUS_VIRTUAL ||
           (!device->quirks->plain_memory && huge_pages_are_free());
}

PRINTF_LIKE(2, 3) static void add(struct arguments *arguments, const char *format, ...)
{
    char *word = arguments->text + arguments->length;
    va_list values;

    va_start(values, format);
    vsnprintf(word, sizeof(arguments->text) - arguments->length, format, values);
    va_end(values);
    arguments->length += strlen(word) + 1;
    arguments->words[arguments->count++] = word;
}

/*
 * EAL gives back pages as they fall free, as all of ena's do in a reset, and only root can find the
 * physical address of a new one. Pages that it was told to take at the start, it keeps.
 */
static void add_kept_memory(struct arguments *arguments, const struct eal_needs *needs)
{
    size_t bytes = MINIMUM(needs->kept_bytes, free_huge_bytes("/sys/kernel/mm"));
    int node = needs->device->numa_node;
    char directory[64];
    char earlier_nodes[2 * RTE_MAX_NUMA_NODES + 1] = "";

    if (bytes == 0 || gives(needs->extra, "-m") || gives(needs->extra, "--socket-mem") ||
        gives(needs->extra, "--legacy-mem"))
        return;
    snprintf(directory, sizeof(directory), "/sys/devices/system/node/node%d", node);
    if (node < 0 || node >= RTE_MAX_NUMA_NODES || free_huge_bytes(directory) < bytes) {
        add(arguments, "-m%zu", bytes / MIB);
        return;
    }
    for (size_t i = 0; i < (size_t)node; i++)
        memcpy(&earlier_nodes[2 * i], "0,", sizeof("0,"));
    add(arguments, "--socket-mem=%s%zu", earlier_nodes, bytes / MIB);
}

static void add_memory(struct arguments *arguments, const struct eal_needs *needs)
{
    const char *extra = needs->extra;
    bool huge = uses_huge_pages(needs->device, extra);

    /* With no files to share, several servers cannot collide. A prefix asks for those files. */
    if (!gives(extra, "--file-prefix")) {
        bool needs_files = gives(extra, "--huge") || gives(extra, "--legacy-mem");

        add(arguments, huge && !needs_files ? "--in-memory" : "--no-shconf");
        add(arguments, "--no-telemetry");
    }
    if (huge) {
        add_kept_memory(arguments, needs);
        return;
    }
    if (!gives(extra, "--no-huge"))
        add(arguments, "--no-huge");
    if (!gives(extra, "-m"))
        add(arguments, "-m%zu", (EAL_BASE_BYTES + 2 * needs->pool_bytes) / MIB);
}

static void add_ours(struct arguments *arguments, const struct eal_needs *needs)
{
    const struct device *device = needs->device;
    const char *extra = needs->extra;

    add(arguments, "burstcache");
    /* The workers are our own threads, so EAL gets only the calling one. */
    if (!gives(extra, "-l") && !gives(extra, "-c") && !gives(extra, "--lcores"))
        add(arguments, "--lcores=0@%d", MAXIMUM(sched_getcpu(), 0));
    add(arguments, "--log-level=%s", log_verbosity() > 0 ? "info" : "error");
    add_memory(arguments, needs);
    if (device->bus != DEVICE_BUS_VIRTUAL) {
        add(arguments, "--allow=%s", device->argument);
        return;
    }
    add(arguments, "--vdev=%s", device->argument);
    if (!gives(extra, "-a") && !gives(extra, "--allow") && !gives(extra, "--no-pci"))
        add(arguments, "--no-pci");
}

static bool add_extra(struct arguments *arguments, const char *extra)
{
    while (extra != NULL && *(extra += strspn(extra, SPACES)) != '\0') {
        int length = (int)strcspn(extra, SPACES);

        if (arguments->count == WORDS_MAX)
            return false;
        add(arguments, "%.*s", length, extra);
        extra += length;
    }
    return true;
}

static void log_arguments(const struct arguments *arguments)
{
    char line[sizeof(arguments->text)];

    for (size_t i = 0; i < arguments->length; i++)
        line[i] = arguments->text[i] == '\0' ? ' ' : arguments->text[i];
    line[arguments->length] = '\0';
    log_line(LOG_VERBOSE, "starting DPDK as: %s", line);
}

bool eal_check(const struct eal_needs *needs, struct failure *failure)
{
    const struct device *device = needs->device;
    const char *extra = needs->extra;

    if (extra != NULL && strlen(extra) >= EXTRA_BYTES_MAX)
        return fail(failure, "--eal is too long; the most is %d bytes", EXTRA_BYTES_MAX - 1);
    if (uses_huge_pages(device, extra) && !huge_pages_are_free())
        return fail(failure,
                    "--nic %s needs huge pages, and none is free; add --check for the command "
                    "that reserves them",
                    device->name);
    return true;
}

bool eal_start(const struct eal_needs *needs, struct failure *failure)
{
    const char *extra = needs->extra;
    /* EAL keeps pointers into its arguments. */
    static struct arguments arguments;
    cpu_set_t affinity;

    add_ours(&arguments, needs);
    if (!add_extra(&arguments, extra))
        return fail(failure, "--eal has too many words");
    log_arguments(&arguments);

    /* EAL would also write to syslog, pin this thread, and continue our getopt scan. */
    rte_openlog_stream(stderr);
    bool pinned = sched_getaffinity(0, sizeof(affinity), &affinity) == 0;

    optind = 1;
    int parsed = rte_eal_init(arguments.count, arguments.words);

    if (pinned)
        sched_setaffinity(0, sizeof(affinity), &affinity);
    if (parsed < 0)
        return fail(failure, "DPDK did not start%s: %s", extra != NULL ? " with this --eal" : "",
                    rte_strerror(rte_errno));
    return true;
}
