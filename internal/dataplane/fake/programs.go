package fake

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/wire"
)

// hooks are a device's programs, for frames that enter the bridge and that leave it.
type hooks struct{ enter, leave *programs }

// programs are those of one process, with their maps. They outlive it.
type programs struct {
	id uint32
	lease
	ports       map[int]plan.Port
	rules       map[bpf.Key]bpf.Rule
	membersOnly map[scope]bool
	// unwritten holds the rules that were refused. They suspend membersOnly.
	unwritten  map[bpf.Key]bool
	flood      bpf.FloodPolicy
	vlanFloods map[uint16]bpf.FloodPolicy
	registered map[plan.VLANGroup]bool
	copies     map[netip.Addr][]bpf.Copy
}

type scope struct {
	plan.PortVLAN
	family wire.Family
}

func scopeOf(key bpf.Key) scope {
	return scope{plan.PortVLAN{Port: key.Port, VLAN: key.VLAN}, wire.FamilyOf(key.Group)}
}

func newPrograms(id uint32) *programs {
	return &programs{
		id: id, ports: map[int]plan.Port{}, rules: map[bpf.Key]bpf.Rule{}, membersOnly: map[scope]bool{},
		unwritten: map[bpf.Key]bool{}, registered: map[plan.VLANGroup]bool{}, copies: map[netip.Addr][]bpf.Copy{},
	}
}

func (p *programs) clone() *programs {
	c := *p
	c.lease, c.ports, c.rules, c.membersOnly = p.lease.clone(), maps.Clone(p.ports), maps.Clone(p.rules), maps.Clone(p.membersOnly)
	c.unwritten, c.registered = maps.Clone(p.unwritten), maps.Clone(p.registered)
	c.copies = maps.Clone(p.copies)
	return &c
}

func (p *programs) clearRules(match func(scope) bool) {
	maps.DeleteFunc(p.membersOnly, func(s scope, _ bool) bool { return match(s) })
	maps.DeleteFunc(p.rules, func(key bpf.Key, _ bpf.Rule) bool { return match(scopeOf(key)) })
	maps.DeleteFunc(p.unwritten, func(key bpf.Key, _ bool) bool { return match(scopeOf(key)) })
}

// floods applies the flood policy.
func (p *programs) floods(f Flow, now time.Time) bool {
	policy, found := p.vlanFloods[f.VLAN]
	if !found {
		policy = p.flood
	}
	return slices.ContainsFunc(policy.Groups, func(prefix netip.Prefix) bool { return prefix.Contains(f.Group) }) ||
		policy.Unregistered && p.rulesHold(now) && !p.registered[plan.VLANGroup{VLAN: f.VLAN, Group: f.Group}]
}

// passes applies the rules.
func (p *programs) passes(key bpf.Key, source netip.Addr) bool {
	if rule, found := p.rules[key]; found {
		return slices.Contains(rule.Sources, source) == rule.Include
	}
	for other := range p.unwritten {
		if scopeOf(other) == scopeOf(key) {
			return true
		}
	}
	return !p.membersOnly[scopeOf(key)]
}

// RemovePrograms takes a device's programs away, as deleting its qdisc can.
func (k *Kernel) RemovePrograms(index int) { delete(k.hooks, index) }

// ProgramIDs implements dataplane.Programs.
func (p *Process) ProgramIDs() []uint32 { return []uint32{p.programs.id} }

func (p *Process) writeMap(call Call, write func(*programs)) error {
	return p.do(call, func() error {
		write(p.programs)
		return nil
	})
}

// SetPort implements dataplane.Programs.
func (p *Process) SetPort(index int, wanted *plan.Port) error {
	port := *wanted
	if p.kernel.flavour == Linux61 {
		port.Config.Disguise, port.Config.Bare = false, false
	}
	return p.cover(index, p.writeMap(Call{Name: "SetPort", Port: index}, func(m *programs) { m.ports[index] = port }))
}

