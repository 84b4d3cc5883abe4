package test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

var gooseMAC = wire.MAC{0x01, 0x0c, 0xcd, 0x01, 0x00, 0x01}

func tomlGOOSE(ports ...string) string {
	return fmt.Sprintf("[[bridge.static]]\nmac = %q\nports = ['%s']", gooseMAC, strings.Join(ports, "', '"))
}

// substation judges a network's watched hosts by GOOSE frames.
type substation struct {
	*network
	captures []*lab.Capture
}

func newSubstation(n *network) *substation {
	s := &substation{network: n}
	for _, h := range n.hosts {
		s.captures = append(s.captures, h.Capture())
	}
	return s
}

// publishes reports an error unless a frame reaches exactly these hosts, once. A VLAN of 0 is GOOSE's usual priority tag.
func (s *substation) publishes(from *lab.Host, vlan uint16, to ...*lab.Host) (err error) {
	from.Inject(lab.Tag(slices.Concat(gooseMAC[:], from.MAC[:], []byte{0x88, 0xb8}, make([]byte, 50)), lab.Dot1Q, 4<<13|vlan))
	s.Lab.Settle()
	for i, h := range s.hosts {
		got := len(slices.DeleteFunc(s.captures[i].Take(), func(frame []byte) bool { return !bytes.HasPrefix(frame, gooseMAC[:]) }))
		if got > 1 || (got == 1) != slices.Contains(to, h) {
			err = errors.Join(err, fmt.Errorf("%s got %d copies of a frame that is for %v", h, got, to))
		}
	}
	return err
}

func (s *substation) awaitGOOSE(to ...*lab.Host) {
	s.t.Helper()
	s.eventually(func() error { return s.publishes(s.source, 0, to...) })
}

// awaitExplained is awaitGOOSE, and explain has to agree.
func (s *substation) awaitExplained(d *daemon, to ...*lab.Host) {
	s.t.Helper()
	s.awaitGOOSE(to...)
	s.eventually(func() (err error) {
		answers := decode[[]view.Answer](d, "explain", gooseMAC.String(), "--json")
		for _, h := range s.hosts {
			if !slices.ContainsFunc(answers, func(a view.Answer) bool { return a.Port == h.Name && a.Forward == slices.Contains(to, h) }) {
				err = fmt.Errorf("the frames reach %v, but explain says %+v", to, answers)
			}
		}
		return err
	})
}

func (s *substation) entry(verb string, h *lab.Host) {
	s.tool("bridge", "mdb", verb, "dev", s.Name, "port", h.Name, "grp", gooseMAC.String(), "permanent")
}

func TestFramesToAStaticMACReachOnlyItsPorts(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	relay, breaker, pc, router, box := n.host("lan1"), n.host("lan2"), n.host("lan3"), n.host("wan"), n.watch(n.Self())
	s := newSubstation(n)
	const quiet = `querier = "off"`
	d := n.start(quiet)
	s.awaitExplained(d, relay, breaker, pc, router, box)
	d.reloadWith(n.config(quiet, tomlGOOSE("lan[12]")))
	s.awaitExplained(d, relay, breaker)
	d.expectInShowPorts("lan1", "static "+gooseMAC.String())
	d.try("explain", "01:00:5e:01:02:03").expectOneLine(t, "belongs to IP multicast")

	s.entry("del", relay)
	s.awaitGOOSE(relay, breaker)
	s.entry("add", pc)
	d.reloadWith(n.config(tomlPort("wan", `router = "always"`), tomlGOOSE("lan1", n.Name)))
	n.awaitPruning(router)
	s.awaitExplained(d, relay, pc, box)

	d.kill()
	s.awaitGOOSE(relay, pc, box, router)
	d.configure(n.config(tomlGOOSE("lan2")))
	d.start()
	s.awaitExplained(d, breaker, pc)
	d.stop()
	n.Set(lab.Snooping, 1) // or Linux 6.1 lists nothing
	if entries := n.tool("bridge", "mdb", "show"); strings.Count(entries, gooseMAC.String()) != 1 || !strings.Contains(entries, "lan3 grp "+gooseMAC.String()) {
		t.Errorf("only the operator's entry should be left:\n%s", entries)
	}
}

func TestTheOperatorsEntryForTheBoxOutlastsAStaticMAC(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	relay, box := n.host("lan1"), n.watch(n.Self())
	n.host("lan2")
	n.Set(lab.Snooping, 1)
	n.tool("bridge", "mdb", "add", "dev", n.Name, "port", n.Name, "grp", gooseMAC.String(), "permanent")
	s := newSubstation(n)
	d := n.start(tomlGOOSE("lan1"))
	s.awaitGOOSE(relay, box)
	d.stop()
	if entries := n.tool("bridge", "mdb", "show"); strings.Count(entries, gooseMAC.String()) != 1 || !strings.Contains(entries, n.Name+" grp "+gooseMAC.String()) {
		t.Errorf("only the operator's entry should be left:\n%s", entries)
	}
}

func TestAStaticMACHoldsInTrueMACMode(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	relay := n.host("lan1")
	n.host("lan2")
	n.host("lan3")
	n.SetPort("lan3", lab.MulticastFlood, 0)
	s := newSubstation(n)
	d := n.start(briskAnswers, tomlGOOSE("lan1"))
	n.awaitPruning()
	s.awaitExplained(d, relay)
	d.restart(syscall.SIGUSR2, func() {})
	s.awaitExplained(d, relay)
}

func TestAStaticMACHoldsInItsVLAN(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4, labtest.VLANFiltering)
	n.Set(lab.VLANFiltering, 1)
	relay, access, router := n.host("lan1"), n.host("lan2"), n.host("wan")
	n.Trunk("source", 10, 20)
	n.Trunk("lan1", 10, 20)
	n.Trunk("wan", 10, 20)
	n.Access("lan2", 10)
	s := newSubstation(n)
	d := n.start(tomlPort("wan", `router = "always"`), tomlPort("lan2", `router = "always"`), tomlGOOSE("lan1"), "vlan = 10")
	n.eventually(func() error {
		return errors.Join(s.publishes(n.source, 10, relay), s.publishes(n.source, 20, relay, router))
	})
	d.stop()
	n.must(s.publishes(n.source, 10, relay, access, router))
}
