package reconcile_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

const tunnel = wan

var ends = []netip.Addr{netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("198.51.100.2"), netip.MustParseAddr("198.51.100.3"), netip.MustParseAddr("198.51.100.4")}

// overlayWorld has the port tunnel lead to the ends. It ends the test as soon as a write cuts one of them off.
type overlayWorld struct {
	*world
	// served holds the groups that each end has been seen to get, and still wants.
	served map[netip.Addr][]netip.Addr
}

func newOverlayWorld(t *testing.T, flavour fake.Flavour) *overlayWorld {
	s, overlay := setup{flavour: flavour}, ports.Overlay{}
	for _, end := range ends {
		overlay.Remotes = append(overlay.Remotes, mdb.Remote{Address: end})
	}
	vxlan := s.port(tunnel)
	vxlan.Kind, vxlan.Overlays = "vxlan", []ports.Overlay{overlay}
	o := &overlayWorld{newWorldOn(t, s, fake.Bridge(s.port(lan1), vxlan, s.port(feed))), map[netip.Addr][]netip.Addr{}}
	o.written = func(fake.Call) { o.must(o.cutOff()) }
	return o
}

func (o *overlayWorld) reached(group netip.Addr) (reached []netip.Addr) {
	for _, end := range ends {
		if o.kernel.Reaches(fake.Flow{From: feed, Group: group, Source: camera}, tunnel, end) {
			reached = append(reached, end)
		}
	}
	return reached
}

func (o *overlayWorld) cutOff() error {
	for end, groups := range o.served {
		for _, group := range groups {
			if !slices.Contains(o.reached(group), end) {
				return fmt.Errorf("%v has lost %v", end, group)
			}
		}
	}
	return nil
}

func (o *overlayWorld) from(end int, m wire.Message) {
	m.SourceMAC, m.Source = wire.MAC{2, 0, 0, 0, 2, byte(end)}, netip.AddrFrom4([...]byte{10, 0, 2, byte(end + 1)})
	frame, err := m.Append(nil)
	o.must(err)
	o.kernel.SeeBehind(m.SourceMAC, ends[end])
	o.kernel.Receive(tunnel, 0, frame)
	o.run(3 * reaction)
}

func (o *overlayWorld) joinAt(end int, group netip.Addr) {
	o.from(end, wire.Message{Type: wire.Report, Records: []wire.Record{{Type: wire.ChangeToExclude, Group: group}}})
	o.served[ends[end]] = append(o.served[ends[end]], group)
}

func (o *overlayWorld) leaveAt(end int, group netip.Addr) {
	o.served[ends[end]] = slices.DeleteFunc(o.served[ends[end]], func(g netip.Addr) bool { return g == group })
	o.from(end, wire.Message{Type: wire.Report, Records: []wire.Record{{Type: wire.ChangeToInclude, Group: group}}})
	o.run(learning)
}

func (o *overlayWorld) routeAt(end int) {
	o.from(end, wire.Message{Type: wire.Hello, Holdtime: time.Hour})
	o.served[ends[end]] = append(o.served[ends[end]], tv, radio)
}

func (o *overlayWorld) expectEnds(group netip.Addr, want ...int) {
	o.t.Helper()
	var addresses []netip.Addr
	for _, end := range want {
		addresses = append(addresses, ends[end])
	}
	o.expect(slices.Equal(o.reached(group), addresses), "%v reaches %v, want %v", group, o.reached(group), addresses)
}

func (o *overlayWorld) remoteEntries() []mdb.Entry { return o.kernel.Read(dataplane.Remotes).Remotes }

// live has listeners and routers come and go.
func (o *overlayWorld) live() {
	o.run(learning)
	o.joinAt(0, tv)
	o.routeAt(3)
	o.joinAt(1, radio)
	o.leaveAt(1, radio)
	o.routeAt(2)
	o.joinAt(1, radio)
	o.leaveAt(0, tv)
}

func TestAGroupGoesToTheRemoteEndsThatNeedIt(t *testing.T) {
	o := newOverlayWorld(t, fake.Newer)
	o.start()
	o.run(learning)
	o.expectEnds(tv)
	o.expectEnds(ssdp, 0, 1, 2, 3)
	o.joinAt(0, tv)
	o.expectEnds(tv, 0)
	o.live()
	o.expectEnds(tv, 2, 3)
	o.expectEnds(radio, 1, 2, 3)
	o.stop()
	o.expect(len(o.remoteEntries()) == 0, "entries are left: %v", o.remoteEntries())
}

