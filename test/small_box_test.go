//go:build processors

package test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// smallBoxLimit is the safety limit of a bridge on a box with 64 MB.
const smallBoxLimit = 4096

// A smallBox is a guest with 64 MB, which also has to hold this test and its hosts.
type smallBox struct {
	*network
	d     *daemon
	tv    *lab.Host
	noisy []*siege
	// lowest is the least memory that was seen to be available, in kB.
	lowest int
}

func newSmallBox(t *testing.T, config ...string) *smallBox {
	n := newNetwork(t, wire.IPv4)
	b := &smallBox{network: n, tv: n.host("lan1")}
	if b.lowest = b.figure("/proc/meminfo", "MemTotal:"); b.lowest > 64<<10 {
		t.Skip("this is for a guest with 64 MB; see make test-processors")
	}
	n.host("lan2")
	for i := range 4 {
		port := fmt.Sprint("noisy", i)
		b.noisy = append(b.noisy, &siege{network: n, noisy: n.Host(port)})
	}
	// With a router known, the noise is not relayed to the hosts that record what they get.
	n.Host("wan").Querier(wire.Message{Family: n.family})
	b.measure("before the start")
	b.d = n.start(config...)
	n.awaitPruning()
	b.tv.Join(n.flow.Group)
	n.await(n.flow, b.tv)
	b.measure("with one stream")
	return b
}

// figure reads the number that follows a name in a file of /proc.
func (b *smallBox) figure(file, name string) (value int) {
	text, err := os.ReadFile(file)
	b.Lab.Check(err, "read %s", file)
	_, rest, _ := strings.Cut(string(text), name)
	_, err = fmt.Sscan(rest, &value)
	b.Lab.Check(err, "read %s in %s", name, file)
	return value
}

func (b *smallBox) measure(when string) {
	b.t.Helper()
	const box = "/proc/meminfo"
	available := b.figure(box, "MemAvailable:")
	b.lowest = min(b.lowest, available)
	line := fmt.Sprintf("%s: %d of %d kB are available, and the kernel's objects take %d", when, available, b.figure(box, "MemTotal:"), b.figure(box, "SUnreclaim:"))
	if b.d != nil {
		status := fmt.Sprintf("/proc/%d/status", b.d.PID())
		line += fmt.Sprintf("; snoopd has %d of its own and %d of its binary", b.figure(status, "RssAnon:"), b.figure(status, "RssFile:"))
	}
	b.t.Log(line)
}

// join has the noisy ports share some memberships, and returns when snoopd holds them.
func (b *smallBox) join(first, count int) {
	for i := first; i < first+count; i += recordsPerFrame {
		s := b.noisy[i/recordsPerFrame%len(b.noisy)]
		s.noisy.Inject(s.manyJoins(i))
	}
	b.eventually(func() error {
		held := 0
		for _, port := range show[view.Port](b.d, "ports") {
			held += port.IPv4.Groups
		}
		if held < first+count {
			return fmt.Errorf("snoopd holds %d of %d memberships", held, first+count)
		}
		return nil
	})
	b.awaitPruning()
}

func (b *smallBox) expectUnharmed() {
	b.t.Helper()
	b.await(b.flow, b.tv)
	if kills := b.figure("/proc/vmstat", "oom_kill"); kills > 0 || b.lowest < 4<<10 {
		b.t.Errorf("the kernel killed %d processes, and had as little as %d kB available", kills, b.lowest)
	}
}

func TestSmallBoxSurvivesAllItsLimitsBeingReached(t *testing.T) {
	b := newSmallBox(t)
	viewers := b.play(b.flow, b.tv)
	const fitting = smallBoxLimit - 2*recordsPerFrame
	b.join(0, fitting)
	b.measure(fmt.Sprint("with ", fitting, " memberships"))
	if hits := b.d.counter("limit_groups"); hits > 0 {
		t.Errorf("limit_groups is %d below the limit", hits)
	}
	viewers.expectNoLoss()

	// Each port sends more than the limits of a large box, while the daemon stands still and then while it reads.
	for _, signal := range []unix.Signal{unix.SIGSTOP, unix.SIGCONT} {
		b.d.Signal(signal)
		for _, s := range b.noisy {
			for first := 0; first < 100_000; first += recordsPerFrame {
				s.noisy.Inject(s.manyJoins(first))
			}
		}
		b.measure(fmt.Sprint("after 400,000 joins and ", unix.SignalName(signal)))
	}
	b.d.awaitLog("limit_groups")

	labtest.Eventually(t, labtest.Patience, func() error {
		for group := range uint16(64) {
			report := recordOfSources(b.family, group)
			b.tv.Inject(b.tv.ControlFrame(report))
			b.tv.Tap().Reset()
		}
		if b.d.counter("limit_sources") == 0 {
			return errors.New("limit_sources is zero")
		}
		return nil
	})
	b.measure("with all the sources that it keeps")
	b.expectUnharmed()
}

// recordOfSources joins a group for as many sources as a frame holds.
func recordOfSources(family wire.Family, group uint16) wire.Message {
	record := wire.Record{Type: wire.AllowNewSources, Group: labtest.SSMGroup(family, group+1)}
	for source := range uint16(256) {
		record.Sources = append(record.Sources, labtest.Source(family, source+1))
	}
	return wire.Message{Type: wire.Report, Version: wire.IGMPv3, Records: []wire.Record{record}}
}

func TestSmallBoxHoldsMoreIfItIsToldTo(t *testing.T) {
	b := newSmallBox(t, "max_groups = 65536")
	joined := 0
	for deadline := time.Now().Add(2 * time.Minute); b.lowest > 10<<10 && joined < 60_000 && time.Now().Before(deadline); joined += smallBoxLimit {
		b.join(joined, smallBoxLimit)
		b.measure(fmt.Sprint("with ", joined+smallBoxLimit, " memberships"))
	}
	if joined < 2*smallBoxLimit {
		t.Errorf("only %d memberships fit, which leaves the safety limit no margin", joined)
	}
	b.expectUnharmed()
}
