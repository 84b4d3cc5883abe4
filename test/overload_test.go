package test

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// dataCap is on the daemon's writable mappings, much of which the Go runtime never touches.
	dataCap     = 160 << 20
	residentCap = 64 << 20
	// recordsPerFrame fits an MLDv2 report into 1,500 bytes.
	recordsPerFrame = 64
)

// A siege is a network with one noisy port, and a listener on another.
type siege struct {
	*network
	d *daemon
	// behind sees what the noisy port gets, and none of the noise.
	noisy, behind, tv, idle *lab.Host
	viewers                 audience
}

func newSiege(n *network) *siege {
	hub := n.Hub("noisy")
	s := &siege{network: n, noisy: hub.Host("sender"), behind: n.watch(hub.Host("behind")), tv: n.host("lan1"), idle: n.host("lan2")}
	hub.SetPort("sender", lab.Isolated, 1)
	hub.SetPort("behind", lab.Isolated, 1)
	router := n.Host("wan") // without a tap, which would record every relayed frame
	s.d = newDaemon(n.t, n.Namespace, n.config())
	s.d.binary = binary(n.t) // the race detector multiplies memory
	s.d.start()
	n.Lab.Check(unix.Prlimit(s.d.PID(), unix.RLIMIT_DATA, &unix.Rlimit{Cur: dataCap, Max: dataCap}, nil), "cap snoopd's memory")
	router.Send(wire.Message{Type: wire.Query, Family: n.family, MaxResponse: time.Second})
	s.tv.Join(n.flow.Group)
	n.await(n.flow, s.tv)
	s.viewers = n.play(n.flow, s.tv)
	return s
}

// manyJoins returns a report of some groups, which are numbered from first.
func (s *siege) manyJoins(first int) []byte {
	report := wire.Message{Type: wire.Report, Version: wire.IGMPv3}
	address := netip.MustParseAddr([...]string{"238.0.0.0", "ff18::"}[s.family]).AsSlice()
	for i := first; i < first+recordsPerFrame; i++ {
		copy(address[len(address)-3:], []byte{byte(i >> 16), byte(i >> 8), byte(i)})
		group, _ := netip.AddrFromSlice(address)
		report.Records = append(report.Records, wire.Record{Type: wire.ModeIsExclude, Group: group})
	}
	return s.noisy.ControlFrame(report)
}

// flatOut sends frames in turn, as fast as it can, until stopped or for a bounded number and time.
func (s *siege) flatOut(frames ...[]byte) (stop func()) {
	const maxFrames = 5_000_000
	done, deadline := make(chan struct{}), time.After(labtest.Scale(labtest.Patience))
	var sender sync.WaitGroup
	sender.Go(func() {
		for i := range maxFrames {
			select {
			case <-done:
				return
			case <-deadline:
				return
			default:
				_ = s.noisy.TryInject(frames[i%len(frames)]) // a full queue is to be expected
			}
		}
	})
	stop = sync.OnceFunc(func() {
		close(done)
		sender.Wait()
	})
	s.t.Cleanup(stop)
	return stop
}

func (s *siege) expectUnharmed() {
	s.t.Helper()
	s.viewers.expectNoLoss()
	if s.Get(lab.Snooping) != 1 {
		s.t.Error("snooping is off")
	}
	for _, counter := range []string{"lease_lapses", "settings_repaired"} {
		if count := s.d.counter(counter); count > 0 {
			s.t.Errorf("%s is %d", counter, count)
		}
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.d.PID()))
	s.Lab.Check(err, "read snoopd's status")
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var peakKiB int
	if _, err := fmt.Sscan(rest, &peakKiB); err != nil || peakKiB<<10 > residentCap {
		s.t.Errorf("snoopd's memory peaked at %d KiB (%v)", peakKiB, err)
	}
	s.t.Logf("peak memory: %d KiB", peakKiB)
}

func TestAPortThatJoins100000GroupsIsFloodedAlone(t *testing.T) {
	soloScenario(t, func(n *network) {
		s := newSiege(n)
		for first := 0; first < 100_000; first += recordsPerFrame {
			s.noisy.Inject(s.manyJoins(first))
		}
		s.d.awaitLog("limit_groups")
		flow := n.flowTo(2)
		n.await(flow, s.behind)
		s.idle.Send(olderReport(flow.Group))
		n.within(time.Second, flow, s.idle, s.behind)
		// Longer than a port is flooded for lost frames.
		n.keep(3*time.Second, n.flowTo(3), s.behind)
		if s.d.counter("limit_groups", "--port", "noisy") == 0 {
			n.t.Error("limit_groups is zero")
		}
		s.expectUnharmed()
	})
}

func TestControlFramesFlatOutCostOtherPortsNothing(t *testing.T) {
	soloScenario(t, func(n *network) {
		s := newSiege(n)
		// Whether the noisy port is flooded depends on whether the daemon keeps up.
		n.hosts = []*lab.Host{s.tv, s.idle}
		leave := wire.Message{Type: wire.Leave, Version: wire.IGMPv2, Group: n.flow.Group}
		var frames [][]byte
		for i := range 100 {
			frames = append(frames, s.manyJoins(i*recordsPerFrame), s.noisy.ControlFrame(olderReport(n.flow.Group)), s.noisy.ControlFrame(leave))
		}
		stop := s.flatOut(frames...)
		for group := uint16(2); group < 6; group++ {
			flow := n.flowTo(group)
			n.keep(time.Second/2, flow)
			s.idle.Send(olderReport(flow.Group))
			n.within(time.Second, flow, s.idle)
		}
		stop()
		if heard := s.d.counter("rx_report", "--port", "noisy"); heard < uint64(len(frames)) {
			n.t.Errorf("snoopd heard only %d reports", heard)
		}
		s.expectUnharmed()
	})
}

func TestFramesLostToAFullSocketAreCountedAndAskedForAgain(t *testing.T) {
	// Padded frames fill a socket in a small part of the lease.
	const frameSize, frames = 15000, 800
	soloScenario(t, func(n *network) {
		noisy, idle, router := n.host("lan1"), n.host("lan2"), n.querier("wan")
		n.Lab.Check(errors.Join(
			n.Netlink.LinkSetMTU(n.Link(noisy.Name), frameSize),
			noisy.Netlink.LinkSetMTU(noisy.Link(noisy.Interface), frameSize),
		), "raise the MTU")
		padded := make([]byte, frameSize)
		copy(padded, noisy.ControlFrame(olderReport(n.flowTo(2).Group)))
		lost := make([]byte, frameSize)
		copy(lost, noisy.ControlFrame(recordReport(wire.ChangeToExclude, n.flow.Group)))
		d := n.start()
		n.awaitPruning(router)
		n.answerOnly(noisy, func(lab.Frame) bool { return true })
		idle.Tap().Reset()

		d.hang()
		for range frames {
			noisy.Inject(padded)
		}
		noisy.Inject(lost)
		d.Signal(unix.SIGCONT)

		isGeneralQuery := func(f lab.Frame) bool { return n.is(wire.Query)(f) && !f.Group.IsValid() }
		n.await(n.flowTo(3), noisy, router)
		n.awaitPruning(router)
		n.expect(n.flow, noisy, router)
		if dropped := d.counter("drop_socket_full"); dropped == 0 || dropped != d.counter("drop_socket_full", "--port", noisy.Name) {
			n.t.Errorf("drop_socket_full is %d, and should count on %s alone", dropped, noisy)
		}
		if queries := idle.Tap().Frames(isGeneralQuery); len(queries) > 0 {
			n.t.Errorf("a port that lost nothing got %d general queries", len(queries))
		}
	})
}
