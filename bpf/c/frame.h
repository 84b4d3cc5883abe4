// The classifier. What it takes for a control message, the socket filter of
// pkg/ports must accept and pkg/wire must recognise, or a hidden frame is lost.
#pragma once

#include "maps.h"

enum { ETH_IPV4 = 0x0800, ETH_IPV6 = 0x86dd, ETH_8021Q = 0x8100, ETH_8021AD = 0x88a8, ETH_EXPERIMENTAL = 0x88b5 };
enum { ETH_LEN = 14, TAG_LEN = 4, IPV4_LEN = 20, IPV6_LEN = 40, VLAN_MASK = 0xfff };
enum { MAX_EXTENSION_HEADERS = 4, PIM_V2_HELLO = 0x20, MIN_MESSAGE_LEN = 4, IGMP_QUERY_LEN = 8, MLD_QUERY_LEN = 24 };

enum {
	PROTO_HOP_BY_HOP = 0,
	PROTO_IGMP = 2,
	PROTO_UDP = 17,
	PROTO_ROUTING = 43,
	PROTO_FRAGMENT = 44,
	PROTO_AUTH = 51,
	PROTO_ICMPV6 = 58,
	PROTO_DESTINATION = 60,
	PROTO_PIM = 103,
};

// The first two bytes of a destination MAC.
enum { MAC_GROUP_BIT = 0x0100, MAC_IPV4 = 0x0100, MAC_IPV6 = 0x3333, MAC_BROADCAST = 0xffff };

enum kind {
	DATA,
	// What snoopd does not interpret but the bridge might: other IGMP types, control
	// messages in fragments or behind too many headers, and headers that are not IP's.
	OPAQUE,
	TRUNCATED,
	MEMBERSHIP, // a report or a leave
	SPECIFIC_QUERY,
	MRD,
	GENERAL_QUERY,
	HELLO, // a PIM Hello or a DVMRP probe
};

struct mac {
	u16 half[3];
};

struct frame {
	struct source_key key; // with the IP destination as its group
	struct {
		struct mac destination, source;
		u16 type;
	} eth;
	u16 tag_protocol; // zero without a tag
	SLOT_HEAD;
	u16 tag_vlan;
	u8 kind;
	u8 ip;       // the offset of the IP header
	bool missed; // it is for a daemon that has ended
	bool to_be_disguised;
} __attribute__((aligned(8)));

// The verifier goes through a program once for each set of values that it knows, and on Linux 6.1 for each
// that is in a register. So a frame's zeros are ones that it does not know, and clang is often made to forget the fields.
volatile u64 nought;

INLINE void forget(struct frame *f)
{
	asm volatile("" : : "r"(f) : "memory");
}

INLINE void clear_frame(struct frame *f)
{
	u64 zero = nought, *slots = (u64 *)f;

#pragma unroll
	for (u32 i = 0; i < sizeof(*f) / sizeof(zero); i++)
		slots[i] = zero;
}

INLINE bool same_mac(const struct mac *a, const struct mac *b)
{
	return !((a->half[0] ^ b->half[0]) | (a->half[1] ^ b->half[1]) | (a->half[2] ^ b->half[2]));
}

INLINE bool has_broadcast_mac(const struct frame *f)
{
	const u16 *half = f->eth.destination.half;

	return (half[0] & half[1] & half[2]) == 0xffff;
}

INLINE bool is_to_group(const struct frame *f)
{
	u8 first = f->key.to.group[0];

	return f->key.to.family == IPV4 ? first >> 4 == 0xe : first == 0xff;
}

// is_kept_by_bridge matches the MACs 01:80:c2:00:00:0x that the bridge does not forward.
INLINE bool is_kept_by_bridge(const struct frame *f, const struct port *port)
{
	const u16 *half = f->eth.destination.half;
	u16 last = htons(half[2]);

	return half[0] == htons(0x0180) && half[1] == htons(0xc200) && last < 16 && !(port->group_fwd_mask >> last & 1);
}

