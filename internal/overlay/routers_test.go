package overlay

import (
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

var router = netip.MustParseAddr("10.0.0.1")

// routedBench has a PIM router behind the first end.
func routedBench(t *testing.T) *bench {
	b := newBench(t)
	b.round(1)
	b.hear(0, wire.Message{Type: wire.Hello, Source: router, Holdtime: time.Hour})
	b.SetRouters(b.time, wire.IPv4, []netip.Addr{router})
	b.expect(Router, None, None)
	return b
}

func TestTheStreamsFollowARouterThatMigrates(t *testing.T) {
	b := routedBench(t)
	b.Place(b.time, stationAt(0), threeEnds[2])
	if b.RoutersDue() {
		b.SetRouters(b.time, wire.IPv4, []netip.Addr{router})
	}
	b.expect(Router, None, Router)
}

func TestARouterKeepsItsStreamsWhenItsEndIsListedAgain(t *testing.T) {
	b := routedBench(t)
	b.SetEnds(b.time, threeEnds[1:])
	b.SetEnds(b.time, threeEnds)
	b.round(1)
	b.expect(Router, Router, Router)
	b.hear(0, wire.Message{Type: wire.Hello, Source: router, Holdtime: time.Hour})
	b.SetRouters(b.time, wire.IPv4, []netip.Addr{router})
	b.expect(Router, None, None)
}
