/*
 * Joins the stack to the protocols: events in, and replies written straight into outgoing frames.
 *
 * Concurrency. Everything here runs on the worker's thread, between net_receive and net_flush.
 */
#pragma once

#include "base/list.h"
#include "net/stack.h"
#include "protocol/burst.h"
#include "protocol/session.h"
#include "transport/nic/shared.h"

struct dispatcher {
    const struct nic *nic;
    struct net_stack *stack;
    struct service_worker *service;
    struct session_group *sessions;
    enum service_protocol protocol; /* -B */
    struct list connections;
    struct burst burst;
};

void serve_events(struct dispatcher *dispatcher, const struct net_event *events, unsigned count);

/* Runs each session that has work to do without new input. */
void serve_waiting(struct dispatcher *dispatcher);

/* For shutting down. */
void serve_close_all(struct dispatcher *dispatcher);
