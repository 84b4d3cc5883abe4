package main

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"time"
)

func describeMachine() string {
	load, _, _ := strings.Cut(procFile("/proc/loadavg"), " ")
	return fmt.Sprintf("%d cores of %s (%s), Linux %s, %s. Load average before the run: %s.",
		runtime.NumCPU(), procField("/proc/cpuinfo", "model name"), runtime.GOARCH,
		procFile("/proc/sys/kernel/osrelease"), runtime.Version(), load)
}

// awaitQuiet gives the kernel some seconds to free the last measure's namespaces.
func awaitQuiet() {
	const look, looks = 250 * time.Millisecond, 20
	idle := func() (seconds float64) {
		_, _ = fmt.Sscan(procFile("/proc/uptime"), new(float64), &seconds) // without it, the wait is merely long
		return seconds
	}
	for range looks {
		before := idle()
		time.Sleep(look)
		if idle()-before > look.Seconds()*(float64(runtime.NumCPU())-0.25) {
			return
		}
	}
}

// procFile is empty if the file cannot be read.
func procFile(path string) string {
	text, _ := os.ReadFile(path)
	return strings.TrimSpace(string(text))
}

// procField returns the value of the first line of the form "name: value".
func procField(path, name string) string {
	for line := range strings.Lines(procFile(path)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value)
		}
	}
	return "unknown"
}
