package daemon

import (
	"errors"
	"fmt"
	"os"

	"github.com/snoopd/snoopd/internal/box"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
)

// watch comes before any reading, so that nothing falls between that and the events.
func (d *Daemon) watch() error {
	topology, err := ports.Watch()
	if err != nil {
		return err
	}
	d.closers = append(d.closers, topology)
	first, err := topology.Next()
	if err != nil {
		return err
	}
	for _, event := range first {
		d.known[event.Bridge.Index] = event.Bridge
	}
	table, err := mdb.Watch(dataplane.Protocol)
	if err != nil {
		return err
	}
	table.IncludeMACs()
	machine, facts := box.Watch()
	d.machine, d.box, d.closers = machine, plan.Box(facts), append(d.closers, table, machine)
	d.Go(func() { d.forwardTopology(topology) })
	d.Go(func() { forward(d, table.Next, d.hearTable) })
	d.Go(func() { forward(d, machine.Next, d.hearBox) })
	return nil
}

// forwardTopology has one batch on its way at a time, since a snapshot of many trunks can hold megabytes.
func (d *Daemon) forwardTopology(topology *ports.Watcher) {
	underWay := make(chan struct{}, 1)
	forward(d, func() ([]ports.Event, error) {
		select {
		case underWay <- struct{}{}:
			return topology.Next()
		case <-d.done:
			return nil, os.ErrClosed
		}
	}, func(events []ports.Event) {
		d.hearTopology(events)
		<-underWay
	})
}

// forward posts a watcher's events to the loop. While the loop is busy they wait in the kernel.
func forward[E []ports.Event | []mdb.Event | box.Facts](d *Daemon, next func() (E, error), hear func(E)) {
	for {
		events, err := next()
		work := func() { hear(events) }
		switch {
		case errors.Is(err, os.ErrClosed):
			return
		case errors.Is(err, mdb.ErrOverrun):
			work = func() { d.hearOverrun(false) }
		case err != nil:
			d.Post(func() { d.fail(fmt.Errorf("follow the kernel's events: %w", err)) })
			return
		}
		if !d.Post(work) {
			return
		}
	}
}

func (d *Daemon) hearTopology(events []ports.Event) {
	for _, event := range events {
		switch {
		case event.Move != nil:
			if b := d.bridges[event.Move.Bridge]; b != nil {
				b.ObserveMove(event.Move)
			}
		case event.Overrun:
			d.hearOverrun(true)
		case event.Filters:
			if b := d.bridges[event.Bridge.Index]; b != nil {
				b.ObserveFilter()
			}
		default:
			d.hearBridge(event)
			d.keepLease()
		}
	}
}

func (d *Daemon) hearBridge(event ports.Event) {
	topology := event.Bridge
	b := d.bridges[topology.Index]
	if before := d.known[topology.Index]; before != nil && (event.Gone || before.Name != topology.Name) {
		delete(d.refusals, before.Name)
	}
	if event.Gone {
		delete(d.known, topology.Index)
	} else {
		d.known[topology.Index] = topology
		d.chooseOrLog(topology)
	}
	switch {
	case b == nil:
		return
	case event.Gone && !d.options.Config.Names(topology.Name):
		d.log.Info("the bridge is gone", "bridge", topology.Name)
		b.Forget()
	case event.Gone:
		d.log.Warn("the bridge is gone; waiting for it to come back", "bridge", topology.Name)
		b.Forget()
	default:
		b.ObserveTopology(topology, event.Settings)
	}
	d.step(b) // the next snapshot may undo this one
}

func (d *Daemon) hearTable(events []mdb.Event) {
	for _, event := range events {
		var index int
		if event.Entry != nil {
			index = d.kernel.BridgeOf(event.Entry.Bridge)
		} else {
			index = event.Router.Bridge
		}
		if b := d.bridges[index]; b != nil {
			b.ObserveMDB(event)
		}
	}
}

func (d *Daemon) hearBox(facts box.Facts) {
	d.box = plan.Box(facts)
	for _, b := range d.bridges {
		b.ObserveBox(d.box)
	}
}

func (d *Daemon) hearOverrun(aboutPorts bool) {
	d.log.Warn("netlink overrun: events were lost; resynchronising with the kernel")
	for _, b := range d.bridges {
		if aboutPorts {
			d.pace(&b.queued.portsOverrun, func() { b.ObserveOverrun(true) })
		} else {
			d.pace(&b.queued.overrun, func() { b.ObserveOverrun(false) })
		}
	}
}
