package mrd

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"
	"sort"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// maxNeighbors bounds the memory that one port can claim.
	maxNeighbors = 16
	// transitTime lets an answer arrive that was sent at the last moment.
	transitTime = 100 * time.Millisecond
)

// Neighbor is a multicast router, as its latest Advertisement on a port describes it.
type Neighbor struct {
	Port    uint32
	Address netip.Addr
	Expires time.Time

	AdvertisementInterval time.Duration
	QueryInterval         time.Duration // zero if not given
	Robustness            int           // zero if not given
}

type neighbor struct {
	address   netip.Addr
	heard     instant
	interval  time.Duration
	variables variables
	// compared is set once variables agreed with the others', or were reported.
	compared bool

	// After a Termination under FastTermination, chances counts down the
	// Solicitations, and answerBy is set with the last of them.
	chances  int
	answerBy instant
}

func (n *neighbor) terminating() bool {
	return n.chances > 0 || n.answerBy != never
}

func (n *neighbor) solicited(now instant) {
	if n.chances == 0 {
		return
	}
	if n.chances--; n.chances == 0 {
		n.answerBy = now.add(maxResponseDelay + transitTime)
	}
}

// Neighbors returns a snapshot of the neighbours, ordered by port and address.
func (e *Engine) Neighbors() iter.Seq[Neighbor] {
	var all []Neighbor
	for _, p := range e.timers { // a port with a neighbour has a timer
		for _, n := range p.neighbors {
			all = append(all, e.describe(p, n))
		}
	}
	sort.Slice(all, func(i, j int) bool {
		return cmp.Or(cmp.Compare(all[i].Port, all[j].Port), all[i].Address.Compare(all[j].Address)) < 0
	})
	return slices.Values(all)
}

// HasNeighbor reports whether any neighbour lives on a port.
func (e *Engine) HasNeighbor(id uint32) bool {
	p := e.ports[id]
	return p != nil && len(p.neighbors) > 0
}

func (p *port) neighbor(address netip.Addr) *neighbor {
	for i := range p.neighbors {
		if p.neighbors[i].address == address {
			return &p.neighbors[i]
		}
	}
	return nil
}

func (e *Engine) receiveAdvertisement(p *port, m *wire.Message) error {
	n := p.neighbor(m.Source)
	known := n != nil
	if !known {
		if len(p.neighbors) == maxNeighbors {
			return ErrTooManyNeighbors
		}
		p.neighbors = append(p.neighbors, neighbor{address: m.Source})
		n = &p.neighbors[len(p.neighbors)-1]
	}
	n.heard, n.interval = e.clock.now, m.AdvertisementInterval
	n.chances, n.answerBy = 0, never
	e.compareVariables(p, n, variables{m.QueryInterval, m.Robustness})
	if !known {
		e.actions.Changes = append(e.actions.Changes, Change{Neighbor: e.describe(p, *n), Alive: true})
	}
	return nil
}

func (e *Engine) expiry(n neighbor) instant {
	dead := n.heard.add(e.cfg.deadInterval(n.interval))
	if e.cfg.FastTermination {
		return min(dead, n.answerBy)
	}
	return dead
}

func (e *Engine) expireNeighbors(p *port) {
	alive := p.neighbors[:0]
	for _, n := range p.neighbors {
		if e.expiry(n) > e.clock.now {
			alive = append(alive, n)
		} else {
			e.forget(p, n)
		}
	}
	p.neighbors = alive
}

// forget reports a neighbour that its caller is removing from p.
func (e *Engine) forget(p *port, n neighbor) {
	e.consistency.count(n.variables, -1)
	e.actions.Changes = append(e.actions.Changes, Change{Neighbor: e.describe(p, n)})
}

func (e *Engine) describe(p *port, n neighbor) Neighbor {
	return Neighbor{
		Port:                  p.id,
		Address:               n.address,
		Expires:               e.clock.time(e.expiry(n)),
		AdvertisementInterval: n.interval,
		QueryInterval:         n.variables.queryInterval,
		Robustness:            n.variables.robustness,
	}
}
