package snoop

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/mrd"
	"github.com/snoopd/snoopd/pkg/wire"
)

var families = [...]wire.Family{wire.IPv4, wire.IPv6}

type domainKey struct {
	vlan   uint16
	family wire.Family
}

func (k domainKey) compare(other domainKey) int {
	return cmp.Or(cmp.Compare(k.vlan, other.vlan), cmp.Compare(k.family, other.family))
}

// domain is one VLAN in one address family. It exists while a port forwards in it.
type domain struct {
	slot
	domainKey
	engine   *Engine
	settings Settings

	mac      wire.MAC
	mtu      int
	address  netip.Addr // of the box; zero if it has none
	networks []netip.Prefix
	routes   bool

	portContexts []*portContext
	routers      []*portContext
	overlays     []*portContext
	local        *portContext
	groups       int
	pruning      bool

	election
	rounds
	search
	roaming
	discovery *mrd.Engine
	reporter  reporter
	rejoiner  rejoiner

	// lists is the digestLists of the settings.
	lists   uint32
	saved   saved
	unsaved bool
}

// nobodysMAC stands in until SetInterface gives a real one.
var nobodysMAC = wire.MAC{0x02, 0, 0, 0, 0, 0x01}

const defaultMTU = 1500

func (e *Engine) domain(key domainKey) *domain {
	if d := e.domains[key]; d != nil {
		return d
	}
	d := &domain{domainKey: key, engine: e}
	d.readSettings()
	e.domains[key] = d
	d.reporter.domain = d
	d.rejoiner.restart(d)
	d.discovery = mrd.New(key.family, d.settings.MRD, e.random)
	d.probeGroup = e.probeGroup(key.family)
	d.starting, d.nextQuery = true, e.now.add(probeWait)
	d.readInterface()
	d.gatherReceivers()
	return d
}

func (d *domain) readSettings() {
	d.settings = d.engine.config.For(d.vlan)
	d.settings.Timers = d.settings.Timers.orDefaults()
	d.lists = digestLists(&d.settings)
}

func (d *domain) configure(maxGroupsChanged bool) {
	before, lifeBefore := d.settings, d.timers.groupMembershipInterval()
	d.readSettings()
	d.discovery.Configure(d.time(), d.settings.MRD)
	d.readInterface()
	if d.querying {
		d.nextQuery = min(d.nextQuery, d.engine.now.add(d.timers.QueryInterval))
	}
	listsChanged := !slices.Equal(before.Flood, d.settings.Flood) || !slices.Equal(before.SSM, d.settings.SSM) ||
		before.AnySourceInSSM != d.settings.AnySourceInSSM
	lifeGrew := d.timers.groupMembershipInterval() > lifeBefore
	for _, pc := range d.portContexts {
		if lifeGrew {
			// What was learned under the short timers must last until the slower queries are answered.
			for m := range pc.memberships {
				m.renewListeners()
			}
		}
		pc.remap(&before)
		pc.endDelaysBy(d.engine.now.add(d.settings.LeaveDelay))
		if listsChanged {
			// Listeners of a group that was flooded or ignored may be unknown.
			pc.learn()
			pc.dropForbidden()
			pc.recharge()
		} else if maxGroupsChanged || before.MaxVLANGroups != d.settings.MaxVLANGroups {
			pc.ask() // a join that was refused may fit now
		}
		if listsChanged || before.Reports != d.settings.Reports {
			pc.touchAll()
		}
		pc.reviewApart()
	}
	if before.RejoinInterval != d.settings.RejoinInterval {
		d.rejoiner.restart(d)
	}
	if before.Reports != d.settings.Reports {
		d.reporter.restart()
		d.askSoon()
	}
	d.schedule()
}

func (d *domain) readInterface() {
	iface := d.engine.interfaces[d.vlan]
	d.mac = cmp.Or(iface.MAC, nobodysMAC)
	d.mtu = cmp.Or(iface.MTU, defaultMTU)
	d.routes = iface.Routes[d.family]
	d.address, d.networks = netip.Addr{}, nil
	for _, prefix := range iface.Addresses {
		if !d.address.IsValid() && d.usable(prefix.Addr()) {
			d.address = prefix.Addr()
		}
	}
	for _, prefix := range slices.Concat(iface.Addresses, d.settings.LocalNetworks) {
		if wire.FamilyOf(prefix.Addr()) == d.family {
			d.networks = append(d.networks, prefix.Masked())
		}
	}
	d.elect()
	d.configureDiscovery()
	if d.local != nil {
		d.local.reviewRouter()
	}
}

// usable reports whether an address can be the source of the domain's messages.
func (d *domain) usable(a netip.Addr) bool {
	if d.family == wire.IPv6 {
		return a.Is6() && a.IsLinkLocalUnicast() && a != anonymous[wire.IPv6]
	}
	return a.Is4() && !a.IsUnspecified() && !a.IsMulticast()
}

func (d *domain) wake() {
	d.runElection()
	d.runSearch()
	d.runDiscovery()
	d.forgetDeparted()
	d.schedule()
}

func (d *domain) schedule() {
	d.resave()
	at := earliest(earliest(d.nextQuery, d.askAt), d.departedUntil)
	for i := range d.queriers {
		at = earliest(at, d.queriers[i].expires)
	}
	if deadline, ok := d.discovery.Deadline(); ok {
		at = earliest(at, d.engine.instantOf(deadline))
	}
	d.engine.timers.set(d, at)
}

func (d *domain) remove() {
	d.setPruning(false)
	d.engine.timers.cancel(d)
	d.reporter.restart()
	d.rejoiner.stop()
	delete(d.engine.domains, d.domainKey)
}

func (d *domain) setPruning(on bool) {
	if on == d.pruning {
		return
	}
	d.pruning = on
	d.engine.out.Pruning = append(d.engine.out.Pruning, Pruning{d.vlan, d.family, on})
	if !on {
		return
	}
	for _, pc := range d.portContexts {
		pc.startLearning()
	}
}

func (d *domain) time() time.Time { return d.engine.timeOf(d.engine.now) }

func (d *domain) tell(event Event) {
	event.VLAN, event.Family = d.vlan, d.family
	d.engine.out.Events = append(d.engine.out.Events, event)
}
