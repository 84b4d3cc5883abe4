package test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
)

// startLoggingTo runs snoopd with a line for every join.
func (s site) startLoggingTo(stderr io.Writer) *daemon {
	s.t.Helper()
	d := newDaemon(s.t, s.Namespace, s.config(briskAnswers))
	cmd := d.command("run", "--config", d.configFile, "--log-level", "debug", "--metrics", metricsAddress)
	cmd.Stderr = stderr
	takeTurn(func() {
		d.Process = s.Start(cmd)
		d.runs = append(d.runs, d.Process)
		d.awaitSocket()
	})
	return d
}

// fullPipe returns a pipe that takes no more until it is read.
func fullPipe(s site) (reader, writer *os.File) {
	reader, writer, err := os.Pipe()
	s.Lab.Check(err, "make a pipe")
	s.t.Cleanup(func() { reader.Close(); writer.Close() })
	size, err := unix.FcntlInt(writer.Fd(), unix.F_GETPIPE_SZ, 0)
	s.Lab.Check(err, "ask for the size of the pipe")
	_, err = writer.WriteString(strings.Repeat("\n", size))
	s.Lab.Check(err, "fill the pipe")
	return reader, writer
}

func (d *daemon) awaitGroups(port string, least int) {
	d.t.Helper()
	labtest.Eventually(d.t, labtest.Patience, func() error {
		if got := show[view.Port](d, "ports", "--port", port)[0].IPv4.Groups; got < least {
			return fmt.Errorf("%s has %d of %d groups", port, got, least)
		}
		return nil
	})
}

func TestALogThatNobodyReadsStopsNothing(t *testing.T) {
	s := newSite(t)
	tv := s.host("lan1")
	s.host("lan2")
	before := s.kernelState()
	_, stderr := fullPipe(s)
	d := s.startLoggingTo(stderr)
	s.join(tv, 1)
	s.awaitServed(s.source, 1, tv)
	d.run("health")
	d.stop()
	s.expectRestored(d, before)

	// Nor does an error that cannot be printed keep the process from ending.
	failing := d.command("run", "br9")
	failing.Stderr = stderr
	if status := awaitExit(t, s.Start(failing)); status != 1 {
		t.Errorf("on a missing bridge, snoopd exited with status %d", status)
	}
}

func TestDroppedLogLinesAreCountedAndThenLogged(t *testing.T) {
	const joins = 14_000
	s := newSite(t)
	hosts := []*lab.Host{s.host("lan1"), s.host("lan2")} // one port may not join so many
	log, stderr := fullPipe(s)
	d := s.startLoggingTo(stderr)
	s.awaitServed(s.source, unjoined)
	s.awaitMetrics("snoopd_log_lines_dropped_total 0\n")
	for _, h := range hosts {
		d.joinMany(h, joins/2)
		d.awaitGroups(h.Name, joins/2)
	}

	s.Lab.Check(log.SetReadDeadline(time.Now().Add(labtest.Scale(labtest.Patience))), "set a deadline")
	gapLine := regexp.MustCompile(`level=WARN msg="log lines were dropped.* lines=(\d+)$`)
	var logged, gap int
	for lines := bufio.NewScanner(log); gap == 0; {
		if !lines.Scan() {
			t.Fatalf("after %d joins, the log tells of no gap: %v", logged, lines.Err())
		}
		if match := gapLine.FindStringSubmatch(lines.Text()); match != nil {
			_, _ = fmt.Sscan(match[1], &gap)
		} else if strings.Contains(lines.Text(), "group=239.200.") {
			logged++
		}
	}
	// A few lines about other things may have fallen into the gap.
	if logged == 0 || logged+gap < joins || logged+gap > joins+50 {
		t.Errorf("of %d joins, %d were logged before a gap of %d lines", joins, logged, gap)
	}
	if counted := d.counter("log_lines_dropped"); counted != uint64(gap) {
		t.Errorf("the log says %d lines, and the counter %d", gap, counted)
	}
	s.awaitMetrics(fmt.Sprintf("snoopd_log_lines_dropped_total %d\n", gap))
	d.stop()
}

func TestAStopWaitsForASlowReaderOfTheLog(t *testing.T) {
	const joins = 5000
	s := newSite(t)
	tv := s.host("lan1")
	pipe, stderr := fullPipe(s)
	d := s.startLoggingTo(stderr)
	stderr.Close()
	s.awaitServed(s.source, unjoined)
	d.joinMany(tv, joins)
	d.awaitGroups(tv.Name, joins)

	d.mayEnd = true
	d.Signal(syscall.SIGTERM)
	var log strings.Builder
	s.Lab.Check(pipe.SetReadDeadline(time.Now().Add(labtest.Scale(labtest.Patience))), "set a deadline")
	// The reader crawls until snoopd has nothing left to do but wait for it.
	for serving := true; serving; time.Sleep(100 * time.Millisecond) {
		_, err := io.CopyN(&log, pipe, 4096)
		s.Lab.Check(err, "read the log")
		_, err = os.Stat(filepath.Join(d.runDir, s.Name+".state"))
		serving = err == nil
	}
	_, err := io.Copy(&log, pipe)
	s.Lab.Check(err, "read the rest of the log")
	if logged, status := strings.Count(log.String(), "group=239.200."), awaitExit(t, d.Process); logged != joins || status != 0 {
		t.Errorf("snoopd logged %d of %d joins, and exited with status %d", logged, joins, status)
	}
}
