package main

import (
	"errors"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

func (b *bench) growMemberships() []row {
	rigs := b.rigs(loadPorts, kernel, snoopd)
	d := rigs[snoopd].daemon
	empty := d.memory(anonymous)
	var joins, memory []row
	for _, count := range b.memberships {
		for _, r := range rigs {
			r.fill(count - r.groups)
		}
		at := " at " + thousands(count) + " memberships"
		each := (d.memory(anonymous) - empty) / float64(count)
		medians, _ := compareJoins(rigs, b.slowRounds, (*rig).probedJoins)
		joins = append(joins, row{name: "Probed join" + at, unit: seconds, sides: medians})
		memory = append(memory, row{name: "Resident memory for each," + at, unit: size, sides: alone(each)})
	}
	return append(joins, memory...)
}

func (b *bench) growPorts() []row {
	var joins, memory []row
	for _, count := range b.ports {
		rigs := b.rigs(count, kernel, snoopd)
		d, on := rigs[snoopd].daemon, " on "+thousands(count)+" ports"
		memory = append(memory, row{name: "Peak resident memory, idle" + on, unit: size, sides: alone(d.memory(peakResident))})
		medians, _ := compareJoins(rigs, b.slowRounds, (*rig).probedJoins)
		joins = append(joins, row{name: "Probed join" + on, unit: seconds, sides: medians})
		d.stop()
	}
	return append(joins, memory...)
}

// growVLANs runs the engine alone, so that it needs no kernel with VLAN filtering.
func (b *bench) growVLANs() []row {
	var joins, memory, idle []row
	for _, count := range b.vlans {
		var times, sizes, idleSizes samples
		for range b.slowRounds {
			took, each, empty := b.joinInEngine(count)
			times, sizes, idleSizes = append(times, took), append(sizes, each), append(idleSizes, empty)
		}
		in := ", " + thousands(count) + " VLANs"
		if count == 1 {
			in = ", 1 VLAN"
		}
		joins = append(joins, row{name: "Engine: time for a join" + in, unit: seconds, sides: alone(times...)})
		memory = append(memory, row{name: "Engine: heap for a membership" + in, unit: size, sides: alone(sizes...)})
		idle = append(idle, row{name: "Engine: heap for an idle port in a VLAN" + in, unit: size, sides: alone(idleSizes...)})
	}
	return append(append(joins, memory...), idle...)
}

// joinInEngine spreads a table's worth of joins over the VLANs of a trunk port.
func (b *bench) joinInEngine(vlans int) (secondsEach, bytesEach, idleBytes float64) {
	host, frames := hostAt(1), make([]snoop.Frame, b.table)
	for i := range frames {
		report := b.reportOf(&host, wire.Record{Type: wire.ChangeToExclude, Group: groupAt(wire.IPv4, 1+i)})
		frames[i] = snoop.Frame{Port: 2, VLAN: uint16(1 + i%vlans), Data: report}
	}
	none := heapInUse()
	engine, now := newEngine(vlans)
	empty, start, entries := heapInUse(), time.Now(), 0
	for _, frame := range frames {
		engine.Receive(now, frame)
		entries += len(engine.Flush().Entries)
	}
	took := time.Since(start).Seconds()
	if entries != len(frames) {
		b.Check(errors.New("some joins made no entry"), "in the engine")
	}
	filled := heapInUse()
	runtime.KeepAlive(engine)
	runtime.KeepAlive(frames)
	return took / float64(entries), (filled - empty) / float64(entries), (empty - none) / float64(usualPorts*vlans)
}

// newEngine returns an engine that has settled, with all ports in all VLANs and a router on the first.
func newEngine(vlans int) (*snoop.Engine, time.Time) {
	config, now := snoop.DefaultConfig(), time.Now()
	config.MaxGroups = maxGroups
	engine := snoop.New(now, config, rand.New(rand.NewPCG(1, 2)))
	for id := range snoop.PortID(usualPorts) {
		port := snoop.Port{ID: 1 + id, VLANs: make([]snoop.PortVLAN, vlans)}
		for i := range port.VLANs {
			port.VLANs[i].ID = uint16(1 + i)
			if id == 0 {
				port.VLANs[i].Policy.Router = snoop.RouterAlways
			}
		}
		engine.SetPort(now, port)
	}
	for range 10 {
		now = now.Add(time.Second)
		engine.Advance(now)
		engine.Flush()
	}
	return engine, now
}

func heapInUse() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
