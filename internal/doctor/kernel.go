package doctor

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// kernelBridge is the multicast state of a bridge, as the kernel tells it to any user.
type kernelBridge struct {
	*ports.Bridge
	settings      mdb.Settings
	vlanSettings  map[uint16]mdb.Settings
	queryInterval time.Duration // of the bridge's own querier
	queriers      []mdb.Querier
	entries       []mdb.Entry

	findings []Finding
}

func readKernel(conn *mdb.Conn, bridge *ports.Bridge) (*kernelBridge, error) {
	k := &kernelBridge{Bridge: bridge}
	var err error
	if k.settings, err = conn.Settings(bridge.Index); err != nil {
		return nil, err
	}
	if k.settings.VLANSnooping {
		if k.vlanSettings, err = conn.VLANSettings(bridge.Index); err != nil {
			return nil, err
		}
	}
	if k.queriers, err = conn.Queriers(bridge.Index); err != nil {
		return nil, err
	}
	table, err := conn.Dump(bridge.Index)
	if err != nil && !errors.Is(err, mdb.ErrTooManyRouters) {
		return nil, err
	}
	k.entries = table.Entries
	k.queryInterval, err = readQueryInterval(bridge.Index)
	return k, err
}

// examine takes what the daemon says of the bridge, or nil if the kernel snoops alone.
func (k *kernelBridge) examine(served *Served) []Finding {
	switch chipPorts := k.chipPorts(); {
	case !k.Up:
		k.add(0, Finding{
			Check: "bridge_down", Severity: Problem, Summary: "The bridge is down.", Meaning: "It forwards nothing.",
			Fix: "Bring it up:", Commands: []string{"ip link set " + shellWord(k.Name) + " up"},
		})
	case served != nil:
		k.checkTable()
		for _, vlan := range served.NeedsAddress {
			k.checkAddress(vlan, true)
		}
		k.findings = append(k.findings, served.Findings...)
	case len(chipPorts) > 0:
		k.checkChip(chipPorts)
	case !k.settings.Snooping:
		k.snoopingOff(0)
		k.checkAddress(0, false)
	case k.settings.VLANSnooping:
		k.checkTable()
		for _, vlan := range k.vlansInUse() {
			k.checkSnooping(vlan, k.vlanSettings[vlan])
		}
	default:
		k.checkTable()
		k.checkSnooping(0, k.settings)
		k.checkSharedQuerier()
	}
	return k.findings
}

func (k *kernelBridge) add(vlan uint16, f Finding) {
	f.Place = view.Place{Bridge: k.Name, VLAN: vlan}
	k.findings = append(k.findings, f)
}

// set returns the command that changes options of the bridge or of one VLAN.
func (k *kernelBridge) set(vlan uint16, options string) string {
	if vlan == 0 {
		return fmt.Sprintf("ip link set %s type bridge %s", shellWord(k.Name), options)
	}
	return fmt.Sprintf("bridge vlan global set dev %s vid %d %s", shellWord(k.Name), vlan, options)
}

func (k *kernelBridge) runCommand() string { return "snoopd run " + shellWord(k.Name) }

func (k *kernelBridge) vlansInUse() []uint16 {
	var used [4096]bool
	for i := range k.Ports {
		for _, vlan := range k.Ports[i].VLANs {
			used[int(vlan.ID)%len(used)] = true
		}
	}
	var vlans []uint16
	for id := range uint16(len(used)) {
		if used[id] {
			vlans = append(vlans, id)
		}
	}
	return vlans
}

func (k *kernelBridge) snoopingOff(vlan uint16) {
	k.add(vlan, Finding{
		Check: "snooping_off", Severity: Problem, Summary: "Snooping is off.",
		Meaning: "Every stream goes to every port, which can swamp Wi-Fi and slow devices. If nobody turned it off, " +
			fmt.Sprintf("the kernel did, when its table passed mcast_hash_max (%d groups).", k.settings.HashMax),
		Fix:      "Run snoopd, or turn on the kernel's own snooping:",
		Commands: []string{k.runCommand(), k.set(vlan, "mcast_snooping 1 mcast_querier 1")},
	})
}

// checkSnooping judges the kernel's own work in a VLAN, or in the whole bridge.
func (k *kernelBridge) checkSnooping(vlan uint16, settings mdb.Settings) {
	if !settings.Snooping {
		k.snoopingOff(vlan)
		return
	}
	var heard, present [2]bool
	var silence time.Duration
	for _, q := range k.queriers {
		if q.VLAN == vlan && q.Expires > 0 {
			heard[wire.FamilyOf(q.Address)] = true
			silence = max(silence, settings.QuerierInterval-q.Expires)
		}
	}
	present[wire.IPv4] = heard[wire.IPv4] || settings.Querier
	present[wire.IPv6] = heard[wire.IPv6] || settings.Querier && k.hasAddress(0, wire.IPv6)
	for _, family := range [...]wire.Family{wire.IPv4, wire.IPv6} {
		if !present[family] {
			k.noQuerier(Domain{vlan, family}, settings.Querier, present[1-family])
		}
	}
	if !heard[wire.IPv4] {
		k.checkAddress(vlan, false)
	}
	if vlan == 0 && settings.Querier && heard != present {
		silence = max(silence, k.queryInterval)
	}
	k.checkTimers(vlan, settings, silence, heard != [2]bool{})
}

