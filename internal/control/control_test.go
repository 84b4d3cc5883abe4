package control

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// fakeDaemon has one bridge with many memberships, and notes how its loop is used.
type fakeDaemon struct {
	view.Engine
	size      int
	failAfter int // calls; zero is never

	loop                     sync.Mutex
	onLoop                   bool
	calls, inCall, mostInOne int
	offLoop                  atomic.Bool
	yielded, iterating       atomic.Int32
}

func (d *fakeDaemon) BorrowMemberships() iter.Seq[snoop.Membership] {
	return func(yield func(snoop.Membership) bool) {
		d.iterating.Add(1)
		defer d.iterating.Add(-1)
		for i := range d.size {
			if !d.onLoop {
				d.offLoop.Store(true)
			}
			d.inCall++
			d.yielded.Add(1)
			group := netip.AddrFrom4([4]byte{239, byte(i >> 16), byte(i >> 8), byte(i)})
			if !yield(snoop.Membership{Entry: snoop.Entry{Port: 1, Group: group}}) {
				return
			}
		}
	}
}

func (d *fakeDaemon) Inspect(_ context.Context, f func([]view.Bridge)) error {
	d.loop.Lock()
	defer d.loop.Unlock()
	if d.calls++; d.calls == d.failAfter {
		return errors.New("the loop has ended")
	}
	d.onLoop, d.inCall = true, 0
	f([]view.Bridge{{Name: "br0", Engine: d, PortName: func(snoop.PortID) string { return "lan1" }}})
	d.onLoop, d.mostInOne = false, max(d.mostInOne, d.inCall)
	return nil
}

func (d *fakeDaemon) OnLoop(ctx context.Context, piece func(time.Time) bool) (err error) {
	for more := true; more && err == nil; {
		err = d.Inspect(ctx, func([]view.Bridge) { more = piece(time.Time{}) })
	}
	return err
}

func (*fakeDaemon) Reload(context.Context) (string, error) { return "the.toml", nil }

func (*fakeDaemon) Clear(_ context.Context, bridge string) error {
	return fmt.Errorf("no bridge %s", bridge)
}

var endless = Command[int, int]{Name: "endless", Endless: true}

// serve also returns a function that stops the server and waits for it.
func serve(t *testing.T, runDir string, d Daemon) (Client, func()) {
	t.Helper()
	s, err := Listen(t.Context(), runDir)
	if err != nil {
		t.Fatal(err)
	}
	s.HandleDaemon(d)
	Handle(s, endless, func(ctx context.Context, n int, send func(int) error) error {
		err := send(n)
		<-ctx.Done()
		return err
	})
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() { s.Serve(ctx) })
	stop := func() {
		cancel()
		serving.Wait()
	}
	t.Cleanup(stop)
	return Client{RunDir: runDir, Patience: time.Minute}, stop
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got the error %v, want %q in it", err, part)
		}
	}
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for start := time.Now(); !condition(); time.Sleep(time.Millisecond) {
		if time.Since(start) > time.Minute {
			t.Fatal("never happened:", what)
		}
	}
}

func TestADumpTakesSmallTurnsOnTheLoop(t *testing.T) {
	for _, tc := range []struct {
		size   int
		filter view.Filter
		want   int
	}{
		{0, view.Filter{}, 0},
		{pieceBudget, view.Filter{}, pieceBudget},
		{10_000, view.Filter{}, 10_000},
		{100_000, view.Filter{Group: netip.MustParsePrefix("239.1.0.0/24")}, 256},
	} {
		d := &fakeDaemon{size: tc.size}
		client, stop := serve(t, t.TempDir(), d)
		rows, err := Show(view.MDB).Collect(t.Context(), client, tc.filter)
		stop()
		groups := map[netip.Addr]bool{}
		for _, row := range rows {
			groups[row.Group] = true
		}
		if err != nil || len(rows) != tc.want || len(groups) != tc.want {
			t.Errorf("%d rows of %d groups, %v; want %d", len(rows), len(groups), err, tc.want)
		}
		if d.mostInOne > pieceBudget || d.offLoop.Load() {
			t.Errorf("took %d items in one call; used the engine off the loop: %v", d.mostInOne, d.offLoop.Load())
		}
	}
}

