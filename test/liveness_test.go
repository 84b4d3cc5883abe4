package test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

var dropQueries = nftChain("inet", "input", "ip protocol igmp drop", "icmpv6 type mld-listener-query drop")

// gadget adds a device that answers nothing at all, once it has reported by reportUnowned.
func (n *network) gadget(port string) *lab.Host {
	h := n.host(port)
	h.DisableIPv6(h.Interface)
	return h
}

// reportUnowned joins the first group.
func (s site) reportUnowned(h *lab.Host) {
	for _, family := range siteFamilies {
		report := olderReport(labtest.Group(family, 1))
		report.Source = unowned[family]
		h.Send(report)
	}
}

// chatter has a host send other traffic.
func (n *network) chatter(h *lab.Host, perSecond int) *lab.Stream {
	return h.Stream(n.flowTo(99), perSecond)
}

// awaitConduct waits until `show hosts` says this of a port's listener of a group.
func (s site) awaitConduct(d *daemon, port string, group uint16, want string) {
	s.t.Helper()
	for _, family := range siteFamilies {
		s.eventually(func() error {
			if table := d.run("show", "hosts", "--port", port, "--group", labtest.Group(family, group).String()); !strings.Contains(table, " "+want+"\n") {
				return fmt.Errorf("show hosts does not say %q:\n%s", want, table)
			}
			return nil
		})
	}
}

func TestAListenerThatNeverAnswersKeepsItsStreamWhileItLives(t *testing.T) {
	s := newSite(t)
	chatty, dead := s.gadget("chatty"), s.gadget("dead")
	quiet, walled := s.host("quiet"), s.host("walled")
	s.nft(walled.Namespace, dropQueries)
	s.start(briskQueries)
	s.await(s.source, unjoined)

	chatter := s.chatter(chatty, 5)
	s.reportUnowned(chatty)
	s.report(quiet, 1) // its stack replies to ARP and solicitations
	s.join(walled, 1)
	s.await(s.source, 1, chatty, quiet, walled)
	streams := s.streams(s.source, 1)
	s.reportUnowned(dead)
	s.await(s.source, 1, chatty, quiet, walled, dead)
	s.await(s.source, 1, chatty, quiet, walled)
	s.hold(briskQueryInterval, 1, chatty, quiet, walled)
	for _, h := range []*lab.Host{chatty, quiet, walled} {
		s.expectAll(h, streams)
	}

	chatter.Stop()
	s.await(s.source, 1, quiet, walled)
}

func TestAListenerThatStopsAnsweringExpiresThoughItLives(t *testing.T) {
	s := newSite(t)
	tv := s.host("lan1")
	d := s.start(briskQueries)
	s.chatter(tv, 5)
	s.join(tv, 1)
	s.awaitConduct(d, "lan1", 1, "answers")
	s.awaitServed(s.source, 1, tv)

	s.nft(tv.Namespace, dropQueries)
	s.awaitConduct(d, "lan1", 1, "stopped answering")
	s.await(s.source, 1)
}

func TestShowExplainAndDoctorTellOfAListenerThatIsKeptAlive(t *testing.T) {
	s := newSite(t)
	tv, walled, gadget, router := s.host("tv"), s.host("walled"), s.gadget("gadget"), s.host("wan")
	s.nft(walled.Namespace, dropQueries)
	d := s.start(briskAnswers)
	s.await(s.source, unjoined)
	s.chatter(gadget, 5)
	s.reportUnowned(gadget)
	s.join(walled, 2)
	s.join(tv, 3)
	s.awaitConduct(d, "walled", 2, "not asked yet")

	s.queryBriskly(router)
	s.awaitConduct(d, "tv", 3, "answers")
	s.awaitConduct(d, "gadget", 1, "never answers, kept alive")
	s.awaitConduct(d, "walled", 2, "never answers, kept alive")
	for _, family := range siteFamilies {
		for port, group := range map[string]uint16{"gadget": 1, "walled": 2, "tv": 3} {
			kept, address := port != "tv", labtest.Group(family, group)
			if r := show[row](d, "hosts", "--group", address.String())[0]; r["kept_alive"] != kept || r["answered"] != !kept {
				t.Errorf("show hosts --json says %v", r)
			}
			answers, err := s.explanation(d, s.source, lab.Flow{Group: address}, nil)
			if s.must(err); strings.Contains(answers[port].Reason, "never answered") != kept {
				t.Errorf("explain says %+v", answers[port])
			}
		}
	}
	for _, note := range s.awaitDiagnosis(d, slices.Repeat([]string{"note kept_alive"}, 4)...) {
		family := map[view.Family]wire.Family{"ipv6": wire.IPv6}[note.Family]
		address, cause := unowned[family], "probably a small device"
		if note.Port == "walled" {
			address, cause = walled.ControlAddress(family), "firewall probably"
		}
		if s.expectMentions(note, address, note.Port); !strings.Contains(note.Meaning, cause) {
			t.Errorf("want the cause %q: %+v", cause, note)
		}
	}
}

