// Multicast VLAN registration. The bridge keeps a frame in its VLAN, so copies for the listeners
// of other VLANs go past it: from the port by which a stream enters, straight to theirs.
#pragma once

#include "gap.h"

enum { MARK_COPY = 0x5d000020, MARK_COPY_FROM_ISOLATED = 0x5d000021 };
// A copy's tag until its port's program gives it the right one. Should that be missing, no station accepts it.
enum { RESERVED_VLAN = 0xfff };
// In the scratch space of a frame that has been copied, as two snoopds' programs can overlap. The bridge clears it.
enum { COPIED = 0x5d0c091e };

enum copy_constant { MAX_COPIES = 128, COPY_TAGGED = 0x1000 };

struct copies {
	u32 port[MAX_COPIES]; // up to the first zero
	u16 vlan[MAX_COPIES]; // with COPY_TAGGED
};

const enum copy_constant described_copy_constant = MAX_COPIES; // for bpf2go

// By bridge: who gets a group, and who gets each source that some listener names.
MAP(copies, MAP_LPM_TRIE, struct source_key, struct copies, 4096, BPF_F_NO_PREALLOC);

// is_stream is for a packet under its group's MAC that cannot be IGMP, MLD, PIM or Neighbor Discovery.
INLINE bool is_stream(struct __sk_buff *skb)
{
	if (is_ipv4(skb)) {
		if (skb->len < ETH_LEN + IPV4_LEN || load_half(skb, 0) != MAC_IPV4 ||
		    load_word(skb, 2) != (0x5e000000 | (load_word(skb, ETH_LEN + 16) & 0x7fffff)))
			return false;

		u32 protocol = load_byte(skb, ETH_LEN + 9);

		return protocol != PROTO_IGMP && protocol != PROTO_PIM;
	}
	if (skb->protocol != htons(ETH_IPV6) || skb->len < ETH_LEN + IPV6_LEN || load_half(skb, 0) != MAC_IPV6 ||
	    load_word(skb, 2) != load_word(skb, ETH_LEN + 36))
		return false;

	u32 next = load_byte(skb, ETH_LEN + 6);

	return next != PROTO_ICMPV6 && next != PROTO_PIM && next != PROTO_AUTH && !is_option_header(next);
}

INLINE bool is_in_source_vlan(struct __sk_buff *skb, const struct port *port)
{
	u16 vlan = 0;

	if (skb->vlan_present) {
		if (htons(skb->vlan_proto) != port->vlan_protocol)
			return false;
		vlan = skb->vlan_tci & VLAN_MASK;
	}
	return port->source_vlan && (vlan ?: port->pvid) == port->source_vlan;
}

INLINE const struct copies *find_copies(struct __sk_buff *skb, u32 bridge)
{
	struct source_key key __attribute__((aligned(8))) = {};

	asm volatile("" : : "r"(&key) : "memory"); // or clang would merge the stores; see SLOT_HEAD
	if (is_ipv4(skb)) {
		if (bpf_skb_load_bytes(skb, ETH_LEN + 12, key.source, 4) || bpf_skb_load_bytes(skb, ETH_LEN + 16, key.to.group, 4))
			return 0;
	} else {
		key.to.family = IPV6;
		if (bpf_skb_load_bytes(skb, ETH_LEN + 8, key.source, 16) || bpf_skb_load_bytes(skb, ETH_LEN + 24, key.to.group, 16))
			return 0;
	}
	aim(&key.to, BITS_SOURCE, bridge);
	return bpf_map_lookup_elem(&copies, &key);
}

// send_copies takes a frame on its way into the bridge, and leaves it as it was.
INLINE void send_copies(struct __sk_buff *skb)
{
	if (!(port_lookups(skb) & LOOKUP_COPIES) || !is_stream(skb) || skb->cb[0] == COPIED)
		return;

	const struct port *port = find_port(skb);

	if (!port || !is_in_source_vlan(skb, port) || (port->copies_need_rules && !rules_hold()))
		return;

	const struct copies *to = find_copies(skb, port->bridge);

	if (!to)
		return;

	u64 mark = skb->mark, hint = skb->tc_index, tagged = skb->vlan_present, tci = skb->vlan_tci * tagged;

	bpf_skb_vlan_pop(skb);
	bpf_skb_vlan_push(skb, htons(port->vlan_protocol), tci | RESERVED_VLAN);
	skb->mark = MARK_COPY + port->isolated;
	// Without CAP_PERFMON the verifier would follow a loop past its end.
#pragma unroll
	for (u32 i = 0; i < MAX_COPIES; i++) {
		u32 ifindex = to->port[i];

		if (!ifindex)
			break;
		skb->tc_index = to->vlan[i];
		bpf_clone_redirect(skb, ifindex, 0);
	}
	bpf_skb_vlan_pop(skb);
	if (tagged)
		bpf_skb_vlan_push(skb, htons(port->vlan_protocol), tci);
	skb->mark = mark;
	skb->tc_index = hint;
	skb->cb[0] = COPIED;
}

INLINE bool is_copy(struct __sk_buff *skb)
{
	return (skb->mark | 1) == MARK_COPY_FROM_ISOLATED;
}

// finish_copy makes a copy look as if the bridge had sent it in the listener's VLAN. It reports whether it may leave.
INLINE bool finish_copy(struct __sk_buff *skb)
{
	const struct port *port = find_port(skb);

	if (!port || (port->isolated && skb->mark == MARK_COPY_FROM_ISOLATED))
		return false;
	// The kernel's own helper for this is only for GPL programs.
	if (port->mtu && skb->len > port->mtu + ETH_LEN && !skb->gso_size)
		return false;

	u32 vlan = skb->tc_index, priority = skb->vlan_tci & ~VLAN_MASK;

	skb->mark = 0;
	skb->tc_index = HINT_MULTICAST | (vlan & VLAN_MASK);
	if (bpf_skb_vlan_pop(skb))
		return false;
	return !(vlan & COPY_TAGGED) || !bpf_skb_vlan_push(skb, htons(port->vlan_protocol), priority | (vlan & VLAN_MASK));
}
