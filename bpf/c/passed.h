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

INLINE u64 mix_frame(struct __sk_buff *skb, u64 hash, u32 at)
{
	hash ^= load_word(skb, at) << 32;
	return mix(hash, load_word(skb, at + 4));
}

#define MIX_WORDS(at) (quick ? mix(hash ^ peek_word(skb, at) << 32, peek_word(skb, at + 4)) : mix_frame(skb, hash, at))

// flow_tag hashes all that a verdict depends on. Call it before any lookup, so that a
// verdict is never older than its epoch. The quick way may give a tag that is not in the cache.
INLINE u64 flow_tag(struct __sk_buff *skb, bool quick)
{
	u64 place = (u64)skb->ifindex << 32 | skb->tc_index;

	if (skb->vlan_present)
		place |= (skb->vlan_tci & VLAN_MASK) << 16;

	u64 hash = mix(*(volatile u64 *)&lookups.epoch, place);

	if (skb->protocol == htons(ETH_IPV4) && skb->len >= ETH_LEN + IPV4_LEN)
		return MIX_WORDS(ETH_LEN + 12);
	if (skb->protocol != htons(ETH_IPV6) || skb->len < ETH_LEN + IPV6_LEN)
		return hash;
	hash = MIX_WORDS(ETH_LEN + 8);
	hash = MIX_WORDS(ETH_LEN + 16);
	hash = MIX_WORDS(ETH_LEN + 24);
	return MIX_WORDS(ETH_LEN + 32);
}

INLINE u64 *slot_of(u64 tag)
{
	return &passed[tag >> (64 - PASSED_BITS)];
}