func (s site) queryBriskly(h *lab.Host) *lab.Host {
	for _, family := range siteFamilies {
		h.Querier(wire.Message{Family: family, QueryInterval: briskQueryInterval, MaxResponse: briskQueryInterval / 2})
	}
	return h
}

func TestALinuxBridgeUpstreamKeepsTheGroupOfAListenerThatNeverAnswers(t *testing.T) {
	scenario(t, func(n *network) {
		deaf, plain := n.host("lan1"), n.plainBridge()
		plain.hosts = n.hosts
		plain.Set(lab.QueryUseAddress, 1)
		plain.Set(lab.QueryResponseInterval, inTicks(time.Second))
		plain.Set(lab.QueryInterval, inTicks(2*time.Second))
		plain.Set(lab.StartupQueryInterval, inTicks(2*time.Second))
		plain.Set(lab.MembershipInterval, inTicks(5*time.Second))
		plain.Set(lab.KernelQuerier, 1)
		n.Connect("wan", plain.Bridge, "link")
		// The other bridge takes no query of snoopd's for a router's.
		plain.SetPort("link", lab.PortRouter, 0)
		d := n.start()
		n.awaitElected(d, plain.Self().ControlAddress(n.family))
		n.awaitPruning()

		deaf.Send(joinOfAll(n.flow))
		plain.await(n.flow, deaf)
		viewers := plain.play(n.flow, deaf)
		plain.keep(briskLifetime+briskQueryInterval, n.flow, deaf)
		viewers.expectNoLoss()

		deaf.Send(recordReport(wire.ChangeToInclude, n.flow.Group))
		n.eventually(func() error {
			if plain.inKernel("link", n.flow.Group) {
				return fmt.Errorf("the other bridge still has %v", n.flow.Group)
			}
			return nil
		})
	})
}

func TestARouterHearsOfAListenerThatNeverAnswersUntilItDies(t *testing.T) {
	s := newSite(t)
	gadget, router := s.gadget("lan1"), s.queryBriskly(s.host("wan"))
	s.start()
	s.await(s.source, unjoined, router)
	chatter := s.chatter(gadget, 5)
	s.reportUnowned(gadget)
	s.hears(router, reportsFor(1))
	s.hears(router, reportsFor(1).since(time.Now().Add(briskQueryInterval)))

	// Another host's leave, elsewhere, would make the router ask.
	asked := time.Now()
	for _, family := range siteFamilies {
		router.Send(wire.Message{Type: wire.Query, Group: labtest.Group(family, 1), MaxResponse: briskQueryInterval / 2})
	}
	s.hears(router, reportsFor(1).since(asked))
	s.hold(2*briskQueryInterval, 1, gadget, router)
	leaves := frameKind{"leave", func(f lab.Frame) bool { return leaveOfGroup(labtest.Group(f.Family, 1))(f) }}
	s.heardNo(router, leaves)

	chatter.Stop()
	s.hears(router, leaves)
	s.await(s.source, 1, router)
}

func TestALeaveAClearAndAFlapDoNotCutAListenerThatNeverAnswers(t *testing.T) {
	scenarioPerVersion(t, func(n *network, version wire.Version) {
		hub := n.Hub("lan1")
		deaf, tv := n.watch(hub.Host("deaf")), n.watch(hub.Host("tv"))
		n.host("lan2")
		n.nft(deaf.Namespace, dropQueries)
		deaf.ForceVersion(n.family, version)
		d := n.start(tomlScaled("last_member_query_interval", time.Second))
		n.awaitPruning()
		n.joinedEarlier(deaf, n.flow.Group)
		listener := n.joinedEarlier(tv, n.flow.Group)
		n.await(n.flow, deaf, tv)

		viewers := n.play(n.flow, deaf)
		listener.Leave()
		n.keep(labtest.Scale(3*time.Second), n.flow, deaf, tv)
		d.run("clear")
		n.awaitPruning()
		n.keep(labtest.Scale(time.Second), n.flow, deaf, tv)
		viewers.expectNoLoss()

		n.SetUp("lan1", false)
		d.awaitPortState("lan1", "disabled")
		n.SetUp("lan1", true)
		n.await(n.flowTo(unjoined), deaf, tv)
		n.awaitPruning()
		n.keep(time.Second, n.flow, deaf, tv)
	})
}

