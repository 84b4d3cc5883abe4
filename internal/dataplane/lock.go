package dataplane

import (
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/ports"
)

const lockSocketType = unix.SOCK_STREAM | unix.SOCK_CLOEXEC | unix.SOCK_NONBLOCK

// lockAddress is abstract. Like the bridge it belongs to the network namespace,
// so it holds across containers, and it goes with its process.
func lockAddress(bridge int) *unix.SockaddrUnix {
	return &unix.SockaddrUnix{Name: fmt.Sprintf("@snoopd/%d", bridge)}
}

func lockBridge(bridge *ports.Bridge) (io.Closer, error) {
	fd, err := unix.Socket(unix.AF_UNIX, lockSocketType, 0)
	if err != nil {
		return nil, fmt.Errorf("lock %s: %w", bridge.Name, err)
	}
	lock := descriptor(fd)
	if err = unix.Bind(fd, lockAddress(bridge.Index)); err == nil {
		err = unix.Listen(fd, unix.SOMAXCONN)
	}
	switch taken := errors.Is(err, unix.EADDRINUSE); {
	case taken && heldByDaemon(bridge.Index):
		err = fmt.Errorf("another snoopd is already running on %s; stop it first", bridge.Name)
	case taken, err == nil:
		// Any user can bind the name, which must not keep snoopd from starting.
		return lock, nil
	default:
		err = fmt.Errorf("lock %s: %w", bridge.Name, err)
	}
	_ = lock.Close()
	return nil, err
}

func heldByDaemon(bridge int) bool {
	fd, err := unix.Socket(unix.AF_UNIX, lockSocketType, 0)
	if err != nil {
		return true
	}
	defer descriptor(fd).Close()
	if err := unix.Connect(fd, lockAddress(bridge)); err != nil {
		return errors.Is(err, unix.EAGAIN) // the holder accepts nobody, so its backlog can fill
	}
	peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	return err != nil || peer.Uid == 0 || int(peer.Uid) == os.Geteuid()
}

type descriptor int

func (d descriptor) Close() error { return unix.Close(int(d)) }

// LockRunDir makes the folder of the state files, and keeps other snoopds from it.
func LockRunDir(path string) (io.Closer, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("%w (choose another folder with --run-dir)", err)
	}
	dir, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("%w (choose another folder with --run-dir)", err)
	}
	// A file system without locks is no reason to stop.
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		_ = dir.Close()
		return nil, fmt.Errorf("another snoopd is already running in %s; add the bridge to its configuration, or give this one its own --run-dir", path)
	}
	return dir, nil
}
