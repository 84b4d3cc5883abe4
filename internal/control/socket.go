package control

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
)

const socketName = "snoopd.sock"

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

func dial(ctx context.Context, runDir string) (net.Conn, error) {
	return atSocket(runDir, func(address string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", address)
	})
}

// listen leaves the mode of a directory that exists, which may be shared; the
// socket is closed to other users by its own mode.
func listen(ctx context.Context, runDir string) (net.Listener, error) {
	if err := os.MkdirAll(runDir, 0o700); err != nil {
		return nil, fmt.Errorf("make the run directory %s: %w (choose another with --run-dir)", runDir, cause(err))
	}
	if err := removeStale(ctx, runDir); err != nil {
		return nil, err
	}
	config := net.ListenConfig{Control: restrictToOwner}
	listener, err := atSocket(runDir, func(address string) (net.Listener, error) {
		return config.Listen(ctx, "unix", address)
	})
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w (choose another place with --run-dir)", SocketPath(runDir), cause(err))
	}
	if unix, ok := listener.(*net.UnixListener); ok {
		unix.SetUnlinkOnClose(false) // its address may name a descriptor that is closed by then
	}
	return listener, nil
}

// restrictToOwner sets the mode before bind, so that the socket is never open to others.
func restrictToOwner(_, _ string, c syscall.RawConn) error {
	var chmodErr error
	err := c.Control(func(fd uintptr) { chmodErr = syscall.Fchmod(int(fd), 0o600) })
	return errors.Join(err, chmodErr)
}

// removeStale removes the socket of a daemon that was killed, and nothing else.
func removeStale(ctx context.Context, runDir string) error {
	path := SocketPath(runDir)
	conn, err := dial(ctx, runDir)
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
