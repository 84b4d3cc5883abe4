package doctor

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
	"github.com/snoopd/snoopd/pkg/ports"
)

// A link is a device that hands its frames to another of this namespace: a veth to its peer, or a VLAN or macvlan device to its parent.
type link struct {
	kind  string
	other int
	vlan  uint16
}

func readLinks() (map[int]link, error) {
	replies, err := ask(unix.NETLINK_ROUTE, unix.RTM_GETLINK, netlink.Dump, make([]byte, unix.SizeofIfInfomsg))
	if err != nil {
		return nil, fmt.Errorf("list the network devices: %w", err)
	}
	links := map[int]link{}
	for _, reply := range replies {
		attributes := nlattr.Value(reply.Data).After(unix.SizeofIfInfomsg)
		info := attributes.Find(unix.IFLA_LINKINFO)
		l := link{kind: info.Find(unix.IFLA_INFO_KIND).Text(), other: attributes.Find(unix.IFLA_LINK).Int()}
		if l.kind == "vlan" {
			l.vlan = info.Find(unix.IFLA_INFO_DATA).Find(unix.IFLA_VLAN_ID).Uint16()
		}
		if l.other != 0 && attributes.Find(unix.IFLA_LINK_NETNSID) == nil {
			links[int(binary.NativeEndian.Uint32(reply.Data[4:]))] = l
		}
	}
	return links, nil
}

// A plug is a bridge's end of a wire.
type plug struct {
	bridge *ports.Bridge
	port   *ports.Port // nil for the bridge device, on which other bridges' ports may be stacked
	// tags are those that VLAN devices add on the way to the wire, the outermost first.
	tags []uint16
}

// wiring holds the plugs by the device at which their frames leave the stack of VLAN devices.
type wiring struct {
	links   map[int]link
	plugs   map[int][]plug
	bridges map[int]*ports.Bridge
}

func newWiring(bridges []*ports.Bridge, links map[int]link) wiring {
	w := wiring{links, map[int][]plug{}, map[int]*ports.Bridge{}}
	for _, b := range bridges {
		w.bridges[b.Index] = b
		for i := range b.Ports {
			lowest, tags := w.descend(b.Ports[i].Index)
			w.plugs[lowest] = append(w.plugs[lowest], plug{b, &b.Ports[i], tags})
		}
	}
	return w
}

func (w wiring) descend(device int) (lowest int, tags []uint16) {
	const deepest = 8 // MAX_NEST_DEV
	for range deepest {
		switch l := w.links[device]; l.kind {
		case "vlan":
			device, tags = l.other, append([]uint16{l.vlan}, tags...)
		case "macvlan":
			device = l.other
		}
	}
	return device, tags
}

// hearers returns the other bridges that get a bridge's general queries.
func (w wiring) hearers(b *ports.Bridge) []*ports.Bridge {
	var found []*ports.Bridge
	offer := func(from plug, to ...plug) {
		for _, p := range to {
			if p.bridge != b && from.reaches(p) {
				found = append(found, p.bridge)
			}
		}
	}
	offer(plug{bridge: b}, w.plugs[b.Index]...)
	for i := range b.Ports {
		lowest, tags := w.descend(b.Ports[i].Index)
		from := plug{b, &b.Ports[i], tags}
		if l := w.links[lowest]; l.kind == "veth" {
			offer(from, w.plugs[l.other]...)
		} else if below := w.bridges[lowest]; below != nil {
			offer(from, plug{bridge: below})
		}
	}
	return found
}

// reaches reports whether the queries that leave by one plug are snooped behind another, at the far end of its wire.
func (from plug) reaches(to plug) bool {
	if from.port != nil && from.port.State != ports.Forwarding || to.port != nil && to.port.State != ports.Forwarding {
		return false
	}
	shared := min(len(from.tags), len(to.tags))
	if !slices.Equal(from.tags[:shared], to.tags[:shared]) {
		return false
	}
	switch len(from.tags) - len(to.tags) {
	case 0:
		return true
	case 1: // A bridge looks behind one tag, even if it does not filter VLANs.
		_, member := to.bridge.TagFor(to.port, from.tags[shared])
		diverted := to.port != nil && to.port.Diverts(ports.Tag{Protocol: unix.ETH_P_8021Q, VLAN: from.tags[shared]})
		return !diverted && (member || !to.bridge.VLANFiltering)
	case -1:
		tag, _ := from.bridge.TagFor(from.port, to.tags[shared])
		return tag.VLAN != 0
	}
	return false
}

// downstream returns the unserved bridges that a served one's queries reach, directly or through each other.
func (w wiring) downstream(from *ports.Bridge, served map[int]bool) []*ports.Bridge {
	reached, seen := []*ports.Bridge{from}, map[int]bool{}
	for i := 0; i < len(reached); i++ {
		for _, b := range w.hearers(reached[i]) {
			if !served[b.Index] && !seen[b.Index] {
				reached, seen[b.Index] = append(reached, b), true
			}
		}
	}
	return reached[1:]
}
