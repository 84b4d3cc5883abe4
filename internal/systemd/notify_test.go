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
	n, err := New()
	if (err != nil) != slices.Contains([]string{"0", "-5", "soon"}, watchdogUsec) {
		t.Errorf("WATCHDOG_USEC=%s gives the error %v", watchdogUsec, err)
	}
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
		const want = "READY=1;RELOADING=1\nMONOTONIC_USEC=%d\n;READY=1;STOPPING=1"
		if _, err := fmt.Sscanf(got, want, &stamp); err != nil || got != fmt.Sprintf(want, stamp) || stamp < before || stamp > monotonicUsec(t) {
			t.Errorf("%s got %q, %v", address, got, err)
		}
	}
}

func TestTheWatchdogIsFedWhenDueAndOnlyIfItIsOurs(t *testing.T) {
	const halfHour = "1800000000"
	received := manager(t, abstract(t))
	for _, c := range []struct {
		usec, pid string
		feeds     int
	}{
		{halfHour, "", 2}, {halfHour, strconv.Itoa(os.Getpid()), 2}, {halfHour, strconv.Itoa(os.Getpid() + 1), 0},
		{"", "", 0}, {"0", "", 0}, {"-5", "", 0}, {"soon", "", 0},
	} {
		n := open(t, c.usec, c.pid)
		n.Alive()
		n.Alive()
		n.fedAt = n.fedAt.Add(-10 * time.Minute)
		n.Alive()
		if got := received(); !slices.Equal(got, slices.Repeat([]string{"WATCHDOG=1"}, c.feeds)) {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestAManagerThatDoesNotReadBlocksNobodyAndLosesNoState(t *testing.T) {
	received := manager(t, abstract(t))
	n := open(t, "1800000000", "")
	for full := false; !full; {
		fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
		check(t, err)
		full = unix.Sendto(fd, []byte("filler"), 0, &unix.SockaddrUnix{Name: abstract(t)}) != nil
		unix.Close(fd)
	}
	for range 20_000 {
		n.fedAt = time.Time{}
		n.Alive()
	}
	if n.Ready() == nil {
		t.Error("a state that was not read counts as sent")
	}
	got := received()
	check(t, n.Stopping())
	n.Alive()
	got = slices.DeleteFunc(append(got, received()...), func(m string) bool { return m == "filler" })
	if states := strings.Replace(strings.Join(got, ";")+";", "WATCHDOG=1;", "", 1); len(got) != 3 || states != "READY=1;STOPPING=1;" {
		t.Errorf("got %q", got)
	}
}

func TestTheWatchdogIsFedAgainWhenTheManagerHasANewSocket(t *testing.T) {
	address, n := abstract(t), open(t, "1800000000", "")
	for _, socket := range []string{"first", "second"} {
		t.Run(socket, func(t *testing.T) {
			received := manager(t, address)
			n.fedAt = time.Time{}
			n.Alive()
			n.Alive()
			if got := received(); !slices.Equal(got, []string{"WATCHDOG=1"}) {
				t.Errorf("got %q", got)
			}
		})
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
}
