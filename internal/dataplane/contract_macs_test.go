package dataplane_test

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/pkg/mdb"
)

func TestEntriesForAMACAddressArePermanentAndListedApart(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		e := r.entry(r.a, 0, group)
		e = mdb.Entry{Bridge: e.Bridge, Port: e.Port, MAC: [6]byte{1, 0x0c, 0xcd, 1, 0, 1}, Permanent: true}
		box, temporary := e, e
		box.Port, temporary.Permanent = e.Bridge, false
		r.write(r.Add, e, unix.EINVAL)
		r.snoop(true)
		r.write(r.Add, temporary, unix.EINVAL)
		for _, entry := range []mdb.Entry{e, box} {
			r.write(r.Delete, entry, unix.EINVAL)
			r.write(r.Add, entry, nil)
			r.write(r.Add, entry, unix.EEXIST)
			found := r.read(dataplane.MACs | dataplane.Table)
			r.must(unless(len(found.MACs) == 1 && found.MACs[0].MAC == e.MAC && found.MACs[0].Port == entry.Port, "the entries are %+v", found.MACs))
			for _, listed := range append(takeAll(&found.Own), takeAll(&found.Entries)...) {
				r.must(unless(listed.Group.IsValid(), "the table has %+v", listed))
			}
			r.write(r.Delete, entry, nil)
		}

		// The box's entry goes with a port's, though another port's stays.
		other := e
		other.Port = r.b
		for _, entry := range []mdb.Entry{e, other, box} {
			r.write(r.Add, entry, nil)
		}
		r.write(r.Delete, e, nil)
		r.write(r.Delete, box, unix.EINVAL)
	})
}
