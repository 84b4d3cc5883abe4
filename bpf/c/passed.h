// A cache of the flows that the rules let out of a port unchanged. It spares
// their packets the parser and the tries.
#pragma once

#include "frame.h"

enum { PASSED_BITS = 12 };

// Each slot holds one flow's tag, so it needs no lock. A collision forwards more, never less.
u64 passed[1 << PASSED_BITS];

INLINE u64 mix(u64 hash, u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15;
	return hash ^ hash >> 32;
}

// flow_tag hashes all that a verdict depends on. Call it before any lookup,
// so that a verdict is never older than its epoch.
INLINE u64 flow_tag(struct __sk_buff *skb)
{
	u64 place = (u64)skb->ifindex << 32 | skb->tc_index;
	u64 addresses[4];

	if (skb->vlan_present)
		place |= (skb->vlan_tci & VLAN_MASK) << 16;

	u64 hash = mix(*(volatile u64 *)&lookups.epoch, place);

	// A read past the end gives zeros, which are no group.
	if (skb->protocol == htons(ETH_IPV4)) {
		bpf_skb_load_bytes(skb, ETH_LEN + 12, addresses, 8);
		return mix(hash, addresses[0]);
	}
	if (skb->protocol != htons(ETH_IPV6))
		return hash;
	bpf_skb_load_bytes(skb, ETH_LEN + 8, addresses, 32);
	return mix(mix(mix(mix(hash, addresses[0]), addresses[1]), addresses[2]), addresses[3]);
}

INLINE u64 *slot_of(u64 tag)
{
	return &passed[tag >> (64 - PASSED_BITS)];
}