func (k *kernelBridge) noQuerier(d Domain, ownQuerier, twinHasQuerier bool) {
	defaults := snoop.DefaultConfig()
	streams := slices.ContainsFunc(k.entries, func(e mdb.Entry) bool {
		return (d.VLAN == 0 || e.VLAN == d.VLAN) && wire.FamilyOf(e.Group) == d.Family &&
			!e.Group.IsLinkLocalMulticast() && !defaults.Floods(e.Group)
	})
	f := Finding{
		Check: "no_querier", Severity: problemIf(missesQuerier(d, streams, twinHasQuerier)), Family: view.FamilyName(d.Family),
		Summary: fmt.Sprintf("There is no %s querier.", d.protocol()), Meaning: noQuerierMeaning,
		Fix:      "Run snoopd, which queries while nobody else does, or turn on the kernel's querier:",
		Commands: []string{k.runCommand(), k.set(d.VLAN, "mcast_querier 1")},
	}
	if ownQuerier {
		f.Fix = "The kernel's querier needs an IPv6 link-local address on the bridge. Give it one, or run snoopd, which does not:"
		f.Commands = []string{"ip address add fe80::1:1/64 dev " + shellWord(k.Name), k.runCommand()}
	}
	k.add(d.VLAN, f)
}

// checkTimers takes the longest time known to pass between two queries.
func (k *kernelBridge) checkTimers(vlan uint16, settings mdb.Settings, silence time.Duration, foreignQuerier bool) {
	life := settings.MembershipInterval
	f := Finding{Check: "mismatched_timers", Severity: problemIf(silence >= life), Fix: "Let groups outlast two queries and the querier:"}
	switch {
	case silence >= life:
		f.Summary = fmt.Sprintf("Groups expire after %s, but queries are %s or more apart.", view.Duration(life), view.Duration(silence.Truncate(time.Second)))
		f.Meaning = "Streams stop before each query, and come back after it."
	case foreignQuerier && life < settings.QuerierInterval:
		f.Summary = fmt.Sprintf("Groups expire after %s, but a silent querier only after %s.", view.Duration(life), view.Duration(settings.QuerierInterval))
		f.Meaning = "If the querier is slow or fails, streams stop until the bridge gives up on it and floods."
	default:
		return
	}
	const tick = 10 * time.Millisecond
	enough := max(2*silence+10*time.Second, settings.QuerierInterval+5*time.Second).Truncate(time.Second)
	f.Commands = []string{k.set(vlan, fmt.Sprintf("mcast_membership_interval %d", enough/tick))}
	k.add(vlan, f)
}

func (k *kernelBridge) checkSharedQuerier() {
	if len(k.queriers) == 0 || len(k.vlansInUse()) < 2 {
		return
	}
	k.add(0, Finding{
		Check: "vlans_share_querier", Severity: Problem, Summary: "All VLANs share one querier state.",
		Meaning:  "A querier in one VLAN makes the bridge prune in all. In a VLAN without a querier of its own, streams stop after a few minutes.",
		Fix:      "Run snoopd, or have the kernel snoop in each VLAN apart:",
		Commands: []string{k.runCommand(), k.set(0, "mcast_vlan_snooping 1")},
	})
}

func (k *kernelBridge) checkTable() {
	// The entries of a group, or of a source in it, come together and take one place.
	groups := 0
	var last *mdb.Entry
	for i := range k.entries {
		e := &k.entries[i]
		if last == nil || e.VLAN != last.VLAN || e.Group != last.Group || e.Source != last.Source {
			groups++
		}
		last = e
	}
	if !nearlyFull(groups, k.settings.HashMax) {
		return
	}
	k.add(0, Finding{
		Check: "table_full", Severity: Problem,
		Summary:  fmt.Sprintf("The kernel's table holds %d of at most %d groups.", groups, k.settings.HashMax),
		Meaning:  "When it overflows, the kernel turns snooping off for the whole bridge, and every stream goes to every port.",
		Fix:      "Make it larger:",
		Commands: []string{k.set(0, fmt.Sprintf("mcast_hash_max %d", max(4096, 4*k.settings.HashMax)))},
	})
}

// hasAddress looks for a source of queries. VLAN 0 stands for any.
func (k *kernelBridge) hasAddress(vlan uint16, family wire.Family) bool {
	return slices.ContainsFunc(k.Interfaces, func(i ports.Interface) bool {
		return (vlan == 0 || i.VLAN == vlan) && slices.ContainsFunc(i.Addresses, func(p netip.Prefix) bool {
			return wire.FamilyOf(p.Addr()) == family && (family == wire.IPv4 || p.Addr().IsLinkLocalUnicast())
		})
	})
}

// checkAddress is for where the box is, or would have to be, the IGMP querier.
func (k *kernelBridge) checkAddress(vlan uint16, served bool) {
	if k.hasAddress(vlan, wire.IPv4) {
		return
	}
	f := Finding{
		Check: "no_address", Severity: Note, Family: "ipv4", Summary: "The bridge has no IPv4 address.",
		Meaning:  "Its queries come from 0.0.0.0. Most hosts answer these; the few that do not lose their streams after a few minutes.",
		Fix:      "Give the bridge a free address of its network, and have the kernel query from it:",
		Commands: []string{"ip address add ADDRESS/PREFIX dev " + shellWord(k.Name), k.set(0, "mcast_query_use_ifaddr 1")},
	}
	switch {
	case served:
		f.Meaning = "Its periodic queries come from 0.0.0.0, which a few hosts ignore. snoopd asks those from other addresses, " +
			"but another snooping switch may give up on them."
		f.Fix = "Give the bridge or its VLAN interface a free address of that network, or name one in snoopd's settings for the bridge or VLAN:"
		f.Commands = []string{`querier_ipv4 = "ADDRESS"`}
	case vlan != 0:
		f.Fix = "Run snoopd, with a free address of that network in its settings for the VLAN:"
		f.Commands = []string{`querier_ipv4 = "ADDRESS"`}
	}
	k.add(vlan, f)
}
