package daemon

import (
	"time"

	"github.com/snoopd/snoopd/bpf"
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

	for _, frame := range actions.Frames {
		b.send(frame)
	}
	if len(actions.Frames) > 0 {
		b.engine.Sent(time.Now())
	}
	b.publish(actions.Events)
}

func (b *bridge) send(frame snoop.Frame) {
	p := b.ports[int(frame.Port)]
	if p == nil || p.socket == nil {
		return
	}
	tag, ok := b.link.TagFor(p.link, frame.VLAN)
	if !ok {
		return
	}
	if tag.VLAN != 0 {
		tag.Priority = frame.Priority
	}
	var mark uint32
	if p.isBox() {
		mark = bpf.MarkToStack
	}
	if err := p.socket.Send(frame.Data, tag, mark); err != nil {
		p.count(dropSendFailed, 1)
	}
}
