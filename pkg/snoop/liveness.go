package snoop

import "time"

// Seen answers one of the Lookups: the port on which the forwarding database
// has the MAC address, and when that last sent a frame. Do not call it for an
// address without an entry.
func (e *Engine) Seen(now time.Time, where Station, last time.Time) {
	e.Advance(now)
}
