package ports_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/vishvananda/netlink"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

var snapshotOptions = cmp.Options{cmpopts.EquateComparable(netip.Prefix{}, netip.Addr{}), cmpopts.EquateEmpty()}

// watched is a bridge with a Watcher that reads only when the test asks.
type watched struct {
	*lab.Bridge
	t       *testing.T
	watcher *ports.Watcher
	// bridges is what the events have told so far.
	bridges map[string]*ports.Bridge
	markers int
}

// quietSwitch has no addresses that would come and go in the background.
func quietSwitch(tb testing.TB, needs ...labtest.Feature) *lab.Bridge {
	sw := labtest.New(tb, needs...).Switch()
	sw.DisableIPv6(sw.Name)
	sw.Sysctl("ipv6/conf/default/disable_ipv6", "1")
	return sw
}

// addPort adds a forwarding port, with a silent peer of the name plus "-far".
func addPort(tb testing.TB, sw *lab.Bridge, name string) {
	sw.Veth(name, sw.Namespace, name+"-far")
	sw.SetUp(name+"-far", true)
	sw.AddPort(name)
	labtest.Eventually(tb, labtest.Patience, func() error {
		if sw.GetPort(name, lab.State) == lab.Disabled {
			return errors.New("the port is disabled")
		}
		if sw.GetPort(name, lab.State) == lab.Forwarding && sw.Link(sw.Name).Attrs().OperState != netlink.OperUp {
			return errors.New("the bridge has no carrier")
		}
		return nil
	})
}

func watch(t *testing.T, sw *lab.Bridge) *watched {
	w := &watched{Bridge: sw, t: t, watcher: open(t, sw.Namespace, ports.Watch), bridges: map[string]*ports.Bridge{}}
	w.next()
	return w
}

func (w *watched) next() []ports.Event {
	w.t.Helper()
	defer time.AfterFunc(labtest.Scale(labtest.Patience), func() { _ = w.watcher.Close() }).Stop()
	events, err := w.watcher.Next()
	if err != nil {
		w.t.Fatalf("no event: %v; the last snapshot is %+v", err, w.bridges[w.Name])
	}
	for _, e := range events {
		if e.Bridge == nil {
			continue
		}
		for name, b := range w.bridges {
			if b.Index == e.Bridge.Index {
				delete(w.bridges, name)
			}
		}
		if !e.Gone {
			w.bridges[e.Bridge.Name] = e.Bridge
		}
	}
	return events
}

// sync returns the events for all that has happened, by creating a bridge and
// reading up to it.
func (w *watched) sync() (events []ports.Event) {
	w.t.Helper()
	w.markers++
	name := fmt.Sprint("marker", w.markers)
	must(w.t, w.Netlink.LinkAdd(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: name}}))
	for w.bridges[name] == nil {
		events = append(events, w.next()...)
	}
	return slices.DeleteFunc(events, func(e ports.Event) bool { return e.Bridge != nil && e.Bridge.Name == name })
}

func (w *watched) until(condition func(*ports.Bridge) bool) {
	w.t.Helper()
	for !condition(w.bridges[w.Name]) {
		w.next()
	}
}

// current returns the watched snapshot, once it agrees with a fresh one.
func (w *watched) current() *ports.Bridge {
	w.t.Helper()
	labtest.Eventually(w.t, labtest.Patience, func() error {
		w.sync()
		fresh, err := lookup(w.Namespace, w.Name)
		if diff := cmp.Diff(fresh, w.bridges[w.Name], snapshotOptions); diff != "" {
			return errors.Join(err, fmt.Errorf("snapshots (-fresh +watched):\n%s", diff))
		}
		return err
	})
	return w.bridges[w.Name]
}

func (w *watched) lan1() *ports.Port { return w.current().Port(w.Index("lan1")) }

func lookup(ns *lab.Namespace, name string) (b *ports.Bridge, err error) {
	err = ns.Do(func() error {
		b, err = ports.Lookup(name)
		return err
	})
	return b, err
}

