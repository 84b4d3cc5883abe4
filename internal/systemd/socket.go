package systemd

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

const socketVariable = "NOTIFY_SOCKET"

// connect does without package net, whose sockets would be large in a router's binary.
func connect(flags int) (socket int, err error) {
	socket, err = unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|flags, 0)
	if err != nil {
		return -1, os.NewSyscallError("socket", err)
	}
	path := os.Getenv(socketVariable)
	if err := unix.Connect(socket, &unix.SockaddrUnix{Name: path}); err != nil {
		_ = unix.Close(socket)
		return -1, &os.PathError{Op: "connect to", Path: path, Err: err}
	}
	return socket, nil
}

// send waits for as long as the manager's queue is full.
func send(state string) error {
	if os.Getenv(socketVariable) == "" {
		return nil
	}
	socket, err := connect(0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(socket) }()
	for {
		if _, err := unix.Write(socket, []byte(state)); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("write", err)
		}
	}
}
