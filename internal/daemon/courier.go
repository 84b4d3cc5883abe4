package daemon

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/snoopd/snoopd/pkg/ports"
)

// maxParcels bounds how far the loop gets ahead of the wire: some 2 ms of frames.
const maxParcels = 8

// courier sends the frames of a burst beside the loop. Relaying is half the
// work of a join, and another processor can do it while the loop learns.
type courier struct {
	parcels chan *parcel
	// spare holds parcels for their buffers. It is empty until the first burst.
	spare     chan *parcel
	delivered sync.WaitGroup
}

// A parcel is a port's frames, with their own copy of the data.
type parcel struct {
	socket *ports.Socket
	mark   uint32
	frames []ports.Frame
	data   []byte
	from   *outbox
}

// outbox is a port's frames on their way out.
type outbox struct {
	queued []ports.Frame
	// entrusted counts the parcels that the courier has yet to send.
	entrusted atomic.Int32
	failed    atomic.Uint64
}

func newCourier() *courier {
	return &courier{parcels: make(chan *parcel, maxParcels), spare: make(chan *parcel, maxParcels)}
}

// entrust copies the queued frames, and blocks while the courier has its fill.
func (c *courier) entrust(from *outbox, socket *ports.Socket, mark uint32) {
	var p *parcel
	select {
	case p = <-c.spare:
	default:
		p = new(parcel)
	}
	*p = parcel{socket, mark, p.frames[:0], p.data[:0], from}
	for _, frame := range from.queued {
		start := len(p.data)
		p.data = append(p.data, frame.Data...)
		p.frames = append(p.frames, ports.Frame{Data: slices.Clip(p.data[start:]), Tag: frame.Tag})
	}
	from.entrusted.Add(1)
	c.delivered.Add(1)
	c.parcels <- p
}

// run sends parcels in their order, until Close.
func (c *courier) run() {
	var writer ports.Writer
	for p := range c.parcels {
		p.from.failed.Add(uint64(writer.Write(p.socket, p.frames, p.mark)))
		p.from.entrusted.Add(-1)
		c.delivered.Done()
		select {
		case c.spare <- p:
		default:
		}
	}
}

// wait returns when every parcel has been sent.
func (c *courier) wait() { c.delivered.Wait() }

func (c *courier) Close() error {
	close(c.parcels)
	return nil
}
