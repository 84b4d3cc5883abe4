package mrd

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// The reasons for which Receive discards a message.
var (
	ErrDestination      = errors.New("MRD message sent to the wrong group")
	ErrSource           = errors.New("MRD message from a source that is not on this link")
	ErrTooManyNeighbors = errors.New("too many MRD neighbours on one port")
	ErrUnknownPort      = errors.New("MRD message on a port that was not added")
)

var (
	allSnoopers = [...]netip.Addr{wire.IPv4: netip.MustParseAddr("224.0.0.106"), wire.IPv6: netip.MustParseAddr("ff02::6a")}
	allRouters  = [...]netip.Addr{wire.IPv4: netip.MustParseAddr("224.0.0.2"), wire.IPv6: netip.MustParseAddr("ff02::2")}
)

// SetNetworks names the networks of the link. IPv4 messages from elsewhere are
// discarded from then on; with no IPv4 network, any source is accepted. IPv6
// networks play no part, since an IPv6 source must be link-local.
func (e *Engine) SetNetworks(networks []netip.Prefix) {
	e.networks = e.networks[:0]
	for _, network := range networks {
		if e.family == wire.IPv4 && network.Addr().Is4() {
			e.networks = append(e.networks, network)
		}
	}
}

// Receive handles a message that parsed without error. It ignores one that is
// not MRD or belongs to the other family. When it returns an error, the message
// has changed nothing.
func (e *Engine) Receive(now time.Time, id uint32, m *wire.Message) error {
	if m.Family != e.family {
		return nil
	}
	destination := allSnoopers[e.family]
	switch m.Type {
	case wire.Advertisement, wire.Termination:
	case wire.Solicitation:
		destination = allRouters[e.family]
	default:
		return nil
	}
	p := e.ports[id]
	switch {
	case p == nil:
		return ErrUnknownPort
	case m.Destination != destination:
		return ErrDestination
	case !e.onLink(m):
		return ErrSource
	}

	e.clock.set(now)
	var err error
	switch m.Type {
	case wire.Advertisement:
		err = e.receiveAdvertisement(p, m)
	case wire.Solicitation:
		e.receiveSolicitation(p)
	default:
		e.receiveTermination(p, m.Source)
	}
	e.run(p)
	return err
}

// onLink is the source check of RFC 4286 section 7.
func (e *Engine) onLink(m *wire.Message) bool {
	if e.family == wire.IPv6 {
		return m.Source.IsLinkLocalUnicast() && !m.Source.Is4In6()
	}
	// A switch without an address has to solicit from 0.0.0.0.
	if len(e.networks) == 0 || m.Type == wire.Solicitation && m.Source.IsUnspecified() {
		return true
	}
	return slices.ContainsFunc(e.networks, func(network netip.Prefix) bool { return network.Contains(m.Source) })
}
