package view

import "net/netip"

var groupNames = map[string]string{
	"224.0.0.1":       "all hosts",
	"224.0.0.2":       "all routers",
	"224.0.0.4":       "DVMRP",
	"224.0.0.5":       "OSPF",
	"224.0.0.6":       "OSPF DR",
	"224.0.0.9":       "RIP",
	"224.0.0.10":      "EIGRP",
	"224.0.0.13":      "PIM",
	"224.0.0.18":      "VRRP",
	"224.0.0.22":      "IGMPv3 routers",
	"224.0.0.106":     "all snoopers",
	"224.0.0.107":     "PTP peer delay",
	"224.0.0.251":     "mDNS",
	"224.0.0.252":     "LLMNR",
	"224.0.1.1":       "NTP",
	"224.0.1.129":     "PTP",
	"224.2.127.254":   "SAP",
	"239.255.255.250": "SSDP",
	"239.255.255.253": "SLP",
	"239.255.255.255": "SAP",

	"ff02::1":   "all nodes",
	"ff02::2":   "all routers",
	"ff02::5":   "OSPF",
	"ff02::6":   "OSPF DR",
	"ff02::9":   "RIPng",
	"ff02::a":   "EIGRP",
	"ff02::c":   "SSDP",
	"ff02::d":   "PIM",
	"ff02::12":  "VRRP",
	"ff02::16":  "MLDv2 routers",
	"ff02::6a":  "all snoopers",
	"ff02::6b":  "PTP peer delay",
	"ff02::fb":  "mDNS",
	"ff02::1:2": "DHCPv6",
	"ff02::1:3": "LLMNR",
	"ff02::1:6": "Babel",
	"ff05::2":   "all routers",
	"ff05::c":   "SSDP",
	"ff05::101": "NTP",
	"ff05::1:3": "DHCPv6 servers",
	"ff0e::181": "PTP",
}

var solicitedNodes = netip.MustParsePrefix("ff02::1:ff00:0/104")

// GroupName returns what a well-known group is for, or "".
func GroupName(group netip.Addr) string {
	if solicitedNodes.Contains(group) {
		return "solicited node"
	}
	return groupNames[group.String()]
}
