package test

import (
	"fmt"
	"os/exec"
	"testing"

	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// fw4Rules has the shape of what OpenWrt's firewall loads: one transaction that empties its table and fills it again.
const fw4Rules = `table inet fw4
flush table inet fw4
%s
table inet fw4 {
	%s
	chain input { type filter hook input priority filter; policy drop; iifname "br0" accept; }
	chain forward { type filter hook forward priority filter; policy drop; iifname "br0" accept; }
	chain output { type filter hook output priority filter; policy accept; }
	chain mangle_prerouting { type filter hook prerouting priority mangle; policy accept; }
}`

// With flow offloading, it hooks into the ingress of the bridge's ports.
const fw4Flowtable = `flowtable ft { hook ingress priority 0; devices = { source, lan1, lan2 }; counter; }`

func TestAReloadOfFw4LosesNoPacket(t *testing.T) {
	t.Parallel()
	plain := fmt.Sprintf(fw4Rules, "", "")
	// fw4 has no such tables of its own, but loads those that other packages hand it.
	included := plain + "\ntable bridge guard\ndelete table bridge guard\n" + nftChain("bridge", "forward") +
		"\ntable netdev guard\ndelete table netdev guard\n" + nftChain("netdev", "ingress device source")
	for name, c := range map[string]struct{ start, reload string }{
		"plain":           {plain, plain},
		"flow_offloading": {fmt.Sprintf(fw4Rules, "", fw4Flowtable), fmt.Sprintf(fw4Rules, "delete flowtable inet fw4 ft", fw4Flowtable)},
		"included_tables": {included, included},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			tv := s.host("lan1")
			s.host("lan2")
			if name == "flow_offloading" {
				probe := exec.Command(labtest.Program(t, "nft"), "table inet fw4 { flowtable ft { hook ingress priority 0; }; }; delete table inet fw4")
				if r := execute(t, s.Namespace, probe); r.status != 0 {
					t.Skip("needs a kernel with flowtables: ", r.stderr)
				}
			}
			s.nft(s.Namespace, c.start)
			d := s.start(briskAnswers)
			s.join(tv, 1)
			s.awaitServed(s.source, 1, tv)

			audiences := append(s.playBoth(tv), s.playListed()...)
			// The last two are `fw4 flush` and `fw4 start`.
			for _, rules := range []string{c.reload, c.reload, "flush ruleset", c.start} {
				s.nft(s.Namespace, rules)
				s.barrier(tv)
				s.awaitServed(s.source, 1, tv)
			}
			for _, a := range audiences {
				a.expectNoLoss()
			}
			d.expectQuietLog()
		})
	}
}
