package bpf

import (
	"cmp"
	"slices"
	"sync"
	"time"
)

// bareness is how a device stands with an egress hook that comes and goes. Even a program
// that does nothing costs each frame an indirect call, so a bare port has none.
type bareness struct {
	bridge                             int
	disguises, hasDisguised, mayBeBare bool
	// watched tells that another filter sees what leaves, and must not meet a disguise.
	watched bool
	// attached tells that Attach has dealt with the egress hook, and bare that it is off.
	attached, bare bool
	neededAt       time.Time
	// changing is held, outside Programs.mu, while the kernel takes its grace period over that hook.
	changing sync.Mutex
}

func (p *Programs) needsEgress(s *port) bool {
	needs := !s.mayBeBare || s.watched || p.counting || s.trueMACs || s.overlay || s.toUnicast || s.vlanTunnel || len(s.scopes)+len(s.shutMACs) > 0
	if needs {
		s.neededAt = time.Now()
	}
	return needs
}

// with runs a function on a device's state, if there is any, and returns that if the function says so.
func (p *Programs) with(ifindex int, use func(*port) bool) *port {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s := p.ports[ifindex]; s != nil && use(s) {
		return s
	}
	return nil
}

// change calls the kernel if a change to a device's egress hook is due, and still is when its turn has come.
func (p *Programs) change(ifindex int, due func(*port) bool, apply func() error) error {
	s := p.with(ifindex, due)
	if s == nil {
		return nil
	}
	s.changing.Lock()
	defer s.changing.Unlock()
	if p.with(ifindex, due) != s {
		return nil
	}
	if err := apply(); err != nil && !isGone(ifindex) {
		return err
	}
	return nil
}

func (p *Programs) mark(ifindex int, attached, bare bool) {
	p.with(ifindex, func(s *port) bool {
		s.attached, s.bare = attached, bare
		return true
	})
}

func (p *Programs) isBare(ifindex int) bool {
	return p.with(ifindex, func(s *port) bool { return s.bare }) != nil
}

// startsBare keeps a predecessor's hook going, since its others may still lend the broadcast MAC.
func (p *Programs) startsBare(ifindex int) bool {
	if p.with(ifindex, func(s *port) bool { s.attached = true; return s.mayBeBare }) == nil {
		return false
	}
	others, err := p.listAll(ifindex, egress)
	return p.with(ifindex, func(s *port) bool {
		s.bare = !p.needsEgress(s) && len(others) == 0 && err == nil
		s.neededAt = time.Now()
		return s.bare
	}) != nil
}

// TakeOver has a port that a predecessor left bare get the egress hook when it needs that, even before
// Attach. Otherwise the ports that are attached first might lend a MAC that this one does not put back.
func (p *Programs) TakeOver(ifindex int) error {
	if found, err := (tcx{}).list(ifindex, egress); err == nil && len(found) == 0 && p.attacher == (tcx{}) {
		p.mark(ifindex, false, true)
	}
	return describe(p.cover(ifindex), "attach the egress hook to", ifindex)
}

// prepareBridge has the bridge device unmask frames for the box, before a port disguises any.
func (p *Programs) prepareBridge(ifindex int) error {
	var bridge int
	p.with(ifindex, func(s *port) bool { bridge = s.bridge; return true })
	return p.change(bridge, func(s *port) bool { return s.disguises && !s.attached }, func() error {
		err := tcx{}.add(bridge, p.bridgeHooks.egress)
		p.mark(bridge, err == nil, false)
		return err
	})
}

// cover gives a bare port its egress hook if it needs that now.
func (p *Programs) cover(ifindex int) error { return p.coverIf(ifindex, p.needsEgress) }

// PrepareEgress gives a Bare port its egress hook for a while. The kernel takes some 15 ms
// over that, for which the first call that needs the hook waits otherwise.
func (p *Programs) PrepareEgress(ifindex int) error {
	return describe(p.coverIf(ifindex, func(s *port) bool { s.neededAt = time.Now(); return true }), "attach the egress hook to", ifindex)
}

func (p *Programs) coverIf(ifindex int, needs func(*port) bool) error {
	return p.change(ifindex, func(s *port) bool { return needs(s) && s.bare }, func() error {
		err := tcx{}.add(ifindex, p.portHooks.egress)
		p.mark(ifindex, true, err != nil)
		return err
	})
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

// leaveHooks waits for a change that is under way, and lets no other begin.
func (p *Programs) leaveHooks(ifindex int) {
	_ = p.change(ifindex, func(*port) bool { return true }, func() error {
		p.with(ifindex, func(s *port) bool {
			s.attached, s.bare, s.disguises = false, false, false
			return true
		})
		return nil
	})
}

// ReviewEgress takes the egress hook off a Bare port on which it has had nothing to do for a
// while, and puts it back if another filter has come. Call it now and then.
func (p *Programs) ReviewEgress(ifindex int, while time.Duration) error {
	if p.with(ifindex, func(s *port) bool { return s.mayBeBare && s.attached || p.needsEgress(s) && s.bare }) == nil {
		return nil
	}
	own := p.portHooks.egress.id
	found, err := p.listAll(ifindex, egress)
	p.with(ifindex, func(s *port) bool {
		s.watched = err != nil || slices.ContainsFunc(found, func(id uint32) bool { return id != own })
		return true
	})
	spare := func(s *port) bool {
		return s.attached && !s.bare && !p.needsEgress(s) && time.Since(s.neededAt) >= while
	}
	err = p.change(ifindex, spare, func() error {
		// Whoever needs the hook from here on waits, and puts it back.
		p.mark(ifindex, true, true)
		return tcx{}.remove(ifindex, egress, func(id uint32, _ string) bool { return id == own })
	})
	return describe(cmp.Or(err, p.cover(ifindex)), "review the egress hook of", ifindex)
}
