// Package mrd implements Multicast Router Discovery (RFC 4286) for the ports of
// a switch: it solicits routers, tracks those that advertise themselves, and
// can advertise the switch itself as a router.
//
// An [Engine] serves one VLAN in one address family. It has no clock, socket or
// goroutine. Pass it the time with each event, call [Engine.Advance] at its
// [Engine.Deadline], and carry out what [Engine.Flush] returns.
package mrd
