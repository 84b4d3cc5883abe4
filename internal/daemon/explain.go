package daemon

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/explain"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// maxExplainedVLANs bounds the loop's work for a question that names no VLAN.
const maxExplainedVLANs = 64

// Explain tells, for each port, whether it gets a group and why.
func (d *Daemon) Explain(ctx context.Context, q view.Question) ([]view.Answer, error) {
	if !q.Group.IsMulticast() {
		return nil, fmt.Errorf("%v is not a multicast group", q.Group)
	}
	var vlans []*explain.VLAN
	err := d.call(ctx, func() error {
		found := q.Bridge == ""
		for _, b := range d.bridges {
			if !b.started() || q.Bridge != "" && q.Bridge != b.link.Name {
				continue
			}
			if found = true; q.VLAN == nil && len(b.vlans) > maxExplainedVLANs {
				return fmt.Errorf("%s has %d VLANs; name one with --vlan", b.link.Name, len(b.vlans))
			}
			vlans = append(vlans, b.gather(q)...)
		}
		if !found {
			return fmt.Errorf("snoopd does not serve a bridge named %q", q.Bridge)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	var answers []view.Answer
	var entries []mdb.Entry
	for i, v := range vlans {
		if i == 0 || v.Bridge != vlans[i-1].Bridge {
			if entries, err = readEntries(v.Bridge.Index, q.Group); err != nil {
				return nil, err
			}
		}
		for _, entry := range entries {
			if entry.VLAN == v.ID {
				v.Kernel = append(v.Kernel, entry)
			}
		}
		answers = append(answers, v.Answers()...)
	}
	return answers, nil
}

type portInVLAN struct {
	port snoop.PortID
	vlan uint16
}

// gather copies the facts, so that they can be judged away from the loop.
func (b *bridge) gather(q view.Question) []*explain.VLAN {
	family := wire.FamilyOf(q.Group)
	var vlans []*explain.VLAN
	if q.VLAN != nil {
		vlans = append(vlans, b.gatherVLAN(q, *q.VLAN))
	} else {
		for id := range b.vlans {
			vlans = append(vlans, b.gatherVLAN(q, id))
		}
	}
	facts := map[portInVLAN]*explain.Port{}
	for _, v := range vlans {
		for i := range v.Ports {
			facts[portInVLAN{snoop.PortID(v.Ports[i].Link.Index), v.ID}] = &v.Ports[i]
		}
	}
	for state := range b.engine.Ports() {
		if p := facts[portInVLAN{state.Port, state.VLAN}]; p != nil && state.Family == family {
			p.State = state
		}
	}
	for router := range b.engine.Routers() {
		if p := facts[portInVLAN{router.Port, router.VLAN}]; p != nil && router.Family == family {
			p.Routers = append(p.Routers, router)
		}
	}
	for querier := range b.engine.Queriers() {
		for _, v := range vlans {
			v.HasQuerier = v.HasQuerier || querier.VLAN == v.ID && querier.Family == family
		}
	}
	return vlans
}

func (b *bridge) gatherVLAN(q view.Question, id uint16) *explain.VLAN {
	family := wire.FamilyOf(q.Group)
	kernel, _ := b.settingsOf(id)
	v := &explain.VLAN{
		Bridge: b.link, ID: id, Group: q.Group, Source: q.Source, Settings: b.config.Engine.For(id),
		Witness:       b.witness,
		Pruning:       b.vlans[id] != nil && b.vlans[id].pruning[family],
		Registered:    b.registered[vlanGroup{id, q.Group}] > 0,
		KernelFilters: [...]bool{kernel.IGMPVersion == 3, kernel.MLDVersion == 2}[family],
	}
	for _, p := range b.ports {
		link := b.snapshot(p)
		facts := explain.Port{Closure: p.closure(), Link: link, STP: link.State, Unattached: p.transparent()}
		if i, found := findVLAN(link.VLANs, id); !found {
			facts.Absent = b.link.VLANFiltering
		} else if facts.STP == ports.Forwarding {
			facts.STP = link.VLANs[i].State
		}
		if s := p.segments[id]; s != nil {
			facts.Marked, facts.Held = s.written == mdb.RouterPermanent || s.written == mdb.RouterTemporary, s.held
			facts.MembersOnly = s.narrowing[family] == membersOnly
			facts.MarkedByOperator = routerMode(s.base, b.link.VLANFiltering, link.Router) == snoop.RouterAlways
		}
		if m, found := b.engine.Lookup(snoop.PortID(p.index), id, q.Group); found {
			facts.Membership = &m
		}
		facts.OperatorsEntry = len(b.foreign[bpf.Key{Port: p.index, VLAN: id, Group: q.Group}]) > 0
		if !facts.Absent || q.VLAN != nil {
			v.Ports = append(v.Ports, facts)
		}
	}
	return v
}

// readEntries asks the kernel, since it holds more than the memberships: the
// operator's entries, those that it derives from them, and the box's own.
func readEntries(bridge int, group netip.Addr) ([]mdb.Entry, error) {
	conn, err := mdb.Open()
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	var entries []mdb.Entry
	_, err = conn.Scan(bridge, func(part []mdb.Entry) {
		entries = append(entries, slices.DeleteFunc(part, func(e mdb.Entry) bool { return e.Group != group })...)
	})
	if err != nil && !errors.Is(err, mdb.ErrTooManyRouters) {
		return nil, err
	}
	return entries, nil
}
