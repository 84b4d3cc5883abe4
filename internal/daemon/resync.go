package daemon

import (
	"context"
	"errors"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

const (
	resyncDelay = 50 * time.Millisecond
	// resyncPause keeps a fault that lasts from filling the loop with dumps.
	resyncPause = time.Second
	sweepChunk  = 256
)

// resync compares the kernel's table with the engine's, without holding up the
// loop: the dump runs beside it, and the sweep writes a few entries each turn.
type resync struct {
	resyncAt, resyncedAt time.Time
	dumping              bool
	sinceDump            []mdb.Event

	sweep      func() (snoop.Entry, bool)
	endSweep   func()
	sweepAgain bool
	// verifying tells that a refusal now is not the first, and refused holds those, by port.
	verifying bool
	refused   map[int]error

	queried   []netip.Addr
	restoreAt time.Time
}

func (b *bridge) resyncSoon() {
	b.within(&b.resyncAt, max(resyncDelay, resyncPause-b.now.Sub(b.resyncedAt)))
}

func (b *bridge) startResync() {
	b.resyncedAt = b.now
	if b.dumping {
		b.resyncSoon()
		return
	}
	b.dumping, b.settingsDue = true, true
	index := b.link.Index
	b.background.Go(func() {
		var found mdb.Table
		var err error
		found.Routers, err = b.dumper.Scan(index, func(part []mdb.Entry) {
			// It fails only when the daemon is stopping.
			_ = b.call(context.Background(), func() error {
				found.Entries = append(found.Entries, slices.DeleteFunc(part, b.isInOrder)...)
				return nil
			})
		})
		b.post(func() { b.finishResync(found, err) })
	})
}

// isInOrder picks out the entries that snoopd wrote and still wants. They are
// nearly all of a table, and a resync need not keep them.
func (b *bridge) isInOrder(entry mdb.Entry) bool {
	if !b.started() || b.originOf(&entry) != bySnoopd {
		return false
	}
	_, wanted := b.engine.Lookup(snoop.PortID(entry.Port), entry.VLAN, entry.Group)
	return wanted
}

func (b *bridge) finishResync(found mdb.Table, err error) {
	b.dumping = false
	if b.served(b.link.Index) != b || !b.link.Up {
		return
	}
	if errors.Is(err, mdb.ErrTooManyRouters) {
		b.resyncSoon() // there are fewer once the ports have been asked
	} else if err != nil {
		b.warn("cannot read the multicast database", err)
		b.resyncSoon()
		return
	}
	for _, router := range found.Routers {
		if s := b.segmentOf(router.Port, router.VLAN); s != nil && s.written == mdb.RouterAuto {
			b.suspect(s)
		}
	}
	b.renewBeliefs()
	b.adoptEntries(found.Entries, false)
	b.rewriteMarks()
}

// adoptEntries makes the kernel's entries snoopd's, and then writes all again.
// At start, entries with snoopd's own mark are its predecessor's and are adopted too.
func (b *bridge) adoptEntries(entries []mdb.Entry, atStart bool) {
	b.readForeign(entries)
	var learned, own []bpf.Key
	for i := range entries {
		entry := &entries[i]
		key, from, s := keyOf(entry), b.originOf(entry), b.segmentOf(entry.Port, entry.VLAN)
		if from == bySnoopd {
			own = append(own, key)
		}
		static := from == bySnoopd && b.canReplace && entry.Permanent
		if s == nil || s.port.transparent() || entry.Source.IsValid() || from == byOperator || static || b.isOperators(key) {
			continue
		}
		if atStart || from == byKernel && !s.port.isBox() {
			b.engine.Adopt(b.now, adopted(entry))
		}
		if from == byKernel && !s.port.isBox() {
			learned = append(learned, key)
			s.hold()
		}
	}
	b.writeMarks(true)

	// On a multicast-to-unicast port the kernel has an entry for each listener
	// beside snoopd's, and a deletion takes any one of them.
	for _, key := range learned {
		b.batch.Delete(b.entryFor(key))
		b.batch.Delete(b.entryFor(key))
	}
	b.journal.forgetAllBut(own, func(key bpf.Key) bool {
		_, found := b.engine.Lookup(snoop.PortID(key.Port), key.VLAN, key.Group)
		return found
	})
	for _, key := range own {
		if _, found := b.engine.Lookup(snoop.PortID(key.Port), key.VLAN, key.Group); !found {
			b.deleteEntry(key)
		}
	}
	b.flush()
	b.startSweep(true)
}

func adopted(entry *mdb.Entry) snoop.Entry {
	result := snoop.Entry{Port: snoop.PortID(entry.Port), VLAN: entry.VLAN, Group: entry.Group, Mode: snoop.Exclude}
	// The kernel lists wanted sources among an EXCLUDE entry's blocked ones, so none is taken as blocked.
	if entry.Mode == mdb.Include && len(entry.Sources) > 0 {
		result.Mode, result.Sources = snoop.Include, entry.Sources
	}
	return result
}

func (b *bridge) readForeign(entries []mdb.Entry) {
	before := b.foreign
	b.foreign = nil
	for i := range entries {
		if b.originOf(&entries[i]) == byOperator {
			b.noteForeign(mdb.Event{Entry: &entries[i]})
		}
	}
	for _, event := range b.sinceDump {
		b.noteForeign(event)
	}
	b.sinceDump = nil
	for key := range before {
		b.rewriteRule(key)
	}
}

func (s *segment) hold() {
	if !s.held {
		s.held = true
		s.touch()
	}
}

// startSweep writes every entry again. Permanent ones need that only as a repair.
func (b *bridge) startSweep(repair bool) {
	b.verifying = b.verifying || repair
	switch {
	case !repair && !b.canReplace:
	case b.sweep != nil:
		b.sweepAgain = true
	default:
		b.sweep, b.endSweep = iter.Pull(b.engine.Entries())
	}
}

func (b *bridge) continueSweep() {
	if b.sweep == nil {
		return
	}
	more := true
	for i := 0; i < sweepChunk && more; i++ {
		var entry snoop.Entry
		if entry, more = b.sweep(); more {
			b.writeEntry(&entry, true)
		}
	}
	b.commit()
	b.floodRefused()
	if more {
		return
	}
	b.stopSweep()
	if b.sweepAgain {
		b.sweepAgain = false
		b.sweep, b.endSweep = iter.Pull(b.engine.Entries())
		return
	}
	b.verifying = false
	for s := range b.allSegments {
		if s.held {
			s.held = false
			s.touch()
		}
	}
	b.flush()
}

func (b *bridge) stopSweep() {
	if b.sweep != nil {
		b.endSweep()
		b.sweep, b.endSweep = nil, nil
	}
}

func (b *bridge) refuse(port int, err error) {
	if b.refused == nil {
		b.refused = map[int]error{}
	}
	b.refused[port] = err
}

// floodRefused floods the ports whose entries the kernel keeps refusing, unless a setting explains it.
func (b *bridge) floodRefused() {
	refused := b.refused
	b.refused = nil
	if len(refused) == 0 || b.enforceSettings() {
		return
	}
	// A port that has just gone down refuses entries too, before the event says so.
	link := b.confirmedLink()
	b.confirmed = nil
	for index, err := range refused {
		if current := link.Port(index); current != nil && current.State == ports.Disabled {
			continue
		}
		if p := b.ports[index]; p != nil {
			b.log.Warn("the kernel refuses a port's entries, so it gets all multicast", "bridge", b.link.Name, "port", p.name(), "error", err)
			b.engine.Overload(b.now, snoop.PortID(index))
		}
	}
	b.flush()
}
