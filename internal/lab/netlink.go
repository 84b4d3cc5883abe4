package lab

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
)

// What the demo needs is built from the library's parts. The calls of
// Namespace.Netlink know every kind of device, and would add 400 kB to snoopd.

func (n *Namespace) execute(kind, flags int, parts ...nl.NetlinkRequestData) ([][]byte, error) {
	request := nl.NewNetlinkRequest(kind, flags)
	request.Sockets, request.Data = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: &n.route}, parts
	return request.Execute(unix.NETLINK_ROUTE, 0)
}

// request concerns one interface.
func (n *Namespace) request(kind, flags int, link string, attributes ...nl.NetlinkRequestData) ([][]byte, error) {
	return n.execute(kind, flags, append([]nl.NetlinkRequestData{nl.NewIfInfomsg(unix.AF_UNSPEC), named(link)}, attributes...)...)
}

func named(link string) *nl.RtAttr { return nl.NewRtAttr(unix.IFLA_IFNAME, nl.ZeroTerminated(link)) }

func (n *Namespace) create(name, kind string, ofKind *nl.RtAttr, general ...nl.NetlinkRequestData) error {
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(unix.IFLA_INFO_KIND, []byte(kind))
	info.AddRtAttr(unix.IFLA_INFO_DATA, nil).AddChild(ofKind)
	_, err := n.request(unix.RTM_NEWLINK, unix.NLM_F_CREATE|unix.NLM_F_EXCL|unix.NLM_F_ACK, name, append(general, info)...)
	return err
}

func (n *Namespace) change(link string, attribute int, value []byte) error {
	_, err := n.request(unix.RTM_SETLINK, unix.NLM_F_ACK, link, nl.NewRtAttr(attribute, value))
	return err
}

func (n *Namespace) changeFlags(link string, mask, flags uint32) error {
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Change, header.Flags = mask, flags
	_, err := n.execute(unix.RTM_SETLINK, unix.NLM_F_ACK, header, named(link))
	return err
}

func (n *Namespace) describe(link string) (header *nl.IfInfomsg, attributes nlattr.Value) {
	replies, err := n.request(unix.RTM_GETLINK, 0, link)
	n.Lab.Check(err, "find %s", link)
	return nl.DeserializeIfInfomsg(replies[0]), replies[0][unix.SizeofIfInfomsg:]
}

func (h *Host) changeAddress(kind, flags int, p netip.Prefix) error {
	header := nl.NewIfAddrmsg(nl.GetIPFamily(p.Addr().AsSlice()))
	header.Index, header.Prefixlen, header.Flags = uint32(h.Index(h.Interface)), uint8(p.Bits()), unix.IFA_F_NODAD
	address := p.Addr().AsSlice()
	_, err := h.execute(kind, flags|unix.NLM_F_ACK, header, nl.NewRtAttr(unix.IFA_LOCAL, address), nl.NewRtAttr(unix.IFA_ADDRESS, address))
	return err
}

func (h *Host) hasLinkLocal() bool {
	replies, _ := h.execute(unix.RTM_GETADDR, unix.NLM_F_DUMP, nl.NewIfAddrmsg(unix.AF_INET6)) // an interrupted dump is tried again
	return slices.ContainsFunc(replies, func(reply []byte) bool {
		a := nl.DeserializeIfAddrmsg(reply)
		return int(a.Index) == h.index && a.Scope == unix.RT_SCOPE_LINK && a.Flags&unix.IFA_F_TENTATIVE == 0
	})
}
