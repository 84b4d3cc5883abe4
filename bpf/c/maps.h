// What the daemon tells the programs. bpf2go derives the Go types from these.
#pragma once

#include "kernel.h"

enum mark {
	MARK_TO_STACK = 0x5d000001,
	MARK_KERNEL_ONLY = 0x5d000002,
	MARK_DIVERTED = 0x5d000003,
	MARK_RECALL = 0x5d000004,
	MARK_POSTED = 0x5d000008,
	MARK_TUNNEL = 0x5d000010,
	// See chip.h.
	MARK_IN_CHIP = 0x5d000005,
	MARK_REPORT_IN_CHIP = 0x5d000006,
	MARK_ROLL_CALL = 0x5d000007,
};

enum { IPV4, IPV6 };
enum limit { MAX_UNICAST = 16, PORT_SLOTS = 1024, DEFAULT_VLAN = 0xffff, MAX_MISSED = 256, RECALL_WAS_ALL = 0xffff };

enum lookup_flag {
	LOOKUP_RULES_IPV4 = 1,
	LOOKUP_RULES_IPV6 = 2,
	LOOKUP_VLANS = 4,
	LOOKUP_COUNT = 8,
	LOOKUP_TRUE_MACS = 16,
	LOOKUP_REPEATS = 32,
	LOOKUP_OVERLAY = 64,
	LOOKUP_TUNNEL = 128,
	// Egress reads only the low byte.
	LOOKUP_COPIES = 256,
	LOOKUP_MACS = 512,
};

// Lookup flags spare most frames every map lookup. A clear flag proves that the
// maps hold nothing for the frame; a set one proves nothing.
struct lookup_flags {
	u64 epoch;            // random, and new after each change to the rules or ports; see passed.h
	u16 port[PORT_SLOTS]; // enum lookup_flag, by ifindex modulo PORT_SLOTS
	u8 flood[256];        // a bit for each family, by the second byte of the group
};

// In a section of its own, which the daemon writes whole.
struct lookup_flags lookups SEC(".data.lookups");

// What a port's flags keep from it. The bridge heeds them only when it floods.
enum closure {
	CLOSED_TO_NONE,
	CLOSED_TO_FLOODS, // from other ports, it gets only what it has a rule for
	CLOSED_TO_PORTS,
	CLOSED_TO_ALL,
};

enum chip_flag {
	CHIP_ON = 1,
	CHIP_CROSSES_IPV4 = 2,
	CHIP_CROSSES_IPV6 = 4,
	CHIP_WATCHED = 8,
	// The programs set these.
	CHIP_TRAPS_IPV4 = 16,
	CHIP_TRAPS_IPV6 = 32,
	CHIP_COPIES = 64,
};

enum overlay { OVERLAY_NONE, OVERLAY_SKIPPED, OVERLAY_PRUNED };

struct port {
	u64 paid_until; // see within_rate
	u32 message_gap; // in nanoseconds; zero for no limit
	u32 bridge;
	u16 vlan_protocol;
	u16 pvid;
	bool vlan_filtering;
	bool transparent;
	bool true_macs;
	u8 closure;
	u16 group_fwd_mask;
	bool missed_more;
	u8 chip; // enum chip_flag
	u32 missed;
	bool data_came, data_crossed; // see note_data
	u8 overlay;                   // enum overlay
	bool tunnel;                  // see tunnel.h
	u16 source_vlan; // see mvr.h
	bool copies_need_rules, isolated;
	u32 mtu;
	u32 mailbox;  // from 1; see mail.h
	u16 bare_mtu; // see disguise.h
	bool disguises;
	u8 unposted; // changes with each loss, and is zero only until the first
	bool checked[2]; // by family; see brnf.h
};

// The times are nanoseconds of CLOCK_MONOTONIC.
struct lease {
	u64 end;       // of hiding
	u64 grace_end; // of the rules, once the owner has gone; zero without an owner
};

struct missed_frame {
	u32 len;
	u16 tag_protocol, tci;
	u8 data[1536];
};

