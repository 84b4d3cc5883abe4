package reconcile_test

import (
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
)

func TestEachVLANOfATunnelPortFollowsItsOwnTunnel(t *testing.T) {
	t.Parallel()
	const changing, steady = 10, 20
	for _, flavour := range []fake.Flavour{fake.Linux61, fake.Newer} {
		w := newWorldOn(t, setup{flavour: flavour, vlan: changing}, fake.Bridge(fake.Port(lan1, "vx0", changing, steady), fake.Port(feed, "feed", changing, steady)))
		// With ID 0 the VLAN is not mapped.
		setTunnel := func(id uint32) {
			w.kernel.ChangePort(lan1, func(p *ports.Port) {
				p.VLANTunnel, p.VLANs, p.Tunnels = true, slices.Clone(p.VLANs), []ports.Tunnel{{VLAN: changing, ID: id}, {VLAN: steady, ID: 200}}
				if p.VLANs[0].Tunnel, p.VLANs[1].Tunnel = id, 200; id == 0 {
					p.Tunnels = p.Tunnels[1:]
				}
			})
		}
		check := func(when string, span time.Duration, sent bool) {
			t.Helper()
			w.run(span)
			w.expect(w.gets(lan1, radio, camera) == sent, "%s, whether the port gets the stream should be %v", when, sent)
			w.expect(!w.kernel.Forwards(fake.Flow{From: feed, VLAN: steady, Group: radio, Source: camera}, lan1), "%s, the other VLAN is flooded", when)
		}
		setTunnel(100)
		w.join(station{port: lan1, group: tv})
		w.start()
		check("after the start", learning, false)

		setTunnel(300)
		check("just after a change of ID", reaction, true)
		check("after a change of ID", learning, false)

		setTunnel(0)
		check("without an ID", learning, true)
		w.join(station{port: lan1, group: tv6})
		w.run(time.Second)

		setTunnel(100)
		check("just after the ID is back", reaction, true)
		check("after the ID is back", learning, false)

		// Its listener reports only when asked.
		w.stations = append(w.stations, station{port: lan1, vlan: changing, group: radio, since: w.kernel.Now().Add(learning)})
		w.kernel.ChangePort(lan1, func(p *ports.Port) {
			p.Tunnels = slices.Clone(p.Tunnels)
			p.Tunnels[0].Remotes = []mdb.Remote{{Address: intruder}}
		})
		check("with a new remote end", learning, true)
	}
}
