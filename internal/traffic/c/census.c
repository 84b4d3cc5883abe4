// A socket filter that counts the IP multicast entering and leaving every device, and
// keeps no frame. It sees copies, so it can change nothing, and it ends with its socket.

#include "kernel.h"

char licence[] SEC("license") = "MIT";

enum { ETH_IPV4 = 0x0800, ETH_IPV6 = 0x86dd, ETH_8021Q = 0x8100, ETH_8021AD = 0x88a8 };
enum { ETH_LEN = 14, TAG_LEN = 4, VLAN_MASK = 0xfff, PACKET_OUTGOING = 4 };
enum { PROTO_HOP_BY_HOP = 0, PROTO_IGMP = 2, PROTO_PIM = 103 };

// The parts of stream.where. One store sets them all; see SLOT_HEAD.
enum where {
	WHERE_IPV6 = 1 << 12,
	WHERE_LEAVING = 1 << 13,
	WHERE_PROTOCOL_SHIFT = 16,
	WHERE_DEVICE_SHIFT = 32,
};

// An IPv4 address fills the first four bytes of its field.
struct stream {
	u64 where; // with the tag's VLAN in its lowest bits
	u8 source[16];
	u8 group[16];
};

struct tally {
	u64 packets;
	u64 bytes;
};

const enum where described = 0; // for bpf2go

MAP(streams, MAP_PERCPU_HASH, struct stream, struct tally, 65536, BPF_F_NO_PREALLOC);

// address fills in the addresses, and reports whether the frame is data for a group.
INLINE bool address(struct __sk_buff *skb, struct stream *s, u64 type, u32 ip)
{
	if (type == ETH_IPV6)
		return load_byte(skb, ip + 24) == 0xff && load_byte(skb, ip + 6) != PROTO_HOP_BY_HOP && load_byte(skb, ip + 6) != PROTO_PIM &&
		       !bpf_skb_load_bytes(skb, ip + 8, s->source, 16) && !bpf_skb_load_bytes(skb, ip + 24, s->group, 16);
	return type == ETH_IPV4 && load_byte(skb, ip + 16) >> 4 == 0xe && load_byte(skb, ip + 9) != PROTO_IGMP && load_byte(skb, ip + 9) != PROTO_PIM &&
	       !bpf_skb_load_bytes(skb, ip + 12, s->source, 4) && !bpf_skb_load_bytes(skb, ip + 16, s->group, 4);
}

SEC("socket") int snoopd_census(struct __sk_buff *skb)
{
	// What leaves may be a unicast copy, so its MAC tells nothing.
	bool leaving = skb->pkt_type == PACKET_OUTGOING;

	if (!leaving && skb->pkt_type != PACKET_MULTICAST)
		return 0;

	u64 where = (u64)skb->ifindex << WHERE_DEVICE_SHIFT | (leaving ? WHERE_LEAVING : 0);
	u64 type = load_half(skb, ETH_LEN - 2);
	u32 tag_len = 0;

	if (skb->vlan_present) {
		where |= (u64)htons(skb->vlan_proto) << WHERE_PROTOCOL_SHIFT | (skb->vlan_tci & VLAN_MASK);
	} else if (type == ETH_8021Q || type == ETH_8021AD) {
		where |= type << WHERE_PROTOCOL_SHIFT | (load_half(skb, ETH_LEN) & VLAN_MASK);
		type = load_half(skb, ETH_LEN + 2);
		tag_len = TAG_LEN;
	}

	struct stream s = {.where = where | (type == ETH_IPV6 ? WHERE_IPV6 : 0)};

	if (!address(skb, &s, type, ETH_LEN + tag_len))
		return 0;

	struct tally *tally = bpf_map_lookup_elem(&streams, &s);

	if (!tally) {
		struct tally zero = {};

		bpf_map_update_elem(&streams, &s, &zero, BPF_NOEXIST);
		tally = bpf_map_lookup_elem(&streams, &s);
		if (!tally)
			return 0;
	}
	tally->packets++;
	tally->bytes += skb->len - tag_len;
	return 0;
}
