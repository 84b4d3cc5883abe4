package lab

import (
	"cmp"
	"net/netip"
	"sync"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// ControlFrame builds the frame of a message. Source and SourceMAC default to
// the host's own, and Family to that of the Group or the first record.
func (h *Host) ControlFrame(m wire.Message) []byte {
	if m.Group.Is6() || len(m.Records) > 0 && m.Records[0].Group.Is6() {
		m.Family = wire.IPv6
	}
	m.SourceMAC = cmp.Or(m.SourceMAC, h.MAC)
	m.Source = cmp.Or(m.Source, h.ControlAddress(m.Family))
	frame, err := m.Append(nil)
	h.Lab.Check(err, "build a %v", m.Type)
	return frame
}

// Send injects a ControlFrame.
func (h *Host) Send(m wire.Message) { h.Inject(h.ControlFrame(m)) }

// A Router is a scripted sender of periodic messages that also answers some.
type Router struct {
	host       *Host
	message    wire.Message
	stopTicker func()

	mu      sync.Mutex
	stopped bool
}

// Querier sends a general query now and every QueryInterval, and answers each
// leave with a specific query. It never yields to another querier. The message
// gives the Family and whatever should differ from the newest version, a
// QueryInterval of 125 s, a MaxResponse of 1 s and a Robustness of 2.
func (h *Host) Querier(query wire.Message) *Router {
	query.Type = wire.Query
	query.QueryInterval = cmp.Or(query.QueryInterval, 125*time.Second)
	query.MaxResponse = cmp.Or(query.MaxResponse, time.Second)
	query.Robustness = cmp.Or(query.Robustness, 2)
	return h.router(query, query.QueryInterval, func(heard, specific wire.Message) (answers []wire.Message) {
		specific.MaxResponse = time.Second
		ask := func(group netip.Addr, sources []netip.Addr) {
			specific.Group, specific.Sources = group, sources
			answers = append(answers, specific)
		}
		if heard.Type == wire.Leave {
			ask(heard.Group, nil)
		}
		for _, record := range heard.Records {
			switch record.Type {
			case wire.ChangeToInclude:
				ask(record.Group, nil)
			case wire.BlockOldSources:
				ask(record.Group, record.Sources)
			}
		}
		return answers
	})
}

// Advertiser sends an MRD Advertisement now and every AdvertisementInterval,
// 20 s by default, and answers each Solicitation. The message gives the Family.
func (h *Host) Advertiser(advertisement wire.Message) *Router {
	advertisement.Type = wire.Advertisement
	advertisement.AdvertisementInterval = cmp.Or(advertisement.AdvertisementInterval, 20*time.Second)
	return h.router(advertisement, advertisement.AdvertisementInterval, func(heard, own wire.Message) []wire.Message {
		if heard.Type != wire.Solicitation {
			return nil
		}
		return []wire.Message{own}
	})
}

func (h *Host) router(m wire.Message, period time.Duration, answer func(heard, own wire.Message) []wire.Message) *Router {
	m.SourceMAC = cmp.Or(m.SourceMAC, h.MAC)
	m.Source = cmp.Or(m.Source, h.ControlAddress(m.Family))
	r := &Router{host: h, message: m}
	periodic := h.ControlFrame(m)
	h.Tap().Watch(func(f Frame) {
		if f.Family != m.Family || f.VLAN != 0 {
			return
		}
		for _, reply := range answer(f.Message, m) {
			if frame, err := reply.Append(nil); err == nil { // a record may name no group
				r.send(frame)
			}
		}
	})
	r.stopTicker = h.Lab.every(period, func() { r.send(periodic) })
	return r
}

func (r *Router) send(frame []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.stopped {
		_ = r.host.TryInject(frame) // the link may be down for a while
	}
}

// Repeat sends the periodic message now.
func (r *Router) Repeat() { r.host.Send(r.message) }

// Stop silences the router without a goodbye.
func (r *Router) Stop() {
	r.stopTicker()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stopped = true
}

// Terminate silences the router and sends an MRD Termination.
func (r *Router) Terminate() {
	r.Stop()
	m := r.message
	r.host.Send(wire.Message{Type: wire.Termination, Family: m.Family, Source: m.Source, SourceMAC: m.SourceMAC})
}
