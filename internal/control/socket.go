package control

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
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
func atSocket[T any](runDir string, use func(address string) (T, error)) (result T, err error) {
	path, err := filepath.Abs(SocketPath(runDir))
	if err != nil {
		return result, err
	}
	if len(path) < len(syscall.RawSockaddrUnix{}.Path) {
		return use(path)
	}
	dir, err := os.Open(runDir)
	if err != nil {
		return result, err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName))
}

// dial does without net.Dialer, which would bring the DNS resolver into the
// binary. Connecting to a Unix socket never waits.
func dial(runDir string) (net.Conn, error) {
	return atSocket(runDir, func(address string) (net.Conn, error) {
		return net.DialUnix("unix", nil, &net.UnixAddr{Name: address})
	})
}

// listen leaves the mode of a directory that exists, which may be shared; the
// socket is closed to other users by its own mode.
func listen(runDir string) (net.Listener, error) {
	if err := os.MkdirAll(runDir, 0o700); err != nil {
		return nil, fmt.Errorf("make the run directory %s: %w (choose another with --run-dir)", runDir, cause(err))
	}
	if err := removeStale(runDir); err != nil {
		return nil, err
	}
	listener, err := atSocket(runDir, listenForOwner)
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w (choose another place with --run-dir)", SocketPath(runDir), cause(err))
	}
	return listener, nil
}

// listenForOwner sets the mode before bind, so that the socket is never open to
// others. Closing the listener leaves the socket's file.
func listenForOwner(address string) (net.Listener, error) {
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), address)
	defer file.Close()
	if err := syscall.Fchmod(fd, 0o600); err != nil {
		return nil, err
	}
	if err := syscall.Bind(fd, &syscall.SockaddrUnix{Name: address}); err != nil {
		return nil, err
	}
	if err := syscall.Listen(fd, backlog); err != nil {
		return nil, err
	}
	return net.FileListener(file)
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