func TestAnOverlayFailsOpenAndIsCleanedUpAfterACrashAtEachWrite(t *testing.T) {
	o := newOverlayWorld(t, fake.Newer)
	o.written = func(call fake.Call) {
		if call.Name != "SetRemote" {
			return
		}
		c := &overlayWorld{o.crashed(), nil}
		c.run(lease + grace)
		c.expectEnds(radio, 0, 1, 2, 3)
		c.start()
		c.run(learning)
		c.expectEnds(netip.MustParseAddr("239.9.9.9")) // the routers have yet to speak again
		c.stop()
		c.expect(len(c.remoteEntries()) == 0, "entries are left: %v", c.remoteEntries())
	}
	o.start()
	o.run(learning)
	o.joinAt(0, tv)
	o.joinAt(1, tv)
	o.leaveAt(0, tv)
}

func TestAnOverlayRecoversFromEachFailedWrite(t *testing.T) {
	for failed, writes := 1, 1; failed <= writes; failed++ {
		o := newOverlayWorld(t, fake.Newer)
		o.start()
		writes = 0
		o.process.Refuse = func(call fake.Call) bool {
			if call.Name == "SetRemote" {
				writes++
			}
			return call.Name == "SetRemote" && writes == failed
		}
		o.live()
		o.expectEnds(tv, 2, 3)
		o.expectEnds(radio, 1, 2, 3)
	}
}

func TestAnotherOwnersEntriesEndThePruningOfAnOverlay(t *testing.T) {
	o := newOverlayWorld(t, fake.Newer)
	o.start()
	o.run(learning)
	o.joinAt(0, tv)
	theirs := mdb.RemoteEntry{Device: tunnel, Group: radio, Remote: mdb.Remote{Address: ends[1]}}
	o.must(o.kernel.SetRemote(theirs, mdb.ProtocolStatic, true))
	o.run(learning)
	o.expect(len(o.remoteEntries()) == 1, "the entries are %v", o.remoteEntries())
	o.joinAt(1, radio)
	o.expectEnds(radio, 1)
	o.expectEnds(tv, 0, 1, 2, 3)
}

func TestADeletedRemoteEntryIsWrittenAgain(t *testing.T) {
	o := newOverlayWorld(t, fake.Newer)
	o.start()
	o.run(learning)
	o.joinAt(0, tv)
	o.served = nil
	o.must(o.kernel.SetRemote(mdb.RemoteEntry{Device: tunnel, Group: tv, Remote: mdb.Remote{Address: ends[0]}}, 0, false))
	o.run(reaction)
	o.expectEnds(tv, 0)
}

func TestAnOverlayIsOnePortOnAnOlderKernelOrIfAsked(t *testing.T) {
	for flavour, toml := range map[fake.Flavour]string{fake.Linux61: "", fake.Newer: "overlay = 'flood'"} {
		o := newOverlayWorld(t, flavour)
		o.configure(toml)
		o.start()
		o.run(learning)
		o.joinAt(0, tv)
		o.expectEnds(tv, 0, 1, 2, 3)
		o.expectEnds(radio)
	}
}

func TestAGroupThatLeavesTheFloodListStillReachesItsRemoteListener(t *testing.T) {
	o := newOverlayWorld(t, fake.Newer)
	o.start()
	o.run(learning)
	o.joinAt(0, ssdp)
	o.configure("flood = []")
	o.run(time.Second)
	o.must(o.cutOff())
	o.joinAt(0, ssdp)
	o.run(learning)
	o.expectEnds(ssdp, 0)
}

func TestAnOverlayHearsOfASecondOneOnItsBridge(t *testing.T) {
	o := newOverlayWorld(t, fake.Newer)
	var needsAll bool
	o.kernel.Transmit = func(port int, _ uint16, frame []byte) {
		var m wire.Message
		if port == tunnel && m.Parse(frame) == nil && m.Type == wire.Report && m.Family == wire.IPv4 && m.Label&^3 == 0x5d10 {
			needsAll = m.Label&1 != 0
		}
	}
	second := fake.Port(spare, "spare")
	second.Kind = "vxlan"
	o.kernel.AddPort(second)
	o.start()
	for _, overlays := range [][]ports.Overlay{nil, o.kernel.Topology().Port(tunnel).Overlays, nil} {
		o.kernel.ChangePort(spare, func(p *ports.Port) { p.Overlays = overlays })
		o.run(2 * learning)
		o.expect(needsAll == (overlays != nil), "beside %v, the hello asks for every group: %v", overlays, needsAll)
	}
}
