package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// A Namespace is a private network namespace. Code that runs in it sees its
// netlink and its /proc/sys/net, but the machine's /sys/class/net.
type Namespace struct {
	Lab *Lab
	// Netlink reaches the namespace from any goroutine.
	Netlink *netlink.Handle

	handle netns.NsHandle
	route  nl.SocketHandle
}

// Namespace makes a namespace that holds only a loopback interface.
func (l *Lab) Namespace() *Namespace {
	n := l.open(netns.New, "create a network namespace")
	n.SetUp("lo", true)
	for _, scope := range []string{"all", "default"} {
		n.Sysctl("ipv4/conf/"+scope+"/rp_filter", "0")
		n.Sysctl("ipv6/conf/"+scope+"/accept_dad", "0")
	}
	n.Sysctl("ipv6/conf/default/router_solicitations", "0")
	n.Sysctl("ipv6/conf/default/keep_addr_on_down", "1")
	n.Sysctl("ipv4/igmp_max_msf", "512")
	// These exist only where br_netfilter is loaded, which must not change the results.
	for _, table := range []string{"iptables", "ip6tables"} {
		if err := n.sysctl("bridge/bridge-nf-call-"+table, "0"); !errors.Is(err, fs.ErrNotExist) {
			l.Check(err, "turn off bridge netfilter")
		}
	}
	return n
}

// open takes hold of the namespace to which enter moves the thread.
func (l *Lab) open(enter func() (netns.NsHandle, error), what string) *Namespace {
	n := &Namespace{Lab: l}
	l.Check(keepingNamespace(func() (err error) {
		if n.handle, err = enter(); err != nil {
			return err
		}
		l.onClose(func() { _ = n.handle.Close() })
		if n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			return err
		}
		l.onClose(n.Netlink.Close)
		if n.route.Socket, err = nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_ROUTE); err != nil {
			return err
		}
		l.onClose(n.route.Close)
		return nil
	}), "%s", what)
	return n
}

// keepingNamespace runs fn, which may change its thread's namespace, and brings the thread back.
func keepingNamespace(fn func() error) (err error) {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer home.Close()
	defer func() {
		if lost := netns.Set(home); lost != nil {
			// The thread stays locked, so that no other goroutine runs in the wrong place.
			err = errors.Join(err, fmt.Errorf("return to the first namespace: %w", lost))
			return
		}
		runtime.UnlockOSThread()
	}()
	return fn()
}

// Do runs fn inside the namespace, on the calling goroutine. Sockets that fn
// opens stay in the namespace; goroutines that it starts do not run there.
func (n *Namespace) Do(fn func() error) error {
	return keepingNamespace(func() error {
		if err := netns.Set(n.handle); err != nil {
			return fmt.Errorf("enter a network namespace: %w", err)
		}
		return fn()
	})
}

// FD returns a descriptor of the namespace, valid until the Lab is closed.
func (n *Namespace) FD() int { return int(n.handle) }

// Sysctl writes a file under /proc/sys/net, such as "ipv4/ip_forward".
func (n *Namespace) Sysctl(path, value string) {
	n.Lab.Check(n.sysctl(path, value), "set %s to %s", path, value)
}

func (n *Namespace) sysctl(path, value string) error {
	return n.Do(func() error { return os.WriteFile("/proc/sys/net/"+path, []byte(value), 0) })
}

// Link looks up an interface.
func (n *Namespace) Link(name string) netlink.Link {
	link, err := n.Netlink.LinkByName(name)
	n.Lab.Check(err, "find %s", name)
	return link
}

// Index returns the index of an interface.
func (n *Namespace) Index(name string) int {
	header, _ := n.describe(name)
	return int(header.Index)
}

// SetUp brings an interface up or down.
func (n *Namespace) SetUp(name string, up bool) {
	if up {
		n.Lab.Check(n.changeFlags(name, unix.IFF_UP, unix.IFF_UP), "bring %s up", name)
	} else {
		n.Lab.Check(n.changeFlags(name, unix.IFF_UP, 0), "bring %s down", name)
	}
}

// Delete removes an interface.
func (n *Namespace) Delete(name string) {
	n.Lab.Check(n.Netlink.LinkDel(n.Link(name)), "delete %s", name)
}

// DisableIPv6 takes an interface's IPv6 addresses away, and keeps it from sending MLD.
func (n *Namespace) DisableIPv6(name string) {
	n.Sysctl("ipv6/conf/"+name+"/disable_ipv6", "1")
}

// Veth joins two namespaces, or one to itself, by a veth pair. Both ends are down.
func (n *Namespace) Veth(name string, peer *Namespace, peerName string) {
	other := nl.NewRtAttr(nl.VETH_INFO_PEER, nil)
	nl.NewIfInfomsgChild(other, unix.AF_UNSPEC)
	other.AddChild(named(peerName))
	other.AddRtAttr(unix.IFLA_NET_NS_FD, nl.Uint32Attr(uint32(peer.handle)))
	n.Lab.Check(n.create(name, "veth", other), "create the veth pair %s and %s", name, peerName)
}

func (n *Namespace) awaitCarrier(name string) {
	n.Lab.await("a carrier on "+name, func() bool {
		_, attributes := n.describe(name)
		state := attributes.Find(unix.IFLA_OPERSTATE).Uint8()
		// A tap device has a carrier from the start, and never says so.
		return state == netlink.OperUp || state == netlink.OperUnknown && n.Link(name).Type() == "tuntap"
	})
}

// socket opens a socket in the namespace. It is the caller's to close.
func (n *Namespace) socket(domain, kind, protocol int) (fd int) {
	n.Lab.Check(n.Do(func() (err error) {
		fd, err = unix.Socket(domain, kind|unix.SOCK_CLOEXEC, protocol)
		return err
	}), "open a socket")
	return fd
}
