package bpf

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/internal/sorted"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Key is one group on one port. VLAN is zero on a bridge without VLAN filtering.
type Key struct {
	Port  int
	VLAN  uint16
	Group netip.Addr
}

// Rule narrows what a port sends of one group. The zero Rule passes everything.
type Rule struct {
	// Include passes only Sources. Otherwise all but Sources pass.
	Include bool
	Sources []netip.Addr
	// Unicast lists the MACs that each get a copy in place of the multicast
	// frame. With none, or more than MaxUnicast, the frame stays multicast.
	Unicast []wire.MAC
}

type scopeID struct {
	vlan   uint16
	family uint8
}

// scope holds the rules of one port, VLAN and family.
type scope struct {
	ifindex int
	scopeID
	rules ruleBook
	// unwritten are the groups whose rules the kernel refused. While there are
	// any, membersOnly is suspended, as it would cut them off.
	unwritten   map[netip.Addr]struct{}
	membersOnly bool
	closed      bool // the map has the entry that drops groups without a rule
}

func (p *Programs) findScope(ifindex int, vlan uint16, family wire.Family) *scope {
	if state := p.ports[ifindex]; state != nil {
		return state.scopes[scopeID{vlan, uint8(family)}]
	}
	return nil
}

func (p *Programs) scope(ifindex int, vlan uint16, family wire.Family) *scope {
	s := p.findScope(ifindex, vlan, family)
	if s == nil {
		s = &scope{
			ifindex:   ifindex,
			scopeID:   scopeID{vlan, uint8(family)},
			unwritten: make(map[netip.Addr]struct{}),
		}
		p.port(ifindex).scopes[s.scopeID] = s
		p.flags.use(ifindex, rulesFlag(s.family), true)
	}
	return s
}

// settle ends every change to a scope: it brings the members-only entry and the
// flags into line, and forgets the scope if it is empty.
func (p *Programs) settle(s *scope) error {
	if err := p.setClosed(s, s.membersOnly && len(s.unwritten) == 0); err != nil {
		return cmp.Or(err, p.forgetPassed())
	}
	if !s.membersOnly && s.rules.len()+len(s.unwritten) == 0 {
		delete(p.ports[s.ifindex].scopes, s.scopeID)
		p.flags.use(s.ifindex, rulesFlag(s.family), false)
	}
	return p.forgetPassed()
}

func (p *Programs) setClosed(s *scope, closed bool) (err error) {
	if s.closed == closed {
		return nil
	}
	key := &tcSourceKey{To: familyKey(s.ifindex, s.vlan, s.family)}
	if closed {
		err = put(p.maps.Rules, key, false)
	} else {
		err = remove(p.maps.Rules, key)
	}
	if err == nil {
		s.closed = closed
	}
	return err
}

// SetRule adds or replaces a rule. A source that both the old and the new rule
// pass is passed throughout.
//
// If the rule cannot be written, as with ErrFull, the port passes the whole
// group, and is not members-only until the rule is set or deleted.
func (p *Programs) SetRule(key Key, rule Rule) error {
	if err := cmp.Or(p.setRule(key, rule), p.cover(key.Port)); err != nil {
		return fmt.Errorf("set the rule for %s on device %d: %w", key.Group, key.Port, err)
	}
	return nil
}

func (p *Programs) setRule(key Key, rule Rule) error {
	p.mu.Lock()
	defer p.mu.Unlock()

	s := p.scope(key.Port, key.VLAN, wire.FamilyOf(key.Group))
	delete(s.unwritten, key.Group)
	err := p.writeRule(s, key.Group, rule)
	if err != nil {
		s.unwritten[key.Group] = struct{}{}
		err = cmp.Or(err, cmp.Or(p.setClosed(s, false), p.eraseRule(s, key.Group)))
	}
	return cmp.Or(err, p.settle(s))
}

