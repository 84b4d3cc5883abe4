// Package box follows what the machine does beside bridging, and that bears on
// snooping: its firewall, and the groups that its own stack has joined.
package box

import (
	"errors"
	"maps"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"
)

const (
	// pollInterval is how often the groups are read, since few kernels announce them.
	pollInterval = time.Second
	// pollBytes of the kernel's lists, which is some 50 devices, are read in each interval. Longer ones are read less often.
	pollBytes = 16 << 10
)

// Facts are a snapshot of the box. They must not be changed.
type Facts struct {
	// Firewall names a firewall that sees the MAC addresses of bridged frames. It is empty if there is none.
	Firewall string
	// FiltersBridgedIP tells that there is an IP firewall, and br_netfilter to show it bridged packets.
	FiltersBridgedIP bool
	// ChecksBridged tells, by family, that br_netfilter checks the headers of bridged packets.
	ChecksBridged [2]bool
	// Groups holds the groups of each device, by its index.
	Groups map[int][]netip.Addr
}

func (f *Facts) equal(other *Facts) bool {
	return f.Firewall == other.Firewall && f.FiltersBridgedIP == other.FiltersBridgedIP && f.ChecksBridged == other.ChecksBridged &&
		maps.EqualFunc(f.Groups, other.Groups, slices.Equal)
}

// Watcher follows the Facts of the process's network namespace.
type Watcher struct {
	facts    Facts
	firewall firewall
	bridged  brNetfilter
	stop     func()
	stopped  chan struct{}
	// look asks Next to read the facts.
	look chan struct{}

	// mutex guards the rest and the firewall, which Poll and Next share.
	mutex      sync.Mutex
	ipv4, ipv6 procFile
	unparsed   bool
	// Long lists put off nextPoll, but not the look for a firewall's modules.
	nextPoll, nextModules time.Time
}

// Watch returns a watcher, and the facts as they are now.
func Watch() (*Watcher, Facts) { return watch("/proc/self/net/") }

func watch(dir string) (*Watcher, Facts) {
	w := &Watcher{
		stopped: make(chan struct{}), look: make(chan struct{}, 1),
		ipv4: procFile{path: dir + "igmp", fd: -1}, ipv6: procFile{path: dir + "igmp6", fd: -1},
	}
	w.stop = sync.OnceFunc(func() { close(w.stopped) })
	w.firewall.open()
	w.bridged.open(dir, bridgeSysctls)
	w.facts = w.read(false)
	return w, w.facts
}

// Poll looks for what the kernel does not announce. The watcher has no timer, so
// call it twice a second, when awake anyway. It leaves all that takes long to Next.
func (w *Watcher) Poll(now time.Time) {
	if !w.mutex.TryLock() {
		return
	}
	defer w.mutex.Unlock()
	var news bool
	if !now.Before(w.nextModules) {
		w.nextModules = now.Add(pollInterval)
		news = w.firewall.modulesChanged() || w.bridged.read(w.firewall.nftables.ip) != w.bridged.known
	}
	if !now.Before(w.nextPoll) {
		size := len(w.ipv4.text) + len(w.ipv6.text)
		w.nextPoll = now.Add(pollInterval * time.Duration(1+size/pollBytes))
		news = news || size >= pollBytes || w.reread() || w.firewall.mayHaveChanged()
	}
	if news {
		select {
		case w.look <- struct{}{}:
		default:
		}
	}
}

// Next waits for a change. After Close the error is os.ErrClosed.
func (w *Watcher) Next() (Facts, error) {
	for {
		var chainsChanged bool
		select {
		case <-w.stopped:
			return Facts{}, os.ErrClosed
		case <-w.firewall.changed:
			chainsChanged = true
		case <-w.look:
		}
		if next := w.read(chainsChanged); !next.equal(&w.facts) {
			w.facts = next
			return next, nil
		}
	}
}

func (w *Watcher) read(chainsChanged bool) Facts {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.firewall.stale = w.firewall.stale || chainsChanged
	facts := Facts{Firewall: w.firewall.name(), Groups: w.facts.Groups}
	w.bridged.known = w.bridged.read(w.firewall.nftables.ip)
	facts.FiltersBridgedIP, facts.ChecksBridged = w.bridged.known.filters, w.bridged.known.checks
	// A firewall that is being loaded changes often, and long lists are dear.
	if !chainsChanged && w.reread() {
		facts.Groups, w.unparsed = parseGroups(string(w.ipv4.text), string(w.ipv6.text)), false
	}
	return facts
}

// reread reports whether the lists hold news.
func (w *Watcher) reread() bool {
	ipv4, ipv6 := w.ipv4.reread(), w.ipv6.reread()
	w.unparsed = w.unparsed || ipv4 || ipv6
	return w.unparsed
}

// Close releases the watcher and unblocks Next.
func (w *Watcher) Close() error {
	w.stop()
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.ipv4.close()
	w.ipv6.close()
	w.bridged.close()
	if err := w.firewall.close(); !errors.Is(err, os.ErrClosed) {
		return err
	}
	return nil
}