func expect[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, snapshotOptions); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func changeAddress(t *testing.T, change func(netlink.Link, *netlink.Addr) error, link netlink.Link, prefix string) {
	address, err := netlink.ParseAddr(prefix)
	must(t, err)
	must(t, change(link, address))
}

func TestLookupDescribesABridge(t *testing.T) {
	sw := quietSwitch(t)
	addPort(t, sw, "lan1")
	sw.SetPort("lan1", lab.Hairpin, 1)
	sw.Set(lab.BridgeRouter, 2)
	for _, prefix := range []string{"192.0.2.9/24", "192.0.2.1/24"} {
		changeAddress(t, sw.Netlink.AddrAdd, sw.Link("br0"), prefix)
	}
	index, mac := sw.Index("br0"), wire.MAC(sw.Link("br0").Attrs().HardwareAddr)
	want := &ports.Bridge{
		Index: index, Name: "br0", MAC: mac, MTU: 1500, Up: true, VLANProtocol: lab.Dot1Q, Router: 2,
		Interfaces: []ports.Interface{{
			Index: index, MAC: mac,
			Addresses: []netip.Prefix{netip.MustParsePrefix("192.0.2.9/24"), netip.MustParsePrefix("192.0.2.1/24")},
		}},
		Ports: []ports.Port{{Index: sw.Index("lan1"), Name: "lan1", Kind: "veth", MTU: 1500, State: ports.Forwarding, Hairpin: true, Learning: true, Router: 1}},
	}
	expect(t, "snapshot", watch(t, sw).bridges["br0"], want)
	must(t, sw.Do(func() error {
		all, err := ports.Bridges()
		expect(t, "bridges", all, []*ports.Bridge{want})
		return err
	}))
	for name, want := range map[string]error{"br0": nil, "lan1": ports.ErrNotBridge, "absent": ports.ErrNotFound, "": ports.ErrNotFound} {
		if _, err := lookup(sw.Namespace, name); !errors.Is(err, want) {
			t.Errorf("look up %q: %v, want %v", name, err, want)
		}
	}
}

func TestFirstNextReturnsWithoutBridgesAndCloseEndsTheSecond(t *testing.T) {
	w := open(t, labtest.New(t).Namespace(), ports.Watch)
	if events, err := w.Next(); len(events) != 0 || err != nil {
		t.Fatalf("first Next: %v, %v", events, err)
	}
	time.AfterFunc(10*time.Millisecond, func() { _ = w.Close() })
	if _, err := w.Next(); !errors.Is(err, os.ErrClosed) {
		t.Errorf("Next after Close: %v", err)
	}
}

func TestPortOptionsAreFollowed(t *testing.T) {
	w := watch(t, quietSwitch(t))
	addPort(t, w.Bridge, "lan1")
	want := *w.lan1()
	for setting, field := range map[lab.PortSetting]*bool{
		lab.Isolated: &want.Isolated, lab.Hairpin: &want.Hairpin, lab.Locked: &want.Locked, lab.Learning: &want.Learning,
		lab.MulticastToUnicast: &want.MulticastToUnicast, lab.VLANTunnel: &want.VLANTunnel,
	} {
		for value, on := range []bool{false, true} {
			w.SetPort("lan1", setting, uint64(value))
			*field = on
			expect(t, "port", *w.lan1(), want)
		}
	}
	w.SetPort("lan1", lab.PortRouter, 2)
	w.SetPort("lan1", lab.State, lab.Listening)
	want.Router, want.State = 2, ports.Listening
	expect(t, "port", *w.lan1(), want)
}

