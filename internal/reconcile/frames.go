package reconcile

import (
	"cmp"
	"time"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// A sender's FDB entry is renewed once in this time, which is well within the usual ageing time.
	renewInterval = 30 * time.Second
	maxRenewed    = 4096
)

// intake does for hidden frames what the bridge would have done.
type intake struct {
	// renewed has the port of each sender whose FDB entry has lately been renewed, or is about to be.
	renewed      map[station]int
	renewedSince time.Time
	toRenew      []station
	counters     map[portCounter]uint64
}

type station struct {
	vlan uint16
	mac  wire.MAC
}

// Receive takes a batch of a port's control frames, and the number that were lost.
func (r *Bridge) Receive(index int, frames []ports.Frame, lost uint64) {
	have, topology := cmp.Or(r.ports[index], r.overheard[index]), r.Plan.Topology()
	if r.tick(); r.unbroken[index] && r.Plan.Stage() == plan.Attaching {
		r.keepForLater(index, frames, lost)
		return
	}
	if have == nil || !r.Plan.Learns() {
		return
	}
	p := topology.Port(index) // nil for the box
	if topology.VLANFiltering {
		r.useVLANs(p, frames)
	}
	r.watchChip(index)
	var excess uint64
	for _, frame := range frames {
		switch {
		case p != nil && p.Diverts(frame.Tag), p == nil && r.Plan.LeavesAlone() && !r.isFromBox(frame):
		case !have.bucket.take(r.now):
			excess++
		case !r.Plan.Hears(index, frame.Tag.VLAN):
			r.overhear(frame.Data)
		default:
			r.hear(index, p, frame)
		}
	}
	if excess > 0 {
		r.count(index, dropRateLimit, excess)
		r.log.Warn("a port exceeds its max_message_rate; ignoring the excess", "port", have.written.Name)
	}
	if lost > 0 {
		r.count(index, dropSocketFull, lost)
		r.log.Warn("control frames were lost; flooding the port while its listeners are asked again", "port", have.written.Name, "frames", lost)
		r.Plan.Relearn(r.now, index)
		delete(r.unbroken, index)
	}
}

func (r *Bridge) useVLANs(p *ports.Port, frames []ports.Frame) {
	var unused []uint16
	for _, frame := range frames {
		if vlan, ok := r.Plan.Topology().Classify(p, frame.Tag); ok && !r.Plan.InUse(vlan) && (p == nil || !p.Diverts(frame.Tag)) {
			unused = append(unused, vlan)
		}
	}
	r.Plan.Use(r.now, unused)
}

func (r *Bridge) hear(index int, p *ports.Port, frame ports.Frame) {
	topology := r.Plan.Topology()
	vlan, ok := topology.Classify(p, frame.Tag)
	if !ok {
		// Without VLAN filtering a tagged frame is flooded, not dropped.
		if topology.VLANFiltering || frame.Tag.VLAN == 0 {
			r.count(index, dropNotInVLAN, 1)
		}
		return
	}
	sender := station{vlan, wire.MAC(frame.Data[6:12])}
	if p != nil && p.Locked {
		authorized, err := r.kernel.Authorized(index, vlan, sender.mac)
		if err != nil {
			r.log.Warn("cannot look a sender up in the FDB", "error", err)
		}
		if !authorized {
			r.count(index, dropLocked, 1)
			return
		}
	}
	heard := snoop.Frame{Port: snoop.PortID(index), VLAN: vlan, Priority: frame.Tag.Priority, Data: frame.Data}
	if r.Plan.Firewalled() {
		// The firewall may be there to stop a forged address, which would mislead a switch on its owner's port.
		if home, _, _ := r.kernel.Locate(vlan, sender.mac); home != index && home != r.index {
			heard.NotTo = snoop.PortID(home)
		}
	}
	if vni, unplaced := r.Plan.Unplaced(plan.PortVLAN{Port: index, VLAN: vlan}, sender.mac); unplaced {
		// Without an answer the sender counts as behind every remote end.
		if remote, _ := r.kernel.Remote(index, vni, sender.mac); remote.IsValid() {
			r.Plan.Move(r.now, &ports.Move{Port: index, VLAN: vlan, MAC: sender.mac, Remote: remote})
		}
	}
	if r.Plan.Receive(r.now, heard) && p != nil && p.Learning && r.Plan.Snoops(index) {
		r.renewLater(sender, index)
	}
}

func (r *Bridge) renewLater(s station, index int) {
	if r.now.Sub(r.renewedSince) > renewInterval {
		r.renewed, r.renewedSince = map[station]int{}, r.now
	}
	if known, found := r.renewed[s]; known != index && (found || len(r.renewed) < maxRenewed) {
		r.renewed[s] = index
		r.toRenew = append(r.toRenew, s)
	}
}

// send comes after the writes, so that the kernel is ready for the stream that a report draws.
func (r *Bridge) send(frames []snoop.Frame) {
	if len(frames) == 0 {
		return
	}
	topology := r.Plan.Topology()
	for _, frame := range frames {
		if tag, ok := topology.TagFor(topology.Port(int(frame.Port)), frame.VLAN); ok {
			if tag.VLAN != 0 {
				tag.Priority = frame.Priority
			}
			r.kernel.Queue(int(frame.Port), ports.Frame{Data: frame.Data, Tag: tag})
		}
	}
	r.kernel.Send()
	r.Plan.Engine.Sent(r.options.Clock())
}

// lookUp comes last, so that the FDB does not delay a join.
func (r *Bridge) lookUp(stations []snoop.Station) {
	for _, s := range stations {
		if index, idle, _ := r.kernel.Locate(s.VLAN, s.MAC); index != 0 {
			s.Port, r.again = snoop.PortID(index), true
			r.Plan.Seen(r.now, s, r.now.Add(-idle))
		}
	}
	for _, s := range r.toRenew {
		// It fails if the port has just stopped forwarding, and costs at worst some unicast flooding.
		// The bridge takes a renewed entry for the user's, and tells a switch chip no more of its moves.
		if index := r.renewed[s]; index != 0 && len(r.Plan.ChipPorts()) == 0 {
			_ = r.kernel.Renew(index, s.vlan, s.mac)
		}
	}
	r.toRenew = r.toRenew[:0]
}

// bucket limits a rate, with bursts of one second's worth.
type bucket struct {
	rate, tokens float64
	filledAt     time.Time
}

func (k *bucket) setRate(rate int) {
	if float64(rate) != k.rate {
		*k = bucket{rate: float64(rate)}
	}
}

func (k *bucket) take(now time.Time) bool {
	if k.rate == 0 {
		return true
	}
	if now != k.filledAt {
		k.tokens, k.filledAt = min(k.rate, k.tokens+k.rate*now.Sub(k.filledAt).Seconds()), now
	}
	if k.tokens < 1 {
		return false
	}
	k.tokens--
	return true
}
