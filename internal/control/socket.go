package control

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

const (
	socketName = "snoopd.sock"
	backlog    = 4096
)

// SocketPath returns where the control socket of a run directory is.
func SocketPath(runDir string) string { return filepath.Join(runDir, socketName) }

// atSocket calls use with an address of the socket. A path that sockaddr_un
// cannot hold is reached through the open directory.
func atSocket(runDir string, use func(address string) (*os.File, error)) (*os.File, error) {
	path, err := filepath.Abs(SocketPath(runDir))
	if err != nil {
		return nil, err
	}
	if len(path) < len(syscall.RawSockaddrUnix{}.Path) {
		return use(path)
	}
	dir, err := os.Open(runDir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName))
}

// openSocket returns a file, since package net would add 41 kB to a router's binary, and its Dialer the DNS resolver.
func openSocket(runDir string, prepare func(fd int, address *syscall.SockaddrUnix) error) (*os.File, error) {
	return atSocket(runDir, func(address string) (*os.File, error) {
		fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC|syscall.SOCK_NONBLOCK, 0)
		if err != nil {
			return nil, err
		}
		if err := prepare(fd, &syscall.SockaddrUnix{Name: address}); err != nil {
			_ = syscall.Close(fd)
			return nil, err
		}
		return os.NewFile(uintptr(fd), socketName), nil
	})
}

// dial never waits, as the socket is a Unix one.
func dial(runDir string) (*os.File, error) {
	return openSocket(runDir, func(fd int, address *syscall.SockaddrUnix) error { return syscall.Connect(fd, address) })
}

func accept(listener *os.File) (*os.File, error) {
	raw, err := listener.SyscallConn()
	if err != nil {
		return nil, err
	}
	var fd int
	waitErr := raw.Read(func(listening uintptr) bool {
		fd, _, err = syscall.Accept4(int(listening), syscall.SOCK_CLOEXEC|syscall.SOCK_NONBLOCK)
		return !errors.Is(err, syscall.EAGAIN)
	})
	if err := cmp.Or(waitErr, err); err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), socketName), nil
}

// listen leaves the mode of a directory that exists, which may be shared; the
// socket is closed to other users by its own mode.
func listen(runDir string) (*os.File, error) {
	if err := os.MkdirAll(runDir, 0o700); err != nil {
		return nil, fmt.Errorf("make the run directory %s: %w (choose another with --run-dir)", runDir, cause(err))
	}
	if err := removeStale(runDir); err != nil {
		return nil, err
	}
	listener, err := openSocket(runDir, listenForOwner)
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w (choose another place with --run-dir)", SocketPath(runDir), cause(err))
	}
	return listener, nil
}

// listenForOwner sets the mode before bind, so that the socket is never open to
// others. Closing the listener leaves the socket's file.
func listenForOwner(fd int, address *syscall.SockaddrUnix) error {
	if err := syscall.Fchmod(fd, 0o600); err != nil {
		return err
	}
	if err := syscall.Bind(fd, address); err != nil {
		return err
	}
	return syscall.Listen(fd, backlog)
}

// removeStale removes the socket of a daemon that was killed, and nothing else.
func removeStale(runDir string) error {
	path := SocketPath(runDir)
	conn, err := dial(runDir)
	if err == nil {
		_ = conn.Close()
		return fmt.Errorf("another snoopd answers on %s: list all bridges in one snoopd, or give this one its own --run-dir", path)
	}
	if info, statErr := os.Lstat(path); statErr == nil && info.Mode().Type() == fs.ModeSocket && errors.Is(err, syscall.ECONNREFUSED) {
		return os.Remove(path)
	}
	return nil
}

// cause strips the operation and path, which the caller words itself.
func cause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return err
}
