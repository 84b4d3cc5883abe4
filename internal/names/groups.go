// Package names says what groups and stations are called. It reads local files
// only, and is for the commands that people read: the daemon looks up no name.
package names

import (
	"net/netip"
	"strconv"
)

// registered are the groups that IANA or a protocol's own standard has fixed. An x
// stands for any IPv6 scope.
var registered = [...]struct{ group, name string }{
	{"224.0.0.1", "all hosts"},
	{"224.0.0.2", "all routers"},
	{"224.0.0.4", "DVMRP"},
	{"224.0.0.5", "OSPF"},
	{"224.0.0.6", "OSPF DR"},
	{"224.0.0.9", "RIP"},
	{"224.0.0.10", "EIGRP"},
	{"224.0.0.13", "PIM"},
	{"224.0.0.18", "VRRP"},
	{"224.0.0.22", "IGMPv3 routers"},
	{"224.0.0.102", "HSRP"},
	{"224.0.0.106", "all snoopers"},
	{"224.0.0.107", "PTP peer delay"},
	{"224.0.0.111", "Babel"},
	{"224.0.0.251", "mDNS"},
	{"224.0.0.252", "LLMNR"},
	{"224.0.1.1", "NTP"},
	{"224.0.1.39", "Auto-RP announce"},
	{"224.0.1.40", "Auto-RP discovery"},
	{"224.0.1.129", "PTP"},
	{"224.0.1.130", "PTP alternate 1"},
	{"224.0.1.131", "PTP alternate 2"},
	{"224.0.1.132", "PTP alternate 3"},
	{"224.0.1.187", "CoAP"},
	{"224.0.23.12", "KNX"},
	{"224.2.127.254", "SAP"},
	{"239.195.255.255", "SAP"},
	{"239.255.250.214", "sACN discovery"},
	{"239.255.255.250", "SSDP/WS-Discovery"},
	{"239.255.255.253", "SLP"},
	{"239.255.255.255", "SAP"},

	{"ff0x::1", "all nodes"},
	{"ff0x::2", "all routers"},
	{"ff02::5", "OSPF"},
	{"ff02::6", "OSPF DR"},
	{"ff02::9", "RIPng"},
	{"ff02::a", "EIGRP"},
	{"ff02::c", "SSDP/WS-Discovery"},
	{"ff0x::c", "SSDP"},
	{"ff02::d", "PIM"},
	{"ff02::12", "VRRP"},
	{"ff02::16", "MLDv2 routers"},
	{"ff02::66", "HSRP"},
	{"ff02::6a", "all snoopers"},
	{"ff02::6b", "PTP peer delay"},
	{"ff0x::fa", "Matter"},
	{"ff0x::fb", "mDNS"},
	{"ff0x::fd", "CoAP"},
	{"ff0x::101", "NTP"},
	{"ff0x::181", "PTP"},
	{"ff02::1:2", "DHCPv6"},
	{"ff02::1:3", "LLMNR"},
	{"ff02::1:6", "Babel"},
	{"ff05::1:3", "DHCPv6 servers"},
	{"ff0x::2:7ffe", "SAP"},
	{"ff18::8300:fad6", "sACN discovery"},
}

// The ranges whose addresses carry a number.
var (
	solicitedNodes = netip.MustParsePrefix("ff02::1:ff00:0/104")
	sACN4          = netip.MustParsePrefix("239.255.0.0/16")
	sACN6          = netip.MustParsePrefix("ff18::8300:0/112")
	// The fabric's 64 bits, a zero byte and the group's 16 bits follow.
	matter = netip.MustParsePrefix("ff35:40:fd00::/40")
)

const lastUniverse = 63999 // ANSI E1.31

// Group returns what a well-known group is for, or "".
func Group(group netip.Addr) string {
	if name := registeredName(group); name != "" {
		return name
	}
	b := group.As16()
	number := int(b[14])<<8 | int(b[15])
	switch {
	case solicitedNodes.Contains(group):
		return "solicited node"
	case (sACN4.Contains(group) || sACN6.Contains(group)) && number >= 1 && number <= lastUniverse:
		return "sACN universe " + strconv.Itoa(number)
	case matter.Contains(group) && b[13] == 0:
		return "Matter group " + strconv.Itoa(number)
	}
	return ""
}

func registeredName(group netip.Addr) string {
	if !group.IsMulticast() {
		return ""
	}
	exact := group.String()
	anyScope := exact[:3] + "x" + exact[4:]
	for _, r := range &registered {
		if r.group == exact || r.group == anyScope {
			return r.name
		}
	}
	return ""
}
