// The four tc programs. Their names start with "snoopd_", by which a later
// snoopd knows them, and fit the kernel's 15 characters.

#include "brnf.h"
#include "egress.h"
#include "gap.h"
#include "ingress.h"
#include "macs.h"
#include "mail.h"
#include "mvr.h"
#include "overlay.h"
#include "repeat.h"

char licence[] SEC("license") = "MIT";

SEC("tc") int snoopd_port_in(struct __sk_buff *skb)
{
	if (is_ordinary(skb))
		return NEXT;
	asm volatile("" : "+r"(skb));
	if (port_lookups(skb) & LOOKUP_TUNNEL && skb->mark != MARK_DIVERTED) {
		come_from_tunnel(skb);
		asm volatile("" : "+r"(skb));
	}
	if (may_be_control(skb))
		post(skb);
	asm volatile("" : "+r"(skb));
	if (skb->mark == MARK_DIVERTED)
		return DROP;
	if (is_passing_through(skb))
		return NEXT;
	send_copies(skb);

	int verdict = ingress(skb, false);

	asm volatile("" : "+r"(verdict));
	if (verdict != DISGUISE)
		return verdict;
	if (!passes_br_netfilter(skb))
		return DROP;
	disguise(skb);
	return NEXT;
}

SEC("tc") int snoopd_port_out(struct __sk_buff *skb)
{
	if (skb->mark == MARK_KERNEL_ONLY)
		return DROP;
	if (is_passing_through(skb) || leaves_as_it_is(skb))
		return NEXT;
	asm volatile("" : "+r"(skb));
	unmask(skb);
	asm volatile("" : "+r"(skb));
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
	if (!has_own_mark(skb) && !(peek_half(skb, 0) & MAC_GROUP_BIT))
		return NEXT;
	asm volatile("" : "+r"(skb));
	if (skb->mark == MARK_TO_STACK)
		return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
	if (skb->mark == MARK_RECALL)
		return recall(skb);
	if (skb->mark == MARK_KERNEL_ONLY)
		return keep_from_bare_ports(skb, true) ? NEXT : DROP;
	send_copies(skb);

	int verdict = ingress(skb, true);

	asm volatile("" : "+r"(verdict));
	if (verdict == DISGUISE)
		disguise(skb);
	else if (verdict != NEXT)
		return verdict;
	asm volatile("" : "+r"(skb));
	return skb->mark != MARK_KERNEL_ONLY || keep_from_bare_ports(skb, false) ? NEXT : DROP;
}

SEC("tc") int snoopd_br_in(struct __sk_buff *skb)
{
	if (!has_own_mark(skb) && skb->pkt_type == PACKET_HOST)
		return NEXT;

	u32 mark = skb->mark;

	if (mark == MARK_POSTED)
		return PASS;
	if (mark == MARK_DIVERTED) {
		post(skb);
		return DROP;
	}
	if (is_for_chip_alone(mark))
		return DROP;
	unmask(skb);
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
