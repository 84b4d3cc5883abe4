// Flooding. The bridge floods a frame to the broadcast MAC whatever the MDB
// says, and does not snoop on it, so a frame wears that MAC while it crosses.
// Where ports may lack the egress program that puts the MAC back, it wears a disguise.
// Where a firewall or a port's flags could tell, the daemon asks for true MACs
// and has the bridge send every port everything instead.
#pragma once

#include "disguise.h"
#include "lease.h"

// A hint travels across the bridge in tc_index: one of these and the VLAN,
// which an untagged frame no longer shows on egress. Another filter may
// overwrite it, so egress has a safe default for each use.
enum hint {
	HINT_MULTICAST = 0xa000,
	HINT_FLOODED = 0xb000,
	HINT_BROADCAST = 0xc000, // the sender chose that MAC
	HINT_FROM_BOX = 0xd000,
	HINT_PARKED = 0xe000, // flooded, with a slot of parked_macs in place of the VLAN
	HINT_UNICAST_COPY = 0xf000,
	HINT_MASK = 0xf000,
};

INLINE bool has_hint(struct __sk_buff *skb, enum hint hint)
{
	return (skb->tc_index & HINT_MASK) == hint;
}

INLINE void set_hint(struct __sk_buff *skb, const struct frame *f, bool from_stack)
{
	if (!has_broadcast_mac(f))
		skb->tc_index = (from_stack ? HINT_FROM_BOX : HINT_MULTICAST) | f->key.to.vlan;
	else if (!has_hint(skb, HINT_FLOODED) && !has_hint(skb, HINT_PARKED)) // as while two snoopds' programs overlap
		skb->tc_index = HINT_BROADCAST | f->key.to.vlan;
}

// hinted_vlan is zero if the hint is lost.
INLINE u16 hinted_vlan(struct __sk_buff *skb)
{
	u32 hint = skb->tc_index;

	return hint >= HINT_MULTICAST && hint < HINT_PARKED ? hint & VLAN_MASK : 0;
}

// has_crossed_bridge is false for what a program sends on the port itself.
INLINE bool has_crossed_bridge(struct __sk_buff *skb)
{
	return skb->ingress_ifindex || skb->tc_index >= HINT_MULTICAST;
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

// A MAC that does not follow from the frame's IP destination waits here while
// the frame crosses. A slot has it in its upper bytes, and below them the tick
// of its last use.
enum { PARKED_BITS = 9, PARKING_TRIES = 4, TICK_SHIFT = 27 };
u64 parked_macs[1 << PARKED_BITS];

INLINE u64 *parking_slot(u32 index)
{
	asm("" : "+r"(index)); // or clang would drop the mask, which the verifier needs
	return &parked_macs[index & ((1 << PARKED_BITS) - 1)];
}

// park returns the hint, or zero if other MACs have used the slots within the last tick.
INLINE u32 park(const struct mac *mac)
{
	u64 value = (u64)mac->half[0] << 32 | (u64)mac->half[1] << 16 | mac->half[2];
	u32 first = value * 0x9e3779b97f4a7c15 >> (64 - PARKED_BITS);
	u16 tick = bpf_ktime_get_coarse_ns() >> TICK_SHIFT;

#pragma unroll
	for (u32 i = 0; i < PARKING_TRIES; i++) {
		u64 *slot = parking_slot(first + i), held = *slot;

		if (held >> 16 == value || !held || (u16)(tick - held) > 1) {
			*slot = value << 16 | tick;
			return HINT_PARKED | (first + i);
		}
	}
	return 0;
}

INLINE bool has_group_mac(const struct frame *f)
{
	struct mac mac = group_mac(f);

	return is_to_group(f) && same_mac(&mac, &f->eth.destination);
}

INLINE void flood(struct __sk_buff *skb, struct frame *f, const struct port *port)
{
	u32 hint;

	forget(f);
	if (has_broadcast_mac(f) || is_kept_by_bridge(f, port))
		return;
	forget(f);
	if (port->disguises) {
		f->to_be_disguised = true;
		return;
	}
	if (has_group_mac(f)) {
		forget(f);
		hint = HINT_FLOODED | f->key.to.vlan;
	} else {
		forget(f);
		hint = park(&f->eth.destination);
	}
	if (hint && set_destination(skb, (struct mac){{0xffff, 0xffff, 0xffff}}))
		skb->tc_index = hint;
}

// restore undoes flood, and reports whether there was anything to undo.
INLINE bool restore(struct __sk_buff *skb, const struct frame *f)
{
	if (!has_broadcast_mac(f) || has_hint(skb, HINT_BROADCAST))
		return false;
	if (!has_hint(skb, HINT_PARKED))
		return is_to_group(f) && set_destination(skb, group_mac(f));

	u64 held = *parking_slot(skb->tc_index);

	return held && set_destination(skb, (struct mac){{held >> 48, held >> 32, held >> 16}});
}

INLINE bool may_be_listed(u64 second_byte, u8 family)
{
	asm("" : "+r"(second_byte)); // or clang would drop the mask, which the verifier needs
	return lookups.flood[second_byte & 0xff] & 1 << family;
}

// may_flood reads the byte from the frame each time: without CAP_PERFMON the
// verifier refuses an index whose known range differs from path to path.
INLINE bool may_flood(struct __sk_buff *skb, u32 ip, u8 family)
{
	return may_be_listed(load_byte(skb, ip + (family == IPV4 ? 16 : 24) + 1), family);
}

// wants_flooding applies the bridge's flood policy to the frame's group.
INLINE bool wants_flooding(struct __sk_buff *skb, struct frame *f, const struct port *port)
{
	struct group_key *key = &f->key.to;
	u16 vlan = key->vlan;

	if (!may_flood(skb, f->ip, key->family))
		return false;

	u8 *policy = find(&floods, key, port->bridge);

	if (!policy) {
		key->vlan = DEFAULT_VLAN;
		policy = find(&floods, key, port->bridge);
		key->vlan = vlan;
	}
	if (!policy || *policy == FLOOD_NONE)
		return false;
	return *policy == FLOOD_LISTED || (rules_hold() && !find(&registered, key, port->bridge));
}
