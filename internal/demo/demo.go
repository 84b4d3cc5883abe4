// Package demo shows the real daemon at work on a private network, by
// counting the packets that arrive behind each port of a bridge.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
)

const (
	// packets is how many are sent to each group for one row of the table.
	packets = 100
	// patience bounds one step. The slowest waits 12.3 s for a router to expire.
	patience = 20 * time.Second
)

var groups = []netip.Addr{netip.MustParseAddr("239.1.2.3"), netip.MustParseAddr("ff15::123")}

// Run plays the demo, with the running executable as the daemon. It fails if
// a count is not what it should be.
func Run(ctx context.Context, out io.Writer) error {
	return inLab(func(l *lab.Lab, daemon *exec.Cmd, _ string) error {
		s := newStage(l, daemon)
		err := s.play(ctx, out)
		if err != nil && ctx.Err() == nil && s.daemon != nil {
			fmt.Fprintf(out, "\nThe log of snoopd:\n%s\n", s.daemon.Output())
		}
		return err
	})
}

// inLab gives a demo a lab and the command that runs the daemon there, and cleans up after it.
func inLab(demo func(l *lab.Lab, daemon *exec.Cmd, runDir string) error) error {
	binary, err := os.Executable()
	if err != nil {
		return fmt.Errorf("find the snoopd binary: %w", err)
	}
	err = lab.Run(func(l *lab.Lab) error {
		l.Namespace()
		return nil
	})
	if errors.Is(err, os.ErrPermission) {
		return errors.New("the demo needs root, to create private network namespaces: run `sudo snoopd demo`")
	}
	runDir, err := os.MkdirTemp("", "snoopd-demo-")
	if err != nil {
		return fmt.Errorf("create the demo's run directory: %w", err)
	}
	defer os.RemoveAll(runDir)

	return lab.Run(func(l *lab.Lab) error {
		return demo(l, exec.Command(binary, "run", "br0", "--run-dir", runDir), runDir)
	})
}

func (s *stage) play(ctx context.Context, out io.Writer) error {
	printHeader(out, s.receivers)
	for _, step := range s.script() {
		start := time.Now()
		step.act()
		if err := s.await(ctx, step); err != nil {
			return err
		}
		took := time.Since(start)
		counts := s.measure(packets)
		printRow(out, step.title, took, counts)
		if !s.correct(step, counts, packets) {
			return fmt.Errorf("%q should have brought the stream to %v and no other port", step.title, step.want)
		}
	}
	printFooter(out)
	return nil
}

var errInterrupted = errors.New("the demo was interrupted, and left nothing behind")

// await sends single packets until they go where they should, or patience runs out.
func (s *stage) await(ctx context.Context, step step) error {
	for start := time.Now(); time.Since(start) < patience; {
		exited := s.daemon != nil && s.daemon.Exited()
		if exited && (!step.stops || s.daemon.Wait() != 0) {
			return fmt.Errorf("snoopd exited with status %d", s.daemon.Wait())
		}
		if exited == step.stops && s.correct(step, s.measure(1), 1) {
			return nil
		}
		select {
		case <-ctx.Done():
			return errInterrupted
		case <-time.After(20 * time.Millisecond):
		}
	}
	if step.stops && !s.daemon.Exited() {
		return errors.New("snoopd did not stop")
	}
	return nil
}

// measure returns the packets that arrive, by group and receiver.
func (s *stage) measure(sent int) (counts [][]int) {
	for _, group := range groups {
		counts = append(counts, s.camera.Measure(lab.Flow{Group: group}, sent, s.receivers...))
	}
	return counts
}

func (s *stage) correct(step step, counts [][]int, sent int) bool {
	want := make([]int, len(s.receivers))
	for _, host := range step.want {
		want[slices.Index(s.receivers, host)] = sent
	}
	return !slices.ContainsFunc(counts, func(got []int) bool { return !slices.Equal(got, want) })
}
