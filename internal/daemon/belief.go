package daemon

import (
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// The kernel prunes only while it believes in a querier, and it never sees
// snoopd's queries. So snoopd shows it one that no port sends on.

const (
	// tinyInterval is the life of the querier that ends a belief, and beliefEnd is the wait for that.
	tinyInterval = 20 * time.Millisecond
	beliefEnd    = 3 * tinyInterval
	// The response time is what the kernel waits before it prunes; IGMP has none shorter.
	beliefResponse = 100 * time.Millisecond
	// attachWait is how soon to look again whether all ports can drop the query.
	attachWait = 50 * time.Millisecond
)

// repeatDelays space the repetitions of the query, which can fail without a
// sign. For a moment after snooping begins no IPv6 source wins against the
// kernel's own timer, and for up to a second after the bridge device gains its
// carrier it sends nothing.
var repeatDelays = [...]time.Duration{100 * time.Millisecond, 1200 * time.Millisecond}

// winners holds, by family, the source that wins the kernel's election.
var winners = [...]netip.Addr{netip.IPv4Unspecified(), netip.MustParseAddr("fe80::")}

// vlan is a VLAN of the bridge, or VLAN 0 if it does not filter.
type vlan struct {
	id       uint16
	segments int
	joinedAt time.Time
	// By family: whether the engine prunes, and whether the kernel has yet to be told.
	pruning, untold [2]bool
	// visitedUntil is how long events may show the bridge device in a VLAN that it only visited.
	visitedUntil time.Time
	// repeatAt is when the query is due again, after so many repeats.
	repeatAt time.Time
	repeats  int
}

func (b *bridge) joinVLAN(id uint16) *vlan {
	v := b.vlans[id]
	if v == nil {
		v = &vlan{id: id, untold: [2]bool{true, true}}
		b.vlans[id] = v
		b.beliefDue, b.settingsDue = true, true
		b.describeInterface(id)
	}
	v.segments++
	v.joinedAt = b.now
	return v
}

func (b *bridge) leaveVLAN(v *vlan) {
	if v.segments--; v.segments == 0 {
		delete(b.vlans, v.id)
	} else if v.joinedAt.Equal(b.now) {
		// If the old port left before the new one came, the kernel has made the VLAN afresh.
		v.untold = [2]bool{true, true}
		b.beliefDue, b.settingsDue = true, true
	}
}

func (b *bridge) setPruning(pruning snoop.Pruning) {
	v := b.vlans[pruning.VLAN]
	if v == nil {
		return
	}
	v.pruning[pruning.Family], v.untold[pruning.Family] = pruning.On, true
	b.beliefDue = true
	for _, p := range b.ports {
		if s := p.segments[v.id]; s != nil {
			s.touch()
		}
	}
}

func (b *bridge) renewBeliefs() {
	for _, v := range b.vlans {
		for _, family := range families {
			v.untold[family] = v.untold[family] || v.pruning[family]
		}
	}
	b.beliefDue = true
}

func (b *bridge) writeBeliefs() {
	b.beliefDue = false
	if b.attaching > 0 {
		// A port without the egress program would let the query out.
		b.within(&b.beliefAt, attachWait)
		return
	}
	for _, v := range b.vlans {
		b.planRepeat(v)
		var begin, end []wire.Family
		for _, family := range families {
			if v.untold[family] && v.pruning[family] {
				begin = append(begin, family)
			} else if v.untold[family] {
				end = append(end, family)
			}
		}
		v.untold = [2]bool{}
		if !b.link.Up || len(begin)+len(end) == 0 {
			continue
		}
		b.warn("cannot stop the kernel's pruning", b.endBelief(v.id, end))
		b.warn("cannot start the kernel's pruning", b.showQuery(v.id, begin))
		// Should snoopd die now, the marks must not run out before the belief does.
		for _, p := range b.ports {
			if s := p.segments[v.id]; s != nil && s.written == mdb.RouterTemporary {
				s.rewriteMark()
			}
		}
		// The kernel takes the query's sender for a router.
		if s := b.box.segments[v.id]; s != nil && s.written == mdb.RouterAuto {
			s.rewriteMark()
		}
	}
}

func (b *bridge) planRepeat(v *vlan) {
	switch {
	case v.untold != [2]bool{}:
		v.repeatAt, v.repeats = time.Now().Add(repeatDelays[0]), 0
	case b.expired(&v.repeatAt):
		v.untold = v.pruning
		if v.repeats++; v.repeats < len(repeatDelays) {
			v.repeatAt = time.Now().Add(repeatDelays[v.repeats])
		}
	}
	b.beliefAt = sooner(b.beliefAt, v.repeatAt)
}

// endBelief makes the kernel flood, after tinyInterval, until it hears a query.
func (b *bridge) endBelief(id uint16, in []wire.Family) error {
	if len(in) == 0 {
		return nil
	}
	usual, known := b.settingsOf(id)
	if !known {
		return nil // the VLAN is gone
	}
	tiny := usual
	tiny.QuerierInterval = tinyInterval
	if err := b.changeSettings(id, usual, tiny); err != nil {
		return err
	}
	return errors.Join(b.showQuery(id, in), b.changeSettings(id, tiny, usual))
}

func (b *bridge) showQuery(id uint16, in []wire.Family) (err error) {
	if len(in) == 0 || b.box.socket == nil {
		return nil
	}
	var tag ports.Tag
	if id != 0 {
		tag = ports.Tag{Protocol: b.link.VLANProtocol, VLAN: id}
		leave, joinErr := b.visit(id)
		if joinErr != nil {
			return joinErr
		}
		defer func() { err = errors.Join(err, leave()) }()
	}
	for _, family := range in {
		// Should it ever get out, the hop limit makes most hosts and routers ignore it.
		query := wire.Message{Type: wire.Query, Family: family, SourceMAC: b.link.MAC, Source: winners[family], HopLimit: 2, MaxResponse: beliefResponse}
		frame, err := query.Append(nil)
		if err != nil {
			return err
		}
		// ENOBUFS only says that no port sent it.
		if err := b.box.socket.Send(frame, tag, bpf.MarkKernelOnly); err != nil && !errors.Is(err, unix.ENOBUFS) && !errors.Is(err, unix.ENETDOWN) {
			return err
		}
	}
	return nil
}

// visit puts the bridge device into a VLAN, if it is not in it, since the kernel would drop the query.
func (b *bridge) visit(id uint16) (leave func() error, err error) {
	stay := func() error { return nil }
	if b.box.segments[id] != nil {
		return stay, nil
	}
	if err := b.kernel.JoinVLAN(b.link.Index, id); errors.Is(err, unix.EEXIST) {
		return stay, nil
	} else if err != nil {
		return nil, err
	}
	if v := b.vlans[id]; v != nil {
		v.visitedUntil = time.Now().Add(echoTime)
	}
	return func() error { return b.kernel.LeaveVLAN(b.link.Index, id) }, nil
}
