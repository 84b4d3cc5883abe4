package mrd

import "github.com/snoopd/snoopd/pkg/wire"

// Actions is what an Engine asks of its caller, each list in order of occurrence.
type Actions struct {
	Sends   []Send
	Changes []Change
	// Mismatches are neighbours whose query interval or robustness contradicts
	// another neighbour's. Each is named once, and again if its values change.
	Mismatches []Neighbor
}

// Send is a message to transmit. The caller fills in Source and SourceMAC;
// [wire.Message.Append] supplies the destination, hop limit and Router Alert.
type Send struct {
	Port    uint32
	Message wire.Message
}

// Change says that a neighbour has appeared or gone.
type Change struct {
	Neighbor
	Alive bool
}

// Flush returns the actions that have gathered since the last call. The slices
// belong to the caller, unlike those of package snoop.
func (e *Engine) Flush() Actions {
	actions := e.actions
	e.actions = Actions{}
	return actions
}

func (e *Engine) send(p *port, m wire.Message) {
	m.Family = e.family
	p.sent.record(e.clock.now)
	e.actions.Sends = append(e.actions.Sends, Send{Port: p.id, Message: m})
}
