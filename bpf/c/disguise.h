// The bridge and VXLAN devices take a frame for IP by skb->protocol. Under another protocol
// they flood it, and it leaves with its bytes unchanged, so nothing has to be undone on a veth or tap.
#pragma once

#include "frame.h"

// Transparent Ethernet bridging, under which the kernel looks into the frame when it segments or sums it.
enum { ETH_DISGUISE = 0x6558 };

// set_protocol has to go by way of a tag: only the removal of one from the frame sets
// skb->protocol, to the type that follows it. The protocol must not be a VLAN's, before or after.
INLINE void set_protocol(struct __sk_buff *skb, u16 protocol)
{
	u64 tag = skb->vlan_present * ((u64)skb->vlan_proto << 16 | skb->vlan_tci);
	// The tag's two bytes swap places with the type, which keeps a checksum of the whole frame right.
	volatile u64 swapped = htonll(load_half(skb, ETH_LEN - 2) << 48 | (u64)protocol << 32);

	bpf_skb_vlan_pop(skb);
	bpf_skb_vlan_push(skb, htons(ETH_8021Q), protocol);
	// The second tag moves the first into the frame, and the first pop moves it out again.
	if (!bpf_skb_vlan_push(skb, htons(ETH_8021Q), 0)) {
		bpf_skb_store_bytes(skb, ETH_LEN, (const void *)&swapped, 4, 0);
		bpf_skb_vlan_pop(skb);
	}
	bpf_skb_vlan_pop(skb);
	bpf_skb_store_bytes(skb, ETH_LEN - 2, (const void *)&swapped, 2, 0);
	if (tag)
		bpf_skb_vlan_push(skb, tag >> 16, tag);
}

INLINE void disguise(struct __sk_buff *skb)
{
	u64 protocol = skb->protocol;

	// A program on the box may have put its tag into the frame.
	if (protocol == htons(ETH_8021Q) || protocol == htons(ETH_8021AD)) {
		u16 tci = load_half(skb, ETH_LEN);

		if (bpf_skb_vlan_pop(skb) || bpf_skb_vlan_push(skb, protocol, tci))
			return;
	}
	set_protocol(skb, ETH_DISGUISE);
}

// unmask is for the box's own stack, and for the drivers and filters that go by the protocol.
INLINE void unmask(struct __sk_buff *skb)
{
	if (skb->protocol != htons(ETH_DISGUISE))
		return;

	u16 type = load_half(skb, ETH_LEN - 2);

	if (type == ETH_IPV4 || type == ETH_IPV6)
		set_protocol(skb, type);
}

// keep_from_bare_ports takes a frame that is for the bridge's snooping alone. A port without an egress program
// would not heed its mark, but the bridge sends none a frame that is too long. A new port is bare on any
// bridge, and must not get the daemon's query, though the box's own report would do it no harm.
INLINE bool keep_from_bare_ports(struct __sk_buff *skb, bool from_daemon)
{
	const struct port *bridge = find_port(skb);

	if (!bridge || !bridge->bare_mtu || !(from_daemon || bridge->disguises))
		return true;

	// The bridge allows for one tag, and may take another off.
	u32 too_long = bridge->bare_mtu + ETH_LEN + 2 * TAG_LEN + 1;

	return skb->len >= too_long || !bpf_skb_change_tail(skb, too_long, 0);
}
