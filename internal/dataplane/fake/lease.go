package fake

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/wire"
)

// lease is whether a process is behind the programs, and what they note once it has ended. It has no limits.
type lease struct {
	end      time.Time
	grace    time.Duration
	released bool
	missed   []Arrival
	joined   map[join]bool
}

// join is for every source if it names none.
type join struct {
	bpf.Key
	source netip.Addr
}

func (l *lease) wasJoined(key bpf.Key, source netip.Addr) bool {
	return l.joined[join{Key: key}] || l.joined[join{key, source}]
}

func (l lease) clone() lease {
	l.missed, l.joined = slices.Clone(l.missed), maps.Clone(l.joined)
	return l
}

// release gives no grace to a process that hung before it ended.
func (l *lease) release(now time.Time) {
	if !l.released && !l.end.After(now) {
		l.grace = 0
	}
	l.released = true
}

func (l *lease) inGap(now time.Time) bool {
	return l.released && l.grace > 0 && l.end.Add(l.grace).After(now)
}

func (l *lease) rulesHold(now time.Time) bool { return l.end.After(now) || l.inGap(now) }

func (l *lease) noteMissed(a Arrival, vlan uint16, m *wire.Message) {
	if l.missed = append(l.missed, a); l.joined == nil {
		l.joined = map[join]bool{}
	}
	if m.Type == wire.Report && m.Group.IsValid() {
		l.joined[join{Key: bpf.Key{Port: a.Port, VLAN: vlan, Group: m.Group}}] = true
	}
	for _, record := range m.Records {
		key, adds := bpf.Key{Port: a.Port, VLAN: vlan, Group: record.Group}, record.Type == wire.ChangeToInclude || record.Type == wire.AllowNewSources
		if record.Type == wire.ChangeToExclude || adds && len(record.Sources) > 1 {
			l.joined[join{Key: key}] = true
		} else if adds && len(record.Sources) == 1 {
			l.joined[join{key, record.Sources[0]}] = true
		}
	}
}

// RenewLease makes the lease end some time from now.
func (p *Process) RenewLease(span time.Duration) {
	if !p.Stopped() {
		p.programs.end = p.kernel.now.Add(span)
	}
}

// Own is that of bpf.Programs.
func (p *Process) Own(grace time.Duration) { p.programs.grace = grace }

// Release is that of bpf.Programs.
func (p *Process) Release() { p.programs.release(p.kernel.now) }

// Inherit implements dataplane.Programs.
func (p *Process) Inherit(index int, ids []uint32, done func(plan.Attachment, bool)) {
	k := p.kernel
	p.jobs = append(p.jobs, func() func() {
		h := k.hooks[index]
		if p.admit(Call{Name: "Inherit", Port: index}) != nil || h.enter == nil || !slices.Contains(ids, h.enter.id) {
			return func() { done(plan.Pending, false) }
		}
		p.listen(index)
		if h.leave == nil && index != k.bridge.Index && k.flavour != Linux61 {
			p.bare[index] = true
			_ = p.cover(index, nil)
		}
		old := h.enter
		port, known := old.ports[index]
		unbroken := index != k.bridge.Index && known && !port.Config.Transparent && old.inGap(k.now)
		return func() {
			// The socket is read only from now on.
			for _, a := range old.missed {
				if a.Port == index {
					p.inbox = append(p.inbox, a)
				}
			}
			done(plan.Attached, unbroken)
		}
	})
}
