package lab

import (
	"errors"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// Guest is Host for a virtual machine. Its port is a tap device, whose frames cross
// with their virtio headers, so checksums and segmentation are left to the far end.
func (b *Bridge) Guest(port string) *Host { return b.hostOver(b.virtio, port) }

// virtio joins two tap devices as a hypervisor joins one to its guest's card.
func (n *Namespace) virtio(name string, peer *Namespace, peerName string) {
	near, far := n.tapDevice(name), peer.tapDevice(peerName)
	n.Lab.shuttle(near, far)
	n.Lab.shuttle(far, near)
}

func (n *Namespace) tapDevice(name string) syscall.RawConn {
	const offloads = unix.TUN_F_CSUM | unix.TUN_F_TSO4 | unix.TUN_F_TSO6
	var fd int
	n.Lab.Check(n.Do(func() (err error) {
		fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		return err
	}), "open /dev/net/tun")
	request, err := unix.NewIfreq(name)
	if err == nil {
		request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	}
	if err == nil && unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, offloads|unix.TUN_F_USO4|unix.TUN_F_USO6) != nil {
		err = unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, offloads) // before Linux 6.2
	}
	file := os.NewFile(uintptr(fd), name)
	n.Lab.onClose(func() { _ = file.Close() })
	conn, connErr := file.SyscallConn()
	n.Lab.Check(errors.Join(err, connErr), "create the tap device %s", name)
	return conn
}

// shuttle passes on what a device sends, until it is closed.
func (l *Lab) shuttle(from, to syscall.RawConn) {
	var inOrder sync.Mutex
	frame := make([]byte, 1<<17)
	pass := func(fd uintptr) {
		inOrder.Lock()
		defer inOrder.Unlock()
		for {
			size, err := unix.Read(int(fd), frame)
			if err != nil {
				return
			}
			// A device that is down refuses the frame, as a wire would lose it.
			_ = to.Control(func(fd uintptr) { _, _ = unix.Write(int(fd), frame[:size]) })
		}
	}
	go func() {
		_ = from.Read(func(fd uintptr) bool { pass(fd); return false })
	}()
	l.barrier.mu.Lock()
	defer l.barrier.mu.Unlock()
	l.barrier.shuttles = append(l.barrier.shuttles, func() { _ = from.Control(pass) })
}
