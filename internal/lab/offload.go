package lab

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// StopOffloading has the kernel sum and segment what leaves by an interface, as for a simple network card.
func (n *Namespace) StopOffloading(name string) {
	command := struct{ command, on uint32 }{command: unix.ETHTOOL_STXCSUM}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [24]byte
	}{data: unsafe.Pointer(&command)}
	copy(request.name[:], name)
	n.Lab.Check(n.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer func() { _ = unix.Close(fd) }()
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
			return errno
		}
		return nil
	}), "turn off the offloads of %s", name)
}
