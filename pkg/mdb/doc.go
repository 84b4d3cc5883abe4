// Package mdb reads and writes the multicast state of Linux bridges over
// netlink: the multicast database (MDB), router ports and snooping settings.
//
// Bridges and ports are named by interface index. Wherever a port is expected,
// the bridge's own index stands for the bridge device, that is, the local
// stack. VLAN 0 stands for the state that belongs to no VLAN.
//
// Changes are collected in a [Batch] and applied with [Conn.Commit], which
// tells which of them the kernel refused. A [Watcher] follows the changes that
// others make. Reading needs no privilege; writing needs CAP_NET_ADMIN.
//
// Errors from the kernel match their errno under [errors.Is] and carry the
// kernel's explanation in their text. Linux 6.1 and later are supported;
// [Conn.CanReplace] tells whether the kernel has the newer features.
package mdb
