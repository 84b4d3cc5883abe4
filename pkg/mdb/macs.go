package mdb

import (
	"cmp"
	"fmt"

	"golang.org/x/sys/unix"
)

// DumpMACs reads the entries that [Conn.Dump] leaves out: those with a MAC in the place of a Group.
func (c *Conn) DumpMACs(bridge int) ([]Entry, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var entries []Entry
	d := decoder{macs: true}
	c.out.bridgeRequest(unix.RTM_GETMDB, unix.NLM_F_DUMP, 0)
	err := c.dump(func(body []byte) {
		var t Table
		if index, attrs := d.bridgeMessage(body); index == bridge {
			d.table(&t, bridge, attrs)
		}
		for i := range t.Entries {
			if !t.Entries[i].Group.IsValid() {
				entries = append(entries, t.Entries[i])
			}
		}
	})
	if err := cmp.Or(err, d.err); err != nil {
		return nil, fmt.Errorf("read multicast database of bridge %d: %w", bridge, err)
	}
	return entries, nil
}

// IncludeMACs has Dump and Scan give the entries with a MAC too. Call it before them.
func (c *Conn) IncludeMACs() { c.macs = true }

// IncludeMACs has the watcher tell of entries with a MAC too. Call it before Next.
func (w *Watcher) IncludeMACs() { w.macs = true }

// isByMAC reports whether the operation is on an entry for a multicast MAC address.
func (o *operation) isByMAC() bool { return !o.group.IsValid() && o.mac[0]&1 != 0 }
