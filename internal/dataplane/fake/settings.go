package fake

import (
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

// The timers of the kernel's own querier.
const (
	queryInterval = 125 * time.Second
	queryResponse = 10 * time.Second
)

// defaults are those of a new VLAN.
var defaults = mdb.Settings{Snooping: true, IGMPVersion: 2, MLDVersion: 1, MembershipInterval: 260 * time.Second, QuerierInterval: 255 * time.Second}

// context is the multicast state of the bridge, or of one VLAN.
type context struct {
	mdb.Settings
	queriers  [2]querier
	nextQuery time.Time
}

type querier struct {
	address netip.Addr
	port    int
	// Pruning begins when the answers to the first query are due.
	from, until time.Time
}

// contextOf names the context that counts for a VLAN's frames, and is not ok if they are not snooped on.
func (k *Kernel) contextOf(vlan uint16) (id uint16, ok bool) {
	if whole := k.contexts[0]; !whole.Snooping || !whole.VLANSnooping {
		return 0, whole.Snooping
	}
	return vlan, vlan != 0 && k.contexts[vlan].Snooping
}

func (k *Kernel) counts(context uint16) bool {
	id, ok := k.contextOf(context)
	return ok && id == context
}

func (k *Kernel) prunes(vlan uint16, family wire.Family) bool {
	id, ok := k.contextOf(vlan)
	c := k.contexts[id]
	q := c.queriers[family]
	return ok && !q.from.After(k.now) && (c.Querier || q.until.After(k.now))
}

func (k *Kernel) hearGeneralQuery(port int, id uint16, query *wire.Message) {
	c := k.contexts[id]
	q := &c.queriers[query.Family]
	if !k.running(q.until) {
		q.from = k.after(query.MaxResponse)
	} else if q.address != netip.IPv4Unspecified() && q.address.Less(query.Source) {
		return
	}
	q.address, q.port, q.until = query.Source, port, k.after(c.QuerierInterval)
	k.contexts[id] = c
	k.markRouter(port, id, query.Family)
}

func (k *Kernel) queriers() (found []mdb.Querier) {
	for id, c := range k.contexts {
		for family, q := range c.queriers {
			switch {
			case !k.counts(id):
			case q.until.After(k.now):
				found = append(found, mdb.Querier{VLAN: id, Address: q.address, Port: q.port, Expires: q.until.Sub(k.now)})
			case c.Querier:
				found = append(found, mdb.Querier{VLAN: id, Address: wire.Family(family).Unspecified(), Port: k.bridge.Index})
			}
		}
	}
	return found
}

func (k *Kernel) runQueriers() {
	for id, c := range k.contexts {
		for _, q := range c.queriers {
			k.running(q.from)
			k.running(q.until)
		}
		if !c.Querier || !k.counts(id) || k.running(c.nextQuery) {
			continue
		}
		c.nextQuery = k.after(queryInterval)
		k.contexts[id] = c
		for family, source := range []netip.Addr{netip.IPv4Unspecified(), netip.MustParseAddr("fe80::1")} {
			query := wire.Message{Type: wire.Query, Family: wire.Family(family), SourceMAC: k.bridge.MAC, Source: source, MaxResponse: queryResponse}
			if frame, err := query.Append(nil); err == nil && !c.queriers[family].until.After(k.now) {
				k.flood(k.bridge.Index, id, frame, false)
			}
		}
	}
}

// ChangeSettings implements dataplane.Options. Like the real one it takes up to three writes.
func (p *Process) ChangeSettings(vlan uint16, from, to mdb.Settings) error {
	if vlan != 0 {
		to.HashMax, to.VLANSnooping = from.HashMax, from.VLANSnooping
	}
	stopped, tuned := from, to
	stopped.Snooping, stopped.Querier = from.Snooping && to.Snooping, from.Querier && to.Querier
	tuned.Snooping, tuned.Querier = stopped.Snooping, stopped.Querier
	for _, next := range []mdb.Settings{stopped, tuned, to} {
		if next == from {
			continue
		}
		if err := p.do(Call{Name: "ChangeSettings", VLAN: vlan}, func() error { return p.kernel.changeSettings(vlan, from, next) }); err != nil {
			return err
		}
		from = next
	}
	return nil
}

func change[T comparable](field *T, from, to T) {
	if from != to {
		*field = to
	}
}

func (k *Kernel) changeSettings(id uint16, from, to mdb.Settings) error {
	c, exists := k.contexts[id]
	if !exists {
		return unix.ENOENT
	}
	if to.VLANSnooping && !k.bridge.VLANFiltering {
		return unix.EINVAL
	}
	before := c.Settings
	change(&c.Snooping, from.Snooping, to.Snooping)
	change(&c.Querier, from.Querier, to.Querier)
	change(&c.VLANSnooping, from.VLANSnooping, to.VLANSnooping)
	change(&c.HashMax, from.HashMax, to.HashMax)
	change(&c.IGMPVersion, from.IGMPVersion, to.IGMPVersion)
	change(&c.MLDVersion, from.MLDVersion, to.MLDVersion)
	change(&c.MembershipInterval, from.MembershipInterval, to.MembershipInterval)
	change(&c.QuerierInterval, from.QuerierInterval, to.QuerierInterval)
	for family, q := range c.queriers {
		if c.Querier && !before.Querier && !k.running(q.until) {
			c.queriers[family].from = k.after(queryResponse)
		}
	}
	c.nextQuery = k.after(time.Millisecond)
	k.contexts[id], k.news.Settings = c, true
	if c.VLANSnooping != before.VLANSnooping {
		k.switchContexts(c.VLANSnooping)
	}
	return nil
}

// switchContexts stops the contexts that no longer count. Those of VLANs without the bridge device are overlooked.
func (k *Kernel) switchContexts(perVLAN bool) {
	for id, c := range k.contexts {
		if _, member := searchVLAN(k.bridge.VLANs, id); perVLAN && id == 0 || !perVLAN && member {
			c.queriers = [2]querier{}
			k.contexts[id] = c
		}
	}
	k.stopSnooping(func(port int) bool { return port != k.bridge.Index })
}
