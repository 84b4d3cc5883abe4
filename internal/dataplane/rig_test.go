package dataplane_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

var (
	group, otherGroup   = labtest.Group(wire.IPv4, 1), labtest.Group(wire.IPv4, 2)
	group6              = labtest.Group(wire.IPv6, 1)
	source, otherSource = labtest.Source(wire.IPv4, 1), labtest.Source(wire.IPv4, 2)
)

// rig is a bridge with the ports a, b and c, and snooping off. Streams come in by c.
type rig struct {
	*testing.T
	dataplane.Bridge
	machine
	files        undo.Files
	box, a, b, c int
}

func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// slowly makes a call whose answer has to come later, on the loop.
func (r *rig) slowly(call func(done func(error))) {
	r.Helper()
	answered := false
	call(func(err error) {
		answered = true
		r.must(err)
	})
	r.must(unless(!answered, "the answer came before the call returned"))
	r.await()
	r.must(unless(answered, "no answer came"))
}

func (r *rig) read(parts dataplane.Part) (found *dataplane.Reading) {
	r.Helper()
	r.slowly(func(done func(error)) {
		r.Read(parts, func(reading *dataplane.Reading, err error) {
			found = reading
			done(err)
		})
	})
	return found
}

func (r *rig) hook(index int, hooks plan.Hooks) {
	r.Helper()
	r.slowly(func(done func(error)) {
		r.SetHooks(index, hooks, nil, func(_ plan.Attachment, err error) { done(err) })
	})
}

// attach puts the programs on every device, under a lease that outlasts the test.
func (r *rig) attach() {
	r.Helper()
	filtering := r.read(dataplane.Topology).Topology.VLANFiltering
	for _, index := range []int{r.a, r.b, r.c, r.box} {
		r.configure(index, bpf.PortConfig{VLANFiltering: filtering})
		r.hook(index, plan.BothHooks)
	}
	r.lease(time.Hour)
}

func (r *rig) configure(index int, config bpf.PortConfig, guards ...uint16) {
	r.Helper()
	config.Bridge = r.box
	r.must(r.SetPort(index, &plan.Port{Config: config, Guards: guards}))
}

func (r *rig) settings(vlan uint16) mdb.Settings { return r.read(dataplane.Settings).Settings[vlan] }

func (r *rig) set(vlan uint16, change func(*mdb.Settings)) {
	r.Helper()
	from := r.settings(vlan)
	to := from
	change(&to)
	r.must(r.ChangeSettings(vlan, from, to))
}

func (r *rig) snoop(on bool) { r.set(0, func(s *mdb.Settings) { s.Snooping = on }) }

func (r *rig) entry(port int, vlan uint16, group netip.Addr) mdb.Entry {
	return mdb.Entry{Bridge: r.box, Port: port, VLAN: vlan, Group: group}
}

// write commits one operation, which has to end in an error, or with nil in none.
func (r *rig) write(op func(mdb.Entry), entry mdb.Entry, want error) {
	r.Helper()
	op(entry)
	r.commit(want)
}

func (r *rig) commit(want error) {
	r.Helper()
	failures, err := r.Commit()
	if r.must(err); len(failures) > 0 {
		err = failures[0].Err
	}
	r.must(unless(errors.Is(err, want), "the write ended in %v, want %v", err, want))
}

func (r *rig) setRouter(port int, vlan uint16, mode mdb.RouterMode, want error) {
	r.Helper()
	r.SetRouter(plan.PortVLAN{Port: port, VLAN: vlan}, mode)
	r.commit(want)
}

func takeAll(list *dataplane.EntryList) (entries []mdb.Entry) {
	for list.Len() > 0 {
		entries = append(entries, list.Take())
	}
	return entries
}

func (r *rig) find(want mdb.Entry) (mdb.Entry, bool) {
	for _, e := range takeAll(&r.read(dataplane.Table).Entries) {
		if dataplane.KeyOf(&e) == dataplane.KeyOf(&want) {
			return e, true
		}
	}
	return mdb.Entry{}, false
}

func (r *rig) has(entry mdb.Entry, want bool) error {
	_, found := r.find(entry)
	return unless(found == want, "the table has %v on port %d in VLAN %d: %v", entry.Group, entry.Port, entry.VLAN, found)
}

func (r *rig) routersAre(want ...int) error {
	var found []int
	for _, router := range r.read(dataplane.Table).Routers {
		found = append(found, router.Port)
	}
	slices.Sort(found)
	return unless(slices.Equal(found, want), "the router ports are %v, want %v", found, want)
}

func (r *rig) frame(m wire.Message) []byte {
	if m.SourceMAC = station; !m.Source.IsValid() {
		m.Source = addressOf(m.Family)
	}
	frame, err := m.Append(nil)
	r.must(err)
	return frame
}

func (r *rig) query(family wire.Family) []byte {
	return r.frame(wire.Message{Type: wire.Query, Family: family, MaxResponse: 100 * time.Millisecond})
}

func (r *rig) report(group netip.Addr) []byte {
	return r.frame(wire.Message{Type: wire.Report, Family: wire.FamilyOf(group), Version: wire.IGMPv2, Group: group})
}

// prune shows the kernel a querier until it prunes an unjoined group. It needs the programs.
func (r *rig) prune(vlan uint16, family wire.Family) {
	r.Helper()
	r.eventually(func() error {
		r.must(r.ShowQuery(ports.Frame{Data: r.query(family), Tag: tagOf(vlan)}))
		return r.reaches(vlan, labtest.Group(family, 99))
	})
}

// reaches checks which of a and b get a group.
func (r *rig) reaches(vlan uint16, group netip.Addr, want ...int) error {
	return r.reachesFrom(labtest.Source(wire.FamilyOf(group), 1), vlan, group, want...)
}

func (r *rig) reachesFrom(source netip.Addr, vlan uint16, group netip.Addr, want ...int) error {
	got := slices.DeleteFunc([]int{r.a, r.b}, func(to int) bool {
		return !r.forwards(fake.Flow{From: r.c, VLAN: vlan, Group: group, Source: source}, to)
	})
	return unless(slices.Equal(got, want), "%v from %v in VLAN %d reaches the ports %v, want %v", group, source, vlan, got, want)
}
