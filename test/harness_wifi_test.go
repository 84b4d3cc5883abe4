package test

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

// An air is what lies between the bridge's access points and their stations.
type air interface {
	// raise makes an access point a port of the bridge. One that isolates repeats no station's frame to the others.
	raise(ap string, isolates bool)
	// restart takes the port out of the bridge and brings it back. The stations return by themselves.
	restart(ap string)
	station(ap string) *lab.Host
	roam(station *lab.Host, to string)
	// wds adds a 4-address station, which gets a port of its own, and returns the LAN behind it.
	wds(ap string) *lab.Bridge
}

// newAir is replaced under the build tag hwsim.
var newAir = func(n *network) air {
	return &vethAir{n: n, space: n.Lab.Namespace(), cells: map[string]*lab.Bridge{}, isolates: map[string]bool{}, ports: map[*lab.Host]string{}}
}

// A home is a network with Wi-Fi, which is set up as OpenWrt's netifd does it.
type home struct {
	*network
	air air
}

func (n *network) home(aps ...string) *home {
	w := &home{n, newAir(n)}
	n.Set(lab.HashMax, 512)
	for _, ap := range aps {
		w.air.raise(ap, true)
		w.setFlags(ap)
	}
	return w
}

func (w *home) setFlags(ap string) {
	w.SetPort(ap, lab.MulticastToUnicast, 1)
	w.SetPort(ap, lab.Hairpin, 1)
}

// station adds a watched station, which speaks a version of the network's family.
func (w *home) station(name, ap string, version wire.Version) *lab.Host {
	h := w.air.station(ap)
	if h.Name = name; version != wire.IGMPv3 {
		h.ForceVersion(w.family, version)
	}
	return w.watch(h)
}

// A reception says how a flow arrives at each host that gets it.
type reception map[*lab.Host]string

const (
	asCopy      = "a unicast copy"
	asMulticast = "multicast"
)

// receives reports an error unless each packet arrives once, in the wanted way, and at no other watched host.
func (w *home) receives(from *lab.Host, flow lab.Flow, want reception) (err error) {
	const packets = 3
	stream := from.Burst(flow, packets)
	for _, h := range w.hosts {
		got, wanted := map[string]int{}, map[string]int{}
		if way, found := want[h]; found {
			wanted[way] = packets
		}
		for _, packet := range h.Tap().Packets(flow.Group) {
			// A hub shows the copies for others too, which a radio does not pass up.
			if way, found := map[wire.MAC]string{h.MAC: asCopy, wire.MulticastMAC(flow.Group): asMulticast}[packet.DestinationMAC]; found && packet.Stream == stream.ID {
				got[way]++
			}
		}
		if !maps.Equal(got, wanted) {
			err = errors.Join(err, fmt.Errorf("of %v, %s got %v, want %v", flow.Group, h, got, wanted))
		}
	}
	return err
}

func (w *home) awaitReception(flow lab.Flow, want reception) {
	w.t.Helper()
	w.eventually(func() error { return w.receives(w.source, flow, want) })
}

// vethAir has a hub for each access point.
type vethAir struct {
	n        *network
	space    *lab.Namespace
	cells    map[string]*lab.Bridge
	isolates map[string]bool
	ports    map[*lab.Host]string
}

func (a *vethAir) raise(ap string, isolates bool) {
	a.cells[ap], a.isolates[ap] = a.space.NewHub("air-"+ap), isolates
	a.n.Connect(ap, a.cells[ap], ap)
}

func (a *vethAir) restart(ap string) {
	a.n.RemovePort(ap)
	a.n.SetUp(ap, false)
	a.n.AddPort(ap)
}

func (a *vethAir) station(ap string) *lab.Host {
	port := fmt.Sprint("station", len(a.ports))
	h := a.cells[ap].Host(port)
	a.ports[h] = port
	a.isolate(port, ap)
	// A station drops the echo of its own multicast, but not a copy that is addressed to it.
	mac := net.HardwareAddr(h.MAC[:])
	a.n.nft(a.space, nftChain("bridge", "forward", fmt.Sprintf("oifname %q ether saddr %v ether daddr != %v drop", port, mac, mac)))
	return h
}

func (a *vethAir) isolate(port, ap string) {
	if a.isolates[ap] {
		a.cells[ap].SetPort(port, lab.Isolated, 1)
	}
}

func (a *vethAir) roam(station *lab.Host, to string) {
	a.cells[to].AddPort(a.ports[station])
	a.isolate(a.ports[station], to)
	// The Layer 2 Update of IEEE 802.11F, which an access point sends in the station's name.
	station.Inject(slices.Concat(broadcastMAC[:], station.MAC[:], []byte{0, 6, 0, 1, 0xaf, 0x81, 1, 2}))
}

func (a *vethAir) wds(ap string) *lab.Bridge { return a.n.Hub(ap + ".sta1") }
