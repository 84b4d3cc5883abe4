package cli

import (
	"net"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestRunKeepsTheServiceManagerInformed(t *testing.T) {
	b, dir := newBox(t), t.TempDir()
	b.Host("lan1")
	address := &net.UnixAddr{Name: filepath.Join(dir, "notify")}
	manager, err := net.ListenUnixgram("unixgram", address)
	if err != nil {
		t.Fatal(err)
	}
	defer manager.Close()
	t.Setenv("NOTIFY_SOCKET", address.Name)
	t.Setenv("WATCHDOG_USEC", "1000000")
	t.Setenv("WATCHDOG_PID", "")
	file := writeFile(t, filepath.Join(dir, "snoopd.toml"), "[[bridge]]\nname = 'br0'\n")
	daemon := b.spawn("--config", file)

	// expect passes over the watchdog's messages, which come at any time.
	expect := func(states ...string) {
		t.Helper()
		_ = manager.SetReadDeadline(time.Now().Add(time.Minute))
		for buffer := make([]byte, 256); len(states) > 0; {
			n, err := manager.Read(buffer)
			if got := string(buffer[:max(n, 0)]); strings.HasPrefix(got, states[0]) {
				states = states[1:]
			} else if got != "WATCHDOG=1" {
				t.Fatalf("got %q, %v; want %q; log:\n%s", got, err, states[0], daemon.Output())
			}
		}
	}
	expect("READY=1")
	b.ask("show ports").succeeds(t, "lan1")
	expect("WATCHDOG=1", "WATCHDOG=1")

	daemon.Signal(syscall.SIGHUP)
	expect("RELOADING=1\nMONOTONIC_USEC=", "READY=1")
	writeFile(t, file, "nonsense")
	b.ask("reload").fails(t, exitFailure, "the running configuration stays")
	expect("RELOADING=1\nMONOTONIC_USEC=", "READY=1")

	daemon.Signal(syscall.SIGTERM)
	expect("STOPPING=1")
	if code := daemon.Wait(); code != 0 {
		t.Errorf("exit code %d:\n%s", code, daemon.Output())
	}
}
