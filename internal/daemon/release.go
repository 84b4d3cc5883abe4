package daemon

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

// release hands the bridge back to the kernel. It floods first, and goes on
// flooding until a query has taught the kernel the listeners afresh.
func (b *bridge) release() error {
	if b.state == nil {
		return b.lock.Close()
	}
	for _, p := range b.ports {
		p.stopListening()
	}
	b.now = time.Now()
	b.await(b.devices.wait)
	if b.started() {
		b.engine.Stop(b.now)
		b.flush()
		b.courier.wait()
	}
	var err error
	if b.changed {
		err = b.handBack()
	}
	b.detachAll()
	b.await(b.devices.wait)
	if b.changed {
		err = errors.Join(err, b.restoreSettings())
	}
	if errors.Is(err, unix.ENODEV) {
		err = nil // the bridge went meanwhile
	}
	// After a failed start or stop, the next snoopd may yet restore the bridge.
	if keep := err != nil || b.inherited && !b.changed; !keep {
		err = b.removeState()
	}
	return errors.Join(err, b.journal.close(), b.lock.Close())
}

// await blocks, but not at the cost of the other bridges if the daemon runs on.
func (b *bridge) await(wait func()) {
	if b.running && b.served(b.link.Index) != b {
		b.serveDuring(wait)
	} else {
		wait()
	}
}

// forget lets go of a bridge that no longer exists.
func (b *bridge) forget() {
	b.detachAll()
	b.warn("cannot remove the state", errors.Join(b.removeState(), b.journal.close(), b.lock.Close()))
}

func (b *bridge) detachAll() {
	b.stopSweep()
	b.engine = nil
	for _, p := range b.ports {
		b.detach(p)
	}
	b.warn("cannot remove the bridge from the eBPF maps", b.programs.RemoveBridge(b.link.Index))
}

func (b *bridge) handBack() error {
	if err := b.readSettings(); err != nil {
		return err
	}
	// Nothing is relayed from here on, so nothing may be hidden or narrowed.
	var errs []error
	for _, p := range b.ports {
		errs = append(errs, p.setProgramConfig(true))
	}
	for s := range b.allSegments {
		s.narrow(wire.IPv4, open)
		s.narrow(wire.IPv6, open)
	}
	errs = append(errs, b.awaitFlooding())
	errs = append(errs, b.giveUpEntries())

	// The flood list goes with the ingress programs, so the kernel had to be flooding by now.
	for _, p := range b.ports {
		b.devices.run(p.index, func(bool) { b.warn("cannot detach from a port", b.programs.DetachIngress(p.index, p.device())) })
	}
	b.await(b.devices.wait)
	// A querier may have spoken since, and the kernel has not heard all the answers.
	errs = append(errs, b.awaitFlooding())
	return errors.Join(errs...)
}

// awaitFlooding ends the kernel's beliefs and checks that they are over, since
// its timer can be late, and a querier can speak just then.
func (b *bridge) awaitFlooding() error {
	const attempts = 30
	for range attempts {
		if err := b.endAllBeliefs(); err != nil {
			return err
		}
		b.await(func() { time.Sleep(beliefEnd) })
		// The kernel's own querier is always listed.
		if !b.link.Up || b.settings.Querier {
			return nil
		}
		if queriers, err := b.kernel.Queriers(b.link.Index); err != nil || len(queriers) == 0 {
			return err
		}
	}
	b.log.Warn("the kernel still prunes; listeners may miss streams until the next query", "bridge", b.link.Name)
	return nil
}

func (b *bridge) endAllBeliefs() error {
	if !b.link.Up {
		return nil
	}
	if !b.settings.VLANSnooping && !b.link.VLANFiltering {
		return b.endBelief(0, families[:])
	}
	var errs []error
	for id := range b.vlanSettings {
		errs = append(errs, b.endBelief(id, families[:]))
	}
	return errors.Join(errs...)
}

// giveUpEntries deletes snoopd's entries, or makes them temporary if the kernel
// goes on snooping. It floods the answers to its first query, so older hosts
// silence each other, and it would prune all of them but one.
func (b *bridge) giveUpEntries() error {
	// The kernel takes no deletion while snooping is off, as someone may just have set it.
	if !b.settings.Snooping {
		snooping := b.settings
		snooping.Snooping = true
		if err := b.changeSettings(0, b.settings, snooping); err != nil {
			return err
		}
		b.settings = snooping
		if err := b.endAllBeliefs(); err != nil {
			return err
		}
	}
	_, err := b.kernel.Scan(b.link.Index, func(part []mdb.Entry) {
		for i := range part {
			if entry := &part[i]; !entry.Source.IsValid() && b.originOf(entry) == bySnoopd {
				b.giveUp(keyOf(entry))
			}
		}
	})
	if errors.Is(err, mdb.ErrTooManyRouters) && b.started() {
		for entry := range b.engine.Entries() {
			b.giveUp(engineKey(&entry))
		}
	} else if err != nil {
		return err
	}
	failures, err := b.kernel.Commit(&b.batch)
	if len(failures) > 0 && !b.link.Up {
		b.stranded = true
		b.log.Warn("the kernel deletes no entries while the bridge is down", "bridge", b.link.Name, "entries", len(failures))
	}
	return err
}

func (b *bridge) giveUp(key bpf.Key) {
	if key.Port == b.link.Index || b.isOperators(key) {
		return
	}
	entry := b.entryFor(key)
	switch {
	case b.outOfReach(key):
		b.stranded = true
	case !b.state.Settings.Snooping:
		b.batch.Delete(entry)
	case b.canReplace:
		entry.Protocol = Protocol
		b.batch.Replace(entry)
	default:
		b.batch.Delete(entry)
		b.batch.Add(entry)
	}
}

// restoreSettings puts back the options and the router modes. If the kernel goes
// on snooping, each router's port keeps a temporary mark, since it may stay silent for a while.
func (b *bridge) restoreSettings() error {
	if err := b.readSettings(); err != nil {
		return err
	}
	var errs []error
	for id, current := range b.vlanSettings {
		if original, changed := b.state.VLANs[id]; changed {
			errs = append(errs, b.changeSettings(id, current, original.over(current)))
		}
	}
	original := b.state.Settings.over(b.settings)
	if link := b.links[b.link.Index]; link != nil && !link.VLANFiltering {
		original.VLANSnooping = false
	}
	errs = append(errs, b.changeSettings(0, b.settings, original))

	write := func(port int, vlan uint16, mode mdb.RouterMode) { b.batch.SetRouter(b.link.Index, port, vlan, mode) }
	for _, mark := range b.state.Marks {
		write(mark.Port, mark.VLAN, mark.Base)
		p := b.link.Port(mark.Port)
		switch {
		case p == nil, mark.Base != mdb.RouterAuto, !original.Snooping, !mark.RouterIPv4 && !mark.RouterIPv6:
		case mark.VLAN == 0 || original.VLANSnooping:
			write(mark.Port, mark.VLAN, mdb.RouterTemporary)
		case p.Router == mdb.RouterAuto:
			write(mark.Port, 0, mdb.RouterTemporary)
		}
	}
	// The queries that ended the belief marked the bridge device.
	for id, s := range b.box.segments {
		if s.base == mdb.RouterAuto {
			write(b.link.Index, id, mdb.RouterPermanent)
			write(b.link.Index, id, mdb.RouterAuto)
		}
	}
	// A refusal means that the port or VLAN has gone.
	_, err := b.kernel.Commit(&b.batch)
	return errors.Join(append(errs, err)...)
}
