package snoop

import "time"

// Failover tells the engine that a port leads to another switch now.
func (e *Engine) Failover(now time.Time, id PortID) {
	e.Relearn(now, id)
}
