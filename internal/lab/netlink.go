package lab

import (
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// create adds an interface. Netlink.LinkAdd would do, but it knows every kind
// of device, and the demo would bring all that into snoopd's binary.
func (n *Namespace) create(name, kind string, ofKind *nl.RtAttr, general ...*nl.RtAttr) error {
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(unix.IFLA_INFO_KIND, []byte(kind))
	info.AddRtAttr(unix.IFLA_INFO_DATA, nil).AddChild(ofKind)
	_, err := n.request(unix.RTM_NEWLINK, unix.NLM_F_CREATE|unix.NLM_F_EXCL|unix.NLM_F_ACK, name, append(general, info)...)
	return err
}
