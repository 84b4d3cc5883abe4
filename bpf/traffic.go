package bpf

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/wire"
)

// Traffic is the data that a port has sent of one group since counting began.
// A frame that is converted to unicast counts once.
type Traffic struct {
	Key
	Packets, Bytes uint64
}

// idleTraffic is how long a silent group keeps its counters in a crowded map.
const idleTraffic = time.Minute

// SetCounting turns the traffic counters on, or turns them off and clears them.
// Either can take long, but holds up no other method, and must end before the next call.
func (p *Programs) SetCounting(on bool) error {
	changed, err := p.switchCounting(on)
	if err == nil && on {
		err = p.coverAll()
	} else if err == nil && changed {
		err = removeKeys(p.maps.Traffic, func(*tcGroupKey) bool { return true })
	}
	if err != nil {
		return fmt.Errorf("switch the traffic counters: %w", err)
	}
	return nil
}

func (p *Programs) switchCounting(on bool) (changed bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()

	if p.counting == on {
		return false, nil
	}
	for slot := range p.flags.wanted.Port {
		p.flags.set(slot, tcLookupFlagLOOKUP_COUNT, on)
	}
	if err := p.writeFlags(); err != nil {
		return false, err
	}
	p.counting = on
	return true, nil
}

// Traffic returns the counters, in no order. When their map is more than half
// full, it makes room by dropping those that have stood still for a minute.
// It holds up no other method.
func (p *Programs) Traffic() ([]Traffic, error) {
	rows, err := p.readTraffic(idleTraffic)
	if err != nil {
		return nil, fmt.Errorf("read the traffic counters: %w", err)
	}
	return rows, nil
}

func (p *Programs) readTraffic(maxIdle time.Duration) ([]Traffic, error) {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
		return nil, err
	}
	var (
		rows   []Traffic
		idle   []tcGroupKey
		key    tcGroupKey
		perCPU []tcTally
	)
	entries := p.maps.Traffic.Iterate()
	for entries.Next(&key, &perCPU) {
		row := Traffic{Key: publicKey(key)}
		var lastSeen uint64
		for _, tally := range perCPU {
			row.Packets += tally.Packets
			row.Bytes += tally.Bytes
			lastSeen = max(lastSeen, tally.LastSeen)
		}
		rows = append(rows, row)
		if time.Duration(now.Nano()-int64(lastSeen)) > maxIdle {
			idle = append(idle, key)
		}
	}
	err := entries.Err()
	if len(rows) > int(p.maps.Traffic.MaxEntries()/2) {
		for i := range idle {
			err = cmp.Or(err, remove(p.maps.Traffic, &idle[i]))
		}
	}
	return rows, err
}

func publicKey(key tcGroupKey) Key {
	group := netip.AddrFrom16(key.Group)
	if key.Family == uint8(wire.IPv4) {
		group = netip.AddrFrom4([4]byte(key.Group[:]))
	}
	return Key{Port: int(key.Ifindex), VLAN: key.Vlan, Group: group}
}
