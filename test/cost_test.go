package test

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// costs reports an error unless a port has so many programs, and so many sockets that all of its frames pass.
func (s site) costs(port string, programs, taps int) error {
	var sockets []byte
	s.must(s.Do(func() (err error) {
		sockets, err = os.ReadFile("/proc/thread-self/net/packet")
		return err
	}))
	found := 0
	for line := range strings.Lines(string(sockets)) {
		if fields := strings.Fields(line); fields[3] == "0003" && (fields[4] == "0" || fields[4] == strconv.Itoa(s.Index(port))) {
			found++
		}
	}
	if !s.hasTCX() {
		programs = 2
	}
	if attached := len(s.programsOn(s.Link(port))); attached != programs || found != taps {
		return fmt.Errorf("%s has %d programs and %d taps, want %d and %d", port, attached, found, programs, taps)
	}
	return nil
}

func (s site) showIPFirewallBridgedPackets() {
	if s.Do(func() error { _, err := os.Stat("/proc/sys/net/bridge"); return err }) != nil {
		s.t.Skip("needs a kernel with br_netfilter loaded")
	}
	s.Sysctl("bridge/bridge-nf-call-iptables", "1")
	s.Sysctl("bridge/bridge-nf-call-ip6tables", "1")
}

func TestOrdinaryTrafficMeetsOneProgramAndNoSocket(t *testing.T) {
	s := newSite(t)
	tv, picky := s.host("lan1"), s.host("lan2")
	s.SetUp("lo", false) // as in a fresh namespace
	s.start(briskAnswers)
	s.join(tv, 1)
	s.awaitServed(s.source, 1, tv)
	s.must(s.costs("source", 1, 0), s.costs("lan1", 1, 0), s.costs("lan2", 1, 0), s.floodsTo(s.source, tv, picky), s.floodsTo(s.Self(), tv, picky))
	s.expectNeighborDiscovery(s.source, s.Self())

	// The filter holds from the first packet, though its program has yet to be attached.
	wanted, other := s.flowTo(2), s.flowTo(2)
	wanted.Source, other.Source = labtest.Source(s.family, 1), labtest.Source(s.family, 2)
	unwanted := s.source.Stream(other, 2000)
	picky.JoinInclude(wanted.Group, wanted.Source)
	s.eventually(func() error {
		if d := picky.Tap().Delivery(s.source.Burst(wanted, 1)); !d.Complete() {
			return fmt.Errorf("the wanted source: %v", d)
		}
		return nil
	})
	if unwanted.Stop(); picky.Tap().Delivery(unwanted).Received > 0 {
		t.Error("the port got the other source")
	}
	s.must(s.costs("lan1", 1, 0), s.costs("lan2", 2, 0))
}

func TestJoinsAreHeardWhileABridgeFirewallComesAndGoes(t *testing.T) {
	s := newSite(t)
	tv := s.host("lan1")
	s.host("lan2")
	s.start()
	s.await(s.source, unjoined)
	audiences := s.playListed()
	for group := uint16(1); group <= 4; group++ {
		command, taps := nftChain("bridge", "forward"), int(group%2)
		if taps == 0 {
			command = "delete table bridge guard"
		}
		s.nft(s.Namespace, command)
		s.report(tv, group) // once, and it answers no query
		s.eventually(func() error { return s.costs("lan1", 2, taps) })
		s.awaitServed(s.source, group, tv)
	}
	for _, a := range audiences {
		a.expectNoLoss()
	}
}

func TestAnIPFirewallStillSeesTheFloodListThatIsBridged(t *testing.T) {
	t.Parallel()
	legacy := func(s site) {
		for _, program := range []string{"iptables-legacy", "ip6tables-legacy"} {
			if r := execute(s.t, s.Namespace, exec.Command(labtest.Program(s.t, program), "-w", "-A", "FORWARD", "-p", "udp", "-j", "DROP")); r.status != 0 {
				s.t.Skipf("needs the old iptables: %s", r.stderr)
			}
		}
	}
	nftables := func(s site) { s.nft(s.Namespace, nftChain("inet", "forward", "meta l4proto udp drop")) }
	for name, shut := range map[string]func(site){"nftables": nftables, "iptables": legacy} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			tv := s.host("lan1")
			s.showIPFirewallBridgedPackets()
			d := s.start(briskAnswers)
			s.await(s.source, unjoined)
			s.must(s.floodsTo(s.source, tv))
			shut(s)
			s.eventually(func() error { return s.floodsTo(s.source) })
			s.must(s.floodsTo(s.Self(), tv))

			d.stop()
			d.start()
			s.must(s.floodsTo(s.source), s.costs("lan1", 2, 0))
		})
	}
}

