package dataplane_test

import (
	"errors"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// machine is the world around a dataplane.Bridge.
type machine interface {
	// await runs the loop until an answer has been given.
	await()
	eventually(check func() error)
	lease(span time.Duration)
	own(grace time.Duration)
	release()
	// successor returns another process on the same bridge.
	successor() *rig
	inject(port int, vlan uint16, frame []byte)
	forwards(f fake.Flow, to int) bool
	// heard, sent and events return all so far: on a port's socket, on its wire, and from the MDB.
	heard(port int) []ports.Frame
	sent(port int) []ports.Frame
	events() []mdb.Event
	disable(port int)
}

var portNames = []string{"a", "b", "c"}

// onBoth runs a test on the fake and on Linux. With VLANs, the ports are tagged in those and the box is in VLAN 1.
func onBoth(t *testing.T, vlans []uint16, test func(*rig)) {
	t.Parallel()
	for name, build := range map[string]func(*testing.T) *rig{
		"fake 6.1":   func(t *testing.T) *rig { return newPaper(t, fake.Linux61, vlans) },
		"fake newer": func(t *testing.T) *rig { return newPaper(t, fake.Newer, vlans) },
		"Linux":      func(t *testing.T) *rig { return newLinux(t, vlans).rig },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(build(t))
		})
	}
}

func tagOf(vlan uint16) ports.Tag {
	if vlan == 0 {
		return ports.Tag{}
	}
	return ports.Tag{Protocol: lab.Dot1Q, VLAN: vlan}
}

type paper struct {
	t             *testing.T
	kernel        *fake.Kernel
	process       *fake.Process
	socket, wires map[int][]ports.Frame
	news          []mdb.Event
}

func newPaper(t *testing.T, flavour fake.Flavour, vlans []uint16) *rig {
	k := fake.New(flavour, fake.Bridge(fake.Port(2, "a", vlans...), fake.Port(3, "b", vlans...), fake.Port(4, "c", vlans...)))
	p := &paper{t: t, kernel: k, process: k.Connect(), socket: map[int][]ports.Frame{}, wires: map[int][]ports.Frame{}}
	k.Transmit = func(port int, vlan uint16, frame []byte) {
		p.wires[port] = append(p.wires[port], ports.Frame{Data: frame, Tag: tagOf(vlan)})
	}
	return &rig{T: t, Bridge: p.process, machine: p, files: p.process.Files(), box: fake.Index, a: 2, b: 3, c: 4}
}

func (p *paper) await()                                     { p.process.Complete() }
func (p *paper) lease(span time.Duration)                   { p.process.RenewLease(span) }
func (p *paper) inject(port int, vlan uint16, frame []byte) { p.kernel.Receive(port, vlan, frame) }
func (p *paper) forwards(f fake.Flow, to int) bool          { return p.kernel.Forwards(f, to) }
func (p *paper) sent(port int) []ports.Frame                { return p.wires[port] }

func (p *paper) own(grace time.Duration) { p.process.Own(grace) }
func (p *paper) release()                { p.process.Release() }

func (p *paper) successor() *rig {
	next := &paper{t: p.t, kernel: p.kernel, process: p.kernel.Connect(), socket: map[int][]ports.Frame{}}
	return &rig{T: p.t, Bridge: next.process, machine: next}
}

func (p *paper) eventually(check func() error) {
	p.t.Helper()
	for end := p.kernel.Now().Add(labtest.Patience); check() != nil; p.kernel.Advance(10 * time.Millisecond) {
		if p.kernel.Now().After(end) {
			p.t.Fatal(check())
		}
	}
}

func (p *paper) heard(port int) []ports.Frame {
	for _, a := range p.process.Arrivals() {
		p.socket[a.Port] = append(p.socket[a.Port], a.Frame)
	}
	return p.socket[port]
}

func (p *paper) events() []mdb.Event {
	p.news = append(p.news, p.kernel.News().MDB...)
	return p.news
}

func (p *paper) disable(port int) {
	p.kernel.ChangePort(port, func(p *ports.Port) { p.State = ports.Disabled })
}

// linux is also the adapter's Loop.
type linux struct {
	rig    *rig
	sw     *lab.Bridge
	hosts  map[int]*lab.Host
	kernel *dataplane.Linux
	jobs   sync.WaitGroup
	inbox  chan func()
	unlock func() error
	socket map[int][]ports.Frame

	mutex sync.Mutex
	news  []mdb.Event
}

