package test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

const observeMode = `mode = "observe"`

// startWith is start with other arguments for "snoopd run".
func (d *daemon) startWith(args ...string) {
	d.t.Helper()
	takeTurn(func() {
		d.started, d.mayEnd = time.Now(), false
		d.Process = d.namespace.Start(d.command(append([]string{"run"}, args...)...))
		d.runs = append(d.runs, d.Process)
		d.awaitSocket()
	})
}

// footprint is all that a snoopd can leave on a bridge and in its run directory.
type footprint struct {
	Kernel kernelState
	Files  map[string]string
}

func (n *network) footprint(d *daemon) footprint {
	f := footprint{n.kernelState(), map[string]string{}}
	entries, _ := os.ReadDir(d.runDir) // there is none before the first start
	for _, entry := range entries {
		if entry.Type().IsRegular() {
			content, err := os.ReadFile(filepath.Join(d.runDir, entry.Name()))
			n.Lab.Check(err, "read %s", entry.Name())
			f.Files[entry.Name()] = string(content)
		}
	}
	return f
}

func (n *network) expectFootprint(d *daemon, when string, want footprint) {
	n.t.Helper()
	if diff := cmp.Diff(want, n.footprint(d)); diff != "" {
		n.t.Errorf("%s, the observer has changed:\n%s", when, diff)
	}
}

// expectOnlyTheHostsFrames asserts that each frame that arrived since some time was sent, as often, by another host.
func (n *network) expectOnlyTheHostsFrames(since time.Time) {
	n.t.Helper()
	n.Lab.Settle()
	total := 0
	for _, at := range n.hosts {
		arrived := at.Tap().Frames(func(f lab.Frame) bool { return f.Time.After(since) })
		var sent []lab.Frame
		for _, from := range n.hosts {
			if from != at {
				sent = append(sent, from.Tap().Sent(func(lab.Frame) bool { return true })...)
			}
		}
		for _, frame := range arrived {
			i := slices.IndexFunc(sent, func(f lab.Frame) bool { return bytes.Equal(f.Bytes, frame.Bytes) })
			if total++; i < 0 {
				n.t.Fatalf("%s got a frame that no host sent: %+v", at, frame)
			}
			sent = slices.Delete(sent, i, i+1)
		}
	}
	if total == 0 {
		n.t.Error("the taps have seen nothing")
	}
}

func (d *daemon) awaitExplained(flow lab.Flow, port string, forward, incomplete bool) {
	d.t.Helper()
	labtest.Eventually(d.t, labtest.Patience, func() error {
		answers := decode[[]view.Answer](d, "explain", flow.Group.String(), "--json")
		if !slices.ContainsFunc(answers, func(a view.Answer) bool {
			return a.Port == port && a.Observing && a.Forward == forward && a.Incomplete == incomplete
		}) {
			return fmt.Errorf("explain says %+v", answers)
		}
		return nil
	})
}

func TestAnObserverSendsAndChangesNothingAndSaysWhatItWouldDo(t *testing.T) {
	t.Parallel()
	labtest.BothFamilies(t, func(t *testing.T, family wire.Family) {
		n := networkOn(t, family, labtest.New(t).Switch())
		n.Set(lab.Snooping, 0)
		n.DisableIPv6(n.Name) // so that the box itself has nothing to say
		early, late, idle, router := n.host("lan1"), n.host("lan2"), n.host("lan3"), n.host("wan")
		n.watch(n.source)
		n.joinedEarlier(early, n.flow.Group)
		d := newDaemon(t, n.Namespace, "")
		before, since := n.footprint(d), time.Now()
		d.startWith("--observe", n.Name)

		late.Join(n.flow.Group)
		d.awaitExplained(n.flow, "lan2", true, false)
		d.awaitExplained(n.flow, "lan1", false, true)
		rate := n.streamOfKnownSize(n.source, n.flow, 400)
		for _, command := range [][]string{{"show", "mdb"}, {"explain", n.flow.Group.String()}, {"top", "--count", "1", "--interval", "100ms"}, {"status", "--sample", "0"}} {
			if text := strings.ToLower(d.run(command...)); !strings.Contains(text, "observ") || !hasLine(text, "incomplete", "no querier") {
				t.Errorf("without a querier, %v prints:\n%s", command, text)
			}
		}
		if queriers := show[view.Querier](d, "queriers"); len(queriers) > 0 {
			t.Errorf("the observer knows of queriers: %+v", queriers)
		}

		for _, family := range siteFamilies {
			router.Querier(wire.Message{Family: family, MaxResponse: 500 * time.Millisecond})
		}
		d.awaitExplained(n.flow, "lan1", true, false)
		d.awaitExplained(n.flow, "lan3", false, false)
		if s := n.awaitSpared(d, map[string]float64{"lan3": rate}); s.Mode != "observe" || s.Pruning || s.Incomplete != "" || !s.Traffic.Estimate || s.Traffic.AlreadySpared > rate/20 {
			t.Errorf("the status is %+v, with %+v", s, s.Traffic)
		}
		sample := decode[view.Sample](d, "top", "--count", "1", "--interval", "500ms", "--json", "--group", n.flow.Group.String())
		if len(sample.Flows) != 4 || len(sample.WouldSpare) != 1 || sample.WouldSpare[0].Port != "lan3" {
			t.Errorf("top shows %+v", sample)
		}
		if r := d.try("doctor"); r.status != 0 || !strings.Contains(r.stdout, "only observes") {
			t.Errorf("doctor exits with %d:\n%s", r.status, r.stdout)
		}
		d.try("reload").expectOneLine(t, "without --observe")
		n.expect(n.flowTo(2), early, late, idle, router)

		n.expectFootprint(d, "while it runs", before)
		d.kill()
		n.expectFootprint(d, "after a kill", before)
		d.startWith("--observe", n.Name)
		d.stop()
		n.expectFootprint(d, "after a stop", before)
		if entries := n.kernelMDB(); len(entries) > 0 {
			t.Errorf("the MDB holds %+v", entries)
		}
		n.expectOnlyTheHostsFrames(since)
	})
}

