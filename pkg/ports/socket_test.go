package ports_test

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/memory"
	"github.com/snoopd/snoopd/pkg/ports"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// open opens something in a namespace, for as long as the test lasts.
func open[T interface{ Close() error }](tb testing.TB, ns *lab.Namespace, opener func() (T, error)) (opened T) {
	tb.Helper()
	must(tb, ns.Do(func() (err error) {
		opened, err = opener()
		return err
	}))
	tb.Cleanup(func() { must(tb, opened.Close()) })
	return opened
}

func listen(tb testing.TB, ns *lab.Namespace, name string) *ports.Socket {
	index := ns.Index(name)
	return open(tb, ns, func() (*ports.Socket, error) { return ports.Listen(index) })
}

// cable is a silent veth pair with a socket on each end.
type cable struct {
	ns        *lab.Namespace
	near, far *ports.Socket
}

func newCable(tb testing.TB, l *lab.Lab) cable {
	ns := l.Namespace()
	ns.Veth("near", ns, "far")
	for _, name := range []string{"near", "far"} {
		must(tb, ns.Netlink.LinkSetMTU(ns.Link(name), 20000))
		ns.DisableIPv6(name)
		ns.SetUp(name, true)
	}
	c := cable{ns, listen(tb, ns, "near"), listen(tb, ns, "far")}
	c.awaitCarrier(tb)
	return c
}

// awaitCarrier waits until frames pass, which is a while after a link is up.
func (c cable) awaitCarrier(tb testing.TB) {
	for from, to := range map[*ports.Socket]*ports.Socket{c.near: c.far, c.far: c.near} {
		labtest.Eventually(tb, labtest.Patience, func() error {
			err := from.Send(report, ports.Tag{}, 0)
			if c.ns.Lab.Settle(); len(drain(tb, to)) == 0 {
				return errors.Join(errors.New("nothing arrives"), err)
			}
			return nil
		})
	}
}

var reader = ports.NewReader()

func drain(tb testing.TB, s *ports.Socket) (all []ports.Frame) {
	for {
		frames, err := reader.Read(s)
		must(tb, err)
		if len(frames) == 0 {
			return all
		}
		for _, f := range frames {
			all = append(all, ports.Frame{Data: slices.Clone(f.Data), Tag: f.Tag})
		}
	}
}

func (c cable) expect(t *testing.T, s *ports.Socket, want ...ports.Frame) {
	t.Helper()
	c.ns.Lab.Settle()
	if diff := cmp.Diff(want, drain(t, s)); diff != "" {
		t.Errorf("frames (-want +got):\n%s", diff)
	}
}

func TestFramesKeepTheirBytesAndTags(t *testing.T) {
	c := newCable(t, labtest.New(t))
	for _, f := range []ports.Frame{
		{Data: report, Tag: ports.Tag{Protocol: lab.Dot1Q, VLAN: 4094, Priority: 7}},
		{Data: report},
		{Data: report, Tag: ports.Tag{Protocol: lab.Dot1Q}},
		{Data: report, Tag: ports.Tag{Protocol: lab.Dot1AD, VLAN: 10, Priority: 1}},
		{Data: slices.Concat(report, bytes.Repeat([]byte{7}, 9216))},
	} {
		must(t, c.far.Send(f.Data, f.Tag, 0))
		c.expect(t, c.near, f)
	}
}

func TestWriterKeepsOrderAndSkipsWhatCannotBeSent(t *testing.T) {
	c := newCable(t, labtest.New(t))
	var frames, want []ports.Frame
	for i := range 3 * ports.BatchSize {
		frame := ports.Frame{Data: report}
		if i%2 == 1 {
			frame.Tag = ports.Tag{Protocol: lab.Dot1Q, VLAN: uint16(i), Priority: 3}
		}
		frames, want = append(frames, frame), append(want, frame)
	}
	frames = slices.Insert(frames, 5, ports.Frame{Data: report[:3]}, ports.Frame{Data: slices.Concat(report, make([]byte, 70000))})
	if failed := new(ports.Writer).Write(c.far, frames, 0); failed != 2 {
		t.Errorf("%d frames failed; want 2", failed)
	}
	c.expect(t, c.near, want...)
}

func TestOnlyAServiceTagCountsAgainstTheMTU(t *testing.T) {
	c := newCable(t, labtest.New(t))
	must(t, c.ns.Netlink.LinkSetMTU(c.ns.Link("far"), 1500))
	full := slices.Concat(report, make([]byte, 1514-len(report)))
	must(t, c.far.Send(full, ports.Tag{Protocol: lab.Dot1Q, VLAN: 5}, 0))
	if err := c.far.Send(full, ports.Tag{Protocol: lab.Dot1AD, VLAN: 5}, 0); !errors.Is(err, unix.EMSGSIZE) {
		t.Errorf("a full frame with an 802.1ad tag: %v", err)
	}
}

