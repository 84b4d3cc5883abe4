// br_netfilter drops a damaged packet and cuts the padding off a sound one, even without
// rules. It does not know a disguised packet for IP, so that is done here in its place.
#pragma once

#include "frame.h"

INLINE bool has_right_checksum(struct __sk_buff *skb, u64 words)
{
	u64 sum = 0;

	words += nought; // or the verifier of Linux 6.1 goes through the sum for each range that it knows
#pragma unroll
	for (u32 i = 0; i < 15; i++) {
		// Past the header it reads the start again, for nothing, which spares the verifier a branch.
		u64 within = (i - words) >> 63;

		asm("" : "+r"(within));
		sum += within * load_word(skb, ETH_LEN + 4 * i * within);
	}
	sum = (sum & 0xffff) + (sum >> 16 & 0xffff) + (sum >> 32);
	return (sum & 0xffff) + (sum >> 16) == 0xffff;
}

// sound_length is that of the frame without its padding, or zero if the packet is damaged.
INLINE u64 sound_length(struct __sk_buff *skb)
{
	if (skb->len < ETH_LEN + IPV4_LEN)
		return 0;
	if (skb->protocol == htons(ETH_IPV6))
		return load_byte(skb, ETH_LEN) >> 4 == 6 ? ETH_LEN + IPV6_LEN + load_half(skb, ETH_LEN + 4) : 0;

	u64 words = load_byte(skb, ETH_LEN) - 0x40, len = load_half(skb, ETH_LEN + 2);

	return words >= 5 && words <= 15 && len >= 4 * words && ETH_LEN + len <= skb->len && has_right_checksum(skb, words) ? ETH_LEN + len : 0;
}

INLINE bool passes_br_netfilter(struct __sk_buff *skb)
{
	const struct port *port = find_port(skb);

	// What is yet to be segmented has been checked, or comes from a stack.
	if (!port || skb->vlan_present || skb->gso_size || !(skb->protocol == htons(ETH_IPV6) ? port->checked[IPV6] : port->checked[IPV4]))
		return true;

	u64 len = sound_length(skb);

	asm volatile("" : "+r"(len), "+r"(skb));
	if (len && len < skb->len)
		bpf_skb_change_tail(skb, len, 0);
	return len && len <= skb->len;
}
