package dataplane_test

import (
	"errors"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/pkg/mdb"
)

func (r *rig) macEntry(port int, number byte) mdb.Entry {
	return mdb.Entry{Bridge: r.box, Port: port, MAC: [6]byte{1, 0x0c, 0xcd, 1, 0, number}, Permanent: true}
}

func TestEntriesForAMACAddressArePermanentAndListedApart(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		temporary := r.macEntry(r.a, 1)
		temporary.Permanent = false
		r.write(r.Add, r.macEntry(r.a, 1), unix.EINVAL)
		r.snoop(true)
		r.write(r.Add, temporary, unix.EINVAL)
		for _, entry := range []mdb.Entry{r.macEntry(r.a, 2), r.macEntry(r.box, 3)} {
			r.write(r.Delete, entry, unix.EINVAL)
			r.write(r.Add, entry, nil)
			r.write(r.Add, entry, unix.EEXIST)
			found := r.read(dataplane.MACs | dataplane.Table)
			r.must(unless(len(found.MACs) == 1 && found.MACs[0].MAC == entry.MAC && found.MACs[0].Port == entry.Port, "the entries are %+v", found.MACs))
			for _, listed := range append(takeAll(&found.Own), takeAll(&found.Entries)...) {
				r.must(unless(listed.Group.IsValid(), "the table has %+v", listed))
			}
			r.write(r.Delete, entry, nil)
		}
	})
}

func TestTheBoxsEntryForAMACAddressGoesWithAnyPorts(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.snoop(true)
		for _, port := range []int{r.a, r.b, r.box} {
			r.write(r.Add, r.macEntry(port, 1), nil)
		}
		r.write(r.Delete, r.macEntry(r.a, 1), nil)
		r.write(r.Delete, r.macEntry(r.box, 1), unix.EINVAL)
	})
}

func TestTheBoxsEntryForAMACAddressEndsIfItComesRightAfterTheLastHasGone(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.snoop(true)
		box := r.macEntry(r.box, 1)
		r.write(r.Add, box, nil)
		// A tick may fall between the two writes, so they are repeated.
		r.eventually(func() error {
			if len(r.read(dataplane.MACs).MACs) == 0 {
				return nil
			}
			r.Delete(box)
			r.Add(box)
			_, err := r.Commit()
			r.must(err)
			return errors.New("the entry has lasted")
		})
	})
}
