// Package view turns an engine's state into rows, and rows into tables and JSON.
// The JSON names of the rows are a promise to scripts: add to them, never rename.
package view

import (
	"cmp"
	"iter"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Engine is the state that a *snoop.Engine offers. In the daemon, the body of a range over
// it runs on the loop, so it has to be brief and must never wait.
type Engine interface {
	BorrowMemberships() iter.Seq[snoop.Membership]
	Routers() iter.Seq[snoop.Router]
	Queriers() iter.Seq[snoop.Querier]
	Ports() iter.Seq[snoop.PortState]
	Counts() iter.Seq[snoop.Count]
}

// Bridge is what rows are made from.
type Bridge struct {
	Name   string
	Engine Engine
	// Now is the time from which expiries are counted.
	Now time.Time
	// PortName returns "" for a port that it does not know.
	PortName func(snoop.PortID) string

	// The rest may be left out.
	Observing bool
	ChipFacts ChipFacts
	MVRFacts  MVRFacts
	Config    *config.Bridge
	PortVLANs func() []PortVLAN
	Counts    []Count
	// RemoteEnds has a function for each VXLAN port, which reads live state as the Engine does.
	RemoteEnds map[snoop.PortID]RemoteEnds
	// Failure is a write that keeps being refused.
	Failure      error
	FailingSince time.Time

	// asked is the filter for which rows are being made.
	asked Filter
}

// RemoteEnds gives those that get a group, or none unless snoopd chooses among them.
type RemoteEnds func(vlan uint16, group netip.Addr) []netip.Addr

// MVRFacts is how multicast VLAN registration stands, as in plan.Bridge.
type MVRFacts struct {
	Fed, Firewalled bool
	Crowded         int
}

// PortVLAN is a port's part in a VLAN as the kernel has it. The engine knows only
// those that forward.
type PortVLAN struct {
	Port snoop.PortID
	VLAN uint16
	// State is "forwarding", or why not, such as "blocking".
	State string
	// LastVLAN, if set, makes it stand for all VLANs up to that one.
	LastVLAN uint16
}

// Count is a counter kept outside the engine, for all VLANs and both families.
type Count struct {
	Port  snoop.PortID // the bridge device, for the whole bridge
	Name  string
	Value uint64
}

// Place is where a row belongs.
type Place struct {
	Bridge string `json:"bridge"`
	VLAN   uint16 `json:"vlan"`
	Port   string `json:"port"` // empty if the row concerns no single port
}

// Place names a port in a VLAN.
func (b *Bridge) Place(port snoop.PortID, vlan uint16) Place {
	p := Place{Bridge: b.Name, VLAN: vlan}
	if port != 0 {
		if p.Port = b.PortName(port); p.Port == "" {
			p.Port = "#" + strconv.FormatUint(uint64(port), 10)
		}
	}
	return p
}

// secondsLeft is nil for never.
func (b *Bridge) secondsLeft(expires time.Time) *int64 {
	if expires.IsZero() {
		return nil
	}
	return new(b.secondsUntil(expires))
}

// secondsUntil rounds up, so that only what is due shows zero.
func (b *Bridge) secondsUntil(expires time.Time) int64 {
	left := max(expires.Sub(b.Now), 0)
	seconds := int64(left / time.Second)
	if left%time.Second != 0 {
		seconds++
	}
	return seconds
}

// Family is "ipv4" or "ipv6", or empty where a row concerns both.
type Family string

// FamilyName gives the name that rows, findings and metrics use.
func FamilyName(f wire.Family) Family {
	return [...]Family{wire.IPv4: "ipv4", wire.IPv6: "ipv6"}[f]
}

func modeName(m snoop.FilterMode) string {
	if m == snoop.Include {
		return "include"
	}
	return "exclude"
}

func versionName(v wire.Version, f wire.Family) string {
	if v == 0 {
		return ""
	}
	return v.Name(f)
}

// orEmpty makes JSON say [] instead of null.
func orEmpty[T any](s []T) []T {
	if s == nil {
		return []T{}
	}
	return s
}

func mapped[T, R any](items iter.Seq[T], convert func(T) R) iter.Seq[R] {
	return func(yield func(R) bool) {
		for item := range items {
			if !yield(convert(item)) {
				return
			}
		}
	}
}

// compareNames puts lan2 before lan10.
func compareNames(a, b string) int {
	if a == b {
		return 0
	}
	const digits = "0123456789"
	stemA, stemB := strings.TrimRight(a, digits), strings.TrimRight(b, digits)
	return cmp.Or(cmp.Compare(stemA, stemB), cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
}
