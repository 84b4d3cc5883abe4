package snoop

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// failer is what testing.T and rapid.T have in common.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

var epoch = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

type entryKey struct {
	port  PortID
	vlan  uint16
	group netip.Addr
}

type portContextKey struct {
	port PortID
	domainKey
}

// rig is an engine with the caller's side of it: a clock, and the tables that
// a caller would build from the Actions alone.
type rig struct {
	*Engine
	t     failer
	clock time.Time

	entries map[entryKey]Entry
	floods  map[portContextKey]Flood
	pruning map[domainKey]bool
	// checkpoint is all the lines so far, and lines the latest for each thing that exists.
	checkpoint strings.Builder
	lines      map[string]string
	// observe sees the result of every Flush.
	observe func(*Actions)
	// large leaves out the audit after each Flush, whose cost grows with the table.
	large bool
}

func newRig(t failer, config Config, seed uint64) *rig {
	r := &rig{
		Engine: New(epoch, config, rand.New(rand.NewPCG(seed, 1))), t: t, clock: epoch,
		entries: map[entryKey]Entry{}, floods: map[portContextKey]Flood{}, pruning: map[domainKey]bool{},
		observe: func(*Actions) {}, lines: map[string]string{},
	}
	r.checkpoints.on = true
	return r
}

func store[K comparable, V any](table map[K]V, key K, value V, present bool) {
	if present {
		table[key] = value
	} else {
		delete(table, key)
	}
}

func (r *rig) flush() {
	actions := r.Flush()
	for _, on := range []bool{true, false} { // the order that Actions asks for
		for _, f := range actions.Floods {
			if f.On == on {
				store(r.floods, portContextKey{f.Port, domainKey{f.VLAN, f.Family}}, f, on)
			}
		}
	}
	for _, entry := range actions.Entries {
		key := entryKey{entry.Port, entry.VLAN, entry.Group}
		if _, had := r.entries[key]; entry.New == had {
			r.t.Fatalf("%+v: New is wrong", entry)
		}
		store(r.entries, key, entry, !entry.Empty())
	}
	for _, p := range actions.Pruning {
		store(r.pruning, domainKey{p.VLAN, p.Family}, true, p.On)
	}
	for _, frame := range actions.Frames {
		var m wire.Message
		if err := m.Parse(frame.Data); err != nil && !isNeighborProbe(frame.Data) {
			r.t.Fatalf("sent %x: %v", frame.Data, err)
		}
	}
	if r.save(actions.Checkpoint); !r.large {
		r.audit()
	}
	r.observe(actions)
}

// wait lets time pass, from one deadline to the next.
func (r *rig) wait(span time.Duration) {
	end := r.clock.Add(span)
	r.flush()
	for at, ok := r.Deadline(); ok && !at.After(end); at, ok = r.Deadline() {
		if at.After(r.clock) {
			r.clock = at
		}
		r.Advance(r.clock)
		r.flush()
	}
	r.clock = end
	r.Advance(end)
}

func (r *rig) frame(m *wire.Message) []byte {
	data, err := m.Append(nil)
	if err != nil {
		r.t.Fatalf("%v", err)
	}
	return data
}

// forwards reports whether the caller's tables send a stream to a port in VLAN 0.
func (r *rig) forwards(id PortID, group, source netip.Addr) bool {
	key := domainKey{0, wire.FamilyOf(group)}
	entry := r.entries[entryKey{id, 0, group}]
	return !r.pruning[key] || r.floods[portContextKey{id, key}].On || slices.Contains(entry.Sources, source) == (entry.Mode == Include)
}

func sameMembers(a, b []wire.MAC) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(mac wire.MAC) bool { return !slices.Contains(b, mac) })
}

