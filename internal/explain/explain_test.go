package explain

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// The common causes are held against real packets in the end-to-end tests. These are the states that are brief or rare.
func TestRareStatesAreExplained(t *testing.T) {
	const box, lan, other = 1, 2, 3
	source := netip.MustParseAddr("192.0.2.9")
	join := func(v *VLAN, p *Port, mode snoop.FilterMode, sources ...netip.Addr) {
		p.Membership = &snoop.Membership{Entry: snoop.Entry{Mode: mode, Sources: sources}}
		v.Kernel = append(v.Kernel, mdb.Entry{Port: p.Link.Index})
	}
	for _, c := range []struct {
		name         string
		arrange      func(*VLAN, *Port)
		forward      bool
		cause, words string
	}{
		{"held", func(_ *VLAN, p *Port) { p.Marked, p.Held = true, true }, true, "repair", "entries again"},
		{"held but filtered", func(v *VLAN, p *Port) {
			p.Marked, p.Held = true, true
			join(v, p, snoop.Exclude, source)
		}, false, "source_filter", "not from 192.0.2.9"},
		{"marked for the other family", func(_ *VLAN, p *Port) { p.Marked = true }, true, "other_family", "other address family"},
		{"marked but narrowed", func(_ *VLAN, p *Port) { p.Marked, p.MembersOnly = true, true }, false, "no_listener", "nobody"},
		{"tunnel", func(_ *VLAN, p *Port) { p.State.Router, p.Link.VLANTunnel = true, true }, true, "unsnooped", "vlan_tunnel"},
		{"unattached", func(_ *VLAN, p *Port) { p.State.Router, p.Unattached = true, true }, true, "unsnooped", "attach"},
		{"many routers", func(_ *VLAN, p *Port) {
			p.State.Router = true
			for range 5 {
				p.Routers = append(p.Routers, snoop.Router{Evidence: snoop.EvidencePIM, Address: source})
			}
		}, true, "router", "pim from 192.0.2.9, and more"},
		{"isolated", func(v *VLAN, p *Port) {
			p.Link.Isolated = true
			join(v, p, snoop.Exclude)
		}, true, "member", "not from another isolated port"},
		{"the box filters for itself", func(v *VLAN, p *Port) {
			p.Link.Index = box
			join(v, p, snoop.Exclude, source)
		}, true, "member", "filters them itself"},
		{"another port's (S,G) entry", func(v *VLAN, p *Port) {
			join(v, p, snoop.Exclude)
			v.KernelFilters, v.Kernel = true, append(v.Kernel, mdb.Entry{Port: other, Source: source, Mode: mdb.Include})
		}, false, "mdb_entry", "joined, but"},
		{"bcast_flood off", func(v *VLAN, p *Port) {
			v.Settings.FloodUnregistered, p.Link.NoBroadcastFlood = true, true
		}, true, "unregistered", "nobody has joined"},
		{"closed though joined", func(v *VLAN, p *Port) {
			p.Closure, p.Link.ProxyARP = bpf.ClosedToAll, true
			join(v, p, snoop.Exclude)
		}, false, "flood_off", "proxy_arp"},
		{"closed to floods", func(v *VLAN, p *Port) {
			v.Settings.FloodUnregistered, p.Closure, p.MembersOnly = true, bpf.ClosedToFloods, true
		}, false, "flood_off", "mcast_flood"},
		{"kept alive", func(v *VLAN, p *Port) {
			join(v, p, snoop.Exclude)
			p.Membership.Listeners = []snoop.Listener{{Address: source, KeptAlive: true}}
		}, true, "member", "192.0.2.9 never answered"},
		{"always flooded", func(v *VLAN, _ *Port) { v.Group = netip.MustParseAddr("224.0.0.251") }, true, "flood_list", "always"},
		{"not allowed", func(_ *VLAN, p *Port) {
			p.State.Policy.Allow = []netip.Prefix{netip.MustParsePrefix("238.0.0.0/8")}
		}, false, "denied", "allow"},
	} {
		v := VLAN{
			Bridge: &ports.Bridge{Index: box}, Group: netip.MustParseAddr("239.1.1.1"), Source: source, Pruning: true,
			Ports: []Port{{Link: &ports.Port{Index: lan}, STP: ports.Forwarding}},
		}
		c.arrange(&v, &v.Ports[0])
		if got := v.Answers()[0]; got.Forward != c.forward || got.Cause != c.cause || !strings.Contains(got.Reason, c.words) {
			t.Errorf("%s: got %+v, want %v, %s and %q", c.name, got, c.forward, c.cause, c.words)
		}
	}
}
