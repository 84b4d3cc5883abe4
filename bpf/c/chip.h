// Switch chips. The bridge hands a chip every entry of the chip's ports and of
// the box, so it must learn from none of their reports, lease or no lease.
// Those cross under the broadcast MAC.
//
// Only the bridge knows whether a chip has forwarded a frame. So until a chip is
// known to trap them, its control frames cross to its other ports, and no further.
#pragma once

#include "flood.h"

// The number of the latest roll call, and the last that a port has seen, with that port.
u32 roll_calls;
u64 last_roll_call;

INLINE bool is_for_chip_alone(u32 mark)
{
	return mark >= MARK_IN_CHIP && mark <= MARK_ROLL_CALL;
}

// keep_from_chip takes a frame of a chip's port or of the box, on its way into the bridge.
INLINE bool keep_from_chip(struct __sk_buff *skb, const struct frame *f, const struct port *port)
{
	return port->chip && (f->kind == MEMBERSHIP || skb->mark == MARK_IN_CHIP);
}

INLINE bool is_watched_data(const struct frame *f, const struct port *port)
{
	return port->chip & CHIP_WATCHED && f->kind == DATA && has_group_mac(f);
}

// A chip that leaves the flooding to the bridge, as qca8k does, seems to trap reports. But its data
// crosses the bridge too, so a port in one of its rows would get two copies.
INLINE void note_data(const struct frame *f, struct port *port)
{
	if (is_watched_data(f, port))
		port->data_came = true;
}

INLINE void note_data_leaving(struct __sk_buff *skb, const struct frame *f, const struct port *port)
{
	if (!is_watched_data(f, port))
		return;

	struct port *from = find_device(skb->ingress_ifindex);

	if (from && from->chip & CHIP_WATCHED)
		from->data_crossed = true;
}

// The box's reports serve as roll calls. The bridge gives some chips one copy of a frame
// for all their ports, and a program that dropped it would cut them all off.
INLINE void number_roll_call(struct __sk_buff *skb)
{
	if (skb->mark == MARK_ROLL_CALL)
		skb->tc_index = (u16)++roll_calls;
}

INLINE bool answer_roll_call(struct __sk_buff *skb)
{
	u64 last = last_roll_call, number = skb->tc_index;

	last_roll_call = number << 32 | skb->ifindex;
	return last >> 32 == number && (u32)last != skb->ifindex;
}

// may_leave_by_chip notes what a frame for the chip alone proves by coming to a port.
INLINE bool may_leave_by_chip(struct __sk_buff *skb)
{
	struct port *port = find_port(skb);
	u32 mark = skb->mark;

	skb->mark = 0;
	if (!port || !port->chip)
		return false;
	if (port->chip & CHIP_WATCHED) {
		if (mark == MARK_REPORT_IN_CHIP)
			port->chip |= skb->protocol == htons(ETH_IPV4) ? CHIP_TRAPS_IPV4 : CHIP_TRAPS_IPV6;
		else if (mark == MARK_ROLL_CALL && answer_roll_call(skb))
			port->chip |= CHIP_COPIES;
	}
	return mark != MARK_ROLL_CALL && port->closure <= CLOSED_TO_FLOODS;
}
