package test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os/exec"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// explanation compares explain's answers with where a flow's packets go, and returns them by port.
func (n *network) explanation(d *daemon, from *lab.Host, flow lab.Flow, vlan *uint16) (map[string]view.Answer, error) {
	question := view.Question{Group: flow.Group, Source: flow.Source, VLAN: vlan}
	answers, err := control.Explain.Collect(n.t.Context(), control.Client{RunDir: d.runDir}, question)
	if err != nil {
		return nil, err
	}
	byPort := map[string]view.Answer{}
	for _, answer := range answers {
		byPort[answer.Port] = answer
	}
	var receivers []*lab.Host
	for _, h := range n.hosts {
		if answer, found := byPort[h.Name]; !found {
			return nil, fmt.Errorf("explain leaves out %s: %+v", h, answers)
		} else if answer.Forward && h != from {
			receivers = append(receivers, h)
		}
	}
	if err := n.delivers(from, flow, receivers...); err != nil {
		return nil, fmt.Errorf("by explain, %w: %+v", err, answers)
	}
	return byPort, nil
}

// explains waits until explain gives these causes, by port, and the packets agree with all that it says.
func (n *network) explains(d *daemon, flow lab.Flow, causes map[string]string) {
	n.t.Helper()
	n.explainsIn(d, n.source, flow, nil, causes)
}

func (n *network) explainsIn(d *daemon, from *lab.Host, flow lab.Flow, vlan *uint16, causes map[string]string) {
	n.t.Helper()
	n.eventually(func() error {
		answers, err := n.explanation(d, from, flow, vlan)
		for port, cause := range causes {
			if err == nil && answers[port].Cause != cause {
				err = fmt.Errorf("for %+v, explain says %+v, want the cause %q", flow, answers[port], cause)
			}
		}
		return err
	})
}

func TestExplainNamesEachCause(t *testing.T) {
	scenario(t, func(n *network) {
		n.Set(lab.ForwardDelay, 0) // or a listening port would move on by itself
		tv, picky, full := n.host("tv"), n.host("picky"), n.host("full")
		for _, port := range []string{"idle", "denied", "static", "permanent", "entry", "blocked"} {
			n.host(port)
		}
		box := n.watch(n.Self())
		flow := n.fromSource(n.flow, 1)
		n.SetPort("permanent", lab.PortRouter, 2)
		n.SetPort("blocked", lab.State, lab.Listening)
		rules := []string{
			tomlList("ssm_range", labtest.SSMGroup(n.family, 1)),
			tomlPort("denied", tomlList("deny", flow.Group)), tomlPort("full", "max_groups = 1"), tomlStatic(flow.Group, "static"),
		}
		d := n.start(slices.Concat([]string{`querier = "off"`, briskAnswers}, rules)...)
		n.SetPort("idle", lab.MulticastFlood, 0)
		n.explains(d, flow, map[string]string{"tv": "no_querier", "idle": "flood_off", "blocked": "stp"})
		n.SetPort("idle", lab.MulticastFlood, 1)

		n.querier("wan")
		tv.Join(flow.Group)
		box.Join(flow.Group)
		picky.JoinInclude(flow.Group, labtest.Source(n.family, 2))
		full.Join(n.flowTo(2).Group)
		n.tool("bridge", "mdb", "add", "dev", n.Name, "port", "entry", "grp", flow.Group.String(), "permanent")
		n.explains(d, flow, map[string]string{
			"tv": "member", n.Name: "member", "picky": "source_filter", "full": "max_groups", "idle": "no_listener", "denied": "denied",
			"static": "static", "permanent": "router", "wan": "router", "entry": "mdb_entry", "blocked": "stp",
		})
		rows := decode[[]row](d, "explain", flow.Group.String())
		if !slices.ContainsFunc(rows, func(r row) bool { return r["port"] == "picky" && r["forward"] == true && r["reason"] != "" }) {
			n.t.Errorf("without a source, a port that gets one source should get the group: %v", rows)
		}
		text := d.run("explain", flow.Group.String(), "--source", flow.Source.String())
		if !hasLine(text, "picky", " no ", "joined by") || !hasLine(text, "permanent", " yes ", "mcast_router") {
			n.t.Errorf("explain prints:\n%s", text)
		}
		d.try("explain", flow.Group.String(), "--bridge", "br9").expectOneLine(n.t, "br9")

		listed := netip.MustParseAddr([...]string{"239.255.255.250", "ff05::c"}[n.family])
		n.explains(d, lab.Flow{Group: listed}, map[string]string{"idle": "flood_list"})
		n.explains(d, lab.Flow{Group: labtest.SSMGroup(n.family, 1)}, map[string]string{"idle": "ssm"})
		n.explainsIn(d, n.source, lab.Flow{Group: flow.Group, VLAN: 7}, new(uint16(7)), map[string]string{"idle": "tagged"})

		d.reloadWith(n.config(slices.Concat([]string{`unregistered = "flood"`, briskAnswers}, rules)...))
		n.explains(d, n.flowTo(3), map[string]string{"idle": "unregistered"})
		n.explains(d, flow, map[string]string{"idle": "no_listener"})
		n.SetUp("tv", false)
		n.explains(d, flow, map[string]string{"tv": "down"})
	})
}

