// Package bpf loads, attaches and configures the tc programs through which
// snoopd shares a bridge with the kernel.
//
// There are four hooks:
//
//   - Port ingress posts control frames to a ports.Mailroom, hides reports,
//     leaves, specific queries and MRD from the bridge,
//     guards against routers, and makes the bridge flood some groups by
//     giving their frames the broadcast MAC or a disguise, unless [PortConfig] asks for true MACs.
//   - Port egress restores that MAC, narrows what the MDB sends, converts
//     multicast to unicast and counts. A port can go without it; see [PortConfig.Bare].
//   - Bridge egress treats the box's own stack like a port, and diverts its
//     control frames to a packet socket on the bridge device.
//   - Bridge ingress ends that diversion and restores the MAC.
//
// Frames are hidden, narrowed and converted only under the lease; see [Programs.Renew]
// and [Programs.Own]. The flood list ignores the lease. Frames that arrive with a unicast MAC
// are never hidden or changed, control frames included, as the bridge does not snoop on them.
//
// The sources are in the directory c. Their objects are committed, so only
// `go generate` needs clang.
package bpf

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-14 -strip ../scripts/strip-bpf -target bpfel,bpfeb -output-stem objects -type mark -type lookup_flag -type key_bits -type flooding -type limit -type closure -type chip_flag tc c/hooks.c -- -Wall -Wextra -Werror -nostdinc -fno-strict-aliasing
//go:generate gzip -9nkf objects_bpfeb.o objects_bpfel.o