// is_to_everyone matches 224.0.0.0/24 and ff02::1, which the bridge never prunes.
INLINE bool is_to_everyone(const struct frame *f)
{
	const u16 *g = (const u16 *)f->key.to.group;

	if (f->key.to.family == IPV4)
		return g[0] == htons(0xe000) && !f->key.to.group[2];
	return g[0] == htons(0xff02) && !(g[1] | g[2] | g[3] | g[4] | g[5] | g[6]) && g[7] == htons(1);
}

// group_mac follows RFC 1112 section 6.4 and RFC 2464 section 7.
INLINE struct mac group_mac(const struct frame *f)
{
	const u16 *g = (const u16 *)f->key.to.group;

	if (f->key.to.family == IPV4)
		return (struct mac){{htons(MAC_IPV4), htons(0x5e00) | (g[0] & htons(0x7f)), g[1]}};
	return (struct mac){{htons(MAC_IPV6), g[6], g[7]}};
}

// The classifiers are given a message of at least MIN_MESSAGE_LEN bytes, all within the frame.

INLINE enum kind classify_igmp(struct __sk_buff *skb, u32 at, u32 len)
{
	switch (load_byte(skb, at)) {
	case 0x11:
		if (len < IGMP_QUERY_LEN)
			return TRUNCATED;
		// The group of an IGMPv1 query is ignored (RFC 1112 appendix I).
		if (len == IGMP_QUERY_LEN && !load_byte(skb, at + 1))
			return GENERAL_QUERY;
		return load_word(skb, at + 4) ? SPECIFIC_QUERY : GENERAL_QUERY;
	case 0x12:
	case 0x16:
	case 0x17:
	case 0x22:
		return MEMBERSHIP;
	case 0x13:
		return load_byte(skb, at + 1) == 1 ? HELLO : OPAQUE;
	case 0x30 ... 0x32:
		return MRD;
	}
	return OPAQUE;
}

INLINE enum kind classify_icmpv6(struct __sk_buff *skb, u32 at, u32 len)
{
	switch (load_byte(skb, at)) {
	case 130:
		if (len < MLD_QUERY_LEN)
			return TRUNCATED;
		if (load_word(skb, at + 8) | load_word(skb, at + 12) | load_word(skb, at + 16) | load_word(skb, at + 20))
			return SPECIFIC_QUERY;
		return GENERAL_QUERY;
	case 131:
	case 132:
	case 143:
		return MEMBERSHIP;
	case 151 ... 153:
		return MRD;
	}
	return DATA;
}

INLINE enum kind classify_pim(struct __sk_buff *skb, u32 at)
{
	return load_byte(skb, at) == PIM_V2_HELLO ? HELLO : DATA;
}

INLINE bool load_addresses(struct __sk_buff *skb, struct frame *f, u32 at, u32 len)
{
	return !bpf_skb_load_bytes(skb, at, f->key.source, len) && !bpf_skb_load_bytes(skb, at + len, f->key.to.group, len);
}

INLINE bool parse_ipv4(struct __sk_buff *skb, struct frame *f, u32 at)
{
	if (at + IPV4_LEN > skb->len)
		return false;

	u32 version_length = load_byte(skb, at);

	if (version_length < 0x45 || version_length > 0x4f || !load_addresses(skb, f, at + 12, 4))
		return false;

	u32 protocol = load_byte(skb, at + 9);

	if (protocol != PROTO_IGMP && protocol != PROTO_PIM)
		return true;

	u32 end = at + load_half(skb, at + 2), fragment = load_half(skb, at + 6) & 0x3fff;

	at += (version_length & 0xf) * 4;
	if (fragment)
		f->kind = OPAQUE;
	else if (end > skb->len || at + MIN_MESSAGE_LEN > end)
		// The bridge drops short IGMP, but would take a Hello from the padding.
		f->kind = protocol == PROTO_PIM ? OPAQUE : TRUNCATED;
	else if (protocol == PROTO_PIM)
		f->kind = nought + classify_pim(skb, at);
	else
		f->kind = classify_igmp(skb, at, end - at);
	return true;
}

