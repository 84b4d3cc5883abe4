package daemon

import (
	"fmt"
	"time"
)

// Traffic shapers delete a port's qdisc, and before Linux 6.6 the programs with it.

const (
	attachmentInterval = 10 * time.Second
	// attachmentPerPort stretches the interval on a large bridge.
	attachmentPerPort = 50 * time.Millisecond
)

func (b *bridge) planAttachmentCheck() {
	b.attachmentAt = b.now.Add(max(attachmentInterval, attachmentPerPort*time.Duration(len(b.ports))))
}

// checkAttachments looks beside the loop, since each look waits for the kernel's network lock.
func (b *bridge) checkAttachments() {
	var attached []*port
	for _, p := range b.ports {
		if p.socket != nil {
			attached = append(attached, p)
		}
	}
	b.background.Go(func() {
		var bare []*port
		shared := make([]bool, len(attached))
		for i, p := range attached {
			shared[i], _ = b.programs.Shared(p.index, p.device())
			// An error means that the device has gone.
			if found, err := b.programs.Attached(p.index, p.device()); err == nil && !found {
				bare = append(bare, p)
			}
		}
		b.post(func() {
			b.planAttachmentCheck()
			for i, p := range attached {
				p.shared = shared[i]
			}
			if b.started() {
				b.chooseStrategy()
			}
			for _, p := range bare {
				p.reattach()
			}
		})
	})
}

func (p *port) reattach() {
	b := p.bridge
	if !b.started() || b.ports[p.index] != p {
		return
	}
	bridge, name := b.link.Name, p.name()
	b.devices.run(p.index, func(superseded bool) {
		if superseded {
			return
		}
		err := b.programs.Attach(p.index, p.device(), nil)
		if err == nil {
			b.log.Warn("a port had lost snoopd's programs; attached them again", "bridge", bridge, "port", name)
			return
		}
		// In a goroutine of its own, since the loop may be waiting for the queue.
		b.background.Go(func() { b.post(func() { p.leaveToKernel(err) }) })
	})
}

// leaveToKernel treats a port like one that could not be attached to at all.
func (p *port) leaveToKernel(cause error) {
	b, socket := p.bridge, p.socket
	if !b.started() || b.ports[p.index] != p || socket == nil {
		return
	}
	p.stopListening()
	b.background.Go(func() { _ = socket.Close() })
	p.described = nil
	p.attached(nil, fmt.Errorf("%s: %w", p.name(), cause))
}