// writeRule writes the exceptions, then the default, and then removes the old
// exceptions. Each entry holds a verdict of its own, so after every step each
// source has its old verdict or its new one.
func (p *Programs) writeRule(s *scope, group netip.Addr, rule Rule) error {
	key := groupKey(s.ifindex, s.vlan, group)
	old, existed := s.rules.get(group), s.rules.has(group)
	next := written{
		include: rule.Include,
		unicast: len(rule.Unicast) > 0 && len(rule.Unicast) <= MaxUnicast,
		sources: slices.Clone(rule.Sources),
	}
	sorted.Addresses(next.sources)

	// Until it is done, any entry of either rule may need erasing.
	s.rules.set(group, written{unicast: old.unicast || next.unicast, sources: slices.Concat(old.sources, next.sources)})

	if err := p.writeListeners(key, rule.Unicast, old, next); err != nil {
		return err
	}
	sameMode := existed && old.include == next.include
	for _, source := range next.sources {
		if sameMode && old.lists(source) {
			continue
		}
		if err := put(p.maps.Rules, sourceKey(key, source), next.include); err != nil {
			return err
		}
	}
	if !sameMode {
		if err := put(p.maps.Rules, &tcSourceKey{To: key}, !next.include); err != nil {
			return err
		}
	}
	for _, source := range old.sources {
		if next.lists(source) {
			continue
		}
		if err := remove(p.maps.Rules, sourceKey(key, source)); err != nil {
			return err
		}
	}
	s.rules.set(group, next)
	return nil
}

func (p *Programs) writeListeners(key tcGroupKey, macs []wire.MAC, old, next written) error {
	switch {
	case next.unicast:
		value := tcListeners{Count: uint32(len(macs))}
		for i, mac := range macs {
			value.Macs[i] = mac
		}
		return put(p.maps.Unicast, &key, value)
	case old.unicast:
		return remove(p.maps.Unicast, &key)
	}
	return nil
}

func (p *Programs) eraseRule(s *scope, group netip.Addr) error {
	key := groupKey(s.ifindex, s.vlan, group)
	old := s.rules.get(group)
	s.rules.delete(group)

	// The default goes first, or it would drop an included source.
	err := cmp.Or(remove(p.maps.Rules, &tcSourceKey{To: key}), p.writeListeners(key, nil, old, written{}))
	for _, source := range old.sources {
		err = cmp.Or(err, remove(p.maps.Rules, sourceKey(key, source)))
	}
	return err
}

// DeleteRule removes a rule. If there is none, it makes no system call.
func (p *Programs) DeleteRule(key Key) error {
	p.mu.Lock()
	defer p.mu.Unlock()

	s := p.findScope(key.Port, key.VLAN, wire.FamilyOf(key.Group))
	if s == nil {
		return nil
	}
	var err error
	if s.rules.has(key.Group) {
		err = p.eraseRule(s, key.Group)
	} else if _, ok := s.unwritten[key.Group]; !ok {
		return nil
	}
	delete(s.unwritten, key.Group)
	return describe(cmp.Or(err, p.settle(s)), "delete a rule of", key.Port)
}

// SetMembersOnly says whether a port drops the groups that have no Rule, in one
// VLAN and family. Set the members' rules first.
func (p *Programs) SetMembersOnly(ifindex int, vlan uint16, family wire.Family, on bool) error {
	return describe(cmp.Or(p.setMembersOnly(ifindex, vlan, family, on), p.cover(ifindex)), "set members-only on", ifindex)
}

func (p *Programs) setMembersOnly(ifindex int, vlan uint16, family wire.Family, on bool) error {
	p.mu.Lock()
	defer p.mu.Unlock()

	if !on && p.findScope(ifindex, vlan, family) == nil {
		return nil
	}
	s := p.scope(ifindex, vlan, family)
	s.membersOnly = on
	return p.settle(s)
}

// ClearRules makes a port pass everything in one VLAN and family: it turns
// members-only off and removes the rules.
func (p *Programs) ClearRules(ifindex int, vlan uint16, family wire.Family) error {
	p.mu.Lock()
	defer p.mu.Unlock()

	s := p.findScope(ifindex, vlan, family)
	if s == nil {
		return nil
	}
	return describe(p.clearScope(s), "clear the rules of", ifindex)
}

func (p *Programs) clearScope(s *scope) error {
	s.membersOnly = false
	clear(s.unwritten)
	err := p.setClosed(s, false)
	for group := range s.rules.briefs {
		err = cmp.Or(err, p.eraseRule(s, unpackAddress(group)))
	}
	return cmp.Or(err, p.settle(s))
}
