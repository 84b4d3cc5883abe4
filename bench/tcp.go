package main

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

// tcpStream joins two further hosts by TCP. One goroutine plays both ends, so the rate is one core's.
func tcpStream(r *rig) (func() int, func(int)) {
	client, server := r.bridge.Host("client"), r.bridge.Host("server")
	address := &unix.SockaddrInet4{Addr: server.IPv4.As4(), Port: 5001}
	listener, sender := r.tcpSocket(server), r.tcpSocket(client)
	r.Check(errors.Join(unix.Bind(listener, address), unix.Listen(listener, 1), unix.Connect(sender, address)), "connect two hosts")
	receiver, _, err := unix.Accept4(listener, unix.SOCK_CLOEXEC)
	r.Check(err, "accept a connection")
	r.sockets = append(r.sockets, receiver)
	// snoopd floods a new port at first.
	r.await("the new ports to be pruned", func() bool {
		arrived := func() uint64 { return server.Link(server.Interface).Attrs().Statistics.RxPackets }
		before := arrived()
		r.end(0).send(r.end(0).data(groupAt(wire.IPv4, 0)))
		return arrived() == before
	})

	block, received := make([]byte, 64<<10), 0
	step := func() int {
		sent, err := unix.Write(sender, block)
		r.Check(err, "write to the stream")
		for goal := received + sent; received < goal; {
			n, err := unix.Read(receiver, block)
			if received += max(n, 0); !errors.Is(err, unix.EINTR) {
				r.Check(err, "read the stream")
			}
		}
		return sent
	}
	return step, func(sent int) {
		if received != sent {
			r.fail("the stream has lost bytes")
		}
	}
}

func (r *rig) tcpSocket(h *lab.Host) (fd int) {
	limit := unix.NsecToTimeval(int64(patience))
	r.Check(h.Do(func() (err error) {
		if fd, err = unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		r.sockets = append(r.sockets, fd)
		return errors.Join(
			unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 1<<20),
			unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &limit),
			unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &limit),
		)
	}), "open a TCP socket")
	return fd
}
