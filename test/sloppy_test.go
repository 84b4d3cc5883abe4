package test

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// recordReport returns an IGMPv3 or MLDv2 report of one record.
func recordReport(kind wire.RecordType, group netip.Addr, sources ...netip.Addr) wire.Message {
	return wire.Message{Type: wire.Report, Version: wire.IGMPv3, Records: []wire.Record{{Type: kind, Group: group, Sources: sources}}}
}

func TestIrregularReportsBringTheStreamAndAreCounted(t *testing.T) {
	scenario(t, func(n *network) {
		tv, router := n.host("lan1"), n.querier("wan")
		n.host("lan2")
		d := n.start()
		n.awaitPruning(router)

		group := uint16(0)
		for counter, spoil := range map[string]func(*wire.Message){
			"tolerated_wrong_destination": func(m *wire.Message) {
				m.Destination = netip.MustParseAddr([...]string{"224.0.0.2", "ff02::2"}[n.family])
			},
			"tolerated_no_router_alert": func(m *wire.Message) { m.NoRouterAlert = true },
			"tolerated_no_source": func(m *wire.Message) {
				m.Source = [...]netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}[n.family]
			},
		} {
			before := d.counter(counter, "--port", tv.Name)
			for _, version := range []wire.Version{wire.IGMPv2, wire.IGMPv3} {
				group++
				flow := n.flowTo(group)
				report := olderReport(flow.Group)
				if version == wire.IGMPv3 {
					report = recordReport(wire.ChangeToExclude, flow.Group)
				}
				spoil(&report)
				tv.Send(report)
				n.await(flow, tv, router)
				n.awaitFrame(router, "the report", reportOf(flow.Group))
			}
			if counted := d.counter(counter, "--port", tv.Name) - before; counted != 2 {
				n.t.Errorf("%s rose by %d, want 2", counter, counted)
			}
		}
	})
}

// answerOnly scripts a listener that hears just some queries.
func (n *network) answerOnly(h *lab.Host, hears func(query lab.Frame) bool) {
	report := h.ControlFrame(recordReport(wire.ModeIsExclude, n.flow.Group))
	h.Tap().Watch(func(f lab.Frame) {
		if n.is(wire.Query)(f) && (!f.Group.IsValid() || f.Group == n.flow.Group) && hears(f) {
			_ = h.TryInject(report) // a failure shows as a lost stream
		}
	})
}

func TestAListenerThatMissesTheQuerierKeepsItsStream(t *testing.T) {
	scenario(t, func(n *network) {
		phone, fussy, gone, router := n.host("lan1"), n.host("lan2"), n.host("lan3"), n.host("wan")
		query := wire.Message{Family: n.family, QueryInterval: labtest.Scale(time.Second), MaxResponse: labtest.Scale(time.Second)}
		if n.family == wire.IPv4 {
			query.Source = netip.IPv4Unspecified()
		}
		router.Querier(query)
		n.answerOnly(phone, func(f lab.Frame) bool { return f.DestinationMAC == phone.MAC })
		n.answerOnly(fussy, func(f lab.Frame) bool { return !f.Source.IsUnspecified() })
		n.start()
		n.awaitPruning(router)

		join := recordReport(wire.ChangeToExclude, n.flow.Group)
		phone.Send(join)
		fussy.Send(join)
		n.await(n.flow, phone, fussy, router)
		viewers := n.play(n.flow, phone, fussy)
		// A dead host shows when a membership interval has passed.
		gone.Send(lastWords(n.flow.Group))
		n.await(n.flow, phone, fussy, gone, router)
		n.await(n.flow, phone, fussy, router)
		n.keep(time.Second, n.flow, phone, fussy, router)
		viewers.expectNoLoss()
	})
}

func TestAListenerThatIgnoresQueriesFromZeroIsFoundAtTheStart(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	fussy := n.host("lan1")
	n.host("lan2")
	n.answerOnly(fussy, func(f lab.Frame) bool { return !f.Source.IsUnspecified() })
	n.addQdiscs()
	viewers := n.play(n.flow, fussy)
	n.start()
	n.await(n.flow, fussy)
	viewers.expectNoLoss()
}

func TestAHostThatJoinedBehindABlockedPortGetsItsStream(t *testing.T) {
	scenario(t, func(n *network) {
		n.Set(lab.ForwardDelay, 0) // even without STP, its timer would move a listening port on
		tv, router := n.host("lan1"), n.querier("wan")
		n.host("lan2")
		n.SetPort(tv.Name, lab.State, lab.Listening)
		d := n.start()
		n.joinedEarlier(tv, n.flow.Group)
		n.awaitPruning(router)
		n.expect(n.flow, router)
		if rows := show[view.Membership](d, "mdb", "--port", tv.Name); len(rows) > 0 {
			n.t.Fatalf("learned on a blocked port: %+v", rows)
		}

		undisturbed(func() {
			n.SetPort(tv.Name, lab.State, lab.Forwarding)
			n.within(time.Second, n.flow, tv, router)
		})
		viewers := n.play(n.flow, tv)
		n.awaitFrame(router, "the host's report", reportOf(n.flow.Group))
		n.awaitPruning(router)
		n.expect(n.flow, tv, router)
		viewers.expectNoLoss()
	})
}

// awaitTracking waits until snoopd knows every listener on a port.
func (n *network) awaitTracking(d *daemon, port string) {
	n.t.Helper()
	n.eventually(func() error {
		row := show[view.Port](d, "ports", "--port", port)[0]
		if state := [...]*view.PortFamily{row.IPv4, row.IPv6}[n.family]; state == nil || !state.Tracked {
			return errors.New("tracking is not complete on " + port)
		}
		return nil
	})
}
