package mdb

import (
	"net/netip"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/memory"
)

func (b *testBridge) watch(ignoreProtocol uint8) *Watcher {
	b.tb.Helper()
	w, err := Watch(ignoreProtocol)
	must(b.tb, err)
	watchdog := time.AfterFunc(2*patience, func() { _ = w.Close() })
	b.tb.Cleanup(func() {
		watchdog.Stop()
		_ = w.Close()
	})
	return w
}

// events returns all events so far, but for the bridge's link-local groups. It
// knows that it has them all from the deletion of an entry of its own.
func (b *testBridge) events(w *Watcher) []Event {
	b.tb.Helper()
	marker := Entry{Bridge: br0, Port: p3, VLAN: 1, Group: addr("239.255.0.1")}
	must(b.tb, b.add(marker))
	must(b.tb, b.remove(marker))
	var all []Event
	for {
		events, err := w.Next()
		must(b.tb, err)
		for _, e := range events {
			switch {
			case e.Entry == nil, e.Entry.Group != marker.Group && !e.Entry.Group.IsLinkLocalMulticast():
				all = append(all, e)
			case e.Entry.Group == marker.Group && e.Deleted:
				return all
			}
		}
	}
}

func TestWatcherSeesWhatOthersChange(t *testing.T) {
	b := newBridge(t)
	w := b.watch(ownProtocol)
	b.run("bridge",
		"mdb add dev br0 port p1 grp 01:00:00:00:00:07 permanent",
		"mdb add dev br0 port p1 grp ff0e::1:1 permanent",
		"mdb del dev br0 port p1 grp ff0e::1:1",
		"mdb add dev br0 port br0 grp 239.1.1.1")
	e := Entry{Bridge: br0, Port: p1, Group: ipv6.group, Permanent: true, Protocol: ProtocolStatic}
	equal(t, b.events(w), []Event{{Entry: &e}, {Deleted: true, Entry: &e}, {Entry: &Entry{Bridge: br0, Port: br0, Group: ipv4.group}}})
}

func TestWatcherIgnoresOwnWritesButNotTheirDeletion(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family) {
		b := newBridge(t)
		b.needReplace()
		filtered, plain := b.watch(ownProtocol), b.watch(0)
		e := Entry{Bridge: br0, Port: p1, Group: f.group, Mode: Include, Sources: []netip.Addr{f.s1, f.s2}, Protocol: ownProtocol}
		bare := Entry{Bridge: br0, Port: p1, Group: f.other, Protocol: ownProtocol}
		must(t, b.replace(e, bare, bare))
		equal(t, len(b.events(plain)), 5)
		equal(t, b.events(filtered), nil)

		must(t, b.remove(bare))
		equal(t, b.events(filtered), []Event{{Deleted: true, Entry: &bare}})
	})
}

func TestWatcherCanIgnoreStaticEntriesOnEveryKernel(t *testing.T) {
	b := newBridge(t)
	w := b.watch(ProtocolStatic)
	e := Entry{Bridge: br0, Port: p1, Group: ipv4.group, Protocol: ProtocolStatic}
	must(t, b.add(e))
	must(t, b.remove(e))
	equal(t, b.events(w), []Event{{Deleted: true, Entry: &e}})
}

func TestRefreshingARouterCausesNoEvent(t *testing.T) {
	b := newBridge(t)
	w := b.watch(ownProtocol)
	router := &Router{Bridge: br0, Port: p1}
	must(t, b.setRouter(p1, 0, RouterTemporary))
	equal(t, b.events(w), []Event{{Router: router}})
	must(t, b.setRouter(p1, 0, RouterTemporary))
	equal(t, b.events(w), nil)
	must(t, b.setRouter(p1, 0, RouterAuto))
	equal(t, b.events(w), []Event{{Deleted: true, Router: router}})
}

func TestWatcherReportsAnOverrunAndCarriesOn(t *testing.T) {
	b := newBridge(t)
	w := b.watch(0)
	must(t, w.raw.Control(func(fd uintptr) {
		must(t, unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, 16<<10))
	}))
	b.fill(1000)
	_, err := w.Next()
	wantError(t, err, ErrOverrun)

	e := Entry{Bridge: br0, Port: p2, Group: ipv6.group, Protocol: ProtocolStatic}
	must(t, b.add(e))
	equal(t, b.events(w), []Event{{Entry: &e}})
}

func TestWatcherHoldsALargeBurst(t *testing.T) {
	b := newBridge(t)
	w := b.watch(0)
	if unix.SetsockoptInt(b.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, watchBuffer) != nil {
		t.Skip("needs the privilege to pass net.core.rmem_max")
	}
	burst := memory.Share(10_000)
	b.fill(burst)
	equal(t, len(b.events(w)), burst)
}

func TestCloseUnblocksNext(t *testing.T) {
	w := newBridge(t).watch(0)
	result := make(chan error)
	go func() {
		var err error
		for err == nil {
			_, err = w.Next()
		}
		result <- err
	}()
	time.AfterFunc(20*time.Millisecond, func() { _ = w.Close() })
	select {
	case err := <-result:
		wantError(t, err, os.ErrClosed)
	case <-time.After(patience):
		t.Fatal("Next is still blocked")
	}
}
