package test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

// changeMDB runs `bridge mdb add` or `del` for a group of both families, on lan1.
func (s site) changeMDB(verb string, group uint16, options ...string) {
	s.t.Helper()
	for _, family := range siteFamilies {
		s.tool("bridge", slices.Concat([]string{"mdb", verb, "dev", s.Name, "port", "lan1", "grp", labtest.Group(family, group).String()}, options)...)
	}
}

// withAndWithoutVLANs runs a test on a plain bridge, and on one that filters VLANs.
func withAndWithoutVLANs(t *testing.T, test func(site)) {
	t.Parallel()
	t.Run("plain", func(t *testing.T) { test(newSite(t)) })
	t.Run("VLANs", func(t *testing.T) { test(newVLANSite(t, lab.Dot1Q).site) })
}

func TestDriftIsRepairedAndLogged(t *testing.T) {
	withAndWithoutVLANs(t, func(s site) {
		tv, router := s.host("lan1"), s.query(s.host("wan"))
		s.host("lan2")
		d := s.start(briskAnswers)
		s.await(s.source, unjoined, router)
		// No stack repeats these reports, so snoopd alone can bring the entries back.
		s.report(tv, 1)
		s.await(s.source, 1, tv, router)

		s.changeMDB("del", 1)
		s.within(2*time.Second, s.source, 1, tv, router)

		group := uint16(1)
		repaired := func(logged string) {
			s.t.Helper()
			group++
			s.report(tv, group)
			labtest.Eventually(s.t, 5*time.Second, func() error {
				return errors.Join(s.reaches(s.source, unjoined, router), s.reaches(s.source, 1, tv, router), s.reaches(s.source, group, tv, router))
			})
			d.awaitLog(logged)
		}
		s.Set(lab.Snooping, 0)
		repaired("snooping was turned off")
		s.Set(lab.HashMax, 2)
		repaired("the table was shrunk to 2 groups")
		// What netifd writes on a reload, with igmp_snooping set.
		s.tool("ip", "link", "set", s.Name, "type", "bridge", "mcast_snooping", "1", "mcast_querier", "1", "mcast_hash_max", "512")
		repaired("the kernel's querier was turned on")

		if s.kernelMDB()[0].VLAN != 0 {
			s.tool("bridge", "vlan", "global", "set", "dev", s.Name, "vid", "1", "mcast_snooping", "0")
			repaired(`vlan=1 change="snooping was turned off`)
			s.tool("ip", "link", "set", s.Name, "type", "bridge", "mcast_vlan_snooping", "0")
			repaired("per-VLAN snooping was changed")
		}
	})
}

func TestTheOperatorsEntriesAndRouterPortsStay(t *testing.T) {
	withAndWithoutVLANs(t, func(s site) {
		tv, always, never := s.host("lan1"), s.host("lan2"), s.host("lan3")
		s.Set(lab.Snooping, 1)
		s.SetPort("lan2", lab.PortRouter, 2)
		s.SetPort("lan3", lab.PortRouter, 0)
		s.changeMDB("add", 1, "permanent")
		before := s.kernelState().Routers
		d := s.start(briskAnswers)
		s.query(never)
		s.await(s.source, unjoined, always)
		s.changeMDB("add", 2, "permanent")

		// A listener comes and goes where the operator's entries are, and where there is none.
		for group := uint16(1); group <= 3; group++ {
			listeners := s.join(tv, group)
			s.hears(always, reportsFor(group))
			listeners[wire.IPv4].Leave()
			listeners[wire.IPv6].Leave()
		}
		s.await(s.source, 3, always)
		s.expect(s.source, 1, tv, always)
		s.expect(s.source, 2, tv, always)

		d.kill()
		d.start()
		s.hears(tv, generalQueries.since(d.started))
		s.await(s.source, unjoined, always)
		s.expect(s.source, 1, tv, always)

		// A change while snoopd runs counts too.
		s.SetPort("lan1", lab.PortRouter, 2)
		before["lan1"] = 2
		s.await(s.source, unjoined, tv, always)
		d.stop()
		for port, mode := range s.kernelState().Routers {
			if mode != before[port] {
				s.t.Errorf("mcast_router of %s is %d, not %d", port, mode, before[port])
			}
		}
		for _, family := range siteFamilies {
			if !s.inKernel("lan1", labtest.Group(family, 1)) || !s.inKernel("lan1", labtest.Group(family, 2)) {
				s.t.Errorf("an entry of the operator's is gone: %+v", s.kernelMDB())
			}
		}
	})
}

