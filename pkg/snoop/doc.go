// Package snoop decides where the multicast of one bridge should go.
//
// An [Engine] runs the router side of IGMPv1, v2, v3 and MLDv1, v2 on every
// port, finds routers, stands in for a missing querier and relays control
// frames. It holds no socket, goroutine or clock. The caller describes the
// ports, passes in frames and the time, calls [Engine.Advance] at each
// [Engine.Deadline], and carries out what [Engine.Flush] returns.
//
// When in doubt, the engine forwards: a port about which it knows too little
// gets every group, and a listener that never answers queries keeps its groups
// while it shows signs of life.
package snoop