func TestSocketIgnoresWhatItsDeviceSends(t *testing.T) {
	c := newCable(t, labtest.New(t))
	must(t, listen(t, c.ns, "near").Send(report, ports.Tag{}, 0))
	c.expect(t, c.far, ports.Frame{Data: report})
	c.expect(t, c.near)
}

func TestMarkedSocketReceivesOnlyControlFramesWithItsMark(t *testing.T) {
	const mark = 0x80001234
	c := newCable(t, labtest.New(t))
	marked := open(t, c.ns, func() (*ports.Socket, error) { return ports.ListenMarked(c.near.Index(), mark) })
	for _, from := range []*ports.Socket{c.near, c.far} {
		must(t, from.Send(report, ports.Tag{}, 0))
		must(t, from.Send(report, ports.Tag{}, mark+1))
		must(t, from.Send(ipv4Frame(unix.IPPROTO_UDP, 0, 0, 0), ports.Tag{}, mark))
		c.expect(t, marked)
		must(t, from.Send(report, ports.Tag{}, mark))
		c.expect(t, marked, ports.Frame{Data: report})
	}
}

func TestEveryFrameOfABurstIsReadOrCounted(t *testing.T) {
	const sent = 20000
	c := newCable(t, labtest.New(t))
	for range sent {
		must(t, c.far.Send(report, ports.Tag{}, 0))
	}
	c.ns.Lab.Settle()
	read := len(drain(t, c.near))
	drops, err := c.near.Drops()
	must(t, err)
	if read < memory.Share(5000) || drops == 0 || read+int(drops) != sent {
		t.Errorf("read %d and dropped %d of %d", read, drops, sent)
	}

	must(t, c.far.Send(slices.Concat(report, make([]byte, 17000)), ports.Tag{}, 0))
	c.expect(t, c.near)
	if drops, err := c.near.Drops(); drops != 1 || err != nil {
		t.Errorf("after an oversized frame: %d drops, %v; want 1", drops, err)
	}
}

func TestLargerBacklogHoldsABurst(t *testing.T) {
	const sent = 20000
	c := newCable(t, labtest.New(t))
	must(t, c.near.SetBacklog(sent))
	for range sent {
		must(t, c.far.Send(report, ports.Tag{}, 0))
	}
	c.ns.Lab.Settle()
	if read := len(drain(t, c.near)); read != sent {
		t.Errorf("read %d of %d", read, sent)
	}
}

func newPoller(tb testing.TB, sockets ...*ports.Socket) *ports.Poller {
	p, err := ports.NewPoller()
	must(tb, err)
	tb.Cleanup(func() { must(tb, p.Close()) })
	for _, s := range sockets {
		must(tb, p.Add(s))
	}
	return p
}

func expectReady(t *testing.T, p *ports.Poller, want ...*ports.Socket) {
	t.Helper()
	if got, err := p.Wait(0); err != nil || !slices.Equal(got, want) {
		t.Errorf("ready: %v, %v; want %v", got, err, want)
	}
}

func TestSocketOutlivesItsPortGoingDown(t *testing.T) {
	c := newCable(t, labtest.New(t))
	p, unread := newPoller(t, c.near), listen(t, c.ns, "near")
	must(t, c.far.Send(report, ports.Tag{}, 0))
	c.ns.Lab.Settle()
	c.ns.SetUp("near", false)
	c.expect(t, c.near, ports.Frame{Data: report})
	expectReady(t, p)
	if err := c.near.Send(report, ports.Tag{}, 0); !errors.Is(err, unix.ENETDOWN) {
		t.Errorf("send while down: %v", err)
	}
	late := listen(t, c.ns, "near")

	c.ns.SetUp("near", true)
	c.awaitCarrier(t)
	if len(drain(t, late)) == 0 {
		t.Error("a socket opened on a down port receives nothing")
	}
	must(t, unread.Send(report, ports.Tag{}, 0))
	c.expect(t, c.far, ports.Frame{Data: report})

	c.ns.Delete("near")
	c.expect(t, c.near)
	expectReady(t, p)
}