// audit holds the caller's tables against the engine's, and the engine's counts against its state.
func (r *rig) audit() {
	entries, byPort, floods := 0, 0, 0
	for want := range r.Entries() {
		entries++
		got := r.entries[entryKey{want.Port, want.VLAN, want.Group}]
		if got.Mode != want.Mode || got.Static != want.Static || !slices.Equal(got.Sources, want.Sources) || !sameMembers(got.Unicast, want.Unicast) {
			r.t.Fatalf("the caller has %+v, the engine %+v", got, want)
		}
	}
	for want := range r.Ports() {
		key := domainKey{want.VLAN, want.Family}
		got := r.floods[portContextKey{want.Port, key}]
		if got.On != (want.Router || want.Learning || want.Overloaded) || got.Router != want.Router || r.pruning[key] != want.Pruning {
			r.t.Fatalf("the caller has %+v and pruning %v, the engine %+v", got, r.pruning[key], want)
		}
		if got.On {
			floods++
		}
		for range r.PortEntries(want.Port, want.VLAN, want.Family) {
			byPort++
		}
	}
	if entries != len(r.entries) || byPort != entries || floods != len(r.floods) {
		r.t.Fatalf("the caller has %d entries and %d floods, the engine %d (%d by port) and %d", len(r.entries), len(r.floods), entries, byPort, floods)
	}
	r.auditUsage()
	r.auditCheckpoint()
}

func (r *rig) auditUsage() {
	var total usage
	listeners := 0
	for _, p := range r.ports {
		var used usage
		for _, pc := range p.portContexts {
			for m := range pc.memberships {
				if pc.domain.settings.Floods(m.group) && m.learned() {
					used.flooded++
				} else if m.learned() {
					used.groups++
				}
				used.detail += len(m.sources) + max(0, len(m.listeners)-1)
				listeners += len(m.listeners)
				for _, listener := range m.listeners {
					used.detail += len(listener.sources)
				}
			}
		}
		if used != p.usage {
			r.t.Fatalf("port %d is charged %+v and holds %+v", p.ID, p.usage, used)
		}
		total = usage{total.groups + used.groups, total.flooded + used.flooded, total.detail + used.detail}
	}
	for _, d := range r.domains {
		for _, h := range d.hosts {
			for ; h != nil; h = h.next {
				listeners -= int(h.listeners)
			}
		}
	}
	if total != r.usage || listeners != 0 {
		r.t.Fatalf("the bridge is charged %+v and holds %+v; %d listeners have no host", r.usage, total, listeners)
	}
}

// expectRest lets an hour pass. By then nothing learned may be left, and in the
// next ten minutes the engine may only repeat its periodic messages.
func (r *rig) expectRest() {
	r.observe = func(*Actions) {}
	r.SetLocalGroups(r.clock, 0, nil)
	r.wait(time.Hour)
	for m := range r.allMemberships() {
		if m.learned() || !m.static || m.cell.timer() != stopped {
			r.t.Fatalf("after an hour, %+v is left", m.describe())
		}
	}
	for _, d := range r.domains {
		if len(d.hosts)+len(d.departed)+len(d.queriers) > 0 {
			r.t.Fatalf("after an hour, hosts %v, departed %v and queriers %v are left", d.hosts, d.departed, d.queriers)
		}
	}
	r.observe = func(a *Actions) {
		if len(a.Entries)+len(a.Floods)+len(a.Pruning)+len(a.Events)+len(a.Lookups) > 0 {
			r.t.Fatalf("after an hour: %+v", a)
		}
		for _, frame := range a.Frames {
			var m wire.Message
			_ = m.Parse(frame.Data) // flush has checked it
			answer := m.Type == wire.Report && len(r.entries) > 0 && (len(m.Records) == 0 || m.Records[0].Type <= wire.ModeIsExclude)
			if !answer && m.Type != wire.Advertisement && (m.Type != wire.Query || m.Group.IsValid()) {
				r.t.Fatalf("after an hour, sent %+v", m)
			}
		}
	}
	r.wait(10 * time.Minute)
	r.expectEmptyWithoutPorts()
}

func (r *rig) expectEmptyWithoutPorts() {
	r.observe = func(*Actions) {}
	for _, id := range slices.Sorted(maps.Keys(r.ports)) {
		r.RemovePort(r.clock, id)
	}
	r.flush()
	r.audit()
	if _, running := r.Deadline(); running || len(r.domains)+len(r.pruning) > 0 {
		r.t.Fatalf("without ports, %d timers, %d domains and pruning %v are left", len(r.timers), len(r.domains), r.pruning)
	}
}
