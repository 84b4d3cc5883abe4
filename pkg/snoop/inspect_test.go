package snoop

import (
	"fmt"
	"net/netip"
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

func TestAWalkYieldsWhatLastsOnceHoweverTheTableChanges(t *testing.T) {
	const lasting = 100
	p := newLargePlayer(t, wire.IPv4)
	pc, source := p.portContext(1, 0, wire.IPv4), p.address("a")
	passing := series(p.address("K"), 2000, 4*lasting)
	for i := range lasting {
		p.Receive(p.clock, p.join(passing[i]))
		p.Receive(p.clock, p.join(nth(p.address("K"), i), source))
	}
	seen := map[netip.Addr]int{}
	for m := range p.BorrowMemberships() {
		if len(m.Sources) == 0 {
			continue
		}
		// Cells are freed and taken again, pages are added, and the bench is reused under the borrowed value.
		pc.member(passing[len(seen)]).forget()
		p.Flush()
		for _, group := range passing[lasting+3*len(seen):][:3] {
			p.Receive(p.clock, p.join(group))
		}
		if seen[m.Group]++; seen[m.Group] > 1 || m.Sources[0] != source || m.Listeners[0].Sources[0] != source {
			t.Fatalf("%v was yielded %d times", m, seen[m.Group])
		}
	}
	if len(seen) != lasting {
		t.Errorf("%d of %d were yielded", len(seen), lasting)
	}
}