// An IPv4 address fills the first four bytes of its field.
struct group_key {
	u32 bits; // the prefix length, counted from ifindex
	u32 ifindex;
	SLOT_HEAD;
	u16 vlan;
	u8 family;
	u8 pad[3];
	u8 group[16];
};

struct source_key {
	struct group_key to;
	u8 source[16];
};

enum key_bits {
	BITS_VLAN = 64,
	BITS_TUNNEL = 64,
	BITS_FAMILY = 96,
	BITS_MAC = 160,
	BITS_GROUP = 224,
	BITS_SOURCE = 352,
};

enum flooding { FLOOD_NONE, FLOOD_UNREGISTERED, FLOOD_LISTED };

struct listeners {
	u8 macs[MAX_UNICAST][6];
	u32 count;
};

struct tally {
	u64 packets;
	u64 bytes;
	u64 last_seen;
};

// clang describes only the types of variables, and bpf2go needs these too.
struct {
	enum mark mark;
	enum limit limit;
	enum lookup_flag lookup_flag;
	enum key_bits key_bits;
	enum flooding flooding;
	enum closure closure;
	enum chip_flag chip_flag;
} const described = {};

// A trie, unlike a hash table, costs nothing while it is empty, and frees an
// entry only after its last reader is done.
#define TRIE(name, key, value) MAP(name, MAP_LPM_TRIE, key, value, 1 << 22, BPF_F_NO_PREALLOC)

MAP(leases, MAP_ARRAY, u32, struct lease, 1, 0);
// A socket of the daemon's, which the kernel takes out when the process ends.
MAP(owner, MAP_SOCKMAP, u32, u64, 1, 0);
// By port: what was joined in the gap.
MAP(joined, MAP_LPM_TRIE, struct source_key, u8, 4096, BPF_F_NO_PREALLOC);
// By port, with the frame's number in place of the VLAN.
MAP(missed, MAP_LPM_TRIE, struct group_key, struct missed_frame, 2048, BPF_F_NO_PREALLOC);
MAP(ports, MAP_HASH, u32, struct port, 16384, BPF_F_NO_PREALLOC);
// By port and VLAN.
TRIE(guards, struct group_key, u8);
// By port and VLAN: the tags of the VLAN devices on it, with 802.1ad in the place of IPv6.
TRIE(vlan_devices, struct group_key, u8);
// By bridge: an enum flooding for each VLAN with a policy, and for each prefix.
TRIE(floods, struct group_key, u8);
// By bridge.
TRIE(registered, struct group_key, u8);
// By port: whether to pass. The longest match decides, so one lookup weighs a
// source's exception, its group's default and a members-only family.
TRIE(rules, struct source_key, u8);
// By port.
TRIE(unicast, struct group_key, struct listeners);
// By port.
MAP(traffic, MAP_PERCPU_HASH, struct group_key, struct tally, 65536, BPF_F_NO_PREALLOC);

INLINE u16 port_lookups(struct __sk_buff *skb)
{
	return lookups.port[skb->ifindex % PORT_SLOTS];
}

// has_own_mark errs towards yes.
INLINE bool has_own_mark(struct __sk_buff *skb)
{
	return skb->mark >> 8 == MARK_TO_STACK >> 8;
}

// join_halves lets one store set two fields; see SLOT_HEAD.
INLINE u64 join_halves(u32 first, u32 second)
{
	union {
		u32 halves[2];
		u64 whole;
	} slot = {{first, second}};

	return slot.whole;
}

INLINE struct port *find_device(u32 ifindex)
{
	volatile u64 key = join_halves(ifindex, 0);

	return bpf_map_lookup_elem(&ports, (const void *)&key);
}

INLINE struct port *find_port(struct __sk_buff *skb)
{
	return find_device(skb->ifindex);
}

INLINE void aim(struct group_key *key, enum key_bits bits, u32 ifindex)
{
	*(volatile u64 *)key = join_halves(bits, ifindex);
}

// find looks up a key's VLAN and group on one device.
INLINE void *find(void *map, struct group_key *key, u32 ifindex)
{
	aim(key, BITS_GROUP, ifindex);
	return bpf_map_lookup_elem(map, key);
}
