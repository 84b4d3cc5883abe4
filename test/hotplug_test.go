package test

import (
	"errors"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestOneDaemonServesBridgesThatComeAndGo(t *testing.T) {
	s := newSite(t)
	tv := s.host("lan1")
	s.host("lan2")
	d := newDaemon(t, s.Namespace, s.config(briskAnswers)+"[[bridge]]\nname = \"late\"\n"+briskAnswers)
	d.start()
	s.join(tv, 1)
	s.await(s.source, 1, tv)
	streams := s.streams(s.source, 1)

	source, other, idle := s.Host("feed"), s.host("guest1"), s.host("guest2")
	s.joinQuietly(other, 2)
	for range 2 {
		late := s.Namespace.Bridge("late")
		s.greeted(other, func() {
			for _, port := range []string{"feed", "guest1", "guest2"} {
				late.AddPort(port)
			}
		})
		s.awaitServed(source, 2, other)
		s.expect(source, 1)
		s.await(s.source, 2)

		// Under another name it is no longer snoopd's.
		s.rename("late", "spare")
		s.await(source, unjoined, other, idle)
		s.rename("spare", "late")
		s.await(source, 2, other)
		s.Delete("late")
	}
	d.awaitLog("the bridge is gone")
	s.awaitNoPrograms("guest1")
	s.expectAll(tv, streams)
	d.stop()
}

func TestABridgeThatCouldNotBeServedIsTriedAgain(t *testing.T) {
	s := newSite(t)
	s.host("lan1")
	first := s.start(briskAnswers)
	second := newDaemon(t, s.Namespace, "[[bridge]]\nname = \"absent\"\n")
	second.start()
	second.configure(s.config(briskAnswers))
	second.try("reload").expectOneLine(t, "already")

	first.stop()
	second.awaitLog("msg=snooping bridge=br0")
	s.await(s.source, unjoined)
}

// rename takes an interface down meanwhile, as Linux 6.1 demands.
func (s site) rename(from, to string) {
	s.SetUp(from, false)
	s.Lab.Check(s.Netlink.LinkSetName(s.Link(from), to), "rename %s", from)
	s.SetUp(to, true)
}

func (s site) awaitNoPrograms(name string) {
	s.t.Helper()
	s.eventually(func() error {
		if s.programsOn(s.Link(name)) != nil {
			return errors.New("programs are still attached to " + name)
		}
		return nil
	})
}

func TestPortsComeGoFlapAndAreRenamed(t *testing.T) {
	s := newSite(t)
	steady, tv := s.host("lan1"), s.host("lan2")
	s.RemovePort("lan2")
	s.joinQuietly(steady, 1)
	s.joinQuietly(tv, 1)
	d := s.start(briskAnswers, `[[bridge.port]]`, `name = "uplink"`, `router = "always"`)
	s.await(s.source, unjoined)
	streams := s.streams(s.source, 1)

	served := func() {
		t.Helper()
		s.await(s.source, unjoined)
		s.expect(s.source, 1, steady, tv)
	}
	s.greeted(tv, func() { s.AddPort("lan2") })
	served()

	// The kernel drops the port's entries each time, however short the absence.
	for range 4 {
		s.RemovePort("lan2")
		s.AddPort("lan2")
	}
	s.greeted(tv, func() {
		s.RemovePort("lan2")
		s.AddPort("lan2")
	})
	served()
	s.greeted(tv, func() {
		s.SetUp("lan2", false)
		s.SetUp("lan2", true)
		s.awaitState("lan2", lab.Forwarding)
	})
	served()

	s.rename("lan2", "uplink")
	s.eventually(func() error {
		if len(show[view.Router](d, "routers", "--port", "uplink")) == 0 {
			return errors.New("the new name has not made it a router port")
		}
		return nil
	})
	s.await(s.source, unjoined, tv)
	s.greeted(tv, func() {
		s.rename("uplink", "lan2")
		s.awaitState("lan2", lab.Forwarding)
	})
	served()

	s.RemovePort("lan2")
	s.awaitNoPrograms("lan2")
	s.Host("lan3")
	s.Delete("lan3")
	s.expectAll(steady, streams)
	d.stop()
}

func (s site) awaitState(port string, state uint64) {
	s.t.Helper()
	s.eventually(func() error {
		if got := s.GetPort(port, lab.State); got != state {
			return fmt.Errorf("%s is in state %d, not %d", port, got, state)
		}
		return nil
	})
}

func TestABridgeThatWasDownIsServedAgain(t *testing.T) {
	s := newSite(t)
	tv, former := s.host("lan1"), s.host("lan2")
	s.joinQuietly(tv, 1)
	s.start(briskAnswers)
	s.await(s.source, unjoined)
	s.report(former, 1)
	s.await(s.source, 1, tv, former)

	s.SetUp(s.Name, false)
	s.greeted(tv, func() { s.SetUp(s.Name, true) })
	s.awaitServed(s.source, 1, tv)
}

func TestABridgeWithoutACarrierIsServedOnceItHasOne(t *testing.T) {
	s := newSite(t)
	tv := s.host("lan1")
	s.host("lan2")
	s.joinQuietly(tv, 1)
	setPorts := func(up bool) {
		for _, port := range []string{"source", "lan1", "lan2"} {
			s.SetUp(port, up)
		}
	}
	setPorts(false)
	s.eventually(func() error {
		if s.Link(s.Name).Attrs().Flags&net.FlagRunning != 0 {
			return errors.New("the bridge still has a carrier")
		}
		return nil
	})
	s.start(briskAnswers).awaitLog("snoopd is the querier")

	setPorts(true)
	s.hears(tv, generalQueries)
	s.awaitState("source", lab.Forwarding)
	s.await(s.source, 1, tv)
}

func TestANewPortIsQueriedOnBehalfOfAnotherQuerier(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"auto", "always", "off"} {
		t.Run(mode, func(t *testing.T) {
			s := newSite(t)
			tv, router := s.host("lan1"), s.host("wan")
			s.RemovePort("lan1")
			s.joinQuietly(tv, 1)
			s.start(briskAnswers, fmt.Sprintf("querier = %q", mode), `querier_ipv4 = "10.0.9.9"`, `querier_ipv6 = "fe80::9:0:0:9"`)
			s.query(router)
			s.await(s.source, unjoined, router)

			added := time.Now()
			s.greeted(tv, func() { s.AddPort("lan1") })
			for family, query := range s.hears(tv, generalQueries.since(added)) {
				if want := router.ControlAddress(wire.Family(family)); query.Source != want {
					t.Errorf("the query came from %v, not from the querier's %v", query.Source, want)
				}
			}
			s.await(s.source, unjoined, router)
			s.expect(s.source, 1, tv, router)
		})
	}
}
