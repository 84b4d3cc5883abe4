package web

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/names"
	"github.com/snoopd/snoopd/internal/view"
)

// A table is a bridge's memberships and listeners, arranged for searching. It does not change once it is finished.
type table struct {
	directory *names.Directory
	groups    []*group // sorted
	byKey     map[groupKey]*group
	members   map[cellKey]*member
	stations  map[stationKey]*station
	// hosts says who is behind each port.
	hosts map[string][]string
}

type cellKey struct {
	groupKey
	port string
}

type group struct {
	groupKey
	name    string
	text    string // for searching
	members []*member
}

type member struct {
	port string
	// filtered tells that it wants some sources and not others.
	filtered   bool
	listeners  []*station
	remoteEnds []netip.Addr
}

type stationKey struct {
	port, mac, version string
	address            netip.Addr
}

type station struct {
	Name    string     `json:"name"`
	Address netip.Addr `json:"address"`
	MAC     string     `json:"mac"`
	Version string     `json:"version"`
	text    string     // for searching
}

func fetchTable(ctx context.Context, s *Source, bridge string) (*table, error) {
	t, filter := newTable(s.Names), view.Filter{Bridge: bridge}
	if err := control.Show(view.MDB).Call(ctx, s.Client, filter, t.addMembership); err != nil {
		return nil, err
	}
	if err := control.Show(view.Hosts).Call(ctx, s.Client, filter, t.addListener); err != nil {
		return nil, err
	}
	t.finish()
	return t, nil
}

func newTable(directory *names.Directory) *table {
	return &table{
		directory: directory, byKey: map[groupKey]*group{}, members: map[cellKey]*member{},
		stations: map[stationKey]*station{}, hosts: map[string][]string{},
	}
}

func (t *table) newGroup(key groupKey) *group {
	name := t.directory.Group(key.group)
	return &group{groupKey: key, name: name, text: strings.ToLower(key.group.String() + "\n" + name)}
}

func (t *table) addMembership(row view.Membership) error {
	key := cellKey{groupKey{row.VLAN, row.Group}, row.Port}
	if t.members[key] != nil {
		return nil // a dump is no snapshot, and may hold a row twice
	}
	g := t.byKey[key.groupKey]
	if g == nil {
		g = t.newGroup(key.groupKey)
		t.byKey[key.groupKey], t.groups = g, append(t.groups, g)
	}
	m := &member{port: row.Port, filtered: len(row.Sources) > 0, remoteEnds: row.RemoteEnds}
	t.members[key], g.members = m, append(g.members, m)
	return nil
}

func (t *table) addListener(row view.Host) error {
	m := t.members[cellKey{groupKey{row.VLAN, row.Group}, row.Port}]
	if m == nil {
		return nil // it joined between the two dumps
	}
	key := stationKey{port: row.Port, mac: row.MAC, version: row.Version}
	if row.Address != nil && !row.Address.IsUnspecified() {
		key.address = *row.Address
	}
	s := t.stations[key]
	if s == nil {
		s = &station{Name: t.directory.Host(key.address, row.MAC), Address: key.address, MAC: row.MAC, Version: row.Version}
		s.text = strings.ToLower(s.Name + "\n" + s.addressText() + "\n" + s.MAC)
		t.stations[key] = s
	}
	m.listeners = append(m.listeners, s)
	return nil
}

func (s *station) addressText() string {
	if !s.Address.IsValid() {
		return ""
	}
	return s.Address.String()
}

// compareStations puts first what a reader knows best: a name, and then an IPv4 address.
func compareStations(a, b *station) int {
	return cmp.Or(trueFirst(a.Name != "", b.Name != ""), cmp.Compare(a.Name, b.Name),
		trueFirst(a.Address.IsValid(), b.Address.IsValid()), a.Address.Compare(b.Address), cmp.Compare(a.MAC, b.MAC))
}

func compareGroups(a, b *group) int {
	return cmp.Or(trueFirst(!a.group.IsLinkLocalMulticast(), !b.group.IsLinkLocalMulticast()), a.group.Compare(b.group), cmp.Compare(a.vlan, b.vlan))
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

func (t *table) finish() {
	slices.SortFunc(t.groups, compareGroups)
	byPort := map[string][]*station{}
	for key, s := range t.stations {
		byPort[key.port] = append(byPort[key.port], s)
	}
	for port, stations := range byPort {
		slices.SortFunc(stations, compareStations)
		seen := map[string]bool{}
		for _, s := range stations {
			if !seen[s.MAC] {
				seen[s.MAC], t.hosts[port] = true, append(t.hosts[port], cmp.Or(s.Name, s.addressText(), s.MAC))
			}
		}
	}
}
