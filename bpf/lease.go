package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/quiet"
)

// lastDescriptor is where the owner's socket is put. A dying process releases its files from the
// highest descriptor down, and takes milliseconds over each packet socket.
const lastDescriptor = 4095

type owner struct {
	socket *os.File
	grace  time.Duration
}

// Renew makes the lease end d from now, or up to one kernel tick later.
func (p *Programs) Renew(d time.Duration) error {
	p.mu.Lock()
	defer p.mu.Unlock()

	now, err := quiet.Monotonic()
	if err != nil {
		return fmt.Errorf("read the clock: %w", err)
	}
	lease := tcLease{End: uint64(max(now+d, 0))}
	if p.owner.grace > 0 {
		lease.GraceEnd = lease.End + uint64(p.owner.grace)
	}
	if err := quiet.SetFirst(p.maps.Leases.FD(), &lease); err != nil {
		return fmt.Errorf("write the lease: %w", err)
	}
	return nil
}

// Own prepares the programs for a restart, from the next Renew on. They stop hiding
// frames as soon as this process ends, not only when the lease does. The rules then
// outlast the lease by the grace, but give way to a port's joins, and the ports'
// control frames are kept for Recall. Call it at most once.
func (p *Programs) Own(grace time.Duration) error {
	p.mu.Lock()
	defer p.mu.Unlock()

	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		fd = moveUp(fd)
		p.owner.socket = os.NewFile(uintptr(fd), "owner")
		err = put(p.maps.Owner, new(uint32), uint64(fd))
	}
	if err != nil {
		return fmt.Errorf("tie the eBPF programs to this process: %w", err)
	}
	p.owner.grace = grace
	return nil
}

func moveUp(fd int) int {
	for lowest := lastDescriptor; lowest > fd; lowest /= 2 {
		if moved, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, lowest); err == nil {
			_ = unix.Close(fd)
			return moved
		}
	}
	return fd
}

// Release has the programs behave as if the process that called Own had ended.
func (p *Programs) Release() error {
	p.mu.Lock()
	defer p.mu.Unlock()

	socket := p.owner.socket
	if p.owner.socket = nil; socket == nil {
		return nil
	}
	return socket.Close()
}

// Recall has the programs of a process that has ended replay the control frames
// that a port has received since. They reach its packet sockets, and not the bridge.
// The function must send a frame through the bridge device with an skb mark. Recall reports
// whether those frames were all, and the grace still lasts.
//
// See first that the port and the bridge device each Runs such programs: without them, the requests get out.
func Recall(port int, send func(frame []byte, mark uint32) error) (complete bool) {
	// The address is one that no bridge forwards, and the type is for local experiments.
	request := binary.BigEndian.AppendUint32([]byte{0x01, 0x80, 0xc2, 0, 0, 0x0e, 0x02, 11: 0, 0x88, 0xb5, 15: 0}, uint32(port))
	ask := func(number tcLimit) error {
		binary.BigEndian.PutUint16(request[14:], uint16(number))
		return send(request, markRecall)
	}
	var err error
	for number := tcLimit(0); err == nil && number <= tcLimitMAX_MISSED; number++ {
		err = ask(number)
	}
	return errors.Is(err, unix.ENOBUFS) && ask(tcLimitRECALL_WAS_ALL) == nil
}
