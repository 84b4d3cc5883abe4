package fake

import (
	"cmp"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/pkg/mdb"
)

// tick is the longest that Linux has.
const tick = 10 * time.Millisecond

// writeMAC is write for an entry with a MAC address.
func (k *Kernel) writeMAC(op mdb.Op, e mdb.Entry) error {
	key := bpf.MACKey{Port: e.Port, VLAN: e.VLAN, MAC: e.MAC}
	_, exists := k.macs[key]
	_, snooped := k.contextOf(e.VLAN)
	switch {
	case op == mdb.OpDelete && exists:
		k.deleteMAC(key)
		return nil
	case op == mdb.OpDelete, !snooped, !e.Permanent:
		return unix.EINVAL
	case exists && (op == mdb.OpAdd || k.flavour == Linux61):
		return unix.EEXIST
	}
	if e.Port == k.bridge.Index {
		e.Protocol = 0
	} else if k.flavour != Linux61 {
		e.Protocol = cmp.Or(e.Protocol, mdb.ProtocolStatic)
	}
	if k.macs[key] = e; e.Protocol != dataplane.Protocol {
		k.news.MDB = append(k.news.MDB, mdb.Event{Entry: &e})
	}
	return nil
}

func (k *Kernel) deleteMAC(key bpf.MACKey) {
	k.news.MDB = append(k.news.MDB, mdb.Event{Deleted: true, Entry: new(k.macs[key])})
	delete(k.macs, key)
	key.Port = k.bridge.Index
	delete(k.macs, key) // without an event
	for other := range k.macs {
		if other.VLAN == key.VLAN && other.MAC == key.MAC {
			return
		}
	}
	k.emptiedMACs[key] = k.after(tick)
}

// expireMACs is the timer that frees an address without entries. It takes the box's, if that has come meanwhile.
func (k *Kernel) expireMACs() {
	for box, timer := range k.emptiedMACs {
		if k.running(timer) {
			continue
		}
		if entry, exists := k.macs[box]; exists {
			k.news.MDB = append(k.news.MDB, mdb.Event{Deleted: true, Entry: &entry})
		}
		delete(k.macs, box)
		delete(k.emptiedMACs, box)
	}
}

func (k *Kernel) deleteMACsOf(port int) {
	for key := range k.macs {
		if key.Port == port {
			k.deleteMAC(key)
		}
	}
}

func (k *Kernel) dumpMACs() (entries []mdb.Entry) {
	for _, e := range k.macs {
		e.Offloaded = k.Chip.Ports[e.Port]
		entries = append(entries, e)
	}
	return entries
}