func TestExplainTellsOfPortsThatAreFloodedForSafety(t *testing.T) {
	s := newSite(t)
	greedy := s.host("greedy")
	d := s.start()
	s.awaitPruning()
	d.joinMany(greedy, 8200)
	s.explains(d, s.flow, map[string]string{"greedy": "overloaded"})

	// The querier's long response time keeps a new port learning.
	s.host("wan").Querier(wire.Message{Family: wire.IPv4, MaxResponse: 20 * time.Second})
	s.eventually(func() error {
		port := "new" + strconv.Itoa(len(s.hosts))
		s.host(port)
		var answers map[string]view.Answer
		s.eventually(func() (err error) {
			answers, err = s.explanation(d, s.source, s.flow, nil)
			return err
		})
		if answers[port].Cause != "learning" {
			return fmt.Errorf("of a new port, explain says %+v", answers[port])
		}
		return nil
	})
}

// joinMany reports IPv4 groups from 239.200.0.0 up, no faster than snoopd reads them.
func (d *daemon) joinMany(h *lab.Host, groups int) {
	const perReport, perWait = 100, 5000
	report := wire.Message{Type: wire.Report}
	for i := range groups {
		group := netip.AddrFrom4([4]byte{239, 200 + byte(i>>16), byte(i >> 8), byte(i)})
		report.Records = append(report.Records, wire.Record{Type: wire.ChangeToExclude, Group: group})
		if len(report.Records) == perReport || i == groups-1 {
			h.Send(report)
			report.Records = nil
		}
		if i%perWait == perWait-1 {
			d.run("health")
		}
	}
}

func TestExplainKeepsVLANsApart(t *testing.T) {
	s := newVLANSite(t, lab.Dot1Q)
	sender, tv, other := s.access("sender", 10), s.access("tv", 10), s.access("other", 20)
	s.access("idle", 10)
	d := s.start(briskAnswers)
	s.join(tv, 1)
	s.join(other, 1)
	for _, family := range siteFamilies {
		flow := lab.Flow{Group: labtest.Group(family, 1)}
		s.explainsIn(d, sender, flow, new(uint16(10)), map[string]string{"tv": "member", "idle": "no_listener", "other": "vlan"})
	}
	answers := decode[[]view.Answer](d, "explain", s.flow.Group.String())
	answers = slices.DeleteFunc(answers, func(a view.Answer) bool { return a.Port != "other" })
	if len(answers) != 1 || answers[0].VLAN != 20 {
		t.Errorf("without --vlan, a port should be listed in its own VLAN alone: %+v", answers)
	}
}

// An upheaval changes a network at random.
type upheaval struct {
	*network
	daemon    *daemon
	random    *rand.Rand
	groups    []netip.Addr
	listeners map[string]*lab.Listener
}

func anyOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func (u *upheaval) anyFlow() lab.Flow {
	return u.fromSource(lab.Flow{Group: anyOf(u.random, u.groups...)}, anyOf[uint16](u.random, 1, 2))
}

