package mdb

import (
	"fmt"
	"net/netip"
	"time"
)

// A Querier is a querier that the kernel has accepted. The bridge prunes a
// family only while it has one.
type Querier struct {
	VLAN uint16
	// Address tells the family too. It may be the unspecified address.
	Address netip.Addr
	// Port is where the querier was heard. It is the bridge for the kernel's own
	// querier and for queries sent through the bridge device.
	Port int
	// Expires is the time left, or zero for the kernel's own querier.
	Expires time.Duration
}

// Queriers returns the queriers of each VLAN under VLANSnooping, and those of
// VLAN 0 otherwise. There are none while snooping is off.
//
// Of consecutive VLANs that have equal settings and no router port, the kernel
// describes only the first, so the queriers of the others are missing.
func (c *Conn) Queriers(bridge int) ([]Querier, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	link, err := c.linkOptions(bridge)
	contexts := []options{link}
	if err == nil && link.settings.VLANSnooping {
		contexts, err = c.vlanOptions(bridge)
	}
	if err != nil {
		return nil, fmt.Errorf("read queriers of bridge %d: %w", bridge, err)
	}
	var queriers []Querier
	for _, o := range contexts {
		queriers = append(queriers, o.queriers...)
	}
	return queriers, nil
}

func (d *decoder) queriers(bridge int, vlan uint16, state []byte) []Querier {
	var queriers []Querier
	for _, family := range [...]struct{ address, port, timer uint16 }{
		{querierIPAddress, querierIPPort, querierIPOtherTimer},
		{querierIPv6Address, querierIPv6Port, querierIPv6OtherTimer},
	} {
		q := Querier{VLAN: vlan, Port: bridge}
		for kind, v := range d.attrs(state) {
			switch kind {
			case family.address:
				q.Address = d.addr(v)
			case family.port:
				q.Port = d.index(v)
			case family.timer:
				q.Expires = d.ticks(v)
			}
		}
		if q.Address.IsValid() {
			queriers = append(queriers, q)
		}
	}
	return queriers
}
