package lab

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"
)

// A Stream is a Flow that a host sends, numbered from zero.
type Stream struct {
	// ID is the Stream field of its Packets.
	ID uint32

	host *Host
	flow Flow
	sent atomic.Uint32
	stop func()
}

func (h *Host) newStream(flow Flow) *Stream {
	return &Stream{ID: h.Lab.streams.Add(1), host: h, flow: flow, stop: func() {}}
}

// sendNext uses up a number only if the packet left the host.
func (s *Stream) sendNext() error {
	err := s.host.TryInject(s.host.DataFrame(s.flow, s.ID, s.sent.Load()))
	if err == nil {
		s.sent.Add(1)
	}
	return err
}

// Stream starts sending a flow at a rate in packets a second.
func (h *Host) Stream(flow Flow, rate int) *Stream {
	s := h.newStream(flow)
	period := time.Second / time.Duration(rate)
	next := time.Now()
	s.stop = h.Lab.every(period, func() {
		// Catch up after a late tick, but never by enough to overflow a queue of the kernel's.
		for burst := 0; burst < 32 && h.Lab.lagging.Load() == 0 && !next.After(time.Now().Add(period/2)); burst++ {
			_ = s.sendNext() // the link may be down for a while
			next = next.Add(period)
		}
	})
	return s
}

// Burst sends some packets of a flow, and returns when none is still on its way.
func (h *Host) Burst(flow Flow, packets int) *Stream {
	s := h.newStream(flow)
	for range packets {
		h.Lab.Check(s.sendNext(), "send to %v from %s", flow.Group, h)
	}
	h.Lab.Settle()
	return s
}

// Measure sends a Burst and returns how many packets arrived at each of the
// hosts, duplicates included.
func (h *Host) Measure(flow Flow, packets int, at ...*Host) []int {
	for _, receiver := range at {
		receiver.Tap()
	}
	s := h.Burst(flow, packets)
	counts := make([]int, len(at))
	for i, receiver := range at {
		receiver.tap.reader.view(func() { counts[i] = len(receiver.tap.tally[s.ID]) })
	}
	return counts
}

// Stop ends the stream.
func (s *Stream) Stop() { s.stop() }

// Sent counts the packets sent so far.
func (s *Stream) Sent() int { return int(s.sent.Load()) }

// A Delivery accounts for every packet of a Stream so far.
type Delivery struct {
	Sent, Received, Duplicates int
	// Missing lists the numbers of the packets that did not arrive.
	Missing []uint32
}

// Complete reports whether packets were sent and each arrived exactly once.
func (d Delivery) Complete() bool { return d.Sent > 0 && d.Received == d.Sent && d.Duplicates == 0 }

// Gaps counts the packets missing between the first and the last that arrived.
func (d Delivery) Gaps() int {
	missing := d.Missing
	for first := uint32(0); len(missing) > 0 && missing[0] == first; first++ {
		missing = missing[1:]
	}
	for last := uint32(d.Sent - 1); len(missing) > 0 && missing[len(missing)-1] == last; last-- {
		missing = missing[:len(missing)-1]
	}
	return len(missing)
}

// String sums the Delivery up.
func (d Delivery) String() string {
	text := fmt.Sprintf("%d of %d packets, %d duplicates", d.Received, d.Sent, d.Duplicates)
	if len(d.Missing) > 0 {
		text += fmt.Sprintf(", losses between numbers %d and %d", d.Missing[0], d.Missing[len(d.Missing)-1])
	}
	return text
}

// A tally holds the numbers of the packets that arrived, by stream.
type tally map[uint32][]uint32

func (t tally) add(stream, sequence uint32) { t[stream] = append(t[stream], sequence) }

func (s *Stream) delivery(r *reader, t tally) Delivery {
	d := Delivery{Sent: s.Sent()}
	s.host.Lab.Settle()
	var arrivals []uint32
	r.view(func() { arrivals = slices.Clone(t[s.ID]) })
	copies := make([]int, d.Sent)
	for _, sequence := range arrivals {
		if int(sequence) < d.Sent {
			copies[sequence]++
		}
	}
	for sequence, n := range copies {
		if n == 0 {
			d.Missing = append(d.Missing, uint32(sequence))
			continue
		}
		d.Received++
		d.Duplicates += n - 1
	}
	return d
}
