package reconcile_test

import (
	"cmp"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/reconcile"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	lease = time.Second
	grace = 6 * time.Second
	// learning is enough for every port to have been asked and pruned.
	learning = 3 * time.Second
	// maxTurns in one instant is a loop that spins.
	maxTurns = 2000
)

// setup is a kind of bridge.
type setup struct {
	flavour fake.Flavour
	// snooping tells that the kernel snoops before snoopd comes.
	snooping bool
	// vlan is the stations'. The box is no member of it.
	vlan uint16
	// veth tells that all ports but wan are such, and so may be bare.
	veth bool
}

func eachSetup(t *testing.T, test func(*testing.T, setup)) {
	t.Parallel()
	setups := []setup{{fake.Newer, false, 0, true}, {fake.Newer, true, 10, true}}
	for _, f := range []fake.Flavour{fake.Linux61, fake.Newer} {
		setups = append(setups, setup{f, false, 0, false}, setup{f, true, 0, false}, setup{f, false, 10, false}, setup{f, true, 10, false})
	}
	if stride() > 1 {
		setups = []setup{{fake.Linux61, false, 10, false}, {fake.Linux61, true, 0, false}, {fake.Newer, false, 0, false}, {fake.Newer, true, 10, true}}
	}
	for _, s := range setups {
		t.Run(fmt.Sprintf("%v,snooping=%v,vlan=%d,veth=%v", s.flavour, s.snooping, s.vlan, s.veth), func(t *testing.T) {
			t.Parallel()
			test(t, s)
		})
	}
}

func (s setup) port(index int) ports.Port {
	name := [...]string{lan1: "lan1", lan2: "lan2", wan: "wan", feed: "feed", spare: "spare"}[index]
	port := fake.Port(index, name)
	if s.vlan != 0 {
		port = fake.Port(index, name, s.vlan)
	}
	if s.veth && index != wan {
		port.Kind = "veth"
	}
	return port
}

// world is a network with the daemon's loop, on a fake clock. It ends the
// test as soon as a write, or the passing of time, takes a wanted stream away.
type world struct {
	t *testing.T
	setup
	network
	config   *config.Bridge
	box      plan.Box
	operator *fake.Process
	// original is what a stop has to leave.
	original *dataplane.Reading
	// patience is how much longer than learning a port may get more than it wants.
	patience time.Duration
	// story tells a failure's reader what led to it.
	story []string

	process *fake.Process
	bridge  *reconcile.Bridge
	// hung holds up the loop, deaf the kernel's events, and slow the answers from beside the loop.
	hung, deaf, slow bool
	steps            int
	written          func(fake.Call)
	// mute drops the frames that snoopd sends.
	mute bool
	// othersWait tells that other bridges have yet to start.
	othersWait bool
	// holdLook, if set, is handed the answer to a look at the ports, to give it when it likes.
	holdLook func(answer func())
}

func newWorld(t *testing.T, s setup) *world {
	return newWorldOn(t, s, fake.Bridge(s.port(lan1), s.port(lan2), s.port(wan), s.port(feed)))
}

func newWorldOn(t *testing.T, s setup, bridge *ports.Bridge) *world {
	w := &world{t: t, setup: s, network: network{kernel: fake.New(s.flavour, bridge)}}
	w.kernel.Transmit, w.operator = w.hear, w.kernel.Connect()
	for _, f := range [][2]netip.Addr{{tv, camera}, {tv, intruder}, {radio, camera}, {radio, intruder}, {ssdp, camera}, {tv6, labtest.Source(wire.IPv6, 1)}} {
		w.flows = append(w.flows, fake.Flow{From: feed, VLAN: s.vlan, Group: f[0], Source: f[1]})
	}
	w.configure("")
	w.set(func(settings *mdb.Settings) { settings.Snooping = s.snooping })
	w.original = w.kernel.Read(dataplane.Settings | dataplane.Topology)
	return w
}

// serving returns a world in which snoopd prunes, and lan1 listens to tv.
func serving(t *testing.T, s setup) *world {
	w := newWorld(t, s)
	w.join(station{port: lan1, group: tv})
	w.start()
	w.converge()
	return w
}

