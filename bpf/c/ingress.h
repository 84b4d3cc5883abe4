// Frames on their way into the bridge, from a port or from the box's own stack.
#pragma once

#include "chip.h"
#include "flood.h"
#include "gap.h"
#include "tunnel.h"

enum { SECOND = 1000000000 };
// A verdict of ingress, whose caller disguises the frame last, since all else goes by the protocol.
enum { DISGUISE = NEXT - 1 };

// is_ordinary picks out a port's unicast, and its UDP to a group that no map can concern. It errs towards no.
INLINE bool is_ordinary(struct __sk_buff *skb)
{
	u64 protocol = skb->protocol, next;

	if (protocol == htons(ETH_IPV4))
		next = peek_byte(skb, ETH_LEN + 9);
	else if (protocol == htons(ETH_IPV6))
		next = peek_byte(skb, ETH_LEN + 6);
	else
		return false;
	if (next != PROTO_UDP && next != PROTO_TCP)
		return false;
	if (is_passing_through(skb) || !(peek_half(skb, 0) & MAC_GROUP_BIT))
		return true;
	if (skb->vlan_present || port_lookups(skb) & (LOOKUP_VLANS | LOOKUP_TRUE_MACS | LOOKUP_COPIES | LOOKUP_TUNNEL))
		return false;
	if (protocol == htons(ETH_IPV4)) {
		u64 group = peek_word(skb, ETH_LEN + 16);

		return peek_half(skb, 0) == MAC_IPV4 && peek_byte(skb, ETH_LEN) == 0x45 && group >> 28 == 0xe && !may_be_listed(group >> 16, IPV4);
	}

	u64 group = peek_half(skb, ETH_LEN + 24);

	return peek_half(skb, 0) == MAC_IPV6 && peek_byte(skb, ETH_LEN) >> 4 == 6 && skb->len >= ETH_LEN + IPV6_LEN && group >> 8 == 0xff &&
	       !may_be_listed(group, IPV6);
}

// withhold keeps a control frame from the bridge. A port's socket has it already.
INLINE int withhold(struct __sk_buff *skb, bool from_stack)
{
	if (!from_stack)
		return DROP;
	skb->mark = MARK_DIVERTED;
	return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
}

// within_rate allows bursts of one second's worth, as the daemon does for what it relays.
INLINE bool within_rate(struct port *port)
{
	u64 now = bpf_ktime_get_coarse_ns(), paid_until = port->paid_until;

	if (paid_until >= now + SECOND)
		return false;
	port->paid_until = (paid_until > now ? paid_until : now) + port->message_gap;
	return true;
}

INLINE int ingress_control(struct __sk_buff *skb, struct frame *f, struct port *port, bool from_stack)
{
	if (f->kind == GENERAL_QUERY || f->kind == HELLO) {
		if (find(&guards, &f->key.to, skb->ifindex) || !within_rate(port))
			return withhold(skb, from_stack);
		if (from_stack)
			divert(skb);
		return NEXT;
	}
	if (port->transparent || (!from_stack && is_left_to_bridge(skb, port)))
		return NEXT;
	if (from_stack && f->kind == MEMBERSHIP) {
		// Only the kernel can keep the MDB entries of the bridge device itself.
		if (divert(skb))
			skb->mark = port->chip ? MARK_ROLL_CALL : MARK_KERNEL_ONLY;
		return NEXT;
	}
	if (port->chip & (f->key.to.family == IPV4 ? CHIP_CROSSES_IPV4 : CHIP_CROSSES_IPV6)) {
		skb->mark = f->kind == MEMBERSHIP ? MARK_REPORT_IN_CHIP : MARK_IN_CHIP;
		return NEXT;
	}
	// IPv6's MRD is no MLD, so a chip that traps the one may have forwarded the other.
	if (port->chip && !from_stack && f->kind == MRD && f->key.to.family == IPV6 && !find(&guards, &f->key.to, skb->ifindex) &&
	    within_rate(port)) {
		skb->mark = MARK_IN_CHIP;
		return NEXT;
	}
	return withhold(skb, from_stack);
}

// Without filtering the bridge would snoop on all VLANs as if they were one.
INLINE bool is_unsnooped(const struct frame *f, const struct port *port)
{
	return f->kind == OPAQUE || (f->tag_vlan && !port->vlan_filtering);
}

// must_flood forgets after each question, or the verifier would try every mix of the answers.
INLINE bool must_flood(struct __sk_buff *skb, struct frame *f, const struct port *port)
{
	if (keep_from_chip(skb, f, port))
		return true;
	forget(f);
	if (port->true_macs)
		return false;
	if (is_unsnooped(f, port))
		return true;
	forget(f);
	// The bridge prunes by IP destination, even one that is no group.
	if (!is_to_group(f))
		return true;
	forget(f);
	// To the bridge an IPv6 Hello is data, which it would prune.
	if (f->kind != DATA && (f->kind != HELLO || f->key.to.family != IPV6))
		return false;
	forget(f);
	if (is_to_everyone(f))
		return false;
	forget(f);
	return wants_flooding(skb, f, port);
}

INLINE int ingress(struct __sk_buff *skb, bool from_stack)
{
	if (!(load_half(skb, 0) & MAC_GROUP_BIT))
		return NEXT;

	struct frame f;

	forget(&f);
	if (!parse(skb, &f) || is_for_vlan_device(skb, &f))
		return NEXT;
	forget(&f);

	struct port *port = find_port(skb);

	if (!port)
		return NEXT;
	if (port->vlan_filtering) {
		// The bridge takes a tag of the other protocol for payload, and floods.
		if (f.tag_protocol && f.tag_protocol != port->vlan_protocol)
			return NEXT;
		f.key.to.vlan = f.tag_vlan ?: from_stack ? port->pvid : arrival_vlan(skb, port);
	}
	forget(&f);
	if (!from_stack)
		note_data(&f, port);
	forget(&f);
	set_hint(skb, &f, from_stack);
	forget(&f);

	enum tenure now = !is_unsnooped(&f, port) && f.kind >= MEMBERSHIP ? tenure() : LAPSED;

	if (now == GAP && !from_stack) {
		f.missed = true;
	} else if (now == HELD) {
		int verdict = ingress_control(skb, &f, port, from_stack);

		if (verdict != NEXT || skb->mark == MARK_KERNEL_ONLY)
			return verdict;
	}

	forget(&f);
	if (must_flood(skb, &f, port))
		flood(skb, &f, port);
	forget(&f);
	if (from_stack)
		number_roll_call(skb);
	if (!from_stack && f.missed)
		note_missed(skb, &f);
	forget(&f);
	return NEXT - f.to_be_disguised;
}
