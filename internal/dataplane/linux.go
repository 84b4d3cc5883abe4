package dataplane

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/recent"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
)

// Loop is the goroutine that owns all state.
type Loop interface {
	// Go runs a job beside it, in its network namespace.
	Go(job func())
	// Post has it run a function, and reports false if it has ended.
	Post(work func()) bool
}

// Linux is what the served bridges share. Only the loop may use it, Wake aside.
type Linux struct {
	Programs *bpf.Programs
	// Recent has the last frames that were read or sent.
	Recent recent.Ring

	loop    Loop
	conn    *mdb.Conn
	fdb     *ports.FDB
	poller  *ports.Poller
	reader  *ports.Reader
	writer  ports.Writer
	bursts  *burstSender
	devices deviceQueue
	// readers has a place for each reading that may be under way.
	readers    chan struct{}
	closers    []io.Closer
	canReplace atomic.Pointer[bool]
	// outboxes holds empty buffers, which the ports borrow until they have sent.
	outboxes [][]ports.Frame

	mailroom ports.Mailroom
	sockets  map[*ports.Socket]*Port
	// switched holds the ports that are due a Read of their former socket, even if it is empty.
	ready, switched []*Port
	// owners has the port whose rules the programs hold for each device. After an
	// overrun, the bridge to which a port moved may hear of it before the one that it left.
	owners  map[int]*Port
	claimed map[int]*linuxBridge
}

// Open loads the programs and connects to the kernel.
func Open(loop Loop) (*Linux, error) {
	k := &Linux{loop: loop, reader: ports.NewReader(), sockets: map[*ports.Socket]*Port{}, owners: map[int]*Port{}, claimed: map[int]*linuxBridge{}}
	k.readers = make(chan struct{}, maxReaders)
	var err error
	keep := func(closer io.Closer) bool {
		if err == nil {
			k.closers = append(k.closers, closer)
		}
		return err == nil
	}
	if k.Programs, err = bpf.Load(); keep(k.Programs) {
		if k.conn, err = mdb.Open(); keep(k.conn) {
			if k.fdb, err = ports.OpenFDB(); keep(k.fdb) {
				k.poller, err = ports.NewPoller()
			}
		}
	}
	if !keep(k.poller) {
		return nil, errors.Join(err, k.Close())
	}
	k.bursts = newBurstSender()
	k.closers = append(k.closers, k.bursts)
	loop.Go(k.bursts.run)
	return k, nil
}

// Close leaves attached what is attached.
func (k *Linux) Close() error {
	var errs []error
	for _, closer := range k.closers {
		errs = append(errs, closer.Close())
	}
	// The process's end would close them one by one, and keep the next snoopd waiting.
	var closing sync.WaitGroup
	slots := make(chan struct{}, maxDeviceJobs)
	for socket := range k.sockets {
		slots <- struct{}{}
		closing.Go(func() {
			_ = socket.Close()
			<-slots
		})
	}
	closing.Wait()
	return errors.Join(errs...)
}

// Wait returns the ports on which frames wait: none after the timeout or Wake.
func (k *Linux) Wait(timeout time.Duration) ([]*Port, error) {
	if len(k.switched) > 0 {
		timeout = 0
	}
	sockets, err := k.poller.Wait(timeout)
	if err != nil {
		return nil, fmt.Errorf("wait for frames: %w", err)
	}
	k.ready, k.switched = append(k.ready[:0], k.switched...), nil
	for _, socket := range sockets {
		if p := k.sockets[socket]; p != nil {
			k.ready = append(k.ready, p)
		}
	}
	return k.ready, nil
}

// Wake ends a Wait. Any goroutine may call it.
func (k *Linux) Wake() { k.poller.Wake() }
