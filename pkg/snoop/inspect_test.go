package snoop

import (
	"fmt"
	"testing"

	"github.com/snoopd/snoopd/pkg/wire"
)

func TestBorrowedMembershipsAreTheSameAndMakeNoGarbage(t *testing.T) {
	const count = 1000
	p := newLargePlayer(t, wire.IPv4, "port p0", "port p3 router=always")
	p.fill(count, p.address("a"), p.address("b"))
	p.fill(count / 2)
	seen := 0
	for m := range p.BorrowMemberships() {
		want, _ := p.Lookup(m.Port, m.VLAN, m.Group)
		if seen++; fmt.Sprint(m) != fmt.Sprint(want) {
			t.Fatalf("borrowed %v, want %v", m, want)
		}
	}
	allocations := testing.AllocsPerRun(1, func() { p.BorrowMemberships()(func(Membership) bool { return true }) })
	if seen != count || allocations > count/20 {
		t.Errorf("%d memberships took %v allocations", seen, allocations)
	}
}
