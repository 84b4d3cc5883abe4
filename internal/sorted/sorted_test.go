package sorted

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

func TestKeysComeInOrder(t *testing.T) {
	if got := Keys(map[uint16]bool{4094: true, 1: false, 256: true, 10: true}); !slices.Equal(got, []uint16{1, 10, 256, 4094}) {
		t.Errorf("got %v", got)
	}
}

func TestAddressesComeInOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for length := range 40 {
		list := make([]netip.Addr, length)
		for i := range list {
			list[i] = netip.AddrFrom4([...]byte{10, 0, 0, byte(random.IntN(30))})
		}
		if want := slices.SortedFunc(slices.Values(list), netip.Addr.Compare); !slices.Equal(Addresses(list), want) {
			t.Errorf("got %v, want %v", list, want)
		}
	}
}