func TestTheBoxKeepsItsGroupsBehindItsOwnFirewall(t *testing.T) {
	t.Parallel()
	for _, hook := range []string{"input", "output"} {
		t.Run(hook, func(t *testing.T) {
			s := newSite(t)
			box, router := s.watch(s.Self()), s.queryBriskly(s.host("wan"))
			s.nft(s.Namespace, nftChain("inet", hook, "policy drop;", fmt.Sprint("udp dport ", lab.DataPort, " accept")))
			s.join(box, 1)
			s.addQdiscs()
			streams := s.streams(s.source, 1)
			d := s.start()
			s.await(s.source, unjoined, router)
			later := s.join(box, 2)
			s.await(s.source, 2, box, router)

			s.hold(briskLifetime+briskQueryInterval, 2, box, router)
			s.expectAll(box, streams)
			now := time.Now()
			s.hears(router, reportsFor(1).since(now))
			s.hears(router, reportsFor(2).since(now))
			for _, note := range s.awaitDiagnosis(d, "note kept_alive", "note kept_alive") {
				if note.Port != s.Name || !strings.Contains(note.Meaning, "own firewall") {
					t.Errorf("doctor does not blame the box's firewall: %+v", note)
				}
			}

			for _, listener := range later {
				listener.Leave()
			}
			s.within(4*time.Second, s.source, 2, router)
		})
	}
}

func TestTheBoxsSourceSpecificJoinStaysSo(t *testing.T) {
	scenario(t, func(n *network) {
		box, router := n.watch(n.Self()), n.querier("wan")
		channel := n.joinChannel(box)
		d := n.start()
		n.awaitPruning(router)
		n.keep(2*time.Second, channel, box, router)
		n.awaitFrame(router, "the box's report", reportOf(channel.Group))
		n.expectNever(router, "an any-source join", recordOf(wire.ChangeToExclude, channel.Group))
		n.expectNever(router, "an any-source answer", recordOf(wire.ModeIsExclude, channel.Group))
		n.awaitDiagnosis(d)
	})
}

// foreigner adds a host of another subnet, which drops what comes from this one.
func (n *network) foreigner(port string) *lab.Host {
	h := n.host(port)
	h.RemoveAddress(netip.PrefixFrom(h.IPv4, 16))
	h.IPv4 = netip.MustParseAddr("198.51.100.2")
	h.AddAddress(netip.PrefixFrom(h.IPv4, 24))
	h.Sysctl("ipv4/conf/all/rp_filter", "1")
	return h
}

func TestAHostOfAnotherSubnetKeepsItsStream(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	foreigner := n.foreigner("lan1")
	d := n.start(briskerQueries)
	n.awaitPruning()
	foreigner.Join(n.flow.Group)
	n.await(n.flow, foreigner)
	viewers := n.play(n.flow, foreigner)
	n.awaitFullQuerier(foreigner)
	n.keep(briskLifetime, n.flow, foreigner)
	viewers.expectNoLoss()
	if r := show[row](d, "hosts", "--group", n.flow.Group.String())[0]; r["answered"] != true {
		t.Errorf("it should count as a host that answers: %v", r)
	}
}

func TestAHostOfAnotherSubnetIsFoundAtTheStart(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	foreigner, router := n.foreigner("lan1"), n.querier("wan")
	n.joinedEarlier(foreigner, n.flow.Group)
	n.start()
	n.awaitPruning(router)
	n.keep(time.Second, n.flow, foreigner, router)
}

func TestAListenerThatStoppedAnsweringExpiresThoughItsMACKeepsMoving(t *testing.T) {
	scenario(t, func(n *network) {
		places := []*lab.Host{n.gadget("ap1"), n.gadget("ap2")}
		var stopped atomic.Bool
		n.answerOnly(places[0], func(lab.Frame) bool { return !stopped.Load() })
		d := n.start(briskQueries)
		n.awaitPruning()
		n.expect(n.flow, places[0])
		n.eventually(func() error {
			if rows := show[view.Host](d, "hosts", "--group", n.flow.Group.String()); len(rows) == 0 || !rows[0].Answered {
				return fmt.Errorf("snoopd has not seen it answer: %+v", rows)
			}
			return nil
		})

		stopped.Store(true)
		n.eventually(func() error {
			slices.Reverse(places)
			places[0].Inject(announcement(n.hosts[0].MAC))
			return n.delivers(n.source, n.flow)
		})
	})
}
