package box

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// list stands in for /proc/net/igmp6, with one group on each device.
func list(t *testing.T, dir string, devices int) {
	var text strings.Builder
	for i := range devices {
		fmt.Fprintf(&text, "%-4d br%-13d ff150000000000000000000000000018     1 00000004 0\n", i+1, i)
	}
	if err := os.WriteFile(filepath.Join(dir, "igmp6"), []byte(text.String()), 0o600); err != nil {
		t.Fatal(err)
	}
}

func watchIn(t *testing.T, dir string) *Watcher {
	w, _ := watch(dir + "/")
	t.Cleanup(func() { _ = w.Close() })
	return w
}

// expectNewsAt polls just before a time and at it.
func expectNewsAt(t *testing.T, w *Watcher, at time.Time, devices int) {
	t.Helper()
	if w.Poll(at.Add(-time.Millisecond)); len(w.look) > 0 {
		t.Fatal("it looked too soon")
	}
	if w.Poll(at); len(w.look) == 0 {
		t.Fatal("it did not look")
	}
	if facts, err := w.Next(); err != nil || len(facts.Groups) != devices {
		t.Fatalf("got %d devices and the error %v, want %d", len(facts.Groups), err, devices)
	}
}

func TestASmallBoxIsSeenToChangeWithinASecond(t *testing.T) {
	dir, now := t.TempDir(), time.Now()
	w := watchIn(t, dir) // before the file exists
	w.Poll(now)
	select {
	case <-w.look: // a firewall that this process may not read is always looked at again
	default:
	}
	for _, devices := range []int{40, 3, 4} {
		list(t, dir, devices)
		now = now.Add(time.Second)
		expectNewsAt(t, w, now, devices)
	}
}

func TestAnUnchangedBoxWakesNobody(t *testing.T) {
	dir, now := t.TempDir(), time.Now()
	list(t, dir, 10)
	w := watchIn(t, dir)
	if w.firewall.mayHaveChanged() {
		t.Skip("needs root, to follow the firewall")
	}
	for range 3 {
		now = now.Add(time.Second)
		if w.Poll(now); len(w.look) > 0 {
			t.Fatal("Next was woken")
		}
	}
}

func TestLongListsAreReadLessOften(t *testing.T) {
	dir, now := t.TempDir(), time.Now()
	list(t, dir, 1000) // 71 kB
	w := watchIn(t, dir)
	list(t, dir, 999)
	w.Poll(now)
	if facts, _ := w.Next(); len(facts.Groups) != 999 {
		t.Fatalf("got %d devices", len(facts.Groups))
	}
	list(t, dir, 998)
	expectNewsAt(t, w, now.Add(5*time.Second), 998)
}

func TestLongListsDoNotDelayTheNewsOfAFirewall(t *testing.T) {
	dir, now := t.TempDir(), time.Now()
	list(t, dir, 1000)
	w := watchIn(t, dir)
	w.bridged.close()
	w.bridged.open(dir+"/", dir)
	w.firewall.nftables.ip = false // whatever this machine has
	w.Poll(now)
	<-w.look
	w.facts = w.read(false)

	if err := os.WriteFile(filepath.Join(dir, "ip_tables_names"), []byte("filter\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if w.Poll(now.Add(time.Second)); len(w.look) == 0 {
		t.Fatal("it did not look")
	}
	if facts, err := w.Next(); err != nil || !facts.FiltersBridgedIP {
		t.Errorf("FiltersBridgedIP is %t, with the error %v", facts.FiltersBridgedIP, err)
	}
}
