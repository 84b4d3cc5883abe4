package test

import (
	"fmt"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file is a trial of several machines that VXLAN joins.

type trialMachine struct {
	name string
	// snoops tells that it runs snoopd in that world. The others leave snooping off.
	snoops bool
	// meshed is false until it and the others have each other on their lists.
	meshed bool
	guests *trialPort
	daemon *daemon
	worlds [2]*vtep
	// killedAt begins an outage that is not among the outages yet.
	killedAt time.Time
	outages  [][2]time.Time
}

func (m *trialMachine) killed() bool { return m.daemon != nil && m.daemon.Exited() }

func (tr *trial) describe(m *trialMachine) string {
	var ports []string
	for _, p := range tr.ports {
		if p.home == m {
			ports = append(ports, p.name)
		}
	}
	return fmt.Sprintf("machine %s at %v has %v; snoopd: %v, meshed: %v", m.name, m.worlds[withSnoopd].address, ports, m.snoops, m.meshed)
}

func (tr *trial) planOverlay() {
	d := tr.dice
	for i := range 4 + d.IntN(2) {
		// The first is there for certain, with the station that always talks.
		tr.machines = append(tr.machines, &trialMachine{name: string(rune('a' + i)), snoops: i == 0 || !d.oneIn(3), meshed: i < 3 || d.oneIn(3)})
	}
	tr.addStation(tr.addPort(directCable)).port.home = tr.machines[0]
	if d.oneIn(2) {
		tr.planRouter()
		tr.router.station.port.home = oneOf(d, tr.machines[:3]...)
	}
	for _, m := range tr.machines {
		tr.addVariedStation(tr.addPort(directCable)).port.home = m
		m.guests = tr.addPort(viaHub)
		m.guests.home = m
		for range d.IntN(3) {
			tr.addVariedStation(m.guests)
		}
		if d.oneIn(4) {
			tr.addStation(&trialPort{name: "br0 of " + m.name, cabling: theBoxItself, home: m})
		}
	}
}

func (tr *trial) buildOverlay() {
	carrier := oneOf(tr.dice, wire.IPv4, wire.IPv4, wire.IPv6)
	for w := range tr.worlds {
		f := fabricIn(tr.t, labtest.New(tr.t))
		f.carrier = carrier
		for _, m := range tr.machines {
			m.worlds[w] = f.machine(usualVNI, usualUDP)
			m.worlds[w].addQdiscs()
		}
		tr.worlds[w] = trialWorld{Bridge: f.machines[0].Bridge, wiring: f.wiring}
		tr.populate(w)
	}
	for i, m := range tr.machines {
		if m.meshed {
			m.connect(tr.machines[:i])
		}
	}
}

// connect meshes a machine with those of the others that are meshed.
func (m *trialMachine) connect(others []*trialMachine) {
	for _, other := range others {
		for w, end := range m.worlds {
			if other.meshed && other != m {
				end.floodTo("append", other.worlds[w])
				other.worlds[w].floodTo("append", end)
			}
		}
	}
	m.meshed = true
}

func (tr *trial) playOverlay() {
	d := tr.dice
	tr.announceAll()
	for range 6 {
		tr.join()
	}
	for _, i := range d.Perm(len(tr.machines)) {
		if m := tr.machines[i]; m.snoops {
			tr.note("snoopd starts on %s", m.name)
			tr.startSnoopd(m.worlds[withSnoopd].Bridge)
			m.daemon = tr.daemon
		}
	}
	tr.watch(2)
	for range 6 {
		tr.join()
	}
	// Or else the events would be over before anything is pruned.
	tr.watch(12)
	events := []func(){tr.join, tr.join, tr.join, tr.leave, tr.leave, tr.migrate, tr.migrate, tr.migrate, tr.addRemoteEnd, tr.killOrRevive, tr.killOrRevive}
	for range eventsInATrial {
		oneOf(d, events...)()
		tr.watch(2)
	}
	tr.note("time passes")
	tr.watch(finalSurveys)
}

// migrate spares the machines whose snoopd is dead: the kernel's own snooping follows no listener.
func (tr *trial) migrate() {
	s := oneThat(tr.dice, tr.stations, func(s *trialStation) bool { return s.port.cabling == viaHub && s.port.home.meshed })
	if s == nil {
		return
	}
	if to := oneThat(tr.dice, tr.machines, func(m *trialMachine) bool { return m.meshed && !m.killed() && m != s.port.home }); to != nil {
		tr.move(s, to.guests)
	}
}

func (tr *trial) addRemoteEnd() {
	m := oneThat(tr.dice, tr.machines, func(m *trialMachine) bool { return !m.meshed })
	if m == nil {
		return
	}
	tr.note("%s is added to the overlay", m.name)
	m.connect(tr.machines)
	tr.reopenPorts()
	tr.noteMissedJoins()
	tr.announceAll()
	tr.catchUp(tr.sweep(slices.Concat(joinableGroups, unjoinedGroups)...), discrepancy.lacking)
}

func (tr *trial) killOrRevive() {
	if m := oneThat(tr.dice, tr.machines, (*trialMachine).killed); m != nil {
		tr.note("snoopd starts again on %s", m.name)
		tr.revive(m)
		return
	}
	m := oneThat(tr.dice, tr.machines, func(m *trialMachine) bool { return m.snoops })
	tr.note("snoopd is killed on %s", m.name)
	m.daemon.kill()
	m.killedAt = time.Now()
}

func (tr *trial) revive(m *trialMachine) {
	box := m.worlds[withSnoopd]
	before := box.kernelState()
	m.daemon.start()
	tr.reopenPorts()
	tr.noteMissedJoins()
	tr.watch(1)
	box.eventually(func() error { return box.programsReplaced(before) })
	m.outages, m.killedAt = append(m.outages, [...]time.Time{m.killedAt, time.Now()}), time.Time{}
}

// wasOut reports whether its snoopd was dead at a time, or had yet to replace the programs of the last.
func (m *trialMachine) wasOut(at time.Time) bool {
	return !m.killedAt.IsZero() && at.After(m.killedAt) ||
		slices.ContainsFunc(m.outages, func(o [2]time.Time) bool { return at.After(o[0]) && at.Before(o[1]) })
}

// noteMissedJoins is for when some snoopd begins to hear a remote end.
func (tr *trial) noteMissedJoins() {
	for _, s := range tr.stations {
		for _, m := range s.memberships {
			m.missedAfar = true
		}
	}
}
