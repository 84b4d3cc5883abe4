package test

import (
	"errors"
	"net"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// migrant returns a host that has joined n.flow elsewhere, and the step by
// which it turns up behind a port, with no change of any link. The
// resident shows what that port gets meanwhile.
func (n *network) migrant(port string, version wire.Version) (vm, resident *lab.Host, arrive func()) {
	hub := n.Hub(port)
	vm, resident = n.watch(hub.Host("vm")), n.watch(hub.Host("resident"))
	hub.RemovePort(vm.Name)
	vm.ForceVersion(n.family, version)
	n.joinedEarlier(vm, n.flow.Group)
	n.tool("bridge", "fdb", "flush", "dev", n.Name, "brport", port, "dynamic")
	return vm, resident, func() {
		hub.AddPort(vm.Name)
		vm.Inject(announcement(vm.MAC))
	}
}

func TestAMigratedVMIsServedWithinASecond(t *testing.T) {
	t.Parallel()
	for name, version := range map[string]wire.Version{"older": wire.IGMPv2, "newer": wire.IGMPv3} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(n *network) {
				vm, resident, arrive := n.migrant("lan1", version)
				router := n.querier("wan")
				n.start()
				n.awaitPruning(router)
				n.expect(n.flow, router)
				undisturbed(func() {
					arrive()
					n.within(time.Second, n.flow, vm, resident, router)
				})
				n.awaitFrame(router, "the VM's report", reportOf(n.flow.Group))
			})
		})
	}
}

func TestACrowdOfNewStationsDrawsFewQueriesAndHidesNoListener(t *testing.T) {
	scenario(t, func(n *network) {
		const crowd = 1000
		vm, resident, arrive := n.migrant("lan1", wire.IGMPv3)
		n.start()
		n.awaitPruning()
		arrive()
		n.await(n.flow, vm, resident)

		resident.Tap().Reset()
		for i := range crowd {
			vm.Inject(announcement(wire.MAC{2, 1, 0, 0, byte(i >> 8), byte(i)}))
		}
		// Another guest comes when the port's allowance is spent. It answers only what it can hear.
		late, flow := wire.MAC{2, 2, 0, 0, 0, 1}, n.flowTo(2)
		report := recordReport(wire.ModeIsExclude, flow.Group)
		report.SourceMAC, report.Source = late, unowned[n.family]
		answer := vm.ControlFrame(report)
		vm.Tap().Watch(func(f lab.Frame) {
			if n.is(wire.Query)(f) && (f.DestinationMAC == late || f.DestinationMAC[0]&1 == 1) {
				_ = vm.TryInject(answer) // a failure shows as a missing stream
			}
		})
		vm.Inject(announcement(late))
		n.within(3*time.Second, flow, vm, resident)
		n.keep(2*time.Second, flow, vm, resident)
		// A port asks 32 stations at once and then 20 a second, each with up to four frames.
		queries := resident.Tap().Frames(n.is(wire.Query))
		if span := queries[len(queries)-1].Time.Sub(queries[0].Time); len(queries) > 4*int(40+20*span.Seconds()) {
			n.t.Errorf("%d new stations drew %d queries in %v", crowd, len(queries), span)
		}
	})
}

func TestTwoHostsWithOneMACKeepTheirStreamsAndTheMasterItsUnicast(t *testing.T) {
	s := newSite(t)
	master, backup := s.host("lan1"), s.host("lan2")
	virtual := wire.MAC{0, 0, 0x5e, 0, 1, 0x33}
	d := s.start(briskQueries)
	s.await(s.source, unjoined)
	for _, h := range s.hosts {
		h.MAC = virtual
		s.Lab.Check(h.Netlink.LinkSetHardwareAddr(h.Link(h.Interface), net.HardwareAddr(virtual[:])), "set the MAC address of %s", h)
		s.join(h, 1)
	}
	s.chatter(master, 1)
	s.await(s.source, 1, master, backup)

	streams, unicast := s.streams(s.source, 1), parcel{lab.Flow{Group: labtest.Source(wire.IPv4, 1)}, virtual}
	labtest.Consistently(t, briskLifetime+briskQueryInterval, func() error {
		return errors.Join(s.carries(s.source, unicast, master), s.reaches(s.source, 1, master, backup))
	})
	s.expectAll(master, streams)
	s.expectAll(backup, streams)
	// Were the groups passed to and fro, each move would draw a query.
	if queries := d.counter("tx_query", "--port", backup.Name); queries > 100 {
		t.Errorf("%s got %d queries", backup, queries)
	}
}
