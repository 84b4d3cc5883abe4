// Without a daemon, the bridge adds an entry for each listener that reports on a
// multicast-to-unicast port, beside the daemon's entry for the whole port. Its
// copies then follow right behind a multicast frame that everyone has had.
#pragma once

#include "lease.h"
#include "passed.h"

enum { TOLD_APART_BY = 16 }; // bytes after the IP header: UDP's checksum, RTP's sequence number

// payload_offset is zero unless the packet is to a group, whatever its MAC.
INLINE u32 payload_offset(struct __sk_buff *skb)
{
	if (skb->protocol == htons(ETH_IPV4) && skb->len >= ETH_LEN + IPV4_LEN)
		return load_byte(skb, ETH_LEN + 16) >> 4 == 0xe ? ETH_LEN + IPV4_LEN : 0;
	if (skb->protocol == htons(ETH_IPV6) && skb->len >= ETH_LEN + IPV6_LEN)
		return load_byte(skb, ETH_LEN + 24) == 0xff ? ETH_LEN + IPV6_LEN : 0;
	return 0;
}

// is_repeat notes a multicast frame, which without rules leaves as it is, and knows its copies.
// It borrows the cache of flows, which has little to do then.
INLINE bool is_repeat(struct __sk_buff *skb)
{
	u32 at = payload_offset(skb);

	if (!at || rules_hold())
		return false;

	// With the time in it, a tag cannot outlive the daemon's entry.
	u64 tag = mix(flow_tag(skb, false), bpf_ktime_get_coarse_ns());

#pragma unroll
	for (u32 i = 0; i < TOLD_APART_BY; i += 8) {
		if (at + i + 8 <= skb->len)
			tag = mix_frame(skb, tag, at + i);
	}
	if (!(load_half(skb, 0) & MAC_GROUP_BIT))
		return *slot_of(tag) == tag;
	*slot_of(tag) = tag;
	return false;
}