// change returns a flow that it may have affected.
func (u *upheaval) change() lab.Flow {
	h, flow := anyOf(u.random, u.hosts...), u.anyFlow()
	kind := anyOf(u.random, "listen", "listen", "listen", "listen", "hello", "entry", "entry", "setting", "setting", "version", "reload")
	if h.Name == u.Name && kind != "reload" {
		kind = "listen"
	}
	u.t.Logf("%s on %s, with %+v", kind, h, flow)
	switch kind {
	case "listen":
		u.listen(h, flow)
	case "hello":
		h.Send(wire.Message{Type: wire.Hello, Family: anyOf(u.random, wire.IPv4, wire.IPv6), Holdtime: anyOf(u.random, 0, time.Hour)})
	case "entry":
		args := []string{"mdb", anyOf(u.random, "add", "add", "del"), "dev", u.Name, "port", h.Name, "grp", flow.Group.String(), "permanent"}
		args = append(args, anyOf(u.random, nil, []string{"src", flow.Source.String()})...)
		r := execute(u.t, u.Namespace, exec.Command(labtest.Program(u.t, "bridge"), args...))
		u.t.Logf("%v: %+v", args, r) // the kernel may refuse, which changes nothing
	case "setting":
		u.SetPort(h.Name, lab.PortRouter, anyOf[uint64](u.random, 0, 1, 1, 2))
		u.SetPort(h.Name, lab.MulticastFlood, anyOf[uint64](u.random, 0, 1, 1))
		u.SetPort(h.Name, lab.State, anyOf[uint64](u.random, lab.Listening, lab.Forwarding, lab.Forwarding, lab.Forwarding))
	case "version":
		newer := anyOf[uint64](u.random, 0, 1, 1)
		u.Set(lab.IGMPVersion, 2+newer)
		u.Set(lab.MLDVersion, 1+newer)
	case "reload":
		config := u.config(briskAnswers,
			anyOf(u.random, "", "", `unregistered = "flood"`),
			anyOf(u.random, "", "", tomlList("flood", u.anyFlow().Group)),
			tomlPort(h.Name, anyOf(u.random, tomlList("deny", flow.Group), tomlList("allow", flow.Group), "max_groups = 1", `router = "never"`)),
			anyOf(u.random, "", tomlStatic(u.groups[2], anyOf(u.random, u.hosts...).Name, flow.Source)))
		u.t.Log(config)
		u.daemon.reloadWith(config)
	}
	return flow
}

func (u *upheaval) listen(h *lab.Host, flow lab.Flow) {
	key := h.Name + " " + flow.Group.String()
	if listener := u.listeners[key]; listener != nil {
		listener.Leave()
		delete(u.listeners, key)
		return
	}
	switch u.random.IntN(3) {
	case 0:
		u.listeners[key] = h.Join(flow.Group)
	case 1:
		u.listeners[key] = h.JoinInclude(flow.Group, flow.Source)
	default:
		u.listeners[key] = h.JoinExclude(flow.Group, flow.Source)
	}
}

func TestExplainAgreesWithRealPacketsAfterRandomChanges(t *testing.T) {
	forSeeds(t, []uint64{1, 2, 3}, explainAgrees)
}

func explainAgrees(t *testing.T, seed uint64) {
	scenario(t, func(n *network) {
		for i := range 6 {
			n.host("lan" + strconv.Itoa(i))
		}
		n.watch(n.Self())
		u := upheaval{
			network: n, daemon: n.start(briskAnswers), random: rand.New(rand.NewPCG(seed, uint64(n.family))),
			groups:    []netip.Addr{n.flow.Group, n.flowTo(2).Group, labtest.SSMGroup(n.family, 1)},
			listeners: map[string]*lab.Listener{},
		}
		n.awaitPruning()
		causes := map[string]int{}
		// compare returns an error while some port is flooded until its hosts have answered.
		compare := func(flow lab.Flow) (learning error) {
			// A change may land between the answer and the packets, but they must not differ for long.
			labtest.Eventually(n.t, 3*time.Second, func() error {
				answers, err := n.explanation(u.daemon, n.source, flow, nil)
				for _, answer := range answers {
					if causes[answer.Cause]++; answer.Cause == "learning" {
						learning = fmt.Errorf("%s is still learning", answer.Port)
					}
				}
				return err
			})
			return learning
		}
		for round := range max(labtest.Rate(60), 20) {
			flows := []lab.Flow{u.change(), u.anyFlow(), u.anyFlow()}
			for _, flow := range flows {
				// Flooding hides everything else, so now and then it is waited out.
				for start := time.Now(); compare(flow) != nil && round%4 == 3; time.Sleep(labtest.Scale(200 * time.Millisecond)) {
					if time.Since(start) > labtest.Scale(labtest.Patience) {
						n.t.Fatal(compare(flow))
					}
				}
			}
		}
		if n.t.Logf("causes: %v", causes); len(causes) < 4 {
			n.t.Error("the changes should lead to more causes")
		}
	})
}
