// Package wire parses and builds the Ethernet frames that a snooping switch
// acts on: IGMPv1, v2 and v3 (RFC 1112, RFC 2236, RFC 9776), MLDv1 and v2
// (RFC 2710, RFC 9777), Multicast Router Discovery (RFC 4286), PIM Hellos
// (RFC 7761) and DVMRP probes.
//
// One type, [Message], stands for all of them in both address families.
// [Message.Parse] checks what makes a message readable: its lengths and
// checksums. Whether to accept a readable one, given its source, destination,
// hop limit or lack of a Router Alert, is left to the caller.
//
// [AppendNeighborProbe] and [ParseNeighborReply] cover the little of ARP and
// neighbour discovery that tells whether a silent listener is still there.
package wire
