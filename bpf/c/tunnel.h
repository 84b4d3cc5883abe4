// Ports with vlan_tunnel. A packet socket can neither see nor set a tunnel ID,
// so between the daemon and these programs a VLAN tag stands for it.
#pragma once

#include "mail.h"

enum { BPF_F_TUNINFO_IPV6 = 1 };

// It is in the frames that the daemon sends to aim a VLAN at a remote end.
struct tunnel_aim {
	u32 flags;
	struct bpf_tunnel_key key;
};

struct tunnel_key {
	u32 bits;
	u32 ifindex;
	u32 number;
};

// By port and tunnel ID: the VLAN.
TRIE(tunnel_vlans, struct tunnel_key, u16);
// By port and VLAN, for the VLANs that the daemon snoops on: where its next frame goes.
TRIE(tunnel_aims, struct tunnel_key, struct tunnel_aim);

INLINE void *find_tunnel(void *map, struct __sk_buff *skb, u32 number)
{
	volatile u64 key[2] = {join_halves(BITS_TUNNEL, skb->ifindex), join_halves(number, 0)};

	return bpf_map_lookup_elem(map, (const void *)key);
}

// tunnel_id is zero if the frame has none.
INLINE u32 tunnel_id(struct __sk_buff *skb)
{
	u64 zero = nought, start[3] = {zero, zero, zero}; // the kernel takes this much for a key
	struct bpf_tunnel_key *key = (void *)start;

	if (bpf_skb_get_tunnel_key(skb, key, sizeof(start), 0))
		bpf_skb_get_tunnel_key(skb, key, sizeof(start), BPF_F_TUNINFO_IPV6);
	return key->id;
}

// default_vlan is that of a frame whose tag names none.
INLINE u16 default_vlan(struct __sk_buff *skb, const struct port *port)
{
	if (port->tunnel && !skb->vlan_present) {
		const u16 *vlan = find_tunnel(&tunnel_vlans, skb, tunnel_id(skb));

		if (vlan)
			return *vlan;
	}
	return port->pvid;
}

// What come_from_tunnel has found waits in the frame's scratch space, which the verifier does not follow.
enum { FOUND = 1, FOUND_UNSNOOPED = 0x1000 };

INLINE u16 arrival_vlan(struct __sk_buff *skb, const struct port *port)
{
	return port->tunnel ? skb->cb[FOUND] & VLAN_MASK : port->pvid;
}

// is_left_to_bridge tells a VLAN of a tunnel port into which the daemon cannot send.
INLINE bool is_left_to_bridge(struct __sk_buff *skb, const struct port *port)
{
	return port->tunnel && skb->cb[FOUND] & FOUND_UNSNOOPED;
}

// come_from_tunnel finds a frame's VLAN, and shows the port's socket an echo of an untagged control frame, with
// that tag. The frame itself is left for the bridge to classify, since the map goes stale without a daemon.
INLINE void come_from_tunnel(struct __sk_buff *skb)
{
	if (is_passing_through(skb) && !may_be_control(skb))
		return;

	const struct port *port = find_port(skb);

	if (!port || !port->tunnel)
		return;
	skb->cb[FOUND] = (skb->vlan_present ? skb->vlan_tci & VLAN_MASK : 0) ?: default_vlan(skb, port);
	asm volatile("" : "+r"(skb) : : "memory");
	if (!may_be_control(skb))
		return;
	if (!skb->vlan_present && skb->cb[FOUND] && !bpf_skb_vlan_push(skb, htons(port->vlan_protocol), skb->cb[FOUND])) {
		divert(skb);
		bpf_skb_vlan_pop(skb);
	}
	if (!find_tunnel(&tunnel_aims, skb, skb->cb[FOUND]))
		skb->cb[FOUND] |= FOUND_UNSNOOPED;
}

// enter_tunnel takes the daemon's tagged frames. Only the bridge can have a VXLAN device consult its FDB,
// so the daemon names each remote end, in a frame of its own that leaves the MTU to the one that follows.
INLINE int enter_tunnel(struct __sk_buff *skb)
{
	if (skb->len < ETH_LEN + TAG_LEN)
		return DROP;

	struct tunnel_aim *aim = find_tunnel(&tunnel_aims, skb, load_half(skb, ETH_LEN) & VLAN_MASK);

	if (!aim || bpf_skb_vlan_pop(skb))
		return DROP;
	if (skb->protocol == htons(ETH_EXPERIMENTAL)) {
		bpf_skb_load_bytes(skb, ETH_LEN, aim, sizeof(*aim));
		return bpf_redirect(0, 0); // a drop that is no error to the sender
	}
	skb->mark = 0;
	return !aim->key.id || bpf_skb_set_tunnel_key(skb, &aim->key, sizeof(aim->key), aim->flags) ? DROP : NEXT;
}
