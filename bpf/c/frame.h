// The classifier. What it takes for a control message, the socket filter of
// pkg/ports must accept and pkg/wire must recognise, or a hidden frame is lost.
#pragma once

#include "maps.h"

enum { ETH_IPV4 = 0x0800, ETH_IPV6 = 0x86dd, ETH_8021Q = 0x8100, ETH_8021AD = 0x88a8 };
enum { ETH_LEN = 14, TAG_LEN = 4, IPV4_LEN = 20, IPV6_LEN = 40, VLAN_MASK = 0xfff };
enum { MAX_EXTENSION_HEADERS = 4, PIM_V2_HELLO = 0x20, MIN_MESSAGE_LEN = 4 };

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
	u8 ip; // the offset of the IP header
} __attribute__((aligned(8)));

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

INLINE enum kind classify_igmp(struct __sk_buff *skb, u32 at, u32 len)
{
	struct {
		u8 type, code;
		u16 checksum;
		u32 group;
	} igmp = {};

	if (bpf_skb_load_bytes(skb, at, &igmp, MIN_MESSAGE_LEN))
		return TRUNCATED;
	switch (igmp.type) {
	case 0x11:
		if (len < sizeof(igmp) || bpf_skb_load_bytes(skb, at, &igmp, sizeof(igmp)))
			return TRUNCATED;
		// The group of an IGMPv1 query is ignored (RFC 1112 appendix I).
		if (len == sizeof(igmp) && !igmp.code)
			return GENERAL_QUERY;
		return igmp.group ? SPECIFIC_QUERY : GENERAL_QUERY;
	case 0x12:
	case 0x16:
	case 0x17:
	case 0x22:
		return MEMBERSHIP;
	case 0x13:
		return igmp.code == 1 ? HELLO : OPAQUE;
	case 0x30 ... 0x32:
		return MRD;
	}
	return OPAQUE;
}

INLINE enum kind classify_icmpv6(struct __sk_buff *skb, u32 at, u32 len)
{
	u64 query[3] = {};
	u8 type = 0;

	if (bpf_skb_load_bytes(skb, at, &type, 1))
		return TRUNCATED;
	switch (type) {
	case 130:
		if (len < sizeof(query) || bpf_skb_load_bytes(skb, at, query, sizeof(query)))
			return TRUNCATED;
		return query[1] | query[2] ? SPECIFIC_QUERY : GENERAL_QUERY;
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
	u8 type = 0;

	if (bpf_skb_load_bytes(skb, at, &type, 1))
		return TRUNCATED;
	return type == PIM_V2_HELLO ? HELLO : DATA;
}

INLINE bool parse_ipv4(struct __sk_buff *skb, struct frame *f, u32 at)
{
	struct {
		u8 version_length, service;
		u16 length, id, fragment;
		u8 ttl, protocol;
		u16 checksum;
		u32 source, destination;
	} ip = {};

	if (bpf_skb_load_bytes(skb, at, &ip, sizeof(ip)) || ip.version_length < 0x45 || ip.version_length > 0x4f)
		return false;
	*(u32 *)f->key.source = ip.source;
	*(u32 *)f->key.to.group = ip.destination;
	if (ip.protocol != PROTO_IGMP && ip.protocol != PROTO_PIM)
		return true;

	u32 end = at + htons(ip.length);

	at += (ip.version_length & 0xf) * 4;
	if (ip.fragment & htons(0x3fff))
		f->kind = OPAQUE;
	else if (end > skb->len || at + MIN_MESSAGE_LEN > end)
		// The bridge drops short IGMP, but would take a Hello from the padding.
		f->kind = ip.protocol == PROTO_PIM ? OPAQUE : TRUNCATED;
	else if (ip.protocol == PROTO_PIM)
		f->kind = classify_pim(skb, at);
	else
		f->kind = classify_igmp(skb, at, end - at);
	return true;
}

INLINE bool is_option_header(u8 protocol)
{
	return protocol == PROTO_HOP_BY_HOP || protocol == PROTO_ROUTING || protocol == PROTO_DESTINATION;
}

INLINE bool parse_ipv6(struct __sk_buff *skb, struct frame *f, u32 at)
{
	struct {
		u8 version, flow[3];
		u16 length;
		u8 next, hop_limit;
		u64 source[2], destination[2];
	} ip = {};

	if (bpf_skb_load_bytes(skb, at, &ip, sizeof(ip)) || ip.version >> 4 != 6)
		return false;
	f->key.to.family = IPV6;
	__builtin_memcpy((u64 *)f->key.source, ip.source, sizeof(ip.source));
	__builtin_memcpy((u64 *)f->key.to.group, ip.destination, sizeof(ip.destination));

	u8 next = ip.next;

	at += IPV6_LEN;
	u32 end = at + htons(ip.length);

#pragma unroll
	for (int i = 0; i < MAX_EXTENSION_HEADERS; i++) {
		u8 header[2] = {};

		if (!is_option_header(next))
			break;
		if (bpf_skb_load_bytes(skb, at, header, sizeof(header)))
			return false;
		next = header[0];
		at += (header[1] + 1) * 8;
	}

	if (next == PROTO_ICMPV6 || next == PROTO_PIM) {
		if (end > skb->len || at + MIN_MESSAGE_LEN > end)
			f->kind = TRUNCATED;
		else
			f->kind = next == PROTO_PIM ? classify_pim(skb, at) : classify_icmpv6(skb, at, end - at);
	} else if (ip.next == PROTO_HOP_BY_HOP && (is_option_header(next) || next == PROTO_FRAGMENT || next == PROTO_AUTH)) {
		// After a hop-by-hop header the bridge looks for MLD behind any chain.
		f->kind = OPAQUE;
	}
	return true;
}

// parse fills a zeroed frame, and reports whether it claims to be IP, under at most one tag.
INLINE bool parse(struct __sk_buff *skb, struct frame *f)
{
	u32 at = ETH_LEN;

	if (bpf_skb_load_bytes(skb, 0, &f->eth, sizeof(f->eth)))
		return false;

	u16 type = htons(f->eth.type);

	if (skb->vlan_present) {
		f->tag_protocol = htons(skb->vlan_proto);
		f->tag_vlan = skb->vlan_tci & VLAN_MASK;
	} else if (type == ETH_8021Q || type == ETH_8021AD) {
		u16 tag[2] = {};

		if (bpf_skb_load_bytes(skb, at, tag, sizeof(tag)))
			return false;
		f->tag_protocol = type;
		f->tag_vlan = htons(tag[0]) & VLAN_MASK;
		type = htons(tag[1]);
		at += TAG_LEN;
	}
	f->ip = at;
	if (type != ETH_IPV4 && type != ETH_IPV6)
		return false;
	if (!(type == ETH_IPV4 ? parse_ipv4(skb, f, at) : parse_ipv6(skb, f, at)))
		f->kind = OPAQUE;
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