func TestALinkEventOverrunLeadsToAResynchronisation(t *testing.T) {
	s := newSite(t)
	tv, late := s.host("lan1"), s.host("lan2")
	s.RemovePort("lan2")
	s.joinQuietly(tv, 1)
	s.joinQuietly(late, 1)
	d := s.start(briskAnswers)
	s.await(s.source, unjoined)

	// Long alternative names make each notification of a spare device large.
	commands := []string{"link add spare type veth"}
	for i := range 200 {
		commands = append(commands, fmt.Sprintf("link property add dev spare altname %s%d", strings.Repeat("n", 120), i))
	}
	commands = append(commands, "link set spare up")
	for i := range 800 {
		commands = append(commands, fmt.Sprint("link set spare mtu ", 1400+i%2))
	}
	d.Signal(syscall.SIGSTOP)
	s.ipIn(s.Namespace, append(commands, "link delete spare")...)
	s.AddPort("lan2")
	resumed := time.Now()
	d.Signal(syscall.SIGCONT)

	d.awaitLog("netlink overrun")
	s.hears(late, solicitations.since(resumed))
	s.await(s.source, unjoined)
	s.await(s.source, 1, tv, late)
}

func TestAnMDBEventOverrunLeadsToAResynchronisation(t *testing.T) {
	s := newSite(t)
	tv := s.host("lan1")
	d := s.start(briskAnswers)
	s.await(s.source, unjoined)
	s.report(tv, 1)
	s.await(s.source, 1, tv)

	var batch mdb.Batch
	passing := mdb.Entry{Bridge: s.Index(s.Name), Port: s.Index("source"), Group: labtest.Group(wire.IPv4, 2), Permanent: true}
	for range 12000 {
		batch.Add(passing)
		batch.Delete(passing)
	}
	d.Signal(syscall.SIGSTOP)
	s.Lab.Check(s.Do(func() error {
		conn, err := mdb.Open()
		if err != nil {
			return err
		}
		_, err = conn.Commit(&batch)
		return errors.Join(err, conn.Close())
	}), "add and delete entries")
	s.changeMDB("del", 1)
	s.expect(s.source, 1)
	d.Signal(syscall.SIGCONT)

	d.awaitLog("netlink overrun")
	labtest.Eventually(t, labtest.Patience, func() error {
		return errors.Join(s.reaches(s.source, unjoined), s.reaches(s.source, 1, tv))
	})
}

func TestProgramsThatSomeoneRemovedComeBack(t *testing.T) {
	scenario(t, func(n *network) {
		tv := n.host("lan1")
		d := n.start(briskAnswers)
		wanted, other := n.fromSource(n.flow, 1), n.fromSource(n.flow, 2)
		tv.JoinInclude(wanted.Group, wanted.Source)
		n.await(other)

		n.removePrograms("lan1")
		d.awaitLog("attached them again")
		n.await(other)
		n.expect(wanted, tv)
	})
}

func TestAPortThatCannotTakeTheProgramsBackGetsEverything(t *testing.T) {
	s := newSite(t)
	if s.hasTCX() {
		t.Skip("needs a kernel without TCX, where an ingress qdisc shuts the programs out")
	}
	shaped := s.host("lan1")
	s.host("lan2")
	d := s.start(briskAnswers)
	s.await(s.source, unjoined)

	d.Signal(syscall.SIGSTOP)
	s.removePrograms("lan1")
	s.tool("tc", "qdisc", "add", "dev", "lan1", "ingress")
	d.Signal(syscall.SIGCONT)
	d.awaitLog("cannot attach to a port, so it gets all multicast")
	s.await(s.source, unjoined, shaped)
}
