package snoop

import (
	"maps"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// port is a Port with its contexts, one for each VLAN and family in which it forwards.
type port struct {
	slot
	Port
	engine       *Engine
	portContexts map[domainKey]*portContext
	// counts outlive the contexts, which go whenever the port stops forwarding.
	counts map[domainKey]*counts
	usage  usage
	overload
	// answerers have answered some query, in any VLAN and family. Unlike hosts, they outlast their groups.
	answerers map[wire.MAC]struct{}
	// newcomerBurstAt is when the port has its whole burst of newcomers again.
	newcomerBurstAt instant
}

type counts [counterCount]uint64

// SetPort adds a port or changes it. In each VLAN that is new to it, the port
// is flooded until its listeners have been asked.
func (e *Engine) SetPort(now time.Time, described Port) {
	e.Advance(now)
	p := e.ports[described.ID]
	if p == nil {
		p = &port{engine: e, portContexts: map[domainKey]*portContext{}, counts: map[domainKey]*counts{}}
		e.ports[described.ID] = p
	}
	before := p.Port
	p.Port, p.VLANs = described, nil
	if before.MaxGroups != p.MaxGroups {
		e.findLargestMaxGroups()
	}

	policies := make(map[uint16]Policy, len(described.VLANs))
	for _, vlan := range described.VLANs {
		policies[vlan.ID] = vlan.Policy
	}
	for _, pc := range p.sortedPortContexts() {
		if _, stays := policies[pc.domain.vlan]; !stays {
			pc.remove()
		}
	}
	if len(p.portContexts) == 0 && p.overloaded {
		p.endOverload() // it will learn afresh
	}
	var added []*portContext
	for _, vlan := range described.VLANs {
		for _, family := range families {
			key := domainKey{vlan.ID, family}
			pc := p.portContexts[key]
			if pc == nil {
				added = append(added, e.domain(key).addPortContext(p, vlan.Policy))
				p.portContexts[key].setOverlay(vlan.Overlay)
				continue
			}
			pc.setOverlay(vlan.Overlay)
			pc.setPolicy(vlan.Policy)
			if before.Unicast != p.Unicast {
				pc.touchAll()
			}
			if before.Isolated && !p.Isolated || before.MaxGroups != 0 && before.MaxGroups != p.MaxGroups {
				pc.ask()
			}
			if before.InChip[family] && !p.InChip[family] {
				pc.learn()
			}
			pc.followPVID(before.PVID)
		}
	}
	// Memberships count against limits that span both families, so these come last.
	for _, pc := range added {
		pc.restoreDeaf()
		pc.assumeLocalGroups()
	}
}

// followPVID asks again, since the untagged listeners change VLAN without knowing.
// That also mends a report that overtook the news of the change.
func (pc *portContext) followPVID(before uint16) {
	switch now := pc.port.PVID; {
	case now == before:
	case pc.domain.vlan == before:
		pc.clear()
	case pc.domain.vlan == now:
		pc.learn()
	}
}

// RemovePort forgets a port.
func (e *Engine) RemovePort(now time.Time, id PortID) {
	e.Advance(now)
	p := e.ports[id]
	if p == nil {
		return
	}
	for _, pc := range p.sortedPortContexts() {
		pc.remove()
	}
	e.timers.cancel(p)
	delete(e.ports, id)
	if p.MaxGroups != 0 {
		e.findLargestMaxGroups()
	}
}

func (p *port) sortedPortContexts() []*portContext {
	return slices.SortedFunc(maps.Values(p.portContexts), func(a, b *portContext) int { return a.domain.compare(b.domain.domainKey) })
}

func (p *port) relearn() {
	for _, pc := range p.sortedPortContexts() {
		pc.learn()
	}
}

func (p *port) countsIn(key domainKey) *counts {
	c := p.counts[key]
	if c == nil {
		c = new(counts)
		p.counts[key] = c
	}
	return c
}

// reaches reports whether the bridge would forward a frame from p to another port.
func (p *port) reaches(other *port) bool {
	if other.Closed == ClosedToAll || other.Closed == ClosedToPorts && !p.Local {
		return false
	}
	return (p != other || p.Hairpin) && (!p.Isolated || !other.Isolated)
}