func TestAReloadSwitchesAnObserverOnAndBackWithoutLosingAPacket(t *testing.T) {
	scenario(t, func(n *network) {
		n.Set(lab.Snooping, 0)
		tv, deaf, idle := n.host("lan1"), n.host("lan2"), n.host("lan3")
		n.joinedEarlier(tv, n.flow.Group)
		d := newDaemon(n.t, n.Namespace, n.config())
		before := n.footprint(d)
		d.startWith("--observe", "--config", d.configFile)
		deaf.Send(olderReport(n.flow.Group)) // no stack stands behind it, so only an observer can know of it
		d.awaitExplained(n.flow, "lan2", true, false)
		stream := n.source.Stream(n.flow, labtest.Rate(500))

		if text := d.run("reload"); !strings.Contains(text, "only observes") {
			n.t.Errorf("a reload of a file without a mode prints %q", text)
		}
		n.expectFootprint(d, "after that reload", before)

		d.reloadWith(n.config(`mode = "snoop"`))
		if s := d.statusOf("--sample", "0"); s.Mode != "snoop" {
			n.t.Errorf("after the reload, the status is %+v", s)
		}
		n.await(n.flow, tv, deaf)

		d.reloadWith(n.config(observeMode))
		if s := d.statusOf("--sample", "0"); s.Mode != "observe" {
			n.t.Errorf("after the reload back, the status is %+v", s)
		}
		n.expect(n.flow, tv, deaf, idle)
		n.expectFootprint(d, "after the reload back", before)
		stream.Stop()
		for _, h := range []*lab.Host{tv, deaf} {
			if delivery := h.Tap().Delivery(stream); !delivery.Complete() {
				n.t.Errorf("%s received %v", h, delivery)
			}
		}
		if strings.Contains(d.Output(), "cannot") {
			n.t.Error("something has failed on the way")
		}
	})
}

func TestAnObserverLeavesWhatAKilledSnoopdLeft(t *testing.T) {
	s := newSite(t)
	tv := s.host("lan1")
	s.host("lan2")
	other := s.Namespace.Bridge("br1")
	original := s.kernelState()
	d := s.start("[[bridge]]", `name = "br1"`)
	s.join(tv, 1)
	s.awaitServed(s.source, 1, tv)
	d.kill()
	left, otherLeft := s.footprint(d), other.MulticastSettings()

	d.configure(s.config(observeMode))
	d.start()
	d.awaitExplained(s.flow, "lan1", true, false)
	s.expect(s.source, 1, tv)
	d.stop()
	s.expectFootprint(d, "after a stop", left)
	if diff := cmp.Diff(otherLeft, other.MulticastSettings()); diff != "" {
		t.Errorf("the observer of %s has changed br1:\n%s", s.Name, diff)
	}

	d.start()
	d.reloadWith(s.config())
	s.awaitServed(s.source, 1, tv)
	d.stop()
	if diff := cmp.Diff(original, s.kernelState()); diff != "" {
		t.Errorf("switched on and stopped, snoopd has not restored the bridge:\n%s", diff)
	}
}

func TestAnObserverHearsTheKernelsQuerierAndSaysWhatIsSparedAlready(t *testing.T) {
	s := newSite(t)
	tv := s.host("lan1")
	s.host("lan2")
	s.Set(lab.Snooping, 1)
	s.Set(lab.QueryResponseInterval, 50)
	d := s.start(observeMode)
	s.Set(lab.KernelQuerier, 1)
	tv.Join(s.flow.Group)
	s.network.await(s.flow, tv)
	rate := s.streamOfKnownSize(s.source, s.flow, 400)
	status := s.awaitSpared(d, map[string]float64{"lan2": rate})
	if status.Traffic.AlreadySpared != status.Traffic.Spared || len(status.Queriers) == 0 || status.Queriers[0].Port != s.Name {
		t.Errorf("the status is %+v, with %+v", status, status.Traffic)
	}

	// The kernel's querier is turned off, so snoopd must not wait for it.
	d.reloadWith(s.config())
	s.eventually(func() error {
		if queriers := d.statusOf("--sample", "0").Queriers; len(queriers) != 2 || !queriers[0].Self || !queriers[1].Self {
			return errors.New("snoopd is not the querier")
		}
		return nil
	})
}