func (w *world) must(err error) {
	if err != nil {
		w.t.Helper()
		var calls []fake.Call
		if w.process != nil {
			calls = w.process.Calls[max(0, len(w.process.Calls)-12):]
		}
		w.t.Fatalf("%v\nafter %q\nlast calls: %v", err, w.story, calls)
	}
}

func (w *world) expect(ok bool, format string, args ...any) {
	if !ok {
		w.t.Helper()
		w.must(fmt.Errorf(format, args...))
	}
}

func (w *world) join(s station) {
	s.vlan = w.vlan
	w.add(s)
}

func (w *world) configure(toml string) {
	cfg, err := config.Parse("snoopd.toml", []byte("[[bridge]]\nname = 'br0'\n"+toml))
	w.must(err)
	if w.config = &cfg.Bridges[0]; w.bridge != nil {
		w.bridge.Configure(w.config)
	}
}

func (w *world) setFirewall(name string) {
	w.box.Firewall = name
	w.bridge.ObserveBox(w.box)
}

// set changes the bridge's settings as the operator.
func (w *world) set(change func(*mdb.Settings)) {
	from := w.kernel.Read(dataplane.Settings).Settings[0]
	to := from
	change(&to)
	w.must(w.operator.ChangeSettings(0, from, to))
}

// commit writes the operator's batch.
func (w *world) commit() {
	failures, err := w.operator.Commit()
	w.expect(err == nil && len(failures) == 0, "the operator's write failed: %v %v", err, failures)
}

func (w *world) entry(port int, group netip.Addr) mdb.Entry {
	return mdb.Entry{Bridge: fake.Index, Port: port, VLAN: w.vlan, Group: group}
}

func (w *world) gets(port int, group, source netip.Addr) bool {
	return w.kernel.Forwards(fake.Flow{From: feed, VLAN: w.vlan, Group: group, Source: source}, port)
}

func (w *world) start() {
	w.kernel.News()
	w.process = w.kernel.Connect()
	w.process.Own(grace)
	w.process.RenewLease(lease)
	w.process.Written = func(call fake.Call) {
		if w.must(cmp.Or(w.lost(), w.spoilt())); w.written != nil {
			w.written(call)
		}
	}
	w.bridge = reconcile.New(w.kernel.Topology(), w.config, w.box, reconcile.Options{
		Kernel: mutable{w.process, w}, Files: w.process.Files(), Clock: w.kernel.Now, Random: rand.New(rand.NewPCG(1, 2)),
		Log: slog.New(slog.DiscardHandler), Publish: func(time.Time, *ports.Bridge, []snoop.Event) {},
		OthersWait: func() bool { return w.othersWait },
	})
}

// mutable is the kernel of a world that can be mute, or hold a look back.
type mutable struct {
	*fake.Process
	w *world
}

func (k mutable) Read(parts dataplane.Part, done func(*dataplane.Reading, error)) {
	k.Process.Read(parts, func(found *dataplane.Reading, err error) {
		if parts&dataplane.Attachments != 0 && k.w.holdLook != nil {
			k.w.holdLook(func() { done(found, err) })
		} else {
			done(found, err)
		}
	})
}

func (k mutable) Queue(port int, frame ports.Frame) {
	if !k.w.mute {
		k.Process.Queue(port, frame)
	}
}

// crashed returns a copy of the world in which snoopd has just been killed.
func (w *world) crashed() *world {
	c := &world{t: w.t, setup: w.setup, config: w.config, box: w.box, original: w.original, story: append(slices.Clip(w.story), "a crash")}
	c.network = network{kernel: w.kernel.Fork(), stations: slices.Clone(w.stations), frames: slices.Clone(w.frames), flows: w.flows}
	c.kernel.Transmit, c.operator = c.hear, c.kernel.Connect()
	return c
}

func (w *world) step() {
	w.steps++
	w.bridge.Step(w.kernel.Now())
}

