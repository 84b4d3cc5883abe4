package snoop

import (
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

func TestIGMPv1HostThatAnswersMLDIsNotKeptAlive(t *testing.T) {
	for kind, kept := range map[string]bool{"IS_EX": false, "TO_EX": true} {
		p := newPlayer(t, wire.IPv4, 1)
		p.script("p1 h1 report G v1", "wait 82s")
		ipv6 := notation{t: t, family: wire.IPv6}
		p.Receive(p.clock, Frame{Port: 1, Data: p.frame(ipv6.message("h1", []string{kind, "SSDP"}))})
		p.script("wait 10.6s", "pong p1 h1")
		p.wait(200 * time.Second)
		if got := p.forwards(1, p.address("G"), p.address("a")); got != kept {
			t.Errorf("after %s, forwarding is %v", kind, got)
		}
	}
}

func TestEveryListenerOfALargeTableIsCheckedSoonAfterMissingAQuery(t *testing.T) {
	const count = 3*rollCallPages*pageCells + 1
	p := newLargePlayer(t, wire.IPv4)
	for host, group := range series(p.address("K"), 1, count) {
		p.report(1, host, wire.Record{Type: wire.ChangeToExclude, Group: group})
	}
	queries := p.collect(1, wire.Query)
	p.wait(93 * time.Second) // the general query is missed at 91.8 s
	asked := map[netip.Addr]bool{}
	for _, query := range *queries {
		if query.Group.IsValid() {
			asked[query.Group] = true
		}
	}
	if len(asked) != count {
		t.Errorf("%d of %d listeners were asked", len(asked), count)
	}
}
