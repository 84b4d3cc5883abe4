package daemon

import (
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// commitChunk bounds the memory of a batch, and the time between two looks at the lease.
const commitChunk = 1024

// flush carries out the engine's actions. Whatever widens forwarding comes
// before whatever narrows it, and a report goes upstream only when the kernel
// is ready for the stream that it draws.
func (b *bridge) flush() {
	if !b.started() {
		return
	}
	actions := b.engine.Flush()
	for _, flood := range actions.Floods {
		if s := b.segmentOf(int(flood.Port), flood.VLAN); s != nil {
			s.flooded[flood.Family], s.router[flood.Family] = flood.On, flood.Router
			s.touch()
			b.stateChanged = true
		}
	}
	for _, pruning := range actions.Pruning {
		b.setPruning(pruning)
	}

	b.writeMarks(true)
	if b.settingsDue {
		b.enforceSettings()
	}
	for i := range actions.Entries {
		b.applyEntry(&actions.Entries[i])
		if i%commitChunk == commitChunk-1 {
			b.commit()
			b.keepLease()
		}
	}
	b.commit()
	if b.beliefDue {
		b.writeBeliefs()
		b.writeMarks(true)
	}
	b.writeMarks(false)
	b.commit()

	if len(actions.Frames) > 0 {
		b.send(actions.Frames)
		b.engine.Sent(time.Now())
	}
	b.publish(actions.Events)
	if len(actions.Lookups) > 0 {
		for _, station := range actions.Lookups {
			if port, idle, _ := b.fdb.Locate(b.link.Index, station.VLAN, station.MAC); port != 0 {
				station.Port = snoop.PortID(port)
				b.engine.Seen(b.now, station, b.now.Add(-idle))
			}
		}
		b.flush()
	}
}

// send gathers the frames by port, in their order, so that a burst takes few system calls.
func (b *bridge) send(frames []snoop.Frame) {
	for _, frame := range frames {
		if p := b.ports[int(frame.Port)]; p != nil && p.socket != nil {
			p.queue(frame)
		}
	}
	for _, frame := range frames {
		if p := b.ports[int(frame.Port)]; p != nil && len(p.queued) > 0 {
			p.sendQueued()
		}
	}
}

func (p *port) queue(frame snoop.Frame) {
	tag, ok := p.bridge.link.TagFor(p.link, frame.VLAN)
	if !ok {
		return
	}
	if tag.VLAN != 0 {
		tag.Priority = frame.Priority
	}
	if p.queued = append(p.queued, ports.Frame{Data: frame.Data, Tag: tag}); len(p.queued) == ports.BatchSize {
		p.sendQueued()
	}
}

func (p *port) sendQueued() {
	var mark uint32
	if p.isBox() {
		mark = bpf.MarkToStack
	}
	// A lone frame goes at once, unless it would overtake a burst.
	if len(p.queued) == ports.BatchSize || p.entrusted.Load() > 0 {
		p.bridge.courier.entrust(&p.outbox, p.socket, mark)
	} else {
		p.failed.Add(uint64(p.bridge.writer.Write(p.socket, p.queued, mark)))
	}
	clear(p.queued)
	p.queued = p.queued[:0]
}
