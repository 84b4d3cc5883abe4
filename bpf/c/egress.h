// Frames on their way out of a port.
#pragma once

#include "chip.h"
#include "flood.h"
#include "passed.h"

INLINE void count(struct __sk_buff *skb, struct frame *f)
{
	struct tally *tally = find(&traffic, &f->key.to, skb->ifindex);

	if (!tally) {
		struct tally zero = {};

		bpf_map_update_elem(&traffic, &f->key.to, &zero, BPF_NOEXIST);
		tally = bpf_map_lookup_elem(&traffic, &f->key.to);
		if (!tally)
			return;
	}
	tally->packets++;
	tally->bytes += skb->len;
	tally->last_seen = bpf_ktime_get_coarse_ns();
}

// send_unicast sends a copy to each listener but the sender. The frame itself
// serves as the last copy. The others pass this hook again, as unicast.
INLINE int send_unicast(struct __sk_buff *skb, const struct frame *f, const struct listeners *to)
{
	bool addressed = false;

	skb->tc_index = HINT_UNICAST_COPY;
#pragma unroll
	for (u32 i = 0; i < MAX_UNICAST; i++) {
		const struct mac *mac = (const struct mac *)to->macs[i];

		if (i >= to->count)
			break;
		if (same_mac(mac, &f->eth.source))
			continue;
		if (addressed)
			bpf_clone_redirect(skb, skb->ifindex, 0);
		bpf_skb_store_bytes(skb, 0, mac, sizeof(*mac), 0);
		addressed = true;
	}
	return addressed ? NEXT : DROP;
}

INLINE int narrow(struct __sk_buff *skb, struct frame *f, u64 tag)
{
	aim(&f->key.to, BITS_SOURCE, skb->ifindex);

	const u8 *pass = bpf_map_lookup_elem(&rules, &f->key);

	if (!pass || (*pass && !find(&unicast, &f->key.to, skb->ifindex))) {
		if (skb->protocol == f->eth.type) // or the tag lacks the addresses
			*slot_of(tag) = tag;
		return NEXT;
	}

	const struct port *port = find_port(skb);

	if (!port)
		return NEXT;
	if (is_to_everyone(f) || wants_flooding(skb, f, port))
		return !*pass && port->closure == CLOSED_TO_FLOODS && !has_hint(skb, HINT_FROM_BOX) ? DROP : NEXT;
	aim(&f->key.to, BITS_SOURCE, skb->ifindex);
	if (!rules_hold() || bpf_map_lookup_elem(&joined, &f->key))
		return NEXT;
	if (!*pass)
		return DROP;
	// Another MAC has a meaning of its own, such as "no further than this link", which a copy would lose.
	if (!has_group_mac(f))
		return NEXT;

	// Were the first result kept, the verifier would find it null on a speculative path.
	const struct listeners *to = find(&unicast, &f->key.to, skb->ifindex);

	return to ? send_unicast(skb, f, to) : NEXT;
}

// is_shut_out applies a port's flags to what the bridge sends it as to a router.
INLINE bool is_shut_out(struct __sk_buff *skb, const struct frame *f, const struct port *port)
{
	if (port->closure == CLOSED_TO_NONE || has_broadcast_mac(f))
		return false;
	if (port->closure == CLOSED_TO_ALL)
		return true;
	if (has_hint(skb, HINT_FROM_BOX))
		return false;
	return port->closure == CLOSED_TO_PORTS || !is_to_group(f) || (f->tag_vlan && !port->vlan_filtering);
}

INLINE int inspect(struct __sk_buff *skb, u64 tag)
{
	if (!(load_half(skb, 0) & MAC_GROUP_BIT) || !has_crossed_bridge(skb))
		return NEXT;

	u8 flags = port_lookups(skb);
	struct frame f;

	if (!parse(skb, &f) || is_for_vlan_device(skb, &f))
		return NEXT;
	restore(skb, &f);

	// The bridge keeps its own tag out of line. One in the frame is payload to it.
	if (f.ip != ETH_LEN || !(flags & ~(LOOKUP_VLANS | LOOKUP_REPEATS | LOOKUP_OVERLAY | LOOKUP_TUNNEL)))
		return NEXT;

	bool snooped = !f.tag_vlan;
	int verdict = NEXT;

	if (flags & (LOOKUP_VLANS | LOOKUP_COUNT | LOOKUP_TRUE_MACS)) {
		const struct port *port = find_port(skb);

		if (!port)
			return NEXT;
		note_data_leaving(skb, &f, port);
		forget(&f);
		if (is_shut_out(skb, &f, port))
			return DROP;
		if (port->vlan_filtering) {
			// On a tunnel port the PVID is no likelier than another VLAN, and VLAN 0 has no rules.
			f.key.to.vlan = f.tag_vlan ?: hinted_vlan(skb) ?: port->tunnel ? 0 : port->pvid;
			snooped = true;
		}
	}
	if (f.kind != DATA || !is_to_group(&f))
		return NEXT;
	if (snooped && !has_broadcast_mac(&f))
		verdict = narrow(skb, &f, tag);
	if (verdict == NEXT && flags & LOOKUP_COUNT)
		count(skb, &f);
	return verdict;
}

INLINE bool may_have_rules(struct __sk_buff *skb, u8 flags)
{
	u8 other_family = skb->protocol == htons(ETH_IPV6) ? LOOKUP_RULES_IPV4 : LOOKUP_RULES_IPV6;

	return flags & ~(other_family | LOOKUP_VLANS | LOOKUP_REPEATS | LOOKUP_OVERLAY | LOOKUP_TUNNEL);
}

// leaves_as_it_is spares a stream all that follows, and errs towards no.
INLINE bool leaves_as_it_is(struct __sk_buff *skb)
{
	u8 flags = port_lookups(skb);

	if (skb->tc_index == HINT_UNICAST_COPY && !(peek_half(skb, 0) & MAC_GROUP_BIT))
		return true;
	if (has_own_mark(skb) || flags & (LOOKUP_COUNT | LOOKUP_REPEATS | LOOKUP_OVERLAY) || peek_half(skb, 0) >= MAC_BROADCAST)
		return false;
	if (skb->protocol != htons(ETH_IPV4) && skb->protocol != htons(ETH_IPV6))
		return false;
	if (!may_have_rules(skb, flags))
		return true;

	u64 tag = flow_tag(skb, true);

	return *slot_of(tag) == tag;
}

INLINE int egress(struct __sk_buff *skb)
{
	bool broadcast = load_half(skb, 0) == MAC_BROADCAST;
	u8 flags = port_lookups(skb);

	if (!may_have_rules(skb, flags) && !broadcast)
		return NEXT;

	u64 tag = flow_tag(skb, false);

	if (*slot_of(tag) == tag && !broadcast && !(flags & LOOKUP_COUNT))
		return NEXT;

	// New values to clang, so that only the long way spills them to the stack.
	asm volatile("" : "+r"(skb), "+r"(tag));
	return inspect(skb, tag);
}
