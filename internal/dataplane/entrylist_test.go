package dataplane_test

import (
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestAnEntryListGivesBackWhatWasAdded(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var list dataplane.EntryList
	want := map[netip.Addr]mdb.Entry{}
	for n := range uint16(3000) {
		e := mdb.Entry{
			Bridge: int(random.Int32()), Port: int(random.Int32() >> random.IntN(31)), VLAN: uint16(random.IntN(4095)),
			Group: labtest.Group(wire.Family(random.IntN(2)), n), Mode: mdb.Mode(random.IntN(2)), Protocol: uint8(random.Uint32()),
			Permanent: random.IntN(2) == 0, Offloaded: random.IntN(2) == 0, Expires: time.Duration(random.Int64()),
		}
		switch source := netip.MustParseAddr("192.0.2.1"); random.IntN(10) {
		case 0:
			e.Source = source
		case 1:
			e.Sources = []netip.Addr{source}
		}
		list.Add(&e)
		want[e.Group] = e
	}
	listed, taken := map[netip.Addr]mdb.Entry{}, map[netip.Addr]mdb.Entry{}
	for e := range list.All {
		listed[e.Group] = *e
	}
	for range len(want) {
		e := list.Take()
		taken[e.Group] = e
	}
	if !reflect.DeepEqual(listed, want) || !reflect.DeepEqual(taken, want) || list.Len() != 0 {
		t.Errorf("of %d entries, the %d listed or the %d taken differ, and %d are left", len(want), len(listed), len(taken), list.Len())
	}
}
