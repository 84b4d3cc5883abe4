// The four tc programs. Their names start with "snoopd_", by which a later
// snoopd knows them, and fit the kernel's 15 characters.

#include "egress.h"
#include "gap.h"
#include "ingress.h"
#include "macs.h"
#include "mvr.h"
#include "overlay.h"
#include "repeat.h"

char licence[] SEC("license") = "MIT";

SEC("tc") int snoopd_port_in(struct __sk_buff *skb)
{
	if (port_lookups(skb) & LOOKUP_TUNNEL) {
		if (skb->mark == MARK_DIVERTED) // an echo may be unicast
			return DROP;
		come_from_tunnel(skb);
		asm volatile("" : "+r"(skb));
	}
	if (is_passing_through(skb))
		return NEXT;
	if (skb->mark == MARK_DIVERTED)
		return DROP;
	send_copies(skb);
	return ingress(skb, false);
}

SEC("tc") int snoopd_port_out(struct __sk_buff *skb)
{
	if (skb->mark == MARK_KERNEL_ONLY)
		return DROP;
	if (is_passing_through(skb))
		return NEXT;
	if (skb->mark == MARK_RECALL)
		return recall(skb);
	if (skb->mark == MARK_TUNNEL)
		return enter_tunnel(skb);
	if (is_copy(skb) && !finish_copy(skb))
		return DROP;
	if (is_for_chip_alone(skb->mark) && !may_leave_by_chip(skb))
		return DROP;
	if (port_lookups(skb) & LOOKUP_REPEATS && is_repeat(skb))
		return DROP;
	// A new value to clang, or it would share loads with is_repeat and spill them.
	asm volatile("" : "+r"(skb));

	int verdict = egress(skb);

	asm volatile("" : "+r"(verdict)); // or each way out of egress would jump into what follows
	if (verdict != NEXT)
		return verdict;
	asm volatile("" : "+r"(skb));
	if (port_lookups(skb) & LOOKUP_MACS && is_shut_to_mac(skb))
		return DROP;
	if (port_lookups(skb) & LOOKUP_OVERLAY)
		leave_by_overlay(skb);
	return NEXT;
}

SEC("tc") int snoopd_br_out(struct __sk_buff *skb)
{
	if (skb->mark == MARK_TO_STACK)
		return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
	if (skb->mark == MARK_KERNEL_ONLY)
		return NEXT;
	send_copies(skb);
	return ingress(skb, true);
}

SEC("tc") int snoopd_br_in(struct __sk_buff *skb)
{
	u32 mark = skb->mark;

	if (mark == MARK_DIVERTED || is_for_chip_alone(mark))
		return DROP;
	if (mark == MARK_TO_STACK)
		skb->mark = 0;
	else if (load_half(skb, 0) != MAC_BROADCAST)
		return NEXT;

	struct frame f;

	if (!parse(skb, &f))
		return NEXT;
	if (mark != MARK_TO_STACK) {
		if (restore(skb, &f))
			bpf_skb_change_type(skb, PACKET_MULTICAST);
	} else if (f.kind == MEMBERSHIP) {
		// A report that came as multicast would suppress the box's own
		// (RFC 2236 section 3), and its membership would run out.
		bpf_skb_change_type(skb, PACKET_HOST);
	}
	return NEXT;
}