func (p *Process) changeHooks(call string, index int, change func(*hooks)) error {
	k := p.kernel
	return p.do(Call{Name: call, Port: index}, func() error {
		h := k.hooks[index]
		if change(&h); h == (hooks{}) {
			delete(k.hooks, index)
		} else if k.exists(index) {
			k.hooks[index] = h
		} else {
			return unix.ENODEV
		}
		return nil
	})
}

// SetHooks implements dataplane.Programs. Each of the two hooks is a write.
func (p *Process) SetHooks(index int, wanted plan.Hooks, _ []uint32, done func(plan.Attachment, error)) {
	if wanted == plan.NoHooks && !p.Stopped() {
		delete(p.sockets, index)
		delete(p.bare, index)
		delete(p.programs.ports, index)
		p.programs.clearRules(func(s scope) bool { return s.Port == index })
	}
	p.jobs = append(p.jobs, func() func() {
		var err error
		if wanted == plan.BothHooks {
			err = p.attach(index)
			if p.listen(index); err != nil {
				delete(p.sockets, index)
			}
		} else if err = p.changeHooks("SetHooks", index, func(h *hooks) { h.enter = nil }); err == nil && wanted == plan.NoHooks {
			err = p.changeHooks("SetHooks", index, func(h *hooks) { h.leave = nil })
		}
		return func() { done(plan.Attached, err) }
	})
}

func (p *Process) attach(index int) (err error) {
	if index != p.kernel.bridge.Index {
		err = p.prepareBridge()
	}
	if p.bare[index] = p.kernel.hooks[index].leave == nil && !p.programs.needsEgress(index); err == nil && !p.bare[index] {
		err = p.changeHooks("SetHooks", index, func(h *hooks) { h.leave = p.programs })
	}
	if err != nil {
		return err
	}
	return p.changeHooks("SetHooks", index, func(h *hooks) { h.enter = p.programs })
}

// SetFlood implements dataplane.Programs.
func (p *Process) SetFlood(bridge bpf.FloodPolicy, vlans map[uint16]bpf.FloodPolicy) error {
	return p.writeMap(Call{Name: "SetFlood"}, func(m *programs) { m.flood, m.vlanFloods = bridge, vlans })
}

// SetRegistered implements dataplane.Programs.
func (p *Process) SetRegistered(g plan.VLANGroup, on bool) error {
	return p.writeMap(Call{Name: "SetRegistered", VLAN: g.VLAN}, func(m *programs) { m.registered[g] = on })
}

// SetRule implements dataplane.Rules. After a failure the port passes the whole group.
func (p *Process) SetRule(key bpf.Key, rule bpf.Rule) error {
	rule.Sources = slices.Clone(rule.Sources)
	err := p.writeMap(Call{"SetRule", key.Port, key.VLAN}, func(m *programs) {
		m.rules[key] = rule
		delete(m.unwritten, key)
	})
	if err != nil && !p.Stopped() {
		delete(p.programs.rules, key)
		p.programs.unwritten[key] = true
	}
	return p.cover(key.Port, err)
}

// DeleteRule implements dataplane.Rules. Without a rule it is no call.
func (p *Process) DeleteRule(key bpf.Key) error {
	if _, found := p.programs.rules[key]; !found && !p.programs.unwritten[key] {
		return nil
	}
	return p.writeMap(Call{"DeleteRule", key.Port, key.VLAN}, func(m *programs) {
		delete(m.rules, key)
		delete(m.unwritten, key)
	})
}

// SetMembersOnly implements dataplane.Rules.
func (p *Process) SetMembersOnly(port int, vlan uint16, family wire.Family, on bool) error {
	at := scope{plan.PortVLAN{Port: port, VLAN: vlan}, family}
	return p.cover(port, p.writeMap(Call{"SetMembersOnly", port, vlan}, func(m *programs) { m.membersOnly[at] = on }))
}

// ClearRules implements dataplane.Rules.
func (p *Process) ClearRules(port int, vlan uint16, family wire.Family) error {
	cleared := scope{plan.PortVLAN{Port: port, VLAN: vlan}, family}
	return p.writeMap(Call{"ClearRules", port, vlan}, func(m *programs) { m.clearRules(func(s scope) bool { return s == cleared }) })
}
