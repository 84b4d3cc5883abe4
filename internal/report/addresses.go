package report

import (
	"math/rand/v2"
	"net/netip"
	"sort"

	"github.com/snoopd/snoopd/internal/names"
	"github.com/snoopd/snoopd/pkg/wire"
)

// addresses replaces IP and MAC addresses. It is shown them all, then drawn, and
// then shown them again. Any two keep their order and the length of their common
// prefix, so elections, subnets and prefix rules come out as before.
type addresses struct {
	// fixed has the number of leading bits that must stay, by an address's bytes.
	fixed map[string]int
	drawn map[string]string
}

// meaningful are the ranges that snoopd treats specially. Their addresses keep so many bits, and no other moves into them.
var meaningful = [...]struct {
	prefix string
	bits   int
}{
	{"0.0.0.0/32", 32},
	{"169.254.0.0/16", 16},
	{"223.255.255.254/32", 32},
	{"224.0.0.0/23", 32},
	{"239.255.0.0/16", 32},
	{"255.255.255.255/32", 32},
	{"::/127", 128},
	{"fe80::ffff:ffff:ffff:ffff/128", 128},
	{"fe80::/64", 64},
	{"ff02::/120", 128},
	{"ff18::8300:0/112", 128},
	// These groups are well known, but hold part of a station's address or a fabric's ID.
	{"ff02::1:ff00:0/104", 104},
	{"ff35:40:fd00::/40", 40},
}

func newAddresses() *addresses {
	a := &addresses{fixed: map[string]int{}}
	for _, m := range meaningful {
		a.ip(netip.MustParsePrefix(m.prefix).Addr())
	}
	return a
}

func fixedBits(ip netip.Addr) int {
	for _, m := range meaningful {
		if netip.MustParsePrefix(m.prefix).Contains(ip) {
			return m.bits
		}
	}
	switch b := ip.As16(); {
	case names.Group(ip) != "":
		return ip.BitLen()
	case ip.Is4():
		return 8
	case ip.IsMulticast() && b[2] == 0 && b[3] == 0: // as the SSM range asks
		return 32
	case ip.IsMulticast(), ip.IsLinkLocalUnicast():
		return 16
	}
	return 8
}

func (a *addresses) ip(ip netip.Addr) netip.Addr {
	if !ip.IsValid() {
		return ip
	}
	key := string(ip.AsSlice())
	if a.drawn != nil {
		ip, _ = netip.AddrFromSlice([]byte(a.drawn[key]))
	} else if a.fixed[key] == 0 {
		a.fixed[key] = fixedBits(ip.WithZone(""))
	}
	return ip
}

// prefix takes a network, or an address with the length of its network.
func (a *addresses) prefix(p netip.Prefix) netip.Prefix {
	replaced := netip.PrefixFrom(a.ip(p.Addr()), p.Bits())
	if p == p.Masked() {
		return replaced.Masked()
	}
	return replaced
}

func (a *addresses) mac(mac wire.MAC) wire.MAC {
	key := string(mac[:])
	switch {
	case a.drawn != nil:
		mac = wire.MAC{}
		copy(mac[:], a.drawn[key])
	case key == "\x00\x00\x00\x00\x00\x00", key == "\xff\xff\xff\xff\xff\xff":
		a.fixed[key] = 48
	default:
		a.fixed[key] = 8 // for the group bit
	}
	return mac
}

func (a *addresses) draw() {
	a.drawn = map[string]string{}
	for _, size := range [...]int{4, 6, 16} {
		var sorted []string
		for key := range a.fixed {
			if len(key) == size {
				sorted = append(sorted, key)
			}
		}
		sort.Strings(sorted)
		a.drawFrom(sorted, 0, [16]byte{}, false)
	}
}

// drawFrom takes sorted addresses that agree before a bit, and the flips chosen for those bits.
// A bit at which they part stays, and any other is left to chance. But the first that is free
// always flips, which leads where no real address is.
func (a *addresses) drawFrom(sorted []string, bit int, flips [16]byte, moved bool) {
	if len(sorted) == 0 {
		return
	}
	fixed := 0
	for _, key := range sorted {
		fixed = max(fixed, a.fixed[key])
	}
	for ; bit < 8*len(sorted[0]); bit++ {
		at, mask := bit/8, byte(0x80)>>(bit%8)
		ones := sort.Search(len(sorted), func(i int) bool { return sorted[i][at]&mask != 0 })
		if ones > 0 && ones < len(sorted) {
			a.drawFrom(sorted[:ones], bit+1, flips, moved)
			a.drawFrom(sorted[ones:], bit+1, flips, moved)
			return
		}
		// The runtime seeds this generator, ChaCha8, from the kernel.
		if bit >= fixed && (!moved || rand.Uint32()&1 == 0) {
			flips[at], moved = flips[at]|mask, true
		}
	}
	replaced := []byte(sorted[0])
	for i := range replaced {
		replaced[i] ^= flips[i]
	}
	a.drawn[sorted[0]] = string(replaced)
}
