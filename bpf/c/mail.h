// How control frames reach the daemon. A packet socket on a port would cost every frame
// that crosses it. So a copy goes to the loopback device, under a type that only the daemon's
// sockets there take, and with a label at its end that pkg/ports reads.
#pragma once

#include "frame.h"
#include "lease.h"

enum { ETH_ARP = 0x0806, ARP_LEN = 28, ARP_REPLY = 2, NEIGHBOR_ADVERTISEMENT = 136, PROTO_TCP = 6 };
enum { LOOPBACK = 1, LABEL_LEN = 16, LABEL_OWN_TYPE = 8, LABEL_MAIL_TYPE = 14 };

INLINE bool may_be_ipv6_control(struct __sk_buff *skb)
{
	u8 next = load_byte(skb, ETH_LEN + 6);

	if (next == PROTO_UDP || next == PROTO_TCP)
		return false;

	u8 first = load_byte(skb, ETH_LEN + IPV6_LEN);

	if (next == PROTO_PIM)
		return first == PIM_V2_HELLO;
	// Unicast has other headers only for segment routing and the like.
	if (next != PROTO_ICMPV6)
		return (next == PROTO_HOP_BY_HOP || (is_option_header(next) && !is_passing_through(skb))) && first != PROTO_UDP && first != PROTO_TCP;
	switch (first) {
	case 130 ... 132:
	case 143:
	case 151 ... 153:
		return true;
	case NEIGHBOR_ADVERTISEMENT:
		return load_word(skb, ETH_LEN + 36) == 0xffffffff;
	}
	return false;
}

// may_be_control covers all that ingress hides, and the answers to unicast queries and probes.
INLINE bool may_be_control(struct __sk_buff *skb)
{
	if (skb->len < ETH_LEN + IPV4_LEN)
		return false;
	if (skb->protocol == htons(ETH_IPV4)) {
		u8 protocol = load_byte(skb, ETH_LEN + 9);

		return protocol == PROTO_IGMP || protocol == PROTO_PIM;
	}
	if (skb->protocol == htons(ETH_IPV6))
		return skb->len > ETH_LEN + IPV6_LEN && may_be_ipv6_control(skb);
	return skb->protocol == htons(ETH_ARP) && skb->len >= ETH_LEN + ARP_LEN && load_half(skb, ETH_LEN + 6) == ARP_REPLY &&
	       !load_word(skb, ETH_LEN + 24);
}

// send_labelled leaves the frame as it was.
INLINE bool send_labelled(struct __sk_buff *skb, const struct port *port)
{
	u64 tag = skb->vlan_present * ((u64)htons(skb->vlan_proto) << 16 | skb->vlan_tci), len = skb->len;
	volatile u64 label[] = {
		htonll((u64)skb->ifindex << 32 | (u64)port->unposted << 16 | (u16)(port->mailbox - 1)),
		htonll(load_half(skb, ETH_LEN - 2) << 48 | tag << 16 | ETH_EXPERIMENTAL),
	};
	const u8 *bytes = (const u8 *)label;

	if (bpf_skb_change_tail(skb, len + LABEL_LEN, 0))
		return false;

	u64 mark = skb->mark;

	skb->mark = MARK_POSTED;
	bpf_skb_store_bytes(skb, len, bytes, LABEL_LEN, 0);
	bpf_skb_store_bytes(skb, ETH_LEN - 2, bytes + LABEL_MAIL_TYPE, 2, 0);

	// Nothing but the loopback device is so sure to lead nowhere. In a fresh namespace it is down.
	long err = bpf_clone_redirect(skb, LOOPBACK, BPF_F_INGRESS) && bpf_clone_redirect(skb, port->bridge, BPF_F_INGRESS);

	asm volatile("" : "+r"(err));
	skb->mark = mark;
	bpf_skb_store_bytes(skb, ETH_LEN - 2, bytes + LABEL_OWN_TYPE, 2, 0);
	bpf_skb_change_tail(skb, len, 0);
	return !err;
}

// A frame that cannot be posted is lost to the daemon, as in a full socket. The later labels say so.
INLINE void post(struct __sk_buff *skb)
{
	struct port *port = find_port(skb);

	// A daemon that hangs may yet read its mail. A change of length would undo a frame's segmentation.
	if (port && port->mailbox && (tenure() == HELD || has_owner()) && (skb->gso_size || !send_labelled(skb, port)))
		port->unposted = port->unposted % 255 + 1;
}
