// Frames that are not IP, to a MAC address that has entries in the MDB. The
// bridge also sends those to its router ports, which with true MACs are all.
#pragma once

#include "flood.h"

// The MAC address is in two numbers, as load_word and load_half give them.
struct mac_key {
	u32 bits, ifindex;
	u32 head, tail;
	u32 vlan, zero;
};

TRIE(shut_macs, struct mac_key, u8);

INLINE bool is_shut_to_mac(struct __sk_buff *skb)
{
	u32 protocol = skb->protocol;

	if (protocol == htons(ETH_IPV4) || protocol == htons(ETH_IPV6) || !has_crossed_bridge(skb))
		return false;

	const struct port *port = find_port(skb);

	if (!port)
		return false;

	u32 vlan = !port->vlan_filtering ? 0 : skb->vlan_present ? skb->vlan_tci & VLAN_MASK : port->pvid;
	volatile u64 key[sizeof(struct mac_key) / 8]; // whole slots; see SLOT_HEAD

	key[2] = join_halves(vlan, 0);
	key[1] = join_halves(load_word(skb, 0), load_half(skb, 4));
	key[0] = join_halves(BITS_MAC, skb->ifindex);
	return bpf_map_lookup_elem(&shut_macs, (const void *)key) && rules_hold();
}
