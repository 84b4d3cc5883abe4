// Flooding. The bridge floods a frame to the broadcast MAC whatever the MDB
// says, and does not snoop on it, so a frame wears that MAC while it crosses.
#pragma once

#include "frame.h"

// A hint travels across the bridge in tc_index: one of these and the VLAN,
// which an untagged frame no longer shows on egress. Another filter may
// overwrite it, so egress has a safe default for each use.
enum hint {
	HINT_MULTICAST = 0xa000,
	HINT_FLOODED = 0xb000,
	HINT_BROADCAST = 0xc000, // the sender chose that MAC
	HINT_MASK = 0xf000,
};

INLINE bool has_hint(struct __sk_buff *skb, enum hint hint)
{
	return (skb->tc_index & HINT_MASK) == hint;
}

INLINE void leave_hint(struct __sk_buff *skb, const struct frame *f)
{
	if (!has_broadcast_mac(f))
		skb->tc_index = HINT_MULTICAST | f->key.to.vlan;
	else if (!has_hint(skb, HINT_FLOODED)) // as it is while two snoopds' programs overlap
		skb->tc_index = HINT_BROADCAST | f->key.to.vlan;
}

// hinted_vlan is zero if the hint is lost.
INLINE u16 hinted_vlan(struct __sk_buff *skb)
{
	u32 hint = skb->tc_index;

	return hint >= HINT_MULTICAST && hint <= (HINT_BROADCAST | VLAN_MASK) ? hint & VLAN_MASK : 0;
}

INLINE bool set_destination(struct __sk_buff *skb, struct mac mac)
{
	struct {
		SLOT_HEAD;
		struct mac mac;
	} slot __attribute__((aligned(8)));

	slot.mac = mac;
	return !bpf_skb_store_bytes(skb, 0, &slot.mac, sizeof(mac), 0);
}

// flood leaves alone a frame whose MAC could not be derived again.
INLINE void flood(struct __sk_buff *skb, const struct frame *f)
{
	struct mac mac = group_mac(f);

	if (!is_to_group(f) || !same_mac(&mac, &f->eth.destination))
		return;
	if (set_destination(skb, (struct mac){{0xffff, 0xffff, 0xffff}})) {
		skb->tc_index = HINT_FLOODED | f->key.to.vlan;
		bpf_skb_change_type(skb, PACKET_BROADCAST);
	}
}

// restore undoes flood.
INLINE void restore(struct __sk_buff *skb, const struct frame *f)
{
	if (!has_broadcast_mac(f) || !is_to_group(f) || has_hint(skb, HINT_BROADCAST))
		return;
	if (set_destination(skb, group_mac(f)))
		bpf_skb_change_type(skb, PACKET_MULTICAST);
}

// flood_gate reads the byte from the frame each time: without CAP_PERFMON the
// verifier refuses an index whose known range differs from path to path.
INLINE bool flood_gate(struct __sk_buff *skb, u32 ip, u8 family)
{
	u64 byte = load_byte(skb, ip + (family == IPV4 ? 16 : 24) + 1);

	asm("" : "+r"(byte)); // or clang would drop the mask, which the verifier needs
	return open_gates.flood[byte & 0xff] & 1 << family;
}

// wants_flooding applies the bridge's flood policy to the frame's group.
INLINE bool wants_flooding(struct __sk_buff *skb, struct frame *f, const struct port *port)
{
	struct group_key *key = &f->key.to;
	u16 vlan = key->vlan;

	if (!flood_gate(skb, f->ip, key->family))
		return false;

	u8 *policy = find(&floods, key, port->bridge);

	if (!policy) {
		key->vlan = DEFAULT_VLAN;
		policy = find(&floods, key, port->bridge);
		key->vlan = vlan;
	}
	if (!policy || *policy == FLOOD_NONE)
		return false;
	return *policy == FLOOD_LISTED || (lease_is_fresh() && !find(&registered, key, port->bridge));
}