func newLinux(t *testing.T, vlans []uint16) *linux {
	var needs []labtest.Feature
	if vlans != nil {
		needs = append(needs, labtest.VLANFiltering)
	}
	sw := labtest.New(t, needs...).Switch()
	l := &linux{sw: sw, hosts: map[int]*lab.Host{}, inbox: make(chan func(), 16), socket: map[int][]ports.Frame{}}
	if vlans != nil {
		sw.Set(lab.VLANFiltering, 1)
	}
	sw.DisableIPv6(sw.Name)
	for _, name := range portNames {
		h := sw.Host(name)
		// The hosts' own reports would make entries.
		h.DisableIPv6(h.Interface)
		h.Tap()
		if l.hosts[sw.Index(name)] = h; vlans != nil {
			sw.Trunk(name, vlans...)
		}
	}
	labtest.StayIn(t, sw.Namespace)
	var watcher *mdb.Watcher
	sw.Lab.Check(sw.Do(func() (err error) {
		if watcher, err = mdb.Watch(dataplane.Protocol); err == nil {
			l.kernel, err = dataplane.Open(l)
		}
		return err
	}), "open the dataplane")
	t.Cleanup(func() {
		sw.Lab.Check(l.kernel.Close(), "close the dataplane")
		sw.Lab.Check(watcher.Close(), "close the watcher")
		l.jobs.Wait()
	})
	l.jobs.Go(func() {
		for events, err := watcher.Next(); err == nil; events, err = watcher.Next() {
			l.mutex.Lock()
			l.news = append(l.news, events...)
			l.mutex.Unlock()
		}
	})
	l.rig = &rig{T: t, machine: l, files: undo.Dir(t.TempDir()), box: sw.Index(sw.Name), a: sw.Index("a"), b: sw.Index("b"), c: sw.Index("c")}
	l.rig.claim(l, sw.Name)
	l.eventually(func() error {
		bridge := l.rig.read(dataplane.Topology).Topology
		waiting := slices.ContainsFunc(bridge.Ports, func(p ports.Port) bool { return p.State != ports.Forwarding })
		return unless(!bridge.NoCarrier && !waiting, "the bridge or a port has no carrier")
	})
	return l
}

func (r *rig) claim(l *linux, name string) {
	var release func() error
	r.must(l.sw.Do(func() error {
		topology, err := ports.Lookup(name)
		if err == nil {
			r.Bridge, release, err = l.kernel.Claim(topology)
		}
		return err
	}))
	release = sync.OnceValue(release)
	l.unlock = release
	r.Cleanup(func() {
		for _, index := range []int{r.box, r.a, r.b, r.c} {
			r.hook(index, plan.NoHooks)
		}
		r.must(release())
	})
}

func (l *linux) Go(job func()) {
	l.jobs.Go(func() {
		if err := l.sw.Do(func() error { job(); return nil }); err != nil {
			panic(err)
		}
	})
}

func (l *linux) Post(work func()) bool {
	l.inbox <- work
	return true
}

func (l *linux) await() {
	select {
	case work := <-l.inbox:
		work()
	case <-time.After(labtest.Scale(labtest.Patience)):
	}
}

func (l *linux) eventually(check func() error) {
	l.rig.Helper()
	labtest.Eventually(l.rig.T, labtest.Patience, check)
}

func (l *linux) lease(span time.Duration) { l.rig.must(l.kernel.Programs.Renew(span)) }
func (l *linux) disable(port int)         { l.sw.SetUp(l.hosts[port].Name, false) }

func (l *linux) own(grace time.Duration) { l.rig.must(l.kernel.Programs.Own(grace)) }
func (l *linux) release()                { l.rig.must(l.kernel.Programs.Release()) }

func (l *linux) successor() *rig {
	next := &linux{sw: l.sw, inbox: make(chan func(), 16), socket: map[int][]ports.Frame{}}
	next.rig = &rig{T: l.rig.T, machine: next}
	l.rig.must(l.unlock())
	l.rig.must(l.sw.Do(func() error {
		topology, err := ports.Lookup(l.sw.Name)
		if err == nil {
			next.kernel, err = dataplane.Open(next)
		}
		if err == nil {
			next.rig.Bridge, next.unlock, err = next.kernel.Claim(topology)
		}
		return err
	}))
	l.rig.Cleanup(func() {
		l.rig.must(errors.Join(next.unlock(), next.kernel.Close()))
		next.jobs.Wait()
	})
	return next.rig
}

func (l *linux) inject(port int, vlan uint16, frame []byte) {
	if vlan != 0 {
		frame = lab.Tag(frame, lab.Dot1Q, vlan)
	}
	l.hosts[port].Inject(frame)
	l.sw.Lab.Settle()
}

func (l *linux) forwards(f fake.Flow, to int) bool {
	return l.hosts[f.From].Measure(lab.Flow{Group: f.Group, Source: f.Source, VLAN: f.VLAN}, 1, l.hosts[to])[0] > 0
}

func (l *linux) heard(port int) []ports.Frame {
	ready, err := l.kernel.Wait(0)
	l.rig.must(err)
	for _, p := range ready {
		frames, _, err := p.Read()
		l.rig.must(err)
		for _, f := range frames {
			l.socket[p.Index] = append(l.socket[p.Index], ports.Frame{Data: slices.Clone(f.Data), Tag: f.Tag})
		}
	}
	return l.socket[port]
}

func (l *linux) sent(port int) (frames []ports.Frame) {
	l.sw.Lab.Settle()
	// The kernel's bridge sends MRD and reports of its own once it snoops.
	for _, f := range l.hosts[port].Tap().Frames(func(f lab.Frame) bool { return f.SourceMAC == station }) {
		frames = append(frames, ports.Frame{Data: f.Bytes, Tag: tagOf(f.VLAN)})
	}
	return frames
}

func (l *linux) events() []mdb.Event {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	return slices.Clone(l.news)
}

// station is the sender of every control frame in these tests.
var station = wire.MAC{2, 0, 0, 0, 0xfe, 1}

func addressOf(family wire.Family) netip.Addr {
	return netip.MustParseAddr([...]string{"10.0.0.1", "fe80::1"}[family])
}
