package daemon

import (
	"errors"
	"fmt"
	"os"

	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

func (d *Daemon) watch() error {
	links, err := ports.Watch()
	if err != nil {
		return err
	}
	d.closers = append(d.closers, links)
	table, err := mdb.Watch(Protocol)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, table)
	d.background.Go(func() { follow(d, links.Next, d.hearLinks) })
	d.background.Go(func() { follow(d, table.Next, d.hearTable) })
	return nil
}

// follow posts a watcher's events to the loop. While the loop is busy they wait in the kernel.
func follow[E ports.Event | mdb.Event](d *Daemon, next func() ([]E, error), hear func([]E)) {
	for {
		events, err := next()
		work := func() { hear(events) }
		switch {
		case errors.Is(err, os.ErrClosed):
			return
		case errors.Is(err, mdb.ErrOverrun):
			work = d.hearOverrun
		case err != nil:
			d.post(func() { d.fail(fmt.Errorf("follow the kernel's events: %w", err)) })
			return
		}
		if !d.post(work) {
			return
		}
	}
}

func (d *Daemon) hearLinks(events []ports.Event) {
	for _, event := range events {
		switch {
		case event.Move != nil:
			if b := d.served(event.Move.Bridge); b != nil && b.started() {
				b.hearMove(event.Move)
			}
		case event.Overrun:
			d.hearOverrun()
			// A port may have flapped, or a listener moved, unseen.
			for _, b := range d.bridges {
				if b.started() {
					b.engine.RelearnAll(d.now)
				}
			}
		default:
			d.hearBridge(event)
			d.readClock()
		}
	}
	for _, b := range d.bridges {
		b.flush()
	}
}

func (d *Daemon) hearBridge(event ports.Event) {
	link := event.Bridge
	if event.Gone {
		delete(d.links, link.Index)
		delete(d.retryAt, link.Name)
	} else {
		d.links[link.Index] = link
	}
	d.reconcileOrLog()
	if b := d.served(link.Index); b != nil {
		if event.Settings {
			d.within(&b.settingsAt, settingsDelay)
		}
		b.follow(link)
	}
}

func (b *bridge) hearMove(move *ports.Move) {
	b.taught.moved(move)
	b.engine.Move(b.now, snoop.PortID(move.Port), move.VLAN, move.MAC)
}

func (d *Daemon) hearTable(events []mdb.Event) {
	for _, event := range events {
		if event.Entry != nil {
			if b := d.served(event.Entry.Bridge); b != nil && b.started() {
				b.hearEntry(event)
			}
		} else if b := d.served(event.Router.Bridge); b != nil && b.started() {
			b.hearRouter(event)
		}
	}
	for _, b := range d.bridges {
		b.flush()
	}
}

func (d *Daemon) hearOverrun() {
	d.log.Warn("netlink overrun: events were lost; resynchronising with the kernel")
	for _, b := range d.bridges {
		b.box.count(netlinkOverruns, 1)
		b.resyncSoon()
	}
}
