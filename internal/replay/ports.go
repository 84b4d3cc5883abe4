package replay

import (
	"encoding/binary"
	"hash/crc32"
	"time"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// maxPorts counts a port once in each of its VLANs. Later ones share a port in each.
	maxPorts   = 2048
	sharedPort = "(others)"
	// localPort stands for the capturing machine, where the file names its ports.
	localPort = "(local)"

	firstSink snoop.PortID = 1 << 16

	// copyTime is how long a bridge or snoopd may take to pass a frame on.
	copyTime     = 50 * time.Millisecond
	recentFrames = 256
)

type portKey struct {
	name string
	vlan uint16
}

// portName returns the port on which a message counts as received.
func (r *replayer) portName(p *packet) string {
	named := !r.options.ByMAC && p.linkType != linkCooked && p.linkType != linkCooked2
	switch p.name {
	case "", "-", "any", "unknown", "Unknown", "Unknown/not available in original file format(libpcap)": // what tools write for no name
		named = false
	}
	switch {
	case named && p.outbound:
		return localPort
	case named:
		return p.name
	case r.frame.nameless:
		return r.message.Source.String()
	}
	return r.message.SourceMAC.String()
}

// port returns the engine's port for a name in a VLAN, and adds it if it is new.
func (r *replayer) port(key portKey) snoop.PortID {
	if _, known := r.ports[key]; !known && len(r.names) >= maxPorts {
		key.name, r.crowded = sharedPort, true
	}
	id, known := r.ports[key]
	if !known {
		r.addSink(key.vlan)
		r.names = append(r.names, key.name)
		id = snoop.PortID(len(r.names))
		r.ports[key] = id
		r.engine.SetPort(r.now(), snoop.Port{ID: id, VLANs: []snoop.PortVLAN{{ID: key.vlan}}})
	}
	return id
}

// addSink gives a VLAN a router port that is not shown. While the engine knows
// of no router it relays each report to every port, in quadratic time.
func (r *replayer) addSink(vlan uint16) {
	always := snoop.PortVLAN{ID: vlan, Policy: snoop.Policy{Router: snoop.RouterAlways}}
	r.engine.SetPort(r.now(), snoop.Port{ID: firstSink + snoop.PortID(vlan), VLANs: []snoop.PortVLAN{always}})
}

func (r *replayer) nameOf(id snoop.PortID) string {
	if id == 0 || id >= firstSink {
		return ""
	}
	return r.names[id-1]
}

// copies recognises a frame that a capture on several interfaces shows again as it is passed on.
type copies struct {
	recent [recentFrames]sighting
	next   int
}

type sighting struct {
	frame    int
	at       time.Duration
	iface    uint32
	outbound bool
	source   wire.MAC
	checksum uint32
}

// original returns the number of the frame that the current one repeats, or zero.
func (r *replayer) original(p *packet) int {
	this := sighting{r.frames, r.clock.elapsed, p.iface, p.outbound, r.message.SourceMAC, crc32.ChecksumIEEE(r.frame.content(r.message.Family))}
	if p.linkType == linkCooked2 {
		this.iface = binary.BigEndian.Uint32(p.data[4:])
	}
	c := &r.copies
	for age := 1; age <= recentFrames; age++ {
		s := &c.recent[(c.next+recentFrames-age)%recentFrames]
		if s.frame == 0 || this.at-s.at > copyTime {
			break
		}
		if s.checksum != this.checksum || s.source != this.source {
			continue
		}
		// The interfaces' queues may be written out of order, so the original can come second.
		if s.iface != this.iface && (this.outbound || !s.outbound) {
			return s.frame
		}
		break
	}
	c.recent[c.next], c.next = this, (c.next+1)%recentFrames
	return 0
}
