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

// departures are the listeners of ports that have gone.
type departures struct {
	departed      map[wire.MAC]*departedHost
	departedCount int
	// departedUntil is when they are next reviewed.
	departedUntil instant
}

// departedHost is a host without a port.
type departedHost struct {
	from      PortID
	since     instant
	listeners []groupListener
}

// keepDeparted remembers the listeners of a port that is going away.
func (d *domain) keepDeparted(pc *portContext) {
	now := d.engine.now
	for m := range pc.memberships {
		for i := range m.listeners {
			li := &m.listeners[i]
			if d.departedCount == maxDeparted || li.has(assumed) {
				continue
			}
			if d.departed == nil {
				d.departed = map[wire.MAC]*departedHost{}
			}
			h := d.departed[li.mac]
			if h == nil {
				h = new(departedHost)
				d.departed[li.mac] = h
			}
			h.from, h.since, h.listeners = pc.port.ID, now, append(h.listeners, m.copyListener(li))
			d.departedCount++
			d.departedUntil = earliest(d.departedUntil, now.add(departedTime))
		}
	}
}

// restoreDeparted gives a host its groups again. One that never answered
// could show no sign of life meanwhile, so that time is not held against it.
func (pc *portContext) restoreDeparted(mac wire.MAC, h *departedHost) {
	d := pc.domain
	if h.from != pc.port.ID {
		pc.tell(Event{Kind: Roamed, From: h.from, MAC: mac})
	}
	// On a sticky port, going down ended the memberships, and nothing would end them again.
	ended := h.from == pc.port.ID && pc.policy.Sticky
	d.takeDeparted(mac, h, func(gl groupListener) bool {
		if !ended && !h.overdue(&gl, d.engine.now) {
			pc.addWithoutReport(h.resumed(gl, d.engine.now))
		}
		return true
	})
}

// restoreDeaf is for a port that is back: the query will find only those that answer.
func (pc *portContext) restoreDeaf() {
	d := pc.domain
	for mac, h := range d.departed {
		if h.from != pc.port.ID || pc.policy.Sticky {
			continue
		}
		d.takeDeparted(mac, h, func(gl groupListener) bool {
			due := !gl.has(answered) && !d.settings.Floods(gl.group) && !h.overdue(&gl, d.engine.now)
			if due {
				pc.addWithoutReport(h.resumed(gl, d.engine.now))
			}
			return due
		})
	}
}

func (h *departedHost) resumed(gl groupListener, now instant) groupListener {
	if !gl.has(answered) {
		gl.expires += now - h.since
	}
	return gl
}

func (h *departedHost) overdue(gl *groupListener, now instant) bool {
	if gl.has(keptAlive) {
		return h.since.add(keptDepartedTime).due(now)
	}
	return h.since.add(departedTime).due(now)
}

func (d *domain) takeDeparted(mac wire.MAC, h *departedHost, take func(groupListener) bool) {
	before := len(h.listeners)
	h.listeners = slices.DeleteFunc(h.listeners, take)
	if d.departedCount -= before - len(h.listeners); len(h.listeners) == 0 {
		delete(d.departed, mac)
	}
}

func (d *domain) forgetDeparted() {
	now := d.engine.now
	if !d.departedUntil.due(now) {
		return
	}
	for mac, h := range d.departed {
		d.takeDeparted(mac, h, func(gl groupListener) bool { return h.overdue(&gl, now) })
	}
	if d.departedUntil = now.add(departedTime); len(d.departed) == 0 {
		d.departures = departures{}
	}
}
