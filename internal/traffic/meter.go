// Package traffic shares the eBPF traffic counters among their readers, keeps
// them off while there is none, and turns counts into rates.
package traffic

import (
	"errors"
	"sync"

	"github.com/snoopd/snoopd/bpf"
)

var errClosed = errors.New("snoopd is stopping")

// Counters is the part of *bpf.Programs that a Meter uses.
type Counters interface {
	SetCounting(on bool) error
	Traffic() ([]bpf.Traffic, error)
}

// Meter counts while anyone holds it. Its methods may take long, and are not for the daemon's loop.
type Meter struct {
	mutex    sync.Mutex
	counters Counters // nil once closed
	holders  int
}

// NewMeter returns a Meter that nobody holds.
func NewMeter(counters Counters) *Meter { return &Meter{counters: counters} }

// Hold turns counting on until the matching Release.
func (m *Meter) Hold() error {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if m.counters == nil {
		return errClosed
	}
	if err := m.counters.SetCounting(true); err != nil {
		return err
	}
	m.holders++
	return nil
}

// Release ends a Hold.
func (m *Meter) Release() error {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if m.holders--; m.holders > 0 || m.counters == nil {
		return nil
	}
	return m.counters.SetCounting(false)
}

// Read returns the counts, in no order.
func (m *Meter) Read() ([]bpf.Traffic, error) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if m.counters == nil {
		return nil, errClosed
	}
	return m.counters.Traffic()
}

// Close waits for a call that is under way, and keeps later ones from the counters.
func (m *Meter) Close() error {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.counters = nil
	return nil
}