func TestFlapIsSeenThoughItIsOverBeforeNext(t *testing.T) {
	sw := quietSwitch(t)
	addPort(t, sw, "lan1")
	w, index := watch(t, sw), sw.Index("lan1")
	for name, flap := range map[string]func(){
		"port":       func() { sw.SetUp("lan1", false); sw.SetUp("lan1", true) },
		"bridge":     func() { sw.SetUp("br0", false); sw.SetUp("br0", true) },
		"membership": func() { sw.RemovePort("lan1"); sw.AddPort("lan1") },
	} {
		flap()
		if !slices.ContainsFunc(w.sync(), func(e ports.Event) bool {
			return e.Bridge.Port(index) == nil || e.Bridge.Port(index).State.String() == "disabled"
		}) {
			t.Errorf("no snapshot shows the flap of the %s", name)
		}
		w.until(func(b *ports.Bridge) bool { return b.Port(index).State == ports.Forwarding })
	}
}

func TestOnlyRealChangesCauseEvents(t *testing.T) {
	sw := quietSwitch(t)
	sw.Set(lab.Snooping, 1)
	addPort(t, sw, "lan1")
	w := watch(t, sw)
	sw.SetPort("lan1", lab.PortRouter, 3)
	sw.SetPort("lan1", lab.PortRouter, 1)
	sw.SetPort("lan1", lab.Cost, 7)
	sw.Set(lab.Priority, 7)
	sw.Set(lab.Snooping, 1)
	changeAddress(t, sw.Netlink.AddrAdd, sw.Link("lan1"), "192.0.2.1/24")
	sw.Veth("other", sw.Namespace, "other-far")
	expect(t, "events", w.sync(), nil)

	before := w.bridges["br0"]
	for setting, value := range map[lab.Setting]uint64{lab.Snooping: 0, lab.HashMax: 512, lab.MLDVersion: 2, lab.QuerierInterval: 500} {
		sw.Set(setting, value)
		expect(t, "events", w.sync(), []ports.Event{{Bridge: before, Settings: true}})
	}
}

func TestBridgeGoesAndComesBack(t *testing.T) {
	w := watch(t, quietSwitch(t))
	addPort(t, w.Bridge, "lan1")
	old := w.current().Index
	w.Delete("br0")
	w.Namespace.Bridge("br0")
	if !slices.ContainsFunc(w.sync(), func(e ports.Event) bool { return e.Gone && e.Bridge.Index == old }) {
		t.Error("the old bridge is not gone")
	}
	if b := w.current(); b.Index == old || len(b.Ports) != 0 {
		t.Errorf("the new bridge is %+v", b)
	}
}

func TestTentativeAddressAppearsOnlyOnceItIsUsable(t *testing.T) {
	w := watch(t, quietSwitch(t))
	addPort(t, w.Bridge, "lan1")
	w.SetUp("br0", false)
	w.Sysctl("ipv6/conf/br0/accept_dad", "1")
	w.Sysctl("ipv6/conf/br0/disable_ipv6", "0")
	changeAddress(t, w.Netlink.AddrAdd, w.Link("br0"), "2001:db8::1/64")
	has := func(b *ports.Bridge) bool {
		return slices.Contains(b.Interfaces[0].Addresses, netip.MustParsePrefix("2001:db8::1/64"))
	}
	if has(w.current()) {
		t.Error("a tentative address is listed")
	}
	w.SetUp("br0", true)
	w.until(has)
	changeAddress(t, w.Netlink.AddrDel, w.Link("br0"), "2001:db8::1/64")
	w.until(func(b *ports.Bridge) bool { return !has(b) })
}

func TestTopologyChangeIsNoticed(t *testing.T) {
	t.Parallel()
	w := watch(t, quietSwitch(t))
	w.Set(lab.ForwardDelay, 200)
	w.Set(lab.MaxAge, 600)
	w.Set(lab.STP, 1)
	addPort(t, w.Bridge, "lan1")
	w.until(func(b *ports.Bridge) bool { return b.TopologyChange })
	w.until(func(b *ports.Bridge) bool { return !b.TopologyChange })

	addPort(t, w.Bridge, "lan2")
	w.until(func(b *ports.Bridge) bool { return b.TopologyChange })
	w.Set(lab.STP, 0)
	w.until(func(b *ports.Bridge) bool { return !b.TopologyChange })
}

