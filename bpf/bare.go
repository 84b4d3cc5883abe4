package bpf

import (
	"cmp"
	"slices"
	"sync"
	"time"
)

// coverage is how a device stands with its egress hook.
type coverage uint8

const (
	unattached coverage = iota // it is left to Attach
	bare
	covered
)

// bareness lets a port's egress hook come and go. Even a program that
// does nothing costs each frame an indirect call, so a bare port has none.
type bareness struct {
	coverage                           coverage
	bridge                             int
	disguises, hasDisguised, mayBeBare bool
	// watched tells that another filter sees what leaves, and must not meet a disguise.
	watched bool
	// spareSince is when a review first found the hook without work, unless it has had some since.
	spareSince time.Time
	// changing is held, outside Programs.mu, while the kernel takes its grace period over that hook.
	changing sync.Mutex
}

func (p *Programs) needsEgress(s *port) bool {
	return !s.mayBeBare || s.watched || p.counting || s.trueMACs || s.overlay || s.toUnicast || s.vlanTunnel || len(s.scopes)+len(s.shutMACs) > 0
}

// inTurn changes a device's egress hook when no other change is under way.
func (p *Programs) inTurn(ifindex int, change func() error) error {
	var turn *sync.Mutex
	if p.update(ifindex, func(s *port) { turn = &s.changing }); turn == nil {
		return nil
	}
	turn.Lock()
	defer turn.Unlock()
	if err := change(); err != nil && !isGone(ifindex) {
		return err
	}
	return nil
}

// addHook covers a device if that is due, and still is when its turn has come.
func (p *Programs) addHook(ifindex int, h hook, due func(*port) bool) error {
	if !p.holds(ifindex, due) {
		return nil
	}
	return p.inTurn(ifindex, func() (err error) {
		if !p.holds(ifindex, due) {
			return nil
		}
		if err = (tcx{}).add(ifindex, h); err == nil {
			p.update(ifindex, markCovered)
		}
		return err
	})
}

func isBare(s *port) bool { return s.coverage == bare }

// cover gives a bare port its egress hook if it needs that now.
func (p *Programs) cover(ifindex int) error {
	if !p.holds(ifindex, p.needsEgress) {
		return nil
	}
	return p.coverAnyway(ifindex)
}

func (p *Programs) coverAnyway(ifindex int) error {
	p.update(ifindex, func(s *port) { s.spareSince = time.Time{} })
	return p.addHook(ifindex, p.portHooks.leaving, isBare)
}

func (p *Programs) coverAll() (err error) {
	var all []int
	p.mu.Lock()
	for ifindex := range p.ports {
		all = append(all, ifindex)
	}
	p.mu.Unlock()
	for _, ifindex := range all {
		err = cmp.Or(err, p.cover(ifindex))
	}
	return err
}

// PrepareEgress gives a Bare port its egress hook for a while. The kernel takes some 15 ms
// over that, for which the first call that needs the hook waits otherwise.
func (p *Programs) PrepareEgress(ifindex int) error {
	return describe(p.coverAnyway(ifindex), "attach the egress hook to", ifindex)
}

// prepareBridge has the bridge device unmask frames for the box, before a port disguises any.
func (p *Programs) prepareBridge(ifindex int) error {
	var bridge int
	p.update(ifindex, func(s *port) { bridge = s.bridge })
	return p.addHook(bridge, p.bridgeHooks.leaving, func(s *port) bool { return s.disguises && s.coverage == unattached })
}

// leaveBare reports whether Attach may spare a port its egress hook. A predecessor's
// is kept going, since its other programs may still lend the broadcast MAC.
func (p *Programs) leaveBare(ifindex int) (spared bool) {
	if p.holds(ifindex, p.needsEgress) || !p.hasNoEgress(ifindex) {
		return false
	}
	p.update(ifindex, func(s *port) {
		if spared = !p.needsEgress(s); spared {
			s.coverage = bare
		}
	})
	return spared
}

func markCovered(s *port) { s.coverage, s.spareSince = covered, time.Time{} }

func (p *Programs) hasNoEgress(ifindex int) bool {
	found, err := p.listAll(ifindex, egress)
	return len(found) == 0 && err == nil
}

// TakeOver has a port that a predecessor left bare get the egress hook when it needs that, even before
// Attach. Otherwise the ports that are attached first might lend a MAC that this one does not put back.
func (p *Programs) TakeOver(ifindex int) error {
	if found, err := (tcx{}).list(ifindex, egress); err == nil && len(found) == 0 && p.attacher == (tcx{}) {
		p.update(ifindex, func(s *port) { s.coverage = bare })
	}
	return describe(p.cover(ifindex), "attach the egress hook to", ifindex)
}

// leaveHooks waits for a change that is under way, and lets no other begin.
func (p *Programs) leaveHooks(ifindex int) {
	_ = p.inTurn(ifindex, func() error {
		p.update(ifindex, func(s *port) { s.coverage, s.disguises = unattached, false })
		return nil
	})
}

// ReviewEgress takes the egress hook off a Bare port on which it has had nothing to do for a
// while, and puts it back if another filter has come. Call it now and then.
func (p *Programs) ReviewEgress(ifindex int, while time.Duration) (err error) {
	if p.holds(ifindex, func(s *port) bool { return s.mayBeBare && s.coverage != unattached }) {
		err = p.uncoverIfSpare(ifindex, while)
	}
	return describe(cmp.Or(err, p.cover(ifindex)), "review the egress hook of", ifindex)
}

func (p *Programs) uncoverIfSpare(ifindex int, while time.Duration) error {
	own := p.portHooks.leaving.id
	found, err := p.listAll(ifindex, egress)
	watched := err != nil || slices.ContainsFunc(found, func(id uint32) bool { return id != own })
	return p.inTurn(ifindex, func() error {
		var spare bool
		p.update(ifindex, func(s *port) {
			if s.watched = watched; s.coverage != covered || p.needsEgress(s) {
				s.spareSince = time.Time{}
				return
			}
			s.spareSince = cmp.Or(s.spareSince, time.Now())
			// Whoever needs the hook from here on waits, and puts it back.
			if spare = time.Since(s.spareSince) >= while; spare {
				s.coverage = bare
			}
		})
		if !spare {
			return nil
		}
		return tcx{}.remove(ifindex, egress, func(id uint32, _ string) bool { return id == own })
	})
}
