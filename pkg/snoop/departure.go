package snoop

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// A listener whose port went away is expected back, or on another, for this long.
	departedTime = 30 * time.Second
	// keptDepartedTime is for one that was kept alive, whom no query would find again.
	keptDepartedTime = 10 * time.Minute
	maxDeparted      = 4096
)

// departures are the listeners of links that have gone.
type departures struct {
	departed      map[wire.MAC]*traveller
	departedCount int
	// departedUntil is when they are next reviewed.
	departedUntil instant
}

// traveller is a host without a port.
type traveller struct {
	from   PortID
	since  instant
	wishes []wish
}

// keepDeparted remembers the listeners of a link that is going away.
func (d *domain) keepDeparted(l *link) {
	now := d.engine.now
	for _, m := range l.members {
		for i := range m.listeners {
			li := &m.listeners[i]
			if d.departedCount == maxDeparted || li.has(assumed) {
				continue
			}
			if d.departed == nil {
				d.departed = map[wire.MAC]*traveller{}
			}
			t := d.departed[li.mac]
			if t == nil {
				t = new(traveller)
				d.departed[li.mac] = t
			}
			t.from, t.since, t.wishes = l.port.ID, now, append(t.wishes, m.wishOf(li))
			d.departedCount++
			d.departedUntil = earliest(d.departedUntil, now.add(departedTime))
		}
	}
}

// receiveTraveller gives a host its groups again. One that never answered
// could show no sign of life meanwhile, so that time is not held against it.
func (l *link) receiveTraveller(mac wire.MAC, t *traveller) {
	d := l.domain
	if t.from != l.port.ID {
		l.tell(Event{Kind: Roamed, From: t.from, MAC: mac})
	}
	// On a sticky port, going down ended the memberships, and nothing would end them again.
	ended := t.from == l.port.ID && l.policy.Sticky
	d.takeWishes(mac, t, func(w wish) bool {
		if !ended && !t.overdue(&w, d.engine.now) {
			l.welcome(t.resumed(w, d.engine.now))
		}
		return true
	})
}

// receiveUnanswering is for a link that is back: the query will find only those that answer.
func (l *link) receiveUnanswering() {
	d := l.domain
	for mac, t := range d.departed {
		if t.from != l.port.ID || l.policy.Sticky {
			continue
		}
		d.takeWishes(mac, t, func(w wish) bool {
			due := !w.has(answered) && !d.settings.Floods(w.group) && !t.overdue(&w, d.engine.now)
			if due {
				l.welcome(t.resumed(w, d.engine.now))
			}
			return due
		})
	}
}

func (t *traveller) resumed(w wish, now instant) wish {
	if !w.has(answered) {
		w.expires += now - t.since
	}
	return w
}

func (t *traveller) overdue(w *wish, now instant) bool {
	if w.has(keptAlive) {
		return t.since.add(keptDepartedTime).due(now)
	}
	return t.since.add(departedTime).due(now)
}

func (d *domain) takeWishes(mac wire.MAC, t *traveller, take func(wish) bool) {
	before := len(t.wishes)
	t.wishes = slices.DeleteFunc(t.wishes, take)
	if d.departedCount -= before - len(t.wishes); len(t.wishes) == 0 {
		delete(d.departed, mac)
	}
}

func (d *domain) forgetDeparted() {
	now := d.engine.now
	if !d.departedUntil.due(now) {
		return
	}
	for mac, t := range d.departed {
		d.takeWishes(mac, t, func(w wish) bool { return t.overdue(&w, now) })
	}
	if d.departedUntil = now.add(departedTime); len(d.departed) == 0 {
		d.departures = departures{}
	}
}
