package dataplane

import (
	"cmp"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/ports"
)

// mailDelay is ample for a posted frame to get from a busy processor's backlog to its socket.
const mailDelay = 100 * time.Millisecond

// hearing is how a port's control frames come in: posted by its program, or through a tap that every frame passes.
type hearing struct {
	socket  *ports.Socket // nil until attached, and if that failed
	mailbox int           // zero for a tap
	backlog int
	// former is the socket before this one, until its last frames have been read. It is spent once no more can come.
	former *ports.Socket
	spent  bool
	// tapped tells that the plan asks for a tap, and inherited that the programs are a predecessor's, which post nothing.
	tapped, inherited bool
}

// Read returns a batch of frames, valid until the next Read of any port, and how many were lost.
func (p *Port) Read() (frames []ports.Frame, lost uint64, err error) {
	if p.former != nil {
		frames, lost, err = p.read(p.former)
		if p.spent && len(frames) < ports.BatchSize {
			p.retire(&p.former)
		}
	}
	if len(frames) == 0 && lost == 0 && p.socket != nil {
		frames, lost, err = p.read(p.socket)
	}
	if p.echoes {
		frames = keepEchoes(frames)
	}
	p.remember(frames, false)
	return frames, lost, err
}

func (p *Port) read(socket *ports.Socket) (frames []ports.Frame, lost uint64, err error) {
	frames, err = p.kernel.reader.Read(socket)
	if err == nil && (len(frames) == ports.BatchSize || len(frames) == 0 || socket.HasMissed()) {
		lost, err = socket.Drops()
	}
	return frames, lost, err
}

// listen gives the port the kind of socket that it should have. The new one is open before
// the programs hear of it, so that no frame is hidden unheard.
func (p *Port) listen() (err error) {
	tap := p.tapped || p.inherited
	if p.socket == nil || tap != (p.mailbox == 0) {
		err = p.open(tap)
	}
	if err == nil {
		err = p.socket.SetBacklog(p.backlog)
	}
	return cmp.Or(err, p.describe())
}

func (p *Port) open(tap bool) (err error) {
	var socket *ports.Socket
	var mailbox int
	if tap {
		socket, err = p.openTap()
	} else {
		socket, mailbox, err = p.kernel.mailroom.Listen(p.Index)
	}
	if err != nil {
		return err
	}
	return p.use(socket, mailbox)
}

func (p *Port) openTap() (*ports.Socket, error) {
	if p.Index == p.Bridge {
		return ports.ListenMarked(p.Index, bpf.MarkDiverted)
	}
	return ports.Listen(p.Index)
}

func (p *Port) use(socket *ports.Socket, mailbox int) error {
	k := p.kernel
	if err := k.poller.Add(socket); err != nil {
		k.loop.Go(func() { _ = socket.Close() })
		return err
	}
	p.retire(&p.former)
	p.former, p.spent = p.socket, false
	former, spend := p.former, func() { p.spent, k.switched = true, append(k.switched, p) }
	if p.mailbox != 0 {
		k.loop.Go(func() {
			time.Sleep(mailDelay)
			k.loop.Post(func() {
				if p.former == former {
					spend()
				}
			})
		})
	} else if former != nil {
		spend()
	}
	p.socket, p.mailbox, k.sockets[socket] = socket, mailbox, p
	return nil
}

// closeRanks moves the ports with the last mailboxes into vacant ones, since only the last can be closed.
func (k *Linux) closeRanks() {
	taken := k.mailroom.Taken()
	for _, p := range k.owners {
		if p.mailbox > taken && p.former == nil && p.open(false) == nil {
			_ = p.listen() // it only overwrites what is there
		}
	}
}

func (p *Port) closeSockets() {
	p.retire(&p.socket)
	p.retire(&p.former)
	p.mailbox = 0
}

// retire leaves the waiting to another goroutine: for the frames of a burst, and then for the kernel.
func (p *Port) retire(held **ports.Socket) {
	socket, k := *held, p.kernel
	if socket == nil {
		return
	}
	*held = nil
	delete(k.sockets, socket)
	_ = k.poller.Remove(socket) // it fails only for a socket that could not be added
	if p.bursts.Load() == 0 {
		k.loop.Go(func() { _ = socket.Close() })
	} else {
		k.bursts.closeAfter(socket)
	}
}
