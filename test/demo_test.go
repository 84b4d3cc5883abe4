package test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/lab/labtest"
)

func TestTheDemoShowsMeasuredCounts(t *testing.T) {
	t.Parallel()
	namespace, cmd := labtest.New(t).Namespace(), exec.Command(binary(t), "demo")
	start := time.Now()
	r := execute(t, namespace, cmd)
	if took := time.Since(start); r.status != 0 || took > labtest.Scale(30*time.Second) {
		t.Fatalf("status %d after %v:\n%s%s", r.status, took, r.stdout, r.stderr)
	}

	var got []string
	counts := regexp.MustCompile(`\d s((?: +\d+){6})\n`)
	for line := range strings.Lines(r.stdout) {
		if len(line) > 80 {
			t.Errorf("too wide for a terminal: %s", line)
		}
		if match := counts.FindStringSubmatch(line); match != nil {
			got = append(got, strings.Join(strings.Fields(match[1]), " "))
		}
	}
	want := []string{ // tv, phone and router, each in both families
		"100 100 100 100 100 100",
		"0 0 0 0 0 0",
		"100 100 0 0 0 0",
		"100 100 0 0 100 100",
		"100 100 100 100 100 100",
		"0 0 100 100 100 100",
		"0 0 100 100 0 0",
		"100 100 100 100 100 100",
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s\n%s", diff, r.stdout)
	}
}

func TestTheDemoCleansUpWhenInterrupted(t *testing.T) {
	t.Parallel()
	namespace, tempDir, cmd := labtest.New(t).Namespace(), shortTempDir(t), exec.Command(binary(t), "demo")
	cmd.Env = append(os.Environ(), "TMPDIR="+tempDir)
	demo := namespace.Start(cmd)
	labtest.Eventually(t, labtest.Patience, func() error {
		if !strings.Contains(demo.Output(), "snoopd starts") {
			return errors.New("the demo has printed only:\n" + demo.Output())
		}
		return nil
	})
	daemon := childOf(t, demo.PID())

	demo.Signal(syscall.SIGINT)
	if status := awaitExit(t, demo); status <= 0 || !strings.Contains(demo.Output(), "interrupted") {
		t.Errorf("status %d:\n%s", status, demo.Output())
	}
	if left, err := os.ReadDir(tempDir); err != nil || len(left) != 0 {
		t.Errorf("files are left: %v, %v", left, err)
	}
	if _, err := os.Stat(daemon); err == nil {
		t.Error("the demo's daemon is still there")
	}
}

// childOf returns the directory in /proc of a process's child.
func childOf(t *testing.T, pid int) string {
	paths, _ := filepath.Glob("/proc/[0-9]*/status")
	for _, path := range paths {
		if status, _ := os.ReadFile(path); strings.Contains(string(status), fmt.Sprintf("\nPPid:\t%d\n", pid)) {
			return filepath.Dir(path)
		}
	}
	t.Fatalf("process %d has no child", pid)
	return ""
}

func TestTheDemoAsksForRoot(t *testing.T) {
	t.Parallel()
	namespace := labtest.New(t).Namespace()
	execute(t, namespace, withoutCapabilities(t, "-all", binary(t), "demo")).expectOneLine(t, "root", "sudo snoopd demo")
}
