package main

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

// slicesPerRound makes the turns short and many, so that both sides meet the same noise.
const slicesPerRound = 60

// A flow sets a rig up for some traffic. It returns the packet that port 0 is
// to send, and how many ports, from port 1 on, must get it.
type flow func(*rig) (packet []byte, receivers int)

// multicast is a group that all other ports join, from any source or from just the one.
func multicast(family wire.Family, sourceSpecific bool) flow {
	return func(r *rig) ([]byte, int) {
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
		return source.data(record.Group), usualPorts - 1
	}
}

func unicast(r *rig) ([]byte, int) {
	to := r.end(1)
	to.send(to.data(groupAt(wire.IPv4, 0))) // for the bridge to learn its address
	to.listen(false)
	packet := r.end(0).host.DataFrame(lab.Flow{Group: to.host.IPv4}, 0, 0)
	copy(packet, to.host.MAC[:])
	return packet, 1
}

// compareRates returns the packets a second that one core sends through each bridge.
func (b *bench) compareRates(rigs []*rig, setUp flow) (rates [2]samples) {
	var packets [2][]byte
	var before, sent [2]int
	var receivers int
	for side, r := range rigs {
		packets[side], receivers = setUp(r)
		before[side] = r.arrivals(receivers)
	}
	alternate(b.rounds*slicesPerRound, func(side int) {
		const betweenClocks = 32
		source, count, start := rigs[side].end(0), 0, time.Now()
		for ; count == 0 || time.Since(start) < b.slice; count += betweenClocks {
			for range betweenClocks {
				source.send(packets[side])
			}
		}
		rates[side] = append(rates[side], float64(count)/time.Since(start).Seconds())
		sent[side] += count
	})
	for side, r := range rigs {
		if got, due := r.arrivals(receivers)-before[side], sent[side]*receivers; got < due {
			r.fail(fmt.Sprintf("only %d of %d packets arrived", got, due))
		}
	}
	return rates
}

// arrivals counts the frames that have come out of some ports, from port 1 on.
func (r *rig) arrivals(ports int) (sum int) {
	for port := 1; port <= ports; port++ {
		sum += int(r.edge.Link(portName(port)).Attrs().Statistics.RxPackets)
	}
	return sum
}

func (b *bench) forward() []row {
	rigs := b.rigs(usualPorts, kernel, snoopd)
	compare := func(name, label string, f flow) row {
		return row{name: name, label: label, unit: perSecond, sides: b.compareRates(rigs, f), isRate: true}
	}
	return []row{
		compare("Unicast across the bridge", "Unicast", unicast),
		compare("Multicast to 9 ports, IPv4", "Multicast to 9 ports", multicast(wire.IPv4, false)),
		compare("Multicast to 9 ports, IPv6", "", multicast(wire.IPv6, false)),
		// Last, since a source filter on a port slows its other groups too.
		compare("Multicast to 9 ports, IPv4, source-specific", "The same, source-specific", multicast(wire.IPv4, true)),
	}
}

// control puts the kernel on both sides. A ratio far from 1 shows a machine too noisy to measure on.
func (b *bench) control() []row {
	rigs := b.rigs(usualPorts, kernel, kernel)
	joins, _ := compareJoins(rigs, b.rounds, (*rig).streamJoins)
	return []row{
		{name: "Control, the kernel on both sides: join", unit: seconds, sides: joins},
		{name: "Control: unicast", unit: perSecond, sides: b.compareRates(rigs, unicast)},
		{name: "Control: multicast", unit: perSecond, sides: b.compareRates(rigs, multicast(wire.IPv4, false))},
	}
}
