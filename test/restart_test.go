package test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// gapJoinLimit is how soon a join is served while no snoopd runs.
const gapJoinLimit = 1500 * time.Millisecond

// restart ends the daemon with a signal and starts the next. It keeps its turn, since the gap must not grow.
func (d *daemon) restart(signal syscall.Signal, meanwhile func()) {
	d.t.Helper()
	takeTurn(func() {
		d.mayEnd = true
		d.Signal(signal)
		if status := awaitExit(d.t, d.Process); signal == syscall.SIGUSR2 && status != 0 {
			d.t.Fatalf("snoopd exited with status %d on SIGUSR2", status)
		}
		meanwhile()
		d.launch()
		d.awaitSocket()
	})
}

// awaitTakeover waits until no program is left of those that a bridge had, and no entry that the kernel learned.
func (n *network) awaitTakeover(before kernelState) {
	n.t.Helper()
	n.eventually(func() error {
		if err := n.programsReplaced(before); err != nil {
			return err
		}
		for _, e := range n.kernelMDB() {
			if e.Port != n.Name && e.Protocol != "93" && e.State != "permanent" {
				return fmt.Errorf("snoopd has not taken over %+v", e)
			}
		}
		return nil
	})
}

func (n *network) programsReplaced(before kernelState) error {
	for name, programs := range n.kernelState().Programs {
		if slices.ContainsFunc(before.Programs[name], func(id ebpf.ProgramID) bool { return slices.Contains(programs, id) }) {
			return fmt.Errorf("%s still has a program of the old snoopd", name)
		}
	}
	return nil
}

// expectExactly stops a stream, and asserts that its audience got all of it and the other hosts none.
func (a audience) expectExactly() {
	a.n.t.Helper()
	a.expectNoLoss()
	for _, h := range a.n.hosts {
		if delivery := h.Tap().Delivery(a.stream); !slices.Contains(a.hosts, h) && delivery.Received > 0 {
			a.n.t.Errorf("%s did not ask, and received %v", h, delivery)
		}
	}
}

// restartUnderStreams lets hosts join, with one report each, in a gap of some length.
func restartUnderStreams(n *network, signal syscall.Signal, gap time.Duration) {
	tv, older, late, phone, router := n.host("lan1"), n.host("lan2"), n.host("lan3"), n.host("wlan0"), n.querier("wan")
	n.host("idle")
	older.ForceVersion(n.family, wire.IGMPv2)
	n.SetPort(phone.Name, lab.MulticastToUnicast, 1)
	d := n.start()
	n.awaitPruning(router)
	for _, h := range []*lab.Host{tv, older, phone} {
		n.joinedEarlier(h, n.flow.Group)
	}
	channel, wanted := n.joinChannel(tv), n.flowTo(2)
	n.await(n.flow, tv, older, phone, router)
	n.await(channel, tv, router)
	audiences := []audience{
		n.play(n.flow, tv, older, phone, router), n.play(channel, tv, router), n.play(n.fromSource(channel, 2), router), n.play(n.flowTo(3), router),
	}
	before := n.kernelState()

	d.restart(signal, func() {
		back := time.After(gap)
		late.Send(olderReport(wanted.Group))
		phone.Send(joinOfAll(wanted))
		n.within(gapJoinLimit, wanted, late, phone, router)
		audiences = append(audiences, n.play(wanted, late, phone, router))
		<-back
	})
	if hosts := show[view.Host](d, "hosts", "--group", n.flow.Group.String()); len(hosts) != 3 {
		n.t.Errorf("the new snoopd knows the listeners %+v", hosts)
	}
	n.awaitTakeover(before)
	n.eventually(func() error {
		if hosts := show[view.Host](d, "hosts", "--group", wanted.Group.String()); len(hosts) != 2 {
			return fmt.Errorf("of those that joined in the gap, snoopd knows %+v", hosts)
		}
		return nil
	})
	n.keep(500*time.Millisecond, n.flowTo(3), router)
	for _, a := range audiences {
		a.expectExactly()
	}
	d.expectQuietLog()
}

