package main

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

// slicesPerRound makes the turns short and many, so that both sides meet the same noise.
const slicesPerRound = 15

// A flow sets a rig up for some traffic. It returns a step that sends some and tells how much, and a check that all arrived.
type flow func(*rig) (step func() int, check func(sent int))

// packets has port 0 send a packet over and over, of which the other ports must get so many copies in all.
func (r *rig) packets(packet []byte, copies int) (step func() int, check func(sent int)) {
	const betweenClocks = 32
	source := r.end(0)
	r.await("the right number of copies", func() bool {
		before := r.arrivals()
		source.send(packet)
		return r.arrivals()-before == copies
	})
	before := r.arrivals()
	step = func() int {
		for range betweenClocks {
			source.send(packet)
		}
		return betweenClocks
	}
	return step, func(sent int) {
		if got, due := r.arrivals()-before, sent*copies; got < due {
			r.fail(fmt.Sprintf("only %d of %d packets arrived", got, due))
		}
	}
}

// arrivals counts the frames that have come out of the ports, from port 1 on.
func (r *rig) arrivals() (sum int) {
	for port := 1; port < usualPorts; port++ {
		sum += int(r.edge.Link(portName(port)).Attrs().Statistics.RxPackets)
	}
	return sum
}

// multicast is a group that all other ports join, from any source or from just the one.
func multicast(family wire.Family, sourceSpecific bool) flow {
	return func(r *rig) (func() int, func(int)) {
		source := r.end(0)
		record := wire.Record{Type: wire.ChangeToExclude, Group: r.newGroup(family)}
		if sourceSpecific {
			record.Type, record.Sources = wire.AllowNewSources, []netip.Addr{source.host.Address(family)}
		}
		for port := 1; port < usualPorts; port++ {
			at := r.end(port)
			at.send(r.reportOf(&at.host, record))
			r.await("a join", func() bool { return r.reaches(record.Group, port) })
			at.listen(false)
		}
		return r.packets(source.data(record.Group), usualPorts-1)
	}
}

func unicast(r *rig) (func() int, func(int)) {
	to := r.end(1)
	to.send(to.data(groupAt(wire.IPv4, 0))) // for the bridge to learn its address
	to.listen(false)
	packet := r.end(0).host.DataFrame(lab.Flow{Group: to.host.IPv4}, 0, 0)
	copy(packet, to.host.MAC[:])
	return r.packets(packet, 1)
}

// toUnicast is a group that several stations join on a port with mcast_to_unicast.
func toUnicast(r *rig) (func() int, func(int)) {
	const stations = 4
	r.bridge.SetPort(portName(1), lab.MulticastToUnicast, 1)
	record := wire.Record{Type: wire.ChangeToExclude, Group: r.newGroup(wire.IPv4)}
	for i := range stations {
		r.end(1).send(r.reportOf(new(hostAt(usualPorts+i)), record))
	}
	return r.packets(r.end(0).data(record.Group), stations)
}

// compareRates returns what one core gets through each bridge in a second. Where a bridge happens to lie in
// memory shifts its rate by a per cent or so. So the rigs are several pairs, each of which gives one sample.
func (b *bench) compareRates(name string, u unit, rigs []*rig, setUp flow) []row {
	rates := row{name: name, unit: u, isRate: true}
	work := row{name: "The same: instructions for each", unit: figure}
	counter := openCounter(b.event)
	defer counter.close()
	for pair := range slices.Chunk(rigs, 2) {
		var steps [2]func() int
		var checks [2]func(int)
		var turns [2]samples
		var sent [2]int
		var counted [2]uint64
		for side, r := range pair {
			steps[side], checks[side] = setUp(r)
		}
		alternate(b.rounds*slicesPerRound, func(side int) {
			count, before, start := 0, counter.read(), time.Now()
			for count == 0 || time.Since(start) < b.slice {
				count += steps[side]()
			}
			turns[side] = append(turns[side], float64(count)/time.Since(start).Seconds())
			sent[side], counted[side] = sent[side]+count, counted[side]+counter.read()-before
		})
		for side := range pair {
			checks[side](sent[side])
			rates.sides[side] = append(rates.sides[side], turns[side].median())
			work.sides[side] = append(work.sides[side], float64(counted[side])/float64(sent[side]))
		}
		rates.ratios = append(rates.ratios, turns[snoopd].over(turns[kernel]).median())
	}
	if counter.read() == 0 {
		return []row{rates}
	}
	return []row{rates, work}
}

func (b *bench) forward() (rows []row) {
	rigs := b.rigs(usualPorts, slices.Repeat([]int{kernel, snoopd}, b.pairs)...)
	compare := func(name, label string, u unit, f flow) {
		compared := b.compareRates(name, u, rigs, f)
		compared[0].label = label
		rows = append(rows, compared...)
	}
	compare("Unicast across the bridge", "Unicast", perSecond, unicast)
	compare("Multicast to 9 ports, IPv4", "Multicast to 9 ports", perSecond, multicast(wire.IPv4, false))
	compare("Multicast to 9 ports, IPv6", "", perSecond, multicast(wire.IPv6, false))
	// These come later, since they give ports the egress program.
	compare("Multicast to 9 ports, IPv4, source-specific", "The same, source-specific", perSecond, multicast(wire.IPv4, true))
	compare("Multicast as 4 unicast copies", "", perSecond, toUnicast)
	compare("Unicast to a port with the egress program", "", perSecond, unicast)
	compare("A TCP stream across the bridge", "", bytesPerSecond, tcpStream)
	return rows
}

// control puts the kernel on both sides. A ratio far from 1 shows a machine too noisy to measure on.
func (b *bench) control() []row {
	rigs := b.rigs(usualPorts, slices.Repeat([]int{kernel, kernel}, b.pairs)...)
	joins, _ := compareJoins(rigs, b.rounds, (*rig).streamJoins)
	return slices.Concat(
		[]row{{name: "Control, the kernel on both sides: join", unit: seconds, sides: joins}},
		b.compareRates("Control: unicast", perSecond, rigs, unicast),
		b.compareRates("Control: multicast", perSecond, rigs, multicast(wire.IPv4, false)),
	)
}