func (w *world) tell(news fake.News) {
	if news.Topology != nil {
		w.bridge.ObserveTopology(news.Topology, news.Settings)
		w.step()
	}
	for _, event := range news.MDB {
		w.bridge.ObserveMDB(event)
	}
}

// turn does what the daemon's loop does, and reports whether there was anything.
func (w *world) turn() bool {
	if w.deliver(); w.bridge == nil || w.hung {
		return false
	}
	before := w.steps
	w.process.RenewLease(lease)
	for _, a := range w.process.Arrivals() {
		w.bridge.Receive(a.Port, []ports.Frame{a.Frame}, 0)
		w.step()
	}
	if !w.deaf {
		w.tell(w.kernel.News())
	}
	if w.process.Work(); !w.slow {
		w.process.Complete()
	}
	if deadline := w.bridge.Deadline(); !deadline.IsZero() && !deadline.After(w.kernel.Now()) {
		w.step()
	}
	return w.steps > before
}

func (w *world) run(span time.Duration) { w.runUntil(span, func() bool { return false }) }

func (w *world) runUntil(limit time.Duration, reached func() bool) bool {
	for end := w.kernel.Now().Add(limit); ; {
		for turns := 0; !reached() && w.turn(); turns++ {
			w.expect(turns < maxTurns, "the loop spins")
		}
		if w.must(w.lost()); reached() || !end.After(w.kernel.Now()) {
			return reached()
		}
		times := []time.Time{end, w.kernel.Deadline()}
		if len(w.frames) > 0 {
			times = append(times, w.frames[0].at)
		}
		if w.bridge != nil && !w.hung {
			times = append(times, w.bridge.Deadline())
		}
		next := slices.MinFunc(slices.DeleteFunc(times, time.Time.IsZero), time.Time.Compare)
		if w.kernel.Advance(next.Sub(w.kernel.Now())); w.bridge != nil && !w.hung {
			w.process.RenewLease(lease)
		}
	}
}

func (w *world) done() bool {
	done, _, _ := w.bridge.Done()
	return done
}

// converge checks that every port comes to get just what it wants.
func (w *world) converge() {
	w.t.Helper()
	w.run(learning)
	w.converged()
}

func (w *world) converged() {
	w.t.Helper()
	for end := w.kernel.Now().Add(w.patience); w.kernel.Now().Before(end) && (w.bridge.Failure().Err != nil || w.inexact() != nil); {
		w.run(learning)
	}
	w.expect(w.bridge.Started(), "snoopd does not serve the bridge")
	w.must(w.bridge.Failure().Err)
	w.must(w.inexact())
}

func (w *world) finish() {
	w.t.Helper()
	w.expect(w.runUntil(time.Minute, w.done), "snoopd does not end, but stays in stage %d", w.bridge.Plan.Stage())
	_, _, err := w.bridge.Done()
	w.must(err)
}

// stop checks that the bridge is left as it was found.
func (w *world) stop() {
	w.t.Helper()
	w.bridge.Stop()
	w.finish()
	w.restored()
}

func (w *world) restored() {
	w.t.Helper()
	found := w.kernel.Read(dataplane.Settings | dataplane.Topology | dataplane.Table | dataplane.Attachments)
	w.expect(maps.Equal(found.Settings, w.original.Settings), "the settings are %+v, and were %+v", found.Settings, w.original.Settings)
	now, before := *found.Topology, *w.original.Topology
	now.Ports = now.Ports[:len(before.Ports)]
	w.expect(reflect.DeepEqual(now, before), "the bridge is %+v, and was %+v", now, before)
	w.expect(len(found.Attachments) == 0, "programs are left on %v", found.Attachments)
	w.expect(len(w.macPorts()) == 0, "entries for a MAC address are left on %v", w.macPorts())
	w.expect(len(w.kernel.Files) == 0, "files are left: %s", w.kernel.Files)
	w.expect(w.snooping || found.Own.Len() == 0, "entries are left on %v", found.Places)
	for e := range found.Entries.All {
		w.expect(!e.Permanent, "a permanent entry is left: %+v", e)
	}
}
