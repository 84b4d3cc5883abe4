package systemd

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// manager listens at an address, and returns a function that empties its queue.
func manager(t *testing.T, address string) func() []string {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
	check(t, err)
	t.Cleanup(func() { unix.Close(fd) })
	check(t, unix.Bind(fd, &unix.SockaddrUnix{Name: address}))
	t.Setenv("NOTIFY_SOCKET", address)
	return func() (messages []string) {
		for buffer := make([]byte, 256); ; {
			n, err := unix.Read(fd, buffer)
			if err != nil {
				return messages
			}
			messages = append(messages, string(buffer[:n]))
		}
	}
}

func abstract(t *testing.T) string { return fmt.Sprintf("@%s-%d", t.Name(), os.Getpid()) }

func open(t *testing.T, watchdogUsec, watchdogPID string) *Notifier {
	t.Setenv("WATCHDOG_USEC", watchdogUsec)
	t.Setenv("WATCHDOG_PID", watchdogPID)
	n, err := Open()
	check(t, err)
	t.Cleanup(func() { check(t, n.Close()) })
	return n
}

func check(t *testing.T, errs ...error) {
	t.Helper()
	for _, err := range errs {
		if err != nil {
			t.Fatal(err)
		}
	}
}

func monotonicUsec(t *testing.T) int64 {
	var now unix.Timespec
	check(t, unix.ClockGettime(unix.CLOCK_MONOTONIC, &now))
	return now.Nano() / 1000
}

func TestStatesArriveInOrder(t *testing.T) {
	for _, address := range []string{filepath.Join(t.TempDir(), "notify"), abstract(t)} {
		received := manager(t, address)
		n := open(t, "", "")
		before := monotonicUsec(t)
		check(t, n.Ready(), n.Reloading(), n.Ready(), n.Stopping(), n.Ready())

		got := strings.Join(received(), ";")
		var stamp int64
		const want = "READY=1;RELOADING=1\nMONOTONIC_USEC=%d;READY=1;STOPPING=1"
		if _, err := fmt.Sscanf(got, want, &stamp); err != nil || got != fmt.Sprintf(want, stamp) || stamp < before || stamp > monotonicUsec(t) {
			t.Errorf("%s got %q, %v", address, got, err)
		}
	}
}

func TestTheWatchdogIsFedWhenDueAndOnlyIfItIsOurs(t *testing.T) {
	const hour = "3600000000"
	received := manager(t, abstract(t))
	for _, c := range []struct {
		usec, pid string
		feeds     int
	}{
		{hour, "", 2}, {hour, strconv.Itoa(os.Getpid()), 2}, {hour, strconv.Itoa(os.Getpid() + 1), 0},
		{"", "", 0}, {"0", "", 0}, {"-5", "", 0}, {"soon", "", 0},
	} {
		n := open(t, c.usec, c.pid)
		n.Alive()
		n.Alive()
		n.fedAt = n.fedAt.Add(-20 * time.Minute)
		n.Alive()
		if got := received(); !slices.Equal(got, slices.Repeat([]string{"WATCHDOG=1"}, c.feeds)) {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestAManagerThatDoesNotReadNeverBlocksTheLoop(t *testing.T) {
	const calls = 20_000 // far more than a socket holds; a blocking send would time the test out
	received := manager(t, abstract(t))
	n := open(t, "3600000000", "")
	for range calls {
		n.fedAt = time.Time{}
		n.Alive()
	}
	if queued := len(received()); queued == 0 || queued == calls {
		t.Fatalf("%d messages were queued, so the queue never filled", queued)
	}
	if n.Alive(); len(received()) != 1 {
		t.Error("the feed that failed was not tried again")
	}
}

func TestAnAbsentManagerIsNoErrorAndABrokenOneIs(t *testing.T) {
	t.Setenv("NOTIFY_SOCKET", "")
	n := open(t, "1000", "")
	n.Alive()
	check(t, n.Ready(), n.Reloading(), n.Stopping())

	missing := filepath.Join(t.TempDir(), "gone")
	t.Setenv("NOTIFY_SOCKET", missing)
	if err := open(t, "", "").Ready(); err == nil || !strings.Contains(err.Error(), missing) {
		t.Errorf("with a missing socket: %v", err)
	}
	t.Setenv("NOTIFY_SOCKET", "relative")
	if _, err := Open(); err == nil {
		t.Error("a relative path was accepted")
	}
}
