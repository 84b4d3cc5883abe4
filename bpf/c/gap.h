// The gap between one daemon and the next. The bridge snoops for itself then,
// but the rules still hold, so they have to give way to a join. And since the
// next daemon cannot open these maps, it has the control frames replayed.
#pragma once

#include "flood.h"

enum { MAX_RECORDS = 6, REPORT_HEADER_LEN = 8, RECORD_HEADER_LEN = 4, ROUTER_ALERT_LEN = 8 };
enum { TO_INCLUDE = 3, TO_EXCLUDE = 4, ALLOW_NEW_SOURCES = 5 };

// Too large for the stack, from which a new value would otherwise come.
const struct missed_frame blank_frame = {};

// What follows reads the frame afresh, so that the verifier meets it once, not once for each way through
// the parser. A port's frame has its tag out of line.

INLINE bool is_ipv4(struct __sk_buff *skb)
{
	return skb->protocol == htons(ETH_IPV4);
}

// set_vlan keeps clang from widening the store; see SLOT_HEAD.
INLINE void set_vlan(struct group_key *key, u16 vlan)
{
	*(volatile u16 *)&key->vlan = vlan;
}

// note needs no value but the key.
INLINE bool note(struct __sk_buff *skb, struct source_key *key, enum key_bits bits)
{
	aim(&key->to, bits, skb->ifindex);
	return !bpf_map_update_elem(&joined, key, &blank_frame, BPF_ANY);
}

INLINE bool load_address(struct __sk_buff *skb, u32 at, u8 *to)
{
	return !(is_ipv4(skb) ? bpf_skb_load_bytes(skb, at, to, 4) : bpf_skb_load_bytes(skb, at, to, 16));
}

INLINE bool note_join(struct __sk_buff *skb, struct source_key *key, u32 at)
{
	return load_address(skb, at, key->to.group) && note(skb, key, BITS_GROUP);
}

// note_record opens a whole group, unless the record asks for one source.
INLINE bool note_record(struct __sk_buff *skb, struct source_key *key, u32 at)
{
	if (!load_address(skb, at + RECORD_HEADER_LEN, key->to.group))
		return false;
	if (load_byte(skb, at) == TO_EXCLUDE || load_half(skb, at + 2) > 1)
		return note(skb, key, BITS_GROUP);
	return load_address(skb, at + RECORD_HEADER_LEN + (is_ipv4(skb) ? 4 : 16), key->source) && note(skb, key, BITS_SOURCE);
}

// message_offset is zero behind unusual extension headers.
INLINE u32 message_offset(struct __sk_buff *skb)
{
	if (is_ipv4(skb))
		return ETH_LEN + (load_byte(skb, ETH_LEN) & 0xf) * 4;
	if (load_byte(skb, ETH_LEN + 6) == PROTO_ICMPV6)
		return ETH_LEN + IPV6_LEN;
	return load_half(skb, ETH_LEN + IPV6_LEN) == PROTO_ICMPV6 << 8 ? ETH_LEN + IPV6_LEN + ROUTER_ALERT_LEN : 0;
}

// note_records reports whether it has noted every join in a report or leave.
INLINE bool note_records(struct __sk_buff *skb, struct source_key *key)
{
	u32 at = message_offset(skb);

	if (!at || at + REPORT_HEADER_LEN > skb->len)
		return false;
	switch (load_byte(skb, at)) {
	case 0x17:
	case 132:
		return true;
	case 0x12:
	case 0x16:
		return note_join(skb, key, at + 4);
	case 131:
		return note_join(skb, key, at + 8);
	}

	u32 records = load_half(skb, at + 6);

	at += REPORT_HEADER_LEN;
#pragma unroll
	for (u32 i = 0; i < MAX_RECORDS; i++) {
		if (i == records)
			return true;
		if (at + RECORD_HEADER_LEN > skb->len)
			return false;

		u32 type = load_byte(skb, at);

		// An answer to a query repeats what the rules say, and is never mixed with changes.
		if (type < TO_INCLUDE)
			return true;
		if (type == TO_EXCLUDE || (type <= ALLOW_NEW_SOURCES && load_half(skb, at + 2))) {
			if (!note_record(skb, key, at))
				return false;
		}
		at += RECORD_HEADER_LEN + ((1 + load_half(skb, at + 2)) << (is_ipv4(skb) ? 2 : 4)) + load_byte(skb, at + 1) * 4;
	}
	return records == MAX_RECORDS;
}

INLINE bool store_frame(struct __sk_buff *skb, const struct frame *f, struct group_key *key, struct port *port)
{
	u32 number = port->missed++;

	set_vlan(key, number);
	aim(key, BITS_GROUP, skb->ifindex);
	if (number >= MAX_MISSED || bpf_map_update_elem(&missed, key, &blank_frame, BPF_NOEXIST))
		return false;

	struct missed_frame *stored = bpf_map_lookup_elem(&missed, key);
	u64 len = skb->len;

	asm volatile("" : "+r"(len)); // or clang would check a copy, and the verifier not know
	if (!stored || len < ETH_LEN || len > sizeof(stored->data) || bpf_skb_load_bytes(skb, 0, stored->data, len))
		return false;
	*(struct mac *)stored->data = f->eth.destination; // the frame may wear the broadcast MAC by now
	stored->len = len;
	if (skb->vlan_present) {
		stored->tag_protocol = skb->vlan_proto;
		stored->tci = skb->vlan_tci;
	} else if (port->tunnel) { // as in its echo
		stored->tag_protocol = htons(port->vlan_protocol);
		stored->tci = f->key.to.vlan;
	}
	return true;
}

// note_missed takes a port's control frame that no daemon reads. It spoils the frame's addresses.
INLINE void note_missed(struct __sk_buff *skb, struct frame *f)
{
	struct group_key key __attribute__((aligned(8))) = {};
	struct port *port = find_port(skb);

	if (port && !store_frame(skb, f, &key, port))
		port->missed_more = true;
	forget(f);
	if (f->kind != MEMBERSHIP)
		return;
	if (!note_records(skb, &f->key) && !note(skb, &f->key, BITS_FAMILY))
		end_lease();
}

// recall answers a request that the next daemon sends through the bridge device. For no, it drops
// the request. For yes, it turns it into the frame that was asked for, on its way into the port.
INLINE int recall(struct __sk_buff *skb)
{
	if (skb->len < ETH_LEN + 6)
		return DROP;

	u32 number = load_half(skb, ETH_LEN), ifindex = load_word(skb, ETH_LEN + 2);
	const struct port *port = find_device(ifindex);
	struct group_key key __attribute__((aligned(8))) = {};

	if (!port)
		return DROP;
	if (number == RECALL_WAS_ALL) {
		if (tenure() != GAP || port->transparent || port->missed_more)
			return DROP;
	} else {
		set_vlan(&key, number);

		const struct missed_frame *stored = find(&missed, &key, ifindex);

		if (!stored)
			return DROP;

		u64 len = stored->len;

		asm volatile("" : "+r"(len));
		if (len < ETH_LEN || len > sizeof(stored->data) || bpf_skb_change_tail(skb, len, 0) || bpf_skb_store_bytes(skb, 0, stored->data, len, 0))
			return DROP;
		if (stored->tag_protocol && bpf_skb_vlan_push(skb, stored->tag_protocol, stored->tci))
			return DROP;
	}
	skb->mark = MARK_DIVERTED;
	return bpf_redirect(ifindex, BPF_F_INGRESS);
}
