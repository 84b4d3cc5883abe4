package dataplane

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/recent"
	"github.com/snoopd/snoopd/pkg/ports"
)

// maxBursts bounds how far the loop gets ahead of the wire: some 2 ms of frames.
const maxBursts = 8

// outbox is a port's frames on their way out.
type outbox struct {
	queued []ports.Frame
	// bursts counts what the burstSender has yet to send.
	bursts atomic.Int32
	unsent atomic.Uint64
}

// Queue gathers the frames by port, in their order, so that a burst takes few system calls.
func (b *linuxBridge) Queue(index int, frame ports.Frame) {
	p := b.ports[index]
	switch {
	case p == nil || p.socket == nil:
	case p.sendsByTunnel():
		b.queueByTunnel(p, frame)
	default:
		b.enqueue(p, frame)
	}
}

func (b *linuxBridge) enqueue(p *Port, frame ports.Frame) {
	if k := b.kernel; p.queued == nil {
		if b.queued = append(b.queued, p); len(k.outboxes) > 0 {
			p.queued, k.outboxes = k.outboxes[len(k.outboxes)-1], k.outboxes[:len(k.outboxes)-1]
		}
	}
	if p.queued = append(p.queued, frame); len(p.queued) == ports.BatchSize {
		p.send()
	}
}

func (b *linuxBridge) Send() {
	for _, p := range b.queued {
		if len(p.queued) > 0 {
			p.send()
		}
		b.kernel.outboxes, p.queued = append(b.kernel.outboxes, p.queued), nil
	}
	clear(b.queued)
	b.queued = b.queued[:0]
}

func (b *linuxBridge) Unsent(index int) uint64 {
	if p := b.ports[index]; p != nil {
		return p.unsent.Swap(0)
	}
	return 0
}

func (p *Port) send() {
	var mark uint32
	if p.Index == p.Bridge {
		mark = bpf.MarkToStack
	} else if p.sendsByTunnel() {
		mark = bpf.MarkTunnel
	}
	// A lone frame goes at once, unless it would overtake a burst.
	if len(p.queued) == ports.BatchSize || p.bursts.Load() > 0 {
		p.kernel.bursts.take(&p.outbox, p.socket, mark)
	} else {
		p.unsent.Add(uint64(p.kernel.writer.Write(p.socket, p.queued, mark)))
	}
	if !p.sendsByTunnel() {
		p.remember(p.queued, true)
	}
	clear(p.queued)
	p.queued = p.queued[:0]
}

func (p *Port) remember(frames []ports.Frame, sent bool) {
	p.kernel.Recent.Add(recent.Origin{Time: time.Now(), Bridge: p.Bridge, Port: p.Index, Sent: sent}, frames)
}

// burstSender sends beside the loop. Relaying is half the work of a join, and
// another processor can do it while the loop learns.
type burstSender struct {
	bursts chan *burst
	// spare holds bursts for their buffers. It is empty until the first.
	spare chan *burst
}

// A burst is a port's frames, with their own copy of the data.
type burst struct {
	socket *ports.Socket
	mark   uint32
	frames []ports.Frame
	data   []byte
	from   *outbox
}

func newBurstSender() *burstSender {
	return &burstSender{bursts: make(chan *burst, maxBursts), spare: make(chan *burst, maxBursts)}
}

// take copies the queued frames, and blocks while the sender has its fill.
func (s *burstSender) take(from *outbox, socket *ports.Socket, mark uint32) {
	var b *burst
	select {
	case b = <-s.spare:
	default:
		b = new(burst)
	}
	*b = burst{socket, mark, b.frames[:0], b.data[:0], from}
	for _, frame := range from.queued {
		start := len(b.data)
		b.data = append(b.data, frame.Data...)
		b.frames = append(b.frames, ports.Frame{Data: slices.Clip(b.data[start:]), Tag: frame.Tag})
	}
	from.bursts.Add(1)
	s.bursts <- b
}

// closeAfter closes a socket when the bursts so far have been sent.
func (s *burstSender) closeAfter(socket *ports.Socket) { s.bursts <- &burst{socket: socket} }

func (s *burstSender) run() {
	var writer ports.Writer
	for b := range s.bursts {
		if b.from == nil {
			_ = b.socket.Close()
			continue
		}
		b.from.unsent.Add(uint64(writer.Write(b.socket, b.frames, b.mark)))
		b.from.bursts.Add(-1)
		select {
		case s.spare <- b:
		default:
		}
	}
}

func (s *burstSender) Close() error {
	close(s.bursts)
	return nil
}