func TestOverrunBringsFreshSnapshots(t *testing.T) {
	sw := quietSwitch(t)
	addPort(t, sw, "lan1")
	sw.Bridge("doomed")
	w, port := watch(t, sw), sw.Link("lan1")
	must(t, w.watcher.ShrinkBuffer())
	for i := range 100 {
		must(t, sw.Netlink.LinkSetHairpin(port, i%2 == 0))
	}
	sw.Delete("doomed")
	sw.SetPort("lan1", lab.Isolated, 1)
	events := w.next()
	if len(events) != 3 || !events[0].Overrun || !events[1].Gone || !events[2].Settings || !events[2].Bridge.Ports[0].Isolated {
		t.Fatalf("want the overrun, one bridge gone and the other afresh: %+v", events)
	}
	expect(t, "stale events", w.sync(), nil)
	sw.SetPort("lan1", lab.Isolated, 0)
	expect(t, "isolated", w.lan1().Isolated, false)
}

func TestWatcherAgreesWithLookupAfterRandomChanges(t *testing.T) {
	t.Run("plain", func(t *testing.T) { changeAtRandom(t, quietSwitch(t), false) })
	t.Run("VLANs", func(t *testing.T) { changeAtRandom(t, quietSwitch(t, labtest.VLANFiltering), true) })
}

func changeAtRandom(t *testing.T, sw *lab.Bridge, vlans bool) {
	random := rand.New(rand.NewPCG(1, 2))
	coin := func() bool { return random.IntN(2) == 0 }
	w, h := watch(t, sw), sw.Netlink
	bridges := []netlink.Link{sw.Link("br0"), sw.Link(sw.Bridge("br1").Name)}
	var links []netlink.Link
	for i := range 4 {
		addPort(t, sw, fmt.Sprint("lan", i))
		links = append(links, sw.Link(fmt.Sprint("lan", i)))
	}
	address := func() *netlink.Addr {
		a, err := netlink.ParseAddr(fmt.Sprintf("192.0.2.%d/24", 1+random.IntN(3)))
		must(t, err)
		return a
	}
	vlan := func() uint16 { return uint16(1 + random.IntN(5)) }
	changes := []func(port netlink.Link) error{
		h.LinkSetUp, h.LinkSetUp, h.LinkSetDown, h.LinkSetNoMaster,
		func(p netlink.Link) error { return h.LinkSetMaster(p, bridges[0]) },
		func(p netlink.Link) error { return h.LinkSetMaster(p, bridges[random.IntN(2)]) },
		func(p netlink.Link) error { return h.LinkSetName(p, fmt.Sprint("name", random.IntN(99))) },
		func(p netlink.Link) error { return h.LinkSetMTU(p, 1400+random.IntN(99)) },
		func(p netlink.Link) error { return h.LinkSetIsolated(p, coin()) },
		func(netlink.Link) error { return h.AddrAdd(bridges[0], address()) },
		func(netlink.Link) error { return h.AddrDel(bridges[0], address()) },
	}
	if vlans {
		sw.Set(lab.VLANFiltering, 1)
		changes = append(changes,
			func(p netlink.Link) error { return h.BridgeVlanAdd(p, vlan(), coin(), coin(), false, true) },
			func(p netlink.Link) error { return h.BridgeVlanAddRange(p, vlan(), 6, false, coin(), false, true) },
			func(p netlink.Link) error { return h.BridgeVlanDel(p, vlan(), false, false, false, true) },
			func(netlink.Link) error { return h.BridgeVlanAdd(bridges[0], vlan(), coin(), coin(), true, false) },
			func(netlink.Link) error { return h.BridgeVlanDel(bridges[0], vlan(), false, false, true, false) },
		)
	}
	accepted := 0
	for range 40 {
		for range 8 {
			// The kernel refuses some, such as an option for what is no port.
			if changes[random.IntN(len(changes))](links[random.IntN(len(links))]) == nil {
				accepted++
			}
		}
		w.current()
	}
	if accepted < 160 {
		t.Errorf("only %d changes were accepted", accepted)
	}
}
