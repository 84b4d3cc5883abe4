package daemon

import (
	"time"

	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// A sender's FDB entry is refreshed once in this time, which is well within the usual ageing time.
	teachInterval = 30 * time.Second
	maxTaught     = 4096

	// maxBacklog bounds the frames that wait on a port, however many groups it may have.
	maxBacklog = 1 << 16
)

// receive handles one batch of frames. A port with more waits for its next turn.
func (p *port) receive() {
	b := p.bridge
	frames, err := b.reader.Read(p.socket)
	b.warn("cannot read from a port", err)
	limited := p.counters[dropRateLimit]
	for _, frame := range frames {
		p.hear(frame)
	}
	if p.counters[dropRateLimit] > limited {
		b.log.Warn("a port exceeds its max_message_rate; ignoring the excess", "bridge", b.link.Name, "port", p.name())
	}
	if len(frames) == ports.BatchSize || len(frames) == 0 {
		p.checkDrops()
	}
	b.flush()
	b.teach()
}

func (p *port) hear(frame ports.Frame) {
	b := p.bridge
	if p.link != nil && p.link.Diverts(frame.Tag) {
		return
	}
	if !p.bucket.take(b.now) {
		p.count(dropRateLimit, 1)
		return
	}
	if p.transparent() {
		b.overhear(frame.Data)
		return
	}
	vlan, ok := b.link.Classify(p.link, frame.Tag)
	if !ok {
		// Without VLAN filtering a tagged frame is flooded, not dropped.
		if b.link.VLANFiltering || frame.Tag.VLAN == 0 {
			p.count(dropNotInVLAN, 1)
		}
		return
	}
	sender := sender{vlan, wire.MAC(frame.Data[6:12])}
	if p.link != nil && p.link.Locked {
		authorized, err := b.fdb.Authorized(b.link.Index, p.index, vlan, sender.mac)
		b.warn("cannot look a sender up in the FDB", err)
		if !authorized {
			p.count(dropLocked, 1)
			return
		}
	}
	var home int
	if b.facts.Firewall != "" {
		// The firewall may be there to stop a forged address, which would mislead a switch on its owner's port.
		if home, _, _ = b.fdb.Locate(b.link.Index, vlan, sender.mac); home == p.index || home == b.link.Index {
			home = 0
		}
	}
	valid := b.engine.Receive(b.now, snoop.Frame{NotTo: snoop.PortID(home), Port: snoop.PortID(p.index), VLAN: vlan, Priority: frame.Tag.Priority, Data: frame.Data})
	if valid && p.link != nil && p.link.Learning {
		b.taught.heard(b.now, sender, p.index)
	}
}

func (p *port) checkDrops() {
	b := p.bridge
	drops, err := p.socket.Drops()
	b.warn("cannot read a socket's drops", err)
	if drops > 0 {
		p.count(dropSocketFull, drops)
		b.log.Warn("control frames were lost; flooding the port while its listeners are asked again", "bridge", b.link.Name, "port", p.name(), "frames", drops)
		b.engine.Relearn(b.now, snoop.PortID(p.index))
	}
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

type sender struct {
	vlan uint16
	mac  wire.MAC
}

// taught remembers which senders of hidden frames the FDB has lately been told of.
type taught struct {
	ports   map[sender]int
	since   time.Time
	pending []sender
}

func (t *taught) heard(now time.Time, s sender, port int) {
	if now.Sub(t.since) > teachInterval {
		t.ports, t.since = map[sender]int{}, now
	}
	if known, found := t.ports[s]; known != port && (found || len(t.ports) < maxTaught) {
		t.ports[s] = port
		t.pending = append(t.pending, s)
	}
}

func (t *taught) moved(move *ports.Move) {
	if s := (sender{move.VLAN, move.MAC}); t.ports[s] != move.Port {
		delete(t.ports, s)
	}
}

// teach comes after the flush, so that it does not delay a join.
func (b *bridge) teach() {
	for _, s := range b.taught.pending {
		// It fails if the port has just stopped forwarding, and costs at worst some unicast flooding.
		if err := b.fdb.Renew(b.link.Index, b.taught.ports[s], s.vlan, s.mac); err != nil {
			b.log.Debug("cannot refresh an FDB entry", "bridge", b.link.Name, "mac", s.mac, "error", err)
		}
	}
	b.taught.pending = b.taught.pending[:0]
}
