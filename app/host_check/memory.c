/* Checks memory: huge pages for DPDK, room for the cache, and the right to lock both. */
#include <inttypes.h>
#include <linux/capability.h>
#include <stdlib.h>
#include <string.h>

#include "host_check/host.h"
#include "transport/nic.h"

#define HUGE_PAGES "/sys/kernel/mm/hugepages"

static uint64_t mebibytes(uint64_t bytes)
{
    return (bytes + MIB - 1) / MIB;
}

static uint64_t dpdk_bytes(const struct host_needs *needs)
{
    return needs->device == NULL ? 0 : nic_huge_page_bytes(needs->worker_count, needs->mtu);
}

/* Pages that a mapping has reserved but not touched still count as free in sysfs. */
static uint64_t free_huge_bytes(const struct host *host)
{
    struct host_text pool;
    uint64_t bytes = 0;

    /* There is a pool for each size of page, with a name such as hugepages-2048kB. */
    for (unsigned i = 0; host_read_entry(host, &pool, i, HUGE_PAGES); i++) {
        const char *name = pool.text;
        uint64_t page_kib = strtoull(name + strcspn(name, "0123456789"), NULL, 10);
        uint64_t untouched = host_read_number(host, 0, "", HUGE_PAGES "/%s/free_hugepages", name);
        uint64_t promised = host_read_number(host, 0, "", HUGE_PAGES "/%s/resv_hugepages", name);
        bytes += (untouched - MINIMUM(promised, untouched)) * page_kib * KIB;
    }
    return bytes;
}

static void check_dpdk_pages(struct host *host, uint64_t free_bytes)
{
    const struct host_needs *needs = host->needs;
    bool enough = free_bytes >= dpdk_bytes(needs);

    host_say(host, enough ? HOST_OK : HOST_MISSING,
             "huge pages: %" PRIu64 " MiB free, %" PRIu64 " MiB needed for the device",
             mebibytes(free_bytes), mebibytes(dpdk_bytes(needs)));
    if (!enough)
        host_say(host, HOST_FIX, "burstcache-setup apply --huge-pages %" PRIu64 "M",
                 mebibytes(dpdk_bytes(needs)));
}

static void check_transparent_pages(struct host *host)
{
    static const char path[] = "/sys/kernel/mm/transparent_hugepage/enabled";
    struct host_text modes;

    if (!host_read(host, &modes, "", "%s", path) || strstr(modes.text, "[never]") == NULL)
        return;
    host_say(host, HOST_ADVICE, "transparent huge pages are off, so lookups will miss the TLB");
    host_say(host, HOST_FIX, "echo madvise > %s", path);
}

/* The tightest memory.max of our control group and its ancestors. */
static uint64_t control_group_limit_bytes(const struct host *host)
{
    struct host_text group;
    uint64_t limit = UINT64_MAX;

    host_read(host, &group, "0::", "/proc/self/cgroup");
    for (;;) {
        uint64_t own =
            host_read_number(host, UINT64_MAX, "", "/sys/fs/cgroup%s/memory.max", group.text);
        limit = MINIMUM(limit, own);
        char *last_slash = strrchr(group.text, '/');
        if (last_slash == NULL)
            return limit;
        *last_slash = '\0';
    }
}

/* The cache takes its memory as it fills, so a shortage ends the server late, not at its start. */
static void check_cache_room(struct host *host, uint64_t spare_huge_bytes)
{
    uint64_t wanted = host->needs->memory_bytes;
    if (host->needs->preallocate && spare_huge_bytes >= wanted) {
        host_say(host, HOST_OK, "the cache fits in reserved huge pages");
        return;
    }

    uint64_t available =
        host_read_number(host, UINT64_MAX / KIB, "MemAvailable:", "/proc/meminfo") * KIB;
    uint64_t limit = control_group_limit_bytes(host);
    uint64_t room = MINIMUM(available, limit);
    host_say(host, room >= wanted ? HOST_OK : HOST_MISSING,
             "memory: %" PRIu64 " MiB %s, %" PRIu64 " MiB needed for the cache", room / MIB,
             limit < available ? "allowed by the control group" : "available", mebibytes(wanted));
    if (room < wanted)
        host_say(host, HOST_FIX, "-m %" PRIu64, room / MIB * 9 / 10);
    check_transparent_pages(host);
}

static void check_lock_limit(struct host *host, uint64_t locked_bytes)
{
    uint64_t limit = host_soft_limit(host, "Max locked memory");

    if (locked_bytes <= limit || host_has_capability(host, CAP_IPC_LOCK))
        return;
    host_say(host, HOST_MISSING, "locked memory: %" PRIu64 " MiB allowed, %" PRIu64 " MiB needed",
             limit / MIB, mebibytes(locked_bytes));
    host_say(host, HOST_FIX, "ulimit -l unlimited (in a unit: LimitMEMLOCK=infinity)");
}

void host_check_memory(struct host *host, const struct host_device *device)
{
    const struct host_needs *needs = host->needs;
    uint64_t free_bytes = free_huge_bytes(host);
    bool no_huge = needs->eal_arguments != NULL && strstr(needs->eal_arguments, "--no-huge");

    if (device->huge_pages && !no_huge)
        check_dpdk_pages(host, free_bytes);
    check_cache_room(host, free_bytes - MINIMUM(free_bytes, dpdk_bytes(needs)));
    check_lock_limit(host, (device->pins_memory || needs->lock_memory ? dpdk_bytes(needs) : 0) +
                               (needs->lock_memory ? needs->memory_bytes : 0));
}
