package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
)

func TestTheLiveCommandsRefuseBadInputAndNeedADaemon(t *testing.T) {
	for line, want := range map[string]string{
		"explain":                           "GROUP",
		"explain 10.0.0.1":                  "not a multicast address",
		"explain 239.1.1.1 --source ::1":    "both be IPv4",
		"explain ff05::1 --source ff05::2":  "not the address of a sender",
		"top --interval 1ms":                "at least 100ms",
		"top --count 0":                     "above zero",
		"run br0 --metrics example.org:910": "localhost:9793",
		"run br0 --metrics-traffic":         "needs --metrics",
	} {
		snoopd(append(strings.Fields(line), "--run-dir", t.TempDir())...).fails(t, exitUsage, want)
	}
	for _, line := range []string{"explain 239.1.1.1", "monitor", "top", "health"} {
		snoopd(append(strings.Fields(line), "--run-dir", t.TempDir())...).fails(t, exitFailure, "snoopd is not running")
	}
}

func openTerminal(t *testing.T, rows uint16) (user, program *os.File) {
	check := func(err error) {
		if err != nil {
			t.Skipf("no pseudo-terminal: %v", err)
		}
	}
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	check(err)
	user = os.NewFile(uintptr(fd), "ptmx")
	t.Cleanup(func() { user.Close() })
	check(unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	check(unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: rows, Col: 80}))
	number, err := unix.IoctlGetUint32(fd, unix.TIOCGPTN)
	check(err)
	program, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	check(err)
	t.Cleanup(func() { program.Close() })
	return user, program
}

func TestTopFitsATerminalAndGivesItBackOnQ(t *testing.T) {
	t.Setenv("TERM", "xterm")
	user, program := openTerminal(t, 10)
	dir := t.TempDir()
	server, err := control.Listen(t.Context(), dir)
	if err != nil {
		t.Fatal(err)
	}
	control.Handle(server, control.Top, func(ctx context.Context, args control.TopArgs, send func(view.Sample) error) error {
		flows := make([]view.Flow, 1000)
		for i := range flows {
			flows[i] = view.Flow{Group: netip.MustParseAddr("239.1.1.1"), Bits: 1}
		}
		err := send(view.NewSample(time.Now(), flows, args.Limit))
		<-ctx.Done()
		return err
	})
	var running sync.WaitGroup
	running.Go(func() { server.Serve(t.Context()) })
	t.Cleanup(running.Wait)

	code := make(chan int, 1)
	go func() { code <- Main([]string{"top", "--run-dir", dir}, program, program, program) }()
	var shown string
	await := func(done func() bool) {
		_ = user.SetReadDeadline(time.Now().Add(time.Minute))
		for buffer := make([]byte, 4096); !done(); {
			n, err := user.Read(buffer)
			if shown += string(buffer[:n]); err != nil {
				t.Fatalf("%v after %q", err, shown)
			}
		}
	}
	await(func() bool { return strings.Count(shown, "q quits") == 2 })
	if !strings.Contains(shown, "flows: 1000 (6 shown)") || strings.Count(shown, "239.1.1.1") != 6 {
		t.Errorf("ten lines show %q", shown)
	}
	// The terminal does not control this process, so the signal is not sent by itself.
	if err := errors.Join(unix.IoctlSetWinsize(int(program.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: 20, Col: 80}), unix.Kill(os.Getpid(), unix.SIGWINCH)); err != nil {
		t.Fatal(err)
	}
	await(func() bool { return strings.Contains(shown, "(16 shown)") })
	if _, err := user.WriteString("q"); err != nil {
		t.Fatal(err)
	}
	await(func() bool { return strings.HasSuffix(shown, leaveScreen) })
	modes, err := unix.IoctlGetTermios(int(program.Fd()), unix.TCGETS)
	if status := <-code; status != 0 || err != nil || modes.Lflag&unix.ECHO == 0 {
		t.Errorf("top exits with %d and leaves the terminal as %+v, %v", status, modes, err)
	}
}

func TestMetricsAddressesAreLiteral(t *testing.T) {
	for text, want := range map[string]string{
		":9100": ":9100", "localhost:1": "127.0.0.1:1", "192.0.2.1:9100": "192.0.2.1:9100", "[fe80::1%br0]:9100": "[fe80::1%br0]:9100",
		"9100": "", ":": "", ":65536": "", "::1:9100": "", "example.org:9100": "", "localhost": "", "": "",
	} {
		var got *net.TCPAddr
		if err := listenAddress(&got)(text); (err != nil) != (want == "") || err == nil && got.String() != want {
			t.Errorf("%q gives %v, %v; want %q", text, got, err, want)
		}
	}
}
