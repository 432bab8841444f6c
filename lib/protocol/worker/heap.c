/*
 * The heap that connections hold, against read_buf_mem_limit. A worker adds its changes to the
 * shared sum in batches, so that small buffers cost no shared write and asking costs one read.
 */
#include "protocol/worker/worker.h"

#define BATCH_BYTES ((int64_t)(64 * KIB))

static int64_t unshared_bytes(const struct service_worker *worker)
{
    return (int64_t)(counter_read(&worker->counters.read_buf_bytes) - worker->shared_heap_bytes);
}

void service_worker_account_heap(struct service_worker *worker, size_t old_bytes, size_t new_bytes)
{
    counter_add(&worker->counters.read_buf_bytes, new_bytes - old_bytes);

    int64_t change = unshared_bytes(worker);
    if (change >= BATCH_BYTES || change <= -BATCH_BYTES) {
        atomic_fetch_add_explicit(&worker->service->heap_bytes, (uint64_t)change,
                                  memory_order_relaxed);
        worker->shared_heap_bytes += (uint64_t)change;
    }
}

uint64_t worker_all_heap_bytes(const struct service_worker *worker)
{
    return relaxed_load(&worker->service->heap_bytes) + (uint64_t)unshared_bytes(worker);
}

bool service_worker_heap_is_scarce(const struct service_worker *worker)
{
    return worker_all_heap_bytes(worker) > worker->service->config.transfer_bytes_max / 2;
}
