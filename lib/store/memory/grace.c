#include "store/memory/grace.h"

#include <urcu/urcu-qsbr.h>

#include "base/sanitizer.h"

/* ThreadSanitizer cannot see inside liburcu, so it is told what a grace period orders. */
#ifdef THREAD_SANITIZER
#include <sanitizer/tsan_interface.h>
static char reads_token;
#define ANNOUNCE_READS_DONE() __tsan_release(&reads_token)
#define OBSERVE_READS_DONE() __tsan_acquire(&reads_token)
#else
#define ANNOUNCE_READS_DONE() ((void)0)
#define OBSERVE_READS_DONE() ((void)0)
#endif

/* liburcu knows threads, not workers. */
static _Thread_local unsigned registrations;
static _Thread_local unsigned entries;

void grace_register(void)
{
    if (registrations++ == 0) {
        urcu_qsbr_register_thread();
        urcu_qsbr_thread_offline();
    }
}

void grace_unregister(void)
{
    if (--registrations == 0)
        urcu_qsbr_unregister_thread();
}

void grace_enter(void)
{
    if (entries++ == 0)
        urcu_qsbr_thread_online();
}

void grace_leave(void)
{
    if (--entries == 0) {
        ANNOUNCE_READS_DONE();
        urcu_qsbr_thread_offline();
    }
}

void grace_quiesce(void)
{
    ANNOUNCE_READS_DONE();
    urcu_qsbr_quiescent_state();
}

uint64_t grace_ticket(struct grace *grace)
{
    /* A write, so that whoever starts the next period has seen all that the caller has. */
    return atomic_fetch_add(&grace->started, 0) + 1;
}

void grace_wait(struct grace *grace)
{
    uint64_t number = atomic_fetch_add(&grace->started, 1) + 1;

    ANNOUNCE_READS_DONE();
    urcu_qsbr_synchronize_rcu();
    OBSERVE_READS_DONE();

    uint64_t completed = atomic_load(&grace->completed);

    while (completed < number &&
           !atomic_compare_exchange_weak(&grace->completed, &completed, number))
        continue;
}