// Its parts run beside no other test, since a stalled daemon floods, and the time for a start does not stretch.
func TestARestartLosesNothingAndFloodsNothing(t *testing.T) {
	for name, test := range map[string]func(*network){
		"after SIGKILL": func(n *network) { restartUnderStreams(n, syscall.SIGKILL, 0) },
		"after SIGUSR2": func(n *network) { restartUnderStreams(n, syscall.SIGUSR2, 0) },
		"behind a firewall": func(n *network) {
			n.nft(n.Namespace, nftChain("bridge", "forward"))
			restartUnderStreams(n, syscall.SIGKILL, 0)
		},
		"with changes in the gap":       restartWithASourceAddedAndALeave,
		"as querier of a deaf listener": restartAsQuerierOfADeafListener,
	} {
		t.Run(name, func(t *testing.T) { scenario(t, test) })
	}
	t.Run("5 s later", func(t *testing.T) {
		t.Parallel()
		restartUnderStreams(newNetwork(t, wire.IPv4), syscall.SIGKILL, 5*time.Second)
	})
}

func restartWithASourceAddedAndALeave(n *network) {
	tv, leaver := n.host("lan1"), n.host("lan2")
	d := n.start()
	n.awaitPruning()
	channel, listener := n.joinChannel(tv), leaver.Join(n.flow.Group)
	n.await(channel, tv)
	n.await(n.flow, leaver)
	added := n.fromSource(channel, 2)
	var stream audience
	d.restart(syscall.SIGKILL, func() {
		tv.JoinInclude(added.Group, added.Source)
		listener.Leave()
		n.within(gapJoinLimit, added, tv)
		stream = n.play(added, tv)
	})
	n.await(n.fromSource(channel, 3))
	n.await(n.flow)
	stream.expectExactly()
}

func restartAsQuerierOfADeafListener(n *network) {
	gadget, tv := n.gadget("gadget"), n.host("lan1")
	d := n.start(briskerQueries)
	n.awaitPruning()
	n.chatter(gadget, 5)
	report := olderReport(n.flow.Group)
	report.Source = unowned[n.family]
	gadget.Send(report)
	n.awaitFullQuerier(tv)
	n.await(n.flow, gadget)
	stream := n.play(n.flow, gadget)

	d.restart(syscall.SIGKILL, tv.Tap().Reset)
	general := func(f lab.Frame) bool { return n.is(wire.Query)(f) && !f.Group.IsValid() }
	// By the fifth query, a listener that nothing kept alive would have expired.
	labtest.Eventually(n.t, 2*labtest.Patience, func() error {
		if len(tv.Tap().Frames(general)) < 5 {
			return errors.New("the queries do not go on")
		}
		return nil
	})
	for _, query := range tv.Tap().Frames(general) {
		if query.Source != n.Self().ControlAddress(n.family) {
			n.t.Errorf("a query came from %v", query.Source)
		}
	}
	stream.expectExactly()
}

func TestTheRulesEndIfNothingComesBackAndALateStartAsksAgain(t *testing.T) {
	scenario(t, func(n *network) {
		tv, idle := n.host("lan1"), n.host("lan2")
		before := n.kernelState()
		d := n.start()
		n.awaitPruning()
		channel := n.joinChannel(tv)
		n.await(channel, tv)
		stream := n.play(channel, tv)
		d.mayEnd = true
		d.Signal(syscall.SIGUSR2)
		awaitExit(n.t, d.Process)
		n.within(2*labtest.Patience, n.fromSource(channel, 2), tv)

		unjoined := n.play(n.flowTo(2))
		d.start()
		n.await(n.fromSource(channel, 2))
		if idle.Tap().Delivery(unjoined.stream).Received == 0 {
			n.t.Error("the ports were not flooded, though joins may have been missed")
		}
		d.stop()
		stream.expectNoLoss()
		n.expectRestored(d, before)
	})
}

func TestADamagedCheckpointCostsOnlyAFlood(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	tv := n.host("lan1")
	d := n.start()
	n.awaitPruning()
	tv.Join(n.flow.Group)
	n.await(n.flow, tv)
	stream := n.play(n.flow, tv)
	d.restart(syscall.SIGKILL, func() {
		text, err := os.ReadFile(d.runDir + "/br0.checkpoint")
		n.Lab.Check(errors.Join(err, os.WriteFile(d.runDir+"/br0.checkpoint", append(text, "nonsense\n"...), 0o600)), "damage the checkpoint")
	})
	d.awaitLog("the checkpoint is damaged")
	n.awaitPruning()
	stream.expectNoLoss()
}