INLINE bool is_option_header(u8 protocol)
{
	const u64 options = 1ULL << PROTO_HOP_BY_HOP | 1ULL << PROTO_ROUTING | 1ULL << PROTO_DESTINATION;
	u64 is = options >> (protocol & 63) & ((u64)protocol - 64) >> 63;

	asm("" : "+r"(is)); // or clang would make three branches of it
	return is;
}

INLINE bool parse_ipv6(struct __sk_buff *skb, struct frame *f, u32 at)
{
	if (at + IPV6_LEN > skb->len || load_byte(skb, at) >> 4 != 6 || !load_addresses(skb, f, at + 8, 16))
		return false;
	f->key.to.family = IPV6;

	u8 first = load_byte(skb, at + 6), next = first;
	u32 end = at + IPV6_LEN + load_half(skb, at + 4);

	at += IPV6_LEN;
#pragma unroll
	for (int i = 0; i < MAX_EXTENSION_HEADERS; i++) {
		if (!is_option_header(next))
			break;
		if (at + 2 > skb->len)
			return false;

		u32 header = load_half(skb, at);

		next = header >> 8;
		at += ((header & 0xff) + 1) * 8;
	}

	if (next == PROTO_ICMPV6 || next == PROTO_PIM) {
		if (end > skb->len || at + MIN_MESSAGE_LEN > end)
			f->kind = TRUNCATED;
		else
			f->kind = nought + (next == PROTO_PIM ? classify_pim(skb, at) : classify_icmpv6(skb, at, end - at));
	} else if (first == PROTO_HOP_BY_HOP && (is_option_header(next) || next == PROTO_FRAGMENT || next == PROTO_AUTH)) {
		// After a hop-by-hop header the bridge looks for MLD behind any chain.
		f->kind = OPAQUE;
	}
	return true;
}

INLINE bool parse_headers(struct __sk_buff *skb, struct frame *f)
{
	u32 at = ETH_LEN;

	if (bpf_skb_load_bytes(skb, 0, &f->eth, sizeof(f->eth)))
		return false;

	u16 type = htons(f->eth.type);

	if (skb->vlan_present) {
		f->tag_protocol = htons(skb->vlan_proto);
		f->tag_vlan = skb->vlan_tci & VLAN_MASK;
	} else if (type == ETH_8021Q || type == ETH_8021AD) {
		if (skb->len < ETH_LEN + TAG_LEN)
			return false;
		f->tag_protocol = type;
		f->tag_vlan = load_half(skb, at) & VLAN_MASK;
		type = load_half(skb, at + 2);
		at += TAG_LEN;
	}
	f->ip = at;
	if (type != ETH_IPV4 && type != ETH_IPV6)
		return false;
	if (!(type == ETH_IPV4 ? parse_ipv4(skb, f, at) : parse_ipv6(skb, f, at)))
		f->kind = OPAQUE;
	return true;
}

// parse fills a frame, and reports whether it claims to be IP, under at most one tag.
INLINE bool parse(struct __sk_buff *skb, struct frame *f)
{
	clear_frame(f);
	if (!parse_headers(skb, f))
		return false;
	forget(f);
	return true;
}

// is_for_vlan_device tells a frame that shares the port with the bridge, but never crosses it.
INLINE bool is_for_vlan_device(struct __sk_buff *skb, struct frame *f)
{
	struct group_key *key = &f->key.to;
	u8 family = key->family;

	if (!f->tag_protocol)
		return false;
	key->vlan = f->tag_vlan;
	key->family = f->tag_protocol == ETH_8021AD;

	bool found = find(&vlan_devices, key, skb->ifindex);

	key->vlan = 0;
	key->family = family;
	return found;
}

// is_passing_through knows bridged unicast without reading the frame, which takes a call.
INLINE bool is_passing_through(struct __sk_buff *skb)
{
	return skb->pkt_type == PACKET_OTHERHOST;
}

// divert shows a copy to the daemon's socket on the device.
INLINE bool divert(struct __sk_buff *skb)
{
	u32 mark = skb->mark;

	skb->mark = MARK_DIVERTED;
	long err = bpf_clone_redirect(skb, skb->ifindex, BPF_F_INGRESS);

	skb->mark = mark;
	return !err;
}
