package snoop

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

func TestEnginesShareTheirProbesGroupsOnlyWithASeed(t *testing.T) {
	for _, seed := range []uint64{0, 7} {
		config := DefaultConfig()
		config.ProbeSeed = seed
		one, other := New(time.Time{}, config, rand.New(rand.NewPCG(1, 2))), New(time.Time{}, config, rand.New(rand.NewPCG(3, 4)))
		for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
			if a, b := one.probeGroup(family), other.probeGroup(family); (a == b) != (seed != 0) {
				t.Errorf("with the seed %d they probe with %v and %v", seed, a, b)
			}
		}
	}
}
