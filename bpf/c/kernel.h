// The part of the kernel's BPF ABI that the programs use. It is declared here
// so that the objects depend on the compiler alone, not on a machine's headers.
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef _Bool bool;
enum { false, true };

#define SEC(name) __attribute__((section(name), used))
// The JIT of 32-bit ARM cannot call BPF functions.
#define INLINE static inline __attribute__((always_inline))

// Without CAP_PERFMON, Linux 6.1 refuses a short store to an 8-byte stack slot
// after a store to the slot's start. So such a slot starts with an unused field.
#define SLOT_HEAD u16 unused

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define htons(x) __builtin_bswap16(x)
#define htonll(x) __builtin_bswap64(x)
#else
#define htons(x) ((u16)(x))
#define htonll(x) ((u64)(x))
#endif

struct __sk_buff {
	u32 len;
	u32 pkt_type;
	u32 mark;
	u32 queue_mapping;
	u32 protocol;
	u32 vlan_present;
	u32 vlan_tci;
	u32 vlan_proto;
	u32 priority;
	u32 ingress_ifindex;
	u32 ifindex;
	u32 tc_index;
	u32 cb[5];
	u32 others[27];
	u32 gso_size;
};

// An IPv4 address is a number in the first word of its field.
struct bpf_tunnel_key {
	u32 id;
	u32 remote[4];
	u8 tos, ttl;
	u16 ext;
	u32 label;
	u32 local[4];
};

// Verdicts that mean the same to TCX and to clsact.
enum { NEXT = -1, PASS = 0, DROP = 2 };

enum { PACKET_HOST = 0, PACKET_MULTICAST = 2, PACKET_OTHERHOST = 3 };
enum { BPF_ANY = 0, BPF_NOEXIST = 1, BPF_F_INGRESS = 1, BPF_F_NO_PREALLOC = 1 };
enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_PERCPU_HASH = 5, MAP_LPM_TRIE = 11, MAP_SOCKMAP = 15 };

#define MAP(name, kind, key_type, value_type, entries, flags) \
	struct {                                              \
		int (*type)[kind];                            \
		key_type *key;                                \
		value_type *value;                            \
		int (*max_entries)[entries];                  \
		int (*map_flags)[flags];                      \
	} name SEC(".maps")

static void *(*const bpf_map_lookup_elem)(void *map, const void *key) = (void *)1;
static long (*const bpf_map_update_elem)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static long (*const bpf_skb_store_bytes)(struct __sk_buff *, u32 at, const void *from, u32 n, u64 flags) = (void *)9;
static long (*const bpf_clone_redirect)(struct __sk_buff *, u32 ifindex, u64 flags) = (void *)13;
static long (*const bpf_skb_vlan_push)(struct __sk_buff *, u16 protocol, u16 tci) = (void *)18;
static long (*const bpf_skb_vlan_pop)(struct __sk_buff *) = (void *)19;
static long (*const bpf_skb_get_tunnel_key)(struct __sk_buff *, struct bpf_tunnel_key *to, u32 n, u64 flags) = (void *)20;
static long (*const bpf_skb_set_tunnel_key)(struct __sk_buff *, const struct bpf_tunnel_key *from, u32 n, u64 flags) = (void *)21;
static long (*const bpf_redirect)(u32 ifindex, u64 flags) = (void *)23;
// Without CAP_PERFMON, Linux 7.3 lets a program read the buffer only if it was initialised before the call.
static long (*const bpf_skb_load_bytes)(const struct __sk_buff *, u32 at, void *to, u32 n) = (void *)26;
static long (*const bpf_skb_change_type)(struct __sk_buff *, u32 type) = (void *)32;
static long (*const bpf_skb_change_tail)(struct __sk_buff *, u32 len, u64 flags) = (void *)38;
static long (*const bpf_sk_release)(void *socket) = (void *)86;
static u64 (*const bpf_ktime_get_coarse_ns)(void) = (void *)160;

// These read the frame, in host order, with neither stack nor packet pointers.
// Without CAP_PERFMON the verifier puts a speculation barrier after stores to
// the stack, and restricts packet pointers. A read past the end stops the program.
u64 load_byte(void *skb, u64 at) asm("llvm.bpf.load.byte");
u64 load_half(void *skb, u64 at) asm("llvm.bpf.load.half");
u64 load_word(void *skb, u64 at) asm("llvm.bpf.load.word");

// A peek reads the frame without the call that those take, for the ways that most packets go. It gives all
// ones if the bytes are not in the buffer's head. Before Linux 6.6 the verifier may refuse
// its comparison, and the loader then has it always do so. The loader knows it by its first instruction and its length.
#define PEEK(name, bits, to_host)                                     \
	INLINE u64 name(struct __sk_buff *skb, const u32 at)          \
	{                                                             \
		u64 value, end;                                       \
		asm volatile("%0 = *(u32 *)(%2 + 76)\n" /* data */    \
			     "%1 = *(u32 *)(%2 + 80)\n" /* its end */ \
			     "%0 += %3\n"                             \
			     "if %0 > %1 goto +3\n"                   \
			     "%0 = *(u" #bits " *)(%0 - %4)\n"        \
			     to_host "\n"                             \
			     "goto +1\n"                              \
			     "%0 = -1"                                \
			     : "=&r"(value), "=&r"(end)               \
			     : "r"(skb), "i"(at + bits / 8), "i"(bits / 8)); \
		return value;                                         \
	}

PEEK(peek_byte, 8, "%0 &= 0xff")
PEEK(peek_half, 16, "%0 = be16 %0")
PEEK(peek_word, 32, "%0 = be32 %0")