func TestAStuckClientHoldsUpNobodyAndIsCleanedUpAfter(t *testing.T) {
	d := &fakeDaemon{size: 100_000}
	client, _ := serve(t, t.TempDir(), d)
	stuck, err := client.send("show mdb", view.Filter{})
	if err != nil {
		t.Fatal(err)
	}
	eventually(t, "the dump begins", func() bool { return d.yielded.Load() > 0 })
	rows, err := Show(view.MDB).Collect(t.Context(), client, view.Filter{Group: netip.MustParsePrefix("239.0.0.1/32")})
	if err != nil || len(rows) != 1 {
		t.Errorf("another client got %v, %v", rows, err)
	}
	if d.iterating.Load() != 1 {
		t.Error("the dump ran to its end with nobody reading it")
	}
	_ = stuck.Close()
	eventually(t, "the dump is abandoned", func() bool { return d.iterating.Load() == 0 })
}

func TestADumpThatIsCutShortIsAnError(t *testing.T) {
	for failAfter := 1; failAfter < 1000/pieceBudget; failAfter++ {
		d := &fakeDaemon{size: 1000, failAfter: failAfter}
		client, stop := serve(t, t.TempDir(), d)
		_, err := Show(view.MDB).Collect(t.Context(), client, view.Filter{})
		wantError(t, err, "the loop has ended")
		if stop(); d.offLoop.Load() || d.iterating.Load() != 0 {
			t.Errorf("the engine is still in use after call %d has failed", failAfter)
		}
	}
}

func TestAReaderRunsOnTheLoopOnlyWithinARange(t *testing.T) {
	d := &fakeDaemon{size: 1000}
	within, seen := true, 0
	err := EachBridge(t.Context(), d, func(b *view.Bridge) error {
		for range b.Engine.BorrowMemberships() {
			for range b.Engine.BorrowMemberships() {
				within, seen = within && d.onLoop, seen+1
			}
			break
		}
		if d.onLoop {
			return errors.New("still on the loop")
		}
		return nil
	})
	if err != nil || !within || seen != d.size || d.mostInOne > pieceBudget+1 {
		t.Errorf("saw %d, at most %d at once, on the loop: %v; %v", seen, d.mostInOne, within, err)
	}
}

func TestAListingMakesNoGarbageForEachRow(t *testing.T) {
	allocations := func(size int) float64 {
		s := &Server{handlers: map[string]handler{}}
		s.HandleDaemon(&fakeDaemon{size: size})
		return testing.AllocsPerRun(1, func() {
			if err := s.handlers["show mdb"](t.Context(), nil, bufio.NewWriter(io.Discard)); err != nil {
				t.Fatal(err)
			}
		})
	}
	// The fake's loop allocates for each piece.
	const rows, perPiece = 64_000, 4
	if more := allocations(1000+rows) - allocations(1000); more > perPiece*rows/pieceBudget {
		t.Errorf("%d more rows take %v more allocations", rows, more)
	}
}

func TestAClientHearsOnceThatAnAnswerIsLarge(t *testing.T) {
	for size, want := range map[int]int{largeAnswer - 1: 0, 3 * largeAnswer: 1} {
		client, _ := serve(t, t.TempDir(), &fakeDaemon{size: size})
		heard := 0
		client.OnLargeAnswer = func() { heard++ }
		if err := Show(view.MDB).Call(t.Context(), client, view.Filter{}, nil); err != nil || heard != want {
			t.Errorf("heard it %d times for %d rows, %v", heard, size, err)
		}
	}
}

