package daemon

import "time"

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
		for _, p := range attached {
			// An error means that the device has gone.
			if found, err := b.programs.Attached(p.index, p.device()); err == nil && !found {
				bare = append(bare, p)
			}
		}
		b.post(func() {
			b.planAttachmentCheck()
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
		if err := b.programs.Attach(p.index, p.device(), nil); err != nil {
			b.log.Error("a port has lost snoopd's programs, so its filters do not hold", "bridge", bridge, "port", name, "error", err)
		} else {
			b.log.Warn("a port had lost snoopd's programs; attached them again", "bridge", bridge, "port", name)
		}
	})
}
