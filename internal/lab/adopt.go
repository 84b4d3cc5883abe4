package lab

import (
	"errors"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"github.com/snoopd/snoopd/pkg/wire"
)

// Adopt returns as a Host an interface that a program of the scenario has set
// up, such as a container's, and changes nothing about it. The path is that of
// its network namespace. Addresses that it lacks stay invalid.
func (l *Lab) Adopt(path, name string) *Host {
	n := l.open(func() (netns.NsHandle, error) {
		handle, err := netns.GetFromPath(path)
		if err != nil {
			return handle, err
		}
		if err := netns.Set(handle); err != nil {
			return netns.None(), errors.Join(err, handle.Close())
		}
		return handle, nil
	}, "enter "+path)
	n.awaitCarrier(name)
	link := n.Link(name)
	h := &Host{Namespace: n, Name: name, Interface: name, MAC: wire.MAC(link.Attrs().HardwareAddr), index: link.Attrs().Index}
	addresses, err := n.Netlink.AddrList(link, netlink.FAMILY_ALL)
	l.Check(err, "list the addresses of %s", name)
	for _, a := range addresses {
		switch address, _ := netip.AddrFromSlice(a.IP); {
		case address.Unmap().Is4():
			h.IPv4 = address.Unmap()
		case address.IsLinkLocalUnicast():
			h.LinkLocal = address
		default:
			h.IPv6 = address
		}
	}
	h.openInjector()
	return h
}