func TestPollerReportsASocketUntilItIsDrainedOrRemoved(t *testing.T) {
	c := newCable(t, labtest.New(t))
	p := newPoller(t, c.near, c.far)
	expectReady(t, p)
	for range ports.BatchSize + 1 {
		must(t, c.far.Send(report, ports.Tag{}, 0))
	}
	c.ns.Lab.Settle()
	if frames, err := reader.Read(c.near); len(frames) != ports.BatchSize {
		t.Errorf("read %d frames, %v", len(frames), err)
	}
	expectReady(t, p, c.near)
	expectReady(t, p, c.near)
	must(t, p.Remove(c.near))
	expectReady(t, p)
	must(t, p.Add(c.near))
	expectReady(t, p, c.near)
	drain(t, c.near)
	expectReady(t, p)
}

func TestRemovingAClosedSocketSparesItsSuccessor(t *testing.T) {
	c := newCable(t, labtest.New(t))
	p := newPoller(t, c.near)
	must(t, c.near.Close())
	successor := listen(t, c.ns, "near")
	must(t, p.Add(successor))
	must(t, p.Remove(c.near))
	must(t, c.far.Send(report, ports.Tag{}, 0))
	c.ns.Lab.Settle()
	expectReady(t, p, successor)
}

func TestWakeAndCloseEndAWait(t *testing.T) {
	p := newPoller(t)
	results := make(chan error)
	go func() {
		for err := error(nil); err == nil; {
			_, err = p.Wait(-1)
			results <- err
		}
	}()
	p.Wake()
	must(t, <-results)
	must(t, p.Close())
	err := <-results
	for err == nil {
		err = <-results
	}
	if p.Wake(); !errors.Is(err, os.ErrClosed) {
		t.Errorf("Wait after Close: %v", err)
	}
}

func TestWaitSleepsAgainAfterAWake(t *testing.T) {
	p := newPoller(t)
	p.Wake()
	// A signal may cut a Wait short, but not all of them.
	const timeout = 900 * time.Microsecond
	start := time.Now()
	for range 50 {
		_, err := p.Wait(timeout)
		must(t, err)
	}
	if slept := time.Since(start); slept < 25*timeout {
		t.Errorf("50 waits of %v took only %v", timeout, slept)
	}
}

func TestSocketsCloseWhileInUseAndLeaveNoDescriptor(t *testing.T) {
	c := newCable(t, labtest.New(t))
	descriptors := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		return len(entries)
	}
	before := descriptors()
	var running sync.WaitGroup
	for range 8 {
		s := listen(t, c.ns, "near")
		running.Go(func() { _ = s.Close() })
		running.Go(func() {
			r, err := ports.NewReader(), error(nil)
			for err == nil {
				_, err = r.Read(s)
			}
			_, dropsErr := s.Drops()
			for _, err := range []error{err, dropsErr, s.Send(report, ports.Tag{}, 0)} {
				if !errors.Is(err, os.ErrClosed) {
					t.Errorf("after Close: %v", err)
				}
			}
		})
	}
	running.Wait()
	for _, index := range []int{0, 9999} {
		if err := c.ns.Do(func() error { _, err := ports.Listen(index); return err }); !errors.Is(err, unix.ENODEV) {
			t.Errorf("listen on interface %d: %v", index, err)
		}
	}
	if after := descriptors(); after > before {
		t.Errorf("%d descriptors, %d before", after, before)
	}
}

func TestSendRefusesLessThanAHeader(t *testing.T) {
	if newCable(t, labtest.New(t)).far.Send(report[:13], ports.Tag{}, 0) == nil {
		t.Error("13 bytes were sent")
	}
}

// exchange sends frames one way, and waits for and reads them at the other end.
func (c cable) exchange(tb testing.TB, p *ports.Poller, count int) {
	for range count {
		var frame [64]byte
		copy(frame[:], report)
		must(tb, c.far.Send(frame[:], ports.Tag{Protocol: lab.Dot1Q, VLAN: 5}, 1))
	}
	for count > 0 {
		ready, err := p.Wait(labtest.Patience)
		must(tb, err)
		for _, s := range ready {
			frames, err := reader.Read(s)
			must(tb, err)
			count -= len(frames)
		}
	}
}

func TestFramesCostNoAllocation(t *testing.T) {
	c := newCable(t, labtest.New(t))
	p := newPoller(t, c.near)
	if allocations := testing.AllocsPerRun(100, func() { c.exchange(t, p, 1) }); allocations != 0 {
		t.Errorf("%v allocations per frame", allocations)
	}
}

func BenchmarkSendAndReadBatch(b *testing.B) {
	c := newCable(b, labtest.New(b))
	p := newPoller(b, c.near)
	b.ReportAllocs()
	for b.Loop() {
		c.exchange(b, p, ports.BatchSize)
	}
	b.ReportMetric(float64(b.N*ports.BatchSize)/b.Elapsed().Seconds(), "frames/s")
}
