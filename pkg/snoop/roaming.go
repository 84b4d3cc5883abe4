package snoop

import (
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// A listener whose port went away is expected on another for this long.
	departedTime = 30 * time.Second
	maxDeparted  = 4096
)

// roaming lets streams follow their listeners. A MAC address listens on one link at a time.
type roaming struct {
	hosts map[wire.MAC]host

	departed      map[wire.MAC]*traveller
	departedCount int
	departedUntil instant
}

type host struct {
	link      *link
	listeners int
}

// traveller is a host on its way from one port to another.
type traveller struct {
	from   PortID
	wishes []wish
}

type wish struct {
	group netip.Addr
	listener
}

// Move tells the engine that a MAC address was seen on a port. If it listened
// on another, its memberships follow, and the old port is queried.
func (e *Engine) Move(now time.Time, id PortID, vlan uint16, mac wire.MAC) {
	e.Advance(now)
	for _, family := range families {
		if l := e.link(id, vlan, family); l != nil {
			l.domain.follow(mac, l)
		}
	}
}

func (d *domain) addHost(mac wire.MAC, l *link) {
	if d.hosts == nil {
		d.hosts = map[wire.MAC]host{}
	}
	d.hosts[mac] = host{l, d.hosts[mac].listeners + 1}
}

func (d *domain) dropHost(mac wire.MAC) {
	h := d.hosts[mac]
	if h.listeners--; h.listeners > 0 {
		d.hosts[mac] = h
	} else {
		delete(d.hosts, mac)
	}
}

func (d *domain) follow(mac wire.MAC, to *link) {
	t := d.departed[mac]
	if h, known := d.hosts[mac]; known && h.link != to {
		t = h.link.release(mac)
	}
	if t == nil {
		return
	}
	delete(d.departed, mac)
	if t.from != to.port.ID {
		to.tell(Event{Kind: Roamed, From: t.from, MAC: mac})
	} else if to.policy.Sticky {
		return // going down ended its memberships, and nothing would end them again
	}
	for _, w := range t.wishes {
		record := wire.Record{Type: wire.ModeIsInclude, Group: w.group, Sources: w.sources}
		if w.mode == Exclude {
			record.Type = wire.ModeIsExclude
		}
		to.hearRecord(&wire.Message{Type: wire.Report, Version: w.version, SourceMAC: mac, Source: w.address}, record)
	}
}

// release takes a host's wishes off the link. The move may be a forgery or a
// duplicate address, so the streams stop only if a query goes unanswered.
func (l *link) release(mac wire.MAC) *traveller {
	t := &traveller{from: l.port.ID}
	for group, m := range l.members {
		if _, more := l.domain.hosts[mac]; !more {
			break
		}
		before := len(t.wishes)
		m.dropListeners(func(li *listener) bool {
			if li.mac == mac {
				t.wishes = append(t.wishes, wish{group, *li})
			}
			return li.mac == mac
		})
		if len(t.wishes) == before {
			continue
		}
		m.left = true
		m.loseTrack(m.now().add(m.timers().lastMemberQueryTime()))
		if !m.slow() && (!l.policy.FastLeave || len(m.listeners) == 0) {
			m.apply(wire.ChangeToInclude, nil)
		}
		m.wake()
	}
	return t
}

// keepDeparted remembers the listeners of a link that is going away.
func (d *domain) keepDeparted(l *link) {
	for group, m := range l.members {
		for _, li := range m.listeners {
			if d.departedCount == maxDeparted {
				return
			}
			if d.departed == nil {
				d.departed = map[wire.MAC]*traveller{}
			}
			t := d.departed[li.mac]
			if t == nil {
				t = &traveller{from: l.port.ID}
				d.departed[li.mac] = t
			}
			t.wishes = append(t.wishes, wish{group, li})
			d.departedCount++
			d.departedUntil = d.engine.now.add(departedTime)
		}
	}
}

func (d *domain) forgetDeparted() {
	if d.departedUntil.due(d.engine.now) {
		d.departed, d.departedCount, d.departedUntil = nil, 0, stopped
	}
}
