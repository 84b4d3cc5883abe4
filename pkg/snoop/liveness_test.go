package snoop

import (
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