func TestCommandsCarryTheirAnswersAndErrors(t *testing.T) {
	client, _ := serve(t, t.TempDir(), &fakeDaemon{})
	if files, err := Reload.Collect(t.Context(), client, None{}); err != nil || len(files) != 1 || files[0] != "the.toml" {
		t.Errorf("reload: %v, %v", files, err)
	}
	wantError(t, Clear.Call(t.Context(), client, "br9", nil), "no bridge br9")
	wantError(t, Command[None, None]{Name: "newer"}.Call(t.Context(), client, None{}, nil), `"newer"`, "restart")
	wantError(t, Command[int, None]{Name: Clear.Name}.Call(t.Context(), client, 1, nil), "bad arguments")
}

func TestABadRequestGetsAnError(t *testing.T) {
	client, _ := serve(t, t.TempDir(), &fakeDaemon{})
	for _, request := range []string{"hello\n", `{"command":"` + strings.Repeat("a", maxRequestSize)} {
		conn, err := dial(client.RunDir)
		if err != nil {
			t.Fatal(err)
		}
		_, _ = conn.Write([]byte(request)) // the server may hang up first
		if line, err := bufio.NewReader(conn).ReadString('\n'); !strings.Contains(line, "bad request") {
			t.Errorf("answer %q, %v", line, err)
		}
		_ = conn.Close()
	}
}

func TestAnEndlessAnswerArrivesAtOnceAndEndsWithTheServer(t *testing.T) {
	client, stop := serve(t, t.TempDir(), &fakeDaemon{})
	got := 0
	err := endless.Call(t.Context(), client, 7, func(n int) error {
		got = n
		stop()
		return nil
	})
	if got != 7 {
		t.Errorf("got %d, %v", got, err)
	}
}

func TestTheSocketIsClosedToOthersAndRemovedAtTheEnd(t *testing.T) {
	for _, name := range []string{"run", strings.Repeat("long", 40)} {
		dir := filepath.Join(t.TempDir(), name)
		client, stop := serve(t, dir, &fakeDaemon{})
		for _, path := range []string{dir, SocketPath(dir)} {
			if info, err := os.Stat(path); err != nil || info.Mode().Perm()&0o077 != 0 {
				t.Errorf("%s: %v, %v", path, info, err)
			}
		}
		if err := Reload.Call(t.Context(), client, None{}, nil); err != nil {
			t.Error(err)
		}
		stop()
		if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
			t.Errorf("left behind: %v, %v", left, err)
		}
		wantError(t, Reload.Call(t.Context(), client, None{}, nil), "snoopd is not running", SocketPath(dir))
	}
}

func TestAStaleSocketIsReplacedAndALiveOneIsNot(t *testing.T) {
	dir := t.TempDir()
	killed, err := listen(dir)
	if err != nil {
		t.Fatal(err)
	}
	_ = killed.Close()
	if err := Reload.Call(t.Context(), Client{RunDir: dir}, None{}, nil); !errors.Is(err, ErrNotRunning) {
		t.Errorf("with a stale socket: %v", err)
	}

	client, _ := serve(t, dir, &fakeDaemon{})
	_, err = Listen(t.Context(), dir)
	wantError(t, err, "another snoopd", "--run-dir")
	if err := Reload.Call(t.Context(), client, None{}, nil); err != nil {
		t.Errorf("after a second daemon was refused: %v", err)
	}
}

func TestAFileInTheSocketsPlaceIsKept(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(SocketPath(dir), []byte("mine"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := Listen(t.Context(), dir)
	wantError(t, err, SocketPath(dir), "--run-dir")
	if data, _ := os.ReadFile(SocketPath(dir)); string(data) != "mine" {
		t.Errorf("the file now holds %q", data)
	}
}

func TestAClientTellsAHungDaemonFromOneThatDied(t *testing.T) {
	dir := t.TempDir()
	listener, err := listen(dir)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	wantError(t, Reload.Call(t.Context(), Client{RunDir: dir, Patience: time.Millisecond}, None{}, nil), "did not answer")

	go func(listener *os.File) {
		for conn, err := accept(listener); err == nil; conn, err = accept(listener) {
			_ = conn.Close()
		}
	}(listener)
	wantError(t, Reload.Call(t.Context(), Client{RunDir: dir}, None{}, nil), "stopped while answering")
}
