package plan

import (
	"cmp"
	"time"

	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// This file is the strategy "leave alone". The plan works out what it would have
// the kernel hold, so that it can be asked, but names no item to the reconciler.

// Observe begins the stage Observing, given how the bridge was before any snoopd. Attach may follow.
func (b *Bridge) Observe(now time.Time, original *undo.State) {
	b.leftAlone = true
	b.Engine.Configure(now, b.engineConfig())
	// As at a real start, the engine hears of the ports only once their router modes are known.
	b.stage = Attaching
	b.describeBridge(now, original)
	b.stage = Observing
	b.review(now, true)
	b.countRegistered()
	b.describeGroups(now)
}

// LeavesAlone reports whether the bridge is only observed, or was until its stop.
func (b *Bridge) LeavesAlone() bool { return b.leftAlone }

// WasObserved reports whether the engine has been listening since before the stage Attaching, and so knows better than any checkpoint.
func (b *Bridge) WasObserved() bool { return b.observed }

// Overhears reports whether a port, or the bridge device, is to be listened to without the programs.
func (b *Bridge) Overhears(index int) bool { return b.stage == Observing && b.ports[index] != nil }

// Learns reports whether the engine is at work, for real or not.
func (b *Bridge) Learns() bool { return b.stage == Observing || b.stage == Snooping }

// Hears reports whether a port's control frames with a tag, or with 0 for none, are for the engine.
func (b *Bridge) Hears(index int, tag uint16) bool {
	p := b.ports[index]
	return (b.Snoops(index) || b.Overhears(index)) && !b.unsnoopedIn(p, cmp.Or(tag, p.pvid))
}

// engineConfig keeps the engine passive until its frames can be sent.
func (b *Bridge) engineConfig() snoop.Config {
	c := b.config.Engine
	c.Passive = b.leftAlone || b.observed && b.stage < Snooping
	return c
}

// endObserving keeps what the engine has learned, since a listener that never answers would not be found again.
func (b *Bridge) endObserving() {
	b.leftAlone, b.observed = false, true
	for _, p := range b.ports {
		p.attachment = Pending
	}
	b.changeAll()
}

// activate lets the engine speak. Until its entries are in the kernel, every port is flooded.
func (b *Bridge) activate(now time.Time) {
	b.Engine.Configure(now, b.engineConfig())
	b.HoldAll(false)
}

// withhold takes out of the changes what is not to reach the kernel, or not yet.
func (b *Bridge) withhold(c *Changes) {
	if b.leftAlone {
		*c = Changes{Ports: c.Ports, Actions: c.Actions}
	}
	if b.leftAlone || b.observed && b.stage < Snooping {
		c.Actions = &snoop.Actions{Events: c.Events, Lookups: c.Lookups}
	}
}
