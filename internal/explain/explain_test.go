package explain

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// The common causes are held against real packets in the end-to-end tests. These are the states that are brief or rare.
func TestRareStatesAreExplained(t *testing.T) {
	const box, lan, other = 1, 2, 3
	source := netip.MustParseAddr("192.0.2.9")
	join := func(v *plan.Stream, p *plan.StreamPort, mode snoop.FilterMode, sources ...netip.Addr) {
		p.Membership = &snoop.Membership{Entry: snoop.Entry{Mode: mode, Sources: sources}}
		v.Kernel = append(v.Kernel, mdb.Entry{Port: p.Index})
	}
	for _, c := range []struct {
		name         string
		arrange      func(*plan.Stream, *plan.StreamPort)
		forward      bool
		cause, words string
	}{
		{"held", func(_ *plan.Stream, p *plan.StreamPort) { p.RouterPort, p.Held = true, true }, true, "repair", "entries again"},
		{"held but filtered", func(v *plan.Stream, p *plan.StreamPort) {
			p.RouterPort, p.Held = true, true
			join(v, p, snoop.Exclude, source)
		}, false, "source_filter", "not from 192.0.2.9"},
		{"a router port for the other family", func(_ *plan.Stream, p *plan.StreamPort) { p.RouterPort = true }, true, "other_family", "other address family"},
		{"a router port but narrowed", func(_ *plan.Stream, p *plan.StreamPort) { p.RouterPort, p.Filter = true, plan.MemberFilter }, false, "no_listener", "nobody"},
		{"tunnel", func(_ *plan.Stream, p *plan.StreamPort) {
			p.State.Router, p.VLANTunnel, p.Unattached = true, true, true
		}, true, "unsnooped", "vlan_tunnel"},
		{"unattached", func(_ *plan.Stream, p *plan.StreamPort) { p.State.Router, p.Unattached = true, true }, true, "unsnooped", "attach"},
		{"many routers", func(_ *plan.Stream, p *plan.StreamPort) {
			p.State.Router = true
			for range 5 {
				p.Routers = append(p.Routers, snoop.Router{Evidence: snoop.EvidencePIM, Address: source})
			}
		}, true, "router", "pim from 192.0.2.9, and more"},
		{"isolated", func(v *plan.Stream, p *plan.StreamPort) {
			p.Isolated = true
			join(v, p, snoop.Exclude)
		}, true, "member", "not from another isolated port"},
		{"the box filters for itself", func(v *plan.Stream, p *plan.StreamPort) {
			p.Index = box
			join(v, p, snoop.Exclude, source)
		}, true, "member", "filters them itself"},
		{"another port's (S,G) entry", func(v *plan.Stream, p *plan.StreamPort) {
			join(v, p, snoop.Exclude)
			v.KernelFilters, v.Kernel = true, append(v.Kernel, mdb.Entry{Port: other, Source: source, Mode: mdb.Include})
		}, false, "mdb_entry", "joined, but"},
		{"bcast_flood off", func(v *plan.Stream, p *plan.StreamPort) {
			v.Settings.FloodUnregistered, p.NoBroadcastFlood = true, true
		}, true, "unregistered", "nobody has joined"},
		{"closed though joined", func(v *plan.Stream, p *plan.StreamPort) {
			p.Closure, p.ProxyARP = bpf.ClosedToAll, true
			join(v, p, snoop.Exclude)
		}, false, "flood_off", "proxy_arp"},
		{"closed to floods", func(v *plan.Stream, p *plan.StreamPort) {
			v.Settings.FloodUnregistered, p.Closure, p.Filter = true, bpf.ClosedToFloods, plan.MemberFilter
		}, false, "flood_off", "mcast_flood"},
		{"kept alive", func(v *plan.Stream, p *plan.StreamPort) {
			join(v, p, snoop.Exclude)
			p.Membership.Listeners = []snoop.Listener{{Address: source, KeptAlive: true}}
		}, true, "member", "192.0.2.9 never answered"},
		{"always flooded", func(v *plan.Stream, _ *plan.StreamPort) { v.Group = netip.MustParseAddr("224.0.0.251") }, true, "flood_list", "always"},
		{"not allowed", func(_ *plan.Stream, p *plan.StreamPort) {
			p.State.Policy.Allow = []netip.Prefix{netip.MustParsePrefix("238.0.0.0/8")}
		}, false, "denied", "allow"},
	} {
		v := plan.Stream{
			Bridge: &ports.Bridge{Index: box}, Group: netip.MustParseAddr("239.1.1.1"), Source: source, Pruning: true,
			Ports: []plan.StreamPort{{Port: &ports.Port{Index: lan}, STP: ports.Forwarding, State: snoop.PortState{Pruning: true}}},
		}
		c.arrange(&v, &v.Ports[0])
		if got := Answers(&v, false)[0]; got.Forward != c.forward || got.Cause != c.cause || !strings.Contains(got.Reason, c.words) {
			t.Errorf("%s: got %+v, want %v, %s and %q", c.name, got, c.forward, c.cause, c.words)
		}
	}
}