func TestANewTCFilterSoonSeesTheFloodListForIP(t *testing.T) {
	t.Parallel()
	for _, c := range [][2]string{{"source", "ingress"}, {"lan2", "egress"}} {
		t.Run(c[1], func(t *testing.T) {
			s := newSite(t)
			tv := s.host("lan1")
			s.host("lan2")
			s.start(briskAnswers)
			s.await(s.source, unjoined)
			s.tool("tc", "qdisc", "replace", "dev", c[0], "clsact")
			undisturbed(func() {
				for i, protocol := range []string{"ip", "ipv6"} {
					s.tool("tc", "filter", "add", "dev", c[0], c[1], "prio", strconv.Itoa(8+i), "protocol", protocol, "u32",
						"match", "u8", "0", "0", "action", "mirred", "egress", "redirect", "dev", "lo")
				}
				reached := map[string][]*lab.Host{"egress": {tv}}[c[1]]
				// The regular look at the ports comes later than this.
				labtest.Eventually(t, 3*time.Second, func() error { return s.floodsTo(s.source, reached...) })
			})
		})
	}
}

func TestAShapersFiltersSeeTheFloodListForIP(t *testing.T) {
	t.Parallel()
	for _, device := range []string{"lan2", "br0"} {
		t.Run(device, func(t *testing.T) {
			s := newSite(t)
			tv := s.host("lan1")
			s.host("lan2")
			s.tool("tc", "qdisc", "replace", "dev", device, "root", "handle", "1:", "htb")
			for i, match := range [][2]string{{"ip", "ip"}, {"ipv6", "ip6"}} {
				s.tool("tc", "filter", "add", "dev", device, "parent", "1:", "prio", strconv.Itoa(8+i), "protocol", match[0], "u32",
					"match", match[1], "protocol", "17", "0xff", "action", "mirred", "egress", "redirect", "dev", "lo")
			}
			from, to := s.source, []*lab.Host{tv}
			if device == s.Name {
				from, to = s.Self(), nil
			}
			s.must(s.floodsTo(from, to...))
			s.start(briskAnswers)
			s.await(s.source, unjoined)
			s.must(s.floodsTo(from, to...))
		})
	}
}

func TestAnEntryForAMACAddressDoesNotNarrowTheFloodList(t *testing.T) {
	s := newSite(t)
	s.host("lan1")
	s.host("lan2")
	d := s.start(briskAnswers)
	s.await(s.source, unjoined)
	s.tool("bridge", "mdb", "add", "dev", s.Name, "port", "lan1", "grp", plainParcel(listed[s.family]).to.String(), "permanent")
	s.eventually(func() error { return s.floodsTo(s.source, s.hosts...) })
	d.stop()
	d.start()
	s.await(s.source, unjoined)
	s.must(s.floodsTo(s.source, s.hosts...))
}

func TestNeighborSuppressionStillAnswersSolicitations(t *testing.T) {
	s := newSite(t)
	plain, remote := s.host("lan1"), s.host("lan2")
	s.start(briskAnswers)
	s.await(s.source, unjoined)
	s.ipIn(s.Namespace, "link set lan2 type bridge_slave neigh_suppress on",
		fmt.Sprintf("neighbour replace %v lladdr %v dev %s", remote.IPv6, remote.MAC, s.Name))
	remote.Inject(announcement(remote.MAC))
	s.eventually(func() error { return s.costs("lan1", 2, 0) })
	s.barrier(plain)

	// The bridge answers in place of the host, which no longer would.
	remote.DisableIPv6(remote.Interface)
	s.ipIn(s.source.Namespace, "neighbour flush all")
	s.eventually(func() error {
		s.ipIn(s.source.Namespace, fmt.Sprintf("neighbour replace %v dev %s use", remote.IPv6, s.source.Interface))
		if found := execute(t, s.source.Namespace, exec.Command("ip", "neighbour", "show", remote.IPv6.String())); !strings.Contains(found.stdout, remote.MAC.String()) {
			return fmt.Errorf("the source's neighbour is %q", found.stdout)
		}
		return nil
	})
}
