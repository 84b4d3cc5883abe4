package daemon

import (
	"errors"
	"io"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// bridge is one served bridge: its engine, and what the kernel has been told.
type bridge struct {
	*Daemon
	link   *ports.Bridge
	config *config.Bridge
	lock   io.Closer
	engine *snoop.Engine // nil until the first ports are attached
	// outcome gets nil once the bridge is served or no longer wanted, or else why it cannot be.
	outcome chan error

	// ports includes the box, under the bridge's own index.
	ports     map[int]*port
	box       *port
	attaching int
	vlans     map[uint16]*vlan

	state *state
	// inherited tells that an earlier snoopd left the state.
	inherited bool
	// changed tells that there is more to undo than the attached programs.
	changed      bool
	stateChanged bool

	kernelSettings
	table
	marks
	resync
	taught taught

	// witness is why every port is a router port to the kernel, if it is.
	witness     string
	trueMACs    bool
	localGroups map[uint16][]netip.Addr

	// The timers; zero is stopped.
	settingsAt, refreshAt, describeAt, beliefAt, attachmentAt, relearnAt time.Time
}

func newBridge(d *Daemon, link *ports.Bridge, wanted *config.Bridge) (*bridge, error) {
	lock, err := lockBridge(link)
	if err != nil {
		return nil, err
	}
	b := &bridge{Daemon: d, link: link, config: wanted, lock: lock, ports: map[int]*port{}, vlans: map[uint16]*vlan{}}
	b.outcome = make(chan error, 1)
	b.box = &port{bridge: b, index: link.Index}
	return b, nil
}

func (b *bridge) started() bool { return b.engine != nil }

// open records how the bridge is and begins to attach to its devices.
func (b *bridge) open() (err error) {
	if b.canReplace, err = b.kernel.CanReplace(b.link.Index); err != nil {
		return err
	}
	if err := b.readSettings(); err != nil {
		return err
	}
	if err := b.openState(); err != nil {
		return err
	}
	if err := b.setFlood(); err != nil {
		return err
	}
	b.witness = b.findWitness()
	b.trueMACs = b.witness != ""
	b.addPort(b.box)
	b.follow(b.link)
	return nil
}

// start takes the table over from the kernel, once the devices are attached.
func (b *bridge) start() error {
	found, err := b.kernel.Dump(b.link.Index)
	if err != nil && !errors.Is(err, mdb.ErrTooManyRouters) {
		return err
	}
	b.now = time.Now()
	b.changed = true
	b.engine = snoop.New(b.now, b.config.Engine, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())))
	b.state.Programs = b.programs.IDs()
	for _, p := range b.ports {
		p.listen()
	}
	b.describe(true)
	b.adoptRouters(found.Routers)
	b.state.Marks, b.stateChanged = nil, true
	b.settingsDue = true
	b.flush()
	if b.settingsErr != nil {
		return b.settingsErr
	}
	b.chooseStrategy()
	b.countRegistered()
	b.adoptEntries(found.Entries, true)
	b.describeGroups()
	b.flush()
	b.planAttachmentCheck()
	b.log.Info("snooping", "bridge", b.link.Name, "ports", len(b.link.Ports))
	b.conclude(nil)
	return nil
}

// conclude tells a waiting Reload how the start went. Only the first outcome counts.
func (b *bridge) conclude(err error) {
	select {
	case b.outcome <- err:
	default:
	}
}

func (b *bridge) configure(wanted *config.Bridge) {
	b.config = wanted
	if b.started() {
		b.engine.Configure(b.now, wanted.Engine)
		b.describe(true)
		b.settingsDue = true
		b.flush()
		b.countRegistered()
	}
	b.warn("cannot set the flood list", b.setFlood())
}

func (b *bridge) setFlood() error {
	policy := func(s snoop.Settings) bpf.FloodPolicy {
		return bpf.FloodPolicy{Groups: s.Flood, Unregistered: s.FloodUnregistered}
	}
	vlans := map[uint16]bpf.FloodPolicy{}
	for id, settings := range b.config.Engine.VLANs {
		vlans[id] = policy(settings)
	}
	return b.programs.SetFlood(b.link.Index, policy(b.config.Engine.Settings), vlans)
}

func (b *bridge) recoverFromLapse() {
	if !b.started() {
		return
	}
	b.box.count(leaseLapses, 1)
	b.engine.RelearnAll(b.now)
	// Whatever was to be refreshed meanwhile may have run out.
	b.refreshAt = b.now
	b.flush()
	b.resyncSoon()
}

func (b *bridge) deadline() time.Time {
	if !b.started() {
		return time.Time{}
	}
	if b.sweep != nil {
		return b.now
	}
	deadline, _ := b.engine.Deadline()
	for _, timer := range [...]time.Time{b.settingsAt, b.refreshAt, b.describeAt, b.beliefAt, b.straysAt, b.resyncAt, b.restoreAt, b.attachmentAt, b.relearnAt} {
		deadline = sooner(deadline, timer)
	}
	return deadline
}

func (b *bridge) tick() {
	if !b.started() {
		return
	}
	b.engine.Advance(b.polledAt)
	if b.expired(&b.describeAt) {
		b.describe(false)
	}
	if b.expired(&b.settingsAt) {
		b.settingsDue = true
	}
	if b.expired(&b.straysAt) {
		b.clearStrays()
	}
	if b.expired(&b.restoreAt) {
		b.restoreQueried()
	}
	if b.expired(&b.resyncAt) {
		b.startResync()
	}
	if b.expired(&b.beliefAt) {
		b.beliefDue = true
	}
	if b.expired(&b.attachmentAt) {
		b.checkAttachments()
	}
	if b.expired(&b.relearnAt) {
		b.followTopologyChange()
	}
	refresh := b.expired(&b.refreshAt)
	if refresh {
		// Before the belief, or a crash right after it would cut the routers off. writeBeliefs renews the marks again.
		b.rewriteMarks()
		b.settingsDue = true
		b.renewBeliefs()
	}
	b.flush()
	if refresh {
		b.refreshAt = b.now.Add(b.refreshInterval)
		// After the belief, so that the entries outlive it.
		b.startSweep(false)
	}
	b.continueSweep()
}

// warn logs an error that the daemon can live with.
func (b *bridge) warn(message string, err error) {
	if err != nil {
		b.log.Warn(message, "bridge", b.link.Name, "error", err)
	}
}
