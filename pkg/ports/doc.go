// Package ports finds Linux bridges and exchanges multicast control frames
// with their ports.
//
// [Bridges] and [Lookup] take snapshots of bridges with their ports, VLANs and
// addresses, and a [Watcher] keeps such snapshots current. [FDB] consults and
// refreshes the forwarding database.
//
// [Listen] opens a packet socket on one port, behind a filter that keeps data
// traffic in the kernel. A [Mailroom] opens ones that such traffic never meets. One goroutine serves any number of these with a
// [Poller] and a [Reader], and allocates nothing per frame.
//
// Watchers, FDBs and sockets stay in the network namespace of the thread that
// opened them. Sockets need CAP_NET_RAW, and changes to the FDB CAP_NET_ADMIN.
package ports
