/* What the rest of the stack calls in TCP. Private to lib/net; tcp/connection.h has the inside. */
#pragma once

#include "net/ip.h"

void tcp_input(struct net_stack *stack, struct packet *packet);

/* Takes the segment if it is just what its connection expects. False, with nothing done, if not. */
bool tcp_input_predicted(struct net_stack *stack, const struct usual_packet *packet);

/* Starts loading the connections that a burst is for, so that their cache misses overlap. */
void tcp_prefetch(const struct net_stack *stack, const struct net_frame *frames, unsigned count);

/* A router could not pass on the segment that starts at `sequence`. */
void tcp_input_too_big(struct net_stack *stack, const struct packet *packet, uint32_t sequence,
                       uint32_t mtu);

void tcp_timer_fire(struct net_stack *stack, struct timer *timer);

/* Lets writers that found no frame or no memory try again. */
void tcp_wake_starved(struct net_stack *stack);

/* Sends the segments that the user has filled, and the ACKs that none of them carried. */
void tcp_flush(struct net_stack *stack);
void tcp_destroy_all(struct net_stack *stack);
