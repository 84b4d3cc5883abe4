package snoop

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

func TestTheMemberTableAgreesWithAMap(t *testing.T) {
	type state struct {
		sources int
		expires instant
	}
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newLargePlayer(t, family, "config max=100000")
		pc, random := p.portContext(1, 0, family), rand.New(rand.NewPCG(3, 4))
		groups, sources := series(p.address("K"), 0, 700), series(p.address("a"), 0, 2*maxPackedDetail)
		want := map[netip.Addr]state{}
		for round := range 400 {
			// The table fills and empties in turns.
			for range random.IntN(100) * (1 - round/100%2) {
				group, s := groups[random.IntN(len(groups))], state{random.IntN(len(sources)), p.within(30 * time.Second)}
				m := pc.membership(group)
				m.groupTimer, m.sources, want[group] = s.expires, nil, s
				m.addSources(sources[:s.sources], stopped)
				m.changed()
				p.bench.tidy()
			}
			for range random.IntN(10) {
				if m := pc.member(groups[random.IntN(len(groups))]); m != nil {
					m.forget()
					delete(want, m.group)
				}
			}
			p.clock = p.clock.Add(time.Duration(random.Int64N(int64(time.Second))))
			p.Advance(p.clock)
			p.Flush()
			maps.DeleteFunc(want, func(_ netip.Addr, s state) bool { return s.expires.due(p.now) })

			got := map[netip.Addr]state{}
			for m := range pc.memberships {
				got[m.group] = state{len(m.sources), m.groupTimer}
			}
			if !maps.Equal(got, want) || pc.memberCount() != len(want) {
				t.Fatalf("round %d: the table counts %d and has %v, want %v", round, pc.memberCount(), got, want)
			}
			for _, group := range groups {
				if _, wanted := want[group]; pc.hasMember(group) != wanted {
					t.Fatalf("round %d: %v is found: %t", round, group, !wanted)
				}
			}
		}
		if pc.members != nil {
			t.Error("an empty table is kept")
		}
	})
}
